"""The `qp` baseline: the best schedule that is fixed before the episode begins."""

from functools import partial

import numpy as np

from exactgym._support.arrays import Floats, Ints, frozen
from exactgym.baselines.agent import Agent, despite_rounding
from exactgym.baselines.planning.planner import Planner, Schedule
from exactgym.baselines.trials import try_out
from exactgym.envs.lq.task import Task
from exactgym.errors import NotApplicableError, TooLargeError

_MAX_VARIABLES = 2500
"""A plan is one dense program, whose time grows with the cube of its actions."""
_TRIALS = 1000


class FixedPlanAgent(Agent):
    """The actions of least expected cost among those that ignore all that is seen on the way.

    Where chance bears on the constraints there are two plans: one meets them on every path, the
    other on average, and is clipped. The agent keeps the one that does better in trial episodes.

    A maximum in the cost is charged its mean over the paths. The solver is DAQP, or failing that
    SciPy.

    Args:
        recourse: Whether the last action is left open until its state is known, as production is
            in a power market. By default it is if noise moves the state itself.

    Attributes:
        schedule: [stage, action], in physical units. With recourse it lacks the last stage.
        expected_cost: The schedule's exact mean cost, or None if it may have to be clipped or
            the cost is lost to rounding.

    Example:
        >>> agent = exactgym.baseline("qp", "LOB-v0")
        >>> agent.schedule.shape, round(agent.schedule.sum())
        ((11, 1), 10000)
    """

    def __init__(self, task: Task, *, recourse: bool | None = None) -> None:
        super().__init__(task)
        variables = task.problem.n_stages * task.problem.n_actions
        if variables > _MAX_VARIABLES:
            raise TooLargeError(
                f"a plan of {variables:,} actions is too large; the limit is {_MAX_VARIABLES:,}"
            )
        self._planner = Planner(task.problem, recourse)
        found = [plan for plan in map(self._planner.schedule, self._planner.kinds) if plan]
        if not found:
            raise NotApplicableError("no fixed schedule meets the constraints, even on average")
        if len(found) > 1:
            found.sort(key=lambda plan: try_out(task, partial(self._follow, plan), _TRIALS).cost)
        self._best = found[0]
        self.schedule = frozen(self._best.actions)
        self.expected_cost = self._best.cost

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._follow(self._best, stage, modes, x)

    def _follow(self, plan: Schedule, stage: int, modes: Ints, x: Floats) -> Floats:
        if stage < len(plan.actions):
            return np.tile(plan.actions[stage], (len(x), 1))
        recourse = partial(self._planner.first_actions, robust=True)
        actions = despite_rounding(recourse, self.task, stage, modes, x)
        return np.where(np.isnan(actions), self.task.naive(stage, modes, x), actions)
