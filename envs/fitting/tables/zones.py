"""From times as they are written to instants, and to the clock of the market."""

import re

import numpy as np
import polars as pl

from exactgym._support.arrays import Bools, Floats
from exactgym.envs.fitting.options import DAY, HOUR, MINUTE, FitOptions, flag, shown
from exactgym.envs.fitting.tables.dates import Written
from exactgym.errors import InputError

_NAMED_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z/])(?: ?([-+]\d\d?)(?::?(\d\d))?)?", re.I)


def offset_named(name: str) -> float | None:
    """The offset in a column's name, as in "Datetime (UTC)" or "Time (UTC+1)"."""
    if (found := _NAMED_UTC.search(name)) is None:
        return None
    hours = found[1] or "0"
    return int(hours) * HOUR + int(found[2] or 0) * MINUTE * (-1 if "-" in hours else 1)


def clocks(
    written: Written, name: str, options: FitOptions, matters: Bools
) -> tuple[Floats, Floats, str]:
    """Each row's instant, its time on the market's clock, and the zone that the table is in.

    That zone is "" if nothing tells it, and the times then stand as they are. Only the rows that
    `matter` can show a zone to be wrong.
    """
    times, offsets = written.times, written.offsets
    named, zone = offset_named(name), options.file_timezone or options.timezone
    is_dated = np.isfinite(times)
    if not written.has_dates or not (np.isfinite(offsets).any() or (times[is_dated] % DAY).any()):
        return times, times, ""
    if 2 * np.isfinite(offsets[is_dated]).sum() > is_dated.sum():
        instants, zone = times - offsets, "their own offsets" if np.nanmax(abs(offsets)) else "UTC"
    elif named is not None and options.file_timezone is None:
        instants, zone = times - named, "their own offsets" if named else "UTC"
    elif zone is not None:
        instants = _instants(times, zone, matters)
    else:
        return times, times, ""
    if options.timezone is None:
        return instants, np.where(np.isnan(instants), np.nan, times), zone
    local = _series(instants).dt.replace_time_zone("UTC").dt.convert_time_zone(options.timezone)
    return instants, _floats(local.dt.replace_time_zone(None)), zone


def _instants(times: Floats, zone: str, matters: Bools) -> Floats:
    """The hour that comes twice in autumn is told apart by the order of the rows."""
    steps = np.diff(times[np.isfinite(times)])
    way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    local = _series(times)
    early, late = (
        _floats(local.dt.replace_time_zone(zone, ambiguous=which, non_existent="null"))
        for which in ("earliest", "latest")
    )
    if (missing := np.isnan(early) & np.isfinite(times) & matters).any():
        raise InputError(
            f"it holds the time {shown(times[missing.argmax()])}, which clocks in {zone} skip, so "
            f"its times are not local ones. If they are UTC, give {flag('file_timezone', 'UTC')}; "
            "for winter time all year, give a zone such as Etc/GMT-1, which is UTC+1."
        )
    twice = np.flatnonzero(late > early)[::way]
    for day in np.unique(times[twice] // DAY):
        rows = twice[times[twice] // DAY == day]
        again = rows[1:][times[rows][1:] <= np.maximum.accumulate(times[rows])[:-1]]
        early[again] = late[again]
    return early


def _series(times: Floats) -> pl.Series:
    return pl.Series(times, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("us"))


def _floats(times: pl.Series) -> Floats:
    return times.dt.epoch("us").cast(pl.Float64).to_numpy().copy()
