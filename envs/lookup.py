"""From whatever a user names to a task."""

from typing import Any

from exactgym.envs.model import as_plain
from exactgym.envs.registry import model_class
from exactgym.envs.task import Task


def task_of(target: Any, **arguments: Any) -> Task:
    name = target.removeprefix("exactgym/")
    model = model_class(name).from_arguments(name, as_plain(arguments))
    return Task(name, arguments, model.build(), model.default_tolerance())
