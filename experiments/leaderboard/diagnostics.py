"""The few decisions of a score that a report shows: a fair sample, and the costliest."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.experiments.leaderboard.records import Decision
from exactgym.oracle.core.protocols import SolvedProcess
from exactgym.scoring.advantages import Decisions

Critic: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From observations to the costs that a critic expects, and those that it should."""

_SAMPLE = 200
_COSTLIEST = 10


class Diagnostics:
    """Watches the decisions stream past, and keeps a bounded number of them."""

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._sample, self._costliest = _Highest(_SAMPLE), _Highest(_COSTLIEST)

    def observe(self, decisions: Decisions) -> None:
        # The highest of weight / Exp(1) are a sample by weight, without replacement.
        weights = decisions.nodes.weights
        self._sample.offer(weights / self._rng.exponential(size=len(weights)), decisions)
        # A deterministic agent makes the same decision in many episodes; it is listed once.
        self._costliest.offer(decisions.advantages, decisions)

    def decisions(
        self, task: BaseTask, solution: SolvedProcess, critic: Critic | None
    ) -> tuple[list[Decision], list[Decision]]:
        """The sample by stage, and the costliest decisions from the worst down."""
        kept = [*self._sample.kept.values(), *self._costliest.kept.values()]
        # Some solutions answer quickly only while the stages go forward.
        by_stage = sorted(kept, key=lambda one: one.nodes.stage)
        described = {one: _described(one, task, solution) for one in by_stage}
        if critic is not None and by_stage:
            nodes = (one.nodes for one in by_stage)
            seen = np.concatenate([task.observe(it.stage, it.modes, it.states) for it in nodes])
            for one, estimate, truth in zip(by_stage, *map(rounded, critic(seen)), strict=True):
                valued = {"critic": estimate, "policy_value": truth}
                described[one] = described[one].model_copy(update=valued)
        sample = [described[one] for one in self._sample.kept.values()]
        costliest = [described[one] for one in self._costliest.kept.values()]
        return (
            sorted(sample, key=lambda decision: decision.stage),
            sorted(costliest, key=lambda decision: -decision.advantage),
        )


def rounded(numbers: Floats, digits: int = 6) -> tuple[float, ...]:
    """The numbers to so many significant digits, which is all that their JSON then takes."""
    return tuple(float(f"{number:.{digits}g}") for number in numbers)


class _Highest:
    """The single decisions with the highest distinct positive ranks so far."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._threshold = 0.0
        self.kept: dict[float, Decisions] = {}

    def offer(self, ranks: Floats, decisions: Decisions) -> None:
        rows = np.flatnonzero(ranks > self._threshold)
        _, firsts = np.unique(ranks[rows], return_index=True)
        for row in rows[firsts[-self._size :]]:
            one = np.array([row])  # An index array copies, so the batch is not kept alive.
            self.kept[float(ranks[row])] = Decisions(
                decisions.nodes[one], decisions.actions[one], decisions.advantages[one]
            )
        if len(self.kept) >= self._size:
            self.kept = {rank: self.kept[rank] for rank in sorted(self.kept)[-self._size :]}
            self._threshold = min(self.kept)


def _described(one: Decisions, task: BaseTask, solution: SolvedProcess) -> Decision:
    node = one.nodes
    place = (node.stage, node.modes, node.states)
    return Decision(
        stage=node.stage,
        mode=int(node.modes[0]),
        state=rounded(task.state_of(node.modes, node.states)[0]),
        action=rounded(one.actions[0]),
        optimal_action=rounded(solution.action(*place)[0]),
        advantage=rounded(one.advantages)[0],
        value=rounded(node.values)[0],
    )
