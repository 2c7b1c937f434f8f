"""How the learners explore. The settings name this module and its classes for RL Zoo.

Random numbers come from the global generators, since those are what SB3 seeds.
"""

import math
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch.utils.hooks import RemovableHandle

from exactgym._support.arrays import Floats
from exactgym.errors import InputError

_SAC_FIRST_DEVIATION = 0.02


class NoiseDecay(BaseCallback):
    """Lowers the deviation of the exploration noise geometrically, from `first` to `last`.

    Left to PPO, the deviation collapses before the policy has its shape. Held up by an entropy
    bonus, it leaves a bias: action maps curve, so the best mean action under noise is not the best
    action without it.

    For SAC and TD3 it is noise added to the action, and each draw is kept for `hold` steps. Where
    one small decision hardly moves the return, a run of them does, and a critic that learns from
    returns of `hold` steps can see it.

    With discrete actions, the weight of PPO's entropy bonus falls instead.
    """

    def __init__(self, first: float, last: float, hold: int = 1) -> None:
        super().__init__()
        self._first, self._last, self._hold = first, last, hold

    def _init_callback(self) -> None:
        model: Any = self.model
        if not isinstance(model, OnPolicyAlgorithm):
            model.action_noise = _HeldNoise((model.n_envs, *model.action_space.shape), self._hold)

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        deviation = self._last * (self._first / self._last) ** model._current_progress_remaining
        if not isinstance(model.action_space, Box):
            model.ent_coef = deviation
        elif isinstance(model, OnPolicyAlgorithm):
            model.policy.log_std.requires_grad_(False).fill_(math.log(deviation))
        else:
            model.action_noise.deviation = deviation

    def _on_step(self) -> bool:
        return True


class _HeldNoise(ActionNoise):
    """Normal noise for all environments at once, drawn anew every `hold` steps."""

    def __init__(self, shape: tuple[int, ...], hold: int) -> None:
        super().__init__()
        self.deviation, self._hold, self._steps, self._draw = 0.0, hold, 0, np.zeros(shape)

    def __call__(self) -> Floats:
        if self._steps % self._hold == 0:
            self._draw = np.random.standard_normal(self._draw.shape)  # noqa: NPY002
        self._steps += 1
        return self.deviation * self._draw

    def reset(self, indices: Any = None) -> None:
        """A draw outlasts the end of an episode."""


class NaiveStart(BaseCallback):
    """Begins at the action zero, which is the naive rule, by clearing the actor's last layer.

    Random first weights or actions can cost thousands of times the optimum. A critic then spends
    its precision on those costs, and the actor follows its errors. The arguments hold SAC's and
    TD3's actor back while their critic learns; PPO ignores them. SAC must not
    have `use_sde`.

    Args:
        wait: The share of the budget during which only the critic learns.
        actor_rate: The actor's learning rate, as a share of the critic's.
        action_weight: A factor on the critic's first weights of the action. Observations reach it
            with a deviation of one, and actions with that of the noise.
    """

    def __init__(
        self, wait: float = 0.0, actor_rate: float = 1.0, action_weight: float = 1.0
    ) -> None:
        super().__init__()
        self._wait, self._actor_rate, self._action_weight = wait, actor_rate, action_weight
        self._hook: RemovableHandle | None = None

    def _on_training_start(self) -> None:
        model: Any = self.model
        if model.num_timesteps == 0:  # A model that is trained further keeps what it has learned.
            with torch.no_grad():
                self._set_first_weights(model)
        if not isinstance(model, OnPolicyAlgorithm):
            # SB3 gives every optimiser the same rate before each round of updates.
            self._hook = model.actor.optimizer.register_step_pre_hook(self._set_actors_rate)

    def _on_training_end(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def _on_step(self) -> bool:
        return True

    def _set_first_weights(self, model: Any) -> None:
        if isinstance(model, OnPolicyAlgorithm):
            _clear(model.policy.action_net)
            return
        for network in (*model.critic.q_networks, *model.critic_target.q_networks):
            network[0].weight[:, -model.action_space.shape[0] :] *= self._action_weight
        if isinstance(model, SAC):
            actor: Any = model.actor
            _clear(actor.mu, actor.log_std)
            actor.log_std.bias.fill_(math.log(_SAC_FIRST_DEVIATION))
        else:
            _clear(model.actor.mu[-2], model.actor_target.mu[-2])  # The last is the tanh.

    def _set_actors_rate(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        left = self.model._current_progress_remaining
        share = self._actor_rate if 1 - left > self._wait else 0.0
        for group in optimizer.param_groups:
            group["lr"] = share * self.model.lr_schedule(left)


def _clear(*layers: torch.nn.Module) -> None:
    for layer in layers:
        for weights in layer.parameters():
            weights.zero_()


class MirroredPairs(BaseCallback):
    """Has PPO play each scenario twice, with opposite noise, and learn from the difference.

    Neighbouring environments get one seed, and each advantage is measured from its pair's mean.
    What the scenario adds to both returns cancels, and so does the part of the noise's cost that
    is even in the noise. These are common random numbers and antithetic sampling: they need
    environments that can be seeded and whose episodes run in step, but no model of them.
    Discrete actions have no opposite, so the two plays draw theirs independently.
    """

    def _on_training_start(self) -> None:
        model: Any = self.model
        envs: Any = self.training_env
        if not isinstance(self.model, OnPolicyAlgorithm) or model.use_sde or model.n_envs % 2:
            raise InputError("MirroredPairs needs PPO with an even n_envs and without use_sde")
        seeds = np.random.randint(2**62, size=model.n_envs // 2, dtype=np.int64)  # noqa: NPY002
        # `VecEnv.seed` can only give consecutive seeds.
        envs.unwrapped._seeds = seeds.repeat(2).tolist()
        model._last_obs = envs.reset()
        model._last_episode_starts[:] = True

    def _on_rollout_start(self) -> None:
        if isinstance(self.model.action_space, Box):
            self._distribution.sample = self._mirrored_sample

    def _on_rollout_end(self) -> None:
        self._stop_mirroring()
        model: Any = self.model
        pairs = model.rollout_buffer.advantages.reshape(-1, 2)
        pairs -= pairs.mean(axis=1, keepdims=True)

    def _on_training_end(self) -> None:
        self._stop_mirroring()  # Training may have stopped within a rollout.

    def _on_step(self) -> bool:
        return True

    @property
    def _distribution(self) -> Any:
        return self.model.policy.action_dist

    def _stop_mirroring(self) -> None:
        vars(self._distribution).pop("sample", None)

    def _mirrored_sample(self) -> torch.Tensor:
        normal = self._distribution.distribution
        noise = torch.randn_like(normal.mean)
        noise[1::2] = -noise[:-1:2]
        return normal.mean + normal.stddev * noise
