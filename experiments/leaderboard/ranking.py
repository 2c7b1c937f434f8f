"""Agents over all the environments, by measures that no environment's scale can decide.

Both count an agent only where it was run and applies. A job that failed or did not finish counts as
worse than any score. The oracle is the reference, and takes no part.
"""

import math
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.formatting import NEGLIGIBLE
from exactgym.experiments.leaderboard.records import Results
from exactgym.experiments.leaderboard.roles import Kind, roles
from exactgym.experiments.leaderboard.statistics import Standing, standings

_TIE = 1e-9
"""Mean gaps this close, relative to their size, differ by rounding error."""


@dataclass(frozen=True)
class Rank:
    """One agent's place among the others.

    Attributes:
        rank: From 1, by `win_rate`. None if it was run in fewer environments than another agent.
        win_rate: The share of the other agents whose mean gap is larger, averaged over the
            environments where it applies. A tie counts half, and all negligible gaps tie.
        envs: In how many environments it was run.
        scored: In how many of those it has a score for every seed.
        partial: In how many it has a score for only some.
    """

    agent: str
    rank: int | None
    win_rate: float | None
    envs: int
    scored: int
    partial: int = 0


def ranking(results: Results) -> list[Rank]:
    """Every agent but the oracle: those that were run in most environments first, best first."""
    entries = _entries(results)
    rates = {agent: _win_rate(agent, entries) for agent in entries}
    most = max(map(len, entries.values()), default=0)
    field = [rate for a, rate in rates.items() if rate is not None and len(entries[a]) == most]
    ranks = []
    for agent, by_env in entries.items():
        rate, rank = rates[agent], None
        if rate is not None and len(by_env) == most:
            rank = 1 + sum(other > rate + _TIE for other in field)
        partial = sum(each.is_partial for each in by_env.values())
        scored = sum(each.gap is not None for each in by_env.values()) - partial
        ranks.append(Rank(agent, rank, rate, len(by_env), scored, partial))
    return sorted(ranks, key=lambda each: (-each.envs, -(each.win_rate or 0)))


def performance_profile(results: Results, agent: str) -> tuple[Floats, Floats]:
    """An agent's finite gaps in rising order, and the share of its runs at or below each.

    Every environment weighs the same, however many seeds it has.
    """
    runs = [
        (each.env, each.score.gap if each.score else math.inf)
        for each in results.records
        if each.agent == agent and each.status != "inapplicable"
    ]
    runs += [(job.env, math.inf) for job in results.unfinished if job.agent == agent]
    _, env_of, seeds = np.unique([env for env, _ in runs], return_inverse=True, return_counts=True)
    gaps = np.array([gap for _, gap in runs])
    order = np.argsort(gaps)[: np.isfinite(gaps).sum()]
    return gaps[order], np.cumsum(1 / seeds[env_of][order]) / len(seeds)


def _entries(results: Results) -> dict[str, dict[str, Standing]]:
    role_of = roles(results)
    entries: dict[str, dict[str, Standing]] = {}
    for each in standings(results):
        if role_of[each.agent].kind != Kind.ORACLE:
            entries.setdefault(each.agent, {})[each.env] = each
    return entries


def _win_rate(agent: str, entries: dict[str, dict[str, Standing]]) -> float | None:
    shares = []
    for env, own in entries[agent].items():
        field = [by_env[env] for by_env in entries.values() if env in by_env]
        rivals = [each for each in field if each.applies and each is not own]
        if rivals and own.applies:
            shares.append(np.mean([_outcome(own, rival) for rival in rivals]))
    return float(np.mean(shares)) if shares else None


def _outcome(own: Standing, rival: Standing) -> float:
    """Were the other seeds to count, an agent would gain by failing in place of scoring badly."""
    mine, theirs = _unscored(own), _unscored(rival)
    if not (mine or theirs):
        mine, theirs = _level(own, own), _level(rival, own)
    return 0.5 if math.isclose(mine, theirs, rel_tol=_TIE) else float(mine < theirs)


def _unscored(standing: Standing) -> float:
    """The share of the seeds that have no score."""
    return standing.lost / (standing.lost + standing.seeds)


def _level(standing: Standing, base: Standing) -> float:
    """The cost above the optimum of `base`, which may be another lower bound, or zero."""
    assert standing.regret is not None
    assert standing.optimal_cost is not None
    assert base.optimal_cost is not None
    regret = standing.regret + (standing.optimal_cost - base.optimal_cost)
    return max(regret, NEGLIGIBLE * abs(base.optimal_cost))
