"""The halo method as a Dask graph: a task to solve each tile, and one to blend each result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.task_spec import List, Task, TaskRef

from gmrfscale.engine.graphs import ChunkReader, generated_array, generated_layer
from gmrfscale.engine.job import run_task
from gmrfscale.inference.halo.method import TileSolver
from gmrfscale.inference.halo.tiles import Fields, Overlap
from gmrfscale.inference.halo.window import Excerpt
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Index, Window


@dataclass(frozen=True)
class Inputs:
    """A slice with no pixels yet, and the (slices, rows, cols) Dask arrays that its fields need."""

    blank: ObservedSlice
    arrays: dict[str, ChunkReader]

    def task(self, numbers: Sequence[int], window: Window) -> Task:
        """Return a task, to nest in another, that gives these slices on a window."""
        parts: dict[str, Any] = {
            name: array.task(numbers, window) for name, array in self.arrays.items()
        }
        return Task(None, partial(_slices, self.blank, numbers, window), **parts)


def _slices(
    blank: ObservedSlice, numbers: Sequence[int], window: Window, **stacks: np.ndarray
) -> list[ObservedSlice]:
    def sources(n: int) -> dict[str, Any]:
        return {name: Excerpt(stack[n], window) for name, stack in stacks.items()}

    return [replace(blank, number=number, **sources(n)) for n, number in enumerate(numbers)]


def _solve_task(
    name: str, solvers: Sequence[TileSolver], inputs: Inputs, place: tuple[int, ...]
) -> Task:
    solver, index = solvers[place[0]], (place[1], place[2])
    slices = inputs.task(solver.numbers, solver.reads(index))
    return Task((name, *place), partial(run_task, partial(solver.solve, index)), slices)


@dataclass(frozen=True)
class _Results:
    """Makes the tasks of the result's chunks, each one slice of one tile.

    `homes` gives each slice's solver, its position there, and the raster's slice that observes it.
    """

    overlap: Overlap
    inputs: Inputs
    solved: str
    slice_shape: tuple[int, ...]
    homes: list[tuple[int, int, int]]

    def _locate(self, place: tuple[int, ...]) -> tuple[int, Index]:
        number = np.ravel_multi_index(place[:-2], self.slice_shape) if self.slice_shape else 0
        return int(number), (place[-2], place[-1])

    def blended(self, field: str, dtype: Any, name: str, place: tuple[int, ...]) -> Task:
        number, index = self._locate(place)
        group, position, _ = self.homes[number]
        tiles = List(*(TaskRef((self.solved, group, *at)) for at in self.overlap.sources(index)))
        work = partial(_blend, self.overlap, index, field, position, dtype, len(place))
        return Task((name, *place), work, tiles)

    def observed(self, name: str, place: tuple[int, ...]) -> Task:
        number, index = self._locate(place)
        window, source = self.overlap.tiling.window(index), self.homes[number][2]
        if source < 0:
            return Task((name, *place), np.zeros, (1,) * len(self.slice_shape) + window.shape, bool)
        work = partial(_observed, window, len(place))
        return Task((name, *place), work, self.inputs.task([source], window))


def _blend(
    overlap: Overlap,
    index: Index,
    field: str,
    position: int,
    dtype: Any,
    ndim: int,
    tiles: list[Fields],
) -> np.ndarray:
    own = [{name: stack[position] for name, stack in fields.items()} for fields in tiles]
    return np.array(overlap.blend(index, field, own), dtype, ndmin=ndim)


def _observed(window: Window, ndim: int, slices: list[ObservedSlice]) -> np.ndarray:
    return np.array(slices[0].observed(window), ndmin=ndim)


def lazy_results(
    solvers: Sequence[TileSolver], inputs: Inputs, slice_shape: tuple[int, ...]
) -> dict[str, dask.array.Array]:
    """Return each field, and `observed`, as (*slice_shape, rows, cols). Nothing is computed."""
    overlap, dtype = solvers[0].overlap, solvers[0].dtype
    read = [reader.array for reader in inputs.arrays.values()]
    token = tokenize(
        solvers, inputs.blank, list(inputs.arrays), [a.name for a in read], slice_shape
    )
    counts, solved = (len(solvers), *overlap.tiling.counts), f"solve-{token}"
    solves = generated_layer(solved, counts, partial(_solve_task, solved, solvers, inputs), read)
    homes = [(g, at, n) for g, each in enumerate(solvers) for at, n in enumerate(each.sources)]
    results = _Results(overlap, inputs, solved, slice_shape, homes)
    chunks = (*((1,) * length for length in slice_shape), *overlap.tiling.chunks)
    arrays = {}
    for field in solvers[0].fields:
        make = partial(results.blended, field, dtype, name := f"{field}-{token}")
        arrays[field] = generated_array(name, chunks, dtype, make, [solves])
    make = partial(results.observed, name := f"observed-{token}")
    return arrays | {"observed": generated_array(name, chunks, bool, make, read)}
