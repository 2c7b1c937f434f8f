"""Table 4: the optimal policy against the best fixed schedule and the even split."""

from collections.abc import Hashable, Iterator
from dataclasses import astuple
from typing import Any

from scipy import stats

from exactgym.experiments.paper.books import POLICIES, Executions, book, excess
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Check, Mean, claim, compare, printed
from exactgym.experiments.tables import Table

SETTINGS = ((10, 2), (10, 3), (500, 2), (500, 3))
"""Periods (n) and volatility (σ)."""
_PATHS = 10_000


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {setting: Computation(simulate, setting) for setting in SETTINGS}


def simulate(periods: int, volatility: float) -> dict[str, Any]:
    run = Executions.of(book(periods, volatility), _PATHS)
    test = stats.ttest_rel(run.costs[1], run.costs[0])
    return {
        "expected": run.expected,
        "average": [astuple(Mean.of(costs)) for costs in run.costs],
        "excess": [astuple(excess(costs, run.costs[0])) for costs in run.costs[1:]],
        "t": test.statistic,
        "p": test.pvalue,
    }


def section(results: Results, full: bool) -> Section:
    rows = [
        [*setting, policy, run["expected"][i], *run["average"][i]]
        for setting, run in results.items()
        for i, policy in enumerate(POLICIES)
    ]
    return Section(
        title="Table 4: three policies on one order book",
        method=(
            f"Expected costs are exact. Averages are over {_PATHS:,} paths, the same for each "
            "policy, and the paper's averages are given the standard error found here. An excess "
            "is over the stochastic policy."
        ),
        checks=[check for (n, sigma), run in results.items() for check in _checks(n, sigma, run)],
        data=Table(["n", "σ", "policy", "expected", "average", "standard error"], rows),
    )


def _checks(periods: int, volatility: float, run: dict[str, Any]) -> Iterator[Check]:
    name, paper = f"n = {periods}, σ = {volatility}", printed("table4")[f"{periods},{volatility}"]
    expected, averages = run["expected"], [Mean(*each) for each in run["average"]]
    for policy, text, cost in zip(POLICIES, paper["expected"], expected, strict=True):
        yield compare(f"{name}: expected cost, {policy}", text, cost, ".2f")
    for policy, text, mean in zip(POLICIES, paper["average"], averages, strict=True):
        yield compare(f"{name}: average cost, {policy}", text, mean, ".0f", paper_error=mean.error)
    for i, policy in enumerate(POLICIES[1:]):
        exact, mean = expected[i + 1] / expected[0] - 1, Mean(*run["excess"][i])
        for kind, found, error in ("expected", exact, 0.0), ("average", mean, mean.error):
            quantity, text = f"{name}: {kind} excess, {policy}", paper[f"{kind}_excess"][i]
            check = compare(quantity, text, found, ".2%", paper_error=error)
            if periods == 500 and policy == "deterministic":
                reason = "The best schedule is nearer the optimum, both exactly and on these paths."
                check = check.or_differs(reason, provided=exact > 0 and mean.covers(exact))
            yield check
    limit = printed("table4")["p_value"]
    yield claim(
        f"{name}: paired t-test",
        f"p ≤ {limit}",
        f"t = {run['t']:.1f}, " + (f"p = {run['p']:.0e}" if run["p"] > 1e-300 else "p < 1e-300"),
        holds=run["t"] > 0 and run["p"] <= float(limit),
    )
    within = [mean.covers(cost) for mean, cost in zip(averages, expected, strict=True)]
    yield claim(
        f"{name}: averages within sampling error of the expected costs",
        "",
        f"{sum(within)} of {len(within)}",
        holds=all(within),
    )
