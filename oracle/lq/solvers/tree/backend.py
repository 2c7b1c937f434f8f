"""Answering a batch of queries: each distinct one once, by the quickest method that succeeds."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.threads import in_slices, thread_count
from exactgym.errors import NotApplicableError, TooLargeError, UnsolvableError
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import nodes_below
from exactgym.oracle.lq.problem.units import in_own_sizes
from exactgym.oracle.lq.solvers.backend import Region
from exactgym.oracle.lq.solvers.method import Options
from exactgym.oracle.lq.solvers.tree.active_set import solve_by_active_sets
from exactgym.oracle.lq.solvers.tree.cells import Reduction, made_elastic, without_equalities
from exactgym.oracle.lq.solvers.tree.convexity import certify_convexity
from exactgym.oracle.lq.solvers.tree.forest import Tree, grow
from exactgym.oracle.lq.solvers.tree.interior import batch_size, node_bytes, solve_by_interior_point
from exactgym.oracle.lq.solvers.tree.pieces import MAX_ROWS
from exactgym.oracle.lq.solvers.tree.simplex import TOO_STEEP, Simplex
from exactgym.oracle.lq.solvers.tree.sparse import Sparse, as_sparse
from exactgym.oracle.lq.tolerances import FEASIBILITY, LAST_DIGITS, MAX_PENALTY

_TRIAL_NODES = 10_000
"""A tree up to this size is quick enough to try out before the first query."""
_RUNAWAY = 1e6
"""An undecided action this many times the size of the state was on its way to infinity."""
_QUICK_WORK, _THOROUGH_WORK = 10, 400
"""For each entry of a node's z and each of its rows: by active sets, and by interior points."""


@dataclass(frozen=True, eq=False)
class TreeBackend:
    """A problem that has been proved convex. Nothing is kept from one batch to the next."""

    kind: ClassVar[str] = "tree"
    error_bound: ClassVar[float] = 0.0

    reduction: Reduction
    model: Sparse
    nodes: Ints
    """[stage, mode]. The size of the tree that begins there."""
    strictly_convex: bool
    memory: int
    is_steep: bool
    """Whether a linear penalty dwarfs another cost."""
    simplex: Simplex | None = None
    """For a linear problem: it answers what the other methods cannot."""

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._by_newton_or_simplex(lambda *at: self._answers(*at)[0], 0, stage, modes, x)

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._by_newton_or_simplex(self._actions, 1, stage, modes, x)

    def _by_newton_or_simplex(self, newton: Callable[..., Floats], part: int, *at: Any) -> Floats:
        if self.simplex is None:
            return newton(*at)
        if self.is_steep:
            return self.simplex.answers(*at)[part]
        try:
            return newton(*at)
        except UnsolvableError:
            with suppress(UnsolvableError):
                return self.simplex.answers(*at)[part]
            raise

    def _actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        values, z = self._answers(stage, modes, x)
        actions = np.empty((len(x), self.reduction.to_action.shape[1]))
        for mode in np.unique(modes):
            to_action = self.reduction.to_action[self._tree(stage, mode).root]
            actions[modes == mode] = z[modes == mode] @ to_action.T
        # An order that is zero but for rounding would otherwise come out as -1e-16.
        actions[np.abs(actions) <= LAST_DIGITS * np.abs(z[:, 1:]).max(axis=1, keepdims=True)] = 0.0
        actions[np.isinf(values)] = np.nan
        return actions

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
        is_linear = not problem.costs[..., :-1, :-1].any()
        units, steepest, gentlest = in_own_sizes(problem)
        simplex = Simplex(problem, units, gentlest) if is_linear and steepest else None
        model, is_steep = as_sparse(reduction.model), steepest > MAX_PENALTY * gentlest
        return cls(reduction, model, nodes.astype(np.int64), strict, memory, is_steep, simplex)

    @cached_property
    def _elastic(self) -> Sparse:
        return as_sparse(made_elastic(self.reduction.model))

    def _tree(self, stage: int, mode: int) -> Tree:
        return Tree(int(stage * self.nodes.shape[1] + mode), int(self.nodes[stage, mode]))

    def _answers(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The value and the root's z for each query."""
        if len(x) == 1:
            return self._solve(self._tree(stage, modes[0]), np.append(1.0, x)[None])
        values, z = np.empty(len(x)), np.empty((len(x), self.model.width))
        for mode in np.unique(modes):
            rows = np.flatnonzero(modes == mode)
            roots, places = _distinct(np.column_stack([np.ones(len(rows)), x[rows]]))
            found = self._solve(self._tree(stage, mode), roots)
            values[rows], z[rows] = (part[places] for part in found)
        return values, z

    def _solve(self, tree: Tree, roots: Floats) -> tuple[Floats, Floats]:
        """`_answers` for each y = (1, x) in one cell. NaN marks a query that is still open."""
        numbers = tree.nodes * (self.model.width + self.model.rows)
        spend(_QUICK_WORK * numbers * len(roots))
        values, z = self._by_active_sets(tree, roots)
        if (domain := self.reduction.domains[tree.root]).any():
            off = np.abs(roots @ domain.T).max(axis=1) > FEASIBILITY * np.abs(roots).max(axis=1)
            values[off] = np.inf
        (left,), size = np.isnan(values).nonzero(), batch_size(self.model, tree)
        spend(_THOROUGH_WORK * numbers * len(left))
        for first in range(0, len(left), size):
            rows = left[first : first + size]
            values[rows], points = solve_by_interior_point(
                self.model, self._elastic, tree, roots[rows]
            )
            z[rows] = np.where(np.isfinite(values[rows]), points[:, 0], 0.0).T
            if np.isnan(values[rows]).any():
                raise self._undecided(tree, points[..., np.argmax(np.isnan(values[rows]))])
        return values, z

    def _by_active_sets(self, tree: Tree, roots: Floats) -> tuple[Floats, Floats]:
        """Where that method applies; on several cores if there is the memory for it."""
        model = self.model
        if not self.strictly_convex or model.action_rows > MAX_ROWS:
            return np.full(len(roots), np.nan), np.zeros((len(roots), model.width))
        share = self.memory // thread_count() if len(roots) > 1 else 0
        if share < tree.nodes * node_bytes(model.rows, model.width):
            return solve_by_active_sets(model, tree, roots, self.memory // 2)
        parts = in_slices(
            lambda part: solve_by_active_sets(model, tree, roots[part], share // 2),
            len(roots),
            work=tree.nodes,
        )
        values, z = map(np.concatenate, zip(*parts, strict=True))
        return values, z

    def _undecided(self, tree: Tree, last_point: Floats) -> UnsolvableError:
        """Why a query has no answer, judging by the last point [entry, node] that was tried."""
        if self.is_steep:
            return UnsolvableError(TOO_STEEP)
        actions, root = np.abs(last_point[self.model.n :]).max(axis=0), last_point[:, 0]
        if self.strictly_convex or actions.max() < _RUNAWAY * np.abs(root[: self.model.n]).max():
            return UnsolvableError(
                f"no answer for a state {self._name(tree.root)} meets the optimality conditions "
                "closely enough to trust its value: "
                "the state or the coefficients span too many orders of magnitude"
            )
        cell = np.searchsorted(grow(self.model, tree, 1).begins, actions.argmax(), "right") - 1
        return UnsolvableError(
            f"the cost is unbounded below: an action {self._name(int(cell))} can lower it without "
            "end. Bound that action, or give it a quadratic cost."
        )

    def _name(self, cell: int) -> str:
        return "at stage {} in mode {}".format(*divmod(cell, self.nodes.shape[1]))


def solve_tree(problem: Problem, options: Options) -> TreeBackend:
    """Prepare to answer queries over their scenario trees.

    Raises:
        TooLargeError: One query would take more memory than the limits allow.
        UnsolvableError: The expected cost is not convex, or is seen to be unbounded.
    """
    backend = TreeBackend.prepare(problem, options.limits.max_memory)
    if options.only_sizes:
        backend = replace(backend, simplex=None)
    if not backend.strictly_convex and backend.nodes.max() <= _TRIAL_NODES:
        start = problem.start
        state = np.zeros(problem.n_states) if start is None else start.low
        modes = np.arange(problem.n_modes) if start is None else start.modes
        backend.values(0, modes, np.tile(state, (len(modes), 1)))
    return backend


def _check_size(nodes: float, bytes_per_node: int, memory: int) -> None:
    if nodes > memory // bytes_per_node:
        count = f"{nodes:.3g}" if nodes < np.inf else "over 1e308"
        raise TooLargeError(
            f"the scenario tree has {count} nodes, and max_memory={memory:,} allows "
            f"{memory // bytes_per_node:,}; use fewer periods, modes or outcomes, "
            "or raise max_memory"
        )


def _distinct(roots: Floats) -> tuple[Floats, Ints]:
    """The distinct rows in sorted order, and where each of the given ones is among them."""
    order = np.lexsort(roots.T[::-1])
    is_new = np.ones(len(roots), dtype=np.bool_)
    is_new[1:] = (roots[order[1:]] != roots[order[:-1]]).any(axis=1)
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return roots[order[is_new]], places
