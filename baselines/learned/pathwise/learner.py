"""The training loop, as an SB3 algorithm, so that SB3's callbacks work with it."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from torch import Tensor

from exactgym.baselines.learned.pathwise.network import PathwisePolicy
from exactgym.baselines.learned.pathwise.scenarios import ScenarioSupply
from exactgym.baselines.learned.pathwise.soap import Soap
from exactgym.envs.differentiable.torch_env import guarded, torch_step
from exactgym.envs.lq.task import Task
from exactgym.errors import TooLargeError

_WARM_UP = 20
"""Updates over which the learning rate rises, while the optimiser's moments are few."""
_LONGEST = 3.0
"""A gradient is cut to this many times the usual length, or one bad batch could undo the rest."""
_PULL = 0.01
"""The penalty on actions beyond ±1, in units of reward. Out there the cost has no gradient."""
_TRIAL_EPISODES, _TRIAL_NOISE = 1024, 0.1
_MOST_OUTPUTS = 512
"""Knots times actions. The optimiser's work grows with its cube."""


class Pathwise(BaseAlgorithm):
    """Each update plays `n_envs` whole episodes, and descends the gradient of their mean cost."""

    policy: PathwisePolicy

    def __init__(self, task: Task, settings: dict[str, Any], seed: int) -> None:
        stages, actions = task.problem.n_stages, task.problem.n_actions
        knots = max(min(settings["knots"], stages, _MOST_OUTPUTS // actions), 1)
        shape = {"stages": stages, "knots": knots} | {k: settings[k] for k in ("width", "gain")}
        super().__init__(PathwisePolicy, None, settings["learning_rate"], shape, device="cpu")
        entries = task.observation_space.shape
        self.observation_space = spaces.Box(-np.inf, np.inf, entries, np.float64)
        self.action_space, self.n_envs, self.seed = task.action_space, settings["n_envs"], seed
        self._task, self._first_rate = task, float(settings["learning_rate"])
        self._arrays = torch_step(task, self.device, torch.float32)
        self._scenarios = ScenarioSupply(task, seed, fat_tails=settings["fat_tails"])
        self.set_logger(Logger(None, []))
        self._setup_model()

    def _setup_model(self) -> None:
        """The network, with its inputs standardised on noisy episodes of the naive rule."""
        self.set_random_seed(self.seed)
        spaces_: Any = self.observation_space, self.action_space
        self.policy = PathwisePolicy(*spaces_, **self.policy_kwargs)
        seen = []

        def noisy(observations: Tensor) -> Tensor:
            seen.append(observations)
            return _TRIAL_NOISE * torch.randn(self._task.problem.n_actions, _TRIAL_EPISODES)

        self._loss([noisy] * self._task.problem.n_stages, _TRIAL_EPISODES)
        self._last_obs = seen[0].T.numpy()  # It shows `score` that no normaliser came between.
        deviation, mean = torch.std_mean(torch.cat(seen, dim=1), dim=1)
        self.policy.mean.copy_(mean)
        self.policy.deviation.copy_(deviation.where(deviation > 1e-4, 1.0))
        self.policy.rates.copy_(torch.tensor(self._task.action_map.rates).mT[..., None])

    def learn(self, total_timesteps: int, callback: Any = None, *_: Any, **__: Any) -> Self:
        stages, weights = self._task.problem.n_stages, list(self.policy.parameters())
        updates = -(-total_timesteps // (self.n_envs * stages))
        clocks = torch.tensor(self._task.view.clock[:-1, 0], dtype=torch.float32)
        optimiser, usual = Soap(weights), np.inf
        self._total_timesteps, callback = total_timesteps, self._init_callback(callback)
        callback.on_training_start(locals(), globals())
        for update in range(updates):
            callback.on_rollout_start()
            with torch.enable_grad():
                self._loss(self.policy.rules(clocks), self.n_envs).backward()
            length = float(torch.nn.utils.clip_grad_norm_(weights, _LONGEST * usual))
            if not np.isfinite(length):
                raise TooLargeError(
                    f"{self._task.name}: after {self.num_timesteps:,} steps the cost or its "
                    "gradient grew past what float32 can hold. Use fewer periods, or dynamics "
                    "that grow less."
                )
            if length > 0:
                clipped = min(length, _LONGEST * usual)
                usual = length if usual == np.inf else 0.9 * usual + 0.1 * clipped
            rise = (update + 1) / max(_WARM_UP, updates / 50)
            optimiser.step(self._first_rate * min(rise, 1) * (1 - update / updates))
            self.num_timesteps += self.n_envs * stages
            if not callback.on_step():
                break
            callback.on_rollout_end()
        callback.on_training_end()
        return self

    def _loss(self, rules: Sequence[Callable[[Tensor], Tensor]], count: int) -> Tensor:
        """The mean cost of fresh episodes, in units of reward."""
        arrays, batch = self._arrays, self._scenarios.draw(count)
        x, actions, costs = torch.tensor(batch.first_states.T, dtype=torch.float32), [], []
        chance = zip(torch.tensor(batch.modes), torch.tensor(batch.branches), strict=True)
        for stage, (modes, branches) in enumerate(chance):
            actions.append(rules[stage](arrays.observe(stage, modes, x)))
            z = arrays.to_physical(stage, modes, x, actions[-1], physical=False)
            z = guarded(self._task, stage, modes, z)
            costs.append(arrays.cost(stage, modes, z))
            x = arrays.move(stage, modes, z, branches)[1]
        weights = torch.tensor(batch.weights / (count * self._task.cost_scale), dtype=torch.float32)
        beyond = (torch.stack(actions).abs() - 1).relu()
        return (weights * torch.stack(costs)).sum() + _PULL * beyond.square().mean()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_task", "_arrays", "_scenarios"]
