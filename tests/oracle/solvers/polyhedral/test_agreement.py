"""The partition against methods that share no code with it."""

import numpy as np
import pytest

from exactgym import Problem, solve
from tests.oracle.agreement import FAMILIES, SURVEY, survey
from tests.reference.problems import example_2, smallest_kink

QUICK = dict.fromkeys(FAMILIES, range(12, 28))


@pytest.mark.parametrize("family", FAMILIES)
def test_random_problems_have_the_feasibility_and_values_of_the_tree_qp(family):
    counts, _ = survey(family, QUICK[family])
    assert counts["solved"] == len(QUICK[family])
    assert counts["feasible"] > 100
    assert counts["infeasible"] > 5


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_thousands_of_random_problems_agree_with_the_tree_qp(family):
    counts, _ = survey(family, SURVEY[family])
    assert counts["solved"] >= 0.95 * len(SURVEY[family])
    assert counts["undecided"] <= 0.01 * counts["feasible"]


def test_the_best_action_may_be_the_one_that_just_keeps_the_next_stage_feasible():
    solution = solve(smallest_kink())
    assert solution.value(0, 0, [1, 5]) == pytest.approx(20.25, rel=1e-12)
    assert solution.action(0, 0, [1, 5]) == pytest.approx([0.5], rel=1e-12)


def test_example_2_has_its_known_optimum():
    solution = solve(example_2(), method="partition")
    start = [100, 0, 0, 0]
    assert solution.value(0, 0, start) == pytest.approx(74.1131606534, rel=1e-10)
    assert solution.action(0, 0, start) == pytest.approx([8.380831, 9.145751, 6.945463], abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_without_constraints_the_solution_is_the_markov_jump_riccati_recursion(seed):
    rng = np.random.default_rng(seed)
    stages, modes, m, p = 6, *rng.integers(1, 4, 3)
    A = rng.normal(size=(stages, modes, m, m)) / m
    B = rng.normal(size=(stages, modes, m, p))
    L = rng.normal(size=(stages, modes, p + m + 1, p + m))
    C, P = L.swapaxes(2, 3) @ L, rng.dirichlet(np.ones(modes), (stages, modes))
    solution = solve(Problem.from_matrices(A, B, C, None, None, P), method="partition")

    x, K = rng.normal(size=m), np.zeros((modes, m, m))
    for t in reversed(range(stages)):
        step = np.concatenate([B[t], A[t]], axis=2)
        H = C[t] + step.swapaxes(1, 2) @ np.einsum("sr,rij->sij", P[t], K) @ step
        gain = -np.linalg.solve(H[:, :p, :p], H[:, :p, p:])
        K = H[:, p:, p:] + H[:, p:, :p] @ gain
        for mode in range(modes):
            assert solution.value(t, mode, x) == pytest.approx(x @ K[mode] @ x, rel=1e-9)
            assert solution.action(t, mode, x) == pytest.approx(gain[mode] @ x, rel=1e-8)
            assert len(solution.regions(t, mode)) == 1
