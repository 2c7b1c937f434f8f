from dataclasses import replace

import numpy as np
import pytest

from exactgym import InputError, Problem, Stage, solve, variables
from exactgym.oracle.lq.solvers.polyhedral.partition import Partition
from tests.oracle.agreement import FAMILIES
from tests.reference.problems import order_books, smallest_kink


@pytest.fixture(scope="module")
def solution():
    problem = order_books([[10, 8], [15, 5]], [0.7, 0.5], np.full((2, 2), 0.5), periods=2)
    return solve(problem, method="partition")


def damaged(solution, stage, mode, constraints=None, **changes):
    """A copy in which functions have been applied to the named arrays of one partition."""
    partitions = [list(by_mode) for by_mode in solution._backend.partitions]
    old = partitions[stage][mode]
    arrays = {name: change(getattr(old.pieces, name)) for name, change in changes.items()}
    rows = old.constraints if constraints is None else constraints(old.constraints)
    partitions[stage][mode] = Partition(replace(old.pieces, **arrays), rows)
    return replace(solution, _backend=replace(solution._backend, partitions=partitions))


@pytest.mark.parametrize("method", ["partition", "tree"])
@pytest.mark.parametrize("family", FAMILIES)
def test_sound_solutions_pass(family, method):
    for seed in (13, 14):
        problem = FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))
        assert solve(problem, method=method).verify(samples=40).passed


def test_a_value_that_is_off_by_a_millionth_is_caught_and_located(solution):
    verification = damaged(solution, 0, 1, roots=lambda roots: roots * (1 + 5e-7)).verify()
    assert not verification.passed
    assert (verification.stage, verification.mode) == (0, 1)
    assert verification.worst_residual == pytest.approx(1e-6, rel=0.05)


def test_a_policy_that_is_off_by_a_hundredth_is_caught(solution):
    verification = damaged(solution, 1, 0, policies=lambda policies: 0.99 * policies).verify()
    assert not verification.passed
    assert (verification.stage, verification.mode) == (1, 0)


def test_feasible_states_that_are_called_infeasible_are_caught(solution):
    def halved(rows):
        return np.vstack([rows, [0, 0.6, -0.8, 0]])

    assert damaged(solution, 0, 0, constraints=halved).verify().worst_residual == np.inf


def test_a_consistent_but_worse_policy_is_caught_by_the_search():
    a, b, c, u, v = variables("a", "b", "c", "u", "v")

    def problem(cap):
        stage = Stage(cost=(u - a) ** 2 + (v - b) ** 2, subject_to=[u + v <= c, u - v <= cap])
        return Problem.from_stages([stage], states=[a, b, c], actions=[u, v])

    # Each value is the true cost of its action, but the action obeys a cap that is too tight.
    assert not replace(solve(problem(0.5)), problem=problem(1.0)).verify().passed


@pytest.mark.parametrize("arguments", [{"samples": 0}, {"samples": 10**9}, {"seed": -1}])
def test_impossible_arguments_are_refused_by_name(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        solve(smallest_kink()).verify(**arguments)
