"""What learners need for discrete actions. Model files name this module: it may not move."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from exactgym._support.arrays import Bools

_REMEMBERED_STEPS = 400
"""Of all environments at once. Two default episodes, so that no part of an episode dominates."""


class MaskedQPolicy(DQNPolicy):
    """Takes the allowed action with the highest value."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Bools | None = None,
    ) -> tuple[Any, Any]:
        inputs, is_batch = self.obs_to_tensor(observation)
        with torch.no_grad():
            values = self.q_net(inputs).cpu().numpy()
        if action_masks is not None:
            values = np.where(action_masks, values, -np.inf)
        actions = values.argmax(axis=1)
        return actions if is_batch else actions.squeeze(axis=0), state


class MaskedDQN(DQN):
    """SB3's DQN, whose `predict` takes masks.

    It learns without them. The environment replaces a forbidden action by an allowed one, so each
    value in the maximum of a target is that of an allowed action, and none is left untrained.
    """

    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": MaskedQPolicy}
    policy: MaskedQPolicy

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Bools | None = None,
    ) -> tuple[Any, Any]:
        if action_masks is None:
            return super().predict(observation, state, episode_start, deterministic)
        return self.policy.predict(observation, state, action_masks=action_masks)


class CentredRewards(VecNormalize):
    """Measures rewards from their recent mean, in units of a return's recent deviation.

    Without an end, values are about the mean reward / (1 - gamma), which dwarfs the differences
    between actions. A shift changes no policy's rank unless policies can end an episode early.
    """

    def __init__(self, envs: VecEnv, **arguments: Any) -> None:
        super().__init__(envs, **arguments)
        self._steps, self._mean, self._variance = 0, 0.0, 1.0

    def _update_reward(self, reward: Any) -> None:
        self._steps += 1
        # A rate above 1 / steps forgets the costs of the first, random policy sooner.
        rate = max(2 / (self._steps + 1), 1 / _REMEMBERED_STEPS)
        self._mean += rate * (float(reward.mean()) - self._mean)
        self._variance += rate * (float(np.square(reward - self._mean).mean()) - self._variance)

    def normalize_reward(self, reward: Any) -> Any:
        terms = 1 / max(1 - self.gamma**2, 1 / _REMEMBERED_STEPS)
        deviation = np.sqrt(terms * self._variance) or 1.0
        return ((reward - self._mean) / deviation).astype(np.float32)
