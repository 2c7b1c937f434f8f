"""Polyhedral partitions: the algorithm of Chen, Kou and Wang, in any dimension.

If the next stage's value is quadratic on each of finitely many polyhedra, then so is

    Q(x, u) = cost(x, u) + Σ chance · V(next mode, next state),

on the overlay of the successors' partitions. Minimising Q over one action leaves a function of the
same kind, with that action linear on each polyhedron, provided that Q is convex along it. One
action after another, that gives V(x). The files, in reading order:

    roots,
    pieces      a piecewise quadratic function with its policy
    overlay     the sum over the successors
    walls,
    minimise    the minimum over one action
    matching,
    merge       join neighbours that are the same piece
    recursion   the backward induction
    index, lookup,
    partition   find the region that holds a state
    backend     queries and storage
    advantage_lookup  the advantages of many decisions, quickly

Each stage first finds its feasible states and actions, with the constraints that later stages pass
back. Q must be neither concave nor unbounded along the action in any cell, nor fall on both sides
of a kink. A value is kept as a square root of its matrix, so that a steep policy on a thin region
loses half as many digits. Where the action makes no difference, it is the one nearest zero.
"""

from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.solvers.method import Method
from exactgym.oracle.lq.solvers.polyhedral.advantage_lookup import PolyhedralAdvantages
from exactgym.oracle.lq.solvers.polyhedral.backend import PolyhedralBackend
from exactgym.oracle.lq.solvers.polyhedral.recursion import solve_polyhedral

_MANY_ACTIONS, _MANY_NODES = 4, 100
"""With both of these, it is expected to take minutes."""


def _cost(problem: Problem) -> float:
    is_large = problem.n_actions >= _MANY_ACTIONS and count_nodes(problem) >= _MANY_NODES
    return 100.0 if is_large else 0.1


METHOD = Method(
    name="partition",
    applies=lambda problem, limits: True,
    cost=_cost,
    solve=lambda problem, options: solve_polyhedral(problem, options.limits),
    backends=(PolyhedralBackend,),
    is_exact=True,
    is_lookup=True,
    advantage_lookup=PolyhedralAdvantages.of,
)
