"""What has no meaning is refused where it is written, and what is right up to rounding is taken."""

import numpy as np
import pytest
from scipy import optimize, sparse

from exactgym import InputError, Noise, Problem, Stage, UnsolvableError, solve, variables, vector

x, u = vector("x", 4), vector("u", 4)
(v,) = variables("v")
DEMAND = Noise("demand", [0, 1])


@pytest.mark.parametrize(
    "write",
    [
        lambda: 50 if v else 0,
        lambda: 50 if abs(v) else 0,
        lambda: 50 if DEMAND else 0,
        lambda: 50 if Noise("both", [[0, 1], [1, 0]]) else 0,
        lambda: v and 50,
        lambda: not v,
        lambda: any(u),
        lambda: np.count_nonzero(u),
        lambda: np.count_nonzero(v),
        lambda: np.count_nonzero(DEMAND),
        lambda: np.flatnonzero(u),
        lambda: np.where(u, 50, 0),
        lambda: u.astype(bool),
        lambda: u.any(),
        lambda: np.all(u),
        lambda: np.sign(u),
        lambda: np.linalg.norm(u, 0),
        lambda: u.argmax(),
    ],
)
def test_a_variable_has_no_truth_value(write):
    with pytest.raises(InputError):
        write()


def test_an_expression_without_variables_has_the_truth_of_its_number():
    assert v - v + 2
    assert not v - v


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_a_sparse_matrix_multiplies_as_a_dense_one_does(kind):
    dense = np.triu(np.arange(16.0).reshape(4, 4))
    noise, flow = Noise("shock", np.eye(4)), vector("flow", 4, 2)
    for product in (
        lambda A: A @ x,
        lambda A: x @ A,
        lambda A: A @ noise,
        lambda A: noise @ A,
        lambda A: A @ flow,
        lambda A: A.dot(x + 1),
    ):
        assert repr(product(kind(dense))) == repr(product(dense))
    with pytest.raises(InputError, match="with @"):
        x * kind(dense)


@pytest.mark.parametrize("chances", [np.full(7, 1 / 7, np.float32), [0.142857] * 7])
def test_rounded_sevenths_are_sevenths(chances):
    assert Noise("day", range(7), chances).probabilities == pytest.approx([1 / 7] * 7, rel=1e-14)
    with pytest.raises(InputError, match="adds up to"):
        Noise("day", range(7), [0.143] * 7)


def portfolio(risk):
    cost = 3 * (x + u) @ risk @ (x + u) - u @ [0.1, 0.2, 0.3, 0.4] * risk.max()
    day = Stage(cost=cost, subject_to=[u >= 0, u.sum() == 1], next_state=x + u)
    return Problem.from_stages([day], states=x, actions=u, start=[0] * 4)


@pytest.mark.parametrize("method", ["auto", "tree", "cuts"])
@pytest.mark.parametrize("rounded", [lambda exact: exact.round(8), np.float32])
def test_a_singular_covariance_is_taken_although_it_was_rounded(rounded, method):
    factors = np.random.default_rng(0).normal(size=(4, 2))
    exact = factors @ factors.T
    assert np.linalg.eigvalsh(rounded(exact).astype(float))[0] < -1e-10
    best = optimize.minimize(
        lambda w: 3 * w @ exact @ w - w @ [0.1, 0.2, 0.3, 0.4] * exact.max(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=optimize.LinearConstraint(np.ones(4), 1, 1),
        tol=1e-12,
    )
    bounds = solve(portfolio(rounded(exact)), method=method).bounds
    assert bounds == pytest.approx((best.fun, best.fun), rel=1e-5)


def test_a_small_covariance_is_taken_with_eight_decimals():
    factors = np.random.default_rng(0).normal(size=(4, 2)) / 100
    risk = (factors @ factors.T).round(8)
    assert np.linalg.eigvalsh(risk)[0] < -1e-10
    assert np.linalg.eigvalsh((u @ risk @ u).matrix([each.name for each in u])[:4, :4])[0] > 0


@pytest.mark.parametrize("risk", [np.diag([1e7, 1e7, -1, -1]), np.ones((4, 4)) - np.eye(4) / 1e4])
def test_a_matrix_that_is_not_semidefinite_stays_as_it_is(risk):
    np.testing.assert_array_equal((u @ risk @ u).matrix([each.name for each in u])[:4, :4], risk)
    with pytest.raises(UnsolvableError):
        solve(portfolio(risk), method="tree")
