"""The README's picture: three agents' gaps on each id."""

from matplotlib.figure import Figure

from exactgym.experiments.leaderboard import Board, Results, boards
from exactgym.experiments.leaderboard.roles import Kind
from exactgym.experiments.report.style import AGENT, MUTED, ORACLE, RULE, percent_scale

_LEAST, _MOST = 1e-5, 10.0
"""Gaps beyond these are drawn at the edge."""
_DOTS = {"Best classic method": ORACLE, "PPO": AGENT, "Naive rule": MUTED}


def headline(results: Results) -> Figure:
    figure = Figure(figsize=(7.5, 4.8))
    axes = figure.add_subplot(xscale="log")
    panels = [board for board in boards(results) if {"ppo", "naive"} <= board.standings.keys()]
    names = [board.env for board in panels]
    gaps = [[min(max(gap, _LEAST), _MOST) for gap in _gaps(board)] for board in panels]
    axes.hlines(names, list(map(min, gaps)), list(map(max, gaps)), color=RULE, lw=3, zorder=1)
    for (name, colour), column in zip(_DOTS.items(), zip(*gaps, strict=True), strict=True):
        axes.scatter(column, names, color=colour, label=name, zorder=3)
    axes.set(xlim=(_LEAST / 1.5, _MOST * 1.5), ylim=(len(names) - 0.5, -0.5))
    axes.set_xlabel("Cost above the optimum. A dot at either edge may lie beyond it.")
    percent_scale(axes.xaxis)
    figure.legend(loc="outside upper center", ncols=len(_DOTS))
    return figure


def _gaps(board: Board) -> tuple[float, float, float]:
    gaps = {agent: each.gap for agent, each in board.standings.items() if each.gap is not None}
    classic = min(gap for agent, gap in gaps.items() if board.roles[agent].kind == Kind.BASELINE)
    return classic, gaps["ppo"], gaps["naive"]
