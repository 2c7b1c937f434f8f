"""Cutting planes: bounds and a policy for convex problems of any size.

This is stochastic dual dynamic programming (Pereira and Pinto, 1991). If the costs are convex, so
is the expected later cost C(a) as a function of the state a after the decision. Its tangent planes,
the cuts, lie below it, so the stage program

    W(x) = min cost(x, u) + θ   such that u is feasible and θ >= each cut at a(x, u)

has W <= V at every state. A forward pass follows the programs' actions along random paths. A
backward pass solves the next stage's programs at every successor of the states that were met, and
averages their tangents into new cuts. W at the start is the lower bound, and the policy's expected
cost the upper one. The files, in reading order:

    convexity                     make every stage's cost convex, or refuse the problem
    successors, layout, tables    the stage programs
    algebra, pool, steps,
    active_set                    solve them
    certificate                   cuts that are valid however a solve ended
    neighbours, model             the cuts of all stages, and solves at many states
    passes, lines, search         where to add cuts, and adding them
    start_value                   the lower bound
    residuals                     the upper bound of a small tree, and its estimate in a large one
    hull, proof                   the upper bound with few states
    backend, storage              queries, and arrays for the file
    training                      when to measure and when to stop
"""

from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.cuts.backend import CutBackend
from exactgym.oracle.lq.solvers.cuts.convexity import convex_costs
from exactgym.oracle.lq.solvers.cuts.training import solve_by_cuts
from exactgym.oracle.lq.solvers.method import Limits, Method


def _applies(problem: Problem, limits: Limits) -> bool:
    try:
        convex_costs(problem)
    except UnsolvableError:
        return False
    return problem.start is not None


METHOD = Method(
    name="cuts",
    applies=_applies,
    cost=lambda problem: 60.0,
    solve=solve_by_cuts,
    backends=(CutBackend,),
    is_exact=False,
    is_lookup=False,
)
