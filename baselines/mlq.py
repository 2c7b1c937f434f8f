"""The `mlq` baseline: the policy that is optimal without the inequalities, clipped."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, frozen, with_constant
from exactgym.baselines.agent import Agent, as_query
from exactgym.baselines.moments import mean_at_start
from exactgym.baselines.riccati import relax
from exactgym.envs.lq.ranges import reachable_modes
from exactgym.envs.lq.task import Task
from exactgym.errors import NotApplicableError


class RelaxedAgent(Agent):
    """The Markov-jump linear-quadratic (MLQ) policy, clipped to what is feasible.

    Attributes:
        gains: [stage, mode, action, (x, 1)]. Before clipping, the action is `gains @ (x, 1)`.
        relaxed_value: The least expected cost without the inequalities, which is a lower bound
            on the optimal cost.

    Example:
        >>> agent = exactgym.baseline("mlq", "LOB-v0")
        >>> start = 0, 2, [10_000, 0.1]
        >>> agent.value(*start) <= exactgym.solve("LOB-v0").value(*start)
        True
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._relaxation = relax(task.problem)
        unbounded = reachable_modes(task.problem, task.start) & ~self._relaxation.is_bounded
        if unbounded.any():
            stage, mode = np.argwhere(unbounded)[-1]
            raise NotApplicableError(
                "without its inequalities the problem is unbounded below, from stage "
                f"{stage} in mode {mode}"
            )
        self.gains = frozen(self._relaxation.gains)
        self.relaxed_value = mean_at_start(task.start, self._relaxation.values[0])

    def value(self, stage: int, mode: ArrayLike, x: ArrayLike) -> Any:
        """A lower bound on the optimal value, at one state or a batch: the relaxation's value."""
        stage, modes, states = as_query(self.task.problem, stage, mode, x)
        y = with_constant(states)
        values = np.einsum("ni,nij,nj->n", y, self._relaxation.values[stage, modes], y)
        values[~self._relaxation.is_bounded[stage, modes]] = -np.inf
        return values if np.ndim(x) == 2 else float(values[0])

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._relaxation.actions(stage, modes, x)
