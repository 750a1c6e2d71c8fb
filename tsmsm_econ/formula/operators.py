"""The formula operators that read other periods, such as lag(), diff() and since()."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from .._typing import Array
from ..panel.index import Panel
from .syntax import Periods, parse_lags

# The operators, which read across time. Each takes its operand as a function: `operand(j)` is its
# value in every row when that row lies j periods before the cell being evaluated. Under a history
# of `depth` periods, j selects the treatment that the row would have had; for j >= depth the values
# are the observed ones. `observed` replaces the result on observed data: a precomputed column
# passes its own values, which may come from rows that the panel lacks.
type Operand = Callable[[int], Array]


def lag(
    panel: Panel,
    operand: Operand,
    depth: int,
    /,
    k: Periods = 1,
    fill: object = None,
    observed: Array | None = None,
) -> Array:
    """Return the entity's value `k` periods earlier, or `fill` before its first period."""

    def compute_lag(periods: int) -> Array:
        if observed is not None:
            values = operand(periods) if periods < depth else observed
            return np.where(pd.isna(values), observed, values)
        values = panel.lag_values(operand(periods), periods)
        if fill is not None:
            values[panel.periods_since_entry < periods] = fill
        return values

    return _stack_lags(k, compute_lag)


def diff(panel: Panel, operand: Operand, depth: int, /, k: Periods = 1) -> Array:
    """Return the change over `k` periods."""
    return _stack_lags(k, lambda periods: operand(0) - panel.lag_values(operand(periods), periods))


def lead(panel: Panel, operand: Operand, depth: int, /, k: Periods = 1) -> Array:
    """Return the entity's value `k` periods later."""
    return _stack_lags(k, lambda periods: panel.lag_values(operand(0), -periods))


def first(panel: Panel, operand: Operand, depth: int, /) -> Array:
    """Return the entity's first non-missing value; NaN in the rows before it."""
    observed = operand(depth)
    rows = np.arange(len(panel))
    first_rows = np.minimum.accumulate(np.where(pd.isna(observed), len(panel), rows)[::-1])[::-1]
    first_rows = np.minimum(first_rows[panel.entity_start_row], len(panel) - 1)
    values = observed[first_rows]
    for periods in range(depth):
        is_at_lag = panel.period - panel.period[first_rows] == periods
        values[is_at_lag] = operand(periods)[first_rows[is_at_lag]]
    values[first_rows > rows] = np.nan
    return values


def cum(
    panel: Panel,
    operand: Operand,
    depth: int,
    /,
    window: Periods | None = None,
    observed: Array | None = None,
) -> Array:
    """Return the sum over the entity's past and present, or over the last `window` periods."""
    length = depth if window is None else parse_lags(window, minimum=1)[0]
    if window is not None and observed is None:
        return np.sum([panel.lag_values(operand(j), j) for j in range(length)], axis=0)
    total = _sum_past(panel, operand(depth)) if observed is None else observed.copy()
    for j in range(min(length, depth)):
        total += np.nan_to_num(panel.lag_values(operand(j) - operand(depth), j))
    return total


def since(panel: Panel, operand: Operand, depth: int, /) -> Array:
    """Return the periods since the operand was last non-zero, which are 0 where it is non-zero.

    Before any such event, the count starts at 0 in the entity's first observed period. After a gap
    or a missing value, it is NaN until the next event.
    """
    observed = operand(depth)
    is_observed = ~np.isnan(observed)
    has_started = pd.Series(is_observed).groupby(panel.entity).cummax().to_numpy()
    is_first = has_started & ~(np.roll(has_started, 1) & (panel.periods_since_entry > 0))
    is_origin = is_first | (is_observed & (observed != 0))
    is_break = ~is_observed | (panel.find_lag_indices(1) < 0)
    last_row = np.maximum.accumulate(np.arange(len(panel)) * (is_origin | is_break))
    counts = np.where(is_origin[last_row], panel.period - panel.period[last_row], np.nan)
    counts = panel.lag_values(counts, depth) + depth
    for j in reversed(range(depth)):
        values = panel.lag_values(operand(j), j)
        is_event = ~np.isnan(values) & (values != 0)
        counts[is_event | (panel.lag_values(is_first, j) == 1)] = j
    return counts


def _sum_past(panel: Panel, values: Array) -> Array:
    """Return each entity's cumulative sum; NaN from its first gap or missing value onwards."""
    # The sum starts at the first observed value, so that cum(lag(x)) is not always missing.
    has_started = pd.Series(~np.isnan(values)).groupby(panel.entity).cummax().to_numpy()
    after_gap = (
        (panel.find_lag_indices(1) < 0) & (panel.periods_since_entry > 0) & np.roll(has_started, 1)
    )
    is_break = has_started & (np.isnan(values) | after_gap)
    is_interrupted = pd.Series(is_break).groupby(panel.entity).cummax()
    total = pd.Series(values).groupby(panel.entity).cumsum().to_numpy()
    return np.where(is_interrupted.to_numpy(), np.nan, total)


OPERATORS: dict[str, Callable[..., Array]] = {
    operator.__name__: operator for operator in (lag, diff, lead, first, cum, since)
}


def _stack_lags(k: Periods, compute_column: Callable[[int], Array]) -> Array:
    """Return one column for a scalar `k`, or a (rows, lags) matrix for an iterable."""
    columns = [compute_column(periods) for periods in parse_lags(k)]
    return np.column_stack(columns) if isinstance(k, Iterable) else columns[0]
