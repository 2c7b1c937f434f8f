"""Random problems whose partition is a sorted list, and the ways in which the tests solve them."""

from dataclasses import replace

import numpy as np

from exactgym.envs.lookup import task_of
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.solver import solve_sorted


def solved_by(solver, problem):
    """What `solve` would return if this were its only solver, or None if that one declines."""
    units = natural_units(problem)
    backend = solver(units.rescale(problem))
    return backend and Solution(problem, units, backend)


def by_sorting(problem, tolerance=None, **limits):
    return solved_by(lambda scaled: solve_sorted(scaled, Limits(**limits), tolerance), problem)


def book(**arguments):
    return task_of("LOB-v0", **arguments).problem


def electricity(**arguments):
    return task_of("Electricity-v0", **arguments).problem


def start_value(solution):
    start = solution.problem.start
    return solution.value(0, start.modes[0], start.state)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_chain(rng, periods, modes):
    """A matrix for each period, with some probabilities of zero."""
    chances = rng.random((periods, modes, modes)) ** 2
    chances *= (rng.random(chances.shape) < 0.7) | (chances == chances.max(axis=2, keepdims=True))
    return chances / chances.sum(axis=2, keepdims=True)


def random_book(rng, periods, modes, *, convex, **arguments):
    """Proposition 2 makes a book convex if its depths are close for the decay of its spread."""
    decay = log_uniform(rng, 0.3, 3) if convex else log_uniform(rng, 0.003, 1)
    widest = decay if convex else rng.uniform(1, 4)
    depths = log_uniform(rng, 1, 1e4) * np.exp(np.sort(rng.uniform(0, widest, modes)))
    return book(
        periods=periods,
        shares=depths[0] * log_uniform(rng, 0.1, 100),
        depths=depths,
        depth=depths[0],
        transitions=random_chain(rng, periods, modes),
        resilience=decay * periods,
        **arguments,
    )


def book_states(rng, problem, count):
    """Spreads from far below to far above the impact of the shares that remain."""
    remaining = problem.start.state[0] * log_uniform(rng, 0.01, 2, count)
    spreads = remaining * problem.costs[0, 0, -2, -2] * log_uniform(rng, 0.003, 20, count)
    prices = rng.normal(0, spreads.mean(), count)
    return np.column_stack([remaining, spreads, prices])[:, : problem.n_states]


def random_electricity(rng, periods, **arguments):
    temporary_impact = log_uniform(rng, 0.01, 5)
    drawn = {
        "temporary_impact": temporary_impact,
        "permanent_impact": temporary_impact * log_uniform(rng, 1e-5, 1),
        "production_cost": log_uniform(rng, 1e-4, 1),
        "imbalance_cost": log_uniform(rng, 1, 1000),
        "drift": rng.normal(0, 50),
        "price_volatility": log_uniform(rng, 0.1, 10),
        "demand_volatility": log_uniform(rng, 100, 3000),
        "correlation": rng.uniform(-1, 1),
    }
    return electricity(periods=periods, **drawn | arguments)


def electricity_states(rng, count):
    return rng.normal([0, 30, 3000], [3000, 30, 8000], (count, 3))


def random_sortable(rng, *, rays, convex=True, whole=False, stages=3):
    """One state and the constant (slabs), or two states with no constant (rays).

    Actions are bounded, by rows that may also bind the state or force the action. With `whole`,
    entries are small integers, which makes for ties and repeated rows.
    """
    modes, branches = int(rng.integers(1, 3)), int(rng.integers(1, 3))

    def draw(*shape):
        if whole:
            return rng.integers(-2, 3, (stages, modes, *shape)).astype(float)
        return rng.uniform(-1.5, 1.5, (stages, modes, *shape))

    # Everything is first written over (a, b, u), where a >= 0 is a state or the constant.
    roots = draw(3, 3)
    costs = roots.swapaxes(2, 3) @ roots + np.diag([0, 0, 0.5]) if convex else roots
    extra = draw(2, 3) * (rng.random((stages, modes, 2, 1)) < 0.6)
    extra[..., 0] = -np.abs(extra[..., 0])
    box = np.tile([[-1.0, 0, 0], [-2, 0, 1], [-2, 0, -1]], (stages, modes, 1, 1))
    forcing = draw(1, 3) / 2 * (rng.random((stages, modes, 1, 1)) < 0.15)
    forcing[..., 2] = forcing.any(axis=3)
    p = draw(1, 3) / 4 * [0, 0, rays] + [1, 0, 0]
    scales = 1 + rays * np.abs(draw(branches, 1))
    slopes = np.where(rng.random((stages, modes, branches, 1)) < 0.5, 1, draw(branches, 1))
    moves = np.stack([scales * p, draw(branches, 1) / 2 * p + slopes * draw(1, 3)], axis=3)

    to_z = np.eye(3, 4) if rays else np.eye(3)[[2, 0, 1]]
    chances = rng.random((stages, modes, branches)) + 0.1
    chances[..., 1:] *= rng.random((stages, modes, branches - 1)) < 0.9
    return Problem(
        state_names=("a", "b") if rays else ("b",),
        action_names=("u",),
        costs=to_z.T @ costs @ to_z,
        inequalities=np.concatenate([box, extra], axis=2) @ to_z,
        equalities=forcing @ to_z,
        probabilities=chances / chances.sum(axis=2, keepdims=True),
        next_modes=rng.integers(0, modes, (stages, modes, branches)),
        dynamics=(moves if rays else moves[..., 1:, :]) @ to_z,
    )


def in_other_terms(problem, states, action=1.0, cost=1.0):
    """The same problem, where the old x is `states @ x`, the old u `action * u`, and so on."""
    to_old = np.diag([*np.zeros(problem.n_states), action, 1.0])
    to_old[:-2, :-2] = states
    start = problem.start
    return replace(
        problem,
        costs=to_old.T @ problem.costs @ to_old / cost,
        inequalities=problem.inequalities @ to_old,
        equalities=problem.equalities @ to_old,
        dynamics=np.linalg.inv(states) @ problem.dynamics @ to_old,
        start=start and Start(np.linalg.solve(states, start.state), start.modes[0]),
    )
