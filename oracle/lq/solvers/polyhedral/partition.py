"""The value function of one stage and mode, and finding the region that holds a state."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.solvers.polyhedral import lookup
from exactgym.oracle.lq.solvers.polyhedral.index import Index
from exactgym.oracle.lq.solvers.polyhedral.matching import generic
from exactgym.oracle.lq.solvers.polyhedral.pieces import Pieces

_WORTH_AN_INDEX = 5000
"""States asked about so far. Until then, trying every region costs less than building an index."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Pieces in y = (x, 1) that tile the feasible states, `constraints @ y <= 0`."""

    pieces: Pieces
    constraints: Floats
    _searched: list[int] = field(default_factory=lambda: [0], init=False)

    @cached_property
    def index(self) -> Index:
        return Index.of(self.pieces.cells)

    @cached_property
    def generic_point(self) -> Floats:
        """A point inside one of the cells and on the plane of no facet."""
        centres, thickness = cones.own_centres(self.pieces.cells)
        centre = cones.normalised(centres[thickness.argmax()], 0.0)
        return centre + thickness.max() / 2 * generic(len(centre))

    @cached_property
    def _heights(self) -> tuple[int, int]:
        """For each sign, the rows of the roots after which all are zero."""
        used = (np.flatnonzero(self.pieces.roots[:, sign].any(axis=(0, 2))) for sign in range(2))
        plus, minus = (int(rows.max(initial=-1)) + 1 for rows in used)
        return plus, minus

    def values(self, x: Floats) -> Floats:
        return self._values_in(self._cells_of(x), x)

    def actions(self, x: Floats) -> Floats:
        return self._actions_in(self._cells_of(x), x)

    def actions_and_values(self, x: Floats) -> tuple[Floats, Floats]:
        cells = self._cells_of(x)
        return self._actions_in(cells, x), self._values_in(cells, x)

    def _values_in(self, cells: Ints, x: Floats) -> Floats:
        values = np.empty(len(x))
        lookup.values(x, _as_rows(self.pieces.roots), *self._heights, cells, values)
        return values

    def _actions_in(self, cells: Ints, x: Floats) -> Floats:
        actions = np.empty((len(x), self.pieces.policies.shape[1]))
        lookup.actions(x, _as_rows(self.pieces.policies), cells, actions)
        return actions

    def _cells_of(self, x: Floats) -> Ints:
        """The cell that holds each state, or `INFEASIBLE`."""
        cells = self.pieces.cells
        if len(cells) == 0:
            return np.full(len(x), lookup.INFEASIBLE)
        self._searched[0] += len(x)
        index = self.index if self._searched[0] > _WORTH_AN_INDEX else Index.single_leaf(cells)
        at = np.zeros(len(x), dtype=np.int64)
        lookup.descend(x, index.planes, index.below, at)
        rows, width = _as_rows(cells), cells.shape[1]
        lookup.locate(x, self.constraints, rows, width, index.begins, index.members, at)
        if at.min(initial=0) == lookup.NOWHERE:
            raise UnsolvableError(
                "rounding left a feasible state outside every region, so its value is not known. "
                'Solve with method="tree".'
            )
        return at


def _as_rows(array: Floats) -> Floats:
    return array.reshape(-1, array.shape[-1])
