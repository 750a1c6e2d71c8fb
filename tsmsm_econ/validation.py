"""Argument validation, size limits, and formatting helpers for error messages."""

import difflib
import importlib
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from types import LazyImportType, ModuleType

from .exceptions import PanelError

# Size limits, set well above realistic input sizes.
MAX_FILE_BYTES = 2**30
MAX_SHEET_CELLS = 50_000_000
MAX_LAG_LENGTH = 2_000  # In periods: a lag, a window, a history or a horizon.
MAX_LAG_COUNT = 500  # In one lag(x, range(...)).
MAX_TERM_COUNT = 450  # patsy's parser recurses on each term, and hits RecursionError before 500.
MAX_COLUMN_COUNT = 5_000
MAX_DESIGN_VALUES = 10**9

MAX_MANIFEST_BYTES = 2**28
MAX_ARCHIVE_BYTES = 2**34
# The compression ratio is about 230 for constant arrays, and about 30 for manifests.
MAX_COMPRESSION_RATIO = 300
UNCHECKED_ARCHIVE_BYTES = 2**27  # MAX_COMPRESSION_RATIO applies only above this size.

# The upper limit of each integer option, by option name. Others have DEFAULT_MAX_COUNT.
DEFAULT_MAX_COUNT = 10**6
MAX_BY_OPTION: dict[str, int | None] = {
    **dict.fromkeys(("reps", "draws"), 100_000),
    "starts": 1_000,
    "seed": None,
    "rank": 50,
    "treatment_rank": 50,
    "n_jobs": 1_024,
    "digits": 15,
    "entities": 10**7,
    "factors": 1_000,
    **dict.fromkeys(("history", "horizon", "maxlags", "anticipation", "never"), MAX_LAG_LENGTH),
}


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    """Raise ValueError unless `value` is one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {format_list(choices, 20)}; got {value!r}.")


def check_count(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int; raise ValueError unless it is an integer >= `minimum`.

    The upper limit is the entry of `MAX_BY_OPTION` for `name`, without any parenthesis.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more; got {value!r}.")
    option = name.partition(" (")[0]
    return check_limit(option, int(value), MAX_BY_OPTION.get(option, DEFAULT_MAX_COUNT))


def check_limit(description: str, size: int, limit: int | None) -> int:
    """Return `size`; raise ValueError if it exceeds `limit`."""
    if limit is not None and size > limit:
        raise ValueError(f"{description} is {size:,}, and the limit is {limit:,}. Ask for less.")
    return size


def to_bounded_list[Item](values: Iterable[Item], description: str, limit: int) -> list[Item]:
    """Convert `values` to a list; raise ValueError as soon as it exceeds `limit` items."""
    if len(items := list(itertools.islice(values, limit + 1))) > limit:
        raise ValueError(
            f"There are too many {description}: the limit is {limit:,}. Ask for fewer."
        )
    return items


def check_between(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float; raise ValueError unless low < value < high."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        raise ValueError(f"{name} must be a number above {low} and below {high}; got {value!r}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool; reject strings such as "False", which are truthy."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_horizons(horizons: object) -> list[int]:
    """Return the sorted unique horizons; raise ValueError unless all are integers."""
    iterable = horizons if isinstance(horizons, Iterable) else []
    values = to_bounded_list(iterable, "horizons", 2 * MAX_LAG_LENGTH + 1)
    if not values or not all(isinstance(h, numbers.Integral) for h in values):
        raise ValueError(
            f"horizons must be whole numbers, such as range(-5, 11); got {horizons!r}."
        )
    check_limit("The longest horizon", int(max(map(abs, values))), MAX_LAG_LENGTH)
    return sorted({int(h) for h in values})


def check_column_names(names: Iterable[object]) -> None:
    """Raise PanelError if `names` has duplicates."""
    if duplicates := [name for name, count in Counter(names).items() if count > 1]:
        raise PanelError(
            f"More than one column is named {format_list(duplicates)}. Rename or drop one."
        )


def format_value(value: object) -> str:
    """Format `value` as a user would type it, without NumPy's or pandas' wrappers."""
    if isinstance(value, str):
        return repr(str(value))
    return str(value).removesuffix(" 00:00:00")


def format_list(values: Iterable[object], max_items: int = 5) -> str:
    """Join the first `max_items` values with commas, and count the remainder."""
    items = list(values)
    suffix = f" and {len(items) - max_items:,} more" if len(items) > max_items else ""
    return ", ".join(format_value(item) for item in items[:max_items]) + suffix


def format_count(number: int, noun: str) -> str:
    """Format a count with its noun, as in "1 row" or "2 rows"."""
    if number != 1:
        noun = re.sub("(?<=t)y$", "ie", re.sub("ch$", "che", noun)) + "s"
    return f"{number:,} {noun}"


def suggest_name(name: object, candidates: Iterable[object]) -> str:
    """Return a sentence that suggests the closest of `candidates`, or else lists them."""
    names = {str(item).lower(): item for item in candidates}
    matches = difflib.get_close_matches(str(name).lower(), names, n=1)
    if matches:
        return f"Did you mean {format_value(names[matches[0]])}?"
    return f"The names available are {format_list(names.values(), 12)}."


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional package, or raise ImportError with the command that installs `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {module}. In a clone of tsmsm_econ: pip install '.[{extra}]'"
        ) from error


def resolve_lazy_import(value: object) -> object:
    """Return the target of a `lazy import` proxy, or any other value unchanged.

    Python resolves a proxy when its global name is read, but not when it is read from a dict.
    """
    return value.resolve() if isinstance(value, LazyImportType) else value
