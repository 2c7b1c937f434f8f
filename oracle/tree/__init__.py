"""The exact oracle with no partition: each query is one quadratic program over its scenario tree.

`model` removes the equalities and `convexity` proves that a stationary point is the optimum. A
batch of queries is laid out as a `forest` and goes to `active_set`; what does not settle there goes
to `interior`. Neither is trusted: an answer counts only once `optimality` has checked it.
"""

from exactgym.oracle.tree.backend import TreeBackend, solve_tree

BACKENDS = (TreeBackend,)

__all__ = ["BACKENDS", "solve_tree"]
