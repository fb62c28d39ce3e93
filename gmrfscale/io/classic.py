"""The classic NetCDF formats (CDF-1, 2 and 5), read by byte ranges.

netCDF4 needs a local file, and SciPy loads a remote one whole and does not know CDF-5.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gmrfscale.errors import InputError
from gmrfscale.io.paths import Location
from gmrfscale.io.remote import RangeFile

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_REQUESTS = 8


@dataclass(frozen=True)
class _Stored(BackendArray):
    """A variable that starts at byte `begin`. If it has records, they are `stride` bytes apart."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    begin: int
    stride: int | None

    @property
    def strides(self) -> list[int]:
        packed = [math.prod(self.shape[n + 1 :]) * self.dtype.itemsize for n in range(self.ndim)]
        return packed if self.stride is None else [self.stride, *packed[1:]]

    @property
    def end(self) -> int:
        last = sum(
            (length - 1) * step for length, step in zip(self.shape, self.strides, strict=True)
        )
        return self.begin + last + self.dtype.itemsize if self.size else 0

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        """Fetch one range for each slice: its wanted rows, at their full width."""
        picks = [np.arange(length)[part] for length, part in zip(self.shape, key, strict=True)]
        shape, picks = [p.size for p in picks if p.ndim], [np.ravel(p) for p in picks]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        outer = max(self.ndim - 2, int(self.stride is not None))
        inner = [pick - pick.min() for pick in picks[outer:]]
        extent, steps = [int(pick.max()) + 1 for pick in inner], self.strides[outer:]
        length = sum((n - 1) * step for n, step in zip(extent, steps, strict=True))

        def fetch(index: tuple[int, ...]) -> np.ndarray:
            corner = (*index, *(pick.min() for pick in picks[outer:]))
            start = self.begin + sum(int(n) * s for n, s in zip(corner, self.strides, strict=True))
            data = self.location.read(start, start + length + self.dtype.itemsize)
            block = np.ndarray(extent, self.dtype.newbyteorder(">"), data, strides=steps)
            return np.array(block[np.ix_(*inner)], self.dtype)

        with ThreadPoolExecutor(_REQUESTS) as pool:
            return np.array(list(pool.map(fetch, product(*picks[:outer])))).reshape(shape)


class _Header:
    """Reads the header's items in turn. Counts take 8 bytes in CDF-5, and offsets in 2 and 5."""

    def __init__(self, location: Location) -> None:
        self._file, self._size = RangeFile(location), location.size()
        self.version = self._bytes(4)[3]

    def _bytes(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise ValueError("its header is incomplete")
        return (self._file.read(count + -count % 4) or b"")[:count]

    def number(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or (8 if self.version == 5 else 4)))

    def items(self) -> range:
        self.number(4)
        return range(self.number())

    def name(self) -> str:
        return self._bytes(self.number()).decode(errors="replace").rstrip("\0")

    def attrs(self) -> dict[str, Any]:
        return {self.name(): self._value() for _ in self.items()}

    def _value(self) -> Any:
        dtype = np.dtype(_TYPES[self.number(4)])
        if dtype.kind == "S":
            return self.name()
        data = self._bytes(self.number() * dtype.itemsize)
        values = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
        return values[0] if values.size == 1 else values


def open_classic(location: Location) -> xr.Dataset:
    """Return a file's variables, lazy and undecoded. One that is cut short is refused."""
    header = _Header(location)
    records, dims = header.number(), [(header.name(), header.number()) for _ in header.items()]
    attrs, found = header.attrs(), {}
    for _ in header.items():
        name, own = header.name(), [dims[header.number()] for _ in range(header.number())]
        described, dtype = header.attrs(), np.dtype(_TYPES[header.number(4)])
        header.number()  # The size, which overflows for large variables.
        begin, shape = header.number(4 if header.version == 1 else 8), [n for _, n in own]
        stride = math.prod(shape[1:]) * dtype.itemsize if shape[:1] == [0] else None
        stored = _Stored(location, tuple(n or records for n in shape), dtype, begin, stride)
        found[name] = [dim for dim, _ in own], stored, described
    sizes = [stored.stride for _, stored, _ in found.values() if stored.stride is not None]
    record = sum(n + -n % 4 for n in sizes) if len(sizes) > 1 else sum(sizes)
    variables, size = {}, location.size()
    for name, (names, stored, described) in found.items():
        stored = stored if stored.stride is None else replace(stored, stride=record)
        if stored.end > size:
            raise InputError(f"{location} is truncated. Copy or download it again.")
        strips = {"preferred_chunks": dict(zip(names[-1:], stored.shape[-1:], strict=True))}
        variables[name] = xr.Variable(names, indexing.LazilyIndexedArray(stored), described, strips)
    return xr.Dataset(variables, attrs=attrs)
