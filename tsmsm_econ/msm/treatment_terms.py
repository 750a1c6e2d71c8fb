"""The columns of the outcome model that change with the history of treatment."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..exceptions import FormulaError
from ..formula.expression_tree import ExpressionTree, evaluate_trees
from ..formula.formula import Design
from ..panel.sample import Sample
from ..panel.treatment import (
    Dose,
    Levels,
    Shift,
    Treatment,
    TreatmentPath,
    encode_level,
)
from ..tensor.cells import DoseMode, HistoryMode

_MAX_CACHED_VALUES = 2**20
_MAX_PERTURBED_LAGS = 12
# A table's limits: lags of the additive columns, and histories of one length for the others.
_MAX_ADDITIVE_LAGS = 40
_MAX_TABLE_HISTORIES = 256


# Evaluates the terms under other histories. A fit has the formula for a discrete treatment, which
# is saved as a table, and expression trees for a continuous one.
type TermSource = FormulaSource | TableSource | ExpressionTreeSource


@dataclass(frozen=True, eq=False)
class FormulaSource:
    """A formula's columns that mention the treatment, then the lags that adjustment added."""

    design: Design
    added_lags: list[tuple[int, int | None]]  # The lag and the level of each added column.
    treatment_values: FloatArray
    _cache: dict[TreatmentPath, FloatArray] = field(default_factory=dict, init=False, repr=False)

    def count_periods(self, column: int) -> float:
        """Count the periods of treatment that one column reads."""
        design = self.design
        treatment = self.design.formula.context.treatment_name
        lags = [max(design.column_lags[i][treatment]) for i in design.treatment_columns]
        return [*lags, *(lag for lag, _ in self.added_lags)][column] + 1

    def evaluate_history(self, path: TreatmentPath) -> FloatArray:
        """Evaluate the formula under `path`, and cache the result if it is small."""
        if path in self._cache:
            return self._cache[path]
        rows = self.design.rows
        added = []
        for lag, level in self.added_lags:
            codes = (
                np.full(len(rows), path[lag])
                if lag < len(path)
                else self.treatment_values[rows - lag]
            )
            added.append(encode_level(codes, level))
        columns = np.column_stack([self.design.evaluate_history(path), *added])
        if columns.size <= _MAX_CACHED_VALUES:
            if len(self._cache) * columns.size > _MAX_CACHED_VALUES:
                self._cache.clear()
            self._cache[path] = columns
        return columns

    def evaluate_windows(self, cells: IntArray, window: Array) -> FloatArray:
        """Evaluate the formula once for each distinct row of `window`."""
        columns = np.empty((len(cells), len(self.design.treatment_columns) + len(self.added_lags)))
        for path, mask in _group_by_window(window):
            columns[mask] = self.evaluate_history(path)[cells[mask]]
        return columns


def _group_by_window(window: Array) -> Iterator[tuple[TreatmentPath, BoolArray]]:
    """Yield each distinct row of (cells, lags) treatments, and mark the cells that have it."""
    # Sorting the rows as byte strings is many times faster than np.unique(axis=0).
    rows = np.ascontiguousarray(window).view(f"S{window.shape[1] * window.itemsize}")[:, 0]
    _, first_cells, path_index = np.unique(rows, return_index=True, return_inverse=True)
    for index, path in enumerate(window[first_cells]):
        yield tuple(path.tolist()), path_index == index


@dataclass(frozen=True, eq=False)
class ExpressionTreeSource:
    """An expression tree for each column that depends on a continuous treatment."""

    trees: list[ExpressionTree]
    names: list[str]
    sample: Sample

    def evaluate_history(
        self, path: TreatmentPath, cells: IntArray | slice = slice(None)
    ) -> FloatArray:
        """Evaluate the trees at `cells` under `path`."""
        sample = self.sample
        columns = evaluate_trees(
            self.trees, path, sample.panel, sample.panel_treatment, sample.rows, cells
        )
        is_finite = np.isfinite(columns).all(axis=0)
        if not is_finite.all():
            raise FormulaError(
                f"{self.names[is_finite.argmin()]} has no finite value at the doses that this "
                "effect needs. Ask for other doses, or use a term that is defined there."
            )
        return columns

    def evaluate_windows(self, cells: IntArray, window: Array) -> FloatArray:
        """Evaluate the trees at `cells`, under the (cells, lags) treatments in `window`."""
        return self.evaluate_history(tuple(window.T), cells)


@dataclass(frozen=True, eq=False)
class TreatmentTerms:
    """The regressors that depend on the treatment history.

    Attributes
    ----------
    coefficient_indices : their indices among the coefficients.
    lags : the lags of the treatment that they read; infinity stands for the whole past.
    observed : (cells, m) their values in the data.
    """

    coefficient_indices: list[int]
    lags: list[float]
    observed: FloatArray
    source: TermSource

    @property
    def lag_length(self) -> float:
        """The number of periods of treatment that the terms read."""
        return max(self.lags, default=-1) + 1

    def truncate_path(self, path: TreatmentPath) -> TreatmentPath:
        """Drop the periods that no term reads."""
        return path if math.isinf(self.lag_length) else path[: int(self.lag_length)]

    def evaluate_history(self, path: TreatmentPath) -> FloatArray:
        """Return the (cells, m) columns under one history."""
        path = self.truncate_path(path)
        return self.source.evaluate_history(path) if path else self.observed

    @cached_property
    def non_differentiable_names(self) -> list[str]:
        """The names of a continuous treatment's non-differentiable columns.

        Examples are step functions, and roots at zero. They are found by comparing central
        differences at two step sizes.
        """
        source = self.source
        if not (isinstance(source, ExpressionTreeSource) and source.trees):
            return []
        sample = source.sample
        assert isinstance(sample.treatment, Dose)

        def compute_slopes(shifts: FloatArray) -> FloatArray:
            upper, lower = (
                evaluate_trees(
                    source.trees, path, sample.panel, sample.panel_treatment, sample.rows
                )
                for path in (tuple(map(Shift, shifts)), tuple(map(Shift, -shifts)))
            )
            return (upper - lower) / shifts[0]

        # Each lag has a different step, so that the changes do not cancel in diff(a).
        lag_count = min(self.lag_length, _MAX_PERTURBED_LAGS)
        steps = sample.treatment.derivative_step / np.arange(1, lag_count + 1) ** 0.5
        with np.errstate(invalid="ignore"):  # A term that is not finite counts as a jump.
            slopes = compute_slopes(steps)
            errors = np.abs(slopes - compute_slopes(steps / 4)).sum(axis=0)
        is_smooth = np.isfinite(errors) & (errors <= 0.01 * np.abs(slopes).sum(axis=0))
        # Zero slopes indicate a step function, or first(a) beyond the perturbed lags.
        is_first = [name.startswith("first(") for name in source.names]
        is_smooth &= slopes.any(axis=0) | is_first
        return list(itertools.compress(source.names, ~is_smooth))

    def evaluate_windows(self, cells: IntArray, window: Array) -> FloatArray:
        """Return the columns at `cells`, each under its own row of `window`."""
        window = window[:, : int(min(self.lag_length, window.shape[1]))]
        return self.source.evaluate_windows(cells, window) if window.size else self.observed[cells]

    def verify(self, sample: Sample, names: list[str], lags: set[float]) -> None:
        """Reject terms such as a - a.mean(), in which a cell depends on other cells' treatment.

        Under its observed history, each cell must reproduce its observed values. `lags` are the
        treatment lags that the formula reads.
        """
        treatment = sample.treatment
        if not (
            self.coefficient_indices and isinstance(treatment, Levels)
        ):  # Tracing checks dose terms.
            return
        length = int(max((lag for lag in lags if lag < math.inf), default=0)) + 1
        history = np.column_stack(
            [sample.panel.lag_values(sample.panel_treatment, j) for j in range(length)]
        )
        history = history[sample.rows]
        probes: set[TreatmentPath] = {(code,) for code in range(len(treatment.labels))}
        for lag, (level,) in itertools.product(lags - {0, math.inf}, list(probes)):
            window = history[:, : int(lag) + 1]
            is_example = (window[:, -1] == level) & ~np.isnan(window).any(axis=1)
            if is_example.any():
                probes.add(tuple(int(value) for value in window[is_example.argmax()]))
        for path in sorted(probes, key=len):
            try:
                columns = self.evaluate_history(path)
            except FormulaError:  # Other cells have no value under this history.
                if len(path) == 1:
                    raise
                continue
            error = np.abs(columns - self.observed)[(history[:, : len(path)] == path).all(axis=1)]
            is_mismatch = error.max(axis=0, initial=0) > 1e-9 * np.abs(self.observed).max(axis=0)
            if is_mismatch.any():
                name = names[self.coefficient_indices[is_mismatch.argmax()]]
                raise FormulaError(
                    f"{name} depends on other cells' treatment, so it has no value under a cell's "
                    "own history. Write a number in place of a mean, or use center()."
                )


@dataclass(frozen=True, eq=False)
class TableSource:
    """A lookup table of the treatment terms, which needs no formula.

    Terms that are additive in the treatments are stored as one slope per lag and level. The others
    are stored for each history.

    Attributes
    ----------
    window : (cells, lags) the observed treatments.
    slopes : (lags * levels, cells, m) the effect on each column of each lag's levels, against the
        reference.
    non_additive : the indices of the non-additive columns, which read `depth` periods (0: all).
    entries : for each history, newest first, the rows of `pool` that hold those columns.
    pool : (distinct columns, cells) their values.
    never_treated_columns : the columns under the never-treated history, if the table does not cover
        its length.
    """

    treatment: Treatment
    observed: FloatArray
    window: Array
    slopes: FloatArray
    non_additive: list[int]
    depth: int
    entries: dict[str, list[int]]
    pool: FloatArray
    never_treated_columns: dict[str, FloatArray]

    def evaluate_history(self, path: TreatmentPath) -> FloatArray:
        """Look up every cell's columns under `path`."""
        if _encode_history(path) in self.never_treated_columns:
            return self.never_treated_columns[_encode_history(path)]
        cells = np.arange(len(self.observed))
        return self.evaluate_windows(cells, np.broadcast_to(path, (len(cells), len(path))))

    def evaluate_windows(self, cells: IntArray, window: Array) -> FloatArray:
        """Sum the slopes of the additive columns, and look up the others."""
        if window.shape[1] > self.window.shape[1]:
            raise self._make_lookup_error(tuple(window[0].tolist()))
        encode = self.treatment.encode_regressors
        observed_window = self.window[cells, : window.shape[1]]
        change = encode(window.ravel()) - encode(observed_window.ravel())
        change = change.reshape(len(cells), -1)
        slopes = self.slopes[: change.shape[1], cells]
        columns = self.observed[cells] + np.einsum("cj,jcm->cm", change, slopes)
        if not self.non_additive:
            return columns
        for path, mask in _group_by_window(window[:, : self.depth or None]):
            if (entry := self.entries.get(_encode_history(path))) is None:
                raise self._make_lookup_error(path)
            rows = np.flatnonzero(mask)[:, None]
            columns[rows, self.non_additive] = self.pool[entry, cells[rows]]
        return columns

    @property
    def is_complete(self) -> bool:
        """Whether the table has an entry for every history of `depth` periods."""
        assert isinstance(self.treatment, Levels)
        entry_count = sum(len(key) == self.depth for key in self.entries)
        return not self.non_additive or entry_count == len(self.treatment.labels) ** self.depth

    def _make_lookup_error(self, path: TreatmentPath) -> FormulaError:
        return FormulaError(
            "These results were saved without their formula, and do not hold its terms under the "
            f"history {self.treatment.format_history(path)!r}. Fit the model again to use it."
        )


def tabulate_terms(
    terms: TreatmentTerms,
    sample: Sample,
    never: TreatmentPath,
    max_length: int = _MAX_ADDITIVE_LAGS,
) -> TableSource:
    """Tabulate `terms` for the history `never`, and for all that the terms read.

    Terms that read the whole past are tabulated for `max_length` periods.
    """
    source = terms.source
    treatment = sample.treatment
    if isinstance(source, TableSource):
        return source
    assert isinstance(source, FormulaSource)
    assert isinstance(treatment, Levels)
    level_count = len(treatment.labels)
    reference = (treatment.reference,)
    cell_count, term_count = terms.observed.shape
    length = int(terms.lag_length) if terms.lag_length < math.inf else max_length

    def evaluate_or_nan(path: TreatmentPath) -> FloatArray:
        try:
            return terms.evaluate_history(path)
        except FormulaError:  # Such as a category that no cell has.
            return np.full((cell_count, term_count), np.nan)

    slopes = np.zeros((length * (level_count - 1), cell_count, term_count))
    for i, (lag, level) in enumerate(
        itertools.product(range(length), treatment.non_reference_codes)
    ):
        later = reference * lag
        baseline = evaluate_or_nan(later + reference)
        slopes[i] = evaluate_or_nan((*later, level)) - baseline
    window = sample.get_treatment_windows(length)
    table = TableSource(treatment, terms.observed, window, slopes, [], 0, {}, np.empty(0), {})

    rng = np.random.default_rng(0)
    is_additive = np.ones(term_count, dtype=bool)
    test_paths = [(code,) * size for code in range(level_count) for size in (1, length)]
    test_paths += [tuple(rng.integers(level_count, size=length).tolist()) for _ in range(8)]
    for path in test_paths if term_count else ():
        is_close = np.isclose(
            table.evaluate_history(path), evaluate_or_nan(path), rtol=1e-12, atol=1e-12
        )
        is_additive &= is_close.all(axis=0)
    non_additive = np.flatnonzero(~is_additive).tolist()
    depth = max((source.count_periods(column) for column in non_additive), default=0)
    pool: dict[bytes, int] = {}
    entries = {}
    max_entry_length = max(int(math.log(_MAX_TABLE_HISTORIES + 0.5, level_count)), 2)
    for size in range(1, int(min(depth, max_entry_length)) + 1):
        for path in itertools.product(range(level_count), repeat=size):
            if np.isfinite(columns := evaluate_or_nan(path)[:, non_additive]).all():
                entries[_encode_history(path)] = [
                    pool.setdefault(column.tobytes(), len(pool)) for column in columns.T
                ]
    never = terms.truncate_path(never)
    exceeds_table = len(never) > (max_entry_length if non_additive else length)
    untreated = evaluate_or_nan(never)
    stores_never = exceeds_table and np.isfinite(untreated).all()
    return replace(
        table,
        slopes=np.where(is_additive, slopes, 0.0),
        non_additive=non_additive,
        depth=int(depth) if depth < math.inf else 0,
        entries=entries,
        pool=np.frombuffer(b"".join(pool)).reshape(-1, cell_count),
        never_treated_columns={_encode_history(never): untreated} if stores_never else {},
    )


def _encode_history(path: TreatmentPath) -> str:
    """Encode a history as a string with one character per period."""
    return "".join(chr(ord("0") + int(code)) for code in path)


def make_history_mode(sample: Sample, length: int, by_count: bool = False) -> HistoryMode:
    """Return the tensor's history mode for windows of `length` periods.

    With `by_count`, histories that have equal counts of each level share a slice.
    """
    treatment = sample.treatment
    if length == 0 or treatment.is_binary:
        return HistoryMode(length, by_count)
    if isinstance(treatment, Levels):
        return HistoryMode(length, by_count, treatment.labels, treatment.kind == "ordered")
    centre = float(sample.current_treatment.mean())
    std_dev = float(sample.current_treatment.std())
    return DoseMode(length, by_count, centre=centre, std_dev=std_dev)


def encode_window(treatment: Treatment, window: Array) -> FloatArray:
    """Return the treatment's regressors at each lag of (cells, lags) treatments."""
    coded = treatment.encode_regressors(window.ravel())
    return coded.reshape(len(window), window.shape[1] * coded.shape[1])
