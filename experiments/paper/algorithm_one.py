"""The paper's Algorithm 1 as printed, which is right only where it gives an answer.

At each stage it tries the stationary point and the stage's own two bounds. It never tries the
action that just keeps the next stage feasible, and so calls some feasible states infeasible.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.polyhedral.index import Index

_FEW_PAIRS = 20_000


@dataclass(frozen=True, eq=False)
class Cones:
    """Regions `cells[k] @ x <= 0`, on which the value is `x @ matrices[k] @ x`."""

    cells: Floats
    matrices: Floats

    def __len__(self) -> int:
        return len(self.cells)

    def values(self, x: Floats) -> Floats:
        """For states [N, m]; infinite outside every region."""
        values = np.full(len(x), np.inf)
        region, state = np.nonzero((self.cells @ x.T <= 0).all(axis=1))
        values[state] = np.einsum("ni,nij,nj->n", x[state], self.matrices[region], x[state])
        return values

    def count_in_plane(self) -> int:
        """How many regions cut the plane of the first two states, where the others are zero."""
        return int(cones.has_interior(cones.normalised(self.cells[..., :2])).sum())


def algorithm_one(problem: Problem) -> list[Cones]:
    """The regions at each stage in mode 0, for `Problem.from_matrices` with both bounds given."""
    m, modes = problem.n_states, problem.n_modes
    refined = Cones(np.zeros((1, 1, m)), np.zeros((1, modes, m, m)))
    by_stage = []
    for stage in reversed(range(1, problem.n_stages)):
        by_mode = [_minimised(problem, stage, mode, refined) for mode in range(modes)]
        by_stage.append(by_mode[0])
        refined = _refined(by_mode)
    return [_minimised(problem, 0, 0, refined), *reversed(by_stage)]


def _refined(by_mode: list[Cones]) -> Cones:
    """Step 10: the cells where one region of each mode meet, with matrices [cell, mode, m, m]."""
    cells, matrices = by_mode[0].cells, by_mode[0].matrices[:, None]
    for other in by_mode[1:]:
        count, pairs = len(cells) * len(other), None
        if count > _FEW_PAIRS:
            pairs = Index.of(other.cells).candidates(cells, np.eye(cells.shape[2]))
        i, j = pairs or np.divmod(np.arange(count), len(other))
        meet = cones.meet(cells, i, other.cells, j)
        i, j = i[meet], j[meet]
        cells = cones.pruned(np.concatenate([cells[i], other.cells[j]], axis=1))
        matrices = np.concatenate([matrices[i], other.matrices[j, None]], axis=1)
    return Cones(cells, matrices)


def _minimised(problem: Problem, stage: int, mode: int, later: Cones) -> Cones:
    """Steps 12 to 18: up to three regions that lead into each of the later cells."""
    m, count = problem.n_states, len(later)
    step = problem.dynamics[stage, mode, 0, :, :-1]
    expected = np.einsum("l,klij->kij", problem.probabilities[stage, mode], later.matrices)
    q_matrices = problem.costs[stage, mode, :-1, :-1] + step.T @ expected @ step
    free = -q_matrices[:, m, :m] / q_matrices[:, m, m, None]
    lower, upper = problem.inequalities[stage, mode, :, None, :m].repeat(count, axis=1)
    upper = -upper
    cells, matrices = [], []
    for policy, conditions in (
        (lower, (free - lower, lower - upper)),
        (free, (lower - free, free - upper)),
        (upper, (upper - free, lower - upper)),
    ):
        lift = np.concatenate([np.broadcast_to(np.eye(m), (count, m, m)), policy[:, None]], axis=1)
        cells.append(np.concatenate([later.cells @ step @ lift, np.stack(conditions, 1)], axis=1))
        matrices.append(lift.swapaxes(1, 2) @ q_matrices @ lift)
    candidates = cones.normalised(np.concatenate(cells))
    real = cones.has_interior(candidates)
    return Cones(cones.pruned(candidates[real]), np.concatenate(matrices)[real])


def smallest_counterexample() -> Problem:
    """Two stages with x = (a, b), 0 ≤ u ≤ a, next a = a − 2u, and the costs (u − b)² and u².

    The second stage is feasible only if the first action is at most a / 2, which is none of the
    three that Algorithm 1 tries.
    """
    first, second = np.array([1.0, 0, -1]), np.array([1.0, 0, 0])
    costs = [[np.outer(first, first)], [np.outer(second, second)]]
    A, B, F, G = (np.array([[matrix]] * 2) for matrix in (np.eye(2), [-2.0, 0], [0.0, 0], [1.0, 0]))
    return Problem.from_matrices(A, B, costs, F, G, [[[1.0]]])
