"""Dask graphs whose tasks are made on demand, so that a window of a huge array costs little."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, product
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import List, Task, TaskRef

from gmrfscale.windows import Window

MakeTask = Callable[[tuple[int, ...]], Task]


class GeneratedLayer(Layer):
    """The tasks ``make(place)`` for every place in a grid. A `costly` one must not run twice."""

    has_legacy_tasks = False

    def __init__(self, name: str, counts: tuple[int, ...], make: MakeTask, costly: bool) -> None:
        super().__init__()
        self.name, self.counts, self.make, self.costly = name, counts, make, costly

    def __contains__(self, key: object) -> bool:
        if not (
            isinstance(key, tuple) and len(key) == len(self.counts) + 1 and key[0] == self.name
        ):
            return False
        return all(0 <= at < count for at, count in zip(key[1:], self.counts, strict=True))

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        return self.make(key[1:])

    def __iter__(self) -> Iterator[Any]:
        return product([self.name], *map(range, self.counts))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return self.keys()

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> tuple[Layer, Any]:
        tasks = {key: self.make(key[1:]) for key in keys if key in self}
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs


class Stage(NamedTuple):
    """A named layer, and the whole graph that ends in it."""

    name: str
    dask: HighLevelGraph


def generated_layer(
    name: str, counts: tuple[int, ...], make: MakeTask, needs: Sequence[Any], *, costly: bool = True
) -> Stage:
    """Return a layer whose tasks depend on `needs`, which are Dask arrays or other such layers."""
    graph = HighLevelGraph.merge(*(each.dask for each in needs))
    layers = {**graph.layers, name: GeneratedLayer(name, counts, make, costly)}
    return Stage(
        name, HighLevelGraph(layers, {**graph.dependencies, name: {n.name for n in needs}})
    )


def generated_array(
    name: str, chunks: tuple[Any, ...], dtype: Any, make: MakeTask, needs: Sequence[Any]
) -> dask.array.Array:
    """Return the array whose chunks are the tasks ``make(place)``."""
    stage = generated_layer(name, tuple(map(len, chunks)), make, needs, costly=False)
    return dask.array.Array(stage.dask, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def is_costly(array: Any) -> bool:
    """Return whether an array's chunks share tasks that must not be repeated for each."""
    layers = getattr(getattr(array, "dask", None), "layers", {})
    return any(getattr(layer, "costly", False) for layer in layers.values())


class ChunkReader:
    """Makes tasks that cut windows from a (slices, rows, cols) Dask array with any chunks."""

    def __init__(self, array: dask.array.Array) -> None:
        self.array = array
        self._edges = [[0, *accumulate(sizes)] for sizes in array.chunks]

    def task(self, numbers: Sequence[int], window: Window) -> Task:
        """Return a task to nest in another. One slice serves for all, and columns wrap around."""
        depth = [self._spans(0, n, n + 1)[0] for n in numbers]
        rows, cols = self._spans(1, window.top, window.bottom), self._spans(2, *window[2:])
        pieces = list(product(depth, rows, cols))
        chunks = List(*(TaskRef((self.array.name, *(at for at, _ in piece))) for piece in pieces))
        cuts = [tuple(cut for _, cut in piece) for piece in pieces]
        return Task(None, partial(_join, cuts, (len(depth), len(rows), len(cols))), chunks)

    def _spans(self, axis: int, start: int, stop: int) -> list[tuple[int, slice]]:
        """Return the chunks that a range crosses along one axis, and its part of each."""
        edges, spans = self._edges[axis], []
        while start < stop:
            inside = start % edges[-1]
            chunk = bisect_right(edges, inside) - 1
            length = min(stop - start, edges[chunk + 1] - inside)
            spans.append((chunk, slice(inside - edges[chunk], inside - edges[chunk] + length)))
            start += length
        return spans


def _join(cuts: list[Any], counts: tuple[int, int, int], chunks: list[Any]) -> np.ndarray:
    parts = (np.asarray(chunk[cut]) for chunk, cut in zip(chunks, cuts, strict=True))
    depth, rows, cols = map(range, counts)
    return np.block([[[next(parts) for _ in cols] for _ in rows] for _ in depth])
