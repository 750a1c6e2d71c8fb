"""The default tensor estimator: maximum likelihood, followed by a propensity-weighted step.

The step applies the propensity model to a likelihood fit, which makes its effects doubly robust.

For the treatment a, let u(t) = a(t) - E[a(t) | past] under the propensity model, and r be the
outcome's leave-one-out residuals. The step adds d(j) to the coefficient of lag j of a, such that::

    sum over cells of  u(t - l) (r(t) - sum over j of d(j) a(t - j)) = 0,  for each lag l

This amounts to overlap weighting, so the weights are bounded. If the propensity model is correct, u
is uncorrelated with any function of the confounders that the outcome's equation omits.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._typing import Array, FloatArray
from ..dynamics.lag_polynomial import compute_responses
from ..exceptions import EstimationError
from ..likelihood import optimizer
from ..likelihood.optimizer import Maximum
from ..likelihood.posterior import Posterior, Slope
from ..tensor.cells import Factors
from ..tensor.random_slopes import (
    DIMENSIONS,
    RandomSlopes,
    SlopeFit,
    TreatmentWindow,
    VarianceComponent,
    estimate_random_slopes,
)
from ..weights.product import EstimatedWeights, get_fitted_values
from .design import Settings
from .estimator import Estimate, JointEstimator
from .likelihood_design import LikelihoodDesign
from .parameters import Parameters

# With factors, the ratio of the standard deviations of one-step and of converged replicates.
_ONE_STEP_STD_RATIO = 0.85
_THREE_WAY_RIDGE = 1e-3  # It keeps the period slope finite in a period without treated cells.


@dataclass(frozen=True)
class LikelihoodEstimate(Estimate):
    """A maximum of the likelihood. The inherited `fits` are the nested rank-0 model's.

    Attributes
    ----------
    parameters : the estimates in the data's units, with a leading replicate axis of length 1.
    inverse_hessian : the curvature at the maximum, for the replicates' quasi-Newton step.
    """

    posterior: Posterior
    parameters: Parameters
    inverse_hessian: optimizer.InverseHessian


@dataclass(frozen=True)
class LikelihoodEstimator(JointEstimator):
    """The marginal-likelihood estimator, for both the fit and its replicates.

    `maxima` caches `find_maximum`, for this estimator and those from `with_settings`.
    """

    likelihood: LikelihoodDesign
    maxima: dict[tuple[Settings, bool], Maximum] = field(default_factory=dict)

    @property
    def treatment_window(self) -> TreatmentWindow:
        """The current and lagged treatments, which may have random slopes."""
        assert self.design.treatment_window is not None
        return self.design.treatment_window

    @cached_property
    def _centred_treatments(self) -> FloatArray:
        """(cells, history * m) the treatment's lags, as combinations of the reported terms."""
        treatments = self.design.columns[:, : self.design.reported_count] @ self.likelihood.lag_map
        return treatments - treatments.mean(axis=0)

    def with_settings(self, **changes: Any) -> Self:
        """Return the estimator with `changes` applied to its settings."""
        return replace(self, settings=replace(self.settings, **changes))

    def fit(
        self, multipliers: FloatArray | None = None, start: Estimate | None = None
    ) -> LikelihoodEstimate:
        """Maximise the likelihood or, for a replicate, take one step from the fit `start`."""
        if multipliers is None:
            # Use a separate cache, so that the smaller models are not sent to bootstrap workers.
            return self.make_estimate(replace(self, maxima={}).maximize())
        assert isinstance(start, LikelihoodEstimate)
        nested = self.fit_nested(multipliers, start)
        weight = self.likelihood.equations.raw_weight * multipliers[self.likelihood.rows]
        posterior = start.posterior.with_weights(weight)
        posterior, _ = optimizer.take_steps(posterior, start.inverse_hessian, max_steps=1)
        parameters = self.compute_parameters(posterior, nested.weight, nested.ipw_weights)
        parameters = start.parameters.scale_deviations(parameters, self._compute_inflation())
        fields = vars(nested) | {"coefficients": parameters.coefficients[0]}
        return LikelihoodEstimate(posterior, parameters, start.inverse_hessian, **fields)

    def make_estimate(self, posterior: Posterior) -> LikelihoodEstimate:
        """Build the estimate from a maximum: add the weights, nested model and curvature."""
        nested = self.fit_nested(None, None)
        inverse_hessian = optimizer.measure_curvature(posterior)
        parameters = self.compute_parameters(posterior, nested.weight, nested.ipw_weights)
        fields = vars(nested) | {"coefficients": parameters.coefficients[0]}
        return LikelihoodEstimate(posterior, parameters, inverse_hessian, **fields)

    def maximize(self) -> Posterior:
        """Return the posterior at the better maximum from two starts, at full precision."""
        equations, parameters, _ = self.find_maximum(two_starts=True)
        return optimizer.maximize(equations, parameters)

    def find_maximum(self, *, two_starts: bool = False) -> Maximum:
        """Maximise closely enough for model selection, starting from the next smaller model.

        With `two_starts`, the factors are the better of the fits from two starting values.
        """
        settings = self.settings
        if (settings, two_starts) in self.maxima:
            return self.maxima[settings, two_starts]

        def maximize_smaller(**changes: Any) -> Posterior:
            smaller = self.with_settings(**changes)
            return smaller.find_maximum(two_starts=two_starts).compute_posterior()

        if settings.is_saturated:
            maximum = self._add_history_effects(maximize_smaller(is_saturated=False))
        elif settings.rank:
            maximum = self._add_three_way_component(maximize_smaller(rank=settings.rank - 1))
        elif settings.slope_dimensions:
            maximum = self._add_random_slopes(maximize_smaller(slope_dimensions=()))
        elif two_starts and settings.n_factors:
            maximum = self._refit_from_residuals(self.find_maximum())
        else:
            maximum = self._fit_from_levels()
        self.maxima[settings, two_starts] = maximum
        return maximum

    def estimate_heterogeneity(
        self, posterior: Posterior
    ) -> list[tuple[VarianceComponent, RandomSlopes]]:
        """Test whether effects differ by entity and by period, given the fit's factors."""
        design = self.design
        factors = posterior.parameters.period_terms[-1, self.likelihood.period_index, 1:]
        return estimate_random_slopes(
            self.treatment_window,
            design.fixed_effects.with_factors(np.linalg.qr(factors)[0][design.cells.time]),
            design.controls,
            self.likelihood.select_cells(posterior.equations.weight) + 1e-9,
            self._rescale_to_cells(posterior.residuals[-1]),
            self._extract_random_slopes(posterior),
        )

    def collect_arrays(self, estimate: Estimate) -> dict[str, Array]:
        """Return the parameters, and the nested model's coefficients."""
        assert isinstance(estimate, LikelihoodEstimate)
        arrays = {name: values[0] for name, values in vars(estimate.parameters).items()}
        return arrays | {"nested": estimate.nested_coefficients}

    def compute_residuals(self, estimate: Estimate) -> FloatArray:
        """Return each cell's outcome minus its fit, at the random effects' posterior means."""
        assert isinstance(estimate, LikelihoodEstimate)
        return self._rescale_to_cells(estimate.posterior.residuals[-1])

    def get_outcome_weight(self, estimate: Estimate) -> FloatArray:
        """Return the cells' weights in the likelihood."""
        if self.likelihood.lag_count == 0:
            return estimate.weight
        return self.design.user_weight / self.design.user_weight.mean()

    def get_components(self, estimate: Estimate) -> tuple[Factors, float, float]:
        """Return the three-way components as a ridge regression with standard normal priors."""
        assert isinstance(estimate, LikelihoodEstimate)
        parameters = estimate.parameters
        modes = parameters.entity[0], parameters.time[0]
        rms = [np.sqrt(np.mean(mode**2, axis=0)) + 1e-100 for mode in modes]
        scale = float(self.compute_residuals(estimate).std()) + 1e-100
        history = parameters.history[0] * rms[0] * rms[1] / scale
        return Factors(modes[0] / rms[0], modes[1] / rms[1], history), scale, 1.0

    def compute_parameters(
        self, posterior: Posterior, weight: FloatArray, weights: EstimatedWeights | None
    ) -> Parameters:
        """Take the weighted step, and convert the parameters to the data's units."""
        data = self.likelihood
        structural, transition = self._compute_transition(posterior)
        first_term = len(transition) + len(self.treatment_window.direction)
        reported = slice(first_term, first_term + len(structural))
        if weights is not None and data.lag_count:
            by_lag, by_moderator = self._solve_weighted_step(posterior, weight, weights)
            structural += data.lag_map @ by_lag
            transition[-1, 0, reported] += data.lag_map @ by_lag
            transition[-1, 0, reported.stop :] += by_moderator
        coefficients = self._compute_total_effects(structural, transition)
        # Effects treat the reported coefficients as direct, so the transition holds the remainder.
        transition[-1, 0, reported] -= coefficients
        arrays = coefficients, *self._extract_slopes(posterior), transition
        return Parameters(*(values[None] for values in arrays))

    def _compute_transition(self, posterior: Posterior) -> tuple[FloatArray, FloatArray]:
        """Return the reported terms' structural coefficients, and the transition of one fit."""
        data = self.likelihood
        equations = posterior.equations
        column_count = len(equations.columns)
        scales = data.scales[:column_count]
        coefficients = posterior.parameters.coefficients * scales[equations.dependent_columns, None]
        coefficients /= scales
        is_modelled = data.state_equations[:, None] >= 0
        identities = data.identities[:, :column_count]
        by_state = np.where(is_modelled, coefficients[data.state_equations], identities)
        transition = np.tensordot(by_state, data.transition_map[:column_count], 1)
        state_count = len(transition)
        if not self.settings.has_moderators:
            input_count = len(self.treatment_window.direction) + len(data.constant_combination)
            transition = transition[..., : state_count + input_count]
        # Substitute the period's earlier states out of each equation.
        multipliers = np.linalg.inv(np.eye(state_count) - transition[:, 0, :state_count])
        transition[:, 0, :state_count] = 0
        transition = np.tensordot(multipliers, transition, 1)
        means = data.means[:column_count]
        intercept = means[equations.dependent_columns[-1]] - coefficients[-1] @ means
        structural = (
            coefficients[-1, : len(data.constant_combination)]
            + intercept * data.constant_combination
        )
        return structural, transition

    def _compute_total_effects(self, structural: FloatArray, transition: FloatArray) -> FloatArray:
        """Return coefficients for which the reported terms alone reproduce the mean effects.

        This holds for lags within the window, including paths through the formula's outcome lags.
        """
        data = self.likelihood
        history = self.design.history_mode.length
        level_count = len(self.treatment_window.direction)
        changes = data.mean_term_slopes.reshape(history, level_count, -1)
        responses = compute_responses(transition[None], history - 1)[:, 0, 1:]
        total = responses[:, :level_count].copy()
        term_responses = responses[:, level_count : level_count + len(structural)]
        for lag, change in enumerate(changes):
            total[lag:] += term_responses[: history - lag] @ change.T
        direct = total.copy()
        for lag, coefficient in enumerate(data.outcome_lags @ structural, 1):
            direct[lag:] -= coefficient * total[:-lag]
        return structural + data.lag_map @ (direct - changes @ structural).ravel()

    def _extract_slopes(self, posterior: Posterior) -> list[FloatArray]:
        """Return the fields of `Parameters` between the coefficients and the transition.

        An entity that never switches has no identified slope, so it gets the switchers' mean.
        """
        data = self.likelihood
        is_switcher = self.treatment_window.is_switcher
        entity_weight = posterior.equations.weight.sum(axis=1) * (is_switcher + 1e-12)
        width = len(data.equations.window)

        def impute_slopes(slopes: FloatArray) -> FloatArray:
            mean = np.average(slopes, axis=0, weights=entity_weight)
            return np.where(is_switcher[:, None], slopes, mean)

        random_slopes = [np.empty(0)]
        if self.settings.slope_dimensions:
            for axis, fit in enumerate(self._extract_random_slopes(posterior)):
                if fit is None:
                    random_slopes.append(np.zeros(self.design.cells.shape[axis] + width))
                else:
                    slopes = impute_slopes(fit.slopes[:, None])[:, 0] if axis == 0 else fit.slopes
                    random_slopes.append(np.append(slopes, fit.lag_weights))

        # The three-way components follow the random slopes.
        first_component = len(self.settings.slope_dimensions)
        first_loading = posterior.random_effects.shape[1] - self.settings.rank
        entity = impute_slopes(posterior.random_effects[:, first_loading:])
        time = posterior.parameters.period_slopes[first_component:, data.period_index].T
        lag_weights, history_effects = np.split(posterior.lag_weights[first_component:].T, [width])
        history = data.history_map @ lag_weights
        if self.settings.is_saturated:
            entity = np.column_stack([entity, np.ones(len(entity))])
            history += history_effects
        history *= data.outcome_scale / data.dose_scale
        modes = [np.ascontiguousarray(mode) for mode in (entity, time, history)]
        return [*modes, np.empty(0), np.concatenate(random_slopes)]

    def _extract_random_slopes(self, posterior: Posterior) -> list[SlopeFit | None]:
        """Return the slopes by entity and by period, in the data's units; None if not fitted."""
        data = self.likelihood
        equations = posterior.equations
        fits: list[SlopeFit | None] = [None, None]
        scale = data.outcome_scale / data.dose_scale
        for index, slope in enumerate(equations.slopes):
            lag_weights = posterior.lag_weights[index, : len(data.equations.window)]
            if slope.by_entity and not slope.by_time:
                first = equations.loading_slice.stop  # The slope precedes three-way components.
                variances = posterior.covariance[:, first, first] * scale**2
                fits[0] = SlopeFit(
                    posterior.random_effects[:, first] * scale, lag_weights, variances
                )
            elif slope.by_time and not slope.by_entity:
                weight = equations.weight * posterior.precision[-1]
                information = np.sum(weight * posterior.exposures[index] ** 2, axis=0)
                variances = scale**2 / (information[data.period_index] + slope.period_precision)
                slopes = posterior.parameters.period_slopes[index, data.period_index] * scale
                fits[1] = SlopeFit(slopes, lag_weights, variances)
        return fits

    def make_moment_conditions(
        self, posterior: Posterior, weight: FloatArray, weights: EstimatedWeights | None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the weighted step's instruments u, treatments a and (cells,) residuals r.

        The first two are (cells, history * m), and u includes the cells' weights. `weight` and
        `weights` are from `compute_cell_weights`. Without a propensity model, u is the residual of
        the likelihood's treatment equations, at lag 0 only.
        """
        design = self.design
        data = self.likelihood
        treatment = self.treatment_window.treatment
        cell_weight = data.select_cells(posterior.equations.weight)
        treatments = self._centred_treatments
        if weights is None:
            innovations: FloatArray = np.zeros((len(cell_weight), len(treatment.regressors)))
            residuals = data.select_cells(posterior.residuals[data.treatment_mask])
            innovations[:, : len(residuals)] = residuals.T
        elif data.uses_ipw:
            window, earlier = np.split(self.treatment_window.window, [treatments.shape[1]], axis=1)
            earlier = np.insert(earlier, 0, 1, axis=1)
            cell_weight = weight * (cell_weight > 0)
            weighted = earlier.T * cell_weight
            slopes = np.linalg.lstsq(weighted @ earlier, weighted @ window)[0]
            innovations = window - earlier @ slopes
        else:
            window_rows = design.rows[:, None] - np.arange(design.history_mode.length)
            expected = get_fitted_values(treatment, weights.log_propensity, weights.fitted)
            expected = expected[:, [level or 0 for level in treatment.regressors]]
            innovations = treatment.encode_regressors(treatment.values) - expected
            innovations = innovations.take(window_rows, axis=0).reshape(treatments.shape)
            if weights.log_retention.any():
                cell_weight = cell_weight * np.exp(weights.log_retention[window_rows].sum(axis=1))
        residuals = posterior.residuals[-1] / (1 - posterior.compute_leverage())
        return innovations * cell_weight[:, None], treatments, self._rescale_to_cells(residuals)

    def _solve_weighted_step(
        self, posterior: Posterior, weight: FloatArray, weights: EstimatedWeights
    ) -> list[FloatArray]:
        """Return the step d by lag, and the step in the treatment-by-moderator coefficients."""
        *windows, residuals = self.make_moment_conditions(posterior, weight, weights)
        width = windows[0].shape[1]
        if self.settings.has_moderators:
            level_count = len(self.treatment_window.direction)
            moderators = self.likelihood.moderators
            windows = [
                np.hstack([window, multiply_columns(moderators, window[:, :level_count])])
                for window in windows
            ]
        instruments, treatments = windows
        # A ridge equal to one cell's information keeps the step small if instruments are near 0.
        means = np.ones(len(treatments)) @ treatments / len(treatments)
        variances = np.diag(treatments.T @ treatments) / len(treatments) - means**2
        products = instruments.T @ treatments + np.diag(variances + 1e-100)
        return np.split(np.linalg.solve(products, residuals @ instruments), [width])

    def _rescale_to_cells(self, residuals: FloatArray) -> FloatArray:
        """Return (entities, periods) `residuals` at the sample's cells, in the outcome's units."""
        return self.likelihood.select_cells(residuals) * self.likelihood.outcome_scale

    def _compute_inflation(self) -> float:
        """Return the factor by which replicates understate the standard deviation.

        Each period's k factors are fitted on the same G units that are resampled. That shrinks the
        residuals of both the treatment and the outcome by the leverage k / G.
        """
        if not self.settings.n_factors:
            return 1.0
        _, entity_count, period_count = self.likelihood.equations.columns.shape
        unit_count = period_count if self.settings.resampling_unit == "time" else entity_count
        return (1 - self.settings.n_factors / (unit_count - 1)) ** -1.5 / _ONE_STEP_STD_RATIO

    def _fit_from_levels(self) -> Maximum:
        """Fit from the outcome's principal components: persistent factors are weak in residuals."""
        data = self.likelihood
        settings = self.settings
        equations = data.equations
        has_factors = equations.has_factors.copy()
        has_factors[data.treatment_mask] = settings.treatment_has_factors
        stop = len(equations.columns) - (0 if settings.has_moderators else data.interaction_count)
        equations = replace(
            equations,
            columns=equations.columns[:stop],
            regressor_mask=equations.regressor_mask[:, :stop],
            has_factors=has_factors,
            factor_count=settings.n_factors,
        )
        outcome = equations.columns[equations.dependent_columns[-1]]
        outcome = optimizer.remove_entity_terms(equations, outcome)
        return optimizer.fit_factors(equations, outcome)

    def _refit_from_residuals(self, maximum: Maximum) -> Maximum:
        """Restart from the components of the residuals without factors; return the better fit."""
        equations = maximum.equations
        factor_free = self.with_settings(n_factors=0).find_maximum().compute_posterior()
        residuals = factor_free.residuals * np.sqrt(factor_free.precision)[:, None]
        values = np.hstack([*residuals[equations.has_factors] * (equations.cell_weight > 0)])
        try:
            refit = optimizer.fit_factors(equations, values)
        except EstimationError:
            return maximum
        return min(maximum, refit, key=lambda fit: fit.deviance)

    def _add_random_slopes(self, posterior: Posterior) -> Maximum:
        """Refit with the settings' random slopes, starting from moment estimates.

        The standard deviation of the slopes by period stays fixed at its moment estimate.
        """
        data = self.likelihood
        equations = posterior.equations
        parameters = posterior.parameters
        width = len(equations.window)
        direction = self.treatment_window.direction
        direction = np.pad(direction, (0, width - len(direction)))
        offsets = np.eye(width) - np.outer(direction, direction) / (direction @ direction)
        estimates = self.estimate_heterogeneity(posterior)
        for dimension, (component, _) in zip(DIMENSIONS, estimates, strict=True):
            if dimension not in self.settings.slope_dimensions:
                continue
            std_dev = max(component.posterior_rms * data.dose_scale / data.outcome_scale, 1e-6)
            if dimension == "entity":
                slope = Slope(True, False, direction, offsets)
                equations, parameters = equations.append_slope(parameters, slope, 1.0, std_dev)
            else:
                slope = Slope(False, True, direction, offsets, std_dev**-2)
                equations, parameters = equations.append_slope(parameters, slope, 0.0)
        return optimizer.maximize_roughly(equations, parameters)

    def _add_three_way_component(self, posterior: Posterior) -> Maximum:
        """Refit with one more three-way component.

        It starts from the leading component of the treatment times the outcome's residual.
        """
        equations = posterior.equations
        mode = self.design.history_mode
        level_count = len(self.treatment_window.direction)
        lag_basis = np.ones((mode.length, 1)) if mode.is_indexed_by_count else np.eye(mode.length)
        basis = np.zeros((len(equations.window), lag_basis.shape[1] * level_count))
        basis[: mode.length * level_count] = np.kron(lag_basis, np.eye(level_count))
        direction = basis[:, :level_count] @ self.treatment_window.direction
        offsets = basis @ np.linalg.pinv(basis)
        offsets -= np.outer(direction, direction) / (direction @ direction)

        exposure = np.tensordot(direction, equations.window, 1)
        exposure = optimizer.remove_entity_terms(equations, exposure)
        products = exposure * posterior.residuals[-1]
        loadings = optimizer.compute_components(equations, products, 1)
        weighted = loadings * equations.weight
        period_slopes = np.sum(weighted * products, axis=0)
        period_slopes /= np.sum(weighted * loadings * exposure**2, axis=0) + 1
        precision = (_THREE_WAY_RIDGE + self.settings.penalty) * posterior.precision[-1].mean()
        slope = Slope(True, True, direction, offsets, precision)
        equations, parameters = equations.append_slope(posterior.parameters, slope, period_slopes)
        return optimizer.maximize_roughly(equations, parameters)

    def _add_history_effects(self, posterior: Posterior) -> Maximum:
        """Refit with a non-additive effect of each history, with one cell's prior precision."""
        mode = self.design.history_mode
        equations = posterior.equations
        width = len(equations.window)
        dummies = 1.0 * (self.likelihood.history_codes == np.arange(mode.size)[:, None, None])
        weighted = mode.basis.T * np.tensordot(dummies, equations.weight, 2)
        additive = mode.basis @ np.linalg.pinv(weighted @ mode.basis, rcond=1e-10) @ weighted
        basis = (np.eye(mode.size) - additive) * posterior.precision[-1].mean() ** -0.5
        padding = (0, mode.size)
        slopes = tuple(
            replace(
                old,
                prior_lag_weights=np.pad(old.prior_lag_weights, padding),
                basis=np.pad(old.basis, padding),
            )
            for old in equations.slopes
        )
        equations = replace(equations, window=np.vstack([equations.window, dummies]), slopes=slopes)
        slope = Slope(False, False, np.zeros(width + mode.size), np.pad(basis, (width, 0)))
        equations, parameters = equations.append_slope(posterior.parameters, slope, 1.0)
        return optimizer.maximize_roughly(equations, parameters)


def multiply_columns(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the (cells, p * q) products of each of the p `left` and q `right` columns."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)
