"""What an SB3 model, live or in a zip, remembers of the observations that it was trained on.

It does not hold its normaliser, but it holds these:

- `_last_obs`, the last batch as the policy saw it. `load(env=...)` and `set_env` erase it, and ARS
  never gets past the first batch. A callback runs before it is updated, so in a checkpoint it is a
  step older than the statistics that are saved with it.
- `_last_original_obs`. Behind `VecNormalize` this is a batch before normalising: the same one for
  an off-policy model, and the first one for the others. Without `VecNormalize`, an off-policy model
  keeps the batch before `_last_obs` there, and the others keep nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactgym.envs.lookup.layers import all_layers, inside


@dataclass(frozen=True, eq=False)
class Traces:
    """A reading of a model's attributes, or of the `data` in its zip."""

    data: Mapping[str, Any]

    @property
    def seen(self) -> Any:
        return self._batch("_last_obs")

    @property
    def original(self) -> Any:
        return self._batch("_last_original_obs")

    @property
    def steps(self) -> int:
        return int(self.data.get("num_timesteps", 0))

    @property
    def is_blank(self) -> bool:
        """A bare policy, a model that has not begun to learn, or one saved without its batches."""
        untrained = not self.steps and self.seen is None
        return untrained or "_last_original_obs" not in self.data

    @property
    def has_normalised_space(self) -> bool:
        """Whether the observation space is the one that `NormalizeObservation` declares."""
        space = self.data["observation_space"]
        return bool(space.dtype == np.float32 and np.isinf([space.low, space.high]).all())

    @property
    def is_off_policy(self) -> bool:
        return "buffer_size" in self.data

    @property
    def is_ars(self) -> bool:
        return "n_delta" in self.data

    @property
    def width(self) -> int:
        """The number of environments in training. `load` overwrites `n_envs`."""
        batch = self.data.get("_last_episode_starts")
        return 1 if batch is None else len(batch)

    @property
    def steps_at_start(self) -> int:
        """The steps before the last call of `learn`, if that went on counting."""
        return int(self.data.get("_num_timesteps_at_start", 0))

    @property
    def steps_digested(self) -> int:
        """The steps at the last update of the progress, which comes after the callbacks."""
        done = (1 - self.data["_current_progress_remaining"]) * self.data["_total_timesteps"]
        return round(done)

    @property
    def is_mid_step(self) -> bool:
        """Whether a callback saved the model, or stopped it."""
        return self.steps_digested != self.steps

    @property
    def may_have_learned_before(self) -> bool:
        """Whether there were calls of `learn` before the last, whose steps may be uncounted."""
        if self.steps_at_start:
            return True
        if self.is_ars:
            return False
        if self.is_off_policy:
            each, between = self.data["gradient_steps"], self.data["train_freq"][0]
            steps_per_update = 1 if each < 0 else self.width * between / max(each, 1)
        else:
            steps_per_update = self.width * self.data["n_steps"] / self.data.get("n_epochs", 1)
        return bool(self.data["_n_updates"] * steps_per_update > self.steps)

    @property
    def may_have_had_vec_normalize(self) -> bool:
        """False if the traces rule out even one that scaled only rewards."""
        seen, original = self.seen, self.original
        if original is None or seen is None or not self.is_off_policy:
            return original is not None
        return np.array_equal(seen, original)

    def _batch(self, name: str) -> Any:
        batch = self.data.get(name)
        return batch if isinstance(batch, np.ndarray) else None


def training_wrappers(model: Any) -> list[Any]:
    """The wrappers of the environment that a model holds."""
    layers = all_layers(vars(model).get("env"))
    return [layer for layer in layers if inside(layer) is not None]
