"""The published run, in `docs/results/*.jsonl`, as Markdown and as pictures.

    python -m docs._tools.leaderboard add RESULTS.jsonl ...   # small copies, into docs/results/
    python -m docs._tools.leaderboard draw                    # the pictures, into docs/images/

The files may hold different ids, agents and numbers of episodes. Where several hold one job, a
score goes before none, an enumeration before a sample, and more episodes before fewer.
"""

import argparse
import functools
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from docs._tools.headline import headline
from exactgym.envs.registry import IDS, without_namespace
from exactgym.experiments.leaderboard import (
    Board,
    Record,
    Results,
    agents_table,
    boards,
    ranking_table,
    read_results,
)
from exactgym.experiments.leaderboard.cautions import all_cautions, on_gaps, on_run
from exactgym.experiments.leaderboard.records import Slot
from exactgym.experiments.leaderboard.results_file import Journal
from exactgym.experiments.leaderboard.roles import Kind, Role
from exactgym.experiments.leaderboard.views import (
    READING,
    WIN_RATE,
    accuracy_cell,
    as_paragraphs,
    by_kind,
    contenders,
    gap_cell,
    note_cell,
    standings_in,
)
from exactgym.experiments.report.matrix import gap_matrix
from exactgym.experiments.report.profile import profile
from exactgym.experiments.report.style import chart_name, write_picture
from exactgym.experiments.tables import Table

DOCS = Path(__file__).resolve().parents[1]
RESULTS, IMAGES = DOCS / "results", DOCS / "images"
_LEARNERS = (Kind.MODEL_FREE, Kind.MODEL_BASED)
_ACROSS = 4
"""So many ids fit across a page of the manual."""


def rows(env_id: str) -> str:
    """One id's optimum, its baselines and its learners. It has no headings."""
    results = published(without_namespace(env_id))
    if not results.records:
        return "The published run has no results for this environment.\n"
    (board,) = boards(results)
    parts = [f"{board.optimum} {READING}\n", _baselines(board, results).to_markdown()]
    for kind in _LEARNERS:
        if (table := _learners(board, results, kind)).rows:
            parts.append(table.to_markdown())
    parts += as_paragraphs(all_cautions(results))
    options = {name: spec for name, spec in results.settings["agents"].items() if name != spec}
    if listed := [f"`{name}` is `{spec}`" for name, spec in options.items()]:
        parts.append(f"Here {', and '.join(listed)}.\n")
    return "\n".join(parts)


def overview() -> str:
    """The ranking, every gap under its kind of task, and a line on each agent."""
    results = published()
    if not results.records:
        return "No results are published yet.\n"
    role_of, panels = contenders(results), boards(results)
    parts = [f"{WIN_RATE}\n", ranking_table(results).to_markdown(), f"{READING}\n"]
    for kind, some in by_kind(panels).items():
        parts += [f"### {kind}\n"] * bool(kind)
        parts += [_gaps(some[at : at + _ACROSS], role_of) for at in range(0, len(some), _ACROSS)]
    shown = standings_in(panels, role_of)
    parts += ["### Notes\n", *as_paragraphs([*on_run(results), *on_gaps(shown)])]
    return "\n".join([*parts, agents_table(results).to_markdown()])


def draw() -> None:
    """Write `leaderboard.png`, `profile.png` and the README's `headline.png`."""
    if not (results := published()).records:
        raise SystemExit(f"{RESULTS} holds no results to draw")
    for name, chart in ("leaderboard", gap_matrix), ("profile", profile), ("headline", headline):
        write_picture(IMAGES / f"{name}.png", chart, results, overwrite=True)


def add(source: Path) -> None:
    """Copy a file's latest run into `RESULTS`, without its decisions and tracebacks."""
    results = read_results(source)
    if changed := sorted({name for record in results.records for name in record.arguments}):
        raise SystemExit(
            f"{source} was run with {', '.join(changed)} set, but the leaderboard is for each "
            "id's defaults. Run it again without --set."
        )
    keys = [record.key for record in results.records]
    keys += [f"unfinished-{number}" for number in range(results.missing)]
    for line in on_run(results):
        print(f"{source}: {line}")
    journal = Journal(RESULTS / source.with_suffix(".jsonl").name, overwrite=True)
    journal.begin(results.settings, keys, keys)
    for record in results.records:
        journal.add(record.model_copy(update={"sample": (), "costliest": (), "details": ""}))
    journal.finish()


def published(env: str | None = None) -> Results:
    """All the files as one run, with the exact ids first; or only its part on one id."""
    runs = [run.of_env(env) if env else run for run in _runs(RESULTS)]
    best: dict[Slot, tuple[Record, str | None]] = {}
    for run in runs:
        for record in run.records:
            job = record.slot
            if job not in best or _worth(record) > _worth(best[job][0]):
                best[job] = record, run.settings["agents"].get(record.agent)
    specs: dict[str, set[str]] = {}
    for record, spec in best.values():
        specs.setdefault(record.agent, set()).add(spec or record.agent)
    agents = {name: max(found) for name, found in specs.items() if found != {name}}
    variants = {name: sorted(found) for name, found in specs.items() if len(found) > 1}
    records = [record for record, _ in best.values()]
    bounded = {each.env for each in records if each.score and each.score.error_bound}
    order = {name: place for place, name in enumerate(IDS)}
    records.sort(key=lambda each: (each.env in bounded, order.get(each.env, len(order))))
    pending = [job for run in runs for job in run.unfinished]
    unfinished = tuple(job for job in dict.fromkeys(pending) if job not in best)
    unnamed = 0 if env else sum(run.missing for run in runs) - len(pending)
    settings = {"agents": agents, "variants": variants}
    return Results(tuple(records), settings, len(unfinished) + unnamed, unfinished)


@functools.cache
def _runs(folder: Path) -> Sequence[Results]:
    return [read_results(path) for path in sorted(folder.glob("*.jsonl"))]


def _worth(record: Record) -> tuple[int, ...]:
    score = record.score
    return (score.method == "exact", score.episodes) if score else ()


def _gaps(panels: Sequence[Board], role_of: dict[str, Role]) -> str:
    """A row for each agent that applies to any of these ids."""
    cells = [["oracle's own gap", *(board.oracle_gap for board in panels)]]
    for agent, role in role_of.items():
        found = [board.standings.get(agent) for board in panels]
        if any(each and each.applies for each in found):
            cells.append([chart_name(agent, role.kind), *map(gap_cell, found)])
    return Table(["agent", *(board.env for board in panels)], cells).to_markdown()


def _baselines(board: Board, results: Results) -> Table:
    sampled = {
        each.agent: f"{each.score.episodes:,}"
        for each in results.records
        if each.score and each.score.method == "sampled"
    }
    cells = [
        [agent, gap_cell(each), accuracy_cell(each), sampled.get(agent), note_cell(each)]
        for agent, each in board.standings.items()
        if board.roles[agent].kind not in _LEARNERS
    ]
    header = ["baseline", "gap", "95% interval", "episodes", "note"]
    return Table(header, cells).without_empty("episodes", "note")


def _learners(board: Board, results: Results, kind: Kind) -> Table:
    naive, cells = board.standings.get("naive"), []
    for agent in (name for name in board.standings if board.roles[name].kind == kind):
        if not (standing := board.standings[agent]).applies:
            continue
        runs = [each for each in results.records if each.agent == agent]
        gaps = [each.score.gap for each in runs if each.score]
        median, worst = (
            gap_cell(replace(standing, gap=of(gaps))) if gaps else ""
            for of in (statistics.median, max)
        )
        wins = ""
        if naive and naive.gap is not None:
            wins = f"{sum(gap < naive.gap for gap in gaps)} of {standing.seeds + standing.lost}"
        steps = f"{max((each.steps or 0 for each in runs), default=0):,}"
        note = note_cell(replace(standing, seeds=0))  # The wins count the seeds already.
        cells.append(
            [agent, gap_cell(standing), accuracy_cell(standing), median, worst, wins, steps, note]
        )
    header = ["mean gap", "95% interval", "median", "worst", "beat naive", "steps", "note"]
    return Table([kind.value, *header], cells).without_empty("beat naive", "note")


def main() -> None:
    parser = argparse.ArgumentParser(description="Publish a run of `exactgym bench`.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("add", help=add.__doc__).add_argument("files", nargs="+", type=Path)
    commands.add_parser("draw", help=draw.__doc__)
    given = parser.parse_args()
    if given.command == "draw":
        draw()
    for source in getattr(given, "files", ()):
        add(source)


if __name__ == "__main__":
    main()
