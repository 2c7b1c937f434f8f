"""Gaps with their intervals on a logarithmic scale, a row for each agent."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from exactgym._support.formatting import NEGLIGIBLE
from exactgym.experiments.leaderboard import Board, Record, Results, Standing, boards
from exactgym.experiments.leaderboard.cautions import (
    BOUNDED,
    PARTIAL,
    on_gaps,
    on_run,
    seeds_scored,
)
from exactgym.experiments.leaderboard.roles import Kind
from exactgym.experiments.leaderboard.views import contenders, gap_cell, standings_in
from exactgym.experiments.report.curves import LearningCurves
from exactgym.experiments.report.style import (
    AGENT,
    COLUMN,
    INK,
    MUTED,
    RULE,
    WIDTH,
    add_footnote,
    chart_name,
    colours_of,
    footnote,
    label,
    percent_scale,
)

_SHADED = "#eceff3"
_LEAST_ROOM = 0.2
"""The share of the scale that a gap's figure needs."""
_BOTH_COLUMNS, _TALLEST = 6.75, 8.25
"""In inches: the width of a paper's text, and what its height leaves beside a caption."""


def comparison(board: Board, records: Sequence[Record]) -> Figure:
    """One environment: the gaps with their intervals, beside the learning curves if any."""
    agents = [name for name in board.standings if board.roles[name].kind != Kind.ORACLE]
    trained = [record for record in records if record.curve]
    figure = Figure(figsize=(WIDTH, max(1.1 + 0.24 * len(agents), 2.7 if trained else 1.5)))
    axes = figure.subplots(1, 2 if trained else 1, squeeze=False)[0]
    reach = _reach([board], agents, 1e6)
    _gaps(axes[0], board, agents, reach, size=5)
    axes[0].set_title("Gap, with 95% interval")
    _key(figure, [board], reach, size=5, ncols=5)
    if trained:
        curves = LearningCurves.of_records(trained, list(board.standings.values()))
        colours = colours_of(board.roles)
        keys = curves.draw(
            axes[1], [colours[name] for name in dict.fromkeys(r.agent for r in trained)]
        )
        lines, names = zip(*keys, strict=True)
        axes[1].legend(lines, map(label, names), loc="upper left", bbox_to_anchor=(1, 1))
        axes[1].set_title(curves.title)
    add_footnote(figure, on_gaps((board.standings[name] for name in agents), named=False))
    return figure


def gaps_at_column_width(results: Results) -> Figure:
    """A small panel for each environment, all on one scale. Too many span both columns."""
    agents, panels = list(contenders(results)), boards(results)
    shown = standings_in(panels, agents)
    notes = [*on_run(results), *on_gaps(shown, named=False)]
    fits = all(len(label(name)) <= 14 for name in agents)
    fits &= all(len(label(it.env)) <= 22 for it in panels)
    width, across = COLUMN, 2 if len(panels) > 2 and fits else 1
    key, panel = 0.6, 0.22 + 0.105 * max(len(agents), 2)
    room = _TALLEST - footnote(notes, width)[1]
    if len(panels) > 1 and key + panel * math.ceil(len(panels) / across) > room:
        width, across = _BOTH_COLUMNS, min(len(panels), 5 if fits else 4)
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(width, key + down * panel))
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    reach = _reach(panels, agents, 100.0)
    for place, (axes, board) in enumerate(zip(grid, panels, strict=False)):
        _gaps(axes, board, agents, reach, size=3, ticks=6 if across == 1 else 3)
        axes.set_title(
            label(board.env) + BOUNDED * board.is_bounded,
            pad=2,
            loc="center",
            size=6,
            weight="normal",
        )
        axes.tick_params(labelbottom=place + across >= len(panels))
    for axes in grid[len(panels) :]:
        axes.remove()
    _key(figure, panels, reach, size=3, ncols=2, title="Gap to the optimum; lower is better")
    add_footnote(figure, notes)
    return figure


def _reach(panels: Sequence[Board], agents: Sequence[str], most: float) -> tuple[float, float]:
    """The ends of the scale. Whatever lies beyond is drawn at the end."""
    shown = standings_in(panels, agents)
    ends = [x for it in shown for x in (it.gap, it.interval and it.interval[1]) if x is not None]
    low, high = np.clip([min(ends, default=0.01) / 2, max(ends, default=1) * 2], NEGLIGIBLE, most)
    return min(low, most / 10), max(high, 10 * low)


def _gaps(
    axes: Axes,
    board: Board,
    agents: Sequence[str],
    reach: tuple[float, float],
    size: float,
    ticks: int = 8,
) -> None:
    colours, kinds = colours_of(board.roles), [board.roles[name].kind for name in agents]
    axes.set(xscale="log", xlim=reach, ylim=(max(len(agents), 1) - 0.4, -0.6))
    for row, agent in enumerate(agents):
        if agent in board.standings:
            _row(axes, row, board.standings[agent], colours[agent], size)
    for row, (above, below) in enumerate(pairwise(kinds)):
        if above != below:
            axes.axhline(row + 0.5, color=MUTED, lw=0.4)
    if own := max(each.oracle_gap for each in board.standings.values()):
        axes.axvspan(reach[0], float(np.clip(own, *reach)), color=_SHADED, lw=0, zorder=0)
    names = [chart_name(agent, kind) for agent, kind in zip(agents, kinds, strict=True)]
    axes.set_yticks(range(len(agents)), names, color=INK)
    axes.tick_params("y", pad=size + 1)
    for name, kind in zip(axes.get_yticklabels(), kinds, strict=False):
        if kind == Kind.OWN:
            name.set(color=AGENT, weight="bold")
    percent_scale(axes.xaxis, ticks)


def _row(axes: Axes, row: int, standing: Standing, colour: str, size: float) -> None:
    """The gap's mark and interval, and its figure on the side that has more room."""
    reach, text = axes.get_xlim(), gap_cell(standing)
    low = high = reach[0]
    backing = None
    if standing.gap is not None:
        gap, low, high = np.clip([standing.gap, *(standing.interval or [standing.gap] * 2)], *reach)
        axes.plot((low, high), (row, row), color=colour, alpha=0.5, lw=0.4 * size)
        axes.plot(gap, row, color=colour, clip_on=False, zorder=3, **_mark(standing, size))
        if standing.interval is None:
            text += f" ({seeds_scored(standing) if standing.is_partial else 'no interval'})"
        if max(reach[1] / high, low / reach[0]) < (reach[1] / reach[0]) ** _LEAST_ROOM:
            low = high = gap  # Beside so long an interval, the figure and its marks would be cut.
            backing = {"fc": "white", "lw": 0, "pad": 0.5}
    side = 1 if reach[1] / high >= low / reach[0] else -1
    axes.annotate(
        text,
        (high if side > 0 else low, row),
        (side * (size + 0.5), 0),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        color=INK,
        size="small",
        bbox=backing,
    ).set_in_layout(False)


def _mark(standing: Standing, size: float) -> dict[str, Any]:
    face = {"mfc": "white"} if standing.sampled else {}
    shape = "x" if standing.is_partial else "s" if standing.bounded else "o"
    return {"marker": shape, "ms": size, "mew": size / 4, "ls": "", **face}


def _key(
    figure: Figure, panels: Sequence[Board], reach: tuple[float, float], size: float, **options: Any
) -> None:
    """What the marks mean, for those that are drawn."""
    drawn = [each for board in panels for each in board.standings.values() if each.seeds]
    entries: dict[str, Any] = {}
    for each in sorted(drawn, key=lambda it: (it.is_partial, it.bounded, it.sampled)):
        name = ", ".join([f"bounded{BOUNDED}"] * each.bounded + ["sampled"] * each.sampled)
        name = f"only some seeds{PARTIAL}" if each.is_partial else name or "exact"
        entries[name] = Line2D([], [], color=INK, **_mark(each, size))
    if any(each.interval and not each.exact for each in drawn):
        entries["95% interval"] = Line2D([], [], color=INK, alpha=0.5, lw=0.4 * size)
    if any(each.oracle_gap > reach[0] for each in drawn):
        entries["within the oracle's own gap"] = Patch(facecolor=_SHADED, edgecolor=RULE)
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", **options)
