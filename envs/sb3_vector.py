"""The class behind `make_sb3_vec_env`. Importing it loads Stable-Baselines3 and torch."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from exactgym._support.arrays import Bools, Floats
from exactgym.envs.rendering import METADATA, check_render_mode, render
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.envs.simulation.simulator import ResetNeededError, Simulator, keys_of
from exactgym.envs.simulation.states import States, start_options
from exactgym.envs.single import asked_by, check_not_idle
from exactgym.errors import InputError, NotApplicableError


class ExactVecEnv(VecEnv):
    """Episodes of one task, side by side. When one ends, the next begins."""

    _reset_under: int | None = None

    def __init__(self, task: BaseTask, n_envs: int, render_mode: str | None = None) -> None:
        self.task, self.render_mode = task, check_render_mode(render_mode)
        self._simulator = Simulator(task, n_envs, record=render_mode is not None)
        self._simulator.keys = np.random.default_rng().integers(2**64, size=n_envs, dtype=np.uint64)
        self._actions, self._returns = np.zeros(0), np.zeros(n_envs)
        self._began = time.time()
        super().__init__(n_envs, *copy.deepcopy((task.observation_space, task.action_space)))
        self.metadata = METADATA.copy()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """As SB3's, which would draw a missing seed from NumPy's global generator."""
        return super().seed(int(np.random.default_rng().integers(2**32)) if seed is None else seed)

    def reset(self) -> Floats:
        simulator, options = self._simulator, self._options
        self._reset_options()
        keys = simulator.keys if self._seeds[0] is None else keys_of(self._seeds)
        at = simulator.starts_for(keys, _joined(options, self.task.reset_options))
        self._reset_seeds()
        simulator.keys, self._reset_under = keys, asked_by.get()
        return self._begin(np.ones(self.num_envs, dtype=bool), at)

    def step_async(self, actions: Any) -> None:
        check_not_idle(self._reset_under)
        self._actions = self._simulator.checked(
            actions, (self.num_envs, *self.task.action_space.shape)
        )

    def step_wait(self) -> VecEnvStepReturn:
        simulator = self._simulator
        if simulator.stage == self.task.episode_length:
            raise ResetNeededError("no episodes are in progress; call reset() before step()")
        observations, costs = simulator.step(self._actions)
        rewards, dones = costs / -self.task.cost_scale, simulator.ended
        self._returns += rewards
        infos: list[dict[str, Any]] = [
            {"cost": cost, "TimeLimit.truncated": False} for cost in costs.tolist()
        ]
        self._add_state_info(infos)
        if dones.any():
            seconds = round(time.time() - self._began, 6)
            truncated, lengths = simulator.endings()[1].tolist(), simulator.elapsed.tolist()
            for row in np.flatnonzero(dones).tolist():
                info = infos[row]
                info["TimeLimit.truncated"] = truncated[row]
                info["terminal_observation"] = observations[row]
                info["episode"] = {"r": self._returns.item(row), "l": lengths[row], "t": seconds}
            observations = self._begin(dones)
        return observations, rewards.astype(np.float32), dones, infos

    def _begin(self, chosen: Bools, at: States | None = None) -> Floats:
        self._returns[chosen] = 0
        observations = self._simulator.begin(chosen, at)
        infos = [{"cost": 0.0} for _ in range(self.num_envs)]
        self._add_state_info(infos)
        for row in np.flatnonzero(chosen).tolist():
            self.reset_infos[row] = infos[row]
        return observations

    def _add_state_info(self, infos: list[dict[str, Any]]) -> None:
        if not self.task.action_space.shape:
            for info, mask in zip(infos, self._simulator.masks().view(np.int8), strict=True):
                info["action_mask"] = mask
        for name, labels in self.task.labels(self._simulator.modes).items():
            for info, label in zip(infos, labels.tolist(), strict=True):
                info[name] = label

    def get_images(self) -> Sequence[Any]:
        check_not_idle(self._reset_under)
        return [render(self._simulator, i, self.render_mode) for i in range(self.num_envs)]

    def render(self, mode: str | None = None) -> Any:
        if self.render_mode == "ansi" and mode in (None, "ansi"):
            return "\n\n".join(self.get_images())
        return super().render(mode)

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise _no_sub_environments(f"set {attr_name} on")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise _no_sub_environments(f"call {method_name} on")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def action_masks(self) -> Bools:
        """[sub-environment, action]: which actions of a `Discrete` space are allowed now."""
        check_not_idle(self._reset_under)
        return self._simulator.masks()

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """It reports episodes as `Monitor` does, which is what `evaluate_policy` asks about."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _joined(options: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """Each sub-environment's options of `reset`, as those of the batch."""
    each = [start_options(one, names) for one in options]
    if any(one.keys() != each[0].keys() for one in each):
        raise InputError("reset needs the same options for every sub-environment")
    return {name: [one[name] for one in each] for name in each[0]}


def _no_sub_environments(purpose: str) -> NotApplicableError:
    return NotApplicableError(
        f"this is one batched simulator, with no sub-environments to {purpose}. "
        "Use SB3's make_vec_env for that."
    )
