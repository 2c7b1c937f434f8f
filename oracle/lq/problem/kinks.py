"""The part of a cost that is not quadratic: maxima of linear functions, and their squares."""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, frozen
from exactgym.errors import InputError


@dataclass(frozen=True, eq=False)
class Kinks:
    """Term k of a stage's cost is the largest of `pieces[stage, mode, k] @ z`, or its square.

    A term with fewer pieces than others repeats its first, and one that is absent is all zeros.
    """

    pieces: Floats
    """[stage, mode, term, piece, z]"""
    squared: Bools
    """[term]. A maximum that is squared is never negative, so its square is convex too."""

    def __post_init__(self) -> None:
        pieces, squared = as_floats(self.pieces, "pieces") + 0.0, np.asarray(self.squared, bool)
        if pieces.ndim != 5 or 0 in pieces.shape or squared.shape != pieces.shape[2:3]:
            raise InputError(
                f"pieces has shape {pieces.shape} and squared {squared.shape}; "
                "they must be [stage, mode, term, piece, z] and [term]"
            )
        if not never_negative(pieces[:, :, squared]).all():
            raise InputError("a maximum that is squared must have zero among its pieces")
        object.__setattr__(self, "pieces", frozen(pieces))
        object.__setattr__(self, "squared", frozen(squared))

    def __len__(self) -> int:
        return len(self.squared)

    def cost(self, stage: int, modes: Ints, z: Floats) -> Floats:
        """The sum of the terms for a batch: modes [N], z [N, (x, u, 1)]."""
        costs = np.empty(len(z))
        for mode in np.unique(modes):
            rows = modes == mode
            largest = (self.pieces[stage, mode] @ z[rows].T).max(axis=1)
            largest[self.squared] **= 2
            costs[rows] = largest.sum(axis=0)
        return costs

    def weighted(self, weights: Floats) -> "Kinks":
        """With each stage's terms times its weight, which is positive."""
        factors = np.where(self.squared, np.sqrt(weights)[:, None], weights[:, None])
        return Kinks(self.pieces * factors[:, None, :, None, None], self.squared)

    @property
    def stated(self) -> Bools:
        """[stage, mode, term, piece]: whether it is not padding."""
        stated = np.asarray((self.pieces != self.pieces[..., :1, :]).any(axis=-1))
        stated[..., 0] = self.pieces.any(axis=(-2, -1))
        return stated


def never_negative(pieces: Floats) -> Bools:
    """Whether [..., piece, z] has a constant of at least zero, or is an absolute value."""
    constant = ~pieces[..., :-1].any(axis=-1) & (pieces[..., -1] >= 0)
    opposite = (pieces == -pieces[..., :1, :]).all(axis=-1)
    return np.asarray((constant | opposite).any(axis=-1))


def kink_arrays(kinks: Kinks | None) -> tuple[Floats, Bools]:
    """The two arrays as compiled code takes them. With no kinks they hold no term."""
    if kinks is None:
        return np.zeros((0,) * 5), np.zeros(0, dtype=bool)
    return kinks.pieces.copy(), kinks.squared.copy()
