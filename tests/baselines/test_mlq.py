"""The `mlq` baseline and its lower bound."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym import NotApplicableError, Stage, Start, baseline
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import exact_cost, random_tasks, scalar, u, x
from tests.reference.tree_qp import tree_value


def test_the_relaxed_value_is_the_optimum_without_inequalities_and_a_lower_bound():
    for task, optimum in random_tasks(1, 30):
        problem, agent = task.problem, baseline("mlq", task)
        free = replace(problem, inequalities=problem.inequalities[:, :, :0])
        slack = 1e-7 * (1 + abs(optimum))
        assert agent.relaxed_value <= optimum + slack <= exact_cost(agent) + 2 * slack
        relaxed = tree_value(free, 0, 0, task.start.state)
        assert agent.relaxed_value == pytest.approx(relaxed, abs=slack)


@pytest.mark.parametrize("ending", [[x == 0], [x <= 0, x >= 0]], ids=["equality", "two bounds"])
def test_a_state_that_must_end_at_zero_is_steered_there_evenly(ending):
    bounds = [u >= -9, u <= 9]
    moving = Stage(cost=u**2, subject_to=bounds, next_state=[x - u])
    problem = scalar([moving] * 3 + [Stage(cost=u**2, subject_to=bounds + ending)], start=[6.0])
    agent = baseline("mlq", problem)
    assert agent.gains[0, 0, 0] == pytest.approx([1 / 3, 0])
    assert (agent.relaxed_value, exact_cost(agent)) == pytest.approx((12, 12))


def test_the_relaxed_value_is_a_mean_over_a_random_start():
    stage = Stage(cost=x**2 + u**2, subject_to=[u >= -1, u <= 1])
    problem = scalar([stage], start=Start([0.0], high=[6.0], zero_probabilities=[0.5]))
    assert baseline("mlq", problem).relaxed_value == pytest.approx(6)


@pytest.mark.parametrize("cost", [u, -(u**2)], ids=["linear", "concave"])
def test_a_relaxation_that_is_unbounded_is_refused_with_its_stage(cost):
    stages = [Stage(cost=c, subject_to=[u >= 0, u <= 1]) for c in (u**2, cost, u**2)]
    with pytest.raises(NotApplicableError, match="unbounded below, from stage 1 in mode 0"):
        baseline("mlq", scalar(stages))


def test_a_book_that_is_not_convex_has_no_relaxation():
    with pytest.raises(NotApplicableError, match="unbounded below"):
        baseline("mlq", task_of("LOB-v0", resilience=1))


def test_books_that_never_recover_cost_as_much_as_one_order_from_their_sum():
    task = task_of("MultiVenueLOB-v0", periods=2, depths=[[10, 10, 10]], resilience=[0, 0, 0])
    assert baseline("mlq", task).relaxed_value == pytest.approx(100**2 / (2 * 30), rel=1e-12)


def test_an_unbounded_mode_that_never_comes_is_no_obstacle():
    stages = [Stage(cost=c, subject_to=[u >= 0, u <= 1]) for c in (u**2 + x, u)]
    agent = baseline("mlq", scalar([stages]))
    assert agent.value(0, [0, 1], [[1.0], [1.0]]).tolist() == [1, -np.inf]
