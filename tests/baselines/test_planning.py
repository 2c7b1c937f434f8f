"""The `qp` and `mpc` baselines."""

import numpy as np
import pytest
from scipy.optimize import minimize

from exactgym import NotApplicableError, Outcome, Stage, Start, TooLargeError, baseline
from exactgym.baselines.moments import expected_cost
from exactgym.baselines.planning.quadratic import QuadraticProgram
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import act, exact_cost, random_tasks, scalar, two_valleys, u, x
from tests.reference.tree_qp import tree_value


@pytest.mark.parametrize("name", ["qp", "mpc"])
def test_without_chance_a_plan_is_optimal(name):
    task = task_of("MultiVenueLOB-v0", depths=[[10, 14, 6]], spreads=[0, 5, 0])
    optimum = tree_value(task.problem, 0, 0, task.start.state)
    agent = baseline(name, task)
    assert exact_cost(agent) == pytest.approx(optimum, rel=1e-9)
    assert act(agent, 0, [0], [task.start.state])[0, 1] == pytest.approx(0, abs=1e-9)


def test_fixed_trades_with_open_production_solve_the_two_stage_program():
    task = task_of("Electricity-v0", periods=2)

    def cost(trades):
        first, second = 1000 * trades
        shortfall = 6000 + np.array([-2, 0, 2]) * 1000 * np.sqrt(12) - first - second
        ending = np.where(shortfall > 0, 1 / (1 / 0.002 + 1 / 100), 100) * shortfall**2
        trading = first * (20 + 0.2 * first) + second * (20 + 4e-5 * first + 0.2 * second)
        return trading + ending @ [0.25, 0.5, 0.25]

    best = minimize(cost, [-1, -1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-7})
    agent = baseline("qp", task)
    assert agent.schedule[:, 0] == pytest.approx(1000 * best.x, rel=1e-6)
    assert agent.expected_cost == pytest.approx(best.fun, rel=1e-9)
    assert exact_cost(agent) == pytest.approx(best.fun, rel=1e-9)


def test_without_recourse_production_is_fixed_too():
    agent = baseline("qp", "Electricity-v0", recourse=False)
    assert agent.schedule.shape == (5, 1)
    assert exact_cost(agent) == pytest.approx(expected_cost(agent.task.problem, agent.schedule))
    assert agent.expected_cost > 100 * 24 * 1000**2  # All the demand's variance is imbalance.


def test_a_moving_price_leaves_the_schedule_as_it_is():
    moving = baseline("qp", task_of("LOB-v0", price=50, price_volatility=3))
    assert moving.schedule == pytest.approx(baseline("qp", "LOB-v0").schedule, abs=1e-6)
    assert moving.expected_cost == pytest.approx(21251.3744527 + 50 * 10_000, rel=1e-12)


def test_one_plan_serves_a_random_start():
    start = Start([0.0], high=[6.0], zero_probabilities=[0.5])  # Mean 1.5, variance 3.75.
    problem = scalar([Stage(cost=(x - u) ** 2, subject_to=[u >= -9, u <= 9])], start=start)
    agent = baseline("qp", problem)
    assert (agent.schedule[0, 0], agent.expected_cost) == pytest.approx((1.5, 3.75))


def test_a_clipped_plan_is_preferred_to_a_safe_one_that_does_nothing():
    stage = Stage(cost=(u - 1) ** 2, subject_to=[u >= 0, u <= x])
    agent = baseline("qp", scalar([stage], start=Start([0.0], high=[4.0])))
    assert agent.schedule[0, 0] == pytest.approx(1)
    assert agent.expected_cost is None


def test_replanning_begins_as_the_fixed_plan_does():
    task = task_of("LOB-v0")
    first = act(baseline("mpc", task), 0, task.start.modes, [task.start.state])
    assert first[0] == pytest.approx(baseline("qp", task).schedule[0], rel=1e-9)


@pytest.mark.parametrize("name", ["qp", "mpc"])
def test_a_concave_cost_is_descended_to_its_valley(name):
    assert exact_cost(baseline(name, two_valleys())) == pytest.approx(-4.6)


@pytest.mark.parametrize("options", [{}, {"whole": True}, {"semidefinite": True}], ids=str)
def test_on_random_problems_a_plan_costs_what_it_says_and_no_less_than_the_optimum(options):
    stated = 0
    for task, optimum in random_tasks(0, 12, **options):
        floor = optimum - 1e-6 * (1 + abs(optimum))
        assert exact_cost(baseline("mpc", task)) >= floor
        try:
            agent = baseline("qp", task)
        except NotApplicableError:
            continue
        assert exact_cost(agent) >= floor
        if agent.expected_cost is not None:
            stated += 1
            assert exact_cost(agent) == pytest.approx(agent.expected_cost, rel=1e-6, abs=1e-6)
    assert stated >= 4


def test_a_batch_of_programs_is_solved_as_each_is_alone():
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(7, 7)), rng.normal(size=(4, 7))
    program = QuadraticProgram(root.T @ root, rows, np.zeros((0, 7)), parameters=3)
    y = rng.normal(size=(200, 3))
    alone = np.vstack([program.minimise(row[None]) for row in y])
    assert program.minimise(y) == pytest.approx(alone, abs=1e-8)


def test_a_problem_that_needs_feedback_has_no_fixed_schedule():
    noise = Stage(
        cost=u**2,
        subject_to=[u >= -1, u <= 1],
        outcomes=[Outcome(0.5, [x], mode=0), Outcome(0.5, [x], mode=1)],
    )
    opposed = [Stage(subject_to=[u >= 1, u <= 2]), Stage(subject_to=[-u >= 1, -u <= 2])]
    with pytest.raises(NotApplicableError, match="no fixed schedule"):
        baseline("qp", scalar([noise, opposed]))


@pytest.mark.parametrize("name", ["qp", "mpc"])
def test_under_unstable_dynamics_a_plan_is_optimal_or_refused(name):
    stage, value = Stage(cost=x**2 + u**2, next_state=[3 * x + u]), 0.0
    for _ in range(10):
        value = 1 + 9 * value / (1 + value)
    assert exact_cost(baseline(name, scalar([stage] * 10))) == pytest.approx(value, rel=1e-9)
    with pytest.raises(NotApplicableError, match="lost to rounding"):
        baseline(name, scalar([stage] * 16))


def test_an_expected_cost_that_is_lost_to_rounding_is_not_given():
    near, far = (
        baseline("qp", task_of("Electricity-v0", periods=2, start=[held, 20, held + 6000]))
        for held in (0, 1e9)
    )
    assert far.schedule == pytest.approx(near.schedule, rel=1e-6)
    assert near.expected_cost == pytest.approx(exact_cost(far), rel=1e-9)
    assert far.expected_cost is None


def test_plans_that_are_too_large_are_refused_with_the_limit():
    with pytest.raises(TooLargeError, match="501 actions is too costly to make at each of 501"):
        baseline("mpc", "LOBHighFrequency-v0")
    with pytest.raises(TooLargeError, match="max_variables is 10"):
        baseline("mpc", "LOB-v0", max_variables=10)
    with pytest.raises(TooLargeError, match="3,001 actions"):
        baseline("qp", task_of("Electricity-v0", periods=3000))


def giving_up(flag):
    return lambda H, f, A, b, **options: (0 * f, 0.0, flag, {"lam": 0 * b})


@pytest.mark.parametrize("flag", [-2, -4, -5])
@pytest.mark.parametrize("name", ["qp", "mpc"])
def test_a_plan_is_still_optimal_where_daqp_gives_up(name, flag, monkeypatch):
    task = task_of("MultiVenueLOB-v0", depths=[[10, 14, 6]], spreads=[0, 5, 0])
    optimum = tree_value(task.problem, 0, 0, task.start.state)
    monkeypatch.setattr("daqp.solve", giving_up(flag))
    assert exact_cost(baseline(name, task)) == pytest.approx(optimum, rel=1e-9)


def test_where_daqp_gives_up_only_an_infeasible_program_has_no_minimiser(monkeypatch):
    monkeypatch.setattr("daqp.solve", giving_up(-2))
    between = np.array([[1.0, 0, -1], [0, -1, 1]])  # The least v² with y0 <= v <= y1.
    program = QuadraticProgram(np.diag([0.0, 0, 1]), between, np.zeros((0, 3)), 2)
    found = program.minimise(np.array([[1.0, 2], [2, 1], [-1, 1]]))
    assert found[:, 0] == pytest.approx([1, np.nan, 0], nan_ok=True)


@pytest.mark.parametrize(("flag", "cause"), [(-2, "cycled"), (-4, "iteration limit")])
def test_when_every_solver_fails_the_error_names_the_cause(flag, cause, monkeypatch):
    monkeypatch.setattr("daqp.solve", giving_up(flag))
    monkeypatch.setattr("scipy.optimize.nnls", lambda A, b, maxiter: (np.zeros(A.shape[1]), 1.0))
    with pytest.raises(NotApplicableError, match=cause):
        baseline("qp", scalar([Stage(cost=u**2, subject_to=[u >= 1, u <= 2])]))
