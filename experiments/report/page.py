"""The report's content, put into its template. Jinja escapes every text that goes in."""

import json
import math
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from exactgym._support.formatting import percent, percent_span
from exactgym._support.progress import track
from exactgym.experiments.leaderboard import (
    Board,
    Record,
    Results,
    Standing,
    agents_table,
    aggregate_table,
    boards,
    differences_table,
    ranking_table,
)
from exactgym.experiments.leaderboard.cautions import all_cautions, sample_sizes, seeds_scored
from exactgym.experiments.leaderboard.roles import Kind
from exactgym.experiments.leaderboard.views import READING, WIN_RATE, by_kind
from exactgym.experiments.report.charts import comparison
from exactgym.experiments.report.diagnosis import diagnosis
from exactgym.experiments.report.matrix import gap_matrix
from exactgym.experiments.report.profile import profile
from exactgym.experiments.report.style import SMALLEST_GAP, as_data_url
from exactgym.experiments.tables import Bold, Italic, Table, printable
from exactgym.scoring.result import Score


def render(results: Results) -> str:
    """The whole page."""
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["printable"] = printable
    templates.tests["bold"] = lambda cell: isinstance(cell, Bold)
    templates.tests["italic"] = lambda cell: isinstance(cell, Italic)
    ranking = ranking_table(results)
    return templates.get_template("report.html.jinja").render(
        results=results,
        kinds=by_kind(boards(results)),
        headline=as_data_url(gap_matrix, results) if results.records else "",
        reading=READING,
        cautions=all_cautions(results),
        win_rate=WIN_RATE,
        ranking=ranking,
        profile=as_data_url(profile, results) if ranking.rows else "",
        aggregates=aggregate_table(results),
        agents=agents_table(results),
        sections=[_section(results, it) for it in track(boards(results), "Drawing the report")],
        particulars=_particulars(results),
    )


def _section(results: Results, board: Board) -> dict[str, Any]:
    """What the template shows of one environment."""
    here = results.of_env(board.env)
    losing = [each for each in board.standings.values() if (each.gap or 0) >= SMALLEST_GAP]
    return {
        "board": board,
        "sizes": sample_sizes(board.standings.values()),
        "chart": as_data_url(comparison, board, here.records) if losing else "",
        "diagnoses": [_diagnose(here, each, board.roles[each.agent].kind) for each in losing],
        "differences": differences_table(here).without("environment"),
    }


def _diagnose(results: Results, standing: Standing, kind: Kind) -> dict[str, Any]:
    """Where an agent's median seed loses. The built-in baselines start folded away."""
    agent = standing.agent
    scored = [(r.score, r) for r in results.records if r.agent == agent and r.score is not None]
    score, record = sorted(scored, key=lambda pair: pair[0].regret)[len(scored) // 2]
    accuracy = "exact" if score.exact else percent_span(score.gap_interval)
    if standing.is_partial:
        accuracy = f"of one seed; only {seeds_scored(standing)} scored"
    caption = [f"gap {percent(score.gap, score.gap_interval)} ({accuracy})"]
    if len(scored) > 1:
        caption.append(f"seed {record.seed}, the median of {len(scored)}")
    if record.steps is not None:
        caption.append(f"trained for {record.steps:,} steps")
    no_critic = f"No critic is shown: {record.no_critic}." if record.no_critic else ""
    has_chart = record.sample or len(score.by_stage) > 1
    return {
        "agent": agent,
        "caption": " · ".join(caption),
        "note": f"{score.note} {no_critic}".strip(),
        "chart": as_data_url(diagnosis, record) if has_chart else "",
        "costliest": _costliest(record, score),
        "is_own": kind == Kind.OWN,
        "is_open": kind not in (Kind.ORACLE, Kind.BASELINE),
    }


def _costliest(record: Record, score: Score) -> Table:
    state, action = ", ".join(record.state_names), ", ".join(record.action_names)
    is_bounded = math.isinf(score.error_bound)
    last = ["oracle's action", "approximate loss"] if is_bounded else ["optimal action", "loss"]
    rows = []
    for each in record.costliest:
        numbers = each.state, each.action, each.optimal_action, [each.advantage]
        stage = each.stage if len(score.by_stage) > 1 else None
        rows.append([stage, each.mode, *map(_numbers, numbers)])
    header = ["stage", "mode", f"state ({state})", f"action ({action})", *last]
    return Table(header, rows).without_empty("stage")


def _numbers(values: Sequence[float]) -> str:
    return ", ".join(
        f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}" for value in values
    )


def _particulars(results: Results) -> Table:
    """The run's settings and the versions of the libraries that made its records."""
    rows = {name: json.dumps(value, ensure_ascii=False) for name, value in results.settings.items()}
    versions: dict[str, set[str]] = {}
    for record in results.records:
        for library, version in record.versions.items():
            versions.setdefault(library, set()).add(version)
    rows |= {library: ", ".join(sorted(found)) for library, found in sorted(versions.items())}
    return Table(["setting or library", "value"], list(rows.items()))
