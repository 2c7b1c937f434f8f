"""Units in which a problem's numbers are of order one.

The solvers see only the rescaled problem, so their tolerances do not depend on whether a user
counts in shares or in millions of shares. The units come from the problem's own coefficients, by a
robust least-squares fit of their logarithms, and are powers of two: rescaling rounds nothing.
"""

from dataclasses import dataclass, replace

import numpy as np

from exactgym.oracle.arrays import Floats
from exactgym.oracle.problem import Problem
from exactgym.oracle.start import Start

_START_WEIGHT = 2.0
_OUTLIER = 3.0
"""A coefficient more than 2 to this power from one counts for less and less in the fit."""
_MAX_REFITS = 40


@dataclass(frozen=True, eq=False)
class Units:
    """One unit of each state, of each action and of cost, in the problem's own terms."""

    states: Floats
    actions: Floats
    cost: float

    def rescale(self, problem: Problem) -> Problem:
        """The problem in these units, with the largest entry of each constraint near one."""
        z = np.concatenate([self.states, self.actions, [1.0]])
        start = problem.start
        if start is not None:
            start = Start(
                start.low / self.states,
                start.mode_probabilities,
                high=start.high / self.states,
                zero_probabilities=start.zero_probabilities,
            )
        return replace(
            problem,
            costs=problem.costs * np.outer(z, z / self.cost),
            inequalities=_levelled(problem.inequalities * z),
            equalities=_levelled(problem.equalities * z),
            dynamics=problem.dynamics * (z / self.states[:, None]),
            start=start,
        )


def natural_units(problem: Problem) -> Units:
    """The units that bring the problem's coefficients, and its start, closest to one."""
    equations, targets, weights = _scale_equations(problem)
    trust = weights
    for _ in range(_MAX_REFITS):
        root = np.sqrt(trust)
        logs = np.linalg.lstsq(equations * root[:, None], targets * root, rcond=1e-10)[0]
        previous = trust
        trust = weights / np.maximum(np.abs(equations @ logs - targets) / _OUTLIER, 1)
        if (np.abs(trust - previous) <= 0.05 * previous).all():
            break
    sizes = np.exp2(np.round(np.clip(logs, -300, 300)))
    return Units(sizes[: problem.n_states], sizes[problem.n_states : -1], float(sizes[-1]))


def is_scale_free(problem: Problem) -> bool:
    """Whether no constant and no start says how large a state is.

    Doubling the state then doubles the action and quadruples the value, as in formulation (2).
    """
    parts = problem.costs, problem.inequalities, problem.equalities, problem.dynamics
    return problem.start is None and not any(part[..., -1].any() for part in parts)


def _scale_equations(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Linear equations in the log units of (x, u, cost): "this coefficient has size one"."""
    width = problem.costs.shape[-1]
    of_z = np.eye(width)
    of_cost = of_z[-1].copy()
    of_z[-1] = 0  # The constant has no unit, so its place among the unknowns goes to the cost.
    differences = of_z[None, :] - of_z[:, None]

    costs = np.abs(problem.costs).max(axis=(0, 1))
    dynamics = np.abs(problem.dynamics[problem.probabilities > 0]).max(axis=0)
    groups = [
        (of_z[None, :] + of_z[:, None] - of_cost, np.triu(costs), 1.0),
        (differences[: problem.n_states], dynamics, 1.0),
        (differences, np.triu(_constraint_ratios(problem), 1), 1.0),
    ]
    if problem.start is not None:
        groups.append((-of_z[: problem.n_states], np.abs(problem.start.box).max(0), _START_WEIGHT))
    return (
        np.concatenate([rows[sizes > 0] for rows, sizes, _ in groups]),
        np.concatenate([-np.log2(sizes[sizes > 0]) for _, sizes, _ in groups]),
        np.concatenate([np.full(np.count_nonzero(sizes), weight) for _, sizes, weight in groups]),
    )


def _constraint_ratios(problem: Problem) -> Floats:
    """At [i, j], the geometric mean of |row[j] / row[i]| over the constraints that have both."""
    rows = np.concatenate([problem.inequalities, problem.equalities], axis=2)
    rows = np.abs(rows.reshape(-1, rows.shape[-1]))
    present = (rows > 0).astype(np.float64)
    sums = present.T @ np.log2(np.where(rows > 0, rows, 1.0))
    counts = present.T @ present
    return np.exp2(np.clip((sums - sums.T) / np.maximum(counts, 1), -900, 900)) * (counts > 0)


def _levelled(rows: Floats) -> Floats:
    """Each row times the power of two that puts its largest entry in [1, 2)."""
    return np.ldexp(rows, 1 - np.frexp(np.abs(rows).max(axis=-1, keepdims=True))[1])
