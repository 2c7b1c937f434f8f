"""The extreme rays of a cone, which tell its facets and what it is apart from without a search.

This is Motzkin's double description. Elimination picks a basis among the rows, whose cone has one
ray for each. Every other row then cuts off some rays, and adds one on each edge that it crosses.

A ray is scaled so that its slacks on the basis add up to one. A unit vector of the cone is thus a
sum of rays with weights that add up to at most the dimension, and what all rays nearly satisfy,
it nearly satisfies too. The method is not trusted with close calls: unless every slack is clearly
zero or clearly not, the cone is left to `projection`, as is one with many rays.
"""

from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.tolerances import ON_PLANE, THIN

SOLID, FLAT, UNKNOWN = 0, -1, -2
"""Whether a cone has an interior."""

_MAX_ROWS, _MAX_RAYS, _MAX_LENGTH = 32, 160, 1e4

Room: TypeAlias = tuple[Floats, Ints, Ints]
"""[ray, its slack on each row and then its coordinates]; the rows that each ray lies on, as bits;
and three lists of numbers."""
_ROWS, _INSIDE, _OUTSIDE = range(3)


def room(width: int, n: int) -> Room:
    """For cones of this many rows in n dimensions."""
    rays = n + _MAX_RAYS
    lists = np.zeros((3, max(width, rays)), np.int64)
    return np.zeros((rays, width + n)), np.zeros(rays, np.int64), lists


@inlined
def _count(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@inlined
def _load(cones: Floats, cone: int, rays: Floats, lists: Ints) -> int:
    """Start from the axes. Returns the number of rows that are not padding."""
    n, m = cones.shape[2], 0
    for row in range(cones.shape[1]):
        present = False
        for k in range(n):
            rays[k, m] = -cones[cone, row, k]
            present |= cones[cone, row, k] != 0
        lists[_ROWS, m] = row
        m += present
    for axis in range(n):
        for k in range(n):
            rays[axis, m + k] = k == axis
    return m


@inlined
def _eliminate(rays: Floats, tight: Ints, lists: Ints, m: int, n: int) -> tuple[int, int]:
    """Turn the axes into the rays of a basis, and after those, lines that break no row.

    Returns the number of rays, and the basis as bits.
    """
    rank, basis, last = 0, 0, n
    while rank < last:
        pivot, largest = -1, ON_PLANE
        for row in range(m):
            if abs(rays[rank, row]) > largest:
                pivot, largest = row, abs(rays[rank, row])
        if pivot < 0:
            last -= 1
            for k in range(m + n):
                rays[rank, k], rays[last, k] = rays[last, k], rays[rank, k]
            continue
        scale = 1 / rays[rank, pivot]
        for k in range(m + n):
            rays[rank, k] *= scale
        rays[rank, pivot] = 1.0
        for other in range(last):
            share = rays[other, pivot]
            if other != rank and share != 0:
                for k in range(m + n):
                    rays[other, k] -= share * rays[rank, k]
        tight[rank], basis, rank = 1 << pivot, basis | 1 << pivot, rank + 1
    for ray in range(rank):
        tight[ray] ^= basis
    return rank, basis


@inlined
def _is_edge(tight: Ints, first: int, end: int, one: int, other: int, rank: int) -> bool:
    shared = tight[one] & tight[other]
    if _count(shared) < rank - 2:
        return False
    if _count(tight[one]) == rank - 1 or _count(tight[other]) == rank - 1:
        return True
    holders = 0
    for ray in range(first, end):
        holders += tight[ray] & shared == shared
    return holders == 2


@innermost
def _describe(
    cones: Floats, cone: int, work: Room, is_placed: bool
) -> tuple[int, int, int, int, int]:
    """Whether the cone has an interior, and if so its rows, its rank, its rays' end, and its cuts.

    The lines are in the rows from the rank to n, and the rays from n on. Their coordinates are
    kept up only if `is_placed`. The cuts are the bits of the rows that took anything away.
    """
    rays, tight, lists = work
    n, m = cones.shape[2], _load(cones, cone, rays, lists)
    if m > _MAX_ROWS:
        return UNKNOWN, 0, 0, 0, 0
    rank, cuts = _eliminate(rays, tight, lists, m, n)
    width, longest, end = m + n * is_placed, 1.0, n + rank
    for ray in range(rank):
        length = 0.0
        for k in range(n):
            length += rays[ray, m + k] * rays[ray, m + k]
        longest = max(longest, length)
        for k in range(width):
            rays[n + ray, k] = rays[ray, k]
        tight[n + ray] = tight[ray]
    if not longest <= _MAX_LENGTH**2:
        return UNKNOWN, 0, 0, 0, 0
    # If every slack that is not zero passes this, the mean of the rays is further in than `THIN`.
    clear = _MAX_RAYS * THIN * np.sqrt(longest)

    for row in range(m):
        if cuts >> row & 1:
            continue
        inside = outside = 0
        for ray in range(n, end):
            slack = rays[ray, row]
            if ON_PLANE < abs(slack) <= clear:
                return UNKNOWN, 0, 0, 0, 0
            lists[_INSIDE, inside] = lists[_OUTSIDE, outside] = ray
            inside, outside = inside + (slack > clear), outside + (slack < -clear)
        if inside == 0:
            return FLAT, 0, 0, 0, 0
        if outside == 0:
            continue
        cuts, new = cuts | 1 << row, end
        for a in range(outside):
            for b in range(inside):
                lost, kept = lists[_OUTSIDE, a], lists[_INSIDE, b]
                if _is_edge(tight, n, end, lost, kept, rank):
                    if new == len(rays):
                        return UNKNOWN, 0, 0, 0, 0
                    scale = 1 / (rays[kept, row] - rays[lost, row])
                    of_lost, of_kept = scale * rays[kept, row], -scale * rays[lost, row]
                    for k in range(width):
                        rays[new, k] = of_lost * rays[lost, k] + of_kept * rays[kept, k]
                    tight[new], new = tight[lost] & tight[kept] | 1 << row, new + 1
        for ray in range(n, end):
            tight[ray] |= (abs(rays[ray, row]) <= ON_PLANE) << row
        for a in range(outside - 1, -1, -1):
            lost, new = lists[_OUTSIDE, a], new - 1
            tight[lost] = tight[new]
            for k in range(width):
                rays[lost, k] = rays[new, k]
        end = new

    is_close = False
    for ray in range(n, end):
        for row in range(m):
            is_close |= ((cuts & ~tight[ray]) >> row & 1 != 0) & (rays[ray, row] <= clear)
    return UNKNOWN if is_close else SOLID, m, rank, end, cuts


@innermost
def prune(cones: Floats, work: Room, sizes: Ints) -> None:
    """Leave each `SOLID` cone its facets, and count them. The others get `FLAT` or `UNKNOWN`."""
    _, tight, lists = work
    n = cones.shape[2]
    for cone in range(len(cones)):
        size, m, _, end, cuts = _describe(cones, cone, work, False)
        if size == SOLID:
            for row in range(m):
                # A row is a facet unless all the rays on it lie on another row too.
                shared = cuts
                for ray in range(n, end):
                    shared &= tight[ray] | ((tight[ray] >> row & 1) - 1)
                if shared == 1 << row:
                    for k in range(n):
                        cones[cone, size, k] = cones[cone, lists[_ROWS, row], k]
                    size += 1
            for row in range(size, cones.shape[1]):
                for k in range(n):
                    cones[cone, row, k] = 0.0
        sizes[cone] = size


@innermost
def apart(first: Floats, i: Ints, second: Floats, j: Ints, work: Room, found: Bools) -> None:
    """Mark pairs in which first[i] lies wholly beyond a row of second[j]. Equal i should adjoin."""
    rays, n, described = work[0], first.shape[2], -1
    verdict, m, rank, end = UNKNOWN, 0, 0, 0
    for pair in range(len(i)):
        if i[pair] != described:
            described = i[pair]
            verdict, m, rank, end, _ = _describe(first, described, work, True)
        found[pair], other = verdict == FLAT, j[pair]
        for row in range(second.shape[1] if verdict == SOLID else 0):
            ray, highest = end - 1, 0.0
            while ray >= rank:
                height = 0.0
                for k in range(n):
                    height += second[other, row, k] * rays[ray, m + k]
                if height < -ON_PLANE or (ray < n and height > ON_PLANE):
                    break
                ray, highest = ray - 1, max(highest, height)
            if ray < rank and highest > THIN:  # Padding is level with every ray.
                found[pair] = True
                break
