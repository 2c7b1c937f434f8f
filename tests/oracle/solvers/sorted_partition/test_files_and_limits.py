"""Keeping a sorted partition, and stopping one that is too large or is interrupted."""

import _thread
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from exactgym._support.progress import displayed_by
from exactgym.errors import TooLargeError
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solve import solve
from tests.oracle.solvers.sorted_partition.problems import (
    book,
    book_states,
    by_sorting,
    electricity,
    electricity_states,
)


@pytest.fixture(params=["rays", "slabs", "merged slabs"])
def solution(request):
    if request.param == "rays":
        return by_sorting(book(resilience=1, price=3, price_volatility=1))
    return by_sorting(electricity(periods=5), 1e-4 if request.param == "merged slabs" else None)


def some_states(problem):
    rng = np.random.default_rng(40)
    return book_states(rng, problem, 50) if problem.n_modes > 1 else electricity_states(rng, 50)


def restored(solution, arrays):
    scaled = solution._units.rescale(solution.problem)
    return replace(solution, _backend=solution._backend.from_arrays(scaled, arrays))


def stages_begun(problem, **options):
    """The error that ends a solve, and how many stages had been started by then."""
    begun = []
    counting = displayed_by(lambda items, *_: (begun.append(item) or item for item in items))
    with counting, pytest.raises(TooLargeError) as error:
        solve(problem, method="partition", cache=False, **options)
    return str(error.value), len(begun)


def test_a_saved_or_pickled_solution_answers_to_the_last_bit(solution, tmp_path):
    solution.save(tmp_path / "kept")
    states = some_states(solution.problem)
    for copy in (Solution.load(tmp_path / "kept"), pickle.loads(pickle.dumps(solution))):
        assert copy.error_bound == solution.error_bound
        for stage in range(solution.problem.n_stages):
            query = stage, 0, states
            np.testing.assert_array_equal(copy.value(*query), solution.value(*query))
            np.testing.assert_array_equal(copy.action(*query), solution.action(*query))


@pytest.mark.parametrize(
    "damage",
    [
        lambda array: array[:-1],
        lambda array: array[None],
        lambda array: array.astype(np.float32),
        lambda array: array * np.nan,
    ],
    ids=["short", "nested", "single precision", "NaN"],
)
def test_every_misshapen_array_is_refused(solution, damage):
    arrays = solution._backend.to_arrays()
    for name, array in arrays.items():
        with pytest.raises(ValueError, match=name):
            restored(solution, arrays | {name: damage(array)})
        with pytest.raises(KeyError):
            restored(solution, {key: arrays[key] for key in arrays if key != name})


@pytest.mark.parametrize(
    ("place", "start"), [(0, -1), (0, 1), (1, 0), (2, 2**62), (2, -(2**63)), (-1, 2**40)]
)
def test_starts_that_point_outside_the_table_are_refused(solution, place, start):
    arrays = solution._backend.to_arrays()
    starts = arrays["starts"].copy()
    starts[place] = start
    with pytest.raises(ValueError, match=r"starts|lows"):
        restored(solution, arrays | {"starts": starts})


def test_pieces_out_of_order_are_refused(solution):
    arrays = solution._backend.to_arrays()
    with pytest.raises(ValueError, match="out of order"):
        restored(solution, arrays | {"lows": arrays["lows"][::-1]})


def test_too_many_slabs_are_refused_early_with_a_tolerance_to_try():
    message, begun = stages_begun(electricity(periods=96), max_regions=1000)
    assert "2,049 regions at stage 90, more than max_regions=1,000" in message
    assert "tolerance=1e-6" in message
    assert begun == 7


def test_a_tolerance_too_fine_for_the_limit_is_refused_with_a_coarser_to_try():
    message, _ = stages_begun(electricity(periods=24), tolerance=1e-10, max_regions=1000)
    assert "a tolerance above 1e-10" in message


@pytest.mark.parametrize("limit", [{"max_regions": 5000}, {"max_memory": 10**7}], ids=str)
def test_too_long_a_book_is_refused_after_a_few_stages(limit):
    message, begun = stages_begun(book(periods=1000), **limit)
    assert next(iter(limit)) in message
    assert "fewer periods" in message
    assert begun <= 32


def test_a_limit_that_is_just_met_refuses_nothing():
    assert len(by_sorting(electricity(), max_regions=129).regions(0, 0)) == 129


@pytest.mark.parametrize("limit", [10**6, 4 * 10**6, 2 * 10**7])
def test_memory_stays_within_the_limit_up_to_the_refusal(limit):
    problem = electricity(periods=12)
    by_sorting(electricity())
    tracemalloc.start()
    try:
        message, _ = stages_begun(problem, max_memory=limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "max_memory" in message
    assert peak <= limit


@pytest.mark.parametrize(
    "problem", [book(periods=100), electricity(periods=100)], ids=["rays", "slabs"]
)
def test_ctrl_c_stops_a_solve_within_a_stage(problem):
    begun = []

    def interrupting(items, *_):
        for item in items:
            begun.append(item)
            yield item
            if len(begun) == 5:
                _thread.interrupt_main()

    with displayed_by(interrupting), pytest.raises(KeyboardInterrupt):
        solve(problem, tolerance=1e-6, cache=False)
    assert len(begun) <= 6
