"""Reading the paper's printed values, each with the rounding that its digits imply."""

import functools
import re
import tomllib
from dataclasses import dataclass
from decimal import Decimal
from importlib.resources import files
from typing import Any, Self

_FORM = re.compile(r"(?P<number>-?[\d.]+(e-?\d+)?)(?P<percent>%)?( \((?P<error>[\d.]+)\))?")


@functools.cache
def printed(name: str) -> dict[str, Any]:
    """What the paper prints for one table, figure or example."""
    text = files("exactgym.experiments.paper").joinpath("printed.toml").read_text("utf-8")
    return tomllib.loads(text)[name]


@dataclass(frozen=True)
class Printed:
    """A printed number. A percentage is held as a fraction."""

    value: float
    rounding: float
    """Half a unit of the last digit."""
    error: float
    """The largest standard error that rounds to the printed one; zero if none is printed."""

    @classmethod
    def of(cls, text: str) -> Self:
        """From "19882", "8.5e5", "0.4%" or "5.1 (0.0)"."""
        parts = _FORM.fullmatch(text)
        if parts is None:
            raise ValueError(f"{text!r} is not a printed number")
        scale = 0.01 if parts["percent"] else 1.0
        error = float(parts["error"]) + _half_unit(parts["error"]) if parts["error"] else 0.0
        return cls(scale * float(parts["number"]), scale * _half_unit(parts["number"]), error)

    def distance(self, value: float) -> float:
        """How far `value` is from the numbers that round to this one."""
        return max(abs(value - self.value) - self.rounding, 0.0)


def _half_unit(number: str) -> float:
    return 10.0 ** int(Decimal(number).as_tuple().exponent) / 2
