"""A linear-quadratic problem as a `Process`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym._support.compiled import innermost
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.core.protocols import Successors
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.start_sampling import weighted_starts
from exactgym.oracle.lq.problem.units import natural_units

_LEAST_WEIGHT = 1e-5


@dataclass(frozen=True)
class LQProcess:
    """`oracle/core/protocols.py` describes the members. A discount is part of the stages' costs."""

    problem: Problem
    discount = 1.0

    @property
    def horizon(self) -> int:
        return self.problem.n_stages

    @property
    def start(self) -> Start:
        return start_of(self.problem)

    @property
    def n_states(self) -> int:
        return self.problem.n_states

    @property
    def n_actions(self) -> int:
        return self.problem.n_actions

    @property
    def successor_entries(self) -> int:
        return self.problem.dynamics[0, 0].size

    @property
    def tree_size(self) -> float:
        return count_nodes(self.problem) * (self.start.count / len(self.start.modes))

    @property
    def cost_unit(self) -> float:
        return natural_units(self.problem).cost

    def expand(self, stage: int, modes: Ints, x: Floats, u: Floats) -> tuple[Floats, Successors]:
        """`Problem.cost` and `Problem.successors` in one compiled pass."""
        problem = self.problem
        modes = np.require(modes, np.int64, ["C", "W"])
        x = np.require(x, np.float64, ["C", "W"]).reshape(len(modes), problem.n_states)
        u = np.require(u, np.float64, ["C", "W"]).reshape(len(modes), problem.n_actions)
        chances = problem.probabilities[stage] * (stage + 1 < problem.n_stages)
        count = np.count_nonzero(chances, axis=1).take(modes).sum()  # This also checks the modes.
        rows, to = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
        branches = Successors(rows, np.empty(count), to, np.zeros((count, problem.n_states)))
        tables = _used(problem.costs[stage]), _used(problem.dynamics[stage])
        costs, z = np.empty(len(modes)), np.ones(problem.costs.shape[-1])
        _expand(*tables, chances, problem.next_modes[stage], modes, x, u, z, costs, *branches)
        if problem.kinks is not None:
            costs += problem.kinks.cost(stage, modes, with_constant(x, u))
        return costs, branches

    def ended(self, modes: Ints) -> Bools:
        return np.zeros(len(modes), dtype=bool)

    def problem_under(self, gamma: float) -> Problem:
        problem, weights = self.problem, gamma ** np.arange(self.horizon, dtype=np.float64)
        if weights[-1] < _LEAST_WEIGHT:
            raise NotApplicableError(
                f"with gamma={gamma:g} the last stage counts {weights[-1]:.1g} times the first, "
                f"and below {_LEAST_WEIGHT:g} rounding would decide its actions"
            )
        kinks = None if problem.kinks is None else problem.kinks.weighted(weights)
        return replace(problem, costs=problem.costs * weights[:, None, None, None], kinks=kinks)

    def weighted_starts(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Ints, Floats]:
        weights, modes, states = weighted_starts(self.start, count, rng)
        return weights, self.start.mode_probabilities[modes], modes, states


def start_of(problem: Problem) -> Start:
    """The problem's start, which every baseline and every score needs."""
    if problem.start is None:
        raise InputError("the problem has no start; give it one with `start=`")
    return problem.start


class _Entries(NamedTuple):
    """Those of some matrices that are not zero in all of them."""

    rows: NDArray[np.uint64]
    columns: NDArray[np.uint64]
    values: Floats
    """[matrix, entry]"""


def _used(matrices: Floats) -> _Entries:
    *_, height, width = matrices.shape
    flat = matrices.reshape(-1, height * width)
    used = np.flatnonzero(flat.any(axis=0))
    return _Entries(*np.divmod(used.astype(np.uint64), width), flat.take(used, axis=1))


@innermost
def _expand(
    matrices: _Entries,
    dynamics: _Entries,
    probabilities: Floats,
    next_modes: Ints,
    modes: Ints,
    x: Floats,
    u: Floats,
    z: Floats,
    costs: Floats,
    rows: Ints,
    chances: Floats,
    to: Ints,
    states: Floats,
) -> None:
    """Fill the arguments from `costs` on. `states` holds zeros, and the scratch `z` ones."""
    place, n, width = 0, x.shape[1], probabilities.shape[1]
    for row in range(len(modes)):
        mode = modes[row]
        for i in range(n):
            z[i] = x[row, i]
        for i in range(u.shape[1]):
            z[n + i] = u[row, i]
        cost = total = 0.0
        for k in range(len(matrices.rows)):
            total += matrices.values[mode, k] * z[matrices.columns[k]]
            # A steep penalty cancels within each row, so a row is summed before it is multiplied.
            if k + 1 == len(matrices.rows) or matrices.rows[k + 1] != matrices.rows[k]:
                cost, total = cost + z[matrices.rows[k]] * total, 0.0
        costs[row] = cost
        for branch in range(width):
            if probabilities[mode, branch] > 0:
                rows[place], chances[place] = row, probabilities[mode, branch]
                to[place] = next_modes[mode, branch]
                state, values = states[place], dynamics.values[mode * width + branch]
                for k in range(len(values)):
                    state[dynamics.rows[k]] += values[k] * z[dynamics.columns[k]]
                place += 1
