"""The `mpc` baseline over sampled scenarios, and baselines' options in an agent's spec."""

import numpy as np
import pytest

import exactgym
from exactgym import InputError, NotApplicableError, Outcome, Stage, TooLargeError, baseline
from exactgym.baselines.catalog import baseline_in
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import act, exact_cost, scalar, two_valleys, u, x
from tests.reference.tree_qp import tree_value


def test_a_newsvendor_orders_the_critical_quantile_of_the_demand():
    """A shortage costs 3 and a leftover 1, so it is the 75% quantile of 1, ..., 10."""
    order = Stage(subject_to=[u >= 0], outcomes=[Outcome(0.1, [u - d]) for d in range(1, 11)])
    settle = Stage(cost=exactgym.maximum(x, -3 * x), subject_to=[u == 0])
    agent = baseline("mpc", scalar([order, settle]), scenarios=10)
    assert act(agent, 0, [0], [[0.0]])[0, 0] == pytest.approx(8, abs=1e-6)


def test_with_two_stages_the_plan_is_optimal_in_every_mode():
    market = {"prices": [[20, 30], [0, 90]], "transitions": [[0.75, 0.25], [0.25, 0.75]]}
    task = task_of("Battery-v0", **market, duration=2, stored=0.5, wear=30)
    agent = baseline("mpc", task, scenarios=4)
    for mode in range(2):
        optimum = tree_value(task.problem, 0, mode, task.start.state)
        assert exact_cost(agent, mode) == pytest.approx(optimum, rel=1e-6)


def test_each_future_follows_the_chain_to_the_end():
    cycle = np.roll(np.eye(3), 1, axis=1)
    prices = np.random.default_rng(0).uniform(0, 100, (6, 3))
    task = task_of("Battery-v0", prices=prices, transitions=cycle, duration=6)
    agent = baseline("mpc", task, scenarios=2)
    for mode in range(3):
        optimum = tree_value(task.problem, 0, mode, task.start.state)
        assert exact_cost(agent, mode) == pytest.approx(optimum, rel=1e-6)


def test_an_action_does_not_depend_on_the_batch_that_it_is_asked_in():
    agent = baseline("mpc", "Battery-v0", scenarios=5)
    modes, states = [3, 1, 3], [[0.5], [2.0], [3.5]]
    alone = [act(agent, 15, [mode], [state])[0] for mode, state in zip(modes, states, strict=True)]
    assert act(agent, 15, modes, states) == pytest.approx(np.array(alone), abs=1e-6)


def test_what_cannot_be_planned_over_scenarios_is_refused_with_the_cause():
    with pytest.raises(NotApplicableError, match="convex"):
        baseline("mpc", two_valleys(), scenarios=2)
    with pytest.raises(TooLargeError, match="1,000,000 scenarios"):
        baseline("mpc", "Battery-v0", scenarios=10**6)
    with pytest.raises(InputError, match="scenarios"):
        baseline("mpc", "Battery-v0", scenarios=0)
    with pytest.raises(InputError, match="not both"):
        baseline("mpc", "Battery-v0", scenarios=2, recourse=True)


def test_a_spec_gives_a_baseline_its_options_and_leaves_a_module_of_that_name_alone():
    options = {"resolution": [50, 10], "interpolation": "linear"}
    assert baseline_in("grid:resolution=[50,10],interpolation=linear") == ("grid", options)
    assert baseline_in("mpc") == ("mpc", {})
    assert baseline_in("mpc:MyAgent") is None
