"""The one numerical routine under all the geometry: projecting a point onto a polyhedral cone.

A cone is {z : rows @ z <= 0}, each row a unit vector or zero padding. Whether it has an interior,
and whether a row is redundant, both follow from one non-negative least-squares problem, which
Lawson and Hanson's active-set method solves here in about a microsecond. A call from Python to an
LP or QP library costs twenty times that, and a solve makes hundreds of thousands.
"""

from typing import TypeAlias

import numpy as np

from exactgym.oracle.arrays import Bools, Floats, Ints
from exactgym.oracle.compiled import inlined, kernel
from exactgym.oracle.tolerances import SETTLED, THIN

_Work: TypeAlias = tuple[Floats, Floats, Floats, Ints]
_TARGET, _POINT, _WEIGHTS, _TRIAL = range(4)


@kernel
def _workspace(capacity: int, n: int) -> _Work:
    """Room for a cone's rows, a QR factorisation, four vectors and the active rows."""
    return (
        np.zeros((capacity + 1, n + 1)),
        np.zeros((2, n + 2, n + 2)),
        np.zeros((4, n + 2)),
        np.zeros(n + 2, np.int64),
    )


@inlined
def _load(work: _Work, count: int, cones: Floats, cone: int) -> int:
    """Append a cone's rows to the `count` already loaded, each with a 1 after it."""
    rows, n = work[0], cones.shape[2]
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
        norm += qr[0, place, k] ** 2
    qr[1, place, place] = np.sqrt(norm)
    for k in range(n):
        qr[0, place, k] /= qr[1, place, place]


@inlined
def _refit(work: _Work, size: int, n: int) -> int:
    """Fit the target by the active rows, the last one new, dropping any whose weight turns."""
    rows, qr, v, active = work
    stale = size - 1
    while True:
        for a in range(stale, size):
            _orthogonalise(rows, active[a], qr, a, n)
        leaving, step = -1, np.inf
        for a in range(size - 1, -1, -1):
            total = 0.0
            for k in range(n):
                total += qr[0, a, k] * v[_TARGET, k]
            for b in range(a + 1, size):
                total -= qr[1, a, b] * v[_TRIAL, b]
            v[_TRIAL, a] = total / qr[1, a, a]
            if v[_TRIAL, a] < 0 and v[_WEIGHTS, a] / (v[_WEIGHTS, a] - v[_TRIAL, a]) < step:
                leaving, step = a, v[_WEIGHTS, a] / (v[_WEIGHTS, a] - v[_TRIAL, a])
        for a in range(size):
            v[_WEIGHTS, a] += min(step, 1.0) * (v[_TRIAL, a] - v[_WEIGHTS, a])
        if leaving < 0:
            return size
        size, stale = size - 1, leaving
        for a in range(leaving, size):
            active[a], v[_WEIGHTS, a] = active[a + 1], max(v[_WEIGHTS, a + 1], 0.0)


@kernel
def _project(work: _Work, count: int, n: int) -> tuple[float, int]:
    """Project the target onto the loaded cone in n dimensions, leaving the result in `_POINT`.

    Returns the projection's length, which is the most that target·z reaches over the unit z in the
    cone, and the number of active rows. The length only falls, so the search stops at `THIN`.
    """
    rows, qr, v, active = work
    size, length = 0, 0.0
    for _ in range(20 * n + count):
        for k in range(n):
            v[_POINT, k] = v[_TARGET, k]
        for _ in range(2):
            for a in range(size):
                along = 0.0
                for k in range(n):
                    along += qr[0, a, k] * v[_POINT, k]
                for k in range(n):
                    v[_POINT, k] -= along * qr[0, a, k]
        length = 0.0
        for k in range(n):
            length += v[_POINT, k] ** 2
        length = np.sqrt(length)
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
        size = _refit(work, size + 1, n)
    return length, size


@kernel
def _thickness(work: _Work, count: int, n: int) -> tuple[float, int]:
    """Project (0, 1) onto {(z, s) : rows @ z + s <= 0}. The length is the sine of an angle that
    grows with the widest ball in the cone, and equals its radius when that is small."""
    for k in range(n + 1):
        work[2][_TARGET, k] = k == n
    return _project(work, count, n + 1)


@kernel
def thicknesses(first: Floats, i: Ints, second: Floats, j: Ints) -> Floats:
    """The thickness of each intersection first[i] ∩ second[j]. At most `THIN` means none."""
    n = first.shape[2]
    work = _workspace(first.shape[1] + second.shape[1], n)
    result = np.empty(len(i))
    for pair in range(len(i)):
        count = _load(work, _load(work, 0, first, i[pair]), second, j[pair])
        result[pair] = _thickness(work, count, n)[0]
    return result


@kernel
def centres(cones: Floats) -> tuple[Floats, Floats]:
    """For each cone, a point as far inside as can be, and the row that does most to confine it.

    In a cone with no interior, that row is an equality in disguise.
    """
    n = cones.shape[2]
    work = _workspace(cones.shape[1], n)
    rows, _, v, active = work
    points, tightest = np.zeros((len(cones), n)), np.zeros((len(cones), n))
    for cone in range(len(cones)):
        size = _thickness(work, _load(work, 0, cones, cone), n)[1]
        heaviest = 0
        for a in range(size):
            if v[_WEIGHTS, a] > v[_WEIGHTS, heaviest]:
                heaviest = a
        for k in range(n):
            points[cone, k] = v[_POINT, k]
            tightest[cone, k] = rows[active[heaviest], k] * (size > 0)
    return points, tightest


@kernel
def depths(cones: Floats, i: Ints, directions: Floats) -> Floats:
    """The most that each direction·z reaches over the unit z in cones[i], or at most `THIN`."""
    n = cones.shape[2]
    work = _workspace(cones.shape[1], n)
    result = np.empty(len(i))
    for pair in range(len(i)):
        for k in range(n):
            work[2][_TARGET, k] = directions[pair, k]
        result[pair] = _project(work, _load(work, 0, cones, i[pair]), n)[0]
    return result


@kernel
def facets(cones: Floats) -> Bools:
    """Which rows of each cone are needed. Of two equal rows, the first."""
    n = cones.shape[2]
    work = _workspace(cones.shape[1], n)
    rows, v = work[0], work[2]
    needed = np.zeros((len(cones), cones.shape[1]), np.bool_)
    for cone in range(len(cones)):
        count = place = _load(work, 0, cones, cone)
        for r in range(cones.shape[1] - 1, -1, -1):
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
                needed[cone, r] = _project(work, count, n)[0] > THIN
                count += needed[cone, r]
    return needed
