"""The tree method: each query is one quadratic program over the scenario tree below its state.

With one action uₙ for each node n of the tree, and pₙ the chance of reaching it,

    V(x) = min Σ pₙ · cost(xₙ, uₙ)   such that each node meets its constraints and leads to its
                                      children's states.

If that sum is convex in the actions, a point that meets the optimality conditions is the optimum.
Riccati sweeps solve Newton's equations for it in time linear in the nodes. No solver is trusted:
an answer counts only once those conditions have been checked. The files, in reading order:

    cells, sparse      the problem without its equalities
    convexity          the proof that the sum is convex
    forest             the trees of a batch of queries, side by side
    optimality         the conditions, and their check
    riccati            Newton's equations
    pieces, active_set the quick solver
    interior           the thorough one, for what does not settle there
    simplex            linear problems with a steep penalty
    backend            queries and storage

Nothing is kept between queries, so threads can share a solution.
"""

from exactgym.errors import TooLargeError, UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.solvers.method import Limits, Method
from exactgym.oracle.lq.solvers.tree.backend import TreeBackend, solve_tree


def _applies(problem: Problem, limits: Limits) -> bool:
    try:
        TreeBackend.prepare(problem, limits.max_memory)
    except (TooLargeError, UnsolvableError):
        return False
    return True


METHOD = Method(
    name="tree",
    applies=_applies,
    cost=lambda problem: min(10 + count_nodes(problem) / 100, 60),
    solve=solve_tree,
    backends=(TreeBackend,),
    is_exact=True,
    is_lookup=False,
)
