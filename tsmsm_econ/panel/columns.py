"""Convert a column of any dtype to floats or to labels, and detect missing-value codes in it."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._typing import FloatArray, Label
from ..exceptions import PanelError
from ..validation import check_column_names, format_list

# The key in `attrs` of {column: {cell's text: value read}}, where None is a missing value.
SUSPECT_VALUES = "suspect_values"
# Missing-value codes of Polity (-66, -77, -88), Correlates of War (-9) and surveys (99, 999, ...).
_NA_CODES = [-66, -77, -88, -9, -98, -99, -999, -9999, -99999, 99, 999, 9999, 99999, 999999]


def as_pandas(data: pd.DataFrame) -> pd.DataFrame:
    """Return a pandas copy of a pandas, polars or Arrow table, isolated from later edits."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = pd.DataFrame(
            {column.name: _from_polars(column) for column in data.lazy().collect()}
        )
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        frame = data.to_pandas()
    else:
        raise PanelError(
            "data must be a pandas or polars DataFrame, or an Arrow table; got "
            f"{type(data).__name__}."
        )
    check_column_names(frame.columns)
    return frame


def _from_polars(column: Any) -> Any:
    """Convert one column. polars' own conversion needs pyarrow, and loses an Enum's order."""
    kind = type(column.dtype).__name__
    has_nulls = column.null_count() > 0
    if kind in ("Enum", "Categorical"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), order, ordered=kind == "Enum")
    if has_nulls and (kind == "Boolean" or kind.startswith("Int")):
        return pd.array(column.to_list(), "boolean" if kind == "Boolean" else "Int64")
    is_numeric = kind.startswith(("Float", "Int", "Boolean"))
    return column.to_numpy().copy() if is_numeric else column.to_list()


def as_labels(column: pd.Series) -> pd.Series:
    """Apply `normalise_dtype`, but use categories if it would merge labels ("1.1", "1.10")."""
    values = normalise_dtype(column)
    if values.dtype.kind != "f" or values.nunique() == column.nunique():
        return values
    labels = column.astype(object)
    categories = pd.Index(sorted(labels.dropna().unique(), key=str), object)
    return labels.astype(pd.CategoricalDtype(categories))


def normalise_dtype(column: pd.Series) -> pd.Series:
    """Return numbers as float64, and anything else in a dtype that NumPy and patsy handle.

    Categoricals stay categorical, and complete boolean columns boolean. Text becomes numbers when
    all of it is numeric, unless leading zeros mark it as codes.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if types.is_bool_dtype(column.dtype) and not column.hasnans:
        return column.astype(bool)
    if types.is_complex_dtype(column.dtype):
        raise PanelError(f"{column.name!r} holds complex numbers. Use its real part.")
    if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name)
    if types.is_datetime64_any_dtype(column.dtype):
        return column
    objects = column.astype(object).where(column.notna(), np.nan)
    numbers = _parse_floats(objects)
    if numbers.isna().equals(objects.isna()) and not _has_leading_zeros(objects):
        return numbers
    return objects


def parse_numbers(column: pd.Series) -> FloatArray:
    """Return the numbers in a column, with NaN for non-numeric values."""
    values = normalise_dtype(column)
    if values.dtype.kind not in "fb":
        values = _parse_floats(values.astype(object))
    return values.to_numpy(dtype=float)


def to_numeric(column: pd.Series, what: str) -> FloatArray:
    """Return a column as floats, or raise `PanelError` naming its non-numeric values."""
    values = parse_numbers(column)
    invalid_values = column[np.isnan(values) & column.notna().to_numpy()]
    if len(invalid_values):
        raise PanelError(
            f"{what} must be numeric, but holds {format_list(invalid_values.unique())}. Recode "
            "those values, or make them missing with pd.to_numeric(..., errors='coerce')."
        )
    return values


def check_stray_text(column: pd.Series, name: str) -> None:
    """Reject a mostly numeric column with some text, which would otherwise become dummies."""
    unique_values = pd.Series(column.dropna().unique(), dtype=object)
    non_numeric = unique_values[_parse_floats(unique_values).isna()]
    formatted_number_count = (
        non_numeric.astype(str)
        .str.normalize("NFKC")
        .str.fullmatch(r"[-+(\s$€£¥]*\d[\d.,\s']*[-)\s%€*]*( [a-z]{1,3})?")
        .sum()
    )
    if len(non_numeric) and 2 * (len(non_numeric) - formatted_number_count) < len(unique_values):
        raise PanelError(
            f"{name!r} looks numeric but holds the text {format_list(non_numeric)}. Convert it "
            f"with pd.to_numeric, or write C({name}) if these are categories."
        )


def _parse_floats(objects: pd.Series) -> pd.Series:
    def parse_float(value: Any) -> float:
        try:
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except TypeError, ValueError:
            return np.nan

    codes, unique_values = pd.factorize(objects)
    values = np.array([*map(parse_float, unique_values), np.nan])[codes]
    return pd.Series(values, index=objects.index, name=objects.name)


def _has_leading_zeros(objects: pd.Series) -> bool:
    return any(
        isinstance(value, str) and value[:1] == "0" and value[1:2].isdigit()
        for value in objects.unique()
    )


def find_missing_codes(column: pd.Series) -> dict[str, int | None]:
    """Return the common missing-value codes that are outliers in `column`, keyed by their text."""
    if column.dtype.kind not in "if":
        return {}
    values = column.to_numpy(dtype=float, na_value=np.nan)
    codes = np.unique(values[np.isin(values, _NA_CODES)])
    # If other codes occur, -9 is treated as valid, since it is on Polity's scale.
    is_code = np.isin(values, codes[(codes != -9) | (len(codes) == 1)])
    valid_values = values[np.isfinite(values) & ~is_code]
    if valid_values.size == 0 or (value_range := np.ptp(valid_values)) == 0:
        return {}
    is_outlier = codes < valid_values.min() - value_range
    is_outlier |= codes > valid_values.max() + 2 * value_range
    is_outlier |= (codes < 0) & (valid_values.min() >= 0)
    return {str(code): code for code in codes[is_outlier].astype(int).tolist()}


def check_missing_codes(frame: pd.DataFrame, name: Label) -> None:
    """Reject a column that still holds the values which `read_panel` recorded as suspect."""
    recorded = frame.attrs.get(SUSPECT_VALUES)
    if not recorded or name not in frame.columns:
        return
    column = frame[name]
    suspects = recorded.get(name, {})
    # The column may have been renamed after `read_panel` returned.
    if renamed := {text for n, cells in recorded.items() if n not in frame for text in cells}:
        suspects = suspects | {t: v for t, v in find_missing_codes(column).items() if t in renamed}
    present = [
        text if text != str(value) else value
        for text, value in suspects.items()
        if (column.hasnans if value is None else column.isin([value]).any())
    ]
    if present:
        raise PanelError(
            f"{name!r} holds {format_list(present)}, which may be a code for missing. If so, read "
            f"the file with na_values={ {name: present} }; to use the column as read, na_values=[]."
        )
