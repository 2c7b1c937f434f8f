"""The problem type, the ways to write one, and the units in which it is solved.

A user writes with `expressions`, `vectors`, `noise` and `stages`. `assembly` turns that into
arrays: `stage_numbers` averages out the noise seen after a decision, `arrivals` places the
noise seen before one, `maxima` gathers a cost's `kinks`, `branches` lists what chance can do, and
`ending` adds the final cost and constraints. `helpers` removes the kinks for the solvers.
"""

from exactgym.oracle.lq.problem.definition import ARRAY_FIELDS, Problem

__all__ = ["ARRAY_FIELDS", "Problem"]
