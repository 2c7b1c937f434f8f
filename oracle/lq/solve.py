"""From a problem to its solution."""

import functools
import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import numpy as np

from exactgym._support.arrays import Floats, as_integer, with_constant
from exactgym._support.formatting import between
from exactgym._support.notices import say_once
from exactgym._support.progress import shown_if_watched
from exactgym.errors import InputError, UnsolvableError
from exactgym.oracle.core import cache as stored
from exactgym.oracle.core.cache import keep, turn
from exactgym.oracle.core.options import as_tolerance
from exactgym.oracle.lq import effort, solvers
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.stiffness import refuse_cancelled
from exactgym.oracle.lq.problem.units import in_own_sizes, natural_units
from exactgym.oracle.lq.solution import Solution, bracket_of, is_lookup
from exactgym.oracle.lq.solution.verification import error_beside, follow_policy
from exactgym.oracle.lq.solvers.backend import Backend, Bracketing
from exactgym.oracle.lq.solvers.method import Limits, Options
from exactgym.oracle.lq.tolerances import BELLMAN, MAX_PENALTY, SIMPLEX_VALUE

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
    with effort.time_limit(time_limit) as seconds, shown_if_watched():
        options = Options(limits, as_tolerance(tolerance), seconds, seed)
        if cache:
            solution, of_cache = _through_cache(problem, method, options, resume)
        else:
            solution, of_cache = afresh(problem, method, options), ""
    if notice := _notice(solution, method, options, of_cache, can_resume=cache and resume):
        (_warn if resume else say_once)(notice)
    return solution


def afresh(problem: Problem, method: str, options: Options) -> Solution:
    """Solve without the cache."""
    units = natural_units(problem)
    scaled, start = units.rescale(problem), problem.start
    solution_of: Any = functools.cache(functools.partial(Solution, problem, units))
    # Only if no other method may follow does a partition get the wider allowance.
    allowed = BELLMAN if method == solvers.AUTO and start is not None else SIMPLEX_VALUE

    def check(backend: Backend, is_hurried: bool) -> None:
        solution = solution_of(backend)
        if is_hurried and start is not None:
            _ = solution.bounds  # Their work counts towards the attempt.
        if not options.only_sizes and not getattr(backend, "simplex", None):
            _refuse_steep(solution, scaled, allowed)
            if is_lookup(solution) and np.isfinite(solution._range):
                # A value can be small though its policy goes to a bound that is not resolved.
                follow_policy(solution)

    solution = solution_of(solvers.solve_by(method, scaled, replace(options, check=check)))
    if start is not None:
        z = with_constant(_middle(start), np.zeros(problem.n_actions))
        refuse_cancelled(problem.costs, z, lambda: _value_at_start(solution))
    return solution


def _refuse_steep(solution: Solution, scaled: Problem, allowed: float) -> None:
    """Beside a linear penalty that dwarfs the optimum, a result must show `allowed` residuals."""
    units, (_, steepest, gentlest) = solution._units, in_own_sizes(scaled)
    if steepest <= MAX_PENALTY * gentlest:
        return
    size = max(abs(_value_at_start(solution)) / units.cost, gentlest)
    if steepest <= MAX_PENALTY * size:
        return
    if not is_lookup(solution) or error_beside(solution, units, size * units.cost) > allowed:
        raise UnsolvableError(
            f"a penalty is {steepest / gentlest:.0e} times another cost, and this method may "
            'lose the optimum in its rounding. Use method="auto" on a problem with a start, '
            "or make the penalty a constraint."
        )


def _middle(start: Start) -> Floats:
    """A usual first state."""
    return (start.low + start.high) / 2 + start.cases[2][0]


def _value_at_start(solution: Solution) -> float:
    start = solution.problem.start
    return 0.0 if start is None else float(solution.value(0, start.modes[0], _middle(start)))


def _through_cache(
    problem: Problem, method: str, options: Options, resume: bool
) -> tuple[Solution, str]:
    """The solution, and a sentence on any other cuts in the cache.

    The cache holds what these options give from scratch, and apart from it the best cuts of this
    seed. A partition serves for every seed and time limit.
    """
    general = f"{method} {options.tolerance} {options.limits}"
    asked, furthest = f"{general} {options.seconds} {options.seed}", f"furthest {options.seed}"
    find = functools.partial(stored.find, problem, load=Solution.load)
    known = find(general) or find(asked)
    best = functools.cache(lambda: find(furthest) or known)
    earlier = best if resume else lambda: None

    def keep_if_best(solution: Solution) -> bool:
        if (old := best()) is not None and old.bounds[0] > solution.bounds[0]:
            solution = old
        return keep(solution, furthest)

    def keep_unfinished(backend: Backend) -> None:
        if keep_if_best(Solution(problem, natural_units(problem), backend)):
            _warn("The cuts so far are in the cache, and the next `solve` goes on from them.")
        else:
            _warn("The cache cannot be written, so the cuts so far end with this process.")

    if known is not None and not (resume and _falls_short(known, options)):
        return known, _of_closer_cuts(known, options, best)
    # Workers that start together share one solve from scratch.
    with turn(problem, asked) if earlier() is None else nullcontext():
        if known is None and (shared := find(general) or find(asked)) is not None:
            return shared, ""
        resumed = replace(
            options, earlier=lambda: getattr(earlier(), "_backend", None), keep=keep_unfinished
        )
        solution = afresh(problem, method if known is None else known.method, resumed)
        if bracket_of(solution) is None:
            keep(solution, general if is_lookup(solution) else asked)
            return solution, ""
        keep_if_best(solution)
        if earlier() is not None:
            return solution, "This builds on cached cuts; resume=False starts afresh."
        keep(solution, asked)
    return solution, _of_closer_cuts(solution, options, best)


def _falls_short(solution: Solution, options: Options) -> bool:
    backend = cast(Bracketing, solution._backend)
    return bracket_of(solution) is not None and not backend.meets(options.tolerance)


def _of_closer_cuts(
    solution: Solution, options: Options, best: Callable[[], Solution | None]
) -> str:
    other = best() if _falls_short(solution, options) else None
    if other is None or np.ptp(other.bounds) >= np.ptp(solution.bounds):
        return ""
    return "The cache holds closer cuts, which only `solve` itself goes on from."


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
        if not solution.upper_is_proven:
            sentences += ["The upper end is an estimate, which can miss a rare loss."]
    return " ".join(sentences)
