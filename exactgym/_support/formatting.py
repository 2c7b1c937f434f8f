"""Numbers as people read them, and as strict JSON holds them.

There is one rule. A number ends at the second digit of its interval's width, but keeps at least two
significant digits, and at most three for a gap or nine for a cost. The ends of an interval are
rounded outwards, so what is shown always holds what was found.
"""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any, SupportsInt, TypeAlias

_Interval: TypeAlias = tuple[float, float]

NEGLIGIBLE = 1e-5
"""A smaller gap reads "<0.001%"."""
UNKNOWN = (-math.inf, math.inf)
"""The interval of an estimate that has none."""
_POINT = (0.0, 0.0)
_MULTIPLE = 10
"""From here on a gap reads as a multiple of the optimal cost."""
_GAP_DIGITS, _COST_DIGITS = 3, 9
_DECIMALS = Context(prec=40)
"""The user's own context may be any."""


def percent(gap: float, interval: _Interval = _POINT) -> str:
    """A gap, such as `0.55%` or `140×`. Only one with no uncertainty can read `0%`."""
    if abs(gap) < NEGLIGIBLE and (gap or interval[0] != interval[1]):
        return f"<{100 * NEGLIGIBLE:g}%"
    return _gap(gap, interval, ROUND_HALF_EVEN)


def percent_ends(interval: _Interval) -> tuple[str, str]:
    """The two ends of a gap's interval."""
    return _gap(interval[0], interval, ROUND_FLOOR), _gap(interval[1], interval, ROUND_CEILING)


def percent_span(interval: _Interval) -> str:
    return " to ".join(percent_ends(interval))


def percent_at_most(error: float) -> str:
    """The size of an error in a gap, rounded up."""
    return percent(error) if error < NEGLIGIBLE else _gap(error, UNKNOWN, ROUND_CEILING)


def percent_tick(gap: float) -> str:
    """A round gap on an axis."""
    return (
        f"{100 * gap:g}%" if gap < _MULTIPLE else f"{gap:,g}×".replace("e+0", "e").replace("+", "")
    )


def amount(cost: float, interval: _Interval = _POINT) -> str:
    """A cost or a regret."""
    if interval[0] == interval[1]:
        return f"{cost:.{_COST_DIGITS}g}"
    return _cost(cost, interval, ROUND_HALF_EVEN)


def between(interval: _Interval) -> str:
    """The interval of a cost, as `low to high`."""
    low, high = interval
    return f"{_cost(low, interval, ROUND_FLOOR)} to {_cost(high, interval, ROUND_CEILING)}"


def at_most(error: float) -> str:
    """The size of an error in a cost, rounded up."""
    return _cost(error, UNKNOWN, ROUND_CEILING)


def within(cost: float, interval: _Interval) -> str:
    """`cost ± error`, where the error reaches both ends of the interval from the rounded cost."""
    low, high = interval
    if not 0 < high - low < math.inf:
        return amount(cost, interval)
    shown = _cost(cost, (0.0, (high - low) / 2), ROUND_HALF_EVEN, digits=15)
    return f"{shown} ± {at_most(max(high - float(shown), float(shown) - low))}"


def as_json(value: Any) -> Any:
    """`value` with lists for tuples and `None` for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _gap(gap: float, interval: _Interval, rounding: str) -> str:
    if not math.isfinite(gap):
        return str(gap)
    if abs(gap) < NEGLIGIBLE:
        shown = _decimal(gap).quantize(_decimal(NEGLIGIBLE), rounding, _DECIMALS)
    else:
        shown = _rounded(gap, interval, rounding, _GAP_DIGITS)
    if abs(gap) < _MULTIPLE and shown.copy_abs() < _MULTIPLE:
        return f"{shown.scaleb(2, _DECIMALS):f}%" if shown else "0%"
    return f"{shown:,f}×" if shown.adjusted() < 6 else f"{shown:e}×".replace("+", "")


def _cost(cost: float, interval: _Interval, rounding: str, digits: int = _COST_DIGITS) -> str:
    if not cost or not math.isfinite(cost):
        return f"{cost:zg}"
    shown = _rounded(cost, interval, rounding, digits)
    return f"{shown:f}" if -5 < shown.adjusted() < 15 else f"{shown:e}"


def _rounded(number: float, interval: _Interval, rounding: str, most: int) -> Decimal:
    given, width = _decimal(number), interval[1] - interval[0]
    digits = most if width == 0 else 2
    if 0 < width < math.inf:
        digits = min(max(given.adjusted() - _decimal(width).adjusted() + 2, 2), most)
    shown = Context(digits, rounding).plus(given)
    return shown.quantize(Decimal(f"1e{shown.adjusted() + 1 - digits}"), context=_DECIMALS)


def _decimal(number: float) -> Decimal:
    return Decimal(repr(float(number)))


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
