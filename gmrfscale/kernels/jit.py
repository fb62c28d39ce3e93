"""The one way in which kernels are compiled."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_ALWAYS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False}
_REORDER = {"reassoc", "contract", "nsz"}


def _private_folder() -> str:
    """Return a temporary folder that no other user can write to: numba unpickles its cache."""
    folder = Path(tempfile.gettempdir(), f"gmrfscale-kernels-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


def _compile(function: F, **options: Any) -> F:
    jit = partial(numba.njit, function, nogil=True, **_ALWAYS, **options)
    with suppress(RuntimeError):
        return cast(F, jit(cache=True))
    # numba finds no cache folder when both the package and the home are read-only.
    config: Any = numba.config
    usual = config.CACHE_DIR
    try:
        config.CACHE_DIR = _private_folder()
        return cast(F, jit(cache=True))
    except (OSError, RuntimeError, AttributeError):
        return cast(F, jit())
    finally:
        config.CACHE_DIR = usual


def kernel(function: F) -> F:
    """Compile with strict floating-point order, cached on disk, releasing the GIL."""
    return _compile(function)


def fast_kernel(function: F) -> F:
    """Compile like `kernel`, but let sums be reordered. Not for bit-for-bit results."""
    return _compile(function, fastmath=_REORDER)


def loop_kernel(function: F) -> F:
    """Compile like `kernel`, with no reference counts: it can allocate nothing."""
    return _compile(function, _nrt=False)


def fast_loop_kernel(function: F) -> F:
    """Compile like `fast_kernel` and `loop_kernel` at once."""
    return _compile(function, fastmath=_REORDER, _nrt=False)


def part_kernel(function: F) -> F:
    """Compile a part of a fast kernel. It can allocate nothing, and calling it from Python crashes.

    It has no wrapper and no reference counts, which take as long to compile as most loops.
    """
    return cast(F, numba.njit(function, fastmath=_REORDER, **_ALWAYS, **_BARE))


def inner_kernel(function: F) -> F:
    """Compile like `part_kernel`, but into the calling kernel and in its floating-point order."""
    return cast(F, numba.njit(function, forceinline=True, **_ALWAYS, **_BARE))
