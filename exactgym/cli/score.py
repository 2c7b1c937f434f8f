"""`exactgym score`."""

from __future__ import annotations

import atexit
import gc
from typing import TYPE_CHECKING, Annotated, cast

import typer

from exactgym._support.formatting import amount, at_most, between, percent, percent_span
from exactgym.cli.options import Agent, AsJson, Episodes, Settings, SolutionFile, Target, task_from
from exactgym.cli.output import fields, show
from exactgym.cli.running import working
from exactgym.experiments.tables import Table

if TYPE_CHECKING:
    from exactgym.scoring import Score
    from exactgym.scoring.evaluation import Method


def score(
    target: Target,
    agent: Agent,
    settings: Settings = None,
    episodes: Episodes = 10_000,
    seed: Annotated[
        int, typer.Option(metavar="N", help="Chooses the scenarios, and seeds the agent.")
    ] = 0,
    method: Annotated[str, typer.Option(metavar="NAME", help="auto, sampled or exact.")] = "auto",
    batched: Annotated[
        bool, typer.Option("--batched", help="The agent takes a batch of observations.")
    ] = False,
    solution: SolutionFile = None,
    by_stage: Annotated[
        bool, typer.Option("--by-stage", help="Show each stage's part of the regret.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Measure how far an agent is from the optimum.

    The baselines are oracle, random, naive, rule, qp, mpc, mlq and grid. Your own agent is a
    function of one observation, or has `predict`; its module may be in the current folder.

    \b
    Examples:
      exactgym score LOB-v0 --agent mpc
      exactgym score Electricity-v0 --agent my_agents:act --by-stage
    """
    with working():
        from exactgym import scoring
        from exactgym.baselines.catalog import BASELINES, baseline
        from exactgym.oracle.solve import Solution
        from exactgym.scoring.agents.loading import load_with_env

        if agent in BASELINES:
            # Collecting at exit takes a fifth of a warm run. Only a user's agent could need it.
            atexit.register(gc.freeze)
        task = task_from(target, settings)
        solved = None if solution is None else Solution.load(solution)
        if solved is not None and agent == "oracle":
            player, env = baseline(agent, task, solution=solved), task
        else:
            player, env = load_with_env(agent, task, seed)
        result = scoring.score(
            player,
            env,
            episodes=episodes,
            seed=seed,
            method=cast("Method", method),
            batched=batched,
            solution=solved,
        )
    stages = Table(["stage", "regret"], list(enumerate(result.by_stage)))
    show(
        as_json,
        {"env": target, "agent": agent, "seed": seed, **result.to_dict()},
        fields({"environment": target, "agent": agent, **score_lines(result)}),
        stages if by_stage else "",
    )


def score_lines(result: Score) -> dict[str, str | None]:
    """A score as labelled lines, each figure with what is known of its error."""
    from exactgym.scoring.result import optimum_text

    def error(span: str) -> str:
        kind = "proven" if result.upper_is_proven else "estimate"
        kind = kind if result.method == "exact" else "95% interval"
        return "(exact)" if result.exact else f"({kind}: {span})"

    regrets, gaps = result.interval, result.gap_interval
    sampled = result.sampling_interval or (0.0, 0.0)
    cost_width = max(high - low for low, high in (regrets, result.optimal_interval))
    is_split = result.sampling_interval and result.error_bound
    parts = {"  from the oracle": result.oracle_gap, "  from sampling": sampled[1] - sampled[0]}
    basis = (
        "scenarios or states, all that there are"
        if result.method == "exact"
        else "sampled episodes"
    )
    return {
        "optimal cost": optimum_text(result) + (" per step" if result.per_step else ""),
        "agent's cost": amount(result.cost, (0.0, cost_width)),
        "regret": f"{amount(result.regret, regrets)} {error(between(regrets))}",
        "gap": f"{percent(result.gap, gaps)} {error(percent_span(gaps))}",
        **{name: f"{at_most(it)} of the width in regret" for name, it in parts.items() if is_split},
        "from": f"{result.episodes:,} {basis}",
        "note": result.note,
    }
