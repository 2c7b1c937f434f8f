"""Every successor of some decisions."""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.core.protocols import Successors as Branches
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.process import LQProcess


def expand(
    problem: Problem, stage: int, modes: Ints, x: Floats, u: Floats
) -> tuple[Floats, Branches]:
    return LQProcess(problem).expand(stage, modes, x, u)


def taken(problem: Problem, stage: int, modes: Ints, uniforms: Floats) -> Ints:
    """The place among all the `Branches` of the one that each number selects, as `choose` does."""
    chances = problem.probabilities[stage]
    edges = chances.cumsum(axis=1)
    # A branch that cannot happen is not listed, so passing it must not count.
    edges = np.where(chances > 0, edges / edges[:, -1:], np.inf)
    counts = np.count_nonzero(chances, axis=1).take(modes)
    passed = np.ascontiguousarray(uniforms) >= edges.T.take(modes, axis=1)
    return counts.cumsum() - counts + passed.sum(axis=0)
