"""Batches, repeats, threads and interruptions leave every answer as it would be alone."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from exactgym.oracle.lq.problem.scenarios import count_nodes, nodes_below
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.tree import active_set, backend
from tests.reference import problems

CHAIN = [[0.6, 0.4], [0.3, 0.7]]


@pytest.fixture(scope="module")
def books():
    problem = problems.order_books([[10, 14, 6], [13, 10, 9]], [0.9, 0.8, 1.4], CHAIN, periods=7)
    return solve(problem, method="tree", cache=False)


@pytest.fixture
def states():
    return np.random.default_rng(0).uniform(0, [100, 8, 8, 8], (120, 4))


def test_earlier_queries_and_the_order_of_a_batch_change_no_digit(books, states):
    first = books.action(0, 0, states)
    books.value(2, 1, 3 * states)
    assert np.array_equal(books.action(0, 0, states[::-1])[::-1], first)


def test_a_warm_start_gives_what_a_cold_one_gives(books, states):
    alone = [books.value(0, 1, x) for x in states]
    assert books.value(0, 1, states) == pytest.approx(alone, rel=1e-12)


def test_the_active_set_method_needs_no_help_on_order_books(books, states, monkeypatch):
    monkeypatch.delattr(backend, "solve_by_interior_point")
    assert np.isfinite(books.value(0, 0, states)).all()


@pytest.mark.parametrize("room", [1, 30, 300])
def test_a_small_table_of_pieces_changes_no_value(books, states, room, monkeypatch):
    expected = books.value(0, 0, states[:20])
    monkeypatch.setattr(active_set, "_FIRST_PIECES", room)
    monkeypatch.setattr(active_set, "_PIECES_PER_PLACE", 0)
    assert books.value(0, 0, states[:20]) == pytest.approx(expected, rel=1e-9)


def test_threads_that_share_a_solution_get_the_same_answers(books, states):
    def ask(stage):
        return books.value(stage, 0, states)

    stages = list(range(8)) * 2
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(ask, stages)), list(map(ask, stages)))


def test_a_batch_that_is_spread_over_cores_keeps_its_values(books, states, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    expected = books.value(0, 0, states)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert books.value(0, 0, states) == pytest.approx(expected, rel=1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
def test_ctrl_c_is_heard_in_the_middle_of_a_batch(books, states, monkeypatch):
    expected, checked, check = books.value(0, 0, states), [], active_set.check

    def counting(model, forest, point, **options):
        if not checked:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
        checked.append(forest.queries)
        return check(model, forest, point, **options)

    monkeypatch.setattr(active_set, "check", counting)
    many = np.random.default_rng(1).uniform(0, [100, 8, 8, 8], (100_000, 4))
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            books.value(0, 0, many)
    finally:
        signal.signal(signal.SIGVTALRM, previous)
    assert sum(checked) < len(many) / 4
    assert np.array_equal(books.value(0, 0, states), expected)


def test_an_empty_batch_has_no_answers(books):
    assert books.value(0, 0, np.empty((0, 4))).shape == (0,)
    assert books.action(0, 0, np.empty((0, 4))).shape == (0, 3)


def test_a_saved_solution_gives_the_same_answers(books, states, tmp_path):
    books.save(tmp_path / "books")
    loaded = Solution.load(tmp_path / "books")
    assert loaded.method == "tree"
    assert np.array_equal(loaded.value(0, 0, states), books.value(0, 0, states))


def test_trees_are_counted_without_their_impossible_branches():
    problem = problems.order_books([[10], [15]], [1.0], [[0.5, 0.5], [0, 1]], periods=4)
    assert count_nodes(problem) == 1 + 2 + 3 + 4 + 5
    assert nodes_below(problem)[1].tolist() == [1 + 2 + 3 + 4, 4]
