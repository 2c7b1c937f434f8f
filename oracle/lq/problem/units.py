"""Units in which a problem's numbers are of order one.

The solvers see only the rescaled problem, so their tolerances do not depend on whether a user
counts in shares or in millions of shares. The units come from the problem's own coefficients, by a
robust least-squares fit of their logarithms, and are powers of two: rescaling rounds nothing.

Without a start, a bound above about 1e8 may be meant as no bound, and is not taken at face value.
"""

from dataclasses import dataclass, replace

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.helpers import with_helpers
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.tolerances import FAR, MAX_PENALTY

_COST, _DYNAMICS, _RATIO, _START = range(4)
_WEIGHTS = np.array([1.0, 0.7, 0.8, 2.0])
"""Of each kind of equation. No two are equal, so that a contradiction has a winner."""
_OUTLIER = 3.0
"""A coefficient more than 2 to this power from one counts for less and less in the fit."""
_NEGLIGIBLE = 5.0
"""One smaller than 2 to minus this power counts for less still. A huge coefficient spoils the
solvers' tolerances, but a tiny one, such as a fast decay or stray rounding, does no harm."""
_DWARFED = 1e-4
_LOOSEST = 1e3
"""A bound further away than this many units counts as that far."""
_MAX_REFITS = 40


@dataclass(frozen=True, eq=False)
class Units:
    """One unit of each state, of each action and of cost, in the problem's own terms."""

    states: Floats
    actions: Floats
    cost: float
    helpers: tuple[float, ...] = ()
    """Of the variables that stand for the problem's kinks."""

    def rescale(self, problem: Problem) -> Problem:
        """The problem in these units, with the largest entry of each constraint near one.

        It has no kinks: its actions are the problem's own, and then a helper for each kink.
        """
        helpers = () if problem.kinks is None else self.helpers
        z = np.concatenate([self.states, self.actions, helpers, [1.0]])
        problem, start = with_helpers(problem), problem.start
        if start is not None:
            arrays = start.to_arrays()
            for name in arrays.keys() & {"low", "high", "shifts"}:
                arrays[name] = arrays[name] / self.states
            start = Start.from_arrays(arrays)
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
    ends = np.cumsum([problem.n_states, problem.n_actions])
    problem = with_helpers(problem)
    rows = np.concatenate([problem.inequalities, problem.equalities], axis=2)
    loose = (
        (rows[..., -1] < 0) & (np.arange(rows.shape[2]) < problem.inequalities.shape[2])
    ).ravel()
    rows = np.abs(rows.reshape(-1, rows.shape[-1]))
    # A bound that the origin meets may be a huge number in place of none, so it comes in last.
    bounds, rows[loose, -1] = rows[loose, -1], 0
    reach = np.zeros(problem.n_states)
    units = _fit(problem, rows, reach)
    # A term that is dwarfed by another in its constraint, or in the start, is as good as zero.
    rows[:, :-1] *= _matters(rows[:, :-1] * units[:-1])
    if problem.start is not None:
        reach = np.abs(problem.start.box).max(axis=0)
        reach *= _matters(reach / units[: problem.n_states])
    units = _fit(problem, rows, reach)
    if loose.any():
        terms = rows[loose, :-1]
        ceilings = _LOOSEST * (terms * units[:-1]).max(axis=1)
        modest = bounds <= _LOOSEST * terms.max(axis=1)  # As written, so it stands for itself.
        rows[loose, -1] = np.where(modest, bounds, np.minimum(bounds, ceilings))
        units = _fit(problem, rows, reach)
    states, actions, helpers = np.split(units[:-1], ends)
    return Units(states, actions, float(units[-1]), tuple(helpers.tolist()))


def in_own_sizes(problem: Problem) -> tuple[Units, float, float]:
    """Units that no cost has a say in, and in those the steepest linear cost and the gentlest cost.

    The problem has no kinks. `natural_units` can hide a penalty in the unit of what it fines.
    """
    units = natural_units(replace(problem, costs=np.zeros_like(problem.costs)))
    z = np.r_[units.states, units.actions, 1.0]
    costs = np.abs(problem.costs * np.outer(z, z))[:, :, :-1]
    is_flat = MAX_PENALTY * np.diagonal(costs, axis1=2, axis2=3) <= costs[..., -1]
    sizes = costs.max(axis=(0, 1, 3))
    # A kink's helper moves nothing, and is as steep as the steepest row that holds it up.
    rows = np.abs(problem.inequalities * z)[..., :-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        levers = (rows.max(axis=3, keepdims=True) / rows).max(axis=2, where=rows > 0, initial=1)
    levers[..., problem.dynamics[..., :-1].any(axis=(0, 1, 2, 3))] = 1
    steepest = (costs[..., -1] * levers).max(where=is_flat, initial=0)
    return units, 2 * float(steepest), 2 * float(sizes.min(where=sizes > 0, initial=np.inf))


def trusted_range(problem: Problem, units: Units) -> float:
    """How many units a state, action or value may be, for the constraints still to be seen.

    A bound very many units away is lost in the solvers' tolerances. That does no harm as long as
    nothing comes near it.
    """
    problem = with_helpers(problem)
    rows = np.abs(np.concatenate([problem.inequalities, problem.equalities], axis=2))
    terms = (rows[..., :-1] * np.r_[units.states, units.actions, units.helpers]).max(axis=-1)
    far = (terms > 0) & (rows[..., -1] > FAR * terms)
    with np.errstate(over="ignore"):
        nearest = (rows[..., -1][far] / terms[far]).min(initial=np.inf)
    return float(max(nearest / _LOOSEST, _LOOSEST))


def is_scale_free(problem: Problem) -> bool:
    """Whether no constant and no start says how large a state is.

    Doubling the state then doubles the action and quadruples the value, as in formulation (2).
    """
    problem = with_helpers(problem)
    parts = problem.costs, problem.inequalities, problem.equalities, problem.dynamics
    return problem.start is None and not any(part[..., -1].any() for part in parts)


def _matters(terms: Floats) -> Bools:
    return terms >= _DWARFED * terms.max(axis=-1, keepdims=True)


def _fit(problem: Problem, constraints: Floats, reach: Floats) -> Floats:
    """The units of (x, u, cost), by iteratively reweighted least squares in their logarithms."""
    equations, targets, kinds = _scale_equations(problem, constraints, reach)
    trust = weights = _WEIGHTS[kinds]
    for _ in range(_MAX_REFITS):
        root = np.sqrt(trust)
        logs = np.linalg.lstsq(equations * root[:, None], targets * root, rcond=1e-10)[0]
        previous, sizes = trust, equations @ logs - targets
        below = np.where(kinds == _RATIO, np.abs(sizes), -sizes)
        uncertainty = (
            np.maximum(np.abs(sizes) / _OUTLIER, 1) * np.maximum(below / _NEGLIGIBLE, 1) ** 2
        )
        trust = weights / uncertainty
        if (np.abs(trust - previous) <= 0.05 * previous).all():
            break
    return np.exp2(np.round(np.clip(logs, -300, 300)))


def _scale_equations(
    problem: Problem, constraints: Floats, reach: Floats
) -> tuple[Floats, Floats, Ints]:
    """Linear equations in the log units: "this number has size one". Rows, targets and kinds."""
    of_z = np.eye(problem.costs.shape[-1])
    of_cost = of_z[-1].copy()
    of_z[-1] = 0  # The constant has no unit, so its place among the unknowns goes to the cost.
    sums, differences = of_z[None, :] + of_z[:, None], of_z[None, :] - of_z[:, None]

    # A rare branch counts by its share in a mean square, so that a rare huge jump sets no unit.
    m, chances = problem.n_states, problem.probabilities
    shares = np.sqrt(chances / chances.max(axis=-1, keepdims=True))[..., None, None]
    groups = {
        _COST: (sums - of_cost, np.triu(np.abs(problem.costs).max(axis=(0, 1)))),
        _DYNAMICS: (differences[:m], np.abs(shares * problem.dynamics).max(axis=(0, 1, 2))),
        _RATIO: (differences, np.triu(_mean_ratios(constraints), 1)),
        _START: (-of_z[:m], reach),
    }
    return (
        np.concatenate([rows[sizes > 0] for rows, sizes in groups.values()]),
        np.concatenate([-np.log2(sizes[sizes > 0]) for _, sizes in groups.values()]),
        np.repeat(list(groups), [np.count_nonzero(sizes) for _, sizes in groups.values()]),
    )


def _mean_ratios(rows: Floats) -> Floats:
    """At [i, j], the geometric mean of row[j] / row[i] over the rows in which both are positive."""
    present = (rows > 0).astype(np.float64)
    sums = present.T @ np.log2(np.where(rows > 0, rows, 1.0))
    counts = present.T @ present
    return np.exp2(np.clip((sums - sums.T) / np.maximum(counts, 1), -900, 900)) * (counts > 0)


def _levelled(rows: Floats) -> Floats:
    """Each row times the power of two that puts its largest entry in [1, 2)."""
    return np.ldexp(rows, 1 - np.frexp(np.abs(rows).max(axis=-1, keepdims=True))[1])
