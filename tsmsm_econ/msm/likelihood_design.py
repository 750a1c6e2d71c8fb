"""Build the marginal likelihood's system of equations from a compiled model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import find_indices, mark_varying_groups, renumber_codes
from ..dynamics.lag_recognition import find_lag_loadings
from ..exceptions import EstimationError
from ..formula.syntax import get_max_lag
from ..likelihood.posterior import EquationSystem
from ..panel.sample import Sample, get_sampling_weights, read_user_weights
from ..panel.treatment import Dose, encode_level
from ..regression.absorb import FixedEffects, compute_unit_means, scatter_to_grid
from ..regression.incidental import split_entity_terms
from ..regression.least_squares import find_column_space, find_independent_columns
from ..tensor.cells import DoseMode
from .controls import build_confounder_design
from .design import MSMDesign
from .feedback import has_outcome_lead
from .specification import classify_exogeneity
from .treatment_terms import encode_window

type Role = Literal[
    "exogenous", "covariate", "confounder", "treatment", "outcome", "term", "interaction"
]
type ColumnLayout = list[tuple[Variable, int]]  # Each column's variable and lag.

_CAUSAL_ORDER: tuple[Role, ...] = ("covariate", "confounder", "treatment", "outcome")
_PERIODS_PER_LAG = 5  # Each lag drops a period per entity, so short panels get fewer lags.
# With fewer periods or entities, the random effects' covariance is not identified.
_MIN_PERIODS = 3
_MIN_ENTITIES = 5
_CELLS_PER_COEFFICIENT = 3
# With as many initial values as entities, the random effects would equal fixed effects.
_ENTITIES_PER_INITIAL_VALUE = 4
# An equation has factors only if its variable changes `_MIN_CHANGES` times per entity, or in
# `_MIN_CHANGE_RATE` of the rows. Otherwise the factors would fit its adoption cohorts.
_MIN_CHANGES = 2
_MIN_CHANGE_RATE = 0.2
_MAX_INTERACTION_LAG = 2
_MAX_HISTORY_DUMMIES = 128  # Each history needs a dummy on the whole entity x period grid.


@dataclass(frozen=True, eq=False)
class Variable:
    """A series on the panel's rows, with NaN where it is missing.

    Attributes
    ----------
    role : the roles in `_CAUSAL_ORDER` have an equation. A "covariate" is in the outcome formula,
        so effects hold it at its observed values; a "confounder" mediates effects. A "term", and an
        "interaction" of the treatment with a confounder, enter only the outcome equation.
    lags : the lags of the series that are columns of the system.
    """

    name: str
    role: Role
    values: FloatArray
    lags: Sequence[int]


class LikelihoodDesign:
    """The likelihood's arrays, on the sample's rows and on earlier rows with complete lags.

    The *states* are the confounders that respond to treatment, and then the outcome. m is the
    number of the treatment's regressors per lag, and "reported" that of the reported terms.

    Attributes
    ----------
    equations : the system, with standardised columns. The reported terms come first, and the last
        `interaction_count` are the treatment's products with the moderators.
    lag_count : the number of lags of each variable.
    treatment_mask : (equations,) marks the treatment's equations.
    rows : (entities, periods) the panel's row at each observed cell of the grid.
    cell_index, period_index : the grid's flat index of each sample cell, and of each sample period.
    scales, means : (columns,) the scale and the mean by which each column was standardised.
    outcome_scale, dose_scale : the scales of the outcome, and of `equations.window`.
    state_equations : (states,) each state's equation, or -1 if it is an identity.
    identities : (states, columns) the coefficients of the identities.
    transition_map : (columns, lags, states + inputs) each column's loadings on those lagged series.
    constant_combination : (reported,) the linear combination of the reported terms that equals 1,
        or zeros.
    lag_map : (reported, history * m) the combinations of terms that equal the treatment's lags.
    mean_term_slopes : (history * m, reported) each term's mean slope in each lag of the treatment.
    outcome_lags : as in `OutcomeModel`.
    history_map : (slices, window) maps lag weights to a history factor of the tensor.
    history_codes : (entities, periods) each history's code; None for a dose or over
        `_MAX_HISTORY_DUMMIES`.
    moderators, moderator_names : (cells, q) the centred confounders that may modify the effect.
    moderator_states : (q,) each moderator's index among the states; -1 if it is not a state.
    uses_ipw : whether the weighted step uses inverse-probability instead of overlap weights: True
        if the weights have user options, or no model of the treatment's mean.
    """

    def __init__(self, design: MSMDesign) -> None:
        if has_outcome_lead(design.specification):
            raise EstimationError(
                "The likelihood cannot order an outcome that reads later periods."
            )
        sample = design.sample
        lag_count, confounders = _list_confounders(design)
        reported = _list_reported_terms(design, lag_count)
        moderators = _list_moderators(confounders, sample.rows)
        layout = _make_layout(design, reported, confounders, moderators, lag_count)
        rows, values, is_complete, weight = _evaluate_columns(design, layout, lag_count)
        absorbed = design.specification.formula.absorbed
        effects = absorbed.select_rows(rows)
        self.lag_count = lag_count
        self.constant_combination = _find_constant(reported, values)

        # Imputed lags would mask a linear dependence, so find the column space on complete rows.
        mask = is_complete if is_complete.mean() > 0.3 else slice(None)
        space = find_column_space(values[mask], absorbed.select_rows(rows[mask]))
        coordinates = space.combination * space.norms[space.independent_columns, None]
        modelled, regressors, identities = _select_regressors(layout, coordinates, lag_count)
        regressors[-1, : len(reported)] = True
        regressors[:, len(reported)] |= not (effects.by_time or self.constant_combination.any())
        _check_size(effects, int(np.count_nonzero(weight)), regressors[-1].sum())
        dependent = [layout.index((variable, 0)) for variable in modelled]
        is_used = regressors.any(axis=0) | identities.any(axis=0)
        is_used[dependent] = True
        self.identities = identities[:, is_used]
        self.interaction_count = int(np.sum(_mark_role(layout, "interaction") & is_used))
        self.treatment_mask = _mark_role(layout, "treatment")[dependent]
        has_factors = np.array(
            [_has_frequent_switches(variable, sample, rows) for variable in modelled]
        )
        has_factors[self.treatment_mask] = has_factors[self.treatment_mask].any()
        has_factors[-1] = True

        initial_values = _find_initial_values(design, layout, values, effects, modelled, lag_count)
        values, means = _remove_means(design, layout, rows, values, effects)
        if effects.by_entity:  # Also remove the part that the random effects' means absorb.
            products = initial_values.T @ compute_unit_means(effects, 0, values)
            values = values - (initial_values @ products / len(initial_values))[effects.entity]
        scales = np.sqrt(np.mean(values**2, axis=0))
        scales[scales < 1e-100] = 1
        self.scales = scales[is_used]
        self.means = means[is_used]
        self.outcome_scale = float(scales[dependent[-1]])

        row_index = np.ravel_multi_index((effects.entity, effects.time), effects.shape)
        entity_terms, groups = split_entity_terms(effects, row_index, sample.panel.period[rows])
        self.equations = EquationSystem(
            columns=scatter_to_grid(values[:, is_used] / self.scales, effects),
            dependent_columns=np.cumsum(is_used)[dependent] - 1,
            regressor_mask=regressors[:, is_used],
            has_factors=has_factors,
            initial_values=initial_values,
            entity_terms=entity_terms,
            by_time=effects.by_time,
            group_dummies=groups,
            window=self._encode_histories(design, rows, effects),
            raw_weight=scatter_to_grid(weight, effects),
        )
        self.rows = scatter_to_grid(rows, effects).astype(np.int64)
        self.cell_index = row_index[np.searchsorted(rows, sample.rows)]
        self.period_index = np.unique(self.cell_index % effects.shape[1])

        states = _select_variables(layout, "confounder", "outcome")
        self.state_equations = find_indices(states, modelled)
        self.outcome_lags = design.outcome_model.outcome_lags
        self.transition_map = _map_to_transition(layout, reported, self.outcome_lags)[is_used]
        self.lag_map, self.mean_term_slopes = _regress_terms_and_lags(design, lag_count)
        moderator_values = np.array([moderator.values[sample.rows] for moderator in moderators])
        self.moderators = moderator_values.reshape(-1, len(sample)).T
        self.moderator_names = [moderator.name for moderator in moderators]
        state_names = [state.name for state in states[:-1]]
        self.moderator_states = find_indices(self.moderator_names, state_names)
        self.uses_ipw = False
        if (weights := design.specification.weights) is not None:
            lacks_mean = weights.formula is None and not weights.treatment.is_binary
            has_options = weights.numerator or weights.truncate or weights.max_weight
            self.uses_ipw = bool(has_options or lacks_mean)

    def select_cells(self, values: FloatArray) -> FloatArray:
        """Return (..., entities, periods) values at the sample's cells."""
        return values.reshape(*values.shape[:-2], -1).take(self.cell_index, axis=-1)

    def _encode_histories(
        self, design: MSMDesign, rows: IntArray, effects: FixedEffects
    ) -> FloatArray:
        """Set `history_codes`, `dose_scale` and `history_map`, and return `equations.window`."""
        sample = design.sample
        treatment = sample.treatment
        mode = design.history_mode
        assert design.treatment_window is not None
        cell_window = design.treatment_window.window
        length = cell_window.shape[1] // len(design.treatment_window.direction)
        window = treatment.build_windows(sample.panel, rows, length)
        self.history_codes = None
        if not isinstance(mode, DoseMode) and mode.size <= _MAX_HISTORY_DUMMIES:
            self.history_codes = scatter_to_grid(
                mode.encode_histories(window[:, : mode.length]), effects
            )
        is_dose = isinstance(treatment, Dose)
        mean = sample.current_treatment.mean() if is_dose else 0.0
        self.dose_scale = float(sample.current_treatment.std()) if is_dose else 1.0
        slopes = np.linalg.lstsq(design.cells.get_history_values(mode.basis), cell_window - mean)[0]
        self.history_map = mode.basis @ slopes
        window = (encode_window(treatment, window) - mean) / self.dose_scale
        return scatter_to_grid(window, effects)


def _list_confounders(design: MSMDesign) -> tuple[int, list[Variable]]:
    """Return the equations' lag count, and the columns of the propensity formula and `adjust`."""
    spec = design.specification
    rows = design.rows
    candidates = []
    max_outcome_lag = 0  # The longest lag of the outcome in any column's values.
    for formula in spec.confounders:
        matrix = build_confounder_design(formula, spec.window_length, rows)
        properties = (matrix.evaluate_panel().T, matrix.column_lags, classify_exogeneity(matrix))
        for name, values, reads, dimension in zip(matrix.names, *properties, strict=True):
            depth = get_max_lag(reads)
            if not dimension:
                loadings = find_lag_loadings(values[rows], spec.panel, rows, spec.outcome, depth)
                if loadings is not None:
                    max_outcome_lag = max(max_outcome_lag, len(loadings))
                    depth = max(depth, len(loadings))
            if dimension != "time" or not spec.formula.time_effects:
                candidates.append((name, values, dimension, depth))
    lag_count = _count_lags(design, max_outcome_lag) if spec.adjust else 0
    variables = []
    for name, values, dimension, depth in candidates:
        last_lag = 0 if dimension == "entity" else lag_count - depth
        role: Role = "exogenous" if dimension else "confounder"
        variables.append(Variable(name, role, values, range(last_lag + 1)))
    return lag_count, variables


def _count_lags(design: MSMDesign, max_outcome_lag: int) -> int:
    """Return the number of lags in the equations.

    An effect that lasts k periods, with errors that are an autoregression of order d, needs
    k - 1 + d lags. The confounders' longest lag is used as d.
    """
    spec = design.specification
    sample = design.sample
    treatment = sample.treatment.name
    depths = [
        get_max_lag({name: lags for name, lags in formula.column_lags.items() if name != treatment})
        for formula in spec.confounders
    ]
    first_rows = sample.rows[np.unique(sample.entity, return_index=True)[1]]
    period_count = sample.cells_per_entity + sample.panel.periods_since_entry[first_rows].mean()
    lag_count = spec.window_length - 1 + max([max_outcome_lag, *depths])
    lag_count = min(lag_count, int(period_count // _PERIODS_PER_LAG))
    formula_depth = max(formula.max_lag for formula in (spec.formula, *spec.confounders))
    max_outcome_lag = max(max_outcome_lag, len(design.outcome_model.outcome_lags))
    return int(max(lag_count, spec.window_length, max_outcome_lag, formula_depth))


def _list_reported_terms(design: MSMDesign, lag_count: int) -> list[Variable]:
    """List the terms that have a coefficient in the results.

    With lagged outcomes, serially correlated errors add lags of every term to the outcome equation.
    """
    spec = design.specification
    matrix = design.matrix
    variables = []
    for index, values in enumerate(matrix.evaluate_panel().T):
        loadings = np.trim_zeros(design.outcome_model.outcome_lags[:, index], "b")
        term_lag = max(map(max, matrix.column_lags[index].values()), default=0)
        role: Role = "covariate"
        if index in design.exogenous_columns:
            role = "exogenous"
            term_lag = math.inf
        elif index in matrix.treatment_columns or len(loadings):
            role = "term"
            term_lag = max(term_lag, len(loadings))
        lags = range(int(max(lag_count - term_lag, 0)) + 1)
        variables.append(Variable(matrix.names[index], role, values, lags))
    for control in design.reported_controls:
        if control.treatment_lag is None:
            assert control.outcome_lags is not None
            loadings = np.trim_zeros(control.outcome_lags, "b")
            lagged = [spec.panel.lag_values(spec.outcome, lag + 1) for lag in range(len(loadings))]
            values = loadings @ np.array(lagged)
        else:
            treatment = spec.panel.lag_values(design.sample.panel_treatment, control.treatment_lag)
            values = encode_level(treatment, control.level)
        variables.append(Variable(control.name, "term", values, [0]))
    return variables


def _list_moderators(confounders: list[Variable], rows: IntArray) -> list[Variable]:
    """Centre the confounders on the sample's `rows`, and drop those that the others span."""
    values = [np.ones(len(rows)), *(variable.values[rows] for variable in confounders)]
    retained = [confounders[i - 1] for i in find_independent_columns(np.column_stack(values))[1:]]
    return [replace(raw, values=raw.values - raw.values[rows].mean()) for raw in retained]


def _make_layout(
    design: MSMDesign,
    reported: list[Variable],
    confounders: list[Variable],
    moderators: list[Variable],
    lag_count: int,
) -> ColumnLayout:
    """List all the columns: the reported terms, then an intercept, and the interactions last.

    Each outcome lag contains a whole window of treatment effects. The treatment's lags must cover
    those windows, or the model cannot represent effects that end after the window. The outcome's
    lags are those that are observed in over half of the cells.
    """
    spec = design.specification
    sample = design.sample
    treatment_lags = range(max(lag_count + spec.window_length - 1, 1) + 1)
    treatments = [
        Variable(sample.treatment.name, "treatment", values, treatment_lags)
        for values in sample.treatment.encode_regressors(sample.panel_treatment).T
    ]
    outcome_lags = [
        lag
        for lag in range(1, lag_count + 1)
        if np.isnan(sample.panel.lag_values(spec.outcome, lag)[sample.rows]).mean() < 0.5
    ]
    outcome = Variable(spec.response.code, "outcome", spec.outcome, [0, *outcome_lags])
    interaction_lags = range(min(spec.window_length, _MAX_INTERACTION_LAG) + 1)
    interactions = [
        Variable(moderator.name, "interaction", moderator.values * level.values, interaction_lags)
        for moderator in moderators
        for level in treatments
    ]
    intercept = Variable("Intercept", "exogenous", np.ones(len(sample.panel)), [0])
    series = [intercept, *treatments, outcome, *confounders]
    layout = [(variable, 0) for variable in reported]
    layout += [(variable, lag) for variable in series for lag in variable.lags]
    layout += [(variable, lag) for variable in reported for lag in variable.lags[1:]]
    return layout + [(variable, lag) for variable in interactions for lag in variable.lags]


def _select_variables(layout: ColumnLayout, *roles: Role) -> list[Variable]:
    """Return the variables of each of `roles` in turn."""
    current = [variable for variable, lag in layout if lag == 0]
    return [variable for role in roles for variable in current if variable.role == role]


def _mark_role(layout: ColumnLayout, role: Role) -> BoolArray:
    return np.array([variable.role == role for variable, _ in layout])


def _evaluate_columns(
    design: MSMDesign, layout: ColumnLayout, lag_count: int
) -> tuple[IntArray, FloatArray, BoolArray, FloatArray]:
    """Return the likelihood's panel rows, their values, a mask of complete ones, and weights.

    A missing value is imputed from the next longer lag, else from a shorter one, else with 0.
    """
    spec = design.specification
    sample = design.sample
    panel = sample.panel
    sampling = spec.formula.context.sampling
    weight = read_user_weights(panel, spec.weights_column, sampling)
    weight = weight * get_sampling_weights(sampling, len(panel))
    in_sample = np.isin(np.arange(len(panel)), sample.rows)
    is_candidate = np.isin(panel.entity, panel.entity[sample.rows]) & (weight > 0)
    is_candidate &= spec.included & spec.formula.complete_row_mask & bool(spec.adjust)
    if spec.weights is not None:
        is_candidate &= spec.weights.subset_mask
    if spec.sample_mask is not None:
        is_candidate &= spec.sample_mask
    rows = np.flatnonzero(is_candidate | in_sample)
    values = np.empty((len(rows), len(layout)), order="F")
    lagged_rows = {lag: panel.find_lag_indices(lag)[rows] for lag in {lag for _, lag in layout}}
    for column, (variable, lag) in zip(values.T, layout, strict=True):
        column[:] = np.append(variable.values, np.nan)[lagged_rows[lag]]  # Row -1 is missing.
    is_missing = np.isnan(values)
    incomplete = np.flatnonzero(is_missing.any(axis=1))
    for variable in {layout[index][0] for index in np.flatnonzero(is_missing.any(axis=0))}:
        block = np.ix_(incomplete, [other is variable for other, _ in layout])
        values[block] = pd.DataFrame(values[block]).bfill(axis=1).ffill(axis=1).fillna(0)
    lags = np.array([lag for _, lag in layout])
    is_required = ~_mark_role(layout, "interaction") & (lags <= lag_count)
    is_complete = ~is_missing[:, is_required].any(axis=1) & np.isfinite(values).all(axis=1)
    # Exclude cells without recent outcomes, where direct and propagated effects are confounded.
    is_recent = _mark_role(layout, "outcome") & (lags < max(spec.window_length, 2))
    weight = weight[rows] * ~is_missing[:, is_recent].any(axis=1)
    is_retained = is_complete | in_sample[rows]
    values = values[is_retained]
    values[np.isinf(values)] = 0
    # Without `adjust`, only the estimated weights control for the confounders.
    weight = weight[is_retained] if spec.adjust else design.full_sample_weights[0]
    return rows[is_retained], values, is_complete[is_retained], weight


def _select_regressors(
    layout: ColumnLayout, coordinates: FloatArray, lag_count: int
) -> tuple[list[Variable], BoolArray, FloatArray]:
    """Return the modelled variables, their regressor masks, and the states' identities.

    `coordinates` are the columns in an orthonormal basis, net of the fixed effects.

    A state confounder that is an exact linear function of its regressors has no equation. Its row
    of the (states, columns) identities holds that function's coefficients.
    """
    states = _select_variables(layout, "confounder", "outcome")
    causal_order = _select_variables(layout, *_CAUSAL_ORDER)
    modelled = []
    regressors = []
    identities = np.zeros((len(states), len(layout)))

    def is_regressor(variable: Variable, lag: int, position: int) -> bool:
        if causal_order[position].role != "outcome":
            is_lagged = 0 < lag <= max(lag_count, 1) and variable.role in _CAUSAL_ORDER
            return variable.role == "exogenous" or is_lagged or variable in causal_order[:position]
        if variable.role == "treatment":  # The formula decides how the current treatment enters.
            return lag > 0 and lag_count > 0
        return lag > 0 or variable.role != "outcome"

    for position, variable in enumerate(causal_order):
        candidates = [i for i, column in enumerate(layout) if is_regressor(*column, position)]
        dependent = layout.index((variable, 0))
        independent = find_independent_columns(coordinates[:, [*candidates, dependent]])
        selected = [candidates[index] for index in independent if index < len(candidates)]
        if len(candidates) in independent or variable.role == "outcome":
            modelled.append(variable)
            regressors.append(np.isin(np.arange(len(layout)), selected))
        elif variable in states:
            solution = np.linalg.lstsq(coordinates[:, selected], coordinates[:, dependent])[0]
            identities[states.index(variable), selected] = solution
    return modelled, np.array(regressors), identities


def _find_constant(reported: list[Variable], values: FloatArray) -> FloatArray:
    """Return the combination of the reported exogenous terms that is 1; zeros if none is."""
    is_exogenous = np.array([variable.role == "exogenous" for variable in reported])
    values = values[:, : len(reported)] * is_exogenous
    combination = np.linalg.lstsq(values, np.ones(len(values)))[0]
    return combination * np.allclose(values @ combination, 1)


def _check_size(effects: FixedEffects, cell_count: int, coefficient_count: int) -> None:
    entity_count = effects.shape[0]
    min_periods = _MIN_PERIODS + (effects.extra_effects.trend is not None)
    if entity_count < _MIN_ENTITIES or cell_count < (min_periods - 0.5) * entity_count:
        raise EstimationError(
            f"The likelihood needs {_MIN_ENTITIES} entities with {min_periods} periods each "
            f"after its lags; this sample has {entity_count:,} with "
            f"{cell_count / entity_count:.1f}."
        )
    if cell_count < _CELLS_PER_COEFFICIENT * coefficient_count:
        raise EstimationError(
            f"The likelihood's outcome equation has {coefficient_count:,} coefficients, too "
            f"many for {cell_count:,} cells."
        )


def _has_frequent_switches(variable: Variable, sample: Sample, rows: IntArray) -> bool:
    """Return whether `variable` changes often enough for its equation to have factors."""
    change = variable.values - sample.panel.lag_values(variable.values, 1)
    entity = renumber_codes(sample.panel.entity[rows])
    change_counts = np.bincount(entity, np.abs(change[rows]) > 0)
    has_high_rate = change_counts.sum() >= _MIN_CHANGE_RATE * len(rows)
    is_frequent = has_high_rate and change_counts.max() > 1
    return bool(change_counts.mean() >= _MIN_CHANGES or is_frequent)


def _find_initial_values(
    design: MSMDesign,
    layout: ColumnLayout,
    values: FloatArray,
    effects: FixedEffects,
    modelled: list[Variable],
    lag_count: int,
) -> FloatArray:
    """Return an orthogonal (entities, k) basis of the predictors of the random effects.

    The predictors are the lags in each entity's first row, most recent first; that row's period;
    and, as in Mundlak, the entity's means of the exogenous columns and its time-invariant slopes of
    the treatment's terms. Later values respond to the outcome, and would reintroduce Nickell bias.
    """
    first_rows = np.searchsorted(effects.entity, np.arange(effects.shape[0]))
    sort_keys = sorted(
        (lag, -modelled.index(variable), index)
        for index, (variable, lag) in enumerate(layout)
        if 0 < lag <= max(lag_count, 1) and variable in modelled
    )
    lagged = values[:, [index for *_, index in sort_keys]]
    if effects.by_time:
        lagged = lagged - compute_unit_means(effects, 1, lagged)[effects.time]
    latest, earlier = np.split(lagged[first_rows], [len(modelled)], axis=1)
    is_exogenous = [variable.role == "exogenous" and lag == 0 for variable, lag in layout]
    means = compute_unit_means(effects, 0, values[:, is_exogenous])
    sample = design.sample
    if not isinstance(treatment := sample.treatment, Dose):
        terms = design.outcome_model.terms
        slopes = terms.evaluate_history((treatment.regressors[0],)) - terms.evaluate_history(
            (treatment.reference,)
        )
        first_slopes = slopes[np.unique(sample.entity, return_index=True)[1]]
        is_fixed = np.isclose(slopes, first_slopes[sample.entity]).all(axis=0)
        means = np.hstack([means, first_slopes[:, is_fixed]])
    ones = np.ones(len(first_rows))
    candidates = np.column_stack([ones, latest, effects.time[first_rows], means, earlier])
    selected = find_independent_columns(candidates)[: 1 + len(ones) // _ENTITIES_PER_INITIAL_VALUE]
    return np.linalg.qr(candidates[:, selected])[0][:, 1:] * np.sqrt(len(ones))


def _remove_means(
    design: MSMDesign,
    layout: ColumnLayout,
    rows: IntArray,
    values: FloatArray,
    effects: FixedEffects,
) -> tuple[FloatArray, FloatArray]:
    """Subtract from the columns what other parameters absorb, which speeds up convergence.

    Also returns the constant subtracted from each column; 0 if a fixed effect absorbs it.
    """
    if not effects.by_time:
        means = values.mean(axis=0) * ~_mark_role(layout, "exogenous")
        return values - means, means
    absorbed = design.specification.formula.absorbed
    groups = {
        name: codes
        for name, codes in absorbed.groups.items()
        if mark_varying_groups(effects.entity, codes[rows]).any()
    }
    absorbed = replace(absorbed, by_entity=False, has_entity_trends=False, groups=groups)
    return absorbed.select_rows(rows).demean(values, np.ones(len(rows))), np.zeros(len(layout))


def _map_to_transition(
    layout: ColumnLayout, reported: list[Variable], outcome_lags: FloatArray
) -> FloatArray:
    """Express each column in lags of the states, the treatment, the terms and the interactions."""
    states = _select_variables(layout, "confounder", "outcome")
    targets = [*states, *_select_variables(layout, "treatment"), *reported]
    targets += _select_variables(layout, "interaction")
    max_lag = max(lag for _, lag in layout)
    transition_map = np.zeros((len(layout), max_lag + 1, len(targets)))
    for column, (variable, lag) in zip(transition_map, layout, strict=True):
        if variable in reported:
            loadings = outcome_lags[: max_lag - lag, reported.index(variable)]
            column[lag + 1 : lag + 1 + len(loadings), len(states) - 1] = loadings
        if variable in targets:
            column[lag, targets.index(variable)] = 1
    return transition_map


def _regress_terms_and_lags(design: MSMDesign, lag_count: int) -> tuple[FloatArray, FloatArray]:
    """Regress the treatments in the window on the treatment's terms, and the reverse."""
    terms = design.outcome_model.terms
    sample = design.sample
    history = design.history_mode.length
    lags = encode_window(
        sample.treatment, sample.get_treatment_windows(max(lag_count + 1, history))
    )
    lags = lags - lags.mean(axis=0)
    window = lags[:, : history * len(sample.treatment.regressors)]
    observed = terms.observed - terms.observed.mean(axis=0)
    scales = observed.std(axis=0)
    lag_map = np.zeros((design.reported_count, window.shape[1]))
    lag_map[terms.coefficient_indices] = (
        np.linalg.lstsq(observed / scales, window)[0] / scales[:, None]
    )
    mean_changes = np.zeros(lag_map.T.shape)
    mean_changes[:, terms.coefficient_indices] = np.linalg.lstsq(lags, observed)[0][
        : window.shape[1]
    ]
    return lag_map, mean_changes
