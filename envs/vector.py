"""The native vector environment behind every id."""

import copy
import reprlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from exactgym._support.arrays import Bools, Floats, as_integer
from exactgym.envs.lookup import task_of
from exactgym.envs.rendering import METADATA, check_render_mode, render
from exactgym.envs.simulation.simulator import ResetNeededError, Simulator, keys_of
from exactgym.envs.simulation.states import start_options
from exactgym.envs.single import check_not_idle
from exactgym.envs.vector_members import Members
from exactgym.errors import InputError


class ExactVectorEnv(VectorEnv[Floats, Any, Any]):
    """Many episodes of one task, stepped in one compiled call.

    It behaves as a `SyncVectorEnv` of single environments does, number for number, in each of
    Gymnasium's autoreset modes: "NextStep", "SameStep" and "Disabled". `max_episode_steps` acts
    as a `TimeLimit` around each. `disable_env_checker` is taken because `gym.make` takes it.

    Unlike there, `info["_cost"]` is false where a step was a reset, and if all were, "cost" and
    "_cost" are absent. `call`, `get_attr` and `set_attr` are slow beside a step, and cannot change
    arguments, spaces or `np_random`. An option of `reset` takes one value for all or one for each.

    Example:
        >>> envs = gym.make_vec("exactgym/LOB-v0", 3)
        >>> observations, _ = envs.reset(seed=0)
        >>> observations, rewards, *_ = envs.step(np.zeros((3, 1)))
        >>> envs.get_attr("stage")
        (1, 1, 1)
        >>> envs.set_attr("label", ["a", "b", "c"])
        >>> envs.call("label")
        ('a', 'b', 'c')
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    max_episode_steps: int | None = None

    def __init__(
        self,
        task: Any,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        **arguments: Any,
    ) -> None:
        self.task = task_of(task, **arguments)
        self.num_envs = as_integer(num_envs, "num_envs", 1)
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = _as_autoreset_mode(autoreset_mode)
        if max_episode_steps not in (None, -1):  # To `gym.make`, -1 means no limit.
            self.max_episode_steps = as_integer(max_episode_steps, "max_episode_steps", 1)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self._simulator = self._new_simulator(record=render_mode is not None)
        self.single_observation_space = copy.deepcopy(self.task.observation_space)
        self.single_action_space = copy.deepcopy(self.task.action_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._shape = (self.num_envs, *self.task.action_space.shape)
        self._keyed_by: np.random.Generator | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        """Begin new episodes. One seed s stands for s, s + 1, and so on.

        With `options={"reset_mask": mask}`, only the sub-environments in the mask are reset.
        The options "stage", "mode" and "state" choose where they begin: one for all, or one each.
        """
        start = start_options(options, self.task.reset_options, "reset_mask")
        mask, seeds = self._mask(options or {}), self._seeds(seed)
        rows = [i for i, one in enumerate(seeds) if one is not None and (mask is None or mask[i])]
        chosen = [seeds[row] for row in rows]
        given, keys = keys_of(chosen), self._simulator.keys.copy()
        # Never seeded, or given another generator.
        if not isinstance(seed, int | np.integer) and self._keyed_by is not self.np_random:
            fresh = self.np_random.integers(2**64, size=self.num_envs, dtype=np.uint64)
            np.copyto(keys, fresh, where=True if mask is None else mask)
        keys[rows] = given
        at = self._simulator.starts_for(keys, start, mask)
        if check_render_mode(self.render_mode) and (mask is None or mask.all()):
            self._simulator.record()
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        self._simulator.keys, self._keyed_by = keys, self._np_random
        self._members.note_reset(rows, chosen)
        begun = np.ones(self.num_envs, dtype=bool) if mask is None else mask
        observations = self._simulator.begin(mask, at)
        return observations, _cost_info(np.zeros(self.num_envs), begun) | self._state_info(begun)

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, dict[str, Any]]:
        self._require_episodes("step")
        check_not_idle(self._members.reset_under)
        simulator = self._simulator
        actions = simulator.checked(actions, self._shape)
        if (done := self._done()).any():
            if self.autoreset_mode is not AutoresetMode.NEXT_STEP:
                raise ResetNeededError(
                    f"the episode of sub-environment {done.argmax()} has ended; "
                    "call reset(options={'reset_mask': terminated | truncated}) before step()"
                )
            if self.max_episode_steps is not None:
                simulator.abandon(done)
        observations, costs = simulator.step(actions)
        rewards, (terminated, truncated) = costs / -self.task.cost_scale, simulator.endings()
        if self.max_episode_steps is not None:
            truncated |= self._at_limit()
        info: dict[str, Any] = {}
        stepped = ~done
        if self.autoreset_mode is AutoresetMode.SAME_STEP and (done := self._done()).any():
            info = {"final_obs": self._final(observations, done), "_final_obs": done.copy()}
            info |= {"final_info": _cost_info(costs * self._exported(done), done)}
            info["final_info"] |= self._state_info(done)
            info |= {"_final_info": done.copy()}
            observations, stepped = simulator.begin(done), ~done
            costs = costs * self._exported(stepped)
        if stepped.any():  # Programs tell a decision from an autoreset by this key and its mask.
            info |= _cost_info(costs, stepped)
        return observations, rewards, terminated, truncated, info | self._state_info()

    def action_masks(self) -> Bools:
        """[sub-environment, action]: which actions of a `Discrete` space are allowed now.

        Example:
            >>> envs = gym.make_vec("exactgym/MarketMaking-v0", 3)
            >>> observations, info = envs.reset(seed=0)
            >>> envs.action_masks().shape
            (3, 49)
        """
        check_not_idle(self._members.reset_under)
        return self._simulator.masks()

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        self._require_episodes("render")
        check_not_idle(self._members.reset_under)
        if self._simulator.history is None:
            raise ResetNeededError("render_mode has changed; call reset() before render()")
        return tuple(render(self._simulator, i, self.render_mode) for i in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each sub-environment's attribute, or the result of calling it if it is a method."""
        return self._members.call(self, name, args, kwargs)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each sub-environment's attribute."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give the sub-environments one value, or each its own from a list or a tuple."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(
                f"{name} has {len(values)} values for {self.num_envs} sub-environments"
            )
        self._members.assign(self, name, values)

    @cached_property
    def _members(self) -> Members:
        return Members(self.num_envs)

    def _new_simulator(self, record: bool) -> Simulator:
        return Simulator(self.task, self.num_envs, record=record)

    def _exported(self, value: Any) -> Any:
        """An array, or a dictionary of them, in the library whose arrays `step` gives."""
        return value

    def _final(self, observations: Floats, done: Bools) -> Any:
        final = np.full(self.num_envs, None, dtype=object)
        final[done] = np.fromiter(observations[done], dtype=object)
        return final

    def _state_info(self, present: Bools | None = None) -> dict[str, Any]:
        entries: dict[str, Any] = self.task.labels(self._simulator.modes)
        if len(self._shape) == 1:
            entries["action_mask"] = self._simulator.masks().view(np.int8)
        info: dict[str, Any] = {}
        for name, values in entries.items():
            if present is not None:
                values[~present] = 0
            mask = np.ones(self.num_envs, dtype=bool) if present is None else present.copy()
            info |= {name: values, f"_{name}": mask}
        return info

    def _at_limit(self) -> Bools:
        assert self.max_episode_steps is not None
        return self._simulator.elapsed >= self.max_episode_steps

    def _done(self) -> Bools:
        ended = self._simulator.ended
        return ended if self.max_episode_steps is None else ended | self._at_limit()

    def _require_episodes(self, method: str) -> None:
        if self._keyed_by is None:
            raise ResetNeededError(f"no episodes have begun; call reset() before {method}()")

    def _seeds(self, seed: Any) -> Sequence[Any]:
        if seed is None:
            return ()
        if isinstance(seed, np.ndarray):
            seed = seed.tolist()
        if not isinstance(seed, list | tuple | range):
            return range(first := as_integer(seed, "seed", 0), first + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed lists {len(seed)} seeds for {self.num_envs} sub-environments")
        return seed

    def _mask(self, options: dict[str, Any]) -> Bools | None:
        if "reset_mask" not in options:
            return None
        mask = np.asarray(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask!r}")
        if not mask.all():
            self._require_episodes("a partial reset")
        return mask


def _cost_info(costs: Floats, present: Bools) -> dict[str, Any]:
    return {"cost": costs, "_cost": present.copy()}


def _as_autoreset_mode(given: Any) -> AutoresetMode:
    names = [mode.value for mode in AutoresetMode]
    if not isinstance(given, AutoresetMode) and not (isinstance(given, str) and given in names):
        raise InputError(f"autoreset_mode cannot be {reprlib.repr(given)}: it is one of {names}")
    return AutoresetMode(given)
