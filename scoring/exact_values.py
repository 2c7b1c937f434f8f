"""A memoryless policy's exact expected costs from any states, under any discount."""

from contextlib import suppress
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.simulation.episodes import play
from exactgym.envs.simulation.states import rows_by_stage
from exactgym.errors import TooLargeError
from exactgym.oracle.core.chains import MAX_STATES, evaluate_chain, reached_chain
from exactgym.oracle.core.protocols import Successors
from exactgym.scoring.enumeration import FEW_NODES, can_merge, mixed
from exactgym.scoring.episodes import MAX_BATCH
from exactgym.scoring.player import PurePlayer


class TreeValues:
    """Sums over the scenarios below each state."""

    def __init__(self, player: PurePlayer, gamma: float) -> None:
        self._player, self._gamma, self._process = player, gamma, player.task.process

    def prepare(self, stages: Ints, modes: Ints) -> None:
        """Do at once any work that the queries about these states share."""

    def value(self, stage: int, modes: Ints, x: Floats) -> Floats:
        totals = np.zeros(len(modes))
        waiting: list[Any] = [(stage, np.arange(len(modes)), np.ones(len(modes)), modes, x)]
        while waiting:  # Depth first, so that memory stays bounded.
            stage, *arrays = waiting.pop()
            if len(arrays[0]) > MAX_BATCH:
                waiting.append((stage, *(each[MAX_BATCH:] for each in arrays)))
            roots, weights, modes, x = (each[:MAX_BATCH] for each in arrays)
            costs, after = self._move(stage, modes, x)
            totals += np.bincount(roots, weights * costs, len(totals))
            if len(after.rows):
                weights = self._gamma * weights[after.rows] * after.chances
                waiting.append((stage + 1, roots[after.rows], weights, after.modes, after.states))
        return totals

    def q_value(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        costs, after = self._process.expand(stage, modes, x, u)
        if not len(after.rows):
            return costs
        later = after.chances * self.value(stage + 1, after.modes, after.states)
        return costs + self._gamma * np.bincount(after.rows, later, len(modes))

    def _move(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Successors]:
        rows, chances, u = self._player.choices(stage, modes, x)
        return mixed(rows, chances, *self._process.expand(stage, modes[rows], x[rows], u))


class ChainValues(TreeValues):
    """Where equal states can be merged: one chain of all that has been reached, at all stages."""

    def __init__(self, player: PurePlayer, gamma: float) -> None:
        super().__init__(player, gamma)
        self._known = np.empty(0, dtype=np.int64)
        self._gains = self._values = np.empty(0)
        self.prepare(0, self._process.start.outcomes()[1])

    def prepare(self, stages: Ints | int, modes: Ints) -> None:
        keys, horizon = self._keys(stages, modes), self._process.horizon
        if np.isin(keys, self._known).all():
            return
        roots = np.union1d(keys, self._known)
        chain = reached_chain(self._process, self._move_keys, roots, MAX_STATES)
        gains, values = np.zeros((2, len(chain.modes)))
        for _ in range(horizon or 0):
            values = chain.costs + self._gamma * (chain.matrix @ values)
        if not horizon:
            gains, values = evaluate_chain(chain, self._gamma)
        if not horizon and self._gamma == 1:  # Their own long-run average must be zero.
            values = values - evaluate_chain(chain._replace(costs=values), 1.0)[0]
        self._known, self._values, self._gains = chain.modes, values, gains

    def value(self, stage: int, modes: Ints, x: Floats) -> Floats:
        rows = self._rows(stage, modes)
        return self._values[rows]

    def q_value(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        costs = super().q_value(stage, modes, x, u)
        rows = self._rows(stage, modes)
        return costs - self._gains[rows]

    def _rows(self, stage: int, modes: Ints) -> Ints:
        self.prepare(stage, modes)
        return np.searchsorted(self._known, self._keys(stage, modes))

    def _keys(self, stages: Ints | int, modes: Ints) -> Ints:
        horizon = self._process.horizon
        return modes * horizon + stages if horizon else modes

    def _move_keys(self, _: int, keys: Ints) -> tuple[Floats, Successors]:
        modes, stages = np.divmod(keys, self._process.horizon or 1)
        costs, parts = np.empty(len(keys)), []
        for stage, rows in rows_by_stage(stages):
            costs[rows], after = self._move(stage, modes[rows], np.empty((len(rows), 0)))
            later = self._keys(stage + 1, after.modes)
            parts.append(after._replace(rows=rows[after.rows], modes=later))
        return costs, Successors(*map(np.concatenate, zip(*parts, strict=True)))


def exact_values(player: PurePlayer, gamma: float) -> TreeValues | None:
    """None if there is too much to enumerate."""
    task, process = player.task, player.task.process
    if can_merge(process):
        with suppress(TooLargeError):
            return ChainValues(player, gamma)
    if can_merge(process) or process.horizon is None:
        return None
    # The branches along one episode tell the size of the tree well enough.
    modes, x = process.start.from_uniforms(np.full((1, process.start.uniform_count), 0.5))
    width, nodes = 1, 0
    steps = play(task, task.naive, modes, x, np.full((process.horizon, 1), 0.5))
    for stage, step in enumerate(steps):
        nodes += width
        if nodes > FEW_NODES:
            return None
        width *= len(process.expand(stage, *step[:3])[1].rows)
    return TreeValues(player, gamma)
