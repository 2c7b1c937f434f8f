"""Replacing many weighted points by a few of them, so that no convex function's sum can fall.

Each point is a mixture of the few, and hands its weight to them in those shares. Any shares will do
for that (Jensen). The best ones for a function with given heights are those of the facet of the
lower hull above the point, which the dual simplex method walks to from the last point's facet.
"""

from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.cuts.algebra import dot, factorise, largest, substitute
from exactgym.oracle.lq.solvers.cuts.neighbours import chain
from exactgym.oracle.lq.tolerances import FEASIBILITY, THIN

_MOST_STEPS = 200
_HUGE = 1e200
_POINT_WORK, _ROUND_WORK = 300, 300_000


class Thinned(NamedTuple):
    rows: Ints
    """The points that are kept, each near the one before."""
    weights: Floats
    missed: float
    """The weighted sum of the distances by which rounding keeps the mixtures from their points."""
    work: int


class _Mixtures(NamedTuple):
    """For each point."""

    corners: Ints
    shares: Floats
    misses: Floats
    """How far the mixture is from the point."""
    rises: Floats
    """How far its height is above the point's."""


class _Walk(NamedTuple):
    """Where the simplex method stands."""

    facet: Ints
    """Its corners among the kept points, or -1 for one that is still missing."""
    swaps: Ints
    matrix: Floats
    inverse: Floats
    room: Floats


def thinned(
    modes: Ints, points: Floats, heights: Floats, weights: Floats, loss: float, most: int
) -> Thinned:
    """Keep points until the weighted sum of the `heights` rises by at most `loss`, or `most` are.

    The corners of each mode's hull are kept in any case, however little they weigh.
    """
    order = chain(modes, points)
    modes, points, weights = modes[order], with_constant(points[order]), weights[order]
    # Where the heights are flat, a slight bowl makes the nearest points the best.
    centred = points - points.mean(axis=0)
    bowl = ((centred / (centred.std(axis=0) + THIN**0.5)) ** 2).mean(axis=1)
    heights = heights[order] - heights.min() + loss * bowl
    allowed = FEASIBILITY * np.abs(points).max(axis=1)
    (count, width), work = points.shape, 0
    mixed = _Mixtures(np.zeros(points.shape, np.int64), 0 * points, *np.zeros((2, count)))
    names: Any = np.random.default_rng(0).integers(2**56, size=count)
    is_kept, waiting = np.diff(modes, prepend=-1) != 0, np.arange(count)
    while True:
        kept = np.flatnonzero(is_kept)
        mixed.corners[kept], mixed.shares[kept] = kept[:, None], 1 / width
        mixed.misses[kept] = mixed.rises[kept] = 0.0
        waiting = waiting[~is_kept[waiting]]
        indices, matrices = np.empty((2, width), np.int64), np.empty((2, width, width))
        walk = _Walk(indices[0], indices[1], matrices[0], matrices[1], np.empty((2, len(kept))))
        for mode in np.unique(modes[waiting]):
            own = kept[modes[kept] == mode]
            hull = np.vstack([points[own].T, heights[own]]).copy("C")
            work += _mix(points, heights, own, hull, waiting[modes[waiting] == mode], mixed, walk)
        work += _ROUND_WORK + _POINT_WORK * len(waiting) + 10 * count
        # Of the points beyond each facet the furthest is kept, or else the costliest under it.
        is_outside = mixed.misses > allowed
        scores = np.where(is_outside, mixed.misses, weights * mixed.rises)
        if is_outside.any():
            waiting = np.flatnonzero(is_outside)
        elif scores.sum() > loss and len(kept) < most:
            waiting = np.flatnonzero(scores > 0)
        else:
            break
        facets = np.unique(names[mixed.corners[waiting]].sum(axis=1), return_inverse=True)[1]
        if not is_outside.any():
            totals = np.bincount(facets, scores[waiting])
            is_split = totals >= totals.mean() / 2
            is_split[np.argsort(-totals, kind="stable")[most - len(kept) :]] = False
            waiting, facets = waiting[is_split[facets]], facets[is_split[facets]]
        is_kept[_highest(waiting, facets, scores[waiting])] = True
        waiting = waiting[np.argsort(facets, kind="stable")]  # Which keeps the walks short.
    handed = np.bincount(mixed.corners.ravel(), (mixed.shares * weights[:, None]).ravel(), count)
    return Thinned(order[is_kept], handed[is_kept], float((weights * mixed.misses).sum()), work)


def _highest(rows: Ints, groups: Ints, scores: Floats) -> Ints:
    """One row of each group."""
    tops, chosen = np.zeros(groups.max() + 1), np.full(groups.max() + 1, -1)
    np.maximum.at(tops, groups, scores)
    is_top = scores == tops[groups]
    np.maximum.at(chosen, groups[is_top], rows[is_top])
    return chosen[chosen >= 0]


@innermost
def _mix(
    points: Floats,
    heights: Floats,
    kept: Ints,
    hull: Floats,
    waiting: Ints,
    mixed: _Mixtures,
    walk: _Walk,
) -> int:
    """Mix each waiting point from the kept ones [coordinate or height, point]. Returns the work."""
    width, work, facet, inverse = points.shape[1], 0, walk.facet, walk.inverse
    is_regular = False
    for row in waiting:
        point, shares, corners = points[row], mixed.shares[row], mixed.corners[row]
        if not is_regular:
            for i in range(width):
                facet[i] = -1
            is_regular = _invert(hull, facet, walk.matrix, walk.swaps, inverse)
        thin = THIN * largest(point, width, 1.0)
        for _ in range(_MOST_STEPS):
            leaving, beyond = _most_violated(inverse, facet, point, shares)
            if beyond <= thin:
                break
            sign = np.sign(shares[leaving])
            entering = _next_corner(hull, inverse, facet, leaving, sign, thin, walk.room)
            work += 50 * width + len(kept) * (2 + width) // 3
            if entering < 0:
                break
            facet[leaving] = entering
            is_regular = _invert(hull, facet, walk.matrix, walk.swaps, inverse)
            if not is_regular:
                break
        for i in range(width):
            corners[i], shares[i] = kept[max(facet[i], 0)], max(shares[i], 0.0) * (facet[i] >= 0)
        # However the walk ended, what counts is how far this mixture is from the point.
        mixed.misses[row], mixed.rises[row] = _compare(points, heights, row, corners, shares)
    return work


@innermost
def _invert(hull: Floats, facet: Ints, matrix: Floats, swaps: Ints, inverse: Floats) -> bool:
    """Row i of `inverse` gives corner i's share in a point. An axis stands for a missing corner."""
    width = len(facet)
    for i in range(width):
        for j in range(width):
            inverse[i, j] = i == j
            matrix[i, j] = hull[j, facet[i]] if facet[i] >= 0 else inverse[i, j]
    if not factorise(matrix, swaps, width, 0.0):
        return False
    for i in range(width):
        substitute(matrix, swaps, width, inverse[i])
    return True


@innermost
def _most_violated(
    inverse: Floats, facet: Ints, point: Floats, shares: Floats
) -> tuple[int, float]:
    """Set `shares`. Returns the corner whose far side the point is most beyond, and how far."""
    leaving, beyond = 0, 0.0
    for i in range(len(facet)):
        shares[i] = dot(inverse, i, point)
        excess = -shares[i] if facet[i] >= 0 else abs(shares[i])
        distance = excess / largest(inverse[i], len(facet), 0.0)
        if distance > beyond:
            leaving, beyond = i, distance
    return leaving, beyond


@innermost
def _next_corner(
    hull: Floats, inverse: Floats, facet: Ints, leaving: int, sign: float, thin: float, room: Floats
) -> int:
    """The point that the facet meets first as it turns about that side; -1 if there is none."""
    width, count = len(facet), hull.shape[1]
    rates, slacks = room[0], room[1]
    for k in range(count):
        rates[k], slacks[k] = 0.0, hull[width, k]
    for j in range(width):
        slope, turn, along = 0.0, sign * inverse[leaving, j], hull[j]
        for i in range(width):
            slope += hull[width, facet[i]] * inverse[i, j] if facet[i] >= 0 else 0.0
        for k in range(count):
            rates[k] += turn * along[k]
            slacks[k] -= slope * along[k]
    entering, least, slight = -1, _HUGE, thin * largest(inverse[leaving], width, 0.0) / 2
    for k in range(count):
        if (slacks[k] < least * rates[k]) & (rates[k] > slight):
            entering, least = k, slacks[k] / rates[k]
    return entering


@innermost
def _compare(
    points: Floats, heights: Floats, row: int, corners: Ints, shares: Floats
) -> tuple[float, float]:
    """Make the shares add up to one. Returns how far the mixture is from the point, and above."""
    width, total, miss, rise = len(shares), 0.0, 0.0, 0.0
    for i in range(width):
        total += shares[i]
    if not 0 < total < np.inf:
        return np.inf, 0.0
    for i in range(width):
        shares[i] /= total
        rise += shares[i] * (heights[corners[i]] - heights[row])
    for j in range(width):
        apart = 0.0
        for i in range(width):
            apart += shares[i] * (points[corners[i], j] - points[row, j])
        miss += abs(apart)
    return miss, rise
