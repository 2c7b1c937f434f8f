"""Writing a problem stage by stage, as equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer
from exactgym.errors import InputError
from exactgym.oracle.problem.chance import as_probabilities
from exactgym.oracle.problem.expressions import Constraint, Expression, Operand, as_expression
from exactgym.oracle.problem.size import check_problem_size
from exactgym.oracle.problem.stiffness import refuse_swallowed


@dataclass(frozen=True, eq=False)
class Outcome:
    """One value of the noise that is seen only after the decision.

    Without a `mode`, the next mode follows the problem's transitions, independently of the noise.
    """

    probability: float
    next_state: Sequence[Operand]
    mode: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One decision in one mode: a quadratic cost, linear constraints and linear dynamics.

    Give `next_state`, or `outcomes` if there is noise. With neither, the state stays as it is.
    """

    cost: Operand = 0.0
    subject_to: Sequence[Constraint] = ()
    next_state: Sequence[Operand] | None = None
    outcomes: Sequence[Outcome] | None = None


class _Compiled(NamedTuple):
    """A `Stage` in numbers. A next mode of -1 follows the transitions."""

    cost: Floats
    inequalities: Floats
    equalities: Floats
    probabilities: Floats
    next_modes: Ints
    dynamics: Floats


def arrays_from_stages(
    states: Sequence[Expression],
    actions: Sequence[Expression],
    stages: Sequence[Stage | Sequence[Stage]],
    transitions: ArrayLike | None,
    final_cost: Operand | Sequence[Operand],
) -> dict[str, Any]:
    """The fields of the `Problem` that `Problem.from_stages` describes."""
    state_names, action_names = _names(states, "states"), _names(actions, "actions")
    if not isinstance(stages, Sequence) or not stages:
        raise InputError("stages must be a list with a Stage, or a list of them, for each decision")
    check_problem_size(len(stages), 1, len(state_names), len(action_names))
    chain = None if transitions is None else as_probabilities(transitions, "transitions")
    listed = [len(stage) for stage in stages if isinstance(stage, Sequence)]
    modes = max([1, *listed]) if chain is None else chain.shape[-1]
    check_problem_size(len(stages), modes, len(state_names), len(action_names))

    compiled, which = _compile_distinct(stages, modes, state_names, action_names)
    table = _Compiled(*(_stack_padded(field) for field in zip(*compiled, strict=True)))
    probabilities, next_modes, outcome = _branches(table, which, chain)
    dynamics = table.dynamics[which[..., None], outcome]
    costs = table.cost[which]
    final = _expected_final_cost(
        final_cost, state_names, probabilities[-1], next_modes[-1], dynamics[-1]
    )
    for mode in np.flatnonzero(final.any(axis=(1, 2))):
        refuse_swallowed(final[mode], costs[-1, mode], state_names + action_names)
    costs[-1] += final
    return {
        "state_names": state_names,
        "action_names": action_names,
        "costs": costs,
        "inequalities": table.inequalities[which],
        "equalities": table.equalities[which],
        "probabilities": probabilities,
        "next_modes": next_modes,
        "dynamics": dynamics,
    }


def _names(variables: Sequence[Expression], what: str) -> tuple[str, ...]:
    if not isinstance(variables, Sequence) or not variables:
        raise InputError(f"{what} must be a list of at least one variable, not {variables!r}")
    return tuple(as_expression(variable).name for variable in variables)


def _compile_distinct(
    stages: Sequence[Stage | Sequence[Stage]],
    modes: int,
    state_names: tuple[str, ...],
    action_names: tuple[str, ...],
) -> tuple[list[_Compiled], Ints]:
    """Compile each `Stage` object once, and say which one applies at each [stage, mode]."""
    compiled: list[_Compiled] = []
    places: dict[Stage, int] = {}
    which = np.empty((len(stages), modes), dtype=np.int64)
    for time, given in enumerate(stages):
        by_mode = given if isinstance(given, Sequence) else [given] * modes
        if len(by_mode) != modes or not all(isinstance(stage, Stage) for stage in by_mode):
            raise InputError(f"stages[{time}] must be one Stage, or one for each of {modes} modes")
        for mode, stage in enumerate(by_mode):
            if stage not in places:
                places[stage] = len(compiled)
                try:
                    compiled.append(_compile(stage, modes, state_names, action_names))
                except InputError as error:
                    raise InputError(f"stage {time}, mode {mode}: {error}") from None
        which[time] = [places[stage] for stage in by_mode]
    return compiled, which


def _compile(
    stage: Stage, modes: int, state_names: tuple[str, ...], action_names: tuple[str, ...]
) -> _Compiled:
    names = state_names + action_names

    def rows(expressions: Sequence[Operand], what: str) -> Floats:
        listed = [as_expression(expression).row(names) for expression in expressions]
        return as_floats(listed, what).reshape(len(listed), len(names) + 1)

    def dynamics(next_state: Sequence[Operand]) -> Floats:
        if not isinstance(next_state, Sequence) or len(next_state) != len(state_names):
            raise InputError(f"next_state must list one entry for each of {', '.join(state_names)}")
        return rows(next_state, "next_state")

    constraints = stage.subject_to
    if not _is_list_of(constraints, Constraint):
        raise InputError(f"subject_to must list constraints such as `u >= 0`, not {constraints!r}")
    outcomes = _outcomes(stage, state_names)
    next_modes = [
        -1 if outcome.mode is None else as_integer(outcome.mode, "an outcome's mode", 0, modes - 1)
        for outcome in outcomes
    ]
    return _Compiled(
        as_floats(as_expression(stage.cost).matrix(names), "cost"),
        rows([c.expression for c in constraints if not c.is_equality], "subject_to"),
        rows([c.expression for c in constraints if c.is_equality], "subject_to"),
        as_probabilities([o.probability for o in outcomes], "the outcomes' probability"),
        np.array(next_modes),
        np.array([dynamics(outcome.next_state) for outcome in outcomes]),
    )


def _outcomes(stage: Stage, state_names: tuple[str, ...]) -> Sequence[Outcome]:
    if stage.outcomes is None:
        unchanged = [Expression({(name,): 1.0}) for name in state_names]
        return [Outcome(1.0, unchanged if stage.next_state is None else stage.next_state)]
    if stage.next_state is not None or not _is_list_of(stage.outcomes, Outcome):
        raise InputError("give either next_state or a list of Outcome as outcomes")
    return stage.outcomes


def _is_list_of(items: object, kind: type) -> bool:
    return isinstance(items, Sequence) and all(isinstance(item, kind) for item in items)


def _stack_padded(arrays: Sequence[Any]) -> Any:
    """Stack arrays that differ in length, filling up with zeros."""
    longest = max(arrays, key=len)
    stacked = np.zeros((len(arrays), *longest.shape), dtype=longest.dtype)
    for place, array in zip(stacked, arrays, strict=True):
        place[: len(array)] = array
    return stacked


def _branches(table: _Compiled, which: Ints, chain: Floats | None) -> tuple[Floats, Ints, Ints]:
    """Each possible pair of outcome and next mode: its probability, next mode and outcome."""
    stages, modes = which.shape
    if chain is not None and chain.shape not in (
        (modes, modes),
        (stages - 1, modes, modes),
        (stages, modes, modes),
    ):
        raise InputError(
            f"transitions has shape {chain.shape}; it must be one {modes} × {modes} matrix, "
            f"or one for each of the {stages - 1} steps between the {stages} stages"
        )
    states, width = table.dynamics.shape[-2:]
    constraints = table.inequalities.shape[1] + table.equalities.shape[1]
    outcomes = table.probabilities.shape[1]
    check_problem_size(1, modes, states, width - states - 1, constraints, outcomes * modes)
    stay = np.eye(modes)
    by_stage = []
    for time in range(stages):
        step = stay
        if chain is not None and (chain.ndim == 2 or time < len(chain)):
            step = chain if chain.ndim == 2 else chain[time]
        forced = table.next_modes[which[time]][..., None]
        moves = np.where(forced < 0, step[:, None, :], forced == np.arange(modes))
        joint = (table.probabilities[which[time]][..., None] * moves).reshape(modes, -1)
        count = int(np.count_nonzero(joint, axis=1).max())
        check_problem_size(stages, modes, states, width - states - 1, constraints, count)
        order = np.argsort(joint == 0, axis=1, kind="stable")[:, :count]
        by_stage.append((np.take_along_axis(joint, order, axis=1).T, order.T.copy()))
    probabilities, order = (_stack_padded(f).swapaxes(1, 2) for f in zip(*by_stage, strict=True))
    return probabilities, order % modes, order // modes


def _expected_final_cost(
    final_cost: Operand | Sequence[Operand],
    state_names: tuple[str, ...],
    probabilities: Floats,
    next_modes: Ints,
    dynamics: Floats,
) -> Floats:
    """The cost of the state after the last decision, as that decision's own cost in each mode."""
    modes, branches, _, width = dynamics.shape
    by_mode = final_cost if isinstance(final_cost, Sequence) else [final_cost] * modes
    if len(by_mode) != modes:
        raise InputError(f"final_cost must be one expression, or one for each of {modes} modes")
    final = as_floats([as_expression(cost).matrix(state_names) for cost in by_mode], "final_cost")
    constant = np.broadcast_to(np.eye(width)[-1], (modes, branches, 1, width))
    maps = np.concatenate([dynamics, constant], axis=2)
    costs = maps.swapaxes(2, 3) @ final[next_modes] @ maps
    return np.einsum("lb,lbij->lij", probabilities, costs)
