"""The `mpc` baseline of a finite problem: the plan that is optimal if all noise takes its mean."""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.baselines.agent import Agent
from exactgym.envs.finite.task import FiniteTask
from exactgym.oracle.core.protocols import is_average, solved_process
from exactgym.oracle.finite.problem import FiniteProblem, tables_of, with_discount
from exactgym.oracle.finite.solve import solve
from exactgym.oracle.finite.tables import Lookup

_PATIENT = 0.9999
"""The discount that stands for the average. Without chance, that may differ between states."""
_TOLERANCE = 1e-6
"""Of the plan's cost. With that discount, rounding may allow no less."""


class MeanPlanAgent(Agent):
    """Model predictive control: take the first action of the best plan for the mean noise.

    The mean is that under the state and action at hand. If the noise cannot take it, the plan
    interpolates between the values on either side, so a noise with two values stays as it is.
    One solve gives the plan from every state.
    """

    def __init__(self, task: FiniteTask) -> None:
        super().__init__(task)
        problem = at_mean_noise(task.problem)
        if is_average(task.process):
            problem = with_discount(problem, _PATIENT)
        self._plan = solve(problem, tolerance=None if problem.hidden else _TOLERANCE, cache=False)

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return solved_process(self._plan).action(stage, modes, x)


def at_mean_noise(problem: FiniteProblem) -> FiniteProblem:
    """The problem in which each noise keeps its mean, and varies as little as its values allow."""
    tables, laws = tables_of(problem), []
    for k, values in enumerate(tables.noise_values):
        axis = tables.noise_axes.start + k
        chances = np.moveaxis(tables.chances.array(k, tables.sizes), axis, -1)
        laws.append(np.moveaxis(_narrowed(values, chances * np.ones(len(values))), -1, axis))
    return FiniteProblem(replace(tables, chances=Lookup.of(laws, np.float64)))


def _narrowed(values: Floats, chances: Floats) -> Floats:
    """[..., value]. Of equal values, as in a problem from arrays, the likeliest takes all."""
    offsets = values - (chances @ values)[..., None]
    offsets[abs(offsets) <= 1e-9 * abs(values).max()] = 0
    sides = []
    for distances in (-offsets, offsets):
        distances = np.where((distances >= 0) & (chances > 0), distances, np.inf)
        least = distances.min(axis=-1, keepdims=True)
        taken = np.argmax(chances * (distances == least), axis=-1, keepdims=True)
        sides.append((np.arange(len(values)) == taken, least))
    (lower, below), (upper, above) = sides
    share = np.divide(below, below + above, out=np.zeros_like(below), where=below > 0)
    return lower * (1 - share) + upper * share
