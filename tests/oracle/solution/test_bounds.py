"""What surrounds a solution that is only bounded: the cache, notices, limits and `verify`."""

import math
import pickle
import re
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from exactgym import InputError, Problem, Solution, Stage, TooLargeError, maximum, solve, variables
from exactgym._support import progress
from exactgym.envs.lookup import task_of
from exactgym.oracle.core import cache
from exactgym.oracle.lq import solvers
from exactgym.oracle.lq.solution.bounds_check import verify_bounds
from exactgym.oracle.lq.solvers.cuts import training
from tests import bounded
from tests.bounded import TASK, short
from tests.oracle.bracketing import handicapped, instance


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path))


@pytest.fixture(scope="module")
def cuts():
    return solve(TASK, method="cuts", cache=False)


def numbers(solution):
    return {name: each.tobytes() for name, each in solution._backend.to_arrays().items()}


def with_arrays(solution, **changed):
    backend, problem = solution._backend, solution._units.rescale(solution.problem)
    return replace(solution, _backend=backend.from_arrays(problem, backend.to_arrays() | changed))


def test_printed_bounds_are_rounded_outwards(cuts):
    low, high = map(float, re.search(r"from (\S+) to (\S+),", repr(cuts)).groups())
    assert low <= cuts.bounds[0] <= cuts.bounds[1] <= high


@pytest.mark.parametrize("method", ["partition", "tree", "cuts"])
def test_every_method_has_bounds_and_only_cuts_are_not_exact(method):
    solution, optimum = solve(TASK, method=method, time_limit=600), bounded.optimum()
    assert solution.bounds[0] - 1e-7 <= optimum <= solution.bounds[1] + 1e-7
    assert np.ptp(solution.bounds) <= (1e-4 * optimum if method == "cuts" else 0)
    assert solution.error_bound == (math.inf if method == "cuts" else 0)
    assert solution.exact == ("exact" in repr(solution)) == (method != "cuts")


def test_a_partition_with_a_tolerance_has_bounds_and_is_not_exact():
    task = task_of("Electricity-v0", periods=6)
    coarse = solve(task, tolerance=1e-2)
    assert not coarse.exact
    assert coarse.bounds[0] < solve(task, tolerance=0).bounds[0] < coarse.bounds[1]


def test_saved_and_pickled_cuts_answer_alike(cuts, tmp_path):
    cuts.save(tmp_path / "saved")
    x = np.random.default_rng(0).uniform(0, 4, (20, TASK.problem.n_states))
    for other in Solution.load(tmp_path / "saved"), pickle.loads(pickle.dumps(cuts)):
        assert (other.bounds, other.exact) == (cuts.bounds, False)
        np.testing.assert_array_equal(other.value(1, 2, x), cuts.value(1, 2, x))
        np.testing.assert_array_equal(other.action(1, 2, x), cuts.action(1, 2, x))


def test_a_later_call_goes_on_from_the_cached_cuts_and_says_so(caplog):
    first = short(cache=True)
    assert "fell short" in caplog.text
    assert "cached cuts" not in caplog.text
    cache._recent.clear()
    second = short(cache=True)
    assert first.bounds[0] < second.bounds[0] <= bounded.optimum()
    assert "builds on cached cuts" in caplog.text
    assert numbers(short(cache=True, resume=False)) == numbers(first) == numbers(short())


def test_going_on_gives_the_same_from_memory_as_from_disk(tmp_path, monkeypatch):
    short(cache=True)
    from_memory = short(cache=True)
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path / "other"))
    short(cache=True)
    cache._recent.clear()
    assert numbers(short(cache=True)) == numbers(from_memory)


def test_cuts_that_met_their_tolerance_are_returned_in_silence(caplog):
    first = solve(TASK, method="cuts")
    assert solve(TASK, method="cuts") is first
    assert "optimal cost" not in caplog.text


def test_a_cached_exact_solution_serves_any_seed_and_time_limit():
    exact = solve("Inventory-v0")
    assert solve("Inventory-v0", time_limit=1e-9, seed=3) is exact


def test_what_a_time_limit_chose_is_not_given_to_a_call_without_one():
    assert solve("Inventory-v0", time_limit=1e-9).method != "partition"
    assert solve("Inventory-v0").method == "partition"


def test_ctrl_c_keeps_the_cuts_so_far(monkeypatch, caplog):
    one_pass = short()
    add_cuts, calls = training.backward, iter(range(10**6))

    def interrupted(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return add_cuts(*arguments)

    monkeypatch.setattr(training, "backward", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(TASK, method="cuts")
    assert "goes on from them" in caplog.text
    cache._recent.clear()
    assert one_pass.bounds[0] < short(cache=True).bounds[0] <= bounded.optimum()


def test_auto_says_that_it_turned_to_cuts_unless_exactness_is_insisted_on(caplog, monkeypatch):
    no_tree = [method for method in solvers.METHODS if method.name != "tree"]
    monkeypatch.setattr(solvers, "METHODS", tuple(no_tree))
    assert solve(TASK, max_regions=2).method == "cuts"
    assert "cuts were used" in caplog.text
    with pytest.raises(TooLargeError, match="max_regions"):
        solve(TASK, max_regions=2, tolerance=0)
    with pytest.raises(InputError, match="insists on an exact"):
        solve(TASK, method="cuts", tolerance=0)


@pytest.mark.parametrize("name", ["Electricity-v0", "LOB-v0", "Inventory-v0"])
def test_each_kind_of_partition_gives_up_at_the_time_limit(name):
    with pytest.raises(TooLargeError, match="time_limit"):
        solve(name, method="partition", time_limit=1e-9)


def test_cuts_with_no_time_still_give_true_bounds():
    lower, upper = solve(TASK, method="cuts", time_limit=1e-9).bounds
    assert -math.inf < lower < bounded.optimum() < upper < math.inf


@pytest.mark.parametrize("limit", [0, -1, math.nan, "1", True])
def test_an_impossible_time_limit_is_refused(limit):
    with pytest.raises(InputError, match="time_limit"):
        solve(TASK, time_limit=limit)


def test_one_seed_gives_one_result_on_any_number_of_cores(monkeypatch):
    task = task_of(bounded.ID, orders=6, lead_times=[1, 3])

    def solved(threads, seed):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        with handicapped():
            return numbers(solve(task, method="cuts", seed=seed, cache=False))

    assert solved(1, seed=0) == solved(3, seed=0) != solved(1, seed=1)


@pytest.mark.slow
def test_a_dask_worker_gives_the_local_result(cuts, cluster):
    with cluster.get_client() as client:
        remote = client.submit(solve, TASK.problem, method="cuts", cache=False).result()
    assert numbers(remote) == numbers(cuts)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("watcher", ["terminal", "notebook", None])
def test_progress_is_shown_only_to_a_person(watcher, monkeypatch):
    written, add_cuts = [], training.backward
    members = {"write": written.append, "flush": list, "isatty": lambda _: watcher == "terminal"}
    members["__module__"] = "ipykernel.iostream" if watcher == "notebook" else "io"

    def awaiting_the_line(*arguments):
        while watcher and "Adding cuts" not in "".join(written):
            time.sleep(0.01)
        return add_cuts(*arguments)

    for name in ("BEFORE_SHOWN", "BEFORE_WATCHED", "BETWEEN_UPDATES"):
        monkeypatch.setattr(progress, f"_SECONDS_{name}", 0.001)
    monkeypatch.setattr(training, "backward", awaiting_the_line)
    monkeypatch.setattr(sys, "stderr", type("Stream", (), members)())
    short()
    assert ("Adding cuts" in "".join(written)) == bool(watcher)


def test_sound_cuts_pass_verification(cuts):
    assert cuts.verify().passed
    assert short().verify().passed


@pytest.mark.parametrize("seed", [200_008, 200_015, 200_027])
def test_sound_cuts_pass_although_no_episode_meets_a_rare_branch(seed):
    problem, optimum = instance("rare modes", seed)
    cuts = short(problem, tolerance=1e-6, seed=seed)
    assert cuts.bounds[0] < optimum < cuts.bounds[1]
    assert cuts.verify(samples=30).passed


@pytest.mark.parametrize("stage", range(3))
@pytest.mark.parametrize("change", ["all raised", "all flattened", "one raised"])
def test_corrupted_cuts_fail_verification(cuts, stage, change):
    arrays = cuts._backend.to_arrays()
    numbers, counts = arrays["cuts"].copy(), arrays["cut_counts"]
    rows = [programs.cuts.shape[2] for programs in cuts._backend.model.programs]
    tables = np.split(numbers, np.cumsum(counts * np.c_[rows])[:-1])
    for table in tables[stage * counts.shape[1] :][: counts.shape[1]]:
        table = table.reshape(rows[stage], -1)
        if change == "all flattened":
            table[:-1] /= 2
        else:
            table[-1, slice(None) if change == "all raised" else -1] += (
                0.01 * cuts.bounds[0] / cuts._units.cost
            )
    assert not with_arrays(cuts, cuts=numbers).verify().passed


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_shifted_bounds_fail_verification(cuts, factor):
    bracket = np.array(cuts._backend.bracket) * [factor, factor, 1]
    assert not with_arrays(cuts, bracket=bracket).verify().passed


def test_cuts_that_agree_with_their_policy_but_pass_the_optimum_fail_verification():
    """Those of a problem that punishes large orders, which then never shows on their own paths."""

    x, u = variables("x", "u")

    def solved(penalty):
        first = Stage(cost=(u - 2) ** 2, subject_to=[u >= 0, u <= 3], next_state=[u])
        last = Stage(cost=u**2 + 1 + penalty * maximum(0, x - 1), subject_to=[u >= 0, u <= 3])
        problem = Problem.from_stages([first, last], states=[x], actions=[u], start=[0])
        return solve(problem, method="cuts")

    wrong, right = solved(10), solved(1e-3)

    class Mixed:
        problem, bounds, upper_is_proven = right.problem, wrong.bounds, True
        q_value = staticmethod(right.q_value)

        def value(self, stage, *at):
            return (right if stage else wrong).value(stage, *at)

        def action(self, stage, *at):
            return (right if stage else wrong).action(stage, *at)

    found = verify_bounds(Mixed(), right._units, 200, 0)
    assert (found.passed, found.stage) == (False, 0)
