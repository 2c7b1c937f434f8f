"""Files, pickles, the cache, and going on from where a solve was stopped."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import exactgym
from exactgym import FiniteProblem, InputError, Solution
from exactgym._support.progress import displayed_by
from exactgym.oracle.core import archive, cache
from exactgym.oracle.finite.sweeps import Sweeper

CRITERIA = [{}, {"discount": 0.99}, {"horizon": 12}]


def shop(lead=2, **options):
    def step(state, action, noise):
        stock, arriving, *later = *state, *action
        left = stock - noise[0]
        return [np.clip(np.maximum(left, 0) + arriving, 0, 9), *later], np.maximum(left, -4 * left)

    return FiniteProblem.from_step(
        step,
        states={"stock": range(10)} | {f"due{k}": range(4) for k in range(lead)},
        actions={"order": range(4)},
        noise={"demand": (range(4), None)},
        start=[0] * (1 + lead),
        **options,
    )


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path))


@pytest.fixture
def sweeps(monkeypatch):
    """Each sweep adds an item. If the first is None, Ctrl-C comes in the eighth sweep."""
    made, sweep = [], Sweeper.sweep

    def counted(*arguments, **options):
        made.append(sweep(*arguments, **options))
        if made[0] is None and len(made) == 9:
            raise KeyboardInterrupt
        return made[-1]

    monkeypatch.setattr(Sweeper, "sweep", counted)
    return made


@pytest.mark.parametrize("options", [*CRITERIA, {"hidden": ["due0"], "discount": 0.9}])
def test_a_file_and_a_pickle_keep_everything(tmp_path, options):
    solution, states = exactgym.solve(shop(**options)), [[0, 0, 0], [7, 1, 3]]
    solution.save(tmp_path / "a")
    for copy in Solution.load(tmp_path / "a"), pickle.loads(pickle.dumps(solution)):
        assert isinstance(copy, Solution)
        assert (copy.problem, copy.bounds) == (shop(**options), solution.bounds)
        assert copy.exact == solution.exact
        assert (copy.value(states) == solution.value(states)).all()


def test_version_1_opens():
    solution = Solution.load(Path(__file__).with_name("finite-v1.solution"))
    assert solution.problem == shop(discount=0.99)
    fresh = exactgym.solve(solution.problem)
    assert solution.value([7, 1, 3]) == pytest.approx(fresh.value([7, 1, 3]), rel=1e-8)


def test_a_large_solution_is_mapped_and_not_copied(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_LARGE", 2**16)
    solution = exactgym.solve(shop(7, horizon=3), cache=False)
    solution.save(tmp_path / "a")
    tracemalloc.start()
    loaded = Solution.load(tmp_path / "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "a").stat().st_size / 10
    assert loaded.value([3] * 8) == solution.value([3] * 8)


def test_a_damaged_or_later_file_is_refused(tmp_path):
    header, arrays = exactgym.solve(shop())._stored()
    archive.write_archive(tmp_path / "later", header | {"version": 2}, arrays, overwrite=False)
    with pytest.raises(InputError, match="Upgrade exactgym"):
        Solution.load(tmp_path / "later")
    for name in "values", "choices", "start_states", *(n for n in arrays if "next_state" in n):
        array = arrays[name]  # Compiled loops read these, and check nothing.
        changes = [array[..., :-1]] + [array + 10**6] * (array.dtype.kind == "i")
        for changed in changes:
            archive.write_archive(tmp_path / "a", header, arrays | {name: changed}, overwrite=True)
            with pytest.raises(InputError, match="damaged"):
                Solution.load(tmp_path / "a")


@pytest.mark.parametrize("options", CRITERIA)
def test_a_solve_goes_on_after_ctrl_c_and_is_then_cached(sweeps, options):
    whole = exactgym.solve(shop(**options), cache=False)
    count, sweeps[:] = len(sweeps), [None]
    with pytest.raises(KeyboardInterrupt):
        exactgym.solve(shop(**options))
    for most in count - 1, 0:
        sweeps.clear()
        cache._recent.clear()
        solution = exactgym.solve(shop(**options))
        assert solution.exact
        assert solution.bounds == pytest.approx(whole.bounds, rel=2e-9)
        assert len(sweeps) <= most


@pytest.mark.parametrize("options", CRITERIA)
def test_solves_that_run_out_of_time_add_up(caplog, options):
    problem = shop(0, **options)
    optimum = exactgym.solve(problem, cache=False).bounds
    for _ in range(100):
        solution = exactgym.solve(problem, time_limit=1e-9)
        assert solution.bounds[0] <= optimum[1]
        assert optimum[0] <= solution.bounds[1]
        if solution.exact:
            break
    assert solution.exact
    assert "solve again to go on" in caplog.text


def test_a_solve_from_the_start_alone_goes_on_there():
    transitions = np.array([[1, 0, 0], [0, 0.6, 0.4], [0, 0.4, 0.6]])
    problem = FiniteProblem.from_arrays(transitions[:, None], [[1.0], [4.0], [6.0]], start=1)
    assert not exactgym.solve(problem, tolerance=0.3).exact
    for _ in range(30):
        solution = exactgym.solve(problem, time_limit=1e-9)
    assert solution.bounds == pytest.approx([5, 5], rel=2e-9)


def test_progress_shows_the_bounds():
    shown = []
    with displayed_by(lambda items, label, total: (shown.append(item) for item in items)):
        exactgym.solve(shop())
    assert shown[-1].startswith("optimal cost from")
