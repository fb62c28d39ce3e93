"""Counts with their exposures or trials: checking them, and reading them by window."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from operator import add
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError, check_count, check_number, unboxed
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.resample import same_pixels
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.observations.linear import aligned_slices, staged_slices
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, block_windows


@dataclass(frozen=True)
class Counts:
    """The `values` of a slice of counts, with their exposures or trials. Size 0 is unobserved."""

    likelihood: CountLikelihood
    counts: Source
    sizes: Source

    def given(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts and the sizes as the user gave them."""
        return self.counts.read(window).astype(float), self.sizes.read(window).astype(float)

    def read(self, window: Window) -> np.ndarray:
        counts, sizes = self.given(window)
        return np.where((sizes == 0) & (counts == 0), np.nan, counts)


def counts_of(data: ObservedSlice) -> Counts:
    assert isinstance(data.values, Counts)
    return data.values


def read_counts(data: ObservedSlice, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return a window's counts and sizes, both NaN where nothing is observed."""
    counts, sizes = counts_of(data).given(window)
    seen = np.isfinite(counts) & (sizes > 0) & data.domain.read(window)
    return np.where(seen, counts, np.nan), np.where(seen, sizes, np.nan)


@dataclass(frozen=True)
class CountModel:
    """A likelihood, and its sizes as a number or on the raster's grid, not yet read."""

    likelihood: CountLikelihood
    sizes: Any

    @classmethod
    def of(cls, likelihood: CountLikelihood, sizes: Any, raster: Raster) -> "CountModel":
        return cls(likelihood, _sizes(likelihood.size_name, sizes, raster))

    def attach(self, job: Job, slices: list[ObservedSlice]) -> list[ObservedSlice]:
        """Return the slices with `Counts` as their values."""
        sizes = staged_slices(job, "sizes", self.sizes, len(slices))
        return [
            replace(d, values=Counts(self.likelihood, d.values, sizes[d.number])) for d in slices
        ]


def _sizes(name: str, given: Any, raster: Raster) -> Any:
    if given is None:
        return 1.0
    if isinstance(given := unboxed(given), Real):
        number = check_number(name, given, above=0)
        whole = int(number) if number.is_integer() else number
        return float(check_count(name, whole)) if name == "trials" else number
    grid = as_raster(given).grid
    placed = grid.transform is not None and raster.grid.transform is not None
    if placed and not same_pixels(grid, raster.grid):
        raise InputError(
            f"The {name} raster is not on the grid of the counts, and resampling would change its "
            "totals. Sum it onto that grid first."
        )
    return aligned_slices(given, raster, f"The {name} raster")


def binned_counts(data: ObservedSlice, window: Window) -> np.ndarray:
    """Return a window's counts and sizes, with those of points added to their nearest pixels."""
    sums = np.nan_to_num(read_counts(data, window))
    for operator in data.operators:
        for part, pixels, *found in data.anchored(operator, window):
            added = [np.bincount(pixels, each, math.prod(part.shape)) for each in found]
            sums[(..., *part.within(window))] += np.reshape(added, (2, *part.shape))
    return sums


def totals(job: Job, data: ObservedSlice) -> np.ndarray:
    """Return the sum of the counts and that of the sizes, and refuse impossible ones."""
    found = job.fold("totals", partial(_tally, data), block_windows(data.shape), add, batch=4)
    counts_of(data).likelihood.refuse(found[2:], "pixels")
    return found[:2]


def _tally(data: ObservedSlice, window: Window) -> np.ndarray:
    source = counts_of(data)
    counts, sizes = source.given(window)
    given = np.isfinite(counts) & data.domain.read(window)
    faults = source.likelihood.faults(counts[given], sizes[given])
    return np.array([*binned_counts(data, window).sum(axis=(1, 2)), *faults])


def uniform(likelihood: CountLikelihood, count: float, size: float) -> str | None:
    """Say what is wrong if the counts have no finite level: all are 0, or all trials succeed."""
    if count == 0:
        return "Every count is 0"
    full = likelihood.size_name == "trials" and count == size
    return "Every trial is a success" if full else None
