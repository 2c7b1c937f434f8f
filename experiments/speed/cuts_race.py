"""The cuts beside textbook SDDP, on the problems with linear costs."""

import time

from exactgym.experiments.speed import textbook
from exactgym.experiments.speed.cuts import linear_problems
from exactgym.experiments.speed.timing import Row
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solvers.cuts.training import Training, without_cuts
from exactgym.oracle.lq.solvers.method import Limits, Options

_RACE = 120.0
"""The seconds that the textbook method gets."""


def measure() -> list[Row]:
    return [_race(case, problem) for case, problem in linear_problems().items()]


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
