"""The simulator's step, written once in the array functions that torch and JAX have in common.

It follows `lq/routines.py`. The batch is the last axis: modes are [N], states x [state, N]
and actions [action, N]. A stage is one integer, or one for each episode. Nothing is written in
place and no branch depends on a value, so the step can be traced and differentiated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.differentiable.arrays import Array, ArrayTables, Group
from exactgym.envs.simulation.states import rows_by_stage
from exactgym.oracle.lq.geometry.guard import Guard


@dataclass(frozen=True, eq=False)
class ArrayStep:
    """The parts of a step, in the library `xp`."""

    xp: Any
    tables: ArrayTables
    branches: int

    def to_physical(
        self, stage: Array, modes: Array, x: Array, given: Array, physical: bool
    ) -> Array:
        """z = (1, x, u), where u is executed for the actions that are `given`."""
        xp = self.xp
        z = xp.concat([xp.ones_like(modes[None], dtype=x.dtype), x])
        shares = None if physical else self._shares(stage, given)
        for group in self.tables.groups:
            low, high, naive = self._range(group, stage, modes, z)
            wanted = given[group.actions]
            if shares is not None:
                u = naive + shares[group.actions] * (xp.where(wanted < 0, low, high) - naive)
            elif group.passable is None:
                u = self._clip(wanted, low, high)
            else:  # An infinite action asks for the end of the range.
                below, above = _at(group.passable, stage, modes) & xp.isfinite(wanted)
                u = self._clip(wanted, xp.where(below, wanted, low), xp.where(above, wanted, high))
            z = xp.concat([z, u])
        return z

    def cost(self, stage: Array, modes: Array, z: Array) -> Array:
        xp, tables = self.xp, self.tables
        cost = xp.sum(z * self._apply(tables.costs, stage, modes, z), axis=0)
        if tables.pieces is None:
            return cost
        terms = xp.amax(self._apply(tables.pieces, stage, modes, z), axis=1)
        if tables.squared is not None:
            terms = xp.where(_at(tables.squared, stage, modes), terms * terms, terms)
        return cost + xp.sum(terms, axis=0)

    def branch(self, stage: Array, modes: Array, uniforms: Array) -> Array:
        """The branch that each number in [0, 1) selects."""
        return self.xp.sum(uniforms >= _at(self.tables.thresholds, stage, modes), axis=0)

    def move(self, stage: Array, modes: Array, z: Array, branch: Array) -> tuple[Array, Array]:
        """The next modes and states."""
        cases = modes * self.branches + branch
        following = self.xp.broadcast_to(_at(self.tables.next_modes, stage, cases), modes.shape)
        return following, self._apply(self.tables.dynamics, stage, cases, z)

    def observe(self, stage: Array, modes: Array, x: Array) -> Array:
        """[entry, N]"""
        known = _at(self.tables.clock, stage, modes) + _at(self.tables.codes, stage, modes)
        return known + self._apply(self.tables.scaled, stage, modes, x)

    def _shares(self, stage: Array, given: Array) -> Array:
        """How much of the way from its naive value to a bound each action in [-1, 1] goes."""
        xp, below = self.xp, given < 0
        size = xp.where(below, -given, given)  # Unlike abs, it has a slope at zero.
        rate = xp.where(below, *_at(self.tables.rates, stage, 0))
        return xp.expm1(rate * xp.where(size > 1, 1, size)) / xp.expm1(rate)

    def _range(self, group: Group, stage: Array, modes: Array, z: Array) -> tuple[Array, ...]:
        """The lowest, highest and naive value of each action of the group."""
        xp = self.xp
        *bounds, naive = self._apply(group.functions, stage, modes, z)
        low, high, count = bounds[0], bounds[-1], len(bounds) // 2
        for lower, upper in zip(bounds[1:count], bounds[count:-1], strict=True):
            low, high = xp.where(lower > low, lower, low), xp.where(upper < high, upper, high)
        # They cross by rounding, or where a default bound must give way to a true bound.
        if group.passable is not None:
            low = xp.where((low > high) & _at(group.passable, stage, modes)[0], high, low)
        high = xp.where(low > high, low, high)
        if group.naive_shares is not None:
            of_low, of_high = _at(group.naive_shares, stage, modes)
            naive = naive + of_low * low + of_high * high
        return low, high, self._clip(naive, low, high)

    def _clip(self, value: Array, low: Array, high: Array) -> Array:
        """Where the bounds meet, torch's own clip would pass no gradient to either."""
        return self.xp.where(value < low, low, self.xp.where(value > high, high, value))

    def _apply(self, table: Array, stage: Array, cases: Array, z: Array) -> Array:
        """Linear functions [..., column] at each z."""
        coefficients = _at(table, stage, cases)
        if coefficients.shape[-1] < z.shape[-1]:
            return coefficients[..., 0] @ z
        return self.xp.sum(coefficients * z, axis=-2)


def guard_moves(guard: Guard, stage: int | Ints, modes: Ints, z: Floats) -> Floats:
    """What to add to z to keep the episodes feasible. It solves programs, so it runs in NumPy."""
    first, moves = 1 + guard.problem.n_states, np.zeros_like(z)
    finite = np.flatnonzero(np.isfinite(z).all(axis=0))
    for now, among in rows_by_stage(np.broadcast_to(stage, len(modes))[finite]):
        rows = finite[among]
        x, u = z[1:first, rows].T, z[first:, rows].T
        moves[first:, rows] = (guard.nearest(now, modes[rows], x, u) - u).T
    return moves


def _at(table: Array, stage: Array, cases: Array) -> Array:
    """[..., N]: each episode's entries, or [..., 1] if all have the same."""
    entries = table[..., stage if table.shape[-2] > 1 else 0, cases if table.shape[-1] > 1 else 0]
    return entries if entries.ndim == table.ndim - 1 else entries[..., None]
