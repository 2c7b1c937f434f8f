"""Wrappers that put the oracle's verdict on each decision into `info`.

They read the states and the executed actions from the simulator, so neither float32 nor a wrapper
that changes observations or rewards has any effect on what they record.
"""

from functools import cached_property
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from exactgym._support.arrays import Bools, Floats
from exactgym._support.libraries import off_torch
from exactgym.envs.lookup.inverses import actions_for, check_continuous
from exactgym.envs.lookup.layers import layers_of
from exactgym.envs.lookup.maps import KeepsMaps, action_space_of
from exactgym.envs.simulation.states import States
from exactgym.envs.vector import ExactVectorEnv
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, solved_process
from exactgym.scoring.evaluation import solution_of
from exactgym.scoring.labels import labels_of, warn_unless_exact

_ACTIONS, _COSTS = ("optimal_action", "executed_action"), ("value", "advantage")


class RecordOptimum(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds to `info` what the oracle says about the decision just made, as a dataset does.

    `value` (V*) and `advantage` (Q* − V*) are physical costs. `optimal_action` and
    `executed_action`, which is the given one once clipped, are in the units of the action space.
    After a reset all four are zero. In a vector environment they are arrays with masks.

    Args:
        env: A Gymnasium environment, single or vector, whose wrappers are plain maps.
        solution: The environment's solution, if it should not be the default one.

    Attributes:
        solution: The solution in use.
        exact: Whether the labels are exact. With cuts, `value` is only a lower bound,
            `optimal_action` is a good policy's, and one `advantage` may even be negative.

    Example:
        >>> env = exactgym.wrappers.RecordOptimum(gym.make("exactgym/LOB-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> *_, info = env.step(np.zeros(1))
        >>> print(f"{info['advantage']:.0f}")  # What the naive first order loses.
        4
    """

    def __new__(cls, env: Any = None, *args: Any, **options: Any) -> Any:
        if cls is RecordOptimum and isinstance(env, VectorEnv):
            return RecordVectorOptimum(env, *args, **options)
        return super().__new__(cls)

    def __init__(self, env: Any, *, solution: BaseSolution | None = None) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(
                f"RecordOptimum wraps a Gymnasium environment, not a {type(env).__name__}. With "
                "Stable-Baselines3, give it to make_vec_env as the wrapper_class."
            )
        given: dict[str, Any] = {} if solution is None else {"solution": solution}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **given)
        gym.Wrapper.__init__(self, env)
        self._judge = _Judge(env, solution)
        self.solution, self.exact = self._judge.solution, self._judge.solution.exact

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | _first(self._judge.blank(1))  # Minari needs the keys of a step.

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        core: Any = self.unwrapped
        states = core._where()
        observation, reward, terminated, truncated, info = self.env.step(action)
        labels = self._judge.labels(states, *core._last_actions())
        return observation, reward, terminated, truncated, info | _first(labels)


class RecordVectorOptimum(VectorWrapper):
    """What `RecordOptimum` gives for a vector environment."""

    def __init__(self, env: VectorEnv, *, solution: BaseSolution | None = None) -> None:
        super().__init__(env)
        if any(
            isinstance(it, gym.wrappers.vector.DictInfoToList) for it in layers_of(env).wrappers
        ):
            raise NotApplicableError("put RecordOptimum inside DictInfoToList, and not around it")
        self._judge = _Judge(env, solution)
        self.solution, self.exact = self._judge.solution, self._judge.solution.exact

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        nowhere = np.zeros(self.num_envs, dtype=bool)
        return observations, info | self._masked(self._judge.blank(self.num_envs), nowhere)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        states = States(*self._ask("where"))
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        labels = self._judge.labels(states, *self._ask("last_actions"))
        decided = states.stages < self._judge.task.episode_length
        if "final_info" in info:  # These were reset in the same step.
            ended = off_torch(info["_final_info"])
            info["final_info"] |= self._masked(_only(labels, ended), ended)
            labels, decided = _only(labels, ~ended), decided & ~ended
        return observations, rewards, terminated, truncated, info | self._masked(labels, decided)

    def _masked(self, labels: dict[str, Floats], present: Bools) -> dict[str, Any]:
        """With their masks, and as tensors if the rest of `info` is."""
        masked = labels | {f"_{name}": present.copy() for name in labels}
        core = self.unwrapped
        return core._exported(masked) if isinstance(core, ExactVectorEnv) else masked

    def _ask(self, method: str) -> Any:
        """The arrays that a method of `Simulator` gives, for all the sub-environments."""
        core: Any = self.unwrapped
        if isinstance(core, ExactVectorEnv):
            return getattr(core._simulator, method)()
        return [np.concatenate(parts) for parts in zip(*core.call(f"_{method}"), strict=True)]


class _Judge(KeepsMaps):
    """Labels a step of an environment's episodes, whatever their stages."""

    _is_immutable = True

    def __init__(self, env: Any, solution: BaseSolution | None) -> None:
        self._layers = layers_of(env)
        try:
            self.task = self._wrapped.task
        except NotApplicableError as error:
            raise NotApplicableError(
                f"RecordOptimum can stand inside any wrapper, but not around all. Here {error}"
            ) from None
        self._space = action_space_of(env, self._wrapped)
        if self._wrapped.action_maps:
            check_continuous(self._space)
        self.solution = solution_of(self.task, solution)
        warn_unless_exact(self.task, self._solved)

    @cached_property
    def _solved(self) -> SolvedProcess:
        return solved_process(self.solution)

    def blank(self, count: int) -> dict[str, Floats]:
        kind = np.float64 if self._space.dtype.kind == "f" else self._space.dtype
        actions = {name: np.zeros((count, *self._space.shape), kind) for name in _ACTIONS}
        return actions | {name: np.zeros(count) for name in _COSTS}

    def labels(self, states: States, given: Floats, executed: Floats) -> dict[str, Floats]:
        """Zero for an episode that had ended, and so was only reset."""
        groups = [group for group in states.groups() if group[0] < self.task.episode_length]
        parts = [
            self._at(stage, states.modes[rows], states.x[rows], given[rows], executed[rows])
            for stage, rows in groups
        ]
        if parts and isinstance(groups[0][1], slice):
            return parts[0]
        labels = self.blank(len(states.stages))
        for (_, rows), part in zip(groups, parts, strict=True):
            for name, column in part.items():
                labels[name][rows] = column
        return labels

    def _at(
        self, stage: int, modes: Any, x: Floats, given: Floats, executed: Floats
    ) -> dict[str, Floats]:
        labels = labels_of(self.task, self._solved, stage, modes, x, executed)
        labels["executed_action"] = self.task.as_executed(stage, modes, x, given, executed)
        for name in _ACTIONS:
            actions = actions_for(self._wrapped, self._space, labels[name])
            if self._space.dtype.kind != "f":
                actions = actions.reshape(-1, *self._space.shape).astype(self._space.dtype)
            labels[name] = actions
        return labels


def _first(labels: dict[str, Floats]) -> dict[str, Any]:
    return {name: it.item() if name in _COSTS else it[0] for name, it in labels.items()}


def _only(labels: dict[str, Floats], rows: Bools) -> dict[str, Floats]:
    return {name: np.where(rows, column.T, 0).T for name, column in labels.items()}
