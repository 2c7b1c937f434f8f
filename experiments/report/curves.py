"""Learning curves of true regret, for the report and for `exactgym.plot`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from exactgym._support.arrays import Floats
from exactgym.experiments.leaderboard import Record, Standing
from exactgym.experiments.leaderboard.cautions import seeds_scored
from exactgym.experiments.leaderboard.roles import MODEL_BASED
from exactgym.experiments.report.style import (
    MUTED,
    SMALLEST_GAP,
    WITH_MODEL,
    is_drawable,
    percent_scale,
)
from exactgym.scoring import Score

_WITHIN_REACH = 100
"""The level of an agent that is so many times better would flatten the learning curves."""
_MOST_LOPSIDED = 20
"""If one agent trains so many times longer than another, the steps get a logarithmic axis."""
_MOST_MARKED = 30
_DASHES = ("--", ":", "-.", (0, (8, 3)), (0, (5, 2, 1, 2, 1, 2)))


@dataclass(frozen=True, eq=False)
class LearningCurves:
    """Each agent's runs, as rows (steps, gap), and the gaps of agents that did not train."""

    runs: Mapping[str, Sequence[Floats]]
    levels: Mapping[str, float]
    scores: Sequence[Score]
    """Those that came with the runs. Plain gaps do not show whether the optimum was known."""
    with_model: frozenset[str] = frozenset()
    """The agents that learn from the model, and not from rewards alone."""
    partial: Mapping[str, str] = field(default_factory=dict)
    """What follows the name of an agent that has a score for only some of its seeds."""

    @classmethod
    def of_records(cls, records: Sequence[Record], ranked: Sequence[Standing]) -> "LearningCurves":
        """One environment's, between the levels of the nearest agents that did not train."""
        trained = [record for record in records if record.curve]
        runs: dict[str, list[Floats]] = {}
        for record in trained:
            runs.setdefault(record.agent, []).append(np.array(record.curve, dtype=float))
        others = sorted(
            (each.gap or 0, each.agent)
            for each in ranked
            if is_drawable(each.gap) and each.agent not in runs
        )
        reached = min(record.curve[-1][1] for record in trained)
        beaten = [each for each in others if each[0] > reached]
        ahead = [each for each in others if reached / _WITHIN_REACH < each[0] <= reached]
        levels = {agent: gap for gap, agent in [*beaten[:1], *ahead[-1:]]}
        return cls(
            runs,
            levels,
            [each.score for each in trained if each.score],
            frozenset(runs.keys() & MODEL_BASED),
            {each.agent: f" ({seeds_scored(each)})" for each in ranked if each.is_partial},
        )

    @property
    def title(self) -> str:
        is_bounded = any(math.isinf(score.error_bound) for score in self.scores)
        what = "Gap to the lower bound" if is_bounded else "True gap" if self.scores else "Gap"
        has_seeds = any(len(runs) > 1 for runs in self.runs.values())
        return f"{what} while training" + ", median and range" * has_seeds

    def draw(self, axes: Axes, colours: Sequence[str]) -> list[tuple[Artist, str]]:
        """Draw the lines and the scales, and return each line with its name, for a legend."""
        keys: list[tuple[Artist, str]] = []
        for (name, runs), colour in zip(self.runs.items(), cycle(colours)):
            steps, (low, median, high) = _over_seeds(runs)
            marker = "." if len(steps) <= _MOST_MARKED else ""
            (line,) = axes.plot(steps, median, color=colour, lw=1.4, marker=marker)
            if name in self.with_model:
                line.set_linestyle((0, (4, 1)))
            remark = WITH_MODEL * (name in self.with_model) + self.partial.get(name, "")
            keys.append((line, name + remark))
            if len(runs) > 1:
                axes.fill_between(steps, low, high, color=colour, alpha=0.18, lw=0)
        for (name, gap), dashes in zip(self.levels.items(), cycle(_DASHES)):
            level = axes.axhline(gap, color=MUTED, lw=1, ls=dashes)
            keys.append((level, name + self.partial.get(name, "")))
        self._scale_steps(axes)
        if not np.isfinite(axes.dataLim.ymax):  # Every gap is infinite.
            axes.set_ylim(0.01, 1)
        axes.set(yscale="log", xlabel="environment steps")
        percent_scale(axes.yaxis)
        return keys

    def _scale_steps(self, axes: Axes) -> None:
        steps = [np.concatenate(runs)[:, 0] for runs in self.runs.values()]
        lengths = [each.max() for each in steps if each.any()]
        if lengths and max(lengths) > _MOST_LOPSIDED * min(lengths):
            first = min(each[each > 0].min() for each in steps if each.any())
            powers = range(math.floor(math.log10(first)), math.floor(math.log10(max(lengths))) + 1)
            axes.set_xscale("symlog", linthresh=10 ** powers[0], linscale=0.5)
            axes.set(xticks=[0, *(10**power for power in powers)], xlim=(0, 1.3 * max(lengths)))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _over_seeds(runs: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Every step with a score, and the least, median and greatest gap [3, steps] of the runs there.

    Between its own scores a run follows its straight line on the logarithmic scale. Outside them
    it does not count. What is infinite comes back as NaN, which is not drawn.
    """
    steps = np.unique(np.concatenate(runs)[:, 0])
    gaps = np.empty((len(runs), len(steps)))
    for row, run in zip(gaps, runs, strict=True):
        own, seen = run[:, 0], np.maximum(run[:, 1], SMALLEST_GAP)
        row[:] = np.exp(np.interp(steps, own, np.log(seen), left=np.nan, right=np.nan))
        row[np.searchsorted(steps, own)] = seen
    summary = np.array([each(gaps, axis=0) for each in (np.nanmin, np.nanmedian, np.nanmax)])
    return steps, np.where(np.isfinite(summary), summary, np.nan)
