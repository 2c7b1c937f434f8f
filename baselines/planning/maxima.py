"""Charging a plan for the mean of a maximum that chance affects.

One helper h stands for the mean over the scenarios, or for the root mean square if the maximum is
squared. Both are convex in the plan, so h lies above their tangents. Those are far too many to
list, and are added where a plan is found to break them (Kelley's cutting planes).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, unit_rows
from exactgym.baselines.normal_form import distinct_rows
from exactgym.baselines.planning.quadratic import QuadraticProgram
from exactgym.baselines.tolerances import LOOSE_SLACK

_BATCH, _MOST_CUTS = 32, 2000
"""So many plans are made together, and so many cuts are kept for later ones."""


class RandomMaxima(NamedTuple):
    """The maxima of one stage, whose helpers are the last entries of w so far."""

    chances: Floats
    pieces: Floats
    """[scenario, term, piece, z], in the helpers' units."""
    to_z: Floats
    squared: Bools

    def floors(self, weighted: Floats) -> Floats:
        """Rows [..., term, w] for h >= the sum over scenarios of [..., scenario, term, z]."""
        rows = np.tensordot(weighted, self.to_z, ([-3, -1], [0, 1]))
        rows[..., -len(self.squared) :] -= np.eye(len(self.squared))
        return rows

    def tangents(self, w: Floats) -> Floats:
        """[plan, term, w]"""
        width, (scenario, term) = self.to_z.shape[-1], np.indices(self.pieces.shape[:2])
        values = np.moveaxis(self.pieces @ (self.to_z @ w[:, :width].T)[:, None], -1, 0)
        largest, chances = values.max(axis=-1), self.chances[:, None]
        norms = np.sqrt((chances * largest**2).sum(axis=1, keepdims=True))
        weights = chances * np.where(self.squared, largest / np.where(norms > 0, norms, 1), 1)
        rows = self.floors(weights[..., None] * self.pieces[scenario, term, values.argmax(axis=-1)])
        return np.pad(rows, [(0, 0), (0, 0), (0, w.shape[1] - width)])


class CutProgram:
    """A `QuadraticProgram` whose inequalities G grow by the tangents that its plans need."""

    def __init__(
        self, H: Floats, G: Floats, E: Floats, parameters: int, maxima: Sequence[RandomMaxima]
    ) -> None:
        self._with = lambda cuts: QuadraticProgram(H, np.vstack([G, cuts]), E, parameters)
        self._maxima, self._cuts, self._program = maxima, G[:0], self._with(G[:0])

    def minimise(self, y: Floats) -> Floats:
        return np.vstack([self._settled(y[at : at + _BATCH]) for at in range(0, len(y), _BATCH)])

    def _settled(self, y: Floats) -> Floats:
        cuts, program = self._cuts, self._program
        v, runs_off = program.relaxed(y)
        while True:
            w = np.hstack([y, v])
            rows = np.concatenate([unit_rows(stage.tangents(w)) for stage in self._maxima], axis=1)
            broken = np.einsum("ntw,nw->nt", rows, w) > LOOSE_SLACK * np.abs(w).max(axis=1)[:, None]
            more = distinct_rows(np.vstack([cuts, rows[broken]]))
            if len(more) <= len(cuts):
                break
            cuts, program, again = more, self._with(more), broken.any(axis=1)
            v[again], runs_off[again] = program.relaxed(y[again])
        if len(cuts) <= _MOST_CUTS:
            self._cuts, self._program = cuts, program
        return program.minimise(y) if runs_off.any() else v
