"""What `exactgym solve` shows of a finite problem."""

from typing import Any

import numpy as np

from exactgym._support.arrays import as_floats
from exactgym._support.formatting import between, counted
from exactgym._support.literals import parse_value
from exactgym.cli.output import named
from exactgym.errors import InputError
from exactgym.oracle.finite.problem import tables_of
from exactgym.oracle.finite.solution import FiniteSolution


def summary(solution: FiniteSolution, stage: int, state: str | None) -> dict[str, Any]:
    """With the value and action at the given state, or at the start if that is one state."""
    problem, tables = solution.problem, tables_of(solution.problem)
    place: Any = None
    if state is not None:
        place = np.ravel(as_floats(parse_value(state), "--state"))
    elif stage:
        raise InputError(f"give --state too, as {','.join(problem.states)}")
    elif len(tables.start_states) == 1:
        place = tables.states.integers(tables.start_states[0])
    at = None
    if place is not None:
        value, action = solution.value(place, stage), solution.action(place, stage).tolist()
        at = {"stage": stage, "state": place.astype(int).tolist(), "value": value, "action": action}
    return {
        "stages": problem.horizon,
        "discount": problem.discount,
        "state_count": tables.states.count,
        "action_count": len(tables.choices),
        "states": tables.states.names,
        "actions": tables.actions.names,
        "hidden": problem.hidden,
        "method": solution.method,
        "exact": solution.exact,
        "error_bound": solution.error_bound,
        "upper_is_proven": solution.upper_is_proven,
        "optimal_cost": sum(solution.bounds) / 2,
        "optimal_interval": solution.bounds,
        "at": at,
    }


def lines(data: dict[str, Any]) -> dict[str, str | None]:
    is_average = data["stages"] is None and data["discount"] == 1
    parts = [counted(data["state_count"], "state"), counted(data["action_count"], "action")]
    parts.append(counted(data["stages"], "stage") if data["stages"] else "no last stage")
    if data["discount"] < 1:
        parts.append(f"discount {data['discount']}")
    parts += [f"{name} hidden" for name in data["hidden"]]
    optimum = f"{data['optimal_cost']:.9g}"
    if not data["exact"]:
        optimum = f"{between(data['optimal_interval'])} (both proven)"
    shown: dict[str, str | None] = {
        "problem": f"{data['env']}: {', '.join(parts)}",
        "solution": f"{data['method']}, {'exact' if data['exact'] else 'not exact'}",
        "optimal cost per step" if is_average else "optimal cost": optimum,
    }
    if (at := data["at"]) is None:
        return shown | {"policy": "--state shows the value and the action at one place"}
    stage = f"stage {at['stage']}, " if data["stages"] else ""
    shown["at"] = stage + named(data["states"], at["state"])
    shown["  relative value" if is_average else "  value"] = f"{at['value']:.9g}"
    return shown | {"  action": named(data["actions"], at["action"])}
