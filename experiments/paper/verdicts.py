"""Setting a computed value beside a printed one, and the rules that decide the verdict."""

import functools
import math
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum
from importlib.resources import files
from typing import Any, Self

import numpy as np

from exactgym._support.arrays import Floats

STANDARD_ERRORS = 3.5
"""Right results pass all of a run's 100 or so comparisons of samples 19 times in 20."""
AGREEMENT = 1e-8
"""How closely two exact methods must agree, relative to the value."""
_FORM = re.compile(r"(?P<number>-?[\d.]+(e-?\d+)?)(?P<percent>%)?( \((?P<error>[\d.]+)\))?")


class Verdict(StrEnum):
    MATCHES = "matches"
    SAMPLING = "within sampling error"
    DIFFERS = "differs"
    REPORTED = "reported"
    FAILS = "FAILS"


RULES = {
    Verdict.MATCHES: "The computed value rounds to the printed one, or the paper's claim holds.",
    Verdict.SAMPLING: f"The two are at most {STANDARD_ERRORS} standard errors apart, beyond "
    "rounding. The paper's sampling error counts, and so does this run's.",
    Verdict.DIFFERS: "A known disagreement. The reason beside it was checked in this run.",
    Verdict.REPORTED: "There is nothing to compare: the paper's value is missing, illegible or "
    "a time on other hardware.",
    Verdict.FAILS: "None of these holds, or the computation broke. The run does not pass.",
}


@dataclass(frozen=True)
class Check:
    """One line of the report."""

    quantity: str
    printed: str
    computed: str
    verdict: Verdict
    reason: str = ""

    def or_differs(self, reason: str, *, provided: bool) -> Self:
        """A miss becomes a known disagreement, but only if what `reason` says was found true."""
        if self.verdict is not Verdict.FAILS:
            return self
        if provided:
            return replace(self, verdict=Verdict.DIFFERS, reason=reason)
        return replace(self, reason=f"The known reason does not hold in this run: {reason}")


@dataclass(frozen=True)
class Mean:
    """A sample's mean and its standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, sample: Sequence[float] | Floats) -> Self:
        return cls(float(np.mean(sample)), float(np.std(sample, ddof=1)) / math.sqrt(len(sample)))

    def covers(self, value: float) -> bool:
        """Whether `value` is within sampling error of this mean."""
        slack = STANDARD_ERRORS * self.error + AGREEMENT * abs(value)
        return abs(self.value - value) <= slack

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ({self.error:{spec}})"


def compare(
    quantity: str, text: str, computed: float | Mean, spec: str, *, paper_error: float = 0.0
) -> Check:
    """The verdict on a number, which is shown in the format `spec`.

    `paper_error` is the standard error of a sample mean that the paper prints without one.
    """
    shown = format(computed, spec)
    mean = computed if isinstance(computed, Mean) else Mean(computed, 0.0)
    if not math.isfinite(mean.value + mean.error + paper_error):
        return Check(quantity, text, shown, Verdict.FAILS, "The computed value is not finite.")
    if not text:
        return reported(quantity, shown)
    target = Printed.of(text)
    distance, error = target.distance(mean.value), math.hypot(mean.error, target.error, paper_error)
    if distance == 0:
        return Check(quantity, text, shown, Verdict.MATCHES)
    if error == 0:
        return Check(
            quantity, text, shown, Verdict.FAILS, "It does not round to the printed value."
        )
    verdict = Verdict.SAMPLING if distance <= STANDARD_ERRORS * error else Verdict.FAILS
    return Check(quantity, text, shown, verdict, f"{distance / error:.1f} standard errors apart.")


def claim(quantity: str, text: str, computed: str, *, holds: bool) -> Check:
    """The verdict on a statement that is not a number."""
    if holds:
        return Check(quantity, text, computed, Verdict.MATCHES)
    return Check(quantity, text, computed, Verdict.FAILS, "The claim does not hold.")


def reported(quantity: str, computed: str, text: str = "") -> Check:
    return Check(quantity, text, computed, Verdict.REPORTED)


def agree(first: float, second: float) -> bool:
    """Whether two exact methods gave the same number."""
    return math.isfinite(first) and math.isclose(first, second, rel_tol=AGREEMENT)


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
