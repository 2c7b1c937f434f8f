"""A forward pass finds the states that the policy meets, and a backward pass adds cuts there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, probe, with_constant
from exactgym.oracle.lq.problem.chance import choose
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.cuts.layout import FINEST
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.successors import Family
from exactgym.oracle.lq.solvers.cuts.tables import INFEASIBLE, RUNAWAY, SOLVED
from exactgym.oracle.lq.tolerances import FAR

_EXPLORING = 0.25
"""The share of the forward steps that take all branches as equally likely, to meet rare ones."""
_CHASES, _DEEPEST = 8, 3
"""How often, and how many stages ahead, an action that runs away is followed at once."""
_PROBES = 4
"""Paths, and states of each mode, at which `is_too_coarse` looks."""
_MOST_PROBED = 16
"""Of those paths' successors in a stage. A program can take long at so fine a tolerance."""


class TrialPoints(NamedTuple):
    """One stage's modes, and the states after its decisions."""

    modes: Ints
    after: Floats

    def joined(self, other: "TrialPoints", count: int) -> "TrialPoints":
        """With the first `count` of the other's."""
        modes = np.append(self.modes, other.modes[:count])
        return TrialPoints(modes, np.vstack([self.after, other.after[:count]]))


def forward(
    model: CutModel,
    paths: int,
    rng: np.random.Generator,
    others: Sequence[tuple[Ints, Floats, Floats]] = (),
) -> list[TrialPoints]:
    """Follow the policy. A path ends early where it is infeasible, or runs away from far out.

    `others` are each stage's modes, states and actions of another policy. They become trial points
    too, and compete with the paths to be followed on.
    """
    problem = model.problem
    modes, x = start_of(problem).draw(rng, paths)
    trials, spares = [], np.tile(x[0], (problem.n_modes, 1))
    for stage in range(problem.n_stages - 1):
        # A mode with no cut yet gets a trial point of its own, whether or not a path meets it.
        bare = np.flatnonzero(~model.has_cuts[stage])
        modes, x = np.append(bare, modes), np.vstack([spares[bare], x])
        u, status = model.decide(stage, modes, x)
        if others:
            their_modes, their_x, their_u = others[stage]
            modes = np.append(modes, their_modes)
            x, u = np.vstack([x, their_x]), np.vstack([u, their_u])
            status = np.append(status, np.full(len(x) - len(status), SOLVED))
        is_path = np.arange(len(x)) >= len(bare)
        met = (status != INFEASIBLE) | ~is_path
        trials.append(TrialPoints(modes[met], model.after(stage, modes[met], x[met], u[met])))
        if not model.has_cuts[stage + 1].all():
            rows = rng.permutation(np.flatnonzero(status == SOLVED))
            *_, to, following = problem.successors(stage, modes[rows], x[rows], u[rows])
            spares[:] = following[0] if len(to) else spares
            spares[to] = following
        # An action may run away for want of cuts several stages on, so it is followed there.
        goes_on = (status == SOLVED) | ((status == RUNAWAY) & (np.abs(x).max(axis=1) < FAR))
        going = rng.permutation(np.flatnonzero(goes_on & is_path))[:paths]
        modes, z = modes[going], with_constant(x[going], u[going])
        chances = problem.probabilities[stage, modes]
        even = (chances > 0) / np.count_nonzero(chances, axis=1)[:, None]
        spread = (np.arange(len(z)) + rng.random(len(z))) / max(len(z), 1)
        place = stage, modes, choose(chances + _EXPLORING * (even - chances), spread)
        modes, x = problem.next_modes[place], np.einsum("nij,nj->ni", problem.dynamics[place], z)
    return trials


def is_too_coarse(model: CutModel) -> bool:
    """Whether the planes rest on the optimum being within `FAR`, though a slope leads beyond.

    Such a slope is the same at every state, so a few states of each stage show it. They are tried
    in every mode, however rare.
    """
    if model.fineness == FINEST or model.is_boxed:
        return False
    model, rng = model.copy(), np.random.default_rng(0)
    every_mode = np.arange(model.problem.n_modes)

    def overlooks(stage: int, modes: Ints, x: Floats) -> bool:
        met = rng.permutation(len(x))[:_MOST_PROBED]
        moved = rng.integers(len(x), size=_PROBES * len(every_mode))
        modes = np.append(modes[met], every_mode.repeat(_PROBES))
        return model.overlooks_slope(stage, modes, x[np.append(met, moved)])

    if overlooks(0, *start_of(model.problem).draw(rng, _PROBES)):
        return True
    return any(
        overlooks(stage + 1, *successors_of(model, stage, *trials)[2:])
        for stage, trials in enumerate(forward(model, _PROBES, rng))
        if len(trials.modes)
    )


def backward(model: CutModel, trials: list[TrialPoints]) -> None:
    for stage in reversed(range(len(trials))):
        refine(model, stage, trials[stage])


def refine(model: CutModel, stage: int, trials: TrialPoints, depth: int = 0) -> None:
    """Add a cut at each trial point, for its own mode and the others of its family."""
    successors = model.successors[stage]
    which = successors.family_of[trials.modes]
    for index in np.flatnonzero(np.bincount(which)):
        points = trials.after[which == index]
        keys = np.einsum("ni,i->n", points, probe(points.shape[1]))
        points = points[np.unique(keys, return_index=True)[1]]
        _refine_family(model, stage, successors.families[index], points, depth)


def next_states(family: Family, after: Floats) -> Floats:
    """[N, successor, state]"""
    return np.einsum("sij,nj->nsi", family.maps, with_constant(after))


def successors_of(
    model: CutModel, stage: int, modes: Ints, after: Floats
) -> tuple[Ints, Floats, Ints, Floats]:
    """As `Problem.successors`, but from the states after the decisions, which is far less work."""
    successors, parts = model.successors[stage], []
    for index in np.unique(successors.family_of[modes]):
        family, members = successors.families[index], successors.family_of[modes] == index
        chances = family.chances[np.searchsorted(family.modes, modes[members])]
        rows, which = np.nonzero(chances)
        x = next_states(family, after[members])[rows, which]
        rest = chances[rows, which], family.next_modes[which], x
        parts.append((np.flatnonzero(members)[rows], *rest))
    rows, chances, next_modes, x = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows, kind="stable") if len(parts) > 1 else slice(None)
    return rows[order], chances[order], next_modes[order], x[order]


def _refine_family(model: CutModel, stage: int, family: Family, points: Floats, depth: int) -> None:
    x = next_states(family, points).reshape(-1, model.problem.n_states)
    modes = np.tile(family.next_modes, len(points))
    # The points are sorted. With one noise, that is also the order of each mode's states.
    is_plain = len(set(family.next_modes.tolist())) == len(family.next_modes)
    solved = model.solve(stage + 1, modes, x, is_plain)
    for _ in range(_CHASES if depth < _DEEPEST and stage + 2 < model.problem.n_stages else 0):
        # A cut far out along such an action shows what it really costs.
        if not (away := (solved.status == RUNAWAY) & np.isinf(solved.values)).any():
            break
        after = model.after(stage + 1, modes[away], x[away], solved.actions[away])
        refine(model, stage + 1, TrialPoints(modes[away], after), depth + 1)
        solved = model.solve(stage + 1, modes, x, is_plain)
    if (walled := solved.status == INFEASIBLE).any():
        model.add_walls(stage + 1, modes[walled], solved.walls[walled])

    planes = solved.planes.reshape(len(points), len(family.next_modes), -1)
    is_known = np.isfinite(planes[..., -1]) & model.has_cuts[stage + 1, family.next_modes]
    by_successor = np.einsum("nsi,sij->snj", planes[..., :-1], family.maps)
    by_successor[..., -1] += np.where(is_known, planes[..., -1], 0.0).T
    cuts = np.einsum("ms,snj->mnj", family.chances, by_successor, order="C")
    if not is_known.all():
        cuts[(family.chances > 0) @ ~is_known.T, -1] = -np.inf
    model.add_cuts(stage, family.modes, cuts, points)
