"""Run the speed benchmarks, all or those named, and print a Markdown table for each."""

import argparse
from pkgutil import resolve_name

from exactgym.experiments.speed.timing import Row
from exactgym.experiments.tables import Table

BENCHMARKS = {
    "partition": "partition:measure",
    "growth": "growth:of_partition",
    "tree": "tree:measure",
    "cuts": "cuts:measure",
    "cuts_race": "cuts:race",
    "cuts_growth": "growth:of_cuts",
    "finite": "finite:measure",
    "finite_growth": "finite:growth",
    "scoring": "scoring:measure",
    "simulation": "simulation:measure",
    "recording": "simulation:recording",
    "families": "families:measure",
    "rollout": "rollout:measure",
    "startup": "startup:measure",
}
"""Each is imported only when it is run, since some need peers that others do not."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="make speed", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    for name in names:
        print(f"## {name}\n", flush=True)
        rows = resolve_name(f"{__package__}.{BENCHMARKS[name]}")()
        print(_table(rows).to_markdown(), flush=True)


def _table(rows: list[Row]) -> Table:
    header = ["case", "time", "peak MB", "peer", "times as fast", "goal", "note"]
    cells = [
        [
            row.case,
            _duration(row.seconds),
            f"{row.peak_bytes / 1e6:,.0f}" if row.peak_bytes else "",
            f"{row.peer} {_duration(row.peer_seconds)}".strip(),
            f"{float(f'{row.peer_seconds / row.seconds:.3g}'):g}" if row.peer_seconds else "",
            row.goal,
            row.note,
        ]
        for row in rows
    ]
    return Table(header, cells).without_empty(*header)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    units = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
    unit = next((name for name, size in units.items() if seconds >= size), "ns")
    return f"{seconds / units[unit]:.3g} {unit}"


if __name__ == "__main__":
    main()
