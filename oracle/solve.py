"""From a problem to its solution."""

import functools
import logging
import math
import numbers
from dataclasses import replace
from typing import cast

import numpy as np

from exactgym._support.arrays import as_integer, with_constant
from exactgym._support.progress import shown_if_watched
from exactgym.errors import InputError
from exactgym.oracle import solvers
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.stiffness import refuse_cancelled
from exactgym.oracle.problem.units import natural_units
from exactgym.oracle.solution import Solution, bracket_of
from exactgym.oracle.solution.cache import find, keep
from exactgym.oracle.solvers.backend import Backend, Bracketing
from exactgym.oracle.solvers.method import Limits, Options

_warn = logging.getLogger("exactgym").warning
_warn_once = functools.lru_cache(maxsize=64)(_warn)


def solve(
    problem: Problem,
    *,
    method: str = solvers.AUTO,
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    cache: bool = True,
    resume: bool = True,
    max_regions: int = Limits.max_regions,
    max_memory: int = Limits.max_memory,
) -> Solution:
    """The optimal policy and value of a problem. `exactgym.solve` describes the arguments."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r}")
    if not isinstance(method, str) or method not in solvers.NAMES:
        raise InputError(f"method must be one of {', '.join(solvers.NAMES)}, not {method!r}")
    limits = Limits(
        as_integer(max_regions, "max_regions", 1), as_integer(max_memory, "max_memory", 1)
    )
    seed = as_integer(seed, "seed", 0)
    options = Options(limits, _as_tolerance(tolerance), _as_seconds(time_limit), seed)
    with shown_if_watched():
        if cache:
            solution = _through_cache(problem, method, options, resume)
        else:
            solution = _afresh(problem, method, options)
    if notice := _notice(solution, method, options, can_resume=cache and resume):
        (_warn if resume else _warn_once)(notice)
    return solution


def _afresh(problem: Problem, method: str, options: Options) -> Solution:
    units = natural_units(problem)
    solution = Solution(problem, units, solvers.solve_by(method, units.rescale(problem), options))
    if (start := problem.start) is not None:
        x = (start.low + start.high) / 2 + start.cases[2][0]
        z = with_constant(x, np.zeros(problem.n_actions))
        refuse_cancelled(problem.costs, z, lambda: solution.value(0, start.modes[0], x))
    return solution


def _through_cache(problem: Problem, method: str, options: Options, resume: bool) -> Solution:
    """Keep what these options give from scratch, and apart from it the best cuts of this seed."""
    asked = f"{method} {options.tolerance} {options.seconds} {options.limits} {options.seed}"
    furthest, known = f"furthest {options.seed}", find(problem, asked)
    if known is not None and not (resume and _falls_short(known, options)):
        return known
    best = functools.cache(lambda: find(problem, furthest) or known)

    def keep_if_best(backend: Backend) -> None:
        solution, old = Solution(problem, natural_units(problem), backend), best()
        if old is None or (backend is not old._backend and solution.bounds[0] >= old.bounds[0]):
            keep(solution, furthest)

    def earlier() -> Backend | None:
        return old._backend if resume and (old := best()) else None

    method = method if known is None else known.method
    solution = _afresh(problem, method, replace(options, earlier=earlier, keep=keep_if_best))
    if bracket_of(solution) is None or earlier() is None:
        keep(solution, asked)
    if bracket_of(solution) is not None:
        keep_if_best(solution._backend)
    return solution


def _falls_short(solution: Solution, options: Options) -> bool:
    backend = cast(Bracketing, solution._backend)
    return bracket_of(solution) is not None and not backend.meets(options.tolerance)


def _notice(solution: Solution, method: str, options: Options, *, can_resume: bool) -> str:
    """What must be said of a solution that is only bounded, or ""."""
    if bracket_of(solution) is None:
        return ""
    sentences = []
    if method == solvers.AUTO:
        sentences += [
            f"No exact method can solve this problem in reasonable time, so {solution.method} "
            "were used; tolerance=0 insists on exactness."
        ]
    if _falls_short(solution, options):
        how = "Solve again to go on from these cuts, or give" if can_resume else "To go on, give"
        sentences += [f"The solve fell short of its tolerance. {how} a longer time_limit."]
    if sentences:
        sentences += ["The optimal cost lies from {:.9g} to {:.9g}.".format(*solution.bounds)]
    return " ".join(sentences)


def _as_tolerance(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < 1:
        raise InputError(f"tolerance must be a number from 0 to below 1, not {tolerance!r}")
    return float(tolerance)


def _as_seconds(time_limit: object) -> float:
    if time_limit is None:
        return math.inf
    is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
    if not is_number or not 0 < (seconds := float(cast(float, time_limit))) < math.inf:
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    return seconds
