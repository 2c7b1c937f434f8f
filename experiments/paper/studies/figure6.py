"""Figure 6: one day of high-frequency trading."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.experiments.paper.books import POLICIES, Executions, book
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import claim, printed, reported
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Table

_PATHS = 1000


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"simulate": Computation(simulate)}


def simulate() -> dict[str, Any]:
    run = Executions.of(book(500, 2), _PATHS)
    moves, orders = np.diff(run.depths[:, :-1]), run.orders[0][:, 1:-1]
    return {
        "depths": run.depths[0],
        "orders": [each[0] for each in run.orders],
        "excess": run.costs[1:] / run.costs[0] - 1,
        "roughness": [abs(np.diff(each[0, 1:-1])).mean() for each in run.orders],
        "largest": [each[0, 1:-1].max() for each in run.orders],
        "after_rise": orders[moves > 0].mean(),
        "after_fall": orders[moves < 0].mean(),
    }


def section(results: Results, full: bool) -> Section:
    found = results["simulate"]
    checks = [
        claim(
            "mean change from one order to the next, by policy",
            "only the stochastic one is rough",
            ", ".join(f"{each:.2f}" for each in found["roughness"]),
            holds=found["roughness"][0] > 10 * max(found["roughness"][1:]),
        ),
        reported(
            "largest order, by policy",
            ", ".join(f"{each:.0f}" for each in found["largest"]),
            "the last two are near zero",
        ),
        reported(
            "mean optimal order just after the depth rises, and falls",
            f"{found['after_rise']:.1f} and {found['after_fall']:.1f}",
        ),
    ]
    columns = POLICIES[1:], printed("figure6")["excess"], found["excess"]
    for policy, text, by_path in zip(*columns, strict=True):
        shown = f"{by_path[0]:.1%} on this one, and at most {max(by_path):.1%} on all"
        checks.append(reported(f"excess on one path, {policy}", shown, text))
    rows = zip(found["depths"], *found["orders"], strict=True)
    return Section(
        title="Figure 6: one high-frequency day",
        method=(
            f"The paper's path is not known. This is the first of {_PATHS:,}, with n = 500 and "
            "σ = 2. The first and last orders are large blocks, and are left out of the statistics."
        ),
        checks=checks,
        data=Table(["stage", "depth", *POLICIES], [[i, *row] for i, row in enumerate(rows)]),
        draw=partial(_draw, found),
    )


def _draw(found: dict[str, Any], figure: Figure) -> None:
    figure.set_size_inches(8, 4.4)
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 1.6))
    stages, (optimal, schedule, _) = np.arange(len(found["depths"])), found["orders"]
    above.plot(stages, found["depths"], color="black", lw=1)
    above.set(ylabel="depth", title="One day of 501 orders")
    below.fill_between(
        stages, optimal, step="mid", color=canvas.COLOURS[0], lw=0, label=POLICIES[0]
    )
    below.plot(stages, schedule, color=canvas.COLOURS[1], lw=1.2, label=POLICIES[1])
    top = 1.25 * max(optimal[1:-1])
    for stage, side, shift in ((0, "left", 4), (stages[-1], "right", -4)):
        if max(optimal[stage], schedule[stage]) > top:
            note = f"off the scale:\n{optimal[stage]:,.0f} and {schedule[stage]:,.0f}"
            below.text(stage + shift, top, note, ha=side, va="top", color=canvas.GREY)
    below.set(xlabel="stage", ylabel="shares bought", ylim=(0, top), xlim=(-5, stages[-1] + 5))
    below.legend(loc="upper center", ncols=2)
    figure.align_ylabels()
