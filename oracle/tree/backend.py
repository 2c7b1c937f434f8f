"""Answering a batch of queries: each distinct one once, by the quickest method that succeeds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.backend import Region
from exactgym.oracle.errors import NotApplicableError, TooLargeError, UnsolvableError
from exactgym.oracle.limits import Limits
from exactgym.oracle.problem import Problem
from exactgym.oracle.scenarios import nodes_below
from exactgym.oracle.tolerances import FEASIBILITY
from exactgym.oracle.tree.active_set import solve_by_active_sets
from exactgym.oracle.tree.convexity import certify_convexity
from exactgym.oracle.tree.interior import node_bytes, solve_by_interior_point
from exactgym.oracle.tree.model import Reduction, without_equalities
from exactgym.oracle.tree.nodes import grow_tree
from exactgym.oracle.tree.pieces import MAX_ROWS

_TRIAL_NODES = 10_000
"""A tree up to this size is quick enough to try out before the first query."""


@dataclass(frozen=True, eq=False)
class TreeBackend:
    """A problem that has been proved convex. Nothing is kept from one batch to the next."""

    kind: ClassVar[str] = "tree"
    method: ClassVar[str] = "tree"
    error_bound: ClassVar[float] = 0.0

    reduction: Reduction
    nodes: Ints
    """[stage, mode]. The size of the tree that begins there."""
    strictly_convex: bool
    memory: int

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._answers(stage, modes, x)[0]

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._answers(stage, modes, x)[1]

    def regions(self, stage: int, mode: int) -> list[Region]:
        raise NotApplicableError(
            "this solution answers each query over its scenario tree and has no regions; "
            'solve with method="partition" to get them'
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"max_memory": np.array([self.memory], dtype=np.float64)}

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        (memory,) = arrays["max_memory"].ravel()
        if not 0 < memory < np.inf:
            raise ValueError(f"max_memory is {memory}")
        return cls.prepare(problem, int(memory))

    @classmethod
    def prepare(cls, problem: Problem, memory: int) -> Self:
        """Do the work that all queries share."""
        nodes = nodes_below(problem)
        _check_size(nodes.max(), node_bytes(0, problem.costs.shape[-1]), memory)
        reduction = without_equalities(problem)
        _check_size(nodes.max(), node_bytes(*reduction.model.rows.shape[1:]), memory)
        strict = certify_convexity(reduction.model, problem.n_modes)
        return cls(reduction, nodes.astype(np.int64), strict, memory)

    def _answers(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Floats]:
        values = np.empty(len(x))
        actions = np.empty((len(x), self.reduction.to_action.shape[1]))
        for mode in np.unique(modes):
            rows = np.flatnonzero(modes == mode)
            states, places = _distinct(x[rows])
            found = self._solve(stage, int(mode), np.column_stack([np.ones(len(states)), states]))
            values[rows], actions[rows] = (part[places] for part in found)
        return values, actions

    def _solve(self, stage: int, mode: int, roots: Floats) -> tuple[Floats, Floats]:
        """The values and actions at each y = (1, x). NaN marks a query that is still open."""
        model, domains, to_action = self.reduction
        cell = stage * self.nodes.shape[1] + mode
        tree = grow_tree(model, cell, self.nodes[stage, mode])
        off_domain = np.abs(roots @ domains[cell].T).max(axis=1) / np.abs(roots).max(axis=1)
        values = np.where(off_domain > FEASIBILITY, np.inf, np.nan)
        z = np.zeros((len(roots), model.costs.shape[1]))
        if self.strictly_convex and model.action_rows <= MAX_ROWS:
            left = np.isnan(values)
            values[left], z[left] = solve_by_active_sets(model, tree, roots[left], self.memory // 2)
        if (left := np.isnan(values)).any():
            values[left], z[left] = solve_by_interior_point(model, tree, roots[left])
        if np.isnan(values).any():
            cause = "" if self.strictly_convex else "the cost is unbounded below, or "
            raise UnsolvableError(
                f"no answer for a state at stage {stage} in mode {mode} meets the optimality "
                f"conditions: {cause}the state or the coefficients span too many orders of "
                "magnitude"
            )
        z[np.isinf(values)] = np.nan
        return values, z @ to_action[cell].T


def solve_tree(problem: Problem, limits: Limits) -> TreeBackend:
    """Prepare to answer queries over their scenario trees.

    Raises:
        TooLargeError: One query would take more memory than `limits` allow.
        UnsolvableError: The expected cost is not convex, or is seen to be unbounded.
    """
    backend = TreeBackend.prepare(problem, limits.max_memory)
    if not backend.strictly_convex and backend.nodes.max() <= _TRIAL_NODES:
        start = problem.start
        state = np.zeros(problem.n_states) if start is None else start.low
        backend.values(0, np.array([0]) if start is None else start.modes[:1], state[None])
    return backend


def _check_size(nodes: float, bytes_per_node: int, memory: int) -> None:
    if nodes > memory // bytes_per_node:
        count = f"{nodes:.3g}" if nodes < np.inf else "over 1e308"
        raise TooLargeError(
            f"the scenario tree has {count} nodes, and max_memory={memory:,} allows "
            f"{memory // bytes_per_node:,}; use fewer periods, modes or outcomes, "
            "or raise max_memory"
        )


def _distinct(states: Floats) -> tuple[Floats, Ints]:
    """The distinct states in sorted order, and where each of the given ones is among them."""
    order = np.lexsort(states.T[::-1])
    is_new = np.ones(len(states), dtype=np.bool_)
    is_new[1:] = (states[order[1:]] != states[order[:-1]]).any(axis=1)
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return states[order[is_new]], places
