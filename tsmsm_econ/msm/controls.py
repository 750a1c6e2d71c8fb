"""Regression adjustment: control for confounders without blocking the paths through them.

The method is regression with residuals. Each time-varying confounder in the treatment window is
regressed on all earlier variables, and its residual is the control. The residuals span the same
space as the confounders, so the outcome is fitted once, on the raw confounders. Each confounder's
coefficient is then redistributed to the columns that predict that confounder, which converts the
treatments' direct effects into total effects.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import find_unique_codes
from ..dynamics.lag_recognition import find_lag_loadings
from ..formula.formula import Design, Formula
from ..formula.names import merge_nested_lags
from ..formula.syntax import get_max_lag, quote_name
from ..panel.sample import Sample
from ..panel.treatment import Dose, encode_level
from ..regression.least_squares import ColumnSpace
from .feedback import adjusts_for_outcome
from .specification import Specification, classify_exogeneity

_MAX_EXTRA_LAGS = 13  # Controls are matched to treatment and outcome lags this far past the window.


@dataclass(frozen=True)
class Control:
    """A candidate control column of the outcome model.

    Attributes
    ----------
    lag : its lag within the window; the window's length if it precedes the whole window.
    is_treatment : whether it is a treatment inside the window.
    is_exogenous : whether it is constant within each entity or within each period.
    treatment_lag : the lag of the treatment that it equals, if effects propagate through it.
    outcome_lags : its loadings on the outcome's lags, if effects propagate through it.
    level : the treatment level that it indicates; None for a continuous treatment.
    sources : the names of the data columns and formula factors that it reads.
    """

    name: str
    values: FloatArray
    lag: int
    sources: frozenset[str] = frozenset()
    is_exogenous: bool = False
    is_treatment: bool = False
    treatment_lag: int | None = None
    outcome_lags: FloatArray | None = None
    level: int | None = None

    @property
    def is_reported(self) -> bool:
        """Whether its coefficient is reported, because effects depend on it."""
        return self.treatment_lag is not None or self.outcome_lags is not None


@dataclass(frozen=True)
class ConfounderRegression:
    """The regression of one confounder.

    Attributes
    ----------
    column : the confounder's index among the model's columns.
    column_map : the matrix that maps the model's columns to [regressors, confounder].
    follows_treatment : whether a treatment inside the window is among the regressors.
    """

    column: int
    column_map: FloatArray
    follows_treatment: bool

    def with_controls(self, count: int) -> ConfounderRegression:
        """Return the regression with `count` more regressors, inserted before the outcome."""
        row_count, column_count = self.column_map.shape
        column_map = np.insert(self.column_map, [row_count - 1] * count, 0.0, axis=0)
        column_map = np.insert(column_map, [column_count - 1] * count, 0.0, axis=1)
        column_map[row_count - 1 : -1, column_count - 1 : -1] = np.eye(count)
        return replace(self, column_map=column_map)

    def map_to_model_columns(self, slopes: FloatArray) -> FloatArray:
        """Map (..., regressors) slopes to coefficients on the model's p regressors."""
        return slopes @ self.column_map[:-1, :-1].T


def list_controls(
    spec: Specification, sample: Sample, baseline: FloatArray, has_outcome_lags: bool
) -> list[Control]:
    """List the controls in priority order: of two collinear ones, the later is dropped.

    `baseline` has the formula's (cells, k) exogenous columns, and `has_outcome_lags` is whether its
    other columns include lags of the outcome.
    """
    if spec.adjust:
        controls = _list_adjustment_controls(spec, sample.rows)
    else:
        controls = _list_numerator_controls(spec, sample.rows)
    is_classical = spec.family.is_linear and not spec.has_tensor
    if has_outcome_lags or (is_classical and adjusts_for_outcome(spec)):
        # Lags of the outcome propagate an effect beyond the window. A sustained treatment then
        # changes the earlier lags too, so the long-run effect must include their coefficients.
        marked = [_annotate_lag(spec, sample.rows, control) for control in controls]
        if has_outcome_lags or any(control.outcome_lags is not None for control in marked):
            controls = sorted(
                marked, key=lambda control: (control.treatment_lag is None, not control.is_reported)
            )
    if spec.adds_period_dummies:
        controls += _make_period_controls(spec, sample, baseline)
    return controls


def _list_adjustment_controls(spec: Specification, rows: IntArray) -> list[Control]:
    """List the treatments and the confounders, in the window and in the period before it."""
    outcome = spec.formula
    treatment = spec.treatment
    window = spec.window_length
    # The current dose is in no confounder's regression, so the formula alone models its effect.
    has_dose_response = isinstance(treatment, Dose) and any(
        term and all(outcome.factors[code].column_lags == {treatment.name: {0}} for code in term)
        for term in outcome.terms
    )
    lags = range(1 if has_dose_response else 0, window + 1)
    controls = _make_treatment_controls(spec, lags, rows)
    controls.append(Control("Intercept", np.ones(len(rows)), window, is_exogenous=True))
    time_varying: list[Control] = []
    for formula in spec.confounders:
        treatment_terms, confounders = _split_confounders(formula)
        # In the window's first period, terms in past treatment alone precede the whole window.
        matrix = treatment_terms.build_design(rows - (window - 1))
        columns = zip(matrix.names, matrix.values.T, list_column_sources(matrix), strict=True)
        for name, values, sources in columns:
            label = format_lag(name, window - 1)
            controls.append(Control(label, values, window, sources))
        if not confounders.factors:
            continue
        matrix = build_confounder_design(formula, window, rows)
        row_index = np.searchsorted(matrix.rows, rows)
        columns = zip(matrix.names, matrix.values.T, list_column_sources(matrix), strict=True)
        dimensions = classify_exogeneity(matrix)
        for (name, values, sources), dimension in zip(columns, dimensions, strict=True):
            lagged = [
                Control(format_lag(name, lag), values[row_index - lag], lag, sources=sources)
                for lag in range(1 if dimension == "entity" else window + 1)
            ]
            if not dimension:
                time_varying += lagged
            elif dimension != "time" or not outcome.time_effects:
                # It does not depend on the treatment, so its lags need no confounder regression.
                controls += [replace(control, lag=window, is_exogenous=True) for control in lagged]
    return controls + sorted(time_varying, key=lambda control: -control.lag)


def _list_numerator_controls(spec: Specification, rows: IntArray) -> list[Control]:
    """List the controls of a model without `adjust`, for confounding that remains after weighting.

    They are the treatment lags in the weights' numerator that the formula omits, and the terms of
    `spec.control_formulas`. A value that is missing in a cell of the sample is replaced by 0 and a
    missingness indicator, as in the default numerator.
    """
    window = spec.window_length
    weights = spec.weights
    treatment = spec.treatment.name
    modelled_lags = spec.formula.column_lags.get(treatment, set())
    skips_lags = math.inf in modelled_lags or not modelled_lags
    lag_count = weights.numerator_span if weights and spec.adds_numerator else 0
    if weights is None and spec.control_formulas:  # It is a dose's propensity formula.
        past_lags = spec.control_formulas[0].column_lags.get(treatment, set())
        lag_count = window + get_max_lag({treatment: past_lags})
    lags = [lag for lag in range(lag_count) if not skips_lags and lag not in modelled_lags]
    # If the formula omits the current treatment, that control contributes to no effect.
    controls = [
        control if control.lag else Control(control.name, control.values, window)
        for control in _make_treatment_controls(spec, lags, rows)
    ]
    for formula in spec.control_formulas:
        matrix = formula.build_design(rows[formula.complete_row_mask[rows]])
        columns = zip(
            matrix.names, matrix.evaluate_panel().T, list_column_sources(matrix), strict=True
        )
        roles = zip(matrix.column_lags, classify_exogeneity(matrix), strict=True)
        for (name, series, sources), (reads, dimension) in zip(columns, roles, strict=True):
            is_treatment_only = set(reads) == {treatment}
            is_exogenous = bool(dimension) and treatment not in reads
            lags = list(range(1 if is_exogenous and dimension == "entity" else window))
            if is_treatment_only:  # Finite lags are among the treatments above.
                is_required = math.inf in reads[treatment] and not skips_lags
                lags = [int(max(window - 1, *modelled_lags))] if is_required else []
            for lag in lags:
                values = spec.panel.lag_values(series, lag)[rows]
                index = window if is_treatment_only or is_exogenous else lag
                label = format_lag(name, lag)
                controls.append(Control(label, values, index, sources, is_exogenous))
    if controls:
        controls.append(Control("Intercept", np.ones(len(rows)), window, is_exogenous=True))
    for index, control in enumerate(controls.copy()):
        if (is_missing := np.isnan(control.values)).any():
            controls[index] = replace(control, values=np.nan_to_num(control.values))
            controls.append(Control(f"{control.name} is missing", is_missing * 1.0, window))
    return sorted(controls, key=lambda control: -math.inf if control.is_treatment else -control.lag)


def _make_treatment_controls(
    spec: Specification, lags: Iterable[int], rows: IntArray
) -> list[Control]:
    treatment = spec.treatment
    window = spec.window_length
    return [
        Control(
            format_lag(quote_name(treatment.name), lag) + treatment.format_suffix(level),
            encode_level(spec.panel.lag_values(treatment.values, lag)[rows], level),
            min(lag, window),
            sources=frozenset([treatment.name]),
            is_treatment=lag < window,
            treatment_lag=lag if lag < window else None,
            level=level,
        )
        for lag in lags
        for level in treatment.regressors
    ]


def _make_period_controls(
    spec: Specification, sample: Sample, baseline: FloatArray
) -> list[Control]:
    """Return a dummy for each period, residualised on the formula's (cells, k) exogenous columns.

    With raw dummies, a trend would be identified only by the periods whose dummies are dropped.
    """
    if spec.formula.entity_effects:
        baseline = np.column_stack([baseline, np.ones(len(sample))])
    dummies = np.equal.outer(sample.time, np.arange(len(sample.times))) * 1.0
    basis = scipy.linalg.orth(baseline / np.linalg.norm(baseline, axis=0).clip(1e-300))
    dummies -= basis @ (basis.T @ dummies)
    return [
        Control(f"period {label}", values, spec.window_length, is_exogenous=True)
        for label, values in zip(sample.times, dummies.T, strict=True)
        if np.abs(values).max() > 1e-8
    ]


def _annotate_lag(spec: Specification, rows: IntArray, control: Control) -> Control:
    """Record whether a control from before the window is a lag of the treatment or the outcome."""
    if control.lag != spec.window_length or control.is_exogenous:
        return control
    panel = spec.panel
    treatment = spec.treatment
    max_lag = spec.window_length + _MAX_EXTRA_LAGS
    loadings = find_lag_loadings(control.values, panel, rows, spec.outcome, max_lag)
    for lag, level in itertools.product(range(1, max_lag), treatment.regressors):
        lagged = encode_level(panel.lag_values(treatment.values, lag)[rows], level)
        if np.array_equal(control.values, lagged):
            return replace(control, treatment_lag=lag, level=level, outcome_lags=loadings)
    return replace(control, outcome_lags=loadings)


def mark_complete_controls(spec: Specification) -> BoolArray:
    """Mark the panel rows for which every control of `adjust` is observed."""
    window = spec.window_length
    requirements = [(~np.isnan(spec.treatment.values), window)]
    for formula in spec.confounders:
        treatment_terms, confounders = _split_confounders(formula)
        requirements.append((treatment_terms.complete_row_mask, window - 1))
        if confounders.factors:
            requirements += [(confounders.complete_row_mask, lag) for lag in range(window + 1)]
    is_available = np.ones(len(spec.panel), dtype=bool)
    for is_complete, lag in requirements:
        is_available &= np.append(is_complete, False)[spec.panel.find_lag_indices(lag)]
    return is_available


def list_confounder_series(spec: Specification, rows: IntArray) -> list[FloatArray]:
    """Return each time-varying confounder by panel row; NaN in rows that no cell depends on."""
    confounders = []
    for formula in spec.confounders:
        matrix = build_confounder_design(formula, spec.window_length, rows)
        series = np.full((len(matrix.names), len(spec.panel)), np.nan)
        series[:, matrix.rows] = matrix.values.T
        pairs = zip(series, classify_exogeneity(matrix), strict=True)
        confounders += [values for values, dimension in pairs if not dimension]
    return confounders


def build_confounder_design(formula: Formula, window: int, rows: IntArray) -> Design:
    """Build the design of `formula`'s confounders on `rows` and their lags 1 to `window`."""
    confounders = _split_confounders(formula)[1]
    return confounders.build_design(find_unique_codes(rows[:, None] - np.arange(window + 1)))


def _split_confounders(formula: Formula) -> tuple[Formula, Formula]:
    """Split a formula into its terms in past treatment alone, and its confounders."""
    treatment_names = {formula.context.treatment_name}
    treatment_terms = [
        term
        for term in formula.terms
        if term and all(set(formula.factors[code].column_lags) == treatment_names for code in term)
    ]
    other_terms = [term for term in formula.terms if term not in treatment_terms]
    return formula.select_terms(treatment_terms), formula.select_terms(other_terms)


def format_lag(name: str, lag: int) -> str:
    """Return the formula term for `name` at `lag`, such as ``lag(x, 2)``."""
    return merge_nested_lags({0: name, 1: f"lag({name})"}.get(lag, f"lag({name}, {lag})"))


def list_column_sources(matrix: Design) -> list[frozenset[str]]:
    """List for each column the names of the data columns and formula factors that it reads."""
    columns = zip(matrix.names, matrix.terms, matrix.column_lags, strict=True)
    return [frozenset([name, *term, *reads]) for name, term, reads in columns]


def plan_confounder_regressions(
    spec: Specification,
    matrix: Design,
    baseline: list[int],
    controls: list[Control],
    column_space: ColumnSpace,
) -> list[ConfounderRegression]:
    """Specify the regression of each confounder on all earlier columns, most recent lag first.

    `column_space` covers the formula's `matrix` and then `controls`. `baseline` lists the formula's
    exogenous columns, which enter every regression.
    """
    history = spec.history
    if not (controls and history):
        return []
    treatment = spec.treatment.name
    control_by_column = dict(enumerate(controls, len(matrix.names)))
    min_lags: dict[int, float] = {i: control.lag for i, control in control_by_column.items()}
    for i, reads in enumerate(matrix.column_lags):
        if set(reads) == {treatment} and min(reads[treatment]) < math.inf:
            min_lags[i] = min(reads[treatment])
    lengths = column_space.norms
    norms = lengths[column_space.independent_columns, None]
    regressions = []
    for lag in range(history):
        earlier = [i for i, min_lag in min_lags.items() if min_lag > lag]
        regressors = [i for i in baseline + earlier if lengths[i] > 0]
        # Residuals depend only on the column space, so use a full-rank orthonormal basis.
        scaled = column_space.combination[:, regressors] * norms / lengths[regressors]
        basis = scipy.linalg.orth(scaled, rcond=1e-7) / norms
        for column, candidate in enumerate(column_space.independent_columns):
            control = control_by_column.get(candidate)
            if control and control.lag == lag and not control.is_treatment:
                column_map = np.pad(basis, (0, 1))
                column_map[column, -1] = 1
                follows_treatment = lag < history - 1
                regressions.append(ConfounderRegression(column, column_map, follows_treatment))
    return regressions


def compute_total_effects(
    direct: FloatArray, regressions: list[ConfounderRegression], slopes: list[FloatArray]
) -> FloatArray:
    """Convert (..., p) direct effects to total effects, which condition on confounder residuals.

    `slopes` has the fitted coefficients of each of `regressions`, which are ordered newest first.
    """
    total = direct.copy()
    for regression, slope in zip(regressions, slopes, strict=True):
        total += total[..., [regression.column]] * regression.map_to_model_columns(slope)
    return total


def compute_total_influence(
    direct: FloatArray,
    influence: FloatArray,
    regressions: list[ConfounderRegression],
    slopes: list[FloatArray],
    slope_influences: list[FloatArray],
) -> FloatArray:
    """Propagate (units, p) influences through `compute_total_effects`, by the product rule."""
    for i, (regression, slope_influence) in enumerate(
        zip(regressions, slope_influences, strict=True)
    ):
        coefficient = compute_total_effects(direct, regressions[:i], slopes[:i])[regression.column]
        influence = compute_total_effects(influence, [regression], [slopes[i]])
        influence = influence + coefficient * regression.map_to_model_columns(slope_influence)
    return influence
