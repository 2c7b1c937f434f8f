"""A dataset's behaviour: an agent with noise, how likely its actions are, and its true value."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.seeding import seeded
from exactgym.baselines.memory import Memory
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.scoring.agents.policy import Policy
from exactgym.scoring.agents.purity import Impure
from exactgym.scoring.player import PurePlayer


class Behaviour:
    """Real actions get Gaussian noise. Whole ones give way to random ones, with that chance."""

    def __init__(self, policy: Policy, noise: float, seed: int) -> None:
        self.policy, self._noise, self._task = policy, noise, policy.wrapped.task
        self._is_real = isinstance(self._task.action_space, Box)
        is_pure = _passes_trial(policy, seed, is_random=False)
        self._draws = policy.has_probabilities and not is_pure
        self._is_memoryless = (
            _passes_trial(policy, seed, is_random=True) if self._draws else is_pure
        )

    @property
    def has_chances(self) -> bool:
        """Whether the chance or the density of each action is known."""
        if self._is_real:
            return self._is_memoryless and self._noise > 0 and self._task.action_mode != "physical"
        return self._is_memoryless and isinstance(self._task.action_space, Discrete)

    def with_noise(
        self, stage: int, modes: Ints, x: Floats, wanted: Floats, rng: np.random.Generator
    ) -> Any:
        """The actions to store and to step with, in the action space."""
        task: Any = self._task
        space, state = task.action_space, (stage, modes, x)
        if not self._is_real:
            is_random = rng.random((len(wanted), 1)) < self._noise
            u = np.where(is_random, task.random(*state, rng), task.to_physical(*state, wanted))
            actions = task.from_physical(*state, u)
            if isinstance(memory := self.policy.memory, Memory):
                # A baseline's next belief must follow from the action that is really taken.
                self.policy.memory = memory._replace(actions=actions)
            return in_space(task, actions)
        noisy = wanted + self._noise * rng.standard_normal(wanted.shape)
        low, high = space.low, space.high
        if task.action_mode == "physical":  # A feasible action may lie outside the space.
            executed = task.to_physical(*state, noisy)
            low, high = np.minimum(low, executed), np.maximum(high, executed)
        return noisy.clip(low, high).astype(space.dtype)

    def log_probabilities(
        self, stage: int, observations: Any, wanted: Floats, actions: Any
    ) -> Floats:
        """Of real actions it is the density, but a chance for an entry at the edge of the space."""
        from scipy.stats import norm

        if not self._is_real:
            chances = self._chances(stage, observations, wanted)
            return np.log(chances[np.arange(len(actions)), actions])
        space, law = self._task.action_space, norm(wanted, self._noise)
        edges = [actions <= space.low, actions >= space.high]
        logs = np.select(edges, [law.logcdf(actions), law.logsf(actions)], law.logpdf(actions))
        return np.asarray(logs.sum(axis=1))

    def as_agent(self, seed: int) -> Any:
        """An agent of batches, or of single observations if it needs those, for a score."""
        rng, task, policy = np.random.default_rng(seed), self._task, self.policy

        def predict(observations: Any, episode_start: Bools) -> Any:
            observations = observations if is_batched else np.asarray(observations)[None]
            stages, modes = task.seen(observations)
            stage = int(stages[0]) if task.process.horizon else int(not episode_start[0])
            wanted = policy(stage, observations)
            x = task.decode(observations)[2] if self._is_real else np.empty((len(modes), 0))
            actions = self.with_noise(stage, modes, x, wanted, rng) if self._noise else wanted
            return actions if is_batched else actions[0]

        def probabilities(observations: Any) -> Floats:
            stage = int(task.seen(observations)[0][0])
            return self._chances(stage, observations, policy(stage, observations))

        is_batched = policy.batched or self._is_memoryless
        members: dict[str, Callable[..., Any]] = {"predict": predict}
        if not self._is_memoryless:
            members["reset"] = policy.reset
        elif self.has_chances and not self._is_real:
            members["probabilities"] = probabilities
        return SimpleNamespace(is_batched=is_batched, **members)

    def _chances(self, stage: int, observations: Any, wanted: Floats) -> Floats:
        """[N, action]: of being executed, so a forbidden one's goes to what replaces it."""
        task, modes = self._task, self._task.seen(observations)[1]
        if self._draws:
            own = self.policy.probabilities(stage, observations)
        else:
            own = np.eye(task.action_space.n)[wanted[:, 0].astype(np.int64)]
        rows, indices = np.nonzero(own)
        state = stage, modes[rows], np.empty((len(rows), 0))
        executed = task.from_physical(
            *state, task.to_physical(*state, indices[:, None].astype(float))
        )
        masks = task.masks(stage, modes)
        chances = self._noise * masks / masks.sum(axis=1, keepdims=True)
        np.add.at(chances, (rows, in_space(task, executed)), (1 - self._noise) * own[rows, indices])
        return np.asarray(chances)


def _passes_trial(policy: Policy, seed: int, *, is_random: bool) -> bool:
    try:
        with seeded(seed):
            PurePlayer(policy, None, seed, is_random=is_random)
    except Impure:
        return False
    return True


def in_space(task: BaseTask, actions: Floats) -> Any:
    """Whole-number actions in the shape and type of their space. Real ones as they are."""
    space = task.action_space
    return actions if space.dtype.kind == "f" else actions.reshape(-1, *space.shape).astype(int)
