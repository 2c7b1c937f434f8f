"""An order of states in which each is near the last, so that its solve can start from there."""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import kernel


@kernel
def chain(modes: Ints, x: Floats) -> Ints:
    """Mode by mode, the leaves of a tree that halves each box across its longest side."""
    order = np.empty(len(x), dtype=np.int64)
    for i in range(len(x)):
        order[i] = i
    waiting = [(0, len(x), False)]
    while waiting:
        first, end, is_turned = waiting.pop()
        if end - first < 2:
            continue
        # Axis -1 is the mode, which goes before all others.
        axis, middle, longest = -1, 0.0, 0.0
        for j in range(-1, x.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(first, end):
                place = x[order[i], j] if j >= 0 else modes[order[i]]
                low, high = min(low, place), max(high, place)
            if high - low > longest:
                axis, middle, longest = j, (low + high) / 2, high - low
                if j < 0:
                    break
        split = first
        for i in range(first, end):
            place = x[order[i], axis] if axis >= 0 else modes[order[i]]
            if (place > middle) == is_turned:
                order[split], order[i] = order[i], order[split]
                split += 1
        if longest > 0 and first < split < end:
            waiting.append((first, split, False))
            waiting.append((split, end, True))
    return order
