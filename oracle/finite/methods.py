"""Backward induction and value iteration. Each yields results until its caller has enough."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.formatting import between
from exactgym.errors import UnsolvableError
from exactgym.oracle.finite.beliefs import BeliefGrid
from exactgym.oracle.finite.iteration import Iteration
from exactgym.oracle.finite.matrix import Budget, matrix_of
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.solution import EXACT, Proof
from exactgym.oracle.finite.sweeps import ROUNDING, Sweeper
from exactgym.oracle.finite.tables import Tables


class Result(NamedTuple):
    """`FiniteSolution` describes the parts."""

    values: Floats
    proof: Proof


class SolveJob(NamedTuple):
    """What a method needs. With a `grid`, the states are its nodes."""

    process: FiniteProcess
    tolerance: float
    budget: Budget
    earlier: Result | None = None
    grid: BeliefGrid | None = None

    @property
    def state_count(self) -> int:
        return (self.grid or self.process.tables.states).count

    def at_start(self, values: Floats) -> Floats:
        """The value of each start, times its chance."""
        chances, modes, x = self.process.start.outcomes()
        return chances * (self.grid.interpolated(values, modes, x) if self.grid else values[modes])

    def shift(self, result: Result) -> float:
        """What centres the values of `endless`, or makes relative ones zero at the start."""
        wanted = 0.0 if self.process.discount == 1 else sum(result.proof[:2]) / 2
        return wanted - math.fsum(self.at_start(result.values[0]))


def endless(job: SolveJob, only: Ints | None = None) -> Iterator[Result]:
    """Without a horizon. The values are right up to a constant, and change with the next result."""
    tables, discount = job.process.tables, job.process.discount
    budget = job.budget.less(17 * job.state_count, f"the values of {job.state_count:,} states")
    values = np.zeros(job.state_count)
    if only is not None:
        values[:] = np.nan
        values[only] = 0.0
    elif job.earlier is not None:
        np.subtract(job.earlier.values[0], np.nanmin(job.earlier.values), out=values)
        only = np.flatnonzero(~np.isnan(values)) if np.isnan(values.sum()) else None
    iteration = Iteration(matrix_of(tables, 0, budget, only, job.grid), discount, values, budget)
    while not iteration.is_stalled:
        proof = proof_of(tables, iteration, job.at_start(iteration.values))
        yield Result(iteration.values[None], proof)
        iteration.advance(proof.goal(job.tolerance, discount))
    bounds = between(iteration.change[:2])
    del iteration, values
    if only is None and job.grid is None and len(reached := _reachable(job)) < job.state_count:
        yield from endless(job, reached)
    raise UnsolvableError(
        f"the bounds on the average cost stopped closing, from {bounds}. It seems to differ "
        "between states that the start can lead to, as when there is no way back from some, or a "
        "hidden value never changes. Give a discount or a horizon."
    )


def proof_of(tables: Tables, iteration: Iteration, starts: Floats) -> Proof:
    """What the last sweep proves. `starts` add up to the mean of its values at the start."""
    change, is_final = iteration.change, iteration.is_at_rounding
    middle = (change.low + change.high) / 2
    if iteration.discount == 1:
        return _proof(tables, np.array([middle]), change.span / 2, is_final)._replace(gain=middle)
    weight = 1 / (1 - iteration.discount)
    return _proof(tables, np.append(starts, weight * middle), weight * change.span / 2, is_final)


def backward(job: SolveJob) -> Iterator[Result]:
    """With a horizon. The stages not yet reached are bounded by the greatest cost."""
    tables, discount, horizon = job.process.tables, job.process.discount, job.process.horizon or 0
    what = f"the values of {job.state_count:,} states at {horizon:,} stages"
    budget = job.budget.less(8 * job.state_count * (horizon + 1), what)
    values, first, rounding = np.empty((horizon + 1, job.state_count)), horizon, 0.0
    if job.earlier is not None:
        first, rounding = horizon + 1 - len(job.earlier.values), job.earlier.proof.rounding
        values[first:] = job.earlier.values
    elif job.grid is not None:
        values[horizon] = job.process.final_costs(*job.grid.at(np.arange(job.state_count)))
    else:
        shape = (1, *tables.states.sizes, *[1] * (len(tables.sizes) - tables.state_axes.stop))
        values[horizon].reshape(shape)[...] = tables.final_cost.array(0, tables.sizes)
    parts = [tables.costs.array(k, tables.sizes) for k in range(len(tables.cost_names))]
    dearest = sum(float(max(part.max(), -part.min())) for part in parts)
    sweeper = None
    for stage in reversed(range(first)):
        if sweeper is None or not tables.is_stationary:
            sweeper = Sweeper(matrix_of(tables, stage, budget, grid=job.grid))
        change = sweeper.sweep(values[stage + 1], values[stage], discount)
        rounding = error = discount * rounding + change.rounding
        if stage > 0:
            error += dearest * stage + 2 * (change.size + max(-change.low, change.high))
        starts = job.at_start(values[stage])
        proof = _proof(tables, starts, error, stage == 0)
        if stage == 0 and not proof.is_exact and job.grid is None and _have_one_sign(tables):
            # Nothing cancels, so each error is relative, and a huge penalty elsewhere adds none.
            share = 2 * horizon * (sweeper.matrix.terms + 8) * ROUNDING
            relative = _proof(tables, starts, share * abs(starts.sum()) + 1e-300, True)
            proof = relative if relative.is_exact else proof
        yield Result(values[stage:], proof._replace(rounding=rounding))


def _have_one_sign(tables: Tables) -> bool:
    costs = tables.costs.values, tables.final_cost.values
    return all(each.min() >= 0 for each in costs) or all(each.max() <= 0 for each in costs)


def _proof(tables: Tables, parts: Floats, error: float, is_final: bool) -> Proof:
    """Of an optimal cost within `error` of the sum of `parts`."""
    middle = math.fsum(parts)
    error += (len(parts).bit_length() + 12) * ROUNDING * (float(abs(parts).sum()) + error)
    is_exact = 2 * error <= EXACT * (abs(middle) - error)
    if is_final and not is_exact and abs(middle) <= error:
        # An optimum of zero has no digits, so take those of an ordinary sum of costs.
        steps = tables.horizon or 1 / (1 - tables.discount or 1)
        is_exact = 2 * error <= EXACT * steps * tables.cost_unit
    return Proof(middle - error, middle + error, error, is_exact, is_final=is_final)


def _reachable(job: SolveJob) -> Ints:
    """The states to which some policy can lead from the start."""
    process, tables = job.process, job.process.tables
    is_reached, waiting = np.zeros(job.state_count, dtype=bool), tables.start_states
    is_reached[waiting] = True
    size = max(10**6 // (process.branches * len(tables.choices)), 1)
    while len(waiting):
        job.budget.check_time("the search for the states that the start leads to")
        some, waiting = waiting[:size], waiting[size:]
        rows, choices = np.nonzero(tables.masks(0, some))
        after = process.outcomes(0, some[rows], np.zeros(0), tables.choices[choices]).modes
        new = np.unique(after[~is_reached[after]])
        is_reached[new], waiting = True, np.append(waiting, new)
    return np.flatnonzero(is_reached)
