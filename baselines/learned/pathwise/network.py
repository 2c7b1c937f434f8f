"""The pathwise learner's network."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn

_FLATTEST = 1e-3
"""A lower rate of the action map is a straight line as far as the network can tell."""


class PathwisePolicy(BasePolicy):
    """Two hidden layers of ReLU units, whose first bias and last layer change with the time left.

    Those are kept at evenly spaced knots, and interpolated between them. An output is proportional
    to the physical distance from the naive action: the environment's curved action map is undone,
    because the optimal policies of these problems are piecewise linear in physical units. The
    untrained policy is the naive rule.

    Args:
        stages: The number of decisions in an episode.
        width: The units of a hidden layer.
        knots: How many sets of weights span the episode.
        gain: The share of a linear action map's range that an output of one stands for.
    """

    mean: Tensor
    deviation: Tensor
    rates: Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        *_: Any,
        stages: int,
        width: int,
        knots: int,
        gain: float,
    ) -> None:
        super().__init__(observation_space, action_space)
        (entries,), (actions,) = observation_space.shape, action_space.shape
        self.knots, self.gain = knots, gain
        # The optimiser works on whole matrices, so each layer's bias is its last column.
        self.first, self.second = _layer(width, entries + knots), _layer(width, width)
        self.last = nn.Parameter(torch.zeros(actions * knots, width + 1))
        self.register_buffer("mean", torch.zeros(entries))
        self.register_buffer("deviation", torch.ones(entries))
        self.register_buffer("rates", torch.zeros(stages, 2, actions, 1))

    def rules(self, clocks: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """For each share of the episode that is left, a map from [entry, N] to [action, N]."""
        stages, entries = len(self.rates), len(self.mean)
        done = ((1 - clocks) * stages).clamp(0, stages - 1)
        positions = done[:, None] * (self.knots - 1) / max(stages - 1, 1)
        hats = (1 - (positions - torch.arange(self.knots)).abs()).clamp(min=0)
        first = self.first[:, :entries] / self.deviation
        biases = 2 * hats @ self.first[:, entries:-1].T + self.first[:, -1] - first @ self.mean
        second = self.second[:, :-1].contiguous(), self.second[:, -1:].contiguous()
        last = torch.einsum(
            "sk,akh->sah", self.gain * hats, self.last.unflatten(0, (-1, self.knots))
        )
        rates = self.rates[done.round().long()].clamp(min=_FLATTEST)
        own = zip(biases[..., None], last[..., :-1], last[..., -1:], rates, strict=True)
        return [
            partial(_act, [(first, bias), second, (weights, offset)], rate)
            for bias, weights, offset, rate in own
        ]

    def forward(self, observations: Tensor) -> Tensor:
        observations = observations.float()
        actions = observations.new_empty(len(observations), self.rates.shape[2])
        clocks, which = observations[:, 0].unique(return_inverse=True)
        for index, rule in enumerate(self.rules(clocks)):
            actions[which == index] = rule(observations[which == index].T).T
        return actions

    def _predict(self, observation: Any, deterministic: bool = True) -> Tensor:
        return self(observation)


def _layer(outputs: int, inputs: int) -> nn.Parameter:
    weights = torch.randn(outputs, inputs) / inputs**0.5
    return nn.Parameter(nn.functional.pad(weights, (0, 1)))


def _act(layers: list[tuple[Tensor, Tensor]], rates: Tensor, values: Tensor) -> Tensor:
    for weights, bias in layers[:-1]:
        values = torch.addmm(bias, weights, values).relu()
    outputs = torch.addmm(layers[-1][1], layers[-1][0], values)
    # The action that goes the share |y|·e⁻ʳ of the way to its bound, at the map's rate r.
    signed = torch.where(outputs < 0, -rates[0], rates[1])
    return torch.log1p(outputs * (signed.sign() * -torch.expm1(-signed.abs()))) / signed
