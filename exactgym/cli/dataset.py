"""`exactgym dataset`."""

from typing import Annotated

import typer

from exactgym.cli.options import Agent, AsJson, Force, Settings, SolutionFile, Target, task_from
from exactgym.cli.output import fields, show
from exactgym.cli.running import working


def dataset(
    target: Target,
    settings: Settings = None,
    agent: Agent = "oracle",
    episodes: Annotated[int, typer.Option(metavar="N", help="How many to play.")] = 1_000,
    noise: Annotated[
        float,
        typer.Option(
            metavar="SD",
            help="Gaussian noise on actions; in a finite problem, the chance of a random one.",
        ),
    ] = 0.0,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the scenarios and the noise.")] = 0,
    name: Annotated[
        str | None, typer.Option(metavar="ID", help="The dataset's id in Minari: space/name-v0.")
    ] = None,
    solution: SolutionFile = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Write a Minari dataset labelled by the oracle.

    \b
    Examples:
      exactgym dataset LOB-v0 --agent oracle --noise 0.1
    """
    with working():
        from exactgym.experiments.dataset import write_dataset
        from exactgym.oracle.solve import Solution

        written = write_dataset(
            task_from(target, settings),
            agent,
            episodes=episodes,
            noise=noise,
            seed=seed,
            dataset_id=name,
            overwrite=force,
            solution=None if solution is None else Solution.load(solution),
        )
    data = {
        "dataset": written.id,
        "episodes": int(written.total_episodes),
        "steps": int(written.total_steps),
        "labels": "exact" if written.storage.metadata["exactgym"]["exact"] else "approximate",
        "path": str(written.storage.data_path),
    }
    show(as_json, data, fields({label: str(value) for label, value in data.items()}))
