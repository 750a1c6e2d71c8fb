"""Diagnostic plots: the treatment, weights and overlap, rank selection, factors and placebos."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .._typing import FloatArray, Label
from ..panel.sample import Sample
from ..panel.treatment import Levels
from .axes import (
    AMBER,
    BLUE,
    GREY,
    ORANGE,
    PlotSeries,
    choose_style,
    compute_spacing,
    create_axes,
    escape_label,
    finish_plot,
    get_figure,
    get_style,
    prepare_axes,
    set_row_axis,
    set_time_axis,
)

_DASHES = ("--", ":", "-.")
_UNTREATED_COLOUR = "#D5DEE5"
# Colours by number of levels, from light to dark so that they also differ in greyscale.
_PALETTES: dict[int, Any] = {
    2: [_UNTREATED_COLOUR, BLUE],
    3: [_UNTREATED_COLOUR, AMBER, BLUE],
    4: [_UNTREATED_COLOUR, AMBER, BLUE, "black"],
}
_MAX_LABELLED_ROWS = 250
_MAX_DONORS = 20


def plot_treatment(sample: Sample, ax: Axes | None) -> Figure:
    """Draw the whole panel's treatment, sorting entities by mean treatment and then by onset."""
    panel = sample.panel
    treatment = sample.treatment
    grid = pd.DataFrame(panel.to_grid(sample.panel_treatment), panel.entities, panel.times)
    is_active = (grid.notna() & (grid != treatment.reference)).to_numpy()
    onset = np.where(is_active.any(axis=1), is_active.argmax(axis=1), len(panel.times))
    grid = grid.iloc[np.lexsort((onset, -grid.mean(axis=1).to_numpy()))]
    levels = list(treatment.labels) if isinstance(treatment, Levels) else []
    if treatment.is_binary:
        levels = ["untreated", "treated"]
    has_row_labels = len(grid) <= _MAX_LABELLED_ROWS
    height = max(3.0, 1 + 0.085 * len(grid)) if has_row_labels else 6.0
    ax = prepare_axes(ax, (7.0, height))
    x = set_time_axis(ax, grid.columns).astype(float)
    half_width = compute_spacing(x) / 2
    # Insert a NaN column between adjacent periods, so that periods absent from the panel are blank.
    values = np.full((len(grid), 2 * len(x) - 1), np.nan)
    values[:, ::2] = grid.to_numpy()
    edges = np.column_stack([x - half_width, x + half_width]).ravel()
    colours = _PALETTES.get(len(levels)) or colormaps["viridis_r"](np.linspace(0, 1, len(levels)))
    scale: dict[str, Any] = {"cmap": "viridis_r"}
    if levels:
        scale = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(levels) - 0.5}
    row_edges = np.arange(len(grid) + 1) - 0.5
    mesh = ax.pcolormesh(edges, row_edges, values, rasterized=True, **scale)
    if has_row_labels:
        set_row_axis(ax, list(grid.index))
    else:
        ax.invert_yaxis()
        ax.set_ylabel(f"{escape_label(grid.index.name)}, in order of treatment")
    if not levels:
        get_figure(ax).colorbar(mesh, ax=ax, label=escape_label(treatment.name), shrink=0.6)
        return get_figure(ax)
    keys = [*zip(map(escape_label, levels), colours, strict=True), ("missing", "white")]
    handles = [Patch(facecolor=c, edgecolor=GREY, linewidth=0.5, label=key) for key, c in keys]
    ax.legend(handles=handles, frameon=False, ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1))
    return get_figure(ax)


def plot_balance(table: pd.DataFrame, measure: str, within: bool, ax: Axes | None) -> Figure:
    """Draw each covariate's standardised difference before and after weighting."""
    ax = prepare_axes(ax, (6.4, 1.6 + 0.28 * len(table)))
    suffix = "_within" if within else ""
    before = table[f"unweighted{suffix}"]
    after = table[f"weighted{suffix}"]
    rows = set_row_axis(ax, list(table.index))
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.12, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, before, after, color=GREY, linewidth=0.6)
    ax.plot(before, rows, "s", color=ORANGE, fillstyle="none", label="unweighted")
    ax.plot(after, rows, "o", color=BLUE, label="weighted")
    ax.set_xlabel(f"{measure}, within the previous treatment" if within else measure)
    return finish_plot(ax)


def plot_weights(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw the weights' range, interquartile range and mean in each period, on a log scale."""
    ax = prepare_axes(ax)
    x = set_time_axis(ax, table.index)
    width = float(np.clip(200 / len(table), 0.5, 8))
    lowest = table["min"]
    highest = table["max"]
    ax.vlines(x, lowest, highest, color=BLUE, alpha=0.5, linewidth=min(width, 1), label="range")
    ax.vlines(x, table["25%"], table["75%"], color=BLUE, linewidth=width, label="middle half")
    ax.plot(
        x,
        table["mean"],
        "o-",
        color=AMBER,
        markersize=min(width, 3),
        linewidth=0.8,
        label="mean",
    )
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylabel="weight")
    formatter = FuncFormatter(lambda value, _: f"{value:g}")
    if highest.max() < 1000 * lowest.min():
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(formatter)
    is_narrow = highest.max() < 8 * lowest.min()
    ax.yaxis.set_minor_formatter(formatter if is_narrow else NullFormatter())
    return finish_plot(ax)


def plot_overlap(treated: FloatArray, untreated: FloatArray, ax: Axes | None) -> Figure:
    """Draw the two arms' propensities as mirrored histograms."""
    ax = prepare_axes(ax)
    edges = np.linspace(0, 1, 41).tolist()
    arms = [
        (treated, 1, BLUE, "treated"),
        (untreated, -1, AMBER, "untreated"),
    ]
    for values, sign, colour, name in arms:
        shares = np.full(len(values), sign / len(values))
        label = f"{name} ({len(values):,} rows)"
        ax.hist(values, edges, weights=shares, color=colour, rwidth=0.9, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    ax.set(xlim=(0, 1), xlabel="probability of treatment", ylabel="share of the arm's rows")
    return finish_plot(ax)


def plot_level_overlap(
    codes: FloatArray, probabilities: FloatArray, labels: tuple[Label, ...], ax: Axes | None
) -> Figure:
    """Draw the quartiles of each level's probability, for rows at that level and other rows."""
    ax = prepare_axes(ax, (6.4, 1.6 + 0.6 * len(labels)))
    rows = set_row_axis(ax, labels)
    arms = [
        (True, -0.15, BLUE, "rows at the level"),
        (False, 0.15, AMBER, "other rows"),
    ]
    for is_at_level, offset, colour, name in arms:
        samples = [probabilities[(codes == i) == is_at_level, i] for i in rows]
        quartiles = [np.quantile(sample, np.linspace(0, 1, 5)) for sample in samples]
        minimum, lower, median, upper, maximum = np.transpose(quartiles)
        ax.hlines(rows + offset, minimum, maximum, color=colour, linewidth=1)
        ax.hlines(rows + offset, lower, upper, color=colour, linewidth=7, label=name)
        ax.plot(median, rows + offset, "|", color="white")
    ax.set(xlim=(0, 1), xlabel="probability of the level: range and middle half", ylabel="level")
    return finish_plot(ax)


def plot_dose_overlap(doses: FloatArray, means: FloatArray, name: str, ax: Axes | None) -> Figure:
    """Draw observed against expected doses. A wide vertical scatter indicates good overlap."""
    ax = prepare_axes(ax)
    opacity = float(np.clip(1000 / len(doses), 0.02, 0.7))
    ax.plot(means, doses, ".", color=BLUE, alpha=opacity, markeredgewidth=0, rasterized=True)
    ax.axline((means.mean(), means.mean()), slope=1, color=GREY, linewidth=0.8)
    ax.set_xlabel(f"expected {escape_label(name)}, given the past")
    ax.set_ylabel(f"observed {escape_label(name)}")
    return get_figure(ax)


def plot_stability(fits: PlotSeries, estimand: str, ax: Axes | None) -> Figure:
    """Draw the estimate and its interval against the number of hidden factors."""
    ax = prepare_axes(ax)
    label, table, color = fits
    table = table.dropna(subset="estimate")
    x = table["n_factors"]
    style = choose_style(ax, color)
    ax.vlines(x, table["lower"], table["upper"], color=style["color"], linewidth=1.4)
    ax.plot(x, table["estimate"], **style, linewidth=0.8, label=label and escape_label(label))
    _circle_chosen(ax, table, "n_factors", "estimate")
    set_time_axis(ax, pd.Index(x))
    ax.set(xlabel="hidden factors", ylabel=f"{escape_label(estimand)}, 95% interval")
    return finish_plot(ax)


def plot_rank_selection(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw held-out loss against rank, a line for each penalty."""
    ax = prepare_axes(ax)
    rank_zero_rows = table[table["penalty"].isna()]
    for penalty, penalty_rows in table.groupby("penalty"):
        line = pd.concat([rank_zero_rows, penalty_rows])
        label = f"penalty {penalty:g}"
        ax.plot(line["rank"], line["loss"], **choose_style(ax), markersize=4, label=label)
    _circle_chosen(ax, table, "rank", "loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="rank", ylabel="held-out mean squared error")
    return finish_plot(ax)


def _circle_chosen(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    chosen = table[table["chosen"]]
    ax.plot(chosen[x], chosen[y], "ko", fillstyle="none", markersize=12, label="chosen")


def plot_factors(
    entity: pd.DataFrame,
    time: pd.DataFrame,
    history: pd.DataFrame,
    treatment: list[pd.DataFrame],
    axes: Sequence[Axes] | None,
) -> Figure:
    """Draw the entity, time and history loadings on three axes, with one colour per component.

    `treatment` holds the entity and period loadings of the treatment's factors, if it has any.
    """
    is_new_figure = axes is None
    if axes is None:
        axes = create_axes(3, (11, 3.4))
    if np.shape(np.asarray(axes)) != (3,):
        raise ValueError("ax must be three Axes: for entities, time and history.")
    entity_ax, time_ax, history_ax = map(prepare_axes, axes)
    times = treatment[1].index if treatment else time.index  # Treatment factors start earlier.
    positions = set_time_axis(time_ax, times)
    for i in range(treatment[0].shape[1] if treatment else 0):
        style: dict[str, Any] = {
            "color": colormaps["Greys"](0.9 - 0.1 * i),
            "linewidth": 1,
            "linestyle": _DASHES[i % len(_DASHES)],
        }
        loadings = np.sort(treatment[0].iloc[:, i])
        label = f"treatment's factor {i + 1}"
        entity_ax.plot(np.arange(len(loadings)) + 1, loadings, **style, label=label)
        time_ax.plot(positions, treatment[1].iloc[:, i], **style)
    positions = positions[times.get_indexer(time.index)]
    ranks = np.arange(len(entity)) + 1
    history_positions = np.arange(len(history))
    for i, component in enumerate(entity.columns):
        style = get_style(i)
        entity_ax.plot(
            ranks,
            np.sort(entity[component]),
            **style,
            linewidth=0.6,
            markersize=3,
            label=f"component {component}",
        )
        time_ax.plot(positions, time[component], **style, markersize=2.5, linewidth=1.1)
        history_ax.plot(history_positions, history[component], **style, markersize=4, linewidth=0.6)
    entity_ax.set_xlabel(f"{escape_label(entity.index.name)}, sorted by each loading")
    entity_ax.set_ylabel("entity loading")
    entity_ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    time_ax.set_ylabel("time loading")
    ticks = history_positions[:: max(1, len(history_positions) // 16)]
    rotation = 90 if len(ticks) > 8 else 0
    history_ax.set_xticks(ticks, map(escape_label, history.index[ticks]), rotation=rotation)
    history_ax.set_xlabel(escape_label(history.index.name))
    history_ax.set_ylabel("history loading (outcome's units)")
    for ax in axes:
        ax.axhline(0, color=GREY, linewidth=0.6)
    if entity.shape[1] == 0:
        history_ax.text(
            0.5, 0.6, "The tensor has rank 0.", ha="center", transform=history_ax.transAxes
        )
    if not is_new_figure:
        return finish_plot(entity_ax)
    figure = get_figure(entity_ax)
    handles_and_labels = entity_ax.get_legend_handles_labels()
    figure.legend(*handles_and_labels, frameon=False, fontsize="small", loc="outside right center")
    return figure


def plot_donor_weights(donors: pd.Series, times: pd.Series, axes: Sequence[Axes] | None) -> Figure:
    """Draw the largest donor weights and the time weights, each with a line at equal weights."""
    if axes is not None and np.shape(np.array(axes, dtype=object)) != (2,):
        raise ValueError("axes must be two Axes: one for the donors, and one for the periods.")
    if axes is None:
        axes = create_axes(2, (9.0, 4.0))
    left, right = map(prepare_axes, axes)
    top_donors = donors[donors > 0].nlargest(_MAX_DONORS)
    left.barh(set_row_axis(left, list(top_donors.index)), top_donors, color=BLUE)
    left.axvline(1 / len(donors), color=GREY, linestyle=":")
    left.set_xlabel("donor weight")
    title = f"{len(top_donors)} of {len(donors):,} donors, with {top_donors.sum():.0%}"
    left.set_title(title, loc="left")
    x = set_time_axis(right, times.index)
    right.bar(x, times, 0.8 * compute_spacing(x), color=BLUE)
    right.axhline(1 / len(times), color=GREY, linestyle=":", label="equal weights")
    right.set_ylabel("time weight")
    right.set_title("Periods before the switch", loc="left")
    return finish_plot(right)


def plot_placebos(
    path: pd.Series, paths: pd.DataFrame, outcome: str, pvalue: float, ax: Axes | None
) -> Figure:
    """Draw the treated entities' prediction errors by horizon, and each placebo's errors."""
    ax = prepare_axes(ax)
    x = set_time_axis(ax, paths.index.rename("periods since the switch"))
    lines = ax.plot(x, paths.to_numpy(), color=GREY, alpha=0.35, linewidth=0.7)
    lines[0].set_label("placebos")
    ax.plot(path.index, path.to_numpy(), color=ORANGE, linewidth=2, label="switchers")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.axvline(-0.5, color=GREY, linestyle=":")
    ax.set_ylabel(f"{escape_label(outcome)}, observed less imputed")
    ax.set_title(f"Permutation p-value: {pvalue:.3f}", loc="left")
    return finish_plot(ax)
