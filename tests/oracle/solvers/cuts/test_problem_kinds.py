"""Starts, constraints and costs that need care, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym import (
    InputError,
    Noise,
    Problem,
    Stage,
    Start,
    UnsolvableError,
    maximum,
    solve,
    variables,
)
from exactgym.envs.lookup import task_of
from tests.bounded import short
from tests.oracle.bracketing import handicapped
from tests.reference.problems import example_2

x, u = variables("x", "u")


def problem_of(stages, start=(1,), **more):
    return Problem.from_stages(stages, states=[x], actions=[u], start=start, **more)


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("zero", [0, 0.3])
def test_a_continuous_start_is_bracketed(early, zero):
    # The value is (x − 1)² past 1 and zero before, so its mean from 0 to 3 is 8/9.
    first = Stage(cost=0, subject_to=[u >= 0, u <= 1], next_state=[x - u])
    start = Start([0], high=[3], zero_probabilities=[zero])
    with handicapped(early=early):
        lower, upper = solve(
            problem_of([first, Stage(cost=x**2 + u**2)], start), method="cuts", cache=False
        ).bounds
    assert lower <= (1 - zero) * 8 / 9 <= upper
    assert early or upper - lower <= 1e-4


def test_books_whose_single_stages_are_not_convex_reach_the_papers_value():
    problem = replace(example_2(), start=Start([100, 0, 0, 0]))
    assert np.linalg.eigvalsh(problem.costs[0, 0, :-1, :-1])[0] < 0
    bounds = solve(problem, method="cuts", tolerance=1e-8).bounds
    assert bounds == pytest.approx((74.1131606534,) * 2, rel=1e-8)


def test_a_final_constraint_is_planned_for_and_a_start_that_cannot_meet_it_is_infeasible():
    def solved(start):
        step = Stage(cost=u**2, subject_to=[u >= 0, u <= 1], next_state=[x + u])
        return solve(problem_of([step] * 4, [start], final_constraints=[x == 5]), method="cuts")

    assert solved(2).bounds == pytest.approx((4 * 0.75**2,) * 2, rel=1e-4)
    assert solved(2).value(2, 0, [2.9]) == np.inf
    assert solved(0.9).bounds == (np.inf, np.inf)


def test_a_cost_that_is_not_convex_is_refused_with_its_stage():
    stages = [Stage(cost=u**2, next_state=[x + u]), Stage(cost=u * x, subject_to=[abs(u) <= 1])]
    with pytest.raises(UnsolvableError, match=r"convex.*stage 1 in mode 0"):
        solve(problem_of(stages), method="cuts")


def test_a_book_with_too_little_resilience_is_refused():
    chain = np.full((2, 2), 0.5)
    task = task_of("LOB-v0", depths=[500, 9000], transitions=chain, resilience=0.01)
    with pytest.raises(UnsolvableError, match="convex"):
        solve(task, method="cuts")


def test_a_cost_with_no_lower_bound_is_refused():
    stages = [Stage(cost=-u, subject_to=[u >= 0], next_state=[x + u]), Stage(cost=x / 2 + u**2)]
    with pytest.raises(UnsolvableError, match="without end"):
        solve(problem_of(stages), method="cuts")


def test_a_problem_with_no_start_is_refused():
    with pytest.raises(InputError, match="start="):
        solve(example_2(), method="cuts")


def test_values_lie_below_the_exact_ones_at_every_stage_and_mode():
    cuts = short()
    exact, rng = solve(cuts.problem, method="tree"), np.random.default_rng(0)
    for stage, mode in np.ndindex(cuts.problem.n_stages, cuts.problem.n_modes):
        states = rng.uniform(-3, 8, (20, cuts.problem.n_states))
        assert (cuts.value(stage, mode, states) <= exact.value(stage, mode, states) + 1e-7).all()


def test_cuts_added_to_a_copy_leave_the_original_alone():
    model, rng = short()._backend.model, np.random.default_rng(0)
    modes, states = np.zeros(20, int), rng.normal(size=(20, model.problem.n_states))
    width = model.successors[0].after.shape[1]

    def raised(some, height):
        some.add_cuts(0, modes[:1], np.array([[[0.0] * width + [height]]]), np.zeros((1, width)))
        return some.solve(0, modes, states).values

    first = model.copy()
    before = raised(first, 1e3)
    second = first.copy()
    assert raised(first, 3e3) == pytest.approx(before + 2e3)
    assert second.solve(0, modes, states).values == pytest.approx(before)
    assert raised(second, 2e3) == pytest.approx(before + 1e3)
    assert first.solve(0, modes, states).values == pytest.approx(before + 2e3)


@pytest.mark.parametrize(("discount", "stages"), [(0.1, 30), (0.5, 60)])
def test_a_discount_that_leaves_next_to_nothing_of_the_last_maxima(discount, stages):
    """Ordering up to the demand, which is seen first, costs its mean of 4/3 at every stage."""
    left = x + u - Noise("demand", [0, 1, 3])
    day = Stage(cost=u + maximum(left, -4 * left), subject_to=[u >= 0], next_state=left)
    problem = problem_of([day] * stages, [0], discount=discount)
    optimum = 4 / 3 * (1 - discount**stages) / (1 - discount)
    lower, upper = solve(problem, method="cuts").bounds
    assert lower - 1e-8 <= optimum <= upper + 1e-8 < 1.001 * lower
    if discount == 0.1:
        assert solve(problem, method="partition").bounds == pytest.approx((optimum,) * 2)


def test_an_action_whose_price_shows_only_stages_later_is_not_called_unbounded():
    """Each unit earns 1 now, and costs (x − 3)² three stages on: the best x is 3.5."""
    y = variables("y")[0]
    idle = Stage(cost=u**2)
    last = Stage(cost=maximum(0, x - 3) ** 2 + maximum(0, 3 - x) ** 2 + u**2)
    stages = [Stage(cost=-u, next_state=[x + u, y]), idle, idle, last]
    problem = Problem.from_stages(stages, states=[x, y], actions=[u], start=[0, 0])
    with handicapped():
        assert solve(problem, method="cuts").bounds == pytest.approx((-3.25,) * 2, rel=1e-3)


@pytest.mark.parametrize(("growth", "cost", "each"), [(1.3, x**2, 0.01), (1.5, abs(x), 0.1)])
def test_the_bounds_close_although_an_unstable_state_could_reach_any_size(growth, cost, each):
    """The action undoes all but the last kick, for free."""
    kick = Noise("kick", [-0.1, 0.1], seen="after")
    step = Stage(cost=cost, subject_to=[abs(u) <= 1], next_state=growth * x + u + kick)
    with handicapped():
        bounds = solve(problem_of([step] * 60, [0]), method="cuts", tolerance=1e-2).bounds
    assert bounds == pytest.approx((59 * each,) * 2, rel=1e-2)
