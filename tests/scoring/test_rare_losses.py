"""The search of the tails: when a score takes it, and that it is unbiased."""

import numpy as np
import pytest
from scipy import stats

from exactgym import Outcome, Problem, Stage, Start, baseline, score, variables
from exactgym.envs.lookup import task_of
from exactgym.scoring.evaluation import evaluate
from tests.scoring.toys import guessing, guessing_problem

SEARCHED, NOT_SEARCHED = "the tails were searched", "not searched for"


def zeros(observations):
    return np.zeros(len(observations))


def walk(stages, start=(0.0,)):
    """A fair walk of steps 0 and 1, to be guessed at each stage. An error costs its square."""
    place, guess = variables("place", "guess")
    stage = Stage(
        cost=(guess - place) ** 2 + 1,
        subject_to=[guess >= -100, guess <= 100],
        outcomes=[Outcome(0.5, [place]), Outcome(0.5, [place + 1])],
    )
    problem = Problem.from_stages([stage] * stages, states=[place], actions=[guess], start=start)
    return task_of(problem, action_mode="physical")


def capped(task, most):
    """Optimal, but for the states beyond `most`."""
    return lambda observations: np.minimum(task.decode(observations)[2], most)


def assert_unbiased(results, truth, relative_error):
    regrets = [each.regret for each in results]
    assert all(SEARCHED in each.note and each.method == "sampled" for each in results)
    assert abs(np.mean(regrets) - truth) < 3.5 * stats.sem(regrets) < relative_error * truth


def test_a_loss_at_the_end_of_a_long_run_of_bad_luck_is_measured_without_bias():
    task, places = walk(20), np.arange(20)
    by_stage = stats.binom.pmf(places, places[:, None], 0.5) @ np.maximum(places - 17, 0) ** 2
    agent = capped(task, 17)
    results = [score(agent, task, episodes=4000, seed=seed, batched=True) for seed in range(12)]
    assert by_stage.sum() < 1e-4
    assert_unbiased(results, by_stage.sum(), 0.1)
    assert np.mean([each.by_stage for each in results], 0) == pytest.approx(by_stage, rel=0.15)


def test_a_loss_at_the_edge_of_a_random_start_is_measured_without_bias():
    task = walk(1, Start([0.0], high=[1.0]))
    agent = capped(task, 1 - 1e-3)
    results = [score(agent, task, episodes=2000, seed=seed, batched=True) for seed in range(20)]
    assert_unbiased(results, 1e-9 / 3, 0.2)


def test_the_random_baseline_is_searched_without_bias_and_alike_each_time():
    target, guess = variables("target", "guess")
    stage = Stage(
        cost=(guess - target) ** 2 + 1,
        subject_to=[guess >= target - 1 - 1000 * target, guess <= target + 1 + 1000 * target],
        outcomes=[Outcome(1 - 1e-5, [0.0]), Outcome(1e-5, [1.0])],
    )
    task = task_of(Problem.from_stages([stage] * 4, states=[target], actions=[guess], start=[0.0]))
    results = [
        score(baseline("random", task, seed=n), task, episodes=10_000) for n in [*range(12), 0]
    ]
    assert_unbiased(results[:-1], (4 + 3e-5 * (1001**2 - 1)) / 3, 0.05)
    assert results[0] == results[-1]


def test_plain_episodes_are_kept_where_they_will_do():
    task = guessing(stages=30)
    auto = score(zeros, task, episodes=500, batched=True)
    plain = score(zeros, task, episodes=500, batched=True, method="sampled")
    assert (auto.regret, auto.interval) == (plain.regret, plain.interval)
    assert "plain episodes will do" in auto.note


class Remembering:
    is_batched = True
    predict = staticmethod(zeros)

    def reset(self):
        """Its having one says that the agent keeps state."""


@pytest.mark.parametrize(
    ("agent", "options"),
    [(zeros, {"method": "sampled"}), (zeros, {"episodes": 99}), (Remembering(), {})],
)
def test_a_score_that_was_not_searched_says_so(agent, options):
    task = guessing(stages=30, chance=1e-9)
    result = score(agent, task, batched=True, **{"episodes": 200} | options)
    assert result.regret == 0
    assert NOT_SEARCHED in result.note
    assert score(zeros, task, episodes=200, batched=True).regret == pytest.approx(29e-9, rel=0.01)


def test_the_decisions_of_a_search_are_shown_with_weights_that_give_its_score():
    task, shown = walk(20), []
    found = evaluate(
        capped(task, 15), task, episodes=1000, seed=0, batched=True, observe=shown.append
    )
    regret = sum(each.nodes.weights @ each.advantages for each in shown)
    assert SEARCHED in found.score.note
    assert [regret, found.blocks.mean()] == pytest.approx([found.score.regret] * 2)


def test_a_searchs_upper_end_allows_for_a_run_that_was_not_met():
    task = task_of("ElectricityHourly-v0", periods=12)
    found = evaluate(baseline("qp", task), task, episodes=200, seed=0)
    runs, (low, high) = found.blocks, found.score.sampling_interval
    assert len(runs) == 20
    error, t = runs.std(ddof=1) / np.sqrt(20), 2.093024
    assert high - runs.mean() == pytest.approx(error * (t + 3 * (2 * t**2 + 1) / (6 * np.sqrt(20))))
    assert runs.mean() - low < high - runs.mean()


def test_runs_that_are_nearly_equal_get_no_shorter_an_interval_than_equal_ones():
    task = task_of(guessing_problem(18, 1e-3))
    found = evaluate(baseline("qp", task), task, episodes=1000, seed=0)
    regret, (low, high) = found.score.regret, found.score.interval
    assert 1e-12 < stats.sem(found.blocks) / regret < 3e-4
    assert min(regret - low, high - regret) > 2.9 / 1000 * regret
