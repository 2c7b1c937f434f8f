"""What a linear-quadratic solution keeps in its archive.

The header has the kind of solution and the variables' names. The arrays `problem.*`, `start.*` and
`units.*` hold the problem, and `solution.*` the method's own numbers.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from exactgym._support.files import PathLike
from exactgym.oracle.core.archive import Arrays, Header, write_archive
from exactgym.oracle.lq.problem import ARRAY_FIELDS, Problem
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solvers import BACKENDS
from exactgym.oracle.lq.solvers.backend import Backend

FORMAT, VERSION = "exactgym-solution", 2
"""What version 1 can hold is still written as that: no kinks, no shifted start and no cuts."""
_SINCE_VERSION_2 = {"kinks.pieces", "start.shifts", "solution.cuts"}


def write_solution(
    path: PathLike, problem: Problem, units: Units, backend: Backend, *, overwrite: bool
) -> None:
    """Write the parts of a `Solution`, all at once or not at all."""
    arrays = {f"problem.{name}": getattr(problem, name) for name in ARRAY_FIELDS}
    if problem.start is not None:
        arrays |= {f"start.{name}": array for name, array in problem.start.to_arrays().items()}
    if problem.kinks is not None:
        arrays |= {f"kinks.{f.name}": getattr(problem.kinks, f.name) for f in fields(Kinks)}
    arrays |= {f"units.{f.name}": np.asarray(getattr(units, f.name)) for f in fields(Units)}
    arrays |= {f"solution.{name}": np.asarray(a) for name, a in backend.to_arrays().items()}
    header = {
        "format": FORMAT,
        "version": VERSION if arrays.keys() & _SINCE_VERSION_2 else 1,
        "kind": backend.kind,
        "state_names": problem.state_names,
        "action_names": problem.action_names,
    }
    write_archive(path, header, arrays, overwrite=overwrite)


def read_parts(header: Header, arrays: Arrays) -> tuple[Problem, Units, Backend]:
    """The parts of a `Solution`, from the contents of its file."""

    def group(prefix: str) -> dict[str, Any]:
        return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

    start = Start.from_arrays(stored) if (stored := group("start.")) else None
    kinks = Kinks(**stored) if (stored := group("kinks.")) else None
    names = {name: header[name] for name in ("state_names", "action_names")}
    problem = Problem(**names, **group("problem."), start=start, kinks=kinks)
    cost, helpers = float(arrays["units.cost"]), tuple(map(float, arrays.get("units.helpers", ())))
    units = Units(arrays["units.states"], arrays["units.actions"], cost, helpers)
    backend = BACKENDS[header["kind"]].from_arrays(units.rescale(problem), group("solution."))
    return problem, units, backend
