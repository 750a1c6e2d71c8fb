"""Estimates with their sampling error, and the tests and intervals that follow from it.

Every estimator reports an `Estimates`, whose covariance comes from bootstrap replicates or from
`sandwich.py`. Its interval is value +- t(df) * inflation * std_err, where `small_sample.py`
supplies df and the inflation. The subclasses change only the intervals and the p-values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray
from ..arrays import compute_r_factor
from ..exceptions import EstimationError
from ..validation import check_between, check_choice

Interval = Literal["normal", "percentile", "basic"]

_BAND_DRAW_COUNT = 20_000
_BISECTION_COUNT = 45


@dataclass(frozen=True)
class Wald:
    """A Wald statistic.

    Attributes
    ----------
    chi_square : the chi-squared statistic, with the standard errors multiplied by their inflation.
    count : the number of linearly independent restrictions.
    df : the degrees of freedom of the covariance.
    joint_df : `df`, reduced for the finite number of bootstrap replicates.
    """

    chi_square: float
    count: int
    df: float
    joint_df: float

    def compute_hotelling_test(self) -> tuple[float, float, float]:
        """Return Hotelling's F, its p-value, and its denominator's degrees of freedom."""
        if self.count == 0:
            return 0.0, 1.0, self.df
        if (denominator_df := self.joint_df - self.count + 1) < 1:
            raise EstimationError(
                f"Cannot test {self.count} restrictions with about {self.joint_df:.0f} degrees of "
                "freedom. Use fewer groups, or more replicates."
            )
        statistic = self.chi_square * denominator_df / (self.joint_df * self.count)
        pvalue = float(scipy.special.fdtrc(self.count, denominator_df, statistic))
        return statistic, pvalue, denominator_df


@dataclass(frozen=True)
class Estimates:
    """Estimates with their sampling error.

    Attributes
    ----------
    value : (m,) the estimates.
    cov_factor : (any, m) a matrix F with cov = F'F; NaN where there is no standard error.
    df : (m,) degrees of freedom of Student's t.
    draws : (replicates, m), from a bootstrap.
    inflation : (m,) the factors by which tests and intervals multiply the standard errors.
    adjust_test : maps (q, m) restrictions to the inflation and the degrees of freedom of their
        test.
    is_textbook : whether `Results.wald_test` takes the covariance as known.
    """

    value: FloatArray
    cov_factor: FloatArray
    df: FloatArray
    draws: FloatArray | None = None
    inflation: FloatArray | float = field(default=1.0, kw_only=True)
    adjust_test: Callable[[FloatArray], tuple[float, float]] | None = field(
        default=None, kw_only=True
    )
    is_textbook: bool = field(default=False, kw_only=True)

    @classmethod
    def from_draws(cls, value: FloatArray, draws: FloatArray, df: FloatArray) -> Estimates:
        """Estimate the covariance from (replicates, m) bootstrap `draws`."""
        return cls(value, (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1), df, draws)

    @classmethod
    def from_units(cls, value: FloatArray, draws: FloatArray, unit_counts: FloatArray) -> Estimates:
        """Estimate the covariance from multiplier `draws`, given the numbers of resampled units."""
        # For a mean of G units, such draws have (G - 1) / (G + 1) of the unbiased variance.
        draws = value + (draws - value) * np.sqrt((unit_counts + 1) / (unit_counts - 1))
        return cls.from_draws(value, draws, unit_counts - 1.0)

    @classmethod
    def without_errors(cls, value: FloatArray) -> Estimates:
        """Wrap point estimates that have no standard errors."""
        return cls(value, np.full((1, len(value)), np.nan), np.full(len(value), np.inf))

    @classmethod
    def concatenate(cls, blocks: list[Estimates]) -> Estimates:
        """Concatenate estimates for a table, keeping standard errors but no covariances."""
        inflation = [np.full(len(block.value), block.inflation) for block in blocks]
        return JoinedEstimates(
            np.concatenate([block.value for block in blocks]),
            np.diag(np.concatenate([block.std_err for block in blocks])),
            np.concatenate([block.df for block in blocks]),
            inflation=np.concatenate(inflation),
            is_textbook=all(block.is_textbook for block in blocks),
            blocks=tuple(blocks),
        )

    def select(self, indices: list[int]) -> Estimates:
        """Return the estimates at `indices`, with their covariance and critical values."""
        return Estimates(
            self.value[indices],
            self.cov_factor[:, indices],
            self.df[indices],
            inflation=np.full(len(self.value), self.inflation)[indices],
            is_textbook=self.is_textbook,
        )

    def scatter(self, is_present: BoolArray) -> Estimates:
        """Scatter the estimates to the True positions of `is_present`, with NaN elsewhere."""

        def scatter_values(values: FloatArray) -> FloatArray:
            scattered = np.full((*values.shape[:-1], len(is_present)), np.nan)
            scattered[..., is_present] = values
            return scattered

        return Estimates(
            scatter_values(self.value),
            scatter_values(self.cov_factor),
            scatter_values(self.df),
            None if self.draws is None else scatter_values(self.draws),
            inflation=scatter_values(np.full(len(self.value), self.inflation)),
            is_textbook=self.is_textbook,
        )

    def mask_std_errors(self, mask: BoolArray) -> Estimates:
        """Return a copy with NaN standard errors where `mask` is True."""
        draws = None if self.draws is None else np.where(mask, np.nan, self.draws)
        return replace(self, cov_factor=np.where(mask, np.nan, self.cov_factor), draws=draws)

    @property
    def std_err(self) -> FloatArray:
        """The standard errors."""
        return np.linalg.norm(self.cov_factor, axis=0)

    @property
    def cov(self) -> FloatArray:
        """The covariance matrix."""
        return self.cov_factor.T @ self.cov_factor

    @property
    def tvalue(self) -> FloatArray:
        """The t-statistics; 0 for an estimate that is zero by construction."""
        with np.errstate(divide="ignore", invalid="ignore"):
            is_zero = (self.value == 0) & (self.std_err == 0)
            return np.where(is_zero, 0.0, self.value / self.std_err)

    @property
    def pvalue(self) -> FloatArray:
        """Two-sided p-values against zero."""
        return 2 * scipy.special.stdtr(self.df, -np.abs(self.tvalue) / self.inflation)

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return lower and upper confidence bounds: pointwise, or simultaneous if `uniform`."""
        check_between("alpha", alpha, 0, 1)
        check_choice("method", method, get_args(Interval))
        tail = self._compute_uniform_tail(alpha) if uniform else alpha / 2
        critical = -scipy.special.stdtrit(self._pool_df(self.df) if uniform else self.df, tail)
        critical = critical * self.inflation
        if method == "normal":
            return self.value - critical * self.std_err, self.value + critical * self.std_err
        if self.draws is None:
            raise ValueError(f"method={method!r} needs draws. Fit with cov_type='bootstrap'.")
        # A simultaneous band needs quantiles too extreme for the draws to estimate. Take a less
        # extreme quantile and rescale it to `critical`, which also applies Student's t.
        empirical_tail = max(tail, min(alpha / 2, 5 / len(self.draws)))
        centre = np.median(self.draws, axis=0)
        quantiles = np.quantile(self.draws, [empirical_tail, 1 - empirical_tail], axis=0)
        low, high = centre + (quantiles - centre) * critical / -scipy.special.ndtri(empirical_tail)
        if method == "percentile":
            return low, high
        return 2 * self.value - high, 2 * self.value - low

    def make_columns(self, alpha: float) -> dict[str, FloatArray]:
        """Return the columns of a table: estimates, errors, p-values and normal intervals."""
        lower, upper = self.compute_interval(alpha)
        columns = {"estimate": self.value, "std_err": self.std_err, "pvalue": self.pvalue}
        return columns | {"lower": lower, "upper": upper}

    def compute_wald(self, restriction: FloatArray, target: FloatArray | float = 0.0) -> Wald:
        """Compute the Wald statistic of the hypothesis `restriction @ value = target`."""
        if np.isnan(self.cov_factor[:, restriction.any(axis=0)]).any():
            raise EstimationError("The test needs a standard error for every estimate.")
        # Standardise the restrictions, so that the numerical rank does not depend on their units.
        scale = np.abs(restriction) @ np.nan_to_num(self.std_err)
        scale[scale == 0] = 1.0
        restriction = restriction / scale[:, None]
        target = target / scale
        cov_factor = np.nan_to_num(self.cov_factor) @ restriction.T
        _, singular_values, right_vectors = np.linalg.svd(cov_factor, full_matrices=False)
        is_nonzero = singular_values > 1e-7
        rank = int(is_nonzero.sum())
        deviation = restriction @ self.value - target
        whitened = right_vectors[is_nonzero] @ deviation / singular_values[is_nonzero]
        inflation, df = self.compute_test_adjustment(restriction)
        joint_df = self._pool_df(df) if rank > 1 else df
        return Wald(float(np.sum(whitened**2) / inflation**2), rank, float(df), float(joint_df))

    def compute_test_adjustment(self, restriction: FloatArray) -> tuple[float, float]:
        """Return the inflation and the degrees of freedom of a test of (q, m) restrictions."""
        if self.adjust_test is not None:
            return self.adjust_test(restriction)
        is_restricted = restriction.any(axis=0)
        inflation = np.full(len(is_restricted), self.inflation)
        return inflation[is_restricted].max(), self.df[is_restricted].min()

    def _pool_df(self, df: FloatArray | float) -> FloatArray | float:
        """Reduce `df` for the Monte Carlo error of a bootstrap's covariance matrix."""
        return df if self.draws is None else 1 / (1 / df + 1 / (len(self.draws) - 1))

    def _compute_uniform_tail(self, alpha: float) -> float:
        """Simulate the one-sided tail probability of a sup-t band with coverage 1 - `alpha`."""
        has_variance = self.std_err > 0
        if has_variance.sum() < 2:
            return alpha / 2
        correlation_factor = compute_r_factor(
            self.cov_factor[:, has_variance] / self.std_err[has_variance]
        )
        shrinkage = 0.0
        if self.adjust_test is not None:
            df = float(np.median(self._pool_df(self.df[has_variance])))
            shrinkage = _estimate_shrinkage(correlation_factor, df)
        rng = np.random.default_rng(0)  # A fixed seed makes the band reproducible.
        maxima = []
        for _ in range(_BAND_DRAW_COUNT // 1000):
            draws = rng.standard_normal((1000, len(correlation_factor))) @ correlation_factor
            draws *= np.sqrt(1 - shrinkage)
            if shrinkage:
                draws += rng.standard_normal(draws.shape) * np.sqrt(shrinkage)
            maxima.append(np.abs(draws).max(axis=1))
        return min(alpha / 2, float(scipy.special.ndtr(-np.quantile(maxima, 1 - alpha))))


@dataclass(frozen=True)
class JoinedEstimates(Estimates):
    """Concatenated estimates. Each of `blocks` supplies its p-values and pointwise intervals."""

    blocks: tuple[Estimates, ...] = ()

    @property
    def pvalue(self) -> FloatArray:
        """The blocks' p-values."""
        return np.concatenate([block.pvalue for block in self.blocks])

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the blocks' intervals, or a band that takes the estimates as independent."""
        if uniform:
            return super().compute_interval(alpha, method, uniform)
        lower, upper = np.hstack([block.compute_interval(alpha, method) for block in self.blocks])
        return lower, upper


@dataclass(frozen=True)
class RatioEstimates(Estimates):
    """Ratios N / D with a common denominator, and Fieller's intervals.

    The interval is the set of r for which a t-test does not reject N - r D = 0.

    Attributes
    ----------
    joint_factor : (any, m + 1) a factor F with F'F the joint covariance of N - value * D for each
        ratio and, in the last column, of D; all divided by the estimate of D.
    """

    joint_factor: FloatArray = field(kw_only=True)

    @classmethod
    def from_estimates(cls, estimates: Estimates, joint_factor: FloatArray) -> RatioEstimates:
        """Copy `estimates`, with the Fieller intervals that `joint_factor` implies."""
        return cls(**vars(estimates), joint_factor=joint_factor)

    @property
    def pvalue(self) -> FloatArray:
        """The p-values of the numerators."""
        cov_factor = self.joint_factor[:, :-1] + self.value * self.joint_factor[:, -1:]
        cov_factor = cov_factor + 0 * self.std_err  # Propagate NaN standard errors.
        return Estimates(self.value, cov_factor, self.df, inflation=self.inflation).pvalue

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the bounds. They are infinite where D = 0 is not rejected."""
        lower, upper = super().compute_interval(alpha, method, uniform)
        if method != "normal":
            return lower, upper
        critical = (upper - self.value) / np.where(self.std_err > 0, self.std_err, 1)
        ratios = self.joint_factor[:, :-1]
        denominator = self.joint_factor[:, -1]
        # The distance d from the estimate solves quadratic * d^2 + 2 * linear * d = constant.
        quadratic = 1 - critical**2 * (denominator @ denominator)
        linear = critical**2 * (denominator @ ratios)
        constant = critical**2 * (ratios**2).sum(axis=0)
        is_unbounded = quadratic <= 0
        quadratic = np.where(is_unbounded, 1, quadratic)
        centre = self.value - linear / quadratic
        half_width = np.sqrt(linear**2 + quadratic * constant) / quadratic
        half_width = np.where(is_unbounded, np.inf, half_width)
        return centre - half_width, centre + half_width


@dataclass(frozen=True)
class ExponentiatedEstimates(Estimates):
    """Ratios with delta-method errors, whose tests and intervals are those of `logarithms`."""

    logarithms: Estimates = field(kw_only=True)

    @classmethod
    def from_logarithms(cls, logarithms: Estimates) -> ExponentiatedEstimates:
        """Exponentiate `logarithms`."""
        value = np.exp(logarithms.value)
        draws = None if logarithms.draws is None else np.exp(logarithms.draws)
        cov_factor = logarithms.cov_factor * value
        return cls(value, cov_factor, logarithms.df, draws, logarithms=logarithms)

    @property
    def pvalue(self) -> FloatArray:
        """Two-sided p-values against a ratio of 1."""
        return self.logarithms.pvalue

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the exponentiated bounds of the logarithms."""
        lower, upper = np.exp(self.logarithms.compute_interval(alpha, method, uniform))
        return lower, upper


@dataclass(frozen=True)
class UnionEstimates(Estimates):
    """Estimates whose intervals cover under any of several identifying assumptions.

    With `components` b(k), standard errors s(k), and d = (max b - min b) / max s, the interval is
    Imbens and Manski's (2004)::

        [min(b(k) - c s(k)), max(b(k) + c s(k))],  where  F(-c) + F(-c - d) = alpha

    F is Student's distribution function. The critical value c is two-sided where the estimates
    agree. It falls to the one-sided value as they separate, since only one bound can then fail.
    The values, the covariance and the draws are those of the first component.
    """

    components: tuple[Estimates, ...] = ()

    @classmethod
    def from_components(cls, components: Sequence[Estimates]) -> Estimates:
        """Combine estimates of the same quantities. A single component is returned as it is."""
        first = components[0]
        if len(components) == 1:
            return first
        return cls(
            first.value, first.cov_factor, first.df, first.draws, components=tuple(components)
        )

    def scatter(self, is_present: BoolArray) -> Estimates:
        """Scatter the estimates to the True positions of `is_present`, with NaN elsewhere."""
        return map_components(self, lambda component: component.scatter(is_present))

    def mask_std_errors(self, mask: BoolArray) -> Estimates:
        """Return a copy with NaN standard errors where `mask` is True."""
        return map_components(self, lambda component: component.mask_std_errors(mask))

    @property
    def pvalue(self) -> FloatArray:
        """The smallest alpha at which the interval excludes zero."""
        tvalues = np.array([component.tvalue for component in self.components])
        critical = np.maximum(tvalues.min(axis=0), -tvalues.max(axis=0))
        return np.minimum(self._compute_alpha(critical, self._distance), 1.0)

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the bounds. Bands and quantile intervals are shifted like the normal bounds."""
        first = self.components[0]
        requested = np.array(first.compute_interval(alpha, method, uniform))
        critical = self._solve_critical_value(alpha)
        lower = np.min([c.value - critical * c.std_err for c in self.components], axis=0)
        upper = np.max([c.value + critical * c.std_err for c in self.components], axis=0)
        offset = requested - first.compute_interval(alpha)
        return lower + offset[0], upper + offset[1]

    @property
    def _distance(self) -> FloatArray:
        """The range of the components' values, in units of the largest standard error."""
        value_range = np.ptp([component.value for component in self.components], axis=0)
        std_err = np.max([component.std_err for component in self.components], axis=0)
        return value_range / np.where(std_err > 0, std_err, np.inf)

    def _compute_alpha(self, critical: FloatArray, distance: FloatArray) -> FloatArray:
        near_tail = scipy.special.stdtr(self.df, -critical)
        return near_tail + scipy.special.stdtr(self.df, -critical - distance)

    def _solve_critical_value(self, alpha: float) -> FloatArray:
        """Bisect between the one-sided and the two-sided critical value."""
        low = -scipy.special.stdtrit(self.df, alpha)
        high = -scipy.special.stdtrit(self.df, alpha / 2)
        distance = self._distance
        for _ in range(_BISECTION_COUNT):
            middle = (low + high) / 2
            is_too_low = self._compute_alpha(middle, distance) > alpha
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return high


def get_components(estimates: Estimates) -> tuple[Estimates, ...]:
    """Return the estimates under each assumption, the reported one first."""
    return estimates.components if isinstance(estimates, UnionEstimates) else (estimates,)


def map_components(estimates: Estimates, function: Callable[[Estimates], Estimates]) -> Estimates:
    """Apply `function` under each assumption, and combine the results."""
    return UnionEstimates.from_components([function(c) for c in get_components(estimates)])


def _estimate_shrinkage(correlation_factor: FloatArray, df: float) -> float:
    """Return the weight on the identity that makes the correlations' mean square unbiased.

    Correlations from few units are too far from zero, which would make a band too narrow.
    """
    estimate_count = correlation_factor.shape[1]
    sum_of_squares = np.sum((correlation_factor @ correlation_factor.T) ** 2)
    mean_square = (sum_of_squares - estimate_count) / (estimate_count * (estimate_count - 1))
    if df <= 1 or mean_square <= 1 / df:
        return 1.0
    return float(max(1 - np.sqrt((df - 1 / mean_square) / (df - 1)), 0))
