"""Long horizons, whose breakpoints are set aside once no earlier decision can touch them."""

import pickle

import numpy as np
import pytest

from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition import checkpoints, prefix_sums
from exactgym.oracle.lq.solvers.sorted_partition.layers import positions_among
from exactgym.oracle.lq.solvers.sorted_partition.lists import solve_lists
from exactgym.oracle.lq.solvers.sorted_partition.reduction import reduce_to_plane
from tests.oracle.solvers.sorted_partition.checks import assert_regions_tile
from tests.oracle.solvers.sorted_partition.problems import (
    book,
    book_states,
    by_sorting,
    random_book,
    solved_by,
)


@pytest.fixture(autouse=True)
def shelving_short_horizons(monkeypatch):
    monkeypatch.setattr(prefix_sums, "_FEWEST_WEIGHTS", 0)
    monkeypatch.setattr(prefix_sums, "_SPACING", 3)


@np.errstate(divide="ignore", invalid="ignore")
def by_lists(problem):
    return solved_by(lambda scaled: solve_lists(reduce_to_plane(scaled), Limits()), problem)


@pytest.mark.parametrize("convex", [True, False])
def test_values_and_regions_are_those_of_the_solver_that_keeps_every_piece(convex):
    rng, set_aside = np.random.default_rng([40, convex]), 0
    while set_aside < 6:
        problem = random_book(rng, int(rng.integers(9, 20)), 3, convex=convex)
        solution = by_sorting(problem)
        if getattr(getattr(solution._backend, "_checkpoints", None), "_sums", None) is None:
            continue
        set_aside, reference = set_aside + 1, by_lists(problem)
        states = book_states(rng, problem, 200) * np.exp(rng.uniform(-8, 0, (200, 2)))
        edges = np.vstack([states, states[:2] * np.eye(2), [0, 0]])
        for stage in range(problem.n_stages):
            query = stage, rng.integers(3, size=len(edges)), edges
            np.testing.assert_allclose(solution.value(*query), reference.value(*query), rtol=1e-9)
        assert_regions_tile(solution, 1, 2, states)


def test_a_value_depends_on_neither_its_batch_nor_what_was_asked_before(monkeypatch):
    rng, problem = np.random.default_rng(41), book(periods=30, resilience=6)
    kept, modes = by_sorting(problem)._backend._checkpoints, rng.integers(problem.n_modes, size=40)
    ratios = np.append(np.geomspace(1e-3, 1e4, 38), [0, np.inf])
    assert kept._sums.counts[0] > 200
    monkeypatch.setattr(checkpoints, "_CHECKPOINT_BYTES", 5_000)
    forgetful = by_sorting(problem)._backend._checkpoints
    for stage in rng.permutation(31):
        alone = [forgetful.at(stage, modes[[row]], ratios[[row]]) for row in range(40)]
        np.testing.assert_array_equal(np.hstack(alone), kept.at(stage, modes, ratios))
        assert forgetful.at(stage, modes[:0], ratios[:0]).shape == (3, 0)


def test_a_pickle_holds_nothing_that_was_worked_out_for_queries():
    backend = by_sorting(book(periods=30, resilience=6))._backend
    fresh = pickle.dumps(backend)
    backend.function(0, 0)
    assert pickle.dumps(backend) == fresh


@pytest.mark.parametrize("periods", [2, 30], ids=["without prefix sums", "with prefix sums"])
def test_a_stored_solution_gives_the_very_values_of_a_fresh_one(periods, tmp_path):
    problem = book(periods=periods, resilience=6)
    fresh, states = by_sorting(problem), book_states(np.random.default_rng(43), problem, 50)
    fresh.save(tmp_path / "book.solution")
    stored = type(fresh).load(tmp_path / "book.solution")
    np.testing.assert_array_equal(stored.value(0, 4, states), fresh.value(0, 4, states))


def test_a_ratio_is_placed_below_just_the_edges_that_exceed_it():
    rng = np.random.default_rng(42)
    for count in range(20):
        edges = -np.sort(-rng.choice([*range(8), np.inf], count))
        ratios = rng.choice([*np.arange(0, 8, 0.5), np.inf], 6)
        assert positions_among(edges, ratios).tolist() == [(edges > r).sum() for r in ratios]
