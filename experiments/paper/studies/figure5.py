"""Figure 5: the three policies on paths of depth that nobody expected."""

from collections.abc import Hashable
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.experiments.paper.books import POLICIES, Executions, book, excess
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import STANDARD_ERRORS, Mean, claim, reported
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Table

_PATHS = 100_000
_UNEXPECTED = 0.05
"""The share of the paths that are furthest from the mean path."""
_COLOURS = (*canvas.COLOURS[:2], "#aab2bb")


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"simulate": Computation(simulate)}


def simulate() -> dict[str, Any]:
    """Paths are chosen by their depths alone, never by what the policies made of them."""
    run = Executions.of(book(10, 2), _PATHS)
    mean = run.depths.mean(axis=0)
    surprise = np.log(run.depths / mean)
    surprise[:, 0] = 0  # The first depth is known.
    distance = (surprise**2).sum(axis=1)
    unexpected = distance >= np.quantile(distance, 1 - _UNEXPECTED)
    chosen = {
        "Thin at midday": surprise[:, 3:8].sum(axis=1).argmin(),
        "Most erratic": (np.diff(surprise) ** 2).sum(axis=1).argmax(),
    }
    paths = {
        name: {
            "depths": run.depths[path],
            "orders": [orders[path] for orders in run.orders],
            "costs": run.costs[:, path],
        }
        for name, path in chosen.items()
    }
    return {
        "mean": mean,
        "paths": paths,
        "orders": [astuple(Mean.of(run.orders[0][side])) for side in (surprise < 0, surprise > 0)],
        "usual": run.expected[1] / run.expected[0] - 1,
        "unexpected": astuple(excess(run.costs[1, unexpected], run.costs[0, unexpected])),
    }


def section(results: Results, full: bool) -> Section:
    found = results["simulate"]
    unexpected, paths = Mean(*found["unexpected"]), found["paths"]
    margin = claim(
        f"excess of the deterministic policy on the {_UNEXPECTED:.0%} least expected paths",
        "above its mean excess",
        f"{unexpected:.1%}, against {found['usual']:.1%}",
        holds=unexpected.value - found["usual"] > STANDARD_ERRORS * unexpected.error,
    )
    thin, deep = (Mean(*each) for each in found["orders"])
    volume = claim(
        "mean optimal order when the depth is below its mean path, and above",
        "less at low depth",
        f"{thin.value:,.0f} and {deep.value:,.0f}",
        holds=deep.value - thin.value > STANDARD_ERRORS * (thin.error + deep.error),
    )
    costs = [
        reported(f"{name.lower()}: cost, {policy}", f"{cost:,.0f}")
        for name, path in paths.items()
        for policy, cost in zip(POLICIES, path["costs"], strict=True)
    ]
    rows = [
        [name, stage, *row]
        for name, path in paths.items()
        for stage, row in enumerate(zip(path["depths"], *path["orders"], strict=True))
    ]
    return Section(
        title="Figure 5: executions on unexpected paths",
        method=(
            f"The paper's two paths are not known. Of {_PATHS:,} with n = 10 and σ = 2, these "
            "are the thinnest in the middle of the day and the one whose depth moves most. A path "
            "is the less expected, the further its log depths are from those of the mean path."
        ),
        checks=[margin, volume, *costs],
        data=Table(["path", "stage", "depth", *POLICIES], rows),
        draw=partial(_draw, found),
    )


def _draw(found: dict[str, Any], figure: Figure) -> None:
    figure.set_size_inches(8, 4.8)
    panels = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(1, 2))
    stages = np.arange(len(found["mean"]))
    for (above, below), (name, path) in zip(panels.T, found["paths"].items(), strict=True):
        above.plot(stages, path["depths"], "o-", color="black", ms=3, lw=1.2, label="this path")
        above.plot(stages, found["mean"], ":", color=canvas.GREY, label="mean path")
        for i, (policy, orders, cost) in enumerate(
            zip(POLICIES, path["orders"], path["costs"], strict=True)
        ):
            label = f"{policy}: {cost:,.0f}"
            if i > 0:
                label += f" ({cost / path['costs'][0] - 1:+.1%})"
            below.bar(stages + 0.27 * (i - 1), orders, 0.27, color=_COLOURS[i], label=label)
        below.legend(title="cost", alignment="left", loc="upper left")
        below.set(xticks=stages, xlabel="stage")
        above.set_title(name)
    panels[0, 0].set_ylabel("depth")
    panels[0, 0].legend(loc="upper center", ncols=2)
    panels[1, 0].set_ylabel("shares bought")
    panels[1, 0].set_ylim(top=1.35 * panels[1, 0].get_ylim()[1])
    figure.align_ylabels()
