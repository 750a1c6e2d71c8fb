"""Several tables as one statsmodels summary.

Importing statsmodels is slow, so other modules import this one lazily.
"""

import html
import textwrap
from collections.abc import Sequence

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from .table import (
    NO_MATH_CLASSES,
    Row,
    Table,
    align_rows,
    compute_column_widths,
    escape_latex,
    format_csv,
    format_html_note,
)

_MIN_WIDTH = 78


class Summary(summary.Summary):
    """Tables and notes, with `as_text`, `as_latex`, `as_html` and `as_csv`."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.title = title
        self.notes = list(dict.fromkeys(notes))
        self._tables = [table for table in tables if table._rows]
        for table in self._tables:
            labels = [row[0] for row in table._rows]
            cells = [row[1:] for row in table._rows]
            self.tables.append(SimpleTable(cells, table.header[1:], labels))

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = _MIN_WIDTH
        for table in self._tables:
            widths = compute_column_widths([table.header, *table._rows])
            if len(widths) > 2:
                width = max(width, sum(widths) + 2 * (len(widths) - 1))
        lines = [self.title.center(width).rstrip()]
        for table in self._tables:
            if table.header[1:] == [""]:  # Names and values, from `Table.from_dict`.
                lines.append(f"{table.header[0]} ".ljust(width, "-"))
                lines += _format_two_columns(table._rows, width)
            else:
                header, *body = align_rows([table.header, *table._rows], width)
                lines += ["=" * width, header, "-" * width, *body]
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [f"\\textbf{{{escape_latex(self.title)}}}"]
        parts += [table._format_tabular() for table in self._tables]
        body = "\n\n\\medskip\n".join(parts)
        notes = [f"{{\\footnotesize\\noindent {escape_latex(n)}\\par}}" for n in self.notes]
        return "\n".join([r"\begin{center}", r"\small", body, r"\end{center}", *notes, ""])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [table._format_html_element() for table in self._tables]
        parts += map(format_html_note, self.notes)
        return "\n".join([f'<div class="{NO_MATH_CLASSES}">', *parts, "</div>"])

    def as_csv(self) -> str:
        """Return the summary as comma-separated text."""
        rows = [[self.title]]
        for table in self._tables:
            rows += [[], table.header, *table._rows]
        return format_csv([*rows, [], *([note] for note in self.notes)])


def _format_two_columns(rows: Sequence[Row], width: int) -> list[str]:
    """Format (name, value) rows two per line where both fit.

    An indented row and its parent each take a whole line.
    """
    column_width = (width - 4) // 2
    lines = list[str]()
    has_free_column = False
    for row, next_row in zip(rows, [*rows[1:], [""]], strict=True):
        fits_column = len("  ".join(row)) <= column_width and not any(
            r[0].startswith(" ") for r in (row, next_row)
        )
        if fits_column and has_free_column:
            lines[-1] += align_rows([row], column_width)[0].rjust(width - column_width)
        else:
            lines += align_rows([row], column_width if fits_column else width)
        has_free_column = fits_column and not has_free_column
    return lines
