"""Recognise, by value, the columns that are linear in the lags of a series."""

import numpy as np

from .._typing import FloatArray, IntArray
from ..panel.index import Panel

# The number of lags past the formula's maximum lag that are searched for precomputed lag columns.
EXTRA_SEARCH_LAGS = 9
_TOLERANCE = 1e-6
_APPROXIMATE_TOLERANCE = 0.05
_SCREENING_TOLERANCE = 1e-3
_SCREENING_ROW_COUNT = 300


def find_lag_loadings(
    values: FloatArray,
    panel: Panel,
    rows: IntArray,
    series: FloatArray,
    formula_lag: int,
    first_lag: int = 1,
) -> FloatArray | None:
    """Return b such that `values` = constant + sum_j b[j] series(t - first_lag - j), or None.

    `formula_lag` is the deepest lag in the formula. A precomputed column may contain deeper ones.
    """
    padded = np.append(series, np.nan)  # Row -1 is missing.
    lags = range(first_lag, formula_lag + EXTRA_SEARCH_LAGS)
    subsample = slice(None, None, len(rows) // _SCREENING_ROW_COUNT + 1)
    screened = padded[[panel.find_lagged_rows(rows[subsample], lag) for lag in lags]].T
    for count in range(1, len(lags) + 1):
        # Most columns are no lags, which a subsample shows at a fraction of the cost.
        if _fit_lags(values[subsample], screened[:, :count])[1] > _SCREENING_TOLERANCE:
            continue
        matrix = padded[[panel.find_lag_indices(lag)[rows] for lag in lags[:count]]].T
        if (loading := solve_exactly(values, matrix)) is not None:
            return loading
    return None


def tracks_lags(
    values: FloatArray, panel: Panel, rows: IntArray, series: FloatArray, formula_lag: int
) -> bool:
    """Return whether the changes in `values` are nearly linear in the lags of `series`.

    That holds for a rounded lag of `series`, and for a lagged level of which it is the difference.
    """
    padded = np.full(len(panel) + 1, np.nan)  # Row -1 is missing.
    padded[rows] = values
    rows = rows[:: len(rows) // _SCREENING_ROW_COUNT + 1]
    lagged_rows = [panel.find_lagged_rows(rows, lag) for lag in range(1, formula_lag + 5)]
    changes = padded[rows] - padded[lagged_rows[0]]
    lags = np.append(series, np.nan)[lagged_rows].T
    shares = (_fit_lags(changes, lags[:, :count])[1] for count in range(1, lags.shape[1] + 1))
    return any(share < _APPROXIMATE_TOLERANCE for share in shares)


def solve_exactly(values: FloatArray, matrix: FloatArray) -> FloatArray | None:
    """Return the loadings if `values` is exactly a constant plus a combination of the columns."""
    loading, residual_share = _fit_lags(values, matrix)
    if not residual_share < _TOLERANCE:
        return None
    return np.where(np.abs(loading) < 1e-5 * np.abs(loading).max(), 0.0, loading)


def _fit_lags(values: FloatArray, matrix: FloatArray) -> tuple[FloatArray, float]:
    """Return the slopes, and the residuals' relative norm; NaN if the complete rows cannot tell."""
    is_complete = np.isfinite(matrix).all(axis=1) & np.isfinite(values)
    if is_complete.sum() <= matrix.shape[1] + 1 or not np.ptp(values[is_complete]):
        return np.empty(0), np.nan
    matrix, values = matrix[is_complete], values[is_complete]
    matrix, values = matrix - matrix.mean(axis=0), values - values.mean()
    loading = np.linalg.lstsq(matrix, values)[0]
    return loading, float(np.linalg.norm(values - matrix @ loading) / np.linalg.norm(values))


def stack_loadings(loadings: dict[int, FloatArray], column_count: int) -> FloatArray:
    """Arrange each column's lag loadings in a zero-padded (lags, column_count) matrix."""
    matrix = np.zeros((max(map(len, loadings.values()), default=0), column_count))
    for column, loading in loadings.items():
        matrix[: len(loading), column] = loading
    return matrix
