"""`qp` and `mpc` charge a maximum that chance affects at its mean."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize

from exactgym import Noise, NotApplicableError, Problem, Stage, baseline, maximum, vector
from tests.baselines.helpers import act, exact_cost, scalar, u, x


def newsvendor(settlement):
    order = Stage(
        subject_to=[u >= 0, u <= 20], next_state=[u - Noise("demand", range(1, 11), seen="after")]
    )
    return scalar([order, Stage(cost=settlement, subject_to=[u == 0]), Stage(cost=u**2)])


@pytest.mark.parametrize("name", ["qp", "mpc"])
def test_a_newsvendor_orders_the_critical_quantile(name):
    agent = baseline(name, newsvendor(maximum(x, -3 * x)))
    assert act(agent, 0, [0], [[1.0]])[0, 0] == pytest.approx(8, abs=1e-5)


def test_with_squared_maxima_it_orders_the_expectile():
    """Σ (u − d) over d <= 6 is 3 Σ (d − u) over the rest at u = 123 / 18."""
    agent = baseline("qp", newsvendor(maximum(0, x) ** 2 + 3 * maximum(0, -x) ** 2))
    assert agent.schedule[0, 0] == pytest.approx(123 / 18, abs=5e-3)
    assert agent.expected_cost == pytest.approx(exact_cost(agent), rel=1e-5)


@pytest.mark.parametrize(("gain", "best"), [(0.1, 1.0), (0.9, None)])
def test_a_plan_may_be_bounded_only_by_the_risk_that_it_takes(gain, best):
    """The loss is max(0, u − 1) / 2 on average, and nothing on the mean path."""
    swing = Noise("swing", [-1, 1], seen="after")
    bet = Stage(cost=-gain * u, subject_to=[u >= 0, u <= 1e9], next_state=[swing * u])
    settle = Stage(cost=maximum(0, x - 1), subject_to=[u == 0])
    problem = scalar([bet, settle, Stage(cost=u**2)])
    if best is None:
        with pytest.raises(NotApplicableError, match="unbounded"):
            baseline("qp", problem)
    else:
        assert baseline("qp", problem).schedule[0, 0] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_no_fixed_schedule_costs_less(seed):
    rng = np.random.default_rng(seed)
    demands, yields = rng.uniform(0, 5, (3, 2)), rng.uniform(0.5, 1, 3)
    stock, order = vector("stock", 2), vector("order", 2)
    luck = Noise("luck", np.column_stack([demands, yields]), seen="after")
    left = stock + luck[2] * order - luck[:2]
    cost = 0.1 * order @ order + maximum(0, -4 * left[0], -3 * left[1]) + abs(left[0] - 1)
    day = Stage(cost=cost, subject_to=[order >= -9, order <= 9], next_state=left)
    problem = Problem.from_stages(
        [day] * 3, states=stock, actions=order, start=[1, 2], discount=0.5
    )
    paths = np.array(list(product(range(3), repeat=3)))

    def mean_cost(orders):
        orders = orders.reshape(3, 2)
        a, b = np.add([1, 2], (yields[paths, None] * orders - demands[paths]).cumsum(axis=1)).T
        fines = np.maximum(0, np.maximum(-4 * a, -3 * b)) + abs(a - 1)
        return 0.5 ** np.arange(3) @ (0.1 * (orders**2).sum(axis=1) + fines.mean(axis=1))

    agent = baseline("qp", problem, recourse=False)
    assert agent.expected_cost == pytest.approx(mean_cost(agent.schedule), rel=1e-6)
    nearby = minimize(mean_cost, agent.schedule.ravel(), method="Nelder-Mead")
    assert agent.expected_cost <= nearby.fun + 1e-5
