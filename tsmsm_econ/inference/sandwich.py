"""The sandwich covariance of any estimator: one-way or two-way clusters, or Driscoll and Kraay's.

The estimation error is a sum of scores s(i), one for each observation, which include the bread. For
least squares s(i) = (X'X)^-1 x(i) e(i), and for GMM (G'WG)^-1 G'W z(i) e(i). With S(g) the sum of
the scores in cluster or period g::

    one-way         V = sum of S(g) S(g)'
    Driscoll-Kraay  V = sum over |t - u| <= lags of (1 - |t - u| / (lags + 1)) S(t) S(u)'
    two-way         V = V(first) + V(second) - V(their intersection)

A covariance is held as a factor F with V = F'F, so it is positive semi-definite.
"""

from collections.abc import Sequence

import numpy as np

from .._typing import FloatArray, IntArray
from ..arrays import compute_r_factor, count_distinct, sum_by_group
from .clusters import encode_pairs
from .estimates import Estimates

# A two-way variance under this share of the larger one-way variance is mostly noise, so the latter
# replaces it.
MIN_TWO_WAY_SHARE = 0.25


def estimate_sandwich(
    value: FloatArray,
    scores: FloatArray,
    clusters: Sequence[IntArray],
    *,
    lags: int = 0,
    correction: float = 1.0,
) -> Estimates:
    """Return the (m,) estimates `value` with the covariance of their (rows, m) `scores`.

    `clusters` holds one or two arrays of (rows,) codes from 0. With `lags`, its one array holds the
    periods. `correction` multiplies the covariance. Student's t has G - 1 degrees of freedom, where
    G is the smaller number of clusters.
    """

    def estimate_one_way(cluster: IntArray) -> Estimates:
        factor = compute_sandwich_factor(scores, cluster, lags) * np.sqrt(correction)
        df = np.full(len(value), count_distinct(cluster) - 1.0)
        return Estimates(value, factor, df, is_textbook=True)

    if len(clusters) == 1:
        return estimate_one_way(clusters[0])
    intersection = encode_pairs(*clusters)[0]
    first, second, both = map(estimate_one_way, [*clusters, intersection])
    return combine_two_way(first, second, both)


def compute_sandwich_factor(scores: FloatArray, cluster: IntArray, lags: int = 0) -> FloatArray:
    """Return the triangular factor of a one-way or, with `lags`, a Driscoll-Kraay covariance."""
    sums = sum_by_group(scores, cluster)
    # The Gram matrix of moving sums has Bartlett's weights.
    moving_sums = np.zeros((len(sums) + lags, sums.shape[1]))
    for lag in range(lags + 1):
        moving_sums[lag : lag + len(sums)] += sums
    return compute_r_factor(moving_sums / np.sqrt(lags + 1))


def compute_cluster_correction(cluster_count: int, row_count: int, parameter_count: int) -> float:
    """Return fixest's factor on the covariance, G / (G - 1) * (n - 1) / (n - k).

    G is the smaller number of clusters, or that of periods. k omits effects nested in clusters.
    """
    residual_df = max(row_count - parameter_count, 1)
    return cluster_count / (cluster_count - 1) * (row_count - 1) / residual_df


def combine_two_way(
    first: Estimates, second: Estimates, both: Estimates, min_share: float = MIN_TWO_WAY_SHARE
) -> Estimates:
    """Return the estimates with the covariance V(first) + V(second) - V(both).

    A variance under `min_share` of the larger one-way variance is replaced by the latter. Negative
    eigenvalues of the correlation matrix are set to zero.
    """
    larger = np.maximum(first.std_err, second.std_err) ** 2
    variance = first.std_err**2 + second.std_err**2 - both.std_err**2
    std_err = np.sqrt(np.where(variance < min_share * larger, larger, variance))
    factors = np.vstack([first.cov_factor, second.cov_factor, both.cov_factor])
    factors = np.nan_to_num(factors / np.where(std_err > 0, std_err, 1))
    signs = np.where(np.arange(len(factors)) < len(factors) - len(both.cov_factor), 1, -1)
    # Work in the row space of the factors, to avoid an estimates x estimates matrix.
    left_vectors, singular_values, basis = np.linalg.svd(factors, full_matrices=False)
    coordinates = left_vectors * singular_values
    eigenvalues, eigenvectors = np.linalg.eigh((coordinates.T * signs) @ coordinates)
    factor = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T @ basis
    # An estimate that is left without variance becomes independent of the others.
    is_zero = np.linalg.norm(factor, axis=0) < 1e-6
    factor = np.vstack([factor, np.diag(1.0 * is_zero)[is_zero]])
    factor = factor * (std_err / np.linalg.norm(factor, axis=0))
    return Estimates(first.value, factor, np.minimum(first.df, second.df), is_textbook=True)
