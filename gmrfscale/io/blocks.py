"""An array cut into blocks that can each be computed alone, by any worker."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import dask.array
import numpy as np
from dask.core import get_dependencies
from dask.local import get_sync

from gmrfscale.engine.graphs import is_costly
from gmrfscale.engine.job import Job
from gmrfscale.engine.sharing import reach_test
from gmrfscale.engine.sources import Source
from gmrfscale.windows import Tiling, Window

_BLOCK_BYTES = 64 << 20
_CULLED_TOGETHER = 256


@dataclass(frozen=True)
class Block:
    """The values at `region` of an array."""

    region: tuple[slice, ...]
    compute: Callable[[], np.ndarray]


def _assemble(graph: dict[Any, Any], keys: list[Any], counts: list[int], cut: Any) -> np.ndarray:
    chunks = get_sync(graph, keys)
    if len(chunks) == 1:
        return np.asarray(chunks[0])[cut]
    width = counts[-1]
    return np.block([list(chunks[n : n + width]) for n in range(0, len(chunks), width)])[cut]


def _needed(graph: dict[Any, Any], keys: list[Any]) -> dict[Any, Any]:
    found, waiting = {}, list(keys)
    while waiting:
        if (key := waiting.pop()) not in found:
            found[key] = graph[key]
            waiting.extend(get_dependencies(graph, key))
    return found


def _separable(array: Any) -> bool:
    """Return whether computing the chunks one by one repeats little work, and needs no cluster."""
    if "distributed" in sys.modules and sys.modules["distributed"].futures_of(array):
        return False
    key = (array.name, *(count // 2 for count in array.numblocks))
    return bool(len(array.dask.cull({key})) * array.npartitions <= 8 * len(array.dask))


def computed_together(arrays: list[Any], job: Job) -> list[Any]:
    """Return (..., rows, columns) arrays, of which those that share costly tasks have been staged.

    A writer takes one block of one array at a time, and so would repeat those tasks.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    for number, array in enumerate(arrays):
        if is_costly(array):
            groups.setdefault(array.shape, []).append(number)
    arrays = list(arrays)
    for shape, numbers in groups.items():
        stack = np.stack([arrays[number] for number in numbers], axis=-3)
        sources = job.stage_slices(f"computed-{numbers[0]}", stack.reshape(-1, *stack.shape[-3:]))
        for place, number in enumerate(numbers):
            tiling, dtype = Tiling((shape[-2], shape[-1]), 512), arrays[number].dtype
            readers = (partial(_plane, source, place, dtype) for source in sources)
            slices = [job.result(read, tiling, dtype, lazy=True) for read in readers]
            arrays[number] = np.stack(slices).reshape(shape)
    return arrays


def _plane(source: Source, number: int, dtype: Any, window: Window) -> np.ndarray:
    return source.read(window)[number].astype(dtype, copy=False)


def _chunks(values: Any) -> tuple[tuple[int, ...], ...]:
    return getattr(values, "chunks", None) or dask.array.core.normalize_chunks(
        (*(1 for _ in values.shape[:-2]), 1024, 1024), values.shape
    )


def block_side(values: Any) -> int:
    """Return the side of a square, through all the slices of a chunk, that is of a fair size."""
    side, pixel_bytes = 512, math.prod(map(max, _chunks(values)[:-2])) * values.dtype.itemsize
    while side > 64 and pixel_bytes * side**2 > _BLOCK_BYTES:
        side //= 2
    return side


class Blocks(Sequence[Block]):
    """The blocks of a (..., rows, columns) array, each made of whole `chunk`s of a stored copy.

    A block carries its own part of the Dask graph, so no scheduler sees the whole of it.
    `unit` fixes the side of a chunk. `slices` are the blocks' regions before the last two axes.
    """

    def __init__(self, values: Any, job: Job, name: str, unit: int | None = None) -> None:
        lazy = not isinstance(values, np.ndarray)
        if lazy and not (_separable(values) and reach_test(job.executor, values)()):
            source, tiling = job.stage(name, values), Tiling(values.shape[-2:], 512)
            values = job.result(source.read, tiling, values.dtype, values.shape[:-2], lazy=True)
        self._values = values
        chunks = _chunks(values)
        self._edges = [np.cumsum((0, *sizes)) for sizes in chunks]
        self.chunk = tuple(unit or _stored_length(n, block_side(values)) for n in chunks[-2:])
        spans = [list(pairwise(edges.tolist())) for edges in self._edges[:-2]]
        self.slices = [tuple(slice(*span) for span in part) for part in product(*spans)]
        for sizes, chunk in zip(chunks[-2:], self.chunk, strict=True):
            step, length = math.ceil(max(sizes) / chunk) * chunk, sum(sizes)
            spans.append([(start, min(start + step, length)) for start in range(0, length, step)])
        self._spans = spans
        self._group: tuple[int, dict[Any, Any]] = (-1, {})

    def __len__(self) -> int:
        return math.prod(map(len, self._spans))

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return [self[n] for n in range(len(self))[number]]
        region = self._region(range(len(self))[number])
        if isinstance(self._values, np.ndarray):
            return Block(region, partial(np.asarray, self._values[region]))
        touched, keys = self._touched(region), self._keys(region)
        cut = tuple(
            slice(part.start - edges[chunks[0]], part.stop - edges[chunks[0]])
            for part, edges, chunks in zip(region, self._edges, touched, strict=True)
        )
        graph = _needed(self._graph_near(number), keys)
        return Block(region, partial(_assemble, graph, keys, list(map(len, touched)), cut))

    def reporting(self, job: Job, name: str) -> Iterator[Block]:
        """Yield the blocks to a writer on the client, showing its progress."""
        with job.progress.track(job.key(name), len(self)) as advance:
            for number in range(len(self)):
                yield self[number]
                advance(1)

    def _region(self, number: int) -> tuple[slice, ...]:
        index = np.unravel_index(number, list(map(len, self._spans)))
        return tuple(slice(*spans[n]) for spans, n in zip(self._spans, index, strict=True))

    def _touched(self, region: tuple[slice, ...]) -> list[range]:
        return [
            range(edges.searchsorted(part.start, "right") - 1, edges.searchsorted(part.stop))
            for part, edges in zip(region, self._edges, strict=True)
        ]

    def _keys(self, region: tuple[slice, ...]) -> list[Any]:
        return [(self._values.name, *index) for index in product(*self._touched(region))]

    def _graph_near(self, number: int) -> dict[Any, Any]:
        # Culling has a cost that grows with the whole graph, so neighbouring blocks share it.
        first = number - number % _CULLED_TOGETHER
        if self._group[0] != first:
            numbers = range(first, min(first + _CULLED_TOGETHER, len(self)))
            keys = {key for n in numbers for key in self._keys(self._region(n))}
            self._group = first, dict(self._values.dask.cull(keys))
        return self._group[1]


def _stored_length(sizes: tuple[int, ...], side: int) -> int:
    """Store chunks as they are computed if they are regular and of a fair size."""
    regular = set(sizes[:-1]) <= {sizes[0]} and sizes[-1] <= sizes[0]
    return sizes[0] if regular and side <= sizes[0] <= 2048 else min(side, sum(sizes))
