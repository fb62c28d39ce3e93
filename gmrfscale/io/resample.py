"""Resampling from one grid to another, tile by tile.

Each target pixel looks up its position in the source, which serves any pair of CRSs, either
convention of longitude and uneven coordinates alike.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gmrfscale.errors import InputError
from gmrfscale.io.grid import Grid
from gmrfscale.windows import Tiling, Window

_PROBES = 9
_TILE_VALUES = 1 << 22


def _positions(source: Grid, target: Grid, rows: Any, columns: Any) -> tuple[Any, Any]:
    return source.locate(*target.place(rows, columns))


def _lattice(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.linspace(0, length - 1, min(length, 65)) for length in grid.shape)
    return rows[:, None], columns[None, :]


def same_pixels(source: Grid, target: Grid) -> bool:
    """Return whether two grids coincide to a hundredth of a pixel."""
    if source.shape != target.shape:
        return False
    probes = [np.append(axis, axis.max() + 0.4) for axis in _lattice(target)]
    wanted = probes[0][:, None], probes[1][None, :]
    found = _positions(source, target, *wanted)
    return all((np.abs(a - b) < 0.01).all() for a, b in zip(found, wanted, strict=True))


def coverage(source: Grid, target: Grid) -> float:
    """Return roughly the share of the target that the source covers."""
    return float(np.mean(source.covers(*_positions(source, target, *_lattice(target)))))


def _fineness(source: Grid, target: Grid) -> tuple[int, int]:
    """Return how many source pixels a target pixel spans, down and across."""
    rows, columns = _lattice(target)
    here = _positions(source, target, rows, columns)
    spans = []
    for down, across in ((0.25, 0), (0, 0.25)):
        there = _positions(source, target, rows + down, columns + across)
        steps = 4 * np.hypot(there[0] - here[0], there[1] - here[1])
        steps = steps[np.isfinite(steps)]
        spans.append(max(1, round(float(np.median(steps)))) if steps.size else 1)
    return spans[0], spans[1]


@dataclass(frozen=True)
class _Sampler:
    """Computes a target window from the source's `rows` and `columns`, held in `values`."""

    source: Grid
    target: Grid
    bilinear: bool
    samples: tuple[int, int]

    def __call__(self, window: Window, rows: Any, columns: Any, values: Any) -> np.ndarray:
        values = np.block(values) if isinstance(values, list) else values
        down, across = (
            (np.arange(start * count, stop * count) + 0.5) / count - 0.5
            for (start, stop), count in zip((window[:2], window[2:]), self.samples, strict=True)
        )
        at = _positions(self.source, self.target, down[:, None], across[None, :])
        inside = self.source.covers(*at)
        row, column = (np.nan_to_num(position) for position in at)
        pick = partial(self._pick, values, rows, columns)
        if self.bilinear:
            result = _blend(pick, row, column).astype(values.dtype)
        else:
            result = pick(_nearest(row), _nearest(column))
        np.copyto(result, np.nan, where=~inside)
        return result if self.samples == (1, 1) else _block_means(result, self.samples)

    def _pick(self, values: Any, rows: Any, columns: Any, row: Any, column: Any) -> np.ndarray:
        if self.source.wraps:
            column = column % self.source.shape[1]
        row = np.searchsorted(rows, row).clip(max=len(rows) - 1)
        return values[:, row, np.searchsorted(columns, column).clip(max=len(columns) - 1)]


def _nearest(position: np.ndarray) -> np.ndarray:
    return np.floor(position + (0.5 + 1e-7)).astype(np.int64)


def _blend(pick: Any, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Interpolate between the neighbours that have values, where the nearest one has."""
    top, left = np.floor(row).astype(np.int64), np.floor(column).astype(np.int64)
    total, weights = 0.0, 0.0
    for down, across in product((0, 1), repeat=2):
        corner = pick(top + down, left + across)
        weight = (1 - np.abs(row - top - down)) * (1 - np.abs(column - left - across))
        weight = weight * ~np.isnan(corner)
        total, weights = total + weight * np.nan_to_num(corner), weights + weight
    absent = np.isnan(pick(_nearest(row), _nearest(column)))
    return np.where(absent, np.nan, total / np.maximum(weights, 1e-12))


def _block_means(values: np.ndarray, samples: tuple[int, int]) -> np.ndarray:
    slices, rows, _ = values.shape
    blocks = values.reshape(slices, rows // samples[0], samples[0], -1, samples[1])
    with np.errstate(invalid="ignore"):
        means = np.nansum(blocks, (2, 4), np.float64) / (~np.isnan(blocks)).sum((2, 4))
    return means.astype(values.dtype)


def _needed_chunks(
    positions: np.ndarray, edges: np.ndarray, wraps: bool, irregular: bool
) -> list[int]:
    """Return the chunks along one source axis that a tile's probes, and points between, touch."""
    length = edges[-1]
    known = positions[np.isfinite(positions)]
    if known.size == 0 and not irregular:
        return []
    if known.size < positions.size or irregular:
        return list(range(len(edges) - 1))  # The projection ends here, so probes prove nothing.
    if wraps:
        known = known[0] + (known - known[0] + length / 2) % length - length / 2
    margin = 2 + np.ptp(known) / (4 * _PROBES)
    low, high = known.min() - margin, known.max() + margin
    touched = np.zeros(len(edges) - 1, bool)
    for turn in (-length, 0, length) if wraps else (0,):
        touched |= (edges[:-1] + turn <= high) & (edges[1:] + turn > low)
    return np.flatnonzero(touched).tolist()


def _sample_chunks(sampler: _Sampler, window: Window, spans: Any, *chunks: Any) -> np.ndarray:
    rows, columns = (np.concatenate([np.arange(*span) for span in axis]) for axis in spans)
    width = len(spans[1])
    nested = [list(chunks[start : start + width]) for start in range(0, len(chunks), width)]
    return sampler(window, rows, columns, nested)


def _lazy(values: Any, sampler: _Sampler, tiling: Tiling) -> Any:
    name = f"resample-{tokenize(values.name, sampler, tiling)}"
    edges = [np.cumsum((0, *chunks)) for chunks in values.chunks[1:]]
    steps = np.linspace(0, 1, _PROBES)
    graph: dict[Any, Any] = {}
    meshed = bool(sampler.source.mesh or sampler.target.mesh)
    for i in range(tiling.counts[0]):
        windows = [tiling.window((i, j)) for j in range(tiling.counts[1])]
        down = windows[0].top - 0.5 + windows[0].shape[0] * steps[:, None]
        across = np.array([w.left - 0.5 + w.shape[1] * steps for w in windows])[:, None, :]
        at = np.broadcast_arrays(*_positions(sampler.source, sampler.target, down, across))
        for j, window in enumerate(windows):
            needed = [
                _needed_chunks(
                    at[axis][j], edges[axis], bool(axis) and sampler.source.wraps, meshed
                )
                for axis in (0, 1)
            ]
            spans = [[edges[axis][n : n + 2].tolist() for n in needed[axis]] for axis in (0, 1)]
            for k, slices in enumerate(values.chunks[0]):
                task = partial(_sample_chunks, sampler, window, spans)
                keys = [(values.name, k, *index) for index in product(*needed)]
                empty = partial(np.full, (slices, *window.shape), np.nan, values.dtype)
                graph[name, k, i, j] = (task, *keys) if keys else (empty,)
    tasks = HighLevelGraph.from_collections(name, graph, dependencies=[values])
    return dask.array.Array(tasks, name, (values.chunks[0], *tiling.chunks), values.dtype)


def resample(values: Any, source: Grid, target: Grid, method: str, what: str) -> Any:
    """Return (slices, rows, columns) floats on the target grid, NaN outside the source."""
    if same_pixels(source, target):
        return values
    if coverage(source, target) == 0 and coverage(target, source) == 0:
        raise InputError(
            f"{what} does not overlap the raster. Check that it is of the same place, "
            "and that both have the right CRS."
        )
    fineness = _fineness(source, target)
    samples = fineness if method == "average" else (1, 1)
    bare = (replace(grid, coords={}) for grid in (source, target))
    sampler = _Sampler(next(bare), next(bare), method == "bilinear", samples)
    slices = len(values) if isinstance(values, np.ndarray) else max(values.chunks[0])
    size = 1024
    while size > 16 and slices * size**2 * fineness[0] * fineness[1] > _TILE_VALUES:
        size //= 2
    tiling = Tiling(target.shape, size)
    if not isinstance(values, np.ndarray):
        return _lazy(values, sampler, tiling)
    result = np.empty((len(values), *target.shape), values.dtype)
    rows, columns = (np.arange(length) for length in source.shape)
    for window in map(tiling.window, tiling.indices()):
        result[(..., *window.slices)] = sampler(window, rows, columns, values)
    return result
