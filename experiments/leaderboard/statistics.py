"""Comparing agents: over seeds, in pairs, and over environments. Gaps are fractions.

Two things are uncertain: which scenarios were drawn, and which seeds. All seeds meet the same
scenarios, so the spread over seeds does not show the first. An interval here is the one for the
scenarios with the one for the seeds added on, which errs on the wide side. It is None if the seeds
are too few to give one.

A seed that failed or did not finish is *lost*. It could have had any gap, and is likelier than the
others to have had a large one, so no comparison may rest on the other seeds alone.

A paired interval is computed like a score's, from the differences in 100 blocks of episodes or
search runs. The agents' own intervals are used instead for a user's `Score`s and for enumerations,
or if the blocks do not vary or a few carry the difference. `seeds` has the margins over seeds.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.experiments.leaderboard.records import Record, Results
from exactgym.experiments.leaderboard.seeds import (
    deviation,
    interquartile_interval,
    interquartile_mean,
    long_tail,
    seed_margin,
)
from exactgym.oracle.core.sampling.moments import LOPSIDED, Interval, Moments
from exactgym.scoring.result import (
    RARE_LOSSES,
    ROUNDING,
    SEARCHED,
    Score,
    relative,
    relative_interval,
    weighted_by_gap,
)

_BLOCK_ROUNDING = 1e-7
"""A record keeps nine digits of each block, so blocks this close may be equal."""


@dataclass(frozen=True)
class Standing:
    """One agent in one environment, averaged over its seeds. Without a score it has a `reason`."""

    env: str
    agent: str
    optimal_cost: float | None = None
    gap: float | None = None
    interval: Interval | None = None
    spread: float | None = None
    """The standard deviation of the gap over the seeds."""
    seeds: int = 0
    exact: bool = False
    reason: str = ""
    rare_losses: bool = False
    """Whether a few episodes carry much of the regret, so that the interval may be too short."""
    oracle_gap: float = 0.0
    """How much of the interval's width is due to a solution that is not exact."""
    regret: float | None = None
    bounded: bool = False
    """Whether the solution is not exact."""
    sampled: bool = False
    """Whether episodes were sampled, or the seeds differ, or only some of them have a score."""
    failed: int = 0
    unfinished: int = 0
    """With `failed`, the seeds that `gap` and `seeds` leave out. Any leaves no interval."""
    remarks: tuple[str, ...] = ()
    """The warnings of its scores."""
    estimated: bool = False
    """Whether the optimum's upper bound is not proven."""
    episodes: int = 0
    """The fewest behind a sampled score, or zero if every score is an enumeration."""

    @property
    def applies(self) -> bool:
        return self.seeds + self.lost > 0

    @property
    def lost(self) -> int:
        return self.failed + self.unfinished

    @property
    def is_partial(self) -> bool:
        """Whether the gap is that of only some of the seeds."""
        return self.seeds > 0 and self.lost > 0


@dataclass(frozen=True)
class Difference:
    """The gap of `agent` less that of `other`: negative if `agent` is the better.

    If the two have `lost` any seeds, the gap is NaN and there is no interval.
    """

    env: str
    agent: str
    other: str
    gap: float
    interval: Interval | None
    lost: int = 0


@dataclass(frozen=True)
class Aggregate:
    """An agent's interquartile mean gap over its seeds in `envs` environments.

    Each of the `lost` seeds counts as an infinite gap, and any leaves no interval.
    """

    agent: str
    gap: float
    interval: Interval | None
    envs: int
    lost: int = 0


@dataclass
class _Runs:
    """The records of one agent in one environment."""

    records: list[Record]
    unfinished: int = 0

    @property
    def failed(self) -> int:
        return sum(record.status == "failed" for record in self.records)

    @property
    def lost(self) -> int:
        return self.failed + self.unfinished

    @cached_property
    def scores(self) -> list[Score]:
        return [weighted_by_gap(it.score) for it in self.records if it.score is not None]

    @property
    def regrets(self) -> Floats:
        return np.array([score.regret for score in self.scores])

    @property
    def regret(self) -> float:
        return float(self.regrets.mean())

    @property
    def interval(self) -> Interval:
        """Of the mean regret of these very seeds."""
        low, high = np.mean([score.interval for score in self.scores], axis=0)
        return float(low), float(high)

    @property
    def optimal_cost(self) -> float:
        """What the regrets are measured from. Cuts made on different hardware may differ in it."""
        first, *_ = costs = np.array([score.optimal_cost for score in self.scores])
        return float(first + (costs - first).mean())

    @property
    def sampling_interval(self) -> Interval:
        """`interval` without the oracle's gap, which is no part of a difference between agents."""
        low, high = np.mean([_without_oracle_gap(score) for score in self.scores], axis=0)
        return float(low), float(high)

    @property
    def is_sampled(self) -> bool:
        """Over episodes, or over seeds."""
        over_seeds = self.lost > 0 or deviation(self.regrets) > 0
        return over_seeds or any(score.method == "sampled" for score in self.scores)

    @property
    def least_skewness(self) -> float:
        return LOPSIDED if any(SEARCHED in score.note for score in self.scores) else 0.0

    @property
    def blocks(self) -> list[tuple[float, ...]]:
        """Each seed's mean regret in each block of episodes or runs. An enumeration has none."""
        return [record.blocks for record in self.records if record.score is not None]


def standings(results: Results) -> list[Standing]:
    """One standing for each environment and agent."""
    return [_standing(*names, runs) for names, runs in _grouped(results).items()]


def paired_differences(results: Results) -> list[Difference]:
    """Every pair of agents in each environment, the later of the table less the earlier."""
    scored = {names: runs for names, runs in _grouped(results).items() if runs.scores}
    differences = []
    for env in results.envs:
        here = {agent: runs for (name, agent), runs in scored.items() if name == env}
        for other, agent in itertools.combinations(here, 2):
            lost = here[agent].lost + here[other].lost
            gap, interval = (math.nan, None) if lost else _less(here[agent], here[other])
            differences.append(Difference(env, agent, other, gap, interval, lost))
    return differences


def interquartile_means(results: Results) -> list[Aggregate]:
    """Each agent that has a score: those in most environments first, and the best first.

    An environment is left out if the agent does not apply, or the optimal cost may be zero.
    """
    left_out = without_gaps(results)
    strata: dict[str, list[_Runs]] = {}
    for (env, agent), runs in _grouped(results).items():
        if env not in left_out and (runs.scores or runs.lost):
            strata.setdefault(agent, []).append(runs)
    aggregates = [
        _aggregate(agent, envs) for agent, envs in strata.items() if any(it.scores for it in envs)
    ]
    return sorted(aggregates, key=lambda aggregate: (-aggregate.envs, aggregate.gap))


def without_gaps(results: Results) -> set[str]:
    """The environments whose optimal cost may be zero."""
    return {
        each.env
        for each in results.records
        if each.score and each.score.optimal_interval[0] <= 0 <= each.score.optimal_interval[1]
    }


def _aggregate(agent: str, envs: Sequence[_Runs]) -> Aggregate:
    gaps = [np.array([it.gap for it in runs.scores] + [math.inf] * runs.lost) for runs in envs]
    lost, interval = sum(runs.lost for runs in envs), None
    if not lost:
        ends = [np.array([score.gap_interval for score in runs.scores]) for runs in envs]
        lows, highs = (interquartile_interval([e[:, end] for e in ends]) for end in (0, 1))
        interval = (lows[0], highs[1]) if lows and highs else None
    return Aggregate(agent, float(interquartile_mean(*gaps)), interval, len(envs), lost)


def _grouped(results: Results) -> dict[tuple[str, str], _Runs]:
    groups: dict[tuple[str, str], _Runs] = {}
    for record in results.records:
        groups.setdefault((record.env, record.agent), _Runs([])).records.append(record)
    for job in results.unfinished:
        groups.setdefault((job.env, job.agent), _Runs([])).unfinished += 1
    return groups


def _standing(env: str, agent: str, runs: _Runs) -> Standing:
    scores, reason = runs.scores, _reason(runs)
    if not scores:
        return Standing(env, agent, reason=reason, failed=runs.failed, unfinished=runs.unfinished)
    optimum, (low, high), interval = scores[0], runs.interval, None
    margin, tail = seed_margin(runs.regrets), long_tail(runs.regrets)
    if tail is not None and not runs.lost:
        ends = max(low - margin, 0.0), high + margin + tail
        interval = relative_interval(ends, optimum.optimal_interval)
    bounded = any(score.error_bound for score in scores)
    sampled = runs.is_sampled
    return Standing(
        env,
        agent,
        optimum.optimal_cost,
        relative(runs.regret, optimum.optimal_cost),
        interval,
        relative(deviation(runs.regrets), optimum.optimal_cost) if len(scores) > 1 else None,
        len(scores),
        exact=not (bounded or sampled),
        reason=reason,
        rare_losses=any(RARE_LOSSES in score.note for score in scores),
        oracle_gap=relative(optimum.oracle_gap, optimum.optimal_cost),
        regret=runs.regret,
        bounded=bounded,
        sampled=sampled,
        failed=runs.failed,
        unfinished=runs.unfinished,
        remarks=tuple(dict.fromkeys(it for score in scores for it in score.warnings)),
        estimated=not all(score.upper_is_proven for score in scores),
        episodes=min((it.episodes for it in scores if it.method == "sampled"), default=0),
    )


def _reason(runs: _Runs) -> str:
    unscored = [record for record in runs.records if record.score is None]
    failures = [record for record in unscored if record.status == "failed"]
    if unscored and not runs.lost:
        return f"does not apply: {unscored[0].reason}"
    total = len(runs.records) + runs.unfinished
    losses = [(runs.unfinished, "did not finish")] if runs.unfinished else []
    losses += [(len(failures), f"failed: {failures[0].reason}")] if failures else []
    return "; ".join(f"{count} of {total} seeds " * (total > 1) + how for count, how in losses)


def _less(first: _Runs, second: _Runs) -> tuple[float, Interval | None]:
    """A difference in gap and its interval. Rounding error never decides which is the better."""
    optimum, offset = first.scores[0], first.optimal_cost - second.optimal_cost
    regret = first.regret - second.regret + offset
    rounding = ROUNDING * max(abs(optimum.optimal_cost), first.regret, second.regret)
    gap = relative(regret if abs(regret) > rounding else 0.0, optimum.optimal_cost)
    above, below = long_tail(first.regrets), long_tail(second.regrets)
    if above is None or below is None:
        return gap, None
    (low, high), margin = _paired(first, second), seed_margin(first.regrets, second.regrets)
    low, high = low + offset - margin - below, high + offset + margin + above
    if first.is_sampled or second.is_sampled:  # An end only ever moves outwards.
        low = min(low, regret - rounding, 0.0 if low <= rounding else math.inf)
        high = max(high, regret + rounding, 0.0 if high >= -rounding else -math.inf)
    else:
        low, high = (0.0 if abs(end) <= rounding else end for end in (low, high))
    return gap, relative_interval((low, high), optimum.optimal_interval)


def _paired(first: _Runs, second: _Runs) -> Interval:
    """The interval of the difference in regret between these very seeds.

    It is from the blocks. If there are none, or they do not vary, or a few of them carry the
    difference, it is from the agents' own intervals. The gap of cuts cancels in both.
    """
    if count := min(map(len, first.blocks + second.blocks)):
        a, b = (np.mean([_folded(x, count) for x in runs.blocks], 0) for runs in (first, second))
        moments = Moments.of(a - b)
        if np.ptp(a - b) > _BLOCK_ROUNDING * np.abs([a, b]).max() and moments.is_near_normal:
            low, high = moments.interval(second.least_skewness, first.least_skewness)
            shift = first.regret - second.regret - moments.mean
            return low + shift, high + shift
    (low, high), (other_low, other_high) = first.sampling_interval, second.sampling_interval
    return low - other_high, high - other_low


def _without_oracle_gap(score: Score) -> Interval:
    if not math.isinf(score.error_bound):
        return score.interval
    return score.sampling_interval or (score.regret, score.regret)


def _folded(blocks: Sequence[float], count: int) -> Floats:
    """Block i joins block i mod `count`, for a search has fewer blocks than plain episodes."""
    places = np.arange(len(blocks)) % count
    return np.bincount(places, blocks) / np.bincount(places)
