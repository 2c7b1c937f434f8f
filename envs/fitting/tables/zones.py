"""From times as they are written to instants, and to the clock of the market."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import polars as pl

from exactgym._support.arrays import Bools, Floats
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.options import DAY, HOUR, MINUTE, FitOptions, flag, shown
from exactgym.envs.fitting.tables.dates import Written
from exactgym.errors import InputError

_UTC = re.compile(
    r"(?i)(?:(?<!o)utc(?![h/])|(?<!m)gmt(?!/)|[(\[](?=z[)\]]|[-+]\d\d:\d\d[)\]]))"
    r"(?: ?([-+−]) ?(\d\d?)(?::?(\d\d))?)?"
)
OFFSET_CELL = r"^\s*((?:UTC|GMT)[-+:\d]*|[-+]\d\d:\d\d)\s*$"
_ZONES = {
    "UTC|GMT": "UTC",
    "WES?T|BST": "Europe/London",
    "CES?T|MES?Z": "Europe/Berlin",
    "EES?T": "Europe/Helsinki",
    "MSK": "Europe/Moscow",
    "E[SDP]T|Eastern": "America/New_York",
    "C[SDP]T": "America/Chicago",
    "M[SDP]T|Mountain": "America/Denver",
    "P[SDP]T|Pacific": "America/Los_Angeles",
    "JST|KST": "Asia/Tokyo",
    "AE[SD]T": "Australia/Sydney",
    "AWST|SGT|HKT": "Asia/Singapore",
    "NZ[SD]T": "Pacific/Auckland",
    "(?-i:IST)": "Asia/Kolkata",
    "BRT": "America/Sao_Paulo",
}
"""These only check the user's zone. They are too loosely used to take its place."""


def offset_named(label: str) -> float | None:
    """The offset in a text such as "HourUTC", "Time (UTC+1)" or "time (+01:00)"."""
    if (found := _UTC.search(label)) is None:
        return None
    size = int(found[2] or 0) * HOUR + int(found[3] or 0) * MINUTE
    return size if found[1] == "+" else -size


def offsets_in(cells: pl.Series) -> Floats:
    """Of a column that holds only zones, such as "UTC" or "+01:00". Other cells give NaN."""
    texts = cells.cast(pl.String).str.extract(OFFSET_CELL)
    table = {it: offset_named(f"({it})") for it in texts.drop_nulls().unique()}
    return texts.replace_strict(table, default=None, return_dtype=pl.Float64).to_numpy()


def clocks(
    written: Written, label: str, title: str, options: FitOptions, matters: Bools, account: Account
) -> tuple[Floats, Floats, str]:
    """Each row's instant, its time on the market's clock, and the zone that the table is in.

    That zone is "" if nothing tells it, and the times then stand as they are. `label` is what the
    table says about its times. A zone in the `title` may be about something else, so it is only
    checked. Only the rows that `matter` can show a zone to be wrong.
    """
    times, offsets = written.times, written.offsets
    named, zone = offset_named(label), options.file_timezone or options.timezone
    is_dated = np.isfinite(times)
    if not written.has_dates or not (np.isfinite(offsets).any() or (times[is_dated] % DAY).any()):
        return times, times, ""
    if 2 * np.isfinite(offsets[is_dated]).sum() > is_dated.sum():
        instants, zone = times - offsets, "their own offsets" if np.nanmax(abs(offsets)) else "UTC"
    elif named is not None and not options.file_timezone:
        instants, zone = times - named, f"UTC{named / HOUR:+g}" if named else "UTC"
    elif zone:
        if not options.file_timezone:
            hints = re.findall(r"(?<!\d )\b(?:[A-Z]{3,4}\b(?:[-+]\d+)?|[A-Z][a-z]+/\w+)", title)
            _check_named_zone(" ".join([label, *hints]), zone, account)
        instants = _instants(times, zone, matters)
    else:
        return times, times, ""
    if not options.timezone:
        return instants, np.where(np.isnan(instants), np.nan, times), zone
    local = _series(instants).dt.replace_time_zone("UTC").dt.convert_time_zone(options.timezone)
    return instants, _floats(local.dt.replace_time_zone(None)), zone


def _check_named_zone(label: str, zone: str, account: Account) -> None:
    days = datetime(2024, 1, 15), datetime(2024, 7, 15)
    own = set(map(ZoneInfo(zone).tzname, days))
    for word in re.findall(r"[A-Z][a-z]+/[A-Z]\w+|[A-Za-z]+(?:[-+]\d+)?", label):
        named = [it for names, it in _ZONES.items() if re.fullmatch(names, word, re.IGNORECASE)]
        if named and len(own) > 1:
            account.note(
                f"Times marked {word} were taken to follow the clocks of {zone}, in summer too. "
                f"If they do not, give {flag('file_timezone')}."
            )
        named += [word] if "/" in word and word in available_timezones() else []
        if (away := offset_named(word)) and abs(away) <= 12 * HOUR:
            named.append(f"Etc/GMT{-away // HOUR:+}")
        offsets = {frozenset(map(ZoneInfo(it).utcoffset, days)) for it in (zone, *named)}
        if len(offsets) > 1 and word.upper() not in own:
            raise InputError(
                f"it says {word}, but the market is in {zone}. Give the zone of its times, "
                f"as in {flag('file_timezone', named[0])}."
            )


def _instants(times: Floats, zone: str, matters: Bools) -> Floats:
    """The hour that comes twice in autumn is told apart by the order of the rows."""
    steps = np.diff(times[np.isfinite(times)])
    way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    early, late = (
        _floats(_series(times).dt.replace_time_zone(zone, ambiguous=which, non_existent="null"))
        for which in ("earliest", "latest")
    )
    if (missing := np.isnan(early) & np.isfinite(times) & matters).any():
        time = times[missing.argmax()]
        # Hours that are numbered, or stamped at their end, leave out another one on that day.
        if len(np.unique(times[matters & (times // DAY == time // DAY)] // HOUR)) != 23:
            raise InputError(
                f"it holds the time {shown(time)}, which clocks in {zone} skip, so its times are "
                f"not local ones. If they are UTC, give {flag('file_timezone', 'UTC')}; "
                "for winter time all year, give a zone such as Etc/GMT-1, which is UTC+1."
            )
    twice = np.flatnonzero((late > early) & matters)[::way]
    for day in np.unique(times[twice] // DAY):
        rows = twice[times[twice] // DAY == day]
        again = rows[1:][times[rows][1:] <= np.maximum.accumulate(times[rows])[:-1]]
        early[again] = late[again]
    return early


def _series(times: Floats) -> pl.Series:
    return pl.Series(times, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("us"))


def _floats(times: pl.Series) -> Floats:
    return times.dt.epoch("us").cast(pl.Float64).to_numpy().copy()
