r"""Diagnostic checks of fits and effects: the `Diagnostic` record, and the warning codes.

A check returns its record whether it passes or fails. Results list all records in `diagnostics()`,
and emit warnings for those that may change the conclusion. Each message ends in its code, so
``warnings.filterwarnings("ignore", r".*\[weights-extreme\]")`` silences one check.
"""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from . import exceptions
from .exceptions import TsmsmWarning

_PACKAGE_DIRECTORY = os.path.dirname(__file__) + os.sep

Status = Literal["passed", "skipped", "note", "warning"]
UNCLASSIFIED = TsmsmWarning.code

# The default advice by category and code. Each code is a data limitation that no default fixes.
# Saved files contain their own copies of the records, so a code may be removed, but never reused.
_ADVICE_BY_CATEGORY: dict[type[TsmsmWarning], dict[str, str]] = {
    exceptions.DataWarning: {
        "file-encoding": "If that is garbled, give encoding=, such as 'cp1250'.",
        "file-values": "Check those rows or cells in the file.",
        "cells-left-out": "Fill in the column, or leave those cells out with where=.",
    },
    exceptions.SpecificationWarning: {
        "mediator-held": "Leave confounders to adjust=True, and write treatment lags with lag().",
        "past-short": "Add earlier periods, or leave out the early switchers with subset=.",
    },
    exceptions.WeightWarning: {
        "weights-extreme": "Shorten history, or bound the weights with IPW's truncate=.",
        "levels-unbalanced": "Add terms to the propensity formula.",
    },
    exceptions.SeparationWarning: {"propensity-separated": "Drop or coarsen the term."},
    exceptions.InferenceWarning: {
        "panel-short": "Shorten history or the lags to keep more periods.",
        "errors-withheld": "Average over more units.",
        "replicates-failed": "Drop or coarsen the terms that vary in few units.",
        "instruments-weak": "Report the intervals, not the standard errors.",
        "errors-persist": "Add lag() of the outcome to the formula, or model its changes.",
    },
    exceptions.SupportWarning: {
        "support-histories": "Ask for others; if treatment lasts, use atet(versus='never').",
        "controls-few": "Leave such periods out with subset=, or report earlier horizons.",
        "controls-unlike": "Leave them out with subset=.",
    },
}
CODES = {
    code: (kind, advice)
    for kind, rows in _ADVICE_BY_CATEGORY.items()
    for code, advice in rows.items()
}


@dataclass(frozen=True)
class Diagnostic:
    """The result of one check.

    Attributes
    ----------
    code : str
        The check's stable name, such as ``"weights-extreme"``.
    message : str
        What is wrong, the advice and the code. Empty if the check passed.
    category : type
        The class of the Python warning.
    status : {"passed", "skipped", "note", "warning"}
        A note is printed in the summary, but not emitted. A check is skipped if its value or
        threshold is NaN.
    advice : str
        What to do if the check fails.
    value, threshold : float or None
        The measured statistic and its limit. None for a Boolean check.
    """

    code: str
    message: str
    category: type[TsmsmWarning]
    status: Status = "warning"
    advice: str = ""
    value: float | None = None
    threshold: float | None = None

    def __str__(self) -> str:
        return self.message

    def as_note(self) -> Diagnostic:
        """Return a copy with a warning downgraded to a note, which is not emitted."""
        return replace(self, status="note") if self.status == "warning" else self

    def with_prefix(self, context: str) -> Diagnostic:
        """Return a copy whose message starts with `context`."""
        return replace(self, message=f"{context}: {self.message}")


class DiagnosticsMixin:
    """Adds `warnings` and `diagnostics` to a results class that defines `_checks`."""

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The failed checks that may change the conclusion: `code`, `message` and `category`."""
        return tuple(list_warnings(self._checks))

    def diagnostics(self) -> pd.DataFrame:
        """List every check that ran, including those that passed.

        Returns
        -------
        DataFrame
            With the columns ``code``, ``value``, ``threshold``, ``status`` and ``advice``.
        """
        frame = pd.DataFrame(to_check_rows(self._checks), columns=_COLUMNS)
        return frame.astype({"value": float, "threshold": float})

    @property
    def _checks(self) -> Sequence[Diagnostic]:
        raise NotImplementedError


_COLUMNS = ["code", "value", "threshold", "status", "advice"]


def make_diagnostic(code: str, fails: object, message: str = "", advice: str = "") -> Diagnostic:
    """Record a check, which fails if `fails` is true. `advice` overrides the code's default."""
    category, default_advice = CODES[code]
    advice = advice or default_advice
    if not fails:
        return Diagnostic(code, "", category, "passed", advice)
    return Diagnostic(code, f"{message} {advice} [{code}]", category, "warning", advice)


def check_at_most(
    code: str, value: float, limit: float, message: str, advice: str = ""
) -> Diagnostic:
    """Record a check that fails if `value` exceeds `limit`."""
    return _attach_measurement(make_diagnostic(code, value > limit, message, advice), value, limit)


def check_at_least(
    code: str, value: float, limit: float, message: str, advice: str = ""
) -> Diagnostic:
    """Record a check that fails if `value` is below `limit`."""
    return _attach_measurement(make_diagnostic(code, value < limit, message, advice), value, limit)


def _attach_measurement(check: Diagnostic, value: float, limit: float) -> Diagnostic:
    if np.isnan([value, limit]).any():
        return replace(check, status="skipped")
    finite_value, threshold = (float(x) if math.isfinite(x) else None for x in (value, limit))
    return replace(check, value=finite_value, threshold=threshold)


def deduplicate_checks(checks: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Keep the first record of the highest severity per code, and all unclassified records."""
    by_code: dict[str | int, Diagnostic] = {}
    get_severity = ["skipped", "passed", "note", "warning"].index
    for index, check in enumerate(checks):
        key = index if check.code == UNCLASSIFIED else check.code
        if key not in by_code or get_severity(check.status) > get_severity(by_code[key].status):
            by_code[key] = check
    return list(by_code.values())


def list_warnings(
    checks: Iterable[Diagnostic], known: Iterable[Diagnostic] = ()
) -> list[Diagnostic]:
    """Return one warning per code, excluding the codes already emitted in `known`."""
    emitted_codes = {check.code for check in known if check.status == "warning"}
    return [
        c
        for c in deduplicate_checks(checks)
        if c.status == "warning" and c.code not in emitted_codes
    ]


def emit_checks(checks: Iterable[Diagnostic], known: Iterable[Diagnostic] = ()) -> None:
    """Emit the records from `list_warnings` as Python warnings, each with its `code`."""
    for check in list_warnings(checks, known):
        warning = check.category(check.message)
        warning.code = check.code
        warnings.warn(warning, skip_file_prefixes=(_PACKAGE_DIRECTORY,))


def format_check_notes(checks: Iterable[Diagnostic]) -> list[str]:
    """Return the lines that end a summary: the notes, and then the warnings."""
    checks = deduplicate_checks(checks)
    notes = [check.message for check in checks if check.status == "note"]
    return notes + [f"Warning: {check}" for check in list_warnings(checks)]


def to_check_rows(checks: Iterable[Diagnostic]) -> list[dict[str, object]]:
    """Return the rows of `diagnostics()`, with JSON-serialisable values."""
    return [
        {name: getattr(check, name) for name in _COLUMNS} for check in deduplicate_checks(checks)
    ]
