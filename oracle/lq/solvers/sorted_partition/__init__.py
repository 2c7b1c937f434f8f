"""Sorted partitions: problems with one action whose regions lie side by side along one ratio.

With y = (x, 1), suppose that each stage has two linear forms (a, b) of y, with a >= 0, such that

    V(x) = y'Py + W(a, b),   W(a, b) = a² w(b / a),

where w is quadratic on each of finitely many intervals. The Bellman step keeps that shape, so a
partition is a sorted list of breakpoints in b / a: parallel slabs if a is the constant 1, and rays
otherwise. The minimum over the action is the lower envelope of its local minima, so no convexity
is needed. The files, in reading order:

    frames                       the form above
    planes, reduction            find (a, b) for each stage, or decline the problem
    rounding, stiffness          what else declines it
    piecewise, minimise,
    envelope, lists              backward induction with one list for each stage and mode
    coarsen                      merge slabs within a tolerance
    impulse, scan, layers, rays  wait-or-jump problems, whose modes share their breakpoints
    checkpoints, prefix_sums     their values, worked out again from the stored policy
    packed_lists, queries        hold a solution and answer from it
    advantage_lookup             the advantages of many decisions, quickly
    solver                       choose among these

An extra state that always equals 1 hides the form. A problem is also declined if its feasible
states are none or all share one ratio, or if an unbounded action's cost does not curve upwards.
"""

from exactgym.oracle.lq.solvers.method import Method
from exactgym.oracle.lq.solvers.sorted_partition.advantage_lookup import SortedAdvantages
from exactgym.oracle.lq.solvers.sorted_partition.lists import ListBackend
from exactgym.oracle.lq.solvers.sorted_partition.rays import RayBackend
from exactgym.oracle.lq.solvers.sorted_partition.solver import solve_sorted

METHOD = Method(
    name="partition",
    applies=lambda problem, limits: problem.n_actions == 1,
    cost=lambda problem: 0.0,  # It declines at once what it cannot solve quickly.
    solve=lambda problem, options: solve_sorted(problem, options.limits, options.tolerance),
    backends=(ListBackend, RayBackend),
    is_exact=True,
    is_lookup=True,
    advantage_lookup=SortedAdvantages.of,
)
