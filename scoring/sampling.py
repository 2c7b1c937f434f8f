"""Estimating a regret from plain episodes or, where those would mislead, by searching the tails.

A plain sample cannot say which is needed: one that lacks the rare losses looks harmless. So a
small search, the probe, decides. It has random numbers of its own and is then thrown away, so the
choice biases neither estimate. A search splits histories, and so needs an agent without memory.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.lq.task import Task
from exactgym.oracle.core.sampling.moments import Moments
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.oracle.lq.process import LQProcess
from exactgym.oracle.lq.solution import Solution, bracket_of
from exactgym.scoring.advantages import Decisions, along_episodes, along_particles
from exactgym.scoring.agents.policy import Policy
from exactgym.scoring.episodes import Act, batch_size
from exactgym.scoring.estimate import Estimate
from exactgym.scoring.player import Player
from exactgym.scoring.result import ROUNDING

Observe: TypeAlias = Callable[[Decisions], None]

_BLOCKS = 100
_FEWEST_EPISODES = 100
"""Fewer are taken as a wish for a quick look, which a probe would slow down several times."""
_EPISODES_PER_SQUARED_SKEWNESS = 100
"""Four times Cochran's rule, since a probe underrates the skewness more often than not."""
_PROBE_SHARE, _PROBE_PARTICLES = 5, (200, 1000)
_RUNS, _RUN_PARTICLES = 20, (50, 1000)
_PROBE_STREAM, _SEARCH_STREAM = 0x9B0BE, 0x7A115


@dataclass(frozen=True)
class _Search:
    task: Task
    solution: Solution
    act: Act
    is_random: bool

    def play(
        self, runs: int, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Decisions, Ints, Ints]]:
        first = Particles.first(LQProcess(self.task.problem), runs, size, rng)
        if self.is_random:  # One particle for a state would be one draw of the agent's own chance.
            first = first.filled(size)
        return along_particles(self.task, self.solution, self.act, first, size, rng)


def sample(
    policy: Policy,
    player: Player,
    solution: Solution,
    episodes: int,
    seed: int,
    observe: Observe,
    *,
    plain: bool,
) -> Estimate:
    """The estimate from the work of so many episodes. With `plain`, it is from plain ones."""
    if plain or not player.is_memoryless or episodes < _FEWEST_EPISODES:
        return _from_episodes(player, solution, episodes, observe)
    search = _Search(
        policy.wrapped.task, solution, player.act_sampled, is_random=bool(player.doubt)
    )
    probe = replace(search, act=_twin(policy)) if search.is_random else search
    size = _within(episodes // _PROBE_SHARE, _PROBE_PARTICLES)
    skewness = _skewness(probe, size, _stream(seed, _PROBE_STREAM))
    if episodes >= _EPISODES_PER_SQUARED_SKEWNESS * skewness**2:
        return replace(_from_episodes(player, solution, episodes, observe), probed=True)
    estimate = _from_search(search, episodes, _stream(seed, _SEARCH_STREAM), observe)
    player.confirm()
    return estimate


def _from_episodes(player: Player, solution: Solution, episodes: int, observe: Observe) -> Estimate:
    def batches() -> Iterator[tuple[Floats, Floats]]:
        for scenarios, steps in player.batches():
            by_stage, regrets = np.zeros(solution.problem.n_stages), np.zeros(len(scenarios))
            for decisions in along_episodes(solution, scenarios, steps, 1 / episodes):
                observe(decisions)
                regrets += decisions.advantages
                by_stage[decisions.nodes.stage] = decisions.advantages.sum()
            yield by_stage, regrets

    return _pooled(batches(), episodes)


def _from_search(
    search: _Search, episodes: int, rng: np.random.Generator, observe: Observe
) -> Estimate:
    problem, size = search.task.problem, _within(episodes // _RUNS, _RUN_PARTICLES)
    runs, at_once = max(episodes // size, _RUNS), max(batch_size(problem) // size, 1)

    def batches() -> Iterator[tuple[Floats, Floats]]:
        for first in track(range(0, runs, at_once), "Batches of runs"):
            count = min(at_once, runs - first)
            by_stage, regrets = np.zeros(problem.n_stages), np.zeros(count)
            (own,) = rng.spawn(1)  # So run i of two agents shares numbers with no other run.
            for decisions, owners, _ in search.play(count, size, own):
                nodes = decisions.nodes
                observe(replace(decisions, nodes=replace(nodes, weights=nodes.weights / runs)))
                losses = nodes.weights * decisions.advantages
                regrets += np.bincount(owners, losses, count)
                by_stage[nodes.stage] = losses.sum()
            yield by_stage, regrets

    return replace(_pooled(batches(), runs), episodes=episodes, particles=size)


def _pooled(batches: Iterable[tuple[Floats, Floats]], count: int) -> Estimate:
    """The mean of `count` independent regrets. Each batch has their sum by stage, and each one."""
    total, moments = np.zeros(1), Moments()
    sums, sizes = np.zeros((2, min(_BLOCKS, count)))
    for by_stage, regrets in batches:
        blocks = (moments.count + np.arange(len(regrets))) % len(sums)
        sums += np.bincount(blocks, regrets, len(sums))
        sizes += np.bincount(blocks, minlength=len(sums))
        total, moments = total + by_stage, moments + Moments.of(regrets)
    return Estimate(total / count, count, moments, sums / sizes)


def _skewness(search: _Search, size: int, rng: np.random.Generator) -> float:
    """The skewness of a plain episode's regret, from one run that searches the tails.

    What each stage adds to the moments is measured at that stage, so a loss counts even if its
    path is thinned out later.
    """
    sums, variance, third, scale = np.zeros(size), 0.0, 0.0, 0.0
    for decisions, _, parents in search.play(1, size, rng):
        weights = decisions.nodes.weights / decisions.nodes.weights.sum()
        before = sums[parents] - weights @ sums[parents]
        sums = before + decisions.advantages - weights @ decisions.advantages
        variance += weights @ (sums**2 - before**2)
        third += weights @ (sums**2 * sums - before**2 * before)
        scale += weights @ np.abs(decisions.nodes.values) + weights @ np.abs(decisions.advantages)
    deviation = math.sqrt(abs(variance))
    # Values that are only rounded, or within their bound, can be as skewed as they like.
    bound = 0.0 if bracket_of(search.solution) else search.solution.error_bound
    if deviation <= ROUNDING * scale + bound:
        return 0.0
    return float(third / deviation**3)


def _twin(policy: Policy) -> Policy:
    """A copy of a random baseline, so that the probe uses up none of its random numbers."""
    agent = copy.deepcopy(policy.agent, {id(policy.agent.task): policy.agent.task})
    return Policy(agent, policy.wrapped, batched=True)


def _stream(seed: int, name: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name,)))


def _within(count: int, limits: tuple[int, int]) -> int:
    return min(max(count, limits[0]), limits[1])
