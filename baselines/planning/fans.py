"""Two-stage plans: one first action for a sample of futures, each of which then has its own plan.

The samples of all stages are written as one more `Problem`. Its first modes are the real ones,
and fan out into a branch for each future. Each later mode is a pair of a future and a real mode,
and has a single branch. A plan is then a query over that problem's small scenario tree.

The futures are a Latin hypercube sample.
"""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import NotApplicableError, TooLargeError, UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.chance import choose
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.tree.backend import TreeBackend


class FanPlanner:
    """Plans over `count` futures, which are the same for every plan."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._units = natural_units(problem)
        try:
            fan = _fan(self._units.rescale(problem), count)
            self._start = start_of(fan)
            self._tree = TreeBackend.prepare(fan, Limits().max_memory)
        except TooLargeError:
            raise TooLargeError(
                f"plans over {count:,} scenarios of this problem take too much memory; give fewer"
            ) from None
        except UnsolvableError as error:
            raise NotApplicableError(
                "a plan over scenarios needs a cost that is convex along each of them"
            ) from error

    def check_start(self) -> None:
        """Refuse now, and not by acting naively, if plans from the start have no minimum."""
        chances, modes, shifts = self._start.cases
        case = [chances.argmax()]
        try:
            self._tree.values(0, modes[case], self._start.low + shifts[case])
        except UnsolvableError as error:
            raise NotApplicableError(
                "no best plan over these scenarios was found: with foresight, the cost may be "
                "unbounded below"
            ) from error

    def first_actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """How the best plan from each state begins; NaN if there is none, or none is found."""
        units = self._units
        try:
            actions = self._tree.actions(stage, modes, x / units.states)
        except UnsolvableError:
            if len(x) == 1:
                return np.full((1, len(units.actions)), np.nan)
            halves = np.array_split(np.arange(len(x)), 2)
            return np.vstack([self.first_actions(stage, modes[it], x[it]) for it in halves])
        return actions[:, : len(units.actions)] * units.actions


def _fan(problem: Problem, count: int) -> Problem:
    """The problem whose mode (1 + f) × modes + m is the mode m in future f."""
    stages, modes = problem.n_stages, problem.n_modes
    rows = problem.inequalities.shape[2] + problem.equalities.shape[2]
    size = modes * (1 + count)
    check_problem_size(stages, size, problem.n_states, problem.n_actions, rows, count)
    # A Latin hypercube: at each stage, the futures share out the branches as their chances do.
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=tuple(b"sampled futures")))
    strata = rng.permuted(np.tile(np.arange(count), (stages, 1)), axis=1)
    uniforms = (strata + rng.random(strata.shape)) / count
    taken = choose(problem.probabilities[:, :, None], uniforms[:, None])

    real, chances = np.arange(size) % modes, np.zeros((stages, size, count))
    chances[:, :modes] = 1 / count
    chances[:, np.arange(modes, size), np.arange(count).repeat(modes)] = 1.0
    branch = np.arange(stages)[:, None, None], real[:, None], taken[:, real]
    return replace(
        problem,
        costs=problem.costs[:, real],
        inequalities=problem.inequalities[:, real],
        equalities=problem.equalities[:, real],
        probabilities=chances,
        next_modes=problem.next_modes[branch] + modes * np.arange(1, 1 + count),
        dynamics=problem.dynamics[branch],
    )
