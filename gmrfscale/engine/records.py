"""Records: the values that tasks save and return.

A record is any nesting of dicts (with string keys), lists, JSON scalars and NumPy arrays. Tuples
come back as lists and NumPy scalars as Python ones. It is stored as a JSON header followed by the
raw arrays, so local files are memory-mapped and nothing is ever unpickled.
"""

import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_MAGIC = b"gmrfrec1"
_ALIGN = 64
_SCALARS = {int, float, str, bool, type(None)}


def _convert(record: Any, on_array: Callable[[np.ndarray], Any]) -> Any:
    if type(record) in _SCALARS:
        return record
    if isinstance(record, np.ndarray):
        return on_array(record)
    if isinstance(record, dict):
        return {key: _convert(value, on_array) for key, value in record.items()}
    if isinstance(record, (list, tuple)):
        return [_convert(value, on_array) for value in record]
    return record.item() if isinstance(record, np.generic) else record


def _frozen(array: np.ndarray) -> np.ndarray:
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


def plain(record: Any) -> Any:
    """Return the record as a store would give it back, without copying its arrays."""
    return _convert(record, _frozen)


def record_bytes(record: Any) -> int:
    """Return the size of a record's arrays."""
    sizes: list[int] = []
    _convert(record, lambda array: sizes.append(array.nbytes))
    return sum(sizes)


def encode(record: Any) -> Iterator[Any]:
    """Yield the buffers that make up a stored record."""
    arrays: list[np.ndarray] = []
    size = 0

    def describe(array: np.ndarray) -> dict[str, Any]:
        nonlocal size
        if array.dtype.hasobject:
            raise TypeError("A record cannot hold arrays of Python objects.")
        arrays.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        start, size = size, size + array.nbytes + -array.nbytes % _ALIGN
        return {"__array__": [array.dtype.str, array.shape, start]}

    header = json.dumps(_convert(record, describe)).encode()
    header += b" " * (-(len(header) + 16) % _ALIGN)
    yield _MAGIC + len(header).to_bytes(8, "little") + header
    for array in arrays:
        yield array.data
        yield bytes(-array.nbytes % _ALIGN)


def decode(buffer: Any) -> Any:
    """Return the record in a buffer. Its arrays are views of the buffer."""
    if buffer[:8] != _MAGIC:
        raise ValueError("not a gmrfscale record")
    body = 16 + int.from_bytes(buffer[8:16], "little")

    def restore(entry: dict[str, Any]) -> Any:
        if "__array__" not in entry:
            return entry
        dtype, shape, start = entry["__array__"]
        return np.frombuffer(buffer, dtype, math.prod(shape), body + start).reshape(shape)

    return json.loads(bytes(buffer[16:body]), object_hook=restore)
