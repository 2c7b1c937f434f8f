"""Observation statistics kept inside the network, so that a model file stands alone.

Model files name this module and its class: neither may move.
"""

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecNormalize


class Standardize(BaseFeaturesExtractor):
    """clip((observation - mean) / deviation, ±limit). The identity until `absorb` is called."""

    mean: torch.Tensor
    deviation: torch.Tensor
    limit: torch.Tensor

    def __init__(self, observation_space: spaces.Box) -> None:
        (size,) = observation_space.shape
        super().__init__(observation_space, size)
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("deviation", torch.ones(size))
        self.register_buffer("limit", torch.tensor(torch.finfo().max))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((observations - self.mean) / self.deviation).clamp(-self.limit, self.limit)


def absorb(policy: BasePolicy, normalizer: VecNormalize) -> None:
    """Make a policy that was trained behind `normalizer` take raw observations from now on."""
    if not normalizer.norm_obs:
        return
    statistics = normalizer.obs_rms
    assert not isinstance(statistics, dict)
    for layer in policy.modules():
        if isinstance(layer, Standardize):
            layer.mean.copy_(torch.as_tensor(statistics.mean))
            layer.deviation.copy_(torch.as_tensor(np.sqrt(statistics.var + normalizer.epsilon)))
            layer.limit.fill_(normalizer.clip_obs)


def critic_unit(
    policy: BasePolicy, normalizer: VecNormalize | None, cost_scale: float
) -> float | None:
    """The physical cost that one unit of the critic's output stands for, if that can be told."""
    if normalizer is None:
        # One of ours that SB3 has loaded is parted from its manifest, which holds the unit.
        return None if policy.features_extractor_class is Standardize else cost_scale
    if not normalizer.norm_reward:
        # One that is frozen may have had its scaling switched off for evaluating.
        return cost_scale if normalizer.training else None
    if normalizer.ret_rms.count < 1:
        return None
    return cost_scale * float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
