"""A solved problem: its queries, its file, its cache and its verification."""

from exactgym.oracle.lq.solution.queries import (
    Solution,
    appraiser_of,
    bracket_of,
    history_of,
    is_lookup,
    optimum_of,
    refined,
)

__all__ = [
    "Solution",
    "appraiser_of",
    "bracket_of",
    "history_of",
    "is_lookup",
    "optimum_of",
    "refined",
]
