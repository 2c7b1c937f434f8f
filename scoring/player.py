"""Playing an agent in the order that it needs, and finding out whether it is deterministic.

Only a pure function of the observation may be asked about states out of order, which is faster,
and without which scenarios cannot be enumerated. So an unknown agent first plays a few episodes in
order, under watch. If it passes for pure it stays under watch, and a lapse raises `Impure`.

An agent that declares itself deterministic is not watched, only asked twice. The wrappers between
it and the task have declared nothing, so they are still watched.
"""

from collections.abc import Iterator

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.libraries import is_declared_deterministic
from exactgym._support.progress import track
from exactgym._support.seeding import seeded
from exactgym._support.snapshot import remembers
from exactgym._support.watch import Watch
from exactgym.baselines.simple import RandomAgent
from exactgym.envs.simulation.episodes import Step
from exactgym.scoring.agents.policy import Policy
from exactgym.scoring.episodes import (
    Act,
    Episodes,
    Scenarios,
    draw_scenarios,
    play_scenarios,
)

_TRIAL_STEPS = 300
_TRIAL_SNAPSHOTS = 12
"""The trial's steps after each of which the agent is inspected. Memory may not outlast them."""
_BATCH_ROUNDING = 1e-4
"""How far an action may move with the batch around it, as float32 sums do. Relative to the
largest action in the batch, or to one."""
_DROPPED = (
    "the agent returns a second value, which was dropped: only a parameter called `state` gets a "
    "recurrent state back"
)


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
        self._declared = is_declared_deterministic(policy.agent)
        self._abreast = policy.batched and not self._wrappers_remember()
        self._watch = _watch_over(policy, self._declared)
        self.doubt = _declared_doubt(policy, self._declared)
        if not self.doubt and (self._watch is not None or not policy.built_in):
            self._run_trial()

    @property
    def is_memoryless(self) -> bool:
        """Whether states may be put in any order, as to a pure agent or the random baseline."""
        wrapped = self._policy.wrapped
        bare = not wrapped.observation_maps and not wrapped.action_maps
        return not self.doubt or (bare and type(self._policy.agent) is RandomAgent)

    def batches(self) -> Iterator[tuple[Scenarios, Iterator[Step]]]:
        """All the episodes. An impure agent plays each just once, the trial's included.

        Take all the steps of a batch before asking for the next.
        """
        for scenarios in draw_scenarios(self._task.problem, self._episodes, self._seed):
            if not self.doubt:
                yield scenarios, play_scenarios(self._task, self.act_sampled, scenarios)
                self.confirm()
            elif self._abreast and not self._played:
                self._policy.reset()
                yield scenarios, play_scenarios(self._task, self._policy, scenarios)
            else:
                played, self._played = self._played, []
                played += self._play_in_order(self._policy, scenarios[sum(map(len, played)) :])
                yield scenarios, Episodes.joined(played).steps()

    def act(self, stage: int, observations: Floats) -> Floats:
        """The actions of a pure agent at any states, under the closest watch."""
        actions = self._ask(stage, observations, listen=True)
        repeat = self._declared and not self._policy.built_in
        while repeat or (self._watch is not None and self._watch.widened):
            self._insist(self._lapse() or self._differs(stage, observations, actions, listen=True))
            repeat = False
        self._insist(self._lapse())
        return actions

    def confirm(self) -> None:
        """Raise `Impure` unless the agent still is, and still acts, as in the trial."""
        if not self.doubt:
            self._insist(self._lapse() or self._inconsistent(listen=False))

    def act_sampled(self, stage: int, observations: Floats) -> Floats:
        """As `act`, but without listening or asking twice, which would slow a long run down."""
        if self.doubt:  # The random baseline.
            return self._policy(stage, observations)
        actions = self._ask(stage, observations, listen=False)
        self._insist(self._lapse())
        return actions

    def _ask(self, stage: int, observations: Floats, *, listen: bool) -> Floats:
        if self._watch is None:
            return self._policy(stage, observations)
        return self._watch.call(lambda: self._policy(stage, observations), listen=listen)

    def _insist(self, doubt: str) -> None:
        if doubt:
            self.doubt, self._played = doubt, []
            raise Impure

    def _play_in_order(self, act: Act, scenarios: Scenarios) -> list[Episodes]:
        width = max(len(scenarios), 1) if self._abreast else 1
        played = []
        for first in track(range(0, len(scenarios), width), "Playing episodes"):
            self._policy.reset()
            played.append(
                Episodes.of(play_scenarios(self._task, act, scenarios[first : first + width]))
            )
        return played

    def _wrappers_remember(self) -> bool:
        """If so, episodes that were played side by side would leak into one another."""

        def play() -> None:
            scenarios = next(draw_scenarios(self._task.problem, 2, self._seed))
            self._policy.reset()
            with seeded(self._seed):
                Episodes.of(play_scenarios(self._task, self._policy, scenarios))

        wrapped = self._policy.wrapped
        return remembers([wrapped.observation_maps, wrapped.action_maps], play)

    def _run_trial(self) -> None:
        count = min(max(_TRIAL_STEPS // self._task.problem.n_stages, 2), self._episodes)
        scenarios = next(draw_scenarios(self._task.problem, count, self._seed))
        self._played = self._play_in_order(self._act_on_trial, scenarios)
        self.doubt = self.doubt or self._lapse() or self._inconsistent(listen=True) or self._lapse()

    def _act_on_trial(self, stage: int, observations: Floats) -> Floats:
        if self.doubt:
            return self._policy(stage, observations)
        if self._answers:
            actions = self._ask(stage, observations, listen=True)
            self.doubt = self._lapse(inspect=len(self._answers) <= _TRIAL_SNAPSHOTS)
        else:
            # The first call may import, compile and fill caches, so the watch begins after it.
            actions = self._policy(stage, observations)
            if self._watch is not None:
                self._watch.begin()
        self._answers.append((stage, observations, actions))
        return actions

    def _lapse(self, *, inspect: bool = True) -> str:
        if self._policy.memory is not None:
            return "the agent carries a recurrent state" if self._policy.takes_memory else _DROPPED
        if self._watch is None:
            return ""
        if inspect:
            self._watch.inspect()
        subject = "a wrapper" if self._declared else "the agent"
        return self._watch.lapse and f"{subject} {self._watch.lapse}"

    def _differs(self, stage: int, observations: Floats, actions: Floats, *, listen: bool) -> str:
        same = np.array_equal(self._ask(stage, observations, listen=listen), actions)
        return "" if same else "the agent gave different actions for the same observation"

    def _inconsistent(self, *, listen: bool) -> str:
        """Put the trial's observations again, backwards, and the last of each batch alone."""
        if self._policy.built_in:
            return ""
        for stage, observations, actions in reversed(self._answers):
            if doubt := self._differs(stage, observations, actions, listen=listen):
                return doubt
            if len(observations) > 1:
                alone = self._ask(stage, observations[-1:], listen=listen)
                moved = np.abs(alone - actions[-1:]).max()
                if moved > _BATCH_ROUNDING * max(np.abs(actions).max(), 1):
                    return "the agent's action depends on the rest of the batch"
        return ""


def _watch_over(policy: Policy, declared: bool) -> Watch | None:
    maps = [*policy.wrapped.observation_maps, *policy.wrapped.action_maps]
    if not declared:
        return Watch([policy.agent, maps], policy.function)
    if not maps:
        return None
    watch = Watch(maps, None)
    policy.function = watch.exempt(policy.function)
    return watch


def _declared_doubt(policy: Policy, declared: bool) -> str:
    if declared:
        return ""
    owner = getattr(policy.agent, "__self__", policy.agent)
    said = [getattr(each, "is_deterministic", None) for each in (policy.agent, owner)]
    if policy.built_in or any(each is False for each in said):
        return "the agent says that it is not deterministic"
    return "the agent has a reset(), so it keeps state" if policy.has_reset else ""
