"""The simulator, as routines for the machine. One environment, a vector and scoring all run these.

Each routine lists the arrays that it is run on: its ports [N, column], and its rows [row, N].
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.lq.assembler import Assembler
from exactgym.envs.lq.layout import ActionMap, Physics, View, linear
from exactgym.envs.lq.machine import (
    ADD,
    COUNT,
    DIVIDE,
    DRAW,
    FOLD,
    LARGEST,
    LOAD,
    LOWER,
    NEXT_KEY,
    RAISE,
    SET_CASE,
    UNFOLD,
    WRITE,
    Routine,
    expm1,
)
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start

_MOST = float(np.finfo(float).max)


def begin(problem: Problem, start: Start, view: View) -> Routine:
    """Move each key on to the next episode, and draw its start. Rows: x. Ports: the observation."""
    code = Assembler(problem)
    uniform, total, drawn = code.scratch
    chances, shifts = start.mode_probabilities, start.shifts
    if shifts is not None and start.shift_probabilities is not None:
        chances = np.trim_zeros((chances[:, None] * start.shift_probabilities).ravel(), "b")
    code.emit(NEXT_KEY)
    code.emit(DRAW, uniform, k=1)
    code.fill(total, 0.0)
    code.count(total, uniform, (np.cumsum(chances) / chances.sum())[:-1])
    code.emit(SET_CASE, total)
    for x in code.x:
        may_be_zero = start.zero_probabilities[x] > 0
        code.fill(own := drawn if may_be_zero else x, start.low[x])
        if (width := start.high[x] - start.low[x]) > 0:
            code.emit(DRAW, uniform, k=2 + x)
            code.emit(ADD, own, uniform, code.one, width)
        if may_be_zero:
            code.emit(DRAW, uniform, k=2 + len(code.x) + x)
            code.fill(total, 0.0)
            code.count(total, uniform, start.zero_probabilities[x, None])
            code.fill(x, 0.0)
            code.emit(ADD, x, drawn, total)
    if shifts is not None:
        for x in code.x:
            code.add(x, shifts[..., x].reshape(1, -1), code.one)
        code.fill(total, np.arange(len(shifts)).repeat(shifts.shape[1])[None])
        code.emit(SET_CASE, total)
    code.write(code.x)
    _observe(code, view, code.x, 0)
    return code.routine()


def step(
    problem: Problem,
    action_map: ActionMap,
    physics: Physics,
    view: View,
    physical: bool,
    limits: ActionMap | None = None,
) -> Routine:
    """One whole step, with the action clipped to any `limits`. It fails if a number overflows.

    Rows: x, which becomes the next x; u; the cost. Ports: the observation, the agent's action.
    """
    code = Assembler(problem)
    code.read(code.x)
    _map_actions(code, action_map, physical)
    if limits is not None:
        _map_actions(code, limits, physical=True, load=False)
    code.write(code.u, len(code.x))
    _draw(code, problem, uniform := code.registers(1)[0])
    following = _advance(code, physics, uniform, len(code.x) + len(code.u))
    code.write(following)
    _observe(code, view._replace(clock=view.clock[1:]), following, 0)
    return code.routine()


def chance(problem: Problem) -> Routine:
    """Rows: the number in [0, 1) that decides the stage's branch."""
    code = Assembler(problem)
    _draw(code, problem, code.scratch[0])
    code.write(code.scratch[:1])
    return code.routine()


def to_physical(problem: Problem, action_map: ActionMap, physical: bool) -> Routine:
    """Ports: x, the agent's action, and the u that is executed for it."""
    code = Assembler(problem)
    code.load(code.x, 0)
    _map_actions(code, action_map, physical)
    code.store(code.u, 2)
    return code.routine()


def fold(problem: Problem, action_map: ActionMap) -> Routine:
    """Begin to undo `to_physical`, once each action is in range. It fails past a default bound.

    Ports: x and u. Rows: each action's s, then its r. The agent's action is log(1 + s) / r.
    """
    code = Assembler(problem)
    result, is_above, _ = code.scratch
    (wanted,) = code.registers(1)
    code.load(code.x, 0)
    for action, u in enumerate(code.u):
        _span(code, action_map, action)
        code.emit(LOAD, u, 1, action)
        code.clip(u, code.low, code.high)
        code.emit(FOLD, result, u, code.low, _map_numbers(action_map, action))
        code.emit(WRITE, result, b=action)
        down, up = action_map.rates[:, action].T
        code.fill(is_above, 0.0)
        code.emit(COUNT, is_above, u, code.naive)
        code.fill(result, -down)
        code.emit(ADD, result, is_above, code.one, down)  # It cancels exactly; down + up would not.
        code.emit(ADD, result, is_above, code.one, up)
        code.emit(WRITE, result, b=len(code.u) + action)
        if action_map.passable[:, action].any():
            code.emit(LOAD, wanted, 1, action)
            _lift_default_bounds(code, action_map, action, wanted)
            code.clip(wanted, code.low, code.high)
            code.emit(ADD, wanted, u, code.one, -1.0)
            code.check(wanted, 0.0)
    return code.routine()


def ranges(problem: Problem, action_map: ActionMap) -> Routine:
    """Ports: x, u, and each action's lowest, highest and naive value in turn."""
    code = Assembler(problem)
    code.load(code.x, 0)
    code.load(code.u, 1)
    for action in range(len(code.u)):
        _span(code, action_map, action)
        code.store(range(code.low, code.naive + 1), 2, 3 * action)
    return code.routine()


def advance(problem: Problem, physics: Physics) -> Routine:
    """Move the modes on. It fails if a result is not finite.

    Ports: x, u and the next x. Rows: the number that decides chance, which becomes the cost.
    """
    code = Assembler(problem)
    code.load(code.x, 0)
    code.load(code.u, 1)
    code.read(uniform := code.registers(1))
    following = _advance(code, physics, uniform[0], 0)
    for x in following:
        code.check(x)
    code.store(following, 2)
    return code.routine()


def observe(problem: Problem, view: View) -> Routine:
    """Ports: x and the observation. It fails if a scaled state passes `LARGEST`."""
    code = Assembler(problem)
    code.load(code.x, 0)
    _observe(code, view, code.x, 1)
    return code.routine()


def _span(code: Assembler, action_map: ActionMap, action: int) -> None:
    """Set the range of one action, given those before it."""
    count = action_map.bounds.shared.shape[1] // len(code.u)
    first, last = action * count, (action + 1) * count - 1
    code.extreme(RAISE, code.low, action_map.bounds, range(first, last, 2))
    code.extreme(LOWER, code.high, action_map.bounds, range(first + 1, last, 2))
    # They cross by rounding, or where a default bound must give way to a true bound.
    if (is_open := action_map.open_below[:, action]).any():
        code.fill(ceiling := code.scratch[0], np.where(is_open, 0.0, np.inf))
        code.emit(ADD, ceiling, code.high, code.one)
        code.emit(LOWER, code.low, ceiling)
    code.emit(RAISE, code.high, code.low)
    code.evaluate(code.naive, action_map.bounds, last)
    code.clip(code.naive, code.low, code.high)


def _map_actions(code: Assembler, action_map: ActionMap, physical: bool, load: bool = True) -> None:
    for action, u in enumerate(code.u):
        _span(code, action_map, action)
        if load:
            code.emit(LOAD, u, 1, action)
        if not physical:
            code.emit(UNFOLD, u, 0, code.low, _map_numbers(action_map, action))
        elif action_map.passable[:, action].any():
            _lift_default_bounds(code, action_map, action, u)
        code.clip(u, code.low, code.high)


def _map_numbers(action_map: ActionMap, action: int) -> Floats:
    rates = action_map.rates[:, action]
    return np.hstack([expm1(rates), rates])


def _lift_default_bounds(code: Assembler, action_map: ActionMap, action: int, u: int) -> None:
    """Lift the default bounds for a finite u. An infinite one asks for the range's end."""
    is_finite = code.scratch[0]
    code.fill(is_finite, -1.0)
    code.count(is_finite, u, np.array([-_MOST]))
    code.fill(most := code.scratch[1], _MOST)
    code.emit(COUNT, is_finite, most, u)
    code.add(code.low, np.where(action_map.passable[:, action, 0], -_MOST, 0.0), is_finite)
    code.add(code.high, np.where(action_map.passable[:, action, 1], _MOST, 0.0), is_finite)


def _draw(code: Assembler, problem: Problem, to: int) -> None:
    code.emit(DRAW, to, k=2 + 2 * problem.n_states + np.arange(problem.n_stages))


def _advance(code: Assembler, physics: Physics, uniform: int, row: int) -> range:
    """Write the cost to this row, and move the modes on. Returns the registers of the next x."""
    _, term, total = code.scratch
    code.fill(total, 0.0)
    present = np.asarray(physics.costs.shared.any(axis=2))
    for variable in np.flatnonzero(present.any(axis=0)).tolist():
        code.evaluate(term, physics.costs, variable)
        code.emit(ADD, total, variable, term, present[:, variable])
    if len(physics.squared):
        code.fill(maxima := code.registers(1)[0], 0.0)
        for pieces, squared in zip(np.moveaxis(physics.pieces, 2, 0), physics.squared, strict=True):
            code.extreme(RAISE, term, linear(pieces), range(pieces.shape[2]))
            code.emit(ADD, maxima, term, term if squared else code.one)
        code.emit(ADD, total, maxima, code.one)
    code.check(total)
    code.emit(WRITE, total, b=row)
    # From here to the next mode, an episode's case is mode · branches + branch.
    _, modes, branches = physics.cumulative.shape
    code.fill(total, branches * np.arange(modes)[None])
    code.count(total, uniform, physics.cumulative[..., :-1])
    code.emit(SET_CASE, total)
    following = code.registers(len(code.x))
    for state, x in enumerate(following):
        code.evaluate(x, physics.dynamics, state)
    code.fill(total, physics.next_modes)
    code.emit(SET_CASE, total)
    return following


def _observe(code: Assembler, view: View, states: range, port: int) -> None:
    known = [*view.clock.T, *view.modes.T[:, None]]
    entries = code.registers(len(known) + len(states) + len(view.features))
    for entry, numbers in zip(entries, known, strict=False):
        code.fill(entry, numbers)
    for entry, x, scale in zip(entries[len(known) :], states, view.scales, strict=False):
        code.emit(DIVIDE, entry, x, k=scale)
        code.check(entry, LARGEST)
    for entry, feature in zip(entries[len(known) + len(states) :], view.features, strict=True):
        code.fill(entry, feature[-1])
        for x, weight in zip(states, feature[:-1], strict=True):
            code.emit(ADD, entry, x, code.one, weight)
    code.store(entries, port)
