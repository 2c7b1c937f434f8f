"""Minimising a piecewise quadratic function over one action.

Along the action, the function is convex on every cell. Its minimum therefore lies either at a
cell's stationary point, or on a facet that the slope pushes against from both sides: the edge of
the feasible set, or a kink between two cells. Each case is a polyhedron of the other variables, on
which the action is linear. The paper's Algorithm 1 knows only the stationary point and the stage's
own two bounds; the other facets are what it misses.

A *rule* is a row with -1 in the action's place: on the plane `rule @ z == 0`, the rest of the row
gives the action.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.errors import UnsolvableError
from exactgym.oracle.geometry import cones
from exactgym.oracle.geometry.domain import Domain
from exactgym.oracle.solvers.polyhedral.matching import close_pairs, labels
from exactgym.oracle.solvers.polyhedral.pieces import SIGNS, Pieces, lost_to_rounding
from exactgym.oracle.tolerances import LEVEL, NEARLY_PARALLEL, SAME_PLANE, SEAM, SMOOTH_JOIN, THIN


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
    row_noise: Floats
    curvature_noise: Floats


class _Walls(NamedTuple):
    """The facets that stop the action: all that are not parallel to its axis."""

    cell: Ints
    row: Ints
    normal: Floats
    rule: Floats
    pushing: Floats
    """`pushing @ z <= 0` where the value falls towards the wall. Zero if it is level all over."""

    def only(self, which: Ints) -> "_Walls":
        return _Walls._make(field[which] for field in self)


def minimise(pieces: Pieces, domain: Domain, variable: int, shape: Shape) -> tuple[Pieces, Shape]:
    """The minimum over `variable` of a function whose cells tile `domain`, and its shape."""
    slopes = _slopes(pieces, variable)
    walls = _walls(pieces.cells, slopes, variable)
    edges = domain.rows[np.abs(domain.rows[:, variable]) > THIN]
    _refuse_unbounded(pieces.cells, slopes, walls, variable)
    if shape is Shape.SUSPECT:
        _refuse_ridges(pieces.cells, walls, variable)

    inner, inner_cells = _stationary(pieces.cells, slopes, walls, variable)
    inner_rules = slopes.rows[inner] / -slopes.rows[inner, variable, None]
    if shape is Shape.SMOOTH and not (slopes.flat | slopes.tied).any():
        walls = _without_smooth(walls, edges)
    stuck, stuck_cells = _against_walls(pieces.cells, walls, edges, variable)
    minimum = pieces.decided(
        np.concatenate([inner, walls.cell[stuck]]),
        variable,
        np.concatenate([inner_rules, walls.rule[stuck]]),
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
    return _Slopes(rows, flat & ~tied, tied, row_noise, curvature_noise)


def _walls(cells: Floats, slopes: _Slopes, variable: int) -> _Walls:
    cell, row = np.nonzero(np.abs(cells[..., variable]) > THIN)
    normal = cells[cell, row]
    rule = normal / -normal[:, variable, None]
    slope = slopes.rows[cell] + slopes.rows[cell, variable, None] * rule
    noise = slopes.row_noise[cell] + slopes.curvature_noise[cell] * cones.lengths(rule)
    side = np.sign(normal[:, variable, None])
    slope = cones.normalised(slope, noise)
    # Where two cells join smoothly, both must use the very same row. Otherwise rounding opens a
    # sliver between their pieces, and a stiff cost widens it at every earlier stage.
    joins = np.hstack([side * normal * (SMOOTH_JOIN / SAME_PLANE), slope])
    return _Walls(cell, row, normal, rule, side * slope[labels(joins, SMOOTH_JOIN)])


def _without_smooth(walls: _Walls, edges: Floats) -> _Walls:
    """Leave out the inner walls that cannot hold the minimum of a differentiable function."""
    level = walls.normal[~walls.pushing.any(axis=1)]
    planes = np.unique(np.vstack([edges, level, -level]), axis=0)
    near = [i for i, _ in close_pairs(walls.normal, planes, NEARLY_PARALLEL)]
    return walls.only(np.unique(np.concatenate(near)))


def _stationary(
    cells: Floats, slopes: _Slopes, walls: _Walls, variable: int
) -> tuple[Ints, Floats]:
    """The cells that hold their stationary point somewhere, and where: no wall is pushed."""
    rows = cells.copy()
    rows[walls.cell, walls.row] = -walls.pushing
    rows[..., variable] = 0
    possible = ~slopes.flat
    # A stationary plane that lies in a wall is left to that wall, or two cells would claim it.
    possible[walls.cell[~walls.pushing.any(axis=1)]] = False
    found = np.flatnonzero(possible & cones.has_interior(rows))
    return found, cones.pruned(rows[found])


def _against_walls(
    cells: Floats, walls: _Walls, edges: Floats, variable: int
) -> tuple[Ints, Floats]:
    """The walls that hold the minimum somewhere, and where. `edges` bound the feasible set."""
    faces = _faces(cells, walls, walls.pushing, variable)
    live = np.flatnonzero(cones.has_interior(faces))
    faces, normals = faces[live], walls.normal[live]
    # Beyond an edge the cost is infinite: a neighbour that pushes back everywhere.
    beyond = np.zeros((len(edges), 0, edges.shape[1]))
    found = [
        *_facing(faces, normals, beyond, -edges, variable),
        *_kinks(faces, normals, variable),
    ]
    return live[np.concatenate([i for i, _ in found])], cones.joined(*(c for _, c in found))


def _faces(cells: Floats, walls: _Walls, condition: Floats, variable: int) -> Floats:
    """Each wall's shadow on the other variables, cut by one more row."""
    faces = cones.normalised(cones.substituted(cells[walls.cell], variable, walls.rule))
    faces[np.arange(len(faces)), walls.row] = condition
    return faces


def _kinks(faces: Floats, normals: Floats, variable: int) -> Iterator[tuple[Ints, Floats]]:
    """Where the top face of one cell meets the bottom face of another."""
    top, bottom = (np.flatnonzero(sign * normals[:, variable] > 0) for sign in SIGNS)
    for i, shared in _facing(faces[top], normals[top], faces[bottom], normals[bottom], variable):
        yield top[i], shared


def _facing(
    faces: Floats, normals: Floats, others: Floats, other_normals: Floats, variable: int
) -> Iterator[tuple[Ints, Floats]]:
    """Batches of faces that lie against one of `others`, with the part that the two share."""
    for i, j in close_pairs(normals, -other_normals, NEARLY_PARALLEL):
        opposed = normals[i, variable] * other_normals[j, variable] < 0
        meet = opposed & cones.meet(faces, i, others, j)
        i, j = i[meet], j[meet]
        shared = cones.pruned(np.concatenate([faces[i], others[j]], axis=1))
        # The gap between the two planes is measured on the wall, not on its distorted shadow.
        wall = np.concatenate([shared, normals[i, None], -normals[i, None]], axis=1)
        gap, each = normals[i] + other_normals[j], np.arange(len(i))
        touching = cones.lengths(gap) <= SAME_PLANE
        each = each[~touching]
        widest = np.maximum(cones.depth(wall, each, gap[each]), cones.depth(wall, each, -gap[each]))
        touching[each] = widest <= SAME_PLANE
        yield i[touching], shared[touching]


def _refuse_unbounded(cells: Floats, slopes: _Slopes, walls: _Walls, variable: int) -> None:
    if not slopes.flat.any():
        return
    for sign in SIGNS:
        endless = slopes.flat.copy()
        endless[walls.cell[sign * walls.normal[:, variable] > 0]] = False
        falling = cones.normalised(sign * slopes.rows[endless], 0.0)
        if cones.has_interior(np.concatenate([cells[endless], falling[:, None]], axis=1)).any():
            raise UnsolvableError("the cost falls without limit along the action at some states")


def _refuse_ridges(cells: Floats, walls: _Walls, variable: int) -> None:
    """A kink from which the value falls on both sides would make two local minima."""
    faces = _faces(cells, walls, -walls.pushing, variable)
    live = walls.pushing.any(axis=1) & cones.has_interior(faces)
    for _, ridges in _kinks(faces[live], walls.normal[live], variable):
        if (cones.own_centres(ridges)[1] > SEAM).any():
            raise UnsolvableError("the cost-to-go has several local minima in the action")
