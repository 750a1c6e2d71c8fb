"""`local_projections`: a regression of y(t + h) - y(t - 1) for each horizon h (Jordà, 2005)."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, BoolArray, Column, FloatArray, Label
from ..diagnostics import check_at_least, emit_checks
from ..exceptions import FormulaError, PanelError
from ..formula.expression import get_caller_scope
from ..formula.formula import Formula, check_infinite
from ..formula.syntax import quote_name
from ..inference.clusters import CovarianceOptions
from ..inference.estimates import Estimates
from ..inference.parallel import limit_blas_threads
from ..inference.weak_instruments import MIN_STRONG_F_STATISTIC, RobustEstimates
from ..linear.design import LinearEquation, read_equation
from ..linear.two_stage import TwoStageDesign, TwoStageFit, is_permanent_switch, read_options
from ..panel.sample import Sample
from ..regression.least_squares import find_column_space
from ..results.effect import Effect
from ..results.event_study import make_group_horizon_index
from ..results.groups import encode_groups
from ..validation import check_horizons, check_limit, format_list
from .horizons import build_horizon, compute_long_difference, project_horizon

_MAX_STATE_COUNT = 30
_ADOPTION_NOTE = (
    "The treatment never stops, so later switches are controls: the response is against no switch "
    "up to each horizon. That assumes that switching does not respond to the outcome."
)


class HorizonEstimate(NamedTuple):
    """The treatment's coefficient at one horizon, its (units,) scores, and its regression."""

    estimates: Estimates
    scores: FloatArray
    fit: TwoStageFit
    f_statistic: float = np.inf


def local_projections(
    formula: str,
    data: pd.DataFrame,
    *,
    entity: Column = None,
    time: Column = None,
    treatment: str,
    treatment_type: Literal["binary", "continuous"] = "continuous",
    horizons: Iterable[int] = range(11),
    by: Column = None,
    bias_correction: Literal["auto", "analytic", "jackknife"] | None = "auto",
    weights: Column = None,
    subset: str | None = None,
    cluster: Column | list[Label] = None,
    cov_kwds: Mapping[str, object] | None = None,
) -> Effect:
    """Estimate the response of the outcome to one unit of treatment, horizon by horizon.

    Each horizon h regresses y(t + h) - y(t - 1) on the formula's right side, on its own sample. The
    response includes the later treatments that usually follow. For a switch against no switch, use
    `event_study`.

    Parameters
    ----------
    formula : str
        The outcome in levels, and the regressors. It may have a bracket, as in `IV.from_formula`.
    data, entity, time, treatment_type, weights, subset
        As in `IV.from_formula`.
    treatment : str
        A column, whose current value must be in exactly one regressor.
    horizons : sequence of int
        Negative ones check the pre-trend, unless the formula's lags make them zero.
    by : column, optional
        A state at time t, such as a recession in the previous period. Each has its own regressions.
    bias_correction : {"auto", "analytic", "jackknife", None}
        ``EntityEffects`` cause a Nickell bias that grows with the horizon, even without lags of
        the outcome. None is plain least squares or 2SLS, with fixest's critical values.
    cluster, cov_kwds
        As in `IV.fit`.

    Returns
    -------
    Effect
        By horizon, or by state and horizon, with their joint covariance.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(500, 20, factors=0, effect_sd=0, seed=0).data
    >>> formula = "y ~ a + lag(a) + lag(a, 2) + x + lag(y) + EntityEffects + TimeEffects"
    >>> curve = tm.local_projections(
    ...     formula, data, entity="id", time="t", treatment="a", horizons=[-1, 0]
    ... )
    >>> curve.estimate.round(1).tolist()
    [0.0, 1.0]
    """
    horizons = check_horizons(horizons)
    equation = read_equation(
        formula,
        data,
        get_caller_scope(),
        entity=entity,
        time=time,
        treatment=treatment,
        treatment_type=treatment_type,
        weights=weights,
        subset=subset,
    )
    panel = equation.panel
    panel.check_spacing()
    label = equation.response.code
    check_infinite(equation.outcome, np.arange(len(panel)), label, equation.structural.context)
    filters = {"missing previous outcome": ~np.isnan(panel.lag_values(equation.outcome, 1))}
    full_sample = Sample(panel, equation.treatment, np.arange(len(panel)), {})
    group, groups = encode_groups(full_sample, by)
    if groups is not None:
        filters["missing state"] = ~groups.isna()[group]
    sample = equation.select_sample(filters)
    design = TwoStageDesign.from_equation(equation, sample)
    options = read_options(equation, sample, bias_correction, cluster, cov_kwds)
    method = bias_correction if equation.structural.entity_effects else None
    group_codes = np.unique(group[sample.rows])
    check_limit("The number of states in by=", len(group_codes), _MAX_STATE_COUNT)
    is_adoption = (
        method
        and not equation.first_stage
        and is_permanent_switch(equation.treatment.values, panel)
    )
    results = []
    with limit_blas_threads():
        for code, horizon in itertools.product(group_codes, horizons):
            inputs = design, sample
            if is_adoption and horizon > 0:
                inputs = _control_later_switches(equation, sample, horizon) or inputs
            results.append(_fit_horizon(*inputs, group == code, horizon, options, method))
    if not any(results):
        raise PanelError(
            f"No horizon of {format_list(horizons)} has enough periods of {label} and variation in "
            f"{treatment!r}. Use shorter horizons, or fewer lags."
        )
    index = make_group_horizon_index(None if groups is None else groups[group_codes], horizons)
    effect = _join_horizons(results, index, sample, f"Response of {label} to {treatment}")
    if is_adoption:
        effect = replace(effect, notes=[*effect.notes, _ADOPTION_NOTE])
    emit_checks(effect.checks)
    return effect


def _control_later_switches(
    equation: LinearEquation, sample: Sample, horizon: int
) -> tuple[TwoStageDesign, Sample] | None:
    """Add the switches up to `horizon` as regressors (Teulings and Zubanov, 2014).

    Entity effects reveal when an entity adopts, so those switches cannot be left in the error.
    """
    name = quote_name(equation.treatment.name)
    text = f"{equation.text} + lead(diff({name}), range(1, {horizon + 1}))"
    formula = Formula(text, equation.structural.context)
    if not len(rows := sample.rows[formula.complete_row_mask[sample.rows]]):
        return None
    matrix = formula.build_design(rows)
    column_sets = list(range(len(matrix.names))), list[int](), list[int]()
    return TwoStageDesign(equation, [matrix], column_sets), replace(sample, rows=rows)


def _find_treatment_column(design: TwoStageDesign) -> int | None:
    """Return the index among the coefficients of the regressor that has the current treatment."""
    exogenous, _, endogenous = design.column_sets
    matrix = design.designs[-1]
    name = design.equation.treatment.name
    lags = [column_lags.get(name, {-1}) for column_lags in matrix.column_lags]
    columns = [column for column, column_lags in enumerate(lags) if min(column_lags) == 0]
    if len(columns) != 1:
        names = format_list(matrix.names[column] for column in columns) or "none"
        raise FormulaError(
            f"Exactly one regressor must have the current {name!r}; got {names}. For effects by "
            "state, use by=."
        )
    retained = exogenous + endogenous
    return retained.index(columns[0]) if columns[0] in retained else None


def _fit_horizon(
    design: TwoStageDesign,
    sample: Sample,
    in_group: BoolArray,
    horizon: int,
    options: CovarianceOptions,
    method: str | None,
) -> HorizonEstimate | None:
    """Fit one horizon on the panel's rows `in_group`; None if they do not identify the effect."""
    equation = design.equation
    absorbed = equation.structural.absorbed
    change = compute_long_difference(equation.panel, equation.outcome, horizon)
    change = np.where(in_group, change, np.nan)[sample.rows]
    if len(cells := np.flatnonzero(~np.isnan(change))):
        change[cells[~absorbed.select_rows(sample.rows[cells]).informative_mask]] = np.nan
    exogenous, instruments, endogenous = design.column_sets
    regressors, endogenous_values = np.hsplit(design.values, [len(exogenous) + len(instruments)])
    regression = build_horizon(sample, regressors, change, horizon, absorbed)
    if regression is None:
        return None
    endogenous_columns = range(regressors.shape[1], design.values.shape[1])
    design = design.select_columns([*regression.retained_columns, *endogenous_columns])
    columns = np.insert(regression.columns, [-1], endogenous_values[regression.cells], axis=1)
    regression = replace(regression, columns=columns)
    column = _find_treatment_column(design)
    sample = replace(sample, rows=sample.rows[regression.cells])
    exogenous, instruments, _ = design.column_sets
    is_identified = len(instruments) >= len(endogenous)
    if endogenous:
        structural = np.delete(columns[:, :-1], np.s_[len(exogenous) : -len(endogenous)], axis=1)
        space = find_column_space(structural, regression.fixed_effects)
        is_identified &= len(space.independent_columns) == structural.shape[1]
    is_placebo = regression.is_exact_fit and horizon < 0
    if column is None or not is_identified or (regression.is_exact_fit and not is_placebo):
        return None
    weight = equation.weight[design.designs[-1].rows]
    projection = project_horizon(regression, weight / weight.mean())
    fit = TwoStageFit.from_projection(design, projection, sample, options)
    if is_placebo:
        zero = Estimates(np.zeros(1), np.zeros((1, 1)), np.array([fit.cluster_count - 1.0]))
        return HorizonEstimate(zero, np.zeros(len(fit.influence)), fit)
    if method:
        fit = fit.correct_bias(design, method, horizon)
    scores = fit.scores[:, column]
    if not instruments:
        return HorizonEstimate(fit.estimate_coefficients([column]), scores, fit)
    test = fit.anderson_rubin
    coefficients = fit.estimate_coefficients(list(range(len(fit.coefficients))))
    estimates = test.transform(coefficients, lambda estimates: estimates.select([column]))
    return HorizonEstimate(estimates, scores, fit, test.rank_f_statistic)


def _join_horizons(
    results: list[HorizonEstimate | None], index: pd.Index, sample: Sample, name: str
) -> Effect:
    """Combine the horizons into one effect, with NaN at those that have no estimate."""
    fitted = list(filter(None, results))
    is_fitted = np.array([result is not None for result in results])
    pointwise = Estimates.concatenate([result.estimates for result in fitted])
    scores = np.column_stack([result.scores for result in fitted])
    joint = fitted[0].fit.estimate_covariance(pointwise.value, scores)
    estimates = replace(joint, df=pointwise.df, inflation=pointwise.inflation).scatter(is_fitted)
    f_statistic = min(result.f_statistic for result in fitted)
    checks = []
    if np.isfinite(f_statistic):
        message = (
            f"The instruments are weak: the smallest first-stage F is {f_statistic:.3g}. Where it "
            f"is under {MIN_STRONG_F_STATISTIC}, intervals and p-values are Anderson and Rubin's."
        )
        checks = [check_at_least("instruments-weak", f_statistic, MIN_STRONG_F_STATISTIC, message)]

    def scatter_values(values: ArrayLike, fill_value: float = np.nan) -> Array:
        scattered = np.full(len(results), fill_value)
        scattered[is_fitted] = values
        return scattered

    if f_statistic < MIN_STRONG_F_STATISTIC:
        estimates = RobustEstimates.from_estimates(
            estimates,
            lambda alpha: np.array(list(map(scatter_values, pointwise.compute_interval(alpha)))),
            scatter_values(pointwise.pvalue),
        )
    counts = {
        "cells": scatter_values([len(result.fit.sample) for result in fitted], 0),
        "entities": scatter_values([len(result.fit.sample.entities) for result in fitted], 0),
    }
    corrections = sorted({result.fit.correction for result in fitted if result.scores.any()})
    notes = [f"Bias correction: {' or '.join(corrections) or 'none'}."]
    if sample.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in sample.dropped.items())
        notes.append(f"Rows dropped at every horizon ({reasons}).")
    if not is_fitted.all():
        notes.append(f"The data do not identify {format_list(index[~is_fitted])}.")
    return Effect(name, estimates, index, counts, notes, checks, over_time=True)
