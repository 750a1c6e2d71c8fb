"""Find the table among a file's rows, apart from titles and notes, and reshape a wide one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from ..diagnostics import emit_checks, make_diagnostic
from ..exceptions import PanelError
from ..panel.period_labels import find_period_headers, select_one_frequency, split_period
from ..validation import check_column_names, format_list, suggest_name

MAX_HEADER_ROWS = 200
_MAX_FOOTER_ROWS = 100
_CELLS_PER_BLOCK = 400_000

Cell = Any  # Text, or any value from a typed file format.
Row = Sequence[Cell]

# Invisible characters, the no-break space, and full-width ASCII. NFKC would also turn km² to km2.
_CHARACTER_REPLACEMENTS = {0x200B: "", 0xFEFF: "", 0xA0: " "} | {
    c: chr(c - 0xFEE0) for c in range(0xFF01, 0xFF5F)
}
_NUMBER_LIKE = re.compile(r"[-+(]?[.,]?\d[-+\d.,eE)]*|True|False")


def strip_cell(cell: Cell) -> Cell:
    """Remove surrounding and zero-width spaces from text; return other values unchanged."""
    if isinstance(cell, str) and not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_CHARACTER_REPLACEMENTS)
    return cell.strip() if isinstance(cell, str) else cell


def normalise_header(name: Cell) -> str:
    """Return a header with case and whitespace normalised, for comparison."""
    return " ".join(str(strip_cell(name)).split()).casefold()


class Table(NamedTuple):
    """A file's cells, indexed by line, before text is given a type."""

    cells: pd.DataFrame
    skipped: list[str]  # The text of the lines that are not rows.
    notes: list[str]  # How ambiguous cells were read. Each stage appends to it.
    sep: str | None = None  # A text file's delimiter.
    is_typed: bool = False  # Whether the file gave each column a type.

    def warn(self, message: str, advice: str) -> None:
        """Record `message` in the notes, and emit it as a warning."""
        self.notes.append(message)
        emit_checks([make_diagnostic("file-values", True, message, advice)])


class KeyColumns(NamedTuple):
    """The entity and time columns, as the user spells them. If `wide`, periods are headers."""

    entity: str
    time: str
    wide: bool = False

    def find_header_row(self, rows: Sequence[Row], spaced: bool = False) -> int | None:
        """Return the index of the first row that names the entity, and the time or periods."""
        for index, row in enumerate(rows[:MAX_HEADER_ROWS]):
            names = set(map(normalise_header, row))
            if self.wide:
                has_time = any(map(split_period, names))
            else:
                has_time = normalise_header(self.time) in names
            # With a space delimiter a title could match, so the next rows must have equal width.
            width_differences = {
                len(next_row) - len(row) for next_row in rows[index + 1 : index + 4]
            }
            is_aligned = not spaced or width_differences in ({0}, {1})
            if has_time and normalise_header(self.entity) in names and is_aligned:
                return index
        return None

    def select_table(
        self, tables: Mapping[str, Sequence[Row]], requested: str | None, table_kind: str
    ) -> str:
        """Return the name of the one sheet or data frame that contains a panel."""
        if requested is not None and requested not in tables:
            raise PanelError(
                f"The file has no {table_kind} {requested!r}, only {format_list(tables, 12)}."
            )
        if requested is not None:
            tables = {requested: tables[requested]}
        panel_names = [
            name for name, rows in tables.items() if self.find_header_row(rows) is not None
        ]
        if not panel_names:
            raise self.make_header_error(
                [row for rows in tables.values() for row in rows[:MAX_HEADER_ROWS]]
            )
        if len(panel_names) > 1:
            raise PanelError(
                f"Each {table_kind} of {format_list(panel_names)} is a panel. Name one with sheet=."
            )
        return panel_names[0]

    def make_header_error(self, rows: Sequence[Row]) -> PanelError:
        """Return the error for a missing header, based on the row that is most like one."""
        keys = {normalise_header(self.entity), normalise_header(self.time)}
        max_width = max(map(len, rows), default=0)
        closest_row = max(
            rows or [[]],
            key=lambda row: (len(keys & {*map(normalise_header, row)}), 2 * len(row) > max_width),
        )
        names = [str(strip_cell(cell))[:40] for cell in closest_row if strip_cell(cell) != ""]
        has_entity = normalise_header(self.entity) in map(normalise_header, closest_row)
        missing_key = self.time if has_entity else self.entity
        advice = suggest_name(missing_key, names)
        if missing_key == self.time and self.wide:
            return PanelError(
                f"wide=True, but no column is named for a time: {format_list(names, 8)}."
            )
        if missing_key == self.time and len(years := list(filter(split_period, names))) > 1:
            advice = f"It has years across its columns ({format_list(years, 3)}): give wide=True."
        return PanelError(f"The file has no column {missing_key!r}. {advice}")

    def resolve_column_names(self, header: Row) -> list[str]:
        """Return the column names, using the user's spelling for the entity and time columns."""
        names = [" ".join(str(strip_cell(cell)).split()) for cell in header]
        keys = (self.entity,) if self.wide else (self.entity, self.time)
        lowercase_names = [name.lower() for name in names]
        has_lowercase_keys = all(key.islower() and key not in names for key in keys)
        if has_lowercase_keys and len(set(lowercase_names)) == len(set(names)):
            names = lowercase_names
        key_by_header = {normalise_header(key): key for key in keys if key not in names}
        names = [
            key_by_header.get(normalise_header(n), n) or f"column_{i + 1}"
            for i, n in enumerate(names)
        ]
        check_column_names(names)
        if self.wide and self.time in names:
            raise PanelError(f"wide=True, but the file has a column {self.time!r} already.")
        return names


def convert_frame(frame: pd.DataFrame, keys: KeyColumns, notes: list[str]) -> Table:
    """Convert a frame with typed columns to a `Table`, normalising its column names."""
    header = list(frame.columns)
    if keys.find_header_row([header]) is None:
        raise keys.make_header_error([header])
    frame = frame.set_axis(keys.resolve_column_names(header), axis=1)
    return Table(frame.set_axis(range(1, len(frame) + 1)), [], notes, is_typed=True)


def build_table(
    rows: Iterator[tuple[int, list[Cell]]],
    header_index: int,
    keys: KeyColumns,
    sep: str | None,
    has_eol: bool,
) -> Table:
    """Build a `Table` from (line number, row) pairs, with the header at `header_index`."""
    *titles, header = ([*map(strip_cell, row)] for _, row in islice(rows, header_index + 1))
    body = _TableBuilder(header, keys, object if sep is None else str)
    for line, row in rows:
        body.add_row(line, row)
    cells = body.build_frame()
    skipped = dict(sorted(body.notes.items()))
    short_lines = sorted(body.short_lines - skipped.keys())
    if short_lines and short_lines[-1] == line and not has_eol:
        message = f"Line {line} has too few fields and no newline, so the file seems truncated."
        raise PanelError(f"{message} Get the file again, or complete or delete that line.")
    notes = [f"Short lines are padded with missing values: {format_list(short_lines, 100)}."]
    texts = [*filter(None, map(join_cells, titles)), *skipped.values()]
    return Table(cells, texts, notes if short_lines else [], sep)


class _TableBuilder:
    """Separates the rows below a header into data and notes. Data are chunked to save memory."""

    def __init__(self, header: list[Cell], keys: KeyColumns, dtype: type) -> None:
        self.header = header
        self.names = keys.resolve_column_names(header)
        self.dtype = dtype
        self.entity = self.names.index(keys.entity)
        self.time = self.entity if keys.wide else self.names.index(keys.time)
        self.required_width = max(i for i, cell in enumerate(header) if cell != "") + 1
        self.short_lines = set[int]()
        self.notes = dict[int, str]()
        self.rows = dict[int, Row]()
        self.chunks = list[pd.DataFrame]()

    def add_row(self, line: int, row: list[Cell]) -> None:
        """Keep a row, unless it is blank, a repeated header or a note."""
        width = len(self.header)
        if len(row) != width or not self._is_data_row(row):
            is_short = len(row) < self.required_width
            row = [*map(strip_cell, row)] + [""] * (width - len(row))
            filled_count = len(row) - row.count("")
            entity = row[self.entity]
            time = row[self.time]
            if filled_count == 0 or row == self.header:
                return
            is_comment = str(row[0]).startswith("# ") and (is_short or not _has_digit(time))
            is_units = entity == time == "" and not any(map(_NUMBER_LIKE.fullmatch, map(str, row)))
            is_single_cell = filled_count == 1 and (self.entity != self.time or is_short)
            if is_single_cell or is_units or is_comment:
                self.notes[line] = join_cells(row)
                return
            if is_short:
                self.short_lines.add(line)
        self.rows[line] = row
        if (len(self.rows) - _MAX_FOOTER_ROWS) * width > _CELLS_PER_BLOCK:
            self._flush_rows(list(self.rows)[:-_MAX_FOOTER_ROWS])

    def build_frame(self) -> pd.DataFrame:
        """Remove trailing footnotes, and return the cells without empty unnamed columns."""
        entity_counts = Counter(strip_cell(row[self.entity]) for row in self.rows.values())
        while self.rows and self._is_footnote(line := next(reversed(self.rows)), entity_counts):
            self.notes[line] = join_cells(self.rows.pop(line))
        self._flush_rows(list(self.rows))
        cells = pd.concat(self.chunks)
        unnamed = [name for name, title in zip(self.names, self.header, strict=True) if title == ""]
        return cells.drop(
            columns=[name for name in unnamed if not join_cells(cells[name].unique())]
        )

    def _is_data_row(self, row: Row) -> bool:
        """Return whether a row is certainly data: a fast test that most data rows pass."""
        entity = str(row[self.entity]).strip()
        time = str(row[self.time]).strip()
        has_keys = entity not in ("", self.header[self.entity]) and time != "" and time.isascii()
        return has_keys and not str(row[0]).startswith("#")

    def _is_footnote(self, line: int, entity_counts: Counter[Cell]) -> bool:
        """Return whether a last line has a new entity, and lacks a time or is not a full row."""
        row = [*map(strip_cell, self.rows[line])]
        has_only_keys = all(
            cell == "" for i, cell in enumerate(row) if i not in (self.entity, self.time)
        )
        if self.entity == self.time:
            return has_only_keys
        entity = row[self.entity]
        is_ragged = line in self.short_lines or len(row) > len(self.header)
        return (entity_counts[entity] == 1 or entity == "") and (
            not _has_digit(row[self.time]) or is_ragged or (has_only_keys and ": " in str(entity))
        )

    def _flush_rows(self, lines: list[int]) -> None:
        rows = [self.rows.pop(line) for line in lines]
        width = len(self.header)
        for line, row in zip(lines, rows, strict=True):
            if len(row) > width and any(cell != "" for cell in row[width:]):
                message = f"Line {line} has {len(row)} fields and the header has {width}."
                raise PanelError(f"{message} Quote values that hold the delimiter, as 1,5 may.")
        self.chunks += [pd.DataFrame([r[:width] for r in rows], lines, self.names, self.dtype)]


def _has_digit(cell: Cell) -> bool:
    return re.search(r"\d", str(cell)) is not None


def join_cells(row: Row) -> str:
    """Join a row's non-empty cells with commas."""
    return ", ".join(str(strip_cell(cell)) for cell in row if strip_cell(cell) != "")


def reshape_to_long(table: Table, keys: KeyColumns) -> tuple[Table, dict[str, object]]:
    """Reshape to one row per entity and period, and one column per indicator.

    Also return `attrs` entries for the metadata columns that the long table omits.
    """
    if not (periods := find_period_headers([name for name in table.cells if name != keys.entity])):
        raise keys.make_header_error([list(table.cells)])
    retained_times = select_one_frequency(list(dict.fromkeys(time for _, time in periods.values())))
    if skipped_names := [name for name, (_, time) in periods.items() if time not in retained_times]:
        table.skipped.append(table.cells[[keys.entity, *skipped_names]].to_csv(index=False))
        message = f"The columns {format_list(skipped_names)} are not of the others' frequency."
        table.warn(message, "They are skipped. To read them, save them in a file of their own.")
        return reshape_to_long(table._replace(cells=table.cells.drop(columns=skipped_names)), keys)
    values = table.cells[list(periods)].astype(object)
    values.columns = pd.MultiIndex.from_tuples(periods.values(), names=["stub", "time"])
    if (is_duplicate := values.columns.duplicated()).any():
        raise PanelError(f"More than one column is for {list(periods)[is_duplicate.argmax()]!r}.")
    non_period_columns = {
        n: [*map(strip_cell, column)] for n, column in table.cells.items() if n not in periods
    }
    metadata = pd.DataFrame(non_period_columns, table.cells.index, dtype=object).fillna("")
    name_columns, indicator_columns, note_columns = _classify_metadata_columns(
        metadata, keys.entity
    )
    indicator = pd.Index(
        [" ".join(filter(None, map(str, r))) for r in metadata[name_columns].to_numpy()]
    )

    entity = metadata[keys.entity]
    times = values.columns.unique("time")
    entity_metadata = metadata.drop(columns=indicator_columns + note_columns)[~entity.duplicated()]
    repeated_metadata = entity_metadata.loc[entity_metadata.index.repeat(len(times))]
    columns = {
        keys.entity: repeated_metadata[keys.entity],
        keys.time: list(times) * len(entity_metadata),
        **repeated_metadata,
    }
    for stub in values.columns.unique("stub"):
        for name, rows in values[stub].set_axis(entity).groupby(indicator, sort=False):
            if (title := f"{name} {stub}".strip() or "value") in columns:
                raise PanelError(f"{title!r} names both an indicator and a column. Rename one.")
            grid = rows.reindex(index=entity_metadata[keys.entity], columns=times, fill_value="")
            columns[title] = grid.to_numpy().ravel()
    is_first = ~indicator.duplicated() & (indicator != "")
    details = metadata[indicator_columns].set_axis(indicator)[is_first]
    attrs: dict[str, object] = {"indicators": details.to_dict("index")}
    if note_columns:  # As one string, since pandas deep-copies attrs in every operation.
        skipped = metadata[[keys.entity, *name_columns, *note_columns]]
        attrs["skipped_columns"] = skipped.to_csv(index=False)
    return table._replace(cells=pd.DataFrame(columns, dtype=object), is_typed=False), attrs


def _classify_metadata_columns(
    metadata: pd.DataFrame, entity: str
) -> tuple[list[str], list[str], list[str]]:
    """Find the columns that name the indicators, all that describe them, and those of notes.

    The fewest columns that distinguish an entity's rows define the indicators. Any other column
    that varies within an entity describes the indicators if it is constant for each indicator, and
    is a note otherwise.
    """

    def count_unique(*names: str) -> int:
        return (~metadata.duplicated([*names])).sum() if names else 1

    varies = metadata.groupby(entity, sort=False).nunique().max() > 1
    title_columns = [n for n in varies.index if re.search("(?i)indicator|series", n)]
    key_columns = candidates = [n for n in varies.index if varies[n] or n in title_columns]
    if (is_duplicate := metadata.duplicated([entity, *key_columns])).any():
        line = is_duplicate.idxmax()
        message = f"Line {line} repeats {metadata[entity][line]!r}"
        raise PanelError(f"{message}, and no column distinguishes its rows. Check it, and entity=.")
    note_columns = [
        n for n in key_columns[1:] or key_columns if re.search(r"(?i)note|comment|\bsource", n)
    ]
    if count_unique(entity) > 1:
        # A column is a note if no two entities share a value, as with a series ID.
        note_columns += [n for n in key_columns if count_unique(n) == count_unique(n, entity)]
    for name in note_columns + [n for n in reversed(key_columns) if n not in title_columns]:
        remaining = [n for n in key_columns if n != name]
        if count_unique(entity, *remaining) == len(metadata):
            key_columns = remaining
    indicator_columns = [
        n for n in candidates if count_unique(n, *key_columns) == count_unique(*key_columns)
    ]
    name_columns = [n for n in indicator_columns if n in key_columns or n not in note_columns]
    name_columns = next(
        ([n] for n in name_columns if count_unique(n) == count_unique(*key_columns)), name_columns
    )
    other_columns = [n for n in candidates if varies[n] and n not in indicator_columns]
    return name_columns, indicator_columns, other_columns
