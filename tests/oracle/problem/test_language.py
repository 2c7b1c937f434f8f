"""Vectors, noise, maxima, the discount and final constraints, against what one writes by hand."""

import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from exactgym import Noise, Problem, Stage, Start, maximum, minimum, solve, variables, vector
from exactgym.errors import InputError, TooLargeError
from tests.reference import large_problems
from tests.reference.written_out import RandomModel

x, u = variables("x", "u")
v = vector("v", 3)
DEMAND = Noise("demand", [1, 2, 4], [0.25, 0.25, 0.5], seen="before")
LATE = Noise("late", [1, 2, 4], [0.25, 0.25, 0.5], seen="after")


def optimum(problem, **options):
    chances, modes, states = problem.start.outcomes()
    return chances @ solve(problem, **options).value(0, modes, states)


def single(stages=1, start=(0,), final=None, **parts):
    stage = Stage(**parts)
    return Problem.from_stages([stage] * stages, states=x, actions=u, start=start, **(final or {}))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_model_has_the_optimum_of_its_form_written_by_hand(seed):
    model = RandomModel(seed)
    expected = optimum(model.by_hand(), method="tree")
    assert optimum(model.natural(), method="tree") == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_arrays_of_variables_compute_what_numpy_does_with_numbers():
    rng = np.random.default_rng(0)
    A, Q, b = rng.normal(size=(2, 3)), rng.normal(size=(3, 3)), rng.normal(size=2)

    def cost(y, M):
        joined = np.concatenate([y[::-1], M.T @ b, np.r_[1.0, y[:1]]])
        smooth = y @ Q @ y + np.sum((A @ y - b) ** 2) + np.diff(joined).mean() + (M * A).sum()
        kinked = abs(A @ y).sum() + np.maximum(M, y).sum() - np.minimum(1, M[0]) @ [1, 2, 3]
        return smooth + np.cumsum(y)[1] / 4 + np.dot(b, M)[2] + np.var(M) + kinked + y.max()

    M = vector("M", 2, 3)
    problem = Problem.from_stages([Stage(cost=cost(v, M))], states=v, actions=M)
    points = rng.normal(size=(20, 9))
    expected = [cost(point[:3], point[3:].reshape(2, 3)) for point in points]
    assert problem.cost(0, np.zeros(20, int), *np.hsplit(points, [3])) == pytest.approx(expected)
    assert problem.action_names[:4] == ("M[0,0]", "M[0,1]", "M[0,2]", "M[1,0]")


small = st.integers(-3, 3)


@given(st.lists(st.tuples(small, small, small, small, small), min_size=1, max_size=4))
def test_a_sum_of_maxima_along_one_line_is_taken_exactly_when_it_is_convex(terms):
    def cost(y, largest):
        return sum(weight * largest(a * y + b, c * y + d) for weight, a, b, c, d in terms)

    points = np.linspace(-7, 7, 14 * 60 + 1)  # Every place where two such lines can cross.
    expected = cost(points, np.maximum)
    if np.diff(expected, 2).min() < -1e-9:
        with pytest.raises(InputError, match="concave"):
            single(cost=cost(u, maximum))
    else:
        costs = single(cost=cost(u, maximum)).cost
        got = costs(0, np.zeros(len(points), int), 0 * points[:, None], points[:, None])
        assert got == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        (abs(v).sum() <= 2, lambda y: abs(y).sum() <= 2),
        (minimum(v[0], 2 * v[1]) >= v[2], lambda y: min(y[0], 2 * y[1]) >= y[2]),
        (maximum(abs(v)) <= 1, lambda y: abs(y).max() <= 1),
        (abs(v[0] * LATE - v[1]) <= 2, lambda y: abs(y[0] * LATE.values - y[1]).max() <= 2),
        (v[0] <= minimum(v[1], np.inf), lambda y: y[0] <= y[1]),
        (v <= [np.inf, 0, 1], lambda y: y[1] <= 0 and y[2] <= 1),
    ],
)
def test_a_constraint_admits_the_points_at_which_it_is_true(constraint, holds):
    problem = Problem.from_stages([Stage(subject_to=constraint)], states=x, actions=v)
    points = np.random.default_rng(0).normal(size=(200, 3))
    rows = problem.inequalities[0, 0]
    admitted = (points @ rows[:, 1:-1].T + rows[:, -1] <= 0).all(axis=1)
    assert admitted.tolist() == list(map(holds, points))


@pytest.mark.parametrize(("demand", "expected"), [(LATE, -4.25), (DEMAND, -5.5)])
def test_a_newsvendor_earns_the_critical_fractile_or_with_foresight_the_whole_margin(
    demand, expected
):
    # Selling at 3 what costs 1: unseen, the best order is 4, for 3 · 2.75 − 4 = 4.25.
    problem = single(cost=u - 3 * minimum(u, demand), subject_to=u >= 0)
    assert optimum(problem) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("parts", "names", "modes"),
    [
        ({"cost": (x - DEMAND) ** 2, "next_state": x - DEMAND + u}, ("x after demand",), 1),
        ({"subject_to": u <= DEMAND, "next_state": x + u}, ("x", "demand"), 1),
        ({"cost": DEMAND * u + u**2, "next_state": x + u}, ("x",), 3),
        ({"next_state": DEMAND * x + u}, ("x",), 3),
        ({"cost": LATE * u, "next_state": LATE * x + u}, ("x",), 1),
    ],
)
def test_noise_becomes_modes_only_if_it_is_seen_before_and_multiplies(parts, names, modes):
    problem = single(3, **parts)
    assert (problem.state_names, problem.n_modes) == (names, modes)


def test_two_functions_of_a_noise_that_print_alike_stay_apart():
    low, high = maximum(DEMAND, 2.0000001), maximum(DEMAND, 2.0000002)
    problem = single(cost=u, subject_to=[u >= low, u >= high])
    assert optimum(problem) == pytest.approx(3.0000001, abs=1e-9)


def test_thousands_of_inflows_stay_one_mode():
    rain = Noise("rain", np.random.default_rng(0).random((3000, 3)), seen="before")
    stage = Stage(subject_to=v + rain >= u, next_state=v + rain - u)
    problem = Problem.from_stages([stage] * 12, states=v, actions=u, start=[0, 0, 0])
    assert problem.dynamics.shape == (12, 1, 3000, 3, 5)


def test_a_normal_noise_has_the_moments_of_a_normal_below_twice_its_points():
    noise = Noise.normal("kick", [1, 5], [2, 0], points=3)
    moments = [noise.probabilities @ noise.values[:, 0] ** order for order in range(6)]
    assert moments == pytest.approx([stats.norm(1, 2).moment(order) for order in range(6)])
    assert noise.values[:, 1].tolist() == [5, 5, 5]


def test_observations_give_their_frequencies_and_a_sample_its_seeds_rows():
    noise = Noise("demand", [3, 1, 3, 3])
    assert (noise.values.tolist(), noise.probabilities.tolist()) == ([3, 1], [0.75, 0.25])
    data = np.arange(200).reshape(100, 2)
    first, again, other = (Noise.sample("rain", data, 10, seed).values for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    assert len(first) == 10
    assert all(row in data.tolist() for row in first.tolist())


def test_a_discounted_regulator_follows_the_riccati_recursion():
    gain, constant = 2.0, 0.0
    for _ in range(4):
        constant = 0.9 * (constant + gain * 0.5**2)
        gain = 1 + 0.9 * gain / (1 + 0.9 * gain)
    moved = x + u + Noise.normal("kick", 0, 0.5, points=2)
    final = {"discount": 0.9, "final_cost": 2 * x**2}
    problem = single(4, [3], final, cost=x**2 + u**2, next_state=moved)
    assert optimum(problem) == pytest.approx(9 * gain + constant)


def test_a_final_constraint_is_met_in_equal_steps_and_for_the_worst_outcome():
    sure = single(4, final={"final_constraints": [x == 8]}, cost=u**2, next_state=x + u)
    risky = single(final={"final_constraints": [x >= 8]}, cost=u**2, next_state=x + u - LATE)
    assert (optimum(sure), optimum(risky)) == pytest.approx((4 * 2**2, 12**2))


def test_an_expression_prints_as_it_would_be_written():
    written = "-x + 2*u*u - 3*minimum(x, demand) + abs(u - 1) - 0.5"
    assert repr(-x + 2 * u * u - 3 * minimum(x, DEMAND) + abs(u - 1) - 0.5) == written


def test_a_problem_with_maxima_and_noise_survives_pickling():
    problem = single(2, cost=abs(x - DEMAND) + u**2, next_state=x - DEMAND + u)
    copy = pickle.loads(pickle.dumps(problem))
    assert optimum(copy) == optimum(problem)
    assert replace(copy) == problem


def test_the_cascade_has_its_known_optimum():
    expected = large_problems.OPTIMA[large_problems.cascade, (12, (0.6, 1.4))]
    assert optimum(large_problems.cascade(12, (0.6, 1.4))) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: variables("n", integer=True), "integer and binary"),
        (lambda: vector("n", 2, binary=True), "integer and binary"),
        (lambda: round(u), "integer and binary"),
        (lambda: np.floor(v), "integer and binary"),
        (lambda: x * u * u, "degree above two"),
        (lambda: u**3, "must be 1 or 2"),
        (lambda: 2**u, "cannot be expressed"),
        (lambda: 1 / u, "cannot divide"),
        (lambda: np.exp(u), "exp(u) cannot be expressed"),
        (lambda: np.linalg.norm(v), "cannot be expressed"),
        (lambda: max(0, u), "exactgym.maximum"),
        (lambda: np.where(v >= 0, v, 0), "neither true nor false"),
        (lambda: 0 <= v <= 1, "as two constraints"),
        (lambda: 5 * (u >= 1), "need binary variables"),
        (lambda: math.sqrt(u), "u is not a number"),
        (lambda: Noise.normal("w", [0, 0], np.eye(2)), "For a covariance"),
        (lambda: abs(u**2 - 1), "inside it must be linear"),
        (lambda: x * abs(u), "cannot multiply"),
        (lambda: v + np.ones(2), "(3,) and (2,)"),
        (lambda: np.ones((2, 2)) @ v, "(2, 2) and (3,)"),
        (lambda: Stage(cost=-maximum(0, u)), "cost: this use of maximum(0, u) is concave"),
        (lambda: Stage(cost=minimum(x, u)), "minimum(x, u) is concave"),
        (lambda: Stage(cost=(DEMAND - 2) * abs(u)), "abs(u) is concave"),
        (lambda: Stage(cost=maximum(x, u) ** 2), "is not convex"),
        (lambda: Stage(cost=abs(abs(u) - 1)), "concave"),
        (lambda: Stage(cost=v), ".sum()"),
        (lambda: Stage(subject_to=abs(u) >= 1), "subject_to: this use of abs(u) is concave"),
        (lambda: Stage(subject_to=abs(u) == 1), "an equality must be linear"),
        (lambda: Stage(subject_to=x * u <= 1), "must be linear"),
        (lambda: Stage(subject_to=u == LATE), "every value of late"),
        (lambda: Stage(next_state=maximum(0, x - u)), "an action of its own"),
        (lambda: single(cost=DEMAND * u + Noise("demand", [0, 1])), "two different noises"),
        (lambda: single(cost=Noise("x", [0, 1]) * u), "both a noise and a variable"),
        (lambda: single(final={"discount": 1.1}), "at most 1"),
        (lambda: single(final={"final_cost": -abs(x)}), "final_cost: this use of abs"),
        (lambda: single(final={"final_cost": LATE * x}), "the last stage's next_state"),
        (lambda: single(final={"final_constraints": u >= 0}), "'u' cannot be used here"),
        (lambda: single(final={"final_constraints": x == 0}, next_state=u + LATE), "every outcome"),
        (lambda: Noise("w", [1, 2], [0.5, 0.6]), "probabilities of w"),
        (lambda: Noise("w", [1, np.nan]), "values of w"),
        (lambda: Noise("w", [1, 2], seen="during"), '"before" or "after"'),
        (lambda: Start([0], shifts=[[1, 2]]), "rows of 1 numbers"),
    ],
)
def test_what_cannot_be_expressed_is_refused_where_it_is_written(write, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        write()


@pytest.mark.parametrize(
    "write",
    [
        lambda: Noise.normal("kick", np.zeros(12), 1),
        lambda: Stage(subject_to=abs(vector("y", 30)).sum() <= 1),
        lambda: vector("y", 10**9),
    ],
)
def test_what_would_multiply_out_too_far_is_refused(write):
    with pytest.raises(TooLargeError):
        write()
