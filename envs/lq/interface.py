"""What a model says about how agents observe and act on its problem."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem.expressions import Expression


@dataclass(frozen=True, eq=False, kw_only=True)
class Interface:
    """A model's choices. Every one has a default that suits any problem.

    Arrays need only broadcast to the shape that is named.
    """

    lookahead: bool = True
    """Whether later stages can constrain an action. False saves projecting their constraints.

    It also promises that every state in `state_box` is feasible, at every stage and in every mode.
    """

    patient: bool = True
    """Whether that projection may take a minute, and not seconds, before a guard takes over."""

    naive: ArrayLike | None = None
    """[stage, mode, action, z]: the naive choice as a linear function of z = (x, u, 1).

    A component may depend on those before it. By default it is the middle of the feasible range,
    or the point nearest zero if that range is unbounded.
    """

    growth: tuple[ArrayLike, ArrayLike] = (1.0, 1.0)
    """[stage, action], below and above the naive choice: how the action map curves.

    An action of size a goes the share (growthᵃ − 1) / (growth − 1) of the way to the bound. A
    growth of 1 is linear; a large one keeps small actions fine where the bound is far away.
    """

    action_box: tuple[ArrayLike, ArrayLike] | None = None
    """[stage, action], lowest and highest: the default for any bound that the problem lacks.

    It must hold every action on an optimal path. It shapes the normalised map and the spaces, and
    never changes a physical action. By default `default_bounds.py` finds it.
    """

    solves_for_box: bool = True
    """Whether a missing `action_box` is found by solving the problem, and not by an estimate."""

    state_box: tuple[ArrayLike, ArrayLike] | None = None
    """[state], lowest and highest under any actions. By default from interval arithmetic."""

    state_scales: ArrayLike | None = None
    """[state]: typical sizes, by which observations are divided. By default from trial episodes."""

    cost_scale: float | None = None
    """The typical size of an episode's cost. By default from trial episodes."""

    features: Sequence[Expression] = ()
    """Linear functions of the state, of order one, to observe beside it."""

    ordered_modes: bool = False
    """Whether the mode is a level, to be observed as one number and not one-hot."""

    depths: Floats | None = None
    """[mode, venue], to draw order books. The state must begin with the shares and the spreads."""
