"""Compute the optima of the lost-sales and perishable test beds, cheapest first, as Markdown.

Each result is stored as soon as it is known, so the same command resumes.
"""

import argparse
import json
import re
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

from exactgym._support import files
from exactgym.envs.models.lost_sales import LostSales
from exactgym.envs.models.perishable import Perishable
from exactgym.errors import ExactGymError, InputError, TooLargeError
from exactgym.experiments.optima.base_stock import best_rule
from exactgym.experiments.tables import Table
from exactgym.oracle.finite.solve import solve

Setting: TypeAlias = LostSales | Perishable
Results: TypeAlias = dict[str, dict[str, Any]]

PRINTED = {
    ("poisson", 4): (4.04, 4.40, 4.60, 4.73),
    ("poisson", 9): (5.44, 6.09, 6.53, 6.84),
    ("poisson", 19): (6.68, 7.66, 8.36, 8.89),
    ("poisson", 39): (7.84, 9.11, 10.04, 10.79),
    ("geometric", 4): (9.82, 10.24, 10.47, 10.61),
    ("geometric", 9): (14.51, 15.50, 16.14, 16.58),
    ("geometric", 19): (19.22, 20.89, 22.06, 22.95),
    ("geometric", 39): (23.87, 26.21, 27.96, 29.36),
}
"""The optima in Zipkin (2008) by demand and penalty, for lead times 1 to 4."""

_SHORT, _LONG = range(1, 5), range(5, 9)
_LIVES, _SHOPS = range(2, 6), list(product(("fifo", "lifo"), (1, 2)))
_TOLERANCES = {LostSales: 1e-6, Perishable: 1e-8}
"""Relative. They keep the error of four decimals below a unit of the last."""
_FORMAT = {"format": "exactgym optima", "version": 1}
_COMMENTS = re.compile(r"^(<!--[^\n]*-->\n).*?^(<!--[^\n]*-->)$", re.MULTILINE | re.DOTALL)
_NOT_COMPUTED = "–"


def settings() -> list[Setting]:
    """Cheapest first."""
    lost = [_lost_sales(*row, lead_time) for row in PRINTED for lead_time in (*_SHORT, *_LONG)]
    perishable = [_perishable(*shop, life) for shop in _SHOPS for life in _LIVES]
    return sorted([*lost, *perishable], key=_work)


def computed(model: Setting, known: Results, max_memory: int) -> dict[str, Any]:
    """The bounds on the optimum, and in lost sales the best capped base-stock rule."""
    tolerance = _TOLERANCES[type(model)]
    bounds = solve(model.build(), tolerance=tolerance, cache=False, max_memory=max_memory).bounds
    if bounds[1] - bounds[0] > tolerance * bounds[0]:
        raise TooLargeError(f"the bounds came no closer than {bounds}")
    if isinstance(model, Perishable):
        return {"bounds": bounds}
    shorter = known.get(_key(model.model_copy(update={"lead_time": model.lead_time - 1})))
    _, level, cap = shorter["rule"] if shorter else (0, 5 * model.lead_time + 3, 6)
    return {"bounds": bounds, "rule": best_rule(model, level + 5, cap)}


def tables(known: Results) -> str:
    return "\n".join(f"## {title}\n\n{table.to_markdown()}" for title, table in _tables(known))


def _tables(known: Results) -> Iterator[tuple[str, Table]]:
    def optimum(model: Setting) -> str:
        found = known.get(_key(model))
        return f"{sum(found['bounds']) / 2:.4f}" if found else _NOT_COMPUTED

    def beside_printed(model: LostSales) -> str:
        printed = PRINTED[str(model.demand), int(model.penalty)][model.lead_time - 1]
        return f"{optimum(model)} ({printed:.2f})"

    def gap(model: LostSales) -> str:
        if (found := known.get(_key(model))) is None:
            return _NOT_COMPUTED
        cost, level, cap = found["rule"]
        return f"{cost / (sum(found['bounds']) / 2) - 1:.2%} ({level}/{cap})"

    rows: list[list[Any]]
    for title, lead_times, cell in (
        ("Lost sales, beside Zipkin's values", _SHORT, beside_printed),
        ("Lost sales at longer lead times", _LONG, optimum),
        ("The gap of capped base-stock (level/cap)", (*_SHORT, *_LONG), gap),
    ):
        rows = [[*row, *(cell(_lost_sales(*row, each)) for each in lead_times)] for row in PRINTED]
        yield title, Table(["demand", "penalty", *(f"L = {each}" for each in lead_times)], rows)
    rows = [[*shop, *(optimum(_perishable(*shop, life)) for life in _LIVES)] for shop in _SHOPS]
    yield "Perishable stock", Table(["issuing", "L", *(f"life {life}" for life in _LIVES)], rows)


def _lost_sales(demand: Any, penalty: int, lead_time: int) -> LostSales:
    return LostSales(demand=demand, penalty=penalty, lead_time=lead_time)


def _perishable(issuing: Any, lead_time: int, life: int) -> Perishable:
    return Perishable(issuing=issuing, lead_time=lead_time, life=life)


def _key(model: Setting) -> str:
    return f"{type(model).__name__}({model})"


def _work(model: Setting) -> int:
    """About the transitions of all states and actions."""
    if isinstance(model, Perishable):
        return 11 ** (model.life + model.lead_time + 1)
    max_order, max_stock = model.caps()
    return (max_order + 1) ** model.lead_time * max_stock**2 // 2


def _read(store: Path) -> Results:
    try:
        stored = json.loads(store.read_bytes())
        if all(stored[name] == value for name, value in _FORMAT.items()):
            return dict(stored["results"])
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{store} is not a store of this command; give another --store")


def _run(options: argparse.Namespace) -> None:
    known, deadline = _read(options.store), time.monotonic() + 60 * options.minutes
    if options.page and not _COMMENTS.search(options.page.read_text(encoding="utf-8")):
        raise InputError(f"{options.page} lacks the two comments between which the tables go")
    for model in settings():
        if _key(model) in known or time.monotonic() >= deadline:
            continue
        name, began = model.model_dump(exclude_defaults=True), time.process_time()
        try:
            known[_key(model)] = found = computed(model, known, int(options.gigabytes * 1e9))
        except TooLargeError as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
            continue
        print(f"{name}: {found}, {time.process_time() - began:.0f} s", file=sys.stderr)
        with files.writing(options.store, overwrite=True) as file:
            file.write(json.dumps(_FORMAT | {"results": known}, indent=1).encode())
    print(text := tables(known))
    if options.page:
        prose = options.page.read_text(encoding="utf-8")
        with files.writing(options.page, overwrite=True) as file:
            file.write(_COMMENTS.sub(lambda it: f"{it[1]}\n{text}\n{it[2]}", prose, 1).encode())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="make optima", description=__doc__)
    parser.add_argument("--store", type=Path, default="results/optima.json", metavar="FILE")
    parser.add_argument("--page", type=Path, metavar="FILE", help="fill in this manual page")
    parser.add_argument("--minutes", type=float, default=60, help="begin nothing after so many")
    parser.add_argument("--gigabytes", type=float, default=16, help="the memory of one solve")
    try:
        _run(parser.parse_args(arguments))
    except (ExactGymError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        parser.exit(130, "The same command resumes.\n")


if __name__ == "__main__":
    main()
