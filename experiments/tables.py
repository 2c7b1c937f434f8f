"""Tables for terminals, Markdown and spreadsheets, in which text stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

Cell: TypeAlias = str | int | float | None

_MARKUP = re.compile(r"[\\`*\[\]|~$#!]|(?<![^\W_])_|_(?![^\W_])|(?<=\w):(?=//)|(?<=www)\.|@")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_NUMBER = re.compile(r"[+-]?(\d[\d,]*\.?\d*|\.\d+)(e[+-]?\d+)?%?")
_FIGURE = re.compile(rf"(<?{_NUMBER.pattern}×?|none)[†‡§¶]*( \(estimate\))?|n/a|failed|unfinished")
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}


class Bold(str):
    """A cell that is set in bold, where a format has that."""


class Italic(str):
    """A cell that is set in italics, where a format has that."""


@dataclass(frozen=True)
class Table:
    """A header and rows. `None` is an empty cell."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def text_rows(self) -> list[list[str]]:
        """The rows as one-line strings that are safe to print, floats to six digits."""
        return [[_text(cell) for cell in row] for row in self.rows]

    def numeric_columns(self) -> list[bool]:
        """Which columns hold only numbers, and so read best aligned to the right."""
        rows = self.text_rows()
        columns = [[row[i] for row in rows if row[i]] for i in range(len(self.header))]
        return [bool(cells) and all(map(_FIGURE.fullmatch, cells)) for cells in columns]

    def without(self, *titles: str) -> "Table":
        """The table without the named columns."""
        return self._only([i for i, title in enumerate(self.header) if title not in titles])

    def without_empty(self, *titles: str) -> "Table":
        """The table without those of the named columns that hold nothing."""
        rows = self.text_rows()
        used = [any(row[i] for row in rows) for i in range(len(self.header))]
        return self._only([i for i, it in enumerate(self.header) if it not in titles or used[i]])

    def _only(self, kept: Sequence[int]) -> "Table":
        return Table([self.header[i] for i in kept], [[row[i] for i in kept] for row in self.rows])

    def to_markdown(self) -> str:
        header, *rows = [map(_markdown_cell, row) for row in [self.header, *self.text_rows()]]
        rule = ["--:" if numeric else "---" for numeric in self.numeric_columns()]
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])

    def to_csv(self) -> str:
        """Numbers keep every digit. Text that a spreadsheet would run gets a leading apostrophe."""
        text = io.StringIO()
        rows = [map(_csv_cell, row) for row in [self.header, *self.rows]]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()


def escape_markdown(text: str) -> str:
    """`text` on one line, such that Markdown shows it as it is."""
    return _MARKUP.sub(r"\\\g<0>", printable(text)).translate(_ENTITIES)


def printable(text: str) -> str:
    """`text` with a space for each line break, terminal escape or other control character."""
    return "".join(" " if unicodedata.category(c) in _UNPRINTABLE else c for c in text)


def _text(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, Bold | Italic):
        return type(cell)(printable(cell))
    return f"{cell:.6g}" if isinstance(cell, float) else printable(str(cell))


def _markdown_cell(cell: str) -> str:
    text = escape_markdown(cell).strip()
    mark = "**" if isinstance(cell, Bold) else "*" if isinstance(cell, Italic) else ""
    return f"{mark}{text}{mark}" if text else ""


def _csv_cell(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if runs else text
