"""Delimited text: its encoding, its delimiter, and its lines as rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import chardet

from ..diagnostics import emit_checks, make_diagnostic
from ..exceptions import PanelError
from ..validation import MAX_FILE_BYTES
from .layout import MAX_HEADER_ROWS, KeyColumns, Table, build_table

_WINDOWS_ENCODINGS = ["cp1252", "cp1250", "cp1251"]
_ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    *_WINDOWS_ENCODINGS,
]
# Eurostat packs its keys into the first field: "freq,unit,geo\TIME_PERIOD".
_EUROSTAT = re.compile(r"[\w,]+(\\\w+) ?\t")


def read_text(raw: bytes, keys: KeyColumns, sep: str | None, encoding: str | None) -> Table:
    """Read the table in a text file."""
    text = decode_text(raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    # Fixed-width exports pad text with NUL. Anywhere else, it means binary data or corruption.
    if "\0" in text and "\0" in (text := re.sub(r"(?<=[^\W\d])\0+(?=[,;\t|\r\n])", "", text)):
        raise PanelError("The file is not text, nor any other format that read_panel knows.")
    if eurostat_match := _EUROSTAT.match(text):
        text = text.replace(eurostat_match[1], "", 1)
        text = re.sub(r"(?m)^[^\t\n]+", lambda first_field: first_field[0].replace(",", "\t"), text)
        text = re.sub(r"(?<=[\d:]) (?=[A-Za-z]+\b)", " |", text)  # Here any letters are a flag.
    # The delimiter is the one that gives a header. Title lines would mislead `csv.Sniffer`.
    first_lines = text[: 2**17].splitlines(keepends=True)[:MAX_HEADER_ROWS]
    rows_by_delimiter = {
        delimiter: list(csv.reader(first_lines, delimiter=delimiter, skipinitialspace=True))
        for delimiter in sep or ",;\t|"
    }
    sep = sep or next(
        (
            delimiter
            for delimiter, first_rows in rows_by_delimiter.items()
            if keys.find_header_row(first_rows) is not None
        ),
        " ",
    )
    is_spaced = sep not in "".join(first_lines).replace(f"{sep} ", "")
    rows = _iterate_records(text, sep, is_spaced)
    first_rows = list(islice(rows, MAX_HEADER_ROWS))
    header_index = keys.find_header_row([row for _, row in first_rows], spaced=sep == " ")
    if header_index is None:
        raise keys.make_header_error(list(chain(*rows_by_delimiter.values())))
    header, *next_rows = (row for _, row in first_rows[header_index : header_index + 4])
    # R's write.table writes no header for row names. With sep=",", they must be quoted numbers.
    widths = {len(row) for row in next_rows}
    is_wider = widths == {len(header) + 1} and any(row[-1] for row in next_rows)
    is_unique = is_wider and len({row[0] for row in next_rows}) == len(next_rows)
    if is_unique and (sep != "," or re.search(r'(?m)^"\d+"', text[: 2**16])):
        header.insert(0, "row_name")
    has_eol = text.endswith(("\n", "\r"))
    return build_table(chain(first_rows, rows), header_index, keys, sep, has_eol)


def decode_text(raw: bytes, requested_encoding: str | None) -> str:
    """Decode bytes, with a warning if chardet chose a Windows code page."""
    guess = chardet.detect(
        raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    encoding = requested_encoding or guess["encoding"] or "utf-8"
    text = raw.decode(encoding)
    if requested_encoding is None and encoding in _WINDOWS_ENCODINGS and not text.isascii():
        example = re.findall(r"\w*[^\0-\x7f]\w*", text)[0]
        message = (
            f"The text is not UTF-8. It is read as {encoding}, with words such as {example!r}."
        )
        emit_checks([make_diagnostic("file-encoding", True, message)])
    return text


def _iterate_records(text: str, sep: str, is_spaced: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each record, with the line on which it starts."""
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # Smaller than a StringIO.
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = 1
    width = 0
    # A WKT geometry can exceed the default field size limit.
    previous_limit = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        for row in reader:
            width = max(width, len(row) if reader.line_num == line or row[-1] else 0)
            if reader.line_num > line and _has_unclosed_quote(row, sep, width, is_spaced):
                message = f'A quotation mark (") on line {line} runs on over the rows below it.'
                advice = "Close it, double it or remove it; replace a ditto mark by its value."
                raise PanelError(f"{message} {advice}")
            yield line, row
            line = reader.line_num + 1
    finally:
        csv.field_size_limit(previous_limit)


def _has_unclosed_quote(row: list[str], sep: str, width: int, is_spaced: bool) -> bool:
    """Return whether a multi-line record is several `width`-field rows with an unclosed quote.

    A delimiter before a space counts as prose, unless all delimiters have one (`is_spaced`).
    """
    text = sep.join(cell if "\n" in cell else "0" for cell in row)
    lines = (text if is_spaced else text.replace(f"{sep} ", "")).split("\n")
    counts = Counter(line.count(sep) for line in lines if sep in line and re.search(r"\d", line))
    is_table = any(
        delimiter_count > 1 and line_count > 3 for delimiter_count, line_count in counts.items()
    )
    return is_table or counts[width - 1] > (len(row) == width)
