"""Parquet, Stata, SPSS, SAS and R data, each through a third-party reader."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.io import stata
lazy from rdata.parser import RData, RObject

from .._typing import Array, FloatArray
from ..exceptions import PanelError
from ..panel.periods import to_periods
from ..validation import check_column_names, format_list, import_optional
from .layout import Cell, KeyColumns, normalise_header
from .text import decode_text

# SPSS and SAS date formats. pyreadstat knows only some, and extending its list is global.
_DATE_FORMATS = (
    "[AEJS]?DATE|QYR|MOYR|WKYR|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR"
    "|QTRR?|MON(TH|NAME)|(YY)?WEEK[UVW]|(WEEK|WORD)DAT[EX]|(WEEK|JUL)?DAY|DOWNAME|JULIAN"
    "|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|(B|E|IS)8601DA"
)
_DATETIME_FORMATS = (
    "DATETIME|YMDHMS|(DATE|MDY)AMPM|DT(DATE|MONYY|YEAR|YYQC)|NLDATM|(B|E|IS)8601D[NTXZ]"
)
_TIME_FORMATS = "D?TIME|HHMM|TOD|TIMEAMPM|(B|E|IS)8601TM"
Attributes = Mapping[str, Any]
_BASE_NAMESPACE, _UNBOUND, _NULL = (code.to_bytes(4, "big") for code in (250, 252, 254))


@dataclass(frozen=True)
class FrameReader:
    """Reads a typed file into a frame, column by column, and appends remarks to `notes`."""

    keys: KeyColumns
    encoding: str | None
    notes: list[str]

    def read(self, raw: bytes, file_format: str) -> pd.DataFrame:
        """Read a Stata, Parquet, SPSS or SAS file.

        Parquet's index levels become columns, and declared missing values in SPSS and SAS become
        NaN.
        """
        if file_format == "Stata":
            return self._read_stata(raw)
        if file_format == "Parquet":
            import_optional("pyarrow", "files")
            frame = pd.read_parquet(io.BytesIO(raw))
            index_names = [
                level for level in frame.index.names if level is not None and level not in frame
            ]
            return frame.reset_index(index_names) if index_names else frame
        reader_name = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}[
            file_format
        ]
        reader = getattr(import_optional("pyreadstat", "files"), reader_name)
        frame, metadata = reader(
            io.BytesIO(raw), disable_datetime_conversion=True, encoding=self.encoding
        )
        for column in frame.select_dtypes("number"):
            format_name = metadata.original_variable_types[column] or ""
            frame[column] = _convert_dates(frame[column], format_name, file_format)
        for column, labels in metadata.variable_value_labels.items():
            frame[column] = self._apply_value_labels(frame[column], labels)
        return frame

    def _read_stata(self, raw: bytes) -> pd.DataFrame:
        """Read Stata's values, and then apply each column's own format or labels."""
        with stata.StataReader(io.BytesIO(raw)) as reader:
            frame = reader.read(convert_dates=False, convert_categoricals=False)
            labels = reader.value_labels()
            # pandas' public interface converts all columns or none, hence its private members.
            columns = zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True)
            is_undeclared = reader._format_version < 118
        # Widen integers, since the square of an int8 would overflow.
        frame = frame.astype({n: "int64" for n, dtype in frame.dtypes.items() if dtype.kind == "i"})
        for name, format_name, label_set in columns:
            if is_undeclared and label_set in labels:
                labels_by_code = self._decode(pd.Series(labels[label_set])).to_dict()
            else:
                labels_by_code = labels.get(label_set, {})
            if is_undeclared and frame[name].dtype.kind not in "if":
                frame[name] = self._decode(frame[name])
            if re.match("%t[cdwmqh]|%d", format_name):
                try:
                    frame[name] = stata._stata_elapsed_date_to_datetime_vec(
                        frame[name], format_name
                    )
                except ValueError, OverflowError:
                    self.notes.append(
                        f"{name!r} is outside the range of dates, and is read as numbers."
                    )
            elif labels_by_code:
                frame[name] = self._apply_value_labels(frame[name], labels_by_code)
        if self.encoding and not is_undeclared and codecs.lookup(self.encoding).name != "utf-8":
            raise PanelError(
                "encoding= does not apply to Stata 14 or later, which is UTF-8. Remove it."
            )
        return frame

    def _decode(self, column: pd.Series) -> pd.Series:
        """Decode a column that pandas read as Latin-1, by its own encoding."""
        values = [value for value in column.dropna().unique() if not value.isascii()]
        raw = b"\n\r".join(value.encode("latin-1") for value in values)
        return column.replace(
            dict(zip(values, decode_text(raw, self.encoding).split("\n\r"), strict=False))
        )

    def _apply_value_labels(self, codes: pd.Series, labels: dict[Cell, str]) -> pd.Series:
        """Convert a fully labelled column to categories, unless it is 0/1 or the time column."""
        used_codes = sorted(codes.dropna().unique().tolist())
        used_labels = [labels.get(code) for code in used_codes]
        column = normalise_header(codes.name)
        is_dummy = set(used_codes) <= {0, 1} and column != normalise_header(self.keys.entity)
        if None in used_labels or is_dummy:
            return codes
        categories = pd.Series(pd.Categorical(codes, used_codes), codes.index)
        if column == normalise_header(self.keys.time):
            # Stata's `encode` assigns consecutive codes in alphabetical order, so use the labels if
            # they give different periods. `PanelError` means that the labels or codes are not
            # times.
            with suppress(PanelError):
                by_label, by_code = (
                    to_periods(pd.Index(x), column)[0] for x in (used_labels, used_codes)
                )
                return codes.map(labels) if (by_label != by_code).any() else codes
        elif len(set(used_labels)) == len(used_labels):
            return categories.cat.rename_categories(used_labels)
        self.notes.append(
            f"{codes.name!r} keeps its codes, whose labels are {format_list(used_labels, 30)}."
        )
        return codes if column == normalise_header(self.keys.time) else categories

    def read_r(self, raw: bytes, stem: str, sheet: str | None) -> pd.DataFrame:
        """Read the data frame that holds a panel. Other objects, such as models, are ignored."""
        rdata = import_optional("rdata", "files")
        classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
            "data.frame": self._convert_data_frame,
            "Date": lambda values, _: pd.to_datetime(_convert_floats(values), unit="D"),
            "POSIXct": lambda values, attributes: _convert_posixct(values, attributes, self.notes),
            "integer64": _convert_integer64,
            "ts": lambda values, _: values,
            **dict.fromkeys(("haven_labelled", "labelled"), _convert_labelled),
        }
        frames = {}
        # rdata warns of tibbles and of file extensions, and returns bytes that it cannot decode.
        with warnings.catch_warnings(record=True, action="always") as caught:
            parsed = _parse_r_data(raw)
            for name, item in _list_objects(parsed.object, stem):
                if b"data.frame" in _get_r_classes(item):
                    single_object = rdata.parser.RData(parsed.versions, parsed.extra, item)
                    encoding = self.encoding or parsed.extra.encoding or "utf-8"
                    frames[name] = rdata.conversion.convert(
                        single_object, classes, default_encoding=encoding
                    )
        if any("while decoding" in str(warning.message) for warning in caught):
            raise PanelError(f"Some text is not {encoding}. Give encoding=, such as 'cp1252'.")
        if not frames:
            raise PanelError("The file holds no data frame.")
        headers = {name: [list(frame.columns)] for name, frame in frames.items()}
        return frames[self.keys.select_table(headers, sheet, "data frame")]

    def _convert_data_frame(self, columns: Attributes, attributes: Attributes) -> pd.DataFrame:
        names = list(map(str, attributes["names"]))
        check_column_names(names)
        frame = {}
        for name, values in zip(names, columns.values(), strict=True):
            if isinstance(values, tuple):
                frame[name] = self._apply_value_labels(pd.Series(values[0], name=name), values[1])
            elif isinstance(values, list):
                frame[name] = pd.Series(values, dtype=object)
            elif isinstance(values, pd.DataFrame):
                frame |= {f"{name}.{subname}": subcolumn for subname, subcolumn in values.items()}
            elif np.ndim(values) == 2:  # A matrix, such as scale() returns.
                matrix_columns = _convert_floats(values).T
                labels = (
                    [name]
                    if len(matrix_columns) == 1
                    else [f"{name}.{i + 1}" for i in range(len(matrix_columns))]
                )
                frame |= dict(zip(labels, map(pd.Series, matrix_columns), strict=True))
            elif np.ma.is_masked(values) and values.dtype.kind in "ib":
                nullable_dtype = "Int64" if values.dtype.kind == "i" else "boolean"
                frame[name] = pd.Series(values.data, dtype=nullable_dtype).mask(values.mask)
            elif isinstance(values, np.ndarray) and values.dtype.kind == "f":
                frame[name] = pd.Series(_convert_floats(values))
            else:
                frame[name] = pd.Series(values if hasattr(values, "isna") else np.asarray(values))
        return pd.DataFrame(frame)


def _convert_dates(values: pd.Series, format_name: str, file_format: str) -> pd.Series:
    """Turn SPSS's seconds since 1582, and SAS's days or seconds since 1960, into dates.

    A YEAR or MONTH column whose values are all in 0-12 or 1900-2099 is not converted.
    """
    format_name = format_name.upper().rstrip("0123456789.")
    observed = values.dropna()
    if re.fullmatch(_TIME_FORMATS, format_name) and observed.between(0, 86_399).all():
        return pd.to_datetime(values, unit="s").dt.time
    is_year_or_month = (
        format_name in ("YEAR", "MONTH") and observed.isin([*range(13), *range(1900, 2100)]).all()
    )
    if is_year_or_month or not re.fullmatch(f"{_DATE_FORMATS}|{_DATETIME_FORMATS}", format_name):
        return values
    seconds_per_unit = (
        1 if file_format == "SPSS" or re.fullmatch(_DATETIME_FORMATS, format_name) else 86_400
    )
    unix_seconds = (
        values * seconds_per_unit - (141_428 if file_format == "SPSS" else 3_653) * 86_400
    )
    return pd.Series((unix_seconds * 1000).round().to_numpy().astype("M8[ms]").astype("M8[us]"))


def _parse_r_data(raw: bytes) -> RData:
    """Parse R data. Type codes 250 and 252 (in saved models), which rdata rejects, become NULL."""
    parser = import_optional("rdata", "files").parser
    try:
        return parser.parse_data(raw)
    except ValueError:
        if not raw.startswith((b"RDX2\nX\n", b"RDX3\nX\n")):
            raise

    # The public parser has no hook, so this uses a private module; setup.cfg caps rdata's version.
    class LenientParser(import_optional("rdata.parser._xdr", "files").ParserXDR):  # type: ignore[misc]
        def parse_R_object(self, *args: object, **options: object) -> RObject:
            with self.file.getbuffer() as view:
                offset = self.file.tell()
                if view[offset : offset + 4] in (_UNBOUND, _BASE_NAMESPACE):
                    view[offset : offset + 4] = _NULL
            return super().parse_R_object(*args, **options)

    parser_options = {"expand_altrep": True, "altrep_constructor_dict": parser.DEFAULT_ALTREP_MAP}
    return LenientParser(memoryview(raw)[7:], **parser_options).parse_all()


def _iterate_pairlist(item: Any) -> Iterator[tuple[str, RObject]]:
    """Yield the (tag, value) pairs of an R pairlist."""
    while item is not None and item.info.type.name == "LIST":
        yield (item.tag.referenced_object or item.tag).value.value.decode(), item.value[0]
        item = item.value[1]


def _list_objects(root: RObject, name: str) -> list[tuple[str, RObject]]:
    """Return the (name, object) pairs of a workspace or named list, or else `(name, root)`."""
    names = dict(_iterate_pairlist(root.attributes)).get("names")
    if root.info.type.name == "VEC" and names and not _get_r_classes(root):
        return [
            (label.value.decode(), value)
            for label, value in zip(names.value, root.value, strict=True)
        ]
    return list(_iterate_pairlist(root)) or [(name, root)]


def _get_r_classes(item: RObject) -> list[bytes]:
    classes = dict(_iterate_pairlist(item.attributes)).get("class")
    return [name.value for name in classes.value] if classes else []


def _convert_floats(values: Array) -> FloatArray:
    """Return floats, with R's NA (a signalling NaN that triggers warnings) as a quiet NaN."""
    floats: FloatArray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _convert_integer64(values: FloatArray, _: Attributes) -> Array:
    """Decode bit64, which stores int64 in the bits of a float, and NA as the minimum int64."""
    integers = np.ascontiguousarray(values, dtype=float).view(np.int64)
    return np.ma.masked_equal(integers, np.iinfo(np.int64).min)


def _convert_posixct(
    values: FloatArray, attributes: Attributes, notes: list[str]
) -> pd.DatetimeIndex:
    """Convert POSIXct to local dates or zone-aware times.

    Naive local times would be ambiguous at the end of daylight saving time.
    """
    times = pd.to_datetime(_convert_floats(values), unit="s", utc=True)
    zone = attributes.get("tzone", [""])[0]
    local = times.tz_convert(str(zone or "UTC"))
    times_of_day = set(local.dropna().time)
    if not zone and any(time.hour for time in times_of_day):
        # Local midnights, at offsets of -10 to 13 hours. Daylight saving shifts them 1 hour.
        days = (local + pd.Timedelta(hours=13)).floor("D")
        is_date = np.ptp((days - local).dropna()) <= pd.Timedelta(hours=1)
        is_date &= days.nunique() == local.nunique()
        interpretation = "rounded to midnight" if is_date else "read in UTC"
        notes.append(f"Times such as {local.min()} have no time zone, and are {interpretation}.")
        if is_date:
            local = days
    return local.tz_localize(None) if len(times_of_day) <= 1 or zone in ("", "UTC") else local


def _convert_labelled(
    values: Array, attributes: Attributes
) -> Array | tuple[FloatArray, dict[float, str]]:
    """Pair haven's codes with their labels, without the values that SPSS declares missing."""
    if np.asarray(values).dtype.kind not in "if":
        return values
    codes = _convert_floats(values)
    low, high = np.asarray(attributes.get("na_range", [np.inf, np.inf]))
    is_declared_missing = np.isin(codes, attributes.get("na_values", []))
    codes[is_declared_missing | ((codes >= low) & (codes <= high))] = np.nan
    if not hasattr(labels := attributes.get("labels", ()), "coords"):
        return codes
    names = map(str, labels.coords[labels.dims[0]].values)
    return codes, dict(zip(labels.values.tolist(), names, strict=True))
