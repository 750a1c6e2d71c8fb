"""The panel: a data frame, indexed by entity and time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..arrays import is_constant_by_group
from ..exceptions import PanelError
from ..validation import format_count, format_list, format_value, suggest_name
from .columns import as_pandas, check_missing_codes, parse_numbers, to_numeric
from .periods import to_periods
from .query import select_rows

_MAX_CACHED_ROWS = 2**16  # In a larger panel, cached lags cost too much memory.
_CALENDAR_P_VALUE = 1e-3  # The significance level at which an entity's gaps are not random.


@dataclass(frozen=True, eq=False)
class Panel:
    """A frame's rows, sorted by entity and then time.

    Every array in the package follows this order. `frame` keeps the user's order, so that a formula
    may mix its columns with arrays from the caller's scope.

    Attributes
    ----------
    frame : DataFrame
        A copy of the data, with entity and time among its columns.
    order : (rows,) indices in `frame` of the sorted rows.
    entity, time : (rows,) indices in `entities` and `times`.
    entities, times : the user's labels, sorted and named.
    period_numbers : (times,) periods since the first time; not consecutive if there are gaps.
    period_description : a description of one period, with the counts of holidays and panel-wide
        gaps.
    """

    frame: pd.DataFrame
    order: IntArray
    entity: IntArray
    time: IntArray
    entities: pd.Index
    times: pd.Index
    period_numbers: IntArray
    period_description: str
    _shifts: dict[int, IntArray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_frame(cls, data: pd.DataFrame, entity: Column, time: Column) -> Panel:
        """Index a frame by two of its columns or index levels."""
        frame, entity, time = _resolve_keys(as_pandas(data), entity, time)
        entity_codes, entities = _factorize_key(frame[entity])
        time_codes, times = _factorize_key(frame[time])
        try:
            entity_order = entities.argsort()
        except TypeError:
            entity_order = entities.astype(str).argsort()
        ticks, step = to_periods(times, time)
        _check_label_variants(times, pd.Index(ticks), time)
        time_order = np.argsort(ticks)
        entity_codes = np.argsort(entity_order)[entity_codes]
        time_codes = np.argsort(time_order)[time_codes]
        order = np.argsort(entity_codes * len(times) + time_codes, kind="stable")
        panel = cls(
            frame,
            order,
            entity_codes[order],
            time_codes[order],
            entities[entity_order].rename(entity),
            times[time_order].rename(time),
            ticks[time_order],
            step,
        )
        panel._check_duplicates()
        panel._check_split_entities()
        return panel

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def period(self) -> IntArray:
        """Each row's time in periods."""
        return self.period_numbers[self.time]

    @cached_property
    def entity_start_row(self) -> IntArray:
        """For each row, the index of its entity's first row."""
        return np.searchsorted(self.entity, np.arange(len(self.entities)))[self.entity]

    @cached_property
    def periods_since_entry(self) -> IntArray:
        """Periods since the entity's first row."""
        return self.period - self.period[self.entity_start_row]

    def find_lag_indices(self, periods: int) -> IntArray:
        """Return the index of each row's lag by `periods` within its entity; -1 if absent."""
        if periods in self._shifts:
            return self._shifts[periods]
        rows = self.find_lagged_rows(np.arange(len(self)), periods)
        # Formulas request short lags repeatedly.
        if abs(periods) <= 12 and len(self) <= _MAX_CACHED_ROWS:
            self._shifts[periods] = rows
        return rows

    def find_lagged_rows(self, rows: IntArray, periods: int) -> IntArray:
        """Return `find_lag_indices(periods)[rows]`, without computing it for the whole panel."""
        time = self.time[rows]
        lagged_time = _find_sorted(self.period_numbers, self.period_numbers - periods)[time]
        target_keys = self._key[rows] - time + lagged_time
        # A fixed offset is right except at gaps, and about seven times faster than a search.
        offset = max(min(periods, len(self)), -len(self))
        lagged = (rows - offset).clip(0, len(self) - 1)
        mismatched = (self._key[lagged] != target_keys) & (lagged_time >= 0)
        lagged[mismatched] = _find_sorted(self._key, target_keys[mismatched])
        return np.where(lagged_time >= 0, lagged, -1)

    @cached_property
    def _key(self) -> IntArray:
        return self.entity * len(self.times) + self.time

    def mark_rows_since(self, time: Label, option: str, *, reverse: bool = False) -> BoolArray:
        """Mark the rows at or after `time` (at or before, if `reverse`); all rows for None."""
        if time is None:
            return np.ones(len(self), dtype=bool)
        name = self.times.name
        value = repr(time) if isinstance(time, int | str) else "@time"
        is_later, is_earlier = (
            self.query(f"`{name}` {operator} {value}", {"time": time}, option)
            for operator in (">=", "<=")
        )
        if not (is_later.any() and is_earlier.any()):
            raise PanelError(
                f"{option}={format_value(time)} is outside the panel, whose {name!r} runs from "
                f"{format_value(self.times[0])} to {format_value(self.times[-1])}."
            )
        return is_earlier if reverse else is_later

    def lag_values(self, values: Array, periods: int) -> Array:
        """Return `values` lagged by `periods` within each entity; NaN where the row is absent."""
        rows = self.find_lag_indices(periods)
        result = values[rows].astype(object if values.dtype == object else float, copy=False)
        result[rows < 0] = np.nan
        return result

    def check_spacing(self) -> None:
        """Reject times under which most rows, or whole entities, would have no lags."""
        later_row_counts = np.bincount(self.entity) - 1
        lag_counts = np.bincount(self.entity, self.find_lag_indices(1) >= 0).astype(np.int64)
        name = self.times.name
        has_lags = lag_counts > 0
        remedy = (
            "If successive observations count as successive periods, number them with "
            f"data[{name!r}].rank(method='dense') and pass that as time=."
        )
        # Under random nonresponse a large panel has some entities without consecutive rows.
        gap_rate = 1 - lag_counts.sum() / max(int(later_row_counts[has_lags].sum()), 1)
        is_improbable = len(self.entities) * gap_rate**later_row_counts < _CALENDAR_P_VALUE
        if 2 * lag_counts.sum() < later_row_counts.sum():
            raise PanelError(
                f"The times in {name!r} are irregular ({format_list(self.times)}): one period is "
                f"{self.period_description}, and only {lag_counts.sum():,} of "
                f"{later_row_counts.sum():,} later rows have a row one period before, so lags are "
                f"missing, as in {format_list(self.entities[2 * lag_counts < later_row_counts])}. "
                f"{remedy}"
            )
        if (is_coarse := ~has_lags & (later_row_counts >= 3) & is_improbable).any():
            raise PanelError(
                f"One period of {name!r} is {self.period_description}, and no two rows are that "
                f"close in {format_list(self.entities[is_coarse])}, so those entities have no "
                "lags. Put all entities on one calendar, or remove their rows from the data."
            )

    def is_entity_or_time_only(self, values: FloatArray) -> bool:
        """Return whether non-missing `values` depend only on the entity or only on the time."""
        is_observed = ~np.isnan(values)
        return not is_observed.any() or any(
            is_constant_by_group(values[is_observed], codes[is_observed])
            for codes in (self.entity, self.time)
        )

    def is_exogenous_column(self, name: Label) -> bool:
        """Return whether column `name`, of any dtype, depends only on entity or only on time."""
        codes = pd.factorize(self.get_column(name))[0]
        return self.is_entity_or_time_only(np.where(codes < 0, np.nan, codes))

    def to_grid(self, values: Array) -> FloatArray:
        """Return the rows' values as (entities, times), with NaN where there is no row."""
        grid = np.full((len(self.entities), len(self.times)), np.nan)
        grid[self.entity, self.time] = values
        return grid

    def make_row_index(self, rows: IntArray) -> pd.MultiIndex:
        """Index rows by the user's own entity and time labels."""
        return pd.MultiIndex.from_arrays(
            [self.entities[self.entity[rows]], self.times[self.time[rows]]]
        )

    def describe_row(self, row: int) -> str:
        """Describe a row for a message, as in "country='Chile' and year=1973"."""
        entity = self.entities[self.entity[row]]
        time = self.times[self.time[row]]
        return (
            f"{self.entities.name}={format_value(entity)} and "
            f"{self.times.name}={format_value(time)}"
        )

    def describe_rows(self, is_invalid: BoolArray) -> str:
        """Describe the rows in mask `is_invalid` for a message: their count and the first."""
        first_row = self.describe_row(int(is_invalid.argmax()))
        return f"{format_count(int(is_invalid.sum()), 'row')}, first at {first_row}"

    def get_column(self, name: Label) -> pd.Series:
        """Return a column in sorted order."""
        _check_column_exists(self.frame, name)
        return self.frame[name].iloc[self.order].reset_index(drop=True)

    def read_weights(self, name: Label) -> FloatArray:
        """Return a column of weights, which may be missing but not negative or infinite."""
        check_missing_codes(self.frame, name)
        values = to_numeric(self.get_column(name), f"The weights column {name!r}")
        is_invalid = (values < 0) | np.isinf(values)
        if is_invalid.any():
            raise PanelError(
                f"The weights in {name!r} are negative or infinite in "
                f"{self.describe_rows(is_invalid)}. Correct them, or make them missing to drop "
                "those rows."
            )
        return values

    def read_binary_column(self, name: Label, role: str = "treatment") -> FloatArray:
        """Return a 0/1 column, with NaN where it is missing."""
        column = self.get_column(name)
        values = parse_numbers(column)
        is_invalid = ~np.isin(values, (0, 1)) & column.notna().to_numpy()
        if not is_invalid.any():
            return values
        unique_values = sorted(column.dropna().unique(), key=str)
        if len(unique_values) == 2:
            remedy = (
                f"If {format_value(unique_values[1])} stands for 1, recode it with data[{name!r}] "
                f"= data[{name!r}].map({{{format_value(unique_values[0])}: 0, "
                f"{format_value(unique_values[1])}: 1}})"
            )
        else:
            remedy = "Recode it to 0 and 1, with missing values as NaN."
        if role == "treatment":
            remedy = (
                "For levels or a dose, give from_formula treatment_type='categorical', 'ordered' "
                f"or 'continuous'. {remedy}"
            )
        raise PanelError(
            f"The {role} {name!r} must be binary (0/1 or booleans), but holds "
            f"{format_list(unique_values)}: other values are in {self.describe_rows(is_invalid)}. "
            f"{remedy}"
        )

    def query(self, text: str | None, scope: Mapping[str, object] | None, option: str) -> BoolArray:
        """Mark the rows that satisfy a pandas query; `@name` is resolved in `scope`."""
        if text is None:
            return np.ones(len(self), dtype=bool)
        return select_rows(self.frame, self.times, text, scope, option)[self.order]

    def _check_duplicates(self) -> None:
        key = self._key
        if (key[1:] == key[:-1]).any():
            is_duplicate = pd.Series(key).duplicated(keep=False).to_numpy()
            row = int(is_duplicate.argmax())
            keys = [self.entities.name, self.times.name]
            raise PanelError(
                f"{(key == key[row]).sum()} rows have {self.describe_row(row)}. Each entity may "
                f"appear once per period; data.duplicated({keys}, keep=False) shows all "
                f"{is_duplicate.sum():,} duplicate rows."
            )

    def _check_split_entities(self) -> None:
        """Reject variants such as "Chile" and "CHILE " in disjoint periods, as a split entity."""
        if self.entities.dtype.kind in "iuf":
            return
        punctuation = str.maketrans("\u2018\u2019\u2013\u2014", "''--")
        names = self.entities.map(str).astype(str).str.normalize("NFKC")
        normalised = names.str.casefold().str.translate(punctuation).str.strip(" .\t")
        for name in normalised[normalised.duplicated()].unique():
            is_variant = normalised == name
            times = self.time[is_variant[self.entity]]
            if len(np.unique(times)) == len(times):
                _check_label_variants(
                    self.entities[is_variant], normalised[is_variant], self.entities.name
                )


def _find_sorted(sorted_values: IntArray, targets: IntArray) -> IntArray:
    """Return the index of each target in `sorted_values`; -1 if it is absent."""
    indices = np.searchsorted(sorted_values, targets).clip(max=len(sorted_values) - 1)
    return np.where(sorted_values[indices] == targets, indices, -1)


def _check_column_exists(frame: pd.DataFrame, name: Label) -> None:
    if not isinstance(name, str | int):
        raise PanelError(f"Expected the name of a column; got a {type(name).__name__}.")
    if name not in frame.columns:
        raise PanelError(f"The data has no column {name!r}. {suggest_name(name, frame.columns)}")


def _resolve_keys(
    frame: pd.DataFrame, entity: Column, time: Column
) -> tuple[pd.DataFrame, Label, Label]:
    """Copy index levels into columns, and resolve the names of the entity and time columns."""
    if len(frame) == 0:
        raise PanelError("The data has no rows.")
    names = list(frame.index.names)
    if entity is None or time is None:
        if len(names) != 2:
            raise PanelError(
                "Name the panel's columns with entity= and time=, or give the data a two-level "
                "(entity, time) index."
            )
        names = [names[0] or "entity", names[1] or "time"]
        entity = names[0] if entity is None else entity
        time = names[1] if time is None else time
    for level, name in enumerate(names):
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(level)
    _check_column_exists(frame, entity)
    _check_column_exists(frame, time)
    if entity == time:
        raise PanelError(f"entity= and time= both name {entity!r}. They must be two columns.")
    return frame, entity, time


def _factorize_key(column: pd.Series) -> tuple[IntArray, pd.Index]:
    codes, labels = pd.factorize(column)
    if (codes < 0).any():
        raise PanelError(
            f"{column.name!r} is missing in {format_count(int((codes < 0).sum()), 'row')}, first "
            f"at index {format_value(column.index[codes.argmin()])}. Every row needs an entity and "
            f"a time: fill them in, or use data.dropna(subset=[{column.name!r}])."
        )
    return codes.astype(np.int64), pd.Index(list(labels), tupleize_cols=False)


def _check_label_variants(labels: pd.Index, canonical: pd.Index, name: Label) -> None:
    """Reject distinct `labels` that have the same `canonical` value."""
    if canonical.has_duplicates:
        variants = labels[canonical == canonical[canonical.duplicated()][0]]
        raise PanelError(
            f"{name!r} spells one value in several ways: {format_list(variants)}. Use one."
        )


def count_run_lengths(panel: Panel, mask: BoolArray) -> IntArray:
    """Return the length of the run of consecutive periods in `mask` that ends at each row."""
    rows = np.arange(len(panel))
    continues = (panel.find_lag_indices(1) >= 0) & np.roll(mask, 1)
    return np.where(mask, rows - np.maximum.accumulate(np.where(continues, 0, rows)) + 1, 0)


def mark_previously_treated(panel: Panel, treated: Array) -> BoolArray:
    """Mark the rows whose entity was treated in some earlier row."""
    earlier_counts = np.cumsum(treated == 1) - (treated == 1)
    return earlier_counts > earlier_counts[panel.entity_start_row]
