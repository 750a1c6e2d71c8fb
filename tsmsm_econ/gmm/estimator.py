"""One-step and two-step GMM, with Windmeijer's correction and Arellano and Bond's tests.

With instruments Z, regressors X and a weight matrix W = (R'R)^-1, the estimate is the regression of
R^-T Z'y on R^-T Z'X. The first step has R'R = Z'HZ. The second has R'R = G'G, where row g of G is
cluster g's sum of Z'e at the first step's residuals e.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._typing import FloatArray, IntArray, Matrix
from ..arrays import renumber_codes, split_into_chunks, sum_by_group, to_dense
from ..exceptions import EstimationError, PanelError
from ..inference.clusters import count_effective_units
from .design import GMMDesign

_PIVOT_TOLERANCE = 1e-11  # Relative to the largest diagonal entry of a matrix of moments.
_MIN_SINGULAR_VALUE = 1e-10  # Of the standardised columns of R^-T Z'X, for b to be identified.
_CHUNK_VALUE_COUNT = 2**22
MAX_AR_ORDER = 10


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map R^-T, on the instruments that a pivoted Cholesky decomposition retains."""

    r_factor: FloatArray
    retained: IntArray

    @classmethod
    def from_gram(cls, gram: FloatArray) -> Whitening:
        """Decompose the symmetric matrix R'R, which is overwritten."""
        tolerance = _PIVOT_TOLERANCE * gram.diagonal().max(initial=0)
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram.T, tolerance, overwrite_a=True)
        return cls(np.asfortranarray(factor[:rank, :rank]), pivots[:rank] - 1)

    def apply(self, moments: FloatArray) -> FloatArray:
        """Multiply (instruments, any) `moments` by R^-T."""
        return scipy.linalg.solve_triangular(
            self.r_factor, moments[self.retained], trans="T", check_finite=False
        )

    def apply_transpose(self, whitened: FloatArray, instrument_count: int) -> FloatArray:
        """Multiply (rank, any) `whitened` by R^-1, with zeros for the dropped instruments."""
        result = np.zeros((instrument_count, *whitened.shape[1:]))
        result[self.retained] = scipy.linalg.solve_triangular(
            self.r_factor, whitened, check_finite=False
        )
        return result


@dataclass(frozen=True, eq=False)
class GMMStep:
    """The estimate under one weight matrix.

    Attributes
    ----------
    coefficients : those on the k regressors, and then the period effects.
    bread : (coefficients, instruments) the map from Z'y to the coefficients.
    misfit : (rank,) R^-T Z'e, whose squared norm is the minimised criterion.
    """

    whitening: Whitening
    coefficients: FloatArray
    bread: FloatArray
    misfit: FloatArray
    residuals: FloatArray


class GMMEstimator:
    """The estimators and tests of a design. `unit` is each panel row's cluster."""

    def __init__(self, design: GMMDesign, unit: IntArray) -> None:
        self.design = design
        self.cluster = renumber_codes(unit[design.rows])
        self.cluster_count = int(self.cluster.max()) + 1
        self.instruments, gram = design.build_instruments()
        self.regressors = scipy.sparse.hstack(
            [scipy.sparse.csr_array(design.values[:, :-1]), design.period_dummies], format="csr"
        )
        self._moments = to_dense(self.instruments.T @ design.period_dummies)
        self._moments = np.insert(self._moments, [0], self.instruments.T @ design.values[:, :-1], 1)
        self.first_step = self._solve(Whitening.from_gram(gram))
        self.instrument_count = len(self.first_step.misfit)

    @cached_property
    def second_step(self) -> GMMStep | None:
        """The efficient estimate; None if the clusters are too few to estimate its weights."""
        if self.instrument_count > self.cluster_count:
            return None
        moments = self._sum_moments(self.first_step.residuals)[
            :, self.first_step.whitening.retained
        ]
        whitening = Whitening.from_gram(to_dense(moments).T @ to_dense(moments))
        retained = self.first_step.whitening.retained[whitening.retained]
        return self._solve(Whitening(whitening.r_factor, retained))

    def compute_cov_factor(self, step: GMMStep) -> FloatArray:
        """Return F with F'F the clustered covariance; after two steps, Windmeijer's (2005)."""
        moments = self._sum_moments(self.first_step.residuals)
        first_influence = moments @ self.first_step.bread.T
        if step is self.first_step:
            return first_influence
        # The derivative D of the second estimate in the first is through the weight matrix.
        weighted_misfit = step.whitening.apply_transpose(step.misfit, self.instruments.shape[1])
        cluster_weights = (moments @ weighted_misfit)[self.cluster]
        row_weights = self.instruments @ weighted_misfit
        change = to_dense(self.instruments.T @ (self.regressors * cluster_weights[:, None]))
        change += moments.T @ to_dense(
            sum_by_group(self.regressors, self.cluster, None, row_weights)
        )
        derivative = step.bread @ change
        # The covariance is V2 + D V2 + V2 D' + D V1 D', and V2 is also the two steps' covariance.
        return moments @ step.bread.T + first_influence @ derivative.T

    def compute_ar_statistics(self, step: GMMStep, cov_factor: FloatArray) -> FloatArray:
        """Return the z statistics for autocorrelation of differenced errors, from order 1."""
        design = self.design
        is_difference = ~design.is_level
        residuals = np.full(len(design.panel), np.nan)
        residuals[design.rows[is_difference]] = step.residuals[is_difference]
        influence = self._sum_moments(step.residuals) @ step.bread.T
        statistics = np.full(MAX_AR_ORDER, np.nan)
        for order in range(1, MAX_AR_ORDER + 1):
            lagged = (
                np.nan_to_num(design.panel.lag_values(residuals, order)[design.rows])
                * is_difference
            )
            products = np.bincount(self.cluster, lagged * step.residuals)
            gradient = lagged @ self.regressors
            variance = products @ products - 2 * products @ influence @ gradient
            variance += np.sum((cov_factor @ gradient) ** 2)
            if variance > 0:
                statistics[order - 1] = products.sum() / np.sqrt(variance)
        return statistics

    def count_effective_clusters(self, step: GMMStep) -> FloatArray:
        """Return Kish's effective number of clusters behind each of the k slopes."""
        slope_count = self.design.values.shape[1] - 1
        weights = self.instruments @ step.bread[:slope_count].T
        return count_effective_units(np.eye(slope_count), weights, self.cluster)

    def compute_sargan_statistic(self) -> float:
        """Return the first step's criterion over the variance of e, for difference GMM."""
        step = self.first_step
        residual_df = len(step.residuals) - len(step.coefficients)
        return float(
            step.misfit @ step.misfit * 2 * residual_df / (step.residuals @ step.residuals)
        )

    def fit_jackknife(self) -> tuple[FloatArray, FloatArray]:
        """Return the jackknife IV estimate of the k slopes, and a factor of its covariance.

        GMM is biased because a cluster's own errors enter the first stage that instruments it. This
        estimator omits the product of each cluster's moments with themselves (Chao and others,
        2012).
        """
        design = self.design
        whitening = self.first_step.whitening
        values = design.values
        slope_count = values.shape[1] - 1
        basis = scipy.linalg.orth(whitening.apply(self._moments[:, slope_count:]))
        if design.has_time_effects:
            sizes = np.bincount(design.equation_index)[:, None]
            values = (
                values
                - (sum_by_group(values, design.equation_index) / sizes)[design.equation_index]
            )

        def whiten(moments: FloatArray) -> FloatArray:
            whitened = whitening.apply(moments)
            return whitened - basis @ (basis.T @ whitened)

        total = whiten(self.instruments.T @ values)
        by_cluster = [self._sum_moments(column) for column in values.T]
        products = []
        for chunk in split_into_chunks(self.cluster_count, _CHUNK_VALUE_COUNT // total.size + 1):
            own = np.stack([whiten(to_dense(moments[chunk]).T).T for moments in by_cluster], axis=2)
            products.append((total - own)[..., :-1].mT @ own)
        cluster_products = np.concatenate(products)  # (clusters, k, k + 1)
        jacobian, right_side = np.hsplit(cluster_products.sum(axis=0), [slope_count])
        slopes = np.linalg.solve(jacobian, right_side[:, 0])
        scores = cluster_products @ np.append(-slopes, 1)
        return slopes, np.linalg.solve(jacobian, scores.T).T

    def _sum_moments(self, values: FloatArray) -> Matrix:
        """Return each cluster's (clusters, instruments) sum of Z times `values`."""
        shape = (self.cluster_count, len(values))
        weights = scipy.sparse.csr_array((values, (self.cluster, np.arange(len(values)))), shape)
        return weights @ self.instruments

    def _solve(self, whitening: Whitening) -> GMMStep:
        coefficient_count = self._moments.shape[1]
        if len(whitening.retained) < coefficient_count:
            raise PanelError(
                f"There are too few instruments: {len(whitening.retained):,} for "
                f"{coefficient_count:,} coefficients, counting period effects. Add gmm() terms or "
                "lags to instruments=, or add periods."
            )
        jacobian = whitening.apply(self._moments)
        norms = np.linalg.norm(jacobian, axis=0) + 1e-300
        left, singular_values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        if singular_values[-1] < _MIN_SINGULAR_VALUE:
            raise EstimationError(
                "The instruments do not identify every coefficient. Add a gmm() term for each "
                "regressor's variable, or remove regressors."
            )
        inverse = (right.T / singular_values) @ left.T / norms[:, None]
        outcome = self.design.values[:, -1]
        outcome_moments = whitening.apply(self.instruments.T @ outcome)
        coefficients = inverse @ outcome_moments
        return GMMStep(
            whitening=whitening,
            coefficients=coefficients,
            bread=whitening.apply_transpose(inverse.T, self.instruments.shape[1]).T,
            misfit=outcome_moments - jacobian @ coefficients,
            residuals=outcome - self.regressors @ coefficients,
        )
