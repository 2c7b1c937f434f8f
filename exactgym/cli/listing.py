"""`exactgym list`."""

import json
from typing import Annotated, Any

import typer

from exactgym.cli.options import AsJson, Settings, is_problem_file, parameters_in, task_from
from exactgym.cli.output import fields, show
from exactgym.cli.running import working
from exactgym.envs.registry import IDS, OWN_IDS, manual, model_class, summary, without_namespace
from exactgym.errors import InputError
from exactgym.experiments.tables import Table


def list_environments(
    target: Annotated[
        str | None,
        typer.Argument(metavar="ID", help="An id, task file, problem file or file.py:name."),
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """List the environments, or describe one and its arguments."""
    with working():
        if target is None and settings:
            raise InputError("--set needs an id or a problem file to apply to")
        data, parts = _catalogue() if target is None else _description(target, settings)
    show(as_json, data, *parts)


def _catalogue() -> tuple[dict[str, Any], list[str | Table]]:
    summaries = {name: summary(name) for name in IDS}
    data = {"environments": [{"id": name, "summary": text} for name, text in summaries.items()]}
    hint = (
        "`exactgym list ID` describes one. In Gymnasium, an id begins with exactgym/.\n"
        "Family-v0 draws one of several instances of any of them at each reset."
    )
    return data, [Table(["id", "task"], list(summaries.items())), hint]


def _description(
    target: str, settings: list[str] | None
) -> tuple[dict[str, Any], list[str | Table]]:
    if (name := without_namespace(target)) in OWN_IDS and not settings:
        return {"id": name, "manual": manual(name)}, [manual(name)]
    from exactgym.envs.fitting.task_file import FittedTask, is_task_file
    from exactgym.envs.models.python_file import is_python_name

    task = task_from(target, settings)
    problem = task.problem
    data: dict[str, Any] = {
        "id": task.name,
        **_sizes(task),
        "states": problem.state_names,
        "actions": problem.action_names,
    }
    shown = {key: ", ".join(it) if isinstance(it, tuple) else str(it) for key, it in data.items()}
    if is_problem_file(target) or is_python_name(target):
        # A function's defaults may be any objects.
        data["defaults"] = json.loads(json.dumps(parameters_in(target), default=repr))
        return data, [fields(shown), _defaults_table("parameter", data["defaults"])]
    known = model_class(task.name).model_fields
    defaults = {name: field.default for name, field in known.items() if not field.is_required()}
    if is_task_file(target):
        defaults |= FittedTask.load(target).arguments
    data |= {"defaults": defaults, "manual": manual(task.name)}
    return data, [fields(shown), data["manual"], _defaults_table("argument", defaults)]


def _sizes(task: Any) -> dict[str, Any]:
    problem = task.problem
    if task.kind == "lq":
        return {"stages": problem.n_stages, "modes": problem.n_modes}
    criterion = [f"{problem.horizon} stages"] if problem.horizon else []
    criterion += [f"discount {problem.discount}"] if problem.discount < 1 else []
    sizes = {
        "criterion": ", ".join(criterion) or "average cost",
        "size": f"{task.tables.states.count:,} states, {len(task.tables.choices):,} actions",
    }
    return sizes | ({"hidden": problem.hidden} if problem.hidden else {})


def _defaults_table(what: str, defaults: dict[str, Any]) -> Table:
    rows = [(name, json.dumps(value, ensure_ascii=False)) for name, value in defaults.items()]
    return Table([what, "default"], rows)
