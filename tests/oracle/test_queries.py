"""The shapes that a solution takes and gives, and what it does with anything else."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym import InfeasibleError, InputError, solve
from tests.reference.problems import order_books

PROBLEM = order_books([[10, 8], [15, 5]], [0.7, 0.5], np.full((2, 2), 0.5), periods=2)
X = [100.0, 0.1, 0.2]


@pytest.fixture(scope="module", params=["partition", "tree"])
def solution(request):
    return solve(PROBLEM, method=request.param)


def test_a_batch_gives_what_its_states_give_one_by_one(solution):
    rng = np.random.default_rng(0)
    x, modes = rng.uniform(0, [100, 9, 9], (20, 3)), rng.integers(2, size=20)
    values, actions = solution.value(1, modes, x), solution.action(1, modes, x)
    for k in range(20):
        assert solution.value(1, modes[k], x[k]) == pytest.approx(values[k], rel=1e-12)
        assert solution.action(1, modes[k], x[k]) == pytest.approx(actions[k], abs=1e-10)
    assert solution.q_value(1, modes, x, actions) == pytest.approx(values, rel=1e-11)


def test_a_batch_long_enough_for_an_index_gives_the_same_values():
    x = np.random.default_rng(0).normal(3, 4, (20_000, 3))
    indexed, plain = (solve(PROBLEM, method="partition", cache=False) for _ in range(2))
    expected = plain.value(0, 0, x[:4000])
    np.testing.assert_allclose(indexed.value(0, 0, x)[:4000], expected, rtol=1e-10, atol=1e-12)


def test_one_state_gives_a_float_and_an_empty_batch_gives_empty_arrays(solution):
    assert type(solution.value(0, 0, X)) is float
    assert solution.value(0, 0, np.zeros((0, 3))).shape == (0,)
    assert solution.action(0, 0, np.zeros((0, 3))).shape == (0, 2)


@pytest.mark.parametrize("u", [[-1, 5], [60, 60]])
def test_an_infeasible_action_has_an_infinite_value(solution, u):
    assert solution.q_value(0, 0, X, u) == np.inf


def test_an_infeasible_state_has_an_infinite_value_and_no_action(solution):
    assert solution.value(0, 0, [X, [-1, 0, 0]])[1] == np.inf
    with pytest.raises(InfeasibleError, match=r"\[-1.0, 0.0, 0.0\]"):
        solution.action(0, 0, [X, [-1, 0, 0]])


def test_a_solution_survives_pickling(solution):
    assert pickle.loads(pickle.dumps(solution)).value(0, 1, X) == solution.value(0, 1, X)


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ((3, 0, X), "stage"),
        ((-1, 0, X), "stage"),
        ((0.0, 0, X), "stage"),
        ((0, 2, X), "mode"),
        ((0, [0, 1], [X]), "mode"),
        ((0, [0.5], [X]), "mode"),
        ((0, 0, X[:2]), "x has shape"),
        ((0, 0, [np.nan, 0, 0]), r"x\[0\] is nan"),
        ((0, 0, [1e300, 0, 0]), "overflow"),
        ((0, 0, "abc"), "real numbers"),
    ],
)
def test_a_malformed_query_is_refused_by_name(solution, query, named):
    with pytest.raises(InputError, match=named):
        solution.value(*query)


anything = st.recursive(
    st.floats() | st.integers(-2, 4) | st.none() | st.booleans() | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@given(
    stage=st.integers(0, 2) | anything,
    mode=st.integers(0, 1) | anything,
    x=st.lists(st.floats(), min_size=3, max_size=3) | anything,
    u=st.lists(st.floats(), min_size=2, max_size=2) | anything,
)
def test_odd_queries_give_a_number_or_a_clear_error(solution, stage, mode, x, u):
    queries = [(solution.value, ()), (solution.action, ()), (solution.q_value, (u,))]
    for query, rest in queries:
        try:
            answer = query(stage, mode, x, *rest)
        except (InputError, InfeasibleError):
            continue
        assert not np.isnan(answer).any()
