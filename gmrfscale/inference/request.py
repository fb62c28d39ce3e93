"""A checked request: the data, the prior, the likelihood and the method of one call."""

import math
from dataclasses import dataclass

from gmrfscale.engine.job import Job
from gmrfscale.fitting.prior import Prior
from gmrfscale.io.raster import Raster
from gmrfscale.models.edges import GemanMcClure
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.marginals import Limits
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.counts import CountModel
from gmrfscale.observations.inputs import Observations
from gmrfscale.observations.series import StationSeries
from gmrfscale.observations.slices import ObservedSlice

# The plan comes before the fit, which may choose a third-order model for pixels but not for points.
_FITTED_REACH, _GRIDDED_REACH = 3, 2


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to compute. `method` is None for the direct solver; `size` is the number of draws."""

    method: str | None = None
    sweeps: int | None = None
    chains: int | None = None
    halo: int | None = None
    integrate: bool = False
    variance: bool = True
    shared_model: bool = False
    joint: bool | None = None
    max_distance: float | None = None
    size: int | None = None
    seed: int = 0
    tile: int | None = None


@dataclass(frozen=True)
class Extensions:
    """How the answer departs from the moments of a stationary Gaussian field.

    `limits` are the user's or the model's, and `valid_range` is the file's. `plain` says that the
    method or the likelihood takes no local scale, limits, angles or outliers, and
    `unlimited` that the user has asked for no limits.
    """

    local: bool | None = False
    limits: Limits | None = None
    valid_range: Limits = (-math.inf, math.inf)
    quantiles: tuple[float, ...] = ()
    period: float | None = None
    robust: bool = False
    plain: bool = True
    unlimited: bool = False


@dataclass(frozen=True)
class Stations:
    """Stations over time. `model` is a `StationModel` or the field of their anomalies alone."""

    series: StationSeries
    model: TwoScale | None
    noise: float | None


@dataclass(frozen=True)
class Request:
    """What a verb is asked to compute.

    `likelihood` is None for Gaussian errors. With `edges`, `prior` only stands in for them.
    With `stack`, one model covers all the slices. With `stations`, `data` is one slice that holds
    their places.
    """

    verb: str
    data: Observations
    prior: Prior
    edges: GemanMcClure | None
    likelihood: CountModel | None
    method: Method
    stack: StackAxes | None = None
    extensions: Extensions = Extensions()
    stations: Stations | None = None

    @property
    def layout(self) -> Raster:
        """The raster whose slices and coordinates the result has."""
        axes = self.stations.series.axes if self.stations else self.stack
        return axes.layout if axes else self.data.raster

    @property
    def reach(self) -> int:
        """How many rows or columns apart two pixels that the posterior couples can be."""
        smooth = not self.data.blank or self.prior.settings.family == "matern3"
        fitted = _FITTED_REACH if smooth else _GRIDDED_REACH
        return max(self.prior.model.reach if self.prior.model else fitted, self.data.reach)

    def stage(self, job: Job) -> list[ObservedSlice]:
        """Read the data, and return every slice, the empty ones included."""
        if not self.data.blank:
            self.data.raster.warn_of_border()
        slices = self.data.stage(job)
        return self.likelihood.attach(job, slices) if self.likelihood else slices
