"""Replacing many weighted points by a few of them, so that no convex function's sum can fall.

Each point is a mixture of the few, and hands its weight to them in those shares. Any shares will do
for that (Jensen). The best ones for a function with given heights are those of the facet of the
lower hull above the point, which the dual simplex method walks to from the last point's facet.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym._support.compiled import innermost, kernel
from exactgym.oracle.lq.solvers.cuts.algebra import dot, factorise, largest, substitute
from exactgym.oracle.lq.solvers.cuts.neighbours import chain
from exactgym.oracle.lq.tolerances import FEASIBILITY, THIN

_MOST_STEPS = 200
_POINT_WORK, _ROUND_WORK = 300, 200_000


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


def thinned(
    modes: Ints, points: Floats, heights: Floats, weights: Floats, loss: float, most: int
) -> Thinned:
    """Keep points until the weighted sum of the `heights` rises by at most `loss`, or `most` are.

    The corners of each mode's hull are kept in any case, however little they weigh.
    """
    order = chain(modes, points)
    order = order[np.argsort(modes[order], kind="stable")]
    modes, points, weights = modes[order], with_constant(points[order]), weights[order]
    # Where the heights are flat, a slight bowl makes the nearest points the best.
    centred = points - points.mean(axis=0)
    bowl = ((centred / (centred.std(axis=0) + THIN**0.5)) ** 2).mean(axis=1)
    heights = heights[order] - heights.min() + loss * bowl
    allowed = FEASIBILITY * np.abs(points).max(axis=1)
    count, work = len(points), 0
    mixed = _Mixtures(np.zeros(points.shape, np.int64), 0 * points, *np.zeros((2, count)))
    names = np.random.default_rng(0).integers(2**56, size=count)
    is_kept, waiting = np.diff(modes, prepend=-1) > 0, np.arange(count)
    while len(waiting):
        kept = np.flatnonzero(is_kept)
        ends = np.searchsorted(modes[kept], np.arange(modes[-1] + 2))
        work += _mix(modes, points, heights, is_kept, kept, ends, waiting, mixed)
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
            is_split = totals >= min(totals.mean(), totals.max())
            is_split[np.argsort(-totals, kind="stable")[most - len(kept) :]] = False
            waiting, facets = waiting[is_split[facets]], facets[is_split[facets]]
        is_kept[_highest(waiting, facets, scores[waiting])] = True
    handed = np.bincount(mixed.corners.ravel(), (mixed.shares * weights[:, None]).ravel(), count)
    return Thinned(order[is_kept], handed[is_kept], float((weights * mixed.misses).sum()), work)


def _highest(rows: Ints, groups: Ints, scores: Floats) -> Ints:
    """One row of each group."""
    tops, chosen = np.zeros(groups.max() + 1), np.full(groups.max() + 1, -1)
    np.maximum.at(tops, groups, scores)
    is_top = scores == tops[groups]
    np.maximum.at(chosen, groups[is_top], rows[is_top])
    return chosen[chosen >= 0]


@kernel
def _mix(
    modes: Ints,
    points: Floats,
    heights: Floats,
    is_kept: Bools,
    kept: Ints,
    ends: Ints,
    waiting: Ints,
    mixed: _Mixtures,
) -> int:
    """Mix each waiting point from the kept ones of its mode. Returns the work done."""
    width, work, mode = points.shape[1], 0, -1
    hull, levels = points[kept], heights[kept]
    facet, inverse = np.empty(width, np.int64), np.empty((width, width))
    matrix, swaps, plane = np.empty((width, width)), np.empty(width, np.int64), np.empty(width)
    for row in waiting:
        point, shares, corners = points[row], mixed.shares[row], mixed.corners[row]
        first, end = ends[modes[row]], ends[modes[row] + 1]
        if modes[row] != mode:
            mode, facet[:] = modes[row], -1
            _invert(hull, facet, matrix, swaps, inverse)
        beyond, thin = 0.0, THIN * largest(point, width, 1.0)
        for _ in range(0 if is_kept[row] else _MOST_STEPS):
            leaving, beyond = _most_violated(inverse, facet, point, shares)
            if beyond <= thin:
                break
            entering = _next_corner(
                hull, levels, first, end, inverse, facet, leaving, shares[leaving], thin, plane
            )
            work += 150 + (end - first) * width
            if entering < 0:
                break
            facet[leaving] = entering
            if not _invert(hull, facet, matrix, swaps, inverse):
                mode = -1
                break
        for i in range(width):
            corners[i] = row if is_kept[row] else kept[max(facet[i], first)]
            shares[i] = 1.0 if is_kept[row] else max(shares[i], 0.0) * (facet[i] >= 0)
        # However the walk ended, what counts is how far this mixture is from the point.
        miss, rise = _compare(points, heights, row, corners, shares)
        mixed.misses[row], mixed.rises[row] = miss, rise
    return work


@innermost
def _invert(hull: Floats, facet: Ints, matrix: Floats, swaps: Ints, inverse: Floats) -> bool:
    """Row i of `inverse` gives corner i's share in a point. An axis stands for a missing corner."""
    width = len(facet)
    for i in range(width):
        for j in range(width):
            inverse[i, j] = i == j
            matrix[i, j] = hull[facet[i], j] if facet[i] >= 0 else inverse[i, j]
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
    hull: Floats,
    levels: Floats,
    first: int,
    end: int,
    inverse: Floats,
    facet: Ints,
    leaving: int,
    share: float,
    thin: float,
    plane: Floats,
) -> int:
    """The point that the facet meets first as it turns about that side; -1 if there is none."""
    width = len(facet)
    for j in range(width):
        plane[j] = 0.0
        for i in range(width):
            plane[j] += levels[facet[i]] * inverse[i, j] if facet[i] >= 0 else 0.0
    side, sign = inverse[leaving], np.sign(share)
    entering, least, slight = -1, np.inf, thin * largest(side, width, 0.0) / 2
    for k in range(first, end):
        rate = sign * dot(hull, k, side)
        if rate > slight:
            slack = levels[k] - dot(hull, k, plane)
            if slack < least * rate:
                entering, least = k, slack / rate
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
