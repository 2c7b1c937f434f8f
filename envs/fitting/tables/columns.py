"""Which column is meant: by part of its name, or as the only one that could be."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import polars as pl

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.options import DAY, FitOptions, flag
from exactgym.envs.fitting.tables.dates import Written, as_times
from exactgym.envs.fitting.tables.header import TIME_WORDS
from exactgym.envs.fitting.tables.numbers import as_numbers
from exactgym.envs.fitting.tables.sheet import Sheet
from exactgym.envs.fitting.tables.zones import offset_named
from exactgym.errors import InputError

HOUR_WORDS = re.compile(r"\b(hour|hr|he|stunde|heure|hora|ora|uur)\b")
_DATE_PARTS = ("year|jahr", "month|monat", "day|tag")
_COUNTERS = re.compile(r"^(column \d+|unnamed.*|index|id|no|nr|row|)$")
_LISTED, _TRIED = 25, 60


def folded(name: str) -> str:
    """A name without case, accents or punctuation."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    return " ".join(re.findall(r"[^\W_]+", letters.casefold()))


def named(sheet: Sheet, part: str, option: str, among: Iterable[int] | None = None) -> int:
    """The column of this name, or else the only one whose name holds it."""
    columns = list(range(len(sheet.header)) if among is None else among)
    names, wanted = {c: folded(sheet.header[c]) for c in columns}, folded(part)
    found = (
        [c for c in columns if sheet.header[c] == part.strip()]
        or [c for c in columns if wanted and names[c] == wanted]
        or [c for c in columns if wanted and wanted in names[c]]
    )
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} columns match" if found else "no column matches"
    raise InputError(
        f"{cause} {part!r}. With {flag(option)}, name one of: {listed(sheet, found or columns)}"
    )


def value_column(sheet: Sheet, taken: list[int], options: FitOptions, words: str) -> int:
    """`words` is a pattern for the names that the wanted column usually has."""
    others = [c for c in range(len(sheet.header)) if c not in taken]
    if options.column is not None:
        return named(sheet, options.column, "column", others)
    usual = [c for c in others if sheet.header[c] == options.usual_column]
    if len(usual) == 1:
        return usual[0]
    numeric = [c for c in others if _is_numeric(sheet.sample[str(c)])]
    names = {c: folded(sheet.header[c]) for c in numeric}
    found = (
        [c for c in numeric if re.search(words, names[c])]
        or [c for c in numeric if not _COUNTERS.match(names[c])]
        or numeric
    )
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} columns could hold the values" if found else "no column holds numbers"
    raise InputError(
        f"{cause}. With {flag('column')}, give part of the name of one: "
        f"{listed(sheet, found or others)}"
    )


def time_columns(sheet: Sheet, options: FitOptions, *, seconds: bool) -> list[int]:
    """One column of times, or one of dates and one of hours, or year, month, day and any hour."""
    names = [folded(name) for name in sheet.header]
    asked = options.time_column
    chosen = None if asked is None else named(sheet, asked, "time_column")
    tried = {
        *range(min(len(names), _TRIED)),
        *(c for c, n in enumerate(names) if TIME_WORDS.search(n)),
    }
    read = {c: _sampled(sheet, c, c == chosen, seconds) for c in sorted(tried | {chosen or 0})}
    times = {c: each for c, each in read.items() if each is not None}
    hours = [c for c, each in times.items() if not each.has_dates]
    hours += [c for c, n in enumerate(names) if HOUR_WORDS.search(n) and _is_hours(sheet, c)]
    hour = [c for c in hours if c == chosen] or hours[:1]
    dated = [c for c, each in times.items() if each.has_dates and chosen in (None, c, *hours)]
    if not dated:
        parts = [[c for c, n in enumerate(names) if re.fullmatch(p, n)] for p in _DATE_PARTS]
        if all(parts):
            return [each[0] for each in parts] + hour
        if seconds and hours:
            return hour
        raise InputError(
            f"no column holds dates that can be read. Name one with {flag('time_column')}, "
            f"and write its times like 2024-01-31 13:00. The columns are: {listed(sheet)}"
        )
    timed = [c for c in dated if np.nanmax(times[c].times % DAY) > 0]
    first = _earliest(sheet, {c: times[c] for c in timed or dated})
    return [first] if timed else [first, *hour]


def _earliest(sheet: Sheet, times: dict[int, Written]) -> int:
    """Of the start and end of intervals, the start; of one time in two zones, the one in UTC."""
    absolute = [
        c
        for c, each in times.items()
        if np.isfinite(each.offsets).any() or offset_named(sheet.header[c]) is not None
    ]
    columns = absolute or list(times)
    first = min(columns, key=lambda c: np.nanmedian(times[c].times - times[columns[0]].times))
    for c in times:
        apart = times[c].times - times[first].times
        _, counts = np.unique(apart[np.isfinite(apart)], return_counts=True)
        # Clock changes make a second difference.
        if np.sort(counts)[-2:].sum() < 0.9 * counts.sum():
            raise InputError(
                f"{len(times)} columns hold different times. With {flag('time_column')}, "
                f"name one of: {listed(sheet, times)}"
            )
    return first


def _sampled(sheet: Sheet, column: int, is_chosen: bool, seconds: bool) -> Written | None:
    """The column's first times, if it holds times. Which of day and month is first can wait."""
    cells = sheet.sample[str(column)]
    is_named = is_chosen or bool(TIME_WORDS.search(folded(sheet.header[column])))
    numbers = as_numbers(cells, ".")
    if _is_most(numbers, cells) and not is_named:
        usual = np.nanmedian(numbers)
        if not (19e6 < usual < 21e6 or (column == 0 and usual > 1e9)):
            return None
    read = [as_times(cells, order, seconds=seconds) for order in ("dmy", "mdy")]
    valid = [each for each in read if _is_most(each.times, cells)]
    return min(valid, key=_roughness, default=None)


def _roughness(written: Written) -> tuple[int, float]:
    times = written.times
    return int(np.isnan(times).sum()), float(np.nanmax(times) - np.nanmin(times))


def _is_most(values: Floats, cells: pl.Series) -> bool:
    filled = cells.cast(pl.String).str.contains(r"\d").sum()
    return bool(2 * np.isfinite(values).sum() > filled)


def _is_numeric(cells: pl.Series) -> bool:
    return _is_most(as_numbers(cells, "."), cells)


def _is_hours(sheet: Sheet, column: int) -> bool:
    numbers = as_numbers(sheet.sample[str(column)], ".")
    return _is_most(np.where(np.isin(numbers, range(26)), 0, np.nan), sheet.sample[str(column)])


def listed(sheet: Sheet, columns: Iterable[int] | None = None) -> str:
    names = sheet.header if columns is None else [sheet.header[c] for c in columns]
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(repr(name[:80]) for name in names[:_LISTED]) + more
