"""The two innermost loops of a sweep, in LLVM's vectors. Numba would keep their sums in memory."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic


class _Lanes:
    """Writes instructions on vectors of `width` floats."""

    def __init__(self, context: Any, builder: Any, width: int) -> None:
        self.context, self.builder = context, builder
        self.type = ir.VectorType(ir.DoubleType(), width)

    def data(self, kinds: Any, arrays: Any) -> list[Any]:
        """The pointers of a tuple of arrays."""
        pairs = zip(kinds, cgutils.unpack_tuple(self.builder, arrays), strict=True)
        return [self.context.make_array(k)(self.context, self.builder, a).data for k, a in pairs]

    def load(self, data: Any, index: Any) -> Any:
        return self.builder.load(self._pointer(data, index), align=8)

    def store(self, vector: Any, data: Any, index: Any) -> None:
        self.builder.store(vector, self._pointer(data, index), align=8)

    def repeated(self, number: Any) -> Any:
        one = self.builder.insert_element(self.type(None), number, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), self.type.count)(None)
        return self.builder.shuffle_vector(one, one, zeros)

    def plus_product(self, total: Any, a: Any, b: Any) -> Any:
        product = self.builder.fmul(a, b, flags=["contract"])
        return self.builder.fadd(total, product, flags=["contract"])

    def extreme(self, which: str, a: Any, b: Any) -> Any:
        """The "min" or "max". A comparison would become a masked store, which is slow on AMD."""
        kind, name = ir.FunctionType(self.type, [self.type] * 2), f"v{self.type.count}f64"
        function = cgutils.get_or_insert_function(
            self.builder.module, kind, f"llvm.{which}num.{name}"
        )
        return self.builder.call(function, [a, b], fastmath=["nnan", "nsz"])

    def _pointer(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), self.type.as_pointer())


@intrinsic(prefer_literal=True)
def least(typing: Any, width: Any, arrays: Any, rows: Any, choices: Any) -> Any:
    """The least Q of one core in each of `width` lanes, over a range of `choices`.

    `arrays` are best, block, slots and chances, and `rows` are costs, ends, rows and shifts:

        best = min over c of costs[c] + sum of chances[e] * block[shifts[c] + slots[e] :]

    where e runs from ends[rows[c]] to ends[rows[c] + 1]. It returns the last choice that lowered
    every lane, and the last that lowered any. The best choice of each lane lies between them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _Lanes(context, builder, width.literal_value)
        best, block, slots, chances = lanes.data(arrays, arguments[1])
        costs, ends, row_of, shifts = lanes.data(rows, arguments[2])
        first, stop = cgutils.unpack_tuple(builder, arguments[3])
        infinity, zero, one = ir.DoubleType()(math.inf), first.type(0), first.type(1)
        total = cgutils.alloca_once(builder, lanes.type)
        window = [cgutils.alloca_once_value(builder, first) for _ in range(2)]

        def item(data: Any, index: Any) -> Any:
            return builder.load(builder.gep(data, [index]))

        lanes.store(lanes.repeated(infinity), best, zero)
        with cgutils.for_range(builder, stop, start=first) as choice:
            cost, row = item(costs, choice.index), item(row_of, choice.index)
            with builder.if_then(builder.fcmp_ordered("<", cost, infinity), likely=True):
                shifted = builder.gep(block, [item(shifts, choice.index)])
                builder.store(lanes.repeated(cost), total)
                start, end = item(ends, row), item(ends, builder.add(row, one))
                with cgutils.for_range(builder, end, start=start) as entry:
                    values = lanes.load(shifted, builder.zext(item(slots, entry.index), first.type))
                    chance = lanes.repeated(item(chances, entry.index))
                    builder.store(lanes.plus_product(builder.load(total), chance, values), total)
                old, new = lanes.load(best, zero), builder.load(total)
                lanes.store(lanes.extreme("min", new, old), best, zero)
                bits = ir.IntType(lanes.type.count)
                fell = builder.bitcast(builder.fcmp_ordered("<", new, old), bits)
                tests = (
                    builder.icmp_signed("==", fell, bits(-1)),
                    builder.icmp_signed("!=", fell, bits(0)),
                )
                for test, end in zip(tests, window, strict=True):
                    builder.store(builder.select(test, choice.index, builder.load(end)), end)
        return context.make_tuple(builder, signature.return_type, list(map(builder.load, window)))

    return UniTuple(types.int64, 2)(width, arrays, rows, choices), generate


@intrinsic
def finish(typing: Any, arrays: Any, state: Any, numbers: Any) -> Any:
    """With `arrays` as best, old, new and extremes, and `numbers` as step and level, on 32 lanes:

        new[state:] = step * best + (1 - step) * old[state:] - level

    The rows of `extremes` take in the least and greatest difference, and the greatest abs(old).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, 32)
        best, values, new, extremes = lanes.data(arrays, arguments[0])
        j, (step, level) = arguments[1], cgutils.unpack_tuple(builder, arguments[2])
        old = lanes.load(values, j)
        found, rest = lanes.load(best, j.type(0)), builder.fsub(step.type(1), step)
        kept = lanes.plus_product(lanes.repeated(builder.fneg(level)), lanes.repeated(rest), old)
        lanes.store(lanes.plus_product(kept, lanes.repeated(step), found), new, j)
        change = builder.fsub(found, old)
        size = lanes.extreme("max", old, builder.fneg(old))
        for row, (which, vector) in enumerate([("min", change), ("max", change), ("max", size)]):
            at = j.type(32 * row)
            lanes.store(lanes.extreme(which, vector, lanes.load(extremes, at)), extremes, at)

    return types.void(arrays, state, numbers), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Begin to load the cache line of `array[index]`. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 2, 1)]  # To read, to keep near, and data.
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, *flags])

    return types.void(array, index), generate
