"""Simulate a fitted model forward under two policies, and compare them in each replicate.

Every quantity is a deviation from its observed value, so each cell keeps its residual. With D the
direct effect of the scenario's treatment window against the observed one, and r the outcome's
autoregressive coefficients,

    dy(t) = D(t) + r1 dy(t-1) + r2 dy(t-2) + ... + b'dx(t).

The last term is for confounders x that have a response and are in the outcome formula. Any other
path through them is in D already or, under the likelihood, in the states of `lag_polynomial`.
Lags of the outcome inside a link are simulated by `LinkScenario`.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from .._typing import Array, FloatArray, IntArray, Label
from ..diagnostics import Diagnostic, check_at_most, emit_checks
from ..dynamics.lag_polynomial import advance_state
from ..formula.simulated import SimulatedPaths
from ..panel.treatment import Dose, HistoryPair
from ..results.effect import Effect
from ..results.groups import Groups
from ..results.scenario import Scenario
from ..thresholds import MAX_UNSUPPORTED_SHARE
from ..validation import format_count
from .effect_diagnostics import (
    check_horizon,
    describe_extrapolated,
    diagnose_lagged_effect,
    mark_rare_windows,
)
from .effects import FittedModel, MeansAndGradients
from .estimands import Estimand
from .outcome_model import DirectEffect, LinkScenario, OutcomeModel
from .parameters import Parameters, combine_jackknife_parts
from .policy import (
    OBSERVED,
    Policy,
    PolicyArgument,
    ScenarioDesign,
    ScenarioRange,
    encode_treatments,
)
from .treatment_terms import FormulaSource, TreatmentTerms, encode_window, tabulate_terms

# `support` counts the treatments that a policy sets with a propensity below `_MIN_PROPENSITY`.
_MIN_PROPENSITY = 0.01
_VALUES_PER_CHUNK = 2**21
_DOSE_FITS_PER_CHUNK = 25  # The cost is quadratic: each fit's windows are evaluated in all fits.
_ASSUMPTION = (
    "Each cell keeps its residual, which assumes that effects add and do not depend on the "
    "disturbance."
)


def run_scenario(
    fit: FittedModel,
    policy: PolicyArgument,
    versus: PolicyArgument,
    responses: str | Iterable[str] | None,
    scope: Mapping[str, object],
    start: Label,
    end: Label,
    where: str | None,
) -> Scenario:
    """Compare `policy` with `versus`. See `MSMResults.scenario`."""
    model = fit.outcome_model
    design = ScenarioDesign(fit, [policy, versus], responses, scope)
    scenario_range = ScenarioRange(model.sample, design, scope, start, end, where)
    emit_checks([scenario_range.gap_check])
    simulator = ScenarioSimulator(model, design, scenario_range)
    return PolicyComparison(fit, simulator, *design.policies)


@dataclass(frozen=True, eq=False)
class SimulatedOutcomes:
    """The output of a simulation under one policy.

    Attributes
    ----------
    treatment_values : (fits, panel rows) the treatments.
    change : (fits, panel rows) the change in the dependent variable as the formula writes it.
    effect : the same or, if that variable is a difference that the model solves, in its level.
    gradients : (panel rows, k) the first fit's derivatives of each change: in the coefficients of
        the treatment's terms, and then in a slope on each treatment in the window.
    """

    treatment_values: FloatArray
    change: FloatArray
    effect: FloatArray
    gradients: FloatArray


@dataclass(frozen=True, eq=False)
class ScenarioSimulator:
    """Simulates the outcome and the covariates that have a response, period by period."""

    outcome_model: OutcomeModel
    design: ScenarioDesign
    scenario_range: ScenarioRange

    def simulate(self, policy: Policy, parameters: Parameters, fits: slice) -> SimulatedOutcomes:
        """Simulate `policy` under `parameters`, and under the rows `fits` of `Response.slopes`."""
        model = self.outcome_model
        design = self.design
        sample = model.sample
        policy_mask = self.scenario_range.policy_mask
        shape = (len(parameters), len(sample.panel))
        if policy.rule:
            treated = sample.panel_treatment.astype(float)[None].repeat(len(parameters), axis=0)
        else:
            treated = np.where(policy_mask, policy.treatment_values, sample.panel_treatment)[None]
        keys = (design.outcome_key, *design.responses)
        changes = {key: np.zeros(shape) for key in keys}
        paths = SimulatedPaths(np.broadcast_to(treated, shape), changes)
        change = changes[design.outcome_key]
        regressor_count = len(sample.treatment.regressors)
        width = len(model.terms.coefficient_indices) + self._window_length * regressor_count
        transition = model.get_transition(parameters)
        outcome_state = transition.shape[1] - 1
        # The changes in the states and the inputs. The extra row, index -1, is for absent rows.
        series = np.zeros((shape[0], shape[1] + 1, transition.shape[3]))
        gradients = np.zeros((shape[1] + 1, width))
        is_observed = not policy.rule and np.array_equal(
            treated[0], sample.panel_treatment, equal_nan=True
        )
        link_scenario = None
        if model.feedback.link_lags is not None:
            link_scenario = LinkScenario(model, parameters)
            transition = transition[:, :, :1]  # `link_scenario` propagates the lags instead.
        for rows in [] if is_observed else self.scenario_range.periods:
            for name, response in design.responses.items():
                changes[name][:, rows] = response.compute_change(rows, paths, fits)
            if policy.rule and len(policy_rows := rows[policy_mask[rows]]):
                decisions = policy.rule(policy_rows, paths)
                codes = encode_treatments(decisions, sample.treatment, f"The rule {policy.name}")
                treated[:, policy_rows] = codes.reshape(-1, len(policy_rows))
            direct, gradients[rows], inputs = self._compute_direct_effects(
                rows, treated, parameters, link_scenario
            )
            if design.mediators and len(sample_rows := np.intersect1d(rows, sample.rows)):
                simulated = design.mediators.evaluate(sample_rows, paths)
                baseline = design.mediators.evaluate(sample_rows, replace(paths, changes={}))
                shifts = simulated - baseline
                index = np.searchsorted(rows, sample_rows)
                columns = np.array(design.mediator_indices)
                direct[:, index] += np.matvec(shifts, parameters.coefficients[:, columns])
                if model.uses_likelihood:
                    inputs[:, index[:, None], regressor_count + columns] += shifts
            rows_by_lag = [
                sample.panel.find_lagged_rows(rows, lag) for lag in range(1, transition.shape[2])
            ]
            current = encode_window(sample.treatment, treated[:, rows].reshape(-1, 1))
            series[:, rows] = advance_state(
                transition,
                [series[:, lagged_rows] for lagged_rows in rows_by_lag],
                inputs,
                direct,
                current.reshape(len(treated), len(rows), -1),
                model.moderator_states,
            )
            change[:, rows] = series[:, rows, outcome_state]
            if lag := model.feedback.difference_lag:
                change[:, rows] -= series[
                    :, sample.panel.find_lagged_rows(rows, lag), outcome_state
                ]
            autoregression = transition[0, -1, 1:, outcome_state]
            for lagged_rows, coefficient in zip(rows_by_lag, autoregression, strict=True):
                gradients[rows] += coefficient * gradients[lagged_rows]
        effect = series[:, :-1, outcome_state]
        return SimulatedOutcomes(paths.treatment_values, change, effect, gradients[:-1])

    def count_series(self, parameters: Parameters) -> int:
        """Count the states and inputs that a simulation stores for each fit and row."""
        link_lags = self.outcome_model.feedback.link_lags
        feature_count = 0 if link_lags is None else len(link_lags.loadings)
        return int(self.outcome_model.get_transition(parameters).shape[3]) + feature_count

    def make_windows(self, rows: IntArray, treated: FloatArray) -> tuple[Array, Array]:
        """Return the (fits, rows, lags) simulated and (rows, lags) observed treatment windows."""
        panel = self.outcome_model.sample.panel
        observed = self._observed_windows[rows]
        windows = observed[None].repeat(len(treated), axis=0)
        for lag in range(int(min(self.outcome_model.direct_lag_length, self._window_length))):
            earlier = panel.find_lagged_rows(rows, lag)
            is_set = (earlier >= 0) & self.scenario_range.policy_mask[earlier]
            windows[:, is_set, lag] = treated[:, earlier[is_set]]
        return windows, observed

    @cached_property
    def _window_length(self) -> int:
        """The periods in a window: all that the model reads, and that the scenario can change."""
        model = self.outcome_model
        periods = self.scenario_range.periods
        first, last = (model.sample.panel.period[periods[end][0]] for end in (0, -1))
        lag_length = (
            last - first + 1 if math.isinf(model.direct_lag_length) else model.direct_lag_length
        )
        return int(
            max(lag_length, model.history_mode.length + 1 if model.history_mode.length else 0)
        )

    @cached_property
    def _observed_windows(self) -> Array:
        sample = self.outcome_model.sample
        all_rows = np.arange(len(sample.panel))
        return sample.treatment.build_windows(sample.panel, all_rows, self._window_length)

    @cached_property
    def _terms(self) -> TreatmentTerms:
        """The treatment's terms; a table if one covers every window, up to 40 times faster."""
        model = self.outcome_model
        terms = model.terms
        if not isinstance(terms.source, FormulaSource):
            return terms
        table = tabulate_terms(terms, model.sample, model.never_treated_path, self._window_length)
        return replace(terms, source=table) if table.is_complete else terms

    def _compute_direct_effects(
        self,
        rows: IntArray,
        treated: FloatArray,
        parameters: Parameters,
        link_scenario: LinkScenario | None,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the (fits, rows) direct effects, the first fit's gradients, and the inputs.

        Fits mostly agree on a row's window, so each distinct (row, window) is evaluated once.
        """
        model = self.outcome_model
        terms = self._terms
        windows, observed = self.make_windows(rows, treated)
        stacked = windows.reshape(-1, self._window_length)
        row_index = np.tile(np.arange(len(rows)), len(windows))
        inverse = row_index
        if len(windows) > 1:
            for column in stacked.T:
                inverse = pd.factorize(inverse * len(stacked) + pd.factorize(column)[0])[0]
        distinct = np.empty(inverse.max() + 1, dtype=np.int64)
        distinct[inverse] = np.arange(len(inverse))
        cells = model.sample.find_next_cell(rows)
        pair = (stacked[distinct], observed[row_index[distinct]])
        source = cells[row_index[distinct]]
        baseline = terms.evaluate_windows(cells, observed)[row_index[distinct]]
        encoded = [encode_window(model.sample.treatment, window) for window in pair]
        effect = DirectEffect(
            source,
            terms.evaluate_windows(source, pair[0]) - baseline,
            baseline - terms.observed[source],
            encoded[0] - encoded[1],
            *(
                model.history_mode.encode_histories(window[:, : model.history_mode.length])
                for window in pair
            ),
        )
        inverse = inverse.reshape(len(windows), -1)
        if link_scenario is None:
            values = np.take_along_axis(model.evaluate(effect, parameters), inverse, axis=1)
        else:
            values = link_scenario.advance(cells, effect.base[inverse[:1]], effect.change[inverse])
        inputs = np.empty((*values.shape, 0))
        if model.uses_likelihood:
            inputs = model.compute_inputs(effect)[np.broadcast_to(inverse, values.shape)]
        return values, np.hstack([effect.change, effect.treatments])[inverse[0]], inputs


class PolicyComparison(Scenario):
    """The outcomes under `policy` minus those under `versus`, in the fit and its replicates."""

    def __init__(
        self, fit: FittedModel, simulator: ScenarioSimulator, policy: Policy, versus: Policy
    ) -> None:
        self._fit = fit
        self._simulator = simulator
        self._policy = policy
        self._versus = versus
        self.name = f"{policy.name} against {versus.name}"
        self.outcome_name = fit.info.endog_names
        self.sample = simulator.outcome_model.sample
        self.averaged_mask = simulator.scenario_range.averaged_mask

    def _compute_outcomes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's observed outcome, and its outcome and treatment under the policy."""
        outcomes = self._estimated_outcomes[0]
        rows = self.sample.rows
        observed = self._fit.info.outcome
        is_gap = self._simulator.scenario_range.gap_mask
        nan_offset = np.where(is_gap, np.nan, 0.0)
        simulated = observed + outcomes.change[0, rows]
        return observed, simulated + nan_offset, outcomes.treatment_values[0, rows] + nan_offset

    def _compare_with_observed(self) -> PolicyComparison:
        """The same policy against the observed one, on the scale of `outcomes`."""
        fit = self._fit.to_dependent_scale()
        observed = Policy(OBSERVED, self.sample.panel_treatment)
        return PolicyComparison(fit, self._simulator, self._policy, observed)

    def _estimate_effect(self, groups: Groups, sign: float = 1.0, cost: float = 0.0) -> Effect:
        """Estimate `sign` times the outcome's difference, minus `cost` times the treatment's."""
        fit = self._fit
        model = fit.outcome_model
        scenario_range = self._simulator.scenario_range
        design = self._simulator.design
        checks = [scenario_range.gap_check]
        if scenario_range.count_lags(self.averaged_mask):
            checks += diagnose_lagged_effect(model, fit.rank, design.fixed_mediators)
        checks.append(self._diagnose_support())
        max_lag = scenario_range.count_lags(groups.cells)
        check_horizon(model, max_lag)
        # Only the length of these histories matters; the policies set the treatments.
        histories: list[HistoryPair] = [(None, (None,) * (max_lag + 1))]
        estimand = Estimand(
            self.name,
            histories,
            self.averaged_mask,
            separated_mask=scenario_range.requested_mask,
            is_requested=True,
        )
        values, gradients = self._compute_means(groups, sign, cost)
        shares = fit.compute_fitted_shares(estimand, groups)
        if cost and (shares < 1).any():
            raise ValueError(
                "cost= cannot go with a link and entities or periods whose outcome never "
                "varies, as the rules are not run there. Leave it out, or use a linear model."
            )
        effect = fit.build_effect(estimand, groups, values * shares, gradients, checks)
        notes = effect.notes + describe_extrapolated(effect.extrapolated, groups.index)
        notes += design.notes + scenario_range.notes
        for name, response in design.responses.items():
            rows = format_count(response.row_count, "row")
            notes.append(f"{name} responds as fitted on {rows}.")
        return replace(effect, notes=[*notes, _ASSUMPTION], estimand_and_groups=None)

    def _compute_means(self, groups: Groups, sign: float, cost: float) -> MeansAndGradients:
        """Average the policies' difference in value, in the point estimate and each replicate."""
        fit = self._fit
        model = fit.outcome_model
        sample = self.sample
        scenario_range = self._simulator.scenario_range
        rows = sample.rows[groups.cells]

        def compute_value(outcomes: SimulatedOutcomes) -> FloatArray:
            change = outcomes.change if model.reports_differences else outcomes.effect
            if not cost:
                return sign * change[:, rows]
            treatment = replace(sample.treatment, values=outcomes.treatment_values[:, rows].ravel())
            amounts = (
                treatment.treated_mask
                if treatment.kind == "categorical"
                else treatment.numeric_values
            )
            return sign * change[:, rows] - cost * amounts.reshape(-1, len(rows))

        def compute_difference(parameters: Parameters, fits: slice) -> FloatArray:
            if fits.start == 0:
                first, second = self._estimated_outcomes
            else:
                first, second = self._simulate_policies(parameters, fits)
            return compute_value(first) - compute_value(second)

        has_rule = self._policy.rule or self._versus.rule
        chunk_size = _VALUES_PER_CHUNK // len(sample.panel) + 1
        series_count = self._simulator.count_series(fit.point_estimate)
        chunk_size = chunk_size // series_count + 1
        if has_rule and isinstance(sample.treatment, Dose):
            chunk_size = min(chunk_size, _DOSE_FITS_PER_CHUNK)
        # A rule's decisions are not differentiable, so the delta method's small steps are scaled up
        # to whole standard errors.
        step_scale = 1.0
        if has_rule and fit.uncertainty:
            step_scale = 1 / fit.uncertainty.step
        values = fit.average_by_replicate(groups, compute_difference, chunk_size, step_scale)

        first, second = self._estimated_outcomes
        cell_gradients = (first.gradients - second.gradients)[rows]
        mean_gradients = sign * groups.compute_means(cell_gradients.T).T
        gradients, window_gradients = np.hsplit(
            mean_gradients, [len(model.terms.coefficient_indices)]
        )
        # A policy that affects under half of the entities selects a subgroup, as `where` does.
        is_affected = cell_gradients.any(axis=1)
        entity = sample.entity[groups.cells]
        affects_few = 2 * len(np.unique(entity[is_affected])) < len(np.unique(entity))
        is_subgroup = groups.has_filter or not scenario_range.where_mask.all() or affects_few
        subgroups = groups.reweight(np.where(is_affected, 1, 1e-9))
        subgroups = replace(
            subgroups, has_filter=is_subgroup, eligible_mask=scenario_range.start_mask
        )
        values += fit.compute_shrinkage_shifts(subgroups, window_gradients[None])[0]
        return values, gradients

    def _count_support(self) -> pd.DataFrame:
        """Count the cells that each policy changes, and those with low support."""
        return self._support.copy()

    @cached_property
    def _support(self) -> pd.DataFrame:
        fit = self._fit
        rows = self.sample.rows[self.averaged_mask]
        counts = {}
        for label, outcomes in zip(("policy", "versus"), self._estimated_outcomes, strict=True):
            (windows,), observed = self._simulator.make_windows(rows, outcomes.treatment_values)
            is_changed = (windows != observed).any(axis=1)
            is_rare = mark_rare_windows(fit.outcome_model, fit.weight, windows[is_changed])
            counts[label] = {
                "cells": len(rows),
                "changed": is_changed.sum(),
                "rare_history": is_rare.sum(),
                "low_propensity": self._count_low_propensity(outcomes.treatment_values[0]),
            }
        return pd.DataFrame.from_dict(counts, "index").astype("Int64")

    def _count_low_propensity(self, treated: FloatArray) -> int | None:
        """Count the departures from the observed treatment with a propensity near zero.

        Propensities condition on the observed past, so only rows whose previous treatment is as
        observed are counted.
        """
        weights = self._fit.ipw
        sample = self.sample
        if weights is None:
            return None
        rows = weights._propensity_rows
        observed = sample.panel_treatment
        differs = (treated != observed) & ~np.isnan(observed)
        departs = (differs & (sample.panel.lag_values(1.0 * differs, 1) != 1))[rows]
        if sample.treatment.is_binary:
            propensity = weights._propensity
            probability = np.where(treated[rows] == 1, propensity, 1 - propensity)
        elif weights._fitted is None:
            return None
        elif isinstance(sample.treatment, Dose):
            std_dev = np.nanstd(observed[rows] - weights._fitted[:, 0])
            residual = treated[rows] - weights._fitted[:, 0]
            probability = scipy.special.ndtr(-np.abs(residual) / std_dev)
        else:
            levels = np.nan_to_num(treated[rows]).astype(int)
            probability = weights._fitted[np.arange(len(rows)), levels]
        return int((departs & (probability < _MIN_PROPENSITY)).sum())

    def _diagnose_support(self) -> Diagnostic:
        rare, changed = self._support[["rare_history", "changed"]].sum()
        message = (
            f"This scenario extrapolates: {rare:,} of the {format_count(changed, 'cell')} that it "
            "changes get a history that few or no cells have had."
        )
        share = rare / max(changed, 1)
        advice = "See support(), and ask for a policy nearer the data."
        return check_at_most("support-histories", share, MAX_UNSUPPORTED_SHARE, message, advice)

    @cached_property
    def _estimated_outcomes(self) -> list[SimulatedOutcomes]:
        return self._simulate_policies(self._fit.point_estimate, slice(0, 1))

    def _simulate_policies(self, parameters: Parameters, fits: slice) -> list[SimulatedOutcomes]:
        """Simulate `policy` and `versus`, and combine the changes over the jackknife's fits."""
        parameter_sets = self._fit.split_jackknife(parameters)
        outcomes = []
        for policy in (self._policy, self._versus):
            runs = [self._simulator.simulate(policy, values, fits) for values in parameter_sets]
            change = combine_jackknife_parts([run.change for run in runs])
            effect = combine_jackknife_parts([run.effect for run in runs])
            outcomes.append(replace(runs[0], change=change, effect=effect))
        return outcomes
