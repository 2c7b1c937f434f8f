"""`exactgym solve`."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from exactgym._support.arrays import as_floats
from exactgym._support.clock import clock
from exactgym._support.formatting import at_most, between, counted, within
from exactgym._support.literals import parse_value
from exactgym.cli.options import (
    PICTURE_SUFFIXES,
    AsJson,
    Force,
    Settings,
    Target,
    arguments_for,
    check_distinct,
    check_output,
    is_problem_file,
    task_from,
)
from exactgym.cli.output import FAILED, REFUSED, fields, named, show, stop
from exactgym.cli.running import logger, working
from exactgym.errors import InputError, NotApplicableError

if TYPE_CHECKING:
    from exactgym.envs.lq.task import Task
    from exactgym.oracle.lq.problem import Problem
    from exactgym.oracle.lq.solution import Solution


def solve(
    target: Target,
    settings: Settings = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, partition, tree or cuts.")
    ] = "auto",
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Accept this error, relative to the optimal cost."),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Cuts then stop, and an exact method gives up."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Chooses the paths of cuts.")] = 0,
    max_regions: Annotated[
        int | None, typer.Option(metavar="N", help="The most regions at one stage and mode.")
    ] = None,
    max_memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="The most memory, such as 8GB.")
    ] = None,
    cache: Annotated[bool, typer.Option(help="Use the cache of solutions.")] = True,
    resume: Annotated[bool, typer.Option(help="Go on from the work in the cache.")] = True,
    state: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Show the value and action at this state, not the start."
        ),
    ] = None,
    stage: Annotated[int, typer.Option(metavar="N", help="The stage of that state.")] = 0,
    mode: Annotated[int | None, typer.Option(metavar="N", help="The mode of that state.")] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the solution, with no use of the solver.")
    ] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the problem as .toml or .json.")
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the solution.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the bounds of cuts closing: .png, .pdf or .svg."),
    ] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the optimal cost and policy.

    \b
    Examples:
      exactgym solve LOB-v0 --set volatility=3 --verify
      exactgym solve LOB-v0 --stage 4 --mode 5 --state 6000,2.5
      exactgym solve InventoryLong-v0 --set orders=30 --method cuts --time-limit 10
      exactgym solve Electricity-v0 --export model.toml
    """
    began = clock()
    with working():
        from exactgym.cli import solve_finite
        from exactgym.envs.lookup import solve as solve_task
        from exactgym.oracle.finite.problem import FiniteProblem
        from exactgym.oracle.finite.solution import FiniteSolution
        from exactgym.oracle.lq import effort
        from exactgym.oracle.lq.problem.file import write_problem

        for path in filter(None, (export, save)):
            check_output(path, force)
        if plot:
            check_output(plot, force, PICTURE_SUFFIXES)
        check_distinct([("--export", export), ("--save", save), ("--plot", plot)])
        subject, problem = _subject(target, settings)
        flags = {"--export": export, "--plot": plot, "--verify": verify, "--mode": mode is not None}
        if isinstance(problem, FiniteProblem) and any(flags.values()):
            raise InputError(f"{next(filter(flags.get, flags))} does not apply to a finite problem")
        if export:
            write_problem(problem, export, overwrite=force)
            logger.info("Wrote the problem to %s.", export)
        memory = None if max_memory is None else _bytes(max_memory)
        given = {"tolerance": tolerance, "max_regions": max_regions, "max_memory": memory}
        given |= {"time_limit": time_limit, "seed": seed}
        options: dict[str, Any] = {key: it for key, it in given.items() if it is not None}
        with effort.time_limit(time_limit, since=began):
            solution = solve_task(subject, method=method, cache=cache, resume=resume, **options)
        if save:
            solution.save(save, overwrite=force)
            logger.info("Wrote the solution to %s.", save)
        no_plot = _plot(solution, plot, force) if plot else ""
        if isinstance(solution, FiniteSolution):
            data = {"env": target, **solve_finite.summary(solution, stage, state)}
            lines = solve_finite.lines(data)
        else:
            data = {"env": target, **_summary(solution), "at": _query(solution, stage, mode, state)}
            data["verification"] = _verification(solution) if verify else None
            lines = _lines(data)
    show(as_json, data, fields(lines))
    if verify and not data["verification"]["passed"]:
        stop("The solution has failed its verification. Do not use it.", FAILED)
    if no_plot:
        stop(f"Error: {plot} was not written: {no_plot}", REFUSED)


def _plot(solution: Solution, path: Path, force: bool) -> str:
    """Write the picture, or say why there is none. The solve's result is shown either way."""
    from exactgym.experiments.plots.bounds import at_column_width
    from exactgym.experiments.report.style import write_picture

    try:
        write_picture(path, at_column_width, solution, overwrite=force, small=True)
    except NotApplicableError as error:
        return str(error)
    logger.info("Wrote %s.", path)
    return ""


def _subject(target: str, settings: list[str] | None) -> tuple[Task | Problem, Any]:
    """What to solve. A file need not make an environment: it may have no start."""
    from exactgym.oracle.lq.problem.file import read_problem

    arguments = arguments_for([target], settings)
    if is_problem_file(target) and arguments.keys() <= {"parameters"}:
        problem = read_problem(target, **arguments)
        return problem, problem
    task = task_from(target, settings)
    return task, task.problem


def _bytes(size: str) -> int:
    from pydantic import ByteSize, TypeAdapter, ValidationError

    try:
        return int(TypeAdapter(ByteSize).validate_python(parse_value(size)))
    except (ValidationError, OverflowError):
        raise InputError(f"--max-memory takes a size such as 8GB or 8e9, not {size!r}") from None


def _summary(solution: Solution) -> dict[str, Any]:
    from exactgym.oracle.lq.solution import bracket_of, optimum_of

    problem, bracket = solution.problem, bracket_of(solution)
    cost, interval = (None, None) if problem.start is None else optimum_of(solution)
    return {
        "stages": problem.n_stages,
        "modes": problem.n_modes,
        "states": problem.state_names,
        "actions": problem.action_names,
        "method": solution.method,
        "exact": solution.exact,
        "error_bound": solution.error_bound,
        "upper_is_proven": None if bracket is None else solution.upper_is_proven,
        "optimal_cost": cost,
        "optimal_interval": interval,
    }


def _query(
    solution: Solution, stage: int, mode: int | None, state: str | None
) -> dict[str, Any] | None:
    """The value and action at the given place, where the start fills in what is not given."""
    problem, start = solution.problem, solution.problem.start
    x = None if start is None or stage else start.state
    if state is not None:
        x = np.ravel(as_floats(parse_value(state), "--state"))
    modes = range(problem.n_modes) if start is None or stage else start.modes.tolist()
    chosen = modes[0] if mode is None and len(modes) == 1 else mode
    if x is None or chosen is None:
        if state is None and mode is None and stage == 0:
            return None
        if x is None:
            raise InputError(f"give --state too, as {','.join(problem.state_names)}")
        raise InputError(f"give --mode too: an index from 0 to {problem.n_modes - 1}")
    value = solution.value(stage, chosen, x)
    action = solution.action(stage, chosen, x).tolist() if math.isfinite(value) else None
    return {"stage": stage, "mode": chosen, "state": x.tolist(), "value": value, "action": action}


def _verification(solution: Solution) -> dict[str, Any]:
    found = solution.verify()
    return asdict(found) | {"passed": bool(found.passed)}


def _lines(data: dict[str, Any]) -> dict[str, str | None]:
    bound = data["error_bound"]
    accuracy = f"every value proven to within {at_most(bound)}" if bound else "exact"
    optimum = _optimal_cost(data["optimal_cost"], data["optimal_interval"], bound)
    if math.isinf(bound):
        accuracy = "not exact: values are lower bounds, and actions only near the optimal ones"
        estimate = "the lower proven; the upper an estimate, which can miss a rare loss"
        how = "both proven" if data["upper_is_proven"] else estimate
        if math.isfinite(data["optimal_cost"]):
            optimum = f"{between(data['optimal_interval'])} ({how})"
    sizes = counted(data["stages"], "stage"), counted(data["modes"], "mode")
    lines: dict[str, str | None] = {
        "problem": f"{data['env']}: {', '.join(sizes)}",
        "solution": f"{data['method']}, {accuracy}",
        "optimal cost": optimum,
    }
    if at := data["at"]:
        lines["at"] = _place(at, data["states"])
        how = "at least " if math.isinf(bound) and math.isfinite(at["value"]) else ""
        lines["  value"] = f"{how}{at['value']:.12g}"
        lines["  action"] = named(data["actions"], at["action"]) if at["action"] else "infeasible"
    else:
        lines["policy"] = "--state and --mode show the value and the action at one place"
    if check := data["verification"]:
        verdict = "passed" if check["passed"] else "FAILED"
        lines["verification"] = f"{verdict}; the worst residual is {check['worst_residual']:.2g}"
        if check["of_bounds"]:
            how = "hold" if check["passed"] else f"are off by {check['worst_residual']:.2g}"
            lines["verification"] = f"{verdict}; on fresh episodes the bounds {how}"
        if not (check["of_bounds"] and check["passed"]):
            lines["  worst at"] = _place(check, data["states"])
    return lines


def _optimal_cost(cost: float | None, interval: tuple[float, float], bound: float) -> str:
    if cost is None:
        return "depends on the state, and the problem has no start"
    if cost == math.inf:
        return "infinite: an episode can start where no policy meets the constraints"
    low, high = interval
    if low == high:
        return f"{cost:.12g}"
    proven = (low, high) == (cost - bound, cost + bound)
    return f"{within(cost, interval)} ({'proven' if proven else '95%, over sampled starts'})"


def _place(place: dict[str, Any], names: tuple[str, ...]) -> str:
    return f"stage {place['stage']}, mode {place['mode']}, {named(names, place['state'])}"
