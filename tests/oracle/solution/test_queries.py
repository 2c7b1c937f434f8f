"""The shapes that a solution takes and gives, and what it does with anything else."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym import InfeasibleError, InputError, Problem, Solution, Stage, Start, solve, variables
from exactgym.envs.lookup import task_of
from exactgym.oracle.lq.solvers import BACKENDS
from tests.reference.problems import order_books
from tests.reference.tree_qp import tree_value

CHAIN = np.full((2, 2), 0.5)
BOOKS = order_books([[10, 8], [15, 5]], [0.7, 0.5], CHAIN, periods=2)
BOOK = task_of(
    "LOB-v0", periods=2, shares=100, depths=[10, 15], depth=10, transitions=CHAIN
).problem


def stock():
    """Sell from a stock at one of two prices."""
    left, sold = variables("left", "sold")
    day = [
        Stage(
            cost=sold**2 - price * sold,
            subject_to=[sold >= 0, sold <= left],
            next_state=[left - sold],
        )
        for price in (60, 110)
    ]
    return Problem.from_stages([day] * 3, states=[left], actions=[sold], transitions=CHAIN)


CASES = {
    "planar lists": (stock(), "partition"),
    "planar rays": (BOOK, "partition"),
    "polyhedral": (BOOKS, "partition"),
    "tree": (BOOKS, "tree"),
    "cuts": (replace(BOOKS, start=Start([100, 0.1, 0.2], mode=1)), "cuts"),
}
"""For each kind of backend, three stages in two modes whose first state limits the actions."""


@pytest.fixture(scope="module", params=BACKENDS)
def solution(request):
    problem, method = CASES[request.param]
    solution = solve(problem, method=method, tolerance=1e-12 if method == "cuts" else None)
    assert solution._backend.kind == request.param
    return solution


@pytest.fixture(scope="module")
def state(solution):
    return [100.0, 0.1, 0.2][: solution.problem.n_states]


def test_a_value_is_that_of_one_program_over_the_scenario_tree(solution, state):
    expected = tree_value(solution.problem, 0, 1, state)
    assert solution.value(0, 1, state) == pytest.approx(expected, rel=1e-9)


def test_a_batch_gives_what_its_states_give_one_by_one(solution):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, [100, 9, 9], (20, 3))[:, : solution.problem.n_states]
    modes = rng.integers(2, size=20)
    values, actions = solution.value(1, modes, x), solution.action(1, modes, x)
    for k in range(20):
        assert solution.value(1, modes[k], x[k]) == pytest.approx(values[k], rel=1e-12)
        assert solution.action(1, modes[k], x[k]) == pytest.approx(actions[k], abs=1e-10)
    attained = solution.q_value(1, modes, x, actions)
    if solution.exact:
        assert attained == pytest.approx(values, rel=1e-11)
    else:
        optimal = [tree_value(solution.problem, 1, *at) for at in zip(modes, x, strict=True)]
        assert (values <= np.multiply(optimal, 1 + 1e-11)).all()
        assert (attained >= np.multiply(optimal, 1 - 1e-11)).all()  # The last stage is exact.


def test_a_batch_long_enough_for_an_index_gives_the_same_values():
    x = np.random.default_rng(0).normal(3, 4, (20_000, 3))
    indexed, plain = (solve(BOOKS, method="partition", cache=False) for _ in range(2))
    expected = plain.value(0, 0, x[:4000])
    np.testing.assert_allclose(indexed.value(0, 0, x)[:4000], expected, rtol=1e-10, atol=1e-12)


def test_one_state_gives_a_float_and_an_empty_batch_gives_empty_arrays(solution, state):
    none = np.zeros((0, len(state)))
    assert type(solution.value(0, 0, state)) is float
    assert solution.value(0, 0, none).shape == (0,)
    assert solution.action(0, 0, none).shape == (0, solution.problem.n_actions)


@pytest.mark.parametrize("first", [-1, 101])
def test_an_infeasible_action_has_an_infinite_value(solution, state, first):
    assert solution.q_value(0, 0, state, [first, 5][: solution.problem.n_actions]) == np.inf


def test_an_infeasible_state_has_an_infinite_value_and_no_action(solution, state):
    states = [state, [-1, *state[1:]]]
    assert solution.value(0, 0, states)[1] == np.inf
    with pytest.raises(InfeasibleError, match=r"\[-1.0"):
        solution.action(0, 0, states)


def test_a_solution_survives_pickling_and_saving(solution, state, tmp_path):
    solution.save(tmp_path / "kept")
    for copy in pickle.loads(pickle.dumps(solution)), Solution.load(tmp_path / "kept"):
        assert copy.value(0, 1, state) == solution.value(0, 1, state)


@pytest.mark.parametrize(
    ("query", "named"),
    [
        (lambda x: (3, 0, x), "stage"),
        (lambda x: (-1, 0, x), "stage"),
        (lambda x: (0.0, 0, x), "stage"),
        (lambda x: (0, 2, x), "mode"),
        (lambda x: (0, [0, 1], [x]), "mode"),
        (lambda x: (0, [0.5], [x]), "mode"),
        (lambda x: (0, 0, [*x, 0]), "x has shape"),
        (lambda x: (0, 0, [np.nan, *x[1:]]), r"x\[0\] is nan"),
        (lambda x: (0, 0, [1e300, *x[1:]]), "overflow"),
        (lambda x: (0, 0, "abc"), "real numbers"),
    ],
)
def test_a_malformed_query_is_refused_by_name(solution, state, query, named):
    with pytest.raises(InputError, match=named):
        solution.value(*query(state))


anything = st.recursive(
    st.floats() | st.integers(-2, 4) | st.none() | st.booleans() | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


def numbers(count):
    return st.lists(st.floats(), min_size=count, max_size=count) | anything


@given(stage=st.integers(0, 2) | anything, mode=st.integers(0, 1) | anything, data=st.data())
def test_odd_queries_give_a_number_or_a_clear_error(solution, stage, mode, data):
    x = data.draw(numbers(solution.problem.n_states))
    u = data.draw(numbers(solution.problem.n_actions))
    queries = [(solution.value, ()), (solution.action, ()), (solution.q_value, (u,))]
    for query, rest in queries:
        try:
            answer = query(stage, mode, x, *rest)
        except (InputError, InfeasibleError):
            continue
        assert not np.isnan(answer).any()
