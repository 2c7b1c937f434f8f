"""MultiVenueLOBDay-v0 and InventoryRandomLead-v0, which only cuts can solve."""

import numpy as np
import pytest

import exactgym
from exactgym import TooLargeError, baseline
from exactgym.envs.lookup import task_of
from tests.reference.tree_qp import tree_value
from tests.sizes import small_task

NAMES = ["MultiVenueLOBDay-v0", "InventoryRandomLead-v0"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "documented"), [(NAMES[0], 9900), (NAMES[1], 8.6e6)])
def test_the_default_is_bounded_within_a_thousandth(name, documented):
    low, high = exactgym.solve(name).bounds
    assert 0 <= high - low <= 1e-3 * low
    assert low == pytest.approx(documented, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_short_version_has_the_value_of_its_scenario_tree_by_either_method(name):
    task = small_task(name)
    start = task.start
    values = [tree_value(task.problem, 0, mode, start.state) for mode in start.modes]
    expected = start.mode_probabilities[start.modes] @ values
    assert exactgym.solve(task).bounds == pytest.approx([expected] * 2, rel=1e-8)
    low, high = exactgym.solve(task, method="cuts").bounds
    assert low - 1e-8 * low <= expected <= high + 1e-8 * low


@pytest.mark.parametrize(("name", "why"), [("grid", r"3\^9 points"), ("mpc", "max_variables")])
def test_what_is_too_slow_for_a_day_is_refused_with_the_reason(name, why):
    with pytest.raises(TooLargeError, match=why):
        baseline(name, "MultiVenueLOBDay-v0")


def test_a_quick_order_overtakes_a_slow_one():
    task = task_of("InventoryRandomLead-v0", start=[0], demand=0, demand_transitions=None)
    x, stock = task.start.state[None], []
    for stage, (mode, order) in enumerate([(1, 100), (0, 7), *[(0, 0)] * 8]):
        x = task.advance(stage, np.array([mode]), x, np.array([[order]]), np.zeros(1))[2]
        stock.append(x[0, 0])
    assert stock == [0, 0, *[7] * 7, 107]


def test_a_fee_is_paid_like_a_spread_that_never_decays():
    """At one price 3 + u₀/10 = u₁/10, the hundred shares split into 35 and 65."""
    books = {"depths": [[10, 10]], "resilience": [0, 0], "periods": 1}
    for extra in ({"fees": [3, 0]}, {"spreads": [3, 0]}):
        solution = exactgym.solve(task_of("MultiVenueLOB-v0", **books, **extra))
        assert solution.bounds[0] == pytest.approx(3 * 35 + (35**2 + 65**2) / 20)
