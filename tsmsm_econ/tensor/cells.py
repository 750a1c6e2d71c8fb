"""The entity x time x history tensor: its observed cells, its history mode and its CP factors."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._typing import Array, FloatArray, IntArray, Label
from ..regression.absorb import FixedEffects

_ADDITIVE_VARIANCE = 0.3  # The prior variance of a history factor's additive part.
IDIOSYNCRATIC_VARIANCE = 0.02  # The prior variance of each history's deviation d.
MAX_SLICE_COUNT = 2**12


class SortedLayout(NamedTuple):
    """The cells sorted by one mode: row k has the cells `order[offsets[k]:offsets[k + 1]]`.

    `first_codes` and `second_codes` are the sorted cells' indices in the other two modes.
    """

    offsets: IntArray
    order: IntArray
    first_codes: IntArray
    second_codes: IntArray


@dataclass(frozen=True)
class Cells:
    """The indices of the observed entries of an entity x time x history tensor.

    For a dose, `history` holds (cells, m) basis values, which multiply the (m, r) history factors.
    """

    entity: IntArray
    time: IntArray
    history: Array
    shape: tuple[int, int, int]

    @classmethod
    def from_effects(cls, effects: FixedEffects) -> Cells:
        """Return the cells of a regression, in a tensor with a single history."""
        return cls(effects.entity, effects.time, np.zeros_like(effects.time), (*effects.shape, 1))

    @cached_property
    def matrix_cells(self) -> Cells:
        """The same cells in a tensor with a single history, which is a matrix."""
        return Cells(self.entity, self.time, np.zeros_like(self.time), (*self.shape[:2], 1))

    @property
    def is_dose(self) -> bool:
        """Whether `history` is a basis, and not an index."""
        return self.history.ndim == 2

    def get_history_values(self, history_factors: FloatArray) -> FloatArray:
        """Return each cell's row of `history_factors`; for a dose, its combination of rows."""
        if self.is_dose:
            return self.history @ history_factors
        return history_factors.take(self.history, axis=0)

    @cached_property
    def sorted_layouts(self) -> list[SortedLayout]:
        """The cells sorted by entity, by period and, except for a dose, by history.

        All dose histories are distinct, so for a dose a cell's history code is the cell's index.
        """
        history = np.arange(len(self.time)) if self.is_dose else self.history
        codes = (self.entity, self.time, history)
        layouts = []
        for axis in range(2 if self.is_dose else 3):
            size = self.shape[axis]
            order = np.argsort(codes[axis].astype(np.min_scalar_type(size)), kind="stable")
            offsets = np.searchsorted(codes[axis][order], np.arange(size + 1))
            first, second = (codes[i][order].astype(np.int32) for i in range(3) if i != axis)
            layouts.append(SortedLayout(offsets, order.astype(np.int32), first, second))
        return layouts

    @cached_property
    def inverse_history_order(self) -> IntArray:
        """Each cell's position among the cells sorted by history."""
        positions = np.empty(len(self.time), dtype=np.int64)
        positions[self.sorted_layouts[2].order] = np.arange(len(positions))
        return positions


@dataclass(frozen=True)
class Factors:
    """A tensor in CP (canonical polyadic) form: (entities, r), (periods, r) and (histories, r)."""

    entity: FloatArray
    time: FloatArray
    history: FloatArray

    @classmethod
    def empty(cls, shape: tuple[int, int, int]) -> Factors:
        """Return the tensor of rank 0."""
        return cls(*(np.zeros((size, 0)) for size in shape))

    @property
    def modes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The entity, time and history matrices."""
        return self.entity, self.time, self.history

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.entity.shape[-1]

    @property
    def component_rms(self) -> FloatArray:
        """Each component's root mean square over the whole tensor."""
        return np.sqrt(np.prod([np.mean(mode**2, axis=0) for mode in self.modes], axis=0))

    def clip_norms(self, bound: float) -> Factors:
        """Scale down each component whose norm exceeds `bound`."""
        norms = np.prod([np.linalg.norm(mode, axis=0) for mode in self.modes], axis=0)
        return Factors(self.entity, self.time, self.history / np.maximum(norms / bound, 1))

    def to_dense(self) -> FloatArray:
        """Return the dense (entities, periods, histories) tensor."""
        return (self.entity[:, None, :] * self.time) @ self.history.T

    def evaluate(self, cells: Cells) -> FloatArray:
        """Return the tensor's entries at `cells`."""
        product = self.entity.take(cells.entity, axis=0)
        product *= self.time.take(cells.time, axis=0)
        return np.einsum("cr,cr->c", product, cells.get_history_values(self.history))

    def compute_regressors(self, cells: Cells, dimension: int) -> FloatArray:
        """Return the (cells, r) regressors of the entity (`dimension` 0) or time (1) loadings."""
        mode, codes = (self.entity, cells.entity) if dimension else (self.time, cells.time)
        regressors = mode.take(codes, axis=0)
        return regressors * cells.get_history_values(self.history) if self.rank else regressors


@dataclass(frozen=True)
class HistoryMode:
    """The tensor's third mode, with one slice for each history of k = `length` periods.

    If `is_indexed_by_count`, histories with the same number of periods at each treatment level
    share a slice. `levels` are the treatment's labels, or None for a binary treatment.

    The penalty on a history factor w is w' K^-1 w, with K = 11' + 0.3 CC'/k + 0.02 I and C the
    histories as +-1 bits. K is never inverted. Writing w = B c + d with B = [1, sqrt(0.3/k) C], the
    penalty is the minimum of |c|^2 + |d|^2 / 0.02. So a constant is penalised least, an additive
    effect of the lags more, and a history's idiosyncratic deviation d most. An unobserved history
    has d = 0. With more than two levels, each bit becomes a contrast vector of norm 1.
    """

    length: int
    is_indexed_by_count: bool = False
    levels: tuple[Label, ...] | None = None
    ordered: bool = False

    @property
    def level_count(self) -> int:
        """The number of levels, which is the radix of a history's slice index."""
        return 2 if self.levels is None else len(self.levels)

    @property
    def size(self) -> int:
        """The number of slices."""
        if self.is_indexed_by_count:
            return math.comb(self.length + self.level_count - 1, self.length)
        return int(self.level_count**self.length)

    @property
    def name(self) -> str:
        """The name of the index that `labels` forms."""
        if self.is_indexed_by_count:
            return "treated periods" if self.levels is None else "periods at each level"
        return "history"

    @property
    def labels(self) -> list[str] | list[int]:
        """Each slice's label: its history, oldest period first, or its count of each level."""
        if self.levels is None:
            if self.is_indexed_by_count:
                return list(range(self.size))
            return [format(code, f"0{self.length}b") for code in range(self.size)]
        names = [str(level) for level in self.levels]
        if self.is_indexed_by_count:
            return [
                ", ".join(f"{name}: {list(row).count(code)}" for code, name in enumerate(names))
                for row in self._histories
            ]
        return [", ".join(names[code] for code in row[::-1]) for row in self._histories]

    @property
    def contrast_matrix(self) -> FloatArray:
        """The (slices, m) matrix C, newest period first; for counts, its mean over periods."""
        coded = self._contrasts[self._histories]
        return coded.mean(axis=1) if self.is_indexed_by_count else coded.reshape(self.size, -1)

    @cached_property
    def basis(self) -> FloatArray:
        """The (slices, 1 + m) matrix B."""
        return np.column_stack([np.ones(self.size), self._scale * self.contrast_matrix])

    @property
    def initial_factors(self) -> list[FloatArray]:
        """The starting values for a history factor: a constant, and contrasts of the treatment."""
        factors: list[FloatArray] = [np.ones(self.size)]
        if not self.length:
            return factors
        first_level = 1 if self.ordered or self.level_count == 2 else 0
        for level in range(first_level, self.level_count):
            mask = self._histories >= level if self.ordered else self._histories == level
            factors.append(
                2.0 * (mask.mean(axis=1) if self.is_indexed_by_count else mask[:, 0]) - 1
            )
        return factors

    def encode_histories(self, window: Array) -> Array:
        """Return the slice index of each history in the (cells, k) `window`, newest first."""
        if not self.is_indexed_by_count:
            return window @ (self.level_count ** np.arange(self.length)).astype(np.int64)
        keys = self._encode_counts(self._histories)
        order = np.argsort(keys)
        return order[np.searchsorted(keys[order], self._encode_counts(window))]

    def make_cells(self, entity: IntArray, time: IntArray, window: Array) -> Cells:
        """Return the tensor indices of the cells with these codes and treatment windows."""
        shape = (int(entity.max()) + 1, int(time.max()) + 1, self.size)
        return Cells(entity, time, self.encode_histories(window), shape)

    def convert_for_report(self, history: FloatArray) -> FloatArray:
        """Convert the `history` factors for reporting, with a row for each of `labels`."""
        return history

    @property
    def _scale(self) -> float:
        return math.sqrt(
            _ADDITIVE_VARIANCE / (1 if self.is_indexed_by_count else max(self.length, 1))
        )

    @cached_property
    def _histories(self) -> IntArray:
        """The (slices, k) level codes of one history in each slice."""
        if self.is_indexed_by_count:
            multisets = itertools.combinations_with_replacement(
                range(self.level_count), self.length
            )
            return np.array(list(multisets))
        return (
            np.arange(self.size)[:, None]
            // self.level_count ** np.arange(self.length)
            % self.level_count
        )

    @property
    def _contrasts(self) -> FloatArray:
        """The (levels, levels - 1) codings of norm 1: cumulative if ordered, else equidistant."""
        count = self.level_count
        if self.ordered or count == 2:
            return (2 * np.tri(count, count - 1, -1) - 1) / math.sqrt(count - 1)
        return scipy.linalg.helmert(count).T * math.sqrt(count / (count - 1))

    def _encode_counts(self, window: Array) -> IntArray:
        """Return an integer for each history that identifies its counts of levels."""
        place_values = np.append(0, (self.length + 1) ** np.arange(self.level_count - 1))
        return place_values[window].sum(axis=1)


@dataclass(frozen=True)
class DoseMode(HistoryMode):
    """Histories of a dose. C holds the standardised doses, w = B c, and the tensor stores c.

    `centre` and `std_dev` are the mean and standard deviation that standardise the dose.
    """

    centre: float = 0.0
    std_dev: float = 1.0

    @property
    def size(self) -> int:
        """The number of loadings in c."""
        return 1 + (1 if self.is_indexed_by_count else self.length)

    @property
    def name(self) -> str:
        """The name of the index that `labels` forms."""
        return "loading on"

    @property
    def labels(self) -> list[str]:
        """The constant, and then the doses from the newest."""
        doses = ["dose" if lag == 0 else f"lag {lag}" for lag in range(self.length)]
        return ["constant", *(["mean dose"] if self.is_indexed_by_count else doses)]

    @cached_property
    def basis(self) -> FloatArray:
        """The identity matrix, because the stored history factors are the coefficients c."""
        return np.eye(self.size)

    @property
    def initial_factors(self) -> list[FloatArray]:
        """The starting values for a history factor: a constant, and the current dose."""
        return list(np.eye(self.size)[:2] / [[1], [self._scale]])

    def encode_histories(self, window: Array) -> FloatArray:
        """Return the row of the basis B for each dose history in the (cells, k) `window`."""
        doses = window.mean(axis=1, keepdims=True) if self.is_indexed_by_count else window
        scaled = self._scale * (doses - self.centre) / self.std_dev
        return np.column_stack([np.ones(len(window)), scaled])

    def convert_for_report(self, history: FloatArray) -> FloatArray:
        """Return loadings per unit of dose, and the constant at a dose of zero."""
        slopes = history[1:] * self._scale / self.std_dev
        return np.vstack([history[0] - self.centre * slopes.sum(axis=0), slopes])
