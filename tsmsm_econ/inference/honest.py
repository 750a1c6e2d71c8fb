"""Rambachan and Roth's (2023) intervals, which allow for violations of parallel trends.

The estimates are b(h) = effect(h) + bias(h). Both terms are zero at the reference period, and the
effect is zero before it. A difference is the change from one horizon to the next. The target is a
mean of post-treatment effects, which is a sum of their differences with weights c(j) >= 0.

Relative magnitudes: no post-treatment difference of the bias exceeds M times the largest
pre-treatment one in absolute value. For each signed pre-treatment difference B, that is a set of
moment inequalities, for Andrews, Roth and Pakes' hybrid test. The interval spans all values that
are not rejected for some B. The dual of the test's linear program has few vertices, so they are
enumerated. With A the target's estimate and C = sum(c), the statistic at a value x is the maximum
of these, each divided by a sum of the inequalities' standard errors::

    A - x - M C B,    x - A - M C B,    and for each post-treatment difference, -2 M B

Smoothness: the second differences of the bias are at most M in absolute value. The interval is the
shortest fixed-length one around the target's estimate minus a combination of the pre-treatment
differences. A combination optimised on a covariance from few units would understate its variance.
It is therefore chosen under a covariance shrunk toward an MA(1) structure (one variance and one
first autocorrelation), and its length is computed under the unshrunk covariance.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from .._typing import FloatArray

BiasRestriction = Literal["relative", "smooth"]

_FIRST_STAGE_SHARE = 0.1  # The share of alpha that the least favourable test spends.
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
_GRID_SIZE = 200
_MAX_DOUBLINGS = 40
_DF_PER_WEIGHT = 4  # The shrinkage intensity is 1 if df <= this times the number of free weights.


@dataclass(frozen=True, eq=False)
class EventStudyDifferences:
    """The first differences of an event study's estimates, divided by `scale`.

    Attributes
    ----------
    value, cov : the differences, the pre-treatment ones first, and their covariance.
    pre_count : the number of pre-treatment differences.
    weights : the weight c(j) of each post-treatment difference in the target.
    scale : the target's standard error.
    df : the degrees of freedom of `cov`.
    """

    value: FloatArray
    cov: FloatArray
    pre_count: int
    weights: FloatArray
    scale: float
    df: float

    @classmethod
    def from_estimates(
        cls, value: FloatArray, cov: FloatArray, horizon_weights: FloatArray, df: float
    ) -> EventStudyDifferences:
        """Difference estimates at consecutive horizons, of which the reference is omitted.

        `horizon_weights` are the weights of the post-treatment estimates in the target.
        """
        pre_count = len(value) - len(horizon_weights)
        scale = float(np.sqrt(horizon_weights @ cov[pre_count:, pre_count:] @ horizon_weights))
        operator = np.diff(np.insert(np.eye(len(value)), pre_count, 0, axis=0), axis=0) / scale
        weights = horizon_weights[::-1].cumsum()[::-1]
        return cls(operator @ value, operator @ cov @ operator.T, pre_count, weights, scale, df)

    def compute_interval(
        self, kind: BiasRestriction, bound: float, alpha: float
    ) -> tuple[float, float]:
        """Return the target's confidence interval under the restriction `kind`, M = `bound`."""
        if kind == "smooth":
            lower, upper = self._compute_smooth_interval(bound / self.scale, alpha)
        else:
            lower, upper = self._compute_relative_interval(bound, alpha)
        return float(lower * self.scale), float(upper * self.scale)

    def find_breakdown(self, kind: BiasRestriction, alpha: float) -> float:
        """Find the smallest bound M at which the interval contains zero."""

        def compute_margin(bound: float) -> float:
            lower, upper = self.compute_interval(kind, bound, alpha)
            return min(-lower, upper)

        if compute_margin(0) >= 0:
            return 0.0
        low = 0.0
        high = 0.25 if kind == "relative" else self.scale / self.weights.cumsum().sum()
        for _ in range(_MAX_DOUBLINGS):
            if compute_margin(high) >= 0:
                return float(scipy.optimize.brentq(compute_margin, low, high, xtol=1e-6 * high))
            low, high = high, 2 * high
        return np.inf

    def _compute_relative_interval(self, bound: float, alpha: float) -> tuple[float, float]:
        lower, upper = np.inf, -np.inf
        largest_first = np.argsort(-np.abs(self.value[: self.pre_count]))
        for index, sign in itertools.product(largest_first, (1, -1)):
            bound_contrast = bound * sign * np.eye(len(self.value))[index]
            test = _HybridTest.from_differences(self, bound_contrast, alpha)
            lower, upper = test.extend_interval(lower, upper)
        return lower, upper

    def _compute_smooth_interval(self, bound: float, alpha: float) -> tuple[float, float]:
        """Minimise the length over the pre-treatment weights, which must cancel a linear trend.

        With u the cumulative sums of all weights, the maximum bias is bound * sum(abs(u)). Each
        free u is split into a positive and a negative part, which makes the problem differentiable.
        """
        free_count = self.pre_count - 1
        post_sums = self.weights[::-1].cumsum()[::-1]
        base_weights = np.concatenate([np.zeros(free_count), [-post_sums[0]], self.weights])
        basis = np.eye(len(base_weights), free_count) - np.eye(len(base_weights), free_count, -1)
        basis = np.hstack([basis, -basis])

        def compute_half_length(sum_parts: FloatArray, cov: FloatArray) -> tuple[float, FloatArray]:
            """Return the interval's half-length, and its gradient in the split `sum_parts`."""
            weights = base_weights + basis @ sum_parts
            std_err = np.sqrt(max(weights @ cov @ weights, 1e-12))
            bias_ratio = bound * (sum_parts.sum() + post_sums.sum()) / std_err
            critical_value = _compute_folded_quantile(bias_ratio, alpha)
            slope = np.tanh(critical_value * bias_ratio)  # d(critical_value) / d(bias_ratio)
            std_err_term = (critical_value - bias_ratio * slope) * (weights @ cov @ basis) / std_err
            return critical_value * std_err, std_err_term + slope * bound

        sum_parts = np.zeros(2 * free_count)
        if free_count:  # Any weights give a valid interval, so stopping early could only widen it.
            sum_parts = scipy.optimize.minimize(
                compute_half_length,
                sum_parts,
                args=(self._shrink_covariance(min(_DF_PER_WEIGHT * free_count / self.df, 1)),),
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, None)] * len(sum_parts),
                options={"ftol": 1e-13, "gtol": 1e-9, "maxcor": 40},
            ).x
        centre = (base_weights + basis @ sum_parts) @ self.value
        half_length = compute_half_length(sum_parts, self.cov)[0]
        return centre - half_length, centre + half_length

    def _shrink_covariance(self, intensity: float) -> FloatArray:
        """Shrink `cov` by `intensity` toward a tridiagonal Toeplitz matrix of its means."""
        variance = self.cov.diagonal().mean()
        row = np.zeros(len(self.cov))
        row[:2] = variance, np.clip(self.cov.diagonal(1).mean(), -variance / 2, variance / 2)
        return intensity * scipy.linalg.toeplitz(row) + (1 - intensity) * self.cov


@dataclass(frozen=True, eq=False)
class _HybridTest:
    """The hybrid test for one signed pre-treatment difference.

    Attributes
    ----------
    intercept, slope : at a target value x, the dual vertices have values `intercept + slope * x`.
    cov : the covariance of those values.
    first_critical_value : the least favourable critical value.
    size : the size of the conditional test, which is the second stage.
    """

    intercept: FloatArray
    slope: FloatArray
    cov: FloatArray
    first_critical_value: float
    size: float

    @classmethod
    def from_differences(
        cls, differences: EventStudyDifferences, bound_contrast: FloatArray, alpha: float
    ) -> _HybridTest:
        """Build the test. `bound_contrast @ differences.value` is the bias bound M B."""
        post_rows = np.eye(len(bound_contrast))[differences.pre_count :]
        weights = differences.weights
        upper_std_errors, lower_std_errors = (
            np.sqrt(np.maximum(np.sum(rows @ differences.cov * rows, axis=1), 1e-20))
            for rows in (post_rows - bound_contrast, post_rows + bound_contrast)
        )
        scales = np.concatenate(
            [
                [weights @ upper_std_errors, weights @ lower_std_errors],
                upper_std_errors + lower_std_errors,
            ]
        )
        # Each vertex is a combination of A and M B, which the rows of `projection` give.
        vertices = np.array([[1, -weights.sum()], [-1, -weights.sum()], *[[0, -2]] * len(weights)])
        vertices = vertices / scales[:, None]
        projection = np.array([weights @ post_rows, bound_contrast])
        variances, axes = np.linalg.eigh(projection @ differences.cov @ projection.T)
        cov_factor = vertices @ axes * np.sqrt(np.maximum(variances, 0))
        first_stage_size = _FIRST_STAGE_SHARE * alpha
        return cls(
            intercept=vertices @ projection @ differences.value,
            slope=-vertices[:, 0],
            cov=cov_factor @ cov_factor.T,
            first_critical_value=_compute_maximum_quantile(cov_factor, first_stage_size),
            size=(alpha - first_stage_size) / (1 - first_stage_size),
        )

    def extend_interval(self, lower: float, upper: float) -> tuple[float, float]:
        """Extend [`lower`, `upper`] to contain every value that this test does not reject."""
        # The first stage rejects every value outside [low, high], so the grid need not go further.
        low, high = (self.first_critical_value - self.intercept[:2]) / self.slope[:2]
        if low >= high or (lower <= low and high <= upper):
            return lower, upper
        grid = np.sort(
            [*np.linspace(low, high, _GRID_SIZE), *(-self.intercept[:2] / self.slope[:2])]
        )
        if not len(accepted := np.flatnonzero(self._compute_margin(grid) > 0)):
            return lower, upper

        def find_endpoint(inside: int, outside: int) -> float:
            bracket = grid[[inside, np.clip(outside, 0, len(grid) - 1)]]
            if self._compute_margin(bracket)[1] > 0:
                return bracket[1]
            return scipy.optimize.brentq(
                lambda x: self._compute_margin(np.array([x]))[0], *bracket, xtol=1e-8
            )

        lower = min(lower, find_endpoint(accepted[0], accepted[0] - 1))
        upper = max(upper, find_endpoint(accepted[-1], accepted[-1] + 1))
        return lower, upper

    def _compute_margin(self, values: FloatArray) -> FloatArray:
        """Return the p-value minus `size` at each target value; positive where it is not rejected.

        Given the optimal vertex and no first-stage rejection, the statistic is a truncated normal.
        """
        vertices = self.intercept + self.slope * values[:, None]
        best = vertices.argmax(axis=1)
        statistic = vertices.max(axis=1)
        variance = np.maximum(self.cov[best, best], 1e-20)
        # The derivative of (statistic - vertex) in the statistic, for each vertex.
        gap_derivative = 1 - self.cov[best] / variance[:, None]
        with np.errstate(all="ignore"):
            crossings = statistic[:, None] - (statistic[:, None] - vertices) / gap_derivative
            lower_truncation = np.where(gap_derivative > 1e-9, crossings, -np.inf).max(axis=1)
            upper_truncation = np.where(
                gap_derivative < -1e-9, crossings, self.first_critical_value
            ).min(axis=1)
            upper_truncation = np.minimum(upper_truncation, self.first_critical_value)
            log_tail_at_lower, log_tail, log_tail_at_upper = scipy.special.log_ndtr(
                -np.array([lower_truncation, statistic, upper_truncation]) / np.sqrt(variance)
            )
            pvalue = np.exp(log_tail - log_tail_at_lower) * np.expm1(log_tail_at_upper - log_tail)
            pvalue /= np.expm1(log_tail_at_upper - log_tail_at_lower)
        pvalue = np.where(
            statistic < self.first_critical_value, np.nan_to_num(pvalue, nan=1.0), 0.0
        )
        return np.where(statistic <= 0, 1.0, pvalue) - self.size


def _compute_maximum_quantile(cov_factor: FloatArray, tail_probability: float) -> float:
    """Return the upper quantile of max(cov_factor @ z), z ~ N(0, I2), in polar coordinates."""
    maxima = np.maximum((cov_factor @ [np.cos(_ANGLES), np.sin(_ANGLES)]).max(axis=0), 1e-100)
    return scipy.optimize.brentq(
        lambda x: np.mean(np.exp(-((x / maxima) ** 2) / 2)) - tail_probability, 0, 40 * maxima.max()
    )


def _compute_folded_quantile(mean: float, tail_probability: float) -> float:
    """Return the upper `tail_probability` quantile of abs(z) for z ~ N(`mean`, 1)."""
    ndtr = scipy.special.ndtr
    return mean + scipy.optimize.brentq(
        lambda x: ndtr(-x) + ndtr(-x - 2 * mean) - tail_probability, -40, 40
    )
