"""A problem with kinks in its cost, turned into one without.

A maximum is the least number above all its pieces. So each kink becomes a helper variable with
lower bounds only, which the solvers take for an action and push down by themselves.
"""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.problem import Problem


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
    costs[..., own, own] = kinks.squared
    costs[..., own, -1] = costs[..., -1, own] = ~kinks.squared / 2
    itself = np.eye(first + count + 1)[own]
    floors = (widened(kinks.pieces) - itself[:, None]) * stated[..., None]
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
