"""The default bounds where a problem has none, so that [-1, 1] has a range to map onto.

The numbers here are part of the frozen behaviour of `LQ-v0` and `LQ-v1`.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym._support.notices import say_once
from exactgym._support.progress import shown_if_watched
from exactgym.envs.lq.layout import Bounds
from exactgym.envs.lq.machine import LARGEST
from exactgym.envs.lq.ranges import power_of_two
from exactgym.envs.simulation.episodes import Rule
from exactgym.errors import InputError, TooLargeError, UnsolvableError
from exactgym.oracle.core.cache import kept_array
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.definition import ARRAY_FIELDS
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.tolerances import LEVEL

_ActionMap: TypeAlias = Callable[[int, Ints, Floats, Floats], Floats]

_OPTIMAL_PATHS, _PILOT_PATHS = 2048, 64
"""The most states of one stage that a search for the largest actions follows."""
_ROOM = 8
"""An estimated default bound over the size that its action is expected to have."""
_GROWTH = (_ROOM - 1) ** 2
"""With this curve, a normalised action of one half has that expected size."""
_TAIL, _TAIL_MEMORY = 3, 500_000_000
"""If so few last stages take a quarter of the oracle's memory, four times as many will not fit."""
_TOO_MANY_NODES = 1e8
"""No scenario tree of this size is solved."""
_SLOW_NODES = 1e5
"""With more in the trees of all the starts, the user is told why making takes long."""


def solved(bounds: Bounds, problem: Problem, start: Start, tolerance: float | None) -> Bounds:
    """With default bounds of at least twice the largest size of each action on optimal paths.

    Raises:
        TooLargeError: The problem is too large to solve exactly, or to its tolerance.
    """
    compute = partial(_optimal_sizes, problem, start, tolerance)
    sizes = kept_array(replace(problem, start=start), f"sizes {tolerance}", compute)
    if not sizes.size:
        raise TooLargeError("the problem is too large to solve exactly")
    return bounds.filled(power_of_two(sizes[problem.n_states : -1] * 2**1.5)[:, None] * [-1, 1])


def _optimal_sizes(problem: Problem, start: Start, tolerance: float | None) -> Floats:
    """[z]: the largest on optimal paths. It is empty if the problem is too large."""
    from exactgym.oracle.lq.solve import afresh
    from exactgym.oracle.lq.solvers.method import Limits, Options

    exactly, roughly = (Options(Limits(), it, only_sizes=True) for it in (0, tolerance or 0))
    solution, nodes = None, count_nodes(problem)
    with suppress(TooLargeError), shown_if_watched():
        if problem.n_stages >= 4 * _TAIL and nodes > _TOO_MANY_NODES:
            # The whole solve can take a minute to find that it is too large.
            with suppress(InputError, UnsolvableError):
                small = replace(roughly, limits=Limits(max_memory=_TAIL_MEMORY))
                afresh(_tail(problem), "partition", small)
        if problem.n_actions > 1 and nodes * min(start.count, _OPTIMAL_PATHS) > _SLOW_NODES:
            say_once(
                "An action has no bound, so its range is chosen by an exact solve. That can take "
                "minutes, once. LQ-v1 needs no solve, and neither do bounded actions."
            )
        if tolerance and problem.n_actions == 1:  # No other partition makes use of a tolerance.
            with suppress(TooLargeError, UnsolvableError):
                solution = afresh(problem, "partition", roughly)
        solution = solution or afresh(problem, "auto", exactly)
        return np.max([*_sizes_along(problem, start, solution.action, _OPTIMAL_PATHS)], axis=0)
    return np.empty(0)


def estimated(
    bounds: Bounds, problem: Problem, start: Start, clip: _ActionMap, unfold: _ActionMap
) -> Bounds:
    """Default bounds of about `_ROOM` times the size that each action may need, with no solve.

    A pilot follows the policy that is optimal without constraints, made feasible by `clip`. Half
    of the time it draws its bounded actions at random, through the normalised map `unfold`.
    """
    gains, rng = _unconstrained_gains(problem), np.random.default_rng(0)

    def pilot(stage: int, modes: Ints, x: Floats) -> Floats:
        u = np.einsum("nij,nj->ni", gains[stage, modes], with_constant(x))
        drawn = ~bounds.missing[stage, modes].any(axis=-1) & (rng.random((len(x), 1)) < 0.5)
        at_random = unfold(stage, modes, x, rng.uniform(-1, 1, u.shape))
        return clip(stage, modes, x, np.where(drawn, at_random, u))

    sizes = np.max([*_sizes_along(problem, start, pilot, _PILOT_PATHS)], axis=0)
    needed = _needed_sizes(problem, sizes, np.asarray(bounds.missing.any(axis=(0, 1))))
    return bounds.filled(_ROOM * power_of_two(needed)[:, None] * [-1, 1], _GROWTH)


def _tail(problem: Problem) -> Problem:
    kinks = problem.kinks
    return replace(
        problem,
        **{name: getattr(problem, name)[-_TAIL:] for name in ARRAY_FIELDS},
        kinks=None if kinks is None else replace(kinks, pieces=kinks.pieces[-_TAIL:]),
    )


def _unconstrained_gains(problem: Problem) -> Floats:
    """[stage, mode, action, (x, 1)], by Riccati's recursion. It is zero where cost is flat."""
    n, width = problem.n_states, problem.costs.shape[-1]
    y, u = np.r_[:n, width - 1], slice(n, -1)
    gains = np.empty((problem.n_stages, problem.n_modes, problem.n_actions, n + 1))
    values = np.zeros((problem.n_modes, n + 1, n + 1))
    for stage in reversed(range(problem.n_stages)):
        steps = np.insert(problem.dynamics[stage], n, np.eye(width)[-1], axis=2)
        later = problem.probabilities[stage, ..., None, None] * values[problem.next_modes[stage]]
        Q = problem.costs[stage] + (steps.swapaxes(2, 3) @ later @ steps).sum(axis=1)
        # Each action gets a curvature of one, so that what counts as flat has no units.
        units = np.sqrt(np.abs(np.diagonal(Q[:, u, u], axis1=1, axis2=2)))[..., None]
        units = np.where(units > 0, units, np.inf)
        bends, directions = np.linalg.eigh(Q[:, u, u] / units / units.swapaxes(1, 2))
        directions /= units
        inverse = directions / np.where(bends > LEVEL, bends, np.inf)[:, None]
        gains[stage] = -inverse @ directions.swapaxes(1, 2) @ Q[:, u][..., y]
        values = (Q[:, y][..., y] + Q[:, y, u] @ gains[stage]).clip(-LARGEST, LARGEST)
    return gains


def _needed_sizes(problem: Problem, sizes: Floats, is_open: Bools) -> Floats:
    """[action]: from the `sizes` [z] that the pilot met, those that other good policies may need.

    An action may stand in for any other term of a constraint, as a backup supplier does. It may
    go on until its rising cost meets a price that is earned. And it may stock up for all stages.
    """
    n, width = problem.n_states, len(sizes)
    stated = np.concatenate([problem.inequalities, problem.equalities], axis=2).reshape(-1, width)
    if problem.kinks is not None:  # Where two pieces of a cost meet is like a constraint.
        pieces = problem.kinks.pieces
        stated = np.vstack([stated, (pieces - pieces[..., :1, :]).reshape(-1, width)])
    moves = np.abs(problem.dynamics).max(axis=(0, 1, 2))
    rows = np.unique(np.abs(stated), axis=0)
    bends = np.diagonal(problem.costs, axis1=2, axis2=3).mean(axis=(0, 1))[n:-1]
    slopes = 2 * problem.costs[..., n:-1, -1]
    earned = np.maximum(-slopes, slopes * is_open[:, 0]).max(axis=(0, 1)).clip(0) * (bends <= 0)
    links = np.vstack([rows, moves])[:, n:-1]
    prices = _ratios(earned, links).max(axis=1, keepdims=True, initial=0)
    sizes = sizes.copy()
    actions = sizes[n:-1]
    actions[:] = np.maximum(actions, _ratios(prices * links, 2 * bends).max(axis=0, initial=0))
    terms = (rows * sizes).max(axis=1, keepdims=True, initial=0)
    actions[:] = np.maximum(actions, _ratios(terms, rows[:, n:-1]).max(axis=0, initial=0))
    # Of the states that an action moves, the one that it moves most easily counts.
    flows = _ratios((moves * sizes)[:, n:].max(axis=1, keepdims=True), moves[:, n:-1])
    flow = flows.min(axis=0, where=flows > 0, initial=np.inf)
    stock = np.where(flow < np.inf, flow, 0) * max(2 * problem.n_stages / _ROOM, 1)
    return np.maximum(actions, stock * ((bends <= 0) | (actions == 0))).clip(0, LARGEST / _ROOM)


def _ratios(above: Floats, below: Floats) -> Floats:
    """Zero where `below` is not positive."""
    return above / np.where(below > 0, below, np.inf)


def _sizes_along(problem: Problem, start: Start, rule: Rule, paths: int) -> Iterator[Floats]:
    """For each stage, the largest size of each entry of z = (x, u, 1) under a rule.

    Every path from a fixed start is followed while they are few. After that, those that reach
    furthest in some direction are, since under a linear policy they lead to the extremes.
    """
    rng = np.random.default_rng(0)
    modes, x = _extreme_starts(start, paths, rng)
    for stage in range(problem.n_stages):
        u = rule(stage, modes, x)
        yield np.abs(with_constant(x, u)).max(axis=0)
        modes, x = _outermost(*problem.successors(stage, modes, x, u)[2:], paths, rng)


def _extreme_starts(start: Start, paths: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Corners and inner points of the start's box, in each first mode."""
    (low, high), (_, modes, shifts) = start.unshifted_box, start.cases
    shares = rng.random((max(paths // len(modes), 2), len(low)))
    shares[::2] = shares[::2].round()
    x = np.unique(low + shares * (high - low), axis=0)
    return np.repeat(modes, len(x)), (shifts[:, None] + x).reshape(-1, len(low))


def _outermost(modes: Ints, x: Floats, paths: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    if len(x) <= paths:
        return modes, x
    present, states = np.unique(modes), x.shape[1]
    directions = np.vstack([np.eye(states), rng.random((paths // 8 // len(present), states)) - 0.5])
    directions /= power_of_two(np.ptp(x, axis=0))
    kept = [np.arange(0, len(x), 2 * len(x) // paths)]
    for mode in present:
        rows = np.flatnonzero(modes == mode)
        along = x[rows] @ directions.T
        kept += [rows[along.argmin(axis=0)], rows[along.argmax(axis=0)]]
    rows = np.unique(np.concatenate(kept))
    return modes[rows], x[rows]
