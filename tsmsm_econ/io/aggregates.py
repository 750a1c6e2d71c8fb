"""Rows that are no entity's: totals, averages, and groups of countries."""

import re

import numpy as np
import pandas as pd

from .._typing import FloatArray
from ..validation import format_list
from .layout import KeyColumns, Table, join_cells

_TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand |sub-?)?totals?\b.*|.* total|sum|overall|average|mean|all(?: \w+)?)\W*"
)
# The aggregates of the World Bank, Eurostat, the OECD and Our World in Data, by name or code.
_COUNTRY_GROUP = re.compile(
    r"(?i:world|european union.*|euro area.*|oecd.*|.*\b(?:high|middle|low)[- ]income\b.*"
    r"|sub-saharan africa.*|(?:east|south) asia\b.*|(?:latin america|europe|middle east) &.*)"
    r"|WLD|EUU|EMU|OED|HIC|[LU]?MI?C|LIC|LMY|SS[AF]|EA[PS]|EC[AS]|LCN|MEA|ARB|OWID_WRL|E[AU]\d\d.*"
)
_TOLERANCE = 0.01  # Published totals are rounded.
_MIN_UNNAMED_ENTITY_COUNT = 6  # Among fewer, one entity may equal the others' sum by chance.


def skip_rows_without_keys(table: Table, keys: KeyColumns) -> Table:
    """Skip subtotals that have no period, and named groups that have no entity code."""
    cells = table.cells
    entity = cells[keys.entity].astype("str").fillna("").str.strip()
    is_skipped = np.zeros(len(cells), dtype=bool)
    if not keys.wide:
        time = cells[keys.time].astype("str").fillna("").str.strip()
        is_skipped |= _match(time, _TOTAL) | (_match(entity, _TOTAL) & (time == ""))
    if (is_blank := (entity == "") & ~is_skipped).any() and not is_blank.all():
        # Below a merged cell the name is blank too, or it also occurs with a code.
        for _, column in cells.drop(columns=[keys.entity, keys.time], errors="ignore").items():
            names = column.astype("str").fillna("").str.strip()
            is_name = names.groupby(entity).nunique().drop("").max() == 1
            is_name &= names[is_blank].str.contains(r"[^\W\d]{3}").all()
            if is_name and not names[is_blank].isin(names[~is_blank]).any():
                is_skipped |= is_blank
    table.skipped.extend(map(join_cells, cells[is_skipped].to_numpy()))
    return table._replace(cells=cells[~is_skipped])


def skip_totals(frame: pd.DataFrame, table: Table, keys: KeyColumns) -> pd.DataFrame:
    """Skip the entities that are named as totals and aggregate the others; report other groups."""
    labels = pd.Series(frame[keys.entity].unique())
    values = frame.drop(columns=[keys.entity, keys.time]).select_dtypes("number").astype(float)
    is_named = _match(labels.astype(str), _TOTAL)
    is_ordinary = ~frame[keys.entity].isin(labels[is_named])
    ordinary = values[is_ordinary].groupby(frame[keys.time], observed=True)
    sums, means = (
        ordinary.agg(name).reindex(frame[keys.time]).to_numpy() for name in ("sum", "mean")
    )

    def mark_entities(expected: FloatArray) -> pd.Series:
        """Mark the `labels` that have a column whose non-zero values all equal `expected`."""
        is_equal = np.isclose(values, expected, _TOLERANCE, 0) | values.isna()
        by_entity = [
            mask.groupby(frame[keys.entity], observed=True) for mask in (is_equal, values.abs() > 0)
        ]
        return labels.map((by_entity[0].all() & by_entity[1].any()).any(axis=1)).astype(bool)

    is_total = (
        is_named & (mark_entities(sums) | mark_entities(means)) if is_named.any() else is_named
    )
    is_group = is_named | _match(labels.astype(str), _COUNTRY_GROUP)
    if len(labels) >= _MIN_UNNAMED_ENTITY_COUNT and frame[keys.time].nunique() > 1:
        is_group |= mark_entities(sums / 2)  # Such an entity is half of a sum that includes it.
    if len(groups := labels[is_group & ~is_total]) and len(groups) < len(labels):
        table.warn(
            f"{keys.entity!r} has {format_list(groups, 60)}, which seem to be aggregates.",
            "Remove their rows before a fit, unless they are entities.",
        )
    is_skipped = frame[keys.entity].isin(labels[is_total])
    table.skipped.extend(map(join_cells, frame[is_skipped].to_numpy()))
    return frame[~is_skipped].reset_index(drop=True) if is_skipped.any() else frame


def _match(texts: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return texts.isin(list(filter(pattern.fullmatch, texts.unique())))
