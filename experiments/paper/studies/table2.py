"""Table 2: the time of the exact partition, against that of backward induction on a grid."""

import time
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.baselines.grid.agent import estimate
from exactgym.baselines.grid.size import describe
from exactgym.envs.lookup import task_of
from exactgym.envs.lq.task import Task
from exactgym.experiments.paper.regions import partitioned, start_value
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Check, Printed, claim, compare, printed, reported
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Cell, Table

_INTERPOLATIONS = ("linear", "quadratic")
_LEVELS = {"coarse": 0.01, "fine": 0.001}
_REPEATS = 3
_TICK = 1 / 64
"""Windows counts CPU time in such steps. Work that it did not see is given one, at the most."""


@dataclass(frozen=True)
class Case:
    """A problem and its grids, from coarse to the paper's. A default run has the first `quick`."""

    title: str
    name: str
    arguments: dict[str, Any]
    grids: Sequence[tuple[int, ...]]
    quick: int

    def task(self) -> Task:
        return task_of(self.name, **self.arguments)


@dataclass(frozen=True)
class GridRun:
    """One grid's outcome."""

    interpolation: str
    grid: tuple[int, ...]
    error: float
    seconds: float


_BOOK = [(5, 3), (10, 4), (25, 5), (50, 10), (125, 25), (250, 50), (500, 100)]
_POWER = [(16, 8), (32, 16), (64, 32), (125, 62), (250, 125), (500, 250), (1000, 500), (2000, 1000)]
_VENUES = [(5, 3, 3, 3), (12, 5, 5, 5), (25, 10, 10, 10), (50, 20, 20, 20), (100, 40, 40, 40)]
_STOCK = [(points,) * 10 for points in (2, 3, 4, 5)]
CASES = {
    "low_frequency": Case("Order book, n = 10", "LOB-v0", {}, _BOOK, 7),
    "high_frequency": Case("Order book, n = 500", "LOBHighFrequency-v0", {}, _BOOK, 4),
    "electricity_3": Case("Electricity, n = 3", "Electricity-v0", {"periods": 3}, _POWER, 7),
    "electricity_4": Case("Electricity, n = 4", "Electricity-v0", {}, _POWER, 7),
    "example_1": Case("Example 1", "Inventory-v0", {"start": [0.0]}, _STOCK, 3),
    "example_2": Case("Example 2", "MultiVenueLOB-v0", {}, _VENUES, 3),
}


def jobs(full: bool) -> dict[Hashable, Computation]:
    plan: dict[Hashable, Computation] = {}
    for key, case in CASES.items():
        plan[key] = Computation(time_partition, (key,))
        for interpolation in _INTERPOLATIONS:
            for grid in _grids(case, interpolation, full):
                plan[key, interpolation, grid] = Computation(time_grid, (key, interpolation, grid))
    return plan


def _grids(case: Case, interpolation: str, full: bool) -> Sequence[tuple[int, ...]]:
    """Only the paper's scheme, the linear one, goes on to the paper's sizes."""
    return case.grids if full and interpolation == "linear" else case.grids[: case.quick]


def time_partition(key: str) -> dict[str, float]:
    """The least time of a few solves, of which only the first may compile anything."""
    task, seconds = CASES[key].task(), []
    for _ in range(_REPEATS):
        began = time.process_time()
        solution = partitioned(task.problem)
        seconds.append(time.process_time() - began)
    return {"value": start_value(solution), "seconds": min(seconds) or _TICK}


def time_grid(key: str, interpolation: str, grid: tuple[int, ...]) -> dict[str, float]:
    task = CASES[key].task()
    start = task.start.modes[:1], task.start.low[None]
    values, seconds = estimate(task, *start, resolution=grid, interpolation=interpolation)
    return {"value": values[0], "seconds": seconds or _TICK}


def section(results: Results, full: bool) -> Section:
    trials = {key: list(_trials(key, results)) for key in CASES}
    exact = {key: results[key]["seconds"] for key in CASES}
    rows: list[list[Cell]] = [
        [CASES[key].title, "partition", "", 0.0, seconds] for key, seconds in exact.items()
    ]
    rows += [
        [CASES[key].title, each.interpolation, describe(each.grid), each.error, each.seconds]
        for key in CASES
        for each in trials[key]
    ]
    coarser = [
        f"{case.title} stops at {describe(finest)}, where the paper has {describe(case.grids[-1])}."
        for case in CASES.values()
        if (finest := _grids(case, "linear", full)[-1]) != case.grids[-1]
    ]
    return Section(
        title="Table 2: the partition against a grid",
        method=(
            "Times are CPU seconds on one thread, all from this run, without compilation and "
            "without the trials that find a grid's range. A grid's error is that of its value at "
            "the start, relative to the exact one. It reaches a level if all finer grids are "
            "within that level too. Grids interpolate linearly, or with a quadratic correction; "
            "the quicker one counts. Example 1 starts empty, with a lead time of 1."
        ),
        checks=[check for key in CASES for check in _checks(key, exact[key], trials[key])],
        shortcuts=coarser,
        data=Table(["problem", "method", "grid", "error", "CPU seconds"], rows),
        draw=partial(_draw, exact, trials),
    )


def _trials(key: str, results: Results) -> Iterator[GridRun]:
    for place, found in results.items():
        if isinstance(place, tuple) and place[0] == key:
            error = abs(found["value"] / results[key]["value"] - 1)
            yield GridRun(place[1], place[2], error, found["seconds"])


def first_within(trials: list[GridRun], level: float) -> GridRun | None:
    """The quickest grid that is within `level`, and not by luck: the finer ones are too."""
    steady = [
        trial
        for i, trial in enumerate(trials)
        if all(t.error <= level for t in trials[i:] if t.interpolation == trial.interpolation)
    ]
    return min(steady, key=lambda trial: trial.seconds, default=None)


def _checks(key: str, seconds: float, trials: list[GridRun]) -> Iterator[Check]:
    title, paper = CASES[key].title, printed("table2")[key]
    yield reported(f"{title}: partition", f"{_digits(seconds)} s", paper["partition"])
    for name, level in _LEVELS.items():
        shown = "not reached"
        if best := first_within(trials, level):
            shown = f"{_digits(best.seconds)} s, {best.interpolation} on {describe(best.grid)}"
        yield reported(f"{title}: grid at {100 * level:g}%", shown, paper.get(name, ""))
    yield _race(title, seconds, trials)
    yield _finest(key, [trial for trial in trials if trial.interpolation == "linear"])


def _race(title: str, seconds: float, trials: list[GridRun]) -> Check:
    """Times get no verdict, which would depend on the machine and its load."""
    best = first_within(trials, _LEVELS["fine"])
    ratio = (best.seconds if best else max(trial.seconds for trial in trials)) / seconds
    shown = ("" if best else "more than ") + _digits(ratio)
    return reported(f"{title}: time of the grid at 0.1% ÷ that of the partition", shown, "above 1")


def _finest(key: str, ladder: list[GridRun]) -> Check:
    """The error of the finest grid. Whatever it is, refining must have led towards the optimum."""
    case, finest, text = CASES[key], ladder[-1], printed("table2")[key].get("error", "")
    quantity = f"{case.title}: error, linear on {describe(finest.grid)}"
    shown = f"{_digits(100 * finest.error)}%, in {_digits(finest.seconds)} s"
    converges = finest.error < min(trial.error for trial in ladder[:2])
    if text:
        check = replace(compare(quantity, text, finest.error, ".1%"), computed=shown)
        reason = "The paper does not give its grid's range. This one errs less."
        return check.or_differs(
            reason, provided=converges and finest.error < Printed.of(text).value
        )
    if finest.grid != case.grids[-1]:
        return claim(f"{quantity}, below that of the coarsest two", "", shown, holds=converges)
    return claim(quantity, "below 0.1%", shown, holds=finest.error < _LEVELS["fine"])


def _digits(number: float) -> str:
    """Two significant digits, with no exponent."""
    return np.format_float_positional(number, 2, fractional=False, trim="-")


def _draw(exact: dict[str, float], trials: dict[str, list[GridRun]], figure: Figure) -> None:
    figure.set_size_inches(9, 5.4)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, (key, case) in zip(panels.flat, CASES.items(), strict=True):
        for level in _LEVELS.values():
            ax.axhline(100 * level, color=canvas.PALE, lw=1)
        for interpolation, colour in zip(_INTERPOLATIONS, canvas.COLOURS[1:], strict=False):
            ladder = [trial for trial in trials[key] if trial.interpolation == interpolation]
            points = [trial.seconds for trial in ladder], [100 * trial.error for trial in ladder]
            ax.loglog(*points, "o-", ms=3, color=colour, label=f"grid, {interpolation}")
        ax.axvline(exact[key], color=canvas.COLOURS[0], lw=2, label="partition, with no error")
        ax.set(title=case.title, ylim=(2e-8, 1e3), yticks=[1e-7, 1e-5, 1e-3, 0.1, 1, 100])
        ax.minorticks_off()
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter(lambda x, _: f"{_digits(x)}%")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("CPU seconds", color=canvas.GREY, fontsize="medium")
    figure.supylabel("error of the value at the start", color=canvas.GREY, fontsize="medium")
