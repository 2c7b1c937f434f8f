"""One `Stage` on its way to numbers: first without the noise seen after it, then as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.expressions import (
    Constraint,
    Expression,
    as_expression,
    largest,
    variables,
)
from exactgym.oracle.lq.problem.maxima import Kink, cost_parts, pieces_of
from exactgym.oracle.lq.problem.noise import (
    Picks,
    averaged,
    outcomes_after,
    sources_in,
    substituted,
)
from exactgym.oracle.lq.problem.stages import Outcome, Stage
from exactgym.oracle.lq.problem.terms import Draw, draws_in


class StageNumbers(NamedTuple):
    """A stage in one mode. A next mode of -1 follows the transitions."""

    cost: Floats
    kinks: list[Kink]
    inequalities: Floats
    equalities: Floats
    probabilities: Floats
    next_modes: Ints
    dynamics: Floats

    @property
    def rows(self) -> Floats:
        """Every linear function of z that the stage reads."""
        parts = [self.cost, self.inequalities, self.equalities, *self.dynamics]
        return np.vstack([*parts, *(kink.pieces for kink in self.kinks)])


class StageEquations(NamedTuple):
    """A stage in one mode, whose only noise is seen before the decision."""

    cost: Expression
    constraints: list[Constraint]
    probabilities: Floats
    next_modes: Ints
    next_states: list[list[Expression]]

    @classmethod
    def of(cls, stage: Stage, states: Sequence[str], modes: int) -> StageEquations:
        given = _outcomes(stage, states)
        cost, constraints = as_expression(stage.cost), list(stage.subject_to)
        chances = as_probabilities([o.probability for o in given], "the outcomes' probability")
        moves = [
            -1 if each.mode is None else as_integer(each.mode, "an outcome's mode", 0, modes - 1)
            for each in given
        ]
        own = cls(cost, constraints, chances, np.array(moves), [o.next_state for o in given])
        if all(source.is_seen_before for source in sources_in(cost, *own.linear)):
            return own
        branches = [
            (chance * share, move, [substituted(entry, picks) for entry in entries])
            for chance, move, entries in zip(chances, moves, own.next_states, strict=True)
            for share, picks in outcomes_after(*entries)
        ]
        shares, moves, next_states = map(list, zip(*branches, strict=True))
        robust = list(map(_for_every_outcome, constraints))
        return cls(averaged(cost), robust, np.array(shares), np.array(moves), next_states)

    @property
    def linear(self) -> list[Expression]:
        """All its expressions but the cost."""
        entries = [entry for next_state in self.next_states for entry in next_state]
        return [constraint.expression for constraint in self.constraints] + entries

    @property
    def draws(self) -> list[Draw]:
        return sorted(draws_in(self.cost.terms, *(each.terms for each in self.linear)), key=_order)

    def given(self, picks: Picks) -> StageEquations:
        """With numbers in place of the noise that has been picked."""
        return self._replace(
            cost=substituted(self.cost, picks),
            constraints=[
                Constraint(substituted(c.expression, picks), c.is_equality)
                for c in self.constraints
            ],
            next_states=[[substituted(e, picks) for e in entries] for entries in self.next_states],
        )

    def in_numbers(self, names: Sequence[str]) -> StageNumbers:
        """As arrays in z, which holds the named variables and noise and then 1."""
        matrix, kinks = cost_parts(self.cost.terms, names)
        dynamics = [[entry.row(names) for entry in entries] for entries in self.next_states]
        return StageNumbers(
            as_floats(matrix, "cost"),
            kinks,
            *constraint_rows(self.constraints, names, "subject_to"),
            self.probabilities,
            self.next_modes,
            as_floats(dynamics, "next_state"),
        )


def constraint_rows(
    constraints: Sequence[Constraint], names: Sequence[str], what: str
) -> tuple[Floats, Floats]:
    """The inequalities and the equalities. An infinite bound is no bound."""

    def rows(is_equality: bool) -> Floats:
        chosen = (c.expression.terms for c in constraints if c.is_equality == is_equality)
        listed = [row for terms in chosen for row in pieces_of(terms, names)]
        kept = [row for row in listed if is_equality or row[-1] != -np.inf]
        return as_floats(kept, what).reshape(len(kept), len(names) + 1)

    return rows(False), rows(True)


def _outcomes(stage: Stage, states: Sequence[str]) -> Sequence[Outcome]:
    outcomes = stage.outcomes
    if outcomes is None:
        outcomes = [
            Outcome(1, variables(*states) if stage.next_state is None else stage.next_state)
        ]
    elif stage.next_state is not None or not (
        isinstance(outcomes, Sequence) and all(isinstance(each, Outcome) for each in outcomes)
    ):
        raise InputError("give either next_state or a list of Outcome as outcomes")
    if any(len(outcome.next_state) != len(states) for outcome in outcomes):
        raise InputError(f"next_state must list one entry for each of {', '.join(states)}")
    return outcomes


def _for_every_outcome(constraint: Constraint) -> Constraint:
    expression = constraint.expression
    cases = [substituted(expression, picks) for _, picks in outcomes_after(expression)]
    if len(cases) == 1 or expression.terms.get(()) == -np.inf:
        return Constraint(cases[0], constraint.is_equality)
    return Constraint(largest(cases, f"{expression} <= 0"), is_equality=False)


def _order(draw: Draw) -> tuple[str, int, str]:
    """By source, and w[2] before w[10]."""
    return draw.source.name, len(draw), draw
