"""Vectors and matrices of variables, and the functions that act on each of their entries."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from exactgym._support.arrays import as_integer
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import (
    Expression,
    ExpressionArray,
    as_expression,
    largest,
    smallest,
    variables,
    wrapped,
)
from exactgym.oracle.lq.problem.size import check_problem_size


def vector(name: Any, *shape: Any, **refused: Any) -> Any:
    """An array of variables, which works as a NumPy array does.

    `vector("x", 3)` holds x[0], x[1] and x[2], and `vector("flow", 2, 3)` is a matrix. Comparing
    one with <=, >= or == gives a constraint for each entry. `vector([a, b + 1])` makes such an
    array of expressions that exist already.

    Example:
        >>> stock = exactgym.vector("stock", 3)
        >>> cost = stock @ np.diag([1, 2, 3]) @ stock
        >>> len(stock >= 0)
        3
    """
    variables(**refused)
    if not isinstance(name, str) and not shape:
        return entrywise(lambda entries: as_expression(*entries), [name])
    if len(shape) == 1 and isinstance(shape[0], tuple):
        (shape,) = shape
    if not isinstance(name, str) or not name or not shape:
        raise InputError('a vector needs a name and a length, as in `vector("x", 3)`')
    lengths = [as_integer(length, f"the length of {name}", 0) for length in shape]
    check_problem_size(1, 1, math.prod(lengths), 0)
    entries = np.array(variables(*entry_names(name, lengths)), dtype=object)
    return entries.reshape(lengths).view(ExpressionArray)


def maximum(*operands: Any) -> Any:
    """The largest of linear expressions, entry by entry; or the largest entry of one array.

    It may be added to a cost, also squared if zero is among its operands, or stand on the smaller
    side of a constraint.

    Example:
        >>> stock, order = exactgym.variables("stock", "order")
        >>> day = exactgym.Stage(cost=order**2 + 4 * exactgym.maximum(0, 5 - stock - order))
        >>> problem = exactgym.Problem.from_stages([day], states=[stock], actions=[order])
        >>> exactgym.solve(problem).action(0, 0, [0]).round(6)
        array([2.])
    """
    return _extreme(largest, operands, "maximum")


def minimum(*operands: Any) -> Any:
    """The smallest of linear expressions, entry by entry; or the smallest entry of one array.

    It may be subtracted from a cost, or stand on the larger side of a constraint.

    Example:
        >>> stock, order = exactgym.variables("stock", "order")
        >>> sales = exactgym.minimum(stock + order, 5)
        >>> day = exactgym.Stage(cost=order**2 - 4 * sales)
    """
    return _extreme(smallest, operands, "minimum")


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """`x[0]`, `x[1]` and so on, in the order of `ravel`. With no axes, the name itself."""
    places = (",".join(map(str, place)) for place in np.ndindex(*shape))
    return [f"{name}[{place}]" if place else name for place in places]


def flattened(items: Any) -> Iterator[Any]:
    """The entries of lists and arrays within each other, in order. Anything else is one entry."""
    if hasattr(items, "__array__"):
        items = np.asarray(items).tolist()
    if isinstance(items, Sequence | Iterator) and not isinstance(items, str):
        for item in items:
            yield from flattened(item)
    else:
        yield items


def _extreme(choose: Callable[[Sequence[Any]], Any], operands: Sequence[Any], name: str) -> Any:
    if len(operands) > 1:
        return entrywise(choose, operands)
    if not (entries := list(flattened(operands))):
        raise InputError(f"{name} needs at least one operand")
    return choose(entries)


def entrywise(function: Callable[[Sequence[Any]], Any], operands: Sequence[Any]) -> Any:
    """Apply a function of a list to the operands' entries at each place, as NumPy broadcasts."""
    if all(isinstance(operand, Expression) for operand in operands):
        return function(operands)
    arrays = [np.asarray(operand, dtype=object) for operand in operands]
    try:
        stacked = np.stack(np.broadcast_arrays(*arrays), axis=-1)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"the shapes {shapes} do not go together") from None
    result = np.empty(stacked.shape[:-1], dtype=object)
    for place in np.ndindex(result.shape):
        result[place] = function(list(stacked[place]))
    return wrapped(result)
