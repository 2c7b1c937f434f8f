"""From a finite problem to its solution, through the cache."""

import logging
import math
from collections.abc import Iterator
from contextlib import nullcontext

from exactgym._support.arrays import as_integer
from exactgym._support.clock import clock
from exactgym._support.formatting import between
from exactgym._support.progress import Status, shown_if_watched, track
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.core import cache as stored
from exactgym.oracle.core.options import as_seconds, as_tolerance
from exactgym.oracle.finite.hidden import refined
from exactgym.oracle.finite.matrix import Budget
from exactgym.oracle.finite.methods import Result, SolveJob, backward, endless
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.solution import EXACT, FiniteSolution, Proof

_HIDDEN_TOLERANCE = 1e-3
_MAX_STATES = 2**32
_SECONDS_BETWEEN_SAVES = 300.0


def solve(
    problem: FiniteProblem,
    *,
    method: str = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    cache: bool = True,
    resume: bool = True,
    max_memory: int = 4 * 10**9,
) -> FiniteSolution:
    """`exactgym.solve` describes the arguments. Nothing here is random, so `seed` has no effect."""
    if method != "auto":
        raise InputError(f"a finite problem has only the method 'auto', not {method!r}")
    goal, seconds = as_tolerance(tolerance) or EXACT, as_seconds(time_limit)
    if tolerance is None and problem.hidden:
        goal = _HIDDEN_TOLERANCE
    memory, process = as_integer(max_memory, "max_memory", 1), FiniteProcess(problem)
    if (count := process.tables.states.count) > _MAX_STATES:
        raise TooLargeError(f"{count:,} states are too many to solve; the limit is {_MAX_STATES:,}")
    name = "furthest" if resume else f"afresh {goal} {seconds} {max_memory}"
    with shown_if_watched(), stored.turn(problem, name) if cache else nullcontext():
        solution = stored.find(problem, name, FiniteSolution.load) if cache else None
        if solution is None or (resume and not solution._proof.is_enough(goal)):
            earlier = None if solution is None else Result(solution._values, solution._proof)
            job = SolveJob(process, goal, Budget(memory, clock() + seconds), earlier)
            solution = _run(job, name if cache and resume else None)
            if cache and (earlier is None or solution._values is not earlier.values):
                stored.keep(solution, name)
    if not solution._proof.meets(goal):
        advice = "Raise time_limit or max_memory"
        if solution._proof.is_final:
            advice = "Floating point can prove no closer bounds"
        elif cache and resume and not problem.hidden:
            advice += ", or solve again to go on from here"
        logging.getLogger("exactgym").warning(
            "The solve fell short of its tolerance: the optimal cost lies from "
            f"{between(solution.bounds)}. {advice}."
        )
    return solution


def _run(job: SolveJob, name: str | None) -> FiniteSolution:
    """Until the tolerance or a limit. The work so far is kept under `name`, if there is one."""
    problem = job.process.problem
    method = refined if problem.hidden else backward if problem.horizon else endless
    latest: Result | None = None

    def save() -> None:
        if name is not None and latest is not None:
            # Value iteration writes over its last values, so they are only a place to go on from.
            proof = Proof(-math.inf, math.inf, math.inf, False)
            proof = proof if method is endless else latest.proof
            stored.keep(FiniteSolution(problem, latest.values, proof), name)

    def statuses() -> Iterator[Status]:
        nonlocal latest
        saved = clock()
        for step, latest in enumerate(method(job)):
            proof, is_new = latest.proof, step > 0 or job.earlier is None or method is backward
            if proof.is_final or (is_new and clock() > job.budget.deadline):
                return
            if proof.meets(job.tolerance) and method is not backward:
                return
            if clock() > saved + _SECONDS_BETWEEN_SAVES:
                save()
                saved = clock()
            yield Status(f"optimal cost from {proof.lower:.10g} to {proof.upper:.10g}")

    try:
        for _ in track(statuses(), "Solving"):
            pass
    except KeyboardInterrupt:
        save()
        raise
    except TooLargeError:  # The time ran out within a stage, and the later ones still stand.
        if latest is None or method is not backward or clock() < job.budget.deadline:
            raise
    assert latest is not None
    values, proof = latest
    if method is endless:
        values += job.shift(latest)
    values.flags.writeable = False
    return FiniteSolution(problem, values, proof)
