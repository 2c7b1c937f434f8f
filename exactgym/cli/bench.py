"""`exactgym bench`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from exactgym._support.formatting import counted
from exactgym._support.literals import parse_value
from exactgym.cli.options import (
    PICTURE_SUFFIXES,
    AsJson,
    Cluster,
    Episodes,
    Force,
    Settings,
    Steps,
    Workers,
    arguments_for,
    check_distinct,
    check_output,
)
from exactgym.cli.output import FAILED, show, stop
from exactgym.cli.running import logger, working
from exactgym.errors import InputError
from exactgym.experiments.tables import Table, printable

if TYPE_CHECKING:
    from exactgym.experiments.leaderboard import Results


def bench(
    targets: Annotated[
        list[str] | None,
        typer.Argument(metavar="ID", help="Ids or problem files; by default the small ids."),
    ] = None,
    settings: Settings = None,
    large: Annotated[bool, typer.Option("--large", help="Add the large environments.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Leave out training.")] = False,
    agents: Annotated[
        list[str] | None,
        typer.Option(
            "--agent",
            metavar="[NAME=]SPEC",
            help="Add your own: module:object or model.zip. {env} and {seed} are filled in.",
        ),
    ] = None,
    baselines: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these baselines; '' for none.")
    ] = None,
    algo: Annotated[
        str | None, typer.Option(metavar="A,B", help="Train these of ppo, sac, td3, dqn, pathwise.")
    ] = None,
    steps: Steps = "brief",
    seeds: Annotated[
        str, typer.Option(metavar="N", help="How many seeds, or a list of them such as [3,4].")
    ] = "1",
    episodes: Episodes = 10_000,
    scenario_seed: Annotated[int, typer.Option(metavar="N", help="Chooses those episodes.")] = 0,
    workers: Workers = None,
    cluster: Cluster = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The results file, from which a run resumes.")
    ] = Path("results/bench.jsonl"),
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Discard the results in that file and run every job.")
    ] = False,
    reports: Annotated[
        list[Path] | None,
        typer.Option(
            "--report",
            metavar="FILE",
            help="Write a report: .html, .md, .tex, .csv, .png, .pdf or .svg.",
        ),
    ] = None,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the performance profile: .png, .pdf or .svg."),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also show means and paired differences.")
    ] = False,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Score many agents in many environments, on the same scenarios.

    Each job is kept as it finishes, so the same command resumes, or reports on a finished run.

    \b
    Examples:
      exactgym bench --quick
      exactgym bench LOB-v0 --agent mine=my_agents:make --seeds 5 --report lob.html
    """
    with working(f"The finished jobs are in {out}; the same command, without --fresh, resumes."):
        from exactgym.experiments import leaderboard
        from exactgym.experiments.report import SUFFIXES, write_report

        check_output(out, force=True)
        for report in reports or ():
            check_output(report, force, SUFFIXES)
        if profile:
            check_output(profile, force, PICTURE_SUFFIXES)
        named = [("--report", report) for report in reports or ()]
        check_distinct([*named, ("--profile", profile), ("--out", out)])
        results = leaderboard.bench(
            out,
            envs=targets or None,
            arguments=arguments_for(targets or (), settings),
            agents=_by_name(agents or ()),
            baselines=_split(baselines),
            algorithms=_split(algo),
            seeds=_seeds(seeds),
            episodes=episodes,
            scenario_seed=scenario_seed,
            steps=parse_value(steps),
            quick=quick,
            large=large,
            workers=workers,
            cluster=cluster,
            # Replacing a report must not cost hours of results, so each kind has its own flag.
            overwrite=fresh if leaderboard.holds_results(out) else force,
        )
        logger.info("The results are in %s.", out)
        for path in filter(None, dict.fromkeys([*(reports or ()), profile])):
            write_report(results, path, profile=path == profile, overwrite=force)
            logger.info("Wrote %s.", path)
        data = leaderboard.summary(results) if as_json else {}
        parts = [] if as_json else _parts(results, compare)
    show(as_json, data, *parts)
    if results.failures:
        stop(f"{counted(len(results.failures), 'job')} failed; the details are in {out}.", FAILED)


def _by_name(agents: Sequence[str]) -> dict[str, str]:
    """Each agent under its name, which is its spec unless one comes before an equals sign."""
    from exactgym.baselines.catalog import baseline_in

    specs: dict[str, str] = {}
    for given in agents:
        rest, _, spec = given[1:].partition("=")  # A name may begin with an equals sign.
        name = given[:1] + rest
        if not spec or os.path.exists(given) or baseline_in(given):
            name = spec = given
        if specs.setdefault(name, spec) != spec:
            raise InputError(f"two agents are named {name!r}")
    return specs


def _seeds(text: str) -> Any:
    seeds = parse_value(text)
    if not isinstance(seeds, int | list | tuple):
        raise InputError(f"--seeds takes a count, or a list such as [3,4], not {text!r}")
    return seeds


def _split(names: str | None) -> list[str] | None:
    return None if names is None else names.replace(",", " ").split()


def _parts(results: Results, compare: bool) -> list[str | Table]:
    from exactgym.experiments import leaderboard
    from exactgym.experiments.leaderboard.cautions import all_cautions
    from exactgym.experiments.leaderboard.views import GAP, WIN_RATE, note_cell

    parts: list[str | Table] = [GAP]
    for board in leaderboard.boards(results):
        parts += [f"{printable(board.env)}: {board.optimum}", board.table.without("note")]
        # In a column of their own, the notes would squeeze the figures on a narrow terminal.
        notes = {agent: note_cell(each) for agent, each in board.standings.items()}
        parts.append("\n".join(printable(f"{a}: {note}") for a, note in notes.items() if note))
    parts.append("\n".join(map(printable, all_cautions(results))))
    if (ranking := leaderboard.ranking_table(results)).rows:
        parts += [WIN_RATE, ranking]
    if compare:
        parts += [leaderboard.aggregate_table(results), leaderboard.differences_table(results)]
    return [*parts, leaderboard.agents_table(results)]
