"""Polyhedral partitions: the algorithm of Chen, Kou and Wang, in any dimension.

If the next stage's value is quadratic on each of finitely many polyhedra, then so is

    Q(x, u) = cost(x, u) + Σ chance · V(next mode, next state),

on the overlay of the successors' partitions. Minimising Q over one action leaves a function of the
same kind, with that action linear on each polyhedron, provided that Q is convex along it. One
action after another, that gives V(x). The files, in reading order:

    pieces      a piecewise quadratic function with its policy
    overlay     the sum over the successors
    minimise    the minimum over one action
    matching,
    merge       join neighbours that are the same piece
    recursion   the backward induction
    index,
    partition   find the region that holds a state
    backend     queries and storage
"""

from dataclasses import replace

from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.scenarios import count_nodes
from exactgym.oracle.solvers.method import Method, Options
from exactgym.oracle.solvers.polyhedral.backend import PolyhedralBackend
from exactgym.oracle.solvers.polyhedral.recursion import solve_polyhedral

_REGIONS_WORTH_TRYING = 10_000
"""Where another method can serve, the partition is given up at this size."""
_MANY_ACTIONS, _MANY_NODES = 4, 100
"""With both of these, it is expected to take minutes."""


def _cost(problem: Problem) -> float:
    is_large = problem.n_actions >= _MANY_ACTIONS and count_nodes(problem) >= _MANY_NODES
    return 100.0 if is_large else 0.1


def _solve(problem: Problem, options: Options) -> PolyhedralBackend:
    limits = options.limits
    if options.has_fallback():
        limits = replace(limits, max_regions=min(limits.max_regions, _REGIONS_WORTH_TRYING))
    return solve_polyhedral(problem, limits)


METHOD = Method(
    name="partition",
    applies=lambda problem, limits: True,
    cost=_cost,
    solve=_solve,
    backends=(PolyhedralBackend,),
    is_exact=True,
    is_lookup=True,
)
