"""The facets that stop an action, and their shadows on the other variables.

A *rule* is a row with -1 in the action's place: on the plane `rule @ z == 0`, the rest of the row
gives the action.
"""

from typing import NamedTuple, Self

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.polyhedral.matching import labels
from exactgym.oracle.lq.tolerances import CANCELLATION, SAME_PLANE, SMOOTH_JOIN, THIN


class Walls(NamedTuple):
    """All the facets that are not parallel to the action's axis."""

    cell: Ints
    row: Ints
    normal: Floats
    pushing: Floats
    """`pushing @ z <= 0` where the value falls towards the wall. Zero if it is level all over."""
    is_level: Bools

    @classmethod
    def of(cls, cells: Floats, slopes: Floats, noise: Floats, variable: int) -> Self:
        """From each cell's slope, and the `noise` [cell, 2] in that row and in its curvature."""
        (_, width, n), flat = cells.shape, cells.reshape(-1, cells.shape[2])
        positions = np.flatnonzero(np.abs(flat[:, variable]) > THIN)
        cell, normal = positions // width, flat.take(positions, axis=0)
        joins, is_level = np.empty((len(cell), 2 * n)), np.empty(len(cell), dtype=bool)
        _slopes_on(normal, cell, slopes, noise, variable, joins, is_level)
        # Where two cells join smoothly, both must use the very same row. Otherwise rounding opens a
        # sliver between their pieces, and a stiff cost widens it at every earlier stage.
        first = labels(joins, SMOOTH_JOIN)
        pushing = joins.reshape(-1, n).take(2 * first + 1, axis=0)
        pushing *= np.sign(normal[:, variable, None])
        return cls(cell, positions - width * cell, normal, pushing, is_level[first])

    def only(self, which: Ints) -> "Walls":
        return Walls._make(field.take(which, axis=0) for field in self)

    def faces(self, cells: Floats, condition: Floats, variable: int) -> Floats:
        """Each wall's shadow on the other variables, cut by one more row."""
        faces = np.empty((len(self.cell), *cells.shape[1:]))
        _shadows(cells, self.cell, rules_of(self.normal, variable), variable, faces)
        faces[np.arange(len(faces)), self.row] = condition
        return faces


def rules_of(planes: Floats, variable: int) -> Floats:
    return planes / -planes[:, variable, None]


@innermost
def _slopes_on(
    normals: Floats,
    cell: Ints,
    slopes: Floats,
    noise: Floats,
    variable: int,
    joins: Floats,
    is_level: Bools,
) -> None:
    """Each wall's plane, then the unit row of the slope on it, or zeros if that is only noise."""
    n = normals.shape[1]
    for wall in range(len(normals)):
        own, towards = np.uint64(cell[wall]), normals[wall, variable]
        scale, curvature = np.copysign(SMOOTH_JOIN / SAME_PLANE, towards), slopes[own, variable]
        size = gain = 0.0
        for k in range(n):
            rule = normals[wall, k] / -towards
            slope = slopes[own, k] + curvature * rule
            joins[wall, k], joins[wall, n + k] = scale * normals[wall, k], slope
            size, gain = size + slope * slope, gain + rule * rule
        size = np.sqrt(size)
        is_level[wall] = not size > noise[own, 0] + noise[own, 1] * np.sqrt(gain)
        scale = 0.0 if is_level[wall] else 1 / size
        for k in range(n):
            joins[wall, n + k] *= scale


@innermost
def _shadows(cells: Floats, cell: Ints, rules: Floats, variable: int, faces: Floats) -> None:
    """`cones.substituted` and `cones.normalised`, in one pass."""
    for wall in range(len(cell)):
        own = np.uint64(cell[wall])
        for row in range(cells.shape[1]):
            size, along = 0.0, cells[own, row, variable]
            for k in range(cells.shape[2]):
                entry = cells[own, row, k] + along * rules[wall, k]
                entry = entry if abs(entry) > CANCELLATION * abs(cells[own, row, k]) else 0.0
                faces[wall, row, k], size = entry, size + entry * entry
            scale = 1 / np.sqrt(size) if size > THIN**2 else 0.0
            for k in range(cells.shape[2]):
                faces[wall, row, k] *= scale
