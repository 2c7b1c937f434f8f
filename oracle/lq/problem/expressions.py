"""Expressions in named variables, alone or in arrays, so that a model reads as its equations."""

from __future__ import annotations

import numbers
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import terms as algebra
from exactgym.oracle.lq.problem.stiffness import refuse_swallowed
from exactgym.oracle.lq.problem.terms import Draw, Maximum, Monomial, Terms
from exactgym.oracle.lq.tolerances import MAX_STIFFNESS

NO_INTEGERS = (
    "integer and binary variables cannot be expressed: states and actions are real numbers. "
    "A whole number that the actions do not affect can be a mode."
)
# Python would evaluate `0 <= u <= x` as `(0 <= u) and (u <= x)` and drop the first half.
_NO_TRUTH = (
    "a constraint is neither true nor false. Write a chain such as `0 <= u <= x` as two "
    "constraints: `u >= 0, u <= x`. To compare a whole array, make it with "
    "`exactgym.vector([...])` in place of `np.array([...])`."
)


class Symbolic:
    """Lends NumPy's functions to whatever holds expressions."""

    __array_priority__ = 20.0  # Above that of SciPy's sparse matrices.

    def __bool__(self) -> bool:
        raise InputError(
            f"{self} is neither true nor false. A cost or a constraint that depends on whether it "
            "is zero, such as a fixed charge, needs a binary variable, which cannot be expressed."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        # A NumPy scalar would hand its arithmetic straight back to this method.
        plain = (each.item() if isinstance(each, np.generic) else each for each in inputs)
        arrays = [_dense(each, ufunc) for each in plain]
        try:
            result = wrapped(getattr(_elementwise(ufunc), method)(*arrays, **options))
        except InputError:
            raise
        except ValueError as error:
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise InputError(f"cannot apply {ufunc.__name__} to shapes {shapes}: {error}") from None
        if ufunc is np.matmul and isinstance(result, Expression):
            result = Expression(algebra.convex_if_rounded(result.terms))
        if out is not None:
            out[...] = result
        return result if out is None else out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        def as_array(item: Any) -> Any:
            if isinstance(item, list | tuple):
                return type(item)(map(as_array, item))
            return np.asarray(item).view(ExpressionArray) if isinstance(item, Symbolic) else item

        own = np.empty(0).__array_function__
        return wrapped(own(function, (np.ndarray,), as_array(args), kwargs))


class ExpressionArray(Symbolic, np.ndarray):
    """A NumPy array of expressions. Comparing it gives an array of constraints."""

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_TRUTH)

    @property
    def ndim(self) -> int:
        # SciPy cannot multiply objects. It leaves `sparse @ x` to x only if that has no axes.
        is_asked_by_scipy = sys._getframe(1).f_code.co_name == "_matmul_dispatch"
        return 0 if is_asked_by_scipy else len(self.shape)


@dataclass(frozen=True, eq=False)
class Expression(Symbolic):
    """A sum of terms. `terms` maps each sorted tuple of factors to its coefficient."""

    terms: Terms

    def __add__(self, other: Any) -> Any:
        if _is_array(other):
            return np.add(self, other)  # type: ignore[call-overload]
        terms, added = dict(self.terms), as_expression(other)
        for monomial, coefficient in added.terms.items():
            before = terms.get(monomial, 0.0)
            if before and not 1 / MAX_STIFFNESS < abs(coefficient / before) < MAX_STIFFNESS:
                _check_sum(self, added)
            terms[monomial] = before + coefficient
            if terms[monomial] == 0:
                del terms[monomial]
        return Expression(terms)

    def __mul__(self, other: Any) -> Any:
        if _is_array(other):
            return np.multiply(self, other)  # type: ignore[call-overload]
        return Expression(algebra.product(self.terms, as_expression(other).terms))

    def __truediv__(self, other: Any) -> Any:
        if _is_array(other):
            return np.divide(self, other)  # type: ignore[call-overload]
        divisor = as_expression(other)
        if not divisor.terms or algebra.degree(divisor.terms):
            raise InputError(f"cannot divide by {divisor}; only by a number other than zero")
        if set(divisor.terms) != {()}:
            return self * applied(np.reciprocal, divisor)
        return Expression({key: value / divisor.terms[()] for key, value in self.terms.items()})

    def __pow__(self, exponent: Any) -> Expression:
        if isinstance(exponent, numbers.Real) and exponent in (1, 2):
            return self if exponent == 1 else self * self
        if algebra.degree(self.terms):
            raise InputError(f"an exponent must be 1 or 2, not {exponent!r}")
        return applied(np.power, self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        return applied(np.power, base, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rtruediv__(self, other: Any) -> Any:
        return other * (as_expression(1) / self)

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return Expression({key: -value for key, value in self.terms.items()})

    def __sub__(self, other: Any) -> Any:
        return self + (-1 * np.asarray(other) if _is_array(other) else -as_expression(other))

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __abs__(self) -> Expression:
        return largest([self, -self], f"abs({self})")

    def __le__(self, other: Any) -> Any:
        return _constrained(self - other, is_equality=False)

    def __ge__(self, other: Any) -> Any:
        return _constrained(-self + other, is_equality=False)

    def __eq__(self, other: Any) -> Any:
        return _constrained(self - other, is_equality=True)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(
            "<, > and != cannot be expressed. Write a constraint with <=, >= or ==, and use "
            "exactgym.maximum and exactgym.minimum in place of Python's max and min."
        )

    __gt__ = __ne__ = __lt__

    def __int__(self, *_: Any) -> NoReturn:
        raise InputError(f"cannot round {self}; {NO_INTEGERS}")

    __round__ = __floor__ = __ceil__ = __trunc__ = __floordiv__ = __mod__ = __int__

    def __bool__(self) -> bool:
        return super().__bool__() if set(self.terms) - {()} else bool(float(self))

    def __float__(self) -> float:
        if set(self.terms) - {()}:
            raise InputError(
                f"{self} is not a number. It cannot be passed to the math module or stored in an "
                "array of floats; make an array of expressions with `exactgym.vector([...])`."
            )
        return float(self.terms.get((), 0.0))

    def __repr__(self) -> str:
        return algebra.spelled(self.terms)

    @property
    def name(self) -> str:
        """The name of a plain variable."""
        match list(self.terms.items()):
            case [((name,), 1.0)] if not isinstance(name, Draw | Maximum):
                return name
        raise InputError(f"{self} is not a plain variable; make those with `variables` or `vector`")

    def row(self, names: Sequence[str]) -> Floats:
        """r such that the expression is r·z, where z holds the named variables and then 1."""
        return algebra.row_of(self.terms, names)

    def matrix(self, names: Sequence[str]) -> Floats:
        """The symmetric M such that the expression is z'Mz, with z as in `row`."""
        return algebra.matrix_of(self.terms, names)


Operand: TypeAlias = Expression | float


@dataclass(frozen=True, eq=False)
class Constraint:
    """`expression <= 0`, or `expression == 0`."""

    expression: Expression
    is_equality: bool

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_TRUTH)

    def __mul__(self, other: Any) -> NoReturn:
        raise InputError(
            "a constraint is not a number. A cost that it switches on, such as a fixed charge, and "
            "a choice between constraints both need binary variables, which cannot be expressed."
        )

    __rmul__ = __or__ = __mul__


def variables(*names: str, **refused: Any) -> tuple[Expression, ...]:
    """One variable for each name, to write a problem's costs, constraints and dynamics with.

    Example:
        >>> stock, order = exactgym.variables("stock", "order")
        >>> cost = 2 * order + (stock + order - 5) ** 2
        >>> limits = [order >= 0, stock + order <= 10]
    """
    for option in refused:
        is_whole = option.startswith(("int", "bin", "bool"))
        raise InputError(NO_INTEGERS if is_whole else f"a variable has no option {option!r}")
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f"variables need distinct, non-empty names, not {names!r}")
    return tuple(Expression({(name,): 1.0}) for name in names)


def as_expression(value: Any) -> Expression:
    """An expression as it is, or a number as a constant expression."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float | numbers.Real):
        return Expression({(): float(value)} if value != 0 else {})
    if not hasattr(value, "__array__"):
        raise InputError(f"expected a number or an expression of variables, not {value!r}")
    if (array := np.asarray(value)).ndim:
        raise InputError(
            f"expected one number or expression, not an array of shape {array.shape}; "
            "add up its entries with .sum(), or pick one"
        )
    return as_expression(array.item())


def wrapped(result: Any) -> Any:
    """An array of objects as an `ExpressionArray`, or as its one entry if it has no axes."""
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    return result.view(ExpressionArray) if result.ndim else result.item()


def largest(operands: Sequence[Any], text: str = "") -> Expression:
    """The maximum of some expressions. `text` is how messages spell it."""
    given = [as_expression(operand) for operand in operands]
    text = text or f"maximum({', '.join(map(repr, given))})"
    given = [each for each in given if each.terms.get(()) != -np.inf] or given
    highest = max(algebra.degree(each.terms) for each in given)
    if highest > 1:
        raise InputError(f"{text} cannot be expressed: what stands inside it must be linear")
    if highest == 0 and len({d.source for e in given for d in algebra.draws_in(e.terms)}) < 2:
        return applied(lambda *values: np.max(values, axis=0), *given, text=text)
    pieces: list[Terms] = []
    for each in given:
        match list(each.terms.items()):
            case [((Maximum() as inner,), 1.0)]:
                pieces += inner.pieces
            case _:
                pieces.append(each.terms)
    return Expression({(Maximum.of(text, pieces),): 1.0})


def smallest(operands: Sequence[Any]) -> Expression:
    given = [as_expression(operand) for operand in operands]
    return -largest([-each for each in given], f"-minimum({', '.join(map(repr, given))})")


def applied(function: Callable[..., Any], *operands: Any, text: str = "") -> Expression:
    """Any function of numbers and of one noise, taken outcome by outcome."""
    given = [as_expression(operand) for operand in operands]
    text = text or f"{function.__name__}({', '.join(map(repr, given))})"
    sources = {draw.source for draw in algebra.draws_in(*(each.terms for each in given))}
    if any(algebra.degree(each.terms) for each in given):
        is_whole = function in (np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.mod)
        allowed = "of variables there are sums, products, abs, maximum and minimum only"
        raise InputError(f"{text} cannot be expressed: {NO_INTEGERS if is_whole else allowed}")
    if len(sources) > 1:
        raise InputError(f"{text} mixes noises; list their joint values as the rows of one Noise")
    count = max((len(source.probabilities) for source in sources), default=1)
    with np.errstate(all="ignore"):
        values = np.asarray(function(*(_values(each.terms, count) for each in given)), float)
    if not np.isfinite(values).all():
        raise InputError(f"{text} is not a finite real number")
    if (values == values[0]).all():
        return as_expression(values[0])
    return Expression({(Draw.of(text, sources.pop(), values),): 1.0})


def _values(terms: Terms, count: int) -> Floats:
    def value(monomial: Monomial) -> Any:
        return np.prod([draw.values for draw in monomial if isinstance(draw, Draw)], axis=0)

    return sum((weight * value(key) for key, weight in terms.items()), np.zeros(count))


def _comparing(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: compare(as_expression(left), right)


_NATIVE = {np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.matmul}
_NATIVE |= {np.power, np.square, np.absolute}
_RULES: dict[np.ufunc, Callable[..., Any]] = {
    np.less_equal: _comparing(operator.le),
    np.greater_equal: _comparing(operator.ge),
    np.equal: _comparing(operator.eq),
    **dict.fromkeys([np.less, np.greater, np.not_equal], Expression.__lt__),
    np.maximum: lambda *pair: largest(pair),
    np.minimum: lambda *pair: smallest(pair),
    np.fabs: abs,
    np.conjugate: as_expression,
}


def _elementwise(ufunc: np.ufunc) -> Any:
    """What stands in for a NumPy function on arrays of objects."""
    if ufunc in _NATIVE:
        return ufunc
    rule = _RULES.get(ufunc) or (lambda *operands: applied(ufunc, *operands))
    return np.frompyfunc(rule, ufunc.nin, 1, identity=None)


def _dense(operand: Any, ufunc: np.ufunc) -> Any:
    """An array of objects, also from a sparse matrix."""
    if hasattr(operand, "toarray"):
        if ufunc is not np.matmul:
            raise InputError("multiply by a sparse matrix with @; for anything else use .toarray()")
        operand = operand.toarray()
    return np.asarray(operand, dtype=object)


def _is_array(value: Any) -> bool:
    if isinstance(value, Expression | float | int):
        return False
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _constrained(difference: Any, *, is_equality: bool) -> Any:
    if isinstance(difference, Expression):
        return Constraint(difference, is_equality)
    return difference == 0 if is_equality else difference <= 0


def _check_sum(first: Expression, second: Expression) -> None:
    parts = [{k: v for k, v in each.terms.items() if len(k) <= 2} for each in (first, second)]
    names = sorted({name for terms in parts for monomial in terms for name in monomial})
    one, other = (algebra.matrix_of(terms, names) for terms in parts)
    if np.isfinite([one, other]).all():
        labels = list(map(algebra.label, names))
        refuse_swallowed(one, other, labels)
        refuse_swallowed(other, one, labels)
