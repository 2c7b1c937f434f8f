"""Playing an agent in the order that it needs, and finding out whether it is deterministic.

Only a pure function of the observation may be asked about states out of order, which is faster,
and without which scenarios cannot be enumerated. So an unknown agent first plays a few episodes in
order, under watch. If it passes for pure it stays under watch, and a lapse raises `Impure`.
"""

from collections.abc import Iterator

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.progress import track
from exactgym._support.snapshot import outside_reads, snapshot
from exactgym.envs.simulation.episodes import Step
from exactgym.experiments.scoring.episodes import (
    Act,
    Episodes,
    Scenarios,
    draw_scenarios,
    play_scenarios,
)
from exactgym.experiments.scoring.policy import Policy

_TRIAL_STEPS = 300
_TRIAL_SNAPSHOTS = 12
"""The trial's steps after each of which the agent is inspected. Memory may not outlast them."""
_BATCH_ROUNDING = 1e-4
"""How far an action may move with the batch around it, as float32 sums do. Relative to the
largest action in the batch, or to one."""


class Impure(Exception):
    """An agent that passed for deterministic has turned out not to be."""


class Player:
    """One agent on the scenarios of one seed.

    Attributes:
        doubt: Why the agent does not count as a pure function of the observation, or "".
    """

    def __init__(self, policy: Policy, episodes: int, seed: int) -> None:
        self._policy, self._task = policy, policy.wrapped.task
        self._episodes, self._seed = episodes, seed
        self._played: list[Episodes] = []
        self._answers: list[tuple[int, Floats, Floats]] = []
        self._snapshot: bytes | None = None
        self.doubt = _declared_doubt(policy)
        if not self.doubt and not policy.built_in:
            self._run_trial()

    def batches(self) -> Iterator[tuple[Scenarios, Iterator[Step]]]:
        """All the episodes. An impure agent plays each just once, the trial's included.

        Take all the steps of a batch before asking for the next.
        """
        for scenarios in draw_scenarios(self._task.problem, self._episodes, self._seed):
            if not self.doubt:
                yield scenarios, play_scenarios(self._task, self._act_sampled, scenarios)
                self.confirm()
            elif self._policy.batched and not self._played:
                self._policy.reset()
                yield scenarios, play_scenarios(self._task, self._policy, scenarios)
            else:
                played, self._played = self._played, []
                played += self._play_in_order(self._policy, scenarios[sum(map(len, played)) :])
                yield scenarios, Episodes.joined(played).steps()

    def act(self, stage: int, observations: Floats) -> Floats:
        """The actions of a pure agent at any states, under the closest watch."""
        if self._policy.built_in:
            return self._policy(stage, observations)
        with outside_reads() as sources:
            actions = self._policy(stage, observations)
        self._insist(_outside_doubt(sources) or self._changed())
        return actions

    def confirm(self) -> None:
        """Raise `Impure` unless the agent still is, and still acts, as in the trial."""
        if not self._policy.built_in:
            self._insist(self._changed() or self._inconsistent())

    def _act_sampled(self, stage: int, observations: Floats) -> Floats:
        """As `act`, but without listening for clocks, which would slow a long run down."""
        actions = self._policy(stage, observations)
        if not self._policy.built_in:
            self._insist(self._changed())
        return actions

    def _insist(self, doubt: str) -> None:
        if doubt:
            self.doubt, self._played = doubt, []
            raise Impure

    def _play_in_order(self, act: Act, scenarios: Scenarios) -> list[Episodes]:
        width = max(len(scenarios), 1) if self._policy.batched else 1
        played = []
        for first in track(range(0, len(scenarios), width), "Playing episodes"):
            self._policy.reset()
            played.append(
                Episodes.of(play_scenarios(self._task, act, scenarios[first : first + width]))
            )
        return played

    def _run_trial(self) -> None:
        count = min(max(_TRIAL_STEPS // self._task.problem.n_stages, 2), self._episodes)
        scenarios = next(draw_scenarios(self._task.problem, count, self._seed))
        self._played = self._play_in_order(self._act_on_trial, scenarios)
        self.doubt = self.doubt or self._changed() or self._inconsistent() or self._changed()

    def _act_on_trial(self, stage: int, observations: Floats) -> Floats:
        if not self._answers:
            # The first call may import, compile and fill caches, so the watch begins after it.
            actions = self._policy(stage, observations)
            self._snapshot = self._take_snapshot()
        else:
            with outside_reads() as sources:
                actions = self._policy(stage, observations)
            self.doubt = self.doubt or _outside_doubt(sources)
            if len(self._answers) <= _TRIAL_SNAPSHOTS:
                self.doubt = self.doubt or self._changed()
        self._answers.append((stage, observations, actions))
        return actions

    def _take_snapshot(self) -> bytes | None:
        wrapped = self._policy.wrapped
        return snapshot([self._policy.agent, wrapped.observation_maps, wrapped.action_maps])

    def _changed(self) -> str:
        if self._policy.memory is not None:
            return "the agent carries a recurrent state"
        if self._snapshot is None:
            return "the agent holds an object whose state cannot be inspected"
        if self._take_snapshot() != self._snapshot:
            return "the agent draws random numbers or changes its own state"
        return ""

    def _inconsistent(self) -> str:
        """Put the trial's observations again, backwards, and the last of each batch alone."""
        for stage, observations, actions in reversed(self._answers):
            if not np.array_equal(self._policy(stage, observations), actions):
                return "the agent gave different actions for the same observation"
            if len(observations) > 1:
                moved = np.abs(self._policy(stage, observations[-1:]) - actions[-1:]).max()
                if moved > _BATCH_ROUNDING * max(np.abs(actions).max(), 1):
                    return "the agent's action depends on the rest of the batch"
        return ""


def _declared_doubt(policy: Policy) -> str:
    declared = getattr(policy.agent, "is_deterministic", None)
    if declared is False or (policy.built_in and declared is not True):
        return "the agent says that it is not deterministic"
    if declared is not True and policy.has_reset:
        return "the agent has a reset(), so it keeps state"
    return ""


def _outside_doubt(sources: set[str]) -> str:
    return f"the agent reads a clock or fresh entropy ({min(sources)})" if sources else ""
