"""From formulas to the arrays of a local projection: one regression for each horizon.

This module selects an event study's switchers and controls. `cells` are indices into the sample,
and `rows` are indices into the panel. A step is the number of periods from a row to its outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..arrays import count_distinct, is_constant_by_group
from ..diagnostics import Diagnostic, check_at_most
from ..exceptions import FormulaError, PanelError
from ..formula.checks import check_outcome_not_regressor, parse_extra_confounders
from ..formula.expression import Context, Expression, count_lead_periods, evaluate_column_or_term
from ..formula.formula import Formula, check_infinite
from ..formula.syntax import quote_name
from ..panel.adoption import AdoptionTiming
from ..panel.index import Panel, mark_previously_treated
from ..panel.sample import (
    NO_WEIGHT_REASON,
    Sample,
    describe_dropped_rows,
    get_sampling_weights,
    read_user_weights,
)
from ..panel.treatment import Levels
from ..regression.absorb import FixedEffects, FixedEffectsSpec
from ..regression.least_squares import find_column_space
from ..results.groups import encode_groups
from ..validation import check_flag, format_count, format_list
from ..weights.design import WeightDesign, WeightSpec, make_weight_spec, plan_weights
from ..weights.product import WeightPlan
from ..weights.propensity import BinaryRegression
from .horizons import HorizonRegression, build_horizon, compute_long_difference

Controls = Literal["censored", "any", "not-yet-treated", "never-treated"]

_MAX_DROPPED_SHARE = 0.1
_GROUP_ADVICE = "Use larger groups, or by='cohort' for the periods of the switches."


@dataclass(frozen=True)
class FollowUp:
    """Each panel row's outcome leads, and its link to the entity's next row.

    Attributes
    ----------
    outcomes : (steps, rows) y(s + step).
    baseline : (rows,) y(s - 1).
    is_unswitched : (rows,) whether the switch indicator `switched` is 0.
    gap : (rows,) periods to the entity's next row; infinite in its last.
    """

    outcomes: FloatArray
    baseline: FloatArray
    is_unswitched: BoolArray
    gap: FloatArray

    @classmethod
    def from_panel(
        cls, panel: Panel, outcome: FloatArray, switched: FloatArray, last_step: int
    ) -> FollowUp:
        """Link the rows, imputing 0 for a missing treatment or row between two zeros."""
        steps = range(min(last_step, int(np.ptp(panel.period))) + 1)
        outcomes = np.array([panel.lag_values(outcome, -step) for step in steps])
        by_entity = pd.Series(switched).groupby(panel.entity)
        is_untreated = (by_entity.ffill() == 0) & (by_entity.bfill() == 0)
        gap = -pd.Series(panel.period).groupby(panel.entity).diff(-1).fillna(-np.inf)
        return cls(outcomes, panel.lag_values(outcome, 1), is_untreated.to_numpy(), gap.to_numpy())

    @cached_property
    def is_uncensored(self) -> BoolArray:
        """(steps, rows) mark the rows that switch, and those with no switch through each step."""
        return self.compute_forward_product(1.0) > 0

    def propagate(
        self, initial: FloatArray, update: Callable[[int, FloatArray], FloatArray]
    ) -> FloatArray:
        """Replace untreated rows of (steps, rows) `initial` by their next row's updated value.

        `update(step, values)` returns what each row passes to its predecessor.
        """
        values = initial.copy()
        updated = np.empty(initial.shape)
        for step in range(1, len(values)):
            updated[step - 1] = update(step - 1, values[step - 1])
            rows = np.flatnonzero(self.is_unswitched & (self.gap <= step))
            values[step, self.is_unswitched] = np.nan
            values[step, rows] = updated[step - self.gap[rows].astype(int), rows + 1]
        return values

    def compute_forward_product(self, factor: FloatArray | float) -> FloatArray:
        """(steps, rows) the product of `factor` over the next rows; 0 once they are censored."""
        factor = self.is_unswitched * factor
        products = self.propagate(np.ones(self.outcomes.shape), lambda _, values: values * factor)
        return np.nan_to_num(products)


@dataclass(frozen=True)
class Censoring:
    """The models of the controls' later switches, at which they are censored.

    Attributes
    ----------
    hazard : the logit of the probability of switching; None if no control switches.
    sampling_weight, weight : the sampling weights of the hazard's rows, and their product with
        the user's `weights=`.
    regressions : each step's regression of the change on the confounders, on the hazard's rows.
    changes : (steps, rows) the observed changes; NaN where the change without a switch
        cannot be estimated.
    """

    follow_up: FollowUp
    hazard: BinaryRegression | None
    sampling_weight: FloatArray
    weight: FloatArray
    regressions: list[HorizonRegression | None]
    changes: FloatArray


@dataclass(frozen=True)
class SwitchComparison:
    """The horizons that share one set of controls, and so one model of switching.

    Attributes
    ----------
    plan : that model. Its weights are 1 / P(observed treatment).
    rows, switched, weight : (cells,) the whole sample's panel rows, its switch indicator, and its
        fixed weights times the sampling weights.
    censoring : None unless the controls are censored.
    """

    plan: WeightPlan
    rows: IntArray
    switched: FloatArray
    weight: FloatArray
    censoring: Censoring | None
    regressions: list[HorizonRegression]


@dataclass(frozen=True, eq=False)
class SwitchDesign:
    """An event study's sample and arrays.

    Attributes
    ----------
    sample : the cells that could switch. Their treatment marks those that did.
    weight_designs, comparisons : the propensity model's design and the comparison, for each set of
        controls. The first set has all the cells.
    groups : the labels under `by`, or None.
    regressions : one for each horizon of each group; None where no switch has an outcome. The
        other entries are the concatenated regressions of `comparisons`.
    follow_up : the cells' later rows; None unless the controls are censored.
    period_count : the number of periods with cells that could switch.
    """

    sample: Sample
    weight_designs: list[WeightDesign]
    comparisons: list[SwitchComparison]
    groups: pd.Index | None
    horizons: list[int]
    regressions: list[HorizonRegression | None]
    anticipation: int
    follow_up: FollowUp | None
    period_count: int
    notes: list[str]
    checks: list[Diagnostic]


def build_switch_design(
    context: Context,
    *,
    outcome: str,
    propensity: str | None,
    method: str,
    horizons: list[int],
    adjust: bool | str,
    switch: str,
    controls: str,
    weights: Column,
    subset: str | None,
    by: Column,
    balanced: bool,
    anticipation: int | None,
) -> SwitchDesign:
    """Choose the cells that could switch, and build each horizon's regression.

    An anticipated switch is moved `anticipation` periods earlier. For an outcome with a lead, the
    outcome is lagged instead, and the formulas are evaluated at the switch.
    """
    panel = context.panel
    # Constant odds leave the regressions unweighted.
    constant = f"{quote_name(context.treatment_name)} ~ 1"
    spec = make_weight_spec(propensity or constant, context, subset)
    if method == "probit":
        spec = replace(spec, method=method)
    panel.check_spacing()
    formula = spec.formulas[0]
    response = evaluate_column_or_term(outcome, context)
    values = response.to_numeric("outcome")
    check_infinite(values, np.arange(len(panel)), f"The outcome {response.code}", context)
    if isinstance(adjust, str):
        adjustment_formulas = [formula, parse_extra_confounders(adjust, context)]
    else:
        adjustment_formulas = [formula] if check_flag("adjust", adjust) else []
    formulas = [formula, *adjustment_formulas]
    for term_formula in formulas:
        _check_confounders(term_formula, response)

    anticipation = count_lead_periods(response) if anticipation is None else anticipation
    outcome_lag = min(count_lead_periods(response), anticipation)
    values = panel.lag_values(values, outcome_lag)
    switch_lead = anticipation - outcome_lag
    switched = spec.treatment_values if switch == "on" else 1 - spec.treatment_values
    switched = _advance_switches(panel, switched, switch_lead)
    fixed_weight = read_user_weights(panel, weights, context.sampling)
    previous_state = "untreated" if switch == "on" else "treated"
    is_complete = np.all([term_formula.complete_row_mask for term_formula in formulas], axis=0)
    at_risk_filters = {
        f"not known to be {previous_state} last period": panel.lag_values(switched, 1) == 0,
        "missing treatment or term": ~np.isnan(switched) & is_complete,
        "missing or zero weight": fixed_weight > 0,
        NO_WEIGHT_REASON: get_sampling_weights(context.sampling, len(panel)) > 0,
    }
    filters = {"outside the subset": spec.subset_mask} | at_risk_filters
    is_before_switch = None
    if controls in ("not-yet-treated", "never-treated"):
        adoption = AdoptionTiming.from_panel(panel, switched, None)
        is_before_switch = (
            (adoption.baseline_treatment == 0)
            & ~adoption.is_exposed
            & ~adoption.has_unknown_exposure
        )
        has_no_prior_switch = panel.lag_values(is_before_switch, 1) == 1
        filters["after the entity's first switch, or a missing treatment"] = has_no_prior_switch
        if controls == "never-treated":
            is_retained = (adoption.cohort < 0) | (switched == 1)
            filters["not a switch, in an entity that switches"] = is_retained
    can_switch = np.all(list(filters.values()), axis=0)
    eligible = can_switch & _mark_overlap_strata(panel.time, switched, can_switch)
    # If missing values or weights alone prevent a comparison, report them and not the timing.
    value_filters = dict(list(at_risk_filters.items())[1:])
    is_candidate = ~np.isnan(switched)
    is_candidate &= np.all([filters[name] for name in filters if name not in value_filters], axis=0)
    is_candidate &= _mark_overlap_strata(panel.time, switched, is_candidate)
    if is_candidate.any() and not eligible.any():
        cause = describe_dropped_rows(value_filters, is_candidate, "switches or controls")
        raise PanelError(f"No period has both a switch and a control.{cause}")
    if is_before_switch is not None and can_switch.any() and not eligible.any():
        raise PanelError(
            f"No period has both a first switch and an entity that is {controls}. Choose other "
            "controls=, and check subset=."
        )
    if (can_switch & (switched == 1)).any() and not eligible.any():
        raise PanelError(
            "No period has both a switch and a control: wherever one entity switches, every entity "
            "that could does so at once. Add entities that switch later or never."
        )

    treatment = Levels.from_binary(context.treatment_name, switched)
    full_sample = Sample(panel, treatment, np.arange(len(panel)), {})
    group, groups = _encode_row_groups(full_sample, by, switch_lead)
    stratum = group * len(panel.times) + panel.time
    events = eligible & (switched == 1)
    eligible &= (group >= 0) & _mark_overlap_strata(stratum, switched, eligible)
    notes, checks = _check_unmatched_switches(events, eligible, by)
    # Without a propensity, controls in periods without a switch also inform the regression.
    extra_controls = can_switch & (switched == 0) & np.isin(group, group[eligible])
    extra_controls &= propensity is None

    steps = [horizon + anticipation for horizon in horizons]
    follow_up = None
    if controls == "censored" and steps[-1] > 0:
        follow_up = FollowUp.from_panel(panel, values, switched, steps[-1])
    builder = _ComparisonBuilder(
        spec=replace(
            spec,
            treatment=treatment,
            history=1,
            stabilize=False,
            has_same_prior_treatment=True,
            adjusts_for_confounders=bool(adjustment_formulas),
        ),
        adjustment=adjustment_formulas,
        panel=panel,
        outcome=values,
        switched=switched,
        fixed_weight=fixed_weight,
        is_at_risk=np.all(list(at_risk_filters.values()), axis=0),
        is_before_switch=is_before_switch,
        follow_up=follow_up,
        has_fixed_weights=weights is not None,
        refits_propensity=controls == "not-yet-treated",
        refits_every_horizon=controls == "any" and method == "probit",
        uses_all_periods=propensity is None,
    )
    if balanced:
        is_balanced = np.ones(len(panel), dtype=bool)
        for step in steps:
            is_observed = eligible & ~np.isnan(builder.compute_change(step))
            is_observed &= _mark_overlap_strata(stratum, switched, is_observed)
            is_balanced &= (switched != 1) | is_observed
        if events.any() and not (events & is_balanced).any():
            raise PanelError(
                f"balanced=True leaves nothing: no switch has {response.code} and a control at "
                f"every horizon from {horizons[0]} to {horizons[-1]}. Give fewer horizons."
            )
        filters["a switch that is not seen at every horizon"] = is_balanced | ~eligible
        eligible &= is_balanced & _mark_overlap_strata(stratum, switched, eligible & is_balanced)
    eligible |= extra_controls
    filters["in a period without events, or with nothing else"] = eligible
    sample = Sample.from_requirements(panel, treatment, filters, context.sampling)

    regressors = _build_regressors(adjustment_formulas, sample.rows)
    group_codes = np.unique(group[sample.rows])
    if len(group_codes) > 1:
        builder.add_comparison(sample, eligible)  # It has no horizons, and serves the diagnostics.
    for group_code in group_codes:
        builder.add_group(sample, regressors, eligible & (group == group_code), steps)
    if not any(builder.regressions):
        raise PanelError(
            f"No switch has {response.code} at any of the horizons {format_list(horizons)}."
        )
    if follow_up:
        is_after_control = mark_previously_treated(panel, eligible & (switched == 0))
        follows_control = np.roll(follow_up.is_unswitched, 1) & is_after_control
        if count := int(np.sum(follows_control & (switched == 1) & ~builder.is_at_risk)):
            notes.append(
                f"Controls are dropped, not censored, at {format_count(count, 'later switch')} "
                "with a missing term, weight or previous treatment."
            )
    return SwitchDesign(
        sample=sample,
        weight_designs=builder.weightings,
        comparisons=builder.comparisons,
        groups=None if groups is None else groups[group_codes],
        horizons=horizons,
        regressions=builder.regressions,
        anticipation=anticipation,
        follow_up=follow_up,
        period_count=count_distinct(panel.time[can_switch]),
        notes=notes,
        checks=checks,
    )


@dataclass(frozen=True, eq=False)
class _ComparisonBuilder:
    """Accumulates a `SwitchDesign`'s weightings, comparisons and regressions, from row arrays.

    Attributes
    ----------
    is_at_risk : whether the row could switch, regardless of `subset`.
    is_before_switch : whether the entity has yet to switch; None unless only first switches count.
    refits_propensity : whether the propensity is refitted for the controls of each horizon.
    refits_every_horizon : whether it is also refitted for the cells that have an outcome.
    uses_all_periods : whether the regressions include periods that have only controls.
    """

    spec: WeightSpec
    adjustment: list[Formula]
    panel: Panel
    outcome: FloatArray
    switched: FloatArray
    fixed_weight: FloatArray
    is_at_risk: BoolArray
    is_before_switch: BoolArray | None
    follow_up: FollowUp | None
    has_fixed_weights: bool
    refits_propensity: bool
    refits_every_horizon: bool
    uses_all_periods: bool
    weightings: list[WeightDesign] = field(default_factory=list)
    comparisons: list[SwitchComparison] = field(default_factory=list)
    regressions: list[HorizonRegression | None] = field(default_factory=list)

    def compute_change(self, step: int) -> FloatArray:
        """Return the observed changes; NaN for the controls that are excluded at `step`."""
        change = compute_long_difference(self.panel, self.outcome, step)
        is_control = self.switched == 0
        if self.is_before_switch is not None and step > 0:
            change[is_control & (self.panel.lag_values(self.is_before_switch, -step) != 1)] = np.nan
        if self.follow_up and 0 < step < len(self.follow_up.outcomes):
            change[is_control & ~self.follow_up.is_uncensored[step]] = np.nan
        return change

    def add_comparison(
        self, sample: Sample, mask: BoolArray, censoring: Censoring | None = None
    ) -> None:
        """Append a comparison of the rows in `mask`, as yet without horizons."""
        weighting = plan_weights(replace(self.spec, subset_mask=mask))
        self.weightings.append(weighting)
        self.comparisons.append(
            SwitchComparison(
                plan=weighting.plan,
                rows=sample.rows,
                switched=sample.current_treatment,
                weight=self.fixed_weight[sample.rows] * sample.sampling_weights,
                censoring=censoring,
                regressions=[],
            )
        )

    def add_group(
        self, sample: Sample, regressors: FloatArray, in_group: BoolArray, steps: list[int]
    ) -> None:
        """Append the regressions of the rows `in_group`, and their comparisons."""
        follow_up = self.follow_up
        censoring = self._build_censoring(sample, follow_up, in_group) if follow_up else None
        self.add_comparison(sample, in_group, censoring)
        for step in steps:
            change = np.where(in_group, self.compute_change(step), np.nan)
            if censoring and 0 < step < len(censoring.changes):
                # Censored controls are included only in periods with an uncensored control.
                is_supported = in_group & self._mark_overlap_periods(~np.isnan(change))
                change = np.where(is_supported, censoring.changes[step], np.nan)
            has_change = ~np.isnan(change)
            has_overlap = self._mark_overlap_periods(has_change)
            is_refitted = self.refits_every_horizon or (self.refits_propensity and step > 0)
            # Odds weights balance periods only on the propensity sample, with weights=None.
            lacks_outcome = not is_refitted and (in_group & has_overlap & ~has_change).any()
            is_imbalanced = self.has_fixed_weights or lacks_outcome
            is_imbalanced &= self.spec.formulas[0].time_effects
            by_time = bool(self.adjustment or is_imbalanced)
            regression = _build_switch_horizon(
                sample, regressors, change, step, by_time, self.uses_all_periods
            )
            self.regressions.append(regression)
            if regression:
                if is_refitted:
                    self.add_comparison(sample, has_change & (has_overlap | self.uses_all_periods))
                self.comparisons[-1].regressions.append(regression)

    def _mark_overlap_periods(self, mask: BoolArray) -> BoolArray:
        return _mark_overlap_strata(self.panel.time, self.switched, mask)

    def _build_censoring(self, sample: Sample, follow_up: FollowUp, mask: BoolArray) -> Censoring:
        """Model the later switches of the controls in `mask`: a hazard, and step regressions."""
        # Later rows are selected on the past alone, so `subset` and `by` do not apply to them.
        is_after_control = mark_previously_treated(self.panel, mask & (self.switched == 0))
        is_after_control &= self.is_at_risk
        rows = np.flatnonzero(is_after_control & self._mark_overlap_periods(is_after_control))
        sample = replace(sample, rows=rows)
        terms = _build_regressors(self.spec.formulas[:1], rows)
        regressors = _build_regressors(self.adjustment, rows)
        regressions: list[HorizonRegression | None] = []

        def add_regression(step: int, values: FloatArray) -> FloatArray:
            change = values - follow_up.baseline
            regression = _build_switch_horizon(sample, regressors, change, step, by_time=True)
            regressions.append(regression)
            is_estimable = follow_up.is_unswitched.copy()
            if regression is not None:
                is_estimable[rows[regression.cells]] = True
            return np.where(is_estimable, values, np.nan)

        changes = follow_up.propagate(follow_up.outcomes, add_regression) - follow_up.baseline
        hazard = None
        if any(regressions):
            effects = FixedEffects(sample.entity, sample.time, by_entity=False, by_time=True)
            retained = find_column_space(terms, effects).independent_columns
            names = list(map(str, retained))
            terms = terms[:, retained]
            hazard = BinaryRegression(
                rows, sample.current_treatment, terms, names, effects, "logit"
            )
        weight = sample.sampling_weights * self.fixed_weight[rows]
        return Censoring(
            follow_up=follow_up,
            hazard=hazard,
            sampling_weight=sample.sampling_weights,
            weight=weight,
            regressions=regressions,
            changes=changes,
        )


def _build_switch_horizon(
    sample: Sample,
    regressors: FloatArray,
    change: FloatArray,
    step: int,
    by_time: bool,
    uses_all_periods: bool = False,
) -> HorizonRegression | None:
    """Build the controls' regression of (rows,) `change`, in periods that also have a switch."""
    change = change[sample.rows]
    is_control = sample.current_treatment == 0
    has_overlap = _mark_overlap_strata(sample.time, sample.current_treatment, ~np.isnan(change))
    change[~(has_overlap | (is_control & uses_all_periods & has_overlap.any()))] = np.nan
    panel = sample.panel
    absorbed = FixedEffectsSpec(panel.entity, panel.time, panel.period, by_time=by_time)
    return build_horizon(sample, regressors, change, step, absorbed, is_control)


def _mark_overlap_strata(stratum: IntArray, switched: FloatArray, mask: BoolArray) -> BoolArray:
    """Mark the rows of strata that have both a switch and a non-switch within `mask`."""
    return np.all([np.isin(stratum, stratum[mask & (switched == arm)]) for arm in (0, 1)], axis=0)


def _check_unmatched_switches(
    events: BoolArray, eligible: BoolArray, by: Column
) -> tuple[list[str], list[Diagnostic]]:
    """Return the notes and checks on the `events` whose group has no control in their period."""
    dropped_count = int((events & ~eligible).sum())
    if not dropped_count:
        return [], []
    if dropped_count == events.sum():
        raise PanelError(
            f"by={by!r} compares within groups, and none has both a switch and a control in "
            f"one period. {_GROUP_ADVICE}"
        )
    message = f"{format_count(dropped_count, 'switch')} left out: no control has the same {by}."
    share = dropped_count / events.sum()
    check = check_at_most("cells-left-out", share, _MAX_DROPPED_SHARE, message, _GROUP_ADVICE)
    return [message] if share <= _MAX_DROPPED_SHARE else [], [check]


def _advance_switches(panel: Panel, switched: FloatArray, lead_count: int) -> FloatArray:
    """Return 1 where a switch occurs within `lead_count` periods, and NaN where unknown.

    No switch is assumed after an entity's last row.
    """
    is_switched = switched == 1
    is_unknown = np.isnan(switched)
    last_period = pd.Series(panel.period).groupby(panel.entity).transform("max").to_numpy()
    for lead in range(1, lead_count + 1):
        future = panel.lag_values(switched, -lead)
        is_switched |= future == 1
        is_unknown |= np.isnan(future) & (panel.period + lead <= last_period)
    return np.where(is_unknown & ~is_switched, np.nan, is_switched)


def _encode_row_groups(
    sample: Sample, by: Column, anticipation: int
) -> tuple[IntArray, pd.Index | None]:
    """Return group codes and labels. A row's cohort is its period plus `anticipation`."""
    panel = sample.panel
    if isinstance(by, str) and by == "cohort" and by not in panel.frame.columns:
        codes = pd.Index(panel.period_numbers).get_indexer(panel.period + anticipation)
        return codes, panel.times.rename("cohort")
    return encode_groups(sample, by)


def _build_regressors(formulas: list[Formula], rows: IntArray) -> FloatArray:
    """Stack a constant and the formulas' columns."""
    designs = [formula.build_design(rows).values for formula in formulas if len(rows)]
    return np.column_stack([np.ones(len(rows)), *designs])


def _check_confounders(formula: Formula, response: Expression) -> None:
    """Reject confounders that depend on the outcome `response`, or on anything after the switch."""
    entity_terms = ["EntityEffects"] if formula.entity_effects else []
    entity_terms += [code for code, f in formula.factors.items() if _identifies_entities(f)]
    if entity_terms:
        raise FormulaError(
            f"{entity_terms[0]} in {formula.text!r} gives entities their own intercepts, which "
            "would condition on their later switches and outcomes. Remove it: the changes in "
            "the outcome already difference out each entity's level."
        )
    if formula.absorbed.has_extra_effects:
        raise FormulaError(
            "event_study cannot absorb FixedEffects(...). Write the groups as C(column), or "
            "use tm.Counterfactual."
        )
    check_outcome_not_regressor(formula, response)
    check_lead_covariates(formula)


def check_lead_covariates(formula: Formula) -> None:
    """Reject a factor that reads a later value of a time-varying column."""
    panel = formula.context.panel
    for code, factor in formula.factors.items():
        for name, lags in factor.column_lags.items():
            if min(lags) < 0 and not panel.is_exogenous_column(name):
                raise FormulaError(
                    f"{code} in {formula.text!r} reads {name!r} after the switch, so conditioning "
                    "on it can bias the effect. Use its current or lagged value."
                )


def _identifies_entities(factor: Expression) -> bool:
    """Return whether `factor` is categorical, time-invariant and averages < 2 entities a level."""
    if not factor.is_categorical or factor.missing_mask.all():
        return False
    rows = np.flatnonzero(~factor.missing_mask)
    entity = factor.context.panel.entity[rows]
    codes, levels = pd.factorize(factor.values[rows])
    return is_constant_by_group(codes, entity) and 2 * len(levels) > count_distinct(entity)
