"""Polynomials of degree at most two in named variables, so that a model reads as its equations."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError
from exactgym.oracle.problem.stiffness import refuse_swallowed
from exactgym.oracle.tolerances import MAX_STIFFNESS

Monomial: TypeAlias = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Expression:
    """A sum of terms. `terms` maps each sorted tuple of variable names to its coefficient."""

    terms: Mapping[Monomial, float]

    __array_ufunc__ = None  # Makes `numpy_scalar * expression` come here.

    def __add__(self, other: Operand) -> Expression:
        terms, added = dict(self.terms), as_expression(other)
        for monomial, coefficient in added.terms.items():
            before = terms.get(monomial, 0.0)
            if before and not 1 / MAX_STIFFNESS < abs(coefficient / before) < MAX_STIFFNESS:
                _check_sum(self, added)
            terms[monomial] = before + coefficient
        return Expression({key: value for key, value in terms.items() if value != 0})

    def __mul__(self, other: Operand) -> Expression:
        factor = as_expression(other)
        terms: dict[Monomial, float] = {}
        for left, a in self.terms.items():
            for right, b in factor.terms.items():
                monomial = tuple(sorted(left + right))
                if len(monomial) > 2:
                    raise InputError(f"{'*'.join(monomial)} has degree above two")
                terms[monomial] = terms.get(monomial, 0.0) + a * b
        return Expression({key: value for key, value in terms.items() if value != 0})

    def __truediv__(self, other: Operand) -> Expression:
        divisor = as_expression(other)
        if set(divisor.terms) != {()}:
            raise InputError(f"cannot divide by {divisor}; only by a number other than zero")
        return Expression({key: value / divisor.terms[()] for key, value in self.terms.items()})

    def __pow__(self, exponent: int) -> Expression:
        if exponent not in (1, 2):
            raise InputError(f"an exponent must be 1 or 2, not {exponent!r}")
        return self if exponent == 1 else self * self

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Operand) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: Operand) -> Expression:
        return -self + other

    def __le__(self, other: Operand) -> Constraint:
        return Constraint(self - other, is_equality=False)

    def __ge__(self, other: Operand) -> Constraint:
        return Constraint(-self + other, is_equality=False)

    def __eq__(self, other: Operand) -> Constraint:  # type: ignore[override]
        return Constraint(self - other, is_equality=True)

    def __repr__(self) -> str:
        terms = ("*".join([f"{value:g}", *key]) for key, value in self.terms.items())
        return " + ".join(terms) or "0"

    @property
    def name(self) -> str:
        """The name of a plain variable."""
        match list(self.terms.items()):
            case [((name,), 1.0)]:
                return name
        raise InputError(f"{self} is not a plain variable; make those with `variables`")

    def row(self, names: Sequence[str]) -> Floats:
        """r such that the expression is r·z, where z holds the named variables and then 1."""
        row = np.zeros(len(names) + 1)
        for monomial, coefficient in self.terms.items():
            if len(monomial) > 1:
                raise InputError(f"{self} must be linear, but holds {'*'.join(monomial)}")
            row[_positions(monomial, names)[0]] = coefficient
        return row

    def matrix(self, names: Sequence[str]) -> Floats:
        """The symmetric M such that the expression is z'Mz, with z as in `row`."""
        matrix = np.zeros((len(names) + 1, len(names) + 1))
        for monomial, coefficient in self.terms.items():
            matrix[_positions(monomial, names)] = coefficient
        return (matrix + matrix.T) / 2


Operand: TypeAlias = Expression | float


@dataclass(frozen=True, eq=False)
class Constraint:
    """`expression <= 0`, or `expression == 0`."""

    expression: Expression
    is_equality: bool

    def __bool__(self) -> bool:
        # Python would evaluate `0 <= u <= x` as `(0 <= u) and (u <= x)` and drop the first half.
        raise InputError("write a chain such as `0 <= u <= x` as two constraints: `u >= 0, u <= x`")


def variables(*names: str) -> tuple[Expression, ...]:
    """One variable for each name, to write a problem's costs, constraints and dynamics with."""
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f"variables need distinct, non-empty names, not {names!r}")
    return tuple(Expression({(name,): 1.0}) for name in names)


def as_expression(value: Operand) -> Expression:
    """An expression as it is, or a number as a constant expression."""
    if isinstance(value, Expression):
        return value
    if not isinstance(value, numbers.Real):
        raise InputError(f"expected a number or an expression of variables, not {value!r}")
    return Expression({(): float(value)} if value != 0 else {})


def _check_sum(first: Expression, second: Expression) -> None:
    names = sorted({name for monomial in (*first.terms, *second.terms) for name in monomial})
    matrices = first.matrix(names), second.matrix(names)
    if np.isfinite(matrices).all():
        refuse_swallowed(*matrices, names)
        refuse_swallowed(*matrices[::-1], names)


def _positions(monomial: Monomial, names: Sequence[str]) -> tuple[int, int]:
    """The monomial's two factors as places in z, the constant standing in for a missing one."""
    for name in monomial:
        if name not in names:
            raise InputError(f"{name!r} cannot be used here; the variables are {', '.join(names)}")
    first, second, *_ = [*map(names.index, monomial), len(names), len(names)]
    return first, second
