"""The size of a problem's scenario tree, which has a node for each decision that can come up.

Counts are floats, because they grow exponentially; past 1e308 they are `inf`.
"""

import numpy as np
from numpy.typing import ArrayLike

from exactgym.oracle.problem import Problem


def count_nodes(problem: Problem, stage: int = 0, modes: ArrayLike | None = None) -> float:
    """The decisions in the trees that begin at `stage` in each of `modes`, together.

    By default the modes are those of the start. Past stage 0, or with no start, the count is that
    of the mode with the largest tree.
    """
    return _count(problem, stage, modes, inner_node=1.0)


def count_scenarios(problem: Problem, stage: int = 0, modes: ArrayLike | None = None) -> float:
    """The paths from `stage` to the last decision, with `modes` as in `count_nodes`."""
    return _count(problem, stage, modes, inner_node=0.0)


def _count(problem: Problem, stage: int, modes: ArrayLike | None, inner_node: float) -> float:
    if modes is None and stage == 0 and problem.start is not None:
        modes = problem.start.modes
    counts = np.ones(problem.n_modes)
    with np.errstate(over="ignore"):
        for time in reversed(range(stage, problem.n_stages - 1)):
            possible = problem.probabilities[time] > 0
            counts = inner_node + counts[problem.next_modes[time]].sum(axis=1, where=possible)
        return float(counts.max() if modes is None else counts[np.asarray(modes, int)].sum())
