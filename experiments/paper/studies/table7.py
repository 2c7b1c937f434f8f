"""Table 7: the three regions of the electricity problem with one trade."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from exactgym._support.arrays import with_constant
from exactgym.envs.models.electricity import Electricity
from exactgym.experiments.paper.regions import centres, partitioned
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Check, Verdict, claim, compare, printed

_CAPTION, _FITTING = 0.2, 2.22
"""The temporary impact γ that the caption refers to, and the one that gives the table."""
_TERMS = ("x₀", "p₀", "d₀", "1")


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {impact: Computation(slabs, (impact,)) for impact in (_CAPTION, _FITTING)}


def slabs(temporary_impact: float) -> dict[str, Any]:
    """The regions in the order of −x₀ + w·p₀ + d₀, for the weight w that their boundaries have."""
    problem = Electricity(periods=1, temporary_impact=temporary_impact).build()
    regions = partitioned(problem).regions(0, 0)
    rows = np.vstack([region.inequalities for region in regions])
    rows = rows[rows[:, 2] > 0] / rows[rows[:, 2] > 0, 2:3]
    x = centres(problem, regions)
    order = np.argsort(x @ rows[0, :3])
    x, policies = x[order], np.array([regions[i].policy[0] for i in order])
    trades = with_constant(x) @ policies.T
    # By the centre that it follows, each outcome's chance and state.
    centre, chances, _, after = problem.successors(0, 0 * order, x, trades.diagonal()[:, None])
    return {
        "weight": rows[0, 1],
        "boundaries": np.sort(-rows[:, 3]),
        "policies": policies,
        "idle": np.bincount(centre, chances * (after[:, 2] <= after[:, 0])),
        "above_relaxed": (trades.diagonal() - trades[:, -1])[:-1],
    }


def section(results: Results, full: bool) -> Section:
    paper, fitting, caption = printed("table7"), results[_FITTING], results[_CAPTION]
    table = list(_table(fitting, f"γ = {_FITTING}"))
    fits = all(check.verdict is not Verdict.FAILS for check in table)
    as_captioned = [
        check.or_differs(f"The whole table comes out with γ = {_FITTING}.", provided=fits)
        for check in _boundaries(caption, f"γ = {_CAPTION}")
    ]
    in_text = compare(
        "weight of p₀, in the text", paper["price_weight_in_text"], fitting["weight"], ".4f"
    )
    above = fitting["above_relaxed"]
    buys_more = claim(
        "the optimal trade where the constraint can bind, in the text",
        "above the relaxed trade",
        f"above it in {sum(each > 0 for each in above)} of {len(above)} regions",
        holds=min(above, default=0) > 0,
    )
    return Section(
        title="Table 7: the partition for one trade",
        method="The regions are slabs of −x₀ + w·p₀ + d₀, numbered from low to high.",
        checks=[
            *table,
            *as_captioned,
            in_text.or_differs("The table itself has the plus sign.", provided=fits),
            buys_more.or_differs(
                "It is below, by the table's own policies: selling avoids a surplus.",
                provided=fits and max(above) < 0,
            ),
        ],
    )


def _table(found: dict[str, Any], name: str) -> Iterator[Check]:
    paper = printed("table7")
    yield compare(f"{name}: regions", paper["regions"], len(found["policies"]), "d")
    yield from _boundaries(found, name)
    columns = paper["policies"], found["policies"], paper["probabilities"], found["idle"]
    for i, (texts, policy, chance, idle) in enumerate(zip(*columns, strict=False), 1):
        for term, text, weight in zip(_TERMS, texts, policy, strict=True):
            if text:
                yield compare(f"{name}: policy {i}, weight of {term}", text, weight, ".5g")
        yield compare(f"{name}: region {i}, chance of no production", chance, idle, ".2f")


def _boundaries(found: dict[str, Any], name: str) -> Iterator[Check]:
    paper = printed("table7")
    yield compare(f"{name}: weight of p₀", paper["price_weight"], found["weight"], ".4f")
    for i, (text, place) in enumerate(zip(paper["boundaries"], found["boundaries"], strict=False)):
        check = compare(f"{name}: boundary {i + 1}", text, place, ".1f")
        if int(place) == int(text):
            check = check.or_differs("The printed digits are cut off, not rounded.", provided=True)
        yield check
