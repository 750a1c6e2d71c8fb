"""Check a fit against other specifications: sensitivity tables and specification tests."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._typing import BoolArray, Column, FloatArray
from ..diagnostics import emit_checks, list_warnings
from ..exceptions import EstimationError, FormulaError, TsmsmError
from ..formula.expression import Scope, count_lead_periods, evaluate_column_or_term
from ..formula.formula import Formula
from ..formula.syntax import get_max_lag, quote_name
from ..inference.parallel import limit_blas_threads
from ..panel.adoption import is_permanent_treatment
from ..regression.families import GAUSSIAN
from ..regression.least_squares import find_column_space
from ..results import base
from ..results.base import Refit, Refits, emit_refit_warnings, make_refits_table
from ..results.effect import HypothesisTest, run_zero_test
from ..validation import (
    MAX_BY_OPTION,
    MAX_LAG_LENGTH,
    check_choice,
    check_count,
    check_limit,
    format_count,
    to_bounded_list,
)
from ..weights.design import validate_truncate
from ..weights.product import compute_effective_size
from .analysis import Analysis
from .controls import format_lag
from .design import MSMDesign, Settings
from .effects import FittedModel
from .estimands import choose_main_kind, make_main_estimand, make_period_estimand
from .selection import (
    DIMENSIONS_BY_HETEROGENEITY,
    check_likelihood_options,
    cross_validate,
    format_duration_term,
)
from .specification import Specification

# A copy of the outcome may differ from it in this share of cells, as after winsorising.
_MAX_MISMATCH_SHARE = 0.01
_MAX_PLACEBO_LAG = 40  # The longest lag at which a placebo is matched to the outcome.


def run_sensitivity(
    analysis: Analysis,
    fit: FittedModel,
    rank: Iterable[int] | int | None,
    n_factors: Iterable[int] | int | None,
    history: Iterable[int | str | None] | int | str | None,
    truncate: Iterable[float | None] | float | None,
    heterogeneity: Iterable[str | None] | str | None,
) -> Refits:
    """Refit under every combination of the choices, on their common sample."""
    spec = analysis.design.specification
    weights = spec.weights
    settings = analysis.settings
    arguments = {"rank": rank, "n_factors": n_factors, "history": history, "truncate": truncate}
    arguments["heterogeneity"] = heterogeneity
    if not (varied := [name for name, values in arguments.items() if values is not None]):
        raise ValueError(
            "Give some choices to vary: rank=, n_factors=, history=, truncate= or heterogeneity=."
        )
    if rank is not None and n_factors is None:
        settings = replace(settings.nested_settings, rank=settings.rank)
    if truncate is not None and weights is None:
        raise ValueError("truncate= clips estimated weights, and this model has no propensity.")
    ranks = [check_count("rank", value, 0) for value in _list_choices(rank, settings.rank)]
    counts = [check_count("n_factors", n, 0) for n in _list_choices(n_factors, settings.n_factors)]
    slope_choices = _list_choices(heterogeneity, "as fitted")
    for choice in slope_choices if heterogeneity is not None else []:
        check_choice("heterogeneity", choice, (*DIMENSIONS_BY_HETEROGENEITY, None))
    if not spec.has_tensor and (any(ranks + counts) or heterogeneity is not None):
        raise ValueError("An MSM has rank 0. To vary the rank, fit a TensorMSM.")
    histories = [
        None if value in (None, "all") else check_count("history (or 'all')", value, 1)
        for value in _list_choices(history, spec.history)
    ]
    truncations = _list_choices(truncate, weights and weights.truncate)
    truncations = [validate_truncate(value) for value in truncations]
    refit_count = math.prod(map(len, (ranks, counts, slope_choices, histories, truncations)))
    check_limit("The number of combinations", refit_count, MAX_BY_OPTION["reps"])

    is_common = np.ones(len(spec.panel), dtype=bool)
    for length in histories:
        changes = _make_window_changes(spec, length, None)
        model = analysis.with_changes(**changes).design.outcome_model
        eligible_rows = np.append(model.sample.rows, model.separated_rows)
        is_common &= np.isin(np.arange(len(is_common)), eligible_rows)
    rows = []
    warnings_by_refit = {}
    kind = choose_main_kind(fit.outcome_model)
    for length, truncation in itertools.product(histories, truncations):
        changes = _make_window_changes(spec, length, truncation)
        variant = analysis.with_changes(**changes, sample_mask=is_common)
        weight = variant.design.get_validated_weights()
        for component_count, factor_count, slopes in itertools.product(
            ranks, counts, slope_choices
        ):
            sizes = replace(settings, rank=component_count, n_factors=factor_count)
            if heterogeneity is not None:
                dimensions = DIMENSIONS_BY_HETEROGENEITY.get(slopes, ())
                sizes = replace(
                    sizes, slope_dimensions=dimensions, has_unshrunk_averages=bool(slopes)
                )
            variant = _prepare_refit(replace(variant, settings=sizes))
            refit = variant.run()
            effect = refit.estimate_effect(make_main_estimand(refit.outcome_model, kind))
            row: dict[str, object] = {"rank": component_count}
            if rank is None:  # As in `MSMResults.rank`, it includes the factors.
                row["rank"] = component_count + factor_count
            if any(counts) or n_factors is not None:
                row["n_factors"] = factor_count
            row |= {"history": length, "truncate": truncation or 0.0}
            if heterogeneity is not None:
                row["heterogeneity"] = slopes or "none"
            label = ", ".join(f"{name}={value}" for name, value in row.items())
            warnings = list_warnings(refit.info.checks + effect.checks)
            warnings_by_refit[label] = warnings
            frame = effect.summary_frame()
            row |= frame[["estimate", "std_err", "lower", "upper"]].iloc[0].to_dict()
            row["nobs"] = len(weight)
            row["ess"] = compute_effective_size(weight)
            row["converged"] = refit.info.converged
            row["warnings"] = " ".join(map(str, warnings))
            rows.append(row)
    emit_refit_warnings(warnings_by_refit, "with")
    return make_refits_table(pd.DataFrame(rows), varied, *_compute_main_effect(fit))


def _prepare_refit(analysis: Analysis) -> Analysis:
    """Choose the estimator for new numbers of components, and a penalty if the fit had none."""
    settings = analysis.settings
    heterogeneity = "both" if settings.slope_dimensions else None
    requires_likelihood = check_likelihood_options(analysis, settings.n_factors, heterogeneity)
    if requires_likelihood or settings.uses_likelihood:
        return analysis.with_likelihood()
    return cross_validate(analysis, settings.rank, settings.penalty or "auto")[0]


def _list_choices(argument: Any, default: Any) -> list[Any]:
    """Return a scalar or iterable `argument` as a list; `[default]` if it is None."""
    if isinstance(argument, str) or not isinstance(argument, Iterable):
        return [default if argument is None else argument]
    if not (choices := to_bounded_list(argument, "choices", MAX_LAG_LENGTH)):
        raise ValueError("A list of choices cannot be empty.")
    return choices


def _make_window_changes(
    spec: Specification, history: int | None, truncate: float | None
) -> dict[str, Any]:
    """Return the fields of `spec` under another `history` and `truncate`.

    If `history` is None, an adjusted or tensor model keeps its window.
    """
    weights = spec.weights
    if weights is not None:  # Under adjustment the weights' history may exceed the window.
        length = weights.history if history == spec.history else history
        weights = replace(weights, history=length, truncate=truncate)
    if spec.adjust or spec.has_tensor:
        history = history or spec.history
    return {"history": history, "weights": weights}


def leave_one_out(analysis: Analysis, fit: FittedModel, by: Column) -> Refits:
    """Refit without each group in turn. Its rows are treated as if outside the subset."""
    return base.leave_one_out(
        partial(_refit_subset, analysis, choose_main_kind(fit.outcome_model)),
        fit.outcome_model.sample,
        by,
        analysis.workers,
        main_effect=_compute_main_effect(fit),
        known=fit.info.checks,
    )


@limit_blas_threads()
def _refit_subset(analysis: Analysis, kind: str, included: BoolArray) -> Refit:
    """Refit on the `included` panel rows. Non-convergence is reported, and raises no error."""
    spec = analysis.design.specification
    analysis = analysis.with_changes(included=spec.included & included)
    estimator = analysis.make_estimator()
    refit = analysis.make_fitted_model(estimator, estimator.fit())
    value = _compute_main_effect(refit, kind)[1]
    return Refit(value, len(refit.weight), refit.info.converged, refit.info.checks)


def _compute_main_effect(fit: FittedModel, kind: str | None = None) -> tuple[str, float]:
    estimand = make_main_estimand(fit.outcome_model, kind)
    return estimand.name, fit.compute_effect(estimand)


def add_textbook_note(analysis: Analysis, fit: FittedModel) -> FittedModel:
    """Add a note with the textbook estimate, if it is over a standard error from `fit`'s."""
    design = analysis.design
    textbook = design.specification.textbook
    weights = design.specification.weights
    if textbook is None or fit.uncertainty is None or not fit.has_effects:
        return fit
    has_controls = len(design.names) > len(design.matrix.names)
    if (
        weights
        and weights.history == textbook.history
        and not (has_controls or weights.is_per_entity)
    ):
        return fit
    # The effect versus never-treated depends on the window, so compare the current effect.
    kind = choose_main_kind(fit.outcome_model).replace("never", "current")
    try:
        estimand = make_main_estimand(fit.outcome_model, kind)
        estimates = fit.estimate_effect(estimand).estimates
        refit = analysis.with_resampling(0, None).refit(correction=None, **vars(textbook))
        value = _compute_main_effect(refit, kind)[1]
    except TsmsmError, np.linalg.LinAlgError:  # Such as whole-past weights that overflow.
        return fit
    if not abs(value - estimates.value[0]) > estimates.std_err[0]:
        return fit
    weight_window = "the whole past" if textbook.history is None else "the same window"
    note = (
        f"The {estimand.name} is {estimates.value[0]:.4g}. The textbook estimator, with weights "
        f"over {weight_window} and no added control or bias correction, gives {value:.4g}."
    )
    return replace(fit, info=replace(fit.info, notes=[*fit.info.notes, note]))


def run_placebo_test(
    analysis: Analysis, residuals: FloatArray, outcome: str | None, scope: dict[str, object]
) -> HypothesisTest:
    """Estimate the ATET on an outcome that the current treatment cannot have affected."""
    design = analysis.design
    spec = design.specification
    settings = analysis.settings
    panel = spec.panel
    context = spec.formula.context
    context = replace(context, scope=Scope(scope | context.scope.visible_names))
    if outcome is None:
        outcome = format_lag(spec.response.code, _get_max_control_lag(spec) + 1)
    response = evaluate_column_or_term(outcome, context)
    values = response.to_numeric("placebo outcome")
    changes: dict[str, Any] = {"response": response, "outcome": values, "placebo": True}
    if (lag := _find_outcome_lag(values, spec)) is None:
        changes |= {"family": GAUSSIAN, "offset": None}  # Another column may have another range.
    else:
        changes["correction"] = None  # The correction assumes an unlagged outcome.
        if spec.offset is not None:
            changes["offset"] = panel.lag_values(spec.offset, lag)
    placebo = analysis.with_changes(**changes)
    _check_not_spanned(placebo.design, outcome)
    if lag == 0:
        raise FormulaError(f"{outcome} is the model's own outcome, which is no placebo.")
    has_group_effects = design.fixed_effects.by_entity or design.fixed_effects.extra_effects
    has_loadings = has_group_effects or settings.rank or settings.uses_likelihood
    if lag is not None and (has_loadings or lag < design.outcome_model.terms.lag_length):
        # An entity's effect and loadings average over its later periods too, in which the lagged
        # outcome has responded to the current treatment. That bias of order 1/T rejects a true
        # null. So does a term such as cum(a), which includes treatments that did cause the lagged
        # outcome. The lagged residual contains neither that response nor the factors.
        values = np.full(len(panel), np.nan)
        values[design.rows] = residuals
        outcome = f"{outcome}, net of the model's fit"
        changes = {"outcome": panel.lag_values(values, lag), "family": GAUSSIAN, "offset": None}
        if design.treatment_columns:
            changes["settings"] = Settings(treatment_rank=settings.treatment_rank)
        refit = placebo.refit(**changes)
    else:
        refit = placebo.run()
    estimand = make_main_estimand(refit.outcome_model, choose_main_kind(design.outcome_model))
    emit_checks(check.with_prefix("In the placebo's fit") for check in refit.info.checks)
    null = f"the treatment has no effect on {outcome}"
    if estimand.name != "ATET":
        null += f" ({estimand.name})"
    return run_zero_test(null, refit.estimate_effect(estimand).estimates)


def _get_max_control_lag(spec: Specification) -> int:
    """Return the longest lag in the controls and the propensity terms."""
    window = spec.window_length
    max_lags = [get_max_lag(spec.formula.column_lags), window if spec.adjust else window - 1]
    for formula in spec.confounder_formulas:
        treatment = formula.context.treatment_name
        confounders = {
            name: lags for name, lags in formula.column_lags.items() if name != treatment
        }
        max_lags.append(window - 1 + get_max_lag(formula.column_lags))
        if spec.adjust:
            max_lags.append(window + get_max_lag(confounders))
    # An outcome such as lead(y) must be lagged by its lead as well.
    return max(max_lags) + count_lead_periods(spec.response)


def _find_outcome_lag(values: FloatArray, spec: Specification) -> int | None:
    """Return the lag of the outcome that `values` equals, even if precomputed; else None."""
    panel = spec.panel
    for lag in range(min(int(panel.periods_since_entry.max()), _MAX_PLACEBO_LAG) + 1):
        lagged = panel.lag_values(spec.outcome, lag)
        is_compared = ~np.isnan(lagged + values)
        if not is_compared.any():
            continue
        # Skip cells where both are at the mode: any two rare outcomes agree there.
        labels, counts = np.unique(lagged[is_compared], return_counts=True)
        mode = labels[counts.argmax()]
        is_compared &= (lagged != mode) | (values != mode)
        is_close = np.isclose(lagged[is_compared], values[is_compared], rtol=1e-6, atol=0)
        if is_compared.any() and is_close.mean() > 1 - _MAX_MISMATCH_SHARE:
            return lag
    return None


def _check_not_spanned(design: MSMDesign, name: str) -> None:
    """Reject a placebo outcome that lies in the span of the regressors and fixed effects."""
    if (
        len(design.names)
        not in find_column_space(design.columns, design.fixed_effects).independent_columns
    ):
        raise FormulaError(
            f"The model's controls and fixed effects span {name}, so its estimated effect is zero "
            "by construction and the placebo could never reject. Name another outcome, or none "
            "for the outcome from before every control."
        )


def run_history_test(analysis: Analysis, fit: FittedModel) -> HypothesisTest:
    """Refit with a window one period longer, and test the oldest treatment's total effect."""
    spec = analysis.design.specification
    if (length := spec.history) is None:
        raise ValueError("With history=None the model has no window to test. Fit with history=k.")
    truncate = spec.weights.truncate if spec.weights else None
    changes = _make_window_changes(spec, length + 1, truncate)
    analysis = analysis.with_changes(**changes)
    treatment = spec.treatment
    outcome = spec.response.code
    model = fit.outcome_model
    is_adoption = is_permanent_treatment(model.sample)
    terms = [] if spec.adjust else [format_lag(quote_name(treatment.name), length)]
    if is_adoption and math.isfinite(model.direct_lag_length):
        terms.append(format_duration_term(treatment))
    for term in terms:
        formula = analysis.design.specification.formula
        with contextlib.suppress(FormulaError):  # The formula spans that term already.
            formula = Formula(f"{formula.text} + {term}", formula.context)
            analysis = analysis.with_changes(formula=formula)
    refit = analysis.run()
    new_warnings = list_warnings(refit.info.checks, fit.info.checks)
    emit_refit_warnings({f"history={length + 1}": new_warnings}, "with")
    longer = refit.outcome_model
    window = format_count(length, "period")
    estimand = make_period_estimand(longer, "The test", [False] * length + [True])
    null = f"a treatment has no effect {window} later"
    max_lag = int(longer.sample.panel.periods_since_entry[longer.sample.rows].max())
    if model.direct_lag_length < longer.direct_lag_length == math.inf and max_lag > length:
        # At `max_lag`, a treatment acts only through the time since the switch.
        distant = make_period_estimand(longer, "The test", [False] * max_lag + [True])
        comparisons = [*estimand.comparisons, distant.comparisons[0]]
        estimand = replace(distant, comparisons=comparisons, index=pd.RangeIndex(len(comparisons)))
        null += ", and the effect does not change with the time since the switch"
    test = run_zero_test(null, refit.estimate_effect(estimand).estimates)
    if math.isnan(test.pvalue):
        raise EstimationError(
            "Too few entities switch treatment for that effect to have a standard error."
        )
    note = ""
    if model.propagates_effects:
        note = (
            "The fit's lags already carry effects beyond the window, so a rejection is expected "
            "if the outcome is persistent."
        )
    elif test.pvalue < 0.05:
        note = (
            f"Effects outlast the window, and the fit's effects cover {window} only. Lengthen "
            f"history until this test passes, or add lag({outcome}) to the formula."
        )
    if is_adoption and test.pvalue < 0.05:
        note += " tm.Counterfactual lets the effect change freely with the time since the switch."
    return replace(test, note=note)
