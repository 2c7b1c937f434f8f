"""The states that the options of `reset` choose, and whether they are feasible."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, with_constant
from exactgym.envs.lq.machine import LARGEST
from exactgym.envs.lq.system import System
from exactgym.envs.simulation.states import States, as_indices
from exactgym.errors import InfeasibleError, InputError, TooLargeError
from exactgym.oracle.lq.geometry.feasibility import feasible_states
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.tolerances import FEASIBILITY


def chosen_states(
    system: System, scales: Floats, drawn: States, options: Mapping[str, Any]
) -> States:
    """`drawn` with what the options give, for all episodes or for each, in its place."""
    problem, count = system.problem, len(drawn.stages)
    stages = as_indices(options.get("stage", drawn.stages), "stage", problem.n_stages, count)
    modes = as_indices(options.get("mode", drawn.modes), "mode", problem.n_modes, count)
    states, shape = as_floats(options.get("state", drawn.x), "state"), drawn.x.shape
    if states.shape not in (shape, shape[1:]):
        allowed = f"{shape[1:]} or {shape}" if count > 1 else f"{shape[1:]}"
        raise InputError(
            f"state has shape {states.shape}; it must have shape {allowed}, "
            f"with an entry for each of {', '.join(problem.state_names)}"
        )
    if (np.abs(states) / LARGEST > scales).any():
        raise InputError(f"state has an entry of size {np.abs(states).max():g}, which is too large")
    return States(stages, modes, np.array(np.broadcast_to(states, shape)))


def check_feasible(system: System, scales: Floats, chosen: States) -> None:
    """Refuse a state from which no policy meets the constraints in every scenario."""
    for stage, rows in chosen.groups():
        modes, x = chosen.modes[rows], chosen.x[rows]
        if not (allowed := _allows(system, scales, stage, modes, x)).all():
            row = allowed.argmin()
            state = dict(zip(system.problem.state_names, x[row].tolist(), strict=True))
            raise InfeasibleError(
                f"cannot reset to {state} at stage {stage} in mode {modes[row]}: it is infeasible, "
                "since from there no policy meets the constraints in every scenario"
            )


def _allows(system: System, scales: Floats, stage: int, modes: Ints, x: Floats) -> Bools:
    if (guard := system.bounds.guard) is not None:
        return guard.allows(stage, modes, x)
    if (known := _feasible_sets(system.problem, system.interface.lookahead)) is None:
        low, high = system.interface.state_box or (-np.inf, np.inf)
        slack = FEASIBILITY * scales
        if ((x + slack < np.asarray(low)) | (x - slack > np.asarray(high))).any():
            raise TooLargeError(
                f"{system.name} is too large to tell whether a state that no episode reaches is "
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
