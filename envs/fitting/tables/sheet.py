"""One table, whatever it came from, and the limits on its size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from exactgym.errors import TooLargeError

MAX_ROWS = 10_000_000
MAX_BYTES = 4_000_000_000
"""Of text, once unpacked."""
MAX_WORKBOOK_BYTES = 400_000_000
"""Once unpacked. A workbook is read whole."""
MAX_COLUMNS = 20_000
SAMPLE = 2000
"""The first rows, by which columns are recognised."""
SURPLUS = "surplus"
"""A column of text tables: what a row holds beyond the header's columns."""

Batches: TypeAlias = Callable[[list[int]], Iterator[pl.DataFrame]]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A header and rows. In its frames, column i is called `str(i)`, and holds text or numbers."""

    name: str
    form: str
    """How it is stored, for the account."""
    header: list[str]
    sample: pl.DataFrame
    batches: Batches
    """All the rows of some columns, a part at a time."""
    first_row: int = 1
    """The number, in the file, of the first row of data."""
    separator: str | None = None
    has_header: bool = True


def check_limit(size: float, limit: int, unit: str) -> None:
    if size > limit:
        raise TooLargeError(
            f"it holds about {size:,.0f} {unit}, and the limit is {limit:,}. "
            "Give a shorter period, or fewer columns."
        )
