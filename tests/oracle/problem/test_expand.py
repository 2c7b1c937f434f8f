"""The compiled look ahead of a score, against the problem's own equations."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.process import LQProcess
from tests.oracle.solvers.sorted_partition.problems import book
from tests.sizes import small_task


@pytest.fixture(params=["a book with impossible branches", "SupplyChain-v0", "RandomLQ-v0"])
def problem(request):
    if request.param.endswith("-v0"):
        return small_task(request.param).problem
    problem = book(periods=3)
    chances = problem.probabilities * np.random.default_rng(3).integers(2, size=(4, 11, 11))
    chances += (chances.sum(axis=2, keepdims=True) == 0) * np.eye(11)[1]
    return replace(problem, probabilities=chances / chances.sum(axis=2, keepdims=True))


def batch(problem, rng):
    modes = rng.integers(problem.n_modes, size=300)
    return modes, rng.normal(size=(problem.n_states, 300)).T, rng.random((300, problem.n_actions))


def test_costs_and_branches_are_the_problems(problem):
    rng = np.random.default_rng(0)
    for stage in range(problem.n_stages):
        decisions = stage, *batch(problem, rng)
        costs, branches = LQProcess(problem).expand(*decisions)
        np.testing.assert_allclose(costs, problem.cost(*decisions), rtol=1e-12, atol=1e-12)
        if stage + 1 == problem.n_stages:
            assert not len(branches.rows)
            continue
        for ours, theirs in zip(branches, problem.successors(*decisions), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_a_steep_penalty_that_is_met_leaves_no_rounding_behind():
    stock, sale = variables("stock", "sale")
    stage = Stage(cost=2.0**40 * (stock - sale) ** 2 + sale)
    problem = Problem.from_stages([stage], states=[stock], actions=[sale])
    x = np.random.default_rng(4).uniform(1, 2, (50, 1))
    costs, _ = LQProcess(problem).expand(0, np.zeros(50, dtype=int), x, x)
    np.testing.assert_allclose(costs, x[:, 0], rtol=1e-14)


def test_a_mode_that_does_not_exist_never_reaches_the_kernel(problem):
    modes, x, u = batch(problem, np.random.default_rng(2))
    with pytest.raises(IndexError):
        LQProcess(problem).expand(0, modes + problem.n_modes, x, u)
