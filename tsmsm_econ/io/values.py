"""Turn text cells into numbers, dates and missing values, without guessing."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import FloatArray
from ..exceptions import PanelError
from ..panel.columns import SUSPECT_VALUES, find_missing_codes
from ..validation import format_count, suggest_name
from .layout import Cell, KeyColumns, Table, strip_cell

_MISSING_TEXTS = {"", ".", "..", "...", "…", "-", "--", "\u2013", "\u2014", "?", ":"}
_MISSING_TEXTS |= {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing"}
_MISSING_TEXTS |= {"#n/a"}
# A spreadsheet's error values, such as #REF!, and the #### of a column that was too narrow.
_CELL_ERROR = re.compile(r"#[A-Z][A-Z/0_]+[!?]|#{3,}")
_MISSING_TEXTS |= {"." + letter for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's codes.
_BOOLEANS = {"true": "1", "false": "0"}
_DIGIT_SEPARATORS = " \u202f\u2009'\u2019"
_NUMBER_TEMPLATE = r"[-+]?(([1-9]\d{0,2}([%s]\d{3})+|\d+)([%s]\d*)?|[%s]\d+)(e[-+]?\d+)?|[-+]?inf"
_NUMBER = {
    mark: re.compile(_NUMBER_TEMPLATE % (group + _DIGIT_SEPARATORS, mark, mark))
    for mark, group in (".,", ",.")
}
_ACCOUNTING = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")  # (3.5) and 3.5- are negative.
_YEARS = re.compile(r"\(?(1[5-9]|2[01])\d\d[-)]?")  # Among years, 1995- is an open range.
# Eurostat's flags, as in "12.3 p" and ": @C". Elsewhere, the m of "12.3 m" is metres or millions.
_FLAGS = r"[bcdefnprsuz]{1,3}|b?c?d?e?f?i?n?p?r?s?u?v?z?|(?<=: )m|\([bep]\)"
_FLAGGED = re.compile(rf"(?:(?<=[\d:]) +(?:{_FLAGS})|(?<=:)[a-z]?)(?:[@|]\w+)*(?<!:)$")
_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?: 0?0:00(?::00)?)?")
_DATE_FORMATS = {True: "%d/%m/%Y", False: "%m/%d/%Y"}  # By `dayfirst`.
_IDENTIFIER_DIGITS = re.compile(r"0\d+|\d{19,}")  # Digits that a number would not keep.
_DELETE_NUMERIC_CHARACTERS = dict.fromkeys(map(ord, "0123456789+-.eNA\0"))
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}\x00)|\x00-?0?\.|\d{4}\.")  # Excludes ambiguous 1.234.


class _RawColumn:
    """A factorised column of raw cells.

    Attributes
    ----------
    cells, codes : the distinct cells, and each row's index in them.
    texts : by index in `cells`, the normalised text of each non-missing string.
    errors, error_text : the indices in `cells` of error values, now blank; the first one's
        location.
    flags : by index in `cells`, Eurostat's observation flags.
    decimal_marks : the decimal marks under which every cell is a number.
    """

    def __init__(self, column: pd.Series, missing_codes: set[str]) -> None:
        self.name = column.name
        self.lines = column.index
        self.codes, unique_cells = pd.factorize(column.astype(object).where(column.notna(), ""))
        self.cells = [
            "" if cell in missing_codes else cell for cell in map(strip_cell, unique_cells)
        ]
        self.errors = [i for i, cell in enumerate(self.cells) if _CELL_ERROR.fullmatch(str(cell))]
        self.error_text = self.describe_cell(self.errors[0]) if self.errors else ""
        for i in self.errors:
            self.cells[i] = ""
        strings = {i: cell for i, cell in enumerate(self.cells) if isinstance(cell, str)}
        self.flags = {i: m[0].strip(" |") for i, c in strings.items() if (m := _FLAGGED.search(c))}
        texts = {i: _FLAGGED.sub("", c).lower().replace("\u2212", "-") for i, c in strings.items()}
        texts = {
            i: _BOOLEANS.get(text, text) for i, text in texts.items() if text not in _MISSING_TEXTS
        }
        all_texts = [*texts.values(), *(str(c) for c in self.cells if not isinstance(c, str))]
        if not any(all(map(pattern.fullmatch, all_texts)) for pattern in (_ACCOUNTING, _YEARS)):
            texts = {i: _ACCOUNTING.sub(r"-\1\2", text) for i, text in texts.items()}
        self.texts = texts
        self.decimal_marks = set[str]()
        is_scalar = all(isinstance(c, str | int | float | np.number | np.bool_) for c in self.cells)
        if is_scalar and not any(map(_IDENTIFIER_DIGITS.fullmatch, texts.values())):
            self.decimal_marks = {m for m in ".," if all(map(_NUMBER[m].fullmatch, texts.values()))}

    def describe_cell(self, index: int) -> str:
        """Describe distinct cell `index` for a message, with its column and its first line."""
        line = self.lines[(self.codes == index).argmax()]
        return f"{self.cells[index]!r} in {self.name!r}, line {line}"

    def expand(self, values: list[Cell] | FloatArray) -> pd.Series:
        """Turn a value for each distinct cell into one for each row."""
        return pd.Series(values).take(self.codes).reset_index(drop=True)


def parse_table(
    table: Table, keys: KeyColumns, na_values: object, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Convert each text column of `table` to numbers, dates or labels; keep typed columns."""
    names = list(table.cells)
    key_names = [keys.entity, keys.time]
    missing_codes = _parse_na_values(na_values, names)
    for key in key_names:
        missing_codes.pop(key, None)
    parsed_columns = dict[str, pd.Series]()
    text_columns = dict[str, _RawColumn]()
    file_marks = set[str]()
    for name, cells in table.cells.items():
        may_be_numeric = table.sep is not None and name not in key_names and decimal != ","
        if table.is_typed and pd.api.types.infer_dtype(cells) != "string":
            parsed_columns[name] = cells.reset_index(drop=True)
        elif (
            may_be_numeric
            and (numbers := _parse_simple_numbers(cells.tolist(), file_marks)) is not None
        ):
            parsed_columns[name] = pd.Series(numbers)
        else:
            text_columns[name] = _RawColumn(cells, missing_codes.get(name, set()))
    for column in (column for column in text_columns.values() if column.errors):
        cell_count = format_count(int(np.isin(column.codes, column.errors).sum()), "cell")
        message = (
            f"The value is lost in {cell_count}, first {column.error_text}, and is read as missing."
        )
        table.warn(
            message, "Correct the formulas, recalculate and save; or declare it in na_values=."
        )
    file_marks |= {
        min(c.decimal_marks)
        for n, c in text_columns.items()
        if len(c.decimal_marks) == 1 and n != keys.entity
    }
    for name, column in text_columns.items():
        if name == keys.entity:
            parsed_columns[name] = _parse_entities(column)
        elif column.decimal_marks and (column.texts or not table.is_typed):
            mark = _resolve_decimal_mark(column, decimal, file_marks, table)
            parsed_columns[name] = _parse_numbers(column, mark)
        elif name == keys.time:
            parsed_columns[name] = _parse_times(column, dayfirst)
        elif not table.is_typed:
            parsed_columns[name] = _parse_text(column)
        # In a typed file, text is converted only if all its values become distinct numbers.
        if table.is_typed and (
            name not in parsed_columns or parsed_columns[name].nunique() < len(column.texts)
        ):
            cells = table.cells[name]
            parsed_columns[name] = cells.mask(cells == "").reset_index(drop=True)
    for name, column in text_columns.items():
        if column.decimal_marks and column.flags and name != keys.entity:
            flag_name = f"{name}_flag"
            while flag_name in parsed_columns:
                flag_name += "_"
            flags = [column.flags.get(i) for i in range(len(column.cells))]
            parsed_columns[flag_name] = column.expand(flags)
            names.append(flag_name)
    for key in key_names:
        if (is_missing := parsed_columns[key].isna()).any():
            message = f"Line {table.cells.index[is_missing.argmax()]} has no {key!r}."
            raise PanelError(f"{message} Fill it in (merged cells too), or remove the line.")
        if parsed_columns[key].dtype.kind == "f":
            parsed_columns[key] = _downcast(parsed_columns[key])
    for name, codes in missing_codes.items():
        if codes:
            parsed_columns[name] = _mask_codes(parsed_columns[name], codes)
    parsed = pd.DataFrame({name: parsed_columns[name] for name in names})
    suspects = parsed.attrs[SUSPECT_VALUES] = {}
    for name in parsed.columns.drop(key_names):
        suspect_values = {}
        if name in text_columns:
            suspect_values = _find_suspect_values(text_columns[name], parsed[name], table.notes)
        if missing_codes.get(name) == set():  # na_values=[] confirms the values as read.
            continue
        suspect_values |= find_missing_codes(parsed[name])
        if suspect_values:
            suspects[name] = suspect_values
    return parsed


def _find_suspect_values(
    column: _RawColumn, parsed: pd.Series, notes: list[str]
) -> dict[str, int | None]:
    """Map ambiguous cells among numbers to the value read. Record others in `notes`."""
    suspects: dict[str, int | None] = {}
    is_whole = parsed.dtype.kind in "if" and not (parsed % 1).any()
    for i, cell in enumerate(map(str, column.cells)):
        if cell.lower() == "none" and parsed.dtype.kind != "O":  # It may mean zero.
            suspects[cell] = None
        elif is_whole and re.fullmatch(r"\d+-", cell):  # It may be an open range.
            suspects[cell] = -int(cell[:-1])
        elif cell.lower() == "missing" and parsed[column.codes == i].hasnans:
            notes.append(f"{column.describe_cell(i)}, is read as missing.")
    return suspects


def _downcast(values: FloatArray) -> FloatArray:
    """Convert `values` to int64 if all are whole numbers."""
    is_whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if is_whole else values


def _parse_simple_numbers(cells: list[str], file_marks: set[str]) -> FloatArray | None:
    """Parse simple numbers in one pass, or return None. Add "." to `file_marks` if it occurs."""
    text = "\0".join(["", *cells, ""])
    is_ambiguous = "." in text and not _DECIMAL_POINT.search(text)
    if is_ambiguous or text.translate(_DELETE_NUMERIC_CHARACTERS) or re.search(r"\x000\d", text):
        return None
    try:  # pd.to_numeric does not round to the nearest float.
        values = np.array(["nan" if cell in ("", "NA") else cell for cell in cells], dtype=float)
    except ValueError:
        return None
    if "." in text:
        file_marks.add(".")
    return _downcast(values) if "." in text or not (np.abs(values) >= 2**53).any() else None


def _resolve_decimal_mark(
    column: _RawColumn, requested: str | None, file_marks: set[str], table: Table
) -> str:
    """Resolve a column's decimal mark. `file_marks` are the unambiguous columns' marks."""
    sep = table.sep
    notes = table.notes
    if requested is not None and requested not in column.decimal_marks:
        invalid_index = next(
            i for i, text in column.texts.items() if not _NUMBER[requested].fullmatch(text)
        )
        raise PanelError(
            f"{column.describe_cell(invalid_index)}, is not a number with decimal={requested!r}."
        )
    if column.decimal_marks == {","} and len(file_marks) > 1:
        notes.append(f"{column.name!r} is read with decimal commas; other columns have points.")
    if requested or len(column.decimal_marks) == 1:
        return requested or min(column.decimal_marks)
    # Only values such as 1,234 and 1.234 are valid under both marks.
    index_by_mark = {mark: i for i, text in column.texts.items() for mark in ".," if mark in text}
    if not index_by_mark or (
        set(index_by_mark) == {"."} and (sep == "," or ("," not in file_marks and sep != ";"))
    ):
        return "."
    cell = column.describe_cell(min(index_by_mark.values()))
    message = f"{cell}, is ambiguous: its mark may separate thousands."
    if len(file_marks) != 1:
        raise PanelError(
            f"{message} Say which is the decimal mark with decimal='.' or decimal=','."
        )
    if set(index_by_mark) != file_marks:
        interpretation = (
            f"It is read as thousands, as other columns have the decimal mark {min(file_marks)!r}."
        )
        notes.append(f"{message} {interpretation}")
    return min(file_marks)


def _parse_numbers(column: _RawColumn, decimal: str) -> pd.Series:
    """Read numbers. Integers that are too long for a float stay exact."""
    translation = str.maketrans(decimal, ".", _DIGIT_SEPARATORS + ("," if decimal == "." else "."))
    values = [np.nan if isinstance(cell, str) else cell for cell in column.cells]
    for i, text in column.texts.items():
        digits = text.translate(translation)
        values[i] = int(digits) if re.fullmatch(r"[-+]?\d{1,18}", digits) else float(digits)
    observed = [value for value in values if not pd.isna(value)]
    if (
        all(isinstance(v, int) for v in observed)
        and 2**53 <= max(map(abs, observed), default=0) < 2**63
    ):
        exact = pd.array([None if pd.isna(value) else value for value in values], "Int64")
        return column.expand(exact if len(observed) < len(values) else values)
    return column.expand(_downcast(np.array(values, dtype=float)))


def _parse_entities(column: _RawColumn) -> pd.Series:
    """Parse entity labels. "NA" is not missing, since it is Namibia's code."""
    texts = [str(cell) for cell in column.cells]
    if not any(isinstance(cell, str) for cell in column.cells):
        return column.expand(column.cells)
    if all(re.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0*)?", text) for text in texts):
        return column.expand([int(text.split(".")[0]) for text in texts])
    return column.expand([text or np.nan for text in texts])


def _parse_text(column: _RawColumn) -> pd.Series:
    """Parse text. "None" may be an answer, "Nan" a province, and "NA" a two-letter code."""
    is_codes = all(len(text) == 2 for text in column.texts.values())
    missing_cells = {
        c for i, c in enumerate(column.cells) if isinstance(c, str) and i not in column.texts
    }
    missing_cells -= {"None", "none", "NONE", "Nan", "Na", "Null"}
    if is_codes:
        missing_cells.discard("NA")
    if "+" in column.cells:
        missing_cells -= {"-", "--"}
    return column.expand([np.nan if cell in missing_cells else cell for cell in column.cells])


def _parse_times(column: _RawColumn, dayfirst: bool | None) -> pd.Series:
    """Read the World Bank's periods, or dates in the one order of day and month that fits."""
    texts = [cell if isinstance(cell, str) else "" for cell in column.cells]
    if all(re.fullmatch(r"\d{4}\w* \[\w+\]", text) for text in texts):
        return column.expand([int(t[:4]) if t[4] == " " else t.split()[0] for t in texts])
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", text) for text in texts):
        formats = ["ISO8601"]
    elif all(map(_DATE.fullmatch, texts)):
        texts = [_DATE.sub(r"\1/\2/\3", text) for text in texts]
        formats = [
            date_format
            for is_day_first, date_format in _DATE_FORMATS.items()
            if dayfirst in (is_day_first, None)
        ]
    else:
        return _parse_text(column)
    candidates = [
        pd.to_datetime(texts, format=date_format, errors="coerce") for date_format in formats
    ]
    dates, *alternatives = sorted(candidates, key=lambda candidate: candidate.isna().sum())
    if dates.hasnans:
        cell = column.describe_cell(dates.isna().argmax())
        message = f"{cell}, is not a date with dayfirst={dayfirst}."
        raise PanelError(f"{message} Check its day and month, and save years in four digits.")
    if (
        alternatives
        and not alternatives[0].hasnans
        and (is_different := dates != alternatives[0]).any()
    ):
        cell = column.describe_cell(is_different.argmax())
        message = f"{cell}, is ambiguous: the day or month may come first."
        raise PanelError(f"{message} Say which with dayfirst=True or dayfirst=False.")
    return column.expand(list(dates))


def _parse_na_values(na_values: object, names: list[str]) -> dict[str, set[str]]:
    """Turn `na_values` into the codes of each column that it covers, as text."""
    codes_by_column = (
        na_values if isinstance(na_values, Mapping) else dict.fromkeys(names, na_values)
    )
    if unknown_names := [name for name in codes_by_column if name not in names]:
        raise PanelError(
            f"na_values names {unknown_names[0]!r}, not a column. "
            f"{suggest_name(unknown_names[0], names)}"
        )
    code_lists: Cell = {
        n: c if pd.api.types.is_list_like(c) else [c] for n, c in codes_by_column.items()
    }
    return {
        n: {str(c).strip() for c in code_lists[n]}
        for n in names
        if codes_by_column.get(n) is not None
    }


def _mask_codes(column: pd.Series, codes: set[str]) -> pd.Series:
    """Replace the declared missing-value `codes` in a parsed column by missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in column.cat.categories if str(c) in codes])
    if column.dtype.kind not in "iuf":
        return column.mask(column.astype(str).isin(codes))
    numbers = pd.to_numeric(pd.Series(list(codes)), errors="coerce").dropna()
    return column.mask(column.isin(numbers.astype("f4") if column.dtype == np.float32 else numbers))
