"""The Markov-jump Riccati recursion: the optimum once the inequalities are dropped.

Equalities stay, or an order book would buy nothing. With y = (x, 1) and z = (x, u, 1), the value at
each stage and mode is y'Py and the action is Ky. The mean over the next mode is taken before
minimising, since that mode is not known yet.
"""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Bools, Floats, probe, unit_rows
from exactgym.errors import NotApplicableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.tolerances import RANK, SAME_PIECE


def riccati(problem: Problem) -> tuple[Floats, Floats, Bools, list[Floats]]:
    """By [stage, mode]: K, P, whether there is a minimum, and the equalities in z that were kept.

    Where there is no minimum, K leaves alone the directions that have none, and P is that policy's
    value. The problem's numbers must be of order one.
    """
    stages, modes, width = problem.n_stages, problem.n_modes, problem.n_states + 1
    gains = np.empty((stages, modes, problem.n_actions, width))
    values = np.zeros((stages + 1, modes, width, width))
    is_bounded = np.ones((stages + 1, modes), dtype=bool)
    on_states, kept = np.zeros((modes, 0, width)), []
    for stage in reversed(range(stages)):
        with np.errstate(over="ignore", invalid="ignore"):
            Q = action_values(problem, stage, values[stage + 1])
        if not np.isfinite(Q).all():
            raise NotApplicableError(f"the relaxation's value overflows at stage {stage}")
        kept.append(_equalities(problem, stage, on_states))
        gains[stage], values[stage], on_states, bounded = _minimise(problem, stage, Q, kept[-1])
        later = is_bounded[stage + 1, problem.next_modes[stage]]
        is_bounded[stage] = bounded & later.all(axis=1, where=problem.probabilities[stage] > 0)
    return gains, values[:-1], is_bounded[:-1], kept[::-1]


def with_pairs_as_equalities(problem: Problem) -> Problem:
    """The same problem, with each pair `a <= b`, `a >= b` made an equality."""
    rows = problem.inequalities
    keys = unit_rows(rows) @ probe(rows.shape[-1])
    opposed = np.array([(abs(k[:, :, None] + k[:, None]) < SAME_PIECE).any(axis=2) for k in keys])
    opposed &= rows.any(axis=-1)
    if not opposed.any():
        return problem
    pinned = (rows * opposed[..., None])[:, :, opposed.any(axis=(0, 1))]
    return replace(
        problem,
        inequalities=rows * ~opposed[..., None],
        equalities=np.concatenate([problem.equalities, pinned], axis=2),
    )


def state_columns(problem: Problem) -> list[int]:
    """Where y stands in z."""
    return [*range(problem.n_states), -1]


def action_columns(problem: Problem) -> slice:
    """Where u stands in z."""
    return slice(problem.n_states, -1)


def next_state_maps(problem: Problem, stage: int) -> Floats:
    """The maps from z to the next y: [mode, branch, states + 1, width]."""
    modes, branches, _, width = problem.dynamics[stage].shape
    constant = np.broadcast_to(np.eye(width)[-1], (modes, branches, 1, width))
    return np.concatenate([problem.dynamics[stage], constant], axis=2)


def action_values(problem: Problem, stage: int, later: Floats) -> Floats:
    """Q[mode] such that z'Qz is the stage's cost plus the mean of y' later[next mode] y."""
    maps = next_state_maps(problem, stage)
    by_branch = maps.swapaxes(2, 3) @ later[problem.next_modes[stage]] @ maps
    return problem.costs[stage] + np.einsum("lb,lbij->lij", problem.probabilities[stage], by_branch)


def _minimise(
    problem: Problem, stage: int, Q: Floats, E: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    """Minimise z'Qz over u such that E z = 0, in each mode.

    Returns K, P, the equalities that are left for y to meet, and whether there is a minimum.
    """
    y, u = state_columns(problem), action_columns(problem)
    solver = _inverse(E[..., u])
    free = np.eye(problem.n_actions) - solver @ E[..., u]
    to_z = np.tile(np.eye(Q.shape[-1])[:, y], (len(Q), 1, 1))
    to_z[:, u] = -solver @ E[..., y]
    on_states = _row_basis(E @ to_z)
    allowed = np.eye(len(y)) - on_states.swapaxes(1, 2) @ on_states

    curvatures, directions = np.linalg.eigh(free @ Q[:, u, u] @ free)
    slopes = directions.swapaxes(1, 2) @ free @ Q[:, u] @ to_z
    # The stage's own cost sets the scale where the later value cancels it, as in a book that
    # never recovers.
    terms = np.maximum(np.abs(Q[:, u]), np.abs(problem.costs[stage, :, u]))
    zero = RANK * terms[..., u].max(axis=(1, 2))[:, None]
    steepest = (terms @ np.abs(to_z)).max(axis=(1, 2))[:, None]
    is_level = np.abs(slopes @ allowed).max(axis=2) <= RANK * steepest
    is_curved = curvatures > zero
    steps = -slopes / np.where(is_curved, curvatures, np.inf)[..., None]
    to_z[:, u] += free @ directions @ steps
    values = to_z.swapaxes(1, 2) @ Q @ to_z
    is_bounded = (is_curved | (is_level & (curvatures >= -zero))).all(axis=1)
    return to_z[:, u], (values + values.swapaxes(1, 2)) / 2, on_states, is_bounded


def _equalities(problem: Problem, stage: int, later: Floats) -> Floats:
    """[mode, row, z]: the stage's own equalities, and those that every next state must meet."""
    rows, maps = later[problem.next_modes[stage]], next_state_maps(problem, stage)
    inherited = rows @ maps * (problem.probabilities[stage] > 0)[..., None, None]
    inherited[np.abs(inherited) <= RANK * (np.abs(rows) @ np.abs(maps))] = 0.0
    inherited = inherited.reshape(problem.n_modes, -1, maps.shape[-1])
    return unit_rows(np.concatenate([problem.equalities[stage], inherited], axis=1))


def _inverse(matrices: Floats) -> Floats:
    """The pseudo-inverses of parts of unit rows. Their scale is one, however small they are."""
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    return (
        right.swapaxes(1, 2)
        / np.where(singular > RANK, singular, np.inf)[:, None]
        @ left.swapaxes(1, 2)
    )


def _row_basis(matrices: Floats) -> Floats:
    """Orthonormal rows that span each matrix's, padded with rows of zeros."""
    _, singular, right = np.linalg.svd(matrices, full_matrices=False)
    return (right * (singular > RANK)[..., None])[:, (singular > RANK).any(axis=0)]
