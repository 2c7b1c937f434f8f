"""True regret as training goes, in Stable-Baselines3's logger."""

import logging
from typing import Any

from exactgym._support.arrays import as_integer
from exactgym._support.extras import require_extra
from exactgym.envs.lookup import task_of
from exactgym.errors import InputError, NotApplicableError, UnsolvableError
from exactgym.oracle.lq.solution import Solution
from exactgym.scoring import score
from exactgym.scoring.evaluation import solution_of

require_extra("rl", "RegretCallback")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class _InTraining:
    """A model as one of exactgym's own agents, which are spared the trial of their purity."""

    def __init__(self, model: Any) -> None:
        self.predict = model.predict
        self.is_deterministic = not hasattr(model.policy, "lstm_actor")


class RegretCallback(BaseCallback):
    """Scores the model against the optimum while it trains.

    It logs `exactgym/regret`, `exactgym/gap` and `exactgym/cost` before the first update, after
    about every `every` steps, and at the end. The model acts deterministically, behind its own
    normaliser if it has one, and meets the same scenarios each time. Training is not disturbed:
    the weights come out the same with and without this callback. A model that cannot be scored in
    `env` is refused as training starts; a later refusal is logged, and costs only that score.
    Where the optimum is only bounded, the regret is measured from the lower bound, and
    `exactgym/oracle_gap` is how much less it may be.

    Args:
        env: The environment to score in, its id, a problem file or a `Problem`.
        every: Environment steps between two scores, counted over all parallel environments.
        episodes: Episodes for each score, unless the scenarios are few enough to enumerate.
        seed: Fixes those episodes.
        solution: The environment's solution, if it should not be the default one.

    Attributes:
        curve: The pairs (steps, gap) so far.

    Example:
        >>> from stable_baselines3 import PPO
        >>> envs = exactgym.make_sb3_vec_env("LOB-v0", n_envs=8, seed=0)
        >>> callback = exactgym.RegretCallback(envs, every=64, episodes=20)
        >>> model = PPO("MlpPolicy", envs, n_steps=8, n_epochs=1).learn(128, callback)
        >>> [steps for steps, gap in callback.curve]
        [0, 64, 128]
    """

    def __init__(
        self,
        env: Any,
        *,
        every: int = 50_000,
        episodes: int = 1_000,
        seed: int = 0,
        solution: Solution | None = None,
    ) -> None:
        super().__init__()
        self.curve: list[tuple[int, float]] = []
        self._env = env
        task = task_of(env)  # A bad one is refused before any training.
        self._solution = None if solution is None else solution_of(task, solution)
        self._every = as_integer(every, "every", 1)
        self._episodes = as_integer(episodes, "episodes", 2)
        self._seed = as_integer(seed, "seed", 0)
        self._due = 0
        self._has_scored = False

    def _on_training_start(self) -> None:
        self._due, self._has_scored = self.model.num_timesteps, False
        self.curve = [point for point in self.curve if point[0] < self._due]

    def _on_rollout_start(self) -> None:
        # An update has just ended, so the policy has learned from exactly the steps counted.
        if self.model.num_timesteps >= self._due:
            self._record()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._record()

    def _record(self) -> None:
        steps = self.model.num_timesteps
        self._due = (steps // self._every + 1) * self._every
        agent = _InTraining(self.model)
        try:
            result = score(
                agent, self._env, episodes=self._episodes, seed=self._seed, solution=self._solution
            )
        except (InputError, NotApplicableError, UnsolvableError) as error:
            if not self._has_scored:
                raise
            logging.getLogger("exactgym").warning("No score at %d steps: %s", steps, error)
            return
        self._has_scored = True
        if self.curve and self.curve[-1][0] == steps:
            self.curve.pop()
        self.curve.append((steps, result.gap))
        for name in ("regret", "gap", "cost"):
            self.logger.record(f"exactgym/{name}", getattr(result, name))
        if result.error_bound > 0:
            self.logger.record("exactgym/oracle_gap", result.oracle_gap)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
