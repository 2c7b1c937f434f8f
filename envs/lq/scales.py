"""Random episodes of a problem whose model does not say how large its numbers are."""

from itertools import repeat

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym.envs.lq.ranges import power_of_two
from exactgym.envs.lq.system import System
from exactgym.envs.simulation.episodes import play
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.tolerances import THIN

_EPISODES = 256
_BROKEN = 1e-6
"""A constraint missed by this much is not missed by rounding. Relative to its largest terms."""


def typical_sizes(system: System) -> Floats:
    """The size of each state, and then of an episode's cost, as powers of two."""
    problem, rng = system.problem, np.random.Generator(np.random.PCG64(0))
    quick, largest = system.unguarded(), np.zeros(problem.costs.shape[-1])

    def at_random(stage: int, modes: Ints, x: Floats) -> Floats:
        u = quick.from_normalized(stage, modes, x, 2 * rng.random((len(x), problem.n_actions)) - 1)
        z = with_constant(x, u)
        np.maximum(largest, np.abs(z).max(axis=0), out=largest)
        if system.bounds.guard is None:
            _check_constraints(problem, stage, modes, z, largest)
        return u

    modes, x = system.start.draw(rng, _EPISODES)
    sizes, total = np.abs(x).mean(axis=0), 0.0
    for step in play(system, at_random, modes, x, map(rng.random, repeat(_EPISODES))):
        assert step.next_states is not None
        sizes = np.maximum(sizes, np.abs(step.next_states).mean(axis=0))
        total += np.abs(step.costs).mean()
    return power_of_two(np.append(sizes, total))


def _check_constraints(problem: Problem, stage: int, modes: Ints, z: Floats, sizes: Floats) -> None:
    """The projection behind the action map can lose a bound that is tiny in its units."""
    equalities = problem.equalities[stage]
    rows = np.concatenate([problem.inequalities[stage], equalities, -equalities], axis=1)
    # An action that is pinned to zero has no size of its own, so rounding gets some room too.
    room = (_BROKEN * np.abs(rows) @ sizes + THIN * np.abs(rows).sum(axis=-1))[modes]
    if (broken := (np.einsum("nri,ni->nr", rows[modes], z) > room).any(axis=1)).any():
        raise InputError(
            f"the constraints of stage {stage} in mode {modes[broken.argmax()]} are lost to "
            "rounding: the problem's numbers differ too much in size. Choose other units."
        )
