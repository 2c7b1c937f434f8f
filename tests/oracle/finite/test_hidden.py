"""The bounds with hidden coordinates, against trying every action after every history."""

from functools import cache

import numpy as np
import pytest

import exactgym
from exactgym import FiniteProblem
from exactgym.oracle.finite.beliefs import BeliefGrid
from exactgym.oracle.finite.problem import tables_of
from tests.reference.finite import best_over_histories

SLOW = pytest.mark.slow


def random_hidden(seed, count, **criterion):
    """The problem, and its arrays. Some hidden values never change, and some are given away."""
    rng = np.random.default_rng([seed, count])
    transitions = rng.random((2, count, 2, 2, count)) ** 3
    transitions[:, 0, 0, 1] *= seed % 2
    if seed % 3 == 0:
        transitions *= np.eye(count)[None, :, None, None]
    transitions /= transitions.sum(axis=(3, 4), keepdims=True)
    costs, start = 1 + rng.random((2, count, 2)), rng.dirichlet(np.ones(2 * count)).reshape(2, -1)
    laws = transitions.reshape(2, count, 2, -1)

    def law(state, action):
        return [laws[state[1], state[0], action[0], k] for k in range(2 * count)]

    def step(state, action, noise):
        return [noise[0] % count, noise[0] // count], costs[state[1], state[0], action[0]]

    problem = FiniteProblem.from_step(
        step,
        states={"secret": range(count), "seen": range(2)},
        actions={"choice": range(2)},
        noise={"next": (range(2 * count), law)},
        start=lambda state: start[state[1], state[0]],
        hidden=["secret"],
        **criterion,
    )
    return problem, (transitions, costs, start)


@pytest.mark.parametrize("count", [2, 4, *(pytest.param(count, marks=SLOW) for count in (1, 3))])
@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=SLOW) for s in range(2, 13))])
def test_the_bounds_hold_the_optimum_over_every_history(seed, count):
    problem, arrays = random_hidden(seed, count, horizon=5, discount=0.9)
    optimum = best_over_histories(*arrays, 5, 0.9)
    for tolerance in 0.5, 1e-3:
        lower, upper = exactgym.solve(problem, tolerance=tolerance, cache=False).bounds
        assert lower <= optimum <= upper <= lower * (1 + tolerance)

    # At this discount, the stages after the sixth cost from 1 to 2 each, and hardly count.
    optimum, tail = best_over_histories(*arrays, 6, 0.2), 0.2**6 / 0.8
    problem, _ = random_hidden(seed, count, discount=0.2)
    lower, upper = exactgym.solve(problem, cache=False).bounds
    assert lower <= optimum + 2 * tail
    assert optimum + tail <= upper <= lower * 1.001


def bandit(**criterion):
    """One arm pays with a chance of 0.7, and the other with 0.4."""

    def law(state, action):
        chance = np.where(state[0] == action[0], 0.7, 0.4)
        return [1 - chance, chance]

    return FiniteProblem.from_step(
        lambda state, action, noise: ([state[0], noise[0]], -noise[0]),
        states={"best": range(2), "paid": range(2)},
        actions={"arm": range(2)},
        noise={"pays": (range(2), law)},
        start=lambda state: 0.5 * (state[1] == 0),
        hidden=["best"],
        **criterion,
    )


@pytest.mark.parametrize(("horizon", "discount"), [(20, 1.0), pytest.param(None, 0.8, marks=SLOW)])
def test_a_hidden_value_that_never_changes_gives_the_bayes_optimum(horizon, discount):
    @cache
    def best(left, wins, losses):
        """By how many more wins and losses the first arm has had than the second."""
        if left == 0:
            return 0.0
        belief, means = 1 / (1 + (4 / 7) ** wins * 2.0**losses), []
        for sign, chance in (1, 0.4 + 0.3 * belief), (-1, 0.7 - 0.3 * belief):
            won, lost = best(left - 1, wins + sign, losses), best(left - 1, wins, losses + sign)
            means.append(chance * (discount * won - 1) + (1 - chance) * discount * lost)
        return min(means)

    optimum, tail = best(horizon or 55, 0, 0), 0 if horizon else 0.8**55 / 0.2
    solution = exactgym.solve(bandit(horizon=horizon, discount=discount), tolerance=1e-4)
    lower, upper = solution.bounds
    assert lower <= optimum
    assert optimum - tail <= upper <= lower + 1e-4 * abs(upper)
    assert not solution.exact
    assert solution.action([[0, 0], [0, 0]], belief=[[0.9, 0.1], [0.1, 0.9]]).tolist() == [[0], [1]]
    assert solution.value([1, 0]) == pytest.approx(-0.7 * (horizon or 5), rel=1e-4)


def test_an_average_with_a_regime_that_is_seen_one_step_late():
    """Guess the regime, which stays with a chance of 0.8. The best guess is the last one."""
    problem = FiniteProblem.from_step(
        lambda state, action, noise: ([state[0] ^ noise[0], state[0]], action[0] != state[0]),
        states={"regime": range(2), "last": range(2)},
        actions={"guess": range(2)},
        noise={"switch": (range(2), [0.8, 0.2])},
        start=[0, 0],
        hidden=["regime"],
    )
    lower, upper = exactgym.solve(problem).bounds
    assert lower <= 0.2 <= upper <= lower * 1.001


def test_a_pipeline_gives_the_bounds_of_the_same_problem_without_its_structure(monkeypatch):
    def step(state, action, noise):
        (due, busy, later, _), (order,) = state, action
        demand = 2 * busy * noise[0]
        return [later, busy ^ noise[1], order, demand], abs(due - demand) + order * (1 + busy) / 9

    problem = FiniteProblem.from_step(
        step,
        states={"due": range(3), "busy": range(2), "later": range(3), "sold": range(3)},
        actions={"order": range(3)},
        noise={"comes": (range(2), [0.2, 0.8]), "switch": (range(2), [0.9, 0.1])},
        start=[0] * 4,
        hidden=["busy"],
        horizon=8,
    )
    bounds = exactgym.solve(problem, cache=False).bounds
    monkeypatch.setattr("exactgym.oracle.finite.matrix._passed", lambda tables: {})
    assert exactgym.solve(problem, cache=False).bounds == pytest.approx(bounds, rel=1e-9)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_corners_around_a_belief_have_it_as_their_mean(count):
    rng, grid = np.random.default_rng(0), BeliefGrid(tables_of(random_hidden(0, count)[0]), 8)
    x = np.vstack([rng.dirichlet(np.full(count, size), 500) for size in (0.02, 1)] + [grid.beliefs])
    modes = rng.integers(2, size=len(x))
    nodes, weights = grid.corners(modes, x)
    seen, beliefs = grid.at(nodes.ravel())
    assert weights.min() >= 0
    assert (seen.reshape(nodes.shape) == modes[:, None]).all()
    mean = np.einsum("nc,nch->nh", weights, beliefs.reshape(*nodes.shape, count))
    assert abs(mean - x).max() < 1e-15
    assert (grid.at(grid.nearest(modes, x))[1][x > 0.05] > 0).all()


def test_a_grid_that_passes_max_memory_leaves_the_last_bounds(caplog):
    problem, arrays = random_hidden(3, 4, horizon=5)
    lower, upper = exactgym.solve(problem, tolerance=0, max_memory=10**7, cache=False).bounds
    assert lower <= best_over_histories(*arrays, 5, 1.0) <= upper
    assert "fell short" in caplog.text
