"""Where a fixed plan can lead: the paths of the chain, gathered into a few scenarios a stage.

Under a fixed plan the state is a linear function of w = (parameters, the actions so far), with
coefficients that depend on the path. Paths that agree in the mode and in the states that matter
are one scenario, which keeps the mean of their functions. An order book's 500 stages thus have one
scenario for each depth, because no constraint involves the spread.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, probe, with_constant
from exactgym.baselines.tolerances import ROUNDING
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.riccati import next_state_maps

MAX_SCENARIOS = 128
"""Past about this many in one stage, neighbours are merged although they differ."""


@dataclass(frozen=True, eq=False)
class PathGroups:
    """The scenarios of one stage. The mean of y = (x, 1) in scenario g is `maps[g] @ w`."""

    modes: Ints
    chances: Floats
    maps: Floats
    is_complete: bool = True
    """Whether all the paths of each scenario agree in the states that matter."""

    @classmethod
    def at_any_state(cls, mode: int, n_states: int) -> Self:
        """One scenario, whose y is the parameters."""
        return cls(np.array([mode]), np.ones(1), np.eye(n_states + 1)[None])

    @classmethod
    def at_start(cls, start: Start, matter: Bools) -> "PathGroups":
        """The start, with the constant as the one parameter.

        A uniform component becomes Simpson's three points, which have its range, mean and variance.
        """
        chances, modes, shifts = start.cases
        scenarios: PathGroups = cls(modes, chances, with_constant(shifts)[..., None])
        for index, zero in enumerate(start.zero_probabilities):
            points = np.append(np.linspace(start.low[index], start.high[index], 3), 0.0)
            chances = np.append((1 - zero) * np.array([1, 4, 1]) / 6, zero)
            parents, picks = np.nonzero(np.outer(scenarios.chances > 0, chances))
            maps = scenarios.maps[parents]
            maps[:, index, 0] += points[picks]
            chances = scenarios.chances[parents] * chances[picks]
            split = cls(scenarios.modes[parents], chances, maps, scenarios.is_complete)
            scenarios = split.merged(matter)
        return scenarios

    def with_action(self, n_actions: int, *, shared: bool = True) -> Floats:
        """The maps to z = (x, u, 1) from w and one more action: the same for all, or one each."""
        count, height, width = self.maps.shape
        added = np.eye(n_actions if shared else count * n_actions)
        to_z = np.zeros((count, height + n_actions, width + len(added)))
        to_z[:, : height - 1, :width] = self.maps[:, :-1]
        to_z[:, height - 1 : -1, width:] = added.reshape(-1, n_actions, len(added))
        to_z[:, -1, :width] = self.maps[:, -1]
        return to_z

    def following(self, problem: Problem, stage: int, to_z: Floats) -> "PathGroups":
        """A scenario of the next stage for each branch of each of these."""
        parents, branches = np.nonzero(problem.probabilities[stage, self.modes])
        modes = self.modes[parents]
        chances = self.chances[parents] * problem.probabilities[stage, modes, branches]
        return PathGroups(
            problem.next_modes[stage, modes, branches],
            np.maximum(chances, 1e-200),  # However unlikely, its constraints count.
            next_state_maps(problem, stage)[modes, branches] @ to_z[parents],
            self.is_complete,
        )

    def merged(self, matter: Bools) -> "PathGroups":
        """One scenario for each mode and value of the states that matter."""
        mattering = self.maps[:, :-1][:, matter]
        weights = probe(mattering.shape[1] * mattering.shape[2]).reshape(mattering.shape[1:])
        keys = (mattering * weights).sum(axis=(1, 2))
        order = np.lexsort((keys, self.modes))
        keys, new_mode = keys[order], np.diff(self.modes[order], prepend=-1) != 0
        rounding = ROUNDING * np.abs(mattering).max(initial=0)
        opens = new_mode | (np.diff(keys, prepend=keys[0]) > rounding)
        is_complete = opens.sum() <= max(MAX_SCENARIOS, new_mode.sum())
        if not is_complete:  # Bins of equal width keep the tails, where the constraints bind.
            bins = np.rint((keys - keys.min()) / np.ptp(keys) * (MAX_SCENARIOS // new_mode.sum()))
            opens = new_mode | (np.diff(bins, prepend=0) != 0)
        firsts = np.flatnonzero(opens)
        chances = np.add.reduceat(self.chances[order], firsts)
        totals = np.add.reduceat(self.maps[order] * self.chances[order, None, None], firsts)
        means = totals / chances[:, None, None]
        return PathGroups(
            self.modes[order[firsts]], chances, means, self.is_complete and bool(is_complete)
        )
