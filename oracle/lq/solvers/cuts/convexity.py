"""Moving quadratics from stage to stage until every stage's cost is convex.

For any matrices P, replacing each cost by  cost + E x′'P′x′ − x'Px  lowers every value by x'Px and
changes no decision. With the P of the Riccati recursion the new cost is a perfect square, if the
expected cost is convex at all. The cuts then have to learn only what the inequalities add.
"""

from contextlib import suppress

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.errors import NotApplicableError, UnsolvableError
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.riccati import action_values, riccati, with_pairs_as_equalities
from exactgym.oracle.lq.tolerances import CANCELLATION, LAST_DIGITS, LEVEL, RANK


def convex_costs(problem: Problem) -> tuple[Floats, Floats]:
    """P [stage, mode, x, x], and the new costs, each convex in the state and action together."""
    n, costs = problem.n_states, problem.costs
    unmoved = np.zeros((*costs.shape[:2], n, n))
    if not costs[..., :-1, :-1].any():
        return unmoved, costs
    failed = ~_is_convex(costs, np.abs(costs))
    if failed.any() or costs[..., :n, :-1].any() or problem.equalities.any():
        with suppress(NotApplicableError):
            quadratics, moved, still = _completed_squares(with_pairs_as_equalities(problem))
            if not still.any():
                return quadratics, moved
            failed = still if failed.any() else failed
    if failed.any():
        stage, mode = np.argwhere(failed)[-1]
        raise UnsolvableError(
            "the expected cost cannot be shown to be convex in the state and the action at stage "
            f"{stage} in mode {mode}, so cuts could pass above the optimum. A price that "
            "multiplies an action belongs in the modes, not in the state."
        )
    return unmoved, costs


def _completed_squares(problem: Problem) -> tuple[Floats, Floats, Bools]:
    """P, the new costs, and where those are still not convex."""
    n = problem.n_states
    _, values, _, equalities = riccati(problem)
    values[..., -1, :] = values[..., -1] = 0  # The cuts take up linear terms exactly.
    values *= np.abs(values) > LAST_DIGITS * np.abs(problem.costs[..., :-1, :-1]).max()
    costs, failed = problem.costs.copy(), np.zeros(values.shape[:2], dtype=bool)
    for stage, cost in enumerate(costs):
        check_time("preparing cuts", len(costs))
        terms = np.abs(cost)
        if stage + 1 < len(costs):
            cost[:] = action_values(problem, stage, values[stage + 1])
            terms = np.maximum(terms, np.abs(cost))
        cost[:, :n, :n] -= values[stage, :, :n, :n]
        if equalities[stage].any() and not _is_convex(cost, terms).all():
            onto = _projections(equalities[stage])
            cost[:] = onto.swapaxes(1, 2) @ cost @ onto
            terms = np.abs(onto.swapaxes(1, 2)) @ terms @ np.abs(onto)
        cost[:] = np.where(np.abs(cost) > LAST_DIGITS * terms, cost + cost.swapaxes(1, 2), 0) / 2
        failed[stage] = ~_is_convex(cost, terms)
    return values[..., :n, :n].copy(), costs, failed


def _projections(equalities: Floats) -> Floats:
    """[mode, z, z]: onto the points that meet the equalities, where a cost alone matters."""
    width = equalities.shape[-1]
    left, sizes, right = np.linalg.svd(equalities[..., :-1], full_matrices=False)
    inverses = right.swapaxes(1, 2) / np.where(sizes > RANK, sizes, np.inf)[:, None]
    onto = np.tile(np.eye(width), (len(equalities), 1, 1))
    onto[:, :-1] -= inverses @ left.swapaxes(1, 2) @ equalities
    return np.where(np.abs(onto) > CANCELLATION, onto, 0.0)


def _is_convex(costs: Floats, terms: Floats) -> Bools:
    """For each cost, up to the rounding of the terms that it was summed from."""
    squares = np.diagonal(terms, axis1=-2, axis2=-1)[..., :-1]
    scales = np.where(squares > 0, squares, 1.0)[..., None] ** -0.5
    curvatures = costs[..., :-1, :-1] * scales * scales.swapaxes(-1, -2)
    return np.linalg.eigvalsh(curvatures)[..., 0] >= -LEVEL
