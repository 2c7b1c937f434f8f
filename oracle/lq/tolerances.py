"""Every numerical tolerance of the oracle, each with what it is relative to.

The solvers work in the units of `units.py`, where states, actions and costs are of order one.
"""

PROBABILITY = 5e-6
"""How far probabilities may be from adding up to one, as in single precision. Absolute."""

ROUNDED_INPUT = 1e-6
"""An eigenvalue of a user's matrix this far below zero is rounding. Relative to the diagonal."""

FEASIBILITY = 1e-9
"""How far a point may break a constraint and still count as feasible.

Relative to the constraint's norm times the point's largest entry, both in the solvers' units.
"""

GUARD_SLACK = 2e-10
"""How far a plan that the guard accepts may break a unit row. In the solvers' units."""

GUARD_MARGIN = 1e-7
"""The room that a moved action leaves to a unit row, for each stage ahead. In the same units."""

CANCELLATION = 1e-12
"""A sum this small is rounding error and is set to zero. Relative to the size of its terms."""

THIN = 1e-10
"""A cone thinner than this has no interior, and a row that cuts less deeply is redundant.

An angle: a distance from a plane, relative to the length of the point (x, u, 1).
"""

ON_PLANE = 1e-12
"""An extreme ray this close to a plane lies on it. Relative to the sum of its basic slacks."""

SETTLED = 1e-13
"""A projection is finished when it breaks no row by more than this. An angle."""

SAME_PLANE = 1e-9
"""Two facets face each other if the gap between them is nowhere wider than this. An angle."""

NEARLY_PARALLEL = 1e-5
"""Only facets whose unit normals are this close are tested for `SAME_PLANE`."""

SMOOTH_JOIN = 1e-6
"""Two cells whose slopes on a shared facet vanish this close together share one boundary there.

An angle. Moving a boundary across which the value is smooth changes it only to second order.
"""

LEVEL = 1e-11
"""A slope or curvature this small is zero. Relative to the terms that it is the sum of."""

SAME_PIECE = 1e-11
"""Neighbours merge if their coefficients are this close. Relative to their size, if below one."""

SEAM = 1e-7
"""How far a feasible state may be from the nearest region before its query fails. An angle."""

BELLMAN = 1e-8
"""The largest residual that `verify` passes. Relative to the value, or to the stage's cost."""

CLEARLY_OUTSIDE = 1e-7
"""`verify` insists on an infinite value at a state this far from the feasible set. An angle."""

FAR = 1e5
"""A bound this far from the origin is not resolved. In the solvers' units."""

LAST_DIGITS = 1e-14
"""Coefficients this close differ only by rounding. Relative to their size."""

SAME_KINK_DIGITS = 13
"""Two maxima bend in one direction, or at one place, if so many significant digits agree."""

SLIVER = 1e-12
"""Breakpoints of a sorted partition this close are one. Relative to their size, or to 0.01."""

MAX_CANCELLATION = 1e5
"""How much larger than a value its terms may be, where a value is kept as a long sum."""

MAX_STIFFNESS = 2e9
"""How much steeper a penalty may be than the costs beside it.

Where the two are kept as one quadratic, its relative error is about this ratio times 1e-16.
"""

MAX_PENALTY = 1e6
"""How much steeper than the gentlest cost, and than the optimal cost, a linear one may be.

The relative error of a partition or an interior point is about 1e-14 times that ratio.
"""

SIMPLEX_VALUE = 1e-6
"""The error that the simplex method may leave in a value. Relative to it, or to the least price."""

FINEST_TOLERANCE = 1e-11
"""Rounding would outweigh a finer error bound, so the solve is exact. Relative to the cost."""

TREE_OPTIMALITY = 1e-11
"""The expected residual of stationarity, and the duality gap, that an answer of the tree may have.

Relative to the expected size of the terms in the cost's gradient, and in the cost.
"""

TREE_VALUE = 1e-9
"""The error that those residuals may leave in a value of the tree. Relative to it, or to one."""

TREE_PIVOT = 1e-12
"""A slack or multiplier this far below zero changes an active set. Relative to the state's size."""

TREE_RANK = 1e-10
"""A constraint with less than this left, once others are taken out, depends on them. Relative."""

TREE_STEP = 1e-10
"""A Newton step this short ends the interior-point method. Relative to the point's size."""

CUT_PRIMAL = 1e-11
"""A stage program's row is met if broken by less. Relative to the point's largest entry."""

CUT_DUAL = 1e-10
"""A multiplier may have the wrong sign by this much. Relative to the largest slope of the cost."""

CUT_STEEP = 1e4
"""Where costs differ by more than this factor, the cuts' tolerances shrink in proportion."""

CUT_FINEST = 1e-15
"""They shrink no further than to this."""

CUT_PIVOT = 1e-9
"""An entry of a step this small is zero. Relative to the step's largest entry."""

CUT_SCREEN = 2e-6
"""A cut's height in single precision is off by less than this. Relative to its terms."""

CUT_RAISED = 3e-7
"""So much is added to that height. Relative to the sum of the cut's coefficients."""

CUT_FLOOR = 1e-10
"""Bounds this close have met, whatever the tolerance. Relative to the cost, plus one a stage."""

CUT_ROUNDING = 2e-15
"""Every cut is lowered by this much, for its own rounding. Relative to the size of its terms."""

RANK = 1e-10
"""A singular value or an eigenvalue this small is zero. Relative to its matrix's scale."""
