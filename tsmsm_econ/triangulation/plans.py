"""The estimand that all the estimators share, and the public calls with which each estimates it.

Let g(i) be the period in which entity i, having started untreated, is first treated. The estimand
is the mean of Y(i, t) - Y(i, t; never treated) over the cells with t - g(i) among the horizons.
Y(i, t) is the outcome. If the outcome has a lead of k periods, the outcome and covariates are
lagged by k and the horizons increase by k, so that no estimator uses a treated outcome as a control
or as a confounder.

A call is stored as data, so the calls that are run and the code that is printed cannot differ.
The calls run on the cells that all of them can estimate. A failed call does not affect the others.
"""

import ast
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, Column, FloatArray
from ..counterfactual.model import Counterfactual
from ..counterfactual.results import CounterfactualResults
from ..diagnostics import Diagnostic, list_warnings
from ..exceptions import EstimationError, FormulaError, PanelError, TsmsmWarning
from ..formula.expression import Scope, count_lead_periods, use_scope
from ..formula.formula import Formula, read_context
from ..formula.syntax import (
    get_right_side,
    has_top_level_pipe,
    is_absorbed,
    parse_terms,
    quote_name,
)
from ..inference.parallel import Workers
from ..msm.model import MSM, TensorMSM
from ..msm.results import MSMResults
from ..panel.adoption import AdoptionTiming
from ..panel.index import Panel
from ..panel.sample import Sampling
from ..projections.design import check_lead_covariates
from ..results.effect import Effect
from ..results.scenario import Scenario
from ..thresholds import MIN_RESAMPLED_UNITS
from ..validation import check_horizons, format_count, format_list
from ..weights.model import IPW

Estimator = Literal[
    "two-way", "dynamic", "msm", "tensor", "parallel", "factors", "synthetic", "forecast"
]
ESTIMATORS: tuple[str, ...] = get_args(Estimator)
FittedResults = MSMResults | CounterfactualResults

_MAX_LAGS = 4
_MAX_WINDOW = 10
_MAX_SATURATED_WINDOW = 4
_IMPUTATION_ASSUMPTIONS = {
    "parallel": "parallel trends",
    "factors": "a few hidden factors, and no selection on recent shocks",
    "synthetic": "a weighted mean of controls that matched the switchers continues to match them",
    "forecast": "the past before a switch reveals what would have followed",
}
_EFFECT_NAME = "Effect since the switch"
# An estimator is dropped if it would shrink the common cells below this share of the largest set.
_MIN_COMMON_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class CommonEstimand:
    """A panel, and the cells over which the effect is averaged.

    Attributes
    ----------
    outcome_name, lead : the user's outcome, and its longest lead.
    lhs, rhs : the two sides of the user's formula, lagged by `lead`.
    outcome, treatment_values : (panel rows,) the values of `lhs` and of the treatment.
    horizons : the user's horizons plus `lead`; None for all horizons >= `lead`.
    scope : the caller's names that the formulas use.
    """

    panel: Panel
    outcome_name: str
    lead: int
    lhs: str
    rhs: str
    treatment_name: str
    confounders: str | None
    outcome: FloatArray
    treatment_values: FloatArray
    horizons: list[int] | None
    sampling_weights: Column
    scope: Scope

    @cached_property
    def timing(self) -> AdoptionTiming:
        """Each row's timing relative to its entity's first treatment change."""
        return AdoptionTiming.from_panel(self.panel, self.treatment_values, None)

    @cached_property
    def horizon(self) -> FloatArray:
        """Periods since the first switch of an entity that started untreated; else NaN."""
        timing = self.timing
        return np.where(
            timing.is_exposed & (timing.baseline_treatment == 0), timing.horizon, np.nan
        )

    @cached_property
    def control_mask(self) -> BoolArray:
        """Mark the rows that are known never to have been treated."""
        timing = self.timing
        is_unexposed = (
            (timing.baseline_treatment == 0) & ~timing.is_exposed & ~timing.has_unknown_exposure
        )
        return is_unexposed & (self.treatment_values == 0)

    @cached_property
    def requested_mask(self) -> BoolArray:
        """Mark the rows within the horizons that have an outcome."""
        is_requested = self.horizon >= self.lead
        if self.horizons is not None:
            is_requested = np.isin(self.horizon, self.horizons)
        return is_requested & ~np.isnan(self.outcome + self.treatment_values)

    @cached_property
    def has_controls_mask(self) -> BoolArray:
        """Mark the rows in whose period some entity is still a control."""
        is_observed_control = self.control_mask & ~np.isnan(self.outcome)
        return np.bincount(self.panel.time, is_observed_control)[self.panel.time] > 0

    @cached_property
    def spell_timing(self) -> AdoptionTiming:
        """Each row's timing within its spell of treatment."""
        return AdoptionTiming.from_panel(self.panel, self.treatment_values, carryover=0, level=0)

    @cached_property
    def past_horizon_mask(self) -> BoolArray:
        """Mark the rows of a treatment spell whose horizon is unknown or above the last one."""
        if self.horizons is None:
            return np.zeros(len(self.panel), dtype=bool)
        last_horizon = self.horizon[self.requested_mask].max(initial=0)
        return self.spell_timing.is_exposed & ~(self.spell_timing.horizon <= last_horizon)

    @cached_property
    def off_horizon_mask(self) -> BoolArray:
        """Mark `past_horizon_mask`, and the treated rows at earlier, unrequested horizons."""
        requested = np.unique(self.horizon[self.requested_mask & (self.treatment_values == 1)])
        if not len(requested):
            return self.past_horizon_mask
        horizon = self.spell_timing.horizon
        is_unrequested = (horizon >= 0) & ~np.isin(horizon, requested)
        is_before_last = horizon < requested[-1]
        return self.past_horizon_mask | (is_unrequested & is_before_last)

    @property
    def common_arguments(self) -> dict[str, object]:
        """The `entity`, `time` and any `sampling_weights` arguments of every call."""
        arguments = {"entity": self.panel.entities.name, "time": self.panel.times.name}
        if self.sampling_weights is not None:
            arguments["sampling_weights"] = self.sampling_weights
        return arguments

    def make_column_name(self, name: str) -> str:
        """Append underscores to `name` until it differs from all of the user's columns."""
        while name in self.panel.frame.columns:
            name += "_"
        return name

    def list_horizons(self, common_mask: BoolArray) -> list[int]:
        """List the horizons that have cells."""
        return np.unique(self.horizon[common_mask]).astype(int).tolist()

    def make_frame(self, common_mask: BoolArray) -> pd.DataFrame:
        """Return a copy of the data, with the columns that the estimators' calls read."""
        added: dict[str, Array] = {"since_switch": self.horizon, "studied": 1 * common_mask}
        if not self.has_controls_mask.all():
            added["has_controls"] = self.has_controls_mask
        if self.past_horizon_mask.any():
            added["outlasts"] = self.past_horizon_mask
        if (self.off_horizon_mask != self.past_horizon_mask).any():
            added["off_horizon"] = self.off_horizon_mask
        original_order = np.argsort(self.panel.order)
        columns = {self.make_column_name(name): added[name][original_order] for name in added}
        return self.panel.frame.assign(**columns)

    def with_treatment(self, treated: FloatArray) -> CommonEstimand:
        """Return the estimand on a copy of the panel whose treatment is `treated`, by panel row."""
        frame = self.panel.frame.copy()
        frame[self.treatment_name] = treated[np.argsort(self.panel.order)]
        return replace(self, panel=replace(self.panel, frame=frame), treatment_values=treated)


def read_estimand(
    formula: str,
    data: pd.DataFrame,
    *,
    entity: Column,
    time: Column,
    treatment: str,
    confounders: str | None,
    horizons: Iterable[int] | None,
    sampling_weights: Column,
    scope: Mapping[str, object],
) -> CommonEstimand:
    """Parse the arguments of `triangulate`, and reject input that no estimator accepts."""
    panel = Panel.from_frame(data, entity, time)
    try:
        context = read_context(panel, scope, treatment)
    except PanelError as error:
        if treatment not in panel.frame.columns:
            raise
        raise PanelError(
            f"triangulate takes a binary treatment; fit any other with tm.Counterfactual or "
            f"tm.TensorMSM. {error}"
        ) from None
    Sampling.from_panel(panel, sampling_weights)  # This validates the column.
    evaluated = Formula(formula, context)
    response, outcome = evaluated.evaluate_response()
    if confounders is not None:
        if not isinstance(confounders, str) or parse_terms(confounders).lhs_termlist:
            raise FormulaError(
                f"confounders must be a right-hand side, such as 'x + z'; got {confounders!r}."
            )
        check_lead_covariates(Formula(confounders, context))
    for code, factor in evaluated.factors.items():
        if treatment in factor.column_lags or set() < set(response.column_lags) <= set(
            factor.column_lags
        ):
            raise FormulaError(
                f"Remove {code} from {formula!r}: each estimator adds the treatment, and the lags "
                "that it needs. Give only covariates unaffected by the treatment, or 'y ~ 1'."
            )
    requested_horizons = None if horizons is None else check_horizons(horizons)
    if requested_horizons and requested_horizons[0] < 0:
        raise ValueError(
            f"horizons count from the switch, at 0; got {format_list(requested_horizons)}."
        )
    context.scope.release_unused_names()
    lead = count_lead_periods(response)
    estimand = CommonEstimand(
        panel=panel,
        outcome_name=response.code,
        lead=lead,
        lhs=f"lag({response.code}, {lead})" if lead else response.code,
        rhs=_lag_covariates(evaluated, lead),
        treatment_name=treatment,
        confounders=confounders,
        outcome=panel.lag_values(outcome, lead),
        treatment_values=context.treatment.values,
        horizons=requested_horizons and [horizon + lead for horizon in requested_horizons],
        sampling_weights=sampling_weights,
        scope=context.scope,
    )
    if not estimand.requested_mask.any():
        raise PanelError(
            f"No entity starts with {treatment!r} at 0, switches to 1, and has an outcome at those "
            "horizons. The treatment must be 0 before a switch, and not a group indicator."
        )
    return estimand


def _lag_covariates(formula: Formula, periods: int) -> str:
    """Return the formula's right side, with its time-varying factors lagged by `periods`."""
    if not periods:
        return get_right_side(formula.text)
    panel = formula.context.panel

    def lag_factor(code: str) -> str:
        if is_absorbed(code) or all(
            map(panel.is_exogenous_column, formula.factors[code].column_lags)
        ):
            return f"({code})" if has_top_level_pipe(code) else code
        factor = formula.factors[code]
        if factor.is_wrapped_in_c:
            return f"C(lag({ast.unparse(factor.node)}, {periods}))"
        return f"lag({code}, {periods})"

    terms = parse_terms(formula.text).rhs_termlist
    return " + ".join(
        ":".join(lag_factor(factor.code) for factor in term.factors) or "1" for term in terms
    )


@dataclass(frozen=True, repr=False)
class Call:
    """A call of some `from_formula`, without its data."""

    function: Callable[..., Any]
    formula: str
    options: Mapping[str, object]

    def evaluate(self, data: pd.DataFrame) -> Any:
        """Call the function on `data`, after evaluating any options that are calls themselves."""
        options = {
            name: value.evaluate(data) if isinstance(value, Call) else value
            for name, value in self.options.items()
        }
        return self.function(self.formula, data, **options)

    def __repr__(self) -> str:
        arguments = [repr(self.formula), "data", *_format_keywords(self.options)]
        lines = ",\n".join(arguments).replace("\n", "\n    ")
        return f"tm.{self.function.__qualname__}(\n    {lines},\n)"


class EstimatorRun:
    """One estimator's call, and its results or else its `failure_message`.

    The formulas are chosen from the panel's shape alone, never from its outcomes.
    """

    # `__init__` sets `model`, and `estimate` sets the two effects, unless there is a `failure`.
    model_call: Call
    effect: Effect
    effect_by_horizon: Effect

    def __init__(self, name: str, estimand: CommonEstimand, options: Mapping[str, object]) -> None:
        self.name = name
        self.estimand = estimand
        self.options = dict(options)  # The keyword arguments of `fit`.
        self.assumptions = ""
        self.failure_message = ""
        self.results: FittedResults | None = None
        self.warnings: list[Diagnostic] = []
        self.horizon_column = estimand.make_column_name("since_switch")
        self.weight_column = estimand.make_column_name("studied")  # 1 in the cells to average.
        with self._capture_failure():
            if name in _IMPUTATION_ASSUMPTIONS:
                self.options = {"method": name, **options}
                call = _make_imputation_call(estimand, name)
            elif name == "two-way":
                self.options = {"bias_correction": None, **options}
                call = _make_regression_call(estimand, is_dynamic=False)
            elif name == "dynamic":
                call = _make_regression_call(estimand, is_dynamic=True)
            else:
                call = _make_weighted_call(estimand, is_tensor=name == "tensor")
            self.model_call, self.assumptions = call

    def mark_estimable_cells(self, data: pd.DataFrame) -> BoolArray:
        """Mark the requested rows whose effects are estimable, using a fit without replicates."""
        estimand = self.estimand
        if not self.failure_message:
            with self._capture_failure():
                results = self._fit(data, reps=0, **({"rank": 0} if self.name == "tensor" else {}))
                if isinstance(results, CounterfactualResults):
                    cells = results.cell_effects.index
                else:
                    cells = self._make_scenario(results).outcomes["scenario"].dropna().index
                labels = estimand.panel.make_row_index(np.arange(len(estimand.panel)))
                return estimand.requested_mask & labels.isin(cells)
        return np.zeros_like(estimand.requested_mask)

    def estimate_effect(self, common_mask: BoolArray, n_jobs: int | None) -> None:
        """Fit the model, and average its effects over the rows in `common_mask`."""
        if self.failure_message:
            return
        with self._capture_failure():
            results = self._fit(self.estimand.make_frame(common_mask), n_jobs=n_jobs)
            by_horizon: Effect
            if isinstance(results, CounterfactualResults):
                horizons = self.estimand.list_horizons(common_mask)
                by_horizon = results.event_study(horizons, weights=self.weight_column)
                effect = by_horizon.average()
            else:
                scenario = self._make_scenario(results)
                where = f"{self.weight_column} > 0"
                by_horizon = scenario.effect(by=self.horizon_column, where=where)
                index = by_horizon._labels.astype(int).rename("horizon")
                by_horizon = replace(by_horizon, index=index, over_time=True)
                effect = scenario.effect(where=where)
            # The formula's covariates are by definition ones that the treatment does not affect.
            checks = results.warnings + effect.warnings
            self.warnings = list_warnings(c for c in checks if c.code != "mediator-held")
            self.effect = replace(effect, name=_EFFECT_NAME, notes=[], checks=self.warnings)
            self.effect_by_horizon = replace(by_horizon, name=_EFFECT_NAME)
            self.results = results

    def describe_model(self) -> str:
        """List the formulas and the window."""
        parts = [self.model_call.formula]
        for key in ("propensity", "history", "confounders"):
            if (value := self.model_call.options.get(key)) is not None:
                parts.append(f"{key}: {value.formula if isinstance(value, Call) else value}")
        return "; ".join(parts)

    def format_code(self, horizons: list[int]) -> str:
        """Return Python source that is equivalent to `estimate_effect`."""
        keywords = ", ".join(_format_keywords(self.options))
        fit = f"model = {self.model_call!r}\nres = model.fit({keywords})\n"
        if self.name in _IMPUTATION_ASSUMPTIONS:
            horizon_range = range(horizons[0], horizons[-1] + 1)
            horizon_argument = horizon_range if list(horizon_range) == horizons else horizons
            arguments = f"{horizon_argument}, weights={self.weight_column!r}"
            return fit + f"effect = res.event_study({arguments}).average()"
        return fit + (
            f"scenario = res.scenario('observed', versus=0, where='{self.horizon_column} >= 0')\n"
            f"effect = scenario.effect(where='{self.weight_column} > 0')"
        )

    def _fit(self, data: pd.DataFrame, **options: object) -> FittedResults:
        return self.model_call.evaluate(data).fit(**self.options | options, progress=False)

    def _make_scenario(self, results: MSMResults) -> Scenario:
        return results.scenario("observed", versus=0, where=f"{self.horizon_column} >= 0")

    @contextmanager
    def _capture_failure(self) -> Iterator[None]:
        """Store any exception in `failure_message`, and silence warnings, which results record."""
        try:
            with warnings.catch_warnings(), use_scope(self.estimand.scope.visible_names):
                warnings.simplefilter("ignore", TsmsmWarning)
                yield
        except Exception as error:
            message = str(error) if isinstance(error, ValueError) else ""
            self.failure_message = message or repr(error)


def estimate_all(runs: list[EstimatorRun], estimand: CommonEstimand, workers: Workers) -> BoolArray:
    """Fit every run, and return the mask of the panel rows that all of them estimate."""
    serial_workers = Workers(1, workers.progress)  # Only each fit's replicates run in parallel.
    data = estimand.make_frame(estimand.requested_mask)
    estimable_masks = serial_workers.map(
        lambda _, run: run.mark_estimable_cells(data), None, runs, "Finding cells"
    )
    order = np.argsort([-mask.sum() for mask in estimable_masks], kind="stable")
    common_mask = estimable_masks[order[0]]
    max_count = common_mask.sum()
    for index in order:
        intersection = common_mask & estimable_masks[index]
        if intersection.sum() >= max(_MIN_COMMON_SHARE * max_count, 1):
            common_mask = intersection
        elif not runs[index].failure_message:
            runs[index].failure_message = (
                f"It estimates only {intersection.sum():,} of the {common_mask.sum():,} cells that "
                "the others share. Give fewer horizons=, or run it alone."
            )
    serial_workers.map(
        lambda _, run: run.estimate_effect(common_mask, workers.n_jobs), None, runs, "Fitting"
    )
    return common_mask


def _make_imputation_call(estimand: CommonEstimand, method: str) -> tuple[Call, str]:
    options = {**estimand.common_arguments, "treatment": estimand.treatment_name}
    if estimand.confounders is not None:
        options["confounders"] = estimand.confounders
    conditions = (
        [] if estimand.has_controls_mask.all() else [estimand.make_column_name("has_controls")]
    )
    if method == "synthetic" and estimand.horizons is not None:
        # Synthetic control weights use donors that are untreated in all the included periods.
        horizon = estimand.make_column_name("since_switch")
        conditions.append(f"not {horizon} > {estimand.horizons[-1]}")
    if conditions:
        options["subset"] = " and ".join(conditions)
    formula = f"{estimand.lhs} ~ {estimand.rhs}"
    return Call(Counterfactual.from_formula, formula, options), _IMPUTATION_ASSUMPTIONS[method]


def _make_regression_call(estimand: CommonEstimand, *, is_dynamic: bool) -> tuple[Call, str]:
    treatment = quote_name(estimand.treatment_name)
    terms = [treatment]
    assumptions = "parallel trends, and one effect at all horizons"
    if is_dynamic:
        available_lags = min(len(estimand.panel.times) // 10, _count_pretreatment_periods(estimand))
        lag_count = int(np.clip(available_lags, 1, _MAX_LAGS))
        # A lag of the treatment that is 1 only after the last horizon has no coefficient.
        treatment_lags = lag_count
        while treatment_lags and not _has_treated_lag(estimand, treatment_lags):
            treatment_lags -= 1
        if treatment_lags:
            terms.append(_format_lags(treatment, treatment_lags))
        terms.append(_format_lags(estimand.lhs, lag_count))
        assumptions = (
            f"switching depends on fixed effects and {_describe_last(lag_count, 'outcome')}; "
            "those lags shape the effect at all horizons"
        )
    options = {**estimand.common_arguments, "treatment": estimand.treatment_name}
    # Exclude unrequested horizons, whose effects the coefficients would include. The dynamic model
    # needs the earlier horizons, so it excludes only those after the last requested horizon.
    if not is_dynamic and (estimand.off_horizon_mask != estimand.past_horizon_mask).any():
        options["subset"] = f"not {estimand.make_column_name('off_horizon')}"
    elif estimand.past_horizon_mask.any():
        options["subset"] = f"not {estimand.make_column_name('outlasts')}"
    return Call(MSM.from_formula, _format_formula(estimand, terms), options), assumptions


def _has_treated_lag(estimand: CommonEstimand, periods: int) -> bool:
    """Return whether any row within the horizons was treated `periods` earlier."""
    lagged = estimand.panel.lag_values(estimand.treatment_values, periods)
    return bool((lagged[~estimand.past_horizon_mask] == 1).any())


def _make_weighted_call(estimand: CommonEstimand, *, is_tensor: bool) -> tuple[Call, str]:
    panel = estimand.panel
    treatment = quote_name(estimand.treatment_name)
    changes = estimand.treatment_values - panel.lag_values(estimand.treatment_values, 1)
    switcher_count = len(np.unique(panel.entity[np.abs(changes) > 0]))
    if switcher_count < MIN_RESAMPLED_UNITS:
        raise EstimationError(
            f"A propensity model needs {MIN_RESAMPLED_UNITS} entities that switch, and there "
            f"{'is' if switcher_count == 1 else 'are'} {switcher_count}."
        )
    # The window covers the horizons, limited by the number of pre-treatment periods.
    pretreatment_count = _count_pretreatment_periods(estimand)
    last_horizon = int(estimand.horizon[estimand.requested_mask].max())
    lag_count = 2 if pretreatment_count > 3 else 1
    max_window = min(_MAX_WINDOW, max(len(panel.times) // 3, 2), pretreatment_count - lag_count + 1)
    window = max(min(last_horizon + 1, max_window), 1)
    predictors = [_format_lags(estimand.lhs, lag_count), *filter(None, [estimand.confounders])]
    propensity: str | Call
    if (estimand.timing.is_exposed & (estimand.treatment_values == 0)).any():
        propensity = f"{treatment} ~ {' + '.join([_format_lags(treatment, 1), *predictors])}"
    else:
        formula = f"{treatment} ~ {' + '.join(predictors)}"
        propensity = Call(
            IPW.from_formula, formula, {**estimand.common_arguments, "absorbing": True}
        )
    options = {**estimand.common_arguments, "propensity": propensity, "history": window}
    if estimand.past_horizon_mask.any():  # Later horizons' effects would bias the lag terms.
        options["subset"] = f"not {estimand.make_column_name('outlasts')}"
    window_assumption = f"the outcome depends on {_describe_last(window, 'treatment')} alone"
    if not is_tensor:
        terms = [treatment, _format_lags(treatment, window - 1)] if window > 1 else [treatment]
        assumptions = f"switching depends on the observed past alone; {window_assumption}"
        return Call(MSM.from_formula, _format_formula(estimand, terms), options), assumptions
    if window > _MAX_SATURATED_WINDOW:
        options["structure"] = "count"
    assumptions = (
        f"switching depends on the observed past and a few hidden factors; {window_assumption}"
    )
    formula = _format_formula(estimand, [treatment])
    return Call(TensorMSM.from_formula, formula, options), assumptions


def _count_pretreatment_periods(estimand: CommonEstimand) -> int:
    """Return the lower quartile of the switchers' numbers of periods before the switch."""
    periods_since_entry = estimand.panel.periods_since_entry[estimand.horizon == 0]
    return int(np.quantile(periods_since_entry, 0.25, method="higher"))


def _format_formula(estimand: CommonEstimand, terms: list[str]) -> str:
    covariates = [] if estimand.rhs == "1" else [estimand.rhs]
    rhs = " + ".join([*terms, *covariates, "EntityEffects", "TimeEffects"])
    return f"{estimand.lhs} ~ {rhs}"


def _format_lags(term: str, count: int) -> str:
    return f"lag({term})" if count == 1 else f"lag({term}, range(1, {count + 1}))"


def _describe_last(count: int, noun: str) -> str:
    return f"the last {noun if count == 1 else format_count(count, noun)}"


def _format_keywords(options: Mapping[str, object]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items()]
