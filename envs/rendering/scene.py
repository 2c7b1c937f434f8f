"""What there is to show of an episode, whether as text or as a picture."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.family import FamilyTask
from exactgym.envs.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Scene:
    """The modes and states run up to the present; the actions and costs are one fewer."""

    task: Any
    modes: Ints
    states: Floats
    actions: Floats
    costs: Floats
    state_names: list[str]
    scales: Floats
    """Each state's ordinary size."""
    has_ended: bool
    first: int
    """The stage at which the episode began."""

    @classmethod
    def of(cls, simulator: Simulator, index: int) -> Self:
        assert simulator.history is not None
        first = int(simulator.first_stages[index])
        past = simulator.history[index, first : simulator.reached[index]]
        task: Any = simulator.task
        count = task.process.n_states
        modes = np.append(past[:, -2].astype(np.int64), simulator.modes[index])
        if isinstance(task, FamilyTask):
            instances, modes = task.split(modes)
            task = task.instances[instances[-1]]
        states = task.state_of(modes, np.vstack([past[:, :count], simulator.states[index]]))
        names = _printable(task.problem.state_names)
        if task.kind == "lq":
            scales = task.view.scales
        else:  # What is hidden stays so, for an agent may read this.
            shown = np.flatnonzero(~task.tables.is_hidden)
            ends = task.tables.states.integers([0, task.tables.states.count - 1])
            scales = np.abs(ends).max(axis=0, initial=1)[shown]
            states, names = states[:, shown], [names[i] for i in shown]
        actions, costs, has_ended = past[:, count:-2], past[:, -1], simulator.ended[index]
        return cls(task, modes, states, actions, costs, names, scales, has_ended, first)

    @property
    def has_modes(self) -> bool:
        """Whether they say anything. A finite problem's only number the states."""
        return bool(self.task.kind == "lq")

    @property
    def title(self) -> str:
        now = f"stage {self.first + len(self.costs)} of {self.task.episode_length}"
        if self.has_modes:
            now += f", mode {self.modes[-1]}"
        total = self.costs.sum()
        return f"{self.task.name}: {'ended' if self.has_ended else now}, cost so far {total:.6g}"

    @property
    def action_names(self) -> list[str]:
        return _printable(self.task.problem.action_names)

    @property
    def state(self) -> Floats:
        return self.states[-1]

    @property
    def sizes(self) -> Floats:
        """The state over its scales."""
        return self.state / self.scales

    @property
    def widest(self) -> float:
        """The size that the longest bar stands for."""
        return float(np.abs(self.states / self.scales).max(initial=1))

    @property
    def books(self) -> Floats:
        """[venue, spread or depth]; empty unless the task is to buy from order books."""
        if not self.has_modes or self.task.interface.depths is None:
            return np.empty((0, 2))
        depths = self.task.interface.depths[self.modes[-1]]
        return np.column_stack([self.state[1 : 1 + len(depths)], depths])

    @property
    def highest_price(self) -> float:
        """How far above the fundamental value the books are shown."""
        spreads = slice(1, 1 + len(self.books))
        return float(max(2 * self.scales[spreads].max(), 1.2 * self.states[:, spreads].max()))


def _printable(names: Iterable[str]) -> list[str]:
    """A user's names must not steer the terminal."""
    return [name if name.isprintable() else ascii(name) for name in names]
