"""SciPy's BLAS and LAPACK, callable from cached kernels without the GIL.

Matrices are column-major and passed by address, so a kernel can work on part of a buffer. The
caller keeps the buffer alive. Only lower triangles are read and written.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER = LEFT = ord("L")
RIGHT, PLAIN, TRANSPOSED = ord("R"), ord("N"), ord("T")

_SCALARS = {"c": types.uint8, "i": types.int32, "d": types.float64}


def _routine(library: str, name: str, kinds: str) -> Any:
    """Bind a routine whose arguments are characters (c), ints (i), doubles (d) or addresses (p).

    A named symbol, unlike a ctypes pointer, lets numba cache the kernels that call it.
    """
    symbol = f"gmrfscale_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = []
        values = cgutils.unpack_tuple(builder, arguments[0])
        for kind, value, given in zip(kinds, values, signature.args[0], strict=True):
            if kind == "p":
                pointers.append(builder.inttoptr(value, cgutils.voidptr_t))
            else:
                scalar = context.cast(builder, value, given, _SCALARS[kind])
                slot = cgutils.alloca_once_value(builder, scalar)
                pointers.append(builder.bitcast(slot, cgutils.voidptr_t))
        status = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if library == "lapack":
            pointers.append(builder.bitcast(status, cgutils.voidptr_t))
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, form, symbol), pointers)
        return builder.load(status)

    return intrinsic(lambda context, arguments: (types.int32(arguments), generate))


dgemm = _routine("blas", "dgemm", "cciiidpipidpi")
dsyrk = _routine("blas", "dsyrk", "cciidpidpi")
dtrmm = _routine("blas", "dtrmm", "cccciidpipi")
dgeqp3 = _routine("lapack", "dgeqp3", "iipipppi")
dlauum = _routine("lapack", "dlauum", "cipi")
dorgqr = _routine("lapack", "dorgqr", "iiipippi")
dpotrf = _routine("lapack", "dpotrf", "cipi")
dtrtri = _routine("lapack", "dtrtri", "ccipi")


@intrinsic
def _address(typing: Any, buffer: Any, offset: Any) -> Any:
    """Return the address of ``buffer.flat[offset]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(buffer)(context, builder, args[0]).data
        return builder.ptrtoint(builder.gep(data, [args[1]]), args[1].type)

    return types.intp(buffer, types.intp), emit


address: Any = _address
