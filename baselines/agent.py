"""What every baseline shares: the way from an observation to a state, and back to an action."""

import copy
import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer
from exactgym.baselines.memory import Memory, recalled
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.envs.simulation.states import States
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem

_LARGEST_STATE = 1e100


class Agent(ABC):
    """A policy for one task, with Stable-Baselines3's `predict`.

    Attributes:
        task: The task that it plays.
        is_deterministic: Whether the action is a pure function of the observation.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action, _ = exactgym.baseline("naive", env).predict(observation)
        >>> action.shape
        (1,)
    """

    is_deterministic = True

    _remembers = True
    """Whether `_decide` reads the belief, where something is hidden."""

    def __init__(self, task: BaseTask) -> None:
        self.task: Any = task
        if task.hides_state and self._remembers:
            self.is_deterministic = False

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Floats, Any]:
        """The action for one observation, or for each of a batch, and the agent's state.

        That is None, unless something is hidden and the agent keeps a belief. Then pass it back at
        the next step, with `episode_start` true where a new episode has begun.
        The observation that ends an episode gets the action zero: a vector environment asks for
        one, and ignores it.
        """
        observations, is_batch = self._as_batch(observation)
        if not self.task.hides_state:
            actions, state = self._act(*self.task.decode(observations)), None
        elif self._remembers:
            stages, modes, x = recalled(self.task, observations, state, episode_start)
            actions = self._act(stages, modes, x)
            state = Memory(stages, modes, x, actions)
        else:
            actions, state = self._act(*recalled(self.task, observations, None, None)), None
        space = self.task.action_space
        if space.dtype.kind != "f":
            actions = actions.reshape(-1, *space.shape).astype(space.dtype)
        return (actions if is_batch else actions[0]), state

    def _as_batch(self, observation: ArrayLike) -> tuple[Floats, bool]:
        """The observations with a first axis, and whether they had it."""
        given, shape = as_floats(observation, "observation"), self.task.observation_space.shape
        if shape not in (given.shape, given.shape[1:]):
            batch = ", ".join(map(str, ("N", *shape)))
            raise InputError(
                f"observation has shape {given.shape}; "
                f"it must have shape {shape}, or ({batch}) for a batch"
            )
        return given.reshape(-1, *shape), given.shape != shape

    def _act(self, stages: Ints, modes: Ints, x: Floats) -> Floats:
        """The actions for the environment, at any stages."""
        actions = np.zeros((len(x), math.prod(self.task.action_space.shape)))
        for stage, rows in States(stages, modes, x).groups():
            if stage < (self.task.process.horizon or math.inf):
                state = (stage, modes[rows], x[rows])
                actions[rows] = self.task.from_physical(*state, self._decide(*state))
        return actions

    def _in_physical_mode(self) -> Self:
        """The same agent, answering with the very actions that it chooses."""
        twin = copy.copy(self)
        twin.task = self.task.in_physical_mode()
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.task.name})"

    @abstractmethod
    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """Physical actions [N, actions] for a batch. They are clipped to what is feasible."""


def despite_rounding(
    plan: Callable[[int, Ints, Floats], Floats], task: BaseTask, stage: int, modes: Ints, x: Floats
) -> Floats:
    """The actions of `plan`. Where it gives NaN, it is asked again at the mended state."""
    actions = plan(stage, modes, x)
    rows = np.flatnonzero(np.isnan(actions[:, 0]))
    states = task.mended(stage, modes[rows], x[rows])
    moved = (states != x[rows]).any(axis=1)
    actions[rows[moved]] = plan(stage, modes[rows[moved]], states[moved])
    return actions


def as_query(
    problem: Problem, stage: int, mode: ArrayLike, x: ArrayLike
) -> tuple[int, Ints, Floats]:
    """A user's stage, mode or modes, and state or states, checked and as a batch."""
    stage = as_integer(stage, "stage", 0, problem.n_stages - 1)
    states, modes, width = as_floats(x, "x"), as_floats(mode, "mode"), problem.n_states
    if states.ndim not in (1, 2) or states.shape[-1] != width:
        raise InputError(
            f"x has shape {states.shape}; it must have shape ({width},), or (N, {width}) for a "
            f"batch: {', '.join(problem.state_names)}"
        )
    if (
        modes.shape not in ((), states.shape[:-1])
        or not np.isin(modes, range(problem.n_modes)).all()
    ):
        raise InputError(
            f"mode must be an integer from 0 to {problem.n_modes - 1}, or one for each state, "
            f"not {reprlib.repr(mode)}"
        )
    if np.abs(states).max(initial=0) > _LARGEST_STATE:
        raise InputError(
            f"x has an entry above {_LARGEST_STATE:g} in size, whose cost may overflow"
        )
    states = np.atleast_2d(states)
    return stage, np.broadcast_to(modes, len(states)).astype(np.int64), states
