import numpy as np
import pytest

import exactgym
from exactgym.envs.models.random_lq import RandomLQ
from exactgym.experiments.paper.algorithm_one import algorithm_one, smallest_counterexample


def test_it_calls_the_smallest_case_infeasible_though_half_a_step_is_feasible():
    problem, x = smallest_counterexample(), np.array([[1.0, 5.0], [1.0, 0.25]])
    assert exactgym.solve(problem).value(0, 0, x) == pytest.approx([(5 - 0.5) ** 2, 0])
    assert algorithm_one(problem)[0].values(x) == pytest.approx([np.inf, 0])


@pytest.mark.parametrize(("states", "modes"), [(2, 1), (2, 3), (3, 2), (3, 4)])
def test_where_it_answers_it_has_the_value_of_the_scenario_tree(states, modes):
    problem = RandomLQ(instance=1, states=states, modes=modes).build()
    x = np.random.default_rng(0).normal(size=(100, states))
    values = algorithm_one(problem)[0].values(x)
    answered = np.isfinite(values)
    assert answered.sum() > 10
    tree = exactgym.solve(problem, method="tree")
    assert values[answered] == pytest.approx(tree.value(0, 0, x[answered]), rel=1e-8)


def test_its_regions_do_not_overlap():
    cells = algorithm_one(RandomLQ(states=3, modes=4).build())[0].cells
    x = np.random.default_rng(0).normal(size=(500, 3))
    holding = (cells @ x.T <= 0).all(axis=1).sum(axis=0)
    assert holding.max() == 1
