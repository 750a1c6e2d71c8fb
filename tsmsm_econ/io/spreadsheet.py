"""Excel and OpenDocument workbooks, through python-calamine."""

import datetime
import io
import re
import zipfile
from xml.etree import ElementTree

import numpy as np

from ..exceptions import PanelError
from ..validation import MAX_SHEET_CELLS, import_optional
from .layout import Cell, KeyColumns, Table, build_table

_CELL = rb'<c r="([A-Z]+)(\d+)"'
_DIMENSION = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_VALUE_CELL = re.compile(_CELL + rb"[^>]*(?<!/)>(?!</c>)")
# A formula without a stored result, as programs write them. calamine reads it as empty.
_UNCALCULATED_CELL = re.compile(_CELL + rb'(?![^>]*t="str")[^>]*><f\b(?:(?!</c>|<v>[^<]).)*</c>')


def read_spreadsheet(raw: bytes, keys: KeyColumns, sheet: str | None) -> Table:
    """Read the sheet that holds a panel."""
    workbook = import_optional("python_calamine", "files").load_workbook(io.BytesIO(raw))
    xml_by_sheet = _read_sheet_xml(raw)
    sheets: dict[str, list[list[Cell]]] = {}
    for name in workbook.sheet_names:
        rows = sheets[name] = []
        if sheet not in (None, name):
            continue
        xml = xml_by_sheet.get(name, b"")
        _check_sheet_size(name, xml)
        worksheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
        rows += worksheet.to_python(skip_empty_area=False, preserve_errors=True)
        for row, column in _locate_cells(_UNCALCULATED_CELL, xml if b"<f" in xml else b""):
            rows += [[] for _ in range(row - len(rows))]
            rows[row - 1] += [""] * (column - len(rows[row - 1]))
            rows[row - 1][column - 1] = "#UNCALCULATED!"
    rows = sheets[keys.select_table(sheets, sheet, "sheet")]
    numbered_rows = ((line, [*map(_normalise_cell, row)]) for line, row in enumerate(rows, 1))
    return build_table(numbered_rows, keys.find_header_row(rows) or 0, keys, sep=None, has_eol=True)


def _normalise_cell(value: Cell) -> Cell:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:
        return datetime.datetime(value.year, value.month, value.day)
    return getattr(value, "value", value)  # A `CellError` holds its text, such as #REF!.


def _read_sheet_xml(raw: bytes) -> dict[str, bytes]:
    """Return the XML of each sheet of an .xlsx workbook, by name; nothing for other formats."""
    if (
        not raw.startswith(b"PK")
        or "xl/workbook.xml" not in (archive := zipfile.ZipFile(io.BytesIO(raw))).namelist()
    ):
        return {}
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {
        item.get("Id"): re.sub("^(/xl/)?", "xl/", item.get("Target", "")) for item in relations
    }
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        item.attrib["name"]: archive.read(paths[value])
        for item in sheets
        for key, value in item.items()
        if key.endswith("}id") and value
    }


def _locate_cells(pattern: re.Pattern[bytes], xml: bytes) -> list[tuple[int, int]]:
    """Return the row and the column, from 1, of each cell that matches `pattern`."""
    return [
        (int(row), sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1])))
        for letters, row in pattern.findall(xml)
    ]


def _check_sheet_size(name: str, xml: bytes) -> None:
    """Reject a sheet whose values span over `MAX_SHEET_CELLS`, since the reader allocates them."""
    # The stated dimension is quick to read, but also counts cells that only have a format.
    for pattern in (_DIMENSION, _VALUE_CELL):
        cells = _locate_cells(pattern, xml)
        row_count, column_count = np.max([(0, 0), *cells], axis=0)
        if row_count * column_count <= MAX_SHEET_CELLS and (cells or pattern is _VALUE_CELL):
            return
    raise PanelError(
        f"The sheet {name!r} has values up to row {row_count:,} and column {column_count:,}, over "
        f"the limit of {MAX_SHEET_CELLS:,} cells. Clear the cells outside the table."
    )
