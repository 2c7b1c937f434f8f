"""Figure 3: how the order book's regions grow with the number of periods."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.envs.lq.ranges import reachable_modes
from exactgym.envs.models.lob import HighFrequencyOrderBook
from exactgym.experiments.paper.regions import RULE, partitioned
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Printed, claim, compare, printed
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Table
from exactgym.oracle.lq.problem.units import natural_units

_HORIZONS = (5, 10, 25, 50, 100, 150, 200, 250, 300, 350, 400, 450, 500)
_THRESHOLDS = (1e-6, 1e-4)
"""On the change of the value's coefficients from one region to the next, relative to their size."""


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {periods: Computation(count, (periods,)) for periods in _HORIZONS}


def count(periods: int) -> dict[str, Any]:
    problem = HighFrequencyOrderBook(periods=periods).build()
    assert problem.start is not None
    regions = partitioned(problem).regions(0, problem.start.modes[0])
    slopes = [np.arctan2(*abs(region.inequalities[:, :2].T)).mean() for region in regions]
    units = natural_units(problem).states
    values = np.array([region.value[:2, :2] for region in regions]) * np.outer(units, units)
    values = values[np.argsort(slopes)].reshape(-1, 4)
    changes = abs(np.diff(values, axis=0)).max(axis=1) / abs(values[1:]).max(axis=1)
    return {
        "regions": len(regions),
        "distinct": [1 + (changes > threshold).sum() for threshold in _THRESHOLDS],
        # The stages and depths at which the policy may wait or buy.
        "choices": reachable_modes(problem, problem.start)[:-1].sum(),
    }


def section(results: Results, full: bool) -> Section:
    text, half, last = printed("figure3")["regions"], results[250], results[500]
    bounded = all(each["regions"] <= each["choices"] + 1 for each in results.values())
    distinct = last["distinct"][0]
    total = compare("regions at n = 500", text, last["regions"], ",").or_differs(
        f"The paper gives no counting rule. {distinct:,} differ from their neighbour by more than "
        f"{100 * _THRESHOLDS[0]:g}%.",
        provided=bounded and distinct > Printed.of(text).value,
    )
    growth = claim(
        "growth from n = 250 to 500",
        "less than linear",
        f"{last['regions'] / half['regions']:.2f} times",
        holds=last["regions"] < 2 * half["regions"],
    ).or_differs(
        f"Each of the {last['choices']:,} stages and depths that can come up may add a boundary.",
        provided=bounded,
    )
    header = ["n", "regions", *(f"apart by {each:g}" for each in _THRESHOLDS), "stages and depths"]
    rows = [[n, each["regions"], *each["distinct"], each["choices"]] for n, each in results.items()]
    return Section(
        title="Figure 3: growth of the regions with n",
        method=f"Regions at stage 0 and the starting depth, with 51 levels and σ = 2. {RULE}",
        checks=[total, growth],
        data=Table(header, rows),
        draw=partial(_draw, np.array(rows), Printed.of(text).value),
    )


def _draw(rows: Any, in_paper: float, figure: Figure) -> None:
    ax = figure.subplots()
    labels = [
        "all regions",
        *(f"apart from their neighbour by {100 * each:g}%" for each in _THRESHOLDS),
    ]
    for i, label in enumerate(labels):
        ax.plot(rows[:, 0], rows[:, i + 1], "o-", ms=3, color=canvas.COLOURS[i], label=label)
    ax.plot(_HORIZONS[-1], in_paper, "*", color="black", ms=9, label="printed")
    ax.set(xlabel="periods, n", ylabel="regions at stage 0", xlim=(0, None), ylim=(0, None))
    ax.set_title("The count depends on which regions are taken to be the same")
    ax.legend()
