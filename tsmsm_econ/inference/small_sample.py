"""Small-sample critical values for cluster-robust standard errors.

A linear estimate is a weighted sum of the errors. Its cluster variance is the sum of G squared
scores, in which residuals replace the errors. Under a working model of the errors, the scores have
a G x G covariance C that depends on the design alone. With the true variance scaled to 1, tr C is
the share that the sandwich retains, and C's eigenvalues give the t statistic's distribution.

This follows Bell and McCaffrey (2002). The working model is estimated, as in Imbens and Kolesar
(2016), and the bias is one factor for each estimate, as in Young (2016). No cells x cells matrix is
formed, and C is formed only among the clusters with the largest scores.

`ClusterDesign` computes the moments of C. `Adjustment` converts them to the inflation and the
degrees of freedom of an `Estimates`, for the sandwich and the bootstrap alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import (
    compute_r_factor,
    is_constant_by_group,
    renumber_codes,
    scatter_to_array,
    scatter_to_matrix,
    split_into_chunks,
    sum_by_group,
    to_dense,
)
from ..regression.absorb import FixedEffects
from ..regression.grouping import Grouping
from .clusters import encode_pairs
from .estimates import Estimates

# Beyond the largest clusters, the scores' covariances are negligible and are taken as zero.
_MAX_CLUSTER_COUNT = 64
# Candidates for c in the error variance c + 1 / precision, where the precision has mean 1.
_VARIANCE_FLOORS = (0.0, 0.03, 0.3, 3.0)
_ALPHA = 0.05  # The level at which Student's t is matched to the exact distribution.
_MAX_DF = 1e7
_MAX_SIMULATED_DF = 200  # With more degrees of freedom, the error in a covariance is negligible.
_DF_DRAW_COUNT = 1000
_CHUNK_SIZE = 2**21
_SQUARED_SINES = np.sin((np.arange(24) + 0.5) * np.pi / 48) ** 2


@dataclass(frozen=True, eq=False)
class ClusterDesign:
    """A weighted regression with clusters, and a working model of its errors.

    Attributes
    ----------
    basis : (cells, p) the demeaned regressors times sqrt(weight), made orthonormal.
    inverse_r_factor : (p, p) maps coefficients on `basis` to those on the regressors.
    weight, variance : (cells,) the regression's weights, and the errors' relative variances.
    correlation : the correlation of two errors in one cluster and period.
    unit, period : (cells,) each cell's cluster and period.
    absorbed : (sets, cells) each cell's group in the fixed effects that cross clusters.
    """

    basis: FloatArray
    inverse_r_factor: FloatArray
    weight: FloatArray
    variance: FloatArray
    correlation: float
    unit: IntArray
    period: IntArray
    absorbed: IntArray
    _cache: dict[bytes, tuple[float, float]] = field(default_factory=dict, init=False)

    @classmethod
    def from_regression(
        cls,
        regressors: FloatArray,
        effects: FixedEffects,
        weight: FloatArray,
        residuals: FloatArray,
        unit: IntArray,
        precisions: Sequence[FloatArray] = (),
    ) -> Self:
        """Decompose (cells, p) regressors of full rank, and estimate the working model.

        The errors' variance may fall with `weight`, or with one of `precisions`.
        """
        period = effects.time
        unit = renumber_codes(unit)
        basis = effects.demean(regressors, weight) * np.sqrt(weight)[:, None]
        inverse = np.linalg.inv(compute_r_factor(basis)[: basis.shape[1]])
        basis = basis @ inverse
        weight = weight * effects.informative_mask  # Singletons get zero weight.
        is_informative = weight > 0
        variance = _estimate_variances(residuals, is_informative, [weight, *precisions])
        standardised = (residuals / np.sqrt(variance))[is_informative]
        unit_period = encode_pairs(unit, period)[0][is_informative]
        correlation = _estimate_correlation(standardised, unit_period)
        absorbed: list[IntArray] = []
        for codes in sorted(effects.groups, key=np.max, reverse=True):
            is_spanned = any(is_constant_by_group(codes, finer) for finer in absorbed)
            if not is_spanned and not is_constant_by_group(unit, codes):
                absorbed.append(codes)
        stacked = np.array(absorbed, dtype=np.int64).reshape(-1, len(unit))
        return cls(basis, inverse, weight, variance, correlation, unit, period, stacked)

    def compute_moments(self, gradients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return tr C and the degrees of freedom of (m, p) combinations of the coefficients.

        The uncorrected sandwich divided by tr C is unbiased. Both are NaN for a zero gradient.
        """
        directions = gradients @ self.inverse_r_factor
        norms = np.linalg.norm(directions, axis=1)
        is_valid = np.isfinite(norms) & (norms > 0)
        directions = directions[is_valid] / norms[is_valid, None]
        keys = [(direction.round(10) + 0.0).tobytes() for direction in directions]
        pairs = zip(keys, directions, strict=True)
        uncached = {key: direction for key, direction in pairs if key not in self._cache}
        if uncached:
            moments = self._match_distributions(np.array(list(uncached.values())))
            self._cache.update(zip(uncached, moments, strict=True))
        result = np.full((len(gradients), 2), np.nan)
        result[is_valid] = np.reshape([self._cache[key] for key in keys], (-1, 2))
        return result[:, 0], result[:, 1]

    def compute_joint_moments(self, gradients: FloatArray) -> tuple[float, float]:
        """Return tr C and the degrees of freedom of Hotelling's T-squared, for a joint test.

        They match the total variance of the covariance's entries to a Wishart's, as in Pustejovsky
        and Tipton (2018).
        """
        directions = gradients @ self.inverse_r_factor
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        directions = scipy.linalg.orth(directions.T, 1e-7).T
        if (rank := len(directions)) < 2:
            shares, dfs = self.compute_moments(gradients[[np.abs(gradients).sum(axis=1).argmax()]])
            return float(shares[0]), float(dfs[0])
        loadings, unit = self._compute_loadings(self.basis @ directions.T)
        whitening = np.linalg.inv(np.linalg.cholesky(loadings.T @ loadings)).T
        loadings = loadings @ whitening
        directions = whitening.T @ directions
        traces = np.bincount(unit, np.sum(loadings**2, axis=1))
        squares = sum(
            np.sum(sum_by_group(loadings, unit, None, column) ** 2, axis=1) for column in loadings.T
        )
        # Pool the directions' leverages, so that the result does not depend on their rotation.
        influence = self.basis @ directions.T
        information = np.bincount(self.unit, np.sum(influence**2, axis=1))
        explained = sum(
            np.sum(sum_by_group(self.basis, self.unit, None, column) ** 2, axis=1)
            + np.bincount(
                self._absorbed_pairs[1], self._project_on_effects(column) ** 2, len(traces)
            )
            for column in influence.T
        )
        retained = _compute_score_variances(traces, information, np.asarray(explained))
        dispersion = np.sum(retained / (traces + 1e-300) * (traces**2 + squares))
        share = retained.sum() / rank
        return float(share), float(rank * (rank + 1) * share**2 / (dispersion + 1e-300))

    def _match_distributions(self, directions: FloatArray) -> list[tuple[float, float]]:
        """Return tr C and the degrees of freedom for (m, p) unit vectors in `basis`."""
        clusters = Grouping(self.unit)
        moments = []
        size = max(len(self.unit), clusters.size * len(self.inverse_r_factor))
        for chunk in split_into_chunks(len(directions), _CHUNK_SIZE // size + 1):
            influence = self.basis @ directions[chunk].T
            projected = clusters.compute_products(self.basis, influence, np.ones(len(influence)))
            loadings, unit = self._compute_loadings(influence)
            variances = sum_by_group(loadings**2, unit)
            arrays = zip(influence.T, projected.transpose(2, 0, 1), variances.T, strict=True)
            moments += [self._match_distribution(*array) for array in arrays]
        return moments

    def _match_distribution(
        self, influence: FloatArray, projected: FloatArray, variances: FloatArray
    ) -> tuple[float, float]:
        """Return tr C and the degrees of freedom, given each cluster's true variance.

        `projected` is each cluster's part of `influence`, projected on `basis`.
        """
        variances = variances / variances.sum()
        information = np.bincount(self.unit, influence**2)
        on_effects = self._project_on_effects(influence)
        _, pair_unit, pair_group = self._absorbed_pairs
        explained = np.einsum("gp,gp->g", projected, projected)
        explained += np.bincount(pair_unit, on_effects**2, len(variances))
        diagonal = _compute_score_variances(variances, information, explained)
        cutoff = 1e-12 * diagonal.max() + 1e-300
        if len(diagonal) > _MAX_CLUSTER_COUNT:
            cutoff += np.partition(diagonal, -_MAX_CLUSTER_COUNT - 1)[-_MAX_CLUSTER_COUNT - 1]
        is_large = diagonal > cutoff
        products = projected[is_large] @ projected[is_large].T
        if (is_selected := is_large[pair_unit]).any():
            row = (np.cumsum(is_large) - 1)[pair_unit[is_selected]]
            column = pair_group[is_selected]
            table = scatter_to_matrix(
                on_effects[is_selected], row, column, (len(products), column.max() + 1)
            )
            products += to_dense(table @ table.T)
        ratios = variances[is_large] / information[is_large].clip(1e-300)
        # The taper keeps the result continuous where clusters tie at the cutoff.
        taper = np.minimum(10 * (1 - cutoff / diagonal[is_large]), 1)
        covariance = products * (1 - ratios - ratios[:, None]) * np.outer(taper, taper)
        np.fill_diagonal(covariance, diagonal[is_large])
        eigenvalues = np.linalg.eigvalsh(covariance).clip(0)
        return float(diagonal.sum()), _match_df(eigenvalues, diagonal[~is_large])

    def _compute_loadings(self, influence: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the estimates' loadings on independent shocks, and each shock's cluster."""
        loadings = influence * np.sqrt(self.weight * self.variance)[:, None]
        if not self.correlation:
            return loadings, self.unit
        pair, pair_unit, _ = self._period_pairs
        shared = sum_by_group(loadings, pair) * np.sqrt(self.correlation)
        loadings *= np.sqrt(1 - self.correlation)
        return np.vstack([loadings, shared]), np.append(self.unit, pair_unit)

    def _project_on_effects(self, influence: FloatArray) -> FloatArray:
        """Project each cluster's influence on each set of absorbed groups separately."""
        return np.bincount(self._absorbed_pairs[0], (self._dummies * influence).ravel())

    @cached_property
    def _dummies(self) -> FloatArray:
        """(sets, cells) the non-zero entries of the weighted, normalised dummies."""
        totals = [np.bincount(codes, self.weight)[codes] for codes in self.absorbed]
        return np.sqrt(self.weight / np.reshape(totals, self.absorbed.shape).clip(1e-300))

    @cached_property
    def _absorbed_pairs(self) -> tuple[IntArray, IntArray, IntArray]:
        set_count = len(self.absorbed)
        codes = self.absorbed * set_count + np.arange(set_count)[:, None]
        return encode_pairs(np.tile(self.unit, set_count), codes.ravel())

    @cached_property
    def _period_pairs(self) -> tuple[IntArray, IntArray, IntArray]:
        return encode_pairs(self.unit, self.period)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The small-sample adjustment of one set of units' tests and intervals.

    Attributes
    ----------
    design : the fit's regression at rank 0.
    treatment_columns : the regressors that depend on the treatment.
    correction : the factor that the variance includes, relative to the uncorrected sandwich.
    is_bootstrap : whether multipliers shrink the variance further.
    lags : the number of Driscoll-Kraay lags, or 0.
    """

    design: ClusterDesign
    treatment_columns: list[int]
    correction: float
    is_bootstrap: bool = False
    lags: int = 0

    def apply(self, estimates: Estimates, gradients: FloatArray, unit_count: int) -> Estimates:
        """Set the inflation and df of `estimates`, given gradients in all the coefficients."""
        inflation, df = self.compute_inflation(*self.design.compute_moments(gradients), unit_count)
        adjust = partial(self._adjust_test, gradients, unit_count)
        return replace(estimates, df=df, inflation=inflation, adjust_test=adjust)

    def _adjust_test(
        self, gradients: FloatArray, unit_count: int, restriction: FloatArray
    ) -> tuple[float, float]:
        share, raw_df = self.design.compute_joint_moments(restriction @ np.nan_to_num(gradients))
        inflation, df = self.compute_inflation(np.asarray(share), np.asarray(raw_df), unit_count)
        return float(inflation), float(df)

    def compute_inflation(
        self, share: FloatArray, df: FloatArray, unit_count: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return the standard error's inflation factor and the final degrees of freedom.

        `share` is the share of the true variance that the uncorrected sandwich estimates.
        """
        # An estimate without a gradient at rank 0 counts as a mean over equal units.
        share = np.where(np.isnan(share), 1 - 1 / unit_count, share).clip(1e-12)
        df = np.fmin(df, unit_count - 1)
        if self.is_bootstrap:
            # For a mean of G units, multipliers give G / (G + 1) of the uncorrected sandwich.
            share = share * (df + 1) / (df + 2)
        if self.lags:
            kernel_share, kernel_df = compute_fixed_b(self.lags, unit_count)
            share = share * kernel_share / (1 - 1 / unit_count)
            df = np.minimum(df, kernel_df)
        return np.maximum(share * self.correction, 1e-12).clip(max=1) ** -0.5, df


def adjust_two_way(estimates: Estimates, one_way: Sequence[Estimates], max_df: float) -> Estimates:
    """Adjust two-way `estimates`, given the two adjusted `one_way` estimates."""
    variances = np.array([component.std_err**2 for component in one_way])
    moments = np.array([[component.inflation, component.df] for component in one_way])
    inflation, df = _pool_adjustments(variances, estimates.std_err**2, moments, max_df)
    adjust = partial(_adjust_two_way_test, one_way, estimates.cov_factor, max_df)
    return replace(estimates, df=df, inflation=inflation, adjust_test=adjust, is_textbook=False)


def _pool_adjustments(
    variances: FloatArray, total: FloatArray, moments: FloatArray, max_df: float
) -> tuple[FloatArray, FloatArray]:
    """Pool two one-way (inflation, df) `moments` by their shares of the two-way variance."""
    shares = np.minimum(variances / (total + 1e-300), 1)
    inflation = np.sqrt(1 + np.sum(shares * (moments[:, 0] ** 2 - 1), axis=0))
    inverse_df = np.minimum(
        np.sum(shares**2 / moments[:, 1], axis=0), 1 / moments[:, 1].min(axis=0)
    )
    return inflation, 1 / np.fmax(inverse_df, 1 / max_df)


def _adjust_two_way_test(
    one_way: Sequence[Estimates],
    covariance_factor: FloatArray,
    max_df: float,
    restriction: FloatArray,
) -> tuple[float, float]:
    factors = [*(component.cov_factor for component in one_way), covariance_factor]
    variances = np.array(
        [np.sum((np.nan_to_num(factor) @ restriction.T) ** 2) for factor in factors]
    )
    moments = np.array([component.compute_test_adjustment(restriction) for component in one_way])
    inflation, df = _pool_adjustments(variances[:2], variances[2], moments, max_df)
    return float(inflation), float(df)


def compute_fixed_b(lags: int, period_count: int) -> tuple[float, float]:
    """Return the share of the variance that Bartlett's kernel retains, and the degrees of freedom.

    Together they give Kiefer and Vogelsang's (2005) two-sided 5% critical value.
    """
    bandwidth = min((lags + 1) / period_count, 1)
    share = 1 - bandwidth + bandwidth**2 / 3
    critical = np.polyval([-0.5324, 0.4160, 2.9694, 1.96], bandwidth)
    return share, _solve_df(critical * np.sqrt(share))


def compute_factor_share(
    loadings: FloatArray, influence: FloatArray, effects: FixedEffects, unit: IntArray
) -> float:
    """Return the variance that residuals retain by cluster, over that by entity, given factors.

    Each period's factors are fitted on (entities, k) `loadings`. Where the loadings and an
    estimate's (cells,) `influence` are alike within clusters, that uses k of the G clusters'
    degrees of freedom, and not k of the entities'.
    """
    if not loadings.size or not influence.any() or is_constant_by_group(effects.entity, unit):
        return 1.0
    basis = scipy.linalg.orth(loadings - loadings.mean(axis=0) * effects.by_time)
    table = scatter_to_array(influence, effects.entity, effects.time, effects.shape)
    table = table - basis @ (basis.T @ table)
    cluster = np.zeros(len(table), dtype=np.int64)
    cluster[effects.entity] = unit
    by_cluster = sum(np.sum(sum_by_group(table, cluster, None, column) ** 2) for column in basis.T)
    by_entity = np.sum(basis**2, axis=1) @ np.sum(table**2, axis=1)
    total = np.sum(table**2)
    return float(min((total - by_cluster + 1e-300) / (total - by_entity + 1e-300), 1))


def compute_joint_df(
    restriction_count: int, share: float, share_df: float, other_df: float
) -> float:
    """Find the degrees of freedom at which Hotelling's test has the nominal size.

    The covariance is a sum of two independent estimates: a `share` with `share_df` degrees of
    freedom (the treated entities), and the remainder with `other_df` (the controls).

    Hotelling's test allows for a nearly singular covariance. The estimate from a few treated
    entities can be nearly singular, but the sum with the controls' is not. With `share_df`, or with
    Satterthwaite's degrees of freedom, a test of several restrictions would have size near 0.
    """
    rounded_dfs = [int(np.clip(round(df), 1, _MAX_SIMULATED_DF)) for df in (share_df, other_df)]
    if sum(rounded_dfs) <= restriction_count + 1:
        return float(min(share_df, other_df))
    return _calibrate_df(restriction_count, min(round(float(share), 2), 0.99), *rounded_dfs)


@lru_cache(maxsize=256)
def _calibrate_df(restriction_count: int, share: float, share_df: int, other_df: int) -> float:
    """Solve for the degrees of freedom of `compute_joint_df` by simulation.

    The Wald statistic is a chi-square times a diagonal entry of a random inverse covariance.
    """
    rng = np.random.default_rng(0)  # A fixed seed makes the result reproducible.
    total_df = share_df + other_df
    rows = rng.standard_normal((_DF_DRAW_COUNT, total_df, restriction_count))
    variances = np.repeat([share / share_df, (1 - share) / other_df], [share_df, other_df])
    rows *= np.sqrt(variances)[:, None]
    inverse = np.linalg.pinv(rows.transpose(0, 2, 1) @ rows, hermitian=True)
    inflation = np.diagonal(inverse, axis1=1, axis2=2)

    def compute_size_error(df: float) -> float:
        denominator_df = df - restriction_count + 1
        quantile = scipy.special.fdtri(restriction_count, denominator_df, 1 - _ALPHA)
        critical = quantile * df * restriction_count / denominator_df
        size = scipy.special.chdtrc(restriction_count, critical / inflation).mean()
        return size - _ALPHA

    if compute_size_error(total_df) <= 0:
        return float(total_df)
    if compute_size_error(restriction_count) >= 0:
        return float(restriction_count)
    return float(scipy.optimize.brentq(compute_size_error, restriction_count, total_df))


def _compute_score_variances(
    variances: FloatArray, information: FloatArray, explained: FloatArray
) -> FloatArray:
    """Return the diagonal of C: each cluster's score variance, from its errors and the others'.

    `information` is the variance that inverse-variance weights would imply, and `explained` the
    part of it in the span of the regressors. Their ratio is the cluster's leverage.
    """
    leverage = np.minimum(explained / information.clip(1e-300), 1)
    from_others = information * variances.sum() / information.sum() - leverage * variances
    return variances * (1 - leverage) ** 2 + leverage * from_others.clip(0)


def _match_df(eigenvalues: FloatArray, small_weights: FloatArray) -> float:
    """Return the df at which t has the critical value of Z / sqrt(weighted mean of chi-squares).

    Satterthwaite's two moments overstate the tails where one weight is large. The many small
    weights in `small_weights` are pooled by those moments.
    """
    total = eigenvalues.sum() + small_weights.sum()
    pooled = small_weights.sum() + 1e-100
    if total < 1e-10:
        return 1.0
    pooled_count = pooled**2 / (small_weights @ small_weights + 1e-200)
    counts = np.append(np.ones(len(eigenvalues)), pooled_count)
    ratios = np.append(eigenvalues, pooled / pooled_count) / total / _SQUARED_SINES[:, None]

    def compute_excess(critical: float) -> float:
        # Craig's formula for the normal tail, averaged over the chi-squares.
        return np.exp(-0.5 * np.log1p(critical**2 * ratios) @ counts).mean() - _ALPHA

    return _solve_df(scipy.optimize.brentq(compute_excess, 1.9, 13))


def _solve_df(critical: float) -> float:
    """Return the degrees of freedom at which Student's t has this critical value."""
    critical = max(critical, -scipy.special.stdtrit(_MAX_DF, _ALPHA / 2))
    return float(np.clip(scipy.special.stdtridf(_ALPHA / 2, -critical), 1, _MAX_DF))


def _estimate_variances(
    residuals: FloatArray, mask: BoolArray, precisions: Sequence[FloatArray]
) -> FloatArray:
    """Choose, by Gaussian likelihood on `mask`, a constant variance or floor + 1 / precision."""
    best = np.ones(len(residuals))
    squares = residuals[mask] ** 2
    if not squares.any():
        return best
    best_deviance = np.log(squares.mean())
    for precision in precisions:
        if np.ptp(precision[mask]) <= 1e-9 * precision.max():
            continue
        inverse = 1 / (precision / precision[mask].mean()).clip(1e-12)
        for floor in _VARIANCE_FLOORS:
            variance = floor + inverse[mask]
            deviance = np.log(np.mean(squares / variance)) + np.log(variance).mean()
            if deviance < best_deviance:
                best = floor + inverse
                best_deviance = deviance
    return best


def _estimate_correlation(residuals: FloatArray, group: IntArray) -> float:
    """Return the mean product of two residuals in one group over their mean square, in [0, 1]."""
    sizes = np.bincount(group)
    squares = np.bincount(group, residuals**2)
    products = np.sum(np.bincount(group, residuals) ** 2 - squares)
    total = (sizes - 1) @ squares
    return float(np.clip(products / total, 0, 1)) if total > 0 else 0.0
