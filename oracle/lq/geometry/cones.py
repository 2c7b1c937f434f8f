"""Batches of polyhedral cones.

A polyhedron in x is a cone in (x, 1), so the constant needs no special case. A batch is an array
[cone, row, n] that means `rows @ z <= 0`, each row a unit vector or zero padding.
"""

from collections.abc import Callable

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.threads import in_slices
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.geometry import projection, rays
from exactgym.oracle.lq.tolerances import CANCELLATION, THIN

_PAIRS_A_CONE = 4
"""With more pairs than this, most will not meet, or they take much memory."""


def lengths(rows: Floats) -> Floats:
    """Euclidean lengths along the last axis."""
    return np.sqrt(np.einsum("...k,...k->...", rows, rows))


def normalised(rows: Floats, floor: float | Floats = THIN) -> Floats:
    """Unit rows. One no longer than `floor` constrains nothing and becomes padding."""
    size = lengths(rows)
    return rows / np.where(size > floor, size, np.inf)[..., None]


def product(rows: Floats, matrix: Floats) -> Floats:
    """`rows @ matrix`, with exact zeros where the terms cancel."""
    result = rows @ matrix
    result[np.abs(result) <= CANCELLATION * (np.abs(rows) @ np.abs(matrix))] = 0
    return result


def substituted(rows: Floats, variable: int, rules: Floats) -> Floats:
    """Rows [N, row, n] on the planes `rules @ z == 0`, where rules [N, n] has -1 at `variable`."""
    result = rows + rows[..., variable, None] * rules[:, None, :]
    result[np.abs(result) <= CANCELLATION * np.abs(rows)] = 0
    return result


def centres(first: Floats, i: Ints, second: Floats, j: Ints) -> tuple[Floats, Floats]:
    """For each first[i] ∩ second[j], a central point and the thickness there: an angle."""
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
    i, j = np.ascontiguousarray(i), np.ascontiguousarray(j)
    work = first.shape[1] + second.shape[1]
    _announce(len(i) * work, first.shape[2])
    parts = in_slices(lambda k: projection.centres(first, i[k], second, j[k]), len(i), work)
    points = np.concatenate([part[:, : first.shape[2] + 1] for part in parts])
    return points[:, :-1], lengths(points)


def meet(first: Floats, i: Ints, second: Floats, j: Ints) -> Bools:
    """Whether each first[i] ∩ second[j] has an interior."""
    return centres(first, i, second, j)[1] > THIN


def intersections(
    first: Floats,
    i: Ints,
    second: Floats,
    j: Ints,
    check: Callable[[int], None] = lambda count: None,
) -> tuple[Ints, Ints, Floats]:
    """The pairs that `meet`, and each one's part, `pruned`. Equal i should adjoin.

    `check` hears their number before they can take much memory, and may raise.
    """
    cones, count = len(first) + len(second), len(i)
    if count > 2 * cones:
        left = ~_apart(first, i, second, j)
        i, j = i[left], j[left]
        order, left = np.argsort(j, kind="stable"), np.empty(len(j), dtype=bool)
        left[order] = ~_apart(second, j[order], first, i[order])
        i, j = i[left], j[left]
        _announce((count - len(i)) * (first.shape[1] + second.shape[1]), first.shape[2])
    if len(i) > _PAIRS_A_CONE * cones:
        left = meet(first, i, second, j)
        i, j = i[left], j[left]
        check(len(i))
    met, parts = solid(np.concatenate([first.take(i, axis=0), second.take(j, axis=0)], axis=1))
    check(len(met))
    return i[met], j[met], parts


def _apart(first: Floats, i: Ints, second: Floats, j: Ints) -> Bools:
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
    i, j = np.ascontiguousarray(i), np.ascontiguousarray(j)
    found, shape = np.empty(len(i), dtype=bool), first.shape[1:]
    in_slices(
        lambda k: rays.apart(first, i[k], second, j[k], rays.room(*shape), found[k]), len(i), 1
    )
    return found


def own_centres(cones: Floats) -> tuple[Floats, Floats]:
    """The `centres` of the cones themselves."""
    each = np.arange(len(cones))
    return centres(cones, each, cones[:, :0], each)


def has_interior(cones: Floats) -> Bools:
    return own_centres(cones)[1] > THIN


def hidden_equality(rows: Floats) -> Floats | None:
    """A row that is zero all over one cone [row, n], or None if the cone has an interior."""
    first = np.zeros(1, dtype=np.int64)
    (found,) = projection.centres(rows[None].copy(), first, rows[None, :0].copy(), first)
    point, tightest = np.split(found, [rows.shape[1] + 1])
    return None if lengths(point) > THIN else tightest


def projections(cones: Floats, i: Ints, targets: Floats) -> Floats:
    """Each target's projection onto cones[i]: the direction in which the cone reaches furthest
    towards it. The projection's length is that reach, at unit distance from the origin."""
    cones, targets = np.ascontiguousarray(cones), np.ascontiguousarray(targets)
    _announce(len(i) * cones.shape[1], cones.shape[2])
    return projection.projections(cones, np.ascontiguousarray(i), targets)


def depth(cones: Floats, i: Ints, rows: Floats) -> Floats:
    """By how much each of cones[i] breaks `row @ z <= 0`, at unit distance from the origin."""
    return lengths(projections(cones, i, rows))


def pruned(cones: Floats, known: int = 0) -> Floats:
    """The same cones with their facets only, and the padding last. Each must have an interior.

    The first `known` rows of each are facets for certain, and are not tested.
    """
    cones = np.ascontiguousarray(cones)
    _announce(len(cones) * cones.shape[1] * (cones.shape[1] - known) // 2, cones.shape[2])
    parts = in_slices(lambda k: projection.facets(cones[k], known), len(cones), cones.shape[1] ** 2)
    needed = np.concatenate(parts)
    counts = needed.sum(axis=1)
    result = np.zeros((len(cones), counts.max(initial=0), cones.shape[2]))
    result[np.arange(result.shape[1]) < counts[:, None]] = cones[needed]
    return result


def solid(cones: Floats) -> tuple[Ints, Floats]:
    """Which cones have an interior, and those ones `pruned`. It overwrites `cones`."""
    cones, (count, width, n) = np.ascontiguousarray(cones), cones.shape
    sizes = np.empty(count, np.int64)
    in_slices(lambda k: rays.prune(cones[k], rays.room(width, n), sizes[k]), count, 2 * width)
    _announce(int((sizes != rays.UNKNOWN).sum() * width + (sizes >= 0).sum() * width**2 // 2), n)
    if len(unknown := np.flatnonzero(sizes == rays.UNKNOWN)):
        unknown = unknown[has_interior(cones[unknown])]
        rest = pruned(cones[unknown])
        cones[unknown, : rest.shape[1]], cones[unknown, rest.shape[1] :] = rest, 0
        sizes[unknown] = rest.shape[1]
    found = np.flatnonzero(sizes >= 0)
    return found, cones[found, : sizes.max(initial=0)]


def joined(*batches: Floats) -> Floats:
    """Several batches as one."""
    widest = max(batch.shape[1] for batch in batches)
    result = np.zeros((sum(map(len, batches)), widest, batches[0].shape[2]))
    first = 0
    for batch in batches:
        result[first : first + len(batch), : batch.shape[1]] = batch
        first += len(batch)
    return result


def _announce(rows: int, width: int) -> None:
    """The work on so many rows, with the caller's share, as fitted to solves of many shapes.

    Rays are counted as the projections that they save, so they do not move the choice of method.
    """
    spend(200_000 + 160 * rows * (1 + (width / 22) ** 3))
