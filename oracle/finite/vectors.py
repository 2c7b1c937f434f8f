"""The two innermost loops of a sweep, in LLVM's vectors. Numba would keep their sums in memory."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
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

    def extreme(self, sign: str, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(sign, a, b), a, b)

    def _pointer(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), self.type.as_pointer())


@intrinsic(prefer_literal=True)
def lower(typing: Any, width: Any, cost: Any, arrays: Any, places: Any, entries: Any) -> Any:
    """With `arrays` as best, block, slots and chances, and `places` as i and j, on `width` lanes:

        best[i:] = min(best[i:], cost + sum(chances[e] * block[j + slots[e] :] for e in entries))

    It returns a bit for each lane that fell.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _Lanes(context, builder, width.literal_value)
        best, block, slots, chances = lanes.data(arrays, arguments[2])
        (i, j), (first, stop) = (cgutils.unpack_tuple(builder, each) for each in arguments[3:])
        total, block = cgutils.alloca_once(builder, lanes.type), builder.gep(block, [j])
        builder.store(lanes.repeated(arguments[1]), total)
        with cgutils.for_range(builder, stop, start=first) as loop:
            slot = builder.zext(builder.load(builder.gep(slots, [loop.index])), first.type)
            chance = lanes.repeated(builder.load(builder.gep(chances, [loop.index])))
            more = lanes.plus_product(builder.load(total), chance, lanes.load(block, slot))
            builder.store(more, total)
        old, new = lanes.load(best, i), builder.load(total)
        lanes.store(lanes.extreme("<", new, old), best, i)
        bits = builder.bitcast(builder.fcmp_ordered("<", new, old), ir.IntType(lanes.type.count))
        return builder.zext(bits, first.type)

    return types.int64(width, cost, arrays, places, entries), generate


@intrinsic
def finish(typing: Any, arrays: Any, places: Any, numbers: Any) -> Any:
    """With `arrays` as best, old, new and extremes, and `numbers` as step and level, on 32 lanes:

        new[j:] = old[j:] + step * (best[i:] - old[j:]) - level

    The rows of `extremes` take in the least and greatest difference, and the greatest abs(old).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, 32)
        best, values, new, extremes = lanes.data(arrays, arguments[0])
        (i, j), (step, level) = (cgutils.unpack_tuple(builder, each) for each in arguments[1:])
        old = lanes.load(values, j)
        change = builder.fsub(lanes.load(best, i), old)
        kept = builder.fsub(old, lanes.repeated(level))
        lanes.store(lanes.plus_product(kept, lanes.repeated(step), change), new, j)
        size = lanes.extreme(">", old, builder.fneg(old))
        for row, (sign, vector) in enumerate([("<", change), (">", change), (">", size)]):
            at = i.type(32 * row)
            lanes.store(lanes.extreme(sign, vector, lanes.load(extremes, at)), extremes, at)

    return types.void(arrays, places, numbers), generate
