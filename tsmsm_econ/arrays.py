"""Small array operations that several subpackages use."""

import numpy as np
import scipy

from ._typing import BoolArray, FloatArray, IntArray, Matrix

_PREFIX_LENGTH = 2048


def split_into_chunks(count: int, size: int = 2**15) -> list[slice]:
    """Split `count` rows into slices of `size`, to bound the memory of temporary arrays."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def compute_r_factor(matrix: FloatArray) -> FloatArray:
    """Return R of the QR decomposition, so that R'R = matrix'matrix."""
    if not matrix.size:
        return matrix
    chunks = split_into_chunks(len(matrix), max(2**12, 8 * matrix.shape[1]))
    if len(chunks) > 1:
        matrix = np.vstack([compute_r_factor(matrix[chunk]) for chunk in chunks])
    return np.triu(scipy.linalg.lapack.dgeqrf(matrix, 64 * matrix.shape[1])[0][: matrix.shape[1]])


def compute_weighted_gram(columns: FloatArray, weight: FloatArray) -> FloatArray:
    """Return X' diag(weight) X, where X is the (cells, p) array `columns`."""
    gram = np.zeros((columns.shape[1], columns.shape[1]))
    sqrt_weight = np.sqrt(weight)[:, None]
    for chunk in split_into_chunks(len(columns), 2**11):
        weighted = columns[chunk] * sqrt_weight[chunk]
        gram += weighted.T @ weighted
    return gram


def compute_principal_axes(matrix: FloatArray, count: int) -> FloatArray:
    """Return the (columns, count) leading right singular vectors, from the smaller Gram matrix."""
    is_wide = len(matrix) < matrix.shape[1]
    gram = matrix @ matrix.T if is_wide else matrix.T @ matrix
    vectors = np.linalg.eigh(gram)[1][:, ::-1][:, :count]
    if is_wide:
        vectors = matrix.T @ vectors
        vectors /= np.linalg.norm(vectors, axis=0) + 1e-300
    return vectors


def sum_by_group(
    values: FloatArray,
    group: IntArray,
    group_count: int | None = None,
    weights: FloatArray | None = None,
) -> FloatArray:
    """Sum the rows of (cells, p) `values` by `group`, each multiplied by any `weights`.

    `group_count` is the number of rows of the result. Default: the largest group code plus 1.
    """
    shape = (int(group.max()) + 1 if group_count is None else group_count, len(group))
    if values.ndim == 2 and values.shape[1] == 1:
        weighted = values[:, 0] if weights is None else values[:, 0] * weights
        return np.bincount(group, weighted, shape[0])[:, None]
    entries = np.ones(len(group)) if weights is None else weights
    return scipy.sparse.csc_array((entries, group, np.arange(len(group) + 1)), shape) @ values


def renumber_codes(codes: IntArray) -> IntArray:
    """Map the distinct `codes` to consecutive integers from 0, keeping their order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def count_distinct(codes: IntArray) -> int:
    """Count the distinct values of `codes`."""
    return int(np.count_nonzero(np.bincount(codes)))


def is_constant_by_group(values: FloatArray, group: IntArray) -> bool:
    """Return whether `values` is constant within every group."""
    # The leading cells usually settle it, at a fraction of the cost.
    return not any(
        mark_varying_groups(values[:stop], group[:stop]).any() for stop in (_PREFIX_LENGTH, None)
    )


def mark_varying_groups(values: FloatArray, group: IntArray) -> BoolArray:
    """Return a mask of the groups in which `values` is not constant."""
    group_value = np.empty(group.max() + 1)
    group_value[group] = values
    return np.bincount(group[group_value[group] != values], minlength=len(group_value)) > 0


def scatter_to_matrix(
    values: FloatArray, row: IntArray, column: IntArray, shape: tuple[int, ...]
) -> Matrix:
    """Build a matrix from values at distinct (row, column) pairs; sparse if under 5% full."""
    if shape[0] * shape[1] > 20 * len(values):
        return scipy.sparse.csr_array((values, (row, column)), shape=shape)
    matrix = np.zeros(shape[0] * shape[1])
    matrix[row * shape[1] + column] = values
    return matrix.reshape(shape)


def scatter_to_array(
    values: FloatArray, row: IntArray, column: IntArray, shape: tuple[int, int]
) -> FloatArray:
    """Scatter (cells, ...) values to a dense (*shape, ...) array, with zeros elsewhere.

    The result is a view of `values` if they fill the array in row-major order.
    """
    flat_index = row * shape[1] + column
    if len(flat_index) != shape[0] * shape[1] or not (flat_index[1:] > flat_index[:-1]).all():
        table = np.zeros((shape[0] * shape[1], *values.shape[1:]))
        table[flat_index] = values
        values = table
    return values.reshape(*shape, *values.shape[1:])


def to_dense(matrix: Matrix) -> FloatArray:
    """Return a dense or sparse matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def find_unique_codes(codes: IntArray) -> IntArray:
    """Return the sorted distinct `codes`. np.sort is several times faster than np.unique."""
    ordered = np.sort(codes, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def find_indices[Item](items: list[Item], candidates: list[Item]) -> IntArray:
    """Return the index of each of `items` in `candidates`; -1 where it is absent."""
    indices = [candidates.index(item) if item in candidates else -1 for item in items]
    return np.array(indices, dtype=np.int64)


def split_in_halves(entity: IntArray) -> list[BoolArray]:
    """Mark the first and the second half of each entity's cells, which are sorted by entity.

    If an entity has an odd number of cells, its middle cell is in both halves.
    """
    cell_count = np.bincount(entity)[entity]
    position = np.arange(len(cell_count)) - np.searchsorted(entity, entity)
    return [2 * position < cell_count, 2 * position >= cell_count - 1]
