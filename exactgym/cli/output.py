"""How a command ends: with text and tables, JSON, or a message. Nothing in them is markup."""

import io
import json
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import typer
from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table as RichTable
from rich.text import Text

from exactgym._support import formatting
from exactgym.experiments.tables import Table, printable

FAILED = 1
"""The work was done, and a check or a job in it failed."""
REFUSED = 2
INTERRUPTED = 130

_WIDTH_OF_A_FILE = 10_000
"""Output that goes to a file or a pipe is never wrapped."""


def show(as_json: bool, data: Mapping[str, Any], *parts: str | Table) -> None:
    """Print `data` as strict JSON, or else the parts that say the same to a person."""
    if as_json:
        _print(json.dumps(formatting.as_json(dict(data)), indent=2, allow_nan=False))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A console's code page may lack ± or σ.
    _print("\n\n".join(filter(None, map(_as_text, parts))))


def stop(message: str, status: int) -> NoReturn:
    """End the command with a message on stderr."""
    typer.echo(printable_lines(message), err=True)
    raise typer.Exit(status)


def fields(values: Mapping[str, str | None]) -> str:
    """A line for each label and its value, leaving out the empty ones."""
    width = max(map(len, values))
    return "\n".join(f"{label:{width}}  {value}" for label, value in values.items() if value)


def named(names: Iterable[str], values: Iterable[float]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(names, values, strict=True))


def printable_lines(text: str) -> str:
    """`text` with no control character but its line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise  # Typer ends quietly, as befits a pipe into `head`.
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # Or Python would try again on its way out.
        stop(f"Error: cannot print the result: {error.strerror}", REFUSED)


def _as_text(part: str | Table) -> str:
    if isinstance(part, str):
        return printable_lines(part)
    if not part.rows:
        return ""
    console = Console(width=None if sys.stdout.isatty() else _WIDTH_OF_A_FILE)
    lines = console.render_lines(_rendered(part), pad=False)
    return "\n".join("".join(segment.text for segment in line).rstrip() for line in lines)


def _rendered(table: Table) -> RichTable:
    """The table without its empty columns. A cell that does not fit is wrapped, never cut."""
    table = table.without_empty(*table.header)
    rendered = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for title, is_numeric in zip(table.header, table.numeric_columns(), strict=True):
        justify: JustifyMethod = "right" if is_numeric else "left"
        rendered.add_column(Text(printable(title)), justify=justify, overflow="fold")
    for row in table.text_rows():
        rendered.add_row(*map(Text, row))
    return rendered
