"""Timing a fresh solve in a process of its own, so that its peak memory is its own too."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from exactgym.envs.lookup import task_of
from exactgym.errors import TooLargeError
from exactgym.experiments.speed.problems import cascade
from exactgym.experiments.speed.timing import Row, best_time
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solve import solve

_LONG = 20.0
"""Seconds. A solve that takes longer is timed only once."""

Result = TypeVar("Result")


def in_own_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed_solve(case: str, name: str, goal: str = "", **arguments: Any) -> Row:
    """All stages and modes of one environment by the partition, with no cache."""
    task = task_of(name, **arguments)
    seconds, peak, note = in_own_process(_solve, task.problem, task.tolerance)
    return Row(case, seconds, goal=goal, peak_bytes=peak, note=note)


def timed_cuts(
    case: str, problem: Problem, width: float, time_limit: float | None = None
) -> tuple[Row, Solution]:
    """A solve by cuts in this process, with no cache."""
    solve(cascade(3, [0.5, 1.5]), method="cuts", cache=False)  # Loads or compiles the kernels.
    call = partial(solve, method="cuts", tolerance=width, time_limit=time_limit, cache=False)
    solutions: list[Solution] = []
    seconds = best_time(lambda: solutions.append(call(problem)), repeats=3)
    lower, upper = solutions[0].bounds
    note = f"{lower:.9g} to {upper:.9g}, width {(upper - lower) / min(abs(lower), abs(upper)):.1e}"
    return Row(case, seconds, peak_bytes=peak_memory(), note=note), solutions[0]


def _solve(problem: Problem, tolerance: float | None) -> tuple[float, int | None, str]:
    last: list[Any] = []

    def attempt() -> None:
        last.clear()
        try:
            last.append(solve(problem, method="partition", tolerance=tolerance, cache=False))
        except TooLargeError:
            last.append(None)

    seconds = best_time(attempt, repeats=1)  # This one also loads or compiles the kernels.
    if seconds < _LONG:
        seconds = best_time(attempt, repeats=30)
    peak = peak_memory()
    if last[0] is None:
        return seconds, peak, "refused as too large"
    assert problem.start is not None
    regions = len(last[0].regions(0, problem.start.modes[0]))
    return seconds, peak, f"{regions:,} regions" + (", bounded" if last[0].error_bound else "")


def peak_memory() -> int | None:
    """Of the whole process, where Linux reports it. `getrusage` would include the parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), None)
