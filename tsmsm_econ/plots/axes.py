"""Shared plotting helpers: axes, styles, legends and label escaping."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox, TransformedBbox

from .._typing import Array, Label

# Okabe and Ito's colours, which colour-blind readers can distinguish.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00")
BLUE, ORANGE, *_, AMBER = COLOURS
GREY = "#666666"
_MARKERS = "os^DvPX"
_LINE_STYLES = ("-", "--", "-.", ":")
_STYLE_COUNT = len(COLOURS) * len(_MARKERS)
_MAX_LABELLED_ROWS = 250  # With more rows, about `_THINNED_LABEL_COUNT` of them get a label.
_THINNED_LABEL_COUNT = 50
_MAX_LEGEND_SHARE = 0.4  # The share of the axes' height that a legend may occupy.


class PlotSeries(NamedTuple):
    """One plotted series. `frame` has `estimate`, `lower`, `upper`, and any band and counts."""

    label: str | None
    frame: pd.DataFrame
    color: Any = None


class NotebookFigure(Figure):
    """A figure that closes when displayed as a cell's result, so that a notebook shows it once."""

    def _repr_html_(self) -> str | None:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[misc]


def create_axes(count: int, size: tuple[float, float]) -> Any:
    """Create a figure of `size` inches with `count` axes in one row, and return the axes."""
    return pyplot.subplots(
        1, count, figsize=size, layout="constrained", FigureClass=NotebookFigure
    )[1]


def get_style(series_index: int) -> dict[str, Any]:
    """Return a series' colour, marker and line style; the last two serve greyscale printing."""
    return {
        "color": COLOURS[series_index % len(COLOURS)],
        "marker": _MARKERS[series_index % len(_MARKERS)],
        "linestyle": _LINE_STYLES[series_index % len(_LINE_STYLES)],
    }


def choose_style(ax: Axes, color: Any = None, first_index: int = 0) -> dict[str, Any]:
    """Return the style least similar to the lines on `ax`, with `color` if it is given.

    Ties go to the lowest style index from `first_index`.
    """
    if color is not None and not is_color_like(color):
        raise ValueError(f"color must be one of matplotlib's, such as 'black'; got {color!r}.")
    used = [(to_hex(line.get_color()).upper(), line.get_marker()) for line in ax.lines]

    def score_similarity(style: dict[str, Any]) -> int:
        match_counts = [
            (line_color == style["color"]) + (line_marker == style["marker"])
            for line_color, line_marker in used
        ]
        return sum(match_counts) + _STYLE_COUNT * match_counts.count(2)

    style = min(
        map(get_style, range(first_index, first_index + _STYLE_COUNT)), key=score_similarity
    )
    return style if color is None else style | {"color": color}


def prepare_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return the user's axes, or else new ones, in the package's style."""
    if ax is None:
        ax = create_axes(1, size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def get_figure(ax: Axes) -> Figure:
    """Return the top-level figure of `ax`, which may be in a subfigure."""
    return ax.figure.figure


def format_label(label: Label) -> str:
    """Format a label, joining a tuple's items with commas and omitting a midnight time."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def escape_label(label: Label) -> str:
    """Escape a label, so that matplotlib neither parses it as mathtext nor hides it."""
    text = format_label(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text  # Legends omit a label that starts with _.


class _PeriodFormatter(Formatter):
    """Formats non-numeric period labels, placed at x = `start`, `start` + 1, and so on."""

    def __init__(self, labels: pd.Index, start: int) -> None:
        self.labels = labels
        self.start = start

    def __call__(self, x: float, pos: int | None = None) -> str:
        index = x - self.start
        return escape_label(self.labels[int(index)]) if index in range(len(self.labels)) else ""


def merge_indexes(indexes: Sequence[pd.Index]) -> pd.Index:
    """Return the union of `indexes`: sorted if all are, otherwise in the longest's order."""
    longest, *others = sorted(indexes, key=len, reverse=True)
    labels = longest.append(others).unique()
    is_sorted = all(index.is_monotonic_increasing for index in indexes)
    return labels.sort_values() if is_sorted and "mixed" not in labels.inferred_type else labels


def set_time_axis(ax: Axes, labels: pd.Index) -> Array:
    """Merge time `labels` with the x axis' existing labels, and return their positions."""
    ax.set_xlabel(escape_label(labels.name))
    if labels.dtype.kind in "iuf":
        positions = labels.to_numpy()
        is_integer = bool((positions % 1 == 0).all())
        locator = MaxNLocator("auto", integer=is_integer, steps=[1, 2, 5, 10], min_n_ticks=1)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        return positions
    all_labels = labels
    start = 0
    if isinstance(formatter := ax.xaxis.get_major_formatter(), _PeriodFormatter):
        all_labels = merge_indexes([formatter.labels, labels])
        existing_indices = all_labels.get_indexer(formatter.labels)
        if (np.diff(existing_indices) != 1).any():
            raise ValueError("These periods fall between those on ax. Use plot_effects.")
        start = formatter.start - existing_indices[0]
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(_PeriodFormatter(all_labels, start))
    return start + all_labels.get_indexer(labels)


class _RowFormatter(Formatter):
    """Labels each row from `texts`, which also holds the rows that have no tick."""

    def __init__(self, texts: list[str]) -> None:
        self.texts = texts

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.texts[round(x)] if 0 <= round(x) < len(self.texts) else ""


def set_row_axis(ax: Axes, labels: Sequence[Label]) -> Array:
    """Append `labels` below the y axis' existing labels, and return their positions."""
    texts = [escape_label(label) for label in labels]
    rows = np.arange(len(labels))
    if ax.lines and isinstance(formatter := ax.yaxis.get_major_formatter(), _RowFormatter):
        texts, rows = _extend_tick_labels(formatter.texts, texts)
    stride = 1 if len(texts) <= _MAX_LABELLED_ROWS else len(texts) // _THINNED_LABEL_COUNT
    ax.set_yticks(range(0, len(texts), stride))
    ax.yaxis.set_major_formatter(_RowFormatter(texts))
    ax.set_ylim(len(texts) - 0.5, -0.5)
    if len(texts) > 25:
        ax.tick_params(axis="y", labelsize=6, length=0)
    return rows


def set_category_axis(ax: Axes, texts: Sequence[str]) -> Array:
    """Append `texts` to the x axis' existing labels, and return their positions."""
    existing = [label.get_text() for label in ax.get_xticklabels()] if ax.lines else []
    all_texts, positions = _extend_tick_labels(existing, texts)
    ax.set_xticks(range(len(all_texts)), all_texts)
    return positions


def _extend_tick_labels(existing: Sequence[str], texts: Sequence[str]) -> tuple[list[str], Array]:
    """Return the existing tick labels extended by `texts`, and the indices of `texts` in them."""
    all_texts = pd.Index([*existing, *texts]).unique()
    return list(all_texts), all_texts.get_indexer(pd.Index(texts))


def compute_spacing(x: Array) -> float:
    """Return the smallest distance between ascending positions; 1 for a single position."""
    return np.diff(x).min() if len(x) > 1 else 1


def get_size_in_points(ax: Axes) -> Array:
    """Return the width and height of `ax`, in points."""
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def _pad_y_axis(ax: Axes, above: float, below: float) -> None:
    """Extend the y limits, so that the shares `above` and `below` of the height have no data."""
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    span = (top - bottom) / (1 - above - below)
    limits = scale.inverted().transform(np.array([bottom - below * span, top + above * span]))
    ax.set_ylim(*limits, auto=None)
    clip_box = TransformedBbox(Bbox.from_bounds(0, 0, 1, 1 - above), ax.transAxes)
    vertical_transform = ax.get_xaxis_transform()
    for artist in [*ax.lines, *ax.patches]:  # Clip vertical lines and shading below the legend.
        transform = artist.get_transform()
        if transform is vertical_transform or transform.contains_branch(vertical_transform):
            artist.set_clip_box(clip_box)


def finish_plot(ax: Axes, below: float = 0.0) -> Figure:
    """Add a legend that covers no data, and return the figure.

    `below` is the share of the axes' height to keep free under the data.
    """
    handles: dict[tuple[str, str], Artist] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        colour = to_hex(handle.get_color()) if isinstance(handle, Line2D) else ""
        handles.setdefault((label, colour), handle)
    above = _add_legend(ax, list(handles.values())) if handles else 0.0
    if above or below:
        _pad_y_axis(ax, above, below)
    return get_figure(ax)


def _add_legend(ax: Axes, handles: list[Artist]) -> float:
    """Put the legend at the top of the axes, or beside them. Return its share of their height."""
    figure = get_figure(ax)
    if len(figure.axes) == 1 and (engine := figure.get_layout_engine()):
        engine.execute(figure)
    add_legend = partial(
        ax.legend, handles=handles, loc="upper left", fontsize="small", frameon=False
    )
    for column_count in range(min(len(handles), 5), 0, -1):
        legend = add_legend(ncols=column_count)
        width, height = np.divide(legend.get_window_extent().size, ax.bbox.size)
        share = 1.1 * height + 5 / get_size_in_points(ax)[1]
        if width < 0.97 and share <= _MAX_LEGEND_SHARE:
            return share
    add_legend(bbox_to_anchor=(1, 1), ncols=1 + len(handles) // 20)
    return 0.0


def compute_figure_size(row_count: int) -> tuple[float, float]:
    """Return the figure size, in inches, for `row_count` rows."""
    label_count = row_count if row_count <= _MAX_LABELLED_ROWS else _THINNED_LABEL_COUNT
    return 6.4, 1.5 + label_count * (0.28 if label_count <= 25 else 0.1)
