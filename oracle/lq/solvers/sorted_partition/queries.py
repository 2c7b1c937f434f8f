"""What the two backends share: going from states to the plane and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym.oracle.lq.solvers.backend import Region
from exactgym.oracle.lq.solvers.sorted_partition.frames import Frames
from exactgym.oracle.lq.solvers.sorted_partition.packed_lists import PackedLists
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.tolerances import FEASIBILITY


@dataclass(frozen=True, eq=False)
class SortedBackend(ABC):
    """A `Backend` whose table has the action's (k0, k1) in columns 3 and 4."""

    frames: Frames
    table: PackedLists

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        a, b, ratios = self._project(stage, x)
        c0, c1, c2 = self._quadratics(stage, modes, ratios)
        values = a * (c0 * a + c1 * b) + c2 * b * b
        quadratics = self.frames.quadratics[stage]
        if quadratics.any():
            y = with_constant(x)
            rows = np.einsum("nij,nj->ni", quadratics.take(modes, axis=0), y)
            values += np.einsum("ni,ni->n", rows, y)
        values[self._outside(stage, modes, x, ratios)] = np.inf
        return values

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        a, b, ratios = self._project(stage, x)
        k0, k1 = self.table.at(stage, modes, ratios).T[3:5]
        feedbacks = self.frames.feedbacks[stage].take(modes, axis=0)
        actions = k0 * a + k1 * b + np.einsum("ni,ni->n", feedbacks, with_constant(x))
        actions[self._outside(stage, modes, x, ratios)] = np.nan
        return actions[:, None]

    def regions(self, stage: int, mode: int) -> list[Region]:
        edges, pieces = self.function(stage, mode)
        plane = self.frames.planes[stage]
        matrices = pieces[:, [[0, 1], [1, 2]]] * [[1, 0.5], [0.5, 1]]
        values = self.frames.quadratics[stage, mode] + plane.T @ matrices @ plane
        policies = self.frames.feedbacks[stage, mode] + pieces[:, None, 3:5] @ plane
        walls = _walls(edges[:-1], edges[1:]) @ plane
        return [
            Region(rows[rows[:, :-1].any(axis=1)], policy, value)
            for rows, policy, value in zip(walls, policies, values, strict=True)
        ]

    @property
    def piece_count(self) -> int:
        """At most how many pieces all the results of `function` have."""
        return len(self.table.lows)

    @abstractmethod
    def _quadratics(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        """[3, N]: W's (c0, c1, c2) at each ratio."""

    @abstractmethod
    def function(self, stage: int, mode: int) -> Piecewise:
        """W and the action, in maximal pieces."""

    def _project(self, stage: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The coordinates a and b, and a ratio that is infinite where a is not positive."""
        plane = self.frames.planes[stage]
        a, b = points = plane[:, :-1] @ x.T
        points += plane[:, -1:]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            ratios = b / a
        if not (positive := a > 0).all():
            ratios = np.where(positive, ratios, np.copysign(np.inf, b))
        return a, b, ratios

    def _outside(self, stage: int, modes: Ints, x: Floats, ratios: Floats) -> Ints:
        """The rows that are infeasible. Only those not plainly inside are measured."""
        lows, highs = self._lows[stage], self.table.highs[stage]
        rows = np.flatnonzero((ratios <= lows.max()) | (ratios >= highs.min()))
        near, their_modes = ratios[rows], modes[rows]
        rows = rows[(near <= lows.take(their_modes)) | (near >= highs.take(their_modes))]
        if not len(rows):
            return rows
        walls = _walls(lows, highs, half_plane=True) @ self.frames.planes[stage]
        walls, y = walls[modes[rows]], with_constant(x[rows])
        slack = FEASIBILITY * np.linalg.norm(walls, axis=2) * np.abs(y).max(axis=1)[:, None]
        broken: Bools = (np.einsum("nri,ni->nr", walls, y) > slack).any(axis=1)
        return rows[broken]

    @cached_property
    def _lows(self) -> Floats:
        return self.table.lows[self.table.starts[:-1]].reshape(self.table.highs.shape)


def _walls(lows: Floats, highs: Floats, *, half_plane: bool = False) -> Floats:
    """Three rows over (a, b) for each interval of ratios, zero where there is nothing to bound.

    The last is a >= 0, which two finite ends imply. `half_plane` keeps it even then, since a narrow
    cone widened by a tolerance would reach far behind its apex.
    """
    walls = np.zeros((len(lows), 3, 2))
    for row, (ratios, side) in enumerate([(lows, -1.0), (highs, 1.0)]):
        finite = np.isfinite(ratios)
        walls[finite, row, 1] = side / np.maximum(np.abs(ratios[finite]), 1.0)
        walls[finite, row, 0] = -ratios[finite] * walls[finite, row, 1]
    walls[np.isinf(lows) | np.isinf(highs) | half_plane, 2, 0] = -1.0
    return walls
