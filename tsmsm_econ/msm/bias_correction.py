"""Detect the bias of order 1/T in a fixed-effects regression, and choose its correction.

The bias arises where intercepts have few cells each (incidental parameters), and either the model
has a link or its regressors respond to earlier outcomes (Nickell bias).
"""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from .._typing import FloatArray, IntArray
from ..arrays import count_distinct, is_constant_by_group, renumber_codes
from ..dynamics.lag_recognition import find_lag_loadings
from ..dynamics.nickell import is_linear_in_lags, make_var_data, mark_responding_series
from ..dynamics.panel_var import VarData
from ..exceptions import EstimationError
from ..formula.expression import count_lead_periods
from ..formula.syntax import get_max_lag
from ..inference.clusters import CovarianceOptions
from ..panel.adoption import is_permanent_treatment
from ..panel.sample import Sample
from ..regression.absorb import FixedEffects
from ..regression.incidental import IncidentalEffects
from ..regression.least_squares import find_column_space
from ..thresholds import SMALL_UNIT_COUNT
from ..validation import check_choice, format_list
from .controls import list_confounder_series
from .design import MSMDesign, Settings
from .specification import Specification

Correction = Literal["auto", "analytic", "jackknife"]

_MAX_ORDER = 4
# Below this number of cells per entity, a second lag makes the VAR's estimates too imprecise.
_CELLS_FOR_SECOND_LAG = 7
# A set of intercepts is incidental given this minimum group count and maximum mean group size.
_MIN_GROUP_COUNT = 10
_MAX_GROUP_SIZE = 200
# Feedback is modelled if a regressor's lead has a z-statistic above this on the residual.
_FEEDBACK_CRITICAL_VALUE = 4
# Adoption is endogenous if the last untreated outcome has a z-statistic above this.
_ADOPTION_CRITICAL_VALUE = 1.645


def add_bias_data(design: MSMDesign) -> MSMDesign:
    """Return `design` with its `incidental` effects and its `var_data`, where it has any."""
    spec = design.specification
    small_groupings, has_period_effects = _find_small_groupings(spec, design.sample)
    group = None
    if small_groupings:
        time = design.sample.time
        groups = [renumber_codes(codes[design.rows]) for codes in small_groupings]
        # Period effects are incidental only with another grouping; alone they need no correction.
        if has_period_effects and not any(is_constant_by_group(time, codes) for codes in groups):
            groups.append(time)
        feedback_lag = _find_feedback_lag(design)
        incidental = IncidentalEffects(groups, design.fixed_effects.entity, feedback_lag)
        design = replace(design, incidental_effects=incidental)
        group = None if spec.formula.entity_effects else small_groupings[0]
    # Under weights per entity the treatment is strictly exogenous, so there is no Nickell bias.
    is_exogenous = spec.weights and spec.weights.is_per_entity
    if is_exogenous or not (small_groupings or spec.has_tensor):
        return design
    return replace(design, var_data=_build_var_data(design, group))


def _find_small_groupings(spec: Specification, sample: Sample) -> tuple[list[IntArray], bool]:
    """Return the (panel rows,) codes of the incidental effects, and whether periods have effects.

    The grouping that changes least between consecutive periods is first. Dummies such as ``C(id)``
    are treated as absorbed effects.
    """
    formula = spec.formula
    rows = sample.rows
    groupings = []
    has_period_effects = formula.time_effects
    for codes in [*formula.absorbed.groups.values(), *spec.list_dummy_groups()]:
        if is_constant_by_group(codes[rows], sample.time):
            has_period_effects |= is_constant_by_group(sample.time, codes[rows])
        elif count_distinct(codes[rows]) >= max(_MIN_GROUP_COUNT, len(rows) / _MAX_GROUP_SIZE):
            groupings.append(codes)
    previous_cell, has_previous = sample.find_lagged_cells(1)

    def measure_persistence(codes: IntArray) -> float:
        group = codes[rows]
        is_unchanged = has_previous & (group == group[previous_cell])
        return float(np.mean(is_unchanged / np.bincount(group)[group]))

    groupings.sort(key=measure_persistence, reverse=True)
    if formula.entity_effects:
        # A grouping that is coarser than the entities adds no parameters. A finer one spans them.
        groupings = [
            codes for codes in groupings if not is_constant_by_group(codes[rows], sample.entity)
        ]
        if not any(is_constant_by_group(sample.entity, codes[rows]) for codes in groupings):
            groupings.insert(0, sample.panel.entity)
    return groupings, has_period_effects


def _find_feedback_lag(design: MSMDesign) -> int:
    """Return the longest lag of the outcome among the regressors; 0 if there is none."""
    spec = design.specification
    reads = spec.formula.column_lags
    names = reads.keys() & spec.response.column_lags.keys() - {spec.treatment.name}
    max_lag = get_max_lag({name: reads[name] for name in names})
    max_lag = max(max_lag, len(design.outcome_model.outcome_lags))
    if max_lag or design.family.is_linear:
        return max_lag
    # Under a link, `outcome_lags` is empty and so misses a precomputed lag.
    regressors = np.delete(
        design.columns, [*design.exogenous_columns, *design.treatment_columns, -1], 1
    )
    loadings = (
        find_lag_loadings(values, spec.panel, design.rows, spec.outcome, 0)
        for values in regressors.T
    )
    return max((len(loading) for loading in loadings if loading is not None), default=0)


def _build_var_data(design: MSMDesign, group: IntArray | None) -> VarData | None:
    """Build the VAR data for the analytic Nickell correction; None if it does not apply.

    `group` has the (panel rows,) codes of the incidental effects, unless those are EntityEffects.
    """
    spec = design.specification
    formula = spec.formula
    sample = design.sample
    panel = sample.panel
    weighting = design.weight_design
    window = spec.window_length
    is_unadjusted = not (spec.has_tensor or spec.adjust)
    has_lags = bool(design.incidental_effects and design.incidental_effects.feedback_lag)
    if is_unadjusted and not has_lags and not _may_have_feedback(design):
        return None
    candidates = list_confounder_series(spec, sample.rows)
    series = design.matrix.evaluate_panel().T
    candidates += [values for i, values in enumerate(series) if i not in design.exogenous_columns]
    formula_lag = max(item.max_lag for item in (formula, *spec.confounder_formulas))
    is_short = sample.cells_per_entity < _CELLS_FOR_SECOND_LAG
    order = min(max(formula_lag, 1 if is_unadjusted or is_short else 2), _MAX_ORDER)
    control_lags = [window + confounders.max_lag for confounders in spec.confounders]
    max_lag = max(order, formula.max_lag, window, *control_lags)
    outcome = spec.outcome
    rows = sample.rows
    if is_unadjusted and (level_and_rows := _find_outcome_level(spec, rows)):
        outcome, rows = level_and_rows
        max_lag = max(max_lag, get_max_lag(spec.response.column_lags))
        max_lag += count_lead_periods(spec.response)
    by_time = formula.time_effects or len(sample.entities) >= SMALL_UNIT_COUNT
    absorbed = replace(formula.absorbed, by_time=by_time)
    if group is not None:
        codes = group[sample.rows]
        if is_constant_by_group(sample.entity, codes) and is_constant_by_group(
            codes, sample.entity
        ):
            absorbed = replace(absorbed, by_entity=True)
        else:
            absorbed = replace(absorbed, groups=absorbed.groups | {"incidental": group})
    propensity = weighting.spec.formula if weighting else None
    var_data = make_var_data(
        panel,
        rows,
        design.columns,
        treatment=sample.treatment,
        outcome=outcome,
        candidates=candidates,
        exogenous=design.exogenous_columns,
        order=order,
        depth=max_lag,
        balanced_periods=(spec.history or len(panel.times)) if weighting else 0,
        propensity_rows=weighting.propensity_rows if weighting else np.empty(0, dtype=np.int64),
        absorbed=absorbed,
        is_pooled=propensity is not None and not propensity.entity_effects,
        group=group,
        is_classical=is_unadjusted or (has_lags and not spec.has_tensor),
    )
    is_ols = is_unadjusted and not weighting
    if var_data and is_ols and _is_exogenous_adoption(sample, outcome[rows]):
        return replace(var_data, exogenous_count=1)
    return var_data


def _may_have_feedback(design: MSMDesign) -> bool:
    """Return whether a regressor's next value is correlated with the residual."""
    projection = design.project(np.ones(len(design.rows)))
    previous_cell, has_previous = design.sample.find_lagged_cells(1)
    endogenous = np.delete(np.eye(design.columns.shape[1]), [*design.exogenous_columns, -1], axis=1)
    lagged_residuals = has_previous * projection.residuals[previous_cell]
    products = projection.multiply_within(endogenous) * lagged_residuals[:, None]
    threshold = _FEEDBACK_CRITICAL_VALUE * np.linalg.norm(products, axis=0)
    return bool((np.abs(products.sum(axis=0)) > threshold).any())


def _find_outcome_level(spec: Specification, rows: IntArray) -> tuple[FloatArray, IntArray] | None:
    """Return the column, or its log, of which the outcome is a difference or a lead.

    Also returns, for each of `rows`, the last row of that column which its outcome reads.
    """
    panel = spec.panel
    reads = spec.response.column_lags
    if len(reads) != 1 or list(reads.values()) == [{0}]:
        return None
    values = pd.to_numeric(panel.get_column(next(iter(reads))), errors="coerce").to_numpy(float)
    outcome = spec.outcome[rows]
    lead = count_lead_periods(spec.response)
    rows = panel.find_lag_indices(-lead)[rows]
    max_lag = get_max_lag(reads) + lead
    for level in (values, np.log(np.where(values > 0, values, np.nan))):
        is_observed = (rows >= 0).all() and np.isfinite(level[rows]).all()
        if is_observed and is_linear_in_lags(panel, rows, [level], max_lag, outcome):
            return level, rows
    return None


def _is_exogenous_adoption(sample: Sample, outcome: FloatArray) -> bool:
    """Return whether treatment is absorbing, and the (cells,) `outcome` does not predict adoption.

    A linear autoregression of an absorbing treatment finds spurious feedback, since the outcome's
    lags measure the time since adoption. So this score test uses only untreated cells.
    """
    if not (sample.treatment.is_binary and is_permanent_treatment(sample)):
        return False
    previous_cell, has_previous = sample.find_lagged_cells(1)
    precedes_treatment = np.isin(
        np.arange(len(sample)), previous_cell[has_previous & sample.treated_mask]
    )
    untreated = ~sample.treated_mask
    entity = renumber_codes(sample.entity[untreated])
    time = renumber_codes(sample.time[untreated])
    effects = FixedEffects(entity, time, by_entity=True, by_time=True)
    values = np.column_stack([outcome, precedes_treatment])[untreated]
    scores = np.bincount(entity, effects.demean(values, np.ones(len(values))).prod(axis=1))
    return bool(abs(scores.sum()) < _ADOPTION_CRITICAL_VALUE * np.linalg.norm(scores))


def check_correction(
    design: MSMDesign,
    requested: str | None,
    covariance: CovarianceOptions,
    solver: str,
    *,
    has_factors: bool,
) -> None:
    """Raise if `bias_correction` is incompatible with the model or with the other options."""
    check_choice("bias_correction", requested, (*get_args(Correction), None))
    if requested in ("auto", None):
        return
    option = f"bias_correction={requested!r}"
    has_effects = (
        design.incidental_effects if requested == "analytic" else design.fixed_effects.by_entity
    )
    if not (has_factors or has_effects):
        raise ValueError(
            f"{option} corrects the bias from EntityEffects or factors, and this model has neither."
        )
    if requested == "analytic":
        if has_factors and solver != "als":
            raise ValueError(f"{option} cannot go with solver={solver!r}. Use solver='als'.")
        return
    if design.fixed_effects.entity_features.size:
        raise ValueError(
            f"{option} cannot go with EntityTrends, or with FixedEffects within entities, whose "
            "bias does not double in half a panel. Use 'analytic'."
        )
    if has_factors:
        raise ValueError(
            f"{option} needs rank=0 and no n_factors: with factors it overcorrects. Use 'analytic'."
        )
    if not design.family.is_linear and covariance.is_sandwich:
        raise ValueError(
            f"With family=, {option} cannot go with cov_type='cluster' or 'driscoll-kraay'. Use "
            "the bootstrap."
        )
    identified = set(range(len(design.names)))
    for half in design.mark_halves():
        if half.any():
            column_space = find_column_space(
                design.columns[half, :-1], design.fixed_effects.select_cells(half)
            )
            identified &= set(column_space.independent_columns)
        else:
            identified.clear()
    names = [name for i, name in enumerate(design.names) if i not in identified]
    if names:
        raise EstimationError(
            f"{option} needs every term in both halves of the panel, and one half cannot identify "
            f"{format_list(names)}. Drop the term, or use 'analytic'."
        )


def resolve_correction(design: MSMDesign, settings: Settings, requested: str | None) -> Settings:
    """Add `bias_correction` to `settings`; "auto" corrects if group effects or factors bias it."""
    adjust = design.specification.adjust
    is_linear = design.family.is_linear
    var_data = design.var_data
    is_adoption = is_permanent_treatment(design.sample)
    has_feedback = bool(design.incidental_effects and design.incidental_effects.feedback_lag)
    is_classical = not (settings.rank or settings.uses_likelihood or adjust)
    needs_test = requested in ("auto", "analytic") and (is_classical or not is_linear)
    if needs_test and not has_feedback and design.incidental_effects and var_data is not None:
        # A linear autoregression does not describe a treatment that is adopted once.
        skipped_count = len(design.sample.treatment.regressors) * is_adoption
        has_outcome_feedback = mark_responding_series(var_data, is_linear=is_linear)
        has_feedback = bool(has_outcome_feedback[skipped_count:].any())
    correction = requested
    if requested == "auto":
        if settings.rank and not settings.uses_likelihood:
            applies = settings.solver == "als" and var_data is not None
        elif is_linear:
            applies = has_feedback or (adjust and var_data is not None)
        else:
            applies = design.incidental_effects is not None
        correction = "analytic" if applies else None
    return replace(
        settings,
        correction=correction,
        has_feedback=has_feedback,
        may_reuse_correction=requested == "auto",
        corrects_nested_lags=is_adoption,
    )
