"""The Gymnasium environment behind every id."""

import copy
from contextvars import ContextVar
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.envs.lookup import task_of
from exactgym.envs.rendering import METADATA, check_render_mode, render
from exactgym.envs.simulation.simulator import ResetNeededError, Simulator, keys_of
from exactgym.envs.simulation.states import States, start_options
from exactgym.errors import NotApplicableError

asked_by: ContextVar[int | None] = ContextVar("asked_by", default=None)
"""The number of the score that is calling its agent or a wrapper, if one is."""


def check_not_idle(reset_under: int | None) -> None:
    """Refuse an agent or a wrapper that would mistake another episode for the one being scored.

    `reset_under` is what `asked_by` held when that episode began.
    """
    if asked_by.get() not in (None, reset_under):
        raise NotApplicableError(
            "the agent or a wrapper reads an environment that is not being played. Pass that very "
            "environment to `score`, and do not declare such an agent deterministic."
        )


class ExactEnv(gym.Env[Any, Any]):
    """The Gymnasium environment behind every id. `docs/environments.md` describes it in full.

    The observation holds the time left, the mode and the scaled state. The reward is minus the
    cost over `task.cost_scale`, and `info["cost"]` is the cost itself.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0, options={"stage": 3, "state": [5000, 0.2]})
        >>> env.unwrapped.stage, env.unwrapped.mode, env.unwrapped.state.tolist()
        (3, 2, [5000.0, 0.2])
    """

    metadata = METADATA

    def __init__(self, task: Any, render_mode: str | None = None, **arguments: Any) -> None:
        self.task = task_of(task, **arguments)
        self.render_mode = check_render_mode(render_mode)
        self.observation_space = copy.deepcopy(self.task.observation_space)
        self.action_space = copy.deepcopy(self.task.action_space)
        self._simulator = Simulator(self.task, 1, record=render_mode is not None)
        self._end, self._shape = self.task.episode_length, self.task.action_space.shape
        self._keyed_by: np.random.Generator | None = None
        self._reset_under: int | None = None

    @property
    def stage(self) -> int:
        """The index of the decision to come."""
        return int(self._current().stages[0])

    @property
    def mode(self) -> int:
        """The index of the exogenous state, such as the level of a book's depth."""
        return int(self._current().modes[0])

    @property
    def state(self) -> Any:
        """The state, in physical units."""
        simulator = self._current()
        return self.task.state_of(simulator.modes, simulator.states)[0]

    def action_masks(self) -> Bools:
        """Which actions of a `Discrete` space are allowed now, as sb3-contrib asks for them.

        Example:
            >>> env = gym.make("exactgym/MarketMaking-v0")
            >>> observation, info = env.reset(seed=0)
            >>> env.unwrapped.action_masks().shape
            (49,)
        """
        return self._current().masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Begin an episode. The options "stage", "mode" and "state" choose where.

        Raises:
            InfeasibleError: From there no policy meets the constraints. The last episode goes on.
        """
        simulator, keys = self._simulator, self._simulator.keys
        # Minari's collector hands its own option on.
        chosen = start_options(options, self.task.reset_options, "minari_autoseed")
        if seed is not None:
            keys = keys_of([seed])
        elif self._keyed_by is not self.np_random:  # Never seeded, or given another generator.
            keys = self.np_random.integers(2**64, size=1, dtype=np.uint64)
        at = simulator.starts_for(keys, chosen)
        if check_render_mode(self.render_mode):  # d3rlpy sets it on a finished environment.
            simulator.record()
        if seed is not None:
            super().reset(seed=int(seed))
        simulator.keys, self._keyed_by, self._reset_under = keys, self._np_random, asked_by.get()
        return simulator.begin(at=at)[0], self._info(0.0)  # Minari needs the keys of a step.

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        check_not_idle(self._reset_under)
        simulator = self._simulator
        if simulator.stage == self._end:
            raise ResetNeededError("no episode is in progress; call reset() before step()")
        observations = simulator.step_together(simulator.checked(action, self._shape))
        cost, ended = simulator.last_cost(), simulator.stage == self._end
        reward, truncated = -cost / self.task.cost_scale, False
        if ended and self.task.process.horizon is None:
            ended, truncated = (bool(flags[0]) for flags in simulator.endings())
        return observations[0], reward, ended, truncated, self._info(cost)

    def render(self) -> Any:
        check_not_idle(self._reset_under)
        unrecorded = self._keyed_by is None or self._simulator.history is None
        if self.render_mode is not None and unrecorded:
            raise ResetNeededError("there is no episode to show; call reset() before render()")
        return render(self._simulator, 0, self.render_mode)

    def _info(self, cost: float) -> dict[str, Any]:
        info: dict[str, Any] = {"cost": cost}
        if not self._shape:  # Gymnasium's `Discrete.sample` takes a mask of this type.
            info["action_mask"] = self._simulator.masks()[0].astype(np.int8)
        for name, labels in self.task.labels(self._simulator.modes).items():
            info[name] = labels.item()
        return info

    def _where(self) -> States:
        return self._simulator.where()

    def _last_actions(self) -> tuple[Floats, Floats]:
        return self._simulator.last_actions()

    def _current(self) -> Simulator:
        check_not_idle(self._reset_under)
        return self._simulator
