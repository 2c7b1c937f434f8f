"""Comparing the bounds of cuts with the scenario-tree QP on random problems.

`python -m tests.oracle.bracketing` prints how often they held and closed.
"""

import logging
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from exactgym import Start, UnsolvableError
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.cuts import model, proof, residuals, training
from tests.reference.problems import wide_problem
from tests.reference.tree_qp import UndecidedError, tree_value

ROUNDING = 1e-8
"""The reference's own error. Relative to the value, or to 1 if the value is smaller."""


def linear(rng):
    problem = wide_problem(rng, semidefinite=True, whole=rng.random() < 0.5)
    costs = problem.costs.copy()
    costs[..., :-1, :-1] = 0
    return replace(problem, costs=costs)


def rare_modes(rng):
    """A second branch with a chance near 0.001, which throws the state far."""
    while (problem := wide_problem(rng)).probabilities.shape[-1] < 2 or problem.n_stages < 3:
        pass
    chances, dynamics = problem.probabilities * [1, 10 ** rng.uniform(-4, -2)], problem.dynamics
    dynamics = dynamics.copy()
    dynamics[:, :, 1, :, -1] *= 10
    inequalities = problem.inequalities.copy()
    inequalities[..., : problem.n_states] = 0
    chances /= chances.sum(axis=-1, keepdims=True)
    return replace(problem, probabilities=chances, dynamics=dynamics, inequalities=inequalities)


def long_noisy(rng):
    """Seven stages with two branches, and actions in a box: far more paths than are sampled."""
    while (problem := wide_problem(rng)).probabilities.shape[-1] < 2:
        pass
    stages, m, p = rng.integers(problem.n_stages, size=7), problem.n_states, problem.n_actions
    box = np.hstack([np.zeros((2 * p, m)), np.vstack([np.eye(p), -np.eye(p)]), [[-0.3]] * 2 * p])
    kept = ("costs", "probabilities", "next_modes", "dynamics")
    return replace(
        problem,
        **{name: getattr(problem, name)[stages] for name in kept},
        inequalities=np.tile(box, (len(stages), problem.n_modes, 1, 1)),
        equalities=0 * problem.equalities[stages],
    )


FAMILIES = {
    "wide": wide_problem,
    "degenerate": partial(wide_problem, whole=True, semidefinite=True),
    "semidefinite": partial(wide_problem, semidefinite=True),
    "linear": linear,
    "rare modes": rare_modes,
    "long": long_noisy,
}


def instance(family, seed):
    """A problem with a start, and its optimal cost. It may be infeasible."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    while True:
        problem = FAMILIES[family](rng)
        x = rng.normal(size=problem.n_states) / 2 if seed % 2 else np.zeros(problem.n_states)
        try:
            optimum = tree_value(problem, 0, 0, x)
        except UndecidedError:
            continue
        if np.isfinite(optimum) or rng.random() < 0.1:
            return replace(problem, start=Start(x)), optimum


def in_other_units(problem, rng):
    """The problem with each unit changed by 1e±6, and the factor on its costs."""
    draw = partial(rng.choice, [1e-6, 1e6])
    units = Units(draw(problem.n_states), draw(problem.n_actions), draw())
    return units.rescale(problem), 1 / units.cost


@contextmanager
def handicapped(*, early=False, hulls=False, sampled=False, failing=False):
    """Stop early; never list the scenarios; use no hulls either; starve the stage solves."""
    with (
        patch.object(training, "WORK", 1 if early else 5 * 10**8),
        patch.object(residuals, "MAX_LISTED", 0 if hulls or sampled else residuals.MAX_LISTED),
        patch.object(proof, "MOST_STATES", -1 if sampled else proof.MOST_STATES),
        patch.object(model, "STEPS_A_VARIABLE", 0.6 if failing else model.STEPS_A_VARIABLE),
    ):
        yield


WAYS = {
    "late": {},
    "early": {"early": True},
    "late, hulls": {"hulls": True},
    "early, hulls": {"early": True, "hulls": True},
    "late, sampled": {"sampled": True},
    "failing solves": {"early": True, "failing": True},
    "other units": {},
}


def compare(family, seed):
    """Counts of what happened on one instance in each way. Asserts all that is proven."""
    (problem, optimum), counts = instance(family, seed), Counter()
    slack = ROUNDING * max(abs(optimum), 1) if np.isfinite(optimum) else 0
    for way, handicap in WAYS.items():
        given, factor = problem, 1
        if way == "other units":
            given, factor = in_other_units(problem, np.random.default_rng(seed))
        try:
            with handicapped(**handicap):
                solution = solve(given, method="cuts", tolerance=1e-6, seed=seed, cache=False)
        except UnsolvableError:  # A failed solve leaves no cut where an action has no bound.
            assert way == "failing solves"
            continue
        lower, upper = np.divide(solution.bounds, factor)
        place = f"{family} {seed}, {way}: {optimum} is not from {lower} to {upper}"
        assert lower <= optimum + slack, place
        assert not solution.upper_is_proven or optimum <= upper + slack, place
        counts[way, "solved"] += 1
        counts[way, "proven"] += solution.upper_is_proven
        counts[way, "covered"] += bool(optimum <= upper + slack)
        width = 0 if lower == upper else upper - lower
        counts[way, "closed"] += bool(width <= 1e-6 * max(abs(optimum), 1e-2))
    return counts


def survey(families, seeds):
    return sum((compare(family, seed) for family in families for seed in seeds), Counter())


SEEDS = range(200_000, 200_100)
"""Seeds that the solver was not tuned on."""

if __name__ == "__main__":
    logging.getLogger("exactgym").setLevel(logging.ERROR)  # Most solves stop early on purpose.
    counts, columns = survey(FAMILIES, SEEDS), ("solved", "proven", "covered", "closed")
    print("way", *columns, sep=" | ")
    for way in WAYS:
        print(way, *(counts[way, column] for column in columns), sep=" | ")
