"""Estimate any effect from a fitted model, without refitting.

An effect is a mean over cells of a contrast between two treatment histories. Its standard error
comes from the same mean under each parameter draw. The "fits" axis of an array holds the point
estimate first, and then those draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import split_into_chunks, sum_by_group
from ..diagnostics import Diagnostic
from ..dynamics.lag_polynomial import LongRunDenominator, compute_long_run
from ..exceptions import FormulaError
from ..inference.estimates import Estimates, RatioEstimates
from ..panel.treatment import HistoryPair, TreatmentPath
from ..results.groups import Groups, encode_groups
from ..tensor.random_slopes import DIMENSIONS, regress_on_window
from ..thresholds import SMALL_UNIT_COUNT
from ..weights.results import IPWResults
from . import effect_diagnostics as diagnostics
from .effect_diagnostics import ModelEffect
from .estimands import Estimand, list_main_estimands
from .fit_info import FitInfo
from .outcome_model import DirectEffect, LinkSimulator, OutcomeModel
from .parameters import Parameters, apply_jackknife, combine_jackknife_parts
from .variance import TwoWay, Uncertainty

_CHUNK_VALUE_COUNT = 250_000  # A chunk of this size fits in the CPU cache.
_LONG_RUN_PERIODS = 500  # Approximates the long run where that has no closed form.

# Maps parameters, and their slice of the fits axis, to the (fits, cells) values of chosen cells.
Evaluator = Callable[[Parameters, slice], FloatArray]
# The (fits, groups) means, and the estimate's (groups, m) derivatives in the coefficients of the
# treatment's terms.
MeansAndGradients = tuple[FloatArray, FloatArray]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The contents of `MSMResults`, which is also all that `save` writes.

    Attributes
    ----------
    uncertainty : the sampling error of `point_estimate`; None for a fit without standard errors.
    fitted, weight : (cells,) the fitted values and the regression weights.
    ipw : the estimated weights; None without a propensity.
    selection : the candidate sizes of the tensor; None if its size was given.
    """

    outcome_model: OutcomeModel
    point_estimate: Parameters
    uncertainty: Uncertainty | None
    fitted: FloatArray
    weight: FloatArray
    info: FitInfo
    ipw: IPWResults | None = None
    selection: pd.DataFrame | None = None

    @property
    def has_effects(self) -> bool:
        """Whether anything in the model depends on the treatment."""
        return bool(self.outcome_model.terms.coefficient_indices or self.point_estimate.rank)

    @property
    def rank(self) -> int:
        """The number of history-invariant factors and three-way components together."""
        return self.point_estimate.rank + self.info.n_factors

    @property
    def is_heterogeneous(self) -> bool:
        """Whether the tensor lets effects differ from cell to cell."""
        return bool(self.point_estimate.rank or self.info.slope_dimensions or self.info.moderators)

    @property
    def omits_non_switchers(self) -> bool:
        """Whether effects vary, and those of entities that never switch are not identified."""
        has_entity_terms = (
            "EntityEffects" in self.info.absorbed or "entity" in self.info.slope_dimensions
        )
        return self.outcome_model.uses_likelihood and self.is_heterogeneous and has_entity_terms

    @property
    def resid(self) -> FloatArray:
        """Each cell's outcome minus its fitted value."""
        return self.info.outcome - self.fitted

    @property
    def coefficient_gradients(self) -> FloatArray:
        """The Jacobian of all coefficients with respect to the treatment terms' coefficients."""
        return np.eye(len(self.info.exog_names))[:, self.outcome_model.terms.coefficient_indices]

    @cached_property
    def coefficients(self) -> Estimates:
        """The reported coefficients, with their standard errors."""
        fitted = self.point_estimate.coefficients[0]
        uncertainty = self.uncertainty
        shrinkage = self.info.shrinkage
        value = fitted if shrinkage is None else fitted + shrinkage[1:]
        if uncertainty is None:
            return Estimates.without_errors(value)
        draws = uncertainty.parameter_draws.coefficients
        if shrinkage is not None:
            draws = value + shrinkage[0] * (draws - fitted)
        gradients = self.coefficient_gradients
        return uncertainty.compute_estimates(value, draws, gradients, is_coefficients=True)[0]

    def check_has_effects(self) -> None:
        """Raise `FormulaError` if nothing in the model depends on the treatment."""
        if not self.has_effects:
            raise FormulaError(
                "No term of the outcome formula mentions the treatment, and the rank is 0, so the "
                "model has no effects. Add the treatment to the formula."
            )

    def to_dependent_scale(self) -> Self:
        """Return a copy whose effects are on a differenced dependent variable, not its level."""
        return replace(self, outcome_model=replace(self.outcome_model, reports_differences=True))

    def with_parameters(
        self, parameters: Parameters, uncertainty: Uncertainty | None = None
    ) -> Self:
        """Return a copy that uses other `parameters`, and does not correct their shrinkage."""
        info = replace(self.info, random_slopes=[])
        return replace(self, point_estimate=parameters, uncertainty=uncertainty, info=info)

    def split_jackknife(self, parameters: Parameters) -> list[Parameters]:
        """Return the fits to the whole panel and its halves under the jackknife; else the only one.

        Effects mediated by the outcome's lags are not linear in the coefficients, so the jackknife
        combines the effects instead of the coefficients.
        """
        is_jackknife = self.outcome_model.link.is_linear and parameters.index.size
        return parameters.split_jackknife_fits() if is_jackknife else [parameters]

    def select_groups(self, estimand: Estimand, groups: Groups | None = None) -> Groups:
        """Choose the cells of an average."""
        sample = self.outcome_model.sample
        groups = Groups.select(sample, estimand.eligible_mask) if groups is None else groups
        if self.omits_non_switchers:
            groups = groups.restrict(sample.mark_treatment_variation(sample.entity)[sample.entity])
        if estimand.per_unit:
            treatment = sample.treatment
            reference = replace(
                treatment, values=np.array([treatment.reference], float)
            ).numeric_values
            doses = treatment.numeric_values[sample.rows[groups.cells]] - reference
            if doses.min() < 0 < doses.max():
                return replace(groups, doses=doses)
        return groups

    def estimate_main_effects(self) -> list[ModelEffect]:
        """Estimate the identified effects of the summary's table."""
        model = self.outcome_model
        if not self.has_effects or model.feedback.leads or model.feedback.effects_error:
            return []
        return [
            self.estimate_identified_effect(estimand)
            for estimand in list_main_estimands(model)
            if max(estimand.max_lags) < model.unconfounded_lag_count
        ]

    def estimate_identified_effect(
        self, estimand: Estimand, groups: Groups | None = None
    ) -> ModelEffect:
        """Estimate an effect for the user: raise or return NaN where it is not identified."""
        diagnostics.check_estimand(self.outcome_model, estimand, self.point_estimate.rank)
        effect = self.estimate_effect(estimand, groups)
        return diagnostics.mask_unidentified(self.outcome_model, self.info, effect)

    def estimate_effect(self, estimand: Estimand, groups: Groups | None = None) -> ModelEffect:
        """Estimate an effect, with its standard errors, notes and diagnostics."""
        self.check_has_effects()
        groups = self.select_groups(estimand, groups)
        values, gradients = self.average_estimand(estimand, groups)
        shares = self.compute_fitted_shares(estimand, groups)
        values = values * shares.repeat(len(estimand.comparisons), axis=1)
        checks = diagnostics.diagnose_estimand(
            self.outcome_model, estimand, groups.cells, self.weight, self.rank
        )
        return self.build_effect(estimand, groups, values, gradients, checks)

    def compute_effect(self, estimand: Estimand) -> float:
        """Evaluate a single comparison, without standard errors or warnings."""
        groups = self.select_groups(estimand)
        difference = self.compute_difference(*estimand.comparisons[0], groups.cells)
        mean = groups.compute_means(difference).item()
        share = replace(self, uncertainty=None).compute_fitted_shares(estimand, groups).item()
        return float(mean * share * estimand.scale)

    def compute_difference(
        self, first: TreatmentPath | None, second: TreatmentPath, cells: IntArray | None = None
    ) -> FloatArray:
        """Return each cell's outcome under `first` (None: observed) minus that under `second`."""
        self.check_has_effects()
        model = self.outcome_model
        cells = np.arange(len(model.sample)) if cells is None else cells
        fits = self.split_jackknife(self.point_estimate)
        differences = [model.compute_difference(fit, first, second, cells) for fit in fits]
        return combine_jackknife_parts(differences)

    def build_effect(
        self,
        estimand: Estimand,
        groups: Groups,
        values: FloatArray,
        gradients: FloatArray,
        checks: list[Diagnostic],
    ) -> ModelEffect:
        """Attach standard errors, labels, notes and further diagnostics to an effect's means."""
        model = self.outcome_model
        sample = model.sample
        rank = self.point_estimate.rank
        if not estimand.is_requested:
            checks = list(map(diagnostics.demote_support_check, checks))
        max_lag = (
            sample.panel.periods_since_entry.max()
            if estimand.is_long_run
            else max(estimand.max_lags)
        )
        notes = diagnostics.list_effect_notes(model, self.info, rank, estimand, groups, max_lag)
        estimates = Estimates.without_errors(values[0])
        if (uncertainty := self.uncertainty) is not None:
            if estimand.is_long_run:
                estimates, is_masked = self._estimate_ratios(uncertainty, values, gradients)
            else:
                estimates, is_masked = uncertainty.compute_estimates(
                    values[0], values[1:], gradients
                )
            notes += uncertainty.list_df_notes(estimand.name, estimates, gradients)
            nan_gradients = gradients[is_masked]
            checks.append(
                uncertainty.diagnose_nan_std_errors(
                    estimand.name, sample, nan_gradients, self.resid
                )
            )
        index = groups.index
        if (labels := estimand.index) is not None:
            index = labels if index is None else pd.MultiIndex.from_product([index, labels])
        counts = {
            "cells": np.bincount(groups.group),
            "effective_entities": groups.count_effective_units(sample.entity),
        }
        comparison_count = len(estimand.comparisons)
        axis_names = ("horizon", "dose", sample.times.name)
        uses_link_lags = max_lag > 0 and model.feedback.link_lags is not None
        can_vary = rank or self.info.moderators or uses_link_lags
        effect = ModelEffect(
            name=diagnostics.format_effect_name(model, estimand, groups, max_lag),
            estimates=estimates,
            index=index,
            counts={name: count.repeat(comparison_count) for name, count in counts.items()},
            notes=notes,
            checks=checks + groups.checks,
            over_time=index is not None and index.names[-1] in axis_names,
            doses=sample.current_treatment
            if labels is not None and labels.name == "dose"
            else None,
            meaning=estimand.meaning,
            estimand_and_groups=(estimand, groups),
            is_equal_across_groups=not can_vary
            and diagnostics.are_equal_by_assumption(model, groups, gradients),
            extrapolated=diagnostics.find_extrapolated(model, self.info, rank, groups),
        )
        return diagnostics.mask_out_of_range(model, self.info, effect)

    @property
    def is_long_run_unbounded(self) -> bool:
        """Whether the 95% interval of the long run's denominator contains 0."""
        denominator = self._long_run_denominator
        if self.uncertainty is None:
            return False
        values = denominator.values
        gradient = np.zeros((1, len(self.outcome_model.terms.coefficient_indices)))
        estimates, _ = self.uncertainty.compute_estimates(values[:1], values[1:, None], gradient)
        return bool(estimates.compute_interval(0.05)[0][0] <= 0 or denominator.is_often_explosive)

    def _estimate_ratios(
        self, uncertainty: Uncertainty, ratios: FloatArray, gradients: FloatArray
    ) -> tuple[Estimates, BoolArray]:
        """Attach standard errors and Fieller's intervals to `ratios`."""
        draws, joint_draws = self._long_run_denominator.linearise_ratios(ratios)
        estimates, is_masked = uncertainty.compute_estimates(ratios[0], draws, gradients)
        joint_gradients = np.pad(gradients, ((0, 1), (0, 0)))
        joint = uncertainty.attach_errors(np.append(ratios[0], 1.0), joint_draws, joint_gradients)
        return RatioEstimates.from_estimates(estimates, joint.cov_factor), is_masked

    @cached_property
    def _long_run_denominator(self) -> LongRunDenominator:
        """The long-run denominator; `EstimationError` if the fit or a half-panel is explosive."""
        fits = [*self._list_jackknife_fits(), self]
        return LongRunDenominator.from_transitions([fit._stack_transitions() for fit in fits])

    def _list_jackknife_fits(self) -> list[Self]:
        """List the fits to the whole panel and its halves; none without the jackknife."""
        estimates = self.split_jackknife(self.point_estimate)
        if len(estimates) == 1:
            return []
        if self.uncertainty is None:
            return list(map(self.with_parameters, estimates))
        draws = self.split_jackknife(self.uncertainty.parameter_draws)
        uncertainties = [replace(self.uncertainty, parameter_draws=values) for values in draws]
        return list(map(self.with_parameters, estimates, uncertainties, strict=True))

    @property
    def _parameter_sets(self) -> list[Parameters]:
        draws = [self.uncertainty.parameter_draws] if self.uncertainty else []
        return [self.point_estimate, *draws]

    def _stack_transitions(self) -> FloatArray:
        return np.vstack(list(map(self.outcome_model.get_transition, self._parameter_sets)))

    def average_estimand(self, estimand: Estimand, groups: Groups) -> MeansAndGradients:
        """Average an estimand's comparisons, ordered by group and then by comparison."""
        if fits := self._list_jackknife_fits():
            whole, first, second = (fit.average_estimand(estimand, groups) for fit in fits)
            return apply_jackknife(whole[0], first[0], second[0]), whole[1]
        is_lagged = estimand.is_long_run or estimand.length > 1
        if is_lagged and self.outcome_model.feedback.link_lags is not None:
            means = [
                self._average_simulation(pair, groups, estimand.is_long_run)
                for pair in estimand.comparisons
            ]
        else:
            means = self._sum_direct_effects(estimand, groups)
        values = np.stack([mean[0] for mean in means], axis=-1) * estimand.scale
        gradients = np.stack([mean[1] for mean in means], axis=1) * estimand.scale
        return values.reshape(len(values), -1), gradients.reshape(values[0].size, -1)

    def average_by_replicate(
        self,
        groups: Groups,
        evaluate: Evaluator,
        chunk_size: int,
        step_scale: float = 1.0,
        evaluate_noise: Evaluator | None = None,
    ) -> FloatArray:
        """Return the (fits, groups) means of the values that `evaluate` gives the groups' cells.

        Each draw's mean is weighted by its bootstrap multipliers. A unit's multiplier scales all
        its cells alike, so it does not change the unit's loadings, and the bootstrap variance of a
        mean over G units omits 1/G of their error variance. That is added as normal noise.

        Parameters
        ----------
        chunk_size : the number of draws that are evaluated at once.
        step_scale : multiplies the draws' deviations from the estimate, and divides the means'.
        evaluate_noise : for values that are linear in the loadings, the effect of the noise alone.
            Without it, the noise for the smallest group's G is added to the draws' loadings.
        """
        means = [groups.compute_means(evaluate(self.point_estimate, slice(0, 1)))]
        if (uncertainty := self.uncertainty) is None:
            return means[0]
        noise_scale = np.zeros(len(groups))
        if self.point_estimate.rank:
            unit_counts = groups.count_effective_units(uncertainty.unit)
            noise_scale = np.where(unit_counts < SMALL_UNIT_COUNT, unit_counts**-0.5, 0)
        noise = self._loading_noise if noise_scale.any() else None
        for chunk in split_into_chunks(len(uncertainty.parameter_draws), chunk_size):
            fits = slice(chunk.start + 1, chunk.stop + 1)
            draws = self.point_estimate.scale_deviations(
                uncertainty.parameter_draws[chunk], step_scale
            )
            if noise is not None and evaluate_noise is None:
                mode = uncertainty.units.mode
                loadings = getattr(draws, mode) + noise_scale.max() * getattr(noise[chunk], mode)
                draws = replace(draws, **{mode: loadings})
            mean = groups.compute_means(
                evaluate(draws, fits), uncertainty.draw_multipliers(chunk, groups.cells)
            )
            if noise is not None and evaluate_noise is not None:
                mean += noise_scale * groups.compute_means(evaluate_noise(noise[chunk], fits))
            means.append(mean if step_scale == 1 else means[0] + (mean - means[0]) / step_scale)
        return np.vstack(means)

    @cached_property
    def _loading_noise(self) -> Parameters | None:
        return None if self.uncertainty is None else self.uncertainty.draw_loading_noise()

    def _sum_direct_effects(self, estimand: Estimand, groups: Groups) -> list[MeansAndGradients]:
        """Average each comparison as the sum of its direct effects, propagated through the lags."""
        model = self.outcome_model
        if estimand.is_long_run:
            responses = compute_long_run(self._stack_transitions())[0][None]
            differences = [[(0, *pair)] for pair in estimand.comparisons]
        else:
            responses = model.compute_responses(self._stack_transitions(), estimand.length)
            differences = [model.list_differences(*pair) for pair in estimand.comparisons]
        # Horizons share most of their direct effects, so each distinct one is averaged once.
        values = {}
        gradients = {}
        window_changes = []
        for key in dict.fromkeys(key for keys in differences for key in keys):
            effect = model.build_direct_effect(*key, groups.cells)
            response = responses[key[0]]
            values[key] = self._average_direct_effect(effect, response, groups)
            gradients[key] = response[0, 0] * groups.compute_means(effect.change.T).T
            window_changes.append(groups.compute_means(effect.treatments.T).T)
        shifts = self.compute_shrinkage_shifts(groups, np.array(window_changes))
        for key, shift in zip(values, shifts, strict=True):
            values[key] = values[key] + responses[key[0], :, :1] * shift
        extra_periods = _LONG_RUN_PERIODS if estimand.is_long_run else 0
        means = []
        for pair, keys in zip(estimand.comparisons, differences, strict=True):
            with np.errstate(all="ignore"):  # The long run's errors omit the explosive draws.
                moderation = [
                    model.compute_moderation(
                        fits, pair, groups.cells, groups.compute_means, extra_periods
                    )
                    for fits in self._parameter_sets
                ]
                total = np.sum([values[key] for key in keys], axis=0) + np.vstack(moderation)
            means.append((total, np.sum([gradients[key] for key in keys], axis=0)))
        return means

    def _average_direct_effect(
        self, effect: DirectEffect, response: FloatArray, groups: Groups
    ) -> FloatArray:
        """Return the (fits, groups) means of `effect`, times each fit's impulse `response`."""
        model = self.outcome_model
        estimate = self.point_estimate
        uncertainty = self.uncertainty
        has_tensor = estimate.rank or estimate.transition.size or estimate.random_slopes.size
        is_linear = model.link.is_linear and not has_tensor and groups.doses is None
        if is_linear and (effect.change == effect.change[0]).all():  # The same in every cell.
            coefficients = np.vstack([fits.coefficients for fits in self._parameter_sets])
            constant = coefficients[:, model.terms.coefficient_indices] @ effect.change[0]
            return np.repeat(response * constant[:, None], len(groups), axis=1)
        chunk_size = max(1, _CHUNK_VALUE_COUNT // len(groups.cells))
        if uncertainty and not (
            uncertainty.log or model.link.is_linear or model.link.extra_effects
        ):
            draws = uncertainty.parameter_draws
            if chunk_size < len(draws):  # The delta method needs only first-order changes.
                mean = groups.compute_means(model.propagate(effect, estimate, response[:1]))
                changes = model.compute_linear_changes(
                    effect, estimate, draws, groups.averaging_matrix
                )
                return np.vstack([mean, mean + changes])
        return self.average_by_replicate(
            groups,
            lambda draws, fits: model.propagate(effect, draws, response[fits]),
            chunk_size,
            evaluate_noise=lambda noise, fits: model.propagate(effect, noise, response[fits, :1]),
        )

    def _average_simulation(
        self, pair: HistoryPair, groups: Groups, is_long_run: bool
    ) -> MeansAndGradients:
        """Average a contrast, or its limit, by simulating the lags inside a link."""
        model = self.outcome_model
        cells = np.arange(len(model.sample)) if is_long_run else groups.cells
        selection = groups.cells if is_long_run else slice(None)
        arms = [model.list_periods(path, len(pair[1]), cells) for path in pair]

        def compute_contrast(parameters: Parameters, _: slice) -> FloatArray:
            simulator = LinkSimulator(model, parameters)
            if is_long_run:
                means = [simulator.compute_limits(arm[-1][1]) for arm in arms]
            else:
                extrapolate = pair[0] is not None
                means = [simulator.compute_means(arm, extrapolate=extrapolate) for arm in arms]
            return np.subtract(*means)[:, selection]

        chunk_size = _CHUNK_VALUE_COUNT // len(model.sample) // 4 + 1
        with np.errstate(all="ignore"):  # `build_effect` sets explosive effects to NaN.
            values = self.average_by_replicate(groups, compute_contrast, chunk_size)
        changes = [first[1][0] - second[1][0] for first, second in zip(*arms, strict=True)]
        return values, groups.compute_means(np.sum(changes, axis=0)[selection].T).T

    def compute_shrinkage_shifts(self, groups: Groups, window_changes: FloatArray) -> FloatArray:
        """Return the (k, fits, groups) shifts that undo the random slopes' shrinkage in k means.

        `window_changes` is (k, groups, lags * m): each mean's change in the treatment window.
        """
        if not (self.info.random_slopes and groups.has_selection):
            return np.zeros((len(window_changes), 1, 1))
        slopes = _compute_group_slopes(self, groups)
        return np.einsum("fgd,kgd->kfg", slopes, window_changes[:, :, : slopes.shape[2]])

    def compute_fitted_shares(self, estimand: Estimand, groups: Groups) -> FloatArray:
        """Return the estimation sample's (fits, groups) share of each group, times the bias factor.

        Under a link, an entity, period or group whose outcome never varies has an infinite fixed
        effect (separation). Its rows are dropped from the fit, and count in averages with an effect
        of zero: the other cells are selected on their outcomes, so their average is too large.
        """
        model = self.outcome_model
        if estimand.separated_rule == "none" or not len(model.separated_rows):
            return np.full((1, len(groups)), model.bias_multiplier)
        separated = replace(model.sample, rows=model.separated_rows)
        codes, labels = encode_groups(separated, groups.by)
        if groups.index is not None and labels is not None:
            codes = np.append(groups.index.get_indexer(labels), -1)[codes]
        is_included = estimand.mark_separated_rows(model) & (codes >= 0)
        is_included &= groups.row_weights[separated.rows] > 0
        rows = np.concatenate([model.sample.rows[groups.cells], separated.rows[is_included]])
        group = np.concatenate([groups.group, len(groups) + codes[is_included]])
        uncertainty = self.uncertainty and _reindex_units(self.uncertainty, rows)
        shares = []
        for _, multipliers in _iterate_replicates(self.point_estimate, uncertainty, len(rows)):
            sums = sum_by_group(multipliers.T, group, 2 * len(groups), groups.row_weights[rows])
            fitted_sums, separated_sums = np.split(sums.T, 2, axis=1)
            shares.append(fitted_sums / (fitted_sums + separated_sums))
        return model.bias_multiplier * np.vstack(shares)


def _compute_group_slopes(fit: FittedModel, groups: Groups) -> FloatArray:
    """Return (fits, groups, lags * m) slopes on the treatment window that undo shrinkage.

    Random slopes are shrunk, which is optimal for one entity or period but biases a mean over many.
    So the residuals of a group's entities, and then of its periods, are regressed on the treatment
    window, as if the formula had that interaction. The same regression over all cells is
    subtracted, which leaves the overall average unchanged.

    Replicates reflect neither the remaining shrinkage bias, nor the full error of a few resampled
    units. Both are added to them as normal draws.
    """
    sample = fit.outcome_model.sample
    uncertainty = fit.uncertainty
    random_slopes = fit.info.random_slopes
    rng = np.random.default_rng(0)
    key_names = (sample.entities.name, sample.times.name)
    has_unit_index = groups.index is not None and groups.index.name in key_names
    is_by_unit = has_unit_index and not groups.has_filter
    draw_count = len(uncertainty.parameter_draws) if uncertainty else 0
    slopes = np.zeros((1 + draw_count, len(groups), len(random_slopes[0].lag_weights)))
    dimensions = zip(random_slopes, (sample.entity, sample.time), strict=True)
    for axis, (slope_fit, unit) in enumerate(dimensions):
        shape = (len(groups), len(slope_fit.variances))
        shares = scipy.sparse.csr_array((groups.share, (groups.group, unit[groups.cells])), shape)
        # A unit's weight is its share of the group times a concave function of its information.
        information = slope_fit.information.trace(axis1=1, axis2=2)
        scale = 1 / (information + information.mean() / 2 + 1e-300)
        unit_weight = scale * information
        unit_counts = (shares @ unit_weight) ** 2 / (shares**2 @ unit_weight**2 + 1e-300)
        # The fraction of each group's correction that is applied: 0 for a single unit.
        fraction = np.zeros(len(groups)) if is_by_unit else 1 - np.maximum(unit_counts, 1) ** -2
        if fraction.any():
            pooled = np.bincount(unit, sample.sampling_weights * groups.eligible_mask) * scale
            weights = scipy.sparse.vstack([shares * scale, pooled[None] / pooled.sum()]).tocsr()
            chunks = []
            for fits, multipliers in _iterate_replicates(
                fit.point_estimate, uncertainty, len(sample)
            ):
                unit_slopes = fits.get_random_slopes(axis, fit.outcome_model.shape)[0]
                chunks.append(regress_on_window(slope_fit, unit, weights, unit_slopes, multipliers))
            residual_slopes = np.concatenate(chunks)
            slopes += fraction[:, None] * (residual_slopes[:, :-1] - residual_slopes[:, -1:])
        if uncertainty is None:
            continue
        if uncertainty.units.mode == DIMENSIONS[axis]:
            noise = shares**2 @ slope_fit.precision / ((shares @ slope_fit.precision) ** 2 + 1e-300)
            variance = (1 - fraction) ** 2 * (shares**2 @ slope_fit.variances)
            variance += fraction**2 * noise / np.maximum(unit_counts, 1)
        else:
            variance = (1 - fraction) ** 2 * (shares**2 @ slope_fit.variances**2)
            variance /= slope_fit.prior_variance
        normal = rng.standard_normal((draw_count, len(groups)))
        normal = (normal - normal.mean(axis=0)) / normal.std(axis=0, ddof=1)
        slopes[1:] += (normal * np.sqrt(variance))[:, :, None] * slope_fit.lag_weights
    return slopes


def _iterate_replicates(
    estimate: Parameters, uncertainty: Uncertainty | None, cell_count: int
) -> Iterator[tuple[Parameters, FloatArray]]:
    """Yield `estimate` and then chunks of any replicates, with their (fits, cells) multipliers."""
    yield estimate, np.ones((1, cell_count))
    if uncertainty is None:
        return
    draws = uncertainty.parameter_draws
    for chunk in split_into_chunks(len(draws), _CHUNK_VALUE_COUNT // cell_count + 1):
        if (multipliers := uncertainty.draw_multipliers(chunk, np.arange(cell_count))) is not None:
            yield draws[chunk], multipliers


def _reindex_units(uncertainty: Uncertainty, rows: IntArray) -> Uncertainty:
    """Return `uncertainty` with its multipliers indexed by the panel `rows`, not by cell."""
    if isinstance(uncertainty, TwoWay):
        parts = [_reindex_units(one_way, rows) for one_way in uncertainty.parts]
        return replace(uncertainty, parts=parts)
    return replace(uncertainty, unit=uncertainty.units.unit[rows])
