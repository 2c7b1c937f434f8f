"""The tree oracle against the dense reference, the partition and values known in advance."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from exactgym.errors import InfeasibleError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Outcome, Stage
from exactgym.oracle.lq.solve import solve
from tests.reference import problems
from tests.reference.tree_qp import UndecidedError, tree_solve, tree_value

FAMILIES = {
    "generic": {},
    "degenerate": {"whole": True},
    "semidefinite": {"semidefinite": True},
    "degenerate and semidefinite": {"whole": True, "semidefinite": True},
}
SEEDS = [
    pytest.param(range(5000, 5015), id="few"),
    pytest.param(range(6000, 6500), id="many", marks=pytest.mark.slow),
]


def by_tree(problem):
    return solve(problem, method="tree", cache=False)


def draw(seed, family, count=4):
    """A random problem, and modes and states at which to ask about it."""
    rng = np.random.default_rng(seed)
    problem = problems.wide_problem(rng, **FAMILIES[family])
    states = rng.normal(size=(count, problem.n_states)) * rng.choice([0.3, 1, 10], (count, 1))
    modes = rng.integers(0, problem.n_modes, count)
    return problem, modes, states.round() if "whole" in FAMILIES[family] else states


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_values_and_feasibility_are_those_of_the_dense_program(family, seeds):
    expected = []
    for seed in seeds:
        problem, modes, states = draw(seed, family)
        values = by_tree(problem).value(0, modes, states)
        for mode, x, value in zip(modes, states, values, strict=True):
            try:
                expected.append(tree_value(problem, 0, mode, x))
            except UndecidedError:
                continue
            assert value == close(expected[-1]), seed
    assert len(expected) > 3.9 * len(seeds)
    assert 0 < np.isinf(expected).mean() < 0.6


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_optimal_actions_attain_the_value_all_the_way_to_the_end(family, seeds):
    """They often lead to the very edge of the feasible set, where queries are hardest."""
    for seed in seeds:
        problem, modes, states = draw(seed, family)
        solution = by_tree(problem)
        feasible = np.isfinite(solution.value(0, modes, states))
        modes, states = modes[feasible], states[feasible]
        for stage in range(problem.n_stages):
            actions = solution.action(stage, modes, states)
            values = solution.value(stage, modes, states)
            assert solution.q_value(stage, modes, states, actions) == close(values), seed
            if stage + 1 < problem.n_stages:
                *_, modes, states = problem.successors(stage, modes, states, actions)


@pytest.mark.parametrize("seed", range(7000, 7008))
def test_value_action_and_action_value_are_the_partitions(seed):
    problem, modes, states = draw(seed, "generic", count=30)
    tree, partition = by_tree(problem), solve(problem, method="partition", cache=False)
    tried = np.random.default_rng(seed).normal(size=(30, problem.n_actions)) / 3
    assert (tree.method, tree.error_bound) == ("tree", 0.0)
    for stage in range(problem.n_stages):
        query = (stage, modes, states)
        values = partition.value(*query)
        assert tree.value(*query) == close(values)
        assert tree.q_value(*query, tried) == close(partition.q_value(*query, tried))
        query = (stage, modes[values < np.inf], states[values < np.inf])
        assert tree.action(*query) == pytest.approx(partition.action(*query), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_change_of_units_only_rescales_the_value(family, unit):
    for seed in range(8000, 8005):
        problem, modes, states = draw(seed, family)
        z = np.append(unit ** np.resize([1, -1, 0], problem.n_states + problem.n_actions), 1)
        x = z[: problem.n_states]
        rescaled = replace(
            problem,
            costs=problem.costs / np.outer(z, z) * unit,
            inequalities=problem.inequalities / z * unit,
            equalities=problem.equalities / z / unit,
            dynamics=problem.dynamics / z * x[:, None],
        )
        expected = [tree_value(problem, 0, *query) for query in zip(modes, states, strict=True)]
        assert by_tree(rescaled).value(0, modes, states * x) / unit == close(expected), seed


@pytest.mark.parametrize("copies", [2, 40])
def test_zero_and_repeated_rows_change_nothing(copies):
    """Forty copies are more rows than the active-set method takes."""
    for seed in range(8100, 8106):
        problem, modes, states = draw(seed, "generic")
        factors = np.arange(copies + 1)
        padded = replace(
            problem,
            inequalities=np.concatenate([k * problem.inequalities for k in factors], axis=2),
            equalities=np.concatenate([k * problem.equalities for k in (0, 1, -3)], axis=2),
        )
        expected = [tree_value(problem, 0, *query) for query in zip(modes, states, strict=True)]
        assert by_tree(padded).value(0, modes, states) == close(expected), seed


@pytest.mark.parametrize(("chance", "value"), [(0.0, 0.0), (1e-12, 4.0)])
def test_a_branch_constrains_the_action_unless_it_is_impossible(chance, value):
    x, u = variables("x", "u")
    first = Stage(cost=(u - 3) ** 2, next_state=[x + u])
    last = [Stage(cost=u**2), Stage(cost=u**2, subject_to=[x <= 1])]
    chain = [[1 - chance, chance], [0, 1]]
    problem = Problem.from_stages([first, last], states=[x], actions=[u], transitions=chain)
    assert by_tree(problem).value(0, 0, [0.0]) == close(value)


@pytest.mark.parametrize("chance", [1e-3, 1e-6, 1e-9, 1e-15])
@pytest.mark.parametrize("periods", [3, 5])
def test_a_rare_branch_that_holds_back_the_likely_ones_is_solved(periods, chance):
    a, b, u = variables("a", "b", "u")
    outcomes = [Outcome(1 - chance, [a + u, b + a]), Outcome(chance, [a + u + 2.5, b])]
    stage = Stage(cost=u**2 + a**2 + b**2, subject_to=[a <= 2, u >= -3], outcomes=outcomes)
    problem = Problem.from_stages([stage] * periods, states=[a, b], actions=[u], start=[1, 1])
    query = (0, 0, [[1, 1], [-1, 0], [0, -3], [-3, -1], [2, -5], [2.1, 0]])
    partition = solve(problem, method="partition", cache=False)
    assert by_tree(problem).value(*query) == close(partition.value(*query))


@pytest.mark.parametrize("chance", [1e-6, 1e-12])
@pytest.mark.parametrize("family", ["generic", "degenerate"])
def test_random_problems_with_rare_branches_have_the_dense_programs_values(family, chance):
    verdicts = []
    for seed in range(12):
        problem, modes, states = draw(seed, family)
        if problem.probabilities.shape[2] == 2:
            odds = problem.probabilities * [1, chance]
            rare = replace(problem, probabilities=odds / odds.sum(axis=2, keepdims=True))
            values = by_tree(rare).value(0, modes, states)
            for mode, x, value in zip(modes, states, values, strict=True):
                with contextlib.suppress(UndecidedError):
                    verdicts.append(value == close(tree_value(rare, 0, mode, x)))
    assert len(verdicts) >= 12
    assert all(verdicts)


def test_example_2_has_its_known_optimum():
    solution, start = by_tree(problems.example_2()), (0, 0, [100, 0, 0, 0])
    assert solution.value(*start) == pytest.approx(74.1131606534, rel=1e-10)
    assert solution.action(*start) == pytest.approx([8.380831, 9.145751, 6.945463], abs=1e-6)


@pytest.mark.parametrize(("periods", "value"), [(4, 308265.6282), (8, 228983.5711)])
def test_electricity_has_its_known_optimum(periods, value):
    found = by_tree(problems.electricity(periods)).value(0, 0, [0, 20, 6000])
    assert found == pytest.approx(value, abs=1e-4)


def test_the_best_action_may_be_the_last_that_keeps_the_next_stage_feasible():
    solution = by_tree(problems.smallest_kink())
    assert solution.value(0, 0, [1, 5]) == close(20.25)
    assert solution.action(0, 0, [1, 5]) == close([0.5])
    assert solution.q_value(0, 0, [1, 5], 0.6) == np.inf


def test_an_infeasible_state_has_infinite_value_and_no_action():
    solution = by_tree(problems.smallest_kink())
    assert solution.value(0, 0, [[-1e-6, 5], [0, 5]]) == close([np.inf, 25])
    with pytest.raises(InfeasibleError):
        solution.action(0, 0, [-1e-6, 5])


@pytest.mark.parametrize("width", [-1e-10, -1e-12, 0, 1e-13, 2e-11, 1e-10, 1e-9, 1e-7])
def test_a_feasible_set_as_thin_as_rounding_has_its_value(width):
    x, u, v = variables("x", "u", "v")
    stage = Stage(cost=3 * u + (v - 2) ** 2, subject_to=[u >= 0, u <= x, v <= 1])
    solution = by_tree(Problem.from_stages([stage], states=[x], actions=[u, v]))
    assert solution.value(0, 0, [width]) == close(1.0)


def test_a_venue_that_is_best_left_alone_gets_an_order_of_exactly_zero():
    problem, x = problems.example_2(), [100, 0, 30, 0]
    action = by_tree(problem).action(0, 0, x)
    assert action == close(tree_solve(problem, 0, 0, x)[1])
    assert action[1] == 0
