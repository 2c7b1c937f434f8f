"""Minimising a piecewise quadratic function over one action.

Along the action, the function is convex on every cell. Its minimum therefore lies either at a
cell's stationary point, or on a facet that the slope pushes against from both sides: the edge of
the feasible set, or a kink between two cells. Each case is a polyhedron of the other variables, on
which the action is linear. The paper's Algorithm 1 knows only the stationary point and the stage's
own two bounds; the other facets are what it misses.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.domain import Domain
from exactgym.oracle.lq.solvers.polyhedral.matching import close_pairs
from exactgym.oracle.lq.solvers.polyhedral.pieces import SIGNS, Pieces, lost_to_rounding
from exactgym.oracle.lq.solvers.polyhedral.walls import Walls, rules_of
from exactgym.oracle.lq.tolerances import LEVEL, NEARLY_PARALLEL, SAME_PLANE, SEAM, THIN


class Shape(IntEnum):
    """The worst that may happen between the cells of a function. Minimising never improves it."""

    SMOOTH = 0
    """Nothing: the function is differentiable, as the paper's Theorem 1 has it."""
    KINKED = 1
    """Kinks, all convex, as they are while every minimiser has been unique."""
    SUSPECT = 2
    """Concave kinks too, which can follow a cell that is linear in its action."""


class _Slopes(NamedTuple):
    """Half the derivative along the action on each cell, as a row."""

    rows: Floats
    flat: Bools
    """Whether the value is linear in the action."""
    tied: Bools
    """Whether the action makes no difference at all."""
    noise: Floats
    """[cell, 2]: in the row, and in the curvature."""


def minimise(pieces: Pieces, domain: Domain, variable: int, shape: Shape) -> tuple[Pieces, Shape]:
    """The minimum over `variable` of a function whose cells tile `domain`, and its shape."""
    slopes = _slopes(pieces, variable)
    walls = Walls.of(pieces.cells, slopes.rows, slopes.noise, variable)
    edges = domain.rows[np.abs(domain.rows[:, variable]) > THIN]
    _refuse_unbounded(pieces.cells, slopes, walls, variable)
    if shape is Shape.SUSPECT:
        _refuse_ridges(pieces.cells, walls, variable)

    inner, inner_cells = _stationary(pieces.cells, slopes, walls, variable)
    if shape is Shape.SMOOTH and not (slopes.flat | slopes.tied).any():
        walls = _without_smooth(walls, edges)
    stuck, stuck_cells = _against_walls(pieces.cells, walls, edges, variable)
    minimum = pieces.decided(
        np.concatenate([inner, walls.cell[stuck]]),
        variable,
        rules_of(np.concatenate([slopes.rows[inner], walls.normal[stuck]]), variable),
        cones.joined(inner_cells, stuck_cells),
    )
    if not len(minimum):
        raise lost_to_rounding()
    if slopes.flat.any():
        return minimum, Shape.SUSPECT
    # A kink is born where the action passes from one edge to another on the same side.
    cornered = max(np.count_nonzero(sign * edges[:, variable] > 0) for sign in SIGNS) > 1
    return minimum, max(shape, Shape.KINKED) if cornered or slopes.tied.any() else shape


def _slopes(pieces: Pieces, variable: int) -> _Slopes:
    along = pieces.roots[..., variable]
    rows = np.einsum("csr,csrk->ck", along * SIGNS[:, None], pieces.roots)
    sizes = cones.lengths(along)
    root_sizes = np.sqrt(np.einsum("csrk,csrk->cs", pieces.roots, pieces.roots))
    row_noise = LEVEL * (sizes * root_sizes).sum(axis=1)
    curvature_noise = LEVEL * (sizes**2).sum(axis=1)
    if (rows[:, variable] < -curvature_noise).any():
        raise UnsolvableError("the cost-to-go is concave in the action at some states")
    flat = rows[:, variable] <= curvature_noise
    rows[flat, variable] = 0
    # Where the action makes no difference at all, prefer the smallest, as if it cost ε u².
    tied = flat & (cones.lengths(rows) <= row_noise)
    rows[tied] = np.eye(rows.shape[1])[variable]
    row_noise[tied] = curvature_noise[tied] = LEVEL
    return _Slopes(rows, flat & ~tied, tied, np.column_stack([row_noise, curvature_noise]))


def _without_smooth(walls: Walls, edges: Floats) -> Walls:
    """Leave out the inner walls that cannot hold the minimum of a differentiable function."""
    level = walls.normal[walls.is_level]
    planes = np.unique(np.vstack([edges, level, -level]), axis=0) if len(level) else edges
    is_near = np.zeros(len(walls.cell), dtype=bool)
    for near, _ in close_pairs(walls.normal, planes, NEARLY_PARALLEL):
        is_near[near] = True
    return walls.only(np.flatnonzero(is_near))


def _stationary(cells: Floats, slopes: _Slopes, walls: Walls, variable: int) -> tuple[Ints, Floats]:
    """The cells that hold their stationary point somewhere, and where: no wall is pushed."""
    rows = cells.copy()
    rows[walls.cell, walls.row] = -walls.pushing
    rows[..., variable] = 0
    possible = ~slopes.flat
    # A stationary plane that lies in a wall is left to that wall, or two cells would claim it.
    possible[walls.cell[walls.is_level]] = False
    found, rows = cones.solid(rows)
    return found[possible[found]], rows[possible[found]]


def _against_walls(
    cells: Floats, walls: Walls, edges: Floats, variable: int
) -> tuple[Ints, Floats]:
    """The walls that hold the minimum somewhere, and where. `edges` bound the feasible set."""
    live, faces = cones.solid(walls.faces(cells, walls.pushing, variable))
    normals = walls.normal[live]
    found = []
    # Beyond an edge the cost is infinite: a neighbour that pushes back everywhere.
    for i, j in close_pairs(normals, edges, NEARLY_PARALLEL):
        is_alike = normals[i, variable] * edges[j, variable] > 0
        i, j = i[is_alike], j[is_alike]
        i = i[_touching(faces, i, normals[i], -edges[j])]
        found.append((i, faces.take(i, axis=0)))
    found += _kinks(faces, normals, variable)
    return live[np.concatenate([i for i, _ in found])], cones.joined(*(c for _, c in found))


def _kinks(faces: Floats, normals: Floats, variable: int) -> Iterator[tuple[Ints, Floats]]:
    """Where the top face of one cell meets the bottom face of another."""
    top, bottom = (np.flatnonzero(sign * normals[:, variable] > 0) for sign in SIGNS)
    for i, j in close_pairs(normals[top], -normals[bottom], NEARLY_PARALLEL):
        if len(i):
            i, j, shared = cones.intersections(faces, top[i], faces, bottom[j])
            touching = _touching(shared, np.arange(len(i)), normals[i], normals[j])
            yield i[touching], shared[touching]


def _touching(faces: Floats, i: Ints, normals: Floats, opposite: Floats) -> Bools:
    """Whether the walls whose shadows are faces[i] lie against the opposite planes."""
    gap = normals + opposite
    touching = cones.lengths(gap) <= SAME_PLANE
    if len(rest := np.flatnonzero(~touching)):
        # The gap between the two planes is measured on the wall, not on its distorted shadow.
        wall = np.concatenate([faces[i[rest]], normals[rest, None], -normals[rest, None]], axis=1)
        widths = [cones.depth(wall, np.arange(len(rest)), sign * gap[rest]) for sign in SIGNS]
        touching[rest] = np.maximum(*widths) <= SAME_PLANE
    return touching


def _refuse_unbounded(cells: Floats, slopes: _Slopes, walls: Walls, variable: int) -> None:
    if not slopes.flat.any():
        return
    for sign in SIGNS:
        endless = slopes.flat.copy()
        endless[walls.cell[sign * walls.normal[:, variable] > 0]] = False
        falling = cones.normalised(sign * slopes.rows[endless], 0.0)
        if cones.has_interior(np.concatenate([cells[endless], falling[:, None]], axis=1)).any():
            raise UnsolvableError("the cost falls without limit along the action at some states")


def _refuse_ridges(cells: Floats, walls: Walls, variable: int) -> None:
    """A kink from which the value falls on both sides would make two local minima."""
    faces = walls.faces(cells, -walls.pushing, variable)
    live = ~walls.is_level & cones.has_interior(faces)
    for _, ridges in _kinks(faces[live], walls.normal[live], variable):
        if (cones.own_centres(ridges)[1] > SEAM).any():
            raise UnsolvableError("the cost-to-go has several local minima in the action")
