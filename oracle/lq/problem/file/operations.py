"""What the operators and functions of a problem file do, to expressions and to arrays of them."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.expressions import Expression, applied, as_expression, wrapped
from exactgym.oracle.lq.problem.terms import Monomial, degree
from exactgym.oracle.lq.problem.vectors import entrywise, flattened, maximum, minimum, vector

MAX_AXES = 8
MAX_WORK = 1_000_000
"""Entries of the arrays that one equation makes, a matrix product counting each of its terms."""


def total(parts: Sequence[Expression]) -> Expression:
    # Adding expressions one by one would take time quadratic in their number.
    terms: dict[Monomial, float] = {}
    for part in parts:
        for monomial, value in part.terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + value
    return Expression({monomial: value for monomial, value in terms.items() if value != 0})


def finite(value: Any) -> Any:
    for entry in flattened(value):
        if not all(map(math.isfinite, entry.terms.values())):
            raise InputError("a number here is too large for a float")
    return value


def constant(value: Any, what: str) -> float:
    expression = finite(as_expression(value))
    if set(expression.terms) - {()}:
        raise InputError(f"{what} must be a number, not {expression}")
    return float(expression.terms.get((), 0.0))


def shape_of(value: Any) -> tuple[int, ...]:
    return () if isinstance(value, Expression) else value.shape


def work_of(operands: Sequence[Any], *, is_matrix_product: bool = False) -> int:
    """How many entries it takes to combine these. Shapes that do not fit are refused later."""
    shapes = [shape_of(operand) for operand in operands]
    if is_matrix_product:
        return math.prod(shapes[0]) * math.prod(shapes[1]) // max((1, *shapes[0])[-1], 1)
    axes = range(1, max(map(len, shapes)) + 1)
    return math.prod(max(shape[-axis] for shape in shapes if axis <= len(shape)) for axis in axes)


def check_work(work: int) -> None:
    if work > MAX_WORK:
        raise TooLargeError(
            f"the arrays of one equation have more than {MAX_WORK:,} entries, the limit for a "
            "problem file. Build so large a problem in Python."
        )


def stacked(entries: Sequence[Any]) -> Any:
    """An array with one more axis than its entries."""
    if len(set(map(shape_of, entries))) > 1:
        raise InputError(
            "the entries of a list differ in shape; join(a, b) puts vectors end to end"
        )
    if entries and len(shape_of(entries[0])) >= MAX_AXES:
        raise InputError(f"an array may have at most {MAX_AXES} axes")
    return vector(entries)


def indexed(value: Any, index: tuple[int | slice, ...]) -> Any:
    try:
        return wrapped(np.asarray(value, dtype=object)[index])
    except (IndexError, OverflowError) as error:
        raise InputError(f"an index does not fit the shape {shape_of(value)}: {error}") from None


def _of_numbers(function: Callable[..., float], ufunc: np.ufunc, operands: Sequence[Any]) -> Any:
    if any(set(operand.terms) - {()} for operand in operands):
        return applied(ufunc, *operands)
    numbers = [constant(operand, "an operand") for operand in operands]
    try:
        return as_expression(function(*numbers))
    except (ValueError, ArithmeticError):
        listed = ", ".join(f"{number:g}" for number in numbers)
        raise InputError(f"{function.__name__}({listed}) is not a finite real number") from None


def _each(function: Callable[..., float], ufunc: np.ufunc) -> Callable[..., Any]:
    """A function of numbers and of noise, entry by entry."""
    return lambda *operands: entrywise(partial(_of_numbers, function, ufunc), operands)


def _power(operands: Sequence[Expression]) -> Any:
    base, exponent = operands
    if degree(exponent.terms):
        raise InputError(f"an exponent must be a number, not {exponent}")
    if not degree(base.terms):
        return _of_numbers(math.pow, np.power, operands)
    if (number := constant(exponent, "an exponent")) not in (1, 2):
        raise InputError(f"a variable can have the exponent 1 or 2, not {number:g}")
    return base ** int(number)


def _matrix_product(left: Any, right: Any) -> Any:
    if not shape_of(left) or not shape_of(right):
        raise InputError("@ needs a vector or a matrix on each side; multiply by a number with *")
    return entrywise(lambda entry: as_expression(*entry), [left @ right])


OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "@": _matrix_product,
    "%": _each(operator.mod, np.mod),
    "^": lambda *operands: entrywise(_power, operands),
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
}
OF_ONE: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "sum": lambda value: total(list(flattened(value))),
    "transpose": lambda value: value.T if shape_of(value) else value,
    "round": _each(round, np.rint),
    **{
        name: _each(getattr(math, name), getattr(np, name))
        for name in ("sqrt", "exp", "log", "sin", "cos", "floor", "ceil")
    },
}
FUNCTIONS: dict[str, Callable[..., Any]] = OF_ONE | {
    "maximum": maximum,
    "minimum": minimum,
    "join": lambda *parts: vector(list(flattened(parts))),
}
