"""Classify the regressors that treatment may affect, so that effects can propagate through them.

They are linear lags of the outcome, lags of a differenced outcome's level, lags inside a link or a
product, or mediators that stay as observed. Lags are recognised by value, so they may be written in
any form, or precomputed.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..dynamics.lag_recognition import (
    EXTRA_SEARCH_LAGS,
    find_lag_loadings,
    solve_exactly,
    stack_loadings,
)
from ..formula.expression import count_lead_periods
from ..formula.formula import Design, Formula
from ..formula.syntax import get_max_lag
from ..panel.sample import Sample
from ..regression.absorb import FixedEffects
from .specification import Specification

TRANSFORMS = {"identity": np.positive, "log1p": np.log1p, "log": np.log}

_MAX_LINK_LAGS = 5  # A binary outcome's Markov chain has 2**lags states.
_SUBSAMPLE_SIZE = 2000  # The size of the subsample in which lags are recognised.
# The lag count and the significance level of the test for mediators.
_MEDIATOR_LAGS = 2
_MEDIATOR_ALPHA = 0.01


@dataclass(frozen=True, eq=False)
class LinkLags:
    """The columns that read the outcome's lags inside a link, or inside a product.

    Each is a function of the lagged outcomes, times a parent variable or 1. So the index is linear
    in some *features* of the lagged outcomes, with slopes that depend on the cell and on its
    treatment. For a binary outcome, feature s indicates that bit j of s is the outcome at lag
    j + 1. Otherwise feature j is f(y) at lag j + 1.

    Attributes
    ----------
    kind : "binary", or the key in `TRANSFORMS` of the function f that the formula applies.
    columns, parents : their indices among the coefficients, and those of the parents that are
        terms in the treatment; -1 for other parents.
    parent_values : (cells, columns) the parents' observed values; one row if all are 1.
    loadings : (features, columns) each column's loadings on the features, per unit of its parent.
    observed : (cells, features) the features' observed values.
    outcome : (cells,) the observed outcome.
    """

    kind: str
    columns: IntArray
    parents: IntArray
    parent_values: FloatArray
    loadings: FloatArray
    observed: FloatArray
    outcome: FloatArray

    def compute_slopes(self, coefficients: FloatArray, parents: FloatArray) -> FloatArray:
        """Return the index's slopes in the features, given (fits or 1, cells, columns) parents."""
        return (coefficients[:, None, self.columns] * parents) @ self.loadings.T


@dataclass(frozen=True, eq=False)
class Feedback:
    """How effects treat the endogenous regressors that are not linear lags of the outcome.

    Attributes
    ----------
    difference_lag : k, if the outcome is L(t) - L(t - k) and regressors are lags of L; otherwise 0.
    level_lags : (lags, coefficients) those regressors' loadings on the lags of L, from 1 on.
    is_outcome_differenced : whether the left side is written as a difference.
    link_lags : the outcome's lags inside a link; or all of them, if a linear model has products.
    propagated_columns : the names of the columns in `level_lags` or `link_lags`.
    unaffected_columns : the names of the other columns that earlier treatment does not predict.
    leads : the factors that read later values of a time-varying column.
    effects_error : the error message if a precomputed treatment term prevents effects; else "".
    exceeds_window : whether the formula reads treatments from before the model's window.
    has_unused_lags : whether adjustment controls for outcome lags that least squares cannot
        propagate effects through.
    added_term : the term in the time since the switch that the fit added to the formula, if any.
    """

    difference_lag: int = 0
    level_lags: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    is_outcome_differenced: bool = False
    link_lags: LinkLags | None = None
    propagated_columns: list[str] = field(default_factory=list)
    unaffected_columns: list[str] = field(default_factory=list)
    leads: list[str] = field(default_factory=list)
    effects_error: str = ""
    exceeds_window: bool = False
    has_unused_lags: bool = False
    added_term: str = ""


def split_endogenous_columns(
    outcome: FloatArray, design: Design, is_exogenous: list[bool], *, linear: bool
) -> tuple[FloatArray, list[str]]:
    """Split the endogenous columns into linear lags of `outcome` and fixed mediators.

    Returns the (lags, columns) matrix that maps coefficients to the outcome's autoregressive
    coefficients, and the names of the columns that effects hold at their observed values.
    """
    panel = design.formula.context.panel
    loadings = {}
    fixed_mediators = []
    for i, (name, reads) in enumerate(zip(design.names, design.column_lags, strict=True)):
        if is_exogenous[i]:
            continue
        loading = None
        if linear and i not in design.treatment_columns:
            values = design.values[:, i]
            loading = find_lag_loadings(values, panel, design.rows, outcome, get_max_lag(reads))
        if loading is None:
            fixed_mediators.append(name)
        else:
            loadings[i] = loading
    return stack_loadings(loadings, len(design.names)), fixed_mediators


def find_feedback(
    spec: Specification,
    sample: Sample,
    design: Design,
    fixed_mediators: list[str],
    outcome_lags: FloatArray,
) -> Feedback:
    """Classify the columns named in `fixed_mediators`. `outcome_lags` is as in `OutcomeModel`."""
    columns = [column for column, name in enumerate(design.names) if name in fixed_mediators]
    response_lags = set().union(*spec.response.column_lags.values())
    lag_range = 0
    if response_lags and max(response_lags) < np.inf:
        lag_range = int(max(response_lags) - min(response_lags))
    difference_lag = 0
    loadings: dict[int, FloatArray] = {}
    if spec.family.is_linear:
        candidates = [column for column in columns if column not in design.treatment_columns]
        difference_lag, loadings = _find_level_lags(spec, sample, design, candidates, lag_range)
        if lag_range > 1 and count_lead_periods(spec.response) and _are_differences(loadings):
            difference_lag = 0  # A local projection is not an autoregression.
            loadings = {}
    propagated = list(loadings)
    link_lags = None
    if not (propagated or spec.has_tensor):
        link_lags = _find_link_lags(spec, sample, design, columns, outcome_lags)
        propagated = [column for column in columns if link_lags and column in link_lags.columns]
    remaining = [column for column in columns if column not in propagated]
    treatment_lags = design.formula.column_lags.get(sample.treatment.name, {0})
    leads = [
        code
        for code, factor in design.formula.factors.items()
        if any(
            min(lags) < 0 and not sample.panel.is_exogenous_column(name)
            for name, lags in factor.column_lags.items()
        )
    ]
    return Feedback(
        difference_lag=difference_lag,
        level_lags=stack_loadings(loadings, outcome_lags.shape[1]),
        is_outcome_differenced=lag_range > 0
        and ("diff(" in spec.response.code or "-" in spec.response.code),
        link_lags=link_lags,
        propagated_columns=[design.names[column] for column in propagated],
        unaffected_columns=_list_unaffected(spec, sample, design, remaining, fixed_mediators),
        leads=leads,
        effects_error=design.formula.effects_error,
        exceeds_window=spec.history is not None and max(treatment_lags) >= spec.history,
        has_unused_lags=(difference_lag > 0 or len(outcome_lags) == 0)
        and _controls_deeper_lags(spec, design if propagated else None),
    )


def adjusts_for_outcome(spec: Specification) -> bool:
    """Return whether the adjustment's confounders read a column of the outcome."""
    outcome_columns = spec.response.column_lags.keys() - {spec.treatment.name}
    return any(outcome_columns & formula.column_lags.keys() for formula in spec.confounders)


def _controls_deeper_lags(spec: Specification, design: Design | None) -> bool:
    """Return whether a confounder reads a deeper lag of the outcome than `design` does."""
    names = spec.response.column_lags.keys() - {spec.treatment.name}

    def get_outcome_lag(formula: Formula) -> int:
        return get_max_lag({name: formula.column_lags.get(name, set()) for name in names})

    if not adjusts_for_outcome(spec):
        return False
    deepest_lag = max(map(get_outcome_lag, spec.confounders))
    return design is None or deepest_lag > get_outcome_lag(design.formula)


def _are_differences(loadings: dict[int, FloatArray]) -> bool:
    """Return whether every column's loadings sum to zero, as those of a difference do."""
    return all(abs(loading.sum()) < 1e-6 * np.abs(loading).max() for loading in loadings.values())


def _find_level_lags(
    spec: Specification, sample: Sample, design: Design, columns: list[int], lag_range: int
) -> tuple[int, dict[int, FloatArray]]:
    """Return k, and each column's loadings on the lags of L, where the outcome is L(t) - L(t - k).

    A column is linear in the lags of L if its own difference is linear in those of the outcome. So
    L need not be a column of the data, and either side may be precomputed.
    """
    if not columns:
        return 0, {}
    panel = sample.panel
    cells = slice(None, None, len(sample) // _SUBSAMPLE_SIZE + 1)
    max_lag = max(design.formula.max_lag, lag_range) + EXTRA_SEARCH_LAGS
    lagged_rows = [panel.find_lagged_rows(sample.rows[cells], lag) for lag in range(1, max_lag + 1)]
    outcomes = np.append(spec.outcome, np.nan)[lagged_rows]
    values = np.full((len(panel) + 1, len(columns)), np.nan)
    values[sample.rows] = design.values[:, columns]
    for difference_lag in [lag_range] if lag_range else range(1, max_lag + 1):
        differences = values[sample.rows[cells]] - values[lagged_rows[difference_lag - 1]]
        # A precomputed long difference is recognised only by its own initial level.
        is_precomputed = difference_lag != max(lag_range, 1)
        lag_counts = [difference_lag] if is_precomputed else range(1, max_lag + 1)
        loadings = {}
        for column, difference in zip(columns, differences.T, strict=True):
            for lag_count in lag_counts:
                if (loading := solve_exactly(difference, outcomes[:lag_count].T)) is not None:
                    loadings[column] = loading
                    break
        if loadings:
            return difference_lag, loadings
    return 0, {}


def _find_link_lags(
    spec: Specification,
    sample: Sample,
    design: Design,
    columns: list[int],
    outcome_lags: FloatArray,
) -> LinkLags | None:
    """Find the features of the lagged outcomes that reproduce the most of `columns`.

    Ties go to the fewest lags. Returns None if no column is reproduced.
    """
    outcome = spec.outcome
    best_lags = None
    best_count = 0
    lag_counts = range(1, _MAX_LINK_LAGS + 1)
    if spec.family.is_linear:
        kinds = ["identity"]
        columns = [column for column in columns if len(design.terms[column]) > 1]
        lag_count = max(len(outcome_lags), design.formula.max_lag, 1)
        lag_counts = range(lag_count, lag_count + 1)
    elif np.isin(outcome[~np.isnan(outcome)], (0, 1)).all() and spec.family.name == "Binomial":
        kinds = ["binary"]
    else:
        kinds = list(TRANSFORMS) if spec.family.link_name == "log" else []
    if not columns:
        return None
    lagged = np.array([sample.panel.lag_values(outcome, lag + 1) for lag in range(lag_counts[-1])])
    transformed = {}
    for kind in kinds:
        with np.errstate(all="ignore"):
            values = TRANSFORMS.get(kind, np.positive)(lagged[:, sample.rows])
        transformed[kind] = np.where(np.isfinite(values), values, 0.0), np.isfinite(values)
    for lag_count, kind in itertools.product(lag_counts, kinds):
        values, is_finite = transformed[kind]
        features = values[:lag_count].T
        is_complete = is_finite[:lag_count].all(axis=0)
        if kind == "binary":
            features = np.eye(2**lag_count)[(features @ 2 ** np.arange(lag_count)).astype(int)]
        # No column depends on a missing lag, so the zero that replaces it has no effect.
        terms = {
            column: _factorise_column(design, column, features, is_complete) for column in columns
        }
        matches = {column: term for column, term in terms.items() if term is not None}
        if not matches:
            continue
        for column in np.flatnonzero(outcome_lags.any(axis=0)).tolist():
            loading = np.pad(outcome_lags[:, column], (0, lag_count - len(outcome_lags)))
            matches[column] = -1, np.ones(1), loading
        # A parent is evaluated at the observed lags, so it must not depend on them.
        matches = {column: term for column, term in matches.items() if term[0] not in matches}
        if (match_count := len(matches.keys() & columns)) > best_count:
            parents, parent_values, loadings = zip(*matches.values(), strict=True)
            best_count = match_count
            best_lags = LinkLags(
                kind=kind,
                columns=np.array(list(matches)),
                parents=np.array(parents),
                parent_values=np.column_stack(np.broadcast_arrays(*parent_values)),
                loadings=np.column_stack(loadings),
                observed=features,
                outcome=outcome[sample.rows],
            )
            if match_count == len(columns):
                break
    return best_lags


def _factorise_column(
    design: Design, column: int, features: FloatArray, is_complete: BoolArray
) -> tuple[int, FloatArray, FloatArray] | None:
    """Write a column as a parent times a linear function of `features`, if it is one.

    Returns the parent's column or -1, its values, and the function's loadings.
    """
    values = design.values[:, column]
    term = design.terms[column]
    formula = design.formula
    parents = [(-1, np.ones(1))]
    parents += [
        (index, design.values[:, index])
        for index, other in enumerate(design.terms)
        if set() < set(other) < set(term) and design.values[values != 0, index].all()
    ]
    for factor in (formula.factors[code] for code in term if len(term) == 2):
        # Fixed effects absorb such a parent, so it has no column.
        is_fixed = all(map(formula.context.panel.is_exogenous_column, factor.column_lags))
        if factor.values.ndim == 1 and is_fixed:
            factor_values = factor.values[design.rows]
            if factor.is_categorical:
                codes = pd.factorize(factor_values)[0]
                factor_values = codes == codes[np.abs(values).argmax()]
            parents.append((-1, factor_values.astype(float)))
    cells = np.flatnonzero(is_complete)
    if len(cells) <= 1 + features.shape[1]:
        return None
    # A subsample rejects most columns at a fraction of the cost.
    subsample = cells[:: len(cells) // _SUBSAMPLE_SIZE + 1]
    for parent, parent_values in parents:
        for used in (subsample, cells):
            products = np.column_stack([np.ones(len(used)), features[used]])
            products *= np.broadcast_to(parent_values, values.shape)[used, None]
            loading = np.linalg.lstsq(products, values[used])[0]
            error = np.linalg.norm(values[used] - products @ loading)
            if error > 1e-6 * np.linalg.norm(values[used]):
                break
        else:
            if values[cells].any():
                return parent, parent_values, loading[1:]
    return None


def _list_unaffected(
    spec: Specification,
    sample: Sample,
    design: Design,
    columns: list[int],
    fixed_mediators: list[str],
) -> list[str]:
    """Name the `columns` whose source variables are not predicted by earlier treatment."""
    panel = sample.panel
    treatment = sample.treatment.name
    reads = {
        design.names[column]: design.column_lags[column].keys() - {treatment} for column in columns
    }
    is_affected = {
        name: name in spec.response.column_lags
        or _is_predicted(sample, _to_numbers(panel.get_column(name)))
        for name in set[str]().union(*reads.values()) - spec.exogenous
    }
    unaffected = [name for name, sources in reads.items() if not any(map(is_affected.get, sources))]
    # The `reads` of lead(a) lack the treatment, though a sustained treatment sets it.
    terms = dict(zip(design.names, design.terms, strict=True))
    leads = design.formula.treatment_leads
    unaffected = [name for name in unaffected if set(terms[name]).isdisjoint(leads)]
    if spec.offset is not None and not _is_predicted(sample, spec.offset):
        unaffected += [
            name for name in fixed_mediators if "offset" in name and name not in design.names
        ]
    return unaffected


def _to_numbers(column: pd.Series) -> FloatArray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes = pd.factorize(column, sort=True)[0]
    return np.where(codes < 0, np.nan, codes)


def _is_predicted(sample: Sample, values: FloatArray) -> bool:
    """Test whether the treatment's lags predict (panel rows,) `values`, given their own lags.

    This is a heteroskedasticity-robust score test, with entity and time effects.
    """
    panel = sample.panel
    if panel.is_entity_or_time_only(values):
        return False
    lags = range(1, _MEDIATOR_LAGS + 1)
    lagged_values = np.column_stack([panel.lag_values(values, lag) for lag in (0, *lags)])
    treatments = np.hstack(
        [
            sample.treatment.encode_regressors(panel.lag_values(sample.panel_treatment, lag))
            for lag in lags
        ]
    )
    series = np.hstack([lagged_values, treatments])
    rows = np.flatnonzero(np.isfinite(series).all(axis=1))
    if len(rows) == 0:
        return True
    codes: list[IntArray] = [pd.factorize(group[rows])[0] for group in (panel.entity, panel.time)]
    entity_count, period_count = (int(group.max()) + 1 for group in codes)
    fixed_effects = FixedEffects(*codes, by_entity=period_count > 1, by_time=entity_count > 1)
    current, controls, treatments = np.split(
        fixed_effects.demean(series[rows], np.ones(len(rows))), [1, lagged_values.shape[1]], axis=1
    )
    tested = np.hstack([current, treatments])
    tested -= controls @ np.linalg.lstsq(controls.T @ controls, controls.T @ tested)[0]
    scores = tested[:, :1] * tested[:, 1:]
    score_sums = np.ones(len(rows)) @ scores
    slopes, _, rank, _ = np.linalg.lstsq(scores.T @ scores, score_sums, rcond=1e-14)
    # Demeaning removes one degree of freedom per entity, which shrinks the scores' variance.
    statistic = score_sums @ slopes * (1 - fixed_effects.parameter_count / len(rows))
    return bool(rank and scipy.special.chdtrc(rank, statistic) < _MEDIATOR_ALPHA)


def has_outcome_lead(spec: Specification) -> bool:
    """Return whether the outcome has a lead, so that its error includes later treatment shocks."""
    return any(min(lags) < 0 for lags in spec.response.column_lags.values())
