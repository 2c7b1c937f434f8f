"""What there is to show of an episode, whether as text or as a picture."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Scene:
    """The modes and states run up to the present; the actions and costs are one fewer."""

    task: Task
    modes: Ints
    states: Floats
    actions: Floats
    costs: Floats
    first: int
    """The stage at which the episode began."""

    @classmethod
    def of(cls, simulator: Simulator, index: int) -> Self:
        assert simulator.history is not None
        first = int(simulator.first_stages[index])
        past = simulator.history[index, first : simulator.reached[index]]
        count = simulator.task.problem.n_states
        modes = np.append(past[:, -2].astype(np.int64), simulator.modes[index])
        states = np.vstack([past[:, :count], simulator.states[index]])
        return cls(cast(Task, simulator.task), modes, states, past[:, count:-2], past[:, -1], first)

    @property
    def title(self) -> str:
        stage, stages = self.first + len(self.costs), self.task.problem.n_stages
        now = "ended" if stage == stages else f"stage {stage} of {stages}, mode {self.modes[-1]}"
        return f"{self.task.name}: {now}, cost so far {self.costs.sum():.6g}"

    @property
    def state_names(self) -> list[str]:
        return _printable(self.task.problem.state_names)

    @property
    def action_names(self) -> list[str]:
        return _printable(self.task.problem.action_names)

    @property
    def state(self) -> Floats:
        return self.states[-1]

    @property
    def sizes(self) -> Floats:
        """The state as it is observed."""
        return self.state / self.task.view.scales

    @property
    def widest(self) -> float:
        """The size that the longest bar stands for."""
        return float(np.abs(self.states / self.task.view.scales).max(initial=1))

    @property
    def books(self) -> Floats:
        """[venue, spread or depth]; empty unless the task is to buy from order books."""
        if self.task.interface.depths is None:
            return np.empty((0, 2))
        depths = self.task.interface.depths[self.modes[-1]]
        return np.column_stack([self.state[1 : 1 + len(depths)], depths])

    @property
    def highest_price(self) -> float:
        """How far above the fundamental value the books are shown."""
        spreads = slice(1, 1 + len(self.books))
        return float(
            max(2 * self.task.view.scales[spreads].max(), 1.2 * self.states[:, spreads].max())
        )


def _printable(names: tuple[str, ...]) -> list[str]:
    """A user's names must not steer the terminal."""
    return [name if name.isprintable() else ascii(name) for name in names]
