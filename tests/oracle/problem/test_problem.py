"""Writing a problem: as equations, and in the matrices of the paper's three formulations."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from exactgym import InputError, Outcome, Problem, Stage, Start, TooLargeError, solve, variables
from exactgym.oracle.lq.geometry.feasibility import action_bounds, feasible_states
from tests.reference.problems import smallest_kink

x0, x1, u0, u1 = variables("x0", "x1", "u0", "u1")


def tiled(matrix, stages=2, modes=1):
    return np.tile(np.asarray(matrix, float), (stages, modes, *[1] * np.ndim(matrix)))


def kink_matrices(**changes):
    """`smallest_kink` in formulation (2). C acts on (u, a, b)."""
    first, second = np.outer([1, 0, -1], [1, 0, -1]), np.diag([1, 0, 0])
    matrices = {
        "A": tiled(np.eye(2)),
        "B": tiled([-2, 0]),
        "C": np.array([[first], [second]]),
        "F": tiled([0, 0]),
        "G": tiled([1, 0]),
        "P": tiled([[1]])[:, 0],
    }
    return matrices | changes


def test_formulation_2_means_what_its_equations_mean():
    solution = solve(Problem.from_matrices(**kink_matrices()))
    assert solution.value(0, 0, [1, 5]) == pytest.approx(20.25)


def test_formulation_1_takes_vector_actions_under_joint_bounds():
    # The nearest point to (x0, x1) with 0 <= u0 + u1 <= x0.
    C = np.kron([[1, -1], [-1, 1]], np.eye(2))
    arrays = [tiled(m, 1) for m in (np.eye(2), np.zeros((2, 2)), C, [[0, 0]], [[1, 0]])]
    solution = solve(Problem.from_matrices(*arrays, [[[1]]], D=tiled([[1, 1]], 1)))
    assert solution.action(0, 0, [3, 2]) == pytest.approx([2, 1])
    assert solution.value(0, 0, [3, 2]) == pytest.approx(2)


def test_formulation_5_takes_affine_terms():
    affine = {"c": tiled([1, 0, -2]), "d": tiled([0.5, -1]), "f": tiled(-1), "g": tiled(2)}
    stages = [
        Stage(
            cost=cost + u0 - 2 * x1,
            subject_to=[u0 >= -1, u0 <= x0 + 2],
            next_state=[x0 - 2 * u0 + 0.5, x1 - 1],
        )
        for cost in ((u0 - x1) ** 2, u0**2)
    ]
    written = Problem.from_stages(stages, states=[x0, x1], actions=[u0])
    assert Problem.from_matrices(**kink_matrices(), **affine) == written


def test_each_transition_matrix_leads_from_its_own_stage_to_the_next():
    C = np.zeros((3, 2, 2, 2))
    C[..., 0, 0], C[:, 1, 1, 1] = 1, [1, 10, 100]
    P = [[[0.5, 0.5], [0, 1]], [[1, 0], [0.8, 0.2]]]
    problem = Problem.from_matrices(tiled([[1]], 3, 2), tiled([0], 3, 2), C, None, None, P)
    assert solve(problem).value(0, 0, [1]) == pytest.approx(0.5 * 10 + 0.5 * 0.2 * 100)


@pytest.mark.parametrize(
    "G", [None, [None, None], [[None], [None]], tiled([np.inf, 0]), tiled([np.inf, np.inf])]
)
def test_none_or_infinity_is_a_missing_bound(G):
    solution = solve(Problem.from_matrices(**kink_matrices(G=G)))
    assert solution.action(0, 0, [1, 5]) == pytest.approx([5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": tiled([1, 2, 3])}, "B has shape"),
        ({"A": np.eye(2)}, "A must have shape"),
        ({"P": [[[0.9]], [[1]]]}, r"P\[0\]\[0\] adds up to 0.9"),
        ({"G": tiled([np.nan, 0])}, "write None"),
        ({"A": tiled([[np.inf, 0], [0, 1]])}, r"A\[0\]\[0\]\[0\]\[0\] is inf"),
        ({"g": tiled(-np.inf)}, "no action meets"),
        ({"start": [1, 2, 3]}, "start has 3 components"),
        ({"start": Start([1, 2], mode=1)}, "mode 1"),
    ],
)
def test_malformed_matrices_are_refused_with_the_place(changes, message):
    with pytest.raises(InputError, match=message):
        Problem.from_matrices(**kink_matrices(**changes))


def test_noise_is_seen_only_after_the_decision():
    stage = Stage(outcomes=[Outcome(0.25, [x0 + u0 + 3]), Outcome(0.75, [x0 + u0 - 1])])
    problem = Problem.from_stages([stage], states=[x0], actions=[u0], final_cost=x0**2)
    assert solve(problem).action(0, 0, [2]) == pytest.approx([-2])
    assert solve(problem).value(0, 0, [2]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: Stage(cost=u0**2 * x0), "degree above two"),
        (lambda: Stage(cost=u0 / x0), "cannot divide"),
        (lambda: Stage(subject_to=[0 <= u0 <= x0]), "two constraints"),
        (lambda: Stage(subject_to=[u0 * x0 <= 1]), "must be linear"),
        (lambda: Stage(subject_to=[True]), "must list constraints"),
        (lambda: Stage(cost=u1**2), "stage 0, mode 0: 'u1' cannot be used"),
        (lambda: Stage(cost=float("nan") * u0), "finite"),
        (lambda: Stage(next_state=[x0, x0]), "one entry for each"),
        (lambda: Stage(outcomes=[Outcome(0.5, [x0])]), "adds up to 0.5"),
        (lambda: Stage(outcomes=[Outcome(1, [x0], mode=1)]), "mode must be an integer"),
        (lambda: "buy", "must be one Stage"),
    ],
)
def test_malformed_equations_are_refused_with_the_cause(write, message):
    with pytest.raises(InputError, match=message):
        Problem.from_stages([write()], states=[x0], actions=[u0])


def test_a_huge_problem_is_refused_before_it_is_built():
    with pytest.raises(TooLargeError, match="limit"):
        Problem.from_stages([Stage()] * 90_000, states=[x0], actions=[u0], transitions=np.eye(900))


def test_a_problem_is_an_immutable_value():
    problem = smallest_kink()
    copy = pickle.loads(pickle.dumps(problem))
    assert len({problem, copy, smallest_kink()}) == 1
    assert problem != replace(problem, costs=problem.costs * (1 + 1e-15))
    with pytest.raises(ValueError, match="read-only"):
        copy.costs[0] = 0


def test_actions_are_bounded_by_what_keeps_later_stages_feasible():
    rows = action_bounds(smallest_kink())[0, 0, 0]
    rest = rows @ [4, 7, 0, 1]
    assert rest[rows[:, 2] < 0].max() == pytest.approx(0)
    assert (-rest[rows[:, 2] > 0]).min() == pytest.approx(2)  # Its own stage would allow 4.


def test_states_inherit_the_constraints_of_later_stages():
    move = Stage(subject_to=[u0 >= 0, u0 <= 1], next_state=[x0 - u0])
    end = Stage(subject_to=[x0 == 0])
    rows = feasible_states(Problem.from_stages([move] * 3 + [end], states=[x0], actions=[u0]))[0][0]
    feasible = [(rows @ [x, 1] <= 0).all() for x in (-0.01, 0.01, 2.99, 3.01)]
    assert feasible == [False, True, True, False]


def test_probabilities_typed_to_ten_digits_add_up_to_one():
    stage = Stage(cost=u0**2 + 1, outcomes=[Outcome(0.3333333333, [x0])] * 3)
    problem = Problem.from_stages([stage] * 10, states=[x0], actions=[u0])
    assert solve(problem).value(0, 0, [0]) == pytest.approx(10, rel=1e-14)
    assert replace(problem) == problem
