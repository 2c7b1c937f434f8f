"""Table 6: the optimal cost of trading power, against that of the relaxed (MLQ) policy."""

from collections.abc import Hashable, Iterator
from typing import Any

from exactgym.baselines.mlq import RelaxedAgent
from exactgym.envs.lookup import task_of
from exactgym.experiments.paper.regions import by_tree, partitioned, start_value
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import Check, Mean, agree, claim, compare, printed
from exactgym.experiments.tables import Table
from exactgym.scoring import rollout, score

STARTS = ((80, 20000), (60, 15000), (40, 10000), (30, 8000), (20, 6000), (10, 4000))
"""The price and the residual demand. The position is zero."""
HORIZONS = (2, 3, 4)
_PATHS = 10_000
_OTHER_OPT, _OTHER_APP = (20, 6000, 3), (30, 8000, 3)
"""The two cells that are known to differ."""


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {start: Computation(costs, start) for start in STARTS}


def costs(price: float, demand: float) -> list[dict[str, Any]]:
    """For each horizon: the optimum by both methods, and the relaxed policy's cost."""
    found = []
    for periods in HORIZONS:
        start = [0, price, demand]
        task = task_of("Electricity-v0", periods=periods, start=start, action_mode="physical")
        solution, agent = partitioned(task.problem), RelaxedAgent(task)
        average = Mean.of(rollout(agent, task, episodes=_PATHS, seed=0).costs.sum(axis=1))
        found.append(
            {
                "optimal": start_value(solution),
                "tree": start_value(by_tree(task.problem)),
                "relaxed": score(agent, task, method="exact", solution=solution).cost,
                "average": average.value,
                "error": average.error,
            }
        )
    return found


def section(results: Results, full: bool) -> Section:
    cases = [
        (price, demand, periods, cell)
        for (price, demand), cells in results.items()
        for periods, cell in zip(HORIZONS, cells, strict=True)
    ]
    return Section(
        title="Table 6: the exact and the approximate policy for electricity",
        method=(
            "OPT is the optimal cost. APP trades as if production could be negative, and then "
            "produces no less than zero. Both are exact here. The paper's APP is a mean over "
            f"{_PATHS:,} paths, and is given the standard error of as many paths drawn here."
        ),
        checks=[check for case in cases for check in _checks(*case)],
        data=Table(
            ["p₀", "d₀", "n", "OPT", "OPT by the tree", "APP", "APP on paths", "standard error"],
            [[*case[:3], *case[3].values()] for case in cases],
        ),
    )


def _checks(price: int, demand: int, periods: int, cell: dict[str, Any]) -> Iterator[Check]:
    name, optimal = f"(0, {price}, {demand}), n = {periods}", cell["optimal"]
    paper = {
        column: rows[f"{price},{demand}"][HORIZONS.index(periods)]
        for column, rows in printed("table6").items()
    }
    check = compare(f"{name}: OPT", paper["optimal"], optimal, ",.0f")
    if (price, demand, periods) == _OTHER_OPT:
        reason = "The scenario tree gives the value computed here."
        check = check.or_differs(reason, provided=agree(optimal, cell["tree"]))
    yield check
    relaxed, error = cell["relaxed"], cell["error"]
    check = compare(f"{name}: APP", paper["approximate"], relaxed, ",.0f", paper_error=error)
    if (price, demand, periods) == _OTHER_APP:
        average = Mean(cell["average"], error)
        reason = f"{check.reason} The paths drawn here give {average:,.0f}. No cause is known."
        check = check.or_differs(reason, provided=average.covers(relaxed))
    yield check
    quantity, text, above = f"{name}: APP above OPT", paper["excess"], relaxed / optimal - 1
    if text.startswith(">"):
        yield claim(quantity, text, f"{above:,.1%}", holds=above > float(text.strip("> %")) / 100)
    else:
        yield compare(quantity, text, above, "z,.1%", paper_error=error / optimal)
