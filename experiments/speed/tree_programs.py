"""The two large models as the leanest sparse quadratic programs that a general solver could get.

Each has one variable for each action of the scenario tree, chosen so that the states need none.
Written in the states and actions, the order books' cost would not even be accepted as convex.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.models.inventory import Inventory
from exactgym.envs.models.multi_venue import MultiVenue
from exactgym.oracle.lq.problem import Problem


class Program(NamedTuple):
    """Minimise v'Pv/2 + c'v + constant such that A v = b and G v <= h."""

    P: Any
    c: Floats
    constant: float
    A: Any
    b: Floats
    G: Any
    h: Floats


class _TreeLayout(NamedTuple):
    modes: Ints
    weights: Floats
    to_parent: Any
    """Times a vector over the nodes, this gives each node its parent's entry, and the root zero."""
    inner: int
    """The nodes before the last stage, which come first."""


def order_books(model: MultiVenue, problem: Problem) -> Program:
    """The variables are each venue's spread after the order, then what remains at inner nodes.

    An order that moves a spread from d to D has size Q(D − d) and costs Q(D² − d²)/2.
    """
    assert problem.start is not None
    modes, weights, to_parent, inner = _nodes(problem)
    count, venues = len(modes), problem.n_actions
    depths = np.array(model.depths)[modes].ravel()
    decays = np.exp(-np.array(model.resilience) * model.duration / model.periods)
    before = sparse.kron(to_parent, sparse.diags(decays))
    first = np.pad(problem.start.low[1:], (0, len(depths) - venues))
    orders = sparse.diags(depths) @ (sparse.identity(len(depths)) - before)
    curvature = np.repeat(weights, venues) * depths
    per_node = sparse.kron(sparse.identity(count), np.ones((1, venues)))
    fall = (to_parent - sparse.identity(count)).tocsc()[:, :inner]
    return Program(
        P=sparse.diags(np.append(curvature - before.power(2).T @ curvature, np.zeros(inner))),
        c=np.zeros(len(depths) + inner),
        constant=-curvature @ first**2 / 2,
        A=sparse.hstack([per_node @ orders, -fall]),
        b=per_node @ (depths * first) + np.pad([model.shares], (0, count - 1)),
        G=sparse.hstack([-orders, sparse.csc_matrix((len(depths), inner))]),
        h=-depths * first,
    )


def inventory(model: Inventory, problem: Problem) -> Program:
    """The variables are the stock plus all that is on order, after each order.

    With one lead time, that less the demand until the order has arrived is the later inventory.
    """
    assert problem.start is not None
    modes, weights, to_parent, _ = _nodes(problem)
    levels, chain = np.array(model.demand), np.array(model.demand_transitions)
    mean, square, constant = levels, levels**2, 0.0
    for supply in np.cumsum(problem.start.low):
        constant += (supply**2 - 2 * supply * mean + square)[modes[0]]
        mean, square = (
            levels + chain @ mean,
            levels**2 + 2 * levels * (chain @ mean) + chain @ square,
        )
    orders = sparse.identity(len(modes)) - to_parent
    offsets = to_parent @ levels[modes] - np.pad([problem.start.low.sum()], (0, len(modes) - 1))
    return Program(
        P=2 * (orders.T @ sparse.diags(weights) @ orders + sparse.diags(weights)),
        c=2 * (orders.T @ (weights * offsets) - weights * mean[modes]),
        constant=constant + weights @ (offsets**2 + square[modes]),
        A=sparse.csc_matrix((0, len(modes))),
        b=np.zeros(0),
        G=-orders,
        h=offsets,
    )


def _nodes(problem: Problem) -> _TreeLayout:
    assert problem.start is not None
    modes, weights, parents = [problem.start.modes], [np.ones(1)], []
    inner = 0
    for stage in range(problem.n_stages - 1):
        chances = problem.probabilities[stage, modes[-1]]
        rows, branches = np.nonzero(chances)
        parents.append(inner + rows)
        inner += len(chances)
        weights.append(weights[-1][rows] * chances[rows, branches])
        modes.append(problem.next_modes[stage, modes[-1][rows], branches])
    count = inner + len(modes[-1])
    links = (np.ones(count - 1), (np.arange(1, count), np.concatenate(parents)))
    to_parent = sparse.csr_matrix(links, shape=(count, count))
    return _TreeLayout(np.concatenate(modes), np.concatenate(weights), to_parent, inner)
