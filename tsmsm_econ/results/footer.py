"""The statistics at the foot of a table of fits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..validation import MAX_COLUMN_COUNT, suggest_name, to_bounded_list
from .base import Results
from .effect import Effect
from .external import ExternalFit

type Fit = Results | Effect | ExternalFit
type Statistics = dict[str, str | float]  # A float is written in its column's format.
type Footer = Mapping[str, Sequence[str | float]]  # Each row's cells, by its label.
ESTIMAND_LABEL = "Estimand"
_ABSORBED_LABEL = "Fixed effects"
_STATISTIC_LABELS = (
    ESTIMAND_LABEL,
    "Outcome",
    "Cells",
    "Entities",
    "Periods",
    "Switchers",
    "Mean outcome",
    "R-squared",
    "Within R-squared",
    _ABSORBED_LABEL,
)
_STATISTIC_ALIASES = {
    "nobs": "cells",
    "mean": "mean_outcome",
    "r2": "r_squared",
    "within_r2": "within_r_squared",
    "r2_within": "within_r_squared",
}
_FIXED_EFFECT_LABELS = {
    "entity": "Entity fixed effects",
    "time": "Time fixed effects",
    "entity trends": "Entity trends",
}


def to_list(value: object) -> list[Any]:
    """List the items of an option that takes one value or several."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return to_bounded_list(value, "items in one option", 10 * MAX_COLUMN_COUNT)
    return [value]


def make_footer(fits: list[Fit], stats: str | Iterable[str] | bool | None) -> Footer:
    """Return the footer rows that `stats` names, or the default rows if it is None or True."""
    columns = [_get_default_statistics(fit) for fit in fits]
    longest_first = sorted(columns, key=len, reverse=True)
    labels = dict.fromkeys(label for statistics in longest_first for label in statistics)
    if stats is None or stats is True:
        return {label: [statistics.get(label, "") for statistics in columns] for label in labels}
    by_key = {_normalise_label(label): label for label in [*_STATISTIC_LABELS, *labels]}
    columns = [_compute_optional_statistics(fit) | columns[i] for i, fit in enumerate(fits)]
    rows: dict[str, list[str | float]] = {}
    for name in to_list(stats or []):
        key = _normalise_label(name)
        if (label := by_key.get(_STATISTIC_ALIASES.get(key, key))) is None:
            advice = suggest_name(name, [*by_key, *_STATISTIC_ALIASES])
            raise ValueError(f"stats: these fits have no statistic {name!r}. {advice}")
        cells = [statistics.get(label, "") for statistics in columns]
        rows |= _make_fixed_effect_rows(cells) if label == _ABSORBED_LABEL else {label: cells}
    return rows


def _normalise_label(label: object) -> str:
    return "_".join(re.findall("[a-z0-9]+", str(label).lower()))


def _make_fixed_effect_rows(absorbed: list[str | float]) -> dict[str, list[str | float]]:
    """Turn each column's list of fixed effects into a row of Yes and No for each kind."""
    kinds_by_column = [str(cell).split(", ") if cell else [] for cell in absorbed]
    used = dict.fromkeys(kind for kinds in kinds_by_column for kind in kinds if kind != "none")
    rows: dict[str, list[str | float]] = {}
    for kind in [*_FIXED_EFFECT_LABELS, *used]:
        if kind in used:
            label = _FIXED_EFFECT_LABELS.get(kind, f"{kind} fixed effects")
            rows[label] = [("Yes" if kind in k else "No") if k else "" for k in kinds_by_column]
    return rows or {_ABSORBED_LABEL: absorbed}


def _get_default_statistics(fit: Fit) -> Statistics:
    if isinstance(fit, Effect):
        return {}
    if isinstance(fit, ExternalFit):
        return fit.statistics
    return {
        "Outcome": fit._summary_data.outcome,
        "Cells": f"{fit.nobs:,}",
        "Entities": f"{len(fit._coefficients.sample.entities):,}",
        **fit._summary_data.table_rows,
    }


def _compute_optional_statistics(fit: Fit) -> Statistics:
    """Compute the statistics that a table shows only on request."""
    if isinstance(fit, Effect):
        counts = fit.counts if fit.index is None else {}
        return {n.title(): f"{counts[n][0]:,}" for n in ("cells", "switchers") if n in counts}
    if isinstance(fit, ExternalFit):
        return fit.optional_statistics
    summary_data = fit._summary_data
    sample = fit._coefficients.sample
    rows: Statistics = {
        "Periods": f"{len(sample.times):,}",
        "Switchers": f"{sample.mark_treatment_variation(sample.entity).sum():,}",
    }
    if summary_data.observed_outcome is not None:
        rows["Mean outcome"] = float(
            np.average(summary_data.observed_outcome, weights=sample.sampling_weights)
        )
    return rows | summary_data.compute_r_squared()
