"""What a baseline carries from step to step where something is hidden: Bayes' belief."""

from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.simulation.states import rows_by_stage
from exactgym.errors import InputError


class Memory(NamedTuple):
    """The last decision of each episode. It is the state that `predict` returns."""

    stages: Ints
    modes: Ints
    beliefs: Floats
    actions: Floats


def recalled(
    task: Any, observations: Floats, memory: Memory | None, episode_start: Any
) -> tuple[Ints, Ints, Floats]:
    """The stages, modes and beliefs that follow from these observations and the memory."""
    (stages, modes), start = task.seen(observations), task.process.start
    places = start.modes.searchsorted(modes).clip(max=start.count - 1)
    is_start = start.modes[places] == modes
    beliefs = np.where(is_start[:, None], start.beliefs[places], start.chances @ start.beliefs)
    if memory is None:
        return stages, modes, beliefs
    if not isinstance(memory, Memory) or len(memory.modes) != len(modes):
        raise InputError("state must be None, or what predict returned for the same episodes")
    goes_on = ~np.broadcast_to(np.asarray(episode_start, dtype=bool), len(modes))
    goes_on = np.flatnonzero(goes_on & (memory.stages < task.episode_length))
    for stage, some in rows_by_stage(memory.stages[goes_on]):
        rows = goes_on[some]
        before = stage, memory.modes[rows], memory.beliefs[rows]
        u = task.to_physical(*before, memory.actions[rows])
        beliefs[rows] = task.process.updated(*before, u, modes[rows])
    return stages, modes, beliefs
