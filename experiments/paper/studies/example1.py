"""Example 1: ordering stock under random lead times, with ten states."""

from collections.abc import Hashable
from typing import Any

from matplotlib.figure import Figure

from exactgym.envs.models.inventory import Inventory
from exactgym.experiments.paper.regions import (
    RULE,
    by_tree,
    compare_count,
    partitioned,
    region_count,
)
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import agree, claim, printed
from exactgym.experiments.plots.partition import partition

_LEAD_TIMES = (1, 10)
_STARTS = {"empty": [0] * 10, "stocked": [-2, 0, 0, 6, 0, 0, 3, 0, 0, 2]}


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"solve": Computation(solved)}


def solved() -> list[dict[str, Any]]:
    """For each first lead time: the regions, and the cost from each start by both methods."""
    problem = Inventory().build()
    methods = partitioned(problem), by_tree(problem)
    return [
        {
            "regions": region_count(methods[0], 0, mode),
            "costs": {k: [each.value(0, mode, x) for each in methods] for k, x in _STARTS.items()},
        }
        for mode in range(len(_LEAD_TIMES))
    ]


def section(results: Results, full: bool) -> Section:
    checks = []
    for lead_time, found in zip(_LEAD_TIMES, results["solve"], strict=True):
        name = f"first lead time {lead_time}"
        checks.append(
            compare_count(f"{name}: regions", printed("example1")["regions"], *found["regions"])
        )
        checks += [
            claim(
                f"{name}: cost when {start}, by both methods",
                "",
                f"{both[0]:.6f}",
                holds=agree(*both),
            )
            for start, both in found["costs"].items()
        ]
    return Section(
        title="Example 1: inventory with a random lead time",
        method=(
            f"{RULE} The paper names no start and prints no cost, so the partition is set against "
            f"the scenario tree, from an empty start and from {tuple(_STARTS['stocked'])}."
        ),
        checks=checks,
        draw=_draw,
    )


def _draw(figure: Figure) -> None:
    solution = partitioned(Inventory().build())
    shown = ["inventory", "pipeline_5"]
    limits = {"inventory": (-6.0, 14.0), "pipeline_5": (0.0, 20.0)}
    empty = {name: 0.0 for name in solution.problem.state_names if name not in shown}
    for mode, ax in enumerate(figure.subplots(1, 2)):
        partition(solution, 0, mode, states=shown, limits=limits, at=empty, ax=ax)
        count = ax.get_title("left").splitlines()[0].partition(": ")[2]
        ax.set_title(f"First lead time {_LEAD_TIMES[mode]}: {count}")
        ax.set(xlabel="net inventory", ylabel="arriving in five periods")
