"""The partition on the paper's problems, beside PPOPT for solving and DAQP for queries."""

import contextlib
import io
import time
from dataclasses import replace
from typing import Any

import daqp
import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, with_constant
from exactgym.envs.lookup import solve, task_of
from exactgym.experiments.speed.condensed import Condensed, condense
from exactgym.experiments.speed.solving import timed_solve
from exactgym.experiments.speed.timing import AGREEMENT, Row, best_time

_EXAMPLE_1, _EXAMPLE_2 = "Inventory-v0", "MultiVenueLOB-v0"
_BOX_2 = [100, 0, 0, 0], [100, 100, 100, 100]
_BATCH, _PEER_BATCH = 200_000, 2000
_DAQP_EQUALITY = 5


def measure() -> list[Row]:
    first = timed_solve("Example 1", _EXAMPLE_1, "20 times PPOPT")
    second = timed_solve("Example 2", _EXAMPLE_2, "100 times PPOPT")
    return [
        _beside_ppopt(second, _EXAMPLE_2, *_BOX_2),
        _beside_ppopt(first, _EXAMPLE_1, [-100] * 10, [100] * 10),
        timed_solve("LOB, n = 10", "LOB-v0", "about 5 ms"),
        timed_solve("LOB, n = 500", "LOBHighFrequency-v0", "about 2 s, in 500 MB"),
        timed_solve("Electricity, n = 4", "Electricity-v0", "about 5 ms"),
        timed_solve("Electricity, n = 8", "Electricity-v0", "about 0.2 s", periods=8),
        timed_solve("Electricity, n = 24, to 1e-6", "ElectricityHourly-v0", "about 5 s, in 1 GB"),
        *_queries(),
    ]


def _beside_ppopt(row: Row, name: str, low: ArrayLike, high: ArrayLike) -> Row:
    """PPOPT solves only stage 0 in mode 0, for states in a box. Its set-up is not timed."""
    from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp

    box = np.array([low, high], dtype=np.float64)
    program = condense(task_of(name).problem, mode=0)
    found = []
    with contextlib.redirect_stdout(io.StringIO()):
        parametric = _parametric(program, box)
        seconds = best_time(lambda: found.append(solve_mpqp(parametric, mpqp_algorithm.geometric)))
    x = np.random.default_rng(0).uniform(box[0], box[1], (100, box.shape[1]))
    actions = [found[0].evaluate(state[box[0] < box[1], None]) for state in x]
    covered = np.array([action is not None for action in actions])
    _check("PPOPT", name, program, np.hstack([a for a in actions if a is not None]).T, x[covered])
    note = f"{row.note}; PPOPT's {len(found[0]):,} hold {covered.mean():.0%} of random states"
    return replace(row, peer="PPOPT", peer_seconds=seconds, note=note)


def _parametric(program: Condensed, box: Floats) -> Any:
    """PPOPT's program, whose parameters are the states that the box does not fix."""
    from ppopt.mpqp_program import MPQP_Program
    from ppopt.solver import Solver

    n, free = program.n_variables, box[0] < box[1]
    fixed = np.append(np.where(free, 0, box[0]), 1.0)[:, None]
    rows, hessian = np.vstack([program.equalities, program.inequalities]), 2 * program.cost[:n]
    return MPQP_Program(
        A=rows[:, :n],
        b=-rows[:, n:] @ fixed,
        F=-rows[:, n:-1][:, free],
        Q=hessian[:, :n],
        H=hessian[:, n:-1][:, free],
        c=hessian[:, n:] @ fixed,
        A_t=np.vstack([np.eye(free.sum()), -np.eye(free.sum())]),
        b_t=np.append(box[1, free], -box[0, free])[:, None],
        equality_indices=list(range(len(program.equalities))),
        solver=Solver({"lp": "glpk", "qp": "daqp"}),
    )


def _queries() -> list[Row]:
    """Per state, at stage 0 of Example 2. The first batch, which builds the index, is not timed."""
    x = np.random.default_rng(0).uniform(*_BOX_2, (_BATCH, 4))
    solution, program = solve(_EXAMPLE_2, cache=False), condense(task_of(_EXAMPLE_2).problem, 0)
    began = time.perf_counter()
    solution.value(0, 0, x)
    note = f"the first batch of {_BATCH:,} takes {time.perf_counter() - began:.2g} s"

    n, few = program.n_variables, with_constant(x[:_PEER_BATCH])
    rows = np.vstack([program.equalities, program.inequalities])
    H, A = 2 * program.cost[:n, :n], np.ascontiguousarray(rows[:, :n])
    slopes, uppers = 2 * few @ program.cost[n:, :n], -few @ rows[:, n:].T
    is_equality = np.arange(len(rows)) < len(program.equalities)
    lowers = np.where(is_equality, uppers, -1e30)
    sense = (_DAQP_EQUALITY * is_equality).astype(np.intc)

    def peer() -> Floats:
        data = zip(slopes, uppers, lowers, strict=True)
        answers = [daqp.solve(H, f, A, high, low, sense.copy()) for f, high, low in data]
        if (flag := min(answer[2] for answer in answers)) <= 0:
            raise RuntimeError(f"{_EXAMPLE_2}: DAQP stopped with exit flag {flag}")
        return np.array([answer[0] for answer in answers])

    _check("DAQP", _EXAMPLE_2, program, peer(), x[:_PEER_BATCH])
    peer_seconds = best_time(peer) / _PEER_BATCH
    queries = {
        "values": lambda: solution.value(0, 0, x),
        "actions": lambda: solution.action(0, 0, x),
    }
    return [
        Row(
            f"Example 2, {what} per state",
            best_time(query) / _BATCH,
            "DAQP",
            peer_seconds,
            "100 times DAQP",
            note=note if what == "values" else "",
        )
        for what, query in queries.items()
    ]


def _check(peer: str, name: str, program: Condensed, actions: Floats, x: Floats) -> None:
    w = with_constant(actions, x)
    values = np.einsum("ni,ij,nj->n", w, program.cost, w)
    difference = np.abs(values / solve(name).value(0, 0, x) - 1).max()
    if not difference <= AGREEMENT:
        raise RuntimeError(f"{name}: {peer} and the oracle differ by {difference:.1e} of the value")
