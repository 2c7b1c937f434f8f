"""Bounds on the cost of the best agent that does not see the hidden coordinates.

The optimum on a `BeliefGrid` is the lower bound. The upper bound is the exact cost of one such
agent, whose memory is a node of the grid, and who takes the action that is best there. The grid is
refined until the two meet.
"""

import math
from collections.abc import Iterator

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.clock import clock
from exactgym.errors import TooLargeError
from exactgym.oracle.core.chains import reached_chain
from exactgym.oracle.core.protocols import Successors
from exactgym.oracle.finite.beliefs import BeliefGrid
from exactgym.oracle.finite.iteration import Iteration
from exactgym.oracle.finite.matrix import Matrix, matrix_of
from exactgym.oracle.finite.methods import Result, SolveJob, backward, endless, proof_of
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.solution import Proof
from exactgym.oracle.finite.sweeps import ROUNDING, Sweeper

_COARSEST, _FINEST = 8, 2**16
_SHARE = 0.1
"""Of the tolerance, for the iterations of each bound. The rest is for the grid."""
_NODE_BYTES = 200
"""For each successor of a node, while the upper bound is found."""


def refined(job: SolveJob) -> Iterator[Result]:
    """A result for each grid, each twice as fine as the last, while they fit the budget."""
    latest, resolution = job.earlier, _COARSEST
    while True:
        if latest is not None:
            yield latest
            resolution = 2 * latest.proof.resolution
        try:
            latest = _on_grid(job, BeliefGrid(job.process.tables, resolution), latest)
        except TooLargeError:
            if latest is None:
                raise
            return


def _on_grid(job: SolveJob, grid: BeliefGrid, coarse: Result | None) -> Result:
    process = job.process
    job.budget.less(64 * grid.count, f"{grid.count:,} pairs of a state and a belief")
    job = job._replace(tolerance=_SHARE * job.tolerance, earlier=None, grid=grid)
    if coarse is not None and process.horizon is None:
        before = BeliefGrid(grid.tables, coarse.proof.resolution)
        guess = before.interpolated(coarse.values[0], *grid.at(np.arange(grid.count)))
        job = job._replace(earlier=Result(guess[None], coarse.proof))
    for result in backward(job) if process.horizon else endless(job):
        job.budget.check_time("a grid of beliefs")
        if result.proof.is_enough(job.tolerance):
            break
    values, proof = result
    lower = proof.lower
    upper = (_cost_forward if process.horizon else _cost_for_ever)(job, grid, values)
    if coarse is not None:
        lower, upper = max(lower, coarse.proof.lower), min(upper, coarse.proof.upper)
    if process.horizon is None:
        values += job.shift(result)
    is_final = grid.resolution >= _FINEST or grid.belief_count == 1
    proof = Proof(lower, upper, math.inf, False, proof.gain, is_final, grid.resolution)
    return Result(values, proof)


def _cost_forward(job: SolveJob, grid: BeliefGrid, values: Floats) -> float:
    """With a horizon. `joint` is the chance of each node and hidden value at this stage."""
    process, tables = job.process, grid.tables
    budget = job.budget.less(values.nbytes, "the values")
    chances, modes, x = process.start.outcomes()
    joint, sweeper = chances[:, None] * x, None
    cost = size = 0.0
    terms = 0
    for stage in range(len(values) - 1):
        budget.check_time("the upper bound")
        if sweeper is None or not tables.is_stationary:
            sweeper = Sweeper(matrix_of(tables, stage, budget, grid=grid))
        near = grid.nearest(modes, joint / joint.sum(axis=1, keepdims=True))
        nodes, places = np.unique(near, return_inverse=True)
        joint = np.stack([np.bincount(places, column) for column in joint.T], axis=1)
        budget.less(_NODE_BYTES * len(nodes) * process.branches, "the upper bound")
        choices = sweeper.policy(values[stage + 1], process.discount)[nodes]
        found = process.outcomes(stage, grid.at(nodes)[0], joint, tables.choices[choices])
        cost += process.discount**stage * math.fsum(found.costs)
        size += found.sizes.sum()
        terms += int(np.bincount(places).max()) + sweeper.matrix.terms
        modes, joint = found.modes, found.chances
    cost += process.discount ** (stage + 1) * math.fsum(process.final_costs(modes, joint))
    return cost + ROUNDING * terms * float(size + abs(tables.final_cost.values).max())


def _cost_for_ever(job: SolveJob, grid: BeliefGrid, values: Floats) -> float:
    """Without a horizon. The agent's node and the hidden value form a Markov chain."""
    process, tables, count = job.process, grid.tables, job.process.n_states
    matrix = matrix_of(tables, 0, job.budget, grid=grid)
    policy = Sweeper(matrix).policy(values[0], process.discount)
    sizes = [0.0]

    def move(stage: int, pairs: Ints) -> tuple[Floats, Successors]:
        job.budget.check_time("the upper bound")
        nodes, hidden = np.divmod(pairs, count)
        (modes, x), u = grid.at(nodes), tables.choices[policy[nodes]]
        true = process.outcomes(stage, modes, np.eye(count)[hidden], u)
        sizes.append(float(np.max(true.sizes - abs(true.costs))))
        rows = np.repeat(np.arange(len(pairs)), np.diff(true.ends))
        after = grid.nearest(true.modes, _expected(process, modes, x, u, rows, true.modes))
        entries, hidden = np.nonzero(true.chances)
        chances, pairs = true.chances[entries, hidden], after[entries] * count + hidden
        return true.costs, Successors(rows[entries], chances, pairs, np.empty((len(pairs), 0)))

    chances, modes, x = process.start.outcomes()
    starts, hidden = np.nonzero(x)
    roots = grid.nearest(modes, x)[starts] * count + hidden
    limit = int(job.budget.memory / (_NODE_BYTES * process.branches) * 8)
    chain = reached_chain(process, move, roots, limit)
    rows = chain.matrix.indptr, chain.matrix.indices, chain.matrix.data
    matrix = Matrix.of_rows(chain.costs[:, None], *rows, matrix.terms, max(sizes))
    first = values[0, chain.modes // count]
    iteration = Iteration(matrix, process.discount, first - first[0], job.budget)
    places, weights = np.searchsorted(chain.modes, roots), chances[starts] * x[starts, hidden]
    while True:
        proof = proof_of(tables, iteration, weights * iteration.values[places])
        if proof.is_enough(job.tolerance) or iteration.is_stalled or clock() > job.budget.deadline:
            return proof.upper
        iteration.advance(proof.goal(job.tolerance, process.discount))


def _expected(
    process: FiniteProcess, modes: Ints, x: Floats, u: Ints, rows: Ints, seen: Ints
) -> Floats:
    """The belief after decision `rows[i]`, if `seen[i]` follows, even if x has ruled that out."""
    _, after = process.expand(0, modes, np.maximum(x, 1e-100), u)
    count = process.tables.states.count
    keys = after.rows * count + after.modes
    order = np.argsort(keys)
    places = np.searchsorted(keys[order], rows * count + seen)
    return after.states[order.take(places, mode="clip")]
