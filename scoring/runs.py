"""How much each step of a sampled episode counts, and how a task without an end is sampled.

Without a horizon, the steps that were asked for go into fewer and longer runs. Runs are
independent, so their spread allows for whatever correlation there is within one. The first quarter
of a run is left out of an average, since the start still shows in it. Under a discount, the weight
of all that lies past the end of a run goes to the same three quarters.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.lookup import task_of
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.oracle.core.protocols import is_average
from exactgym.oracle.core.sampling.moments import Moments

_RUNS_PER_ROOT, _FEWEST_RUNS = 4, 20
"""Runs and their length both grow as the square root of the episodes."""
_SHORTEST_RUN, _LONGEST_RUN = 4, 1_000_000
_NEGLIGIBLE = 1e-3
"""A discounted run ends where so much of the weight is left."""
_SOME_DRIFT, _CLEAR_DRIFT = 2.0, 4.0
"""In standard errors: the drift that widens an interval, and that which is warned of."""
_UNLIKE = 0.1
"""The variance between runs that is warned of, relative to that within one. R-hat is then 1.05."""
_IMMATERIAL = 0.01
"""Relative to the regret: a drift that is too small for any warning, as far into a discount."""


@dataclass(eq=False)
class Settling:
    """Two signs that runs are too short to forget their start.

    They may drift. Few runs hide that, but then each stays in a region of its own: the runs' mean
    optimal values differ more than the values within a run would allow (Gelman and Rubin).
    """

    length: int
    drift: Moments = field(default_factory=Moments)
    levels: Moments = field(default_factory=Moments)
    variance: float = 0.0

    def add(self, drifts: Floats, values: Floats) -> None:
        """Some runs, each with its drift and the optimal values [step, run] along it."""
        kept = values[self.length // 4 :]
        self.drift += Moments.of(drifts)
        self.levels += Moments.of(kept.mean(axis=0))
        self.variance += float(kept.var(axis=0).sum())

    @property
    def allowance(self) -> float:
        """How much the start may still show in the mean."""
        return abs(self.drift.mean) if self._drifts_by(_SOME_DRIFT) else 0.0

    def is_doubtful(self, regret: float) -> bool:
        if max(abs(self.drift.mean), self.drift.deviation) <= _IMMATERIAL * abs(regret):
            return False
        are_unlike = self.levels.deviation**2 > _UNLIKE * self.variance / self.levels.count
        return are_unlike or self._drifts_by(_CLEAR_DRIFT)

    def _drifts_by(self, errors: float) -> bool:
        return abs(self.drift.mean) > errors * self.drift.deviation / math.sqrt(self.drift.count)


def as_runs(task: BaseTask, episodes: int) -> tuple[BaseTask, int]:
    """The task whose episodes are the runs, and their number. With a horizon, nothing changes."""
    process = task.process
    if process.horizon is not None:
        return task, episodes
    steps = episodes * task.episode_length
    runs = min(episodes, max(round(_RUNS_PER_ROOT * math.sqrt(episodes)), _FEWEST_RUNS))
    length = min(steps // runs, _LONGEST_RUN)
    if 0 < process.discount < 1:
        length = min(length, math.ceil(math.log(_NEGLIGIBLE) / math.log(process.discount)))
    length = max(length, _SHORTEST_RUN)
    return task_of(task, episode_length=length), max(steps // length, 2)


def step_weights(task: BaseTask) -> tuple[Floats, Floats]:
    """Two weights for each step's advantage: those of the regret, and those of the drift.

    The drift is the second quarter's mean less the last half's. It shows a run that is too short.
    """
    process, steps = task.process, np.arange(task.episode_length)
    weights = process.discount ** steps.astype(np.float64)
    if process.horizon is not None:
        return weights, np.zeros(len(steps))
    if is_average(process):
        weights, rest = np.zeros(len(steps)), 1.0
    else:
        rest = process.discount ** len(steps) / (1 - process.discount)
    kept, late = steps >= len(steps) // 4, steps >= len(steps) // 2
    early = kept & ~late
    return weights + rest * kept / kept.sum(), rest * (early / early.sum() - late / late.sum())
