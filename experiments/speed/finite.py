"""Finite problems beside mdpax, DynaPlex and QuantEcon, and the growth to 69 million states.

Every solve goes to a relative width of 1e-6. A peer gets the same width in its own terms, and its
value must agree. The times of both sides include writing the problem down, unless a row says not.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from exactgym._support.threads import in_threads, thread_count
from exactgym.envs.models.lost_sales import LostSales
from exactgym.envs.models.perishable import Perishable
from exactgym.experiments.speed.solving import in_own_process, peak_memory
from exactgym.experiments.speed.timing import AGREEMENT, Row, best_time
from exactgym.oracle.finite.matrix import Budget, matrix_of
from exactgym.oracle.finite.problem import FiniteProblem, tables_of
from exactgym.oracle.finite.solution import FiniteSolution
from exactgym.oracle.finite.solve import solve
from exactgym.oracle.finite.sweeps import Sweeper

Result = TypeVar("Result")

_solve = partial(solve, tolerance=AGREEMENT, cache=False)


def measure() -> list[Row]:
    return [*beside_quantecon(100_000), beside_dynaplex(5), beside_mdpax(4)]


def growth() -> list[Row]:
    return [row for lead in (5, 6, 7, 8) for row in in_own_process(_at_lead_time, lead)]


def beside_mdpax(life: int) -> Row:
    import jax

    jax.config.update("jax_enable_x64", True)
    from mdpax.problems import DeMoorSingleProductPerishable
    from mdpax.solvers import ValueIteration

    model = Perishable(life=life, lead_time=2)
    seconds, solution = _ours(model.build)
    cost = solution.bounds[0]

    def theirs() -> Any:
        problem = DeMoorSingleProductPerishable(
            max_useful_life=life, lead_time=2, issue_policy="fifo"
        )
        solver = ValueIteration(problem, gamma=0.99, epsilon=AGREEMENT * cost, verbose=0)
        return np.asarray(problem.state_space), np.asarray(solver.solve().values)

    peer_seconds, (states, rewards) = _once(theirs)
    # It lists the newest order first, and its test leaves the values right up to a constant.
    differences = solution.value(states[:, ::-1]) + rewards
    _check(cost + np.ptp(differences), solution)
    case = f"perishable, life {life}, {len(states):,} states"
    return Row(case, seconds, "mdpax", peer_seconds, "200 times", note=f"optimum {cost:.6g}")


def beside_dynaplex(lead_time: int) -> Row:
    from dynaplex.exactsolver import ExactSolver
    from dynaplex.modelling import DiscreteDist
    from dynaplex.models.lost_sales import LostSalesMDP

    seconds, solution = _ours(partial(_lost_sales, lead_time))

    def theirs(lead_time: int) -> Any:
        problem = LostSalesMDP(4.0, 1.0, lead_time, DiscreteDist.poisson(5.0))
        solver = ExactSolver(problem, epsilon=AGREEMENT * solution.bounds[0])
        result = solver.solve()
        solver.close()
        return result

    compiling, _ = _once(partial(theirs, 1))
    peer_seconds, result = _once(partial(theirs, lead_time))
    _check(result.cost, solution)
    case = f"lost sales, lead time {lead_time}, {_count(solution):,} states"
    note = (
        f"optimum {result.cost:.6g}; DynaPlex keeps {result.stats['states']:,} states, "
        f"and takes {compiling:.2g} s even at a lead time of 1"
    )
    return Row(case, seconds, "DynaPlex", peer_seconds, "100 times", note=note)


def beside_quantecon(states: int, actions: int = 10, successors: int = 10) -> list[Row]:
    """By modified policy iteration, which is the quickest of its methods here."""
    from quantecon.markov import DiscreteDP

    rng, pairs = np.random.default_rng(0), states * actions
    chances = rng.dirichlet(np.ones(successors), pairs).ravel()
    entries = chances, rng.integers(states, size=len(chances)), successors * np.arange(pairs + 1)
    transitions, costs = sparse.csr_matrix(entries, (pairs, states)), rng.random((states, actions))
    transitions.sum_duplicates()
    ours = partial(FiniteProblem.from_arrays, transitions, costs, discount=0.99)
    theirs = partial(
        DiscreteDP, -costs.ravel(), transitions, 0.99, *divmod(np.arange(pairs), actions)
    )
    problem, peer = ours(), theirs()
    solution = _solve(problem)
    peer_solve = partial(peer.solve, "mpi", epsilon=AGREEMENT * solution.bounds[0])
    _check(-peer_solve().v[0], solution)
    case = f"random, {states:,} states, {actions} actions, {successors} successors"
    solving = best_time(partial(_solve, problem)), "QuantEcon", best_time(peer_solve)
    return [
        Row(f"{case}: solving", *solving, goal="no slower"),
        Row(
            "and making that problem from its arrays",
            best_time(ours),
            "QuantEcon",
            best_time(theirs),
        ),
    ]


def _at_lead_time(lead_time: int) -> list[Row]:
    _solve(_lost_sales(4))
    seconds, solution = _once(lambda: _solve(_lost_sales(lead_time)))
    count, peak, problem = _count(solution), peak_memory(), solution.problem
    case, note = f"lead time {lead_time}, {count:,} states", f"optimum {solution.bounds[0]:.6g}"
    goal = "60 s and 2 GB" if lead_time == 8 else ""
    rows = [Row(case, seconds, goal=goal, peak_bytes=peak, note=note)]
    return rows + _sweeps(problem, solution._values[0].copy()) if lead_time == 8 else rows


def _sweeps(problem: FiniteProblem, values: Any) -> list[Row]:
    """Beside the least that a sweep must do in memory: read the values twice, and write them."""
    sweeper = Sweeper(matrix_of(tables_of(problem), 0, Budget(np.inf, np.inf)))
    new, rows = values.copy(), []
    parts = [np.array_split(each, thread_count()) for each in (values, values[::-1], new)]
    adding = best_time(
        lambda: in_threads(lambda part: np.add(*part), list(zip(*parts, strict=True)))
    )
    for name, is_full in ("full", True), ("quick", False):
        seconds = best_time(partial(sweeper.sweep, values, new, 1.0, is_full=is_full))
        note = f"{3e-9 * values.nbytes / seconds:.1f} of {3e-9 * values.nbytes / adding:.1f} GB/s"
        rows.append(Row(f"one {name} sweep of it", seconds, "np.add", adding, note=note))
    return rows


def _lost_sales(lead_time: int) -> FiniteProblem:
    return LostSales(lead_time=lead_time, penalty=4, max_stock=32).build()


def _count(solution: FiniteSolution) -> int:
    return tables_of(solution.problem).states.count


def _ours(build: Callable[[], FiniteProblem]) -> tuple[float, FiniteSolution]:
    solution = _solve(build())  # This one also loads or compiles the kernels.
    return best_time(lambda: _solve(build())), solution


def _once(call: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _check(cost: float, solution: FiniteSolution) -> None:
    if not abs(cost - solution.bounds[0]) <= 2 * AGREEMENT * abs(cost):
        raise RuntimeError(f"the peer finds {cost}, and the oracle {solution.bounds}")
