"""The estimation sample: its rows, their user-supplied weights, and the counts of dropped rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..arrays import mark_varying_groups, renumber_codes
from ..exceptions import PanelError
from .index import Panel, count_run_lengths
from .treatment import Treatment

NO_WEIGHT_REASON = "missing or zero sampling weight"
# This tolerance allows for rounding, relative to the standard deviation of the log weights.
_PROPORTIONALITY_TOLERANCE = 0.01

# The reason for dropping separated rows, whose fixed effect in a GLM is infinite.
SEPARATION_REASON = "outcome never varies in the entity or period"

_MAX_CACHED_LAGS = 16  # Longer windows are rare, and too large to cache.


@dataclass(frozen=True, eq=False)
class Sampling:
    """Sampling weights: the column's name, and (panel rows,) values, with 0 for missing.

    The positive values are scaled to a mean of 1.
    """

    name: str
    values: FloatArray

    @classmethod
    def from_panel(cls, panel: Panel, name: Column) -> Sampling | None:
        """Read the sampling weights from column `name`; return None if `name` is None."""
        if name is None:
            return None
        values = np.nan_to_num(panel.read_weights(name))
        if not values.any():
            raise PanelError(f"The sampling weights in {name!r} are all zero or missing.")
        return cls(str(name), values / values[values > 0].mean())


def get_sampling_weights(sampling: Sampling | None, row_count: int) -> FloatArray:
    """Return each panel row's sampling weight, or `row_count` ones if `sampling` is None."""
    return np.ones(row_count) if sampling is None else sampling.values


def read_user_weights(panel: Panel, name: Column, sampling: Sampling | None) -> FloatArray:
    """Read `weights=` for each panel row, rejecting a multiple of the sampling weights."""
    if name is None:
        return np.ones(len(panel))
    values = panel.read_weights(name)
    if sampling is not None and are_proportional(values, sampling.values):
        raise ValueError(
            f"weights={name!r} would count twice: the sampling weights {sampling.name!r} are the "
            "same, and enter the fit and its averages already. Leave out weights=."
        )
    return values


def are_proportional(first: FloatArray, second: FloatArray) -> bool:
    """Return whether two weight vectors vary and are proportional, where both are positive."""
    is_positive = (first > 0) & (second > 0)
    if not is_positive.any():
        return False
    log_first = np.log(first[is_positive])
    log_ratio = log_first - np.log(second[is_positive])
    return bool(
        np.ptp(log_first) > 1e-9
        and np.std(log_ratio) < _PROPORTIONALITY_TOLERANCE * np.std(log_first)
    )


@dataclass(frozen=True, eq=False)
class Sample:
    """The panel rows that a model is fitted on. Each is a cell: one entity in one period.

    Attributes
    ----------
    rows : (cells,) ascending indices of the panel's sorted rows.
    dropped : the number of dropped rows, by the first reason that applies.
    """

    panel: Panel
    treatment: Treatment
    rows: IntArray
    dropped: dict[str, int]
    sampling: Sampling | None = None

    @classmethod
    def from_requirements(
        cls,
        panel: Panel,
        treatment: Treatment,
        sample_filters: dict[str, BoolArray],
        sampling: Sampling | None = None,
    ) -> Sample:
        """Select the rows that pass all filters, each a drop reason and a mask of valid rows."""
        is_retained = np.ones(len(panel), dtype=bool)
        dropped = {}
        filters = {
            NO_WEIGHT_REASON: get_sampling_weights(sampling, len(panel)) > 0
        } | sample_filters
        for reason, mask in filters.items():
            if dropped_count := int((is_retained & ~mask).sum()):
                dropped[reason] = dropped_count
            is_retained &= mask
        if not is_retained.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
            raise PanelError(
                f"No cells are left of {len(panel):,} rows after dropping ({reasons}). Check for "
                "empty columns, and shorten history or the lags."
            )
        return cls(panel, treatment, np.flatnonzero(is_retained), dropped, sampling)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def entity(self) -> IntArray:
        """Each cell's entity, numbered from 0 within the sample."""
        return renumber_codes(self.panel.entity[self.rows])

    @cached_property
    def time(self) -> IntArray:
        """Each cell's period, numbered from 0 within the sample."""
        return renumber_codes(self.panel.time[self.rows])

    @cached_property
    def entities(self) -> pd.Index:
        """The sample's entity labels."""
        return self.panel.entities[np.flatnonzero(np.bincount(self.panel.entity[self.rows]))]

    @cached_property
    def times(self) -> pd.Index:
        """The sample's time labels."""
        return self.panel.times[np.flatnonzero(np.bincount(self.panel.time[self.rows]))]

    @property
    def cells_per_entity(self) -> float:
        """The mean number of cells that an entity has."""
        return len(self) / len(self.entities)

    @property
    def panel_treatment(self) -> FloatArray:
        """The treatment in every panel row, not only the sample's; NaN where missing."""
        return self.treatment.values

    @cached_property
    def current_treatment(self) -> FloatArray:
        """Each cell's treatment."""
        return self.panel_treatment[self.rows]

    @property
    def sampling_weights(self) -> FloatArray:
        """Each cell's sampling weight."""
        return get_sampling_weights(self.sampling, len(self.panel))[self.rows]

    @property
    def treated_mask(self) -> BoolArray:
        """Mark the cells whose treatment differs from the reference level."""
        return self.current_treatment != self.treatment.reference

    def mark_treatment_variation(self, codes: IntArray) -> BoolArray:
        """Mark the groups of cells in which the treatment varies."""
        return mark_varying_groups(self.current_treatment, codes)

    def get_treatment_windows(self, length: int) -> Array:
        """Return (cells, length) treatments, newest first."""
        for cached in self._window_cache:
            if cached.shape[1] >= length:
                return cached[:, :length].copy()
        window = self.treatment.build_windows(self.panel, self.rows, length)
        if length <= _MAX_CACHED_LAGS:
            self._window_cache[:] = [window.copy()]
        return window

    def mark_complete_windows(self, length: int) -> BoolArray:
        """Mark the cells whose last `length` treatments are all known."""
        return self._observed_lag_counts >= length

    @cached_property
    def _window_cache(self) -> list[Array]:
        """The longest treatment window computed so far, in a list of at most one item."""
        return []

    @cached_property
    def _observed_lag_counts(self) -> IntArray:
        return count_run_lengths(self.panel, ~np.isnan(self.panel_treatment))[self.rows]

    def to_series(self, values: Array, name: Label) -> pd.Series:
        """Index a copy of the cells' values by entity and time."""
        return pd.Series(values, index=self.panel.make_row_index(self.rows), name=name)

    def find_next_cell(self, rows: IntArray) -> IntArray:
        """Return the entity's first cell at or after each of the panel `rows`; -1 if none."""
        cell = np.searchsorted(self.rows, rows).clip(max=len(self) - 1)
        cell_rows = self.rows[cell]
        return np.where(
            (cell_rows >= rows) & (self.panel.entity_start_row[cell_rows] <= rows), cell, -1
        )

    def find_lagged_cells(self, periods: int) -> tuple[IntArray, BoolArray]:
        """Return the index of each cell's lag by `periods`, and a mask of the lags that exist.

        Where the lagged cell is not in the sample, the index is that of the entity's next cell.
        """
        if periods == 0:
            return np.arange(len(self)), np.ones(len(self), dtype=bool)
        period = self.panel.period[self.rows]
        key = self.entity * (int(period.max()) + periods + 1) + period
        target = key - periods
        first_cell = np.searchsorted(self.entity, np.arange(len(self.entities)))[self.entity]
        cell = (np.arange(len(key)) - periods).clip(first_cell, len(key) - 1)
        mismatched = np.flatnonzero(key[cell] != np.maximum(target, key[first_cell]))  # At gaps.
        cell[mismatched] = np.searchsorted(key, target[mismatched])
        return cell, key[cell] == target


def describe_dropped_rows(
    filters: dict[str, BoolArray], rows: BoolArray, role: str = "controls"
) -> str:
    """Return a sentence that counts the dropped `rows` by reason; empty if there are none."""
    reasons = []
    for reason, passes in filters.items():
        if count := int((rows & ~passes).sum()):
            reasons.append(f"{reason}: {count:,}")
        rows = rows & passes
    if not reasons:
        return ""
    return f" Rows that could be {role} are dropped ({'; '.join(reasons)}). Restore them."
