"""The Markov-jump Riccati recursion: the optimum once the inequalities are dropped.

Equalities stay, or an order book would buy nothing. With y = (x, 1), the value at each stage and
mode is y'Py and the action is Ky. The mean over the next mode is taken before minimising, since
that mode is not known yet.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym.baselines.moments import action_columns, action_values, next_state_maps, state_columns
from exactgym.baselines.normal_form import normal_form, unit_rows
from exactgym.baselines.tolerances import RANK
from exactgym.errors import NotApplicableError
from exactgym.oracle.problem import Problem


@dataclass(frozen=True, eq=False)
class Relaxation:
    """K and P by [stage, mode], in the problem's own units."""

    gains: Floats
    values: Floats
    is_bounded: Bools
    """Whether the relaxation has a minimum from there. If not, K leaves alone the directions that
    have none, and P is that policy's value."""

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """Ky for a batch, which may break the inequalities."""
        return np.einsum("nij,nj->ni", self.gains[stage, modes], with_constant(x))


def relax(problem: Problem) -> Relaxation:
    """Solve the relaxation at every stage and mode."""
    units, scaled = normal_form(problem)
    stages, modes, width = problem.n_stages, problem.n_modes, problem.n_states + 1
    gains = np.empty((stages, modes, problem.n_actions, width))
    values = np.zeros((stages + 1, modes, width, width))
    is_bounded = np.ones((stages + 1, modes), dtype=bool)
    on_states = np.zeros((modes, 0, width))
    for stage in reversed(range(stages)):
        with np.errstate(over="ignore", invalid="ignore"):
            Q = action_values(scaled, stage, values[stage + 1])
        if not np.isfinite(Q).all():
            raise NotApplicableError(f"the relaxation's value overflows at stage {stage}")
        equalities = _equalities(scaled, stage, on_states)
        gains[stage], values[stage], on_states, bounded = _minimise(scaled, stage, Q, equalities)
        later = is_bounded[stage + 1, problem.next_modes[stage]]
        is_bounded[stage] = bounded & later.all(axis=1, where=problem.probabilities[stage] > 0)
    y = np.append(units.states, 1.0)
    return Relaxation(
        gains * units.actions[:, None] / y,
        values[:-1] * units.cost / np.outer(y, y),
        is_bounded[:-1],
    )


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
