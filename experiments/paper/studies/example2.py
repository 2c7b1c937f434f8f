"""Example 2: one purchase over three order books."""

from collections.abc import Hashable
from typing import Any

from matplotlib.figure import Figure

from exactgym.envs.models.multi_venue import MultiVenue
from exactgym.experiments.paper.regions import (
    RULE,
    by_tree,
    compare_count,
    partitioned,
    region_count,
    start_value,
)
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Printed, agree, claim, compare, printed
from exactgym.experiments.plots.partition import partition

_ROUNDING = 0.005
"""Of the rates of resilience, which the example gives to two digits."""


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"solve": Computation(solved)}


def solved() -> dict[str, Any]:
    """The regions and cost, and the tree's costs with all rates rounded up, kept, and down."""
    model = MultiVenue()
    solution = partitioned(model.build())
    shifted = (
        MultiVenue(resilience=[rate + shift for rate in model.resilience])
        for shift in (_ROUNDING, 0, -_ROUNDING)
    )
    return {
        "regions": region_count(solution, 0, 0),
        "cost": start_value(solution),
        "tree": [start_value(by_tree(each.build())) for each in shifted],
    }


def section(results: Results, full: bool) -> Section:
    found, paper = results["solve"], printed("example2")
    low, tree, high = found["tree"]
    same = agree(found["cost"], tree)
    reason = f"Rates that round to the printed ones give any cost from {low:.2f} to {high:.2f}."
    cost = compare("optimal cost", paper["cost"], found["cost"], ".4f")
    return Section(
        title="Example 2: three order books",
        method=f"{RULE} Here those are x ≥ 0 and d ≥ 0.",
        checks=[
            cost.or_differs(reason, provided=same and low < Printed.of(paper["cost"]).value < high),
            claim("optimal cost, by both methods", "", f"{tree:.8f}", holds=same),
            compare_count("regions", paper["regions"], *found["regions"]),
        ],
        draw=_draw,
    )


def _draw(figure: Figure) -> None:
    solution = partitioned(MultiVenue().build())
    shown = ["spread_0", "spread_2"]
    limits = dict.fromkeys(shown, (0.0, 6.0))
    at = {"remaining": 100.0, "spread_1": 0.0}
    left, right = figure.subplots(1, 2)
    partition(solution, states=shown, limits=limits, at=at, ax=left)
    partition(solution, states=shown, limits=limits, at=at, action="order_1", ax=right)
    right.set_title("The optimal order at the middle venue")
