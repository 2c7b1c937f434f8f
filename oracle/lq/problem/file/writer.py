"""From a `Problem` to a document that holds each of its numbers exactly, and leaves out padding."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym._support.progress import track
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file.equations import PLAIN_NAME
from exactgym.oracle.lq.problem.file.syntax import VERSION, Document, check_size
from exactgym.oracle.lq.problem.size import MAX_PROBLEM_ENTRIES
from exactgym.oracle.lq.problem.start import Start


def document_from_problem(problem: Problem) -> Document:
    """The document of a problem. Runs of equal stages are written once."""
    has_shifts = problem.start is not None and problem.start.shifts is not None
    document: Document = {
        "version": VERSION if has_shifts or problem.kinks is not None else 1,
        "states": list(problem.state_names),
        "actions": list(problem.action_names),
    }
    chained = _follows_a_chain(problem)
    if problem.n_modes > 1:
        document["modes"] = problem.n_modes
    if problem.start is not None:
        document["start"] = _start(problem.start, problem.n_modes)
    document["stages"] = _blocks(problem, chained)
    if chained.any():
        document["transitions"] = _transitions(problem, chained)
    return document


def _follows_a_chain(problem: Problem) -> Bools:
    """For each [stage, mode], whether its branches differ only in their next modes, in order.

    Those branches are written as a row of `transitions`, and all others as `outcomes`.
    """
    shape = problem.n_stages, problem.n_modes
    if problem.n_modes == 1 or problem.n_stages * problem.n_modes**2 > MAX_PROBLEM_ENTRIES:
        return np.zeros(shape, dtype=bool)
    live = problem.probabilities > 0
    first = np.take_along_axis(problem.dynamics, live.argmax(axis=2)[..., None, None, None], axis=2)
    alike = (problem.dynamics == first).all(axis=(3, 4))
    highest = np.maximum.accumulate(np.where(live, problem.next_modes, -1), axis=2)
    rising = np.diff(highest, axis=2, prepend=-1) > 0
    return np.asarray((~live | (alike & rising)).all(axis=2))


def _transitions(problem: Problem, chained: Bools) -> list[Any]:
    def row(stage: int, mode: int) -> Any:
        distribution = np.zeros(problem.n_modes)
        if chained[stage, mode]:
            place = problem.next_modes[stage, mode]
            np.add.at(distribution, place, problem.probabilities[stage, mode])
        else:
            distribution[mode] = 1.0
        return _distribution(distribution)

    modes = range(problem.n_modes)
    matrices = [[row(stage, mode) for mode in modes] for stage in range(problem.n_stages)]
    return matrices[0] if all(matrix == matrices[0] for matrix in matrices) else matrices


def _distribution(probabilities: Floats) -> list[float] | dict[str, float]:
    """A list over all modes, or a table of the possible ones if those are few."""
    possible = np.flatnonzero(probabilities)
    if 2 * len(possible) > len(probabilities):
        return list(probabilities.tolist())
    return {str(mode): float(probabilities[mode]) for mode in possible}


def _blocks(problem: Problem, chained: Bools) -> list[Document]:
    runs: list[tuple[int, Document]] = []
    size = 0
    for stage in track(range(problem.n_stages), "Writing stages"):
        modes = range(problem.n_modes)
        block = _block([_stage(problem, stage, mode, chained[stage, mode]) for mode in modes])
        if runs and runs[-1][1] == block:
            runs[-1] = (runs[-1][0] + 1, block)
        else:
            runs.append((1, block))
            size += len(json.dumps(block, ensure_ascii=False))
            check_size(size, "this problem takes")
    return [block if count == 1 else {"repeat": count} | block for count, block in runs]


def _block(by_mode: list[Document]) -> Document:
    """What all the modes share, and then what is each one's own."""
    shared = {
        key: value
        for key, value in by_mode[0].items()
        if all(stage.get(key) == value for stage in by_mode)
    }
    own = [{key: stage[key] for key in stage if key not in shared} for stage in by_mode]
    return shared | {"by_mode": own} if any(own) else shared


def _stage(problem: Problem, stage: int, mode: int, chained: bool) -> Document:
    names = problem.state_names + problem.action_names
    keys: Document = {"cost": _cost(problem, stage, mode)}
    constraints = [
        _format_constraint(row, names, comparison)
        for rows, comparison in ((problem.inequalities, "<="), (problem.equalities, "=="))
        for row in rows[stage, mode]
        if row.any()
    ]
    if constraints:
        keys["subject_to"] = constraints

    def outcome(branch: int) -> Document:
        place = stage, mode, branch
        next_mode = int(problem.next_modes[place])
        return {
            "probability": float(problem.probabilities[place]),
            "next_state": [_format_linear(row, names) for row in problem.dynamics[place]],
        } | ({} if next_mode == mode else {"mode": next_mode})

    branches = np.flatnonzero(problem.probabilities[stage, mode]).tolist()
    first = outcome(branches[0])
    if chained or (len(branches) == 1 and first["probability"] == 1 and "mode" not in first):
        return keys | {"next_state": first["next_state"]}
    return keys | {"outcomes": [outcome(branch) for branch in branches]}


def _cost(problem: Problem, stage: int, mode: int) -> str:
    names = problem.state_names + problem.action_names
    terms = [_format_quadratic(problem.costs[stage, mode], names)]
    if problem.kinks is not None:
        for pieces, squared in zip(
            problem.kinks.pieces[stage, mode], problem.kinks.squared, strict=True
        ):
            if pieces.any():
                is_stated = np.append(True, (pieces[1:] != pieces[0]).any(axis=1))
                terms.append(_format_kink(pieces[is_stated], bool(squared), names))
    return " + ".join(terms).removeprefix("0 + ")


def _start(start: Start, modes: int) -> Document:
    keys: Document = {"state": start.low.tolist()}
    if (start.high != start.low).any():
        keys["high"] = start.high.tolist()
    if start.zero_probabilities.any():
        keys["zero_probabilities"] = start.zero_probabilities.tolist()
    chances = start.mode_probabilities
    if len(start.modes) > 1 or chances[-1] != 1:
        keys["mode"] = np.pad(chances, (0, modes - len(chances))).tolist()
    elif modes > 1:
        keys["mode"] = len(chances) - 1
    if start.shifts is not None and start.shift_probabilities is not None:
        keys["shifts"] = start.shifts.tolist()
        keys["shift_probabilities"] = start.shift_probabilities.tolist()
    return keys


def _format_quadratic(matrix: Floats, names: Sequence[str]) -> str:
    """z'Mz as text, where z holds the named variables and then 1."""
    factors = [*map(_format_name, names), ""]
    terms = []
    for i, j in zip(*np.nonzero(np.triu(matrix)), strict=True):
        if i == j:
            terms.append((matrix[i, i], factors[i] and f"{factors[i]}^2"))
        else:
            terms.append((2 * matrix[i, j], "*".join(filter(None, [factors[i], factors[j]]))))
    return _format_sum(terms)


def _format_linear(row: Floats, names: Sequence[str]) -> str:
    """r·z as text."""
    factors = [*map(_format_name, names), ""]
    return _format_sum([(row[i], factors[i]) for i in np.flatnonzero(row)])


def _format_constraint(row: Floats, names: Sequence[str], comparison: str) -> str:
    """r·z <= 0 or r·z == 0 as text, with each term on the side where it is positive."""
    left, right = (_format_linear(np.maximum(side, 0), names) for side in (row, -row))
    return f"{left} {comparison} {right}"


def _format_kink(pieces: Floats, is_squared: bool, names: Sequence[str]) -> str:
    """The largest of some rows, or its square, as text."""
    listed = ", ".join(_format_linear(piece, names) for piece in pieces)
    return f"maximum({listed})^2" if is_squared else f"maximum({listed})"


def _format_name(name: str) -> str:
    return name if re.fullmatch(PLAIN_NAME, name) else "`" + name.replace("`", "``") + "`"


def _format_sum(terms: Sequence[tuple[float, str]]) -> str:
    parts: list[str] = []
    for coefficient, factors in terms:
        # `repr` gives the shortest digits that read back as the same float.
        size = repr(abs(float(coefficient))).removesuffix(".0")
        term = factors if factors and size == "1" else "*".join(filter(None, [size, factors]))
        sign = "-" if coefficient < 0 else "+"
        parts.append(f"{sign} {term}" if parts else sign.strip("+") + term)
    return " ".join(parts) or "0"
