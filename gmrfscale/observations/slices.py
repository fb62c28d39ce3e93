"""One slice of a raster with all that is known about it, readable by window from any task."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import InputError
from gmrfscale.io.align import align, domain_mask
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.raster import Raster
from gmrfscale.observations.blur import BlurOperator, read_kernel
from gmrfscale.observations.given import wants_fit
from gmrfscale.observations.linear import Constraints, Extras, checked_noise, staged_noise
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Tiling, Window

MAX_COVARIATES = 32
_NOTHING: Source = Constant(np.nan)


class ObservationOperator(Protocol):
    """Observations that each combine a few neighbouring pixels."""

    @property
    def reach(self) -> int:
        """How many rows or columns apart the pixels of one observation can be."""

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        """Return the observations that lie wholly inside a window, as one column."""


class Pixels(NamedTuple):
    """A window of a slice. `precision` is 0 where `values` is NaN, and infinite where exact."""

    values: np.ndarray
    precision: np.ndarray
    domain: np.ndarray


@dataclass(frozen=True)
class ObservedSlice:
    """`noise` is a standard deviation. With `log`, the field is the logarithm of `values`.

    If `indirect`, the slice's own data are the readings of its first operator, and `values` is
    empty.
    """

    shape: Shape
    wrap: bool
    values: Source
    noise: Source = Constant(0.0)  # noqa: RUF009
    domain: Source = Constant(True)  # noqa: RUF009
    covariates: Source | None = None
    log: bool = False
    operators: tuple[ObservationOperator, ...] = ()
    constraints: Constraints | None = None
    indirect: bool = False

    def read(self, window: Window) -> Pixels:
        values, domain = self.values.read(window), self.domain.read(window)
        noise = self.noise.value if isinstance(self.noise, Constant) else self.noise.read(window)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = np.log(values, dtype=float) if self.log else values.astype(float, copy=False)
            precision = 1 / np.square(noise, dtype=float)
        seen = np.isfinite(values) & domain & (precision > 0)
        return Pixels(np.where(seen, values, np.nan), np.where(seen, precision, 0.0), domain)

    def anchored(
        self, operator: ObservationOperator, window: Window
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
        """Yield parts of a window, with the flat pixels and the values of the readings in each."""
        # In parts, as the operator of a wide kernel takes a kilobyte for each pixel.
        parts = Tiling(window.shape, max(64, 1024 // (operator.reach + 1)))
        for top, bottom, left, right in map(parts.window, parts.indices()):
            part = Window(
                window.top + top, window.top + bottom, window.left + left, window.left + right
            )
            around = part.grow(operator.reach, self.shape, self.wrap)
            number = np.full(around.shape, -1)
            number[part.within(around)] = np.arange(math.prod(part.shape)).reshape(part.shape)
            found = operator.readings(around, self.domain.read(around))
            pixels = number.ravel()[found.anchors]
            yield part, pixels[pixels >= 0], found.values[0, pixels >= 0]

    def observed(self, window: Window, *, others: bool = False) -> np.ndarray:
        """Mark the pixels that hold the slice's own data, or with `others` any observation."""
        marks = self.read(window).precision > 0
        for operator in self.operators if others else self.operators[: self.indirect]:
            for part, pixels, _ in self.anchored(operator, window):
                marks[part.within(window)].flat[pixels] = True
        return marks


@dataclass(frozen=True)
class Inputs:
    """A raster with all that goes with it checked and put on its grid, but not read.

    With a `kernel` the raster is a blurred view of the field. If `blank`, it only gives the grid.
    """

    raster: Raster
    noise: Any
    domain: Any
    covariates: Any
    covariate_names: tuple[str, ...]
    log: bool
    extras: Extras = Extras()  # noqa: RUF009
    kernel: np.ndarray | None = None
    fit_noise: bool = False
    blank: bool = False

    @classmethod
    def of(
        cls,
        raster: Raster,
        *,
        noise: Any = 0,
        domain: Any = None,
        covariates: Any = None,
        log: bool = False,
        observations: Any = None,
        psf: Any = None,
    ) -> "Inputs":
        fit_noise = wants_fit(noise)
        noise = checked_noise(0 if fit_noise else noise, raster)
        kernel = None if psf is None else read_kernel(psf, raster.grid)
        if kernel is not None:
            _check_blur(
                kernel, raster, log, exact=not fit_noise and isinstance(noise, float) and not noise
            )
        stack, names = _covariates(covariates, raster)
        extras = Extras.of(observations, raster, log)
        return cls(raster, noise, domain, stack, names, log, extras, kernel, fit_noise)

    @property
    def reach(self) -> int:
        """How many rows or columns apart the pixels of one observation can be."""
        return max(self.extras.reach, 0 if self.kernel is None else max(self.kernel.shape) - 1)

    def stage(self, job: Job) -> list[ObservedSlice]:
        """Return one slice for each slice. This reads the pixels."""
        raster, grid, count = self.raster, self.raster.grid, len(self.raster.values)
        values = [_NOTHING] * count if self.blank else job.stage_slices("values", raster.values)
        noise = staged_noise(job, "noise", self.noise, count)
        inside = domain_mask(self.domain, raster)
        domain = Constant(True) if inside is None else job.stage("domain", inside)
        covariates = None if self.covariates is None else job.stage("covariates", self.covariates)
        shared = ObservedSlice(
            grid.shape, grid.wraps, _NOTHING, domain=domain, covariates=covariates, log=self.log
        )
        operators, slices = self.extras.stage_operators(job), []
        for n, constraints in enumerate(self.extras.stage_constraints(job, raster, domain)):
            own: tuple[ObservationOperator, ...] = tuple(each[n] for each in operators)
            data = replace(shared, noise=noise[n], operators=own, constraints=constraints)
            if self.kernel is None:
                slices.append(replace(data, values=values[n], indirect=self.blank))
            else:
                blur = BlurOperator(self.kernel, grid.shape, values[n], noise[n], self.fit_noise)
                slices.append(replace(data, operators=(blur, *own), indirect=True))
        return slices


def _check_blur(kernel: np.ndarray, raster: Raster, log: bool, *, exact: bool) -> None:
    if log:
        raise InputError("A blur acts on values, not on logarithms. Leave the log transform out.")
    if exact:
        raise InputError(
            "Deblurring needs the noise: without it, even rounding is amplified without bound. "
            "Give its standard deviation, or 'fit'."
        )
    if np.any(np.greater(kernel.shape, raster.grid.shape)):
        raise InputError("The point-spread function is larger than the raster. Trim it.")


def _covariates(given: Any, raster: Raster) -> tuple[Any, tuple[str, ...]]:
    """Stack a raster, or a list, dictionary or Dataset of them; every band is a covariate."""
    if isinstance(given, xr.Dataset) and (held := raster_names(given)):
        given = {name: pick_variable(given, name, "The covariates") for name in held}
    if not isinstance(given, dict):
        items = [] if given is None else given if isinstance(given, list | tuple) else [given]
        given = {f"covariate_{number}": item for number, item in enumerate(items, 1)}
    stacks, names = [], []
    for name, item in given.items():
        layers = align(item, raster.grid, what=f"The covariate {name!r}", resampling="bilinear")
        stacks.append(layers)
        names += [f"{name}_{n + 1}" if len(layers) > 1 else str(name) for n in range(len(layers))]
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(names)} covariates, and the limit is {MAX_COVARIATES}. "
            "Keep the most useful bands."
        )
    return (np.concatenate(stacks) if stacks else None), tuple(names)
