"""Looking for rare losses where the states are too many for `proof`, with no regard to chance.

A convex loss that is anywhere is at a corner of what the policy can reach, so one search heads for
corners. The cuts that it leaves show along which direction the later cost bends. A second search
covers that direction from end to end, which carries the loss back to the usual paths.
"""

from collections.abc import Callable

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import TrialPoints, successors_of
from exactgym.oracle.lq.solvers.cuts.tables import SOLVED
from exactgym.oracle.lq.tolerances import RANK

_JITTER = 0.1
"""Parts the paths that have not strayed yet. Relative to the spread of the states."""
_LATEST_CUTS = 512
_STAGE_WORK, _ENTRY_WORK = 200_000, 30

Found = tuple[list[TrialPoints], bool]
"""Trial points, and whether the policy had an action everywhere."""


def to_corners(model: CutModel, paths: int, rng: np.random.Generator) -> Found:
    """Half of the paths go on the way that they have strayed, and the others repeat one outcome."""
    habits = (np.arange(paths) + rng.random()) / paths

    def pick(stage: int, rows: Ints, x: Floats) -> Ints:
        counts = np.bincount(rows)
        firsts, spread = np.cumsum(counts) - counts, _whitened(x)
        ways = np.add.reduceat(spread, firsts) + _JITTER * rng.normal(size=(paths, x.shape[1]))
        furthest = np.lexsort((-(spread * ways[rows]).sum(axis=1), rows))[firsts]
        return np.where(np.arange(paths) % 2, furthest, firsts + (habits * counts).astype(np.int64))

    return _follow(model, paths, rng, pick)


def along_bend(model: CutModel, paths: int, rng: np.random.Generator) -> Found:
    """Each stage's states are evenly spaced along `bend`."""

    def pick(stage: int, rows: Ints, x: Floats) -> Ints:
        places = bend(model, stage, x)
        order = np.argsort(places, kind="stable")
        shares = np.append((np.arange(paths - 2) + rng.random()) / (paths - 2), [0, 1])
        wanted = places.min() + np.ptp(places) * shares
        return order[np.unique(np.searchsorted(places[order], wanted).clip(max=len(x) - 1))]

    return _follow(model, paths, rng, pick)


def bend(model: CutModel, stage: int, x: Floats) -> Floats:
    """Where these states lie along the direction in which the stage's cuts differ most."""
    programs = model.programs[min(stage, len(model.programs) - 2)]
    scatter = np.zeros((x.shape[1], x.shape[1]))
    for cuts, count, moves in zip(programs.cuts, programs.n_cuts, programs.moves, strict=True):
        slopes = np.einsum("ci,ij->cj", cuts[:count, :-1][-_LATEST_CUTS:], moves[:, : x.shape[1]])
        slopes -= slopes.mean(axis=0)
        scatter += np.einsum("ci,cj->ij", slopes, slopes)
    return np.einsum("ni,i->n", x, np.linalg.eigh(scatter)[1][:, -1])


def _follow(
    model: CutModel, paths: int, rng: np.random.Generator, pick: Callable[[int, Ints, Floats], Ints]
) -> Found:
    """From corners of the start. `pick` gets a stage's states, and the paths that they follow."""
    start = start_of(model.problem)
    _, modes, shifts = start.cases
    case = ((np.arange(paths) + rng.random()) / paths * len(modes)).astype(np.int64)
    x = np.where(rng.random((paths, len(start.low))) < 0.5, *start.unshifted_box)
    modes, x, trials = modes[case], x + shifts[case], list[TrialPoints]()
    for stage in range(model.problem.n_stages):
        u, status = model.decide(stage, modes, x)
        if (status != SOLVED).any():
            return trials, False
        if stage + 1 < model.problem.n_stages:
            trials.append(TrialPoints(modes, model.after(stage, modes, x, u)))
            rows, _, modes, x = successors_of(model, stage, *trials[-1])
            model.work += _STAGE_WORK + _ENTRY_WORK * x.size
            chosen = pick(stage + 1, rows, x)
            modes, x = modes[chosen], x[chosen]
    return trials, True


def _whitened(x: Floats) -> Floats:
    """With equal spread in every direction, so that a small difference of states counts in full."""
    centred = x - x.mean(axis=0)
    variances, axes = np.linalg.eigh(np.einsum("ni,nj->ij", centred, centred) / len(x))
    deviations = np.sqrt(variances.clip(0) + RANK * (variances[-1] + RANK))
    return np.einsum("ni,ij->nj", centred, axes / deviations)
