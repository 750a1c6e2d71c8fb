"""The compiled loops of alternating least squares.

The kernels are compiled once for all ranks. No kernel allocates or assigns to a slice, because
either would double the compile time. Unsigned indices skip numba's check for negative indices.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from .._typing import FloatArray, IntArray
from .kernel_cache import KernelCache


def compile_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the result on disk if a directory is writable."""
    options: dict[str, Any] = {
        "no_cfunc_wrapper": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    }
    kernel: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # There is no writable cache directory.
        kernel._cache = KernelCache(function)  # What cache=True does, with another class.
    return kernel


@compile_kernel
def fill_normal_equations(
    offsets: IntArray,
    order: IntArray,
    first_codes: IntArray,
    second_codes: IntArray,
    sqrt_weight: FloatArray,
    target: FloatArray,
    design: FloatArray,
    first_rows: FloatArray,
    second_rows: FloatArray,
    features: FloatArray,
    system: FloatArray,
    cross: FloatArray,
) -> float:
    """Fill the normal equations of one mode's rows, and return the target's sum of squares.

    The first four arguments are a `SortedLayout`, so every sum is a dot product over contiguous
    memory. Only `target` is unsorted, and is read through `order`. `first_rows` and `second_rows`
    are the other two modes, with r loadings and then a fixed effect in each row.

    `system` is (rows, r + 2, r + 1): each Gram matrix's lower triangle, with the fixed effect last,
    followed by the right-hand side. `cross` is (rows, r, p), the features' products with `design`,
    (p, cells). Both outputs must be zero on entry. `features` is (r + 1, chunk size) workspace.
    """
    one = np.uint64(1)
    rank = np.uint64(len(features)) - one
    chunk_size = features.shape[1]
    total_squares = 0.0
    for row in range(len(system)):
        for begin in range(offsets[row], offsets[row + 1], chunk_size):
            start = np.uint64(begin)
            size = np.uint64(min(chunk_size, offsets[row + 1] - begin))
            for a in range(np.uint64(0), rank, one + one):  # Two components in each pass.
                b = min(a + one, rank - one)
                for c in range(size):
                    i = np.uint64(first_codes[start + c])
                    j = np.uint64(second_codes[start + c])
                    w = sqrt_weight[start + c]
                    features[a, c], features[b, c] = (
                        w * first_rows[i, a] * second_rows[j, a],
                        w * first_rows[i, b] * second_rows[j, b],
                    )
            intercept_product = target_product = 0.0
            for c in range(size):
                w = sqrt_weight[start + c]
                residual = target[np.uint64(order[start + c])]
                residual -= first_rows[np.uint64(first_codes[start + c]), rank]
                residual = w * (residual - second_rows[np.uint64(second_codes[start + c]), rank])
                features[rank, c] = residual
                intercept_product += w * w
                target_product += w * residual
                total_squares += residual * residual
            system[row, rank, rank] += intercept_product
            system[row, rank + one, rank] += target_product
            for a in range(rank):
                square = intercept_product = target_product = 0.0
                for c in range(size):
                    feature = features[a, c]
                    square += feature * feature
                    intercept_product += feature * sqrt_weight[start + c]
                    target_product += feature * features[rank, c]
                system[row, a, a] += square
                system[row, rank, a] += intercept_product
                system[row, rank + one, a] += target_product
                for other in range(a + one, rank):
                    product = 0.0
                    for c in range(size):
                        product += features[a, c] * features[other, c]
                    system[row, other, a] += product
                for c in range(size if len(design) else np.uint64(0)):
                    features[a, c] *= sqrt_weight[start + c]
                for k in range(len(design)):
                    product = 0.0
                    for c in range(size):
                        product += features[a, c] * design[k, start + c]
                    cross[row, a, k] += product
    return total_squares


@compile_kernel
def factor_cholesky(matrix: FloatArray, size: int) -> None:
    """Factor the leading `size` x `size` block in place, from its lower triangle.

    The diagonal stores reciprocal pivots, which are zero in singular directions. Rows below the
    block are right-hand sides, to which forward substitution is applied.
    """
    for j in range(size):
        pivot = matrix[j, j]
        for m in range(j):
            pivot -= matrix[j, m] * matrix[j, m]
        inverse = 1.0 / math.sqrt(pivot) if pivot > 1e-14 * matrix[j, j] else 0.0
        matrix[j, j] = inverse
        for i in range(j + 1, matrix.shape[0]):
            value = matrix[i, j]
            for m in range(j):
                value -= matrix[i, m] * matrix[j, m]
            matrix[i, j] = value * inverse


@compile_kernel
def back_solve(matrix: FloatArray, size: int, vector: FloatArray) -> None:
    """Back-substitute `vector` in place, with a `matrix` from `factor_cholesky`."""
    for j in range(size - 1, -1, -1):
        value = vector[j]
        for i in range(j + 1, size):
            value -= matrix[i, j] * vector[i]
        vector[j] = value * matrix[j, j]


@compile_kernel
def solve_rows(system: FloatArray, ridge: FloatArray, unknown_count: int, rows: FloatArray) -> None:
    """Solve each row's ridge regression for its first `unknown_count` entries, in place."""
    rank = rows.shape[1] - 1
    for row in range(len(rows)):
        matrix = system[row]
        for a in range(rank):
            matrix[a, a] += ridge[row]
        factor_cholesky(matrix, unknown_count)
        for a in range(unknown_count):
            rows[row, a] = matrix[rank + 1, a]
        back_solve(matrix, unknown_count, rows[row])


@compile_kernel
def solve_histories(
    gram: FloatArray,
    cross: FloatArray,
    basis: FloatArray,
    ridge: float,
    deviation_ridge: float,
    history_rows: FloatArray,
    slopes: FloatArray,
    history_penalties: FloatArray,
    system: FloatArray,
    blocks: FloatArray,
) -> float:
    """Solve jointly for the history factors w = B c + d (see `HistoryMode`) and the slopes.

    Each slice's d is eliminated first (a Schur complement), so the cost is linear in the number of
    slices, not cubic. `ridge` penalises c, and `deviation_ridge` d. The design is orthonormal and
    orthogonal to the target. Fills `history_rows`, `slopes` and `history_penalties`, which has a
    value for each component. Returns the decrease in the penalised loss.

    `gram` and `cross` are from `fill_normal_equations`. `system` is zeroed workspace, (m + 1, m)
    for the m = p + r * basis_size unknowns, and `blocks` is (slices, r + p + r + 1, r) workspace.
    """
    slice_count, rank, p = cross.shape
    basis_size = basis.shape[1]
    size = system.shape[1]
    target_row = blocks.shape[1] - 1
    for j in range(size):
        system[j, j] = 1.0 if j < p else ridge
    explained = 0.0
    for h in range(slice_count):
        if gram[h, rank, rank] == 0.0:
            continue
        # Rows: the Gram matrix + deviation_ridge I, then d's products with design, c and target.
        block = blocks[h]
        for a in range(rank):
            for b in range(a + 1):
                block[a, b] = block[rank + p + a, b] = block[rank + p + b, a] = gram[h, a, b]
            block[a, a] += deviation_ridge
            block[target_row, a] = gram[h, rank + 1, a]
            for j in range(p):
                block[rank + j, a] = cross[h, a, j]
        factor_cholesky(block, rank)
        for a in range(rank):
            explained += block[target_row, a] * block[target_row, a]
            for i in range(p):
                system[size, i] -= block[target_row, a] * block[rank + i, a]
                for j in range(i + 1):
                    system[i, j] -= block[rank + i, a] * block[rank + j, a]
        for a in range(rank):
            for j in range(p + rank + 1):
                value = cross[h, a, j] if j < p else gram[h, rank + 1, a]
                if p <= j < p + rank:
                    value = gram[h, max(a, j - p), min(a, j - p)]
                for b in range(rank):
                    value -= block[rank + p + a, b] * block[rank + j, b]
                for m in range(basis_size):
                    i = p + a * basis_size + m
                    scaled = basis[h, m] * value
                    if j < p:
                        system[i, j] += scaled
                    elif j == p + rank:
                        system[size, i] += scaled
                    elif j <= p + a:
                        for n in range(basis_size):
                            system[i, p + (j - p) * basis_size + n] += scaled * basis[h, n]
    factor_cholesky(system, size)
    solution = system[size]
    for j in range(size):
        explained += solution[j] * solution[j]
    back_solve(system, size, solution)
    for j in range(p):
        slopes[j] = solution[j]
    for a in range(rank):
        history_penalties[a] = 0.0
        for m in range(p + a * basis_size, p + (a + 1) * basis_size):
            history_penalties[a] += ridge * solution[m] * solution[m]
    for h in range(slice_count):
        for a in range(rank):
            value = 0.0
            for m in range(basis_size):
                value += basis[h, m] * solution[p + a * basis_size + m]
            history_rows[h, a] = value
        if gram[h, rank, rank] == 0.0:
            continue
        block = blocks[h]
        deviation = blocks[h, target_row]
        for a in range(rank):
            for j in range(p + rank):
                deviation[a] -= block[rank + j, a] * (
                    slopes[j] if j < p else history_rows[h, j - p]
                )
        back_solve(block, rank, deviation)
        for a in range(rank):
            history_rows[h, a] += deviation[a]
            history_penalties[a] += deviation_ridge * deviation[a] * deviation[a]
    return explained


@compile_kernel
def rebalance_components(
    entity_rows: FloatArray,
    time_rows: FloatArray,
    history_rows: FloatArray,
    entity_ridge: FloatArray,
    time_ridge: FloatArray,
    history_penalties: FloatArray,
) -> float:
    """Rescale each component so that its three penalties are equal, which minimises their sum.

    Returns the total penalty after rescaling, minus the sum of `history_penalties` before it.
    """
    change = 0.0
    for a in range(history_rows.shape[1]):
        entity_penalty = time_penalty = 0.0
        for i in range(len(entity_rows)):
            entity_penalty += entity_ridge[i] * entity_rows[i, a] * entity_rows[i, a]
        for t in range(len(time_rows)):
            time_penalty += time_ridge[t] * time_rows[t, a] * time_rows[t, a]
        balanced = (entity_penalty * time_penalty * history_penalties[a]) ** (1 / 3)
        for rows, penalty in (
            (entity_rows, entity_penalty),
            (time_rows, time_penalty),
            (history_rows, history_penalties[a]),
        ):
            scale = math.sqrt(balanced / penalty) if balanced > 1e-30 else 0.0
            for row in range(len(rows)):
                rows[row, a] *= scale
        change += 3 * balanced - history_penalties[a]
    return change


@compile_kernel
def add_differences(
    entity: IntArray,
    time: IntArray,
    first: IntArray,
    second: IntArray,
    entity_factors: FloatArray,
    time_factors: FloatArray,
    history_factors: FloatArray,
    out: FloatArray,
) -> None:
    """Add to (tensors, cells) `out` each stacked tensor's slice `first` minus slice `second`."""
    for b in range(len(out)):
        u, v, w = entity_factors[b], time_factors[b], history_factors[b]
        for cell in range(len(entity)):
            i, t = np.uint64(entity[cell]), np.uint64(time[cell])
            h1, h2 = np.uint64(first[cell]), np.uint64(second[cell])
            total = 0.0
            for a in range(u.shape[1]):
                total += u[i, a] * v[t, a] * (w[h1, a] - w[h2, a])
            out[b, cell] += total


@compile_kernel
def fill_dose_features(
    entity: IntArray,
    time: IntArray,
    doses: FloatArray,
    sqrt_weight: FloatArray,
    outcome: FloatArray,
    entity_rows: FloatArray,
    time_rows: FloatArray,
    features: FloatArray,
) -> None:
    """Fill `features` with the weighted regressors of a dose's history factors, then the target."""
    rank = entity_rows.shape[1] - 1
    basis_size = doses.shape[1]
    for cell in range(len(sqrt_weight)):
        i, t = np.uint64(entity[cell]), np.uint64(time[cell])
        for a in range(rank):
            product = sqrt_weight[cell] * entity_rows[i, a] * time_rows[t, a]
            for m in range(basis_size):
                features[cell, m * rank + a] = product * doses[cell, m]
        residual = outcome[cell] - entity_rows[i, rank] - time_rows[t, rank]
        features[cell, basis_size * rank] = sqrt_weight[cell] * residual


@compile_kernel
def add_dose_differences(
    entity: IntArray,
    time: IntArray,
    change: FloatArray,
    entity_factors: FloatArray,
    time_factors: FloatArray,
    history_factors: FloatArray,
    out: FloatArray,
) -> None:
    """Add to (tensors, cells) `out` the effect of the (cells, 1 + k) `change` in the dose basis."""
    for b in range(len(out)):
        u, v, c = entity_factors[b], time_factors[b], history_factors[b]
        for cell in range(len(entity)):
            i, t = np.uint64(entity[cell]), np.uint64(time[cell])
            total = 0.0
            for a in range(u.shape[1]):
                slope = 0.0
                for m in range(1, len(c)):
                    slope += change[cell, m] * c[m, a]
                total += u[i, a] * v[t, a] * slope
            out[b, cell] += total
