"""A table's timed rows, in order, with an account of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from exactgym._support.arrays import Bools, Floats
from exactgym._support.progress import track
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import is_known
from exactgym.envs.fitting.options import DAY, HOUR, FitOptions, flag, shown
from exactgym.envs.fitting.tables.columns import named, time_columns, value_column
from exactgym.envs.fitting.tables.dates import Written, as_times
from exactgym.envs.fitting.tables.numbers import as_numbers, decimal_mark
from exactgym.envs.fitting.tables.sheet import MAX_ROWS, SURPLUS, Sheet, check_limit
from exactgym.envs.fitting.tables.sources import naming, open_sheet
from exactgym.envs.fitting.tables.zones import clocks
from exactgym.errors import InputError

_MOST_VOTERS = 60


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in the order of time. A value that could not be read is NaN."""

    instants: Floats
    clock: Floats
    """The same times on the market's clock."""
    values: Floats
    """[row, k]"""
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
        cls.check_zones(parts)
        whole, *later = sorted(parts, key=lambda part: part.instants[0])
        for part in later:
            is_old = part.instants <= whole.instants[-1]
            shared = (whole.instants >= part.instants[0]) & (whole.instants <= part.instants[-1])
            if not np.array_equal(whole.values[shared], part.values[is_old], equal_nan=True):
                raise InputError(
                    f"{whole.name} and {part.name} both cover {shown(part.clock[0])}, with other "
                    "values. The files of one series must continue each other."
                )
            account.skip(is_old.sum(), "row", "that an earlier file holds too", part.name)
            instants, clock, values = (
                np.concatenate([getattr(whole, name), getattr(part, name)[~is_old]])
                for name in ("instants", "clock", "values")
            )
            zone = "UTC" if part.zone == "UTC" else whole.zone
            whole = cls(instants, clock, values, zone, whole.column, whole.where, part.name)
        return whole


def read_series(sources: Sequence[Any], options: FitOptions, account: Account, words: str) -> Rows:
    """One column of numbers over time, from tables that continue each other."""
    parts = []
    for source in sources:
        with naming(source):
            sheet = open_sheet(source, options.sheet)
            times = time_columns(sheet, options, seconds=False)
            column = value_column(sheet, times + list(_filters(sheet, options)), options, words)
            parts.append(read_rows(sheet, times, [column], options, account))
    return Rows.joined(parts, account)


def read_rows(
    sheet: Sheet,
    times: list[int] | Floats,
    columns: list[int],
    options: FitOptions,
    account: Account,
    reduce: Callable[[Floats], Floats] | None = None,
    fault: str = "whose value is missing or not a number",
) -> Rows:
    """The rows of some columns.

    Args:
        times: The columns that hold them, or else the time of each row.
        reduce: Makes a few numbers of each row's, a batch at a time, so that the rest is not kept.
            The table is then one of snapshots, whose times may be seconds.
    """
    filters = _filters(sheet, options)
    time_names = list(map(str, times)) if isinstance(times, list) else []
    voters = [*columns, *range(len(sheet.header))][:_MOST_VOTERS]
    usual = decimal_mark(sheet.sample[str(c)] for c in voters if str(c) not in time_names)

    def numbers(frame: pl.DataFrame, mark: str | None) -> Floats:
        mark = options.decimal or mark or usual
        return np.column_stack([as_numbers(frame[str(c)], mark, sheet.separator) for c in columns])

    kept, reduced, count = [], [], 0
    wanted = list(dict.fromkeys([*map(int, time_names), *columns, *filters]))
    for batch in track(sheet.batches(wanted), f"Reading {sheet.name}"):
        check_limit(count := count + len(batch), MAX_ROWS, "rows")
        shown_names = dict.fromkeys([*time_names, str(columns[0])])
        kept.append(batch.select(*shown_names, **_flags(batch, [*shown_names], filters)))
        if reduce is not None:
            reduced.append(reduce(numbers(batch, None)))
    if not count:
        raise InputError("it holds no rows below its header")
    frame = pl.concat(kept)
    first = frame[str(columns[0])]
    values = np.concatenate(reduced) if reduced else numbers(frame, decimal_mark([first]))
    if isinstance(times, list):
        written = _written([frame[it] for it in time_names], options, account, reduce is not None)
        time_name = " and ".join(repr(sheet.header[c]) for c in times)
    elif len(times) == count:
        written, time_name = Written(times, times * np.nan, has_dates=False), "its message file"
    else:
        raise InputError(f"it has {count:,} rows, but its message file has {len(times):,}")

    left = np.ones(count, dtype=bool)

    def drop(mask: Bools, reason: str, cells: pl.Series | None = None) -> None:
        if (mask := mask & left).any():
            row = int(mask.argmax())
            held = "" if cells is None else f", {str(cells[row] or '')[:40]!r}"
            where = f"{sheet.name}, row {sheet.first_row + row}{held}"
            account.skip(int(mask.sum()), "row", reason, where)
            left[mask] = False

    drop(frame["empty"].to_numpy(), "with nothing in them")
    drop(~frame["chosen"].to_numpy(), "that --where leaves out")
    values[surplus := frame["long"].to_numpy()] = np.nan
    has_value = is_known(values)
    instants, clock, zone = clocks(written, time_name, options, left & has_value)
    drop(np.isnan(instants), "without a time that can be read", frame[:, 0] if time_names else None)
    rows = np.flatnonzero(left)
    drop(surplus, "with more cells than the header")
    drop(~has_value, fault, None if reduce else first)
    if not left.any():
        raise InputError(f"no row could be used. {account.skipped_sentence()}")
    steps = np.diff(instants[rows])
    is_reversed = (steps < 0).sum() > (steps > 0).sum()
    rows = rows[::-1] if is_reversed else rows
    rows = rows[np.argsort(instants[rows], kind="stable")]
    span = f"{shown(clock[rows[0]])} to {shown(clock[rows[-1]])}"
    described = repr(sheet.header[columns[0]])
    account.tables.append(
        {
            "name": sheet.name,
            "rows": count,
            "form": sheet.form + (", newest first" if is_reversed else ""),
            "time": f"{time_name}{zone and f' in {zone}'}, {span}",
            "values": described + (f" and {len(columns) - 1} more" if len(columns) > 1 else ""),
        }
    )
    chosen = sheet.header[columns[0]], {sheet.header[c]: value for c, value in filters.items()}
    return Rows(instants[rows], clock[rows], values[rows], zone, *chosen, sheet.name)


def _filters(sheet: Sheet, options: FitOptions) -> dict[int, str]:
    usual = {name: it for name, it in (options.usual_where or {}).items() if name in sheet.header}
    given = options.where or usual
    return {named(sheet, str(name), "where"): str(value) for name, value in given.items()}


def _flags(batch: pl.DataFrame, names: list[str], filters: dict[int, str]) -> dict[str, pl.Expr]:
    def text(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.String).str.strip_chars().fill_null("")

    empty = pl.all_horizontal(text(name) == "" for name in names)
    # A frame may hold an item's number as a float.
    matches = [text(str(c)).is_in([it.strip(), f"{it.strip()}.0"]) for c, it in filters.items()]
    return {
        "empty": empty,
        "chosen": pl.all_horizontal(~empty, *matches),
        "long": text(SURPLUS) != "" if SURPLUS in batch.columns else pl.lit(False),
    }


def _written(
    cells: list[pl.Series], options: FitOptions, account: Account, seconds: bool
) -> Written:
    """The times that one column gives, or several together."""
    if len(cells) > 2:
        year, month, day = (it.cast(pl.String).str.strip_chars() for it in cells[:3])
        cells = [year + "-" + month + "-" + day, *cells[3:]]
    written = as_times(cells[0], options.date_order, seconds=seconds)
    if len(cells) == 1:
        text = cells[0].cast(pl.String)
        times, offsets = written.times, written.offsets
        is_ending = text.str.contains(r"^[^:]*[ T]24:00").any()
        is_ending = is_ending and not text.str.contains(r"^[^:]*[ T]0?0:00").any()
    else:
        hours = as_numbers(cells[1], ".")
        clock = Written(hours * HOUR, hours * np.nan)
        if 2 * np.isfinite(hours).sum() <= cells[1].count() or seconds:
            clock = as_times(cells[1], None, seconds=True)
        times, offsets = (
            written.times + np.where(clock.times <= DAY, clock.times, np.nan),
            clock.offsets,
        )
        is_ending = (clock.times == DAY).any() and not (clock.times == 0).any()
    if is_ending and len(distinct := np.unique(times[np.isfinite(times)])) > 1:
        account.note("The times run up to 24:00, so each was taken as the end of its period.")
        times = times - np.median(np.diff(distinct))
    return Written(times, offsets, written.has_dates)
