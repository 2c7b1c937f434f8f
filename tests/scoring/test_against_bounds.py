"""Scores against cuts, compared with those against an exact method."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from exactgym import baseline, score, solve
from exactgym.envs.lookup import task_of
from exactgym.scoring.sampling import Sampler
from tests import bounded
from tests.bounded import TASK
from tests.scoring.coverage import METHODS, SEEDS, STOPS, compare, survey

NAIVE = baseline("naive", TASK)


@pytest.fixture(scope="module")
def cuts():
    return bounded.short()


@pytest.fixture(scope="module")
def truth():
    return score(NAIVE, TASK, solution=solve(TASK, method="tree"))


@pytest.mark.parametrize(("family", "seed"), [("linear", 3), ("rare modes", 1), ("wide", 0)])
def test_intervals_hold_the_regret_of_a_few_random_problems(family, seed):
    counts = compare(family, seed)
    assert [counts[stop, method, "covered"] for stop in STOPS for method in METHODS] == [2] * 9


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_intervals_cover_as_stated_on_hundreds_of_random_problems():
    counts = survey(SEEDS)
    assert counts["early", "open"] >= 30
    for stop in STOPS:
        assert counts[stop, "verified"] >= 0.975 * counts[stop, "solved"] > 150
        for method in METHODS:
            assert counts[stop, method, "covered"] >= 0.95 * counts[stop, method, "scored"]


def test_an_enumeration_has_the_true_cost_and_only_the_oracles_gap(cuts, truth):
    found, (lower, upper) = score(NAIVE, TASK, solution=cuts), cuts.bounds
    assert lower < bounded.optimum() < upper
    assert found.cost == pytest.approx(truth.cost, rel=1e-10)
    assert found.interval == pytest.approx((truth.cost - upper, truth.cost - lower))
    assert found.gap_interval[0] < truth.gap < found.gap_interval[1]
    assert (found.oracle_gap, found.sampling_interval) == (pytest.approx(upper - lower), None)
    assert not found.exact
    assert "exact" not in str(found)
    written = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (written["exact"], written["error_bound"]) == (False, None)


def test_a_sample_counts_both_errors_and_shows_them_apart(cuts, truth):
    found = score(NAIVE, TASK, solution=cuts, method="sampled", episodes=500)
    low, high = found.sampling_interval
    assert low < truth.cost - cuts.bounds[0] < high
    assert found.interval == pytest.approx((low - np.ptp(cuts.bounds), high))
    assert "oracle's gap" in str(found)
    assert "sampling error" in str(found)


def test_cuts_along_the_agents_states_mend_the_split_by_stage(cuts, truth, monkeypatch):
    def error():
        found = score(NAIVE, TASK, solution=cuts)
        return np.abs(np.subtract(found.by_stage, truth.by_stage))[1:].sum()

    tight = error()
    monkeypatch.setattr(Sampler, "tightened", lambda self, player: self.solved)
    assert tight < error() / 3


def test_a_score_changes_neither_the_solution_nor_later_scores(cuts):
    untouched = pickle.loads(pickle.dumps(cuts))
    score(baseline("random", TASK), TASK, solution=cuts, episodes=200)
    np.testing.assert_equal(cuts._backend.to_arrays(), untouched._backend.to_arrays())
    assert score(NAIVE, TASK, solution=cuts) == score(NAIVE, TASK, solution=untouched)


def test_the_default_score_ignores_closer_cuts_in_the_cache_and_says_so(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path))
    with bounded.by_default():
        first = score(NAIVE, TASK)
        closer = [solve(TASK) for _ in range(3)][-1]
        assert np.ptp(closer.bounds) < first.oracle_gap
        assert score(NAIVE, TASK) == first
    assert "holds closer cuts" in caplog.text


def test_without_an_upper_bound_the_interval_reaches_zero(cuts, truth):
    bracket = cuts._backend.bracket._replace(upper=math.inf, is_proven=False)
    found = score(
        NAIVE, TASK, solution=replace(cuts, _backend=replace(cuts._backend, bracket=bracket))
    )
    assert found.interval[0] == found.gap_interval[0] == 0
    assert truth.regret < found.interval[1] < math.inf
    assert found.to_dict()["oracle_gap"] is None


def test_a_continuous_start_is_covered_too():
    task = task_of("Inventory-v0")
    agent = baseline("naive", task)
    truth = score(agent, task, episodes=20_000, method="sampled", seed=1)
    found = score(agent, task, episodes=1000, solution=bounded.short(task))
    assert found.interval[0] < truth.regret < found.interval[1]
    assert found.optimal_interval[0] < truth.optimal_cost < found.optimal_interval[1]


def test_agents_never_see_the_helpers_of_maxima():
    from examples.shops import shops

    cuts = solve(shops, method="cuts")
    agent = baseline("oracle", shops, solution=cuts)
    assert cuts.action(0, 0, [2, 2]).shape == (2,)
    truth, found = score(agent, shops), score(agent, shops, solution=cuts)
    assert found.cost == pytest.approx(truth.cost) == pytest.approx(truth.optimal_cost, rel=1e-4)
