"""Every numerical tolerance of the oracle, each with what it is relative to.

The solvers work in the units of `units.py`, where states, actions and costs are of order one.
"""

PROBABILITY = 1e-9
"""How far probabilities may be from adding up to one. Absolute."""

FEASIBILITY = 1e-9
"""How far a point may break a constraint and still count as feasible.

Relative to the constraint's norm times the point's largest entry, both in the solvers' units.
"""

CANCELLATION = 1e-12
"""A sum this small is rounding error and is set to zero. Relative to the size of its terms."""
