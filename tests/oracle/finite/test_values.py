"""The optimum and its bounds, against linear programs, closed forms and exact arithmetic."""

from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

import exactgym
from exactgym import FiniteProblem
from tests.reference.finite import CRITERIA, linear_program, listed, random_problem


def solved(problem, **options):
    return exactgym.solve(problem, cache=False, **options)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


def check_average(problem, transitions, costs, start):
    """It is solved if, and only if, all that the start can lead to has one optimal average."""
    gains = linear_program(transitions, costs, 1.0)
    edges = (transitions * np.isfinite(costs)[..., None]).any(axis=1)
    reached = breadth_first_order(sparse.csr_matrix(edges), start, return_predecessors=False)
    slack = 1e-8 * abs(costs[np.isfinite(costs)]).max()
    if np.ptp(gains[reached]) > slack:
        with pytest.raises(exactgym.UnsolvableError, match="differ between states"):
            solved(problem)
    else:
        solution = solved(problem)
        assert solution.exact
        assert solution.bounds == pytest.approx([gains[start]] * 2, abs=slack)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", seeds(5, 150))
def test_random_problems_agree_with_an_independent_method(seed, criterion):
    model = random_problem(seed, criterion)
    problem, discount = FiniteProblem.from_step(**model), model["discount"]
    states, transitions, costs = listed(model)
    start = states.index(tuple(model["start"]))
    if criterion == "average":
        return check_average(problem, transitions, costs, start)
    if criterion == "discount":
        values = linear_program(transitions, costs, discount)
        q = costs + discount * transitions @ values
    else:
        is_over = model["ended"] or (lambda state: False)
        values = np.array([0 if is_over(s) else model["final_cost"](s) for s in states])
        for stage in reversed(range(model["horizon"])):
            _, transitions, costs = listed(model, stage)
            q = costs + discount * transitions @ values
            values = q.min(axis=1)
    solution, slack = solved(problem), 1e-8 * abs(values).max()
    assert solution.exact
    assert solution.bounds == pytest.approx([values[start]] * 2, abs=slack)
    assert solution.value(states) == pytest.approx(values, abs=slack)
    assert q[range(len(q)), solution.action(states)[:, 0]] == pytest.approx(values, abs=slack)
    assert solution.q_value(states, [0]) == pytest.approx(q[:, 0], abs=slack)
    for rough in solved(problem, tolerance=0.3), solved(problem, time_limit=1e-9):
        assert rough.bounds[0] - slack <= values[start] <= rough.bounds[1] + slack
        assert abs(rough.value(states) - values).max() <= rough.error_bound + slack


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_sparse_chains_with_cycles_and_closed_classes_agree_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    count, actions, width = rng.integers([1, 1, 1], [25, 4, 3])
    transitions = np.zeros((count, actions, count))
    for row in transitions.reshape(-1, count):
        np.add.at(row, rng.integers(count, size=width), rng.dirichlet(np.ones(width)))
    costs = rng.integers(-3, 9, size=(count, actions)).astype(float)
    costs[:, 1:][rng.random((count, actions - 1)) < 0.3] = np.inf
    check_average(FiniteProblem.from_arrays(transitions, costs), transitions, costs, 0)
    solution = solved(FiniteProblem.from_arrays(transitions, costs, discount=0.9999))
    value = linear_program(transitions, costs, 0.9999)[0]
    assert solution.bounds == pytest.approx([value] * 2, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_bounds_at_the_limit_of_rounding_hold_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    leave, costs = rng.integers(1, 2**20, size=2) / 2**30, rng.normal(size=2) * 1e6
    transitions = [[[1 - leave[0], leave[0]]], [[leave[1], 1 - leave[1]]]]
    (p, q), (a, b) = map(Fraction, leave), map(Fraction, costs)
    average = (q * a + p * b) / (p + q)
    for discount in 1.0, 0.9999:
        problem = FiniteProblem.from_arrays(transitions, costs[:, None], discount=discount)
        lower, upper = solved(problem, tolerance=1e-16).bounds
        value, d = average, Fraction(discount)
        if discount < 1:
            value = average / (1 - d) + (a - average) / (1 - d * (1 - p - q))
        assert lower <= value <= upper
        assert upper - lower < 1e-8 * abs(costs).max() / (1 - discount or 1)


@pytest.mark.parametrize("length", [2, 7, 5000])
def test_a_periodic_chain_converges(length):
    problem = FiniteProblem.from_step(
        lambda state, action, noise: ([(state[0] + 1) % length], state[0]),
        states={"time": range(length)},
        actions={"none": range(1)},
        start=[0],
    )
    assert solved(problem).bounds == pytest.approx([(length - 1) / 2] * 2, rel=2e-9)


def queue(size, load, **criterion):
    """A second, equally quick server is dearer, so the optimum is that of M/M/1/K."""

    def step(state, action, noise):
        return [np.clip(state[0] + noise[0], 0, size)], state[0] + action[0]

    return FiniteProblem.from_step(
        step,
        states={"waiting": range(size + 1)},
        actions={"server": range(2)},
        noise={"change": ([-1, 1], [1 / (1 + load), load / (1 + load)])},
        start=[0],
        **criterion,
    )


@pytest.mark.parametrize(("size", "load"), [(300, 0.9), (300, 0.99), (2000, 0.999), (1000, 1.0)])
def test_a_slowly_mixing_queue_converges(size, load):
    waiting = np.arange(size + 1)
    mean = np.average(waiting, weights=load**waiting)
    solution = solved(queue(size, load))
    assert solution.bounds[0] <= mean <= solution.bounds[1] < mean * (1 + 1e-8)
    assert solution.exact or size > 1000


def test_a_discount_of_four_nines_converges():
    problem = queue(300, 0.99, discount=0.9999)
    transitions, costs = problem.to_arrays()
    value = np.linalg.solve(np.eye(301) - 0.9999 * transitions[::2].toarray(), costs[:, 0])[0]
    solution = solved(problem)
    assert solution.exact
    assert solution.bounds == pytest.approx([value] * 2, rel=2e-9)


def test_an_average_that_depends_on_the_start_is_solved_from_the_start():
    problem = FiniteProblem.from_arrays(np.eye(2)[:, None], [[1.0], [5.0]], start=1)
    solution = solved(problem)
    assert solution.bounds == pytest.approx([5, 5])
    env = gym.make("exactgym/Finite-v0", problem=problem, observe="state")
    best, oracle = exactgym.optimum(env), exactgym.baseline("oracle", env)
    for query in solution.value, solution.action, best.value, best.action, oracle.predict:
        with pytest.raises(exactgym.InputError, match="cannot be reached from the start"):
            query(np.array([0]))


def test_a_forbidden_way_to_another_average_has_an_infinite_q_value():
    problem = FiniteProblem.from_step(
        lambda state, action, noise: ([action[0]], 1 + 4 * state[0]),
        states={"room": range(2)},
        actions={"room": range(2)},
        allowed=lambda state, action: state[0] == action[0],
        start=[1],
    )
    solution = solved(problem)
    assert solution.q_value([[1], [1]], [[0], [1]]) == pytest.approx([np.inf, 0])
    assert solution.q_value([1], [0]) == np.inf


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.9}, {"horizon": 3}])
def test_an_optimum_of_zero_is_exact(criterion):
    problem = FiniteProblem.from_arrays(np.full((2, 2, 2), 0.5), [[0, 1], [2, 0]], **criterion)
    solution = solved(problem)
    assert solution.exact
    assert solution.bounds == pytest.approx([0, 0], abs=1e-12)


def test_a_huge_final_penalty_that_is_avoided_costs_no_digits():
    problem = FiniteProblem.from_step(
        lambda state, action, noise: ([state[0] - action[0]], 0.1 * action[0] ** 2),
        states={"left": range(7)},
        actions={"sell": range(7)},
        allowed=lambda state, action: action[0] <= state[0],
        final_cost=lambda state: 1e15 * state[0],
        start=[6],
        horizon=3,
    )
    solution = solved(problem)
    assert solution.exact
    assert solution.bounds == pytest.approx([1.2, 1.2], rel=1e-12)


def test_several_threads_give_the_same_values(monkeypatch):
    problem = FiniteProblem.from_step(**random_problem(5, "horizon"))
    states = listed(random_problem(5, "horizon"))[0]
    alone = solved(problem).value(states)
    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    monkeypatch.setattr("exactgym.oracle.finite.sweeps._LEAST_WORK", 1)
    assert (solved(problem).value(states) == alone).all()


@pytest.mark.parametrize("seed", range(4))
def test_to_arrays_lists_every_transition(seed):
    model = random_problem(seed, "discount")
    _, transitions, costs = listed(model)
    is_ever_allowed = np.isfinite(costs[abs(costs).sum(axis=1) > 0]).any(axis=0)
    transitions, costs = transitions[:, is_ever_allowed], costs[:, is_ever_allowed]
    matrix, given = FiniteProblem.from_step(**model).to_arrays()
    assert given == pytest.approx(costs)
    is_allowed = np.isfinite(costs)
    assert np.allclose(matrix.toarray()[is_allowed.ravel()], transitions[is_allowed])
    assert np.allclose(matrix.sum(axis=1), 1)


@pytest.mark.parametrize("name", ["FrozenLake", "Taxi", "CliffWalking"])
def test_from_gym_agrees_with_iteration_on_the_table(name):
    env = gym.make(max(each for each in gym.registry if each.startswith(f"{name}-v")))
    table, start = env.unwrapped.P, env.unwrapped.initial_state_distrib
    values = np.zeros(len(table))
    for _ in range(30):
        values = [
            max(
                sum(p * (r + values[s] * (not end)) for p, s, r, end in row)
                for row in rows.values()
            )
            for rows in table.values()
        ]
    solution = solved(FiniteProblem.from_gym(env, horizon=30))
    assert solution.bounds == pytest.approx([-start @ values] * 2)


def test_from_gym_takes_the_time_limit_as_its_horizon():
    assert FiniteProblem.from_gym(gym.make("FrozenLake-v1")).horizon == 100
    assert FiniteProblem.from_gym(gym.make("FrozenLake-v1"), discount=0.9).horizon is None


def test_from_gym_adds_a_state_for_an_end_that_has_none():
    env = gym.Env()
    env.P = {0: {0: [(0.75, 0, 1.0, False), (0.25, 0, 0.0, True)]}}
    solution = solved(FiniteProblem.from_gym(env, start=0, discount=0.8))
    assert solution.bounds == pytest.approx([-0.75 / (1 - 0.6)] * 2)
