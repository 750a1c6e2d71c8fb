"""Convert time labels to integer periods.

Labels first become ticks, integer counts of a unit such as months or microseconds. One period is
the greatest common divisor of the differences between the panel's ticks.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._typing import FloatArray, IntArray, Label
from ..exceptions import PanelError
from ..validation import format_count, format_list

_MONTHS_BY_PERIOD_CODE = {"q": 3, "m": 1, "h": 6, "s": 6}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-_ :./]?(?P<kind>[qmhs])(?P<subperiod>\d{1,2})")
_YEAR_LAST = re.compile(r"(?P<kind>[qmhs])(?P<subperiod>\d{1,2})[-_ :./]?(?P<year>\d{4})")
_SUBPERIOD_FIRST = re.compile(r"(?P<subperiod>\d)(?P<kind>[qh])[-_ ]?(?P<year>\d{4})")
_YEAR_RANGE = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d{4}|\d\d)")
_WEEK = re.compile(r"(\d{4})[-_ ]?w(0?[1-9]|[1-4]\d|5[0-3])", re.IGNORECASE)
_DATE_FORMATS = ["ISO8601", "%Y/%m/%d", "%Y/%m", "%b %Y", "%B %Y", "%b-%Y", "%d%b%Y", "%d %b %Y"]
_DATE_FORMATS += ["%B-%Y", "%b/%Y", "%b%Y", "%Y %b", "%Y %B", "%Y-%b", "%Y-%B", "%Y%b", "%d-%b-%Y"]
_DATE_FORMATS += ["%m/%Y", "%m-%Y", "%YM%mD%d"]
_DAY_NUMBER_ORIGINS = ("1899-12-30", "1960-01-01", "1970-01-01")
_SECONDS_BY_UNIT = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
# A longer run of weekdays without a row is a gap. The Chinese New Year holiday spans six weekdays.
_MAX_HOLIDAY_LENGTH = 6


def to_periods(labels: pd.Index, name: Label) -> tuple[IntArray, str]:
    """Number distinct time labels from 0, and describe the step: "2 years", "1 day (3 gaps)"."""
    ticks, unit = _convert_to_ticks(labels, name)
    ticks = ticks - ticks.min()
    step = int(np.gcd.reduce(ticks)) or 1
    unique_periods, index = np.unique(ticks // step, return_inverse=True)
    skipped_counts = np.diff(unique_periods, prepend=-1) - 1
    holidays = np.where(skipped_counts <= _MAX_HOLIDAY_LENGTH, skipped_counts, 0)
    # A calendar that lacks over a quarter of its weekdays is not daily.
    if unit != "business day" or step > 1 or 4 * holidays.sum() > unique_periods[-1]:
        holidays[:] = 0
    counts = {"holiday": int(holidays.sum()), "gap": int((skipped_counts > holidays).sum())}
    details = ", ".join(format_count(count, noun) for noun, count in counts.items() if count)
    description = _describe_step(step, unit) + (f" ({details})" if details else "")
    return (unique_periods - holidays.cumsum())[index], description


def _convert_to_ticks(labels: pd.Index, name: Label) -> tuple[IntArray, str | float]:
    """Return the labels' ticks and their unit: a name, or a number for numeric labels."""
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        if len({value.freqstr for value in values}) > 1:
            raise PanelError(f"{name!r} mixes Periods of different frequencies. Use one.")
        if values[0].freqstr in ("B", "C"):
            return np.array([value.ordinal for value in values]), "business day"
        return _convert_dates(pd.DatetimeIndex([value.start_time for value in values]))
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return _convert_dates(pd.DatetimeIndex(values))
    if all(isinstance(value, datetime.timedelta) for value in values):
        return pd.TimedeltaIndex(values).as_unit("us").to_numpy().view(np.int64), "microsecond"
    try:
        numbers = np.array([float(value) for value in values])
    except TypeError, ValueError:
        return _parse_text_labels([str(value).strip() for value in values], name)
    return _convert_numbers(numbers, name)


def _convert_numbers(numbers: FloatArray, name: Label) -> tuple[IntArray, str | float]:
    if not np.isfinite(numbers).all():
        raise PanelError(f"{name!r} holds times that are not finite. Drop or correct those rows.")
    if (numbers == np.round(numbers)).all():
        integers = numbers.astype(np.int64)
        return _parse_day_numbers(integers) or _parse_integer_dates(integers) or (integers, 1.0)
    for base in (10, 100):  # Parse 2001.3 as a quarter and 2001.09 as a month, if all values fit.
        integers = np.round(numbers * base).astype(np.int64)
        is_exact = np.allclose(integers / base, numbers, rtol=0, atol=2e-4)
        if is_exact and (date_ticks := _parse_integer_dates(integers)):
            return date_ticks
    elapsed = numbers - numbers.min()
    for divisor in (1, 2, 3, 4, 5, 6, 8, 10, 12, 20, 24, 52, 100, 1000):
        ticks = np.round(elapsed * divisor)
        # Months written as 2001.083 are rounded, hence the tolerance.
        if np.abs(elapsed * divisor - ticks).max() < 0.013 and len(set(ticks)) == len(set(numbers)):
            return ticks.astype(np.int64), 1 / divisor
    raise PanelError(
        f"The times in {name!r} ({format_list(np.sort(numbers))}) share no step. Number the "
        f"periods, for example with data[{name!r}].rank(method='dense')."
    )


def _parse_integer_dates(integers: IntArray) -> tuple[IntArray, str] | None:
    """Read 20013, 32001, 200109, 200152 and 20010930 as dates, so that years join without a gap."""
    for base, periods_per_year in ((10, 4), (100, 12), (10_000, 0)):
        year, subperiod = np.divmod(integers, base)
        if year.min() < 1500 or year.max() > 2200 or year.min() == year.max():
            continue
        if periods_per_year and subperiod.min() >= 1 and subperiod.max() <= periods_per_year:
            return year * 12 + (subperiod - 1) * (12 // periods_per_year), "month"
        if periods_per_year == 12 and subperiod.min() >= 1 and subperiod.max() in (52, 53):
            return _count_weeks(year, subperiod), "week"
        if not periods_per_year:
            dates = pd.to_datetime(integers.astype(str), format="%Y%m%d", errors="coerce")
            return None if dates.hasnans else _convert_dates(dates)
    subperiod, year = np.divmod(integers, 10_000)
    is_year_last = year.min() >= 1500 and year.max() <= 2200 and np.ptp(year) and np.ptp(subperiod)
    if is_year_last and subperiod.min() >= 1 and subperiod.max() <= 12:
        return year * 12 + (subperiod - 1) * (3 if subperiod.max() <= 4 else 1), "month"
    return None


def _parse_day_numbers(integers: IntArray) -> tuple[IntArray, str] | None:
    """Read the serial dates of spreadsheets, Stata, SAS or R, if all share a day of the month."""
    if len(integers) < 4 or len(set(np.diff(np.sort(integers)))) < 2 or abs(integers).max() > 1e5:
        return None
    for origin in _DAY_NUMBER_ORIGINS:
        dates = pd.DatetimeIndex(np.datetime64(origin) + integers)
        if dates.day.nunique() == 1 or dates.is_month_end.all():
            return _convert_dates(dates)
    return None


def _count_weeks(year: IntArray, week: IntArray) -> IntArray:
    """Return consecutive week numbers. A year has 53 weeks only if week 53 occurs in the data."""
    first_year = year.min()
    week_counts = np.full(year.max() - first_year + 1, 52)
    week_counts[year[week == 53] - first_year] = 53
    return (np.cumsum(week_counts) - week_counts)[year - first_year] + week


def _parse_text_labels(texts: list[str], name: Label) -> tuple[IntArray, str]:
    months = [_parse_month(text.lower()) for text in texts]
    if None not in months:
        return np.array(months), "month"
    if all(weeks := [_WEEK.fullmatch(text) for text in texts]):
        year, week = np.array([match.groups() for match in weeks if match], dtype=np.int64).T
        return _count_weeks(year, week), "week"
    # 1990-1995 and 2010/11 count from their first years, if all the spans are equally long.
    spans = [
        (int(match[1]), int(match[2])) for text in texts if (match := _YEAR_RANGE.fullmatch(text))
    ]
    if len(spans) == len(texts) and len({(last - first) % 100 for first, last in spans}) == 1:
        is_monthly = all(1 <= last <= 12 for _, last in spans)
        if not is_monthly or (spans[0][1] - spans[0][0]) % 100 == 1:
            return np.array([12 * first for first, _ in spans]), "month"
    unparsed = texts
    for pattern in _DATE_FORMATS:
        dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
        if not dates.hasnans:
            return _convert_dates(dates)
        unparsed = min(unparsed, [texts[i] for i in np.flatnonzero(dates.isna())], key=len)
    non_months = [text for text, month in zip(texts, months, strict=True) if month is None]
    unparsed = min(unparsed, non_months, key=len)
    raise PanelError(
        f"Cannot read {format_list(unparsed, 3)} in {name!r} as a time. Use numbers, "
        "dates, Periods, or text such as '2001Q3' or '2001-09-30'; convert other spellings with "
        "pd.to_datetime(..., format=...)."
    )


def _parse_month(text: str) -> int | None:
    """Return the first month of a label such as "2001q3", counted from year 0; None if invalid."""
    match = (
        _YEAR_FIRST.fullmatch(text)
        or _YEAR_LAST.fullmatch(text)
        or _SUBPERIOD_FIRST.fullmatch(text)
    )
    if match is None:
        return None
    month = (int(match["subperiod"]) - 1) * _MONTHS_BY_PERIOD_CODE[match["kind"]]
    return int(match["year"]) * 12 + month if 0 <= month < 12 else None


def _convert_dates(dates: pd.DatetimeIndex) -> tuple[IntArray, str]:
    local = dates.tz_localize(None)
    has_one_time_of_day = len(set(local.time)) == 1
    # Count days in local time and hours in UTC, so daylight saving affects neither.
    timestamps = local if has_one_time_of_day else dates
    ticks = np.array([timestamp.as_unit("us").asm8.view(np.int64) for timestamp in timestamps])
    months = np.asarray(local.year * 12 + local.month, dtype=np.int64)
    differences = np.diff(np.unique(ticks))
    if len(set(months)) == len(differences) + 1:
        is_same_day_of_month = len(set(local.day)) == 1 or local.is_month_end.all()
        is_evenly_spaced = len(differences) > 0 and np.gcd.reduce(differences) == differences.min()
        if is_same_day_of_month or (
            not is_evenly_spaced and differences.min() >= 25 * _SECONDS_BY_UNIT["day"] * 10**6
        ):
            return months, "month"
    # Stata's weeks start again on 1 January, so that the 52nd is eight or nine days long.
    week, day = np.divmod(np.asarray(local.day_of_year, dtype=np.int64) - 1, 7)
    if (
        has_one_time_of_day
        and not day.any()
        and week.max() < 52
        and len(set(local.day_of_week)) > 1
    ):
        return np.asarray(local.year, dtype=np.int64) * 52 + week, "week"
    # Working weeks have five or six days, and their weekends lie between Friday and Sunday.
    is_workday = np.isin(range(7), local.day_of_week)
    if has_one_time_of_day and is_workday[:4].all() and is_workday.sum() in (5, 6):
        days = local.to_numpy().astype("M8[D]")
        workdays = np.busday_count(days.min(), days, is_workday.tolist())
        if workdays.max() < np.ptp(days).astype(np.int64):
            return workdays, "business day"
    return ticks, "microsecond"


def _describe_step(step: int, unit: Any) -> str:
    if unit == "month":
        for months, unit_name in ((12, "year"), (3, "quarter"), (1, "month")):
            if step % months == 0:
                return format_count(step // months, unit_name)
    if unit == "microsecond":
        for unit_name, seconds in _SECONDS_BY_UNIT.items():
            if step % (seconds * 10**6) == 0:
                return format_count(step // (seconds * 10**6), unit_name)
    return format_count(step, unit) if isinstance(unit, str) else f"{step * unit:g}"
