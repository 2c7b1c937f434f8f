"""Cells to numbers, with either decimal mark, thousands marks, and currency signs."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.options import flag
from exactgym.errors import InputError

_CURRENCY = r"(?:\p{Sc}|R\$|US\$|EUR|USD|GBP|CHF|[DNS]E?O?KK?|PLN|CZK|kr\.?|zł)(?:/MWh)?"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
"""1.234 is a little over one, or over a thousand."""
_GROUPS = r"[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}}"
_WITH = {
    mark: rf"^[-+]?(?:\d*|{_GROUPS.format(other)})(?:{own}\d*)?(?:[eE][-+]?\d+)?$"
    for mark, own, other in ((".", r"\.", ","), (",", ",", r"\."))
}
_LARGEST = 1e30


def decimal_mark(columns: Iterable[pl.Series]) -> str | None:
    """The mark that these cells show beyond doubt, if they show just one."""
    votes = dict.fromkeys(_WITH, 0)
    for column in columns:
        if column.dtype == pl.String:
            cells = _cleaned(column)
            point, comma = (cells.str.contains(pattern) for pattern in _WITH.values())
            votes["."] += int((point & ~comma).sum())
            votes[","] += int((comma & ~point).sum())
    mark = max(votes, key=votes.__getitem__)
    return mark if votes[mark] > 20 * min(votes.values()) else None


def as_numbers(column: pl.Series, mark: str | None, separator: str | None = None) -> Floats:
    """NaN for a cell that holds no number. `mark` decides the cells that could be read both ways.

    Without it, such a cell is refused, unless the table's own separator is the comma, or it has
    none: those write 1.234 and 1,234 as English does.
    """
    if column.dtype == pl.String:
        quick = column.cast(pl.Float64, strict=False)
        mark = mark or ("." if separator in (",", None) else None)
        is_plain = mark == "." and quick.null_count() == column.null_count()
        column = quick if is_plain else _spelt(_cleaned(column), mark)
    values = column.cast(pl.Float64).to_numpy()
    return np.where(np.abs(values) <= _LARGEST, values, np.nan)


def _spelt(cells: pl.Series, mark: str | None) -> pl.Series:
    if mark is None and (doubtful := cells.filter(cells.str.contains(_EITHER))).len():
        raise InputError(
            f"the number {doubtful[0]} could have a decimal mark or a thousands mark, and no other "
            f"tells which. Give the decimal mark, as in {flag('decimal', ',')}."
        )
    cell = pl.first()
    read = {
        ".": cell.str.replace_all(",", "", literal=True),
        ",": cell.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True),
    }
    own, other = (",", ".") if mark == "," else (".", ",")
    text = pl.when(cell.str.contains(_WITH[own])).then(read[own])
    either = text.when(cell.str.contains(_WITH[other])).then(read[other])
    return cells.to_frame().select(either.cast(pl.Float64, strict=False)).to_series()


def _cleaned(cells: pl.Series) -> pl.Series:
    """Without spaces, quotes and currency, and with any sign as a minus in front."""
    cells = cells.str.replace_all(r"(\d)[\s'’_](\d{3})", "${1}${2}")
    cells = cells.str.replace_all(r"(\d)[\s'’_](\d{3})", "${1}${2}")
    cells = cells.str.replace_all(rf"{_CURRENCY}|[\p{{Cf}}]|^\s*(?:=\"|['\"])|\"\s*$", "")
    cells = cells.str.strip_chars().str.replace(r"^[-−–]\s*", "-")
    return cells.str.replace(r"^\(\s*(.*?)\s*\)$|^(.*\d)-$", "-${1}${2}")
