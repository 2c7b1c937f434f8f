"""The partitioning solver for problems whose boundaries all lie in one plane of normals."""

from exactgym.oracle.planar.solver import BACKENDS, solve_planar

__all__ = ["BACKENDS", "solve_planar"]
