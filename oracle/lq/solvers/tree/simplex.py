"""Linear problems with a steep penalty, by the simplex method of HiGHS.

At a vertex, what is fined is zero exactly. An interior point leaves it a little above, and the
penalty multiplies that. Each node has its own z = (x, u, 1). An answer counts only if its
multipliers prove its cost, and the rounding of the constraints is worth little at their prices.
"""

from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.effort import seconds_left, spend
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.tolerances import FEASIBILITY, SIMPLEX_VALUE

TOO_STEEP = (
    "a penalty is so much steeper than the other costs that rounding hides the optimum, if there "
    'is one. Make it smaller or a constraint, or try method="cuts".'
)
_FINEST = 1e-10
"""The least tolerance that HiGHS takes."""
_ONES = 1024.0, _FINEST / FEASIBILITY
"""What stands for the 1 in z: first so that rows hold closely, then so that they may give way."""
_INFEASIBLE = 2
_CALL_WORK, _COLUMN_WORK = 2e6, 1e4


class Simplex:
    """Answers queries of a problem that has only linear costs, of which `price` is the least."""

    def __init__(self, problem: Problem, units: Units, price: float) -> None:
        self._problem, self._units, self._price = units.rescale(problem), units, price

    def answers(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The value and the action at each state; `inf` and NaN where it is infeasible."""
        values, actions = np.empty(len(x)), np.empty((len(x), self._problem.n_actions))
        for mode in np.unique(modes):
            costs, at_most, equal = _program(self._problem, stage, mode)
            rows = np.flatnonzero(modes == mode)
            spend(len(rows) * (_CALL_WORK + _COLUMN_WORK * costs.size))
            for row, state in zip(rows, x[rows] / self._units.states, strict=True):
                values[row], root = _minimise(costs / self._price, at_most, equal, state)
                actions[row] = root[len(state) : -1] * self._units.actions
        return values * self._price * self._units.cost, actions


def _program(problem: Problem, stage: int, mode: int) -> tuple[Floats, Any, Any]:
    """The costs [node, z], and the rows that must be at most zero and zero."""
    from scipy import sparse  # Slow to import, and few solves need it.

    stages, modes, weights = [np.array([stage])], [np.array([mode])], [np.ones(1)]
    width, n = problem.costs.shape[-1], problem.n_states
    parents, steps, first = [np.zeros(1, np.int64)], [np.eye(n, width)[None]], 0
    for time in range(stage, problem.n_stages - 1):
        rows, branches = np.nonzero(problem.probabilities[time, modes[-1]])
        taken = time, modes[-1][rows], branches
        parents.append(first + rows)
        first += len(modes[-1])
        steps.append(problem.dynamics[taken])
        weights.append(weights[-1][rows] * problem.probabilities[taken])
        modes.append(problem.next_modes[taken])
        stages.append(np.full(len(rows), time + 1))
    at = np.concatenate(stages), np.concatenate(modes)
    own = np.arange(len(at[0]))

    def blocks(each: Floats, nodes: Any = own) -> Any:
        height, (node, row, column) = each.shape[1], np.nonzero(each)
        entries = node * height + row, nodes[node] * width + column
        shape = len(own) * height, len(own) * width
        return sparse.csr_array((each[node, row, column], entries), shape)

    moves = blocks(np.concatenate(steps), np.concatenate(parents))
    moves -= blocks(np.tile(np.eye(n, width), (len(own), 1, 1)))
    costs = np.concatenate(weights)[:, None] * problem.costs[:, :, -1][at]
    costs[:, :-1] *= 2
    equal = sparse.vstack([moves, blocks(problem.equalities[at])])
    return costs, blocks(_centred(problem.inequalities)[at]), equal


def _centred(rows: Floats) -> Floats:
    """With entries on both sides of one, since HiGHS drops those below 1e-9."""
    least = np.abs(rows).min(axis=-1, where=rows != 0, initial=1.0, keepdims=True)
    return np.ldexp(rows, np.minimum(-np.frexp(least)[1] // 2, 20))


def _minimise(costs: Floats, at_most: Any, equal: Any, x: Floats) -> tuple[float, Floats]:
    """The least cost, and the root's z."""
    from scipy import sparse
    from scipy.optimize import linprog

    given = np.full(costs.shape, np.nan)
    given[:, -1], given[0, : len(x)] = 1.0, x
    is_free, c = np.isnan(given.ravel()), costs.ravel()
    zeros = np.zeros(at_most.shape[0]), np.zeros(equal.shape[0])
    options: Any = {f"{side}_feasibility_tolerance": _FINEST for side in ("primal", "dual")}
    for one in _ONES:
        bounds: Any = np.where(is_free[:, None], [-np.inf, np.inf], one * given.reshape(-1, 1))
        options["time_limit"] = seconds_left()
        found: Any = linprog(
            c, at_most, zeros[0], equal, zeros[1], bounds, "highs-ds", options=options
        )
        spend(0)
        if found.status != _INFEASIBLE:
            break
    else:
        return np.inf, np.full(costs.shape[1], np.nan)
    if found.success:
        z = found.x / one
        rows = sparse.vstack([at_most, equal])
        prices = np.r_[found.ineqlin.marginals.clip(max=0), found.eqlin.marginals]
        slopes, epsilon = c - prices @ rows, np.finfo(np.float64).eps
        value = slopes[~is_free] @ z[~is_free]
        # What is left of a steep cost's slope in its last digit only changes that cost so little.
        unproven = (np.abs(slopes) - 4 * epsilon * np.abs(c)).clip(0) @ (is_free * (np.abs(z) + 1))
        rounding = epsilon * np.abs(prices) @ (abs(rows) @ np.abs(z))
        if abs(c @ z - value) + unproven + rounding <= SIMPLEX_VALUE * max(abs(value), 1):
            return value, z[: costs.shape[1]]
    raise UnsolvableError(TOO_STEEP)
