"""The `mpc` baseline: the fixed plan, made again at every step from the current state."""

from functools import partial

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym.baselines.agent import Agent, despite_rounding
from exactgym.baselines.planning.fans import FanPlanner
from exactgym.baselines.planning.planner import Planner
from exactgym.baselines.trials import try_out
from exactgym.envs.lq.task import Task
from exactgym.errors import InputError, TooLargeError

_TRIALS = 200


class ReplanningAgent(Agent):
    """Model predictive control: plan to the end as `qp` does, and take the plan's first action.

    Of the two kinds of plan that `qp` compares, it prefers the one that does better in trial
    episodes. At a state that has no such plan it makes the other, and failing that acts naively.

    Args:
        recourse: As for `qp`.
        max_variables: The most actions that one fixed plan may hold. Each linear piece of a
            maximum in the cost counts as one more.
        scenarios: Plan over so many sampled futures instead. They share the first action, and each
            has later actions of its own. At a state that has no such plan it acts naively.
    """

    _fan: FanPlanner | None = None

    def __init__(
        self,
        task: Task,
        *,
        recourse: bool | None = None,
        max_variables: int = 200,
        scenarios: int | None = None,
    ) -> None:
        super().__init__(task)
        if scenarios is not None:
            if recourse is not None:
                raise InputError("give scenarios or recourse, not both: each scenario has recourse")
            self._fan = FanPlanner(task.problem, as_integer(scenarios, "scenarios", 1))
            self._fan.check_start()
            return
        stages, variables = task.problem.n_stages, task.problem.n_stages * task.problem.n_actions
        if (kinks := task.problem.kinks) is not None:
            variables += int(kinks.stated.any(axis=1).sum())
        if variables > as_integer(max_variables, "max_variables", 1):
            raise TooLargeError(
                f"a plan of {variables:,} actions{' and pieces of maxima' if kinks else ''} is too "
                f"costly to make at each of {stages:,} steps; max_variables is {max_variables:,}. "
                "Raise it, or plan over `scenarios`."
            )
        self._planner = Planner(task.problem, recourse)
        kinds = self._planner.kinds
        # With one kind the trial still shows now, and not in mid-episode, if plans have no minimum.
        episodes = _TRIALS if len(kinds) > 1 else 1
        self._kinds = min(
            dict.fromkeys([kinds, kinds[::-1]]),
            key=lambda order: try_out(task, partial(self._replan, order), episodes).cost,
        )

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        if self._fan is None:
            return self._replan(self._kinds, stage, modes, x)
        actions = despite_rounding(self._fan.first_actions, self.task, stage, modes, x)
        return np.where(np.isnan(actions), self.task.naive(stage, modes, x), actions)

    def _replan(self, kinds: tuple[bool, ...], stage: int, modes: Ints, x: Floats) -> Floats:
        actions = np.full((len(x), self.task.problem.n_actions), np.nan)
        for robust in kinds:
            rows = np.isnan(actions[:, 0])
            plan = partial(self._planner.first_actions, robust=robust)
            actions[rows] = despite_rounding(plan, self.task, stage, modes[rows], x[rows])
        return np.where(np.isnan(actions), self.task.naive(stage, modes, x), actions)
