"""The options of a fit, which say how to read the data and what to make of them."""

import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from exactgym._support.arrays import Floats, as_integer
from exactgym.errors import InputError

SECOND = 1_000_000
"""Times are microseconds."""
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
MAX_LEVELS = 50
AS_A_FRAME = (
    "For another layout, make a data frame with a row for each time (`melt` turns columns of days "
    'or hours into rows), and pass it in Python: exactgym.fit(id, frame[["time", "value"]]).'
)
REMEMBERED = (
    "timezone",
    "absent",
    "file_timezone",
    "stamps",
    "price_scale",
    "date_format",
    "encoding",
)
"""The options that a replay takes from the fit. It looks for the same column and rows too."""

_UNITS = {"ms": 1000, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "absent": ("closed", "zero", "unsold", "previous"),
    "stamps": ("start", "end"),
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
    date_format: str | None = None
    stamps: str | None = None
    decimal: str | None = None
    price_scale: float | None = None
    encoding: str | None = None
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
            is_text = name not in ("where", "levels", "price_scale")
            if is_text and not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {reprlib.repr(value)}")
            if value and value not in _CHOICES.get(name, [value]):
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
        scale = self.price_scale
        if scale is not None and not (isinstance(scale, Real) and 1e-30 < scale < 1e30):
            raise InputError(f"{flag('price_scale')} must be a positive number, not {scale!r}")
        try:
            "".encode(self.encoding or "ascii")
        except (LookupError, ValueError):
            raise InputError(
                f"there is no encoding {self.encoding!r}; try one like cp1251"
            ) from None

    def missed(self, applied: Mapping[str, str]) -> str:
        """The fit's choice of rows, if a replay could not apply all of it."""
        usual = self.usual_where or {}
        is_missed = self.where is None and len(applied) < len(usual)
        return ", ".join(f"{name}={value}" for name, value in usual.items() if is_missed)

    def price_units(self, prices: Floats) -> float:
        """What these prices must be divided by. Some vendors write them as large integers."""
        prices = np.abs(prices[np.isfinite(prices)])
        usual, is_whole = np.median(prices) if len(prices) else 1, not (prices % 1).any()
        scale = self.price_scale or 1
        needs_scale = is_whole and usual >= 1e6 and self.price_scale is None
        needs_none = not is_whole and max(scale, usual * scale) < 1e-4
        if needs_scale or needs_none:
            raise InputError(
                f"its prices, such as {usual:.12g}, would be read as {usual * scale:.12g}. Give "
                f"the factor that makes money of them, as in {flag('price_scale', 1e-9)}, or 1."
            )
        return float(f"{1 / scale:.12g}")

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> Self:
        """The options among these keyword arguments, which lose them."""
        return cls(**{name: given.pop(name) for name in OPTIONS if name in given})


OPTIONS = tuple(each.name for each in fields(FitOptions) if not each.name.startswith("usual"))


def flag(name: str, value: str | float = "") -> str:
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
        if zone:
            ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"there is no time zone {reprlib.repr(zone)}; "
            f"{flag(name)} takes a name such as Europe/Berlin or UTC"
        ) from None
