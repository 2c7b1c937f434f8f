"""What must hold of any solution, whatever its problem."""

import numpy as np
import pytest

from exactgym.errors import InfeasibleError


def assert_agrees(solution, reference, states, *, stage=0, rel=1e-9, floor=0.0):
    """In every mode the value is `reference(problem, stage, mode, x)`, and the action earns it."""
    for mode in range(solution.problem.n_modes):
        for x in states:
            expected = reference(solution.problem, stage, mode, x)
            close = pytest.approx(expected, rel=rel, abs=rel * floor)
            assert solution.value(stage, mode, x) == close
            if expected == np.inf:
                with pytest.raises(InfeasibleError):
                    solution.action(stage, mode, x)
            else:
                assert solution.q_value(stage, mode, x, solution.action(stage, mode, x)) == close


def assert_no_order_is_better(solution, states, rng, stages):
    """The Bellman equation of an order book, over a grid of all the orders allowed."""
    shares = np.unique(np.append(np.linspace(0, 1, 150), np.geomspace(1e-6, 1, 50)))
    for stage in stages:
        modes = rng.integers(solution.problem.n_modes, size=len(states))
        values = solution.value(stage, modes, states)
        chosen = solution.q_value(stage, modes, states, solution.action(stage, modes, states))
        np.testing.assert_allclose(chosen, values, rtol=1e-9)
        repeated = modes.repeat(len(shares)), states.repeat(len(shares), axis=0)
        tried = solution.q_value(stage, *repeated, np.outer(states[:, 0], shares).ravel())
        assert (tried.reshape(len(states), -1).min(axis=1) >= values - 1e-9 * abs(values)).all()


def assert_regions_tile(solution, stage, mode, states):
    """A feasible state lies in just one region, which has its value and action; others in none."""
    regions = solution.regions(stage, mode)
    values = solution.value(stage, mode, states)
    holds = np.array([region.contains(states) for region in regions])
    np.testing.assert_array_equal(holds.sum(axis=0), np.isfinite(values))
    for region, held in zip(regions, holds, strict=True):
        if held.any():
            y = np.column_stack([states[held], np.ones(held.sum())])
            sizes = np.einsum("ni,ij,nj->n", abs(y), abs(region.value), abs(y))
            errors = np.einsum("ni,ij,nj->n", y, region.value, y) - values[held]
            assert (abs(errors) <= 1e-11 * sizes).all()
            errors = y @ region.policy.T - solution.action(stage, mode, states[held])
            assert (abs(errors) <= 1e-11 * abs(y) @ abs(region.policy.T)).all()
