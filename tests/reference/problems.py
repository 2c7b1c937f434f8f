"""Problems for testing solvers, written apart from the environments."""

import numpy as np

from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Outcome, Stage


def order_books(depths, resilience, transitions, periods, step=1.0):
    """Buying on several venues, with depths [mode][venue]. The state is (remaining, *spreads)."""
    venues = range(len(resilience))
    remaining, *spreads = variables("remaining", *(f"spread{j}" for j in venues))
    orders = variables(*(f"order{j}" for j in venues))
    decay = np.exp(-step * np.asarray(resilience))

    def stage(depth, last):
        total = sum(orders)
        return Stage(
            cost=sum(orders[j] * (spreads[j] + orders[j] / (2 * depth[j])) for j in venues),
            subject_to=[
                *(u >= 0 for u in orders),
                total == remaining if last else total <= remaining,
            ],
            next_state=[
                remaining - total,
                *(decay[j] * (spreads[j] + orders[j] / depth[j]) for j in venues),
            ],
        )

    stages = [[stage(depth, t == periods) for depth in depths] for t in range(periods + 1)]
    states = [remaining, *spreads]
    return Problem.from_stages(stages, states=states, actions=orders, transitions=transitions)


def example_2():
    return order_books([[10] * 3, [15] * 3], [0.71, 0.86, 0.5], np.full((2, 2), 0.5), periods=3)


def electricity(periods):
    """Table 6's parameters. The state is (position, price, residual demand)."""
    x, p, d, u = variables("position", "price", "demand", "trade")
    root = np.sqrt(24 / periods)
    outcomes = [
        Outcome((1 + 0.8 * a * b) / 4, [x + u, p + 4e-5 * u + a * root, d + b * root * 1000])
        for a in (1, -1)
        for b in (1, -1)
    ]
    trade = Stage(cost=u * (p + 0.2 * u), outcomes=outcomes)
    produce = Stage(cost=0.002 * u**2 + 100 * (d - x - u) ** 2, subject_to=[u >= 0])
    return Problem.from_stages([trade] * periods + [produce], states=[x, p, d], actions=[u])


def smallest_kink():
    """At (1, 5) the best first action, 0.5, is the largest that keeps the next stage feasible."""
    a, b, u = variables("a", "b", "u")
    stages = [
        Stage(cost=cost, subject_to=[u >= 0, u <= a], next_state=[a - 2 * u, b])
        for cost in ((u - b) ** 2, u**2)
    ]
    return Problem.from_stages(stages, states=[a, b], actions=[u])


def wide_problem(rng, *, semidefinite=False, whole=False):
    """A small convex problem with vector actions, noise, equalities and state constraints.

    With `whole`, the constraints and dynamics have entries -1, 0 and 1, which makes for many ties
    and dependent rows. With `semidefinite`, costs have low rank and actions lie in a box.
    """
    stages, modes, m, p, branches = (int(rng.integers(1, top + 1)) for top in (4, 3, 3, 3, 2))
    width, leading = m + p + 1, (stages, modes)

    def draw(*shape):
        if whole:
            return rng.integers(-1, 2, (*leading, *shape)).astype(float)
        return rng.uniform(-1, 1, (*leading, *shape))

    def some(rows, share):
        return rows * (rng.random((*rows.shape[:3], 1)) < share)

    roots = draw(int(rng.integers(0, 3)), width) if semidefinite else draw(width + 1, width)
    costs = roots.swapaxes(2, 3) @ roots
    costs[..., -1] += 2 * draw(width)
    inequalities = some(draw(int(rng.integers(1, 5)), width), 0.8)
    inequalities[..., m:-1] = some(inequalities[..., m:-1], 0.8)
    inequalities[..., -1] = -np.abs(inequalities[..., -1]) * rng.integers(1, 4)
    if semidefinite:
        box = np.hstack([np.zeros((2 * p, m)), np.vstack([np.eye(p), -np.eye(p)]), [[-2]] * 2 * p])
        inequalities = np.concatenate([inequalities, np.tile(box, (*leading, 1, 1))], axis=2)
    else:
        costs[..., m:-1, m:-1] += 0.1 * np.eye(p)
    chances = rng.random((*leading, branches)) + 0.1
    chances[..., 1:] *= rng.random((*leading, branches - 1)) < 0.9
    return Problem(
        state_names=tuple(f"x{i}" for i in range(m)),
        action_names=tuple(f"u{i}" for i in range(p)),
        costs=costs,
        inequalities=inequalities,
        equalities=some(draw(1, width), rng.choice([0, 0.3])),
        probabilities=chances / chances.sum(axis=-1, keepdims=True),
        next_modes=rng.integers(0, modes, (*leading, branches)),
        dynamics=draw(branches, m, width),
    )
