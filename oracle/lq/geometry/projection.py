"""Projecting a point onto a polyhedral cone, which answers whatever `rays` leaves open.

A cone is {z : rows @ z <= 0}, each row a unit vector or zero padding. Whether it has an interior,
and whether a row is redundant, both follow from one non-negative least-squares problem, which
Lawson and Hanson's active-set method solves here in about a microsecond. A call from Python to an
LP or QP library costs twenty times that, and a solve makes hundreds of thousands.
"""

from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost, kernel
from exactgym.oracle.lq.tolerances import SETTLED, THIN

_Work: TypeAlias = tuple[Floats, Floats, Floats, Ints]
_TARGET, _POINT, _WEIGHTS, _TRIAL, _ALONG = range(5)
_CANCELLED = 0.1
"""A vector that orthogonalising shrank by more than this is orthogonalised again."""


@kernel
def _workspace(capacity: int, n: int) -> _Work:
    """Room for a cone's rows, a QR factorisation, five vectors and the active rows."""
    return (
        np.zeros((capacity + 1, n + 1)),
        np.zeros((2, n + 2, n + 2)),
        np.zeros((5, n + 2)),
        np.zeros(n + 2, np.int64),
    )


@inlined
def _load(rows: Floats, count: int, cones: Floats, cone: int) -> int:
    """Append a cone's rows to the `count` already loaded, each with a 1 after it."""
    n = cones.shape[2]
    for r in range(cones.shape[1]):
        present = False
        for k in range(n):
            rows[count, k] = cones[cone, r, k]
            present |= cones[cone, r, k] != 0
        rows[count, n] = 1.0
        count += present
    return count


@inlined
def _orthogonalise(rows: Floats, row: int, qr: Floats, place: int, n: int) -> None:
    """Extend Q = qr[0] and R = qr[1] by one row. Twice is enough (Kahan and Parlett)."""
    for k in range(n):
        qr[0, place, k] = rows[row, k]
        qr[1, k, place] = 0.0
    norm = 0.0
    for _ in range(2):
        for a in range(place):
            along = 0.0
            for k in range(n):
                along += qr[0, a, k] * qr[0, place, k]
            for k in range(n):
                qr[0, place, k] -= along * qr[0, a, k]
            qr[1, a, place] += along
        norm = 0.0
        for k in range(n):
            norm += qr[0, place, k] * qr[0, place, k]
        if norm > _CANCELLED**2:
            break
    qr[1, place, place] = np.sqrt(norm)
    scale = 1 / qr[1, place, place]
    for k in range(n):
        qr[0, place, k] *= scale


@inlined
def _refit(rows: Floats, qr: Floats, v: Floats, active: Ints, size: int, n: int) -> int:
    """Fit the target by the active rows, the last one new, dropping any whose weight turns."""
    # The point is the target less the old rows' share. In a thin cone it is tiny, and only it is
    # accurate enough to give the new row's weight its sign.
    stale, source = size - 1, _POINT
    while True:
        for a in range(stale, size):
            _orthogonalise(rows, active[a], qr, a, n)
            along = 0.0
            for k in range(n):
                along += qr[0, a, k] * v[source, k]
            v[_ALONG, a] = along
        leaving, step = -1, np.inf
        for a in range(size - 1, -1, -1):
            total = v[_ALONG, a]
            for b in range(a + 1, size):
                total -= qr[1, a, b] * v[_TRIAL, b]
            v[_TRIAL, a] = total / qr[1, a, a]
            if v[_TRIAL, a] < 0 and v[_WEIGHTS, a] / (v[_WEIGHTS, a] - v[_TRIAL, a]) < step:
                leaving, step = a, v[_WEIGHTS, a] / (v[_WEIGHTS, a] - v[_TRIAL, a])
        for a in range(size):
            v[_WEIGHTS, a] += min(step, 1.0) * (v[_TRIAL, a] - v[_WEIGHTS, a])
        if leaving < 0:
            return size
        size, stale, source = size - 1, leaving, _TARGET
        for a in range(leaving, size):
            active[a], v[_WEIGHTS, a] = active[a + 1], max(v[_WEIGHTS, a + 1], 0.0)


@inlined
def _residual(qr: Floats, v: Floats, size: int, n: int) -> float:
    """Set the point to the part of the target that the active rows leave. Returns its length."""
    length = 0.0
    for k in range(n):
        rest = v[_TARGET, k]
        for a in range(size):
            rest -= v[_ALONG, a] * qr[0, a, k]
        v[_POINT, k] = rest
        length += rest * rest
    if THIN**2 < length < _CANCELLED**2:
        for a in range(size):
            along = 0.0
            for k in range(n):
                along += qr[0, a, k] * v[_POINT, k]
            for k in range(n):
                v[_POINT, k] -= along * qr[0, a, k]
    return np.sqrt(length)


@innermost
def _project(work: _Work, count: int, n: int) -> int:
    """Project the target onto the loaded cone in n dimensions, leaving the result in `_POINT`.

    Returns the number of active rows. The projection's length is the most that target·z reaches
    over the unit z in the cone. It only falls during the search, which so stops early at `THIN`.
    """
    rows, qr, v, active = work
    size = 0
    for _ in range(20 * n + count):
        length = _residual(qr, v, size, n)
        if length <= THIN or size == n:
            break
        entering, worst = -1, SETTLED * length
        for r in range(count):
            broken = 0.0
            for k in range(n):
                broken += rows[r, k] * v[_POINT, k]
            if broken > worst:
                entering, worst = r, broken
        if entering < 0:
            break
        active[size], v[_WEIGHTS, size] = entering, 0.0
        size = _refit(rows, qr, v, active, size + 1, n)
    return size


@kernel
def centres(first: Floats, i: Ints, second: Floats, j: Ints) -> Floats:
    """For each first[i] ∩ second[j], its most central point, then the row that most confines it.

    This projects (0, 1) onto {(z, s) : rows @ z + s <= 0}. The result is returned whole: its z is
    the centre, and its length grows with the widest ball in the cone and equals the radius when
    that is small. In a cone with no interior, the confining row is an equality in disguise.
    """
    n = first.shape[2]
    work = _workspace(first.shape[1] + second.shape[1], n)
    rows, _, v, active = work
    v[_TARGET, n] = 1.0
    found = np.empty((len(i), 2 * n + 1))
    for pair in range(len(i)):
        count = _load(rows, _load(rows, 0, first, i[pair]), second, j[pair])
        heaviest = 0
        for a in range(_project(work, count, n + 1)):
            if v[_WEIGHTS, a] > v[_WEIGHTS, heaviest]:
                heaviest = a
        for k in range(n):
            found[pair, k], found[pair, n + 1 + k] = v[_POINT, k], rows[active[heaviest], k]
        found[pair, n] = v[_POINT, n]
    return found


@kernel
def projections(cones: Floats, i: Ints, targets: Floats) -> Floats:
    """Each target's projection onto cones[i]."""
    n = cones.shape[2]
    work = _workspace(cones.shape[1], n)
    rows, v = work[0], work[2]
    points = np.empty((len(i), n))
    for pair in range(len(i)):
        for k in range(n):
            v[_TARGET, k] = targets[pair, k]
        _project(work, _load(rows, 0, cones, i[pair]), n)
        for k in range(n):
            points[pair, k] = v[_POINT, k]
    return points


@kernel
def facets(cones: Floats, known: int) -> Bools:
    """Which rows of each cone are needed, as the first `known` are. Of equal rows, the first."""
    n = cones.shape[2]
    work = _workspace(cones.shape[1], n)
    rows, v = work[0], work[2]
    needed = np.zeros((len(cones), cones.shape[1]), np.bool_)
    for cone in range(len(cones)):
        count = place = _load(rows, 0, cones, cone)
        for r in range(known):
            needed[cone, r] = True
        for r in range(cones.shape[1] - 1, known - 1, -1):
            present = False
            for k in range(n):
                v[_TARGET, k] = cones[cone, r, k]
                present |= cones[cone, r, k] != 0
            if present:
                # Take the row out by moving the last over it; if it is needed, put it back last.
                count, place = count - 1, place - 1
                for k in range(n):
                    rows[place, k] = rows[count, k]
                    rows[count, k] = cones[cone, r, k]
                _project(work, count, n)
                depth = 0.0
                for k in range(n):
                    depth += v[_POINT, k] * v[_POINT, k]
                needed[cone, r] = np.sqrt(depth) > THIN
                count += needed[cone, r]
    return needed
