"""The baselines' numerical tolerances. All apply in the units of `oracle/lq/problem/units.py`."""

ROUNDING = 1e-11
"""Numbers this close are the same number. Relative to the largest of their kind."""

SLACK = 1e-10
"""How far a plan may break a constraint of norm one. Relative to the state's largest entry."""

LOOSE_SLACK = 1e3 * SLACK
"""The same, once a solver has found no plan within `SLACK`."""

RIDGE = 1e-7
"""The curvature added to a plan's cost where it has none. Relative to its largest coefficient."""

GROWTH = 1e9
"""Past this, rounding chooses a plan. An action's squared effect on all later states if none
answers it, relative to that on the next state."""

CANCELLED = 1e-9
"""A sum this small has too few correct digits to be called exact. Relative to its terms."""

DESCENT = 1e-8
"""A step this small ends the descent on a non-convex plan. Relative to the plan's largest entry."""

ON_NODE = 1e-9
"""A place this near a node of the grid is on it. Relative to a cell."""

ACTION = 1e-7
"""How finely the grid locates the best action. Relative to the width of its feasible range."""

KINK = 1e-4
"""The same where minima are kinks, as under linear interpolation. They take many steps to find."""

GAIN = 1e-9
"""A step that promises this little ends a line search. Relative to the cost-to-go."""

SWEEP = 1e-7
"""A sweep over a vector action that gains this little is the last. Relative to the cost-to-go."""

SAME_OBSERVATION = 1e-6
"""Entries of observations this close differ by float32's rounding. Relative to one plus the entry,
as a model is shown it."""
