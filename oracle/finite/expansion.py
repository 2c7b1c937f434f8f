"""The successors of decisions, with equal ones merged, in one compiled loop over the tables."""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, frozen
from exactgym._support.compiled import innermost
from exactgym.oracle.finite.tables import Lookup, Tables, offsets_of, strides_of

_HIDDEN_BITS = 2
"""A successor is summed up as its visible index, followed by its hidden value in so many bits."""


class Outcomes(NamedTuple):
    """What follows some decisions: those of decision i are the entries `ends[i]:ends[i + 1]`."""

    costs: Floats
    """[decision], expected."""
    sizes: Floats
    """[decision]: the expected sum of the absolute costs, which bounds their rounding."""
    ends: Ints
    modes: Ints
    chances: Floats
    """[entry, next hidden value]"""


class Expansion(NamedTuple):
    """The tables, as the compiled loop reads them."""

    next_state: Lookup
    costs: Lookup
    chances: Lookup
    ended: Lookup
    strides: Ints
    """[table, axis], of all those tables in turn."""
    shifts: Ints
    """[outcome of all noises, table]: what the noise adds to the position in the table."""
    moving: Ints
    """The coordinates whose next value depends on the noise."""
    weights: Ints
    """[coordinate]: what each digit adds to a successor."""
    state_sizes: Ints
    hidden_offsets: Ints

    @classmethod
    def of(cls, tables: Tables, strides: Ints, costs: Lookup) -> "Expansion":
        """With only these `costs`, and with successors numbered by digits @ `strides`."""
        lookups = tables.next_state, costs, tables.chances, tables.ended
        all_strides = np.concatenate([lookup.strides for lookup in lookups])
        is_noise = np.arange(len(tables.sizes)) >= tables.noise_axes.start
        shifts = np.stack([offsets_of(tables.sizes, row, is_noise) for row in all_strides], axis=1)
        moving = np.flatnonzero(tables.next_state.strides[:, is_noise].any(axis=1))
        weights = strides << _HIDDEN_BITS
        weights[tables.is_hidden] = strides_of(tables.states.sizes[tables.is_hidden])
        rest = all_strides, shifts, moving, weights, tables.states.sizes, tables.hidden_offsets
        return cls(*lookups, *map(frozen, rest))

    @property
    def width(self) -> int:
        """The most successors of one decision."""
        return len(self.shifts) * len(self.hidden_offsets)

    def outcomes(self, stage: int, modes: Ints, beliefs: Floats, digits: Ints) -> Outcomes:
        """Of visible modes, beliefs [N, hidden value] and actions' digits."""
        count, width = len(modes), self.width
        found = Outcomes(
            np.empty(count),
            np.empty(count),
            np.zeros(count + 1, dtype=np.int64),
            np.empty(count * width, dtype=np.int64),
            np.empty((count * width, len(self.hidden_offsets))),
        )
        modes, digits = (np.require(each, np.int64, ["C", "W"]) for each in (modes, digits))
        beliefs = np.require(beliefs, np.float64, ["C", "W"])
        slots = np.full(4 << width.bit_length(), -1, dtype=np.int64)
        point, bases = (np.zeros(size, dtype=np.int64) for size in self.strides.shape[::-1])
        point[0] = stage
        _fill(self, modes, beliefs, digits, found, slots, point, bases)
        used = found.ends[-1]
        return found._replace(modes=found.modes[:used], chances=found.chances[:used])


@innermost
def _fill(
    step: Expansion,
    modes: Ints,
    beliefs: Floats,
    digits: Ints,
    found: Outcomes,
    slots: Ints,
    point: Ints,
    bases: Ints,
) -> None:
    """Fill `found`. `slots` is a hash table of entries, where earlier decisions' count as free."""
    n, n_costs, n_noises = len(step.weights), len(step.costs.offsets), len(step.chances.offsets)
    at = np.uint64  # An unsigned index needs no test for a negative one.
    used = 0
    for row in range(len(modes)):
        first, cost, size = used, 0.0, 0.0
        for k in range(digits.shape[1]):
            point[1 + n + k] = digits[row, k]
        for hidden in range(beliefs.shape[1]):
            rest = at(modes[row] + step.hidden_offsets[hidden])
            for k in range(n - 1, -1, -1):
                point[1 + k] = rest % at(step.state_sizes[k])
                rest //= at(step.state_sizes[k])
            for table in range(len(bases)):
                base = 0
                for axis in range(len(point)):
                    base += step.strides[table, axis] * point[axis]
                bases[table] = base
            has_ended, fixed = step.ended.values[bases[-1]], 0
            for k in range(n):
                bases[k] += step.next_state.offsets[k]
                digit = point[1 + k] if has_ended else step.next_state.values[bases[k]]
                fixed += step.weights[k] * digit
            for k in range(n_costs):
                bases[n + k] += step.costs.offsets[k]
            for k in range(n_noises):
                bases[n + n_costs + k] += step.chances.offsets[k]
            for k in step.moving:
                fixed -= 0 if has_ended else step.weights[k] * step.next_state.values[bases[k]]

            for outcome in range(1 if has_ended else len(step.shifts)):
                chance, successor = beliefs[row, hidden], fixed
                if not has_ended:
                    for k in range(n + n_costs, n + n_costs + n_noises):
                        chance *= step.chances.values[
                            at(bases[at(k)] + step.shifts[outcome, at(k)])
                        ]
                    for k in range(n, n + n_costs):
                        part = step.costs.values[at(bases[at(k)] + step.shifts[outcome, at(k)])]
                        cost, size = cost + chance * part, size + chance * abs(part)
                    for k in step.moving:
                        position = at(bases[at(k)] + step.shifts[outcome, at(k)])
                        successor += step.weights[at(k)] * step.next_state.values[position]
                if chance == 0:
                    continue
                mode = successor >> _HIDDEN_BITS
                slot = (mode * 0x61C8864680B583EB >> 32) & (len(slots) - 1)
                while slots[at(slot)] >= first and found.modes[at(slots[at(slot)])] != mode:
                    slot = (slot + 1) & (len(slots) - 1)
                if slots[at(slot)] < first:
                    slots[at(slot)], found.modes[at(used)] = used, mode
                    for k in range(beliefs.shape[1]):
                        found.chances[at(used), k] = 0.0
                    used += 1
                found.chances[at(slots[at(slot)]), at(successor - (mode << _HIDDEN_BITS))] += chance
        found.costs[row], found.sizes[row], found.ends[row + 1] = cost, size, used
