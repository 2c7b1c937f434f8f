"""An SB3 policy as an agent that takes the environment's own observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from exactgym._support.arrays import Floats
from exactgym._support.files import PathLike, writing
from exactgym.baselines.learned.model_file import Manifest
from exactgym.baselines.learned.scaling import critic_unit
from exactgym.envs.simulation.task import Task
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
    """

    policy: BasePolicy
    cost_unit: float | None
    steps: int
    normalizer: VecNormalize | None = None
    manifest: Manifest | None = None
    archive: bytes | None = None

    @classmethod
    def of(cls, model: BaseAlgorithm, task: Task) -> LearnedAgent:
        """A view of a live SB3 model, behind the `VecNormalize` that it trains with, if any."""
        normalizer = model.get_vec_normalize_env()
        unit = critic_unit(model.policy, normalizer, task.cost_scale)
        return cls(model.policy, unit, model.num_timesteps, normalizer)

    @property
    def is_deterministic(self) -> bool:
        """Whether the action depends on the present observation alone."""
        return not hasattr(self.policy, "lstm_actor")

    @property
    def has_critic(self) -> bool:
        """Whether `critic` can answer."""
        valued = isinstance(self.policy, ActorCriticPolicy) or hasattr(self.policy, "critic_target")
        return valued and self.is_deterministic and self.cost_unit is not None

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Any]:
        """The action for one observation or a batch, and the next recurrent state."""
        return self.policy.predict(self._inputs(observation), state, episode_start, deterministic)

    def critic(self, observations: ArrayLike) -> Floats:
        """The physical cost that the critic expects from each observation to the end.

        A critic of actions is asked about the policy's own action, and its networks are averaged.
        """
        if not self.has_critic or self.cost_unit is None:
            raise NotApplicableError("this model has no critic that values single observations")
        policy: Any = self.policy
        inputs, _ = policy.obs_to_tensor(self._inputs(observations))
        with torch.no_grad():
            if isinstance(policy, ActorCriticPolicy):
                values = policy.predict_values(inputs)
            else:
                actions = policy(inputs, deterministic=True)
                values = torch.cat([q.flatten(1) for q in policy.critic(inputs, actions)], dim=1)
        return -self.cost_unit * values.mean(dim=1).cpu().numpy().astype(np.float64)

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
