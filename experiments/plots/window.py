"""The part of the state space that a plot shows: a range of some states, with the others fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exactgym._support.arrays import Floats, as_floats
from exactgym.errors import InputError
from exactgym.experiments.plots.canvas import text
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solution import Solution

_SAMPLE = 32
_MARGIN = 0.1
_FARTHEST = 1e30
"""Of a limit or a fixed state, in the problem's natural units."""
_NARROWEST = 1e-9
"""Of a range, relative to its ends."""


@dataclass(frozen=True, eq=False)
class Window:
    """The states `shown` run from `low` to `high`. For every other state the two are equal."""

    problem: Problem
    shown: tuple[int, ...]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, solution: Solution, stage: int, shown: Sequence[int], limits: Any, at: Any) -> Self:
        """The user's `limits` and `at`, completed from the states on optimal paths."""
        problem, names = solution.problem, solution.problem.state_names
        units = natural_units(problem).states
        moving = [names[i] for i in shown]
        ranges = by_name(limits, "limits", moving, (2,), "a pair (low, high)")
        fixed = by_name(at, "at", [n for n in names if n not in moving], (), "one number")
        low, usual, high = _usual_states(solution, stage, units)
        for i, name in enumerate(names):
            if i not in shown:
                low[i] = high[i] = fixed.get(name, usual[i])
            elif name in ranges:
                low[i], high[i] = ranges[name]
            size = max(abs(low[i]), abs(high[i]))
            if size > _FARTHEST * units[i]:
                raise InputError(f"{name} cannot be drawn at {size:g}; it is of size {units[i]:g}")
            if i in shown and high[i] - low[i] <= _NARROWEST * max(size, units[i] * _NARROWEST):
                raise InputError(
                    f"limits[{name!r}] must run from low to high, not {low[i]:g} to {high[i]:g}"
                )
        return cls(problem, tuple(shown), low, high)

    def states(self, positions: Floats) -> Floats:
        """The states at positions [N, shown] in the unit square, or on the unit interval."""
        x = np.tile(self.low, (len(positions), 1))
        x[:, self.shown] += positions * (self.high - self.low)[list(self.shown)]
        return x

    def caption(self) -> str:
        """The fixed states, if they are few enough to name."""
        fixed = [
            f"{text(name)} = {self.low[i]:.4g}"
            for i, name in enumerate(self.problem.state_names)
            if i not in self.shown
        ]
        return ", ".join(fixed) if len(fixed) <= 2 else f"{len(fixed)} other states fixed"


def as_solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(
            f"solution must come from exactgym.solve(env); it is a {type(solution).__name__}"
        )
    return solution


def first_mode(problem: Problem) -> int:
    """The likeliest mode to start in."""
    return 0 if problem.start is None else int(problem.start.mode_probabilities.argmax())


def index_of(name: Any, names: Sequence[str], argument: str) -> int:
    if not isinstance(name, str) or name not in names:
        raise InputError(f"{argument} cannot be {name!r}; choose from {', '.join(names)}")
    return names.index(name)


def feasible_actions(solution: Solution, stage: int, mode: int, x: Floats) -> Floats:
    """The optimal actions [N, actions], with NaN at infeasible states."""
    feasible = np.isfinite(solution.value(stage, mode, x))
    actions = np.full((len(x), solution.problem.n_actions), np.nan)
    if feasible.any():
        actions[feasible] = solution.action(stage, mode, x[feasible])
    return actions


def by_name(
    given: Any, argument: str, allowed: list[str], shape: tuple[int, ...], kind: str
) -> dict[str, Floats]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict from a state's name to {kind}, not {given!r}")
    checked = {}
    for name, value in given.items():
        if name not in allowed:
            raise InputError(
                f"{argument} cannot name {name!r}; here it takes {', '.join(allowed) or 'no state'}"
            )
        checked[name] = as_floats(value, f"{argument}[{name!r}]")
        if checked[name].shape != shape:
            raise InputError(f"{argument}[{name!r}] must be {kind}, not {value!r}")
    return checked


def _usual_states(solution: Solution, stage: int, units: Floats) -> tuple[Floats, Floats, Floats]:
    """The lowest states on optimal paths, their mean at `stage`, and the highest."""
    visited = _optimal_paths(solution)
    if not visited:
        return -units, np.zeros_like(units), units.copy()
    low, high = np.concatenate(visited).min(axis=0), np.concatenate(visited).max(axis=0)
    width = np.where(high - low > 1e-6 * np.maximum(units, abs(high)), high - low, 0)
    margin = np.where(width > 0, _MARGIN * width, np.maximum(units, abs(high)))
    # A state that never turns negative is shown from zero, if zero is near.
    from_zero = (low > -_NARROWEST * units) & (low <= np.maximum(width, margin))
    usual = visited[min(stage, len(visited) - 1)].mean(axis=0)
    return np.where(from_zero, 0.0, low - margin), usual, high + margin


def _optimal_paths(solution: Solution) -> list[Floats]:
    """A sample of the states at each stage. It is empty without a feasible start."""
    problem, rng = solution.problem, np.random.default_rng(0)
    if problem.start is None:
        return []
    modes, x = problem.start.draw(rng, _SAMPLE)
    feasible = np.isfinite(solution.value(0, modes, x))
    if not feasible.any():
        return []
    modes, visited = modes[feasible], [x[feasible]]
    for stage in range(problem.n_stages - 1):
        u = solution.action(stage, modes, visited[-1])
        _, chances, modes, x = problem.successors(stage, modes, visited[-1], u)
        drawn = rng.choice(len(x), _SAMPLE, p=chances / chances.sum())
        modes = modes[drawn]
        visited.append(x[drawn])
    return visited
