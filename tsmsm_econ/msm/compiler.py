"""Build an `MSMDesign` from a `Specification`: select the sample, and check the regressors."""

import itertools
from dataclasses import replace

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import find_unique_codes
from ..exceptions import PanelError
from ..formula.checks import check_outcome_copy, check_outcome_not_regressor, check_treatment_varies
from ..formula.expression import count_lead_periods
from ..formula.expression_tree import trace_design
from ..formula.formula import Design, check_infinite
from ..inference.parallel import limit_blas_threads
from ..panel.adoption import is_permanent_treatment, mark_anticipating_rows
from ..panel.index import count_run_lengths, mark_previously_treated
from ..panel.sample import SEPARATION_REASON, Sample, get_sampling_weights, read_user_weights
from ..panel.treatment import Dose, Levels, encode_level
from ..regression.absorb import FixedEffects
from ..regression.least_squares import ColumnSpace, check_outcome_varies, find_column_space
from ..tensor.cells import MAX_SLICE_COUNT, HistoryMode
from ..tensor.random_slopes import TreatmentWindow
from ..validation import format_count
from ..weights.design import WeightDesign, plan_weights
from ..weights.propensity import make_covariate_model
from .bias_correction import add_bias_data
from .controls import (
    Control,
    list_column_sources,
    list_confounder_series,
    list_controls,
    mark_complete_controls,
    plan_confounder_regressions,
)
from .design import MSMDesign
from .feedback import find_feedback, split_endogenous_columns
from .outcome_model import OutcomeModel
from .specification import Specification, classify_exogeneity
from .treatment_factors import TreatmentFactors
from .treatment_terms import (
    ExpressionTreeSource,
    FormulaSource,
    TermSource,
    TreatmentTerms,
    encode_window,
    make_history_mode,
)


@limit_blas_threads()
def build_design(spec: Specification) -> MSMDesign:
    """Select the sample and build the regressors; raise if the model is not identified."""
    _check_slice_count(spec)
    _check_formulas(spec)
    formula = spec.formula
    panel = spec.panel
    family = spec.family
    history = spec.history
    weighting = None
    if (weights := spec.weights) is not None:
        weights = replace(weights, subset_mask=weights.subset_mask & spec.included)
        weighting = plan_weights(weights, cluster=spec.cluster)
    fixed_weight = read_user_weights(panel, spec.weights_column, formula.context.sampling)
    sample, separated_rows = _select_sample(spec, weighting, fixed_weight)
    rows = sample.rows

    # The formula's columns.
    effects = formula.absorbed.select_rows(rows, spec.offset)
    matrix = formula.build_design(rows).drop_redundant_dummies(effects)
    if len(separated_rows):
        matrix = _drop_constant_dummies(spec, matrix)
    width = len(matrix.names)
    is_exogenous = [bool(dimension) for dimension in classify_exogeneity(matrix)]
    baseline = [i for i in range(width) if is_exogenous[i] and i not in matrix.treatment_columns]
    outcome_lags, mediators = split_endogenous_columns(
        spec.outcome, matrix, is_exogenous, linear=family.is_linear
    )

    # The controls, without the redundant ones. Those that mediate effects come first.
    has_lags = len(outcome_lags) > 0
    candidates = list_controls(spec, sample, matrix.values[:, baseline], has_lags)
    columns, column_space = _stack_columns(spec, matrix, candidates, effects)
    controls = [candidates[i - width] for i in column_space.independent_columns[width:]]
    reported_controls = [control for control in controls if control.is_reported]
    exogenous_controls = [i for i, control in enumerate(controls, width) if control.is_exogenous]
    names = matrix.names + [control.name for control in controls]
    terms = _collect_treatment_terms(sample, matrix, controls, columns)
    terms.verify(sample, names, formula.column_lags.get(sample.treatment.name, set()))
    _check_dropped_lags(sample, matrix, candidates, column_space, terms, effects)
    regressions = plan_confounder_regressions(spec, matrix, baseline, candidates, column_space)

    outcome_lags = _append_outcome_lags(outcome_lags, reported_controls)
    mediators += formula.absorbed.time_varying_terms
    if spec.offset is not None and not panel.is_entity_or_time_only(spec.offset):
        mediators.append("the offset or exposure")
    if history is None:  # Mediated effects are included only within a window.
        mediators += [control.name for control in controls if control.lag == 0]
    tensor_window = history if spec.has_tensor and history else 0
    mode = make_history_mode(sample, tensor_window, spec.structure == "count")
    if not spec.placebo:
        _check_outcome(spec, columns, names, terms.coefficient_indices, effects)
    outcome_model = OutcomeModel(
        sample=sample,
        terms=terms,
        history_mode=mode,
        history=history,
        outcome_lags=outcome_lags,
        fixed_mediators=mediators,
        has_adjustment=bool(regressions),
        link=family.make_link(columns, effects),
        separated_rows=separated_rows,
        feedback=find_feedback(spec, sample, matrix, mediators, outcome_lags),
    )
    design = MSMDesign(
        specification=spec,
        matrix=matrix,
        outcome_model=outcome_model,
        weight_design=weighting,
        reported_controls=reported_controls,
        row_entity=panel.entity,
        rows=rows,
        cells=mode.make_cells(
            sample.entity, sample.time, sample.get_treatment_windows(tensor_window)
        ),
        history_mode=mode,
        fixed_effects=effects,
        family=family,
        columns=columns,
        names=names,
        reported_count=width + len(reported_controls),
        column_sources=list_column_sources(matrix)
        + [control.sources | {control.name} for control in controls],
        treatment_columns=terms.coefficient_indices,
        exogenous_columns=baseline + exogenous_controls,
        confounder_regressions=regressions,
        user_weight=fixed_weight[rows] * sample.sampling_weights,
        weight_estimator=weighting.plan if weighting else None,
        weight_indices=np.searchsorted(weighting.plan.rows, rows) if weighting else rows,
        cluster=None if spec.cluster is None else spec.cluster[rows],
        treatment_factors=_build_treatment_factors(spec, sample),
        treatment_window=_build_treatment_window(spec, sample),
    )
    return add_bias_data(design)


def _check_slice_count(spec: Specification) -> None:
    """Reject a `history` that gives the tensor more than `MAX_SLICE_COUNT` slices."""
    treatment = spec.treatment
    history = spec.history
    if not (isinstance(treatment, Levels) and spec.has_tensor and history):
        return
    level_count = len(treatment.labels)
    slice_count = HistoryMode(history, True, treatment.labels).size
    max_history = int(np.log(MAX_SLICE_COUNT + 0.5) / np.log(level_count))
    if spec.structure == "saturated" and history > max_history:
        raise ValueError(
            f"history={history} would give the tensor {level_count}^{history} slices, and the "
            f"limit is history={max_history}. Use structure='count', which has {slice_count:,}."
        )
    if spec.structure == "count" and level_count > 2 and slice_count > MAX_SLICE_COUNT:
        raise ValueError(
            f"history={history} would give the tensor {slice_count:,} slices, and the limit is "
            f"{MAX_SLICE_COUNT:,}. Shorten it, merge levels, or use treatment_type='continuous'."
        )


def _check_formulas(spec: Specification) -> None:
    """Reject lags in an unevenly spaced panel, and an outcome that is among the regressors."""
    weights = spec.weights
    reads = [formula.column_lags for formula in spec.formulas] + [spec.response.column_lags]
    has_lags = any(lags != {0} for read in reads for lags in read.values())
    has_multiple_periods = weights.history != 1 if weights else spec.window_length > 1
    if has_lags or has_multiple_periods or spec.confounders:
        spec.panel.check_spacing()
    if not spec.placebo:
        for formula in spec.formulas:
            check_outcome_not_regressor(formula, spec.response)


def _select_sample(
    spec: Specification, weighting: WeightDesign | None, fixed_weight: FloatArray
) -> tuple[Sample, IntArray]:
    """Return the estimation sample, and the panel rows that are dropped only for separation."""
    formula = spec.formula
    panel = spec.panel
    treatment = spec.treatment
    sampling = formula.context.sampling
    anticipation = spec.anticipation
    filters = _make_sample_filters(spec, weighting, fixed_weight)
    lead = 0 if formula.treatment_leads else count_lead_periods(spec.response)
    if anticipation or (anticipation is None and lead):
        # These rows' lead outcomes are observed after adoption, so the rows are invalid controls.
        sample = Sample.from_requirements(panel, treatment, filters, sampling)
        anticipation = anticipation or lead * is_permanent_treatment(sample)
        is_anticipating = mark_anticipating_rows(sample, anticipation)
        filters["just before a switch (anticipation)"] = ~is_anticipating
    has_weight = get_sampling_weights(sampling, len(panel)) > 0
    is_eligible = np.all([*filters.values(), has_weight], axis=0)
    groups = list(formula.absorbed.intercept_codes.values())
    family = spec.family
    if not family.is_linear:
        groups += spec.list_dummy_groups()
    is_informative = family.drop_separated_groups(spec.outcome, groups, is_eligible)
    filters[SEPARATION_REASON] = is_informative
    sample = Sample.from_requirements(panel, treatment, filters, sampling)
    _check_sample(spec, sample)
    return sample, np.flatnonzero(is_eligible & ~is_informative)


def _make_sample_filters(
    spec: Specification, weighting: WeightDesign | None, fixed_weight: FloatArray
) -> dict[str, BoolArray]:
    """Map each reason for dropping a row to the (panel rows,) mask of the rows that pass."""
    panel = spec.panel
    history = spec.history
    has_treatment = ~np.isnan(spec.treatment.values)
    weights = spec.weights
    filters = {
        "outside the subset": spec.included & (weights.subset_mask if weights else True),
        "missing treatment": has_treatment,
        "missing outcome": ~np.isnan(spec.outcome),
        "missing term or lag in the formula": spec.formula.complete_row_mask,
    }
    if history is not None:
        run_lengths = count_run_lengths(panel, has_treatment)
        if 0 < run_lengths.max() < history:
            raise PanelError(
                f"history={history} is longer than the panel: no entity has more than "
                f"{format_count(int(run_lengths.max()), 'consecutive period')}. Shorten history."
            )
        filters["incomplete window of treatment"] = run_lengths >= history
    if spec.adjust and history is not None:
        filters["missing control in or before the window"] = mark_complete_controls(spec)
    elif weighting is None and spec.control_formulas:  # Else the propensity filter drops them.
        masks = [formula.complete_row_mask for formula in spec.control_formulas]
        run_lengths = count_run_lengths(panel, np.all(masks, axis=0))
        filters["missing control in the window"] = run_lengths >= spec.window_length
    if weighting is not None:
        reason = "missing propensity" + (" in the window" if history else "")
        filters[reason] = np.isin(np.arange(len(panel)), weighting.plan.rows)
    filters["missing or zero weight"] = fixed_weight > 0
    if spec.sample_mask is not None:
        filters["outside the common sample"] = spec.sample_mask
    if spec.offset is not None:
        filters["missing offset or exposure"] = ~np.isnan(spec.offset)
    return filters


def _check_sample(spec: Specification, sample: Sample) -> None:
    """Reject a constant treatment, and outcomes that are out of range or that follow dropout."""
    panel = sample.panel
    family = spec.family
    outcome = spec.outcome
    label = f"The outcome {spec.response.code}"
    check_treatment_varies(sample.treatment, sample.rows, "cells of the sample")
    check_infinite(outcome, sample.rows, label, spec.formula.context)
    in_sample = np.isin(np.arange(len(panel)), sample.rows)
    if (is_invalid := family.mark_out_of_range(outcome) & in_sample).any():
        raise PanelError(
            f"{label} is outside the {family.name} family's range in "
            f"{panel.describe_rows(is_invalid)}. Recode it, or choose another family."
        )
    weights = spec.weights
    if weights and weights.censoring and not spec.placebo:
        dropout = weights.censoring[1]
        has_dropped_out = mark_previously_treated(panel, dropout) | (dropout == 1)
        if (is_invalid := has_dropped_out & in_sample).any():
            raise PanelError(
                f"There are outcomes at or after dropout in {panel.describe_rows(is_invalid)}. In "
                "censoring=, 1 must mark the first row without an outcome: move the indicator one "
                "period later, or make those outcomes missing."
            )


def _drop_constant_dummies(spec: Specification, matrix: Design) -> Design:
    """Drop the 0/1 columns that are constant after the separated rows are removed."""
    is_constant = np.ptp(matrix.values, axis=0) == 0
    retained = [
        column
        for column, term in enumerate(matrix.terms)
        if not (is_constant[column] and spec.is_dummy_term(term))
    ]
    return replace(
        matrix,
        values=matrix.values[:, retained],
        names=[matrix.names[column] for column in retained],
        terms=[matrix.terms[column] for column in retained],
        redundant_column_count=matrix.redundant_column_count + len(matrix.names) - len(retained),
    )


def _stack_columns(
    spec: Specification, matrix: Design, candidates: list[Control], effects: FixedEffects
) -> tuple[FloatArray, ColumnSpace]:
    """Return `MSMDesign.columns`, and the column space of `matrix` and all the `candidates`.

    A redundant control is dropped, but a redundant column of the formula raises an error.
    """
    names = matrix.names + [control.name for control in candidates]
    values = np.column_stack([matrix.values, *(control.values for control in candidates)])
    column_space = find_column_space(values, effects)
    for column in range(len(matrix.names)):
        column_space.check_independent(column, names, effects, repr(matrix.formula.text))
    outcome = spec.outcome[matrix.rows]
    if not spec.placebo:
        check_outcome_copy(values, names, outcome, spec.response.code)
    retained = values.take(column_space.independent_columns, axis=1)
    return np.column_stack([retained, outcome]), column_space


def _collect_treatment_terms(
    sample: Sample, matrix: Design, controls: list[Control], columns: FloatArray
) -> TreatmentTerms:
    """Collect the formula's terms in the treatment, and the treatment lags among `controls`."""
    width = len(matrix.names)
    added = [control for control in controls if control.treatment_lag is not None]
    added_lags = [(control.treatment_lag or 0, control.level) for control in added]
    lags: set[float] = {lag for lag, _ in added_lags}
    for column in matrix.treatment_columns:
        lags |= matrix.column_lags[column][sample.treatment.name]
    source: TermSource = FormulaSource(matrix, added_lags, sample.panel_treatment)
    if isinstance(sample.treatment, Dose):
        names = [matrix.names[i] for i in matrix.treatment_columns]
        names += [control.name for control in added]
        trees = trace_design(matrix) + [["dose", lag] for lag, _ in added_lags]
        source = ExpressionTreeSource(trees, names, sample)
    positions = matrix.treatment_columns + list(range(width, width + len(added)))
    if positions and (np.diff(positions) == 1).all():  # A view avoids a copy.
        observed = columns[:, positions[0] : positions[-1] + 1]
    else:
        observed = columns[:, positions]
    return TreatmentTerms(
        coefficient_indices=positions, lags=sorted(lags), observed=observed, source=source
    )


def _append_outcome_lags(outcome_lags: FloatArray, controls: list[Control]) -> FloatArray:
    """Append a column to the (lags, columns) loadings on the outcome's lags for each control."""
    loadings = [
        () if control.outcome_lags is None else control.outcome_lags for control in controls
    ]
    lag_count, width = outcome_lags.shape
    max_lag = max(map(len, [outcome_lags, *loadings]))
    outcome_lags = np.pad(outcome_lags, ((0, max_lag - lag_count), (0, len(controls))))
    for column, values in enumerate(loadings, width):
        outcome_lags[: len(values), column] = values
    return outcome_lags


def _check_dropped_lags(
    sample: Sample,
    matrix: Design,
    candidates: list[Control],
    column_space: ColumnSpace,
    terms: TreatmentTerms,
    effects: FixedEffects,
) -> None:
    """Reject a treatment lag that is collinear with other columns only in this sample.

    A dropped lag is accepted if the treatment's terms reproduce it under every history.
    """
    treatment = sample.treatment
    window = 1 + max((control.lag for control in candidates if control.is_treatment), default=0)
    if isinstance(treatment, Levels):
        reference = treatment.reference
        levels = list[float](treatment.non_reference_codes)
    else:
        reference, *levels = np.quantile(sample.current_treatment, [0, 0.4, 1]).tolist()
    tolerance = 1e-6 * np.ptp(sample.current_treatment)
    names = matrix.names + [control.name for control in candidates]
    for column, control in enumerate(candidates, len(matrix.names)):
        if not control.is_treatment or column in column_space.independent_columns:
            continue
        combination = column_space.combination[terms.coefficient_indices, column]
        for lag, level in itertools.product(range(window), levels):
            pulse = tuple(level if j == lag else reference for j in range(window))
            change = (
                terms.evaluate_history(pulse) - terms.evaluate_history((reference,) * window)
            ) @ combination
            expected = np.diff(encode_level(np.array([reference, level]), control.level))
            if not np.allclose(change, expected * (lag == control.lag), atol=tolerance):
                location = "the window of treatments (shorten history, or write lags with lag())"
                column_space.check_independent(column, names, effects, location)


def _check_outcome(
    spec: Specification,
    columns: FloatArray,
    names: list[str],
    treatment_columns: list[int],
    effects: FixedEffects,
) -> None:
    """Reject an outcome, or its link transform, that is fitted exactly without the treatment."""
    others = [i for i in range(len(names)) if i not in treatment_columns]
    names = [names[i] for i in others]
    regressors = columns[:, others]
    outcome = columns[:, -1]
    label = spec.response.code
    check_outcome_varies(outcome, label, regressors, names, effects)
    linear_predictor = spec.family.apply_link(outcome)
    if not spec.family.is_linear and np.isfinite(linear_predictor).all():
        offset = 0.0 if effects.offset is None else effects.offset
        check_outcome_varies(linear_predictor - offset, label, regressors, names, effects)


def _build_treatment_factors(spec: Specification, sample: Sample) -> TreatmentFactors | None:
    """Build the data for the propensity residuals' factors; None unless a tensor with `adjust`.

    If no propensity model supplies the residuals, the treatment is regressed on its first lag and
    the confounders.
    """
    if not (spec.has_tensor and spec.adjust and spec.history):
        return None
    treatment = sample.treatment
    window = sample.rows[:, None] - np.arange(spec.history)
    rows = find_unique_codes(window)
    effects = spec.formula.absorbed.select_rows(rows)
    fallback_model = None
    weights = spec.weights
    has_two_levels = isinstance(treatment, Levels) and len(treatment.labels) == 2
    if weights is None or (weights.formula is None and not has_two_levels):
        series = list_confounder_series(spec, sample.rows)
        lagged_treatment = treatment.encode_regressors(treatment.values[rows - 1])
        covariates = np.column_stack([lagged_treatment, *(values[rows] for values in series)])
        fallback_model = make_covariate_model(treatment, rows, covariates)
    window_index = np.searchsorted(rows, sample.rows)[:, None] - np.arange(spec.history)
    return TreatmentFactors(rows, treatment, effects, window_index.astype(np.int32), fallback_model)


def _build_treatment_window(spec: Specification, sample: Sample) -> TreatmentWindow | None:
    """Encode each cell's treatment window, plus one earlier lag under `adjust`; None for `MSM`."""
    if not (spec.has_tensor and spec.history):
        return None
    treatment = sample.treatment
    window = sample.get_treatment_windows(spec.history + bool(spec.adjust))
    direction = np.ones(len(treatment.regressors))
    if treatment.kind == "ordered":
        direction = np.array(treatment.regressors) - float(treatment.reference)
    coded = encode_window(treatment, window)
    coded = coded.astype(np.int8) if isinstance(treatment, Levels) else coded
    is_switcher = sample.mark_treatment_variation(sample.entity)
    return TreatmentWindow(treatment, coded, direction, is_switcher, bool(spec.adjust))
