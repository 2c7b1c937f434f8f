"""An SB3 policy as an agent that takes the environment's own observations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from exactgym._support.arrays import Bools, Floats
from exactgym._support.files import PathLike, writing
from exactgym._support.signatures import parameters_of
from exactgym.baselines.learned.critic import UNKNOWN_SCALE, expected_rewards, obstacle_to_reading
from exactgym.baselines.learned.model_file import Manifest
from exactgym.baselines.learned.scaling import critic_unit
from exactgym.baselines.learned.traces import Traces, training_wrappers
from exactgym.envs.lookup.maps import may_change_rewards
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import NotApplicableError


@dataclass(frozen=True, eq=False, repr=False)
class LearnedAgent:
    """A trained policy together with the normalisation that it was trained behind.

    Attributes:
        policy: The SB3 policy.
        cost_unit: The physical cost that one unit of the critic's output stands for, if known.
        steps: The environment steps that it was trained for.
        normalizer: What observations pass through first, unless the network holds that itself.
        manifest: What `train` recorded. None for a model trained elsewhere.
        archive: The bytes that `save` writes.
        gamma: The discount that it was trained with.
        notes: What its score should say about its file.
    """

    policy: BasePolicy
    cost_unit: float | None
    steps: int
    normalizer: VecNormalize | None = None
    manifest: Manifest | None = None
    archive: bytes | None = None
    gamma: float | None = 1.0
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: BaseAlgorithm, task: BaseTask) -> LearnedAgent:
        """A view of a live SB3 model, behind the `VecNormalize` that it trains with, if any."""
        normalizer, traces = model.get_vec_normalize_env(), Traces(vars(model))
        lost = normalizer is None and traces.may_have_had_vec_normalize
        # For evaluating, users switch the scaling off on the wrapper that they load.
        lost |= normalizer is not None and traces.seen is None and not normalizer.norm_reward
        lost |= any(map(may_change_rewards, training_wrappers(model)))
        unit = None if lost else critic_unit(model.policy, normalizer, task.cost_scale)
        gamma = getattr(model, "gamma", None)
        return cls(model.policy, unit, model.num_timesteps, normalizer, gamma=gamma)

    @classmethod
    def of_ours(cls, policy: BasePolicy, manifest: Manifest, archive: bytes) -> LearnedAgent:
        """An agent that `train` made."""
        gamma = manifest.settings.get("gamma", 1.0)
        return cls(policy, manifest.cost_unit, manifest.steps, None, manifest, archive, gamma)

    @property
    def is_deterministic(self) -> bool:
        """Whether the action depends on the present observation alone."""
        return not hasattr(self.policy, "lstm_actor")

    @property
    def obstacle_to_critic(self) -> str:
        """Why `critic` cannot be set against the true cost-to-go, or ""."""
        obstacle = obstacle_to_reading(self.policy, self.gamma)
        return obstacle or (UNKNOWN_SCALE if self.cost_unit is None else "")

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
        action_masks: Bools | None = None,
    ) -> tuple[NDArray[Any], Any]:
        """The action for one observation or a batch, and the next recurrent state.

        A policy that can obey masks, as those of `train` can, takes only an allowed action.
        """
        predict: Any = self.policy.predict
        if any(each.name == "action_masks" for each in parameters_of(predict)):
            predict = partial(predict, action_masks=action_masks)
        return predict(self._inputs(observation), state, episode_start, deterministic)

    def critic(self, observations: ArrayLike) -> Floats:
        """The critic's output in units of physical cost. See `obstacle_to_critic`."""
        if self.cost_unit is None:
            raise NotApplicableError(f"this model's critic cannot be read: {UNKNOWN_SCALE}")
        return -self.cost_unit * expected_rewards(self.policy, self._inputs(observations))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a model file: a zip that `load` reads, and that SB3 itself opens."""
        if self.archive is None:
            raise NotApplicableError("only agents made by `train` are saved here; use model.save")
        with writing(path, overwrite=overwrite) as file:
            file.write(self.archive)

    def __repr__(self) -> str:
        made = self.manifest
        what = f"{made.algo} on {made.environment}" if made else type(self.policy).__name__
        return f"LearnedAgent({what}, {self.steps:,} steps)"

    def _inputs(self, observations: ArrayLike) -> Any:
        raw = np.asarray(observations)
        return raw if self.normalizer is None else self.normalizer.normalize_obs(raw)
