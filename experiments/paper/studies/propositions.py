"""Numerical checks of Propositions 1 and 3, and the smallest case that Algorithm 1 gets wrong."""

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exactgym._support.arrays import Floats
from exactgym.envs.lookup import task_of
from exactgym.envs.models.lob import OrderBook
from exactgym.experiments.paper.algorithm_one import algorithm_one, smallest_counterexample
from exactgym.experiments.paper.books import depths_of, random_book, schedule_cost
from exactgym.experiments.paper.regions import by_tree, partitioned, start_value
from exactgym.experiments.paper.study import Computation, Results, Section
from exactgym.experiments.paper.verdicts import AGREEMENT, Check, agree, claim
from exactgym.experiments.plots import canvas
from exactgym.experiments.tables import Table
from exactgym.oracle.lq.problem import Problem

_BOOKS, _STATES = 50, 20
_RESILIENCES = (1, 2, 3, 4, 6, 8, 12, 16)
_VOLATILITIES = (3, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002)


def jobs(full: bool) -> dict[Hashable, Computation]:
    return {
        "random": Computation(on_random_books),
        "paper": Computation(on_the_papers_book),
        "case": Computation(case),
    }


def on_random_books() -> dict[str, float]:
    """The worst breach of each statement, relative to the shares or to the optimal cost."""
    breaches = [_breaches(np.random.default_rng(instance)) for instance in range(_BOOKS)]
    return {name: float(np.max([each[name] for each in breaches])) for name in breaches[0]}


def _breaches(rng: np.random.Generator) -> dict[str, float]:
    arguments = random_book(rng, 3)
    x = rng.uniform(0.01, 1, (_STATES, 2)) * [10_000, 10]
    prices = rng.uniform(10, 100, _STATES)

    def changed(**changes: Any) -> Problem:
        return OrderBook(**arguments | changes).build()

    plain, priced = partitioned(changed()), by_tree(changed(price_volatility=5.0))
    values, with_price = plain.value(0, 0, x), np.column_stack([x, prices])
    quicker = partitioned(changed(resilience=arguments["resilience"] * rng.uniform(1, 2)))
    ordered = partitioned(changed(transitions=_ordered_chain(rng, 3).tolist()))
    by_depth = np.array([ordered.value(0, mode, x) for mode in range(3)])
    return {
        "1 (i)": abs((priced.action(0, 0, with_price) - plain.action(0, 0, x)) / x[:, :1]).max(),
        "1 (ii)": abs(priced.value(0, 0, with_price) / (values + x[:, 0] * prices) - 1).max(),
        "1 (iii)": (quicker.value(0, 0, x) / values - 1).max(),
        "1 (iv)": (by_depth[1:] / by_depth[:-1] - 1).max(),
        "3 (i)": 1 - schedule_cost(task_of("LOB-v0", **arguments)) / start_value(plain),
    }


def _ordered_chain(rng: np.random.Generator, levels: int) -> Floats:
    """A chain as part (iv) asks: the ratio of two rows is monotone, so they cross once."""
    tilts = np.sort(rng.uniform(-2, 2, levels))
    weights = rng.uniform(0.1, 1, levels) * np.exp(np.outer(tilts, np.arange(levels)))
    return weights / weights.sum(axis=1, keepdims=True)


def on_the_papers_book() -> dict[str, Any]:
    """The optimal cost by resilience and by first depth, and the schedule's gap by volatility."""
    problem = OrderBook().build()
    assert problem.start is not None
    starts = np.tile(problem.start.low, (problem.n_modes, 1))
    tasks = (task_of("LOB-v0", volatility=volatility) for volatility in _VOLATILITIES)
    books = (OrderBook(resilience=rate).build() for rate in _RESILIENCES)
    return {
        "by_resilience": [start_value(partitioned(each)) for each in books],
        "depths": depths_of(problem),
        "by_depth": partitioned(problem).value(0, np.arange(problem.n_modes), starts),
        "gaps": [schedule_cost(t) / start_value(partitioned(t.problem)) - 1 for t in tasks],
    }


def case() -> dict[str, float]:
    problem, x = smallest_counterexample(), np.array([1.0, 5.0])
    return {
        "oracle": partitioned(problem).value(0, 0, x),
        "tree": by_tree(problem).value(0, 0, x),
        "as printed": algorithm_one(problem)[0].values(x[None])[0],
    }


def section(results: Results, full: bool) -> Section:
    found, small = results["paper"], results["case"]
    counterexample = claim(
        "Algorithm 1 on two stages, at the state (1, 5)",
        "gives the optimal value",
        f"{small['as printed']:g}, where the optimum is {small['oracle']:g}",
        holds=agree(small["as printed"], small["oracle"]),
    ).or_differs(
        "It never tries the action that just keeps the next stage feasible. The tree has the "
        "oracle's value.",
        provided=math.isinf(small["as printed"]) and agree(small["oracle"], small["tree"]),
    )
    curves = {
        "optimal cost by resilience": (_RESILIENCES, found["by_resilience"]),
        "optimal cost by first depth": (found["depths"], found["by_depth"]),
        "gap of the best schedule by volatility": (_VOLATILITIES, found["gaps"]),
    }
    rows = [[name, *point] for name, xy in curves.items() for point in zip(*xy, strict=True)]
    return Section(
        title="Propositions 1 and 3, and Algorithm 1",
        method=(
            f"Each statement is tried on {_BOOKS} random books of three periods and three depths, "
            f"those of Proposition 1 at {_STATES} random states of each. It holds if its worst "
            f"relative breach is at most {AGREEMENT:g}; a negative breach is a margin. The figure "
            "shows the book of §3.6 with n = 10."
        ),
        checks=[*_on_random_books(results["random"]), *_on_the_papers_book(found), counterexample],
        data=Table(["curve", "at", "value"], rows),
        draw=partial(_draw, found),
    )


def _on_random_books(breaches: dict[str, float]) -> Iterator[Check]:
    statements = {
        "1 (i)": "a martingale price leaves the policy as it is",
        "1 (ii)": "and adds shares × price to the cost",
        "1 (iii)": "the cost falls as resilience rises",
        "1 (iv)": "the cost falls as depth rises",
        "3 (i)": "no fixed schedule beats the optimum",
    }
    for name, breach in breaches.items():
        shown = f"worst breach {breach:.0e}"
        yield claim(f"{name}, random books", statements[name], shown, holds=breach <= AGREEMENT)


def _on_the_papers_book(found: dict[str, Any]) -> Iterator[Check]:
    for name, key, what in (
        ("1 (iii)", "by_resilience", "resilience"),
        ("1 (iv)", "by_depth", "depth"),
    ):
        costs = found[key]
        yield claim(
            f"{name}, §3.6",
            f"the cost falls as {what} rises",
            f"from {costs[0]:,.0f} to {costs[-1]:,.0f}",
            holds=bool((np.diff(costs) < 0).all()),
        )
    gaps = found["gaps"]
    yield claim(
        "3 (ii), §3.6",
        "the schedule's gap vanishes with σ",
        f"from {gaps[0]:.1%} at σ = {_VOLATILITIES[0]} "
        f"to {gaps[-1]:.0e} at σ = {_VOLATILITIES[-1]}",
        holds=min(gaps) >= -AGREEMENT and gaps[-1] <= AGREEMENT,
    )


def _draw(found: dict[str, Any], figure: Figure) -> None:
    figure.set_size_inches(9, 2.9)
    first, second, third = figure.subplots(1, 3)
    style: dict[str, Any] = {"marker": "o", "ms": 3, "color": canvas.COLOURS[0]}
    first.plot(_RESILIENCES, found["by_resilience"], **style)
    first.set(xlabel="resilience, ρ", ylabel="optimal cost", title="Proposition 1 (iii)")
    second.plot(found["depths"], found["by_depth"], **style)
    second.set(xlabel="first depth, Q₀", ylabel="optimal cost", title="Proposition 1 (iv)")
    third.semilogx(_VOLATILITIES, 100 * np.array(found["gaps"]), **style)
    third.xaxis.set_major_formatter("{x:g}")
    third.set(
        xlabel="volatility, σ", ylabel="gap of the best schedule, %", title="Proposition 3 (ii)"
    )
