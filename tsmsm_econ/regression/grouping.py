"""Sums, products and regressions within groups of cells, as batched matrix products.

A balanced panel reshapes to (groups, length, ...) without a copy, by entity or by period. Otherwise
groups of similar size are stacked and padded with zero-weight cells.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from .._typing import Array, BoolArray, FloatArray, IntArray, Matrix
from ..arrays import scatter_to_array, scatter_to_matrix, split_into_chunks

_CELLS_PER_CHUNK = 2**13
# Cholesky pivots, relative to the regressor's sum of squares within the group.
_MIN_SINGLE_PASS_PIVOT = 1e-3
_MIN_WELL_CONDITIONED_PIVOT = 1e-6
_MIN_PIVOT = 1e-14


class Grouping:
    """Each cell's group, among `size` groups."""

    def __init__(self, codes: IntArray, size: int | None = None) -> None:
        self.codes = codes
        self.size = int(codes.max()) + 1 if size is None else size

    def compute_sums(self, values: FloatArray, weight: FloatArray | None = None) -> FloatArray:
        """Sum (cells,) or (cells, p) values within the groups."""
        if values.ndim == 1:
            values = values if weight is None else values * weight
            if self._axis is None:
                return np.bincount(self.codes, values, self.size)
            return self._reshape_by_group(values) @ np.ones(len(values) // self.size)
        if values.shape[1] == 1:
            return self.compute_sums(values[:, 0], weight)[:, None]
        weight = np.ones(len(values)) if weight is None else weight
        if self._axis is not None:
            return (self._reshape_by_group(weight)[:, None] @ self._reshape_by_group(values))[:, 0]
        dummies = copy.copy(self._dummies)  # SciPy's validation of a new matrix is slow.
        dummies.data = np.ascontiguousarray(weight, dtype=float)
        return dummies @ values

    def compute_products(
        self, left: FloatArray, right: FloatArray, weight: FloatArray
    ) -> FloatArray:
        """Return the (groups, k, p) weighted products of (cells, k) and (cells, p) columns."""
        if right.shape[1] == 1:
            return self.compute_sums(left, weight * right[:, 0])[:, :, None]
        if left.shape[1] == 1:
            return self.compute_sums(right, weight * left[:, 0])[:, None]
        sums = np.zeros((self.size, left.shape[1], right.shape[1]))
        arrays = (left, weight) if right is left else (left, right, weight)
        for groups, valid_mask, (*stacks, weight_stack) in self._iterate_stacks(*arrays):
            weighted = stacks[0] * (weight_stack * valid_mask)[:, :, None]
            sums[groups] = weighted.mT @ stacks[-1]
        return sums

    def combine(self, features: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return the (cells, p) products features[i] @ coefficients[codes[i]].

        `features` is (cells, k), and `coefficients` is (groups, k, p).
        """
        coefficients = np.ascontiguousarray(coefficients)
        width = coefficients.shape[2]
        if self._axis is not None:
            result = np.empty((len(features), width))
            stack = self._reshape_by_group(features)
            np.matmul(stack, coefficients, out=self._reshape_by_group(result))
            return result
        result = np.empty((self._padded_layout[2], width))
        end = 0
        for groups, _, (stack,) in self._iterate_stacks(features):
            start = end
            end = end + stack.shape[0] * stack.shape[1]
            output = result[start:end].reshape(*stack.shape[:2], width)
            np.matmul(stack, coefficients[groups], out=output)
        return result.take(self._padded_layout[1], axis=0)

    def subtract(self, features: FloatArray, coefficients: FloatArray, columns: FloatArray) -> None:
        """Subtract `combine(features, coefficients)` from (cells, p) `columns`, in place."""
        if self._axis is None:
            columns -= self.combine(features, coefficients)
            return
        coefficients = np.ascontiguousarray(coefficients)
        for groups, _, (feature_stack, stack) in self._iterate_stacks(features, columns):
            stack[...] -= feature_stack @ coefficients[groups]

    @cached_property
    def _dummies(self) -> scipy.sparse.csc_array:
        return make_dummies(self.codes[:, None], self.size).T

    @cached_property
    def _axis(self) -> int | None:
        """0 if equal-sized groups are contiguous, 1 if they are interleaved, otherwise None."""
        if len(self.codes) == 0 or len(self.codes) % self.size:
            return None
        for axis, shape in enumerate([(self.size, -1), (-1, self.size)]):
            if (np.arange(self.size) == self.codes.reshape(shape).swapaxes(0, axis).T).all():
                return axis
        return None

    def _reshape_by_group(self, values: FloatArray) -> FloatArray:
        length = len(values) // self.size
        if self._axis == 0:
            return values.reshape(self.size, length, *values.shape[1:])
        return values.reshape(length, self.size, *values.shape[1:]).swapaxes(0, 1)

    def _iterate_stacks(
        self, *arrays: FloatArray
    ) -> Iterator[tuple[Array | slice, BoolArray | bool, list[FloatArray]]]:
        """Yield (groups, mask of non-padding cells, `arrays` as (groups, length, ...) stacks)."""
        if self._axis is None:
            contiguous = [np.ascontiguousarray(array) for array in arrays]
            for groups, cells, valid_mask in self._padded_layout[0]:
                yield groups, valid_mask, [array.take(cells, axis=0) for array in contiguous]
        else:
            groups_per_chunk = _CELLS_PER_CHUNK * self.size // len(self.codes) + 1
            for chunk in split_into_chunks(self.size, groups_per_chunk):
                yield chunk, True, [self._reshape_by_group(array)[chunk] for array in arrays]

    @cached_property
    def _padded_layout(self) -> tuple[list[tuple[IntArray, IntArray, BoolArray]], IntArray, int]:
        """The padded stacks, each cell's index in their concatenation, and the total length.

        No group is padded to over one and a half times its length.
        """
        counts = np.bincount(self.codes, minlength=self.size)
        order = np.argsort(self.codes.astype(np.min_scalar_type(self.size)), kind="stable")
        starts = np.cumsum(counts) - counts
        by_size = np.argsort(-counts, kind="stable")
        stacks = []
        padded_index = np.empty(len(order), dtype=np.int64)
        total = 0
        while len(by_size) and (length := counts[by_size[0]]):
            groups = by_size[: _CELLS_PER_CHUNK // length + 1]
            groups = groups[3 * counts[groups] >= 2 * length]
            offsets = np.arange(length)
            group_sizes = counts[groups, None]
            cells = order[starts[groups, None] + np.minimum(offsets, group_sizes - 1)]
            valid_mask = offsets < group_sizes
            padded_index[cells[valid_mask]] = total + np.flatnonzero(valid_mask)
            stacks.append((groups, cells, valid_mask))
            by_size = by_size[len(groups) :]
            total = total + cells.size
        return stacks, padded_index, total


class GroupRegression:
    """A separate weighted regression on (cells, f) `features` within each group.

    `ridge` is added to the diagonal of each group's Gram matrix G, and broadcasts to (groups, f).
    With `ridge=None` the fit is exact least squares, and a feature that is collinear with earlier
    features, as in an entity with few cells, gets a zero coefficient. Without `features` the fit is
    the group mean, by a fast path that makes absorbing entity and time effects 20% faster.

    Attributes
    ----------
    whitening : (groups, f, f) the inverse Cholesky factors of G.
    is_well_conditioned : whether `project` is accurate to near machine precision.
    """

    def __init__(
        self,
        groups: IntArray | Grouping,
        weight: FloatArray,
        features: FloatArray | None = None,
        ridge: FloatArray | float | None = 0.0,
    ) -> None:
        self.groups = groups if isinstance(groups, Grouping) else Grouping(groups)
        self.weight = weight
        self.is_well_conditioned = True
        self._is_intercept = features is None
        if features is None:
            self.features = np.broadcast_to(1.0, (len(weight), 1))
            self.whitening = np.sqrt(invert_positive(self.groups.compute_sums(weight)))[
                :, None, None
            ]
            return
        self.features = features
        gram = self.groups.compute_products(features, features, weight)
        diagonal = np.einsum("iaa->ia", gram)
        diagonal += 0.0 if ridge is None else ridge
        if features.shape[1] == 1:
            self.whitening = np.sqrt(invert_positive(gram))
        elif ridge is None:
            self.whitening, pivots = self._factor_exactly(gram, diagonal)
            is_large = pivots > _MIN_WELL_CONDITIONED_PIVOT * diagonal
            self.is_well_conditioned = bool((is_large | (pivots == 0)).all())
        else:
            diagonal += 1e-9 * (diagonal - ridge)  # For collinear features without a penalty.
            self.whitening = _invert_cholesky(gram, 0 * diagonal)[0]

    @cached_property
    def basis(self) -> FloatArray:
        """The (cells, f) whitened features: without a ridge, orthonormal within each group."""
        if self.features.shape[1] == 1:
            return self.features * self.whitening[:, 0].take(self.groups.codes, axis=0)
        return self.groups.combine(self.features, self.whitening.mT)

    def project(self, columns: FloatArray) -> FloatArray:
        """Return the (groups * f, p) weighted products of `basis` with (cells, p) `columns`."""
        if self._is_intercept:
            return self.groups.compute_sums(columns, self.weight) * self.whitening[:, 0]
        products = self.groups.compute_products(self.features, columns, self.weight)
        return _multiply_stacks(self.whitening, products).reshape(-1, columns.shape[1])

    def project_dummies(self, dummies: Grouping) -> Matrix:
        """Return `project` of `dummies`, each of which shares at most one cell with each group."""
        codes = (self.groups.codes, dummies.codes)
        shape = (self.groups.size, dummies.size)
        if self._is_intercept:
            values = self.weight * self.whitening.take(self.groups.codes)
            return scatter_to_matrix(values, *codes, shape)
        if shape[0] * shape[1] > 4 * len(self.weight):
            return self.project_sparse(dummies._dummies.T)
        products = self.whitening @ scatter_to_array(self.features, *codes, shape).mT
        products *= scatter_to_array(self.weight, *codes, shape)[:, None]
        return products.reshape(-1, dummies.size)

    def project_sparse(self, columns: scipy.sparse.csr_array) -> Matrix:
        """Return `project` of sparse `columns`, as a sparse matrix."""
        feature_count = self.features.shape[1]
        indices = self.groups.codes[:, None] * feature_count + np.arange(feature_count)
        values = self.basis * self.weight[:, None]
        return make_dummies(indices, self.groups.size * feature_count, values).T.tocsr() @ columns

    def to_coefficients(self, projections: FloatArray) -> FloatArray:
        """Convert the result of `project` to the features' (groups, f, p) coefficients."""
        shape = (*self.whitening.shape[:2], projections.shape[1])
        return _multiply_stacks(self.whitening.mT, projections.reshape(shape))

    def compute_residuals(self, columns: FloatArray) -> FloatArray:
        """Return the residuals of (cells, p) `columns`."""
        fitted = self.groups.combine(self.features, self.to_coefficients(self.project(columns)))
        return np.subtract(columns, fitted, out=fitted)

    def _factor_exactly(
        self, gram: FloatArray, diagonal: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return `whitening` and the Cholesky pivots, which are zero for collinear features."""
        whitening, pivots = _invert_cholesky(gram, _MIN_SINGLE_PASS_PIVOT * diagonal)
        if not ((pivots == 0) & (diagonal > 0)).any():
            return whitening, pivots
        # A feature is nearly collinear: precondition with a ridge, then factor again.
        ridge = 1e-12 * diagonal[:, :, None] * np.eye(gram.shape[1])
        preconditioner, pivots = _invert_cholesky(gram + ridge, 0 * diagonal)
        basis = self.groups.combine(self.features, preconditioner.mT)
        gram = self.groups.compute_products(basis, basis, self.weight)
        min_pivots = _MIN_PIVOT * diagonal * invert_positive(pivots)
        refinement, relative_pivots = _invert_cholesky(gram, min_pivots)
        return refinement @ preconditioner, relative_pivots * pivots


def _multiply_stacks(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return `left @ right`. For a stack of 1 x 1 matrices, broadcasting is faster."""
    return left * right if left.shape[2] == 1 else left @ right


def _invert_cholesky(gram: FloatArray, min_pivots: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse Cholesky factors of (groups, f, f) matrices, and the pivots.

    A pivot that does not exceed (groups, f) `min_pivots` is set to zero, as is its row.
    """
    group_count, size, _ = gram.shape
    augmented = np.empty((size, 2 * size, group_count))
    pivots = np.empty((size, group_count))
    augmented[:, :size] = gram.T
    augmented[:, size:] = np.eye(size)[:, :, None]
    for j in range(size):
        pivots[j] = augmented[j, j] * (augmented[j, j] > min_pivots[:, j])
        augmented[j] *= np.sqrt(invert_positive(pivots[j]))
        augmented[j + 1 :] -= augmented[j, j + 1 : size, None] * augmented[j]
    return np.ascontiguousarray(augmented[:, size:].transpose(2, 0, 1)), pivots.T


def invert_positive(values: FloatArray) -> FloatArray:
    """Return 1 / `values` where they are positive, and 0 elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def make_dummies(
    indices: IntArray, column_count: int, values: FloatArray | None = None
) -> scipy.sparse.csr_array:
    """Return a sparse matrix with (rows, m) `values`, by default 1, in the columns `indices`."""
    row_count, entry_count = indices.shape
    entries = np.ones(indices.size) if values is None else values.ravel()
    row_starts = np.arange(row_count + 1) * entry_count
    return scipy.sparse.csr_array((entries, indices.ravel(), row_starts), (row_count, column_count))


def add_intercept(features: FloatArray, intercept: bool) -> FloatArray:
    """Append a column of ones to `features` if `intercept` is true."""
    return np.column_stack([features, np.ones(len(features))]) if intercept else features
