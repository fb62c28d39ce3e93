"""A row of 32-bit numbers as one value inside a kernel, which LLVM keeps in vector registers.

The loop vectoriser cannot keep a pixel's classes in registers, nor look up a table without a
gather. These operations are plain LLVM vector instructions, so they compile for any processor.
Integers are unsigned, and a comparison gives all ones or zero. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

# Several registers' worth, which share the cost of each loop's counters and addresses.
LANES = 32

# Callers leave out an intrinsic's first argument, which numba's annotations do not express.
intrinsic: Any = numba.extending.intrinsic


class Vector(types.Type):
    """A numba type that is one LLVM `vector`."""

    def __init__(self, vector: Any) -> None:
        self.vector, self.real = vector, not isinstance(vector.element, ir.IntType)
        super().__init__(f"Vector({vector})")


_WORD = ir.IntType(32)
_VECTORS = {True: ir.VectorType(ir.FloatType(), LANES), False: ir.VectorType(_WORD, LANES)}
_REALS, _WORDS = Vector(_VECTORS[True]), Vector(_VECTORS[False])


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.vector)


def _kind(number: Any) -> Vector:
    return (
        number if isinstance(number, Vector) else (_WORDS, _REALS)[isinstance(number, types.Float)]
    )


def _widen(context: Any, builder: Any, value: Any, given: Any) -> Any:
    """Repeat a scalar in every lane."""
    if isinstance(given, Vector):
        return value
    real = _kind(given).real
    scalar = context.cast(builder, value, given, types.float32 if real else types.uint32)
    first = builder.insert_element(_VECTORS[real](None), scalar, _WORD(0))
    return builder.shuffle_vector(first, first, _VECTORS[False](None))


def memory_access(kind_of: Callable[[Any], Vector]) -> tuple[Any, Any]:
    """Return intrinsics that load and store a vector at a flat position in a contiguous array."""

    def address(context: Any, builder: Any, array: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(
            builder.gep(data, [args[1]]), kind_of(array.dtype).vector.as_pointer()
        )

    def load(typing: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, array, args), align=4)

        return kind_of(array.dtype)(array, types.intp), emit

    def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            builder.store(args[2], address(context, builder, array, args), align=4)

        return types.void(array, types.intp, vector), emit

    return intrinsic(load), intrinsic(store)


load, store = memory_access(_kind)


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Repeat a number in every lane."""
    return _kind(number)(number), lambda c, builder, _, args: _widen(c, builder, args[0], number)


@intrinsic
def to_real(typing: Any, words: Any) -> Any:
    """Convert integers below 2^31."""
    return _REALS(words), lambda _, builder, __, args: builder.sitofp(args[0], _VECTORS[True])


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        options = [_widen(context, builder, *pair) for pair in ((args[1], yes), (args[2], no))]
        return builder.select(builder.icmp_signed("<", args[0], _VECTORS[False](None)), *options)

    return _kind(yes)(mask, yes, no), emit


def _shuffle(builder: Any, first: Any, second: Any, places: range) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(places))(list(places)))


@intrinsic
def lookup(typing: Any, table: Any, index: Any) -> Any:
    """Return ``table[index % 8]`` in each lane. LLVM makes a permutation of each eight."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entries, parts = _shuffle(builder, args[0], args[0], range(8)), []
        wrapped = builder.and_(args[1], _VECTORS[False]([7] * LANES))
        for first in range(0, LANES, 8):
            part, places = entries, _shuffle(builder, wrapped, wrapped, range(first, first + 8))
            for lane in map(_WORD, range(8)):
                value = builder.extract_element(entries, builder.extract_element(places, lane))
                part = builder.insert_element(part, value, lane)
            parts.append(part)
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, parts[n], parts[n + 1], both) for n in range(0, len(parts), 2)
            ]
        return parts[0]

    return table(table, index), emit


def _define(operation: Any, on_reals: Any, on_words: Any, *, mask: bool = False) -> None:
    """Give lanes an operator, whose right side may be a scalar of the same kind."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            build = on_reals if left.real else on_words
            result = build(builder, args[0], _widen(context, builder, args[1], right))
            return builder.sext(result, _VECTORS[False]) if mask else result

        return (_WORDS if mask else left)(left, right), emit

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) and _kind(right) == left:
            return lambda left, right: apply(left, right)
        return None


def _shift_left(builder: Any, words: Any, bits: Any) -> Any:
    """Shift by 32 or more to get 0, which LLVM leaves undefined."""
    small = builder.icmp_unsigned("<", bits, _VECTORS[False]([32] * LANES))
    return builder.select(small, builder.shl(words, bits), _VECTORS[False](None))


def _comparison(method: str, sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, method)(sign, left, right)


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_define(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_define(operator.truediv, ir.IRBuilder.fdiv, None)
_define(operator.xor, None, ir.IRBuilder.xor)
_define(operator.or_, None, ir.IRBuilder.or_)
_define(operator.rshift, None, ir.IRBuilder.lshr)
_define(operator.lshift, None, _shift_left)
for _test, _sign in ((operator.lt, "<"), (operator.eq, "==")):
    _define(
        _test, _comparison("fcmp_ordered", _sign), _comparison("icmp_unsigned", _sign), mask=True
    )
