"""From a finite problem to its solution."""

import logging
import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym._support.clock import clock
from exactgym._support.formatting import between
from exactgym._support.progress import Status, shown_if_watched, track
from exactgym.errors import InputError, TooLargeError, UnsolvableError
from exactgym.oracle.core import cache as stored
from exactgym.oracle.core.options import as_seconds, as_tolerance
from exactgym.oracle.finite.iteration import Iteration
from exactgym.oracle.finite.matrix import matrix_of, refuse_memory
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.solution import FiniteSolution, Proof
from exactgym.oracle.finite.sweeps import Sweeper
from exactgym.oracle.finite.tables import Tables

EXACT = 1e-9
"""The width of the bounds, relative to the optimal cost, at which a solution is called exact."""
_MAX_STATES = 2**32

_warn = logging.getLogger("exactgym").warning


class Job(NamedTuple):
    """What a method needs. It yields better and better results, until its caller has enough."""

    process: FiniteProcess
    tolerance: float
    max_memory: int
    earlier: FiniteSolution | None


Results = Iterator[tuple[Floats, Proof]]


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
    job = Job(FiniteProcess(problem), goal, as_integer(max_memory, "max_memory", 1), None)
    name = "furthest" if resume else f"afresh {goal} {seconds} {max_memory}"
    with shown_if_watched(), stored.turn(problem, name) if cache else nullcontext():
        known = stored.find(problem, name, FiniteSolution.load) if cache else None
        if known is not None and (not resume or _is_enough(known._proof, goal)):
            solution = known
        else:
            solution = _run(
                job._replace(earlier=known), seconds, name if cache and resume else None
            )
            if cache:
                stored.keep(solution, name)
    if not _meets(solution._proof, goal):
        advice = "Solve again to go on from here" if cache and resume else "Give it more time"
        if solution._proof.is_final:
            advice = "Rounding or max_memory allows no closer bounds"
        bounds = between(solution.bounds)
        _warn(
            f"The solve fell short of its tolerance: the optimal cost lies from {bounds}. {advice}."
        )
    return solution


def _run(job: Job, seconds: float, name: str | None) -> FiniteSolution:
    """Until the tolerance or the time limit. After Ctrl-C the work is kept under `name`, if any."""
    problem, deadline = job.process.problem, clock() + seconds
    if (count := job.process.tables.states.count) > _MAX_STATES:
        raise TooLargeError(f"{count:,} states are too many to solve; the limit is {_MAX_STATES:,}")
    if problem.hidden:
        raise UnsolvableError("a problem with hidden coordinates has no solver")
    results = _backward(job) if problem.horizon else _endless(job)
    latest: list[tuple[Floats, Proof]] = []

    def statuses() -> Iterator[Status]:
        for values, proof in results:
            latest[:] = [(values, proof)]
            if _is_enough(proof, job.tolerance) or clock() > deadline:
                return
            yield Status(f"optimal cost from {proof.lower:.10g} to {proof.upper:.10g}")

    for _ in track(statuses(), "Solving"):
        pass
    values, proof = latest[0]
    if problem.horizon is None:
        values += _shift(job, values, proof)
    values.flags.writeable = False
    return FiniteSolution(problem, values, proof)


def _meets(proof: Proof, tolerance: float) -> bool:
    if proof.is_exact and (proof.is_final or tolerance >= EXACT):
        return True
    return proof.upper - proof.lower <= tolerance * min(abs(proof.lower), abs(proof.upper))


def _is_enough(proof: Proof, tolerance: float) -> bool:
    return proof.is_final or _meets(proof, tolerance)


def _proof(tables: Tables, middle: float, error: float, is_final: bool, gain: float = 0.0) -> Proof:
    """Of an optimal cost within `error` of `middle`, which is a mean over the start."""
    error += (len(tables.start_states).bit_length() + 12) * 2.0**-53 * (abs(middle) + error)
    is_exact = 2 * error <= EXACT * (abs(middle) - error)
    if is_final and not is_exact:  # An optimum of zero has no digits, so take the smallest cost's.
        costs = abs(np.append(tables.costs.values, tables.final_cost.values))
        is_exact = bool(2 * error <= EXACT * np.min(costs, where=costs > 0, initial=np.inf))
    return Proof(middle - error, middle + error, error, is_exact, gain, is_final)


def _at_start(tables: Tables, values: Floats) -> float:
    return math.fsum(tables.start_chances * values[tables.start_states])


def _shift(job: Job, values: Floats, proof: Proof) -> float:
    """What centres the values between their bounds, or makes relative ones zero at the start."""
    wanted = 0.0 if job.process.discount == 1 else (proof.lower + proof.upper) / 2
    return wanted - _at_start(job.process.tables, values[0])


def _endless(job: Job, only: Ints | None = None) -> Results:
    """Without a horizon. The values are right up to a constant, and change with the next result."""
    tables, discount = job.process.tables, job.process.discount
    count = tables.states.count
    refuse_memory(16 * count, job.max_memory, f"the values of {count:,} states")
    room = job.max_memory - 16 * count
    matrix, values = matrix_of(tables, 0, room, only), np.zeros(count)
    if only is not None:
        values[:] = np.nan
        values[only] = 0.0
    elif job.earlier is not None:
        np.subtract(job.earlier._values[0], job.earlier._values[0, matrix.cores[0]], out=values)
        values[np.isnan(values)] = 0.0
    iteration = Iteration(matrix, discount, values, room - matrix.nbytes)
    weight = 1 / (1 - discount) if discount < 1 else 1.0
    while not iteration.is_stalled:
        change, is_final = iteration.change, iteration.is_at_rounding
        middle = weight * (change.low + change.high) / 2
        gain = middle if discount == 1 else 0.0
        if discount < 1:
            middle += _at_start(tables, iteration.values)
        yield (
            iteration.values[None],
            _proof(tables, middle, weight * change.span / 2, is_final, gain),
        )
        iteration.advance(job.tolerance * abs(middle) / weight)
    if only is None and len(reached := _reachable(job.process)) < count:
        del iteration, matrix, values
        yield from _endless(job, reached)
    raise UnsolvableError(
        f"the bounds on the average cost stopped closing, from {between(iteration.change[:2])}. It "
        "seems to differ between states that the start can lead to, as when there is no way back "
        "from some. Give a discount or a horizon."
    )


def _reachable(process: FiniteProcess) -> Ints:
    """The states to which some policy can lead from the start."""
    tables, waiting = process.tables, process.tables.start_states
    is_reached = np.zeros(tables.states.count, dtype=bool)
    is_reached[waiting] = True
    size = max(10**6 // (process.branches * len(tables.choices)), 1)
    while len(waiting):
        some, waiting = waiting[:size], waiting[size:]
        rows, choices = np.nonzero(tables.masks(0, some))
        after = process.outcomes(0, some[rows], np.zeros(0), tables.choices[choices]).modes
        new = np.unique(after[~is_reached[after]])
        is_reached[new], waiting = True, np.append(waiting, new)
    return np.flatnonzero(is_reached)


def _backward(job: Job) -> Results:
    """With a horizon. Stages not yet reached are bounded by the least and the greatest cost."""
    tables, discount, horizon = job.process.tables, job.process.discount, job.process.horizon or 0
    count = tables.states.count
    needed = 8 * count * (horizon + 1)
    refuse_memory(needed, job.max_memory, f"the values of {count:,} states at {horizon:,} stages")
    values, first, rounding = np.empty((horizon + 1, count)), horizon, 0.0
    shape = (1, *tables.states.sizes, *[1] * (len(tables.sizes) - tables.state_axes.stop))
    values[horizon].reshape(shape)[...] = tables.final_cost.array(0, tables.sizes)
    parts = [tables.costs.array(k, tables.sizes) for k in range(len(tables.cost_names))]
    dearest = sum(float(max(part.max(), -part.min())) for part in parts)
    sweeper = None
    for stage in reversed(range(first)):
        if sweeper is None or not tables.is_stationary:
            sweeper = Sweeper(matrix_of(tables, stage, job.max_memory - needed))
        change = sweeper.sweep(values[stage + 1], values[stage], discount)
        rounding = discount * rounding + change.rounding
        error = rounding
        if stage > 0:
            error += dearest * stage + 2 * float(abs(values[stage]).max())
        yield values[stage:], _proof(tables, _at_start(tables, values[stage]), error, stage == 0)
