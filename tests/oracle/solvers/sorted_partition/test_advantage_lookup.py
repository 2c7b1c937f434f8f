"""The quick lookup of advantages, on problems of no model."""

import numpy as np
import pytest

from exactgym.oracle.lq.solution import advantage_lookup_of
from tests.oracle.solvers.sorted_partition.test_any_problem import every_shape, instances


@every_shape
@pytest.mark.parametrize("convex", [True, False])
def test_an_advantage_is_the_cost_and_the_values_of_all_successors_less_the_value(
    rays, whole, convex
):
    rng, losing = np.random.default_rng(0), 0
    for solution, x in instances(8, 31, rays=rays, whole=whole, convex=convex):
        for stage in range(solution.problem.n_stages):
            modes = rng.integers(solution.problem.n_modes, size=len(x))
            feasible = np.isfinite(solution.value(stage, modes, x))
            place = stage, modes[feasible], x[feasible]
            best, values = solution.action(*place), solution.value(*place)
            u = best + rng.normal(size=best.shape) * rng.choice([0, 0.1, 1], best.shape)
            q = solution.q_value(*place, u)
            found, allowed = advantage_lookup_of(solution)(*place, u), np.isfinite(q)
            assert found[1] == pytest.approx(values, rel=1e-9, abs=1e-9)
            assert (values + found[2])[allowed] == pytest.approx(q[allowed], rel=1e-8, abs=1e-8)
            assert solution.q_value(*place, found[0]) == pytest.approx(values, rel=1e-8, abs=1e-8)
            losing += (found[2][allowed] > 1e-3).sum()
    assert losing > 100
