"""Values as an agent meets them: at its observations and actions, in units of its reward."""

import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats
from exactgym._support.libraries import off_torch
from exactgym._support.notices import say_once
from exactgym.envs.lookup.inverses import RewardLine, check_recoverable, reward_line, states_behind
from exactgym.envs.lookup.layers import layers_of
from exactgym.envs.lookup.maps import KeepsMaps, action_space_of, wrapped_task
from exactgym.envs.simulation.states import States
from exactgym.errors import InputError, NotApplicableError


class AgentValues(KeepsMaps, ABC):
    """Takes one observation, or an array with any leading axes.

    Attributes:
        gamma: The discount of the rewards. With no horizon, 1 gives relative values: the sum of
            the rewards less their long-run average.
    """

    gamma = 1.0

    def __init__(self, env: Any, gamma: float | None) -> None:
        self._layers = layers_of(env)
        wrapped = self._wrapped
        check_recoverable(wrapped)
        self._task, self._space = wrapped.task, action_space_of(env, wrapped)
        self._shape = np.shape(wrapped.show_probe())[1:]
        gamma = self._task.process.discount if gamma is None else gamma
        if isinstance(gamma, bool) or not isinstance(gamma, numbers.Real) or not 0 < gamma <= 1:
            raise InputError(f"gamma must be a number above 0 and at most 1, not {gamma!r}")
        self.gamma = float(gamma)

    def value(self, observation: ArrayLike) -> Any:
        """The expected discounted sum of the rewards to come. It is 0 once there are none."""
        states, actions, batch = self._query(observation)
        return shaped(self._returns(self._costs(states, actions), states.stages), batch)

    def q_value(self, observation: ArrayLike, action: ArrayLike) -> Any:
        """The same, if `step` gets this action first.

        The action is clipped as `step` clips it. Observations and actions broadcast.
        """
        states, actions, batch = self._query(observation, action)
        return shaped(self._returns(self._costs(states, actions), states.stages), batch)

    @abstractmethod
    def _costs(self, states: States, actions: Floats | None) -> Floats:
        """The expected costs from these states, and after these actions if there are any."""

    def _query(
        self, observation: ArrayLike, action: ArrayLike | None = None
    ) -> tuple[States, Floats | None, tuple[int, ...]]:
        """The states and the task's actions, one for each row of a batch, and the batch's shape."""
        states, batch = self._where(observation)
        if action is None:
            return states, None, batch
        given, own = self._actions(action)
        try:
            both = np.broadcast_shapes(batch, own)
        except ValueError:
            raise InputError(
                f"there are observations in a shape of {batch}, but actions in {own}"
            ) from None
        return states.rows(_spread(batch, both)), given[_spread(own, both)], both

    def _live_groups(self, states: States) -> list[tuple[int, Any]]:
        """Each stage before the end, with its rows."""
        return [group for group in states.groups() if group[0] != self._task.process.horizon]

    def _where(self, observation: ArrayLike) -> tuple[States, tuple[int, ...]]:
        """What the observations stand for, and the shape of their batch."""
        given, shape = as_floats(off_torch(observation), "observation"), self._shape
        if (batch := _batch_of(given, shape)) is None:
            raise InputError(
                f"observation has shape {given.shape}; it must have shape {shape}, or end in it"
            )
        if not given.size:
            raise InputError("there are no observations in this batch")
        wrapped = wrapped_task(self._layers) if self._wrapped.normalisers else self._wrapped
        return states_behind(wrapped, given.reshape(-1, *shape)), batch

    def _actions(self, action: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        """The actions as they reach the task, and the shape of their batch."""
        given, shape = as_floats(off_torch(action), "action", finite=False), self._space.shape
        if shape == (1,) and given.shape[-1:] != shape:
            given = given[..., None]
        if (batch := _batch_of(given, shape)) is None or not given.size:
            raise InputError(
                f"action has shape {given.shape}; it must have shape {shape}, or end in it"
            )
        if np.isnan(given).any():
            raise InputError("an action cannot hold NaN")
        if self._space.dtype.kind in "iu":
            given = given.astype(self._space.dtype)
        actions = self._wrapped.execute(given.reshape(-1, *shape).copy())
        return np.reshape(actions, (len(actions), -1)).astype(np.float64), batch

    def _returns(self, costs: Floats, stages: Ints) -> Floats:
        line, gamma = self._line(), self.gamma
        if line.offset and self._task.ends_early:
            raise NotApplicableError(
                "a wrapper shifts the rewards, which changes the task when episodes can end early"
            )
        left = (self._task.process.horizon or np.inf) - stages
        # Relative values leave the offset out, with the rest of the average.
        counted = (1 - gamma**left) / (1 - gamma) if gamma < 1 else np.where(left < np.inf, left, 0)
        return np.asarray(line.offset * counted - line.slope * costs / self._task.cost_scale)

    def _line(self) -> RewardLine:
        line = reward_line(self._layers)
        if line.is_clipped:
            say_once("A wrapper clips large rewards. The optimum's values are of unclipped ones.")
        return line


def _batch_of(array: Floats, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes before those of one item, or None if the array does not end in these."""
    lead = array.ndim - len(shape)
    return array.shape[:lead] if lead >= 0 and array.shape[lead:] == shape else None


def _spread(batch: tuple[int, ...], wider: tuple[int, ...]) -> Ints:
    """The row of the flat batch behind each row of the one that it broadcasts to."""
    return np.broadcast_to(np.arange(np.prod(batch, dtype=int)).reshape(batch), wider).ravel()


def shaped(numbers: Floats, batch: tuple[int, ...]) -> Any:
    """A number for one observation, or an array for a batch."""
    return numbers.reshape(batch) if batch else float(numbers[0])
