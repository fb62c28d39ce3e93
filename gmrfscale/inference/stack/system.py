"""A stack and a `SpaceTime` model as one linear system that any tile can build.

The unknowns are deviations from a start: the observed value where there is one, and otherwise the
mean. That keeps the large terms of precise observations out of the right-hand side.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.fitting.stack_mean import StackMean
from gmrfscale.kernels.random import stream
from gmrfscale.kernels.ziggurat import white_pixels
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.geometry import Region
from gmrfscale.models.slice_covariance import Whitener
from gmrfscale.models.spacetime import spatial_roots, spatial_terms
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.tiled.conjugate import ConjugateGradients, Couplings
from gmrfscale.windows import Window, split

_REACH = 2
# Single precision serves while the prior's largest eigenvalue is under this many times its least.
_SINGLE_CONDITION = 1e9
# And while both are this far inside its range.
_SINGLE_RANGE = 1e20
_NOISE_VALUES = 1 << 20
_NARROW, _PROBES = 0.5, 17


@dataclass(frozen=True, eq=False)
class StackSystem:
    """The `KroneckerSystem` of a posterior. `whiteners` are the roots of the three couplings."""

    stack: ObservedStack
    spatial: TwoScale
    whiteners: list[Whitener]
    mean: StackMean

    @property
    def couplings(self) -> Couplings:
        parts = [each.parts() for each in self.whiteners]
        width = max(int((banded.row - banded.col).max()) for banded, _ in parts)
        band = np.zeros((len(self.stack.slices), 2 * width + 1, len(parts)))
        for term, (banded, _) in enumerate(parts):
            band[banded.row, banded.col - banded.row + width, term] = banded.data
        owners = np.repeat(np.arange(len(parts)), [factors.shape[1] for _, factors in parts])
        return Couplings(
            band, np.ascontiguousarray(np.hstack([factors for _, factors in parts])), owners
        )

    @property
    def dtype(self) -> Any:
        """The type that is precise enough for draws and for the preconditioner."""
        waves = np.array([math.pi, math.pi / max(self.stack.geometry.shape)])
        largest, least = self.spatial.spectrum(waves, waves)
        fits = least > 1 / _SINGLE_RANGE and largest < min(_SINGLE_CONDITION * least, _SINGLE_RANGE)
        return np.float32 if fits and not self._narrow.any() else np.float64

    @cached_property
    def _narrow(self) -> np.ndarray:
        """Mark the rows that hold cells too narrow for the multigrid cycle."""
        cells, rows = self.stack.geometry.cells, self.stack.geometry.shape[0]
        if cells is None:
            return np.zeros(rows, bool)
        cols = np.unique(np.linspace(0, self.stack.geometry.shape[1] - 1, _PROBES).astype(int))
        _, width, height, *_ = np.concatenate(
            [cells.read(Window(0, rows, n, n + 1)) for n in cols], 2
        )
        aspect = width / height * math.sqrt(self.spatial.metric.down / self.spatial.metric.across)
        return (np.minimum(aspect, 1 / aspect) < _NARROW).any(axis=1)

    def solver(self, job: Job, tile: int) -> ConjugateGradients:
        grid = self.stack.geometry
        return ConjugateGradients.prepare(
            job, self, self.couplings, grid.shape, grid.wrap, _REACH, tile, self.dtype, self._narrow
        )

    def _around(self, window: Window) -> Region:
        grid = self.stack.geometry
        outer = window.grow(2 * _REACH, grid.shape, grid.wrap)
        return Region(grid, outer, self.stack.slices[0].domain.read(outer))

    def weights(self, window: Window) -> np.ndarray:
        _, precision, domain = self.stack.read(window)
        return np.where(domain, np.moveaxis(precision, -1, 0), np.inf)

    def terms(self, window: Window) -> tuple[Window, list[sp.csr_array]]:
        region = self._around(window)
        return region.window, spatial_terms(self.spatial, region)

    def data_rhs(self, window: Window, unknown: np.ndarray) -> np.ndarray:
        """Return the right-hand side whose solution is the posterior mean, less the start."""
        outer, terms = self.terms(window)
        start = np.nan_to_num(
            self.stack.read(outer).values - self.mean.read(self.stack.slices[0], outer)
        )
        start, rows = start.reshape(-1, len(unknown)), _rows(window, outer, unknown)
        push = sum(
            root.times(term[rows] @ start) for root, term in zip(self.whiteners, terms, strict=True)
        )
        return -np.asarray(push).T[unknown[:, unknown.any(axis=0)]][None]

    def noise_rhs(self, seed: int, draws: range, window: Window, unknown: np.ndarray) -> np.ndarray:
        """Return right-hand sides whose covariance is the posterior precision."""
        region, count = self._around(window), len(unknown)
        down, across = region.window.pixels(self.stack.geometry.shape[1])
        pixels = np.add.outer(down * self.stack.geometry.shape[1], across).ravel()
        rows = _rows(window, region.window, unknown)
        slices, places = np.nonzero(unknown[:, unknown.any(axis=0)])
        terms = [
            [_needed(sp.csr_array(root.T, dtype=self.dtype)[rows]) for root in roots]
            for roots in spatial_roots(self.spatial, region)
        ]
        noisy = any(data.typical_noise for data in self.stack.slices)
        scale = np.sqrt(self.weights(window)[unknown], dtype=self.dtype) if noisy else None

        def white(group: range, at: np.ndarray, *purpose: int | str) -> np.ndarray:
            keys = np.array([stream(seed, "stack", draw, *purpose) for draw in group], np.uint64)
            noise = np.empty((at.size, len(group), count), self.dtype)
            white_pixels(keys, pixels[at], noise)
            return noise.reshape(at.size, len(group) * count)

        def sides(group: range) -> np.ndarray:
            coloured = []
            for term, roots in enumerate(terms):
                spread = (root @ white(group, at, term, n) for n, (root, at) in enumerate(roots))
                coloured.append(
                    self.whiteners[term].colour(reduce(iadd, spread).reshape(-1, count))
                )
            cells = places * (len(group) * count) + slices + count * np.arange(len(group))[:, None]
            result = reduce(iadd, coloured).take(cells)
            return (
                result
                if scale is None
                else result + scale * white(group, rows, "noise").take(cells)
            )

        groups = split(draws, max(1, _NOISE_VALUES // (pixels.size * count)))
        return np.concatenate([sides(group) for group in groups])


def _needed(matrix: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Return a matrix without its empty columns, and the numbers of the others."""
    columns = np.flatnonzero(np.bincount(matrix.indices))
    return matrix[:, columns], columns


def _rows(window: Window, outer: Window, unknown: np.ndarray) -> np.ndarray:
    """Return the pixels of `window` that have an unknown, as flat positions in `outer`."""
    return np.arange(math.prod(outer.shape)).reshape(outer.shape)[window.within(outer)][
        unknown.any(axis=0)
    ]
