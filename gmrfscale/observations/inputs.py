"""The observations of one call: checked and put on a grid, then staged for tasks to read."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import InputError
from gmrfscale.io.align import align, domain_mask
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.raster import Raster
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.links import LOG
from gmrfscale.observations.blur import BlurOperator
from gmrfscale.observations.linear import LinearObservations, staged_slices
from gmrfscale.observations.slices import ObservationOperator, ObservedSlice

MAX_COVARIATES = 32
_NOTHING: Source = Constant(np.nan)


@dataclass(frozen=True)
class Observations:
    """A raster and all that goes with it, on one grid and not yet read.

    With a `kernel` the raster is a blurred view of the field. If `blank`, it only gives the grid.
    `factors` are rasters for the slices' `Geometry`.
    """

    raster: Raster
    noise: Any
    fit_noise: bool
    domain: Any
    covariates: Any
    covariate_names: tuple[str, ...]
    log: bool
    linear: LinearObservations
    kernel: np.ndarray | None
    blank: bool
    factors: dict[str, Any] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of slices."""
        return len(self.raster.values)

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.raster.grid.shape, self.raster.grid.wraps)

    @property
    def reach(self) -> int:
        """How many rows or columns apart the pixels of one observation can be."""
        return max(self.linear.reach, 0 if self.kernel is None else max(self.kernel.shape) - 1)

    def stage(self, job: Job) -> list[ObservedSlice]:
        """Read the pixels, and return every slice."""
        raster, count = self.raster, self.count
        values = [_NOTHING] * count if self.blank else job.stage_slices("values", raster.values)
        noise = staged_slices(job, "noise", self.noise, count)
        # Only a footprint is still to be made, as it is found from the pixels.
        inside = domain_mask(self.domain, raster) if isinstance(self.domain, str) else self.domain
        domain = Constant(True) if inside is None else job.stage("domain", inside)
        covariates = None if self.covariates is None else job.stage("covariates", self.covariates)
        factors: dict[str, Any] = {name: job.stage(name, a) for name, a in self.factors.items()}
        shared = ObservedSlice(
            replace(self.geometry, **factors),
            _NOTHING,
            domain=domain,
            covariates=covariates,
            log=self.log,
            link=LOG if self.log else None,
            packing=raster.packing,
        )
        operators, slices = self.linear.stage_operators(job), []
        for n, constraints in enumerate(self.linear.stage_constraints(job, raster, domain)):
            own: tuple[ObservationOperator, ...] = tuple(each[n] for each in operators)
            data = replace(shared, noise=noise[n], operators=own, constraints=constraints, number=n)
            if self.kernel is None:
                slices.append(replace(data, values=values[n], indirect=self.blank))
            else:
                blur = BlurOperator(values[n], noise[n], self.fit_noise, self.kernel, data.shape)
                slices.append(replace(data, operators=(blur, *own), indirect=True))
        return slices


def stack_covariates(given: Any, raster: Raster) -> tuple[Any, tuple[str, ...]]:
    """Stack a raster, or a list, dictionary or Dataset of them; every band is a covariate."""
    if isinstance(given, xr.Dataset) and (held := raster_names(given)):
        given = {name: pick_variable(given, name, "The covariates") for name in held}
    if not isinstance(given, dict):
        items = [] if given is None else given if isinstance(given, list | tuple) else [given]
        given = {f"covariate_{number}": item for number, item in enumerate(items, 1)}
    stacks, names = [], []
    for name, item in given.items():
        bands = align(item, raster.grid, what=f"The covariate {name!r}", resampling="bilinear")
        stacks.append(bands)
        names += [f"{name}_{n + 1}" if len(bands) > 1 else str(name) for n in range(len(bands))]
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(names)} covariates, and the limit is {MAX_COVARIATES}. "
            "Keep the most useful bands."
        )
    return (np.concatenate(stacks) if stacks else None), tuple(names)
