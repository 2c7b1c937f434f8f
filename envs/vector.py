"""The native vector environment behind every id."""

import copy
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from exactgym._support.arrays import Bools, Floats, as_integer
from exactgym.envs.lookup import task_of
from exactgym.envs.rendering import METADATA, check_render_mode, render
from exactgym.envs.simulation.simulator import ResetNeededError, Simulator, keys_of
from exactgym.errors import InputError


class ExactVectorEnv(VectorEnv[Floats, Any, Any]):
    """Many episodes of one task, stepped in one compiled call.

    It behaves as a `SyncVectorEnv` of single environments does, number for number, in each of
    Gymnasium's autoreset modes: "NextStep", "SameStep" and "Disabled".
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        task: Any,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        self.task = task_of(task, **arguments)
        self.num_envs = as_integer(num_envs, "num_envs", 1)
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = _as_autoreset_mode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self._simulator = Simulator(self.task, self.num_envs, record=render_mode is not None)
        self.single_observation_space = copy.deepcopy(self.task.observation_space)
        self.single_action_space = copy.deepcopy(self.task.action_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._shape = (self.num_envs, self.task.problem.n_actions)
        self._keyed_by: np.random.Generator | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        """Begin new episodes. One seed s stands for s, s + 1, and so on.

        With `options={"reset_mask": mask}`, only the sub-environments in the mask are reset.
        """
        mask, seeds = self._mask(options or {}), self._seeds(seed)
        rows = [i for i, one in enumerate(seeds) if one is not None and (mask is None or mask[i])]
        keys = keys_of(seeds[row] for row in rows)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        elif self._keyed_by is not self.np_random:  # Never seeded, or given another generator.
            fresh = self.np_random.integers(2**64, size=self.num_envs, dtype=np.uint64)
            np.copyto(self._simulator.keys, fresh, where=True if mask is None else mask)
        self._simulator.keys[rows], self._keyed_by = keys, self._np_random
        return self._simulator.begin(mask), {}

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, dict[str, Any]]:
        self._require_episodes("step")
        simulator = self._simulator
        stepped = ~simulator.ended
        if self.autoreset_mode is not AutoresetMode.NEXT_STEP and not stepped.all():
            raise ResetNeededError(
                f"the episode of sub-environment {stepped.argmin()} has ended; "
                "call reset(options={'reset_mask': terminated}) before step()"
            )
        observations, costs = simulator.step(simulator.checked(actions, self._shape))
        rewards, ended = costs / -self.task.cost_scale, simulator.ended
        info: dict[str, Any] = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            final[ended] = np.fromiter(observations[ended], dtype=object)
            info = {"final_obs": final, "final_info": _cost_info(costs * ended, ended)}
            info |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
            observations, costs, stepped = simulator.begin(ended), costs * ~ended, ~ended
        if stepped.any():
            info |= _cost_info(costs, stepped)
        return observations, rewards, ended, np.zeros(self.num_envs, dtype=bool), info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        self._require_episodes("render")
        return tuple(render(self._simulator, i, self.render_mode) for i in range(self.num_envs))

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
        if not isinstance(options, dict) or options.keys() - {"reset_mask"}:
            raise InputError(f"reset's only option is reset_mask, not {reprlib.repr(options)}")
        if not options:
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
