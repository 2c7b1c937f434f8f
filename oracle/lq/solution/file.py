"""The solution file: an uncompressed `.npz` archive with a JSON header, and no pickle."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactgym._support.files import PathLike, as_path, writing
from exactgym.errors import ExactGymError, InputError
from exactgym.oracle.lq.problem import ARRAY_FIELDS, Problem
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solvers import BACKENDS
from exactgym.oracle.lq.solvers.backend import Backend

FORMAT, VERSION = "exactgym-solution", 2
"""What version 1 can hold is still written as that: no kinks, no shifted start and no cuts."""
_SINCE_VERSION_2 = {"kinks.pieces", "start.shifts", "solution.cuts"}

_Arrays = Mapping[str, NDArray[Any]]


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
        "sha256": _digest(arrays),
    }
    with writing(path, overwrite=overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_solution(path: PathLike) -> tuple[Problem, Units, Backend]:
    """The parts of a `Solution`, or an `InputError` that says what is wrong with the file."""
    path = as_path(path)
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > os.path.getsize(path):
                raise ValueError("it claims to hold more than its own size")
            header = json.loads(archive.read("header.json"))
            _check_version(header)
            return _assemble(header, _read_arrays(archive))
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ExactGymError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except Exception as error:  # Damage shows as any of a dozen errors of zipfile, json and NumPy.
        raise InputError(
            f"{path} is damaged or is not a solution file ({error}). Solve the problem again."
        ) from error


def _check_version(header: dict[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"its format has version {header['version']!r}, and this release reads versions "
            f"up to {VERSION}. Upgrade exactgym."
        )


def _read_arrays(archive: zipfile.ZipFile) -> _Arrays:
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(
            io.BytesIO(archive.read(name)), allow_pickle=False
        )
        for name in archive.namelist()
        if name.endswith(".npy")
    }


def _assemble(header: dict[str, Any], arrays: _Arrays) -> tuple[Problem, Units, Backend]:
    if _digest(arrays) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")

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


def _digest(arrays: _Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.ravel().data)
    return digest.hexdigest()
