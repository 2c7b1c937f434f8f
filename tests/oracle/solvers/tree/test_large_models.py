"""The two environments that are larger than the paper's, and their benchmark."""

import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import task_of
from exactgym.experiments.speed import tree as benchmark

VENUES, INVENTORY = "MultiVenueLOBLarge-v0", "InventoryLong-v0"


@pytest.mark.parametrize("name", [VENUES, INVENTORY])
@pytest.mark.parametrize("agent", ["naive", "qp", "mlq"])
def test_simple_agents_are_at_least_two_percent_above_the_optimum(name, agent):
    solution = exactgym.solve(name, method="tree")
    result = exactgym.score(exactgym.baseline(agent, name), name, solution=solution)
    assert result.episodes >= 4000
    assert result.interval == (result.regret, result.regret)
    assert result.gap >= 0.02


@pytest.mark.parametrize("name", [VENUES, INVENTORY])
def test_the_oracle_has_no_regret_over_all_scenarios(name):
    solution = exactgym.solve(name, method="tree")
    agent = exactgym.baseline("oracle", name, solution=solution)
    assert abs(exactgym.score(agent, name, solution=solution, method="exact").gap) < 1e-9


def test_five_unlike_venues_are_solved_over_the_tree():
    solution = exactgym.solve(VENUES)
    impacts = np.diagonal(solution.problem.costs[0, 0])[solution.problem.n_states : -1]
    assert len(set(impacts)) == 5
    assert solution.method == "tree"


def test_ordering_nothing_is_right_after_a_rush_and_wrong_during_one():
    solution, stocked = exactgym.solve(INVENTORY, method="tree"), [6.0, 3.0, 0.0]
    assert solution.problem.n_stages >= 12
    assert solution.action(5, 2, stocked) == 0
    assert solution.action(5, 1, stocked) > 1


def test_the_long_inventory_has_the_same_values_by_partition():
    tree, partition = (exactgym.solve(INVENTORY, method=name) for name in ("tree", "partition"))
    rng = np.random.default_rng(0)
    query = (0, rng.integers(0, 3, 50), rng.uniform([-10, 0, 0], 8, (50, 3)))
    assert tree.value(*query) == pytest.approx(partition.value(*query), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "case"), [(VENUES, benchmark.venues), (INVENTORY, benchmark.stock)]
)
def test_the_optimum_is_that_of_piqp_and_clarabel_on_the_models_own_equations(name, case):
    problem, program = case(13)
    assert problem == task_of(name).problem
    value = exactgym.solve(name, method="tree").value(0, 0, problem.start.low)
    for set_up in benchmark.PEERS.values():
        assert set_up(program)() + program.constant == pytest.approx(value, rel=1e-6)
