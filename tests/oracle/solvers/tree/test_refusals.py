"""What the tree oracle will not answer, and the check that stands between it and a wrong answer."""

import contextlib

import numpy as np
import pytest

from exactgym.errors import NotApplicableError, TooLargeError, UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.tree import active_set, interior
from exactgym.oracle.lq.solvers.tree.cells import without_equalities
from exactgym.oracle.lq.solvers.tree.forest import Tree, grow
from exactgym.oracle.lq.solvers.tree.optimality import Point, check
from exactgym.oracle.lq.solvers.tree.sparse import as_sparse
from tests.reference import problems

x, u = variables("x", "u")
PLAIN = Stage(cost=u**2, next_state=[x])


def by_tree(problem, **limits):
    return solve(problem, method="tree", cache=False, **limits)


def with_odd_stage(odd):
    """Four stages of two modes, with `odd` at stage 2 in mode 1."""
    stages = [PLAIN, PLAIN, [PLAIN, odd], PLAIN]
    return Problem.from_stages(stages, states=[x], actions=[u], transitions=np.full((2, 2), 0.5))


def test_a_concave_cost_is_refused_with_its_stage_and_mode():
    odd = Stage(cost=-(u**2), subject_to=[u >= -1, u <= 2], next_state=[x])
    with pytest.raises(UnsolvableError, match=r"not convex .* at stage 2 in mode 1"):
        by_tree(with_odd_stage(odd))


def test_a_saddle_between_two_stages_is_refused():
    stages = [
        Stage(cost=u**2, subject_to=[u >= -1, u <= 1], next_state=[u]),
        Stage(cost=3 * x * u, subject_to=[u >= -1, u <= 1]),
    ]
    with pytest.raises(UnsolvableError, match=r"not convex .* at stage 1 in mode 0"):
        by_tree(Problem.from_stages(stages, states=[x], actions=[u]))


@pytest.mark.parametrize("constraints", [[], [u >= 0]])
def test_an_unbounded_cost_is_refused_with_its_stage_and_mode(constraints):
    odd = Stage(cost=-u, subject_to=constraints, next_state=[x])
    with pytest.raises(UnsolvableError, match=r"unbounded .* at stage 2 in mode 1"):
        by_tree(with_odd_stage(odd))


def test_a_cost_that_is_unbounded_from_some_states_is_refused_at_those():
    solution = by_tree(with_odd_stage(Stage(cost=(x + 1) * u, subject_to=[u >= 2], next_state=[x])))
    assert solution.value(0, 0, [3.0]) == pytest.approx(4.0, rel=1e-9)
    with pytest.raises(UnsolvableError, match=r"unbounded .* at stage 2 in mode 1"):
        solution.value(0, 0, [-3.0])


def steep(penalty):
    """Three moves take x from 1 to where a penalty holds it near zero, for 1 / (3 + 1/penalty)."""
    stages = [Stage(cost=u**2, next_state=[x - u])] * 3 + [Stage(cost=penalty * x**2 + 0 * u)]
    return Problem.from_stages(stages, states=[x], actions=[u], start=[1.0])


@pytest.mark.parametrize("penalty", [1e6, 1e12])
def test_a_steep_penalty_is_solved(penalty):
    assert by_tree(steep(penalty)).value(0, 0, [1]) == pytest.approx(
        1 / (3 + 1 / penalty), rel=1e-9
    )


@pytest.mark.parametrize("penalty", [1e15, 1e20, 1e30])
def test_a_penalty_that_swamps_the_other_costs_never_gives_a_wrong_value(penalty):
    with contextlib.suppress(UnsolvableError):
        assert by_tree(steep(penalty)).value(0, 0, [1]) == pytest.approx(1 / 3, rel=1e-7)


@pytest.mark.parametrize(("periods", "nodes"), [(20, "1.47e\\+12"), (600, "over 1e308")])
def test_a_huge_tree_is_refused_with_its_size(periods, nodes):
    with pytest.raises(TooLargeError, match=f"{nodes} nodes.*max_memory"):
        by_tree(problems.electricity(periods))


def test_the_limit_on_memory_can_be_lowered():
    with pytest.raises(TooLargeError, match="341 nodes"):
        by_tree(problems.electricity(4), max_memory=100_000)


def test_asking_for_regions_says_how_to_get_them():
    with pytest.raises(NotApplicableError, match='method="partition"'):
        by_tree(problems.smallest_kink()).regions(0, 0)


def checked(action, multiplier, next_state=None, costate=None):
    """The verdict on a point of: minimise (u − 3)² + u² with u <= 1. The optimum is 5, at 1."""
    stages = [
        Stage(cost=(u - 3) ** 2, subject_to=[u <= 1], next_state=[u]),
        Stage(cost=x**2 + u**2),
    ]
    model = as_sparse(
        without_equalities(Problem.from_stages(stages, states=[x], actions=[u])).model
    )
    state = action if next_state is None else next_state
    point = Point(
        z=np.array([[1.0, 1.0], [0.0, state], [action, 0.0]]),
        costates=np.array([[0.0, 0.0], [0.0, state if costate is None else costate]]),
        multipliers=np.array([[multiplier * np.sqrt(2), 0.0]]),  # Rows have length one.
        leeway=np.zeros((1, 2)),
    )
    return check(model, grow(model, Tree(root=0, nodes=2), 1), point)[0][0]


def test_the_check_passes_the_optimum():
    assert checked(action=1.0, multiplier=1.0) == pytest.approx(5.0)


@pytest.mark.parametrize(
    "point",
    [
        pytest.param((1.0, 1.0 + 1e-8), id="not stationary"),
        pytest.param((1.5, 0.0), id="breaks the row"),
        pytest.param((1 - 1e-8, 1 + 2e-8), id="multiplier on a slack row"),
        pytest.param((1.0, 2.0, 0.0), id="breaks the dynamics"),
        pytest.param((1.0, 2.0, 1.0, 0.0), id="wrong costate"),
        pytest.param((np.nan, 1.0), id="NaN"),
    ],
)
def test_the_check_fails_a_point_that_misses_one_condition(point):
    assert np.isnan(checked(*point))


def test_an_active_set_that_has_not_settled_is_never_the_answer(monkeypatch):
    monkeypatch.setattr(active_set, "_settle", lambda *arguments: True)
    solution = by_tree(problems.example_2())
    assert solution.value(0, 0, [100, 0, 0, 0]) == pytest.approx(74.1131606534, rel=1e-10)

    monkeypatch.setattr(interior, "_SOFTNESS", interior._SOFTNESS[:2])
    with pytest.raises(UnsolvableError, match="stage 0 in mode 0 meets the optimality conditions"):
        solution.value(0, 0, [100, 0, 0, 0])
