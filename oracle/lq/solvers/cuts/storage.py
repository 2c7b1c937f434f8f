"""A `CutModel` as arrays. Those of all stages and modes are laid end to end."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.tolerances import FEASIBILITY


def model_to_arrays(model: CutModel) -> dict[str, NDArray[Any]]:
    counts = np.array([programs.n_cuts for programs in model.programs]) * model.has_cuts
    cuts = [
        table[:count].T.ravel()
        for programs, by_mode in zip(model.programs, counts, strict=True)
        for table, count in zip(programs.cuts, by_mode, strict=True)
    ]
    return {
        "cuts": np.concatenate(cuts),
        "cut_counts": counts,
        "walls": np.concatenate([rows.ravel() for by_mode in model.walls for rows in by_mode]),
        "wall_counts": np.array([[len(rows) for rows in by_mode] for by_mode in model.walls]),
        "turns": np.concatenate([each.turns.ravel() for each in model.successors]),
        "quadratics": model.quadratics,
    }


def model_from_arrays(problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> CutModel:
    stages, modes, width = problem.n_stages, problem.n_modes, problem.n_states + 1
    counts = arrays["wall_counts"].reshape(stages + 1, modes)
    walls = [rows.reshape(-1, width) for rows in _parts(arrays["walls"], counts * width)]
    model = CutModel(problem, [walls[i : i + modes] for i in range(0, len(walls), modes)])
    noise = FEASIBILITY * np.abs(model.quadratics).max()
    if not (np.abs(arrays["quadratics"] - model.quadratics) <= noise).all():
        raise ValueError("its cuts belong to other costs")
    # The axes come from a singular value decomposition, whose signs differ between machines.
    shapes = np.array([each.turns.shape for each in model.successors])
    turns = _parts(arrays["turns"], shapes.prod(axis=1))
    counts = arrays["cut_counts"].reshape(stages, modes)
    cuts = _parts(arrays["cuts"], counts * (shapes[:, -1:] + 1))
    for stage, shape in enumerate(shapes):
        tables = [each.reshape(shape[-1] + 1, -1) for each in cuts[stage * modes :][:modes]]
        model.restore(stage, turns[stage].reshape(shape), tables)
    return model


def _parts(numbers: NDArray[Any], sizes: Ints) -> list[Floats]:
    if sizes.dtype.kind != "i" or (sizes < 0).any() or numbers.shape != (sizes.sum(),):
        raise ValueError("its cuts do not match their counts")
    if not np.isfinite(numbers).all():
        raise ValueError("its cuts are not finite")
    return np.split(numbers.astype(np.float64), np.cumsum(sizes)[:-1])
