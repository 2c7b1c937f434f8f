"""Table 1: how many regions random problems have."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from exactgym.envs.models.electricity import Electricity
from exactgym.envs.models.lob import OrderBook
from exactgym.envs.models.random_lq import RandomLQ
from exactgym.experiments.paper.algorithm_one import algorithm_one
from exactgym.experiments.paper.books import RANDOM_PERIODS, random_book
from exactgym.experiments.paper.regions import RULE, is_confirmed, partitioned
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import AGREEMENT, Check, Mean, claim, compare, printed
from exactgym.experiments.tables import Cell, Table
from exactgym.oracle.lq.problem import Problem

SIZES = ((2, 1), (2, 2), (2, 3), (3, 1), (3, 2), (3, 3), (3, 4))
"""States (m) and modes (l)."""
APPLICATIONS = (("book", 1), ("book", 2), ("book", 3), ("electricity", 4))
_PERIODS = RANDOM_PERIODS
"""Coefficients do not change with time, so stage 3 − n of one problem is stage 0 of horizon n."""
_HORIZONS = range(_PERIODS + 1)
_INSTANCES, _FEWER_INSTANCES = 1000, 200
_BATCH = 100
_AUDITED = 5
"""Of each batch of random problems, so many are also solved by the oracle."""
_AUDIT_STATES = 2000


def jobs(full: bool) -> dict[Hashable, Computation]:
    firsts = range(0, _INSTANCES if full else _FEWER_INSTANCES, _BATCH)
    plan: dict[Hashable, Computation] = {}
    for first in firsts:
        for size in SIZES:
            plan["as printed", size, first] = Computation(count_as_printed, (*size, first, _BATCH))
            plan["audit", size, first] = Computation(audit, (*size, first, _AUDITED))
        for kind in APPLICATIONS:
            plan["application", kind, first] = Computation(
                count_application, (*kind, first, _BATCH)
            )
    return plan


def count_as_printed(states: int, modes: int, first: int, count: int) -> list[dict[str, Any]]:
    """For each instance, Algorithm 1's regions by horizon: in all, and in one plane."""
    found = (algorithm_one(_random(states, modes, i))[::-1] for i in range(first, first + count))
    return [
        {"regions": [len(each) for each in by_n], "plane": [each.count_in_plane() for each in by_n]}
        for by_n in found
    ]


def audit(states: int, modes: int, first: int, count: int) -> list[dict[str, Any]]:
    """For each instance, the oracle's regions, and how Algorithm 1 fares at random states."""
    audits = []
    for instance in range(first, first + count):
        problem = _random(states, modes, instance)
        solution = partitioned(problem)
        x = np.random.default_rng(instance).normal(size=(_AUDIT_STATES, states))
        truth, answers = solution.value(0, 0, x), algorithm_one(problem)[0].values(x)
        answered = np.isfinite(answers)
        audits.append(
            {
                "regions": [len(solution.regions(_PERIODS - n, 0)) for n in _HORIZONS],
                "loses": (np.isfinite(truth) & ~answered).any(),
                "right": np.allclose(answers[answered], truth[answered], AGREEMENT, 0),
            }
        )
    return audits


def count_application(kind: str, modes: int, first: int, count: int) -> list[dict[str, Any]]:
    """For each instance, the oracle's regions by horizon. The first instance's are confirmed."""
    found = []
    for instance in range(first, first + count):
        rng = np.random.default_rng([instance, modes])
        model = OrderBook(**random_book(rng, modes)) if kind == "book" else _random_market(rng)
        problem = model.build()
        solution = partitioned(problem)
        by_n = [solution.regions(_PERIODS - n, 0) for n in _HORIZONS]
        confirmed = instance > first or is_confirmed(problem, 0, 0, by_n[-1])
        found.append({"regions": list(map(len, by_n)), "right": confirmed})
    return found


def section(results: Results, full: bool) -> Section:
    def gathered(job: str, which: Hashable) -> list[dict[str, Any]]:
        return [one for key, batch in results.items() if key[:2] == (job, which) for one in batch]

    checks: list[Check] = []
    rows: list[list[Cell]] = []
    for size in SIZES:
        counts, audits = gathered("as printed", size), gathered("audit", size)
        checks += _random_checks(*size, counts, audits)
        rows += _rows("Algorithm 1", *size, counts, "regions")
        rows += _rows("Algorithm 1, one plane", *size, counts, "plane") if size[0] > 2 else []
        rows += _rows("oracle", *size, audits, "regions")
    for kind, modes in APPLICATIONS:
        counts = gathered("application", (kind, modes))
        checks += _application_checks(kind, modes, counts)
        rows += _rows(f"oracle, {kind}", 2 if kind == "book" else 3, modes, counts, "regions")
    fewer = f"{_FEWER_INSTANCES} instances of each size, where the paper has {_INSTANCES:,}."
    return Section(
        title="Table 1: regions of random problems",
        method=(
            "Mean regions at stage 0 in mode 0. Appendix B's problems are counted with Algorithm 1 "
            "as printed: each cone with an interior, over all states, with none joined. The oracle "
            f"solves one in {_BATCH // _AUDITED} of them too, and its counts are in the data file. "
            f"The applications are counted with the oracle. {RULE}"
        ),
        checks=checks,
        shortcuts=[] if full else [fewer],
        data=Table(["counted by", "m", "l", "n", "instances", "mean", "standard error"], rows),
    )


def _random_checks(
    states: int, modes: int, counts: list[dict[str, Any]], audits: list[dict[str, Any]]
) -> Iterator[Check]:
    name, right = f"m = {states}, l = {modes}", all(each["right"] for each in audits)
    for n, text in enumerate(printed("table1")["random"][f"{states},{modes}"]):
        check = compare(f"{name}, n = {n}", text, _mean(counts, "regions", n), ".1f")
        if states > 2:
            plane = _mean(counts, "plane", n)
            reason = f"These regions hold the oracle's values. One plane alone cuts {plane:.1f}."
            check = check.or_differs(reason, provided=right)
        yield check
    losing = sum(each["loses"] for each in audits)
    yield claim(
        f"{name}, n = {_PERIODS}: Algorithm 1",
        "solves every feasible state",
        f"misses some in {losing} of {len(audits)} instances",
        holds=right and not losing,
    ).or_differs("Where it gives a value, that value is the oracle's.", provided=right)


def _application_checks(kind: str, modes: int, counts: list[dict[str, Any]]) -> Iterator[Check]:
    right = all(each["right"] for each in counts)
    for n in _HORIZONS:
        mean = _mean(counts, "regions", n)
        if kind == "book":
            name, text = f"order book, l = {modes}", printed("table1")["book"][str(modes)][n]
            reason = "The paper gives neither its parameters nor its domain. Here x ≥ 0 and d ≥ 0."
            holds = mean.value <= (2 * modes) ** (n + 1)
        else:
            name, text = "electricity", printed("table1")["electricity"][n]
            reason = "The last step's four outcomes have only two demands: 2·4ⁿ⁻¹ + 1 slabs."
            holds = mean.value == 2 * 4 ** (n - 1) + 1
        check = compare(f"{name}, n = {n}", text, mean, ".1f")
        yield check.or_differs(reason, provided=right and holds)


def _rows(
    method: str, states: int, modes: int, counts: list[dict[str, Any]], key: str
) -> list[list[Cell]]:
    means = [_mean(counts, key, n) for n in _HORIZONS]
    return [[method, states, modes, n, len(counts), m.value, m.error] for n, m in enumerate(means)]


def _mean(counts: list[dict[str, Any]], key: str, horizon: int) -> Mean:
    return Mean.of([each[key][horizon] for each in counts])


def _random(states: int, modes: int, instance: int) -> Problem:
    return RandomLQ(instance=instance, states=states, modes=modes, periods=_PERIODS).build()


def _random_market(rng: np.random.Generator) -> Electricity:
    """Table 6's costs and volatilities, each times U(0.5, 1.5), with a correlation U(−0.9, 0.9)."""
    names = ("temporary_impact", "permanent_impact", "production_cost", "imbalance_cost")
    drawn = {
        name: Electricity.model_fields[name].default * rng.uniform(0.5, 1.5)
        for name in (*names, "price_volatility", "demand_volatility")
    }
    return Electricity(periods=_PERIODS, correlation=rng.uniform(-0.9, 0.9), **drawn)
