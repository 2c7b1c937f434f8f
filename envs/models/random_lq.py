"""Random problems, drawn as in the paper's Appendix B."""

from dataclasses import replace

import numpy as np

from exactgym.envs.models.base import Count, Index, Model
from exactgym.errors import TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.start import Start

_MOST_MODES = 100
"""Each mode inherits the constraints of every other, so the feasible sets grow slow to find."""


class RandomLQ(Model):
    """A fresh random problem for each instance number.

    Use it to show that a method was not tuned to a few tasks. Train and tune on the instances from
    0 to 999,999. Test on those from 1,000,000 on, in order and with none left out. The optimum is
    exact.

    The model
    ---------

    A problem is drawn as in Appendix B of Chen, Kou and Wang. Each mode has its own B and L, whose
    entries are uniform on [−1, 1], and its own G, whose entries are uniform on [0, 1]. The rows of
    the transition matrix are drawn uniformly and then normalised.

        cost = ‖L·(u, x)‖²
        x′ = x + B·u
        0 ≤ u ≤ G·x

    The first mode is uniform, and the first state is uniform on [0, 1] in each component. Such a
    state is always feasible, since u = 0 keeps it. Actions and scales are those of `LQ-v0`, so the
    naive choice is the middle of the feasible range.

    Args:
        instance: Which problem to draw.
        states: The length of x.
        modes: The number of modes, which is at most 100.
        periods: The number of intervals between decisions. There is one decision more.
    """

    instance: Index = 0
    states: Count = 3
    modes: Count = 3
    periods: Index = 3

    def build(self) -> Problem:
        if self.modes > _MOST_MODES:
            raise TooLargeError(f"{self.modes:,} modes are too many; the limit is {_MOST_MODES}")
        rng = np.random.Generator(np.random.PCG64(self.instance))
        return random_problem(rng, self.states, self.modes, self.periods)


def random_problem(rng: np.random.Generator, states: int, modes: int, periods: int) -> Problem:
    """A problem of `periods + 1` stages, with B and L uniform on [−1, 1] and G on [0, 1]."""
    check_problem_size(periods + 1, modes, states, 1, branches=modes)
    B = rng.uniform(-1, 1, (modes, states))
    L = rng.uniform(-1, 1, (modes, states + 1, states + 1))
    G = rng.uniform(0, 1, (modes, states))
    P = rng.uniform(0, 1, (modes, modes))
    A = np.broadcast_to(np.eye(states), (modes, states, states))
    matrices = (A, B, L.swapaxes(1, 2) @ L, np.zeros_like(G), G, P / P.sum(axis=1, keepdims=True))
    problem = Problem.from_matrices(*(np.stack([m] * (periods + 1)) for m in matrices))
    start = Start(np.zeros(states), np.full(modes, 1 / modes), high=np.ones(states))
    return replace(problem, start=start)
