"""The report's first picture: every agent's gap in every environment."""

import textwrap
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from exactgym.experiments.leaderboard import Board, Results, boards
from exactgym.experiments.leaderboard.cautions import on_gaps, on_run
from exactgym.experiments.leaderboard.roles import Kind
from exactgym.experiments.leaderboard.views import (
    READING,
    by_kind,
    contenders,
    gap_cell,
    standings_in,
)
from exactgym.experiments.report.style import AGENT, GAPS, INK, MUTED, RULE, footnote, label

_SHADE = LogNorm(1e-4, 1.0, clip=True)
"""Gaps from 0.01% to 100% span the colours, in every report, so that reports compare."""
_CELL, _ROW, _LETTER = 0.62, 0.27, 0.074
"""In inches, as are the chart's coordinates: the least width of a cell, a row, and a character."""


def gap_matrix(results: Results) -> Figure:
    """Rows go by the kind of task. Columns go by the kind of agent, with the best to the left."""
    role_of, panels = contenders(results), boards(results)
    left = 0.25 + _LETTER * max((len(label(board.env)) for board in panels), default=0)
    x = left + 0.15 + _LETTER * max([8, *(len(board.oracle_gap) for board in panels)])
    figure = Figure()
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    axes.text(left, -0.07, "oracle's\nown gap", color=MUTED)
    y, rows = 0.0, []
    for kind, some in by_kind(panels).items():
        axes.text(0.05, y + 0.75 * _ROW, kind, weight="bold")
        y += _ROW * bool(kind)
        for board in some:
            axes.text(0.15, y + _ROW / 2, label(board.env), va="center")
            axes.text(left, y + _ROW / 2, board.oracle_gap, va="center", color=MUTED)
            rows.append((y, board))
            y += _ROW
    for role, agents in groupby(role_of, key=lambda agent: role_of[agent].kind):
        first = x
        for agent in agents:
            x += _column(axes, x, agent, rows, is_own=role == Kind.OWN)
        heading = textwrap.fill(role.value.capitalize(), int((x - first) / 0.058))
        axes.plot((first + 0.03, x - 0.03), (-0.26, -0.26), color=MUTED, lw=0.7 * bool(heading))
        axes.text((first + x) / 2, -0.32, heading, ha="center", color=MUTED, size="small")
        x += 0.12
    width = max(x, 5.0)
    notes = [
        f"Lower is better. {READING}",
        *on_run(results),
        *on_gaps(standings_in(panels, role_of)),
    ]
    text, height = footnote(notes, width)
    axes.text(0.05, y + 0.1, text, va="top", color=MUTED, size="small")
    axes.set(xlim=(0, width), ylim=(y + 0.15 + height, -0.75))
    figure.set_size_inches(width, y + 0.9 + height)
    return figure


def _column(
    axes: Axes, x: float, agent: str, rows: Sequence[tuple[float, Board]], *, is_own: bool
) -> float:
    """Draw one agent's gaps from `x` on, and return their width."""
    cells = [(y, board.standings[agent]) for y, board in rows if agent in board.standings]
    letters = max([1.15 * len(label(agent)), *(len(gap_cell(each)) for _, each in cells)])
    wide = max(_CELL, 0.1 + _LETTER * letters)
    middle = x + wide / 2
    axes.text(middle, -0.07, label(agent), ha="center", weight="bold", c=AGENT if is_own else INK)
    for y, standing in cells:
        ink = MUTED
        if standing.gap is not None:
            shade = float(_SHADE(np.clip(standing.gap, 1e-4, 1.0)))
            colour = RULE if standing.is_partial else GAPS(shade)  # Its gap has earned no colour.
            axes.add_patch(Rectangle((x, y), wide, _ROW, fc=colour, ec="white", lw=2))
            ink = INK if standing.is_partial or 0.12 < shade < 0.88 else "white"
        look = {"style": "italic" if standing.sampled else "normal", "color": ink, "size": 8.5}
        axes.text(middle, y + _ROW / 2, gap_cell(standing), look, ha="center", va="center")
    return wide
