"""The lower envelope of quadratics that are each defined on an interval."""

import math

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.solvers.sorted_partition.rounding import just_past, total
from exactgym.oracle.lq.tolerances import LAST_DIGITS

CANDIDATE_WIDTH = 7
"""A candidate's row: the two ends of its interval, then (c0, c1, c2) and (k0, k1)."""

_OFF_CENTRE = 0.381966
"""Where in an interval candidates are compared. Symmetric problems have ties at the centre."""


def lower_envelope(candidates: Floats, low: float, high: float) -> Piecewise:
    """The lowest candidate from `low` to `high`, with no slivers and equal neighbours joined."""
    if not just_past(low) < high or not np.isfinite(candidates[:, 2:]).all():
        raise DeclinedError
    order = candidates[:, 0].argsort(kind="stable")
    room = 2 * len(candidates) + 1
    while True:
        edges, chosen = np.empty(room + 1), np.empty(room, dtype=np.int64)
        count = _sweep(candidates, order, np.empty_like(order), low, high, edges, chosen)
        if count == 0:
            raise DeclinedError
        if count < room:
            edges[count] = high
            return Piecewise(edges[: count + 1].copy(), candidates[chosen[:count], 2:])
        room *= 2


@innermost
def _sweep(
    candidates: Floats,
    order: Ints,
    active: Ints,
    low: float,
    high: float,
    edges: Floats,
    chosen: Ints,
) -> int:
    """Write each piece's lower edge and candidate while there is room. Returns 0 at a hole."""
    count = admitted = held = 0
    start = low
    while just_past(start) < high and count < len(chosen):
        reach = just_past(start)
        while admitted < len(order) and candidates[order[admitted], 0] <= reach:
            active[held] = order[admitted]
            held += 1
            admitted += 1
        end = min(candidates[order[admitted], 0], high) if admitted < len(order) else high
        kept = 0
        for place in range(held):
            if candidates[active[place], 1] > reach:
                end = min(end, candidates[active[place], 1])
                active[kept] = active[place]
                kept += 1
        held = kept
        if held == 0:
            return 0
        best, end = _lowest(candidates, active[:held], start, end)
        if count == 0 or not _same(candidates[best], candidates[chosen[count - 1]]):
            edges[count], chosen[count] = start, best
            count += 1
        start = end
    return count


@innermost
def _lowest(candidates: Floats, active: Ints, start: float, end: float) -> tuple[int, float]:
    """The candidate that is lowest just after `start`, and how far towards `end` it stays so."""
    while True:
        ratio, best = _inside(start, end), active[0]
        for other in active[1:]:
            d0, d1, d2 = _gap(candidates[other], candidates[best])
            if d0 + ratio * (d1 + ratio * d2) < 0:
                best = other
        crossing = end
        for other in active:
            for root in _roots(_gap(candidates[other], candidates[best])):
                if just_past(start) < root < crossing and just_past(root) < end:
                    crossing = root
        if crossing == end:
            return best, end
        end = crossing


@innermost
def _inside(start: float, end: float) -> float:
    """A point between the two, and near zero if they are far apart."""
    nearest = min(max(start, 0.0), end)
    reach = 1 + abs(nearest)
    start, end = max(start, nearest - reach), min(end, nearest + reach)
    return start + _OFF_CENTRE * (end - start)


@innermost
def _gap(one: Floats, other: Floats) -> tuple[float, float, float]:
    return (
        total(one[2], -other[2], 0.0),
        total(one[3], -other[3], 0.0),
        total(one[4], -other[4], 0.0),
    )


@innermost
def _roots(quadratic: tuple[float, float, float]) -> tuple[float, float]:
    """Where the quadratic changes sign. A root that does not exist is NaN or infinite."""
    d0, d1, d2 = quadratic
    discriminant = d1 * d1 - 4 * d0 * d2
    if discriminant <= 0:
        return np.nan, np.nan
    larger = -(d1 + math.copysign(math.sqrt(discriminant), d1)) / 2
    return larger / d2, d0 / larger


@innermost
def _same(one: Floats, other: Floats) -> bool:
    differences = 0
    for column in range(2, CANDIDATE_WIDTH):
        differences += abs(one[column] - other[column]) > LAST_DIGITS * abs(one[column])
    return differences == 0
