"""A solved problem: its queries, its file, its cache and its verification."""

from exactgym.oracle.lq.solution.queries import (
    Solution,
    advantage_lookup_of,
    bracket_of,
    history_of,
    is_lookup,
    optimum_of,
    refined,
)

__all__ = [
    "Solution",
    "advantage_lookup_of",
    "bracket_of",
    "history_of",
    "is_lookup",
    "optimum_of",
    "refined",
]
