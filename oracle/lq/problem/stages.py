"""Writing a problem stage by stage, as equations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import Constraint, Expression, as_expression
from exactgym.oracle.lq.problem.maxima import cost_parts, pieces_of
from exactgym.oracle.lq.problem.noise import (
    averaged,
    joint_outcomes,
    outcomes_after,
    sources_in,
    substituted,
)
from exactgym.oracle.lq.problem.terms import Draw, Maximum, Terms, degree, factors_in, label
from exactgym.oracle.lq.problem.vectors import flattened


@dataclass(frozen=True, eq=False)
class Outcome:
    """One value of the noise that is seen only after the decision.

    Without a `mode`, the next mode follows the problem's transitions, independently of the noise.

    Args:
        probability: Its chance.
        next_state: An entry for each state.
        mode: The next mode, if this outcome decides it.

    Example:
        >>> x, u = exactgym.variables("x", "u")
        >>> shocks = [exactgym.Outcome(0.9, [x + u]), exactgym.Outcome(0.1, [x + u - 5])]
        >>> stage = exactgym.Stage(cost=x**2 + u**2, outcomes=shocks)
    """

    probability: float
    next_state: Any
    mode: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "next_state", _next_state(self.next_state))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One decision in one mode: its cost, its constraints and its linear dynamics.

    Any of them may hold `Noise`. Lists may hold vectors and other lists, and are flattened.

    Args:
        cost: A quadratic, plus any convex use of `abs`, `maximum` and `minimum`.
        subject_to: Linear constraints. An inequality may have those three on its convex side.
        next_state: An entry for each state. By default the state stays as it is.
        outcomes: In place of `next_state`, a list of `Outcome`.

    Example:
        >>> stock, order = exactgym.variables("stock", "order")
        >>> day = exactgym.Stage(
        ...     cost=order**2 + abs(stock - 3),
        ...     subject_to=[order >= 0, order <= 5],
        ...     next_state=[stock + order - 3],
        ... )
    """

    cost: Any = 0.0
    subject_to: Any = ()
    next_state: Any = None
    outcomes: Sequence[Outcome] | None = None

    def __post_init__(self) -> None:
        with blaming("cost"):
            check_cost(as_expression(self.cost))
        object.__setattr__(self, "subject_to", checked_constraints(self.subject_to, "subject_to"))
        if self.next_state is not None:
            object.__setattr__(self, "next_state", _next_state(self.next_state))


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Begin the message of an `InputError` from the block with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_cost(cost: Expression) -> None:
    """Refuse a cost whose maxima are not convex."""
    kinked = {key: value for key, value in cost.terms.items() if _maxima({key: value})}
    for terms, names in _cases(averaged(Expression(kinked))):
        cost_parts(terms, names)


def checked_constraints(given: Any, what: str) -> tuple[Constraint, ...]:
    """A flat list, of which each constraint leaves a convex set."""
    constraints = tuple(flattened(given))
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(f"{what} must list constraints such as `u >= 0`, not {constraint!r}")
        with blaming(what):
            check_constraint(constraint)
    return constraints


def check_constraint(constraint: Constraint) -> None:
    expression = constraint.expression
    check_linear(expression, "an equality" if constraint.is_equality else None)
    if constraint.is_equality:
        for source in sources_in(expression):
            if not source.is_seen_before:
                raise InputError(
                    f"no action meets an equality for every value of {source.name}, which is seen "
                    'after the decision. Use seen="before", an inequality, or a cost on the gap.'
                )
    elif _maxima(expression.terms):
        for _, picks in outcomes_after(expression):
            for terms, names in _cases(substituted(expression, picks)):
                pieces_of(terms, names)


def check_linear(expression: Expression, without_maxima: str | None) -> None:
    """Refuse products of variables; and maxima too, given the name of a place that has none."""
    if degree(expression.terms) > 1:
        held = "*".join(map(label, max(expression.terms, key=lambda key: degree([key]))))
        raise InputError(f"{expression} must be linear, but holds {held}")
    if without_maxima and (maxima := _maxima(expression.terms)):
        raise InputError(
            f"{without_maxima} must be linear, but holds {label(maxima[0]).lstrip('-')}. Give "
            "that quantity an action of its own, such as a spill or a sale, with inequalities."
        )


def _next_state(given: Any) -> tuple[Expression, ...]:
    with blaming("next_state"):
        entries = tuple(map(as_expression, flattened(given)))
        for entry in entries:
            check_linear(entry, "the next state")
    return entries


def _maxima(terms: Terms) -> list[Maximum]:
    return [factor for monomial in terms for factor in monomial if isinstance(factor, Maximum)]


def _cases(expression: Expression) -> Iterator[tuple[Terms, list[str]]]:
    """For each value of the noise that multiplies something: the terms, and the names in them."""
    inner = [p for f in factors_in(expression.terms) if isinstance(f, Maximum) for p in f.pieces]
    products = [key for terms in (expression.terms, *inner) for key in terms if len(key) > 1]
    sources = {f.source: None for key in products for f in key if isinstance(f, Draw)}
    for _, picks in joint_outcomes(sources):
        terms = substituted(expression, picks).terms
        yield terms, sorted({f for f in factors_in(terms) if not isinstance(f, Maximum)})
