"""Plots of estimates with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from .._typing import Array
from .axes import (
    BLUE,
    GREY,
    ORANGE,
    PlotSeries,
    choose_style,
    compute_figure_size,
    compute_spacing,
    escape_label,
    finish_plot,
    format_label,
    get_figure,
    get_size_in_points,
    merge_indexes,
    prepare_axes,
    set_category_axis,
    set_row_axis,
    set_time_axis,
)

_MAX_ROWS = 24
_MAX_TICK_LABELS = 60
_MAX_ERROR_BARS = 12  # A single series with more points gets a band instead of error bars.
_MAX_TOTAL_ERROR_BARS = 130  # The maximum number of error bars over all series.
_MAX_COUNT_ROWS = 6
_COUNT_FONT_SIZE = 7  # In points.
_COUNT_NAMES = {"switchers": "switchers", "events": "switches"}
_SERIES_ATTRIBUTE = "tsmsm_series"  # Marks the lines that show estimates.
_COUNT_LABEL = "_count"  # Marks the text that names a row of counts.
_REFERENCE_STYLE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
_FIT_STYLE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}


def plot_series(
    series: Sequence[PlotSeries],
    name: str,
    level: float,
    over_time: bool,
    ax: Axes | None,
    caption: str,
    doses: Array | None = None,
) -> Figure:
    """Draw each series' `estimate`, `lower`, `upper` and any band, offset from earlier series.

    With `over_time`, the last index level is the x axis; otherwise each estimate has its own row.
    `level` is the intervals' coverage.
    """
    label = _format_axis_label(name, series, level)
    if ax is not None and _count_series(ax) and label not in (ax.get_xlabel(), ax.get_ylabel()):
        label = _format_axis_label("Effect", series, level)  # The axes show another estimand too.
    below = 0.0
    if over_time:
        ax = prepare_axes(ax)
        curves = []
        for line in series:
            curves += _split_series(line, range(line.frame.index.nlevels - 1))
        below = _draw_curves(ax, curves)
        ax.axhline(0, **_REFERENCE_STYLE)
        ax.set_ylabel(label, wrap=True)
    else:
        ax = _draw_dot_plot(ax, series)
        ax.axvline(0, **_REFERENCE_STYLE)
        ax.set_xlabel(label)
    if doses is not None:
        below = _draw_dose_histogram(ax, doses)
    if caption:
        ax.set_title(escape_label(caption), loc="left", fontsize="small", color=GREY, wrap=True)
    return finish_plot(ax, below)


def plot_forest(series: Sequence[PlotSeries], name: str, level: float, ax: Axes | None) -> Figure:
    """Draw each series' single estimate in a distinct style, with its label on the axis."""
    ax = prepare_axes(ax, compute_figure_size(len(series)))
    positions = set_row_axis(ax, [row.label for row in series]) + _compute_next_offset(ax)
    for row, position in zip(series, positions, strict=True):
        _draw_row_intervals(ax, position[None], row._replace(label=None))
    ax.axvline(0, **_REFERENCE_STYLE)
    ax.set_xlabel(_format_axis_label(name, series, level))
    return get_figure(ax)


def plot_caterpillar(entities: PlotSeries, name: str, ax: Axes | None) -> Figure:
    """Draw the entities in order of their `estimate`; one line for each level of a treatment."""
    ax = prepare_axes(ax, (7.2, 4.0))
    series = _split_series(entities, range(1, entities.frame.index.nlevels))
    is_single_series = len(series) == 1 and not ax.lines
    for label, frame, color in series:
        frame = frame.sort_values("estimate")
        style = choose_style(ax, color) | {"linestyle": ""}
        color = style["color"]
        x = np.arange(1, len(frame) + 1) + _compute_next_offset(ax)
        width = min(1.4, 150 / len(frame))
        ax.vlines(x, frame["lower"], frame["upper"], color=color, alpha=0.45, linewidth=width)
        _draw_estimates(ax, x, frame["estimate"], style, 3 * width**0.5, label)
        ax.axhline(frame["estimate"].mean(), color=color, linestyle="--", linewidth=0.8)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if is_single_series and len(frame) <= _MAX_TICK_LABELS:
        ax.set_xticks(x, map(escape_label, frame.index), rotation=90, fontsize="x-small")
    else:  # Each series is sorted separately, so the ticks show ranks.
        set_time_axis(ax, pd.RangeIndex(len(frame)))
        ax.tick_params(axis="x", rotation=0)
    ax.set_xlabel(f"{escape_label(entities.frame.index.names[0])}, in order of effect")
    ax.set_ylabel(_format_axis_label(name, series))
    return finish_plot(ax)


def plot_refits(
    refits: PlotSeries, varied: list[str], estimate: float, estimand: str, ax: Axes | None
) -> Figure:
    """Draw refits against the first of the `varied` columns, or by row if there is none."""
    if not varied:
        return _plot_leave_one_out(refits, estimate, estimand, ax)
    ax = prepare_axes(ax)
    frame = refits.frame
    tick_labels = frame[varied[0]].fillna("all").astype(str).str.removesuffix(".0")
    positions = set_category_axis(ax, list(tick_labels))
    names = [[f"{name} {value:g}" for value in frame[name].astype(float)] for name in varied[1:]]
    frame = frame.set_index([*map(pd.Index, names), positions])
    series = _split_series(refits._replace(frame=frame), range(len(names)))
    offsets = _compute_offsets(ax, len(series))
    for (label, frame, color), offset in zip(series, offsets, strict=True):
        style = choose_style(ax, color) | {"linewidth": 0.8}
        x = frame.index.to_numpy() + 0.6 * offset
        ax.vlines(x, frame["lower"], frame["upper"], color=style["color"], linewidth=1.4)
        _draw_estimates(ax, x, frame["estimate"], style, 5, label)
    ax.axhline(estimate, **_FIT_STYLE, label="the fit, on its own sample")
    ax.set(xlabel=varied[0], ylabel=_format_axis_label(estimand, [refits]))
    return finish_plot(ax)


def _plot_leave_one_out(
    refits: PlotSeries, estimate: float, estimand: str, ax: Axes | None
) -> Figure:
    label, frame, color = refits
    ax = prepare_axes(ax, compute_figure_size(min(len(frame), _MAX_ROWS)))
    estimates = frame["estimate"].dropna().sort_values()
    title = f"{escape_label(estimand)} without one {escape_label(frame.index.name)}"
    if len(estimates) > _MAX_ROWS:
        half = _MAX_ROWS // 2
        estimates = pd.concat([estimates.head(half), estimates.tail(half)])
        ax.axhline(half - 0.5, color=GREY, linewidth=0.6, linestyle=":")
        title += f" (the {half} lowest and highest of {len(frame):,})"
    rows = set_row_axis(ax, list(estimates.index))
    _draw_estimates(ax, estimates, rows, choose_style(ax, color) | {"linestyle": ""}, 5, label)
    ax.axvline(estimate, **_FIT_STYLE, label="the fit")
    ax.set_xlabel(title)
    return finish_plot(ax)


def plot_honest_bounds(
    bounds: PlotSeries,
    unbiased_interval: tuple[float, float],
    meaning: str,
    name: str,
    ax: Axes | None,
) -> Figure:
    """Draw `unbiased_interval`, then the interval at each bound; `meaning` labels the x axis."""
    ax = prepare_axes(ax)
    label, frame, color = bounds
    if ax.lines and ax.get_xlabel() != meaning:
        raise ValueError("ax has a plot of another kind. Pass another ax for these bounds.")
    positions = set_category_axis(ax, ["no bias", *(f"{bound:g}" for bound in frame.index)])
    if ax.lines and ax.get_ylabel() != name:
        name = "Effect"
    style = choose_style(ax, color) | {"linestyle": ""}
    x = positions + _compute_next_offset(ax)
    lower, upper = np.vstack([unbiased_interval, frame]).T
    ax.vlines(x, lower, upper, color=style["color"], linewidth=1.4)
    _draw_estimates(ax, np.tile(x, 2), [*lower, *upper], style, 4, label)
    ax.axhline(0, **_REFERENCE_STYLE)
    ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_xlim(-0.5, len(ax.get_xticks()) - 0.5)
    ax.set_xlabel(meaning)
    ax.set_ylabel(escape_label(name))
    return finish_plot(ax)


def plot_contours(
    x: Array,
    y: Array,
    bound: Array,
    points: dict[str, tuple[float, float]],
    name: str,
    ax: Axes | None,
) -> Figure:
    """Draw contours of an effect's `bound`, and highlight the zero contour.

    `x` and `y` are the shares of the treatment and of the outcome that a confounder explains.
    """
    ax = prepare_axes(ax, (5.6, 4.8))
    levels = MaxNLocator(9).tick_values(*np.quantile(bound, [0.03, 0.97]))
    levels = [level for level in levels if level]
    lines = ax.contour(x, y, bound, levels, colors=GREY, linewidths=0.7, linestyles="-")
    ax.clabel(lines, fmt="%g", fontsize="small")
    if bound.min() < 0 < bound.max():
        ax.clabel(ax.contour(x, y, bound, [0], colors=ORANGE, linewidths=1.6), fmt="%g")
    for label, coordinates in points.items():
        ax.plot(*coordinates, "D", color=BLUE, markersize=5, clip_on=False)
        ax.annotate(
            escape_label(label),
            coordinates,
            xytext=(5, 3),
            textcoords="offset points",
            fontsize="small",
        )
    ax.locator_params(nbins=5)
    ax.set_xlabel("confounder's share of the treatment")
    ax.set_ylabel("confounder's share of the outcome")
    ax.set_title(f"{escape_label(name)}: the bound nearer to zero", loc="left", fontsize="medium")
    return get_figure(ax)


def plot_counterfactual(
    frame: pd.DataFrame,
    treated: Array,
    title: str,
    outcome: str,
    ax: Axes | None,
    *,
    shading_label: str = "treated",
    level: float = 0.95,
    label: str | None = None,
    color: Any = None,
) -> Figure:
    """Draw the observed, fitted (optional) and counterfactual outcomes, with any interval.

    `label` and `color` apply to the counterfactual. Periods where `treated` is 1 are shaded, with
    the legend label `shading_label`.
    """
    ax = prepare_axes(ax)
    x = set_time_axis(ax, frame.index)
    style = choose_style(ax, color, first_index=1) | {"marker": ""}
    half_width = compute_spacing(x) / 2
    for middle in x[treated == 1]:
        ax.axvspan(
            middle - half_width,
            middle + half_width,
            color=BLUE,
            alpha=0.08,
            linewidth=0,
            label=shading_label,
        )
    if "lower" in frame and frame["lower"].notna().any():
        band = (frame["lower"], frame["upper"])
        name = f"{100 * level:g}% interval"
        ax.fill_between(x, *band, color=style["color"], alpha=0.25, linewidth=0, label=name)
        if frame["lower"].notna().sum() == 1:
            ax.vlines(x, *band, color=style["color"], alpha=0.3, linewidth=4)
    frame = frame.drop(columns=["lower", "upper"], errors="ignore")
    styles: list[dict[str, Any]] = [{"marker": "o", "color": "black"}, style]
    if frame.shape[1] == 3:
        styles = [styles[0] | {"linestyle": ""}, {"color": BLUE}, style]
    names = [*frame.columns[:-1], frame.columns[-1] if label is None else label]
    for name, (_, values), line_style in zip(names, frame.items(), styles, strict=True):
        ax.plot(x, values, **line_style, markersize=3, label=escape_label(name))
    ax.set_ylabel(escape_label(outcome))
    ax.set_title(escape_label(title), loc="left")
    return finish_plot(ax)


def _format_axis_label(name: str, series: Sequence[PlotSeries], level: float = 0.95) -> str:
    has_intervals = any(line.frame["lower"].notna().any() for line in series)
    return escape_label(f"{name}, {100 * level:g}% interval" if has_intervals else name)


def _split_series(series: PlotSeries, levels: range) -> list[PlotSeries]:
    """Split `series` into one series per combination of values of the index `levels`."""
    if not levels:
        return [series]
    keys = [series.frame.index.get_level_values(level) for level in levels]
    groups = series.frame.groupby(keys, sort=False)
    if series.color is not None and len(groups) > 1:
        raise ValueError(
            f"color= is for one series, and this plot has {len(groups)}. Leave it out."
        )
    prefix = "" if series.label is None else f"{series.label}, "
    return [
        PlotSeries(prefix + format_label(key), group_frame.droplevel(list(levels)), series.color)
        for key, group_frame in groups
    ]


def _draw_estimates(
    ax: Axes, x: Any, y: Any, style: dict[str, Any], size: float, label: str | None
) -> None:
    """Draw a series' estimates, and mark them for `_count_series` to count."""
    name = None if label is None else escape_label(label)
    (line,) = ax.plot(x, y, **style, markersize=size, label=name)
    setattr(line, _SERIES_ATTRIBUTE, True)


def _count_series(ax: Axes) -> int:
    return sum(hasattr(line, _SERIES_ATTRIBUTE) for line in ax.lines)


def _compute_next_offset(ax: Axes) -> float:
    """Return the next series' offset, in tick spacings, so that it overlaps no earlier one."""
    distance, parity = divmod(_count_series(ax) % 5 + 1, 2)
    return 0.16 * distance * (-1) ** parity


def _compute_offsets(ax: Axes, count: int) -> Array:
    """Return offsets, in tick spacings, that centre `count` series on their shared ticks."""
    offsets = (np.arange(count) - (count - 1) / 2) * min(0.2, 0.7 / count)
    return offsets + _compute_next_offset(ax) / count


def _draw_dot_plot(ax: Axes | None, series: Sequence[PlotSeries]) -> Axes:
    """Draw a row for each label of the series' indexes, and return the axes."""
    if len(series) == 1 and len(series[0].frame) > 25:
        series = [series[0]._replace(frame=series[0].frame.sort_values("estimate"))]
    names = list(dict.fromkeys(key for line in series for key in line.frame.index))
    width, height = compute_figure_size(len(names))
    height += 0.12 * len(names) * (len(series) - 1)
    ax = prepare_axes(ax, (width, min(height, 60)))
    rows = dict(zip(names, set_row_axis(ax, names), strict=True))
    for line, offset in zip(series, _compute_offsets(ax, len(series)), strict=True):
        positions = np.array([rows[key] for key in line.frame.index])
        _draw_row_intervals(ax, positions + offset, line)
    return ax


def _draw_row_intervals(ax: Axes, rows: Array, series: PlotSeries) -> None:
    label, frame, color = series
    style = choose_style(ax, color) | {"linestyle": ""}
    color = style["color"]
    if "band_lower" in frame:
        band = (frame["band_lower"], frame["band_upper"])
        ax.hlines(rows, *band, color=color, alpha=0.25, linewidth=4, label="simultaneous band")
    ax.hlines(rows, frame["lower"], frame["upper"], color=color, linewidth=1.2)
    _draw_estimates(ax, frame["estimate"], rows, style, 3 if len(rows) > 25 else 5, label)


def _draw_curves(ax: Axes, series: Sequence[PlotSeries]) -> float:
    """Draw series along the x axis. Return the share of the height that their counts need."""
    if series[0].frame.index.name == "dose":
        series = [line._replace(frame=line.frame.sort_index()) for line in series]
    times = merge_indexes([line.frame.index for line in series])
    positions = set_time_axis(ax, times)
    step = 1.0
    if len(times) > 1:
        step = compute_spacing(np.sort(positions)) * min(len(times) / 6, 1)
    has_bars = len(times) <= _MAX_ERROR_BARS or (len(series) > 1 and times.name != "dose")
    has_bars &= len(times) * len(series) <= _MAX_TOTAL_ERROR_BARS
    offsets = _compute_offsets(ax, len(series)) * step * has_bars
    count_rows = []
    for (label, frame, color), offset in zip(series, offsets, strict=True):
        style = choose_style(ax, color) | {"linewidth": 1.1}
        color = style["color"]
        ticks = positions[times.get_indexer(frame.index)]
        x = ticks + offset
        interval = (frame["lower"], frame["upper"])
        if "band_lower" in frame:
            name = "simultaneous band" if len(series) == 1 else None
            band = (frame["band_lower"], frame["band_upper"])
            ax.fill_between(x, *band, color=color, alpha=0.12, linewidth=0, label=name)
        if has_bars:
            ax.vlines(x, *interval, color=color, linewidth=1.3)
        else:
            ax.fill_between(x, *interval, color=color, alpha=0.22, linewidth=0)
        size = 5 if len(times) <= _MAX_ERROR_BARS else 3.5
        _draw_estimates(ax, x, frame["estimate"], style, size, label)
        if count_column := next((key for key in _COUNT_NAMES if key in frame), None):
            count_rows.append((ticks, frame[count_column], color))
    if times.name != "horizon":
        return 0.0
    if times.min() < 0 <= times.max():
        ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle=":")
        ax.set_xlabel("periods since the switch")
    if len(count_rows) > 1 and all(row[1].equals(count_rows[0][1]) for row in count_rows):
        count_rows = [(*count_rows[0][:2], GREY)]
    return _draw_count_rows(ax, count_rows if len(count_rows) <= _MAX_COUNT_ROWS else [])


def _draw_count_rows(ax: Axes, count_rows: list[tuple[Array, pd.Series, Any]]) -> float:
    """Write the switcher counts that fit along the x axis. Return their share of the height."""
    width, height = get_size_in_points(ax)
    row_count = sum(text.get_label() == _COUNT_LABEL for text in ax.texts)
    row_height = _COUNT_FONT_SIZE + 2
    max_length = max((len(f"{counts.max():,}") for _, counts, _ in count_rows), default=0)
    text_width = (0.65 * max_length + 0.8) * _COUNT_FONT_SIZE
    stride = int(np.ceil(text_width * np.ptp(ax.get_xlim()) / width))
    options: dict[str, Any] = {"textcoords": "offset points", "fontsize": _COUNT_FONT_SIZE}
    for ticks, counts, color in reversed(count_rows):
        y_offset = 3 + row_height * row_count
        options["color"] = color
        for x, count in zip(ticks, counts, strict=True):
            if x % stride == 0:
                transform = ax.get_xaxis_transform()
                ax.annotate(f"{count:,}", (x, 0), (0, y_offset), transform, ha="center", **options)
        name = _COUNT_NAMES[str(counts.name)]
        ax.annotate(name, (1, 0), (2, y_offset), "axes fraction", label=_COUNT_LABEL, **options)
        row_count += 1
    return min(1.15 * (row_height * row_count + 2) / height, 0.45) if row_count else 0.0


def _draw_dose_histogram(ax: Axes, doses: Array) -> float:
    """Put a histogram of the doses under the curve. Return its share of the height."""
    share = 0.15
    limits = ax.get_xlim()
    counts, edges = np.histogram(doses, 40, limits)
    heights = 0.9 * share * counts / max(int(counts.max()), 1)
    histogram = StepPatch(
        heights,
        edges,
        transform=ax.get_xaxis_transform(),
        color=GREY,
        alpha=0.35,
        linewidth=0,
        label="observed doses",
    )
    ax.add_artist(histogram)
    return share
