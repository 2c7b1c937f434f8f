"""A solved problem: its queries, its file, its cache and its verification."""

from exactgym.oracle.solution.queries import Solution, is_lookup

__all__ = ["Solution", "is_lookup"]
