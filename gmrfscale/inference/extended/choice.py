"""Choosing the model for data with limits, angles or outliers, and its local scale."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.fitting.linear import GroupSample, fit_groups
from gmrfscale.fitting.prior import Prior
from gmrfscale.fitting.selection import FitSettings, map_units
from gmrfscale.fitting.station_scale import fit_station_scale, scale_stations
from gmrfscale.inference.extended.angles import component, prevailing
from gmrfscale.inference.extended.censoring import Bounds, censored_share
from gmrfscale.inference.extended.outliers import cleaned
from gmrfscale.inference.extended.trial import fit_pixel_scale, fit_stack_scale
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import with_statistics
from gmrfscale.inference.stack.joint import joint_model
from gmrfscale.io.grid import Grid
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.models.marginals import Limits, Marginal, latent_limits
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.given import needs_noise
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack

M = TypeVar("M", bound=GaussianModel)

# By default a local scale takes this many pixels, and this gain on the held-out data.
_FEWEST_PIXELS = 1000
_LEAST_GAIN = {"pixels": 0.01, "stack": 0.01, "points": 4.0}
# A file's limit is left aside if it is this many spans of the data, and sds, away from them.
_SPANS, _SDS = 2, 6
_SINGLE_ROUNDING = 4e-7
_LEAST_UNCENSORED, _CENSORED_POWER = 0.1, 0.25


def extremes(slices: list[ObservedSlice]) -> tuple[float, float]:
    """Return the least and the greatest observation, or their logarithms."""
    found = [data.statistics for data in slices if not data.statistics.empty]
    return min(each.low[0] for each in found), max(each.high[0] for each in found)


def near_limits(request: Request, slices: list[ObservedSlice]) -> Limits | None:
    """Return those of the file's limits that a result might cross."""
    (low, high), model = extremes(slices), request.prior.model
    ends = latent_limits(stated := request.extensions.valid_range, request.data.log)
    # A range in the metadata that the data are outside describes something else.
    rounding = _SINGLE_ROUNDING * max(abs(low), abs(high))
    if low < ends[0] - rounding or high > ends[1] + rounding:
        return None
    reach = max(_SPANS * (high - low), _SDS * getattr(model, "sigma", 0))
    if model and not model.trend and model.flat_degree < 0:
        low, high = min(low, model.mean), max(high, model.mean)
    near = low - reach <= ends[0], ends[1] <= high + reach
    limits = stated[0] if near[0] else -math.inf, stated[1] if near[1] else math.inf
    return limits if any(near) else None


@dataclass(frozen=True)
class Chooser:
    """A prior with the options that change what its model is fitted to. It is sent to tasks."""

    prior: Prior
    tile: int
    local: bool | None
    robust: bool
    marginal: Marginal
    bounds: Bounds

    @classmethod
    def of(cls, request: Request, slices: list[ObservedSlice], tile: int) -> "Chooser":
        """Settle the limits and the range of angles by the data, and refuse impossible values."""
        wanted, log, (low, high) = request.extensions, request.data.log, extremes(slices)
        limits = wanted.limits or (None if wanted.plain else near_limits(request, slices))
        bounds, origin = Bounds(), 0.0
        if limits:
            bounds = Bounds(*latent_limits(limits, log), _SINGLE_ROUNDING * max(-low, high, log))
            noisy = request.data.fit_noise or slices[0].typical_noise != 0
            if not noisy and max(bounds.low - low, high - bounds.high) > bounds.rounding:
                least, greatest = np.exp([low, high]) if log else (low, high)
                raise InputError(
                    f"The observations run from {least:g} to {greatest:g}, beyond the limits of "
                    f"{limits[0]:g} and {limits[1]:g}. Check the limits and their units, mask or "
                    "clip those values, or give their noise."
                )
        if wanted.period and low < 0:
            origin = -wanted.period / 2
        marginal = Marginal(None, log, limits, wanted.period, origin)
        needless = request.verb != "fit" and not (request.method.variance or marginal.link)
        local = False if wanted.plain or wanted.period else wanted.local
        local = False if local is None and needless else local
        return cls(request.prior, tile, local, wanted.robust, marginal, bounds)

    def choose(self, job: Job, slices: list[ObservedSlice]) -> GaussianModel:
        """Return one model for some slices."""
        seen, settle = self._prepared(job, slices, None)
        model = settle(self.prior.choose(job, seen))
        fit = partial(self._slice_law, job.scope("local"), seen, model)
        return self._with_law(job, seen, model, kind_of(slices[0]), fit)

    def choose_joint(self, job: Job, axes: StackAxes, stack: ObservedStack) -> SpaceTime | None:
        """Return the model of a stack, or None if its slices do better on their own."""
        seen, settle = self._prepared(job.scope("joint"), list(stack.slices), stack.bands)
        if (
            found := joint_model(job, self.prior, axes, replace(stack, slices=tuple(seen)))
        ) is None:
            return None
        model = settle(found)

        def fit() -> LocalScale | None:
            slices, models = zip(*(self.prior.apply(data, model) for data in seen), strict=True)
            applied = replace(stack, slices=tuple(replace(data, link=None) for data in slices))
            return fit_stack_scale(job.scope("local"), applied, models[0], self.bounds)

        return self._with_law(job, seen, model, "pixels" if seen[0].indirect else "stack", fit)

    def law(self, model: GaussianModel, kind: str | None) -> LocalScale | None:
        """Return the model's local scale, unless it is turned off."""
        return None if self.local is False else suited_law(model, kind, self.prior.grid)

    def for_points(self, data: ObservedSlice, model: GaussianModel) -> ProductModel | None:
        """Return a model in pixels that has a covariance function, if the slice has points."""
        tables = [n for n, each in enumerate(data.operators) if isinstance(each, PointOperator)]
        if not tables:
            return None
        data, working = self.prior.apply(data, model)
        if isinstance(working, ProductModel):
            return working
        sample = GroupSample.of([data], tables[0], None)
        found = fit_groups(sample, FitSettings(fit_noise=True), self.prior.ground(model).flat)
        return cast(ProductModel, found.model)

    def _prepared(
        self, job: Job, slices: list[ObservedSlice], bands: int | None
    ) -> tuple[list[ObservedSlice], Callable[[M], M]]:
        """Return the slices that a fit sees, and what turns its model into that of the field."""
        fitted, period, factor, seen = self.prior.model is None, self.marginal.period, 1.0, slices
        if fitted or self.local or any(map(needs_noise, slices[0].operators)):
            if period:
                zero, factor = prevailing(job, slices, period)
                seen = [component(data, period, zero) for data in slices]
            if self.robust:
                seen = [replace(d, packing=None) for d in cleaned(job, slices, bands)]
            if seen is not slices:
                seen = with_statistics(job.scope("prepared"), seen, self.tile)
        share = censored_share(job, slices, self.bounds) if fitted else 0.0
        # The ground beyond a limit shows none of its roughness. A slice's local scale is tried on
        # censored data, and makes up for that by itself.
        if bands or slices[0].indirect:
            factor *= max(1 - share, _LEAST_UNCENSORED) ** -_CENSORED_POWER

        def settle(model: M) -> M:
            if not fitted or (factor == 1 and not self.marginal.limits and not period):
                return model
            record, limits = model.record, self.marginal.limits
            noises = record.observation_noise and {
                name: factor * noise for name, noise in record.observation_noise.items()
            }
            record = replace(
                record,
                noise=record.noise and factor * record.noise,
                observation_noise=noises,
                period=period,
                limits=limits and stored_limits(limits),
            )
            # The mean of the observations is not that of a field that is seen only in part.
            trend = model.trend or ("constant" if 0 < share < 1 or period else None)
            changes: dict[str, Any] = {"sigma": factor * model.sigma}  # type: ignore[attr-defined]
            return replace(model, trend=trend, fit=record, **changes)

        return seen, settle

    def _with_law(
        self,
        job: Job,
        slices: list[ObservedSlice],
        model: M,
        kind: str | None,
        fit: Callable[[], LocalScale | None],
    ) -> M:
        if self.local is False or kind is None or self.law(model, kind):
            return model
        pixels, observed = np.sum([data.statistics[:2] for data in slices], axis=0)
        worthwhile = kind == "points" or _FEWEST_PIXELS <= observed < pixels
        if not self.local and (self.prior.model or not worthwhile):
            return model
        law = job.once("local", lambda: (found := fit()) and asdict(found))
        needed = self.local or (kind == "pixels" and any(map(self.bounds.touched_by, slices)))
        if law is None or not (needed or law["gain"] > _LEAST_GAIN[kind]):
            return model
        return replace(model, fit=replace(model.record, local=law))

    def _slice_law(
        self, job: Job, slices: list[ObservedSlice], model: GaussianModel
    ) -> LocalScale | None:
        applied, models = zip(*(self.prior.apply(data, model) for data in slices), strict=True)
        if kind_of(data := applied[0]) == "points":
            data, working = self.bounds.uncensored(data), self.for_points(slices[0], model)
            assert working
            return fit_station_scale(scale_stations(data), working, data.geometry)
        return fit_pixel_scale(job, list(applied), self.prior, models[0], self.bounds)


def suited_law(model: GaussianModel, kind: str | None, grid: Grid) -> LocalScale | None:
    """Return the model's local scale, if it has one for this kind of data."""
    record, pixel = model.record, map_units(grid).get("pixel")
    if not record.local or record.local["kind"] != kind:
        return None
    # The roughness of pixels means something else at another resolution.
    if model.units != "pixels" and kind != "points" and record.pixel and pixel:
        then, now = (abs(np.linalg.det(each)) for each in (record.pixel, pixel))
        if not math.isclose(then, now, rel_tol=0.2):
            return None
    return LocalScale.of(record.local)


def kind_of(data: ObservedSlice) -> str | None:
    """Return the kind of local scale that a slice on its own can have."""
    if not data.indirect:
        return "pixels"
    return "points" if isinstance(data.operators[0], PointOperator) else None


def stored_limits(limits: Limits) -> list[float | None]:
    """Return limits as JSON holds them."""
    return [end if math.isfinite(end) else None for end in limits]
