"""A bounded sample of a raster, on which parameters are fitted. It never depends on the tiling."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import ClassLikelihood, Image
from gmrfscale.solvers.potts import Lattice, edge_strengths, typical_steps
from gmrfscale.windows import Index, Tiling, Window

CELL = 16
_POINTS, _POINT_CELLS = 3000, 128
_MOST_VALUES = 1 << 23
_BLOCK_VALUES = 1 << 22


@contextmanager
def reproducibly() -> Iterator[None]:
    """Fit on one thread: the order of a library's sums depends on how many it has."""
    with threadpool_limits(1):
        yield


def blocks(image: Image) -> Tiling:
    """Return the blocks over which statistics are gathered, whatever the tile size."""
    size = 1024
    while size > 64 and size * size * image.slices > _BLOCK_VALUES:
        size //= 2
    return Tiling(image.shape, size)


def lowest(rows: np.ndarray, count: int) -> np.ndarray:
    """Keep the rows with the lowest lots, which are in the first column: a uniform sample."""
    return rows[np.argsort(rows[:, 0], kind="stable")[:count]]


@dataclass(frozen=True)
class Budget:
    """How many `pixels` to sample, as cells with a `margin` of context."""

    pixels: int
    margin: int

    @classmethod
    def of(cls, pixels: int, margin: int, depth: int) -> "Budget":
        return cls(min(pixels, _MOST_VALUES // depth), margin)

    @property
    def side(self) -> int:
        return CELL + 2 * self.margin

    @property
    def cells(self) -> int:
        return max(1, self.pixels // self.side**2)


@dataclass(frozen=True, eq=False)
class Patches:
    """Windows side by side in one image, with a column outside the field between them.

    `core` marks the cells, which have their context. `places` holds each pixel's row and column.
    """

    values: np.ndarray
    inside: np.ndarray
    core: np.ndarray
    places: np.ndarray
    guide: np.ndarray | None
    whole: bool

    @cached_property
    def steps(self) -> np.ndarray | None:
        return None if self.guide is None else typical_steps(self.guide)

    def lattice(self, neighbours: int) -> Lattice:
        if self.guide is None or self.steps is None:
            return Lattice(neighbours)
        return Lattice(neighbours, edge_strengths(self.guide, self.steps, neighbours))

    def points(self) -> np.ndarray:
        """Return the rows and columns of a sample of the core, which lies in few cells."""
        places, random = self.places[:, self.core].T, np.random.default_rng(0)
        if not self.whole:
            cell = np.unique(places // CELL, axis=0, return_inverse=True)[1].ravel()
            places = places[random.permutation(cell.max() + 1)[cell] < _POINT_CELLS]
        return places[np.sort(random.permutation(len(places))[:_POINTS])]

    def weights(self, likelihood: ClassLikelihood) -> np.ndarray:
        """Return the weights of the pixels that have data, and 0 for the others."""
        return likelihood(self.values.copy()) * self.inside


def _read_patch(image: Image, window: Window) -> list[Any]:
    return [image.read(window)[0], image.guide and image.guide.read(window)]


def read_patches(job: Job, image: Image, corners: np.ndarray, budget: Budget) -> Patches:
    """Read the cells with these top left corners, or the whole raster if the budget allows."""
    whole = Window(0, image.shape[0], 0, image.shape[1])
    cells = [whole]
    if math.prod(image.shape) > budget.pixels:
        chosen = sorted(corners[: budget.cells].astype(int).tolist())
        cells = [Window(r, r + CELL, c, c + CELL).overlap(whole) for r, c in chosen]
    windows = [cell.grow(budget.margin, image.shape) for cell in cells]
    parts = job.map("patches", partial(_read_patch, image), windows, batch=32)
    height = max(window.shape[0] for window in windows)

    def join(images: list[np.ndarray], fill: Any) -> np.ndarray:
        pads = [((0, 0), (0, height - each.shape[1]), (0, 1)) for each in images]
        padded = [np.pad(i, p, constant_values=fill) for i, p in zip(images, pads, strict=True)]
        return np.ascontiguousarray(np.concatenate(padded, axis=2)[..., :-1])

    cores = [np.zeros((1, *window.shape), bool) for window in windows]
    for core, cell, window in zip(cores, cells, windows, strict=True):
        core[0][cell.within(window)] = True
    values = join([part[0] for part in parts], np.nan)
    guide = None if image.guide is None else join([part[1] for part in parts], np.nan)
    places = join([np.mgrid[window.slices] for window in windows], -1)
    inside = ~np.isnan(values).all(axis=0)
    return Patches(values, inside, join(cores, False)[0] & inside, places, guide, cells == [whole])


def _moments(values: np.ndarray) -> list[np.ndarray]:
    """Return, over the pixels that have both bands i and j: their count, band i's mean, and the
    sum of the products of deviations."""
    flat = values.reshape(len(values), -1).astype(float)
    present = ~np.isnan(flat)
    # Shifting by a value of the band keeps a constant band's variance at exactly 0.
    shift = np.nan_to_num(flat[np.arange(len(flat)), present.argmax(axis=1)])[:, None]
    flat -= shift
    if present.all():
        counts, sums = np.full((len(flat),) * 2, float(flat.shape[1])), flat.sum(1, keepdims=True)
    else:
        flat[~present] = 0
        marks = present.astype(float)
        counts, sums = marks @ marks.T, flat @ marks.T
    means = sums / np.maximum(counts, 1)
    return [counts, means + shift, flat @ flat.T - counts * means * means.T]


def _merge_moments(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    counts = first[0] + second[0]
    share, step = second[0] / np.maximum(counts, 1), second[1] - first[1]
    means = np.where(first[0] > 0, first[1] + share * step, second[1])
    return [counts, means, first[2] + second[2] + first[0] * share * step * step.T]


def _sample_block(image: Image, cells: int, moments: bool, index: Index) -> list[Any]:
    window = blocks(image).window(index)
    values = image.read(window)[0]
    seen = ~np.isnan(values).all(axis=0)
    for axis in (1, 0):
        seen = np.logical_or.reduceat(seen, np.arange(0, seen.shape[axis], CELL), axis)
    corners = np.argwhere(seen) * CELL + (window.top, window.left)
    lots = np.random.default_rng(index).random(len(corners))
    return [lowest(np.column_stack([lots, corners]), cells), _moments(values) if moments else None]


def sample_patches(
    job: Job, image: Image, budget: Budget, *, moments: bool = False
) -> tuple[Patches, list[np.ndarray]]:
    """Sample the cells that have data, and if asked stream the bands' moments (see `_moments`)."""

    def merge(first: list[Any], second: list[Any]) -> list[Any]:
        cells = lowest(np.vstack([first[0], second[0]]), budget.cells)
        return [cells, _merge_moments(first[1], second[1]) if moments else None]

    task = partial(_sample_block, image, budget.cells, moments)
    cells, found = job.fold("sample", task, blocks(image).indices(), merge)
    if not len(cells):
        raise no_data(image)
    return read_patches(job, image, cells[:, 1:], budget), found


def no_data(image: Image) -> InputError:
    where = "" if image.domain is None else " inside the domain"
    return InputError(f"The raster has no data{where}. Check its nodata value and any mask.")
