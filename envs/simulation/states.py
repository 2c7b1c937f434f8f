"""Where episodes stand, and the options of `reset` that choose it."""

import functools
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, as_integer, with_constant
from exactgym.envs.lq.machine import LARGEST
from exactgym.envs.lq.task import Task
from exactgym.errors import InfeasibleError, InputError, TooLargeError
from exactgym.oracle.lq.geometry.feasibility import feasible_states
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.tolerances import FEASIBILITY

_OPTIONS = ("stage", "mode", "state")


class Places(NamedTuple):
    """Where N episodes stand. One that has ended is at the stage `n_stages`."""

    stages: Ints
    modes: Ints
    states: Floats
    """[N, states]"""

    def rows(self, chosen: Bools | Ints) -> "Places":
        return Places(self.stages[chosen], self.modes[chosen], self.states[chosen])

    def groups(self) -> list[tuple[int, slice | Ints]]:
        """As `rows_by_stage`, but with a slice, which copies nothing, if all are in step."""
        stages = self.stages
        if len(stages) and (stages == stages[0]).all():
            return [(int(stages[0]), slice(None))]
        return [*rows_by_stage(stages)]


def rows_by_stage(stages: Ints) -> list[tuple[int, Ints]]:
    """Each stage that is present, with its rows."""
    return [(stage, np.flatnonzero(stages == stage)) for stage in np.unique(stages).tolist()]


def place_options(options: Any, *others: str) -> dict[str, Any]:
    """Those of `reset`'s options that choose a place. Any but these and `others` are refused."""
    if options and (not isinstance(options, Mapping) or options.keys() - {*_OPTIONS, *others}):
        allowed = ", ".join(name for name in (*_OPTIONS, *others) if name != "minari_autoseed")
        raise InputError(
            f"reset takes a dictionary with the options {allowed}, not {reprlib.repr(options)}. "
            "A model's arguments go to gym.make."
        )
    return {name: options[name] for name in _OPTIONS if name in options} if options else {}


def chosen_places(task: Task, drawn: Places, options: Mapping[str, Any]) -> Places:
    """`drawn` with what the options give, for all episodes or for each, in its place."""
    problem, count = task.problem, len(drawn.stages)
    stages = _indices(options.get("stage", drawn.stages), "stage", problem.n_stages, count)
    modes = _indices(options.get("mode", drawn.modes), "mode", problem.n_modes, count)
    states, shape = as_floats(options.get("state", drawn.states), "state"), drawn.states.shape
    if states.shape not in (shape, shape[1:]):
        raise InputError(
            f"state has shape {states.shape}; it must have shape {shape[1:]}"
            + f" or {shape}" * (count > 1)
            + f", with an entry for each of {', '.join(problem.state_names)}"
        )
    if (np.abs(states) / LARGEST > task.view.scales).any():
        raise InputError(f"state has an entry of size {np.abs(states).max():g}, which is too large")
    return Places(stages, modes, np.array(np.broadcast_to(states, shape)))


def check_feasible(task: Task, places: Places) -> None:
    """Refuse a place from which no policy meets the constraints in every scenario."""
    for stage, rows in places.groups():
        modes, x = places.modes[rows], places.states[rows]
        task.observe(stage, modes, x)  # It refuses a state that the observations cannot hold.
        if not (allowed := _allows(task, stage, modes, x)).all():
            row = allowed.argmin()
            state = dict(zip(task.problem.state_names, x[row].tolist(), strict=True))
            raise InfeasibleError(
                f"cannot reset to {state} at stage {stage} in mode {modes[row]}: it is infeasible, "
                "since from there no policy meets the constraints in every scenario"
            )


def _indices(given: Any, name: str, limit: int, count: int) -> Ints:
    if not isinstance(given, list | tuple | range | np.ndarray):
        return np.full(count, as_integer(given, name, 0, limit - 1))
    if as_floats(given, name).shape not in ((), (count,)):
        each = f", or one for each of the {count} sub-environments" * (count > 1)
        raise InputError(f"{name} must be one integer{each}, not {reprlib.repr(given)}")
    indices = np.broadcast_to(given, count)
    for index in np.unique(indices).tolist():
        as_integer(index, name, 0, limit - 1)
    return indices.astype(np.int64)


def _allows(task: Task, stage: int, modes: Ints, x: Floats) -> Bools:
    if (guard := task.bounds.guard) is not None:
        return guard.allows(stage, modes, x)
    if (known := _feasible_sets(task.problem, task.interface.lookahead)) is None:
        low, high = task.interface.state_box or (-np.inf, np.inf)
        slack = FEASIBILITY * task.view.scales
        if ((x + slack < np.asarray(low)) | (x - slack > np.asarray(high))).any():
            raise TooLargeError(
                f"{task.name} is too large to tell whether a state that no episode reaches is "
                f"feasible. Keep the state between {low} and {high}."
            )
        return np.ones(len(x), dtype=bool)
    # As the oracle judges a state, but with half its tolerance, so that it can value this one.
    (sets, units), allowed = known, np.empty(len(x), dtype=bool)
    for mode in np.unique(modes).tolist():
        rows, y = sets[stage][mode] * units, with_constant(x[modes == mode]) / units
        slack = FEASIBILITY / 2 * np.outer(np.abs(y).max(axis=1), np.linalg.norm(rows, axis=1))
        allowed[modes == mode] = (y @ rows.T <= slack).all(axis=1)
    return allowed


@functools.lru_cache(maxsize=8)
def _feasible_sets(problem: Problem, patient: bool) -> tuple[list[list[Floats]], Floats] | None:
    """`feasible_states` with the units of (x, 1), or None if it gives up."""
    units = np.append(natural_units(problem).states, 1.0)
    try:
        return feasible_states(problem), units
    except TooLargeError:
        return (feasible_states(problem, patient=True), units) if patient else None
