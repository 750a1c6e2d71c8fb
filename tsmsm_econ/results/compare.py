"""`compare`: several fits in one regression table."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..formula.names import merge_nested_lags
from ..tables.table import Row, Table, format_key
from ..validation import check_between, check_choice, check_count, check_flag, suggest_name
from .base import Results
from .effect import Effect, qualify_label
from .external import convert_external_fit
from .footer import ESTIMAND_LABEL, Fit, Footer, make_footer, to_list
from .notes import format_table_notes

# The source of one row of effects: a method name, a function of the results, or effects by column.
type EffectSource = (
    str | Callable[..., Effect] | Mapping[str, Effect | None] | Sequence[Effect | None]
)
type Effects = str | Sequence[EffectSource] | Mapping[str, EffectSource] | None
type Patterns = str | re.Pattern[str] | Iterable[str | re.Pattern[str]] | None

_DEFAULT_STAR_LEVELS = (0.1, 0.05, 0.01)
_MAX_DECIMALS = 8
_SCIENTIFIC_THRESHOLD = 1e10
_RELATIVE_ROUNDING_ERROR = 1e-13  # Relative to the column's largest absolute estimate.


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Table):
    """The table that `compare` returns."""

    _frame_rows: list[Row]

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text, a column for each fit.

        An effect's row has its unqualified name, such as ``"ATET"``. If that name has different
        meanings in different columns, the row ``"Estimand"`` lists the meanings.
        """
        rows = self._frame_rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self.header[1:])


class _Column(NamedTuple):
    """One fit, and its (label, effect) pairs. The label is None if the fit is itself an Effect."""

    name: str
    fit: Any
    effects: list[tuple[str | None, Effect]]

    @property
    def estimand(self) -> str:
        """The effects' names, each qualified by its meaning."""
        names = (qualify_label(effect.name, effect.meaning) for _, effect in self.effects)
        return "; ".join(dict.fromkeys(names))


class _Entry(NamedTuple):
    """One estimate in the table, with NaN for the numbers that it lacks.

    Attributes
    ----------
    sort_key : -inf for an effect, the horizon in an event study, and inf for a coefficient.
    name, label : the row's original name, and its displayed name after `rename`.
    meaning : the qualifier that distinguishes kinds of ATET, if the row needs one.
    spellings : all columns' names for this coefficient, such as `lag(y)` and `lag(y, 1)`.
    """

    column: int
    sort_key: float
    name: str
    label: str
    meaning: str
    estimate: float
    std_err: float
    pvalue: float
    lower: float
    upper: float
    spellings: tuple[str, ...] = ()

    @property
    def is_effect(self) -> bool:
        return self.sort_key < np.inf

    @property
    def full_label(self) -> str:
        """The label followed by the meaning in parentheses."""
        return qualify_label(self.label, self.meaning)

    @property
    def names(self) -> list[str]:
        """The names by which `keep`, `drop`, `order` and `rename` can refer to the row."""
        qualified_names = [qualify_label(self.name, self.meaning), self.full_label]
        return [self.name, self.label, *qualified_names, *self.spellings]


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    effects: Effects = None,
    digits: int = 3,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    rename: Mapping[str, str] | None = None,
    stats: str | Iterable[str] | bool | None = None,
    stars: bool | Iterable[float] = True,
    ci: bool | float = False,
    eform: bool = False,
    notes: bool | str | Iterable[str | bool] = True,
    caption: str | None = None,
    label: str | None = None,
) -> Comparison:
    """Tabulate fits in adjacent columns, with the effects above the coefficients.

    An ATET's label states which treatment it is the effect of: the current period's, the whole
    window's, or every period's since the switch. ATETs with different meanings get separate rows.

    Parameters
    ----------
    results : dict or list
        The fits by column name. Results of statsmodels, linearmodels or pyfixest may be among them,
        and so may an `Effect`, such as an event study, which gets a row for each of its estimates.
    effects : dict or list, optional
        The effect rows, instead of the ATET. A list of the names "atet", "ate" and "long_run"; or
        a dict from a row's label to such a name, to a function of the results that returns an
        `Effect`, or to a dict or list of `Effect`s by column.
    digits : int
        The number of decimals. A column gets more decimals, or scientific notation, if one of its
        standard errors would round to zero.
    keep, drop, order : str or list, optional
        The effects and coefficients to show, to omit, and to put first. Each is a row's name,
        before or after `rename`, or else a regular expression to search the names for.
    rename : dict, optional
        New names for rows and outcomes. Rows of different columns with the same name are merged.
    stats : list, optional
        The footer rows, in order: "outcome", "cells", "entities", "periods", "switchers",
        "mean_outcome", "r2", "within_r2", "fixed_effects" (a row for each kind), "estimand", or a
        row of the default table, such as "standard_errors" or "rank". A cell is blank where its
        fit has no such number. The mean uses the sampling weights. R-squared is for linear
        outcome regressions, under the fit's weights, and includes controls and factors in the
        fitted values. Within R-squared needs the arguments of ``FixedEffects`` to be column names.
    stars : bool or list of float
        The significance levels, each of which adds a star. Default: 0.1, 0.05 and 0.01.
    ci : bool or float
        Show intervals instead of standard errors. True gives 95%; a float is the coverage.
    eform : bool
        Exponentiate the coefficients and their intervals, for odds or rate ratios. Standard errors
        are by the delta method, and stars are against 1. The effects on top are unchanged.
    notes : bool, str or list
        Text to follow the significance legend, instead of the fits' notes and warnings. In a list,
        True inserts those, without advice or warning codes. False omits all notes and the legend.
    caption, label : str, optional
        The title, and the name for LaTeX's references. Either makes `as_latex` return a table
        environment.

    Returns
    -------
    Comparison
        With `as_text`, `as_latex`, `as_html`, `as_csv`, `to_excel` and `to_frame`.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.datasets.load_union_wages()
    >>> keys = {"entity": "person", "time": "year", "treatment": "union"}
    >>> formulas = {"Pooled": "log_wage ~ union", "Within": "log_wage ~ union + EntityEffects"}
    >>> fits = {
    ...     name: tm.MSM.from_formula(formula, data, **keys).fit(cov_type="cluster")
    ...     for name, formula in formulas.items()
    ... }
    >>> tm.compare(fits).to_frame().loc["ATET"].tolist()
    ['0.179***', '0.075***']
    >>> table = tm.compare(fits, keep="ATET", stats=["fixed_effects"], caption="Union wages")
    >>> table.to_frame().loc["Entity fixed effects"].tolist()
    ['No', 'Yes']
    """
    if isinstance(results, Sequence):
        results = {f"({i})": fit for i, fit in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare takes fitted results by name: compare({'Tensor': results}).")
    digits = check_count("digits", digits, 1)
    coverage = 0.95 if ci in (True, False, None) else check_between("ci", ci, 0.5, 1)
    levels = _parse_star_levels(stars)
    results = {
        name: fit
        if isinstance(fit, Results | Effect)
        else convert_external_fit(fit, str(name), 1 - coverage)
        for name, fit in results.items()
    }
    columns = [
        _Column(str(name), fit, _select_effects(fit, name, i, effects))
        for i, (name, fit) in enumerate(results.items())
    ]
    entries = sorted(_generate_entries(columns, 1 - coverage), key=lambda entry: entry.sort_key)
    entries = _link_spellings(entries)
    if check_flag("eform", eform):
        entries = [entry if entry.is_effect else _exponentiate(entry) for entry in entries]
    footer = make_footer(list(results.values()), stats)
    rename = _validate_rename(rename, entries, footer)
    entries = _select_entries(_rename_entries(entries, rename), keep, drop, order)
    formats = [
        _choose_format([entry for entry in entries if entry.column == i], digits)
        for i in range(len(columns))
    ]

    def format_rows(entries: Iterable[_Entry]) -> list[Row]:
        return _format_entries(entries, formats, levels, intervals=bool(ci))

    # A horizontal rule separates effects from coefficients, unless `order` interleaves them.
    blocks = [format_rows(block) for _, block in groupby(entries, lambda entry: entry.is_effect)]
    if len(blocks) > 2:
        blocks = [format_rows(entries)]
    footer = _add_estimand_row(footer, columns, is_default=stats is None)
    blocks.append(_format_footer(footer, formats, rename))
    # The frame has one row for each label, so its footer lists the estimands if they differ.
    if len({entry.label for entry in entries}) < len({entry.full_label for entry in entries}):
        footer = {**footer, ESTIMAND_LABEL: [column.estimand for column in columns]}
    frame_rows = format_rows(entry._replace(meaning="") for entry in entries)
    legend = _format_legend(levels, coverage if ci else None)
    legend += " Coefficients are exponentiated." * eform
    return Comparison(
        header=["", *map(str, results)],
        blocks=[block for block in blocks if block],
        notes=_assemble_notes(notes, legend, _collect_fit_notes(columns, entries)),
        caption="" if caption is None else str(caption),
        label=_validate_label(label),
        text_row_labels=[rename.get(name, name) for name in ("Outcome", "Sampling weights")],
        _frame_rows=frame_rows + _format_footer(footer, formats, rename),
    )


def _select_effects(
    fit: Fit, name: str, column_index: int, effects: Effects
) -> list[tuple[str | None, Effect]]:
    """List one column's effects, with their labels."""
    if isinstance(fit, Effect):
        return [(None, fit)]
    if effects is None:
        main_effects = fit._summary_data.effects if isinstance(fit, Results) else ()
        return [(effect.name, effect) for effect in main_effects[:1]]
    if isinstance(effects, Mapping):
        requested = list(effects.items())
    else:
        requested = [("", source) for source in to_list(effects)]
    selected: list[tuple[str | None, Effect]] = []
    for label, source in requested:
        effect = _resolve_effect(fit, name, column_index, source)
        if effect is not None:
            selected.append((str(label or effect.name), effect))
    return selected


def _resolve_effect(fit: Fit, name: str, column_index: int, source: EffectSource) -> Effect | None:
    if isinstance(source, str):
        check_choice("An effect's name", source, ("atet", "ate", "long_run"))
        has_method = isinstance(fit, Results) and hasattr(fit, source)
        effect = getattr(fit, source)() if has_method else None
    elif callable(source):
        effect = source(fit) if isinstance(fit, Results) else None
    elif isinstance(source, Mapping):
        effect = source.get(name)
    elif isinstance(source, Sequence) and column_index < len(source):
        effect = source[column_index]
    else:
        effect = False
    if effect is not None and not isinstance(effect, Effect):
        raise ValueError(
            "Each of effects must give an Effect for every column: a name such as 'ate', a "
            "function such as lambda r: r.contrast('11', '00'), or a dict or list of Effects."
        )
    return effect


def _generate_entries(columns: list[_Column], alpha: float) -> Iterator[_Entry]:
    """Yield each column's effects, and then its coefficients."""
    for i, (_, fit, effects) in enumerate(columns):
        for label, effect in effects:
            index = effect._labels
            table = np.column_stack([*effect.estimates.make_columns(alpha).values()])
            for key, numbers in zip(index, table.tolist(), strict=True):
                name = label or effect.name
                sort_key = -np.inf
                meaning = effect.meaning
                if effect.index is not None and label is not None:
                    name = f"{label}, {format_key(key)}"
                elif effect.index is not None:
                    name = f"{format_key(tuple(index.names))} {format_key(key)}"
                    meaning = ""
                    sort_key = key if index.names == ["horizon"] else sort_key
                yield _Entry(i, sort_key, name, name, meaning, *numbers)
        if isinstance(fit, Effect):
            continue
        if isinstance(fit, Results):
            names = list(fit.params.index)
            table = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)])
        else:
            names, table = fit.names, fit.table
        for name, numbers in zip(names, table.tolist(), strict=True):
            yield _Entry(i, np.inf, name, name, "", *numbers)


def _link_spellings(entries: list[_Entry]) -> list[_Entry]:
    """Give each coefficient the names of those that differ from it only in the syntax of lags."""
    keys = [merge_nested_lags(entry.name, normalise=True) for entry in entries]
    names_by_key: dict[str, dict[int, str]] = {}
    for key, entry in zip(keys, entries, strict=True):
        names_by_key.setdefault(key, {}).setdefault(entry.column, entry.name)
    return [
        entry._replace(spellings=tuple(names_by_key[key].values()))
        if not entry.is_effect and names_by_key[key][entry.column] == entry.name
        else entry
        for key, entry in zip(keys, entries, strict=True)
    ]


def _exponentiate(entry: _Entry) -> _Entry:
    with np.errstate(over="ignore"):
        value, lower, upper = np.exp([entry.estimate, entry.lower, entry.upper]).tolist()
    return entry._replace(estimate=value, std_err=value * entry.std_err, lower=lower, upper=upper)


def _rename_entries(entries: list[_Entry], rename: Mapping[str, str]) -> list[_Entry]:
    """Label the entries, and keep a meaning where a label alone would be ambiguous."""
    labelled = []
    rows: dict[tuple[bool, str], list[_Entry]] = {}
    for entry in entries:
        names = [entry.full_label, entry.name, *entry.spellings]
        default_label = entry.spellings[0] if entry.spellings else entry.name
        label = next((rename[name] for name in names if name in rename), default_label)
        row = rows.setdefault((entry.is_effect, label), [])
        if duplicate := next((other for other in row if other.column == entry.column), None):
            raise ValueError(
                f"{duplicate.name!r} and {entry.name!r} are in one column, so they cannot both be "
                f"called {label!r}. Give them distinct names."
            )
        row.append(entry)
        labelled.append(entry._replace(label=label))

    def is_ambiguous(entry: _Entry) -> bool:
        meanings = {other.meaning for other in rows[entry.is_effect, entry.label]}
        is_unqualified = "ATET" in entry.label and "(" not in entry.label
        return len(meanings - {""}) > 1 or (is_unqualified and len(meanings) == 1)

    return [entry if is_ambiguous(entry) else entry._replace(meaning="") for entry in labelled]


def _select_entries(
    entries: list[_Entry], keep: Patterns, drop: Patterns, order: Patterns
) -> list[_Entry]:
    """Return the entries that are kept and not dropped, with those of `order` first."""
    retained = range(len(entries)) if keep is None else _match_patterns("keep", keep, entries)
    dropped = _match_patterns("drop", drop, entries)
    ranks = _match_patterns("order", order, entries)
    indices = sorted(set(retained) - set(dropped), key=lambda i: (ranks.get(i, math.inf), i))
    return [entries[i] for i in indices]


def _match_patterns(option: str, patterns: Patterns, entries: list[_Entry]) -> dict[int, int]:
    """Map entry indices to the index of the first pattern that matches.

    A pattern that equals a row's name matches only that row; otherwise it is a regular expression.
    """
    if patterns is None:
        return {}
    rank_by_index: dict[int, int] = {}
    for rank, pattern in enumerate(to_list(patterns)):
        if not isinstance(pattern, str | re.Pattern):
            raise ValueError(f"{option} takes rows' names or regular expressions; got {pattern!r}.")
        aliases = {pattern, "ATET against never"} if pattern == "ATET" else {pattern}
        indices = [i for i, entry in enumerate(entries) if aliases.intersection(entry.names)]
        if not indices:
            try:
                search = re.compile(pattern).search
            except re.error:
                search = re.compile(re.escape(str(pattern))).search
            indices = [i for i, e in enumerate(entries) if search(e.name) or search(e.label)]
        if not indices:
            advice = suggest_name(pattern, [entry.label for entry in entries])
            raise ValueError(f"{option}: no row matches {pattern!r}. {advice}")
        rank_by_index = dict.fromkeys(indices, rank) | rank_by_index
    return rank_by_index


def _choose_format(entries: list[_Entry], digits: int) -> str:
    """Choose one format for a column, in which no standard error rounds to zero."""
    largest = max((abs(e.estimate) for e in entries if math.isfinite(e.estimate)), default=0.0)
    magnitudes = [abs(e.estimate) if math.isnan(e.std_err) else e.std_err for e in entries]
    tolerance = _RELATIVE_ROUNDING_ERROR * largest
    smallest = min((s for s in magnitudes if tolerance < s < math.inf), default=1.0)
    decimals = max(digits, math.floor(-math.log10(2 * smallest)) + 1)
    if decimals > max(digits, _MAX_DECIMALS) or largest >= _SCIENTIFIC_THRESHOLD:
        return f".{max(digits - 1, 1)}e"
    return f".{decimals}f"


def _format_estimate(value: float, spec: str) -> str:
    """Format a number, with no sign on a zero; return an empty string for NaN."""
    return "" if math.isnan(value) else f"{value:z{spec}}"


def _format_entries(
    entries: Iterable[_Entry], formats: list[str], stars: list[float], *, intervals: bool
) -> list[Row]:
    """Return two rows per label: the estimates, and then their standard errors or intervals."""
    pairs: dict[tuple[bool, str], list[Row]] = {}
    for entry in entries:
        blank = [[label, *[""] * len(formats)] for label in (entry.full_label, "")]
        estimate_row, error_row = pairs.setdefault((entry.is_effect, entry.full_label), blank)
        spec = formats[entry.column]
        j = entry.column + 1
        star_count = sum(entry.pvalue < level for level in stars)
        estimate_row[j] = _format_estimate(entry.estimate, spec) + "*" * star_count
        if math.isnan(entry.std_err):
            continue
        error_row[j] = f"({entry.std_err:z{spec}})"
        if intervals:
            lower = _format_estimate(entry.lower, spec)
            upper = _format_estimate(entry.upper, spec)
            error_row[j] = f"[{lower}, {upper}]"
    return [row for pair in pairs.values() for row in pair if any(row)]


def _add_estimand_row(footer: Footer, columns: list[_Column], *, is_default: bool) -> Footer:
    """Add a footer row that names the estimand of rows such as "horizon 0".

    With an explicit `stats`, the row is added only if it is requested or the estimands differ.
    """
    if ESTIMAND_LABEL in footer:
        return {**footer, ESTIMAND_LABEL: [column.estimand for column in columns]}
    estimands = [
        column.estimand if isinstance(column.fit, Effect) and column.fit.index is not None else ""
        for column in columns
    ]
    is_needed = len(set(estimands) - {""}) > (0 if is_default else 1)
    return {**footer, ESTIMAND_LABEL: estimands} if is_needed else footer


def _format_footer(footer: Footer, formats: list[str], rename: Mapping[str, str]) -> list[Row]:
    rows = []
    for label, values in footer.items():
        row = [rename.get(label, label)]
        for value, spec in zip(values, formats, strict=True):
            text = value if isinstance(value, str) else _format_estimate(value, spec)
            row.append(rename.get(text, text) if label == "Outcome" else text)
        rows.append(row)
    return rows


def _collect_fit_notes(columns: list[_Column], entries: list[_Entry]) -> list[str]:
    """Collect the fits' notes and warnings, each prefixed by the columns that share it."""
    names_by_note: dict[str, list[str]] = {}
    is_heterogeneous = False
    for i, (name, fit, effects) in enumerate(columns):
        fit_notes = [note for _, effect in effects for note in effect.notes]
        checks = [check for _, effect in effects for check in effect.checks]
        if isinstance(fit, Results):
            checks = [*fit._checks, *checks]
            has_coefficients = any(entry.column == i and not entry.is_effect for entry in entries)
            is_heterogeneous |= fit._summary_data.is_heterogeneous and has_coefficients
        for note in format_table_notes(fit_notes, checks):
            names_by_note.setdefault(note, []).append(name)
    notes = [f"{', '.join(names)}: {note}" for note, names in names_by_note.items()]
    caveat = "Where effects vary by cell, a treatment's coefficient is only part of them."
    return [caveat, *notes] if is_heterogeneous else notes


def _format_legend(levels: list[float], coverage: float | None) -> str:
    """Explain the brackets and the stars."""
    bracket_note = "Standard errors in parentheses."
    if coverage is not None:
        bracket_note = f"{100 * coverage:g}% confidence intervals in brackets."
    star_note = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    return f"{bracket_note} {star_note}." if star_note else bracket_note


def _assemble_notes(notes: object, legend: str, fit_notes: list[str]) -> list[str]:
    if notes is False:
        return []
    lines = [legend]
    for note in to_list(notes):
        if note is True or note is None:
            lines += fit_notes
        elif isinstance(note, str):
            lines.append(note)
        else:
            raise ValueError(f"notes must be True, False, text or a list of text; got {notes!r}.")
    return lines


def _parse_star_levels(stars: object) -> list[float]:
    if isinstance(stars, bool):
        return list(_DEFAULT_STAR_LEVELS) if stars else []
    if isinstance(stars, str | Mapping) or not isinstance(stars, Iterable):
        raise ValueError(f"stars must be True, False or p-values, as [0.05, 0.01]; got {stars!r}.")
    return sorted({check_between("Each of stars", level, 0, 1) for level in stars}, reverse=True)


def _validate_rename(
    rename: Mapping[str, str] | None, entries: list[_Entry], footer: Footer
) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise ValueError("rename must map old names to new ones, as in {'a': 'Democracy'}.")
    valid_names = [name for entry in entries for name in entry.names]
    valid_names += [*footer, ESTIMAND_LABEL, *map(str, footer.get("Outcome", []))]
    for name in rename or {}:
        if name not in valid_names:
            advice = suggest_name(name, valid_names)
            raise ValueError(f"rename: the table has no row or outcome {name!r}. {advice}")
    return {old: str(new) for old, new in (rename or {}).items()}


def _validate_label(label: str | None) -> str:
    """Validate a LaTeX label, whose special characters cannot be escaped."""
    if not (label is None or (isinstance(label, str) and re.fullmatch(r"[\w:./-]*", label, re.A))):
        raise ValueError(f"label may hold only ASCII letters, digits and _:./- ; got {label!r}.")
    return label or ""
