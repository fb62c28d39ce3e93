"""One row of an (unknowns, right-hand sides) array as a value in vector registers.

`lanes` is a tuple with an item for each right-hand side. Its length is part of its type, so a
kernel is compiled for one width and has no inner loop. Nothing checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types

from gmrfscale.kernels.lanes import Vector, intrinsic


def _kind(array: Any, lanes: Any) -> Vector:
    element = ir.FloatType() if array.dtype == types.float32 else ir.DoubleType()
    return Vector(ir.VectorType(element, len(lanes)))


def _address(context: Any, builder: Any, array: Any, kind: Vector, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    start = builder.mul(args[1], args[1].type(kind.vector.count))
    return builder.bitcast(builder.gep(data, [start]), kind.vector.as_pointer())


@intrinsic
def zero(typing: Any, array: Any, lanes: Any) -> Any:
    """Return a row of zeros of the array's type."""
    kind = _kind(array, lanes)
    return kind(array, lanes), lambda *_: kind.vector(None)


@intrinsic
def get(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    kind = _kind(array, lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, kind, args), align=4)

    return kind(array, types.intp, lanes), emit


@intrinsic
def put(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, value, args), align=4)

    return types.void(array, types.intp, value), emit


def _plus(context: Any, builder: Any, total: Any, factor: Any, value: Any, given: Any) -> Any:
    vector, word = total.type, ir.IntType(32)
    if not isinstance(given, Vector):
        real = types.float32 if vector.element == ir.FloatType() else types.float64
        first = builder.insert_element(
            vector(None), context.cast(builder, factor, given, real), word(0)
        )
        factor = builder.shuffle_vector(first, first, ir.VectorType(word, vector.count)(None))
    return builder.fadd(total, builder.fmul(factor, value, flags=["contract"]), flags=["contract"])


@intrinsic
def plus(typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """Return ``total + factor * value``, for a scalar or a row `factor`."""
    return total(total, factor, value), lambda c, builder, _, args: _plus(
        c, builder, args[0], args[1], args[2], factor
    )


@intrinsic
def gathered(
    typing: Any, x: Any, index: Any, cell: Any, steps: Any, table: Any, first: Any, lanes: Any
) -> Any:
    """Return the sum of ``table.flat[first + k] * x[index[cell + steps[k]]]``.

    `steps` is a tuple. The sum is unrolled and has no branch, so a row of zeros must lie in
    memory before `x`, for the index -1 to read.
    """
    kind = _kind(x, lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = builder.gep(context.make_array(index)(context, builder, args[1]).data, [args[2]])
        entries = builder.gep(context.make_array(table)(context, builder, args[4]).data, [args[5]])
        sums, long = [kind.vector(None)] * 3, args[2].type
        for k in range(len(steps)):
            row = builder.load(builder.gep(rows, [builder.extract_value(args[3], k)]))
            entry = builder.load(builder.gep(entries, [long(k)]))
            place = builder.sext(row, long)
            value = builder.load(_address(context, builder, x, kind, (args[0], place)), align=4)
            sums[k % 3] = _plus(context, builder, sums[k % 3], entry, value, table.dtype)
        return builder.fadd(builder.fadd(*sums[:2]), sums[2])

    return kind(x, index, types.intp, steps, table, types.intp, lanes), emit
