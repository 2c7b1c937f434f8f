"""What cannot be guaranteed is refused, with the reason."""

import numpy as np
import pytest

from exactgym import InputError, Problem, Stage, TooLargeError, UnsolvableError, solve, variables
from tests.reference.problems import example_2, order_books, smallest_kink

a, b, c, u = variables("a", "b", "c", "u")
CONVEX = Stage(cost=(u - a) ** 2 + u**2, subject_to=[u <= b, u >= c])


def problem_with(stage):
    """`stage` in mode 1 of stage 1, among convex ones."""
    stages = [CONVEX, [CONVEX, stage], CONVEX]
    chain = np.full((2, 2), 0.5)
    return Problem.from_stages(stages, states=[a, b, c], actions=[u], transitions=chain)


@pytest.mark.parametrize("method", ["auto", "partition"])
@pytest.mark.parametrize(
    ("stage", "reason"),
    [
        (Stage(cost=-((u - a) ** 2), subject_to=[u <= b, u >= c]), "concave"),
        (Stage(cost=u * a, subject_to=[u <= b]), "without limit|unbounded"),
    ],
)
def test_an_optimum_that_cannot_be_guaranteed_is_refused_by_stage_and_mode(stage, reason, method):
    with pytest.raises(UnsolvableError, match=f"(?=.*stage 1 in mode 1).*({reason})"):
        solve(problem_with(stage), method=method).value(0, 0, [1, 1, 0])


def test_two_local_minima_across_a_concave_kink_are_refused():
    # The last stage is worth -|a|, so from a = 0 the first has minima at both u = 1/2 and -1/2.
    first = Stage(cost=(u - b) ** 2 + c * u, next_state=[a + u, b, c])
    last = Stage(cost=u * a, subject_to=[u >= -1, u <= 1, b <= 5, c <= 5 - a / 7])
    with pytest.raises(UnsolvableError, match=r"stage 0 in mode 0.*several local minima"):
        solve(Problem.from_stages([first, last], states=[a, b, c], actions=[u]))


def test_a_concave_stage_cost_is_solved_if_what_follows_makes_it_convex():
    first = Stage(cost=-(u**2), subject_to=[u <= b, u >= c], next_state=[a + u, b, c])
    problem = Problem.from_stages([first], states=[a, b, c], actions=[u], final_cost=3 * a**2)
    assert solve(problem).value(0, 0, [2, 5, -5]) == pytest.approx(-9 + 3)
    assert solve(problem).value(0, 0, [2, 5, -1]) == pytest.approx(-1 + 3)


@pytest.mark.parametrize("limit", [{"max_regions": 50}, {"max_memory": 10**6}])
def test_a_partition_past_a_limit_is_refused_with_what_to_try(limit):
    (name,) = limit
    with pytest.raises(TooLargeError, match=f'stage .*{name}.*method="tree"'):
        solve(example_2(), method="partition", **limit)


def test_auto_turns_to_the_tree_when_the_partition_passes_a_limit():
    solution = solve(example_2(), max_regions=50)
    assert solution.method == "tree"
    assert solution.value(0, 0, [100, 0, 0, 0]) == pytest.approx(74.1131606534, rel=1e-9)


def test_a_problem_too_large_for_both_methods_is_refused():
    problem = order_books([[10, 9, 8], [15, 7, 3]], [0.7, 0.8, 0.5], np.full((2, 2), 0.5), 60)
    with pytest.raises(TooLargeError, match="max_regions"):
        solve(problem, max_regions=1000)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "simplex"},
        {"tolerance": -1e-3},
        {"tolerance": float("nan")},
        {"tolerance": "small"},
        {"max_regions": 0},
        {"max_memory": "2GB"},
    ],
)
def test_an_impossible_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        solve(smallest_kink(), **options)


def test_a_penalty_that_would_swallow_the_cost_beside_it_is_refused():
    def final(weight):
        stage = Stage(cost=0.3 * u**2, next_state=[a - u])
        return Problem.from_stages([stage], states=[a], actions=[u], final_cost=weight * a**2)

    assert solve(final(1e6)).value(0, 0, [1]) == pytest.approx(1 / (1 / 0.3 + 1e-6), rel=1e-9)
    for weight in (1e11, 1e20):
        with pytest.raises(InputError, match=r"0.3·u² is lost.*equality"):
            final(weight)
        with pytest.raises(InputError, match=r"0.3·u² is lost.*equality"):
            0.3 * u**2 + weight * (a - u) ** 2


def test_a_negligible_cost_beside_one_that_cannot_cancel_is_taken():
    problem = Problem.from_stages([Stage(cost=u**2 + 1e-20 * u**2 + a**2)], states=[a], actions=[u])
    assert solve(problem).value(0, 0, [3]) == pytest.approx(9)


@pytest.mark.parametrize("method", ["partition", "tree"])
def test_a_target_so_far_from_the_origin_that_its_cost_cancels_is_refused(method):
    def value(target, offset):
        stage = Stage(cost=(a - target) ** 2 + u**2, next_state=[a + u])
        problem = Problem.from_stages([stage] * 2, states=[a], actions=[u], start=[target + offset])
        return solve(problem, method=method).value(0, 0, [target + offset])

    assert value(1000.1, 2) == pytest.approx(4 + 2, rel=1e-9)
    assert value(20.1, 0) == pytest.approx(0, abs=1e-11)
    for target in (1e6 + 0.1, 1e7 + 0.1):
        with pytest.raises(UnsolvableError, match="nearer origin"):
            value(target, 2)


def test_a_partition_is_refused_as_soon_as_its_growth_points_past_the_limits():
    problem = order_books([[10, 9, 8], [15, 7, 3]], [0.7, 0.8, 0.5], np.full((2, 2), 0.5), 60)
    with pytest.raises(TooLargeError, match="stage 56 in mode 0"):
        solve(problem)
