"""`exactgym train`."""

from pathlib import Path
from typing import Annotated

import typer

from exactgym._support.arrays import as_integer
from exactgym._support.extras import require_extra
from exactgym._support.files import free_name
from exactgym._support.formatting import percent
from exactgym._support.literals import parse_value
from exactgym.cli.options import (
    AsJson,
    Episodes,
    Force,
    Settings,
    Steps,
    Target,
    check_output,
    task_from,
)
from exactgym.cli.output import fields, show
from exactgym.cli.running import logger, working
from exactgym.cli.score import score_lines
from exactgym.experiments.tables import Table


def train(
    target: Target,
    settings: Settings = None,
    algo: Annotated[
        str, typer.Option(metavar="NAME", help="ppo, sac, td3, dqn or pathwise.")
    ] = "ppo",
    steps: Steps = "full",
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the training.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model; by default ID-ALGO-SEED.zip.")
    ] = None,
    every: Annotated[
        int | None, typer.Option(metavar="N", help="Also score the agent after every N steps.")
    ] = None,
    score: Annotated[bool, typer.Option(help="Score the agent once it is saved.")] = True,
    episodes: Episodes = 10_000,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Train an agent, save it and score it.

    \b
    Examples:
      exactgym train LOB-v0 --algo ppo --every 100000 --out lob.zip
    """
    with working():
        require_extra("rl", "Training")
        from exactgym import scoring
        from exactgym.baselines import learned
        from exactgym.experiments.training import RegretCallback

        task = task_from(target, settings)
        path = out or Path(f"{Path(target).stem}-{algo}-{seed}.zip")
        check_output(path, force, [".zip"])
        as_integer(episodes, "--episodes", 2)
        budget = parse_value(steps)
        if budget in ("brief", "full"):
            budget = learned.default_steps(task, algo, brief=budget == "brief")
        callback = None if every is None else RegretCallback(task, every=every)
        try:
            agent = learned.train(task, algo, steps=budget, seed=seed, callback=callback)
        except learned.Interrupted as interrupted:
            if path.exists():  # Even with --force, only a finished model replaces another.
                path = free_name(path, "interrupted")
            interrupted.agent.save(path)
            logger.warning("Saved what %d steps have taught as %s.", interrupted.agent.steps, path)
            raise
        agent.save(path, overwrite=force)
        logger.info("Saved the model as %s.", path)
        result = scoring.score(agent, task, episodes=episodes) if score else None
    curve = callback.curve if callback else []
    data = {"env": target, "algo": algo, "seed": seed, "steps": agent.steps, "model": str(path)}
    lines = {"environment": target, "agent": f"{algo}, {agent.steps:,} steps, seed {seed}"}
    show(
        as_json,
        data | {"curve": curve, "score": result.to_dict() if result else None},
        Table(["steps", "gap"], [(at, percent(gap)) for at, gap in curve]),
        fields(lines | {"model": str(path)} | (score_lines(result) if result else {})),
    )
