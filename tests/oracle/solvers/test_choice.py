"""`auto` picks a method that finishes, and a time limit binds the whole call."""

import sys
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from exactgym import (
    Noise,
    Problem,
    Stage,
    TooLargeError,
    UnsolvableError,
    read_problem,
    solve,
    vector,
    write_problem,
)
from exactgym._support import clock
from exactgym.oracle.lq import solvers
from exactgym.oracle.lq.solvers.cuts import training
from exactgym.oracle.lq.solvers.tree.backend import TreeBackend

OPTIMUM = -4.340596
"""Of five days of `three_stocks`, by HiGHS, stock by stock."""


def three_stocks(days=5):
    """SDDP.jl's. Each day has 27 outcomes."""
    x, u = vector("x", 3), vector("u", 3)
    left = x + u - Noise("demand", list(product([0, 0.15, 0.3], repeat=3)), seen="before")
    rules = [u >= 0, u <= 0.5, left >= 0, left <= 1]
    stages = [
        Stage(cost=(np.sin(3 * day) - 1) * u.sum(), subject_to=rules, next_state=left)
        for day in range(1, days + 1)
    ]
    return Problem.from_stages(stages, states=x, actions=u, start=[0.5] * 3)


def battery(hours):
    return read_problem("examples/battery.toml", {"hours": hours})


@contextmanager
def counted_time(monkeypatch):
    """A clock on which each call of a function, be it Python's or C's, takes 20 µs."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event.endswith("call")

    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: 2e-5 * calls))
    monkeypatch.setattr(clock.clock, "_lost", 0.0)
    sys.setprofile(count)
    try:
        yield clock.clock
    finally:
        sys.setprofile(None)


def with_methods(monkeypatch, **solve_by_name):
    methods = [replace(it, solve=solve_by_name.get(it.name, it.solve)) for it in solvers.METHODS]
    monkeypatch.setattr(solvers, "METHODS", tuple(methods))


def refuse(problem, options):
    raise UnsolvableError("not this one")


def test_cuts_are_preferred_to_a_tree_that_is_too_large_for_quick_queries():
    solution = solve(three_stocks(), cache=False)
    assert solution.method == "cuts"
    assert solution.bounds[0] <= OPTIMUM + 1e-6
    assert solution.bounds == pytest.approx((OPTIMUM, OPTIMUM), rel=2e-4)


def test_a_slow_tree_is_still_taken_if_the_cuts_refuse(monkeypatch):
    with_methods(monkeypatch, partition=refuse, cuts=refuse)
    assert solve(three_stocks(), cache=False).method == "tree"


def test_a_tree_that_refuses_its_first_query_leaves_the_problem_to_the_cuts(monkeypatch):
    problem = three_stocks(2)
    optimum = solve(problem, method="tree", cache=False).bounds[0]
    with_methods(monkeypatch, partition=refuse)
    monkeypatch.setattr("exactgym.oracle.lq.solvers.tree.backend._TRIAL_NODES", 0)
    monkeypatch.setattr(TreeBackend, "values", lambda *_: refuse(None, None))
    assert solve(problem, cache=False).bounds == pytest.approx((optimum, optimum), rel=2e-4)


def test_a_tree_whose_bounds_would_pass_the_time_limit_is_refused():
    with pytest.raises(TooLargeError, match=r'time_limit.*method="cuts"'):
        solve(three_stocks(), method="tree", time_limit=5, cache=False)


@pytest.mark.parametrize(
    ("method", "hours"),
    [
        ("partition", 2000),
        ("cuts", 2000),
        pytest.param("auto", 2000, marks=pytest.mark.slow),
        pytest.param("cuts", 100, marks=pytest.mark.slow),
    ],
)
def test_a_time_limit_binds_a_long_horizon(method, hours, monkeypatch):
    solve(battery(3), method=method, cache=False)  # Imports are not the subject.
    problem = battery(hours)
    with counted_time(monkeypatch) as now:
        with suppress(TooLargeError):
            _ = solve(problem, method=method, time_limit=3, cache=False).bounds
        assert now() <= 1.2 * 3 + 1


def test_reading_the_file_counts_against_the_time_limit(monkeypatch, tmp_path):
    write_problem(battery(3), path := tmp_path / "battery.toml")
    now = SimpleNamespace(seconds=0.0, monotonic=lambda: now.seconds)

    def read_slowly(path):
        now.seconds += 10
        return read_problem(path)

    monkeypatch.setattr(clock, "time", now)
    monkeypatch.setattr("exactgym.envs.lookup.read_problem", read_slowly)
    assert solve(path, method="partition", time_limit=11, cache=False).exact
    with pytest.raises(TooLargeError, match="time_limit"):
        solve(path, method="partition", time_limit=8, cache=False)


def test_ctrl_c_says_so_if_the_cuts_could_not_be_kept(monkeypatch, tmp_path, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path / "file"))
    add_cuts, calls = training.backward, iter(range(10**6))

    def interrupted(*arguments, **options):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return add_cuts(*arguments, **options)

    monkeypatch.setattr(training, "backward", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(three_stocks(), method="cuts")
    assert "cannot be written" in caplog.text
    assert "are in the cache" not in caplog.text
