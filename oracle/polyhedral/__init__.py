"""The partitioning algorithm on general polyhedra, in any dimension."""

from exactgym.oracle.polyhedral.backend import PolyhedralBackend
from exactgym.oracle.polyhedral.recursion import solve_polyhedral

BACKENDS = (PolyhedralBackend,)

__all__ = ["BACKENDS", "solve_polyhedral"]
