"""Test and measure effect heterogeneity across entities and across periods, from residuals.

Each of the two is a *dimension*, whose *units* are the entities or the periods. The test uses each
unit's slope on the treatment's innovation: the residual of the current treatment on its lags and
the controls. So it needs no model of the lagged effects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import compute_weighted_gram, scatter_to_matrix, split_into_chunks, sum_by_group
from ..panel.treatment import Treatment
from ..regression.absorb import Absorber, FixedEffects
from ..regression.grouping import GroupRegression, add_intercept

DIMENSIONS = ("entity", "time")
_DOSE_QUANTILES = (0, 0.005, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.995)
_SIGNIFICANCE_LEVEL = 0.05  # The level of the test of equal effects.
# Heterogeneity is identified only if the mean residual df per unit is at least this value.
_MIN_RESIDUAL_DF = 1
_VOLATILITY_ITERATIONS = 3
_PRIOR_CELLS = 5  # Pseudo-observations at the pooled variance, in each arm.
_STD_DEV_GRID = np.append(0.0, np.geomspace(1e-3, 1, 280))  # Fractions of the grid's maximum.


@dataclass(frozen=True)
class TreatmentWindow:
    """The current and lagged treatments whose effects may be heterogeneous.

    Attributes
    ----------
    window : (cells, lags * m) the treatment's m regressors at each lag, from 0.
    direction : (m,) the linear combination of those regressors that is tested.
    is_switcher : (entities,) whether the entity's treatment varies in the sample.
    is_adjusted : whether the model controls for the confounders, so that slopes need no weights.
    """

    treatment: Treatment
    window: FloatArray
    direction: FloatArray
    is_switcher: BoolArray
    is_adjusted: bool

    @cached_property
    def arms(self) -> IntArray:
        """Each cell's code for the level of its current treatment, or for a dose's quantile bin."""
        regressor_count = len(self.direction)
        values = self.window[:, :regressor_count] @ np.arange(1, regressor_count + 1)
        if regressor_count > 1:
            return np.searchsorted(np.arange(regressor_count), values)
        bin_edges = np.unique(np.quantile(values, _DOSE_QUANTILES, method="lower"))
        return np.searchsorted(bin_edges, values)


class SlopeFit(NamedTuple):
    """Fitted random slopes: (units,) posterior means and variances, and (lags * m,) lag weights."""

    slopes: FloatArray
    lag_weights: FloatArray
    variances: FloatArray


@dataclass(frozen=True, eq=False)
class RandomSlopes:
    """One dimension's random slopes, and the sums that undo their shrinkage in group averages.

    Attributes
    ----------
    slopes, lag_weights, variances : as in `SlopeFit` if `is_fitted`; otherwise the prior's values.
    direct_lag_weights : the lag weights given the controls; `lag_weights` are for total effects.
    precision : (units,) the inverse sampling variance of a slope estimated from the innovation.
    scores : (cells, lags * m) the weighted window, net of each unit's effects, times the residuals.
    information : (units, lags * m, lags * m) the weighted Gram matrices of that window.
    """

    is_fitted: bool
    slopes: FloatArray
    lag_weights: FloatArray
    variances: FloatArray
    precision: FloatArray
    scores: FloatArray
    information: FloatArray
    direct_lag_weights: FloatArray
    prior_variance: float


@dataclass(frozen=True)
class VarianceComponent:
    """The standard deviation of one dimension's effects, per unit of the current treatment.

    Attributes
    ----------
    std_dev, lower, upper : the REML estimate, and its 95% profile-likelihood interval.
    pvalue : the p-value of the likelihood-ratio test of equal effects.
    posterior_rms : the posterior root mean square, under a flat prior on the standard deviation.
        It is never zero, so intervals can allow for heterogeneity too small to detect.
    """

    std_dev: float
    lower: float
    upper: float
    pvalue: float
    posterior_rms: float

    @classmethod
    def from_slopes(cls, slopes: FloatArray, variances: FloatArray) -> VarianceComponent:
        """Profile the restricted likelihood of `slopes`, given their sampling `variances`."""
        if len(slopes) < 3:
            return cls(np.nan, np.nan, np.nan, np.nan, 0.0)
        mean_slope = np.average(slopes, weights=1 / variances)
        grid = _STD_DEV_GRID * 10 * np.sqrt(np.median((slopes - mean_slope) ** 2 + variances))
        deviance = np.empty(len(grid))
        for chunk in split_into_chunks(len(grid), 2**18 // len(slopes) + 1):
            precision = 1 / (variances + grid[chunk, None] ** 2)
            total_precision = precision.sum(axis=1)
            squares = precision @ slopes**2 - (precision @ slopes) ** 2 / total_precision
            deviance[chunk] = squares - np.log(precision).sum(axis=1) + np.log(total_precision)
        deviance -= deviance.min()
        interval = grid[deviance <= scipy.special.chdtri(1, 0.05)]
        posterior = np.exp(-deviance / 2) * np.gradient(grid)
        # Under the null, the estimate is zero in half of all samples.
        pvalue = scipy.special.chdtrc(1, deviance[0]) / 2 if deviance[0] > 0 else 1.0
        return cls(
            std_dev=float(grid[deviance.argmin()]),
            lower=float(interval[0]),
            upper=float(interval[-1]),
            pvalue=float(pvalue),
            posterior_rms=float(np.sqrt(np.average(grid**2, weights=posterior))),
        )

    @property
    def is_significant(self) -> bool:
        """Whether the test rejects equal effects."""
        return self.pvalue < _SIGNIFICANCE_LEVEL


def estimate_random_slopes(
    treatments: TreatmentWindow,
    effects: FixedEffects,
    controls: FloatArray,
    weight: FloatArray,
    residuals: FloatArray,
    fits: list[SlopeFit | None],
) -> list[tuple[VarianceComponent, RandomSlopes]]:
    """Estimate the heterogeneity in each of `DIMENSIONS`, from `residuals` net of their `fits`.

    `controls` are the regression's (cells, p) columns that do not depend on the treatment.
    """
    current, lagged = np.split(treatments.window, [len(treatments.direction)], axis=1)
    columns = np.column_stack([controls, lagged, current @ treatments.direction])
    innovation = _compute_innovation(columns, effects, weight)
    regressors = np.column_stack([innovation, treatments.window])
    return [
        _estimate_dimension(treatments, effects, dimension, weight, regressors, residuals, fit)
        for dimension, fit in enumerate(fits)
    ]


def _compute_innovation(
    columns: FloatArray, effects: FixedEffects, weight: FloatArray
) -> FloatArray:
    """Return the residuals of the last column, scaled to norm 1, on the other `columns`.

    `columns` is overwritten.
    """
    within = Absorber(effects, weight).demean(columns, in_place=True)
    within /= np.sqrt(np.einsum("cp,cp->p", within, within)) + 1e-300
    gram = compute_weighted_gram(within, weight)
    return within @ np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], 1e-10)[0], 1)


def _estimate_dimension(
    treatments: TreatmentWindow,
    effects: FixedEffects,
    dimension: int,
    weight: FloatArray,
    regressors: FloatArray,
    residuals: FloatArray,
    fit: SlopeFit | None,
) -> tuple[VarianceComponent, RandomSlopes]:
    """Estimate each unit's slope on the current treatment, instrumented by the innovation.

    `regressors` are the innovation and then the window.
    """
    features = effects.entity_features[:, :0] if dimension else effects.entity_features
    unit_fit = GroupRegression(
        effects.groupings[dimension], weight, add_intercept(features, intercept=True)
    )
    other_codes = effects.entity if dimension else effects.time
    regressors = unit_fit.compute_residuals(regressors)
    direction = treatments.direction
    window = regressors[:, 1:]
    net_residuals = unit_fit.compute_residuals(residuals[:, None])[:, 0]
    scores = unit_fit.groups.compute_sums(regressors[:, 0], weight * net_residuals)
    information = unit_fit.groups.compute_products(regressors, regressors, weight)
    score_variance, has_noise = _estimate_score_variances(
        unit_fit, other_codes, regressors, net_residuals, treatments.arms
    )
    window_squares = information[:, 1:, 1:].trace(axis1=1, axis2=2)
    first_stage = information[:, 0, 1:]
    first_stage_slope = first_stage[:, : len(direction)] @ direction
    is_used = has_noise & (score_variance > 0)
    is_used &= window_squares > 1e-9 * window_squares.mean()
    is_used &= np.abs(first_stage_slope) > 1e-9 * np.abs(first_stage_slope).mean()
    slopes = scores[is_used] / first_stage_slope[is_used]
    if fit is not None:
        slopes += fit.slopes[is_used]
    # Where treatment responds to the outcome, the variances have a relative error of the order
    # 1 / (cells per unit). With thousands of units that error would reject, so inflate them.
    unit_count = len(is_used)
    inflation = 1 + unit_count / len(weight)
    component = VarianceComponent.from_slopes(
        slopes, score_variance[is_used] / first_stage_slope[is_used] ** 2 * inflation
    )
    is_fitted = fit is not None
    if fit is None:
        lag_weights = np.pad(direction, (0, window.shape[1] - len(direction)))
        fit = SlopeFit(
            np.zeros(unit_count), lag_weights, np.full(unit_count, component.posterior_rms**2)
        )
    signal = is_used * (first_stage @ fit.lag_weights) ** 2
    return component, RandomSlopes(
        is_fitted,
        *fit,
        precision=signal / np.where(is_used, score_variance, 1),
        scores=window * (weight * residuals)[:, None],
        information=information[:, 1:, 1:],
        direct_lag_weights=fit.lag_weights,
        prior_variance=float(fit.slopes.var() + fit.variances.mean()) + 1e-300,
    )


def _estimate_score_variances(
    unit_fit: GroupRegression,
    other_codes: IntArray,
    regressors: FloatArray,
    residuals: FloatArray,
    arms: IntArray,
) -> tuple[FloatArray, BoolArray]:
    """Return the variance of each unit's score on the innovation, and a mask of units with noise.

    The variance is x'Sx, with x the unit's innovation and S the residual covariance pooled over
    all units. That allows for serial correlation where the units are entities, and for
    cross-sectional correlation where they are periods. The error variance may also differ by unit
    and by arm.

    `regressors`, whose first column is the innovation, and `residuals` are net of `unit_fit`.
    `other_codes` is each cell's index in the panel's other dimension.
    """
    unit = unit_fit.groups.codes
    innovation = regressors[:, 0]
    cell_counts = np.bincount(unit)
    volatility = _estimate_volatility(unit_fit, innovation, residuals, arms)
    residuals = residuals / volatility
    weighted = innovation * (unit_fit.weight * volatility)
    mean_squares = np.bincount(unit, residuals**2) / cell_counts
    residual_df = cell_counts - unit_fit.basis.shape[1]
    has_noise = mean_squares > 1e-10 * mean_squares.mean()  # False for a saturated unit.
    has_noise &= np.mean((residual_df - 1).clip(0)) >= _MIN_RESIDUAL_DF
    standardised = residuals / np.sqrt(np.where(has_noise, mean_squares, np.inf))[unit]
    slope_fit = GroupRegression(
        unit_fit.groups, np.ones(len(unit)), (innovation / volatility)[:, None]
    )
    squares = slope_fit.compute_residuals(residuals[:, None])[:, 0] ** 2
    error_variance = _shrink_variances(np.bincount(unit, squares), (residual_df - 1) * has_noise)
    error_variance = error_variance * residual_df.clip(0) / cell_counts
    shape = (len(cell_counts), int(other_codes.max()) + 1)
    # Only units observed in both cells of a pair contribute, so gaps shrink the pair's covariance.
    pooled_counts = np.bincount(other_codes, has_noise[unit])
    normaliser = np.sqrt(pooled_counts.clip(1))[other_codes]
    left = scatter_to_matrix(weighted / normaliser, unit, other_codes, shape)
    data = scatter_to_matrix(standardised, unit, other_codes, shape)
    # Multiply in the order that has the smaller intermediate.
    products = left @ data.T @ data if shape[0] < shape[1] else left @ (data.T @ data)
    variance = np.bincount(unit, weighted * (products[unit, other_codes] / normaliser))
    variance *= error_variance
    # With few units S is noisy and may be nearly singular, so shrink it towards the identity.
    independent_variance = np.bincount(unit, weighted**2) * error_variance
    shrinkage = min(1.0, regressors.shape[1] / len(cell_counts))
    variance += shrinkage * (independent_variance - variance)
    return variance, has_noise


def _estimate_volatility(
    unit_fit: GroupRegression, innovation: FloatArray, residuals: FloatArray, arms: IntArray
) -> FloatArray:
    """Return the error standard deviation of each cell's arm, relative to that of its unit."""
    unit = unit_fit.groups.codes
    slope_fit = GroupRegression(unit_fit.groups, np.ones(len(unit)), innovation[:, None])
    squares = slope_fit.compute_residuals(residuals[:, None])[:, 0] ** 2
    hat_values = slope_fit.basis[:, 0] ** 2 + unit_fit.weight * np.sum(unit_fit.basis**2, axis=1)
    hat_values = np.minimum(hat_values, 1)
    residual_df = np.bincount(unit, 1 - hat_values).round().astype(int)
    variance = np.ones(len(arms))
    for _ in range(_VOLATILITY_ITERATIONS):
        # A residual is a linear combination of the errors of all cells in its unit.
        other_variance = np.bincount(unit, hat_values * variance)[unit] - hat_values * variance
        other_variance /= np.maximum(np.bincount(unit, hat_values)[unit] - hat_values, 1e-9)
        expected = (1 - hat_values) * ((1 - hat_values) * variance + hat_values * other_variance)
        unit_variance = _shrink_variances(np.bincount(unit, squares / variance), residual_df)
        observed_sums = np.bincount(arms, squares / (unit_variance[unit] + 1e-300) / variance)
        expected_sums = np.bincount(arms, expected / variance)
        observed_sums = observed_sums * expected_sums.sum() / (observed_sums.sum() + 1e-300)
        variance *= ((observed_sums + _PRIOR_CELLS) / (expected_sums + _PRIOR_CELLS))[arms]
    return np.sqrt(variance / variance.mean())


def _shrink_variances(squares: FloatArray, residual_df: IntArray) -> FloatArray:
    """Return empirical-Bayes variances from each unit's sum of `squares` (Smyth, 2004)."""
    is_used = (residual_df > 0) & (squares > 0)
    if is_used.sum() < 2:
        return squares.clip(0) / residual_df.clip(1)
    half_df = residual_df[is_used] / 2
    log_variances = np.log(squares[is_used] / 2) - scipy.special.digamma(half_df)
    sampling_variance = scipy.special.polygamma(1, half_df)
    mean_log = np.average(log_variances, weights=1 / sampling_variance)
    excess_variance = np.average(
        (log_variances - mean_log) ** 2 - sampling_variance, weights=sampling_variance**-2
    )
    # The prior is an inverse gamma distribution.
    prior_shape = 0.5 + 1 / max(excess_variance, 1e-4)
    prior_scale = np.exp(mean_log + scipy.special.digamma(prior_shape))
    posterior_shape = prior_shape + is_used * residual_df / 2
    return (prior_scale + is_used * squares / 2) / np.maximum(posterior_shape - 1, 0.5)


def regress_on_window(
    slope_fit: RandomSlopes,
    unit: IntArray,
    weights: scipy.sparse.csr_array,
    unit_slopes: FloatArray,
    multipliers: FloatArray,
) -> FloatArray:
    """Regress each fit's residuals on the window, under each row of (groups, units) weights."""
    fit_count = len(multipliers)
    group_count, unit_count = weights.shape
    width = len(slope_fit.lag_weights)
    unit_multipliers = sum_by_group(multipliers.T, unit) / np.bincount(unit)[:, None]
    scores = np.stack(
        [sum_by_group(multipliers.T, unit, None, column) for column in slope_fit.scores.T], axis=2
    )
    if slope_fit.is_fitted:
        slope_changes = unit_multipliers * (slope_fit.slopes[:, None] - unit_slopes.T)
        scores += (
            slope_changes[:, :, None] * (slope_fit.information @ slope_fit.lag_weights)[:, None]
        )
    information = unit_multipliers[:, :, None, None] * slope_fit.information[:, None]
    shape = (group_count, fit_count, width, -1)
    information = (weights @ information.reshape(unit_count, -1)).reshape(shape)
    scores = (weights @ scores.reshape(unit_count, -1)).reshape(shape)
    ridge = 1e-6 * information.trace(axis1=2, axis2=3)[:, :, None, None] + 1e-300
    return np.linalg.solve(information + ridge * np.eye(width), scores)[..., 0].swapaxes(0, 1)
