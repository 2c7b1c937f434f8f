"""The size of a problem's scenario tree, which has a node for each decision that can come up.

Counts are floats, because they grow exponentially; past 1e308 they are `inf`.
"""

import numpy as np
from numpy.typing import ArrayLike

from exactgym.oracle.arrays import Floats
from exactgym.oracle.problem import Problem


def count_nodes(problem: Problem, stage: int = 0, modes: ArrayLike | None = None) -> float:
    """The decisions in the trees that begin at `stage` in each of `modes`, together.

    By default the modes are those of the start. Past stage 0, or with no start, the count is that
    of the mode with the largest tree.
    """
    return _total(problem, nodes_below(problem), stage, modes)


def count_scenarios(problem: Problem, stage: int = 0, modes: ArrayLike | None = None) -> float:
    """The paths from `stage` to the last decision, with `modes` as in `count_nodes`."""
    return _total(problem, _counts(problem, inner_node=0.0), stage, modes)


def nodes_below(problem: Problem) -> Floats:
    """[stage, mode]: the decisions in the tree that begins there."""
    return _counts(problem, inner_node=1.0)


def _counts(problem: Problem, inner_node: float) -> Floats:
    counts = np.ones((problem.n_stages, problem.n_modes))
    with np.errstate(over="ignore"):
        for stage in reversed(range(problem.n_stages - 1)):
            later = counts[stage + 1, problem.next_modes[stage]]
            counts[stage] = inner_node + later.sum(axis=1, where=problem.probabilities[stage] > 0)
    return counts


def _total(problem: Problem, counts: Floats, stage: int, modes: ArrayLike | None) -> float:
    if modes is None and stage == 0 and problem.start is not None:
        modes = problem.start.modes
    if modes is None:
        return float(counts[stage].max())
    with np.errstate(over="ignore"):
        return float(counts[stage, np.asarray(modes, dtype=np.int64)].sum())
