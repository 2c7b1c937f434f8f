"""The arguments that several commands take, and their checks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from exactgym._support.files import refuse_existing
from exactgym._support.literals import parse_value
from exactgym.errors import InputError

Target = Annotated[
    str, typer.Argument(metavar="ID", help="An id, a task file, a problem file or file.py:name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A keyword argument of the environment, or a parameter of the problem.",
    ),
]
Agent = Annotated[
    str,
    typer.Option(
        metavar="SPEC", help="A baseline's name, name:option=value, module:object or model.zip."
    ),
]
SolutionFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use a solution that `solve --save` wrote.")
]
Episodes = Annotated[int, typer.Option(metavar="N", help="Episodes for a score that is sampled.")]
Steps = Annotated[
    str,
    typer.Option(metavar="N", help="Training steps: a number, full (as tuned) or brief."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Local processes: by default two for bench, one a core for reproduce."
    ),
]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the jobs on this Dask scheduler.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist already.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, for programs.")]

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_ARGUMENTS_OF_ANY_FILE = ("parameters", "tolerance")


def is_problem_file(target: str) -> bool:
    from exactgym.envs.lookup import tasks

    return tasks.is_problem_file(target)


def arguments_for(targets: Sequence[str], settings: Sequence[str] | None) -> dict[str, Any]:
    """The keyword arguments that `--set` stands for. A file's own parameters come first."""
    given: dict[str, Any] = {}
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals):
            raise InputError(f"--set takes name=value, such as periods=20, not {setting!r}")
        if name in given:
            raise InputError(f"--set gives {name!r} twice")
        given[name] = parse_value(text)
    if not (given and targets):
        return given
    from exactgym.envs.finite.model import FiniteModel
    from exactgym.envs.models.python_file import is_python_name

    if not all(is_python_name(target) or is_problem_file(target) for target in targets):
        return given
    arguments = {
        name: given.pop(name)
        for name in (*FiniteModel.task_arguments, *_ARGUMENTS_OF_ANY_FILE)
        if name in given and not any(name in parameters_in(target) for target in targets)
    }
    if given and "parameters" in arguments:
        raise InputError(f"--set gives both {min(given)!r} and a whole table of parameters")
    return arguments | ({"parameters": given} if given else {})


def parameters_in(target: str) -> dict[str, Any]:
    """Those of a problem file or of `file.py:name`, with their defaults."""
    from exactgym.envs.models import python_file
    from exactgym.oracle.lq.problem import file

    return (python_file if python_file.is_python_name(target) else file).parameters_in(target)


def task_from(target: str, settings: Sequence[str] | None) -> Any:
    from exactgym.envs.lookup import task_of

    return task_of(target, **arguments_for([target], settings))


def check_distinct(outputs: Sequence[tuple[str, Path | None]]) -> None:
    """Refuse one file under two flags."""
    flags: dict[Path, str] = {}
    for flag, path in outputs:
        if path and (first := flags.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{first} and {flag} both name {path}")


def check_output(path: Path, force: bool, suffixes: Sequence[str] = ()) -> None:
    """Refuse now, and not after long work, a file that cannot or may not be written."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"the name of {path} must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    if not force:
        refuse_existing(path)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a folder that you may write in")
