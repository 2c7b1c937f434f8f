"""Bounds on problems of real size, and scoring against them.

Brazil's rows need its data: set EXACTGYM_BRAZIL to the folder that `problems.brazil` describes.
"""

import os
import time
from dataclasses import replace

from exactgym.baselines.catalog import baseline
from exactgym.envs.lookup import task_of
from exactgym.experiments.speed import problems, textbook
from exactgym.experiments.speed.solving import in_own_process, timed_cuts
from exactgym.experiments.speed.timing import Row, best_time
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solvers.cuts.training import Training, without_cuts
from exactgym.oracle.lq.solvers.method import Limits, Options
from exactgym.scoring import score

_RACE = 120.0
"""The seconds that the textbook method gets."""


def _linear_problems() -> dict[str, Problem]:
    linear = {"three echelons": problems.echelons()}
    if folder := os.environ.get("EXACTGYM_BRAZIL"):
        linear["Brazil, 12 months"] = problems.brazil(folder, 12)
    return linear


def measure() -> list[Row]:
    books = task_of("MultiVenueLOB-v0", **problems.books(40, 8, 4)).problem
    orders = task_of("InventoryLong-v0", orders=30, lead_times=[1, 10]).problem
    goals = [
        ("battery, 24 stages", problems.battery(24, 5, 4.0), 1e-6, 2),
        ("battery, 96 stages, no wear", problems.battery(96, 10, 0.0), 1e-6, 2),
        ("battery, 96 stages", problems.battery(96, 10, 4.0), 1e-6, 2),
        ("8 venues, 40 periods", books, 1e-6, 3),
        ("30 orders", orders, 1e-3, 5),
        ("cascade, 24 months", problems.cascade(24, [0.5, 1, 1.5]), 1e-3, 10),
        ("six masses", problems.masses(), 3e-2, 60),
        *((case, problem, 1e-2, 120) for case, problem in _linear_problems().items()),
    ]
    return [row for goal in goals for row in in_own_process(_solved_and_scored, *goal)]


def _solved_and_scored(case: str, problem: Problem, width: float, seconds: float) -> list[Row]:
    """Goals of a minute or more are time limits, and the others are met however long it takes."""
    row, solution = timed_cuts(case, problem, width, seconds if seconds >= 60 else None)
    task = task_of(problem)
    agent = baseline("naive", task)
    score(agent, task, solution=solution, episodes=2)
    scoring = best_time(lambda: score(agent, task, solution=solution, episodes=2000), repeats=3)
    return [
        replace(row, goal=f"{width:g} in {seconds:g} s"),
        Row("… and 2,000 episodes of naive", scoring, "the solve", row.seconds, goal="1"),
    ]


def race() -> list[Row]:
    """The cuts beside textbook SDDP, on the problems with linear costs."""
    return [_race(case, problem) for case, problem in _linear_problems().items()]


def _race(case: str, problem: Problem) -> Row:
    """The time until the cuts' lower bound passes the textbook method's."""
    target, passes = textbook.lower_bound(problem, seconds=_RACE)
    units = natural_units(problem)
    options = Options(Limits(), tolerance=None, seconds=_RACE)
    next(Training(without_cuts(units.rescale(problem)), options).run())  # Loads the kernels.
    began, note = time.perf_counter(), "not reached"
    training = Training(without_cuts(units.rescale(problem)), options)
    if any(units.cost * training.latest.bracket.lower >= target for _ in training.run()):
        note = f"{training.latest.paths:,} paths against {passes:,}"
    seconds = time.perf_counter() - began
    return Row(f"{case}, to {target:.6g}", seconds, "textbook SDDP", _RACE, goal="10", note=note)
