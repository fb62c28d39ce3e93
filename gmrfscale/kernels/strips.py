"""A strip, which is `STRIP` neighbouring pixels of one row, as a value in vector registers.

Arithmetic takes the precision of its first operand. Nothing checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from gmrfscale.kernels.jit import kernel
from gmrfscale.kernels.lanes import Vector, intrinsic, memory_access

STRIP = 16


def _kind(dtype: Any) -> Vector:
    element = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
    return Vector(ir.VectorType(element, STRIP))


get, put = memory_access(_kind)


@kernel
def aligned(size: int, like: np.ndarray) -> np.ndarray:
    """Return an empty array that starts a cache line, so that no strip of it straddles two."""
    room = np.empty(size + STRIP, like.dtype)
    start = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[start : start + size]


def _converted(context: Any, builder: Any, value: Any, given: Any, vector: Any) -> Any:
    """Return a scalar, or a strip that is no more precise than `vector`, as such a vector."""
    if isinstance(given, Vector):
        return value if given.vector == vector else builder.fpext(value, vector)
    real, word = (
        types.float32 if vector.element == ir.FloatType() else types.float64,
        ir.IntType(32),
    )
    first = builder.insert_element(vector(None), context.cast(builder, value, given, real), word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, STRIP)(None))


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Return a strip of zeros of the array's type."""
    kind = _kind(array.dtype)
    return kind(array), lambda *_: kind.vector(None)


@intrinsic
def plus(typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """Return ``total + factor * value``, where either may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = (
            _converted(context, builder, each, given, total.vector)
            for each, given in zip(args[1:], (factor, value), strict=True)
        )
        return builder.fadd(args[0], builder.fmul(*pair, flags=["contract"]), flags=["contract"])

    return total(total, factor, value), emit


@intrinsic
def masked(typing: Any, value: Any, marks: Any) -> Any:
    """Return `value` where `marks` is positive, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kept = builder.fcmp_ordered(">", args[1], marks.vector(None))
        return builder.select(kept, args[0], value.vector(None))

    return value(value, marks), emit
