"""The Laplace approximation over a whole raster: Newton steps, each of them a Gaussian fill."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source, StoredArray
from gmrfscale.errors import InputError
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.exact import Batch, Drawer, Exact
from gmrfscale.inference.gaussian.posterior import condition
from gmrfscale.inference.slices import Estimate
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.counts import binned_counts, counts_of, read_counts, totals, uniform
from gmrfscale.observations.slices import ObservationOperator, ObservedSlice
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import BLOCK, Index, Tiling, Window

# Convergence is quadratic: a step this short leaves about its square, and the last solve follows.
TOLERANCE = 0.01
MAX_STEPS = 50
# The start pools counts by a Gaussian of this sd in pixels, and trusts them up to this much.
_POOLING, _MOST_WEIGHT = 3, 20.0


@dataclass(frozen=True)
class _Expansion:
    """The Gaussian pseudo-observations of counts at `point`, or with `noise` their sd.

    With no point, each count is expanded about its own value, shrunk towards that of the counts
    around it by this `weight` of information, and that towards the mean `level`.
    """

    data: ObservedSlice
    point: Source | None
    level: float
    weight: float
    noise: bool = False

    def latent(self, window: Window) -> np.ndarray:
        if self.point is not None:
            return self.point.read(window)
        likelihood, radius = counts_of(self.data).likelihood, 3 * _POOLING
        around = window.grow(radius, self.data.shape, self.data.wrap)
        given, inner = np.array(read_counts(self.data, around)), (..., *window.within(around))
        means = gaussian_filter(
            np.nan_to_num(given), _POOLING, mode="constant", radius=radius, axes=(1, 2)
        )
        counts, sizes = 4 * np.pi * _POOLING**2 * means[inner]
        local = likelihood.start(counts, sizes, self.level)
        return likelihood.start(given[inner][0], given[inner][1], local, self.weight)

    def read(self, window: Window) -> np.ndarray:
        likelihood = counts_of(self.data).likelihood
        values, weight = likelihood.expand(*read_counts(self.data, window), self.latent(window))
        return weight**-0.5 if self.noise else values

    @property
    def gaussian(self) -> ObservedSlice:
        link = counts_of(self.data).likelihood.link
        operators = tuple(_ExpandedPoints(each, self) for each in self.data.operators)
        noise = replace(self, noise=True)
        return replace(self.data, values=self, noise=noise, link=link, operators=operators)


@dataclass(frozen=True)
class _ExpandedPoints:
    """The observation operator of counts at points, as Gaussian observations about a field."""

    counts: ObservationOperator
    about: _Expansion
    reach: int = 1
    noise: Source | None = None

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        found, point = self.counts.readings(window, domain), self.about.point
        likelihood, given = (
            counts_of(self.about.data).likelihood,
            (found.values[0], found.precision),
        )
        if point is None:
            latent = likelihood.start(*given, self.about.level)
        else:
            latent = found.operator @ np.nan_to_num(point.read(window)).ravel()
        values, precision = likelihood.expand(*given, latent)
        return replace(found, values=values[None], precision=precision)


def _advance(expansion: _Expansion, mean: Reader, after: StoredArray, index: Index) -> float:
    """Store a tile's next point; return the longest step at an observed pixel."""
    window, data = after.tiling.window(index), expansion.data
    before, target = expansion.latent(window), mean(window)
    # The first step has no pixel to start from where there are only points.
    new = np.isnan(before)
    after.write(index, np.where(new, target, counts_of(data).likelihood.step(before, target)))
    lengths = np.where(new, np.inf, np.abs(target - before))
    return float(lengths[binned_counts(data, window)[1] > 0].max(initial=0))


@dataclass(frozen=True)
class Laplace:
    """The `Estimator` for counts. Newton's method begins at the latent field `start`, if given."""

    prior: Prior
    tile: int
    start: Source | None = None

    def solve(self, job: Job, data: ObservedSlice, model: GaussianModel) -> Estimate:
        gaussian, more = self.approximate(job, data, model)
        fields, record = Exact(self.prior, self.tile, True).solve(job, gaussian, model)
        return Estimate(fields, joined(record, more))

    def batches(
        self,
        drawer: Drawer,
        job: Job,
        data: ObservedSlice,
        model: GaussianModel,
        record: dict[str, Any],
    ) -> Iterator[Batch]:
        """Yield `drawer`'s draws from the Gaussian approximation."""
        gaussian, more = self.approximate(job, data, model)
        yield from drawer(job, gaussian, model, latent := dict[str, Any]())
        record |= joined(latent, more)

    def approximate(
        self, job: Job, data: ObservedSlice, model: GaussianModel
    ) -> tuple[ObservedSlice, dict[str, Any]]:
        """Return the Gaussian slice whose posterior is the approximation, and a record."""
        data, working = self.prior.apply(data, model)
        likelihood, total = counts_of(data).likelihood, totals(job, data)
        level = likelihood.level(*total)
        data = replace(data, statistics=data.statistics._replace(mean=level))
        free = model.flat_degree >= 0 or Mean.of(data, working).terms
        if free and (fault := uniform(likelihood, *total)):
            raise InputError(
                f"{fault}, so the mean of the latent field has no estimate. Use a Matern model "
                "with a known mean, and no trend or covariates."
            )
        # Neighbours say little of a rough field, whose precision at short wavelengths is low.
        wave = np.array([np.pi / 4])
        weight = float(np.clip(working.spectrum(wave, wave)[0], 1, _MOST_WEIGHT))
        expansion, tiling = _Expansion(data, self.start, level, weight), Tiling(data.shape, BLOCK)
        for step in range(1, MAX_STEPS + 1):
            scope = job.scope(f"newton-{step}")
            mean = condition(scope, expansion.gaussian, working, self.tile, variance=False).mean
            point = job.array(f"point-{step}", tiling, float)
            advance = partial(_advance, expansion, mean, point)
            change = scope.fold("step", advance, tiling.indices(), max)
            job.discard(f"newton-{step}")
            job.discard(f"point-{step - 1}")
            expansion = replace(expansion, point=point)
            if change <= TOLERANCE:
                break
        message = (
            f"After {step} Newton steps the latent field still moves by {change:.2g}. A covariate "
            "or the trend may separate the zeros from the other counts; leave it out, or use a "
            "Matern model with a smaller sigma."
        )
        record = {"likelihood": likelihood.name, "iterations": step + 1}
        record["unconverged"] = [] if change <= TOLERANCE else [message]
        return expansion.gaussian, record


def joined(record: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    """Return the report of a Gaussian solve, amended by that of the Newton steps."""
    result = record | more | {"unconverged": record["unconverged"] + more["unconverged"]}
    return {key: value for key, value in result.items() if key not in ("noise", "log")}
