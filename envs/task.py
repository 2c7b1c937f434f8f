"""A problem together with how agents see and steer it."""

from dataclasses import dataclass
from typing import Any

from exactgym.oracle.problem import Problem


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    arguments: dict[str, Any]
    problem: Problem
    tolerance: float | None
