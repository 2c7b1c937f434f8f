import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.file.equations import Parser
from exactgym.oracle.lq.problem.vectors import flattened

NAMES = ("x", "u", "lambda", "net `stock`")
POINT = np.array([3.0, 5.0, 7.0, 11.0, 1.0])


def lookup(name):
    if name not in NAMES:
        raise InputError(f"unknown name {name!r}")
    return variables(name)[0]


def parse_expression(text):
    return Parser(text, lookup).value()


def parse_constraints(text):
    return Parser(text, lookup).constraints()


def evaluate(text):
    return POINT @ parse_expression(text).matrix(NAMES) @ POINT


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x", 7),
        ("x - u - 1", -3),
        ("x / 2 / 4", 0.375),
        ("-x^2", -9),
        ("(-x)**2", 9),
        ("2^3^2", 512),
        ("2^-1 * u", 2.5),
        ("x - -u", 8),
        ("(x + u) * (x - u)", -16),
        ("1.5e1 + .5 + 2. + 1E-1", 17.6),
        ("sqrt(16) * x + exp(0) + log(2)", 13 + math.log(2)),
        ("lambda * `net ``stock```", 77),
        ("[x, u] @ [[1, 2], [0, 1]] @ [x, u]", 64),
        ("sum(transpose([[1, 2], [3, 4]])[0] * [x, u]^2)", 84),
        ("join(1, [x, u, 2][1:], [x, u][:-1]) @ [1, 10, 100, 1000]", 3251),
        ("[[1, x], [2, u]][:, 1][7 % 2]", 5),
        ("max(1, 2) * min([4, 3]) * abs(-2) * x", 36),
        ("floor(2.5) + ceil(2.5) + cos(0) + sin(0)", 6),
        ("u² − 2 × x·u", -5),
        ("\n x\u00a0+\tu ", 8),
    ],
)
def test_an_equation_has_its_usual_arithmetic_meaning(text, expected):
    assert evaluate(text) == pytest.approx(expected, rel=1e-15)


def test_a_chain_gives_one_constraint_for_each_comparison():
    constraints = parse_constraints("2 ≥ u >= -x = 1")
    assert [c.expression.row(["x", "u"]).tolist() for c in constraints] == [
        [0, 1, -2],
        [-1, -1, 0],
        [-1, 0, -1],
    ]
    assert [c.is_equality for c in constraints] == [False, False, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found the end"),
        ("2x", "found 'x' at character 2"),
        ("0,5 * x", "found ',' at character 2"),
        ("(x + u", "expected an operator or )"),
        ("x * u * u", "degree above two"),
        ("x^3", "exponent 1 or 2, not 3"),
        ("2^x", "an exponent must be a number"),
        ("1 / x", "cannot divide"),
        ("x / 0", "cannot divide by 0"),
        ("sqrt(-1)", "sqrt(-1) is not a finite real number"),
        ("(-8)^0.5", "not a finite real number"),
        ("9^9^9", "not a finite real number"),
        ("1e999", "too large"),
        ("1 / 1e999", "too large"),
        ("1e200 * 1e200 * x", "too large"),
        ("tan(1)", "unknown function 'tan'"),
        ("sqrt(x)", "sqrt(x) cannot be expressed"),
        ("floor(x)", "integer and binary variables"),
        ("x % 2", "integer and binary variables"),
        ("1 % 0", "mod(1, 0) is not a finite"),
        ("abs(x, u)", "takes one argument"),
        ("abs(x^2)", "must be linear"),
        ("x * abs(u)", "cannot multiply"),
        ("[x, u] + [1, 2, 3]", "(2,) and (3,)"),
        ("[x, u] @ [1, 2, 3]", "(2,) and (3,)"),
        ("x @ [1, 2]", "on each side"),
        ("[x, u][2]", "does not fit the shape (2,)"),
        ("x[0]", "does not fit the shape ()"),
        ("[x, u][0.5]", "whole number"),
        ("[x, u][x]", "an index must be a number"),
        ("[x, [u, 1]]", "join(a, b)"),
        ("x(u + 1)", "a product needs its *"),
        ("x.real", "found '.'"),
        ("print('run')", "unknown function 'print'"),
        ("(" * 1000 + "x" + ")" * 1000, "nested more than"),
        ("x <= 1", "found '<='"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_a_quadratic_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse_expression(text)


@pytest.mark.parametrize("text", ["u", "u < 1", "0 <= u < 1", "u != 1", "u <= ", "u <= 1, u >= 0"])
def test_a_constraint_needs_a_weak_comparison(text):
    with pytest.raises(InputError, match="expected"):
        parse_constraints(text)


def test_a_sum_may_have_very_many_terms():
    assert evaluate(" + ".join(["x*u"] * 5000)) == 15 * 5000


PARTS = [*"xu+-*/^()`². 029e[]:,@%", "1e308", "sqrt", "exp", "[x, u]", "max(", "abs(", "sum("]


@given(st.lists(st.sampled_from(PARTS), max_size=12))
def test_any_text_gives_finite_coefficients_or_an_input_error(parts):
    try:
        value = parse_expression("".join(parts))
    except InputError:
        return
    assert all(math.isfinite(c) for entry in flattened(value) for c in entry.terms.values())
