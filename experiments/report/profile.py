"""The performance profile: how often each agent comes within any given gap."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from exactgym._support.formatting import NEGLIGIBLE
from exactgym.experiments.leaderboard import Results, Standing, standings
from exactgym.experiments.leaderboard.cautions import marks, on_gaps, on_run
from exactgym.experiments.leaderboard.ranking import performance_profile
from exactgym.experiments.leaderboard.roles import Kind, roles
from exactgym.experiments.leaderboard.views import contenders
from exactgym.experiments.report.style import (
    COLUMN,
    RULE,
    WIDTH,
    add_footnote,
    chart_name,
    colours_of,
    percent_scale,
)

_LARGEST_GAP = 100.0
_PANELS = {"Baselines": (Kind.BASELINE,), "Learners": (Kind.MODEL_FREE, Kind.MODEL_BASED)}


def profile(results: Results, *, narrow: bool = False) -> Figure:
    """The baselines in one panel and the learners in another, with the user's agents in both."""
    role_of = contenders(results)
    drawn = [each for each in standings(results) if each.agent in role_of]
    kinds = {role.kind for role in role_of.values()}
    panels = {title: some for title, some in _PANELS.items() if kinds.intersection(some)}
    panels = panels or {"": ()}
    count = len(panels)
    if narrow:
        figure = Figure(figsize=(COLUMN, 0.3 + 1.9 * count))
    else:
        figure = Figure(figsize=(WIDTH * (0.25 + 0.375 * count), 3.7))
    shape = (count, 1) if narrow else (1, count)
    grid = figure.subplots(*shape, sharey=True, squeeze=False).ravel()
    for axes, (title, shown) in zip(grid, panels.items(), strict=True):
        _draw(axes, results, drawn, (Kind.OWN, Kind.SCORED, *shown), narrow)
        axes.set(title=title, xlabel="gap to the optimum")
        percent_scale(axes.xaxis, 5 if narrow else 8)
    for axes in grid if narrow else grid[:1]:
        axes.set_ylabel("share of runs within that gap")
    add_footnote(figure, [*on_run(results), *on_gaps(drawn, named=not narrow)])
    return figure


def _draw(
    axes: Axes, results: Results, drawn: list[Standing], kinds: tuple[Kind, ...], narrow: bool
) -> None:
    """The other panel's agents are drawn faintly, to compare with."""
    role_of, total = contenders(results), len(results.envs)
    colours, envs = colours_of(roles(results)), Counter(it.agent for it in drawn if it.applies)
    lines, names, (width, letters) = [], [], (1.0, 66) if narrow else (1.6, 88)
    for agent, role in ((agent, role) for agent, role in role_of.items() if envs[agent]):
        gaps, shares = performance_profile(results, agent)
        x = [NEGLIGIBLE / 2, *np.clip(gaps, NEGLIGIBLE / 2, 2 * _LARGEST_GAP), 2 * _LARGEST_GAP]
        y = [0.0, *shares, shares.max(initial=0.0)]
        (line,) = axes.step(x, y, where="post", color=RULE, lw=0.6 * width, zorder=1)
        if role.kind in kinds:
            is_own = role.kind == Kind.OWN
            line.set(color=colours[agent], lw=width * (2 if is_own else 1), zorder=2 + is_own)
            line.set_linestyle("--" if role.kind == Kind.MODEL_BASED else "-")
            part = f" ({envs[agent]} of {total})" * (envs[agent] < total)
            lines.append(line)
            marked = marks([it for it in drawn if it.agent == agent])
            names.append(chart_name(agent, role.kind) + marked + part)
    axes.set(xscale="log", xlim=(NEGLIGIBLE, _LARGEST_GAP), ylim=(-0.02, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if lines:
        across = min(letters // (6 + max(map(len, names))), 5) or 1
        axes.legend(lines, names, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=across)
