"""The peer of the cuts: textbook SDDP on HiGHS, for linear costs, one mode and additive noise.

Each stage keeps one program, so every solve starts from the last basis. A pass follows one path,
and adds one averaged cut at each of its states.
"""

import time

import highspy
import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units

_LOWEST = -1e4
"""Below any later cost, in units of order one."""


def lower_bound(
    problem: Problem, *, seconds: float = np.inf, passes: float = np.inf
) -> tuple[float, int]:
    """The bound after so long or so many passes, and the number of passes made."""
    units, began, rng = natural_units(problem), time.perf_counter(), np.random.default_rng(0)
    problem = units.rescale(problem)
    assert problem.start is not None
    weights, _, starts = problem.start.outcomes()
    stages, done = [_StageProgram(problem, stage) for stage in range(problem.n_stages)], 0
    while time.perf_counter() - began < seconds and done < passes:
        x, path, done = rng.choice(starts, p=weights), [], done + 1
        for stage in stages[:-1]:
            path.append(stage.solve(x)[2])
            x = path[-1] + rng.choice(stage.noises, p=stage.chances)
        for stage, later, after in list(zip(stages, stages[1:], path, strict=False))[::-1]:
            values, slopes, _ = zip(*map(later.solve, after + stage.noises), strict=True)
            stage.add_cut(after, stage.chances @ np.array(values), stage.chances @ np.array(slopes))
    return units.cost * float(weights @ [stages[0].solve(x)[0] for x in starts]), done


class _StageProgram:
    """A linear program in the state, the action, the state after the decision and θ."""

    def __init__(self, problem: Problem, stage: int) -> None:
        n, cost = problem.n_states, problem.costs[stage, 0]
        possible = problem.probabilities[stage, 0] > 0
        dynamics = problem.dynamics[stage, 0, possible]
        if problem.n_modes > 1 or cost[:-1, :-1].any() or np.ptp(dynamics[..., :-1], axis=0).any():
            raise ValueError("this SDDP needs linear costs, one mode and additive noise")
        self.chances, self.noises = problem.probabilities[stage, 0, possible], dynamics[..., -1]
        self._states = np.arange(n, dtype=np.int32)
        self._later = np.arange(len(cost) - 1, len(cost) + n, dtype=np.int32)

        low, high = np.full((2, len(cost) + n), [[-np.inf], [np.inf]])
        low[-1] = _LOWEST if stage + 1 < problem.n_stages else 0.0
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        rows = []
        for row in problem.inequalities[stage, 0]:
            used = np.flatnonzero(row[:-1])
            if len(used) == 1 and (j := used[0]) >= n:
                (high if row[j] > 0 else low)[j] = np.clip(-row[-1] / row[j], low[j], high[j])
            elif len(used):
                rows.append((row[:-1], -np.inf, -row[-1]))
        rows += [(row[:-1], -row[-1], -row[-1]) for row in problem.equalities[stage, 0]]
        rows += [(np.r_[move, -np.eye(n)[i]], 0, 0) for i, move in enumerate(dynamics[0, :, :-1])]
        highs.addVars(len(low), low, high)
        slopes = np.r_[2 * cost[-1, :-1], np.zeros(n), 1]
        highs.changeColsCost(len(slopes), np.arange(len(slopes), dtype=np.int32), slopes)
        highs.changeObjectiveOffset(cost[-1, -1])
        for row, least, most in rows:
            used = np.flatnonzero(row)
            highs.addRow(least, most, len(used), used.astype(np.int32), row[used])

    def solve(self, x: Floats) -> tuple[float, Floats, Floats]:
        """The value at this state, its slopes, and the state after the decision."""
        highs = self._highs
        highs.changeColsBounds(len(x), self._states, x, x)
        highs.run()
        for solver in ("simplex", "ipm"):  # With many nearly equal cuts, a warm start can fail.
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                highs.clearSolver()
                highs.setOptionValue("solver", solver)
                highs.run()
                highs.setOptionValue("solver", "simplex")
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS ended with {highs.getModelStatus()}")
        found = highs.getSolution()
        after = found.col_value[self._later[0] : -1]
        return highs.getObjectiveValue(), np.array(found.col_dual[: len(x)]), np.array(after)

    def add_cut(self, after: Floats, value: float, slopes: Floats) -> None:
        row = np.append(-slopes, 1.0)
        self._highs.addRow(value - slopes @ after, np.inf, len(row), self._later, row)
