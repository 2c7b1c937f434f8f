"""Replacing runs of pieces by fewer, with a bound on the error at every ratio.

A run gives way to two quadratics that meet smoothly at its middle and have its value and slope at
both ends. So the function stays continuous and gains no kink. On each old piece the error is one
quadratic, whose largest size is found exactly. Unbounded pieces are never touched.

Rounding adds 4e-14 of a piece's terms at each stage. Coarse solves first bound the optimal cost's
size from below, so that the error stays within a relative tolerance. Rays are never merged, because
there an error grows with the square of the state.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.tolerances import LAST_DIGITS

_SHORTEST_RUN = 3
_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDING = 4 * LAST_DIGITS
"""What an exact piece may be off by, relative to the size of its terms."""


def coarsen(function: Piecewise, allowance: float) -> tuple[Piecewise, float]:
    """A function within `allowance` of this one, and a bound on how far it really is."""
    edges, pieces = np.empty_like(function.edges), np.empty_like(function.pieces)
    count, error = _merge_runs(*function, allowance, edges, pieces)
    return Piecewise(edges[: count + 1], pieces[:count]), error


@innermost
def _merge_runs(
    edges: Floats, pieces: Floats, allowance: float, new_edges: Floats, new_pieces: Floats
) -> tuple[int, float]:
    first = count = int(np.int64(0))  # A plain 0 would have the callees compiled twice.
    worst = 0.0
    while first < len(pieces):
        pair = new_pieces[count : count + 2]
        end = _longest_run(edges, pieces, first, allowance, pair)
        new_edges[count] = edges[first]
        if end - first < _SHORTEST_RUN:
            for power in range(3):
                new_pieces[count, power] = pieces[first, power]
            first, count = first + 1, count + 1
            continue
        worst = max(worst, _fit(edges, pieces, first, end, pair))
        new_edges[count + 1] = (edges[first] + edges[end]) / 2
        first, count = end, count + 2
    new_edges[count] = edges[-1]
    return count, worst


@innermost
def _longest_run(edges: Floats, pieces: Floats, first: int, allowance: float, pair: Floats) -> int:
    """The end of a long run from `first` that fits within the allowance: doubling, then halving."""
    good, bad = first + _SHORTEST_RUN - 1, len(pieces) + 1
    step = 1
    while bad - good > 1:
        end = min(good + step, (good + bad) // 2)
        if _fit(edges, pieces, first, end, pair) <= allowance:
            good, step = end, 2 * step
        else:
            bad = end
    return good


@innermost
def _fit(edges: Floats, pieces: Floats, first: int, end: int, pair: Floats) -> float:
    """Write the two quadratics for the pieces from `first` to before `end`; return their error."""
    low, high = edges[first], edges[end]
    half = (high - low) / 2
    left, right = pieces[first], pieces[end - 1]
    # Each end piece gains a multiple of the squared distance from its end, to close the gap in
    # value and slope between the two at the middle.
    middle = (low + high) / 2
    d0, d1, d2 = right[0] - left[0], right[1] - left[1], right[2] - left[2]
    gap = (d0 + middle * (d1 + middle * d2)) / (2 * half * half)
    turn = (d1 + 2 * middle * d2) / (4 * half)
    _bend(left, turn + gap, low, pair[0])
    _bend(right, turn - gap, high, pair[1])
    far = max(abs(low), abs(high))
    if not _size(pair[0], far) + _size(pair[1], far) < np.inf:
        return np.inf
    error = 0.0
    for piece in range(first, end):
        start, stop = edges[piece], edges[piece + 1]
        if start < middle:
            error = max(error, _distance(pieces[piece], pair[0], start, min(stop, middle)))
        if stop > middle:
            error = max(error, _distance(pieces[piece], pair[1], max(start, middle), stop))
    return error


@innermost
def _bend(piece: Floats, weight: float, centre: float, out: Floats) -> None:
    """piece + weight·(r − centre)²."""
    out[0] = piece[0] + weight * centre * centre
    out[1] = piece[1] - 2 * weight * centre
    out[2] = piece[2] + weight


@innermost
def _size(piece: Floats, ratio: float) -> float:
    return abs(piece[0]) + ratio * (abs(piece[1]) + ratio * abs(piece[2]))


@innermost
def _distance(old: Floats, new: Floats, low: float, high: float) -> float:
    """The largest difference between two quadratics on an interval, beyond the old one's rounding.

    Far out, values are so large that their last digit is worth more than any allowance.
    """
    d0, d1, d2 = old[0] - new[0], old[1] - new[1], old[2] - new[2]
    vertex = min(max(-d1 / (2 * d2), low), high) if d2 != 0 else low
    largest = 0.0
    for ratio in (low, vertex, high):
        largest = max(largest, abs(d0 + ratio * (d1 + ratio * d2)))
    near, far = abs(min(max(low, 0.0), high)), max(abs(low), abs(high))
    return largest + _EPSILON * _size(new, far) - _ROUNDING * _size(old, near)
