"""Stage programs and their solutions, as the kernels read and write them. Here z = (x, u, θ, 1)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import pasted
from exactgym.oracle.lq.tolerances import CUT_RAISED

SOLVED, INFEASIBLE, RUNAWAY, FAILED = range(4)
"""How a solve ended. `RUNAWAY`: the cuts so far let an action lower the cost without end."""
FREE, AT_LOW, AT_HIGH, PARKED = range(4)
"""What holds an action. A `PARKED` one has made no difference so far, and waits near zero."""
LANES = 128
"""Into how many interleaved groups the search for the highest cut splits them."""

Singles = NDArray[np.float32]


class Programs(NamedTuple):
    """By mode: minimise ½ z'·hessian·z + linear·z over (u, θ), such that

        low <= u <= high,   rows·z <= 0,   θ·unit >= cut·(moves·z, 1) for each cut.

    The unit is θ's entry in `linear`: about the steepest cost from this stage on, so that a
    discount or a penalty leaves each cut's row of order one. In the kernels,
    `in_mode` takes the first axis away.
    """

    hessian: Floats
    """[mode, z, z], zero in the rows of θ and the constant."""
    linear: Floats
    is_quadratic: Bools
    """[mode, z]: whether this row of the Hessian has any entry."""
    is_curved: Bools
    """[mode, z]: as many actions as have a positive definite Hessian together."""
    low: Floats
    """[mode, z]"""
    high: Floats
    rows: Floats
    """[mode, row, z], of which `n_rows` [mode] are in use."""
    n_rows: Any
    moves: Floats
    """[mode, coordinate, z]: the state after the decision. u moves only the first `n_moved`."""
    n_moved: int
    cuts: Floats
    """[mode, cut, coordinate or constant], of which `n_cuts` [mode] are in use. With a single
    coordinate they are sorted by slope, and each is the highest somewhere."""
    screen: Singles
    """[mode, coordinate or constant, cut]: the same, rounded. A single coordinate needs none."""
    n_cuts: Any
    is_used: Bools
    """[mode, cut]: set by every solve whose optimum lies on the cut."""
    n_states: int
    fineness: float = 1.0
    """A factor on the tolerances, which must resolve the gentlest cost beside the steepest."""


@pasted
def in_mode(p: Programs, mode: int) -> Programs:
    costs = p.hessian[mode], p.linear[mode], p.is_quadratic[mode], p.is_curved[mode]
    constraints = p.low[mode], p.high[mode], p.rows[mode], p.n_rows[mode]
    later = p.moves[mode], p.n_moved, p.cuts[mode], p.screen[mode], p.n_cuts[mode], p.is_used[mode]
    return Programs(*(costs + constraints + later), p.n_states, p.fineness)


def with_cuts(programs: Programs, cuts: Floats, counts: Ints, is_used: Bools) -> Programs:
    return programs._replace(cuts=cuts, screen=screen_of(cuts), n_cuts=counts, is_used=is_used)


def screen_of(cuts: Floats) -> Singles:
    """Each cut is raised by its own rounding, so that a steep one cannot hide below gentle ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        screen = cuts[:, : None if cuts.shape[2] > 2 else 0].swapaxes(1, 2).astype(np.float32, "C")
        screen[:, -1:] += CUT_RAISED * np.abs(screen).sum(axis=1, keepdims=True)
    return screen


class Basis(NamedTuple):
    """Where one thread's solve stands. Its first `counts[ACTIVE]` rows are the active ones."""

    z: Floats
    low: Floats
    """The program's bounds, with far ones in place of those that are missing."""
    high: Floats
    held: Ints
    free: Ints
    """The first `counts[LOOSE]` are the entries of z that no bound holds. θ is the last of them."""
    rows: Floats
    """The row after the active ones is the one that is entering."""
    labels: Ints
    """Of each of those rows: its index among the program's, or -1 - k for cut k."""
    weights: Floats
    """The rows' multipliers."""
    slopes: Floats
    """The Lagrangian's gradient, which is the multiplier of the bound that holds an action."""
    change: Floats
    """Where those slopes are heading, or how fast they change."""
    sizes: Floats
    """Of the terms that each of the certificate's slopes is the sum of."""
    equations: Floats
    swaps: Ints
    solution: Floats
    """Of the equations: the free entries of z, and then the multipliers."""
    blockers: Ints
    """Candidates to leave: an entry of z, or -1 - i for active row i."""
    slacks: Floats
    rates: Floats
    after: Floats
    """The state after the decision, and a one."""
    heights: Singles
    """[3, cut]: the part of each cut that the action cannot change, all of it, and zeros."""
    lanes: Singles
    counts: Ints


LOOSE, ACTIVE, WORK = range(3)


def new_basis(programs: Programs) -> Basis:
    width = programs.linear.shape[1]
    z, low, high, weights, slopes, change, sizes, after = np.zeros((8, width))
    solution, slacks, rates = np.zeros((3, 2 * width))
    held, free, labels, swaps, blockers, counts = np.zeros((6, 2 * width), dtype=np.int64)
    rows, equations = np.empty((width, width)), np.empty((2 * width, 2 * width))
    where = z, low, high, held, free, rows, labels, weights, slopes, change, sizes
    steps = equations, swaps, solution, blockers, slacks, rates
    return Basis(*where, *steps, after, *room_for_heights(programs), counts)


def room_for_heights(programs: Programs) -> tuple[Singles, Singles]:
    return np.zeros((3, programs.screen.shape[2]), np.float32), np.empty(LANES, np.float32)


class Solved(NamedTuple):
    """The outcome of N solves."""

    status: NDArray[np.int8]
    planes: Floats
    """[N, (x, 1)]: below the program's value at every state, however the solve ended. The constant
    is -inf if no such plane is known."""
    values: Floats
    """The planes at their own states."""
    actions: Floats
    walls: Floats
    """[N, (x, 1)]: if `INFEASIBLE`, wall·(x, 1) is positive here and at no feasible state."""

    @classmethod
    def empty(cls, count: int, states: int, actions: int) -> "Solved":
        planes, walls = np.zeros((2, count, states + 1))
        status = np.zeros(count, dtype=np.int8)
        return cls(status, planes, np.empty(count), np.empty((count, actions)), walls)
