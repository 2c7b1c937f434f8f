"""Batches of polyhedral cones.

A polyhedron in x is a cone in (x, 1), so the constant needs no special case. A batch is an array
[cone, row, n] that means `rows @ z <= 0`, each row a unit vector or zero padding.
"""

import numpy as np

from exactgym.oracle import projection
from exactgym.oracle.arrays import Bools, Floats, Ints
from exactgym.oracle.tolerances import CANCELLATION, THIN

_ROWS_PER_CALL = 2_000_000
"""A kernel returns to Python after about this many rows, so that Ctrl-C is heard."""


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


def thickness(first: Floats, i: Ints, second: Floats, j: Ints) -> Floats:
    """The radius of the widest ball, at unit distance, in each first[i] ∩ second[j]."""
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
    i, j = np.ascontiguousarray(i), np.ascontiguousarray(j)
    step = max(_ROWS_PER_CALL // (first.shape[1] + second.shape[1] + 1), 1)
    parts = [
        projection.thicknesses(first, i[k : k + step], second, j[k : k + step])
        for k in range(0, len(i) + 1, step)
    ]
    return np.concatenate(parts)


def has_interior(cones: Floats, within: Floats | None = None) -> Bools:
    """Whether each cone has an interior, or has one inside the single cone `within` [row, n]."""
    other = np.zeros((0, cones.shape[2])) if within is None else within
    return thickness(cones, np.arange(len(cones)), other[None], np.zeros(len(cones), int)) > THIN


def depth(cones: Floats, i: Ints, directions: Floats) -> Floats:
    """How far each of cones[i] reaches in its direction, at unit distance from the origin."""
    return projection.depths(*map(np.ascontiguousarray, (cones, i, directions)))


def centres(cones: Floats) -> Floats:
    """A unit vector as far inside each cone as can be."""
    return normalised(projection.centres(np.ascontiguousarray(cones))[0], 0.0)


def pruned(cones: Floats) -> Floats:
    """The same cones with their facets only, and the padding last. Each must have an interior."""
    cones = np.ascontiguousarray(cones)
    step = max(_ROWS_PER_CALL // (cones.shape[1] ** 2 + 1), 1)
    needed = np.concatenate(
        [projection.facets(cones[k : k + step]) for k in range(0, len(cones) + 1, step)]
    )
    counts = needed.sum(axis=1)
    result = np.zeros((len(cones), counts.max(initial=0), cones.shape[2]))
    result[np.arange(result.shape[1]) < counts[:, None]] = cones[needed]
    return result


def joined(*batches: Floats) -> Floats:
    """Several batches as one."""
    widest = max(batch.shape[1] for batch in batches)
    result = np.zeros((sum(map(len, batches)), widest, batches[0].shape[2]))
    first = 0
    for batch in batches:
        result[first : first + len(batch), : batch.shape[1]] = batch
        first += len(batch)
    return result
