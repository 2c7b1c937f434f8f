"""Figure 2: the partition of the simple case, with two stages, two states and no chance."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym.experiments.paper.regions import centres, partitioned, region_count
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import claim, compare, printed
from exactgym.experiments.plots.partition import partition
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.solvers.backend import Region

_POLICIES: dict[str, list[float]] = {
    "u = F′x": [-0.5, 0, 0],
    "u stationary": [0, 1, 0],
    "u = G′x": [1, 0, 0],
}
"""At the last stage, as weights of (x₁, x₂, 1)."""


def simple_case() -> Problem:
    first, second, u = variables("x₁", "x₂", "u")
    stage = Stage(
        cost=(u - second) ** 2 + first**2,
        subject_to=[u >= -first / 2, u <= first],
        next_state=[first - u / 2, second - u],
    )
    return Problem.from_stages([stage] * 2, states=[first, second], actions=[u])


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {"solve": Computation(solved)}


def solved() -> dict[str, Any]:
    solution = partitioned(simple_case())
    return {
        "policies": [_name(region) for region in solution.regions(1, 0)],
        "beyond": solution.value(1, 0, [-1.0, 0.0]),
        "first": region_count(solution, 0, 0),
    }


def section(results: Results, full: bool) -> Section:
    found = results["solve"]
    names, (count, confirmed) = found["policies"], found["first"]
    return Section(
        title="Figure 2: a partition",
        method=(
            "The caption gives no coefficients. Here each stage costs (u − x₂)² + x₁² with "
            "−x₁/2 ≤ u ≤ x₁, and leads to (x₁ − u/2, x₂ − u)."
        ),
        checks=[
            compare("last stage: feasible regions", printed("figure2")["regions"], len(names), "d"),
            claim(
                "last stage: their policies",
                ", ".join(_POLICIES),
                ", ".join(names),
                holds=sorted(names) == sorted(_POLICIES),
            ),
            claim(
                "last stage: the value where F′x > G′x",
                "infinite",
                f"{found['beyond']:g}",
                holds=found["beyond"] == np.inf,
            ),
            claim(
                "first stage: regions that hold the tree's values", "", str(count), holds=confirmed
            ),
        ],
        draw=_draw,
    )


def _name(region: Region) -> str:
    fitting = (name for name, policy in _POLICIES.items() if np.allclose(region.policy, policy))
    return next(fitting, "another")


def _draw(figure: Figure) -> None:
    problem = simple_case()
    solution, limits = partitioned(problem), {"x₁": (-0.5, 1.0), "x₂": (-1.0, 1.0)}
    last, first = figure.subplots(1, 2)
    for stage, ax in enumerate((first, last)):
        partition(solution, stage, limits=limits, ax=ax)
        ax.text(-0.25, 0, "infeasible", ha="center", va="center")
    regions = solution.regions(1, 0)
    for region, centre in zip(regions, centres(problem, regions), strict=True):
        last.annotate(_name(region), 0.7 * centre / np.hypot(*centre), ha="center", va="center")
