"""The value function of one stage and mode, and finding the region that holds a state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exactgym.oracle import cones
from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import inlined, kernel
from exactgym.oracle.polyhedral.index import Index
from exactgym.oracle.polyhedral.matching import generic
from exactgym.oracle.polyhedral.pieces import Pieces
from exactgym.oracle.tolerances import FEASIBILITY, SEAM, SETTLED

_WORTH_AN_INDEX = 200
"""States in one batch. Fewer are found sooner by trying every region than by building an index."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Pieces in y = (x, 1) that tile the feasible states, `constraints @ y <= 0`."""

    pieces: Pieces
    constraints: Floats

    @cached_property
    def index(self) -> Index:
        return Index.of(self.pieces.cells)

    @cached_property
    def generic_point(self) -> Floats:
        """A point inside one of the cells and on the plane of no facet."""
        cells = self.pieces.cells
        centres = cones.centres(cells)
        slack = -np.einsum("crk,ck->cr", cells, centres)
        room = np.where(cells.any(axis=2), slack, 1.0).min(axis=1)
        return centres[room.argmax()] + room.max() / 2 * generic(cells.shape[2])

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Values [N] and actions [N, actions].

        An infeasible state has the value inf; a feasible one that no region holds, NaN.
        """
        pieces = self.pieces
        indexed = len(pieces) > 1 and (len(x) >= _WORTH_AN_INDEX or "index" in vars(self))
        index = self.index if indexed else Index.single_leaf(pieces.cells)
        return _evaluate(x, self.constraints, pieces.cells, pieces.roots, pieces.policies, *index)


@inlined
def _dot(rows: Floats, row: int, y: Floats) -> float:
    total = 0.0
    for k in range(len(y)):
        total += rows[row, k] * y[k]
    return total


@inlined
def _outside(cells: Floats, cell: int, y: Floats, enough: float) -> float:
    """By how much y breaks the cell's worst row, or any amount past `enough`."""
    worst = 0.0
    for row in range(cells.shape[1]):
        total = 0.0
        for k in range(len(y)):
            total += cells[cell, row, k] * y[k]
        worst = max(worst, total)
        if worst > enough:
            break
    return worst


@kernel
def _evaluate(
    x: Floats,
    constraints: Floats,
    cells: Floats,
    roots: Floats,
    policies: Floats,
    planes: Floats,
    below: Ints,
    begins: Ints,
    members: Ints,
) -> tuple[Floats, Floats]:
    n = cells.shape[2]
    values, actions = np.full(len(x), np.inf), np.full((len(x), policies.shape[1]), np.nan)
    y = np.ones(n)
    for state in range(len(x)):
        size = 1.0
        for k in range(n - 1):
            y[k] = x[state, k]
            size = max(size, abs(y[k]))
        broken = 0.0
        for row in range(len(constraints)):
            broken = max(broken, _dot(constraints, row, y))
        if broken > FEASIBILITY * size or len(cells) == 0:
            continue

        node = 0
        while below[node]:
            node = below[node] + (_dot(planes, node, y) > 0)
        cell, distance = -1, SETTLED * size
        for place in range(begins[node], begins[node + 1]):
            if _outside(cells, members[place], y, distance) <= distance:
                cell = members[place]
                break
        if cell < 0:  # The state is in a seam between regions, or just outside them all.
            distance = SEAM * size
            for other in range(len(cells)):
                outside = _outside(cells, other, y, distance)
                if outside < distance:
                    cell, distance = other, outside
        if cell < 0:
            values[state] = np.nan
            continue

        value = 0.0
        for row in range(n):
            plus = minus = 0.0
            for k in range(row, n):
                plus += roots[cell, 0, row, k] * y[k]
                minus += roots[cell, 1, row, k] * y[k]
            value += (plus - minus) * (plus + minus)
        values[state] = value
        for action in range(policies.shape[1]):
            total = 0.0
            for k in range(n):
                total += policies[cell, action, k] * y[k]
            actions[state, action] = total
    return values, actions
