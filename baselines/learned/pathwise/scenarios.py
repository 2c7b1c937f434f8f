"""The scenarios that a batch of episodes is trained on. They are drawn before any action."""

from typing import NamedTuple

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq.task import Task

_FLATTENING = 0.7
"""The power to which probabilities are raised, so that rare branches come more often."""
_URN = 4.0
"""The weight of those probabilities, against one for each time that a branch has been taken."""


class Batch(NamedTuple):
    """N scenarios. The mean of their stage costs times `weights` has no bias."""

    first_states: Floats
    """[N, states]"""
    modes: Ints
    """[stage, N]"""
    branches: Ints
    """[stage, N]"""
    weights: Floats
    """[stage, N]"""


class ScenarioSupply:
    """An endless supply, from a scrambled Sobol' sequence, so that each batch is evenly spread.

    Args:
        fat_tails: Whether to draw as from Pólya's urn, in which a branch grows likelier each time
            that it is taken. Long runs of one kind of luck, which hold the rare large losses, then
            come in every batch, with weights that make up for it.
    """

    def __init__(self, task: Task, seed: int, *, fat_tails: bool) -> None:
        self._task, self._fat_tails = task, fat_tails
        self._size = task.start.uniform_count + task.problem.n_stages
        self._sobol = SobolEngine(min(self._size, SobolEngine.MAXDIM), scramble=True, seed=seed)
        self._rng = np.random.default_rng(seed)

    def draw(self, count: int) -> Batch:
        problem, rows = self._task.problem, np.arange(count)
        even = self._sobol.draw(count, dtype=torch.float64).numpy()
        uniforms = np.hstack([even, self._rng.random((count, self._size - even.shape[1]))])
        mode, first_states = self._task.start.from_uniforms(uniforms[:, problem.n_stages :])
        modes, branches = np.empty((2, problem.n_stages, count), dtype=np.int64)
        weights = np.ones((problem.n_stages + 1, count))
        taken = np.zeros((count, problem.probabilities.shape[-1]))
        for stage, uniform in enumerate(uniforms.T[: problem.n_stages]):
            true = used = problem.probabilities[stage, mode]
            if self._fat_tails:
                used = _shares(_URN * _shares(true**_FLATTENING) + taken * (true > 0))
            ends = used.cumsum(axis=1)
            branch = (uniform[:, None] * ends[:, -1:] >= ends[:, :-1]).sum(axis=1)
            weights[stage + 1] = weights[stage] * true[rows, branch] / used[rows, branch]
            taken[rows, branch] += 1
            modes[stage], branches[stage] = mode, branch
            mode = problem.next_modes[stage, mode, branch]
        return Batch(first_states, modes, branches, weights[:-1])


def _shares(sizes: Floats) -> Floats:
    return sizes / sizes.sum(axis=1, keepdims=True)
