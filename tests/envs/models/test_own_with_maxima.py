"""A problem with maxima, and with noise before its first decision, wherever an agent meets it."""

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import Noise, Problem, Stage, maximum, variables
from exactgym.experiments.dataset import write_dataset

NEEDS, CHANCES = [3.0, 5.0, 9.0], [0.5, 0.25, 0.25]


def cost(staff, hire, need, largest):
    return staff + largest(2 * hire, -hire) + largest(0, need - staff - hire) ** 2


@pytest.fixture(scope="module")
def problem():
    staff, hire = variables("staff", "hire")
    day = Stage(
        cost=cost(staff, hire, Noise("need", NEEDS, CHANCES), maximum),
        subject_to=abs(hire) <= 3,
        next_state=staff + hire,
    )
    return Problem.from_stages([day] * 2, states=staff, actions=hire, discount=0.5, start=[4])


def test_an_episode_draws_each_need_by_its_chance_and_charges_the_written_cost(problem):
    count, hires = 4000, np.linspace(-3, 3, 4000)
    options = {"problem": problem, "action_mode": "physical"}
    envs = gym.make_vec("exactgym/LQ-v1", count, **options)
    assert envs.single_action_space.shape == (1,)
    assert envs.reset(seed=0)[0].shape == (count, 4)  # The clock, the mode, the staff and the need.
    for stage in range(2):
        paid = envs.step(hires[:, None])[-1]["cost"]
        written = [0.5**stage * cost(4 + stage * hires, hires, need, np.maximum) for need in NEEDS]
        matches = np.isclose(written, paid)
        assert matches.any(axis=0).all()
        told_apart = matches.sum(axis=0) == 1
        told_apart &= 4 + (stage + 1) * hires < 5
        assert matches[:, told_apart].mean(axis=1) == pytest.approx(CHANCES, abs=0.06)


def test_the_solution_speaks_of_the_written_action_only(problem, tmp_path):
    exactgym.solve(problem).save(tmp_path / "saved.zip")
    solution = exactgym.Solution.load(tmp_path / "saved.zip")
    # On the last day, hiring stops where 2 = 2 · (need − staff − hire).
    assert solution.action(1, 0, [4, 7]) == pytest.approx([2])
    assert solution.q_value(1, 0, [4, 7], [-1]) == pytest.approx(0.5 * cost(4, -1, 7, max))
    assert {len(region.policy) for region in solution.regions(1, 0)} == {1}
    assert solution.verify(samples=20).passed


def test_a_dataset_holds_the_written_action_only(problem, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episode = write_dataset(problem, episodes=1)[0]
    assert (episode.actions.shape, episode.infos["optimal_action"].shape) == ((2, 1), (3, 1))


def test_playing_costs_what_the_score_and_the_fixed_plan_say(problem):
    envs = gym.make_vec("exactgym/LQ-v1", 4000, problem=problem)
    env = gym.make("exactgym/LQ-v1", problem=problem)
    for name in ("oracle", "qp"):
        agent = exactgym.baseline(name, env)
        score = exactgym.score(agent, env)
        expected = score.optimal_cost + score.regret
        observations, total = envs.reset(seed=0)[0], 0
        for _ in range(problem.n_stages):
            observations, *_, info = envs.step(agent.predict(observations)[0])
            total += info["cost"]
        assert total.mean() == pytest.approx(expected, abs=4 * total.std() / 4000**0.5 + 1e-5)
        assert getattr(agent, "expected_cost", None) in (None, pytest.approx(expected, rel=1e-6))
