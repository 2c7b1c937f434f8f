"""Choosing how an agent is played. There are three ways, the quickest first.

1. A pure agent behind wrappers that are pure maps is asked about any states, in batches.
2. Any other agent plays its episodes in order. It does so on the model if nothing else can matter:
   the wrappers keep no state, and the agent holds no part of them.
3. Otherwise it plays the user's own environment, which is always right.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.copies import Pickled
from exactgym._support.libraries import is_declared_deterministic
from exactgym._support.progress import track
from exactgym.baselines.simple import RandomAgent
from exactgym.envs.lookup import make
from exactgym.envs.lookup.idle import NeedsStepping, idle_in_place_of
from exactgym.envs.lookup.layers import all_layers, inside
from exactgym.envs.lookup.maps import (
    has_own_step,
    is_map,
    is_normaliser,
    masking_wrapper,
    may_change_rewards,
)
from exactgym.envs.simulation.episodes import Rule, Step
from exactgym.errors import AgentError, InputError
from exactgym.scoring.agents.policy import Policy, is_at_home
from exactgym.scoring.agents.purity import GENERATORS, Impure, PurePolicy
from exactgym.scoring.episodes import Act, Episodes, Scenarios, draw_scenarios, play_scenarios
from exactgym.scoring.plain import PlainLoop, holds_part_of

_TRIAL_STEPS, _ACTION_STREAM = 300, 0xAC710
_SLOW_SECONDS, _FAR_MORE = 10.0, 3
"""A notice is due if so much time will go into so many times the calls that sampling takes."""
_SEES_MORE = (
    "This score holds only if the agent is shown nothing but observations: no rewards, and none of "
    "the hidden state."
)
_HOLDS_ORIGINAL = (
    "A copy of the environment was played, but the agent names the original in code that cannot "
    "be copied, such as a generator. If it reads a wrapper there, this score is wrong: give it the "
    "environment as an attribute of an ordinary object."
)


class Player(ABC):
    """What every way of playing shares."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.task, self._correction = policy, policy.wrapped.task, ""
        self._is_feasible = is_at_home(policy.agent, policy.wrapped)

    @abstractmethod
    def play(self, scenarios: Scenarios) -> Iterator[Step]:
        """The steps of these episodes. Take them all before playing others."""

    def warnings(self) -> list[str]:
        """What the play so far gives reason to say."""
        return [self._correction]

    def execute(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """The physical actions for those that reach the task."""
        try:
            if not (self._is_feasible or self._correction):
                self._note_correction(stage, modes, x, actions)
            return self.task.to_physical(stage, modes, x, actions)
        except InputError as error:
            raise AgentError(f"{error}, at stage {stage}") from error

    def rule_of(self, act: Act) -> Rule:
        return partial(self._decide, act)

    def _note_correction(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> None:
        if self.task.ends_early:
            rows = ~self.task.process.ended(modes)
            modes, x, actions = modes[rows], x[rows], actions[rows]
        self._correction = self.task.correction(stage, modes, x, actions)

    def _decide(self, act: Act, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.execute(stage, modes, x, act(stage, self.task.observe(stage, modes, x)))


class PurePlayer(Player):
    """The first way. Making one tries the agent, and any use of it may raise `Impure`.

    Args:
        calls: How often the agent may be called, and how often sampling would call it.
        is_random: The agent may draw its actions, by its `probabilities` if it has any.
    """

    def __init__(
        self,
        policy: Policy,
        env: Any,
        seed: int,
        calls: tuple[float, float] = (0, 0),
        *,
        is_random: bool = False,
    ) -> None:
        super().__init__(policy)
        if reason := _known_impurity(policy, env, is_random):
            raise Impure(reason)
        skipped = [layer for layer in all_layers(env) if not is_map(layer)]
        self.pure = PurePolicy(policy, skipped, is_random=is_random)
        self._calls, self._seconds = calls, [0.0]
        self._rng = np.random.default_rng([seed, _ACTION_STREAM])
        if not self.pure.is_trusted:
            with self.pure.on_trial():
                self._play_trial(seed)

    def play(self, scenarios: Scenarios) -> Iterator[Step]:
        return play_scenarios(self.task, self.rule, scenarios)

    @property
    def rule(self) -> Rule:
        return self.rule_of(partial(self._act, self.pure))

    def choices(self, stage: int, modes: Ints, x: Floats) -> tuple[Ints, Floats, Floats]:
        """Each physical action that the agent may take: its state's row, its chance and itself."""
        if not self.pure.gives_chances:
            u = self._decide(self.pure.checked, stage, modes, x)
            return np.arange(len(modes)), np.ones(len(modes)), u
        chances = np.zeros((len(modes), self.task.action_space.n))
        is_live = ~self.task.process.ended(modes)
        chances[~is_live, 0] = 1
        if is_live.any():
            chances[is_live] = self.pure(
                stage, self.task.observe(stage, modes[is_live], x[is_live])
            )
        rows, indices = np.nonzero(chances)
        u = self.execute(stage, modes[rows], x[rows], indices[:, None].astype(np.float64))
        return rows, chances[rows, indices], u

    def _decide(self, act: Act, stage: int, modes: Ints, x: Floats) -> Floats:
        """The agent is not asked where an episode has ended."""
        if not self.task.ends_early:
            return super()._decide(act, stage, modes, x)
        is_over = self.task.process.ended(modes)
        u = np.empty((len(modes), self.task.process.n_actions))
        for rows, rule in (is_over, self.task.naive), (~is_over, partial(super()._decide, act)):
            if rows.any():
                u[rows] = rule(stage, modes[rows], x[rows])
        return u

    def _act(self, ask: Act, stage: int, observations: Floats) -> Floats:
        answer = ask(stage, observations)
        if not self.pure.gives_chances:
            return answer
        sums = answer.cumsum(axis=1)
        drawn = self._rng.random((len(sums), 1)) * sums[:, -1:]
        return np.asarray((sums <= drawn).sum(axis=1, keepdims=True), np.float64)

    def _play_trial(self, seed: int) -> None:
        length = min(self.task.episode_length, self.task.process.horizon or _TRIAL_STEPS // 2)
        count = 1 if self.policy.was_pure else max(_TRIAL_STEPS // length, 2)
        scenarios = next(draw_scenarios(self.task, count, seed))
        width = len(scenarios) if self.policy.batched else 1
        for first in range(0, len(scenarios), width):
            some = scenarios[first : first + width]
            steps = play_scenarios(self.task, self.rule_of(partial(self._act, self._timed)), some)
            for _ in range(length):
                next(steps)
        self._correction = ""

    def _timed(self, stage: int, observations: Floats) -> Floats:
        """The trial's answers. The first calls tell whether the agent is slow."""
        answer = self.pure(stage, observations)
        if len(self._seconds) < 4 and not self.policy.batched:
            self._seconds.append(self.pure.seconds)
            if len(self._seconds) == 4:
                _warn_if_slow(min(self._seconds[1:]), *self._calls)
        return answer


class OrderedPlayer(Player):
    """The second and third ways."""

    def __init__(self, policy: Policy, env: Any, seed: int) -> None:
        super().__init__(policy)
        self._env, self._seed, wrapped = env, seed, policy.wrapped
        self._plain: PlainLoop | None = None
        has_maps = len(wrapped.observation_maps) + len(wrapped.action_maps) > len(
            wrapped.normalisers
        )
        self._maps = self._pickled_maps() if has_maps else None
        # Only batches gain much from the model, and only those are worth a test of the maps.
        is_modelled = not has_maps or (policy.batched and self._maps_are_stateless())
        if self.task.ends_early and not policy.batched:  # The model would ask on past the end.
            is_modelled, env = False, env if all_layers(env) else make(self.task)
        if _obstacle(policy, env) or not is_modelled or holds_part_of(policy.agent, env):
            self._plain = PlainLoop(policy, env, self.execute, seed)

    @property
    def is_memoryless(self) -> bool:
        """Whether states may be put to it in any order."""
        return type(self.policy.agent) is RandomAgent and self.policy.wrapped.is_bare

    def play(self, scenarios: Scenarios) -> Iterator[Step]:
        if self.is_memoryless:
            return play_scenarios(self.task, self.rule_of(self.policy), scenarios)
        if self._plain is None and (played := self._on_model(scenarios)) is not None:
            return played.steps()
        self._plain = self._plain or PlainLoop(self.policy, self._env, self.execute, self._seed)
        return self._plain.play(scenarios).steps()

    def warnings(self) -> list[str]:
        warnings, plain = super().warnings(), self._plain
        if plain and self.task.hides_state and (plain.is_joint or has_own_step(self._env)):
            warnings.append(_SEES_MORE)
        if plain and plain.holds_original:
            warnings.append(_HOLDS_ORIGINAL)
        return warnings

    def _on_model(self, scenarios: Scenarios) -> Episodes | None:
        """None if the maps turn out to keep state after all."""
        width, played = len(scenarios) if self.policy.batched else 1, []
        for first in track(range(0, len(scenarios), width), "Playing episodes"):
            self.policy.reset()
            rule, some = self.rule_of(self.policy), scenarios[first : first + width]
            try:
                played.append(Episodes.of(play_scenarios(self.task, rule, some)))
            except NeedsStepping:
                return None
        is_unchanged = self._maps is None or self._pickled_maps().data == self._maps.data
        return Episodes.joined(played) if is_unchanged else None

    def _pickled_maps(self) -> Pickled:
        return Pickled(self.policy.wrapped, share=GENERATORS)

    def _maps_are_stateless(self) -> bool:
        """But for their generators, as far as two naive episodes show. The agent is left alone."""
        wrapped, task = self.policy.wrapped, self.task
        if wrapped.obstacle or self._maps is None or self._maps.is_opaque:
            return False
        scenarios = next(draw_scenarios(task, 2, self._seed))
        space = wrapped.expected_actions or task.action_space
        try:
            for stage, step in enumerate(play_scenarios(task, task.naive, scenarios)):
                self.policy.call(wrapped.show, task.observe(stage, step.modes, step.states))
                answers = np.full((2, *space.shape), stage % 2 / 2).astype(space.dtype)
                self.policy.call(wrapped.execute, answers)
                if stage < 2 and self._pickled_maps().data != self._maps.data:
                    return False
        except Exception:  # The made-up actions may not suit. Playing will tell.
            return self._pickled_maps().data == self._maps.data
        return self._pickled_maps().data == self._maps.data


def _known_impurity(policy: Policy, env: Any, is_random: bool) -> str:
    """What rules out the first way without a trial, or ""."""
    if obstacle := _obstacle(policy, env):
        return obstacle
    if is_declared_deterministic(policy.agent):
        return ""
    owner = getattr(policy.agent, "__self__", policy.agent)
    said = [getattr(each, "is_deterministic", None) for each in (policy.agent, owner)]
    if not is_random and (policy.built_in or any(each is False for each in said)):
        return "the agent says that it is not deterministic"
    return "the agent has a reset(), so it keeps state" if policy.has_reset else ""


def _obstacle(policy: Policy, env: Any) -> str:
    """Why the wrappers have to be stepped for this agent, or ""."""
    if policy.wrapped.obstacle:
        return policy.wrapped.obstacle
    if policy.takes_masks and (masker := masking_wrapper(env)) is not None:
        return f"{type(masker).__name__} has action masks of its own"
    layers = all_layers(env)
    for wrapper in (layer for layer in layers if inside(layer) is not None):
        if may_change_rewards(wrapper) and not is_normaliser(wrapper):
            others = idle_in_place_of(layer for layer in layers if layer is not wrapper)
            own = Pickled((policy.agent, policy.wrapped), swap=idle_in_place_of(layers))
            if own.overlaps(Pickled(wrapper, swap=others)):
                return f"{type(wrapper).__name__} may pass rewards on to the agent"
    return ""


def _warn_if_slow(seconds: float, calls: float, sampled: float) -> None:
    if calls > _FAR_MORE * sampled and seconds * calls > _SLOW_SECONDS:
        logging.getLogger("exactgym").warning(
            f"The agent takes {seconds:.2g} s a call, and this score may call it {calls:,.0f} "
            f'times. With method="sampled" it is called about {sampled:,.0f} times.'
        )
