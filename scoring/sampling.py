"""Estimating a regret from plain episodes or, where those would mislead, by searching the tails.

A plain sample cannot say which is needed: one that lacks the rare losses looks harmless. So a
small search, the probe, decides. It has random numbers of its own and is then thrown away, so the
choice biases neither estimate. A search splits histories, and so needs an agent without memory.

Cuts are loose where their own policy never goes, so some are added along the agent's paths. Any
values give an unbiased cost, and tight ones give it less variance and a true split by stage. They
must not come from the episodes that they judge.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.simulation.episodes import Rule, Step
from exactgym.oracle.core.protocols import SolvedProcess
from exactgym.oracle.core.sampling.moments import Moments
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.scoring.advantages import Decisions, along_episodes, along_particles
from exactgym.scoring.agents.policy import Policy
from exactgym.scoring.episodes import Act, Episodes, batch_size, draw_scenarios
from exactgym.scoring.estimate import Estimate
from exactgym.scoring.player import Player
from exactgym.scoring.result import ROUNDING
from exactgym.scoring.runs import Settling, step_weights

FEWEST_EPISODES = 100
"""Fewer are taken as a wish for a quick look, which a probe would slow down several times."""
_BLOCKS = 100
_EPISODES_PER_SQUARED_SKEWNESS = 100
"""Four times Cochran's rule, since a probe underrates the skewness more often than not."""
_PROBE_SHARE, _PROBE_PARTICLES = 5, (200, 1000)
_RUNS, _RUN_PARTICLES = 20, (50, 1000)
_PROBE_STREAM, _SEARCH_STREAM = 0x9B0BE, 0x7A115
_TIGHTENING_SHARE, _TIGHTENING, _TIGHTENING_SEED = 25, (9, 150), 2**200
"""The fewest and most episodes along which cuts are added, and a seed that no score has."""


@dataclass(frozen=True)
class Sampler:
    """Estimates from the work of so many episodes."""

    solved: SolvedProcess
    episodes: int
    seed: int
    observe: Callable[[Decisions], None]

    def of_memoryless(self, player: Player, act: Act, *, plain: bool) -> Estimate:
        """For a pure agent or the random baseline. With `plain`, it is from plain episodes."""
        solved = self.tightened(player)
        scenarios = draw_scenarios(player.task, self.episodes, self.seed)
        batches = ((solved, player.play(each)) for each in scenarios)
        if plain or self.episodes < FEWEST_EPISODES or solved.process.horizon is None:
            return self._from_episodes(player, batches)
        is_random = isinstance(act, Policy)
        search = probe = _Search(solved, player.rule_of(act), is_random)
        if is_random:  # A copy, so that the probe uses up none of the baseline's random numbers.
            twin = Policy(copy.deepcopy(player.policy.agent), player.policy.wrapped, batched=True)
            probe = replace(search, rule=player.rule_of(twin))
        size = _within(self.episodes // _PROBE_SHARE, _PROBE_PARTICLES)
        skewness = probe.skewness(size, self._stream(_PROBE_STREAM))
        if self.episodes >= _EPISODES_PER_SQUARED_SKEWNESS * skewness**2:
            return replace(self._from_episodes(player, batches), probed=True)
        return self._from_search(player, search)

    def in_order(self, player: Player) -> Estimate:
        """For any agent. It plays each episode once, and no others."""

        def batches() -> Iterator[tuple[SolvedProcess, Iterable[Step]]]:
            solved, is_loose = self.solved, self.solved.can_tighten
            for scenarios in draw_scenarios(player.task, self.episodes, self.seed):
                steps = player.play(scenarios)
                if is_loose and (count := min(self._tightening_count, len(scenarios) // 2)):
                    played = Episodes.of(steps)
                    yield self._tight_along(played[count : 2 * count]), played[:count].steps()
                    solved, is_loose = self._tight_along(played[:count]), False
                    steps = played[count:].steps()
                yield solved, steps

        return self._from_episodes(player, batches())

    def tightened(self, player: Player) -> SolvedProcess:
        """With cuts along episodes that an agent without memory plays just for this."""
        if not self.solved.can_tighten:
            return self.solved
        scenarios = draw_scenarios(player.task, self._tightening_count, _TIGHTENING_SEED)
        played = [Episodes.of(player.play(each)) for each in scenarios]
        return self._tight_along(Episodes.joined(played))

    @property
    def _tightening_count(self) -> int:
        return _within(self.episodes // _TIGHTENING_SHARE, _TIGHTENING)

    def _tight_along(self, played: Episodes) -> SolvedProcess:
        return self.solved.tightened([step[:3] for step in played.steps()])

    def _from_episodes(
        self, player: Player, batches: Iterable[tuple[SolvedProcess, Iterable[Step]]]
    ) -> Estimate:
        weights, drift_weights = step_weights(player.task)
        pool, settling = _Pool(self.episodes), Settling(len(weights))
        is_endless = player.task.process.horizon is None
        for solved, steps in batches:
            by_stage, regrets, drifts = np.zeros(len(weights)), np.zeros(1), np.zeros(1)
            values = []
            for decisions in along_episodes(solved, steps, range(len(weights)), 1 / self.episodes):
                self.observe(decisions)
                stage, advantages = decisions.nodes.stage, decisions.advantages
                regrets = regrets + weights[stage] * advantages
                by_stage[stage] = weights[stage] * advantages.sum()
                if is_endless:
                    drifts = drifts + drift_weights[stage] * advantages
                    values.append(decisions.nodes.values)
            pool.add(by_stage.sum(keepdims=True) if is_endless else by_stage, regrets)
            if is_endless:
                settling.add(drifts, np.array(values))
        return replace(pool.estimate(), settling=settling if is_endless else None)

    def _from_search(self, player: Player, search: "_Search") -> Estimate:
        size, rng = _within(self.episodes // _RUNS, _RUN_PARTICLES), self._stream(_SEARCH_STREAM)
        runs, at_once = max(self.episodes // size, _RUNS), max(batch_size(player.task) // size, 1)
        pool, (weights, _) = _Pool(runs), step_weights(player.task)
        for first in track(range(0, runs, at_once), "Batches of runs"):
            count = min(at_once, runs - first)
            by_stage, regrets = np.zeros(len(weights)), np.zeros(count)
            (own,) = rng.spawn(1)  # So run i of two agents shares numbers with no other run.
            for decisions, owners, _ in search.play(count, size, own):
                nodes = decisions.nodes
                self.observe(replace(decisions, nodes=replace(nodes, weights=nodes.weights / runs)))
                losses = weights[nodes.stage] * nodes.weights * decisions.advantages
                regrets += np.bincount(owners, losses, count)
                by_stage[nodes.stage] = losses.sum()
            pool.add(by_stage, regrets)
        return replace(pool.estimate(), episodes=self.episodes, particles=size)

    def _stream(self, name: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(name,)))


@dataclass(frozen=True)
class _Search:
    solved: SolvedProcess
    rule: Rule
    is_random: bool

    def play(
        self, runs: int, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Decisions, Ints, Ints]]:
        first = Particles.first(self.solved.process, runs, size, rng)
        if self.is_random:  # One particle for a state would be one draw of the agent's own chance.
            first = first.filled(size)
        return along_particles(self.solved, self.rule, first, size, rng)

    def skewness(self, size: int, rng: np.random.Generator) -> float:
        """That of a plain episode's regret, from one run that searches the tails.

        What each stage adds to the moments is measured at that stage, so a loss counts even if its
        path is thinned out later.
        """
        sums, variance, third, scale = np.zeros(size), 0.0, 0.0, 0.0
        for decisions, _, parents in self.play(1, size, rng):
            nodes, advantages = decisions.nodes, decisions.advantages
            weights = nodes.weights / nodes.weights.sum()
            before = sums[parents] - weights @ sums[parents]
            sums = before + advantages - weights @ advantages
            variance += weights @ (sums**2 - before**2)
            third += weights @ (sums**2 * sums - before**2 * before)
            scale += weights @ np.abs(nodes.values) + weights @ np.abs(advantages)
        deviation, bound = math.sqrt(abs(variance)), self.solved.error_bound
        # Values that are only rounded, or within their bound, can be as skewed as they like.
        if deviation <= ROUNDING * scale + (bound if math.isfinite(bound) else 0.0):
            return 0.0
        return float(third / deviation**3)


class _Pool:
    """The mean of `count` independent regrets, which come in batches."""

    def __init__(self, count: int) -> None:
        self._total, self._moments = np.zeros(1), Moments()
        self._sums, self._sizes = np.zeros((2, min(_BLOCKS, count)))

    def add(self, by_stage: Floats, regrets: Floats) -> None:
        blocks = (self._moments.count + np.arange(len(regrets))) % len(self._sums)
        self._sums += np.bincount(blocks, regrets, len(self._sums))
        self._sizes += np.bincount(blocks, minlength=len(self._sums))
        self._total, self._moments = self._total + by_stage, self._moments + Moments.of(regrets)

    def estimate(self) -> Estimate:
        count = self._moments.count
        return Estimate(self._total / count, count, self._moments, self._sums / self._sizes)


def _within(count: int, limits: tuple[int, int]) -> int:
    return min(max(count, limits[0]), limits[1])
