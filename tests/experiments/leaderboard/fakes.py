"""Records with chosen numbers, for tests that need no run."""

import math
from dataclasses import replace

from exactgym import Score
from exactgym.experiments.leaderboard import Record, Results


def record(agent, regret, *, env="A", seed=None, margin=0.0, blocks=(), optimum=100.0):
    score = Score(
        optimal_cost=optimum,
        optimal_interval=(optimum, optimum),
        cost=optimum + regret,
        regret=regret,
        interval=(regret - margin, regret + margin),
        by_stage=(regret,),
        method="sampled" if margin else "exact",
        episodes=100,
        error_bound=0.0,
        note="",
    )
    names = {"env": env, "agent": agent, "seed": seed}
    return Record(key=str(names), **names, status="scored", score=score, blocks=tuple(blocks))


def against_cuts(agent, cost, lower, upper):
    plain = record(agent, cost - lower, optimum=lower)
    interval = max(cost - upper, 0), cost - lower
    bounds = {"optimal_interval": (lower, upper), "oracle_gap": upper - lower}
    score = replace(plain.score, interval=interval, error_bound=math.inf, **bounds)
    return plain.model_copy(update={"score": score})


def noted(plain, note):
    return Record(**dict(plain) | {"score": replace(plain.score, note=note)})


def unscored(agent, status, reason, *, env="A", seed=None):
    names = {"env": env, "agent": agent, "seed": seed}
    return Record(key=str(names), **names, status=status, reason=reason)


def results(*records):
    return Results(records, {})
