"""Which column is meant: by part of its name, or as the only one that could be."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import polars as pl

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.options import AS_A_FRAME, DAY, FitOptions, flag
from exactgym.envs.fitting.tables.dates import Written, as_times, split
from exactgym.envs.fitting.tables.header import TIME_WORDS, kind_of
from exactgym.envs.fitting.tables.numbers import as_numbers
from exactgym.envs.fitting.tables.sources import Sheet
from exactgym.envs.fitting.tables.zones import offset_named
from exactgym.errors import InputError

HOURS = re.compile(r"(?<!half )(?<!quarter )(?<!per )\b(hours?|hr|he|stunden?|heures?|h?ora|uur)\b")
MINUTES = re.compile(r"^(\w+ )?minuten?$")
ENDS = re.compile(
    r"\b(end(s|e|ed|ing|time|date|zeit)?|eind|bis|to|until|fin|he)\b"
    r"|(interval|period|hour)end|settlementdate"
)
STARTS = re.compile(r"start|begin|\b(von|from)\b")
_INTERVALS = re.compile(
    r"^(\w+ ?)?(interval|periodo?|position|quarter|(half|quarter) ?hour|slot|mtu)"
    r"( ?(id|no|number))?$|^time$"
)
_DATE_PARTS = ("year|jahr", "month|monat", "day|tag")
_COUNTERS = re.compile(r"^(column \d+|unnamed.*|index|id|no|nr|row|)$")
_ABOUT_A_VALUE = re.compile(
    r"\b(version|code|id|no|nr|number|flag|status|type|area|zone|rank|change|tax|sales? price)$"
)
_LISTED, _TRIED = 25, 60


def folded(name: str) -> str:
    """A name's words, without case, accents or punctuation."""
    letters = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return " ".join(re.findall(r"[^\W_]+", letters.casefold()))


def words_of(name: str) -> str:
    """Likewise, but "HourEnding" is two words."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def matching(sheet: Sheet, name: str, among: Iterable[int]) -> list[int]:
    """The columns of this whole name."""
    alike = [c for c in among if folded(sheet.header[c]) == folded(name)]
    return [c for c in alike if sheet.header[c] == name.strip()] or alike


def named(sheet: Sheet, part: str, option: str, among: Iterable[int] | None = None) -> int:
    """The column of this name, or else the only one whose name holds it."""
    columns, wanted = list(range(len(sheet.header)) if among is None else among), folded(part)
    found = matching(sheet, part, columns)
    found = found or [c for c in columns if wanted and wanted in folded(sheet.header[c])]
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} columns match" if found else "no column matches"
    raise InputError(
        f"{cause} {part!r}. With {flag(option)}, name one of: {listed(sheet, found or columns)}"
    )


def filters_of(sheet: Sheet, options: FitOptions) -> dict[int, str]:
    """The value that a row must have in some columns: as given, or else as in the fit."""
    if options.where is not None:
        return {named(sheet, str(name), "where"): str(it) for name, it in options.where.items()}
    filters, columns = {}, range(len(sheet.header))
    for name, value in (options.usual_where or {}).items():
        if found := matching(sheet, name, columns):
            filters[found[0]] = value
    return filters


def value_column(
    sheet: Sheet, taken: list[int], options: FitOptions, words: str, account: Account
) -> int:
    """`words` is a pattern for the names that the wanted column usually has."""
    others = [c for c in range(len(sheet.header)) if c not in taken]
    if options.column is not None:
        return named(sheet, options.column, "column", others)
    if options.usual_column and len(usual := matching(sheet, options.usual_column, others)) == 1:
        return usual[0]
    cells = {c: sheet.sample[str(c)] for c in others}
    numeric = [c for c in others if _is_most(as_numbers(cells[c], "."), cells[c])]
    names = {c: folded(sheet.header[c]) for c in numeric}
    possible = [c for c in numeric if not _COUNTERS.match(names[c])] or numeric
    likely = [c for c in possible if re.search(words, f"{names[c]} {sheet.header[c].lower()}")]
    is_doubtful = all(_ABOUT_A_VALUE.search(words_of(sheet.header[c])) for c in likely)
    found = possible if is_doubtful else likely
    if len(found) == 1:
        if passed := [c for c in possible if c not in found]:
            account.note(
                f"By its name, {listed(sheet, found)} was preferred to {listed(sheet, passed)}."
            )
        return found[0]
    cause = f"{len(found)} columns could hold the values" if found else "no column holds numbers"
    layout = f". {AS_A_FRAME}" if not found or len(found) > 20 else ""
    raise InputError(
        f"{cause}. With {flag('column')}, give part of the name of one: "
        f"{listed(sheet, found or others)}{layout}"
    )


def time_columns(
    sheet: Sheet, options: FitOptions, *, seconds: bool
) -> tuple[list[int], list[int]]:
    """The column of times, or a year's, a month's and a day's; and those that divide a day."""
    names = [words_of(name) for name in sheet.header]
    asked = options.time_column
    chosen = None if asked is None else named(sheet, asked, "time_column")
    tried = [
        c for c, name in enumerate(names) if c < _TRIED or c == chosen or TIME_WORDS.search(name)
    ]
    read = {c: _sampled(sheet, c, c == chosen, options, seconds) for c in tried}
    times = {c: each for c, each in read.items() if each is not None}
    clocks = [c for c, each in times.items() if not each.has_dates]
    values = options.column or options.usual_column or ""
    free = {c: name for c, name in enumerate(names) if name != words_of(values)}
    hours = clocks + _numbering(sheet, free, HOURS, 25)
    hours.sort(key=lambda c: (c != chosen, bool(ENDS.search(names[c]))))
    within = hours[:1]
    if not set(within) & set(clocks):
        minutes = _numbering(sheet, free, MINUTES, 59)
        within += (minutes or _numbering(sheet, free, _INTERVALS, 300))[:1]
    dated = [
        c for c, each in times.items() if each.has_dates and chosen in (None, c, *hours, *within)
    ]
    if dated:
        timed = [c for c in dated if np.nanmax(times[c].times % DAY) > 0]
        return [_earliest(sheet, {c: times[c] for c in timed or dated})], [] if timed else within
    parts = [[c for c, n in enumerate(names) if re.fullmatch(p, n)] for p in _DATE_PARTS]
    if all(parts):
        return [each[0] for each in parts], within
    if seconds and hours:
        return hours[:1], []
    form = f" as {options.date_format!r}" if options.date_format else ""
    raise InputError(
        f"no column holds dates that can be read{form}. Name one with {flag('time_column')}, and "
        f"give its {flag('date_format', '%d.%m.%Y')}. The columns are: {listed(sheet)}. "
        + AS_A_FRAME
    )


def _numbering(sheet: Sheet, names: dict[int, str], words: re.Pattern[str], most: int) -> list[int]:
    """Those of the columns with such a name that hold small whole numbers."""
    found = []
    for c in (c for c, name in names.items() if words.search(name)):
        numbers = split(cells := sheet.sample[str(c)])["number"].to_numpy()
        if _is_most(np.where(np.isin(numbers, range(most + 1)), 0, np.nan), cells):
            found.append(c)
    return found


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
        if np.sort(counts)[-2:].sum() < 0.9 * counts.sum():  # Clock changes make a second one.
            raise InputError(
                f"{len(times)} columns hold different times. With {flag('time_column')}, "
                f"name one of: {listed(sheet, times)}"
            )
    return first


def _sampled(
    sheet: Sheet, column: int, is_chosen: bool, options: FitOptions, seconds: bool
) -> Written | None:
    """The column's first times, if it holds times. Which of day and month is first can wait."""
    cells = sheet.sample[str(column)]
    if not (is_chosen or options.date_format or TIME_WORDS.search(folded(sheet.header[column]))):
        top = cells.head(100).cast(pl.String).drop_nulls()
        usual = pl.Series(as_numbers(top, "."), nan_to_null=True).median()
        is_stamp = isinstance(usual, float) and (
            19e6 < usual < 21e6 or (column == 0 and usual > 1e9)
        )
        if not is_stamp and "time" not in map(kind_of, top):
            return None
    parts = split(cells, options.date_format)
    read = [as_times(parts, order, seconds=seconds) for order in ("dmy", "mdy", "ymd")]
    valid = [each for each in read if _is_most(each.times, cells)]
    if not valid and options.date_format:  # The hours beside a date are not in its format.
        clock = as_times(split(cells), "dmy")
        return None if clock.has_dates else clock
    return min(valid, key=lambda it: np.nanmax(it.times) - np.nanmin(it.times), default=None)


def _is_most(values: Floats, cells: pl.Series) -> bool:
    """Of the cells with a digit. Totals can make up half of the rows."""
    return bool(3 * np.isfinite(values).sum() > cells.cast(pl.String).str.contains(r"\d").sum())


def listed(sheet: Sheet, columns: Iterable[int] | None = None) -> str:
    names = sheet.header if columns is None else [sheet.header[c] for c in columns]
    text = ", ".join(repr(name[:80]) for name in names[:_LISTED])
    text += f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return text + encoding_hint(sheet)


def encoding_hint(sheet: Sheet) -> str:
    if not sheet.encoding or sheet.encoding.startswith("utf"):
        return ""
    return f" (read as {sheet.encoding}; for another encoding, give {flag('encoding', 'cp1251')})"
