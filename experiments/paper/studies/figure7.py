"""Figure 7: how Example 2's optimal policy splits the purchase over venues and dates."""

from collections.abc import Hashable
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.baselines.simple import OracleAgent
from exactgym.envs.lookup import task_of
from exactgym.envs.models.multi_venue import MultiVenue
from exactgym.experiments.paper.regions import partitioned, start_value
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Mean, claim, reported
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Table
from exactgym.scoring import rollout

_PATHS = 1000


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"simulate": Computation(simulate)}


def simulate() -> dict[str, Any]:
    task = task_of("MultiVenueLOB-v0", action_mode="physical")
    solution = partitioned(task.problem)
    played = rollout(OracleAgent(task, solution=solution), task, episodes=_PATHS, seed=0)
    return {
        "orders": [[astuple(Mean.of(at_date)) for at_date in venue] for venue in played.actions.T],
        "cost": astuple(Mean.of(played.costs.sum(axis=1))),
        "optimal": start_value(solution),
    }


def section(results: Results, full: bool) -> Section:
    found, rates = results["simulate"], MultiVenue().resilience
    cost, orders = Mean(*found["cost"]), dict(zip(rates, found["orders"], strict=True))
    totals = [
        reported(f"shares bought where ρ = {rate}", f"{sum(mean for mean, _ in by_date):.1f}")
        for rate, by_date in orders.items()
    ]
    shown = f"{cost:.2f}, against {found['optimal']:.2f}"
    near = cost.covers(found["optimal"])
    return Section(
        title="Figure 7: the split over venues",
        method=f"The optimal orders of Example 2, averaged over {_PATHS:,} paths.",
        checks=[
            claim("mean cost within sampling error of the optimum", "", shown, holds=near),
            *totals,
        ],
        data=Table(
            ["resilience", "date", "mean order", "standard error"],
            [[rate, date, *mean] for rate in rates for date, mean in enumerate(orders[rate])],
        ),
        draw=partial(_draw, orders),
    )


def _draw(orders: dict[float, list[list[float]]], figure: Figure) -> None:
    ax = figure.subplots()
    for i, (rate, by_date) in enumerate(orders.items()):
        dates, means = np.arange(len(by_date)), [mean for mean, _ in by_date]
        label = f"venue {i + 1}, resilience {rate:.2f}"
        bars = ax.bar(dates + 0.26 * (i - 1), means, 0.25, color=canvas.COLOURS[i], label=label)
        ax.bar_label(bars, fmt="%.1f", padding=2)
    ax.set(xticks=dates, xlabel="date", ylabel="mean shares bought")
    ax.set_title("The venue that recovers fastest gets the most")
    ax.margins(y=0.2)
    ax.legend(loc="upper center", ncols=3)
