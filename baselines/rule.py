"""The `rule` baseline: the model's practitioner's rule, tuned by simulation."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, differential_evolution, minimize

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym.baselines.agent import Agent
from exactgym.baselines.trials import try_out
from exactgym.envs.lq.task import Task
from exactgym.envs.models.rules import TunableRule
from exactgym.envs.registry import model_class
from exactgym.errors import NotApplicableError, TooLargeError

_POPULATION = 20
_LONG = 100
"""Past so many stages the default effort shrinks, so that tuning still takes seconds."""
_MAX_EPISODES = 100_000
_MAX_STEPS = 10**9
"""Of all the episodes that a tuning plays: some minutes."""


class RuleAgent(Agent):
    """The rule that people use on such a problem, with the parameters that simulate best.

    Every candidate plays the same trial episodes. Differential evolution searches the whole range
    with a third of the evaluations, and Powell's method refines its best with the rest.

    Args:
        episodes: Played for each candidate. By default 500, or fewer on a long horizon.
        evaluations: About how many candidates are tried. Likewise 1,200.

    Attributes:
        parameters: The tuned values, by name.

    Example:
        >>> agent = exactgym.baseline("rule", "Inventory-v0", episodes=20, evaluations=100)
        >>> list(agent.parameters)
        ['share', 'gain', 'safety', 'late', 'closing', 'fading']
    """

    def __init__(
        self, task: Task, *, episodes: int | None = None, evaluations: int | None = None
    ) -> None:
        super().__init__(task)
        share = min(_LONG / task.problem.n_stages, 1)
        episodes = math.ceil(500 * share) if episodes is None else episodes
        evaluations = math.ceil(1200 * share) if evaluations is None else evaluations
        episodes = as_integer(episodes, "episodes", 1, _MAX_EPISODES)
        evaluations = as_integer(evaluations, "evaluations", 1)
        if (steps := episodes * evaluations * task.problem.n_stages) > _MAX_STEPS:
            raise TooLargeError(
                f"tuning would take {steps:,} steps, and the limit is {_MAX_STEPS:,}; "
                "give fewer episodes or evaluations"
            )
        self.parameters = _tuned(task, self._rule, episodes, evaluations)

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._rule.act(stage, modes, x, **self.parameters)

    @cached_property
    def _rule(self) -> TunableRule:
        task = self.task
        rule = model_class(task.name).from_arguments(task.name, task.arguments).rule(task.problem)
        if rule is None:
            raise NotApplicableError(f"{task.name} has no practitioner's rule")
        return rule

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rule"}


def _tuned(task: Task, rule: TunableRule, episodes: int, evaluations: int) -> dict[str, Any]:
    """The best parameters that the search meets. It runs in the unit cube of their ranges."""
    knobs = {name: np.array(np.broadcast_arrays(*knob), float) for name, knob in rule.knobs.items()}
    low, guess, high = np.hstack([knob.reshape(3, -1) for knob in knobs.values()])
    ends = np.cumsum([knob[0].size for knob in knobs.values()])
    tried: dict[tuple[float, ...], float] = {}

    def named(point: Any) -> dict[str, Any]:
        parts = zip(knobs.items(), np.split(low + (high - low) * point, ends[:-1]), strict=True)
        return {name: part.reshape(knob.shape[1:])[()] for (name, knob), part in parts}

    def cost(point: Floats) -> float:
        if (key := tuple(np.clip(point, 0, 1))) not in tried:
            tried[key] = try_out(task, partial(rule.act, **named(key)), episodes).cost
        return tried[key]

    def best() -> Floats:
        return np.array(min(tried, key=tried.__getitem__))

    first = (guess - low) / np.where(high > low, high - low, 1.0)
    cost(first)
    if generations := evaluations // (3 * _POPULATION):
        rng = np.random.default_rng(0)
        population = np.vstack([first, rng.random((_POPULATION - 1, len(first)))])
        cube = Bounds(np.zeros_like(first), np.ones_like(first))
        differential_evolution(
            cost, cube, maxiter=generations - 1, init=population, tol=0, polish=False, seed=rng
        )
    # Given bounds, Powell's line searches would forget where they began.
    options: Any = {"maxfev": max(evaluations - len(tried), 1), "xtol": 1e-2, "ftol": 1e-7}
    minimize(cost, best(), method="Powell", options=options | {"direc": np.eye(len(first)) / 20})
    return named(best())
