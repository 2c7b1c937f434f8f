"""The final cost and constraints, as the last decision's own: over each of its branches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, as_floats
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.branches import Continuations
from exactgym.oracle.lq.problem.expressions import Expression, as_expression
from exactgym.oracle.lq.problem.maxima import Kink, cost_parts, gathered, highest
from exactgym.oracle.lq.problem.noise import sources_in
from exactgym.oracle.lq.problem.stage_numbers import StageNumbers, constraint_rows
from exactgym.oracle.lq.problem.stages import blaming, checked_constraints
from exactgym.oracle.lq.problem.stiffness import refuse_swallowed


class Ending:
    """What is asked of the state after the last decision."""

    def __init__(self, cost: Any, constraints: Any, states: Sequence[str], modes: int) -> None:
        listed = isinstance(cost, Sequence)
        if listed and len(cost) != modes:
            raise InputError(f"final_cost must be one expression, or one for each of {modes} modes")
        with blaming("final_cost"):
            given = [_certain(as_expression(each)) for each in (cost if listed else [cost])]
            parts = [cost_parts(each.terms, states) for each in given] * (1 if listed else modes)
        self.matrices = as_floats([matrix for matrix, _ in parts], "final_cost")
        self.kinks = [kinks for _, kinks in parts]
        checked = checked_constraints(constraints, "final_constraints")
        with blaming("final_constraints"):
            for constraint in checked:
                _certain(constraint.expression)
            self.inequalities, self.equalities = constraint_rows(checked, states, "a row")

    def added_to(
        self,
        stages: Sequence[StageNumbers],
        last: Continuations,
        discount: float,
        names: Sequence[str],
    ) -> list[StageNumbers]:
        """The last stage in each of the problem's modes, whose branches are `last`."""
        modes, branches, _, width = last.dynamics.shape
        constant = np.broadcast_to(np.eye(width)[-1], (modes, branches, 1, width))
        maps = np.concatenate([last.dynamics[:, :, : len(self.matrices[0]) - 1], constant], axis=2)
        written = last.next_modes // (modes // len(self.matrices))
        weights = discount * last.probabilities
        by_branch = maps.swapaxes(2, 3) @ self.matrices[written] @ maps
        ended = []
        for mode, final in enumerate(np.einsum("lb,lbij->lij", weights, by_branch)):
            stage, live = stages[mode], np.flatnonzero(last.probabilities[mode])
            if final.any():
                refuse_swallowed(final, stage.cost, names)
            kinks = [
                Kink(highest(kink.pieces @ maps[mode, b]), weights[mode, b], *kink[2:])
                for b in live
                for kink in self.kinks[written[mode, b]]
            ]
            cost, kinks = gathered(stage.cost + final, stage.kinks + kinks)
            bounds = [highest(row @ maps[mode, live]) for row in self.inequalities]
            pins = [_agreed(row @ maps[mode, live]) for row in self.equalities]
            ended.append(
                stage._replace(
                    cost=cost,
                    kinks=kinks,
                    inequalities=np.vstack([stage.inequalities, *bounds]),
                    equalities=np.vstack([stage.equalities, *pins]),
                )
            )
        return ended


def _certain(expression: Expression) -> Expression:
    for source in sources_in(expression):
        raise InputError(
            f"the noise {source.name} cannot be used here; put it in the last stage's next_state"
        )
    return expression


def _agreed(rows: Floats) -> Floats:
    """One equality as each branch has it, without repeats."""
    kept = highest(rows)
    if not np.array_equal(kept, -highest(-rows)):
        raise InputError(
            "final_constraints: no action meets an equality for every outcome of the noise after "
            "the last decision. Use inequalities, or a final cost on the gap."
        )
    return kept
