"""The likelihood's equations and the random effects' posterior, with its deviance and gradient.

For one entity, let r be the residuals before the random effects, Z their design and P the errors'
precision. The effects are m + Lz with z standard normal, so that with M = I + L'Z'PZL::

    E[z | r] = M^-1 L'Z'P(r - Zm)
    deviance = e'Pe + |E[z | r]|^2 + log det M - log det P,  where e = r - Z E[effects | r]

The gradient is the posterior mean of the complete-data gradient (Fisher's identity).
"""

import copy
import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray, Matrix
from ..arrays import split_into_chunks

SCALE_PRIOR_DF = 20  # Shrinks each period's error scale toward 1.
_MIN_SCALE = 0.05  # A share of the mean scale, so that a period without variation cannot dominate.
_CELLS_PER_CHUNK = 2**13  # A chunk of all the columns fits in the processor's cache.
_MIN_VARIANCE = 1e-10  # For standardised variables; bounds the likelihood of an exact fit.


@dataclass(frozen=True, eq=False)
class Slope:
    """A random slope u(i) v(t) w'a(i,t), whose lag weights are w = direction + basis @ p.

    p has a standard normal prior.

    Attributes
    ----------
    by_entity, by_time : whether u varies by entity, and v by period. Otherwise each equals 1.
    prior_lag_weights : (window,) the prior mean of w.
    basis : (window, window) spans w's deviations. It omits `prior_lag_weights`, to fix the scale of
        w.
    period_precision : the precision of the normal prior on v.
    """

    by_entity: bool
    by_time: bool
    prior_lag_weights: FloatArray
    basis: FloatArray
    period_precision: float = 0.0


@dataclass(frozen=True, eq=False)
class EquationSystem:
    """A system of equations on an entity x period grid. The outcome's equation is the last.

    Attributes
    ----------
    columns : (columns, entities, periods) all the variables and regressors; 0 where unobserved.
    dependent_columns : (equations,) each equation's dependent variable, as an index into `columns`.
    regressor_mask : (equations, columns) marks each equation's regressors.
    has_factors : (equations,) marks the equations that have latent factors, and scales by period.
    initial_values : (entities, q) the centred, orthonormal regressors of the random effects' mean.
    entity_terms : (periods, d) the terms with a random coefficient: a constant, and a trend.
    by_time : whether the equations have period effects.
    group_dummies : (entities * periods, g) the dummies of any further fixed effects.
    window : (window, entities, periods) the treatment's regressors at each lag, and any dummies
        for whole histories.
    raw_weight : (entities, periods) the cells' weights on any scale; 0 where unobserved.
    """

    columns: FloatArray
    dependent_columns: IntArray
    regressor_mask: BoolArray
    has_factors: BoolArray
    initial_values: FloatArray
    entity_terms: FloatArray
    by_time: bool
    group_dummies: Matrix
    window: FloatArray
    raw_weight: FloatArray
    factor_count: int = 0
    slopes: tuple[Slope, ...] = ()

    @cached_property
    def entity_weight(self) -> FloatArray:
        """(entities,) the exponent of each entity's likelihood, with a mean of 1."""
        return self._mean_weight / self._mean_weight.mean()

    @cached_property
    def cell_weight(self) -> FloatArray:
        """(entities, periods) the exponent of each cell's density; one row if all are equal."""
        means = np.where(self._mean_weight > 0, self._mean_weight, 1)
        ratios = np.round(self.raw_weight / means[:, None], 12)
        return ratios[:1] if (ratios == ratios[0]).all() else ratios

    @cached_property
    def weight(self) -> FloatArray:
        """(entities, periods) each cell's total weight."""
        weight = self.entity_weight[:, None] * self.cell_weight
        # Every candidate model caches this, so share the array where possible.
        return self.raw_weight if np.array_equal(weight, self.raw_weight) else weight

    @cached_property
    def _mean_weight(self) -> FloatArray:
        cell_counts = np.count_nonzero(self.raw_weight, axis=1)
        return self.raw_weight.sum(axis=1) / np.maximum(cell_counts, 1)

    @cached_property
    def loading_slice(self) -> slice:
        """The loadings' slice of the random effects, after the entity terms and before slopes."""
        start = len(self.dependent_columns) * self.entity_terms.shape[1]
        return slice(start, start + self.factor_count)

    @cached_property
    def entity_slope_mask(self) -> BoolArray:
        """Mark the slopes that have a random effect."""
        return np.array([slope.by_entity for slope in self.slopes], dtype=bool)

    @cached_property
    def effect_count(self) -> int:
        """The number of random effects of one entity."""
        return int(self.loading_slice.stop + self.entity_slope_mask.sum())

    @cached_property
    def _layout(self) -> list[tuple[slice, tuple[int, ...]]]:
        """The segment of a flat vector, and the shape, of each field of `LikelihoodParameters`."""
        equation_count = len(self.dependent_columns)
        period_count = self.columns.shape[2]
        shapes = [
            self.regressor_mask.shape,
            (equation_count, period_count, 1 + self.factor_count),
            (equation_count, self.group_dummies.shape[1]),
            (self.initial_values.shape[1], self.effect_count),
            (self.effect_count, self.effect_count),
            (equation_count,),
            (equation_count, period_count),
            (len(self.slopes), period_count),
            (len(self.slopes), len(self.window)),
        ]
        offsets = itertools.accumulate(map(math.prod, shapes), initial=0)
        segments = itertools.starmap(slice, itertools.pairwise(offsets))
        return list(zip(segments, shapes, strict=True))

    @cached_property
    def entity_chunks(self) -> list[slice]:
        """Slices of the entities, for passes over `columns` that reuse each value."""
        _, entity_count, period_count = self.columns.shape
        return split_into_chunks(entity_count, _CELLS_PER_CHUNK // period_count + 1)

    def combine_columns(self, contrasts: FloatArray) -> FloatArray:
        """Return the (m, entities, periods) combinations for (m, columns) `contrasts`.

        For a small m, separate matrix-vector products are faster than one matrix product.
        """
        result = np.empty((len(contrasts), *self.columns.shape[1:]))
        for chunk in self.entity_chunks:
            np.vecmat(contrasts, _flatten(self.columns[:, chunk]), out=_flatten(result[:, chunk]))
        return result

    def compute_column_products(self, values: FloatArray) -> FloatArray:
        """Return the (m, columns) inner products with (m, entities, periods) `values`."""
        products = np.zeros((len(values), len(self.columns)))
        for chunk in self.entity_chunks:
            products += np.matvec(_flatten(self.columns[:, chunk]), _flatten(values[:, chunk]))
        return products

    def unpack(self, vector: FloatArray | None = None) -> LikelihoodParameters:
        """Return views of a flat vector as parameters; by default, zeros."""
        if vector is None:
            vector = np.zeros(self._layout[-1][0].stop)
        fields = (vector[segment].reshape(shape) for segment, shape in self._layout)
        return LikelihoodParameters(*fields)

    def append_slope(
        self,
        start: LikelihoodParameters,
        slope: Slope,
        period_slopes: FloatArray | float,
        std_dev: float = 1.0,
    ) -> tuple[EquationSystem, LikelihoodParameters]:
        """Add `slope`, and extend `start` with its values of v and the standard deviation of u."""
        equations = replace(self, slopes=(*self.slopes, slope))
        parameters = equations.unpack()
        for new, old in zip(parameters, start, strict=True):
            new[tuple(map(slice, old.shape))] = old
        parameters.period_slopes[-1] = period_slopes
        if slope.by_entity:
            parameters.effect_covariance_factor[-1, -1] = std_dev
        return equations, parameters


class LikelihoodParameters(NamedTuple):
    """The parameters, or a gradient with respect to them.

    Attributes
    ----------
    coefficients : (equations, columns) theta, in the notation of the package docstring.
    period_terms : (equations, periods, 1 + k) the period effects delta, and then the factors f.
    group_effects : (equations, g) the further fixed effects.
    effect_means : (q, effects) maps the initial values to the random effects' mean.
    effect_covariance_factor : (effects, effects) L, where the random effects' covariance is LL'.
    log_variances : (equations,) the logarithms of the error variances.
    log_scales : (equations, periods) the logarithms of each period's variance multiplier.
    period_slopes : (slopes, periods) each slope's period multiplier v.
    lag_offsets : (slopes, window) the lag weights' deviations p; see `Slope`.
    """

    coefficients: FloatArray
    period_terms: FloatArray
    group_effects: FloatArray
    effect_means: FloatArray
    effect_covariance_factor: FloatArray
    log_variances: FloatArray
    log_scales: FloatArray
    period_slopes: FloatArray
    lag_offsets: FloatArray

    def pack(self) -> FloatArray:
        """Return the parameters as one flat vector."""
        return np.concatenate([field.ravel() for field in self])


class Posterior:
    """The posterior of the entities' random effects at given parameters (the E step).

    Attributes
    ----------
    random_effects, covariance : (entities, effects) the posterior means, and their covariances.
        Entities with the same design share one covariance matrix.
    residuals : (equations, entities, periods) the residuals e, net of the random effects.
    precision : (equations, periods) the inverse error variances P.
    design : (equations, periods, effects) Z, with zeros for the slopes.
    slope_design : (entity slopes, entities, periods) the slopes' columns of the outcome's Z.
    lag_weights, exposures : (slopes, window) w, and (slopes, entities, periods) w'a.
    entity_deviances : (entities,) the deviance defined in the module docstring.
    """

    def __init__(self, equations: EquationSystem, parameters: LikelihoodParameters) -> None:
        self.equations = equations
        self.parameters = parameters
        variances = np.exp(parameters.log_variances) + _MIN_VARIANCE
        scales = np.exp(parameters.log_scales)
        self._scales = scales + _MIN_SCALE * scales.mean(axis=1, keepdims=True)
        self.precision = 1 / (variances[:, None] * self._scales)
        self._build_design()
        residuals = self._subtract_fixed_part()
        self.information = self._compute_information()

        factor = parameters.effect_covariance_factor
        inner = np.eye(len(factor)) + factor.T @ self.information @ factor
        self.inner_inverse, log_determinant = _invert_stack(inner)
        self.covariance = factor @ self.inner_inverse @ factor.T
        prior_means = equations.initial_values @ parameters.effect_means
        scores = self._project(residuals) - np.matvec(self.information, prior_means)
        self.standard_effects = np.matvec(self.inner_inverse, scores @ factor)
        deviations = self.standard_effects @ factor.T
        self.random_effects = prior_means + deviations
        self.effect_scores = scores - np.matvec(self.information, deviations)

        squares = np.empty(len(prior_means))
        for chunk in equations.entity_chunks:
            errors = residuals[:, chunk]
            errors -= self.random_effects[chunk] @ self.design.swapaxes(1, 2)
            for values, effect in zip(self.slope_design, self.slope_effects.T, strict=True):
                errors[-1] -= values[chunk] * effect[chunk, None]
            weighted = errors**2 * select_entities(equations.cell_weight, chunk)
            squares[chunk] = np.matvec(weighted, self.precision).sum(axis=0)
        self.residuals = residuals
        self.entity_deviances = (
            squares
            + np.vecdot(self.standard_effects, self.standard_effects)
            + log_determinant
            - equations.cell_weight @ np.log(self.precision).sum(axis=0)
        )

    @property
    def deviance(self) -> float:
        """The entities' weighted deviances, plus the priors' penalties."""
        parameters = self.parameters
        log_scales = parameters.log_scales
        precisions = np.array([slope.period_precision for slope in self.equations.slopes])
        penalty = SCALE_PRIOR_DF * np.sum(log_scales + np.expm1(-log_scales))
        penalty += np.sum(parameters.lag_offsets**2)
        penalty += precisions @ np.sum(parameters.period_slopes**2, axis=1)
        return float(self.equations.entity_weight @ self.entity_deviances + penalty)

    def with_weights(self, raw_weight: FloatArray) -> Posterior:
        """Return the posterior under other weights. Only new cell weights require an E step."""
        equations = replace(self.equations, raw_weight=raw_weight)
        if not np.array_equal(equations.cell_weight, self.equations.cell_weight):
            return Posterior(equations, self.parameters)
        posterior = copy.copy(self)
        posterior.equations = equations
        return posterior

    @property
    def loadings(self) -> FloatArray:
        """(entities, factors) the posterior means of lambda."""
        return self.random_effects[:, self.equations.loading_slice]

    @property
    def slope_effects(self) -> FloatArray:
        """(entities, entity slopes) the posterior means of u."""
        return self.random_effects[:, self.equations.loading_slice.stop :]

    def compute_gradient(self) -> LikelihoodParameters:
        """Return the gradient of the log likelihood, which is minus half the deviance."""
        equations = self.equations
        parameters = self.parameters
        gradient = equations.unpack()
        weighted = self.residuals * equations.weight
        weighted *= self.precision[:, None]
        gradient.coefficients[:] = equations.compute_column_products(weighted)
        if gradient.group_effects.size:
            gradient.group_effects[:] = _flatten(weighted) @ equations.group_dummies

        # Sums over the entities of Cov(effects) z and of z'Cov(effects) z, with z a row of Z.
        stack_shape = (len(self.random_effects), *self.covariance.shape[1:])
        covariances = np.broadcast_to(self.covariance, stack_shape)
        if len(equations.cell_weight) == 1:
            total = self.sum_over_entities(self.covariance)
            period_sums = equations.cell_weight[0, :, None, None] * total
        else:
            period_sums = np.tensordot(equations.weight, covariances, (0, 0))
        covariance_sums = np.matvec(period_sums, self.design)
        variance_sums = np.vecdot(covariance_sums, self.design)
        slope_covariances = self._compute_slope_covariances()
        for slope_index, values in enumerate(self.slope_design):
            values = values * equations.weight
            cross = values.T @ covariances[:, equations.loading_slice.stop + slope_index]
            covariance_sums[-1] += cross
            variance_sums[-1] += np.vecdot(cross, self.design[-1])
            variance_sums[-1] += np.einsum("it,it->t", values, slope_covariances[slope_index])

        loadings = equations.loading_slice
        gradient.period_terms[..., 0] = weighted.sum(axis=1)
        gradient.period_terms[..., 1:] = weighted.swapaxes(1, 2) @ self.loadings
        gradient.period_terms[..., 1:] -= self.precision[..., None] * covariance_sums[..., loadings]

        scores = self.effect_scores * equations.entity_weight[:, None]
        gradient.effect_means[:] = equations.initial_values.T @ scores
        shrinkage = self.information @ parameters.effect_covariance_factor @ self.inner_inverse
        gradient.effect_covariance_factor[:] = scores.T @ self.standard_effects
        gradient.effect_covariance_factor[:] -= self.sum_over_entities(shrinkage)

        squares = np.einsum("eit,eit->et", weighted, self.residuals)
        squares += variance_sums * self.precision
        excess = (squares - equations.weight.sum(axis=0)) / 2
        floor_shares = _MIN_VARIANCE * np.exp(-parameters.log_variances)
        gradient.log_variances[:] = excess.sum(axis=1) / (1 + floor_shares)
        scale_scores = excess / self._scales
        scale_scores += _MIN_SCALE * scale_scores.mean(axis=1, keepdims=True)
        gradient.log_scales[:] = scale_scores * np.exp(parameters.log_scales)
        gradient.log_scales[:] += SCALE_PRIOR_DF * np.expm1(-parameters.log_scales) / 2
        self._add_slope_gradients(gradient, weighted[-1], slope_covariances)
        return gradient

    def compute_leverage(self) -> FloatArray:
        """Return each cell's (entities, periods) weight in its own fitted outcome."""
        design = self.design[-1]
        covariances = design @ self.covariance
        variances = np.vecdot(covariances, design)
        slopes = zip(self.slope_design, self._compute_slope_covariances(), strict=True)
        for index, (values, covariance) in enumerate(slopes, self.equations.loading_slice.stop):
            variances = variances + values * (covariances[..., index] + covariance)
        leverage = variances * self.equations.cell_weight * self.precision[-1]
        return np.broadcast_to(leverage, self.residuals[-1].shape)

    def sum_over_entities(self, matrices: FloatArray) -> FloatArray:
        """Return the weighted sum of the entities' matrices, which may be one shared matrix."""
        if len(matrices) == 1:
            return self.equations.entity_weight.sum() * matrices[0]
        return np.tensordot(self.equations.entity_weight, matrices, 1)

    def _build_design(self) -> None:
        equations = self.equations
        parameters = self.parameters
        equation_count, period_count = self.precision.shape
        term_count = equations.entity_terms.shape[1]
        self.design = np.zeros((equation_count, period_count, equations.effect_count))
        for index, design in enumerate(self.design):
            design[:, index * term_count : (index + 1) * term_count] = equations.entity_terms
        self.design[..., equations.loading_slice] = parameters.period_terms[..., 1:]
        self.lag_weights = parameters.lag_offsets.copy()
        for lag_weights, slope in zip(self.lag_weights, equations.slopes, strict=True):
            lag_weights[:] = slope.prior_lag_weights + slope.basis @ lag_weights
        self.exposures = np.tensordot(self.lag_weights, equations.window, 1)
        self._slope_values = self.exposures * parameters.period_slopes[:, None]
        self.slope_design = self._slope_values[equations.entity_slope_mask]

    def _subtract_fixed_part(self) -> FloatArray:
        """Return r, the (equations, entities, periods) residuals before the random effects."""
        equations = self.equations
        parameters = self.parameters
        contrasts = -parameters.coefficients
        contrasts[np.arange(len(contrasts)), equations.dependent_columns] = 1
        residuals = equations.combine_columns(contrasts)
        residuals -= parameters.period_terms[:, None, :, 0]
        if parameters.group_effects.size:
            residuals -= (parameters.group_effects @ equations.group_dummies.T).reshape(
                residuals.shape
            )
        for values in self._slope_values[~equations.entity_slope_mask]:
            residuals[-1] -= values
        return residuals

    def _compute_information(self) -> FloatArray:
        """Return Z'PZ of each entity, or one matrix if all of them share it."""
        by_period = self.design.swapaxes(0, 1)
        products = (by_period * self.precision.T[..., None]).swapaxes(1, 2) @ by_period
        information = np.tensordot(self.equations.cell_weight, products, 1)
        if not len(self.slope_design):
            return information
        information = information + np.zeros((len(self.equations.entity_weight), 1, 1))
        first_slope = self.equations.loading_slice.stop
        for index, values in enumerate(self.slope_design, first_slope):
            weighted = values * (self.equations.cell_weight * self.precision[-1])
            cross = weighted @ self.design[-1]
            cross[:, first_slope:] = np.vecdot(weighted, self.slope_design).T
            information[:, index] = information[:, :, index] = cross
        return information

    def _project(self, values: FloatArray) -> FloatArray:
        """Return the (entities, effects) products Z'P values, with the cells' weights."""
        precision = self.precision
        if len(cell_weight := self.equations.cell_weight) == 1:
            precision = precision * cell_weight
        else:
            values = values * cell_weight
        products = (values @ (self.design * precision[..., None])).sum(axis=0)
        slope_products = np.vecdot(self.slope_design, values[-1] * precision[-1])
        products[:, self.equations.loading_slice.stop :] = slope_products.T
        return products

    def _compute_slope_covariances(self) -> FloatArray:
        """(entity slopes, entities, periods) the covariance of u with the fitted outcome."""
        first_slope = self.equations.loading_slice.stop
        rows = self.covariance[:, first_slope:].swapaxes(0, 1)
        covariances = rows @ self.design[-1].T
        for index, values in enumerate(self.slope_design, first_slope):
            covariances += rows[..., index, None] * values
        return covariances

    def _add_slope_gradients(
        self, gradient: LikelihoodParameters, weighted: FloatArray, slope_covariances: FloatArray
    ) -> None:
        equations = self.equations
        parameters = self.parameters
        entity_slopes = zip(self.slope_effects.T, slope_covariances, strict=True)
        for index, slope in enumerate(equations.slopes):
            scores = weighted
            if slope.by_entity:
                effect, covariance = next(entity_slopes)
                scores = weighted * effect[:, None]
                scores -= covariance * equations.weight * self.precision[-1]
            period_slopes = parameters.period_slopes[index]
            period_scores = np.einsum("it,it->t", scores, self.exposures[index])
            gradient.period_slopes[index] = period_scores - slope.period_precision * period_slopes
            lag_scores = np.tensordot(equations.window, scores * period_slopes, 2)
            gradient.lag_offsets[index] = lag_scores @ slope.basis - parameters.lag_offsets[index]


def _flatten(grids: FloatArray) -> FloatArray:
    """Return a view of (m, entities, periods) values as (m, cells)."""
    return grids.reshape(len(grids), -1)


def _invert_stack(matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverses and log determinants of stacked positive definite matrices.

    Gauss-Jordan elimination across the stack is several times faster than one LAPACK call each.
    """
    work = matrices.transpose(1, 2, 0).copy()
    pivots = np.empty(work.shape[1:])
    for index, pivot in enumerate(pivots):
        pivot[:] = work[index, index]
        column = work[:, index].copy()
        column[index] = 0
        work[:, index] = 0
        work[index, index] = 1
        work[index] /= pivot
        work -= column[:, None] * work[index]
    return work.transpose(2, 0, 1).copy(), np.log(pivots).sum(axis=0)


def select_entities(values: FloatArray, entities: slice) -> FloatArray:
    """Slice the first axis, unless all entities share one item."""
    return values if len(values) == 1 else values[entities]
