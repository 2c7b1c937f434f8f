"""A solved problem: its queries, its file, its cache and its verification."""

from exactgym.oracle.solution.queries import Solution, bracket_of, is_lookup, optimum_of, refined

__all__ = ["Solution", "bracket_of", "is_lookup", "optimum_of", "refined"]
