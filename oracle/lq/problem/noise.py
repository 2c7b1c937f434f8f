"""Random numbers in a stage's equations, and the equations that each of their outcomes leaves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, as_floats, as_integer, frozen
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.expressions import (
    Expression,
    ExpressionArray,
    Symbolic,
    as_expression,
    largest,
    wrapped,
)
from exactgym.oracle.lq.problem.size import MAX_OUTCOMES
from exactgym.oracle.lq.problem.terms import (
    Draw,
    Maximum,
    Monomial,
    Source,
    Terms,
    digest_of,
    draws_in,
    label,
    product,
)
from exactgym.oracle.lq.problem.vectors import entry_names

Seen: TypeAlias = Literal["before", "after"]
Picks: TypeAlias = Mapping[Source, int]
"""An outcome of each of some sources."""

_MAX_POINTS = 100


class Noise(Symbolic, NDArrayOperatorsMixin):
    """A random number or vector, to be used in a `Stage` as a number or a vector is.

    Each stage that uses it draws it afresh, independently of other stages and of other noises.

    Args:
        name: What messages and state names call it. Within a stage, one name is one draw.
        values: The numbers that it can take, or a row for each value of a vector. Observations
            will do: equal ones are merged.
        probabilities: One for each value. By default they are equally likely.
        seen: Whether the agent learns the value "before" the stage's decision, or only "after".
            Then the stage is charged its cost's mean, and meets its constraints for every value.

    Attributes:
        values, probabilities: The distinct values that can come, and their chances.

    Example:
        >>> stock, order = exactgym.variables("stock", "order")
        >>> demand = exactgym.Noise("demand", [1, 2, 6], [0.3, 0.5, 0.2], seen="after")
        >>> day = exactgym.Stage(cost=(stock + order - demand) ** 2)
        >>> problem = exactgym.Problem.from_stages([day], states=[stock], actions=[order])
        >>> exactgym.solve(problem).action(0, 0, [0]).round(6)  # The mean demand.
        array([2.5])
    """

    def __init__(
        self,
        name: str,
        values: ArrayLike,
        probabilities: ArrayLike | None = None,
        seen: Seen = "before",
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a noise needs a name, not {name!r}")
        if not isinstance(seen, str) or seen not in ("before", "after"):
            raise InputError(f'{name} is seen "before" or "after" the decision, not {seen!r}')
        self.name, self.seen = name, seen
        self.values, self.probabilities = map(frozen, _distinct(name, values, probabilities))
        chances = tuple(self.probabilities.tolist())
        digest = digest_of(name, seen, chances, self.values.tolist())
        source = Source(name, seen == "before", chances, digest)
        self.shape = self.values.shape[1:]
        self.ndim = len(self.shape)
        columns = self.values.reshape(len(chances), -1).T
        entries = [
            Expression({(Draw.of(text, source, column),): 1.0})
            if np.ptp(column)
            else as_expression(column[0])
            for text, column in zip(entry_names(name, self.shape), columns, strict=True)
        ]
        self._entries = frozen(np.array(entries, dtype=object).reshape(self.shape))

    @classmethod
    def normal(
        cls, name: str, mean: ArrayLike, deviation: ArrayLike, points: int = 5, seen: Seen = "after"
    ) -> Noise:
        """A normal noise on Gauss–Hermite points, with exact moments below order 2·points.

        The entries of a vector are independent, so n that vary take pointsⁿ outcomes. For
        correlated ones, multiply it by a matrix. The optimum is that of the points.

        Example:
            >>> wind = exactgym.Noise.normal("wind", mean=0, deviation=1, points=3)
            >>> wind.probabilities.round(3)
            array([0.167, 0.667, 0.167])
        """
        given = as_floats(mean, f"the mean of {name}"), as_floats(deviation, f"{name}'s deviation")
        if given[1].ndim > max(given[0].ndim, 1):
            raise InputError(
                f"{name} takes one standard deviation for each entry. For a covariance C, "
                "multiply a noise of deviation 1 by np.linalg.cholesky(C)."
            )
        try:
            means, deviations = np.broadcast_arrays(*given)
        except ValueError:
            raise InputError(f"the mean and deviation of {name} differ in shape") from None
        if (deviations < 0).any():
            raise InputError(f"the deviation of {name} cannot be negative")
        count, varying = as_integer(points, "points", 1, _MAX_POINTS), np.flatnonzero(deviations)
        _check_count(count ** len(varying), [name])
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        grid = np.array(list(np.ndindex((count,) * len(varying))), dtype=np.int64)
        standard = np.zeros((len(grid), means.size))
        standard[:, varying] = nodes[grid]
        values = means + deviations * standard.reshape(len(grid), *means.shape)
        return cls(name, values, (weights / weights.sum())[grid].prod(axis=1), seen)

    @classmethod
    def sample(
        cls, name: str, data: ArrayLike, points: int, seed: int = 0, seen: Seen = "before"
    ) -> Noise:
        """A noise on `points` rows of `data`, drawn without replacement and equally likely.

        Example:
            >>> prices = exactgym.Noise.sample("price", np.arange(1000), points=10)
            >>> len(prices.values)
            10
        """
        rows = np.atleast_1d(as_floats(data, f"the data of {name}"))
        count = as_integer(points, "points", 1, len(rows))
        rng = np.random.default_rng(as_integer(seed, "seed", 0))
        return cls(name, rows[np.sort(rng.permutation(len(rows))[:count])], seen=seen)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self._entries.astype(dtype or object).view(ExpressionArray)

    def __getitem__(self, index: Any) -> Any:
        return wrapped(self._entries[index])

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return map(wrapped, self._entries)

    def sum(self, axis: int | None = None, **options: Any) -> Any:
        """The sum of a vector's entries, as an expression.

        Example:
            >>> total = exactgym.Noise("demands", [[1, 2], [3, 5]]).sum()
        """
        return wrapped(self._entries.sum(axis, **options))

    def __repr__(self) -> str:
        return f"Noise({self.name!r}, {len(self.values)} values, seen {self.seen})"


def sources_in(*expressions: Expression) -> list[Source]:
    """In the order of their names, each of which must stand for one source."""
    sources: dict[str, Source] = {}
    for draw in draws_in(*(expression.terms for expression in expressions)):
        if sources.setdefault(draw.source.name, draw.source) != draw.source:
            raise InputError(f"two different noises of one stage are named {draw.source.name!r}")
    return [sources[name] for name in sorted(sources)]


def joint_outcomes(sources: Iterable[Source]) -> list[tuple[float, Picks]]:
    """The probability of each combination of outcomes. The last source changes fastest."""
    listed = list(sources)
    _check_count(math.prod(len(s.probabilities) for s in listed), [s.name for s in listed])
    return [
        (math.prod(p for _, p in each), {s: k for s, (k, _) in zip(listed, each, strict=True)})
        for each in itertools.product(*(enumerate(source.probabilities) for source in listed))
    ]


def substituted(expression: Expression, picks: Picks) -> Expression:
    """With numbers in place of the noise that has been picked."""
    if not picks:
        return expression
    return _total((1.0, _term(key, value, picks)) for key, value in expression.terms.items())


def averaged(expression: Expression) -> Expression:
    """The mean over the noise that is seen after the decision."""
    return _total(
        (chance, _term(monomial, value, picks))
        for monomial, value in expression.terms.items()
        for chance, picks in outcomes_after(Expression({monomial: value}))
    )


def outcomes_after(*expressions: Expression) -> list[tuple[float, Picks]]:
    """The joint outcomes of the noise in these that is seen after the decision."""
    return joint_outcomes(s for s in sources_in(*expressions) if not s.is_seen_before)


def _term(monomial: Monomial, value: float, picks: Picks) -> Terms:
    kept, maxima = [], []
    for factor in monomial:
        if isinstance(factor, Draw) and factor.source in picks:
            value *= float(factor.values[picks[factor.source]])
        elif isinstance(factor, Maximum) and picks:
            maxima.append(factor)
        else:
            kept.append(factor)
    terms: Terms = {tuple(kept): value}
    for factor in maxima:
        pieces = [substituted(Expression(piece), picks) for piece in factor.pieces]
        terms = product(terms, largest(pieces, label(factor)).terms)
    return terms


def _total(parts: Iterable[tuple[float, Terms]]) -> Expression:
    terms: dict[Monomial, float] = {}
    for weight, part in parts:
        for monomial, value in part.items():
            terms[monomial] = terms.get(monomial, 0.0) + weight * value
    return Expression({monomial: value for monomial, value in terms.items() if value != 0})


def _distinct(name: str, values: Any, probabilities: Any) -> tuple[Floats, Floats]:
    """The values that can come, in the order in which they first stand, and their chances."""
    rows = as_floats(values, f"the values of {name}")
    if rows.ndim == 0 or rows.size == 0:
        raise InputError(f"the values of {name} must be a list of numbers, or of rows of numbers")
    chances = np.full(len(rows), 1 / len(rows))
    if probabilities is not None:
        chances = as_probabilities(probabilities, f"the probabilities of {name}")
    if chances.shape != (len(rows),):
        raise InputError(f"{name} has {len(rows)} values, so it needs as many probabilities")
    rows, chances = rows[chances > 0] + 0.0, chances[chances > 0]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    _check_count(len(first), [name])
    order = np.argsort(first)
    return rows[first[order]], np.bincount(which.ravel(), chances)[order].astype(np.float64)


def _check_count(outcomes: int, names: list[str]) -> None:
    if outcomes > MAX_OUTCOMES:
        raise TooLargeError(
            f"the outcomes of {' and '.join(names)} are more than {MAX_OUTCOMES:,}, the limit for "
            "one stage. Use fewer points, or draw some rows of their values with Noise.sample."
        )
