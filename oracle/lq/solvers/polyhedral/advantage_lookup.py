"""Judging a batch of decisions mode by mode, so that each cost and each branch is one product."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units, is_scale_free
from exactgym.oracle.lq.solvers.polyhedral.backend import PolyhedralBackend
from exactgym.oracle.lq.solvers.polyhedral.partition import Partition
from exactgym.oracle.lq.solvers.polyhedral.recursion import by_step


@dataclass(frozen=True, eq=False)
class PolyhedralAdvantages:
    """An `AdvantageLookup` for a polyhedral partition."""

    partitions: list[list[Partition]]
    problem: Problem
    units: Units

    @classmethod
    def of(cls, backend: PolyhedralBackend, problem: Problem, units: Units) -> Self | None:
        """None if the costs are not one matrix, or each query has to find its own scale."""
        is_plain = problem.kinks is None and not is_scale_free(problem)
        return cls(backend.partitions, problem, units) if is_plain else None

    def __call__(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats]:
        m, count = x.shape[1], len(x)
        z = np.empty((m + u.shape[1] + 1, count))
        z[:m], z[m:-1], z[-1] = x.T, u.T, 1.0
        best, (values, q) = np.empty(u.shape[::-1]), np.empty((2, count))
        for mode in np.flatnonzero(np.bincount(modes)).tolist():
            rows = np.flatnonzero(modes == mode)
            actions, values[rows], q[rows] = self._in_mode(stage, mode, z.take(rows, axis=1))
            for action, column in zip(best, actions.T, strict=True):
                action[rows] = column
        return (best * self.units.actions[:, None]).T, values, q - values

    def _in_mode(self, stage: int, mode: int, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The best actions in the solver's units, V and Q, for the columns z = (x, u, 1)."""
        problem, units = self.problem, self.units
        x = z.T @ (np.eye(len(z), problem.n_states) / units.states)
        best, values = self.partitions[stage][mode].actions_and_values(x)
        q = np.einsum("in,in->n", z, problem.costs[stage, mode] @ z)
        steps = by_step(problem, stage, mode) if stage + 1 < problem.n_stages else []
        for step, chances in steps:
            following = z.T @ (step[:-1].T / units.states)
            for to, chance in chances.items():
                q += chance * units.cost * self.partitions[stage + 1][to].values(following)
        return best, values * units.cost, q
