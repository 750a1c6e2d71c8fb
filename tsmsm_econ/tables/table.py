"""A table of text cells, written as plain text, LaTeX, HTML, CSV or Excel.

Each writer escapes every cell, so that a user's names are never read as markup or as a formula.
"""

import csv
import html
import io
import math
import os
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..atomic_write import write_atomic
from ..validation import import_optional

type Row = list[str]

_LATEX_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    # After the line break command, LaTeX would parse these characters as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# The symbols that LaTeX provides without a package. Each item is a symbol and its command name.
_MATH_SYMBOLS = """
    ≤leq ⩽leq ≦leq ≥geq ⩾geq ≧geq ≠neq ≈approx ≃simeq ≅cong ≡equiv \u223csim ≪ll ≫gg ∝propto
    ±pm ∓mp \u00d7times ÷div ·cdot ⋅cdot ∙bullet \u2217ast ∘circ ⊕oplus ⊗otimes √surd ∞infty
    ∑sum ∏prod ∫int ∂partial ∇nabla ∆Delta ∈in ∉notin ∋ni ⊂subset ⊃supset ⊆subseteq ⊇supseteq
    ∩cap \u222acup ∅emptyset ∀forall ∃exists ¬neg ∧wedge \u2228vee ⊥perp ∥parallel \u2223mid
    →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ↗nearrow ↘searrow ↦mapsto
    ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ⋯cdots
    \u2113ell ★star ⋆star △bigtriangleup ▽bigtriangledown
"""
_LATEX_ESCAPES |= {item[0]: f"$\\{item[1:]}$" for item in _MATH_SYMBOLS.split()}
_LATEX_ESCAPES |= {
    "\u2212": "$-$",
    "\u2032": "$'$",
    "\u2033": "$''$",
    "°": r"$^\circ$",
    "\u2044": "/",
}
_PDFLATEX_NATIVE_SYMBOLS = "€™№‰‱†‡•…"  # In addition to Latin letters, quotation marks and dashes.
_SCRIPT_COMMANDS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
# Neither LaTeX nor a spreadsheet accepts control characters.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_GREEK_LETTER_NAME = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}
_LATIN_HOMOGLYPHS = {"eta": "H", "rho": "P", "upsilon": "Y", "chi": "X"} | {
    name: name[0].upper()
    for name in ("alpha", "beta", "epsilon", "zeta", "iota", "kappa", "mu", "nu", "omicron", "tau")
}

_NUMBER = r"\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_ESTIMATE = re.compile(rf"([-+]?)({_NUMBER})(\**)")
_STD_ERR = re.compile(rf"\(-?{_NUMBER}\)")
_INTERVAL = re.compile(rf"\[-?{_NUMBER}, -?{_NUMBER}\]")
_MAX_CELL_WIDTH = 11  # Characters on a line of LaTeX, so that five columns fit a page.
# Selects the largest font size at which the table fits the line. Box 0 also sets the notes' width.
_LATEX_FIT_TO_WIDTH = r"""\sbox0{\small\tabcolsep=5pt\tablebody}
\ifdim\wd0>\linewidth\sbox0{\footnotesize\tabcolsep=3pt\tablebody}\fi
\ifdim\wd0>\linewidth\sbox0{\scriptsize\tabcolsep=2pt\tablebody}\fi
\smallskip\usebox0"""
# These classes keep a notebook from typesetting text between dollar signs.
NO_MATH_CLASSES = "tex2jax_ignore mathjax_ignore"


def escape_latex(text: str) -> str:
    """Escape text for pdflatex."""
    if text.startswith("-") and _ESTIMATE.fullmatch(text):
        return "$-$" + escape_latex(text[1:])
    characters = unicodedata.normalize("NFC", _CONTROL_CHARACTER.sub(" ", text))
    return "".join(map(_escape_latex_character, characters))


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text cells under a header. The first cell of each row is its label.

    Attributes
    ----------
    blocks : the rows, in blocks separated by horizontal rules.
    notes : the paragraphs under the table.
    caption, label : the title, and the name for cross-references.
    text_row_labels : the rows whose cells are users' names, even if they look like numbers.
    """

    header: Row
    blocks: list[list[Row]]
    notes: Sequence[str] = ()
    caption: str = ""
    label: str = ""
    text_row_labels: Sequence[str] = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, str], title: str) -> Table:
        """Make a table with a row for each name and its value."""
        return Table([title, ""], [[list(item) for item in values.items()]])

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, title: str, tests: Sequence[str] = ()) -> Table:
        """Format a frame of numbers. The columns in `tests` always get three decimals."""

        def format_column(name: str) -> list[str]:
            values = frame[name]
            if values.dtype.kind in "iu":
                return [f"{value:,}" for value in values]
            if name in tests:
                return ["" if pd.isna(value) else f"{value:.3f}" for value in values]
            return [format_number(value) for value in values]

        names = [name for name in frame.columns if frame[name].notna().any()]
        rows = zip(map(format_key, frame.index), *map(format_column, names), strict=True)
        return Table([title, *map(str, names)], [[list(row) for row in rows]])

    def as_text(self) -> str:
        """Return the table as plain text."""
        # Pad trailing stars and closing brackets to a fixed width, so that the digits align.
        rows = [[label, *map(_pad_suffix, cells)] for label, *cells in [self.header, *self._rows]]
        width = sum(compute_column_widths(rows)) + 2 * len(self.header)
        aligned = iter(align_rows(rows, width))
        text_width = max(width, 70)
        lines = [*textwrap.wrap(self.caption, text_width), "=" * width, next(aligned)]
        for block in self.blocks:
            lines += ["-" * width, *(next(aligned) for _ in block)]
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, text_width)
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return LaTeX that needs only the booktabs package.

        With a `caption` or a `label` the result is a table environment, whose font shrinks if the
        table is too wide. Otherwise it is a tabular and its notes, for use in a table environment.
        """
        tabular = self._format_tabular(_format_centred_cell, "c")
        notes = [escape_latex(note) for note in self.notes]
        if not self.caption and not self.label:
            paragraphs = [f"\\par\\smallskip{{\\footnotesize {note}}}" for note in notes]
            return "\n".join([tabular, *paragraphs, ""])
        label = f"\\label{{{self.label}}}" if self.label else ""
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            f"\\caption{{{escape_latex(self.caption)}}}{label}",
            f"\\def\\tablebody{{{tabular}}}",
            _LATEX_FIT_TO_WIDTH,
        ]
        if notes:
            lines.append(r"\par\smallskip\parbox{\wd0}{\footnotesize\raggedright")
            lines.append("\\par\n".join(notes) + "}")
        return "\n".join([*lines, "\\end{table}\n"])

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = "".join(f"\n{format_html_note(note)}" for note in self.notes)
        return f'{self._format_html_element()}<div class="{NO_MATH_CLASSES}">{notes}</div>'

    def as_csv(self) -> str:
        """Return the table as comma-separated text, with standard errors in square brackets.

        A spreadsheet would read a number in parentheses as negative.
        """
        rows = [[self.caption]] if self.caption else []
        rows.append(self.header)
        for label, *cells in self._rows:
            cells = [f"[{cell[1:-1]}]" if _STD_ERR.fullmatch(cell) else cell for cell in cells]
            rows.append([label, *cells])
        rows.append([])
        for note in self.notes:
            rows.append([note.replace("errors in parentheses", "errors in brackets")])
        return format_csv(rows)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a spreadsheet, in which no cell is a formula.

        Numbers are stored as numbers, rounded as printed, with stars and parentheses in their
        number formats. Names and intervals are text. It needs the ``excel`` extra.

        Parameters
        ----------
        path : str or path
            A name that ends in .xlsx. An existing file is replaced atomically.
        """
        if (path := Path(path).expanduser()).suffix.lower() != ".xlsx":
            raise ValueError(f"to_excel writes .xlsx files. Rename {path.name}, or use as_csv().")
        openpyxl = import_optional("openpyxl", "excel")
        book = openpyxl.Workbook()
        styles = openpyxl.styles
        sheet = book.active
        rows = [self.header, *self._rows]
        caption = [[self.caption]] if self.caption else []
        for i, row in enumerate([*caption, *rows, *([note] for note in self.notes)], 1):
            has_numbers = row is not self.header and row[0] not in self.text_row_labels
            for j, text in enumerate(row, 1):
                cell = sheet.cell(i, j)
                if has_numbers and j > 1 and (number := _parse_number_cell(text)):
                    cell.value, cell.number_format = number
                else:
                    cell.value = _CONTROL_CHARACTER.sub(" ", text) or None
                    cell.data_type = "s"
                    cell.number_format = "@"
                    cell.quotePrefix = True
                cell.alignment = styles.Alignment(horizontal="center" if j > 1 else "left")
        row_number = len(caption) + 1
        for block in [[self.header], *self.blocks, []]:
            for j in range(len(self.header)):
                sheet.cell(row_number, j + 1).border = styles.Border(top=styles.Side("thin"))
            row_number += len(block)
        for j, width in enumerate(compute_column_widths(rows), 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(j)].width = width + 3
        book.save(buffer := io.BytesIO())  # After a failed write, openpyxl leaves its archive open.
        write_atomic(path, lambda stream: stream.write(buffer.getvalue()))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def _rows(self) -> list[Row]:
        return [row for block in self.blocks for row in block]

    def _format_tabular(
        self, format_cell: Callable[[str], str] = escape_latex, align: str = "r"
    ) -> str:
        """Write a booktabs tabular, with `format_cell` applied to every cell except the labels."""

        def format_row(row: Row) -> str:
            return " & ".join([escape_latex(row[0]), *map(format_cell, row[1:])]) + " \\\\\n"

        blocks = [[self.header], *self.blocks]
        body = "\\midrule\n".join("".join(map(format_row, block)) for block in blocks)
        columns = "l" + align * (len(self.header) - 1)
        return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"

    def _format_html_element(self) -> str:
        """Write the <table> element, without the notes."""

        def format_row(row: Row, tag: str = "td") -> str:
            cells = (
                f'<{tag} style="text-align:{"right" if i else "left"};padding:0.1em 0.6em">'
                f"{html.escape(cell)}</{tag}>"
                for i, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        anchor = f'id="{html.escape(self.label)}" ' if self.label else ""
        body = f"<caption>{html.escape(self.caption)}</caption>\n" if self.caption else ""
        body += f"<thead>{format_row(self.header, 'th')}</thead>\n"
        for block in self.blocks:
            rows = "".join(map(format_row, block))
            body += f'<tbody style="border-top:1px solid">\n{rows}</tbody>\n'
        return (
            f'<table {anchor}class="simpletable {NO_MATH_CLASSES}" '
            f'style="border-collapse:collapse;margin:0.6em 0">\n{body}</table>'
        )


def format_number(value: float | None) -> str:
    """Format `value` to four decimals, or in scientific notation below 1e-3 or from 1e7."""
    if value is None or math.isnan(value):
        return ""
    if value != 0 and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.2e}"
    return f"{value:z.4f}"


def format_csv(rows: Iterable[Sequence[str]]) -> str:
    """Write CSV in which no cell is a spreadsheet formula."""

    def escape_cell(cell: str) -> str:
        is_formula = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
        return "'" + cell if is_formula and not _ESTIMATE.fullmatch(cell) else cell

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows(map(escape_cell, row) for row in rows)
    return buffer.getvalue()


def format_html_note(note: str) -> str:
    """Write a note as an HTML paragraph in a small font."""
    return f"<p><small>{html.escape(note)}</small></p>"


def align_rows(rows: Sequence[Row], width: int) -> list[str]:
    """Format rows to `width`, with the first column left-aligned and the others right-aligned."""
    widths = compute_column_widths(rows)[1:]
    lines = []
    for label, *cells in rows:
        if len(cells) > 1:
            cells = [cell.rjust(size) for cell, size in zip(cells, widths, strict=True)]
        lines.append((label + ("  " + "  ".join(cells)).rjust(width - len(label))).rstrip())
    return lines


def compute_column_widths(rows: Sequence[Row]) -> list[int]:
    """Return the length of each column's longest cell."""
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def format_key(key: object) -> str:
    """Format a row's label, rounding a float of over eight decimals to six significant digits."""
    if isinstance(key, tuple):
        return ", ".join(map(format_key, key))
    is_long = isinstance(key, float) and round(key, 8) != key
    return str(float(f"{key:.6g}") if is_long else key)


def _parse_number_cell(text: str) -> tuple[float, str] | None:
    """Return the value in `text` and the spreadsheet format that displays it as `text`, or None."""
    if not (match := re.fullmatch(rf"(\(?)(-?{_NUMBER})(\)?\**)", text)):
        return None
    prefix, number, suffix = match.groups()
    mantissa, _, exponent = number.partition("e")
    pattern = "#,##0" if "," in number else "0"
    if decimals := mantissa.partition(".")[2]:
        pattern += "." + "0" * len(decimals)
    pattern += "E+00" if exponent else ""
    return float(number.replace(",", "")), f'"{prefix}"{pattern}"{suffix}"'.replace('""', "")


def _pad_suffix(cell: str) -> str:
    """Pad trailing stars and brackets to three characters, so that digits align."""
    return cell + " " * (3 - (len(cell) - len(cell.rstrip("*)]"))))


def _format_centred_cell(cell: str) -> str:
    """Write LaTeX that centres a number's digits in the column, or breaks long text into lines."""
    if match := _ESTIMATE.fullmatch(cell):
        sign, digits, stars = match.groups()
        number = sign.replace("-", r"\llap{$-$}") + digits
        return f"\\phantom{{$^{{{stars}}}$}}{number}$^{{{stars}}}$" if stars else number
    if _INTERVAL.fullmatch(cell):
        return re.sub(r"(?<!e)-", "$-$", escape_latex(cell))
    lines = textwrap.wrap(cell, _MAX_CELL_WIDTH, break_long_words=False)
    if len(lines) < 2:
        return escape_latex(cell)
    body = r"\\".join(map(escape_latex, lines))
    return r"\begin{tabular}[t]{@{}c@{}}" + body + r"\end{tabular}"


def _escape_latex_character(char: str) -> str:
    """Escape one character. A symbol without a LaTeX command becomes its code point.

    Letters of other scripts are returned unchanged, and need a package in the document.
    """
    if char in _LATEX_ESCAPES or char.isascii() or char in _PDFLATEX_NATIVE_SYMBOLS:
        return _LATEX_ESCAPES.get(char, char)
    if (normalised := unicodedata.normalize("NFKC", char)) != char:  # m², CO₂, ½, a thin space.
        script = _SCRIPT_COMMANDS.get(unicodedata.decomposition(char).split()[0])
        return f"{script}{{{escape_latex(normalised)}}}" if script else escape_latex(normalised)
    if (category := unicodedata.category(char)) == "Cf":
        return ""
    is_symbol = category[0] == "S" or "\u0300" <= char <= "\u036f"
    if is_symbol and char > "\xff":
        return f"{{[}}U+{ord(char):04X}{{]}}"
    return _escape_greek(char)


def _escape_greek(char: str) -> str:
    """Convert a Greek letter, which pdflatex rejects, to a command or a Latin homoglyph."""
    match = _GREEK_LETTER_NAME.fullmatch(
        unicodedata.name(unicodedata.normalize("NFD", char)[0], "").replace("FINAL ", "")
    )
    if match is None:
        return char
    name = match[2].lower().replace("lamda", "lambda")
    if match[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    if name in _GREEK_CAPITALS:
        return f"$\\{name.capitalize()}$"
    return _LATIN_HOMOGLYPHS.get(name, char)
