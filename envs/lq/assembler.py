"""Writing routines for the machine: its registers, and sums and bounds as instructions."""

from array import array

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats
from exactgym.envs.lq.layout import Linear
from exactgym.envs.lq.machine import (
    ADD,
    CHECK,
    COUNT,
    FILL,
    LOAD,
    LOOK_UP,
    LOWER,
    RAISE,
    READ,
    STORE,
    WRITE,
    Routine,
)
from exactgym.oracle.lq.problem import Problem

_Address = tuple[int, int]
"""The offset of an instruction's numbers, and their stride from one stage to the next."""
_ONE: _Address = 0, 0


class Assembler:
    """A routine in the making. Its first registers are z = (x, u, 1), then an action's range.

    Numbers are given as one for all stages, as [stage], or as [stage, case].
    """

    def __init__(self, problem: Problem) -> None:
        self._code, self._numbers = array("I"), array("d", [1.0])
        self._registers = 0
        self.x, self.u = self.registers(problem.n_states), self.registers(problem.n_actions)
        self.one, self.low, self.high, self.naive, self._threshold = self.registers(5)
        self.scratch = self.registers(3)
        self.fill(self.one, 1.0)

    def routine(self) -> Routine:
        code = np.frombuffer(self._code, dtype=np.uint32).reshape(-1, 6)
        return Routine(code, np.frombuffer(self._numbers), self._registers)

    def registers(self, count: int) -> range:
        """So many that nothing else uses."""
        self._registers += count
        return range(self._registers - count, self._registers)

    def emit(
        self, operation: int, to: int = 0, a: int = 0, b: int = 0, k: ArrayLike | None = None
    ) -> None:
        self._code.extend((operation, to, a, b, *(_ONE if k is None else self._placed(k))))

    def read(self, registers: range) -> None:
        for row, register in enumerate(registers):
            self.emit(READ, register, b=row)

    def write(self, registers: range, first: int = 0) -> None:
        for row, register in enumerate(registers, first):
            self.emit(WRITE, register, b=row)

    def load(self, registers: range, port: int) -> None:
        for column, register in enumerate(registers):
            self.emit(LOAD, register, port, column)

    def store(self, registers: range, port: int, first: int = 0) -> None:
        for place in range(0, len(registers), 2):
            self.emit(STORE, registers[place], port, first + place, place + 1 < len(registers))

    def fill(self, to: int, numbers: ArrayLike) -> None:
        table = _by_stage(numbers)
        if (table == table[:, :1]).all():
            self.emit(FILL, to, k=table[:, :1])
        else:
            self.emit(LOOK_UP, to, k=table)

    def add(self, to: int, numbers: Floats, a: int) -> None:
        """to += numbers [stage, case] · a"""
        shared = np.where((numbers == numbers[:, :1]).all(axis=1), numbers[:, 0], np.nan)
        self.emit(ADD, to, a, self.one, np.column_stack([shared, numbers]))

    def count(self, to: int, a: int, thresholds: Floats) -> None:
        """Add to `to` how many of the thresholds [..., threshold] `a` has reached."""
        for threshold in np.moveaxis(thresholds, -1, 0):
            self.fill(self._threshold, threshold)
            self.emit(COUNT, to, a, self._threshold)

    def clip(self, to: int, low: int, high: int) -> None:
        self.emit(RAISE, to, low)
        self.emit(LOWER, to, high)

    def check(self, register: int, largest: float = float(np.finfo(float).max)) -> None:
        self.emit(CHECK, register, k=largest)

    def evaluate(self, to: int, table: Linear, function: int) -> None:
        """Set `to` to one of the table's functions. Its columns are the first registers."""
        self.emit(FILL, to, k=0.0)
        shared = table.shared[:, function]
        columns = np.flatnonzero(shared.any(axis=0))
        varies = np.asarray(np.isnan(shared[:, columns]).any(axis=0))
        offset, stride = self._placed(np.where(varies, 0.0, shared[:, columns]))
        for place, column in enumerate(columns.tolist()):
            if varies[place]:
                numbers = shared[:, column], table.coefficients[:, function, column]
                self.emit(ADD, to, column, self.one, np.column_stack(numbers))
            else:
                self._code.extend((ADD, to, column, self.one, offset + place, stride))

    def extreme(self, operation: int, to: int, table: Linear, functions: range) -> None:
        """Set `to` to the largest (`RAISE`) or least (`LOWER`) of these functions."""
        first, other = functions[0], self.scratch[0]
        self.evaluate(to, table, first)
        for function in functions[1:]:
            # Short lists were filled up with their first.
            if (table.coefficients[:, function] != table.coefficients[:, first]).any():
                self.evaluate(other, table, function)
                self.emit(operation, to, other)

    def _placed(self, numbers: ArrayLike) -> _Address:
        table, offset = _by_stage(numbers), len(self._numbers)
        is_constant = (table.view(np.int64) == table[:1].view(np.int64)).all()  # NaN counts too.
        self._numbers.frombytes((table[:1] if is_constant else table).tobytes())
        return offset, 0 if is_constant else table.shape[1]


def _by_stage(numbers: ArrayLike) -> Floats:
    table = np.atleast_1d(np.asarray(numbers, dtype=np.float64))
    return table if table.ndim == 2 else table[:, None]
