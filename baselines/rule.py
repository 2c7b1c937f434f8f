"""The `rule` baseline: the model's practitioner's rule, with its parameters tuned."""

import heapq
import json
import math
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, differential_evolution, minimize

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym.baselines.agent import Agent
from exactgym.baselines.trials import trial_cost, try_out
from exactgym.envs.models.base import AnyModel
from exactgym.envs.models.rules import TunableRule
from exactgym.envs.registry import model_class
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError, NotApplicableError, TooLargeError
from exactgym.oracle.core.chains import policy_cost
from exactgym.oracle.finite.process import FiniteProcess

Parameters: TypeAlias = dict[str, Any]

STORED = Path(__file__).with_name("rules.json")
"""The parameters of each id's rules under its default arguments. `make rules` writes it."""
BELIEF_EPISODES = 100
"""The default for a rule that acts on a belief, which is the one finite rule that is simulated."""

_POPULATION = 20
_LONG = 100
"""Past so many stages the default effort shrinks, so that tuning still takes seconds."""
_MAX_EPISODES = 100_000
_MAX_STEPS = 10**9
"""Of all the episodes that a tuning plays: some minutes."""
_TRIES = 50
"""The default evaluations for each number of a finite problem's rule."""
_MOVES = (1, -1, 4, -4)
"""The steps by which one such number changes."""


class RuleAgent(Agent):
    """The rule that people use on such a problem, with the best parameters that a search finds.

    An id with its default arguments has stored parameters. Other arguments are tuned at once, and
    so is any id if `episodes` or `evaluations` is given. Every candidate plays the same trial
    episodes; in a finite problem, its exact cost is computed instead.

    Differential evolution and then Powell's method search the settings; stored ones had 5,000
    candidates on 2,000 episodes. Past 100 stages both counts shrink in proportion. A finite
    problem's settings lie on a lattice, which is searched best first.

    Args:
        episodes: Played for each candidate. By default 500, or fewer on a long horizon.
        evaluations: About how many candidates are tried. Likewise 1,200, or in a finite problem 50
            for each number that is tuned.
        variant: Another rule of the same model, such as "myopic" in `LostSales-v0`.

    Attributes:
        parameters: The tuned values, by name.

    Example:
        >>> agent = exactgym.baseline("rule", "Inventory-v0", episodes=20, evaluations=100)
        >>> list(agent.parameters)
        ['share', 'gain', 'safety', 'late', 'closing', 'fading']
    """

    _variant: str | None = None

    def __init__(
        self,
        task: BaseTask,
        *,
        episodes: int | None = None,
        evaluations: int | None = None,
        variant: str | None = None,
    ) -> None:
        self._variant = variant
        super().__init__(task)
        if episodes is not None:
            episodes = as_integer(episodes, "episodes", 1, _MAX_EPISODES)
        if evaluations is not None:
            evaluations = as_integer(evaluations, "evaluations", 1)
        if not self._rule.knobs:
            self.parameters: Parameters = {}
        elif episodes or evaluations or (stored := self._stored()) is None:
            self.parameters = self._tune(episodes, evaluations)
        else:
            self.parameters = {name: np.array(value)[()] for name, value in stored.items()}

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._rule.act(stage, modes, x, **self.parameters)

    def _tune(self, episodes: int | None, evaluations: int | None) -> Parameters:
        stages = self.task.episode_length
        share = min(_LONG / stages, 1)
        episodes = episodes or math.ceil(500 * share)
        evaluations = evaluations or math.ceil(1200 * share)
        if (steps := episodes * evaluations * stages) > _MAX_STEPS:
            raise TooLargeError(
                f"tuning would take {steps:,} steps, and the limit is {_MAX_STEPS:,}; "
                "give fewer episodes or evaluations"
            )
        return _tuned(self.task, self._rule, episodes, evaluations)

    def _stored(self) -> Parameters | None:
        entries = json.loads(STORED.read_text(encoding="utf-8"))["parameters"]
        stored = entries.get(entry_name(self.task.name, self._variant))
        return stored if stored and self._model() == model_class(self.task.name)() else None

    def _model(self) -> AnyModel:
        return model_class(self.task.name).from_arguments(self.task.name, self.task.arguments)

    @cached_property
    def _rule(self) -> TunableRule:
        if (rule := self._model().rule(self.task.problem)) is None:
            raise NotApplicableError(f"{self.task.name} has no practitioner's rule")
        if self._variant is None:
            return rule
        if self._variant not in list(rule.variants):
            raise InputError(
                f"the rule of {self.task.name} has no variant {self._variant!r}; "
                f"it has {', '.join(rule.variants) or 'none'}"
            )
        return rule.variants[self._variant]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rule"}


class FiniteRuleAgent(RuleAgent):
    """The rule of a finite problem. It is tuned on exact costs, unless it acts on a belief."""

    @property
    def _remembers(self) -> bool:  # type: ignore[override]
        return self._rule.remembers

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._follow(self.parameters, stage, modes, x)

    def _follow(self, parameters: Parameters, stage: int, modes: Ints, x: Floats) -> Floats:
        state = tuple(self.task.state_of(self.task.tables.visible(modes), x).T)
        belief = {"belief": x} if self._remembers else {}
        u = np.column_stack(self._rule.act(state, stage, **belief, **parameters))
        return self.task.nearest(stage, modes, u)

    def _tune(self, episodes: int | None, evaluations: int | None) -> Parameters:
        process = FiniteProcess(self.task.problem.fully_seen())

        def cost(parameters: Parameters) -> float:
            rule = partial(self._follow, parameters)
            if self._remembers:
                return trial_cost(self.task, rule, episodes or BELIEF_EPISODES)
            return policy_cost(process, rule)

        return _best_on_lattice(cost, self._rule, evaluations)


def entry_name(name: str, variant: str | None) -> str:
    """Where `STORED` keeps a rule."""
    return name if variant is None else f"{name} {variant}"


def _flattened(rule: TunableRule) -> tuple[Floats, Callable[[Floats], Parameters]]:
    """[low or guess or high or step, number], and the function that names a row of numbers."""
    knobs = {name: np.array(np.broadcast_arrays(*knob), float) for name, knob in rule.knobs.items()}
    ends = np.cumsum([knob[0].size for knob in knobs.values()])

    def named(numbers: Floats) -> Parameters:
        parts = zip(knobs.items(), np.split(numbers, ends[:-1]), strict=True)
        return {name: part.reshape(knob.shape[1:])[()] for (name, knob), part in parts}

    return np.hstack([knob.reshape(4, -1) for knob in knobs.values()]), named


def _best_on_lattice(
    cost: Callable[[Parameters], float], rule: TunableRule, evaluations: int | None
) -> Parameters:
    """Try the neighbours of the best candidate whose neighbours have not been tried.

    This climbs out of a local minimum, and with enough evaluations it tries every candidate.
    """
    (low, guess, high, step), named = _flattened(rule)
    first, last = (np.rint((end - low) / step).astype(int) for end in (guess, high))
    tried: dict[tuple[int, ...], float] = {}
    waiting: list[tuple[float, tuple[int, ...]]] = []

    def parameters(point: tuple[int, ...]) -> Parameters:
        return named((low + step * point).round(10))

    def visit(place: Ints) -> None:
        if (point := tuple(place.clip(0, last).tolist())) not in tried:
            # Rounding must not choose between equal rules.
            tried[point] = float(f"{cost(parameters(point)):.10g}")
            heapq.heappush(waiting, (tried[point], point))

    visit(first)
    while waiting and len(tried) < (evaluations or _TRIES * len(first)):
        _, point = heapq.heappop(waiting)
        for move in np.kron(np.c_[list(_MOVES)], np.eye(len(first), dtype=int)):
            visit(point + move)
    return parameters(min(tried, key=tried.__getitem__))


def _tuned(task: Any, rule: TunableRule, episodes: int, evaluations: int) -> Parameters:
    """The best parameters on trial episodes. The search runs in the unit cube of their ranges.

    Differential evolution takes a third of the evaluations, and Powell's method the rest.
    """
    (low, guess, high, _), by_name = _flattened(rule)
    tried: dict[tuple[float, ...], float] = {}

    def named(point: Any) -> Parameters:
        return by_name(low + (high - low) * point)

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
