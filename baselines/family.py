"""A baseline in a family that shows its context."""

from collections.abc import Sequence

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.baselines.agent import Agent
from exactgym.envs.family import FamilyTask
from exactgym.envs.simulation.states import rows_by_stage


class InformedAgent(Agent):
    """Reads the instance from the context, and acts as that instance's own baseline does."""

    def __init__(self, task: FamilyTask, agents: Sequence[Agent]) -> None:
        self._agents, self._remembers = agents, agents[0]._remembers
        super().__init__(task)
        self.is_deterministic = all(each.is_deterministic for each in agents)

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        instances, own = self.task.split(modes)
        u = np.empty((len(modes), self.task.process.n_actions))
        for k, rows in rows_by_stage(instances):
            u[rows] = self._agents[k]._decide(stage, own[rows], x[rows])
        return u
