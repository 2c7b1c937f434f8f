"""The simulator's one compiled loop: a machine that runs a short routine on a batch of episodes.

Its registers are the rows of `w` [register, episode], and the batch passes through them a block
at a time. An instruction is one loop along the block, so it runs in vector registers, and a
coefficient that is zero costs nothing. Every routine, problem and batch size shares this code,
which is what keeps the first step on a new machine quick.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost, specialised
from exactgym.envs.simulation.protocol import Keys
from exactgym.envs.simulation.streams import mixed, uniform

Ports: TypeAlias = tuple[Floats, Floats, Floats]
"""The arrays [N, column] that a routine reads and writes. They may have any strides."""
Runner: TypeAlias = Callable[[int, Keys, Ints, Floats, Ports], bool]
"""Takes the stage, keys, cases, rows [row, N] and ports. Returns whether every `CHECK` held.

The cases begin as the modes. All but the ports must be contiguous, and any may change in place.
No dtype, shape or index is checked.
"""

LARGEST = 1e150
"""No observation is larger, so that its square is still a number."""
FLATTEST, STEEPEST = 2.0**-60, 32.0
"""The range of an action map's rate. At the lowest, it is a straight line to the last digit."""
_BLOCK = 288
"""Episodes whose registers stay in the nearest caches. A power of two would crowd a few lines."""
_LINE = 64
"""Bytes. Vector instructions take twice as long if they straddle lines of the cache."""

# An instruction is (operation, to, a, b, offset, stride). Its numbers begin at
# offset + stage · stride, and k is the first. The range is the registers b, b + 1 and b + 2: the
# lowest, highest and naive value of an action.
ADD = 0  # to += k · a · b. If k is NaN, to += a · the number at 1 + the episode's case.
FILL = 1  # to = k
LOOK_UP = 2  # to = the number at the episode's case
READ = 3  # to = row b
WRITE = 4  # row b = to
LOAD = 5  # to = column b of port a
STORE = 6  # columns b and b + k of port a = to and to + k. Two take little longer than one.
RAISE = 7  # to = max(to, a)
LOWER = 8  # to = min(to, a)
COUNT = 9  # to += a ≥ b
DIVIDE = 10  # to = a / k
CHECK = 11  # The run fails unless |to| ≤ k.
SET_CASE = 12  # The episode's case = to
DRAW = 13  # to = the episode's uniform number of index k. Index 0 is kept for its next key.
NEXT_KEY = 14
UNFOLD = 15  # From [-1, 1] onto the range. The numbers are eʳ − 1, then r, below and above 0.
FOLD = 16  # Begins to undo UNFOLD: to = a's share of the way to its bound, times eʳ − 1.

NO_KEYS = np.zeros(0, dtype=np.uint64)
UNUSED = np.zeros((0, 0))


class Routine(NamedTuple):
    """What an `Assembler` has written."""

    code: NDArray[np.uint32]
    numbers: Floats
    registers: int

    def runner(self, count: int) -> Runner:
        """With registers of its own, for batches of about this size."""
        block = min(max(count, 1), _BLOCK)
        room = np.empty(self.registers * block + _LINE // 8)
        first = -room.ctypes.data % _LINE // 8 if block == _BLOCK else 0
        w = room[first : first + self.registers * block].reshape(-1, block)
        return partial(_compiled(), self.code, self.numbers, w)

    def run(self, stage: int, modes: Ints, ports: Ports, rows: Floats = UNUSED) -> bool:
        """Once, for a routine that draws nothing."""
        return self.runner(len(modes))(stage, NO_KEYS, modes, rows, ports)


def expm1(t: Any) -> Any:
    """eᵗ − 1 for 0 ≤ t ≤ `STEEPEST`. Unlike the library's, it runs in vector registers."""
    small, series = t / 256, 1.0
    for order in range(10, 1, -1):
        series = 1 + series * (small * (1 / order))
    result = small * series
    for _ in range(8):
        result *= result + 2
    return result


_expm1 = inlined(expm1)


@innermost
def _execute(
    code: NDArray[np.uint32],
    numbers: Floats,
    w: Floats,
    stage: int,
    keys: Keys,
    cases: Ints,
    rows: Floats,
    ports: Ports,
) -> bool:
    # Unsigned indices spare the test for negative ones, and min and max would each be compiled.
    held, block = True, w.shape[1]
    for first in range(0, len(cases), block):
        size = block if block < len(cases) - first else len(cases) - first
        for line in range(len(code)):
            operation, to, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            at = code[line, 4] + stage * code[line, 5]
            k = numbers[np.uint64(at)]
            if operation == ADD and np.isnan(k):
                for n in range(size):
                    w[to, n] += numbers[np.uint64(at + 1 + cases[np.uint64(first + n)])] * w[a, n]
            elif operation == ADD:
                for n in range(size if k != 0 else 0):
                    w[to, n] += k * w[a, n] * w[b, n]
            elif operation == FILL:
                for n in range(size):
                    w[to, n] = k
            elif operation == LOOK_UP:
                for n in range(size):
                    w[to, n] = numbers[np.uint64(at + cases[np.uint64(first + n)])]
            elif operation == READ:
                for n in range(size):
                    w[to, n] = rows[b, np.uint64(first + n)]
            elif operation == WRITE:
                for n in range(size):
                    rows[b, np.uint64(first + n)] = w[to, n]
            elif operation == LOAD:
                port = ports[a]
                for n in range(size):
                    w[to, n] = port[np.uint64(first + n), b]
            elif operation == STORE:
                port, gap = ports[a], np.uint32(k)
                for n in range(size):
                    own, other = w[to, n], w[to + gap, n]
                    port[np.uint64(first + n), b] = own
                    port[np.uint64(first + n), b + gap] = other
            elif operation == RAISE:
                for n in range(size):
                    own, other = w[to, n], w[a, n]
                    w[to, n] = other if other > own else own
            elif operation == LOWER:
                for n in range(size):
                    own, other = w[to, n], w[a, n]
                    w[to, n] = other if other < own else own
            elif operation == COUNT:
                for n in range(size):
                    w[to, n] += w[a, n] >= w[b, n]
            elif operation == DIVIDE:
                for n in range(size):
                    w[to, n] = w[a, n] / k
            elif operation == CHECK:
                for n in range(size):
                    held &= abs(w[to, n]) <= k
            elif operation == SET_CASE:
                for n in range(size):
                    cases[np.uint64(first + n)] = np.int64(w[to, n])
            elif operation == DRAW:
                for n in range(size):
                    w[to, n] = uniform(keys[np.uint64(first + n)], np.int64(k))
            elif operation == NEXT_KEY:
                for n in range(size):
                    keys[np.uint64(first + n)] = mixed(keys[np.uint64(first + n)], np.int64(0))
            elif operation == UNFOLD:
                whole_up, down, up = numbers[at + 1], numbers[at + 2], numbers[at + 3]
                for n in range(size):
                    u, low, high, naive = w[to, n], w[b, n], w[b + 1, n], w[b + 2, n]
                    share = _expm1(abs(u) * (down if u < 0 else up)) / (k if u < 0 else whole_up)
                    end = low if u < 0 else high
                    moved = naive + share * (end - naive)
                    w[to, n] = end if abs(u) >= 1 else moved
            else:
                whole_up = numbers[at + 1]
                for n in range(size):
                    u, low, high, naive = w[a, n], w[b, n], w[b + 1, n], w[b + 2, n]
                    room, whole = (high - naive, whole_up) if u > naive else (naive - low, k)
                    share = abs(u - naive) / (room if room > 0 else 1.0)
                    w[to, n] = share * whole if share < 1 else LARGEST
    return held


@cache
def _compiled() -> Callable[..., bool]:
    strided, code = np.zeros((4, 4))[::2, ::2], np.zeros((0, 6), dtype=np.uint32)
    batch = NO_KEYS, np.zeros(0, dtype=np.int64), UNUSED, (strided,) * 3
    return specialised(_execute, code, np.zeros(0), UNUSED, 0, *batch)
