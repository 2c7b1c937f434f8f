"""A problem with kinks in its cost, turned into one without.

A maximum is the least number above all its pieces. So each kink becomes a helper variable with
lower bounds only, which the solvers take for an action and push down by themselves.
"""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem import Problem


def with_helpers(problem: Problem) -> Problem:
    """A problem of the same values, whose actions are followed by one helper for each kink."""
    kinks = problem.kinks
    if kinks is None:
        return problem
    count, first, stated = len(kinks), problem.costs.shape[-1] - 1, kinks.stated
    own = first + np.arange(count)

    def widened(array: Floats, axis: int = -1) -> Floats:
        return np.insert(array, [first] * count, 0.0, axis=axis)

    costs = widened(widened(problem.costs), -2)
    weights = helper_weights(kinks.pieces)
    costs[..., own, own] = kinks.squared * weights**2
    costs[..., own, -1] = costs[..., -1, own] = ~kinks.squared * weights / 2
    itself = np.eye(first + count + 1)[own]
    pieces = widened(kinks.pieces / weights[..., None, None])
    floors = (pieces - itself[:, None]) * stated[..., None]
    absent = ~stated[..., 0]
    pins = (itself * absent[..., None])[:, :, absent.any(axis=(0, 1))]
    longest = max(problem.state_names + problem.action_names, key=len)
    return replace(
        problem,
        action_names=(*problem.action_names, *(f"{longest} helper {k}" for k in range(count))),
        costs=costs,
        inequalities=np.concatenate(
            [widened(problem.inequalities), floors[:, :, stated.any(axis=(0, 1))]], axis=2
        ),
        equalities=np.concatenate([widened(problem.equalities), pins], axis=2),
        dynamics=widened(problem.dynamics),
        kinks=None,
    )


def helper_weights(pieces: Floats) -> Floats:
    """[stage, 1, term]: a power of two near each term's size, as a share of its largest stage's.

    It goes into the helper's cost. In the helper's bounds, a discount would make the rows of late
    stages differ from those of early ones by more than any choice of units can level.
    """
    slopes = np.abs(pieces[..., :-1]).max(axis=(1, 3))
    largest = slopes.max(axis=0)
    shares = (slopes / np.where(largest > 0, largest, 1.0)).max(axis=-1)
    return np.exp2(np.ceil(np.log2(np.where(shares > 0, shares, 1.0))))[:, None]


def without_kinks(problem: Problem) -> Problem:
    """The same states, actions and constraints, with a quadratic cost that is nowhere higher.

    Each maximum gives way to the mean of its pieces, and each square to zero.
    """
    kinks = problem.kinks
    if kinks is None:
        return problem
    shares = kinks.stated * ~kinks.squared[:, None]
    shares = shares / np.maximum(shares.sum(axis=-1, keepdims=True), 1)
    costs = problem.costs.copy()
    costs[..., -1] += np.einsum("smkp,smkpz->smz", shares, kinks.pieces)
    return replace(problem, costs=costs, kinks=None)
