"""The options of `solve` that every kind of problem takes."""

import math
import numbers
from typing import cast

from exactgym.errors import InputError


def as_tolerance(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < 1:
        raise InputError(f"tolerance must be a number from 0 to below 1, not {tolerance!r}")
    return float(tolerance)


def as_seconds(time_limit: object) -> float:
    if time_limit is None:
        return math.inf
    is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
    if not is_number or not 0 < (seconds := float(cast(float, time_limit))) < math.inf:
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    return seconds
