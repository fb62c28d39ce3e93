"""Class votes of a forest of decision trees, on 16-bit features.

A run of pixels descends a tree together, as a set with one bit a pixel. A node splits the set with
a few vector comparisons, and branches that no pixel takes are skipped. Following each pixel instead
would make every step wait for a load.

Nodes are in preorder, one tree after another. `tests` holds a node's feature, or -1 - class for a
leaf. Pixels above the threshold go right.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from gmrfscale.kernels.jit import kernel
from gmrfscale.kernels.lanes import intrinsic

_BITS = 64
_WORDS = 8
_RUN = _BITS * _WORDS
_SHORTS, _FLAGS = ir.VectorType(ir.IntType(16), _BITS), ir.VectorType(ir.IntType(1), _BITS)


def _address(context: Any, builder: Any, array: Any, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _SHORTS.as_pointer())


@intrinsic
def _above(typing: Any, array: Any, start: Any, threshold: Any) -> Any:
    """Return a word whose bits say which of 64 int16 values, from a flat position, are larger."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, array, args), align=2)
        first = builder.insert_element(_SHORTS(None), args[2], ir.IntType(32)(0))
        level = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _BITS)(None))
        return builder.bitcast(builder.icmp_signed(">", values, level), ir.IntType(_BITS))

    return types.uint64(array, types.intp, types.int16), emit


@intrinsic
def _count(typing: Any, array: Any, start: Any, word: Any) -> Any:
    """Add the bits of a word to 64 int16 values, from a flat position."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _address(context, builder, array, args)
        ones = builder.zext(builder.bitcast(args[2], _FLAGS), _SHORTS)
        builder.store(builder.add(builder.load(place, align=2), ones), place, align=2)

    return types.void(array, types.intp, types.uint64), emit


@kernel
def link(tests: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each tree's root, each node's right child, and the most branches open at once.

    The last is -1 if the nodes end inside a tree.
    """
    rights, waiting = np.zeros(tests.size, np.int32), np.empty(tests.size, np.int32)
    starts, top, depth = np.zeros(tests.size + 1, np.bool_), 0, 0
    starts[0] = True
    for node in range(tests.size):
        if tests[node] >= 0:
            waiting[top] = node
            top += 1
            depth = max(depth, top)
        elif top:
            top -= 1
            rights[waiting[top]] = node + 1
        else:
            starts[node + 1] = True
    return np.flatnonzero(starts[:-1]), rights, depth if starts[-1] else -1


@kernel
def quantise(values: Any, centre: float, gain: float, out: Any) -> None:
    """Write finite (values - centre) * gain to an int16 row, clipped and cut to whole numbers."""
    most = np.float32(32767)
    for j in range(values.size):
        out[j] = np.int16(np.int32(min(max((values[j] - centre) * gain, -most), most)))


@kernel
def votes(
    features: Any, centre: Any, gain: Any, tests: Any, thresholds: Any, links: Any, classes: int
) -> np.ndarray:
    """Return the (classes, n) share of the trees that vote for each class, for (features, n)."""
    (count, size), (roots, rights, depth) = features.shape, links
    result = np.empty((classes, size), np.float32)
    lines, tally = np.zeros((count, _RUN), np.int16), np.empty((classes, _RUN), np.int16)
    sets, nodes = np.empty((depth + 2, _WORDS), np.uint64), np.empty(depth + 2, np.int64)
    chosen, none = np.empty((classes, _WORDS), np.uint64), np.uint64(0)
    for start in range(0, size, _RUN):
        n = min(_RUN, size - start)
        for number in range(count):
            given = features[number, start : start + n]
            quantise(given, centre[number], gain[number], lines[number])
        tally[:] = 0
        for root in roots:
            chosen[:], sets[0], nodes[0], top = 0, ~none, root, 0
            while top >= 0:
                node = nodes[top]
                test = tests[node]
                if test < 0:
                    for w in range(_WORDS):
                        chosen[-1 - test, w] |= sets[top, w]
                    top -= 1
                    continue
                threshold, any_left, any_right = thresholds[node], none, none
                for w in range(_WORDS):
                    here = sets[top, w]
                    right = here & _above(lines, test * _RUN + w * _BITS, threshold)
                    sets[top, w], sets[top + 1, w] = right, here ^ right
                    any_left, any_right = any_left | here ^ right, any_right | right
                if any_right:
                    nodes[top], nodes[top + 1] = rights[node], node + 1
                    top += any_left != none
                else:
                    nodes[top] = node + 1
                    for w in range(_WORDS):
                        sets[top, w] = sets[top + 1, w]
            for k in range(classes):
                for w in range(_WORDS):
                    _count(tally, k * _RUN + w * _BITS, chosen[k, w])
        for k in range(classes):
            out = result[k, start:]
            for j in range(n):
                out[j] = tally[k, j] / np.float32(len(roots))
    return result
