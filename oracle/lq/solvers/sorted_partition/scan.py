"""The globally best policy of one stage of an impulse problem (see `impulse.py`).

Let H = F + Ψ. On the line k = 1 the point of ratio r has the height H(1, r) / (r + push)², and a
move raises r. One pass from r = ∞ down to 0 keeps the lowest height so far. Where the height itself
is that low, waiting is best; elsewhere, a jump to the ray at which the lowest height was met.
"""

import math
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.layers import Layer
from exactgym.oracle.lq.tolerances import CANCELLATION, MAX_CANCELLATION

Quadratic: TypeAlias = tuple[float, float, float]

PIECE_WIDTH = 6
"""The pieces of a policy are those of `Layer.following`."""

_NOWHERE = -1.0
_FULL, _IMPRECISE = -1, -2
_JUST_BELOW = 1 - 2.0**-52
_LARGEST = float(np.finfo(np.float64).max)


def best_policy(
    waiting: Layer, potentials: Floats, pushes: Floats, reaches: Floats
) -> tuple[Ints, Floats, Floats]:
    """The `starts`, `lows` and `pieces` of each mode's list.

    Raises `DeclinedError` if a layer's sums would lose too many digits.
    """
    room = 16 * len(pushes)
    while True:
        starts, rows = np.empty(len(pushes) + 1, dtype=np.int64), np.empty((room, 1 + PIECE_WIDTH))
        first = _scan_modes(waiting, potentials, pushes, reaches, starts, rows)
        if first == _IMPRECISE:
            raise DeclinedError
        if first != _FULL:
            return starts - first, rows[first:, 0].copy(), rows[first:, 1:].copy()
        room *= 4


@innermost
def _scan_modes(
    waiting: Layer, potentials: Floats, pushes: Floats, reaches: Floats, starts: Ints, rows: Floats
) -> int:
    """Fill `rows` from the end, each with a piece's lower edge and the piece. Returns the first."""
    row = starts[-1] = len(rows)
    for mode in range(len(pushes) - 1, -1, -1):
        potential = potentials[mode, 0], potentials[mode, 1], potentials[mode, 2]
        row = starts[mode] = _scan(waiting, mode, potential, pushes[mode], reaches[mode], rows, row)
        if row < 0:
            break
    return row


@innermost
def _scan(
    waiting: Layer, mode: int, psi: Quadratic, push: float, reach: float, rows: Floats, row: int
) -> int:
    """One mode's pass. It fills `rows` downwards from before `row`, and returns the last filled."""
    change = waiting.tops[mode, 0], waiting.tops[mode, 1], waiting.tops[mode, 2]
    h = _plus(change, 1.0, psi)
    target, level = _NOWHERE, h
    place = int(np.int64(-1))  # A plain -1 would have `_next_turn` compiled a second time.
    largest = max(abs(psi[0]), abs(h[0]))
    while place < len(waiting.ratios):
        sign = 1.0 if target == _NOWHERE else -1.0
        place, h, low, high = _next_turn(waiting, mode, push, sign, place, h)
        largest = max(largest, abs(h[0]))
        while low < high:
            if target == _NOWHERE:
                high = _local_minimum(h, psi, push, low, high)
            else:
                high = _crossing(h, level, psi, push, low, high)
            if high == _NOWHERE:
                break
            if row < 2:
                return _FULL
            if high < np.inf:
                row -= 1
                _write(rows[row], high, change, target, push, reach)
            if target == _NOWHERE:
                target, level = high, _level(h, push, high)
                change = _plus(level, -1.0, h if high < np.inf else psi)
            else:
                target, change = _NOWHERE, _plus(h, -1.0, level)
    if not largest <= MAX_CANCELLATION * abs((h if target == _NOWHERE else level)[0] - psi[0]):
        return _IMPRECISE
    if row < 1:
        return _FULL
    _write(rows[row - 1], 0.0, change, target, push, reach)
    return row - 1


@innermost
def _next_turn(
    waiting: Layer, mode: int, push: float, sign: float, place: int, h: Quadratic
) -> tuple[int, Quadratic, float, float]:
    """Go down from piece `place`, whose H is `h`, while the height's derivative has this sign.

    Returns the first piece on which it has not, or else the lowest: its place, H and two ends.
    Nearly all the solver's time is spent here.
    """
    ratios, changes = waiting.ratios, waiting.changes
    weights, count = waiting.weights[mode], len(waiting.ratios)
    if place < 0:
        return 0, h, ratios[0] if count else 0.0, np.inf
    high = ratios[place]
    # Unsigned indices spare the compiled loop its handling of negative ones.
    for edge in range(np.uint64(place), np.uint64(count)):
        step = changes[edge, 0], changes[edge, 1], changes[edge, 2]
        h = _plus(h, weights[edge], step)
        below = int(np.int64(edge)) + 1
        if below == count:
            break
        low = ratios[np.uint64(below)]
        constant, rate = _incline(h, push)
        if not (sign * (constant + rate * low) >= 0 and sign * (constant + rate * high) >= 0):
            return below, h, low, high
        high = low
    return count, h, 0.0, high


@inlined
def _incline(h: Quadratic, push: float) -> tuple[float, float]:
    """The linear function of r that has the sign of the height's derivative."""
    return push * h[1] - 2 * h[0], 2 * push * h[2] - h[1]


@innermost
def _local_minimum(h: Quadratic, psi: Quadratic, push: float, low: float, high: float) -> float:
    """The highest ratio of this piece below which the height rises by more than rounding."""
    constant, rate = _incline(h, push)
    s0, s1, s2 = _sizes(h, psi)
    loose = constant + CANCELLATION * (push * s1 + 2 * s0)
    loose_rate = rate + CANCELLATION * (2 * push * s2 + s1)
    a, b = _point(high)
    if loose * a + loose_rate * b < 0:
        return high if high == np.inf else _within(high, low, high)
    if loose + loose_rate * low < 0:
        return _within(-constant / rate if rate > 0 else high, low, high)
    return _NOWHERE


@innermost
def _crossing(
    h: Quadratic, level: Quadratic, psi: Quadratic, push: float, low: float, high: float
) -> float:
    """The highest ratio of this piece below which H is under `level` by more than rounding."""
    constant, rate = _incline(h, push)
    lowest = min(max(-constant / rate, low), high) if rate > 0 else low
    excess = _plus(h, -1.0, level)
    if not _at(excess, lowest) < -CANCELLATION * _at(_sizes(h, psi), lowest):
        return _NOWHERE
    e0, e1, e2 = excess
    root = math.sqrt(max(e1 * e1 - 4 * e0 * e2, 0.0))
    rising = -2 * e0 / (e1 + root) if e1 > 0 else (root - e1) / (2 * e2)
    return _within(rising if rising >= low else high, low, high)


@innermost
def _within(ratio: float, low: float, high: float) -> float:
    """`ratio`, kept from `low` to just below `high`: there, the sum so far is the right H."""
    return max(min(ratio, min(high, _LARGEST) * _JUST_BELOW), low)


@innermost
def _level(h: Quadratic, push: float, target: float) -> Quadratic:
    """The multiple of k² that equals H on the target ray."""
    a, b = _point(target)
    height = _at(h, target) / ((b + push * a) * (b + push * a))
    return height * push * push, 2 * height * push, height


@innermost
def _write(
    row: Floats, low: float, change: Quadratic, target: float, push: float, reach: float
) -> None:
    row[0] = low
    row[1], row[2], row[3] = change
    row[4] = row[5] = row[6] = 0.0
    if target != _NOWHERE:
        a, b = _point(target)
        row[4], row[5], row[6] = reach * b / (b + push * a), -reach * a / (b + push * a), 1.0


@innermost
def _point(ratio: float) -> tuple[float, float]:
    """An (a, b) of size one on the ray."""
    return (1.0, ratio) if ratio < 1 else (1 / ratio, 1.0)


@innermost
def _at(quadratic: Quadratic, ratio: float) -> float:
    a, b = _point(ratio)
    return a * (quadratic[0] * a + quadratic[1] * b) + quadratic[2] * b * b


@innermost
def _sizes(h: Quadratic, psi: Quadratic) -> Quadratic:
    return abs(h[0]) + abs(psi[0]), abs(h[1]) + abs(psi[1]), abs(h[2]) + abs(psi[2])


@inlined
def _plus(one: Quadratic, weight: float, other: Quadratic) -> Quadratic:
    return one[0] + weight * other[0], one[1] + weight * other[1], one[2] + weight * other[2]
