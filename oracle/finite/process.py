"""A finite problem as a `Process`.

A mode is a state's index, and u is the action's own integers. x is empty, unless something is
hidden: it is then the belief, in the order of `Tables.hidden_offsets`. The hidden digits of a mode
that is given are ignored, and those of a mode that is returned are zero.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.oracle.core.protocols import Successors
from exactgym.oracle.finite.expansion import Expansion, Outcomes
from exactgym.oracle.finite.problem import FiniteProblem, tables_of, with_discount
from exactgym.oracle.finite.tables import Tables


@dataclass(frozen=True)
class FiniteStart:
    """A `StartDistribution`. If something is hidden, an outcome is what is seen and a belief."""

    chances: Floats
    modes: Ints
    beliefs: Floats
    uniform_count = 1

    @property
    def count(self) -> int:
        return len(self.modes)

    def outcomes(self) -> tuple[Floats, Ints, Floats]:
        return self.chances, self.modes, self.beliefs

    def from_uniforms(self, uniforms: Floats) -> tuple[Ints, Floats]:
        drawn = self.drawn(uniforms[:, 0])
        return self.modes[drawn], self.beliefs[drawn]

    def drawn(self, uniforms: Floats) -> Ints:
        return np.searchsorted(np.cumsum(self.chances)[:-1], uniforms, side="right")


@dataclass(frozen=True)
class FiniteProcess:
    """`oracle/core/protocols.py` describes the members, and this module's docstring the states."""

    problem: FiniteProblem

    @property
    def tables(self) -> Tables:
        return tables_of(self.problem)

    @property
    def horizon(self) -> int | None:
        return self.problem.horizon

    @property
    def discount(self) -> float:
        return self.problem.discount

    @cached_property
    def start(self) -> FiniteStart:
        tables = self.tables
        if not tables.hidden:
            empty = np.zeros((len(tables.start_states), 0))
            return FiniteStart(tables.start_chances, tables.start_states, empty)
        modes, rows = np.unique(tables.visible(tables.start_states), return_inverse=True)
        joint = np.zeros((len(modes), self.n_states))
        values = np.searchsorted(tables.hidden_offsets, tables.start_states - modes[rows])
        joint[rows, values] = tables.start_chances
        return FiniteStart(joint.sum(axis=1), modes, joint / joint.sum(axis=1, keepdims=True))

    @property
    def n_states(self) -> int:
        return len(self.tables.hidden_offsets) if self.tables.hidden else 0

    @property
    def n_actions(self) -> int:
        return len(self.tables.actions.names)

    @property
    def branches(self) -> int:
        """The most successors of one decision."""
        return math.prod(map(len, self.tables.noise_values)) * len(self.tables.hidden_offsets)

    @property
    def successor_entries(self) -> int:
        return self.branches * (3 + 2 * self.n_states)

    @property
    def tree_size(self) -> float:
        if self.horizon is None or self.horizon * math.log(self.branches) > 500:
            return math.inf
        return self.start.count * float(np.sum(float(self.branches) ** np.arange(self.horizon)))

    @property
    def cost_unit(self) -> float:
        return self.tables.cost_unit

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion.of(self.tables, self.tables.states.strides, self.tables.costs)

    def outcomes(self, stage: int, modes: Ints, x: Floats, u: ArrayLike) -> Outcomes:
        """Like `expand`, but the last stage is as any other."""
        tables = self.tables
        modes = tables.visible(np.asarray(modes))
        beliefs = x if tables.hidden else np.ones((len(modes), 1))
        digits = tables.actions.digits_of(u).reshape(len(modes), self.n_actions)
        is_inside = (digits >= 0).all() and (digits < tables.actions.sizes).all()
        if not is_inside or (self.horizon and not 0 <= stage < self.horizon):
            raise IndexError("an action or the stage is out of range")  # The loop checks nothing.
        return self.expansion.outcomes(stage if self.horizon else 0, modes, beliefs, digits)

    def expand(self, stage: int, modes: Ints, x: Floats, u: ArrayLike) -> tuple[Floats, Successors]:
        found = self.outcomes(stage, modes, x, u)
        rows = np.repeat(np.arange(len(modes)), np.diff(found.ends))
        if self.tables.hidden:
            chances = found.chances.sum(axis=1)
            after = Successors(rows, chances, found.modes, found.chances / chances[:, None])
        else:
            after = Successors(rows, found.chances[:, 0], found.modes, np.empty((len(rows), 0)))
        if stage + 1 != self.horizon:
            return found.costs, after
        final = after.chances * self.final_costs(after.modes, after.states)
        costs = found.costs + self.discount * np.bincount(rows, final, len(modes))
        return costs, Successors(*(array[:0] for array in after))  # type: ignore[arg-type]

    def final_costs(self, modes: Ints, x: Floats) -> Floats:
        """What is due after the last stage, expected under the belief."""
        tables = self.tables
        if not tables.hidden:
            return tables.final_costs(modes)
        states = tables.visible(modes)[:, None] + tables.hidden_offsets
        return (tables.final_costs(states.ravel()).reshape(states.shape) * x).sum(axis=1)

    def updated(self, stage: int, modes: Ints, x: Floats, u: Floats, next_modes: Ints) -> Floats:
        """Bayes' filter: the beliefs after taking u and seeing the visible part of `next_modes`."""
        # A belief that has underflowed to zero must still be able to explain what is seen.
        found = self.outcomes(stage, modes, np.maximum(x, 1e-200), u)
        rows = np.repeat(np.arange(len(modes)), np.diff(found.ends))
        seen = found.modes == self.tables.visible(np.asarray(next_modes))[rows]
        joint = np.array(x, dtype=np.float64)
        joint[rows[seen]] = found.chances[seen]
        return joint / joint.sum(axis=1, keepdims=True)

    def ended(self, modes: Ints) -> Bools:
        return self.tables.has_ended(modes)

    def problem_under(self, gamma: float) -> FiniteProblem:
        return with_discount(self.problem, gamma)

    def weighted_starts(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Ints, Floats]:
        start = self.start
        weights, kept = start.chances, np.arange(start.count)
        if start.count > count:
            drawn = start.drawn((np.arange(count) + rng.random()) / count)
            kept, times = np.unique(drawn, return_counts=True)
            weights = times / count
        return weights, start.chances[kept], start.modes[kept], start.beliefs[kept]
