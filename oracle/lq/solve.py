"""From a problem to its solution."""

import functools
import logging
import math
from dataclasses import replace
from typing import cast

import numpy as np

from exactgym._support.arrays import as_integer, with_constant
from exactgym._support.formatting import between
from exactgym._support.notices import say_once
from exactgym._support.progress import shown_if_watched
from exactgym.errors import InputError
from exactgym.oracle.core import cache as stored
from exactgym.oracle.core.cache import keep, turn
from exactgym.oracle.core.options import as_seconds, as_tolerance
from exactgym.oracle.lq import solvers
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.stiffness import refuse_cancelled
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solution import Solution, bracket_of, is_lookup
from exactgym.oracle.lq.solvers.backend import Backend, Bracketing
from exactgym.oracle.lq.solvers.method import Limits, Options

_warn = logging.getLogger("exactgym").warning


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
    options = Options(limits, as_tolerance(tolerance), as_seconds(time_limit), seed)
    with shown_if_watched():
        if cache:
            solution, of_cache = _through_cache(problem, method, options, resume)
        else:
            solution, of_cache = _afresh(problem, method, options), ""
    if notice := _notice(solution, method, options, of_cache, can_resume=cache and resume):
        (_warn if resume else say_once)(notice)
    return solution


def find(problem: Problem, name: str) -> Solution | None:
    return stored.find(problem, name, Solution.load)


def _afresh(problem: Problem, method: str, options: Options) -> Solution:
    units = natural_units(problem)
    solution = Solution(problem, units, solvers.solve_by(method, units.rescale(problem), options))
    if (start := problem.start) is not None:
        x = (start.low + start.high) / 2 + start.cases[2][0]
        z = with_constant(x, np.zeros(problem.n_actions))
        refuse_cancelled(problem.costs, z, lambda: solution.value(0, start.modes[0], x))
    return solution


def _through_cache(
    problem: Problem, method: str, options: Options, resume: bool
) -> tuple[Solution, str]:
    """The solution, and a sentence on any other cuts in the cache.

    The cache holds what these options give from scratch, and apart from it the best cuts of this
    seed. An exact method's answer serves for every seed and time limit.
    """
    general = f"{method} {options.tolerance} {options.limits}"
    asked, furthest = f"{general} {options.seconds} {options.seed}", f"furthest {options.seed}"
    known = find(problem, general) or find(problem, asked)
    if known is not None or (resume and find(problem, furthest) is not None):
        return _from_known(problem, method, options, resume, known, (general, asked, furthest))
    with turn(problem, asked):  # Workers that start together share one solve from scratch.
        if (shared := find(problem, general) or find(problem, asked)) is not None:
            return shared, ""
        return _from_known(problem, method, options, resume, None, (general, asked, furthest))


def _from_known(
    problem: Problem,
    method: str,
    options: Options,
    resume: bool,
    known: Solution | None,
    names: tuple[str, str, str],
) -> tuple[Solution, str]:
    """Solve or go on, unless the `known` solution will do, and keep the result."""
    general, asked, furthest = names
    best = functools.cache(lambda: find(problem, furthest) or known)

    def earlier() -> Backend | None:
        return old._backend if resume and (old := best()) else None

    def keep_if_best(solution: Solution) -> None:
        old = best()
        if old is None or (
            solution._backend is not old._backend and solution.bounds[0] >= old.bounds[0]
        ):
            keep(solution, furthest)

    def keep_unfinished(backend: Backend) -> None:
        keep_if_best(Solution(problem, natural_units(problem), backend))
        _warn("The cuts so far are in the cache, and the next `solve` goes on from them.")

    solution = known
    if solution is None or (resume and _falls_short(solution, options)):
        method = method if known is None else known.method
        solution = _afresh(problem, method, replace(options, earlier=earlier, keep=keep_unfinished))
        if bracket_of(solution) is None:
            # Only the clock may have passed over a partition, which a later call must then get.
            is_general = is_lookup(solution) or math.isinf(options.seconds)
            keep(solution, general if is_general else asked)
            return solution, ""
        keep_if_best(solution)
        if earlier() is not None:
            return solution, "This builds on cached cuts; resume=False starts afresh."
        keep(solution, asked)
    if not resume and _falls_short(solution, options) and _is_closer(best(), solution):
        return solution, "The cache holds closer cuts, which only `solve` itself goes on from."
    return solution, ""


def _falls_short(solution: Solution, options: Options) -> bool:
    backend = cast(Bracketing, solution._backend)
    return bracket_of(solution) is not None and not backend.meets(options.tolerance)


def _is_closer(other: Solution | None, solution: Solution) -> bool:
    return other is not None and bool(np.ptp(other.bounds) < np.ptp(solution.bounds))


def _notice(
    solution: Solution, method: str, options: Options, of_cache: str, *, can_resume: bool
) -> str:
    """What must be said of a solution that is only bounded, or ""."""
    if bracket_of(solution) is None:
        return ""
    sentences = []
    if method == solvers.AUTO:
        sentences += [
            f"No exact method solves this problem within the limits, so {solution.method} "
            "were used; tolerance=0 insists on exactness."
        ]
    if _falls_short(solution, options):
        how = "Solve with a longer time_limit, and pass the result wherever `solution` is taken."
        if can_resume:
            how = "Solve again to go on from these cuts, or give a longer time_limit."
        sentences += [f"The solve fell short of its tolerance. {how}"]
    sentences += filter(None, [of_cache])
    if sentences:
        sentences += [f"The optimal cost lies from {between(solution.bounds)}."]
    return " ".join(sentences)
