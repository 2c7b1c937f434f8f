"""Comparing agents: over seeds, in pairs, and over environments. Gaps are fractions.

Two things are uncertain: which scenarios were drawn, and which seeds. All seeds meet the same
scenarios, so the spread over seeds does not show the first. An interval here is the one for the
scenarios with the one for the seeds added on, which errs on the wide side.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.experiments.leaderboard.records import Record, Results
from exactgym.experiments.scoring.result import (
    RARE_LOSSES,
    ROUNDING,
    Score,
    relative,
    relative_interval,
)
from exactgym.oracle.sampling.moments import CONFIDENCE, Interval, t_quantile

_RESAMPLES = 5000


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


@dataclass(frozen=True)
class Difference:
    """The gap of `agent` less that of `other`: negative if `agent` is the better."""

    env: str
    agent: str
    other: str
    gap: float
    interval: Interval


@dataclass(frozen=True)
class Aggregate:
    """An agent's interquartile mean gap over its seeds in `envs` environments."""

    agent: str
    gap: float
    interval: Interval
    envs: int


@dataclass(frozen=True)
class _Runs:
    """The records of one agent in one environment."""

    records: list[Record]

    @property
    def scores(self) -> list[Score]:
        return [record.score for record in self.records if record.score is not None]

    @property
    def regret(self) -> float:
        return float(np.mean([score.regret for score in self.scores]))

    @property
    def interval(self) -> Interval:
        """Of the mean regret of these very seeds."""
        low, high = np.mean([score.interval for score in self.scores], axis=0)
        return float(low), float(high)

    @property
    def spread(self) -> float:
        regrets = [score.regret for score in self.scores]
        return float(np.std(regrets, ddof=1)) if len(set(regrets)) > 1 else 0.0

    @property
    def blocks(self) -> Floats | None:
        """The seeds' mean regret in each block of episodes, unless any was enumerated."""
        blocks = [record.blocks for record in self.records if record.score is not None]
        return np.mean(blocks, axis=0) if all(blocks) else None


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
            differences.append(Difference(env, agent, other, *_less(here[agent], here[other])))
    return differences


def interquartile_means(results: Results) -> list[Aggregate]:
    """Each agent over the environments where it has a finite gap: those in most first, best first.

    The interval is a percentile bootstrap that draws seeds again within each environment.
    """
    strata: dict[str, list[list[Score]]] = {}
    for (_, agent), runs in _grouped(results).items():
        if runs.scores and math.prod(runs.scores[0].optimal_interval) > 0:
            strata.setdefault(agent, []).append(runs.scores)
    aggregates = []
    for agent, envs in strata.items():
        gaps = [np.array([score.gap for score in scores]) for scores in envs]
        ends = [np.array([score.gap_interval for score in scores]) for scores in envs]
        low = _bootstrap([each[:, 0] for each in ends])[0]
        high = _bootstrap([each[:, 1] for each in ends])[1]
        aggregates.append(
            Aggregate(agent, float(interquartile_mean(*gaps)), (low, high), len(envs))
        )
    return sorted(aggregates, key=lambda aggregate: (-aggregate.envs, aggregate.gap))


def interquartile_mean(*strata: Floats, axis: int = -1) -> Floats:
    """The mean of the middle half, along the last axis, where every stratum weighs the same.

    A value that straddles a quartile counts in part. So one run of a deterministic agent gives the
    same as five equal runs would.
    """
    assert axis == -1  # SciPy's bootstrap insists on the parameter.
    values = np.concatenate(strata, axis=-1)
    sizes = [stratum.shape[-1] for stratum in strata]
    order = np.argsort(values, axis=-1)
    weights = np.repeat(1 / np.array(sizes) / len(sizes), sizes)[order]
    shares = np.diff(np.clip(np.cumsum(weights, axis=-1), 0.25, 0.75), prepend=0.25, axis=-1)
    return 2 * np.sum(shares * np.take_along_axis(values, order, axis=-1), axis=-1)


def _grouped(results: Results) -> dict[tuple[str, str], _Runs]:
    groups: dict[tuple[str, str], _Runs] = {}
    for record in results.records:
        groups.setdefault((record.env, record.agent), _Runs([])).records.append(record)
    return groups


def _standing(env: str, agent: str, runs: _Runs) -> Standing:
    scores, reason = runs.scores, _reason(runs.records)
    if not scores:
        return Standing(env, agent, reason=reason)
    optimum, (low, high), margin = scores[0], runs.interval, _seed_margin(runs)
    return Standing(
        env,
        agent,
        optimum.optimal_cost,
        relative(runs.regret, optimum.optimal_cost),
        relative_interval((max(low - margin, 0.0), high + margin), optimum.optimal_interval),
        relative(runs.spread, optimum.optimal_cost) if len(scores) > 1 else None,
        len(scores),
        exact=margin == 0 and all(score.exact for score in scores),
        reason=reason,
        rare_losses=any(RARE_LOSSES in score.note for score in scores),
    )


def _reason(records: Sequence[Record]) -> str:
    unscored = [record for record in records if record.score is None]
    if not unscored:
        return ""
    if unscored[0].status == "inapplicable":
        return f"does not apply: {unscored[0].reason}"
    which = f"{len(unscored)} of {len(records)} seeds " if len(records) > 1 else ""
    return f"{which}failed: {unscored[0].reason}"


def _seed_margin(*agents: _Runs) -> float:
    """Half of Welch's interval for a sum or difference of these agents' means over seeds."""
    varying = [runs for runs in agents if runs.spread > 0]
    if not varying:
        return 0.0
    counts = np.array([len(runs.scores) for runs in varying])
    variances = np.array([runs.spread for runs in varying]) ** 2 / counts
    freedom = 1 / np.sum((variances / variances.sum()) ** 2 / (counts - 1))
    return t_quantile(freedom) * math.sqrt(variances.sum())


def _less(first: _Runs, second: _Runs) -> tuple[float, Interval]:
    """A difference in gap and its interval, with zero for what is only rounding error."""
    optimum = first.scores[0]
    rounding = ROUNDING * max(abs(optimum.optimal_cost), first.regret, second.regret)
    regret, low, high = (
        0.0 if abs(each) <= rounding else each
        for each in (first.regret - second.regret, *_paired(first, second))
    )
    return (
        relative(regret, optimum.optimal_cost),
        relative_interval((low, high), optimum.optimal_interval),
    )


def _paired(first: _Runs, second: _Runs) -> Interval:
    """The interval of a difference in regret. A bounded solution's error cancels in it."""
    margin, a, b = _seed_margin(first, second), first.blocks, second.blocks
    if a is None or b is None or np.ptp(a - b) == 0:  # Nothing to pair, or nothing seen to vary.
        (low, high), (other_low, other_high) = first.interval, second.interval
        return low - other_high - margin, high - other_low + margin
    margin += t_quantile(len(a) - 1) * float(np.std(a - b, ddof=1)) / math.sqrt(len(a))
    return first.regret - second.regret - margin, first.regret - second.regret + margin


def _bootstrap(strata: list[Floats]) -> Interval:
    if all(np.ptp(stratum) == 0 for stratum in strata):
        return (float(interquartile_mean(*strata)),) * 2
    from scipy.stats import bootstrap

    # SciPy wants two values in each sample, and a lone one twice is the same stratum.
    samples = [np.resize(stratum, max(len(stratum), 2)) for stratum in strata]
    low, high = bootstrap(
        samples,
        interquartile_mean,
        n_resamples=_RESAMPLES,
        batch=500,
        confidence_level=CONFIDENCE,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)
