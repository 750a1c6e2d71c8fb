"""Read the data sets inside Python wheels and installed R packages."""

import lzma
import zipfile
import zlib
from pathlib import Path

import pandas as pd
import rdata

OUTPUT = Path(__file__).resolve().parents[1] / "tsmsm_econ" / "datasets"


def from_wheel(wheel: Path, member: str, compression: str | None = None) -> pd.DataFrame:
    """Read a CSV file inside a wheel."""
    with zipfile.ZipFile(wheel) as archive, archive.open(member) as file:
        return pd.read_csv(file, compression=compression)


def from_r_package(folder: Path, name: str) -> pd.DataFrame:
    """Read a lazy-loaded data set, given the installed R package's folder."""
    index = rdata.read_rds(folder / "data" / "Rdata.rdx")
    start, size = (int(value) for value in index["variables"][name])
    # An entry is four bytes of length and then zlib's stream, or "Z" and a raw LZMA2 stream.
    entry = (folder / "data" / "Rdata.rdb").read_bytes()[start + 4 : start + size]
    if entry[:1] == b"Z":
        filters = [{"id": lzma.FILTER_LZMA2, "preset": 9}]
        raw = lzma.decompress(entry[1:], lzma.FORMAT_RAW, filters=filters)
    else:
        raw = zlib.decompress(entry)
    parsed = rdata.parser.parse_data(raw, extension=".rds")
    return rdata.conversion.convert(parsed, default_encoding="utf-8")


def write(frame: pd.DataFrame, name: str) -> None:
    """Write a panel into the package."""
    frame.to_csv(OUTPUT / f"{name}.csv", index=False, lineterminator="\n")
    print(f"{name}: {frame.iloc[:, 0].nunique()} entities, {len(frame)} rows")
