"""The saved file: a zip of `manifest.json` and NumPy arrays, without pickle and without formulas.

Each estimator serialises its results to a nested dict, the saved state, and restores them from the
state of any format version. Decoding builds only the types that this module names.
"""

import datetime
import decimal
import json
import math
import os
import re
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from .._typing import Array, Label
from .._version import __version__
from ..atomic_write import write_atomic
from ..exceptions import TsmsmError
from ..validation import (
    MAX_ARCHIVE_BYTES,
    MAX_COMPRESSION_RATIO,
    MAX_MANIFEST_BYTES,
    UNCHECKED_ARCHIVE_BYTES,
    check_limit,
)

FORMAT = "tsmsm_econ results"
VERSION = 4

SavedState = dict[str, Any]


class CorruptArchiveError(Exception):
    """The file is not a complete, consistent archive of results."""


class ArchiveSizeError(Exception):
    """The archive's uncompressed size exceeds a limit."""


class NewerFormatError(Exception):
    """The file has a format version or record kind that requires a later release."""


def save(
    path: str | os.PathLike[str], state: SavedState, build: Callable[[int, SavedState], object]
) -> None:
    """Write `state` to a temporary file, verify that `build` restores it, and rename it `path`."""
    writer = StateEncoder()
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "contents": writer.encode(state),
        "text_columns": writer.text_columns,
    }
    text = json.dumps(manifest, allow_nan=False)

    def write_archive(stream: BinaryIO) -> None:
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("manifest.json", text)
            for number, array in enumerate(writer.arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    try:
        write_atomic(path, write_archive, verify=lambda written: load(written, build))
    except TsmsmError as error:
        raise TsmsmError(
            f"{Path(path).name} was not saved, as it would not load again ({error.__cause__}). "
            "Fit on fewer columns, with text or numbers as labels, or with fewer replicates."
        ) from error


def load[Built](path: str | os.PathLike[str], build: Callable[[int, SavedState], Built]) -> Built:
    """Read `path` with `build`. Only failed integrity checks are reported as damage."""
    name = Path(path).name
    try:
        version, encoded, arrays = _read_archive(path)
        if version > VERSION:
            raise NewerFormatError(f"version {version}, where this one reads up to {VERSION}")
        return build(version, decode(encoded, arrays))
    except ArchiveSizeError as error:
        raise TsmsmError(f"{name} is too large to be saved results: {error}.") from error
    except CorruptArchiveError as error:
        raise TsmsmError(
            f"{name} is truncated or damaged, or was not written by results.save() ({error}). "
            "Copy it again, or fit and save again."
        ) from error
    except NewerFormatError as error:
        raise TsmsmError(
            f"{name} is in a newer format than tsmsm_econ {__version__} knows: {error}. Upgrade "
            "the package."
        ) from None
    except OSError, MemoryError:
        raise
    except Exception as error:
        raise TsmsmError(
            f"{name} passes its checksums, but tsmsm_econ {__version__} failed to read it "
            f"({error!r}). Unless it was edited, the fault is the package's: keep the file, and "
            "report this message."
        ) from error


def _read_archive(path: str | os.PathLike[str]) -> tuple[int, Any, dict[str, Array]]:
    """Return the format's version, the contents' JSON, and the arrays by name."""
    with Path(path).expanduser().open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                _check_archive_size(archive, os.fstat(stream.fileno()).st_size)
                manifest = json.loads(archive.read("manifest.json"))
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name: _read_array(archive, name) for name in names}
        # zipfile, json and NumPy raise these exceptions on malformed input.
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            ValueError,
            RuntimeError,
            SyntaxError,
            TypeError,
            tokenize.TokenError,
        ) as error:
            raise CorruptArchiveError(error) from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise CorruptArchiveError("another format")
    version = manifest.get("version")
    if not isinstance(version, int) or version < 1 or "contents" not in manifest:
        raise CorruptArchiveError("the manifest is incomplete")
    return version, manifest["contents"], arrays


def _check_archive_size(archive: zipfile.ZipFile, compressed_size: int) -> None:
    """Reject zip bombs. Zipfile reads at most a member's declared size, which bounds memory."""
    manifest = archive.getinfo("manifest.json")
    manifest_limit = min(MAX_MANIFEST_BYTES, max(2**24, 100 * manifest.compress_size))
    total_size = sum(member.file_size for member in archive.infolist())
    ratio_limit = max(UNCHECKED_ARCHIVE_BYTES, MAX_COMPRESSION_RATIO * compressed_size)
    for subject, size, limit in (
        ("its manifest", manifest.file_size, manifest_limit),
        ("it", total_size, min(MAX_ARCHIVE_BYTES, ratio_limit)),
    ):
        if size > limit:
            raise ArchiveSizeError(
                f"{subject} unpacks to {size / 2**20:,.0f} MB, "
                f"and the limit is {limit / 2**20:,.0f} MB"
            )
    compressions = {member.compress_type for member in archive.infolist()}
    if not compressions <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise CorruptArchiveError("another compression")


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read a .npy member, validating the size in its header before allocating memory."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
        data_size = archive.getinfo(name).file_size - member.tell()
        is_degenerate = max(shape, default=0) > 2**31 or dtype.itemsize == 0
        if is_degenerate or math.prod(shape) * dtype.itemsize != data_size:
            raise CorruptArchiveError(f"{name} is not of the size that it claims")
    with archive.open(name) as member:  # Reading to the end verifies the checksum.
        return np.lib.format.read_array(member, allow_pickle=False)


_SCALAR_DECODERS: dict[str, Callable[..., object]] = {
    "float": float,
    "timestamp": lambda text, zone: _convert_zone(pd.Timestamp(text), zone),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(
        ordinal=ordinal, freq=_parse_frequency(frequency)
    ),
    "decimal": decimal.Decimal,
    "interval": pd.Interval,
    "tuple": lambda *items: items,
    "time": datetime.time.fromisoformat,
    "bytes": bytes.fromhex,
    "uuid": uuid.UUID,
}


class StateEncoder:
    """Encodes values, collecting their arrays and the names of columns converted to text."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.text_columns: list[str] = []

    def encode(self, value: object) -> object:
        """Return JSON for a value: itself, a list, or {tag: arguments}."""
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        is_finite_float = isinstance(value, float) and math.isfinite(value)
        if value is None or isinstance(value, str | int) or is_finite_float:
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": [len(self.arrays) - 1]}
        tag, *arguments = self._decompose(value)
        return {tag: self.encode(arguments)}

    def _decompose(self, value: Any) -> tuple[object, ...]:
        """Return the value's type tag, followed by the arguments that `decode` needs."""
        match value:
            case dict():
                return "dict", list(value), list(value.values())
            case pd.DataFrame():
                return self._decompose_frame(value)
            case pd.RangeIndex():
                return "range", value.start, value.stop, value.step
            case pd.Index():
                return "index", list(value), value.name
            case pd.Series() if isinstance(value.dtype, pd.CategoricalDtype):
                codes = value.cat.codes.to_numpy()
                return "categorical", codes, list(value.cat.categories), value.cat.ordered
            case pd.Series() if isinstance(value.dtype, np.dtype) and value.dtype != object:
                return "numbers", value.to_numpy()
            case pd.Series():
                codes, labels = pd.factorize(value)
                return "labels", codes, list(labels), str(value.dtype)
            case float():
                return "float", str(value)
            case datetime.datetime():
                zone = value.tzinfo and _parse_zone_name(str(value.tzinfo))
                return "timestamp", value.isoformat(), zone
            case datetime.date():
                return "date", value.isoformat()
            case datetime.timedelta():
                return "timedelta", pd.Timedelta(value).value
            case pd.Period():
                return "period", value.ordinal, value.freqstr
            case decimal.Decimal():
                return "decimal", str(value)
            case pd.Interval():
                return "interval", value.left, value.right, value.closed
            case np.datetime64() | np.timedelta64():
                return self._decompose(pd.Index([value])[0])
            case datetime.time():
                return "time", value.isoformat()
            case bytes():
                return "bytes", value.hex()
            case uuid.UUID():
                return "uuid", str(value)
            case tuple():
                return "tuple", *value
        raise TypeError(f"Cannot save a {type(value).__name__}. Convert it to text or numbers.")

    def _decompose_frame(self, frame: pd.DataFrame) -> tuple[object, ...]:
        columns = []
        for name, column in frame.items():
            columns.append(column)
            try:
                if column.dtype.kind in "OV":
                    StateEncoder().encode(column)
            except TypeError, NotImplementedError:
                columns[-1] = column.astype(object).map(str, na_action="ignore")
                self.text_columns.append(str(name))
        return "frame", list(frame.columns), columns, frame.index


def decode(encoded: object, arrays: Mapping[str, Array]) -> Any:
    """Return the value that `StateEncoder` encoded."""
    records: list[dict[str, object]] = []

    def register_record(name: str, fields: dict[str, object]) -> dict[str, object]:
        records.append(fields)
        return fields

    builders: dict[str, Callable[..., object]] = _SCALAR_DECODERS | {
        "array": lambda number: arrays[f"{number}.npy"],
        "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
        "range": lambda *bounds: pd.RangeIndex(*(check_limit("A range", n, 10**8) for n in bounds)),
        "index": lambda labels, name: pd.Index(labels, name=name, tupleize_cols=False),
        "numbers": pd.Series,
        "categorical": lambda *parts: pd.Series(pd.Categorical.from_codes(*parts)),
        "labels": _decode_labels,
        "frame": _decode_frame,
        # Version 1 has named records, and "again" refers to one by its post-order index.
        "record": register_record,
        "again": records.__getitem__,
    }

    def decode_value(value: Any) -> Any:
        if isinstance(value, list):
            return [decode_value(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, arguments),) = value.items()
        return builders[tag](*decode_value(arguments))

    return decode_value(encoded)


def _parse_zone_name(text: str) -> str | None:
    """Return the time zone name in `text` (a file path for dateutil zones), or None."""
    match = re.fullmatch(
        r"(?:tzfile\('(?:.*zoneinfo/)?)?(?!dateutil)([A-Za-z][\w+\-/:]*)(?:'\))?", text
    )
    return match and match[1]


def _convert_zone(time: pd.Timestamp, zone: str | None) -> pd.Timestamp:
    """Convert `time` to `zone`, unless `zone` is unknown or has a different UTC offset."""
    if name := zone and _parse_zone_name(zone):
        with suppress(KeyError, ValueError, OSError):
            if (local := time.tz_convert(name)).utcoffset() == time.utcoffset():
                return local
    return time


def _parse_frequency(text: str) -> pd.DateOffset:
    """Read a Period's frequency, translating the aliases in files written before pandas 2.2."""
    count, unit, anchor = re.split(r"([A-Za-z]+)", text, maxsplit=1)
    names = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
    return pd.PeriodDtype(count + names.get(unit, unit) + anchor).freq


def _decode_labels(codes: Array, labels: list[Label], dtype: str) -> pd.Series:
    column = pd.Series([*labels, None], dtype=object).take(codes).reset_index(drop=True)
    try:
        is_inferred = dtype.startswith(("period[", "datetime64["))
        return column.infer_objects() if is_inferred else column.astype(dtype)
    except Exception:  # `dtype` is from another pandas version, or requires pyarrow.
        return column.infer_objects()


def _decode_frame(names: list[Label], columns: list[pd.Series], index: pd.Index) -> pd.DataFrame:
    if any(len(column) != len(index) for column in columns):
        raise CorruptArchiveError("a table's columns differ in length")
    return pd.DataFrame(dict(zip(names, columns, strict=True)), range(len(index))).set_axis(index)
