"""The policy's expected cost, which is an upper bound on the optimum.

For any function L, a policy's cost is L at the start plus the expected sum, along its paths, of

    residual = cost + E L(next state) − L(state).

With the stage programs' values as L each residual is small, since it is what a new cut would add
there. So a few hundred paths estimate the sum as well as millions would estimate the cost itself.
"""

import math
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.core.sampling.moments import LOPSIDED, Moments
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.process import LQProcess
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import TrialPoints, successors_of
from exactgym.oracle.lq.solvers.cuts.search import bend
from exactgym.oracle.lq.solvers.cuts.tables import INFEASIBLE, SOLVED

RUNS = 20
"""Independent runs, whose spread gives the confidence bound."""
MAX_LISTED = 2_000_000
"""A tree is walked whole if its nodes, times the variables of each, are no more than this."""


class ResidualSum(NamedTuple):
    """The expected sum of the residuals: its estimate, a bound on it, and where it is largest."""

    mean: float
    bound: float
    is_proven: bool
    worst: list[TrialPoints]
    """By stage, with the largest share of the sum first."""


def listed_nodes(problem: Problem) -> float:
    """The decisions in the whole scenario tree, or `inf` if they are too many to walk."""
    nodes = LQProcess(problem).tree_size
    return nodes if nodes * problem.costs.shape[-1] <= MAX_LISTED else math.inf


def sum_residuals(model: CutModel, size: int | None, rng: np.random.Generator) -> ResidualSum:
    """Over `RUNS` runs of `size` particles, or with None over every scenario."""
    problem, process = model.problem, LQProcess(model.problem)
    if size is None:
        weights, modes, x = process.start.outcomes()
        particles = Particles(np.zeros_like(modes), weights, modes, x, np.zeros(len(x)))
    else:
        particles = Particles.first(process, RUNS, size, rng)
    values = _finite(model.solve(0, particles.modes, particles.states).values)
    totals, worst = np.zeros(1 if size is None else RUNS), []
    for stage in range(problem.n_stages):
        modes, x = particles.modes, particles.states
        actions, status = model.decide(stage, modes, x)
        residuals = np.where(
            status == SOLVED, model.cost(stage, modes, x, actions) - values, np.inf
        )
        if stage + 1 < problem.n_stages:
            after = model.after(stage, modes, x, actions)
            rows, chances, next_modes, next_x = successors_of(model, stage, modes, after)
            later = model.solve(stage + 1, next_modes, next_x)
            values = _finite(later.values)
            is_lost = later.status == INFEASIBLE
            residuals += np.bincount(rows, np.where(is_lost, np.inf, chances * values), len(x))
            order = np.argsort(-particles.weights * residuals, kind="stable")
            worst.append(TrialPoints(modes[order], after[order]))
        totals += np.bincount(particles.runs, particles.weights * residuals, len(totals))
        if not np.isfinite(totals).all():
            return ResidualSum(math.inf, math.inf, size is None, worst)
        if stage + 1 < problem.n_stages:
            particles = particles.branched(rows, chances, next_modes, next_x)
            if size is not None:
                signs = residuals[rows], values, bend(model, stage + 1, next_x)
                particles, kept = particles.thinned(size, rng, *signs)
                model.work += 300_000 + 80 * len(rows) * (4 + problem.n_states)
                values = values[kept]
    mean = max(float(totals.mean()), 0.0)
    bound = mean if size is None else max(Moments.of(totals).interval(above=LOPSIDED)[1], mean)
    return ResidualSum(mean, bound, size is None, worst)


def _finite(values: Floats) -> Floats:
    """Any number will do as L where a failed solve has left none."""
    return np.where(np.isfinite(values), values, 0.0)
