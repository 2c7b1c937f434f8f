"""The optimum of a `Problem` by a route that shares no code with the oracle.

Every node of the scenario tree gets its own action, and the states are written out in terms of
those, which leaves one dense quadratic program. That suits trees of up to about 2,000 actions.
"""

from typing import NamedTuple

import numpy as np

from tests.reference.dense_qp import EPSILON, ROUNDING, NotConvexError, UndecidedError, minimise

__all__ = ["NotConvexError", "UndecidedError", "tree_solve", "tree_value"]

ACCURACY = 1e-9
"""Of a value, relative to it; or to the cost's smallest term, if the value is nearer zero."""


class Node(NamedTuple):
    """A decision, at which z = (x, u, 1) is `to_z @ (all actions, 1)[columns]`."""

    stage: int
    mode: int
    probability: float
    columns: np.ndarray
    to_z: np.ndarray
    sizes: np.ndarray
    """As `to_z`, had no terms cancelled."""


def tree_value(problem, stage, mode, x):
    """The least expected cost from one state, or `inf` if it is infeasible."""
    return tree_solve(problem, stage, mode, x)[0]


def tree_solve(problem, stage, mode, x):
    """The least expected cost and an optimal first action, or `inf` and NaNs.

    Raises:
        NotConvexError: The state is feasible, but the cost is not convex on the equalities.
        UndecidedError: The cost is unbounded, the state is too near the edge of feasibility, or
            the costs are so unlike in size that the value would not have its `ACCURACY`.
    """
    nodes = list(_nodes(problem, stage, mode, np.asarray(x, dtype=float)))
    width = len(nodes) * problem.n_actions + 1
    cost, cost_sizes = np.zeros((width, width)), np.zeros(width)
    for node in nodes:
        own = node.probability * problem.costs[node.stage, node.mode]
        cost[np.ix_(node.columns, node.columns)] += node.to_z.T @ own @ node.to_z
        cost_sizes[node.columns] += np.diag(node.sizes.T @ np.abs(own) @ node.sizes)
    curvature = cost_sizes[:-1].reshape(len(nodes), -1).max(axis=0)
    curvature[curvature == 0] = curvature.max() or 1.0
    units = np.append(np.tile(curvature**-0.5, len(nodes)), 1.0)

    rows, sizes, is_equality = _constraints(problem, nodes, width)
    point = minimise(
        cost * np.outer(units, units),
        rows * units,
        sizes * units,
        is_equality,
        allowance=lambda v: _evaluate(problem, nodes, np.append(v, 1.0) * units)[1],
    )
    if point is None:
        return np.inf, np.full(problem.n_actions, np.nan)
    point = np.append(point, 1.0) * units
    return _evaluate(problem, nodes, point)[0], point[: problem.n_actions]


def _evaluate(problem, nodes, point):
    """The expected cost of (all actions, 1), and the error it may have besides its own rounding."""
    z = np.array([node.to_z @ point[node.columns] for node in nodes])
    costs = np.array([problem.costs[node.stage, node.mode] for node in nodes])
    terms = np.einsum("n,ni,nij,nj->nij", [node.probability for node in nodes], z, costs, z)
    reach = np.abs(z).max(axis=0)
    reach[:-1] *= reach[:-1] > ROUNDING * reach[:-1].max()
    at_reach = np.abs(costs) * np.outer(reach, reach)
    scale = max(abs(terms.sum()), at_reach.min(where=at_reach > 0, initial=np.inf))
    return float(terms.sum()), ACCURACY * scale - EPSILON * np.abs(terms).sum()


def _nodes(problem, stage, mode, x):
    """All nodes, the root first. A node's columns are the actions on its path, then the 1."""
    p = problem.n_actions
    waiting = [(stage, mode, 1.0, np.array([-1]), x[:, None], np.abs(x[:, None]))]
    first = 0
    while waiting:
        stage, mode, probability, columns, to_x, x_sizes = waiting.pop()
        columns = np.concatenate([columns[:-1], first + np.arange(p), [-1]])
        first += p
        to_z, sizes = (_with_action(part, p) for part in (to_x, x_sizes))
        yield Node(stage, mode, probability, columns, to_z, sizes)
        if stage + 1 == problem.n_stages:
            continue
        for branch in np.flatnonzero(problem.probabilities[stage, mode]):
            place = (stage, mode, branch)
            step, chance = problem.dynamics[place], probability * problem.probabilities[place]
            following = (step @ to_z, np.abs(step) @ sizes)
            waiting.append((stage + 1, problem.next_modes[place], chance, columns, *following))


def _with_action(to_x, p):
    """The map to x, extended to z by p new columns before the last."""
    widened = np.hstack([to_x[:, :-1], np.zeros((len(to_x), p)), to_x[:, -1:]])
    return np.vstack([widened, np.eye(widened.shape[1])[-p - 1 :]])


def _constraints(problem, nodes, width):
    """The rows of every node in (all actions, 1), their terms' sizes, and which are equalities."""
    rows, sizes, is_equality = [], [], []
    for node in nodes:
        inequalities = problem.inequalities[node.stage, node.mode]
        equalities = problem.equalities[node.stage, node.mode]
        opposed = (inequalities[:, None] == -inequalities[None]).all(axis=2).any(axis=1)
        own = np.vstack([inequalities, equalities])
        used = own.any(axis=1)
        is_equality.append(np.append(opposed, np.ones(len(equalities), bool))[used])
        for blocks, block in ((rows, own @ node.to_z), (sizes, np.abs(own) @ node.sizes)):
            blocks.append(np.zeros((used.sum(), width)))
            blocks[-1][:, node.columns] = block[used]
    return np.vstack(rows), np.vstack(sizes), np.concatenate(is_equality)
