"""Laying a stage's costs and constraints out as `Programs`."""

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.cuts.successors import Branching
from exactgym.oracle.lq.solvers.cuts.tables import Programs, screen_of, with_cuts
from exactgym.oracle.lq.tolerances import (
    CANCELLATION,
    CUT_FINEST,
    CUT_PIVOT,
    CUT_STEEP,
    FAR,
    RANK,
)

FINEST = CUT_FINEST / CUT_PIVOT
"""The least `fineness`."""
_DIGITS = 12
"""Rows whose directions agree to this many decimals are parallel."""
_USUAL = 1e3
"""Costs within this factor of one need no unit of their own."""
_TINY = 1e-300


def programs_of(
    costs: Floats, successors: Branching, constraints: list[Floats], steepest: float
) -> Programs:
    """One stage's programs, from its convex costs and each mode's rows in (x, u, 1).

    Each has one cut, θ >= 0, which stands in until it gets a true one.
    """
    modes, width = costs.shape[:2]
    states = successors.families[0].maps.shape[1]
    hessians = np.zeros((modes, width + 1, width + 1))
    hessians[:, :-2, :-2] = 2 * costs[:, :-1, :-1]
    unit = 1.0 if 1 / _USUAL < steepest < _USUAL else np.ldexp(0.5, np.frexp(steepest)[1])
    linear = np.column_stack([2 * costs[:, -1, :-1], np.full(modes, unit), costs[:, -1, -1]])
    low, high = np.full((2, modes, width + 1), [[[-np.inf]], [[np.inf]]])
    general: list[Floats] = []
    for mode, rows in enumerate(constraints):
        if mode and rows is constraints[mode - 1]:
            low[mode], high[mode] = low[mode - 1], high[mode - 1]
            general.append(general[-1])
        else:
            general.append(_take_bounds(_tightest(rows), states, low[mode], high[mode]))
    counts = np.array([len(rows) for rows in general])
    table = np.zeros((modes, counts.max(), width + 1))
    for place, rows in zip(table, general, strict=True):
        place[: len(rows), :-2], place[: len(rows), -1] = rows[:, :-1], rows[:, -1]
    moves = np.zeros((*successors.after.shape[:2], width + 1))
    moves[..., [*range(width - 1), -1]] = successors.turns @ successors.after
    moves[:, successors.moved :, states:-1] = 0
    cuts = np.zeros((modes, 1, moves.shape[1] + 1))
    return Programs(
        hessian=hessians,
        linear=linear,
        is_quadratic=np.asarray(hessians.any(axis=2)),
        is_curved=_curved(hessians, linear, states),
        low=low,
        high=high,
        rows=table,
        n_rows=counts,
        moves=moves,
        n_moved=successors.moved,
        cuts=cuts,
        screen=screen_of(cuts),
        n_cuts=np.ones(modes, dtype=np.int64),
        is_used=np.zeros((modes, 1), dtype=np.bool_),
        n_states=states,
    )


def steepest_from(costs: Floats) -> Floats:
    """By stage, the largest slope or curvature of any cost from there on."""
    by_stage = 2 * np.abs(costs[..., :-1, :]).max(axis=(1, 2, 3))
    return np.maximum.accumulate(by_stage[::-1])[::-1]


def fineness_of(problem: Problem) -> float:
    """One, unless a cost, or a term of a constraint, is tiny beside the largest."""
    costs = 2 * np.abs(problem.costs[..., :-1, :]).max(axis=(1, 3))
    shares = [costs / steepest_from(problem.costs).clip(_TINY)[:, None]]
    for rows in (problem.inequalities, problem.equalities):
        terms = np.abs(rows[..., :-1])
        shares.append(terms / terms.max(axis=-1, keepdims=True).clip(_TINY))
    gentlest = min(share.min(where=share > 0, initial=1.0) for share in shares)
    return float(np.clip(gentlest * CUT_STEEP, FINEST, 1.0))


def with_cost(programs: Programs, curvature: float, slopes: Floats | float = 0.0) -> Programs:
    """The same constraints with no cuts, and the cost curvature·|u|²/2 + slopes·z."""
    is_action = np.zeros_like(programs.is_curved)
    is_action[:, programs.n_states : -2] = curvature > 0
    linear = np.zeros_like(programs.linear) + slopes
    linear[:, -2] = 1
    cuts, counts = np.zeros_like(programs.cuts[:, :1], order="C"), np.ones_like(programs.n_cuts)
    return with_cuts(programs, cuts, counts, np.zeros_like(programs.is_used))._replace(
        hessian=is_action[:, None] * curvature * np.eye(is_action.shape[1]),
        linear=linear,
        is_quadratic=is_action,
        is_curved=is_action,
        fineness=1.0,
    )


def with_finer_unit(programs: Programs) -> Programs:
    """The same programs, with θ counted in a unit halfway between the steepest cost and one.

    In units of a huge penalty, two gentle cuts can be so nearly parallel that a solve cycles.
    """
    linear = programs.linear.copy()
    linear[:, -2] = np.exp2(np.log2(linear[:, -2]) // 2)
    return programs._replace(linear=linear)


def constraints_of(problem: Problem, stage: int, walls: list[Floats]) -> list[Floats]:
    """Each mode's own rows, and those that keep every branch within the next mode's `walls`."""
    equalities = problem.equalities[stage]
    own = np.concatenate([problem.inequalities[stage], equalities, -equalities], axis=1)
    has_walls = np.array([len(rows) > 0 for rows in walls])
    watched = (problem.probabilities[stage] > 0) & has_walls[problem.next_modes[stage]]
    by_mode: list[Floats] = []
    for mode, rows in enumerate(own):
        for branch in np.flatnonzero(watched[mode]):
            later = walls[problem.next_modes[stage, mode, branch]]
            step = problem.dynamics[stage, mode, branch]
            inherited = later[:, :-1] @ step
            terms = np.abs(later[:, :-1]) @ np.abs(step)
            inherited[:, -1] += later[:, -1]
            rows = np.vstack([rows, inherited * (np.abs(inherited) > CANCELLATION * terms)])
        by_mode.append(by_mode[-1] if mode and np.array_equal(rows, by_mode[-1]) else rows)
    return by_mode


def _tightest(rows: Floats) -> Floats:
    """Rows whose largest slope is one, and of parallel ones only the tightest."""
    sizes = np.abs(rows[:, :-1]).max(axis=1)
    kept = (sizes > 0) | (rows[:, -1] > CANCELLATION)
    rows = rows[kept] / np.where(sizes > 0, sizes, rows[:, -1])[kept, None]
    rows = rows[np.argsort(-rows[:, -1], kind="stable")]
    first: dict[bytes, int] = {}
    for index, direction in enumerate(np.round(rows[:, :-1], _DIGITS) + 0.0):
        first.setdefault(direction.tobytes(), index)
    return rows[list(first.values())]


def _take_bounds(rows: Floats, states: int, low: Floats, high: Floats) -> Floats:
    """Move the rows that bound one action into `low` and `high`, and return the others."""
    columns = np.abs(rows[:, :-1]).argmax(axis=1)
    is_bound = (np.count_nonzero(rows[:, :-1], axis=1) == 1) & (columns >= states)
    is_bound &= rows[:, -1] > -FAR  # A huge one may stand for none, and is seldom looked at.
    signs = rows[np.arange(len(rows)), columns]
    upper, lower = is_bound & (signs > 0), is_bound & (signs < 0)
    high[columns[upper]], low[columns[lower]] = -rows[upper, -1] + 0.0, rows[lower, -1] + 0.0
    crossed = lower & (low > high)[columns]
    low[columns[crossed]] = high[columns[crossed]]
    return rows[~is_bound | crossed]


def _curved(hessians: Floats, linear: Floats, states: int) -> Bools:
    """By Cholesky's elimination, which passes over an action with next to no curvature left."""
    left, is_curved = hessians.copy(), np.zeros(hessians.shape[:2], dtype=np.bool_)
    scales = np.maximum(np.abs(hessians).max(axis=(1, 2)), np.abs(linear[:, :-1]).max(axis=1))
    for j in states + np.flatnonzero(hessians[:, states:].any(axis=(0, 2))):
        is_curved[:, j] = left[:, j, j] > RANK * scales
        pivots = np.where(is_curved[:, j], left[:, j, j], np.inf)[:, None, None]
        left -= left[:, :, j, None] * left[:, None, j] / pivots
    return is_curved
