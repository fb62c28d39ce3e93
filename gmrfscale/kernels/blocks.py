"""Blocks of a dense matrix as values in vector registers.

Most fronts have a few dozen rows, and there BLAS spends longer on packing and dispatch than on
arithmetic. So a matrix is stored ready packed, in bands: the rows of a band fill one cache line in
each column, and its columns follow each other. A block is `COLUMNS` such lines. Nothing checks
bounds.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from gmrfscale.kernels.lanes import Vector, intrinsic, memory_access

# A line has twice as many rows in single precision.
ROWS, COLUMNS = 8, 4

_WORD = ir.IntType(32)
# Where a line is one register, a block alone is too few sums to keep the processor busy.
_SUMS = 2 if binding.get_host_cpu_features().get("avx512f") else 1
# A product of two numbers above these is not subnormal, which would be a hundred times slower.
_NEGLIGIBLE = {ROWS: 1e-100, 2 * ROWS: 1e-15}


def aligned(size: int, dtype: Any = float) -> np.ndarray:
    """Return an empty array that starts a cache line, and has a spare line at each end."""
    room = np.empty(size + 6 * ROWS, dtype)
    start = (64 + -room.__array_interface__["data"][0] % 64) // room.itemsize
    return room[start : start + size]


def _kind(dtype: Any) -> Vector:
    single = dtype == types.float32
    return Vector(ir.VectorType(ir.FloatType() if single else ir.DoubleType(), ROWS << single))


load, store = memory_access(_kind)


def _spread(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, count)(None))


def _times(builder: Any, line: Any, number: Any) -> Any:
    return builder.fmul(line, _spread(builder, number, line.type.count), flags=["contract"])


def _less(builder: Any, total: Any, line: Any, number: Any) -> Any:
    return builder.fsub(total, _times(builder, line, number), flags=["contract"])


def _number(line: Vector) -> Any:
    return types.float64 if line.vector.count == ROWS else types.float32


def _data(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [start])


def _flushed(builder: Any, line: Any, least: float) -> Any:
    above, below = (line.type([bound] * line.type.count) for bound in (least, -least))
    tests = builder.fcmp_ordered("<", line, above), builder.fcmp_ordered(">", line, below)
    return builder.select(builder.and_(*tests), line.type(None), line)


@intrinsic
def rows_of(typing: Any, array: Any) -> Any:
    """Return the number of rows in a band of this array."""
    count = _kind(array.dtype).vector.count
    return types.uint64(array), lambda *_: ir.IntType(64)(count)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    return _kind(array.dtype)(array), lambda *_: _kind(array.dtype).vector(None)


@intrinsic
def scaled(typing: Any, line: Any, number: Any) -> Any:
    return line(line, _number(line)), lambda _, builder, __, args: _times(builder, *args)


@intrinsic
def less(typing: Any, total: Any, line: Any, number: Any) -> Any:
    """Return ``total - line * number``."""
    return total(total, line, _number(line)), lambda _, builder, __, args: _less(builder, *args)


@intrinsic
def flushed(typing: Any, line: Any) -> Any:
    """Replace negligible numbers with 0."""
    least = _NEGLIGIBLE[line.vector.count]
    return line(line), lambda _, builder, __, args: _flushed(builder, args[0], least)


@intrinsic
def between(typing: Any, low: Any, high: Any, line: Any, other: Any) -> Any:
    """Take the rows from `low` up to `high` from `line`, and the rest from `other`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = line.vector.count
        rows = ir.VectorType(_WORD, count)(list(range(count)))
        start, stop = (_spread(builder, bound, count) for bound in args[:2])
        tests = builder.icmp_signed(">=", rows, start), builder.icmp_signed("<", rows, stop)
        return builder.select(builder.and_(*tests), *args[2:])

    return line(types.int32, types.int32, line, other), emit


@intrinsic
def store_product(typing: Any, array: Any, start: Any, line: Any, other: Any) -> Any:
    """Store the `flushed` product of two lines of doubles, in the precision of the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _kind(array.dtype).vector
        product = _flushed(builder, builder.fmul(*args[2:]), _NEGLIGIBLE[vector.count])
        product = builder.fptrunc(product, ir.VectorType(vector.element, ROWS))
        place = _data(context, builder, array, *args[:2])
        builder.store(product, builder.bitcast(place, product.type.as_pointer()), align=4)

    return types.void(array, types.intp, line, other), emit


@intrinsic
def read(typing: Any, array: Any, start: Any) -> Any:
    """Return the block at this position."""
    line = _kind(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.bitcast(_data(context, builder, array, *args), line.vector.as_pointer())
        lines = [builder.load(builder.gep(first, [_WORD(n)]), align=4) for n in range(COLUMNS)]
        return context.make_tuple(builder, signature.return_type, lines)

    return types.UniTuple(line, COLUMNS)(array, types.intp), emit


@intrinsic
def write(typing: Any, array: Any, start: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _data(context, builder, array, *args[:2])
        first = builder.bitcast(first, block.dtype.vector.as_pointer())
        for n, line in enumerate(cgutils.unpack_tuple(builder, args[2])):
            builder.store(line, builder.gep(first, [_WORD(n)]), align=4)

    return types.void(array, types.intp, block), emit


@intrinsic
def subtract(
    typing: Any, block: Any, a: Any, band: Any, b: Any, start: Any, down: Any, along: Any, size: Any
) -> Any:
    """Return a block less a product A B, whose inner dimension has an even `size`.

    A is the lines of `a` from position `band`, and B[k, j] is ``b[start + k * down + j * along]``.
    """
    vector, index = block.dtype.vector, ir.IntType(64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lines = builder.bitcast(_data(context, builder, a, *args[1:3]), vector.as_pointer())
        first, (down, along, size) = _data(context, builder, b, *args[3:5]), args[5:]
        columns = [builder.gep(first, [builder.mul(along, index(j))]) for j in range(COLUMNS)]
        given = cgutils.unpack_tuple(builder, args[0])
        starts = [given, [vector(None)] * COLUMNS][:_SUMS]
        sums = [[cgutils.alloca_once_value(builder, line) for line in each] for each in starts]
        with cgutils.for_range_slice(builder, index(0), size, index(2)) as (pair, _):
            for odd in range(2):
                k = builder.add(pair, index(odd))
                line, row = builder.load(builder.gep(lines, [k]), align=4), builder.mul(k, down)
                for total, column in zip(sums[odd % _SUMS], columns, strict=True):
                    number = builder.load(builder.gep(column, [row]))
                    builder.store(_less(builder, builder.load(total), line, number), total)
        result = [builder.load(total) for total in sums[0]]
        for more in sums[1:]:
            result = [builder.fadd(x, builder.load(y)) for x, y in zip(result, more, strict=True)]
        return context.make_tuple(builder, block, result)

    return block(block, a, types.intp, b, *[types.intp] * 4), emit


@intrinsic
def dot(typing: Any, a: Any, start: Any, step: Any, b: Any, band: Any, count: Any) -> Any:
    """Multiply `count` lines of `a`, which are `step` apart, by those of `b`, and sum it all."""
    vector, index = _kind(a.dtype).vector, ir.IntType(64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        firsts = _data(context, builder, a, *args[:2]), _data(context, builder, b, *args[3:5])
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, args[5]) as loop:
            places = (
                builder.gep(first, [builder.mul(loop.index, stride)])
                for first, stride in zip(firsts, (args[2], index(vector.count)), strict=True)
            )
            pair = (builder.load(builder.bitcast(p, vector.as_pointer()), align=4) for p in places)
            product = builder.fmul(*pair, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        terms = [builder.extract_element(builder.load(total), _WORD(n)) for n in range(ROWS)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return a.dtype(a, types.intp, types.intp, b, types.intp, types.intp), emit
