"""The one loop that plays a batch of episodes on the model."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeAlias

from exactgym._support.arrays import Floats, Ints

Rule: TypeAlias = Callable[[int, Ints, Floats], Floats]
"""From a stage, modes [N] and states [N, states] to physical actions [N, actions]."""


class Dynamics(Protocol):
    """The part of a task that plays."""

    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]: ...

    @property
    def episode_length(self) -> int: ...


class Step(NamedTuple):
    """One stage of N episodes. Steps that are read from a record have no `next_states`."""

    modes: Ints
    states: Floats
    actions: Floats
    costs: Floats
    next_states: Floats | None = None


def play(
    task: Dynamics,
    rule: Rule,
    modes: Ints,
    x: Floats,
    uniforms: Iterable[Floats],
    stages: range | None = None,
) -> Iterator[Step]:
    """Execute the rule's actions as they are, from these first modes and states.

    `uniforms` gives each stage's N numbers in [0, 1), and is read after the rule has been asked.
    A stage is played only when its step is wanted. By default the `stages` are a whole episode's.
    """
    chance = iter(uniforms)
    for stage in stages or range(task.episode_length):
        u = rule(stage, modes, x)
        costs, next_modes, next_x = task.advance(stage, modes, x, u, next(chance))
        yield Step(modes, x, u, costs, next_x)
        modes, x = next_modes, next_x
