"""`read_panel`: read and decompress a file, dispatch on its format, and parse the table."""

import io
import os
import re
import tarfile
import zipfile
from pathlib import Path, PurePath
from typing import IO, Any

import pandas as pd
from xopen import xopen

from ..exceptions import PanelError, TsmsmError
from ..panel.periods import to_periods
from ..validation import MAX_FILE_BYTES, check_choice, check_flag, format_list, import_optional
from .aggregates import skip_rows_without_keys, skip_totals
from .layout import KeyColumns, convert_frame, reshape_to_long
from .spreadsheet import read_spreadsheet
from .statistical import FrameReader
from .text import read_text
from .values import parse_table

# Each format's magic bytes, suffixes, and which of `sep`, `encoding` and `sheet` it takes.
_FORMATS = {
    "a spreadsheet": ((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), (".xlsx", ".xlsb", ".ods"), {"sheet"}),
    "Parquet": ((b"PAR1\x15",), (".parquet",), set[str]()),
    "Stata": ((b"<stata_dta>",), (".dta",), {"encoding"}),
    "SPSS": ((b"$FL2@(#)", b"$FL3@(#)"), (".sav", ".zsav"), {"encoding"}),
    "SAS": ((), (".sas7bdat",), {"encoding"}),
    "SAS transport": ((b"HEADER RECORD*******LIB",), (), {"encoding"}),
    "R data": ((b"X\n\0", b"RDX2\n", b"RDX3\n"), (".rds", ".rda", ".rdata"), {"encoding", "sheet"}),
    "text": ((), (), {"sep", "encoding"}),
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype", "content.xml", "xl/workbook.xml"}


def read_panel(
    path: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    entity: str,
    time: str,
    wide: bool = False,
    na_values: object = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a panel from text, a spreadsheet, Stata, SPSS, SAS, Parquet or R data (or an archive).

    The header is the first row that names both `entity` and `time`, in any letter case. Every row
    and value below it is in the frame, or is recorded in ``attrs["skipped"]`` (titles, footnotes)
    or ``attrs["notes"]`` (ambiguous values), or raises an error. The limit is 1 GB.

    Parameters
    ----------
    path : str, path or open file
        The file.
    entity, time : str
        The columns. They are named as given here; if both are given in lower case and neither
        matches a header exactly, every header is converted to lower case.
    wide : bool
        Whether the periods are column headers, as in World Bank, IMF and Eurostat downloads. They
        become the column `time`, and each indicator becomes a column.
    na_values : value, list or dict, optional
        Codes for missing, such as ``[-66, -77, -88]``; a dict gives them by column. A model
        rejects a column that seems to hold undeclared codes; ``[]`` confirms its values.
    sep : str, optional
        A text file's delimiter. Default: the comma, semicolon, tab, bar or space that fits.
    decimal : {".", ","}, optional
        The decimal mark, if it cannot be inferred from the numbers.
    dayfirst : bool, optional
        Whether 03/04/2001 is in April, if it cannot be inferred from the dates.
    encoding : str, optional
        For text, Stata, SPSS, SAS and R. Default: the file's own, or else a guess with a warning.
    sheet : str, optional
        The sheet, the R object or the file in an archive, where several hold a panel.

    Returns
    -------
    DataFrame
        The file's rows in order, with `entity` and `time` among the columns.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> tm.datasets.load_turnout().to_csv("turnout.csv", sep=";", decimal=",", index=False)
    >>> tm.read_panel("turnout.csv", entity="state", time="year").shape
    (1128, 6)
    """
    check_choice("decimal", decimal, (".", ",", None))
    if dayfirst is not None:
        check_flag("dayfirst", dayfirst)
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise ValueError(f"sep must be one character; got {sep!r}.")
    keys = KeyColumns(entity, time, check_flag("wide", wide))
    raw, name = _read_source(path)
    if hasattr(path, "read") and isinstance(path.read(0), str):
        if encoding is not None:
            raise ValueError("encoding= does not apply to an open text file. Give it to open().")
        encoding = "utf-8"
    kind = "a compressed file"
    try:
        raw, name, sheet = _extract_member(
            _read_bytes(xopen(io.BytesIO(raw), "rb", threads=0)), name, sheet
        )
        kind = _detect_format(raw, name)
        for option, value in {"sep": sep, "encoding": encoding, "sheet": sheet}.items():
            if value is not None and option not in _FORMATS[kind][2]:
                raise PanelError(f"{option}= does not apply to {name}, which is {kind}. Remove it.")
        if kind == "text":
            table = read_text(raw, keys, sep, encoding)
        elif kind == "a spreadsheet":
            table = read_spreadsheet(raw, keys, sheet)
        else:
            reader = FrameReader(keys, encoding, [])
            frame = (
                reader.read_r(raw, PurePath(name).stem, sheet)
                if kind == "R data"
                else reader.read(raw, kind)
            )
            table = convert_frame(frame, keys, reader.notes)
    except TsmsmError, ImportError, MemoryError, Warning:
        raise
    except UnicodeError as error:
        raise PanelError(
            f"{name} is not text in this encoding ({error}). Give encoding=."
        ) from None
    except Exception as error:  # Each reader raises different exceptions for a damaged file.
        advice = "It may be damaged, or need another encoding=. Otherwise, save it as CSV."
        raise PanelError(f"Cannot read {name} as {kind}: {error}. {advice}") from error
    table = skip_rows_without_keys(table, keys)
    if table.cells.empty:
        raise PanelError(f"{name} has a header and no rows.")
    del raw
    table, attrs = reshape_to_long(table, keys) if wide else (table, {})
    frame = parse_table(table, keys, na_values, decimal, dayfirst)
    frame = skip_totals(frame, table, keys)
    to_periods(pd.Index(frame[time].unique()), time)
    frame.attrs |= {"skipped": table.skipped, "notes": table.notes} | attrs
    return frame


def _read_source(path: object) -> tuple[bytes, str]:
    """Return the contents and the name of a path, a Parquet directory, or an open file."""
    if hasattr(path, "read"):
        return _read_bytes(path), PurePath(str(getattr(path, "name", "the file"))).name
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"Give read_panel a path or an open file; got a {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_dir():
        if not any(file.rglob("*.parquet")):
            raise PanelError(f"{file} is a directory without Parquet files. Name a file in it.")
        import_optional("pyarrow", "files")
        return pd.read_parquet(file).to_parquet(), file.name
    _check_size(file.stat().st_size)
    with file.open("rb") as stream:
        return _read_bytes(stream), file.name


def _read_bytes(file: Any) -> bytes:
    """Read in chunks, since one read of the size limit would allocate it. Text becomes UTF-8."""
    buffer = io.BytesIO()
    while chunk := file.read(2**22):
        buffer.write(chunk.encode() if isinstance(chunk, str) else chunk)
        _check_size(buffer.tell())
    if buffer.tell() == 0:
        raise PanelError("The file is empty.")
    return buffer.getvalue()


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        advice = "Read the columns that you need with pandas or polars, and pass on the frame."
        raise PanelError(f"The file is over the limit of 1 GB, unpacked. {advice}")


def _extract_member(raw: bytes, name: str, sheet: str | None) -> tuple[bytes, str, str | None]:
    """Return the data file in a zip or tar archive, its name, and `sheet` unless it named that."""
    if tarfile.is_tarfile(io.BytesIO(raw)):
        tar = tarfile.TarFile(fileobj=io.BytesIO(raw))
        names = [entry.name for entry in tar if entry.isfile()]
        open_member: Any = tar.extractfile
    elif raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _check_size(sum(entry.file_size for entry in archive.infolist()))
        names = [entry for entry in archive.namelist() if not entry.endswith("/")]
        open_member = archive.open
    else:
        names = []
    if not names or _WORKBOOK_MEMBERS & set(names):
        return raw, re.sub(r"(?i)\.(gz|gzip|bz2|xz|zst)$", "", name), sheet
    # The World Bank adds two metadata files, and macOS its resource forks.
    data_names = [
        entry for entry in names if not re.search(r"(^|/)(Metadata_|\._)|^__MACOSX/", entry)
    ]
    if sheet not in names and len(data_names) != 1:
        raise PanelError(f"{name} holds {format_list(names, 12)}. Name one with sheet=.")
    member, sheet = (sheet, None) if sheet in names else (data_names[0], sheet)
    return _read_bytes(open_member(member)), PurePath(member).name, sheet


def _detect_format(raw: bytes, name: str) -> str:
    """Identify a file's format by its magic bytes, or else by its suffix."""
    kinds = [kind for kind, (signatures, _, _) in _FORMATS.items() if raw.startswith(signatures)]
    kinds += [
        kind for kind, (_, suffixes, _) in _FORMATS.items() if name.lower().endswith(suffixes)
    ]
    return [*kinds, "text"][0]
