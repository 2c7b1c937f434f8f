"""Numbers as people read them, and as strict JSON holds them."""

import math
from typing import Any


def percent(fraction: float, digits: int = 4) -> str:
    """A fraction as a percentage with so many significant digits, or one if it is all but zero."""
    value = 100 * fraction
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}%"
    return f"{value:.{1 if abs(fraction) < 1e-9 else digits}g}%"


def percent_span(interval: tuple[float, float]) -> str:
    """`low% to high%`, with enough digits that an interval does not pass for a point."""
    low, high = interval
    digits = next((n for n in range(4, 13) if percent(low, n) != percent(high, n)), 4)
    return f"{percent(low, digits)} to {percent(high, digits)}"


def within(value: float, interval: tuple[float, float]) -> str:
    """`value ± error`, to two digits of the error, rounded so that it still holds the interval."""
    low, high = interval
    if not 0 < high - low < math.inf:
        return f"{value:.9g}"
    places = 1 - math.floor(math.log10((high - low) / 2))
    shown = round(value, places)
    error = math.ceil(max(high - shown, shown - low) * 10**places) / 10**places
    return f"{shown:.15g} ± {error:.15g}"


def between(bounds: tuple[float, float]) -> str:
    """`low to high`, to two digits of the width, rounded outwards."""
    low, high = bounds
    if not 0 < high - low < math.inf:
        return f"{low:.9g} to {high:.9g}"
    step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    return f"{math.floor(low / step) * step:.15g} to {math.ceil(high / step) * step:.15g}"


def as_json(value: Any) -> Any:
    """`value` with lists for tuples and `None` for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
