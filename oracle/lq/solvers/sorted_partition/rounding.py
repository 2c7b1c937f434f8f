"""Telling zero from rounding error, for arrays and inside kernels."""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.tolerances import CANCELLATION, SLIVER

SLIVER_FLOOR = 0.01
"""Breakpoints nearer to zero than this are compared as if they had this size."""
FEW_ROUNDINGS = 8 * float(np.finfo(np.float64).eps)
"""What is left of a short sum that should be zero. Relative to the size of its terms."""


def settled(sums: Floats, sizes: Floats) -> Floats:
    """`sums`, with zero for each that is rounding error among terms of total size `sizes`."""
    return np.where(np.abs(sums) <= CANCELLATION * sizes, 0.0, sums)


def difference(left: Floats, right: Floats) -> Floats:
    """The settled difference."""
    return settled(left - right, np.abs(left) + np.abs(right))


@innermost
def total(first: float, second: float, third: float) -> float:
    """The settled sum of three numbers."""
    result = first + second + third
    return 0.0 if abs(result) < CANCELLATION * (abs(first) + abs(second) + abs(third)) else result


@innermost
def just_past(ratio: float) -> float:
    """The largest ratio that counts as the same breakpoint."""
    return ratio + SLIVER * max(abs(ratio), SLIVER_FLOOR) if ratio > -np.inf else ratio
