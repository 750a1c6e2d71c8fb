"""Find the period in a longer label: a wide table's header, or a regression's event-time term.

`to_periods` then numbers the periods, as it does those of a time column.
"""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from .._typing import IntArray, Label
from ..exceptions import PanelError
from .periods import to_periods

_YEAR = r"(?:1[5-9]|2[01])\d\d"
_MONTH = "(?:jan|feb)(?:r?uary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|oct(?:ober)?"
_MONTH += "|(?:sept?|nov|dec)(?:ember)?"
_SUBPERIOD = rf"(?:q[1-4]|[1-4]q|[hs][12]|{_MONTH})"
_PERIOD = (
    rf"(?<!\d)\d\d?[-/.](?:\d\d?[-/.]|(?:{_MONTH})-){_YEAR}"  # 30.11.2010, 30-Nov-2010
    r"|^\d\d?/\d\d?/\d\d$"  # 11/30/10
    rf"|(?:(?<![a-z\d]){_SUBPERIOD}[- /]|^\d\d?[-/]){_YEAR}"  # Q3-2010, Nov 2010, 11/2010
    rf"|{_YEAR}(?:[-_ :./]?(?:[qmhsw]\d\d?(?:d\d\d)?|{_MONTH})"  # 2010Q3, 2010 Nov
    rf"|[-/\u2013]{_YEAR}|(?:[-/._\u2013]\d\d){{1,2}}|(?:0\d|1[0-2])(?:\d\d)?)?"  # Spans and dates
)
# Optional suffix: a spreadsheet's midnight or decimal, a World Bank code, a footnote marker.
_PERIOD_SUFFIX = r"(?: 00:00:00|\.0| \[\w+\]|\*+| ?\([epr]\)|[epr]|[)\]])?"
_PERIOD_LAST = re.compile(rf"(?i)(|\W+?|[\W\d]*[^\W\d].*?)({_PERIOD}){_PERIOD_SUFFIX}()")
_PERIOD_INSIDE = re.compile(rf"(?i)(|.*?\D)({_PERIOD}){_PERIOD_SUFFIX}[-_ .:]*([a-z(].*)")
_SUBPERIOD_LAST = re.compile(rf"(?i)(?:(.*)[ _.])?({_SUBPERIOD}|m\d\d?)")
# The World Bank's "2000 [YR2000]", and what R, Stata and janitor make of it: "x2000_yr2000".
_DATABANK = re.compile(rf"(?i)[x_]?({_YEAR}\w*?)[\W_]*yr\1[\W_]*")
# The last number in "rel_year::-2", "C(rel)[T.-2.0]", "Tm2", "lead2" or "F2event".
_EVENT_TIME = re.compile(r"(?i)(.*?)([-\u2212]?\d+)(?:\.0)?\D*")
_LEAD_PREFIX = re.compile(r"(?i)(?:(?<![a-z])(?:t?m|f)|lead|pre|minus)[_ .]?$")


def split_period(header: str) -> tuple[str, str, bool] | None:
    """Split a header such as "gdp_2001" into (stub, period, is_certain); None if no period.

    "co21990", "1990 census" and "change 1990-2000" are uncertain: they may be ordinary names.
    """
    header = match[1] if (match := _DATABANK.fullmatch(header)) else header
    if not (match := _PERIOD_LAST.fullmatch(header) or _PERIOD_INSIDE.fullmatch(header)):
        return None
    prefix, period, suffix = match.groups()
    stub = f"{prefix.rstrip(' _.-:([').lstrip(' _.')} {suffix}".strip()
    return stub, re.sub("[_. ]", "-", period), not (suffix or prefix[-1:].isdigit() or period[8:])


def find_period_headers(names: list[str]) -> dict[str, tuple[str, str]]:
    """Map each period column to (stub, period). An uncertain split needs a repeated stub."""
    splits = {name: split for name in names if (split := split_period(name))}
    stub_counts = Counter(stub for stub, _, _ in splits.values())
    periods = {
        name: (stub, time)
        for name, (stub, time, is_certain) in splits.items()
        if is_certain or stub_counts[stub] > 1
    }
    # q4_2010 and q1_2011 are quarters if consecutive; in m1_2010 and m1_2011, m1 is a variable.
    subperiods = {
        name: (match, time)
        for name, (stub, time) in periods.items()
        if (match := _SUBPERIOD_LAST.fullmatch(stub))
    }
    joined = {
        name: (match[1] or "", f"{match[2]}-{time}") for name, (match, time) in subperiods.items()
    }
    if len({match[2] for match, _ in subperiods.values()}) > 1 and len(joined) == len(periods):
        with suppress(PanelError):
            ticks, _ = to_periods(pd.Index([time for _, time in joined.values()]).unique(), "")
            if set(ticks[1:] - ticks[:-1]) in ({1}, {-1}):
                periods = joined
    # Software prefixes a bare year with a letter. Among other stubs, that letter is a variable.
    without_stubs = {name: ("", time) for name, (_, time) in periods.items()}
    stubs = {stub.lower() for stub, _ in periods.values()} - {""}
    is_prefix = stubs in ({"x"}, {"y"}, {"yr"}, {"v"})
    is_unique = len(set(without_stubs.values())) == len(without_stubs)
    return without_stubs if is_prefix and is_unique else periods


def select_one_frequency(times: list[str]) -> list[str]:
    """Return the valid `times` of the most common spelling, unless all form one calendar.

    Eurostat mixes years with quarters, and writes an unknown week as 2020-W99.
    """
    if _are_periods(times):
        return times
    valid = [time for time in times if _are_periods([time])]
    spellings = [re.sub(r"\d+", "0", time) for time in valid]
    most_common = max(spellings, key=spellings.count, default="")
    return [
        t for t, spelling in zip(valid, spellings, strict=True) if spelling == most_common
    ] or times


def _are_periods(times: list[str]) -> bool:
    with suppress(PanelError):
        return (
            len(to_periods(pd.Index(times), "")[0]) > 0
            and len({str.isdigit(t) for t in times}) == 1
        )
    return False


def parse_event_times(labels: Iterable[Label]) -> tuple[IntArray, int]:
    """Return the periods since treatment that `labels` name, and the labels' units per period."""
    times = []
    for label in labels:
        if not (match := _EVENT_TIME.fullmatch(str(label))) or re.search(
            r"\d\.\d*[1-9]", str(label)
        ):
            raise ValueError(
                f"Cannot read {label!r} as an event time. Use whole numbers, such as -2."
            )
        time = int(match[2].replace("\u2212", "-"))
        times.append(-abs(time) if _LEAD_PREFIX.search(match[1]) else time)
    periods, _ = to_periods(pd.Index([0, *times]), "")
    horizons = periods[1:] - periods[0]
    return horizons, max(map(abs, times), default=0) // max(np.abs(horizons).max(initial=1), 1) or 1
