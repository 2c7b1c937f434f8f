"""Drawing scenarios, and the record of playing through them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self, TypeAlias

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.simulation.episodes import Rule, Step, play
from exactgym.envs.simulation.protocol import BaseTask

Act: TypeAlias = Callable[[int, Floats], Floats]
"""From a stage and a batch of observations to a batch of actions."""

MAX_EPISODES = 10**12
MAX_BATCH = 20_000
_BATCH_ENTRIES = 32_000_000
"""Numbers that one batch of episodes may hold: 256 MB."""
_SCENARIO_STREAM = 0x5C03E
"""Keeps the scenarios independent of an agent whose own generator has the same seed."""


@dataclass(frozen=True, eq=False)
class Episodes:
    """E episodes of T decisions, in physical units. One that ends early stays where it ended."""

    modes: Ints
    """[E, T]"""
    states: Floats
    """[E, T, states]"""
    actions: Floats
    """[E, T, actions], as executed."""
    costs: Floats
    """[E, T]"""

    @classmethod
    def of(cls, steps: Iterable[Step]) -> Self:
        kept = zip(*(step[: len(fields(cls))] for step in steps), strict=True)
        return cls(*(np.array(field).swapaxes(0, 1) for field in kept))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def steps(self) -> Iterator[Step]:
        return map(Step, *(getattr(self, field.name).swapaxes(0, 1) for field in fields(self)))

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Scenarios:
    """All the chance of E episodes: their starts, and a uniform number [E, T] for each step."""

    modes: Ints
    states: Floats
    uniforms: Floats

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, rows: slice) -> "Scenarios":
        return Scenarios(self.modes[rows], self.states[rows], self.uniforms[rows])


def episode_entries(task: BaseTask) -> int:
    """How many numbers one episode and its scenario hold."""
    return task.episode_length * (task.process.n_states + task.process.n_actions + 3)


def batch_size(task: BaseTask) -> int:
    return min(max(_BATCH_ENTRIES // episode_entries(task), 1), MAX_BATCH)


def draw_scenarios(task: BaseTask, count: int, seed: int) -> Iterator[Scenarios]:
    """`count` scenarios in batches. The i-th depends on neither `count` nor the batches' size."""
    start, size = task.process.start, batch_size(task)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SCENARIO_STREAM,)))
    for first in track(range(0, count, size), "Batches of episodes"):
        uniforms = rng.random((min(size, count - first), start.uniform_count + task.episode_length))
        for_start, for_steps = np.split(uniforms, [start.uniform_count], axis=1)
        yield Scenarios(*start.from_uniforms(for_start), for_steps)


def play_scenarios(task: BaseTask, rule: Rule, scenarios: Scenarios) -> Iterator[Step]:
    """Play all the scenarios side by side. A stage is played only when it is asked for."""
    return play(task, rule, scenarios.modes, scenarios.states, scenarios.uniforms.T)
