"""The oracle as an agent meets it: in its observations, its actions and its rewards."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats
from exactgym._support.libraries import off_torch
from exactgym._support.notices import say_once
from exactgym.baselines.simple import OracleAgent
from exactgym.envs.lookup.inverses import (
    RewardLine,
    actions_for,
    check_recoverable,
    reward_line,
    states_behind,
)
from exactgym.envs.lookup.layers import layers_of
from exactgym.envs.lookup.maps import action_space_of, wrapped_task
from exactgym.envs.simulation.states import States
from exactgym.errors import InfeasibleError, InputError
from exactgym.oracle.core.protocols import BaseSolution, is_average, solved_process
from exactgym.scoring.advantages import advantages_of
from exactgym.scoring.labels import warn_unless_exact


def optimum(env: Any, *, solution: BaseSolution | None = None) -> "Optimum":
    """The optimal action, value and action value, in the terms of an agent in this environment.

    Args:
        env: An environment, wrapped or vectorised or not, an id, a problem file or a `Problem`.
            It is never stepped. Wrappers are honoured, or refused with the reason.
        solution: The environment's solution, if it should not be the default one.

    Raises:
        NotApplicableError: A wrapper has to be stepped, or shows different states alike.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action = exactgym.optimum(env).action(observation)
        >>> env.action_space.contains(action)
        True
    """
    return Optimum(env, solution)


class Optimum:
    """The oracle in an agent's terms, from `optimum`. It takes one observation, or an array.

    Values are returns in units of the environment's reward, with the problem's own discount. Under
    the average criterion they are relative, and `bounds` are per step. A normaliser's statistics
    are read at each call. Unless `exact`, the answers are not the optimal ones: with cuts, values
    are upper bounds on the return, and actions are those of a good policy.

    Attributes:
        solution: The same oracle in physical units.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> best = exactgym.optimum(env)
        >>> best.exact, best.error_bound
        (True, 0.0)
        >>> print(f"{best.value(observation):.3f} {best.bounds[0]:.3f}")
        -0.765 -0.765
        >>> print(f"{best.q_value(observation, best.action(observation)):.3f}")
        -0.765
        >>> print(f"{best.q_value(observation, [1.0]):.3f}")  # Buying everything at once is worse.
        -3.885
    """

    is_deterministic = True

    def __init__(self, env: Any, solution: BaseSolution | None = None) -> None:
        self._layers = layers_of(env)
        self._wrapped = wrapped = wrapped_task(self._layers)
        check_recoverable(wrapped)
        self._task, self._space = wrapped.task, action_space_of(env, wrapped)
        self._shape = np.shape(wrapped.show_probe())[1:]
        self._agent = OracleAgent(self._task, solution=solution)
        self.solution = self._agent.solution
        self._solved = solved_process(self.solution)
        warn_unless_exact(self._task, self._solved)

    @property
    def exact(self) -> bool:
        """Whether the answers are the optimal ones, up to the rounding of the observations."""
        return self.solution.exact

    @property
    def error_bound(self) -> float:
        """A bound on the error of every value, in units of reward. It is `inf` with cuts."""
        return self.solution.error_bound * self._line().slope / self._task.cost_scale

    @property
    def bounds(self) -> tuple[float, float]:
        """Around the best expected return from the start. They hold as `Solution.bounds` do."""
        high, low = self._returns(np.array(self.solution.bounds), np.zeros(2, dtype=np.int64))
        offset = self._line().offset * is_average(self._task.process)  # Relative values have none.
        return float(low + offset), float(high + offset)

    def action(self, observation: ArrayLike) -> Any:
        """The optimal action, with the action space's shape and dtype.

        The observation that ends an episode gets the environment's own action zero.
        """
        states, batch = self._where(observation)
        actions = actions_for(self._wrapped, self._space, self._agent._act(*states))
        return actions.reshape((*batch, *self._space.shape)).astype(self._space.dtype)[()]

    def value(self, observation: ArrayLike) -> Any:
        """The best expected sum of the rewards to come. It is 0 at the end of an episode."""
        states, batch = self._where(observation)
        return self._expected(states, batch, lambda rows, *state: self._solved.value(*state))

    def q_value(self, observation: ArrayLike, action: ArrayLike) -> Any:
        """The expected sum of the rewards if `step` gets this action, and optimal ones afterwards.

        The action is clipped as `step` clips it. Observations and actions broadcast.
        """
        states, batch = self._where(observation)
        given, own = self._actions(action)
        try:
            both = np.broadcast_shapes(batch, own)
        except ValueError:
            raise InputError(
                f"there are observations in a shape of {batch}, but actions in {own}"
            ) from None
        states, actions = states.rows(_spread(batch, both)), given[_spread(own, both)]

        def costs(rows: Any, stage: int, modes: Ints, x: Floats) -> Floats:
            executed = self._task.to_physical(stage, modes, x, actions[rows])
            try:
                return np.asarray(np.add(*advantages_of(self._solved, stage, modes, x, executed)))
            except InfeasibleError:
                return np.full(len(modes), np.inf)

        return self._expected(states, both, costs)

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"not exact: {self.solution!r}"
        return f"Optimum({self._task.name}, {accuracy})"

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

    def _expected(
        self, states: States, batch: tuple[int, ...], query: Callable[..., Floats]
    ) -> Any:
        """The returns of the costs that `query` gives for some rows, a stage, modes and states."""
        costs = np.zeros(len(states.stages))
        for stage, rows in states.groups():
            if stage == self._task.process.horizon:
                continue
            modes, x = states.modes[rows], states.x[rows]
            found = query(rows, stage, modes, x)
            if (found == np.inf).any():  # Rounding may have moved a state off the edge.
                found = query(rows, stage, modes, self._task.mended(stage, modes, x))
            if (infeasible := found == np.inf).any():
                raise InfeasibleError(
                    f"the state {x[infeasible.argmax()].tolist()} is infeasible at stage {stage} "
                    f"in mode {modes[infeasible.argmax()]}, so no episode has this observation"
                )
            costs[rows] = found
        returns = self._returns(costs, states.stages).reshape(batch)
        return returns if batch else float(returns)

    def _returns(self, costs: Floats, stages: Ints) -> Floats:
        line, process = self._line(), self._task.process
        left, discount = (process.horizon or np.inf) - stages, process.discount
        if discount < 1:
            left = (1 - discount**left) / (1 - discount)
        offsets = 0.0 if is_average(process) else line.offset * left
        return np.asarray(offsets - line.slope * costs / self._task.cost_scale)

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
