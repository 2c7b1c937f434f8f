"""The partitioning solver for problems whose boundaries all lie in one plane of normals.

A partition is then a sorted list, on which a minimum can be taken globally. The modules, in the
order of the work:

    reduction, planes, stiffness   find the plane, or decline the problem
    lists, minimise, envelope      solve any such problem, with one list for each stage and mode
    bounded, coarsen               merge slabs within a tolerance
    impulse, rays, scan, layers    solve wait-or-jump problems, with breakpoints that modes share
    frames, table, queries         hold a solution and answer from it
"""

from exactgym.oracle.planar.solver import BACKENDS, solve_planar

__all__ = ["BACKENDS", "solve_planar"]
