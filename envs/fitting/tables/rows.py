"""A table's timed rows, in order, with an account of the others."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from exactgym._support.arrays import Bools, Floats
from exactgym._support.progress import track
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import is_known
from exactgym.envs.fitting.options import AS_A_FRAME, DAY, HOUR, MINUTE, FitOptions, flag, shown
from exactgym.envs.fitting.tables import columns as names
from exactgym.envs.fitting.tables.dates import Written, as_times, split
from exactgym.envs.fitting.tables.numbers import as_numbers, decimal_mark
from exactgym.envs.fitting.tables.sources import MAX_ROWS, Sheet, check_limit, naming, open_sheet
from exactgym.envs.fitting.tables.zones import OFFSET_CELL, clocks, offset_named, offsets_in
from exactgym.errors import InputError

_TOTAL = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|ergebnis)"
_SYMBOLS = re.compile(
    r"(sym|symbol|ticker|instrument|pair|isin|ric|venue|exchange|product|market|security|contract)"
    r"( id)?$"
)
_ZONE_WORDS = re.compile(r"time ?zone|zeitzone|\btz\b")
_MARKS_OF_MISSING = (-99_999, -9999, -999, 9999, 99_999, 999_999)
_MOST_VOTERS = 60
_MOST_UNREAD, _FEW = 0.2, 10
"""The share of rows that may be unreadable, and a number that always may, as a footer's lines."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in the order of time. A value that could not be read is NaN."""

    instants: Floats
    clock: Floats
    """The same times on the market's clock."""
    values: Floats
    """[row, k]"""
    others: Floats
    """The times on that clock of the rows that `where` leaves out."""
    zone: str
    """What the table's times are in, or "" if that is not known."""
    column: str
    where: dict[str, str]
    name: str

    @staticmethod
    def check_zones(parts: Sequence["Rows"]) -> None:
        if len({bool(part.zone) for part in parts}) > 1:
            raise InputError(
                f"only some of the files say what zone their times are in; give {flag('timezone')}"
            )

    @classmethod
    def joined(cls, parts: Sequence["Rows"], account: Account) -> "Rows":
        """Tables that continue each other. Where they overlap, they must agree."""
        filled = [part for part in parts if is_known(part.values).any()]
        if not filled:
            raise InputError(f"{parts[0].name}: no row could be used. {account.skipped_sentence()}")
        cls.check_zones(filled)
        whole, *later = sorted(filled, key=lambda part: part.instants[0])
        for part in later:
            is_old = part.instants <= whole.instants[-1]
            shared = (whole.instants >= part.instants[0]) & (whole.instants <= part.instants[-1])
            if not np.array_equal(whole.values[shared], part.values[is_old], equal_nan=True):
                raise InputError(
                    f"{whole.name} and {part.name} both cover {shown(part.clock[0])}, with other "
                    "values. The files of one series must continue each other."
                )
            account.skip(is_old.sum(), "row", "that an earlier file holds too", part.name)
            arrays: dict[str, Any] = {
                name: np.concatenate([getattr(whole, name), getattr(part, name)[~is_old]])
                for name in ("instants", "clock", "values")
            }
            zone = "UTC" if part.zone == "UTC" else whole.zone
            whole = replace(whole, **arrays, zone=zone, name=part.name)
        return replace(whole, others=np.concatenate([part.others for part in parts]))


def read_series(sources: Sequence[Any], options: FitOptions, account: Account, words: str) -> Rows:
    """One column of numbers over time, from tables that continue each other.

    `words` is a pattern for the names that the column usually has.
    """
    parts = []
    for source in sources:
        with naming(source):
            sheet = open_sheet(source, options)
            date, within = names.time_columns(sheet, options, seconds=False)
            taken = [*date, *within, *names.filters_of(sheet, options)]
            column = names.value_column(sheet, taken, options, words, account)
            parts.append(read_rows(sheet, (date, within), [column], options, account))
    rows = Rows.joined(parts, account)
    steps = np.diff(rows.values[is_known(rows.values), 0])
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if len(steps) >= _FEW and not (rises and falls) and not 0 < rises + falls < _FEW:
        fault = f"the column {rows.column!r} {'runs one way' if steps.any() else 'is constant'}"
        is_plain = not steps.any() and re.fullmatch(words, names.folded(rows.column))
        if not (options.column or rows.column == options.usual_column or is_plain):
            raise InputError(
                f"{fault}, as a code, a counter or a running total does. With {flag('column')}, "
                f"name the right one, or this one if it is meant: {names.listed(sheet)}"
            )
        account.note(f"Check the values: {fault}.")
    elif 0 < 20 * falls < rises:
        account.note("Check the values: they seldom fall, like a running total that starts again.")
    if (marks := rows.values[np.isin(rows.values, _MARKS_OF_MISSING)]).size:
        account.note(
            f"Check the values: if {marks[0]:g} stands for a missing one, empty its cells."
        )
    return rows


def read_rows(
    sheet: Sheet,
    times: tuple[list[int], list[int]] | Floats,
    columns: list[int],
    options: FitOptions,
    account: Account,
    reduce: Callable[[Floats], Floats] | None = None,
    fault: str = "whose value is missing or not a number",
) -> Rows:
    """The rows of some columns.

    Args:
        times: What `time_columns` found, or else the time of each row.
        reduce: Makes a few numbers of each row's, a batch at a time, so that the rest is not kept.
            The table is then one of snapshots, whose times may be seconds.
    """
    date, within = times if isinstance(times, tuple) else ([], [])
    filters, beyond = names.filters_of(sheet, options), len(sheet.header)
    voters = [c for c in [*columns, *range(beyond)][:_MOST_VOTERS] if c not in date + within]
    usual = decimal_mark(sheet.sample[str(c)] for c in voters)
    zones = [] if options.file_timezone else _offset_column(sheet, date + within)
    kept, numbers, dates, divisions, offsets, count = [], [], [], [], [], 0
    wanted = list(dict.fromkeys([*date, *within, *zones, *columns, *filters, beyond]))
    for batch in track(sheet.batches(wanted), f"Reading {sheet.name}"):
        check_limit(count := count + len(batch), MAX_ROWS, "rows")
        kept.append(_flags(batch, date, columns[0], filters, beyond))
        mark = options.decimal or usual or decimal_mark([batch[str(columns[0])]])
        cells = np.column_stack([as_numbers(batch[str(c)], mark, sheet.separator) for c in columns])
        numbers.append(reduce(cells) if reduce else cells)
        if date:
            dates.append(split(kept[-1].drop_in_place("time"), options.date_format))
            divisions.append([split(batch[str(c)]) for c in within])
            offsets += [offsets_in(batch[str(c)]) for c in zones]
    if not count:
        raise InputError("it holds no rows below its header")
    flags, values = pl.concat(kept), np.concatenate(numbers)
    time_name = " and ".join(repr(sheet.header[c]) for c in date + within) or "its message file"
    if isinstance(times, tuple):
        written = as_times(pl.concat(dates), options.date_order, seconds=bool(reduce))
        for c, parts in zip(within, zip(*divisions, strict=True), strict=True):
            written = _divided(
                written, pl.concat(parts), sheet.header[c], c != within[0], bool(reduce)
            )
        if zones and np.isnan(written.offsets).all() and np.nansum(written.times % DAY):
            written = replace(written, offsets=np.concatenate(offsets))
        if not reduce:
            written = _as_starts(written, sheet.header[(within or date)[0]], options, account)
    elif len(times) == count:
        written = Written(times, times * np.nan, has_dates=False)
    else:
        raise InputError(f"it has {count:,} rows, but its message file has {len(times):,}")
    del dates, divisions, numbers
    left = np.ones(count, dtype=bool)

    def drop(mask: Bools, reason: str, columns: Sequence[int] = (), advice: str = "") -> None:
        """With advice, the rows are faults, of which a table may hold only so many."""
        if (mask := mask & left).any():
            row = int(mask.argmax())
            held = "".join(f", {str(it)[:40]!r}" for it in _cells(sheet, row, list(columns)))
            account.skip(
                mask.sum(), "row", reason, f"{sheet.name}, row {sheet.first_row + row}{held}"
            )
            if advice and mask.sum() > max(_MOST_UNREAD * left.sum(), _FEW):
                raise InputError(f"it has {account.skips()[-1]}. {advice}")
            left[mask] = False

    is_chosen, has_value = flags["chosen"].to_numpy(), is_known(values)
    label = " ".join(_said_of_times(sheet, date + within))
    title = f"{sheet.title} {sheet.header[columns[0]]}"
    instants, clock, zone = clocks(written, label, title, options, is_chosen & has_value, account)
    drop(flags["empty"].to_numpy(), "with nothing in them")
    drop(flags["total"].to_numpy(), "of totals", date)
    others = np.unique(clock[left & ~is_chosen & np.isfinite(clock)])
    choice = ", ".join(f"{sheet.header[c]}={value}" for c, value in filters.items())
    drop(~is_chosen, f"that --where {choice} leaves out{names.encoding_hint(sheet)}", list(filters))
    advice = f"Give {flag('date_format')} or {flag('time_column')}. {AS_A_FRAME}"
    drop(np.isnan(instants), "without a time that can be read", date + within, advice)
    rows = np.flatnonzero(left)
    values[is_long := flags["long"].to_numpy()] = np.nan
    drop(is_long, "with more cells than the header", advice=AS_A_FRAME)
    drop(~has_value, fault, [] if reduce else columns)
    _check_labels(sheet, left, is_book=bool(reduce))
    steps = np.diff(instants[rows])
    is_reversed = (steps < 0).sum() > (steps > 0).sum()
    rows = rows[::-1] if is_reversed else rows
    rows = rows[np.argsort(instants[rows], kind="stable")]
    span = f", {shown(clock[rows[0]])} to {shown(clock[rows[-1]])}" if len(rows) else ""
    name = sheet.header[columns[0]]
    account.tables.append(
        {
            "name": sheet.name,
            "rows": count,
            "form": sheet.form + (", newest first" if is_reversed else ""),
            "time": f"{time_name} in {zone or 'no stated zone'}{span}",
            "values": repr(name) + (f" and {len(columns) - 1} more" if reduce else ""),
            "first": [
                f"{shown(clock[i])}: {'depth ' if reduce else ''}{values[i, 0]:g}" for i in rows[:3]
            ],
        }
    )
    if options.sheet and not sheet.form.startswith("sheet"):
        account.note(f"{sheet.name} is no workbook, so --sheet was not used.")
    if options.file_timezone and zone != options.file_timezone:
        account.note(f"{sheet.name} has offsets or only dates, so --file-timezone was not used.")
    where = {sheet.header[c]: value for c, value in filters.items()}
    return Rows(instants[rows], clock[rows], values[rows], others, zone, name, where, sheet.name)


def _check_labels(sheet: Sheet, used: Bools, *, is_book: bool) -> None:
    """No other column may show that the first rows mix totals with their parts, or two books."""
    sample = sheet.sample.filter(used[: len(sheet.sample)])
    for name, cells in zip(sheet.header[:_MOST_VOTERS], sample, strict=False):
        labels = cells.cast(pl.String).str.strip_chars().unique(maintain_order=True)
        has_totals = labels.str.contains(rf"(?i)^\W*{_TOTAL}\W*$").any()
        if len(labels) > 1 and (has_totals or (is_book and _SYMBOLS.match(names.folded(name)))):
            fault = "totals among the rows" if has_totals else "several books"
            raise InputError(
                f"its column {name!r} shows {fault}. Choose rows with {flag('where')}, "
                f"as in {name}={labels[0]}. {AS_A_FRAME}"
            )


def _flags(
    batch: pl.DataFrame, date: list[int], value: int, filters: dict[int, str], beyond: int
) -> pl.DataFrame:
    def text(column: int) -> pl.Expr:
        return pl.col(str(column)).cast(pl.String).str.strip_chars().fill_null("")

    def is_chosen(column: int, wanted: str) -> pl.Expr:
        wanted = unicodedata.normalize("NFC", wanted.strip())
        # As a frame's floats have it, and the UTF-8 rows of a file that is also in Windows-1252.
        spellings = [wanted, f"{wanted}.0", wanted.encode().decode("cp1252", "replace")]
        return text(column).str.normalize().is_in(spellings)

    time = pl.concat_str(map(text, date), separator="-") if date else pl.lit("")
    empty = pl.all_horizontal(text(c) == "" for c in (*date, value))
    return batch.select(
        time=time,
        total=time.str.contains(rf"(?i){_TOTAL}\b"),
        empty=empty,
        chosen=pl.all_horizontal(~empty, *(is_chosen(*each) for each in filters.items())),
        long=text(beyond) != "",
    )


def _cells(sheet: Sheet, row: int, columns: list[int]) -> tuple[Any, ...]:
    for batch in sheet.batches(columns) if columns else ():
        if row < len(batch):
            return batch.row(row)
        row -= len(batch)
    return ()


def _offset_column(sheet: Sheet, times: list[int]) -> list[int]:
    """Any that gives each row's offset from UTC, unless the times' own name does."""
    if any(offset_named(sheet.header[c]) is not None for c in times):
        return []
    first = [cell for row in sheet.sample.head(1).rows() for cell in row]
    return [c for c, cell in enumerate(first) if re.match(OFFSET_CELL, str(cell))][:1]


def _said_of_times(sheet: Sheet, times: list[int]) -> list[str]:
    """The names and first cells of the columns of times, and of any that names their zone."""
    zones = [c for c, it in enumerate(sheet.header) if _ZONE_WORDS.search(names.folded(it))]
    return [f"{sheet.header[c]} {sheet.sample[str(c)].head(2).to_list()}" for c in times + zones]


def _divided(
    dates: Written, parts: pl.DataFrame, name: str, of_hour: bool, seconds: bool
) -> Written:
    """The times, with a clock or the number of an hour, a minute or an interval added."""
    numbers, name = parts["number"].to_numpy(), names.words_of(name)
    is_hour = bool(names.HOURS.search(name))
    if np.isfinite(numbers).sum() <= parts["date"].count() or (seconds and not is_hour):
        clock = as_times(parts, None, seconds=True)
        within = np.where(clock.times <= DAY, clock.times, np.nan)
        return replace(clock, times=dates.times + within, has_dates=True)
    numbers = np.where(
        np.isfinite(dates.times) & (numbers <= (25 if is_hour else 300)), numbers, np.nan
    )
    span, most = HOUR if of_hour else DAY, np.nanmax(numbers, initial=0)
    first = int(not (numbers == 0).any())
    if is_hour:
        length, first = HOUR, first and (most >= 24 or bool(names.ENDS.search(name)))
    elif names.MINUTES.search(name) or (of_hour and most > 12):
        length, first = MINUTE, first and most == 60
    else:  # On the days when clocks change, there is an hour's worth more or fewer.
        count = max(most + 1 - first, 1)
        length = span // (round(count / 24) * 24 if count > 22 else count)
    times = dates.times + np.minimum((numbers - first) * length, span - length)
    return replace(dates, times=times, stamps="start" if first else dates.stamps)


def _as_starts(written: Written, name: str, options: FitOptions, account: Account) -> Written:
    """The times at which the rows' periods begin."""
    times, words = np.unique(written.times[np.isfinite(written.times)]), names.words_of(name)
    if written.stamps == "start" or len(times) < 2:
        return written
    apart, stamps = np.diff(times).min(), options.stamps or written.stamps
    is_named_end = names.ENDS.search(words) and not names.STARTS.search(words)
    if "settlement date" in words:  # Some markets mean the end. Whole days of ends begin later.
        is_named_end = is_named_end or times[0] % DAY > 0 or times[-1] % DAY == 0
    ends_at_midnight = times[0] % DAY == times[1] - times[0] and times[-1] % DAY == 0
    if not stamps and apart < DAY and (is_named_end or ends_at_midnight):
        raise InputError(
            f"the times in {name!r}, from {shown(times[0])} to {shown(times[-1])}, may mark the "
            f"end of each period. Give {flag('stamps', 'end')}, or start."
        )
    if stamps != "end":
        return written
    if names.STARTS.search(words):
        account.note(f"{name!r} marks the start of each period, so --stamps end was not used.")
        return written
    account.note("Each time was taken as the end of its period.")
    # Some tables end a day with 00:00 under that day's own date.
    wraps = (written.times % DAY == 0) & (np.diff(written.times, prepend=np.nan) == apart - DAY)
    return replace(written, times=written.times + wraps * DAY - apart)
