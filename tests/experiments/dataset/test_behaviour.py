"""A dataset says how likely its actions were, and what its behaviour truly costs."""

import numpy as np
import pytest
from scipy import stats

from exactgym import FiniteProblem
from exactgym.envs.lookup import make, task_of
from exactgym.experiments.dataset import _behaviour, write_dataset
from tests.experiments.dataset.test_dataset import store  # noqa: F401
from tests.scoring.test_finite import cost_of, random_arrays
from tests.scoring.toys import guessing_problem

NOISE = 0.3


def test_a_finite_behaviour_has_its_exact_chances_and_cost():
    transitions, costs = random_arrays(np.random.default_rng(0))
    allowed = np.ones_like(costs, dtype=bool)
    allowed[::2, 0] = False
    problem = FiniteProblem.from_arrays(transitions, np.where(allowed, costs, np.inf), horizon=4)
    dataset = write_dataset(task_of(problem, observe="state"), "naive", episodes=30, noise=NOISE)
    cheapest = np.eye(3)[np.where(allowed, costs, np.inf).argmin(axis=1)]
    chances = (1 - NOISE) * cheapest + NOISE * allowed / allowed.sum(axis=1, keepdims=True)
    for episode in dataset:
        expected = chances[episode.observations[:-1, 1], episode.actions]
        np.testing.assert_allclose(np.exp(episode.infos["log_probability"][:-1]), expected)
    behaviour = dataset.storage.metadata["exactgym"]["behaviour"]
    assert behaviour["exact"]
    assert behaviour["cost"] == pytest.approx(cost_of(chances, transitions, costs, horizon=4))


def test_noise_on_real_actions_has_its_density_and_a_chance_at_the_edges():
    dataset = write_dataset(guessing_problem(), "naive", episodes=200, noise=0.8)
    actions = np.concatenate([episode.actions[:, 0] for episode in dataset])
    logs = np.concatenate([episode.infos["log_probability"][:-1] for episode in dataset])
    law, is_edge = stats.norm(0, 0.8), np.abs(actions) == 1
    assert is_edge.any()
    np.testing.assert_allclose(logs, np.where(is_edge, law.logsf(1), law.logpdf(actions)), 1e-6)
    squares = 16 * (law.expect(np.square, lb=-1, ub=1) + 2 * law.sf(1))  # A guess is 4 × action.
    low, high = dataset.storage.metadata["exactgym"]["behaviour"]["interval"]
    assert low < 4 * squares + 0.75 < high


def test_a_behaviour_whose_chances_are_unknown_has_none():
    dataset = write_dataset(guessing_problem(), "random", episodes=2)
    assert "log_probability" not in dataset[0].infos
    assert not dataset.storage.metadata["exactgym"]["behaviour"]["exact"]


def test_the_oracle_keeps_the_true_belief_when_noise_replaces_its_actions():
    task = task_of("LostSalesHidden-v0", means=[0.3, 1.5], discount=0.8)
    behaviour, env = _behaviour(task, "oracle", None, noise=1.0, seed=0), make(task).unwrapped
    behaviour.policy.reset()
    rng, (observation, _) = np.random.default_rng(0), env.reset(seed=0)
    for stage in range(20):
        _, modes, beliefs = env._where()
        wanted = behaviour.policy(stage, observation[None])
        np.testing.assert_allclose(behaviour.policy.memory.beliefs, beliefs)
        observation, *_ = env.step(behaviour.with_noise(stage, modes, beliefs, wanted, rng)[0])
