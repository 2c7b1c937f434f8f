"""The sub-environments of the vector environment, for `call`, `get_attr` and `set_attr`.

The batch is one simulator, so they are made only when asked for. Each is a single environment that
takes over its episode from the batch for the length of a call, and then hands it back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym.envs.registry import model_class
from exactgym.envs.rendering import check_render_mode
from exactgym.envs.single import ExactEnv, asked_by
from exactgym.errors import NotApplicableError

_SHARED = {"task", "observation_space", "action_space", "step", "reset", "render"}
"""The batch would go on as before, whatever a sub-environment held under these names."""
_OF_THE_BATCH = {
    *("num_envs", "vectorization_mode", "autoreset_mode"),
    *("max_episode_steps", "disable_env_checker"),
}
"""Arguments of `gym.make_vec` that a single environment does not take."""


class Members:
    """The single environments that stand for the rows of a batch."""

    def __init__(self, count: int) -> None:
        self._envs: dict[int, ExactEnv] = {}
        self._new_seeds = np.full(count, None, dtype=object)
        self.reset_under: int | None = None

    def note_reset(self, rows: Sequence[int], seeds: Sequence[Any]) -> None:
        self._new_seeds[rows], self.reset_under = seeds, asked_by.get()

    def call(
        self, batch: Any, name: str, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[Any, ...]:
        results = []
        for row in range(batch.num_envs):
            single = self._single(batch, row)
            found = _within_limit(single, batch.max_episode_steps).get_wrapper_attr(name)
            if callable(found):
                found = found(*args, **kwargs)
                batch._simulator.adopt(row, single._simulator, 0)
            results.append(found)
        return tuple(results)

    def assign(self, batch: Any, name: str, values: Sequence[Any]) -> None:
        if name == "render_mode":
            if len(set(map(check_render_mode, values))) > 1:
                raise NotApplicableError("the sub-environments share one render_mode")
            batch.render_mode = values[0]
            return
        if name in ("np_random", "_np_random"):
            raise NotApplicableError(f"{name} cannot be set; give reset a list of seeds")
        model = model_class(batch.task.reference.name)
        fixed = {*_SHARED, *_OF_THE_BATCH, *model.task_arguments, *model.model_fields}
        if name.lstrip("_") in fixed:
            raise NotApplicableError(
                f"{name} is fixed once the environments are made, and is the same in all. "
                "Arguments go to gym.make_vec."
            )
        for row, value in enumerate(values):
            setattr(self._single(batch, row), name, value)

    def _single(self, batch: Any, row: int) -> ExactEnv:
        """A row's environment, brought up to date."""
        if row not in self._envs:
            self._envs[row] = ExactEnv(batch.task)
            if (spec := batch.spec) is not None:
                own = {key: it for key, it in spec.kwargs.items() if key not in _OF_THE_BATCH}
                self._envs[row].spec = replace(spec, kwargs=own, max_episode_steps=None)
        single = self._envs[row]
        if (seed := self._new_seeds[row]) is not None:
            single.reset(seed=seed)
            self._new_seeds[row] = None
        if batch._keyed_by is not None:
            single._keyed_by, single._reset_under = single.np_random, self.reset_under
        if batch._simulator.history is not None:
            single._simulator.record()
        single.render_mode = batch.render_mode
        single._simulator.adopt(0, batch._simulator, row)
        return single


def _within_limit(single: ExactEnv, limit: int | None) -> gym.Env[Any, Any]:
    if limit is None:
        return single
    limited: Any = gym.wrappers.TimeLimit(single, limit)
    limited._elapsed_steps = int(single._simulator.elapsed[0])
    return limited
