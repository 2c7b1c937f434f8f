"""The size of a problem's scenario tree, which has a node for each decision that can come up.

Counts are floats, because they grow exponentially; past 1e308 they are `inf`.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem import Problem


def count_nodes(problem: Problem) -> float:
    """The decisions in the trees of the start's modes together; with no start, in the largest."""
    counts = nodes_below(problem)[0]
    if problem.start is None:
        return float(counts.max())
    with np.errstate(over="ignore"):
        return float(counts[problem.start.modes].sum())


def nodes_below(problem: Problem) -> Floats:
    """[stage, mode]: the decisions in the tree that begins there."""
    counts = np.ones((problem.n_stages, problem.n_modes))
    with np.errstate(over="ignore"):
        for stage in reversed(range(problem.n_stages - 1)):
            later = counts[stage + 1, problem.next_modes[stage]]
            counts[stage] += later.sum(axis=1, where=problem.probabilities[stage] > 0)
    return counts
