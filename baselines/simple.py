"""The agents that plan nothing themselves: the optimal one, a random one and the naive one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym.baselines.agent import Agent
from exactgym.envs.lookup import solve
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InfeasibleError, InputError
from exactgym.oracle.core.protocols import BaseSolution, solved_process


class OracleAgent(Agent):
    """The solution's policy, which is the optimal one if the solution is exact.

    `solution` saves solving the task, or chooses how it was solved.

    At a state that is infeasible by more than float32's rounding, it raises `InfeasibleError`.
    """

    def __init__(self, task: BaseTask, *, solution: BaseSolution | None = None) -> None:
        super().__init__(task)
        if solution is None:
            solution = solve(task, resume=False)
        elif not isinstance(solution, BaseSolution):
            raise InputError(f"solution must come from exactgym.solve, not {solution!r}")
        elif solution.problem != task.problem:
            raise InputError(
                f"the solution is of another problem than this {task.name}; "
                "solve the environment with the same arguments"
            )
        self.solution: Any = solution

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        try:
            return solved_process(self.solution).action(stage, modes, x)
        except InfeasibleError:
            x = self.task.mended(stage, modes, x)
        return solved_process(self.solution).action(stage, modes, x)


class RandomAgent(Agent):
    """Uniform on the default action space, or on its allowed part, whatever the action mode."""

    is_deterministic = _remembers = False

    def __init__(self, task: BaseTask, *, seed: int | None = 0) -> None:
        super().__init__(task)
        entropy = None if seed is None else as_integer(seed, "seed", 0)
        # A stream of its own: an environment with the same seed must not draw the same numbers.
        stream = np.random.SeedSequence(entropy, spawn_key=tuple(b"random agent"))
        self._rng = np.random.default_rng(stream)

    @property
    def probabilities(self) -> Callable[[ArrayLike], Floats]:
        """A function from observations to each action's chance. It needs `Discrete` actions."""
        if not isinstance(self.task.action_space, Discrete):
            raise AttributeError("only an agent with Discrete actions has probabilities")
        return self._probabilities

    def _probabilities(self, observation: ArrayLike) -> Floats:
        observations, is_batch = self._as_batch(observation)
        masks = self.task.masks(*self.task.seen(observations))
        chances = masks / masks.sum(axis=1, keepdims=True)
        return chances if is_batch else chances[0]

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.task.random(stage, modes, x, self._rng)


class NaiveAgent(Agent):
    """The model's own naive rule. In a normalised action space it is the action zero."""

    _remembers = False

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.task.naive(stage, modes, x)
