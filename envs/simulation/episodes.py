"""The one loop that plays a batch of episodes on the model."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq.system import System

Rule: TypeAlias = Callable[[int, Ints, Floats], Floats]
"""From a stage, modes [N] and states [N, states] to physical actions [N, actions]."""


class Step(NamedTuple):
    """One stage of N episodes. Steps that are read from a record have no `next_states`."""

    modes: Ints
    states: Floats
    actions: Floats
    costs: Floats
    next_states: Floats | None = None


def play(
    system: System, rule: Rule, modes: Ints, x: Floats, uniforms: Iterable[Floats]
) -> Iterator[Step]:
    """Execute the rule's actions as they are, from these first modes and states.

    `uniforms` gives each stage's N numbers in [0, 1), and is read after the rule has been asked.
    A stage is played only when its step is wanted.
    """
    chance = iter(uniforms)
    for stage in range(system.problem.n_stages):
        u = rule(stage, modes, x)
        costs, next_modes, next_x = system.advance(stage, modes, x, u, next(chance))
        yield Step(modes, x, u, costs, next_x)
        modes, x = next_modes, next_x
