"""The options of a fit, which say how to read the data and what to make of them."""

import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from exactgym._support.arrays import as_integer
from exactgym.errors import InputError

SECOND = 1_000_000
"""Times are microseconds."""
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
MAX_LEVELS = 50

_UNITS = {"ms": 1000, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "absent": ("closed", "zero"),
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """`exactgym.fit` describes each. None leaves the choice to the data, or to the model."""

    column: str | None = None
    time_column: str | None = None
    sheet: str | None = None
    where: Mapping[str, str] | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    step: str | None = None
    absent: str | None = None
    levels: int | None = None

    usual_column: str | None = None
    """The column of the fit, which a replay takes if its table has it. Users never give it."""
    usual_where: Mapping[str, str] | None = None
    """Likewise, its choice of rows."""

    def __post_init__(self) -> None:
        for name in OPTIONS:
            value = getattr(self, name)
            if value is not None and name not in ("where", "levels") and not isinstance(value, str):
                raise InputError(f"{name} must be text, not {reprlib.repr(value)}")
            if value is not None and value not in _CHOICES.get(name, [value]):
                allowed = " or ".join(map(repr, _CHOICES[name]))
                raise InputError(f"{flag(name)} must be {allowed}, not {reprlib.repr(value)}")
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must map columns to values, not {reprlib.repr(self.where)}")
        if self.levels is not None:
            as_integer(self.levels, "levels", 1, MAX_LEVELS)
        for name in ("timezone", "file_timezone"):
            _check_zone(name, getattr(self, name))
        if self.step is not None:
            as_duration(self.step)

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> Self:
        """The options among these keyword arguments, which lose them."""
        return cls(**{name: given.pop(name) for name in OPTIONS if name in given})


OPTIONS = tuple(each.name for each in fields(FitOptions) if not each.name.startswith("usual"))


def flag(name: str, value: str = "") -> str:
    """An option as a message names it, for the command line and for Python."""
    dashed = f"--{name.replace('_', '-')} {value}".strip()
    return f"{dashed} ({name}={repr(value) if value else '...'} in Python)"


def as_duration(text: str) -> int:
    """Such as "15min", in microseconds."""
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+)", text.strip().lower())
    length = round(float(found[1]) * _UNITS.get(found[2], 0)) if found else 0
    if not 1000 <= length <= 366 * DAY:
        raise InputError(
            f"{flag('step')} must be a length of time such as 30s, 15min, 1h or 7d, "
            f"from 1ms to a year, not {reprlib.repr(text)}"
        )
    return length


def spelt(length: float) -> str:
    """The inverse of `as_duration`."""
    unit = next((name for name in ("d", "h", "min", "s") if length % _UNITS[name] == 0), "ms")
    return f"{length / _UNITS[unit]:g}{unit}"


def shown(time: float) -> str:
    """A time for people: a date alone at midnight, and a clock alone if it has no date."""
    text = str(np.datetime64(int(time), "us").astype("datetime64[s]")).replace("T", " ")
    return text[11:] if 0 <= time < DAY else text.removesuffix(" 00:00:00")


def _check_zone(name: str, zone: str | None) -> None:
    try:
        if zone is not None:
            ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"there is no time zone {reprlib.repr(zone)}; "
            f"{flag(name)} takes a name such as Europe/Berlin or UTC"
        ) from None
