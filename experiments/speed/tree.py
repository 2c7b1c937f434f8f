"""One cold query of the tree oracle, beside PIQP and Clarabel on the same scenario tree.

What is done once for a problem is left out on both sides: `solve` for the oracle, and building and
setting up the sparse program for the peers. All run on one thread.
"""

import time
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import piqp
from scipy import sparse

from exactgym.envs.models.inventory import LongInventory
from exactgym.envs.models.multi_venue import LargeMultiVenue
from exactgym.experiments.speed.timing import AGREEMENT, Row, best_time
from exactgym.experiments.speed.tree_programs import Program, inventory, order_books
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.solve import solve

_STAGES = (10, 13, 17)
_PEER_TOLERANCE = 1e-8
_REPEATS, _SECONDS = 200, 1.0
"""Each solver's best time counts, of so many runs or of as many as begin within this long."""

Solver = Callable[[], float]


def measure() -> list[Row]:
    """Both large models, at horizons that give trees of about 1,000 to 100,000 nodes."""
    cases = {"Five venues": venues, "Inventory": stock}
    return [compare(name, *case(stages)) for name, case in cases.items() for stages in _STAGES]


def venues(stages: int) -> tuple[Problem, Program]:
    """MultiVenueLOBLarge-v0 with so many dates, as far apart as usual."""
    usual, periods = LargeMultiVenue(), stages - 1
    model = LargeMultiVenue(periods=periods, duration=usual.duration * periods / usual.periods)
    problem = model.build()
    return problem, order_books(model, problem)


def stock(stages: int) -> tuple[Problem, Program]:
    """InventoryLong-v0 with so many orders."""
    model = LongInventory(orders=stages)
    problem = model.build()
    return problem, inventory(model, problem)


def compare(name: str, problem: Problem, program: Program) -> Row:
    """The time for the optimal cost from the start, with the faster peer's, if the values agree."""
    assert problem.start is not None
    solution = solve(problem, method="tree", cache=False)
    start = (0, problem.start.modes[0], problem.start.low)
    value = solution.value(*start)
    times, notes = {}, []
    for peer, set_up in PEERS.items():
        times[peer], found = _time_peer(set_up, program)
        difference = abs(found + program.constant - value) / abs(value)
        if not difference <= AGREEMENT:
            raise RuntimeError(
                f"{name}: {peer} and the oracle differ by {difference:.1e} of {value}"
            )
        notes.append(f"{peer} {times[peer]:.3g} s, value off by {difference:.0e}")
    faster = min(times, key=times.__getitem__)
    return Row(
        case=f"{name}, a tree of {count_nodes(problem):,.0f} nodes",
        seconds=best_time(lambda: solution.value(*start), repeats=_REPEATS, budget=_SECONDS),
        peer=faster,
        peer_seconds=times[faster],
        goal="5 times the faster peer",
        note="; ".join(notes),
    )


def _time_peer(set_up: Callable[[Program], Solver], program: Program) -> tuple[float, float]:
    """The least time of several solves, each by a solver newly set up, and the optimal value."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _SECONDS:
        run = set_up(program)
        began = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - began)
    return min(times), value


def _piqp(program: Program) -> Solver:
    P, c, _, A, b, G, h = program
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _PEER_TOLERANCE
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _PEER_TOLERANCE
    solver.setup(P=_csc(P), c=c, A=_csc(A), b=b, G=_csc(G), h_u=h)

    def run() -> float:
        solver.solve()
        return solver.result.info.primal_obj

    return run


def _clarabel(program: Program) -> Solver:
    P, c, _, A, b, G, h = program
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _PEER_TOLERANCE
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(h))]
    rows = _csc(sparse.vstack([A, G]))
    solver = clarabel.DefaultSolver(_csc(sparse.triu(P)), c, rows, np.append(b, h), cones, settings)
    return lambda: solver.solve().obj_val


PEERS = {"PIQP": _piqp, "Clarabel": _clarabel}


def _csc(matrix: Any) -> Any:
    compressed = sparse.csc_matrix(matrix)
    compressed.eliminate_zeros()
    compressed.sort_indices()  # PIQP assumes this, and diverges without it.
    return compressed
