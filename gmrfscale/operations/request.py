"""Turning a verb's options into a request. Whatever can be refused without data is refused here."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.fitting.prior import Prior
from gmrfscale.fitting.selection import FitSettings, map_units
from gmrfscale.inference.request import Extensions, Request, Stations
from gmrfscale.io.align import domain_mask
from gmrfscale.io.angles import angle_period
from gmrfscale.io.dates import resolve_times
from gmrfscale.io.georeference import warn_if_uneven
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.models.base import as_model
from gmrfscale.models.edges import GemanMcClure
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.record import FitRecord
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.models.stations import StationModel, anomaly_model
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.blur import read_kernel
from gmrfscale.observations.coefficients import place_coefficients
from gmrfscale.observations.counts import CountModel
from gmrfscale.observations.given import Points, wants_fit
from gmrfscale.observations.gridding import is_table, open_source, template
from gmrfscale.observations.inputs import Observations, stack_covariates
from gmrfscale.observations.linear import LinearObservations, checked_noise
from gmrfscale.observations.series import StationSeries, split_covariates
from gmrfscale.operations.combinations import (
    NOT_FOR_ANGLES,
    PLAIN,
    check_combination,
    over_time,
    traits,
)
from gmrfscale.operations.options import NO_NOISE, Options


def make_request(verb: str, options: Options) -> Request:
    """Return the checked request. No pixel is read."""
    points = verb != "fill" and (
        verb == "grid"
        or options.value is not None
        or over_time(options)
        or is_table(options.raster)
    )
    options = _settled(options)
    check_combination(verb, options, points=points)
    if over_time(options):
        return _over_time(verb, options)
    data = _from_points(options) if points else _observations(as_raster(options.raster), options)
    _check_against_fit(options, data)
    model, counts = options.model, LIKELIHOODS.get(options.likelihood or "")
    if rasters := getattr(model, "rasters", None):
        typical, factors = place_coefficients(rasters, data.raster.grid, data.domain)
        model, data = replace(model, **typical), replace(data, factors=factors)
    present = traits(verb, options, points=points)
    stack = _stack(data.raster, options, present)
    if isinstance(model, SpaceTime) and stack is None:
        model = model.spatial
    if edges := model if isinstance(model, GemanMcClure) else None:
        # A first-order field has the same neighbours, and stands in for it in the plan.
        model = Intrinsic()
    elif model is not None and options.trend is not None:
        model = replace(model, trend=options.trend)
    settings = FitSettings(
        data.fit_noise,
        options.trend,
        options.criterion,
        options.family,
        options.anisotropy,
        options.units,
    )
    likelihood = None
    if counts:
        sizes = None if points else getattr(options, counts.size_name)
        likelihood = CountModel.of(counts, sizes, data.raster)
    prior = Prior(model, settings, data.raster.grid, data.covariate_names)
    _check_units(prior)
    extensions = _extensions(options, data, present)
    return Request(verb, data, prior, edges, likelihood, options, stack, extensions)


def _extensions(options: Options, data: Observations, present: set[str]) -> Extensions:
    """Return the options beyond a stationary field, with the defaults that the metadata give."""
    plain, period = not present.isdisjoint(PLAIN), options.period
    period = angle_period(data.raster.attrs) if period is None and not data.blank else period
    if period and (plain or not present.isdisjoint(NOT_FOR_ANGLES)):
        message = "The metadata say that the values are angles, and this call can only take them "
        warnings.warn(message + "as plain numbers.", GmrfWarning, 4)
        period = None
    law = options.model.record.local if isinstance(options.model, GaussianModel) else None
    if law and (plain or (law["kind"] == "stack" and "halo tiles" in present)):
        message = "This method or these observations take no local scale, so the model's is left "
        warnings.warn(message + "out. Pass local=False to say so.", GmrfWarning, 4)
    stated = options.limits is None and not (period or data.blank or "counts" in present)
    return Extensions(
        None if options.local is None else bool(options.local),
        options.limits if "bounded" in present else None,
        data.raster.packing.limits if stated else (-math.inf, math.inf),
        options.quantiles or (),
        period or None,
        bool(options.robust),
        plain,
        unlimited=options.limits is not None and "bounded" not in present,
    )


def _on_ground(options: Options) -> bool:
    """Whether the model's lengths are on the ground, or a fit is free to put them there."""
    given = options.units if options.model is None else getattr(options.model, "units", "pixels")
    return given != "pixels"


def _check_units(prior: Prior) -> None:
    """Refuse lengths on the ground if the grid's are unknown, and warn of uneven pixels."""
    units = prior.model.units if prior.pixel_model and prior.model else prior.ground().units
    if units == "pixels" and prior.grid.centres and prior.grid.surface and prior.grid.curved:
        warn_if_uneven(prior.grid)


def _stack(raster: Raster, options: Options, present: set[str]) -> StackAxes | None:
    """Return the axes of a joint model, unless there is one slice, or too many by default."""
    if "stack" not in present:
        return None
    times = None if options.times is None else resolve_times(raster.dates, options.times)
    asked = times is not None or ("variance draws" in present)
    if len(raster.values) == 1 and times is None:
        if asked:
            raise InputError("size is for the variance of a stack, and this is one slice.")
        return None
    if times is not None and options.model is None and raster.dates and len(raster.dates.days) < 2:
        raise InputError("One date cannot show how others differ. Give more dates, or a model.")
    axes = StackAxes.of(raster, times, required=bool(asked or options.joint or options.model))
    if axes.excess and axes.required:
        raise InputError(f"{axes.excess} Split it, or use joint=False.")
    if axes.excess:
        message = f"{axes.excess} Its slices are estimated one by one; split it to do better."
        warnings.warn(message, GmrfWarning, stacklevel=4)
    return None if axes.excess else axes


def _settled(options: Options) -> Options:
    """Load the model, and take `log` and `likelihood` from its fit, with which they must agree."""
    model = None if options.model is None else as_model(options.model)
    if not isinstance(model, GaussianModel | GemanMcClure | None):
        raise InputError(
            "model must be a Matern, TwoScale, Intrinsic, Stencil or GemanMcClure, not "
            f"{type(model).__name__}."
        )
    record = model.record if isinstance(model, GaussianModel) else FitRecord()
    fitted: dict[str, Any] = {"log": record.log, "likelihood": record.counts}
    for name, value in fitted.items():
        if value is not None and getattr(options, name) not in (None, value):
            raise InputError(
                f"The model was fitted with {name}={value!r}, so it cannot be used with "
                f"{name}={getattr(options, name)!r}. Leave the option out, or fit again."
            )
    known = {name: value for name, value in fitted.items() if value is not None}
    if record.log is not None and not record.counts and options.likelihood in LIKELIHOODS:
        raise InputError(
            f"The model was fitted to measurements, so it does not describe {options.likelihood} "
            f"counts. Fit again with likelihood={options.likelihood!r}, or leave the model out."
        )
    if isinstance(model, GaussianModel) and record.local and options.local not in (None, True):
        model = replace(model, fit=replace(record, local=None))
    defaults: dict[str, Any] = {"limits": record.limits, "period": record.period}
    known |= {name: value for name, value in defaults.items() if getattr(options, name) is None}
    return replace(options, model=model, **known)


def _observations(raster: Raster, options: Options, *, blank: bool = False) -> Observations:
    # Presence is often stored as two classes, and no other code passes as a count of one trial.
    if raster.categorical and options.likelihood != "binomial":
        raise InputError(
            "The raster holds class codes (it has a palette or a list of classes), and values "
            "between two codes mean nothing. Use segment or regularize for classes. If the "
            "values are measurements, save them without the palette."
        )
    raster = raster.closed() if raster.grid.mesh and _on_ground(options) else raster
    counts = LIKELIHOODS.get(options.likelihood or "")
    footprint = isinstance(options.domain, str) and options.domain == "footprint"
    return Observations(
        raster,
        checked_noise(options.noise, raster),
        wants_fit(options.noise),
        options.domain if footprint else domain_mask(options.domain, raster),
        *stack_covariates(options.covariates, raster),
        log=bool(options.log),
        linear=LinearObservations.of(options.listed, raster, bool(options.log), counts),
        kernel=None if options.psf is None else read_kernel(options.psf, raster.grid),
        blank=blank,
    )


def _source(options: Options, columns: tuple[str, ...] = ()) -> Any:
    names = (
        "value",
        "noise",
        "x",
        "y",
        "crs",
        "interpolation",
        "exposure",
        "trials",
        "time",
        "stations",
    )
    given = {n: v for n in names if (v := getattr(options, n)) is not None and v is not NO_NOISE}
    return open_source(options.raster, given, columns)


def _over_time(verb: str, options: Options) -> Request:
    """Return the request for stations with dates. Its one slice holds their places."""
    rasters, columns = split_covariates(options.covariates)
    source, model = _source(options, columns), anomaly_model(options.model)
    if source.columns or source.interpolation != "bilinear":
        raise InputError('With time, noise is one number or "fit", and interpolation is bilinear.')
    raster = template(source, options.like, options.resolution, options.bounds)
    raster = raster.closed() if _on_ground(options) else raster
    series = StationSeries.of(source.table, raster, options.times, bool(options.log))
    if not isinstance(model, StationModel) and np.count_nonzero(series.axes.given >= 0) < 2:
        raise InputError(
            "The table has one date, which cannot show how others differ. Leave time out."
        )
    series.rows.warn(source.value)
    places = Points(series.stations, "value", noise=0)
    data = _observations(
        raster, replace(options, noise=0, observations=[places], covariates=rasters), blank=True
    )
    if (
        model
        and model.record.covariates
        and len(model.record.covariates) != len(data.covariate_names) + len(columns)
    ):
        raise InputError(
            f"Give the covariates that the model was fitted with: {model.record.covariates}."
        )
    settings = FitSettings(
        trend=options.trend or (model and model.trend) or None, units=options.units
    )
    field = model.anomalies if isinstance(model, StationModel) else model
    prior = Prior(field, settings, raster.grid, data.covariate_names)
    _check_units(prior)
    prior = prior if isinstance(model, StationModel) else replace(prior, model=None)
    stations = Stations(series, model, None if wants_fit(source.noise) else source.noise)
    extensions = Extensions(quantiles=options.quantiles or ())
    return Request(verb, data, prior, None, None, options, None, extensions, stations)


def _from_points(options: Options) -> Observations:
    """Return an empty raster on the grid of the result, observed by the points or the averages."""
    source = _source(options)
    raster = template(source, options.like, options.resolution, options.bounds)
    options = replace(options, noise=0, observations=[source, *options.listed])
    return _observations(raster, options, blank=True)


def _check_against_fit(options: Options, data: Observations) -> None:
    if not isinstance(options.model, GaussianModel):
        return
    record = options.model.record
    if data.fit_noise and options.psf is None and record.noise is None:
        raise InputError(
            'noise="fit" needs no model, or one that was fitted with noise="fit". With this '
            "model, give the noise as a standard deviation."
        )
    if record.covariates and len(record.covariates) != len(data.covariate_names):
        raise InputError(
            f"The model was fitted with {len(record.covariates)} covariates, and "
            f"{len(data.covariate_names)} are given. Give the same ones, or fit again."
        )
    in_pixels = data.blank and options.model.units == "pixels"
    if in_pixels and record.pixel and (pixel := map_units(data.raster.grid).get("pixel")):
        then, now = (math.sqrt(abs(np.linalg.det(each))) for each in (record.pixel, pixel))
        if not math.isclose(then, now, rel_tol=0.01):
            warnings.warn(
                f"The model's ranges are in pixels of size {then:g}, but this grid's are {now:g}. "
                "Give the resolution or the template that it was fitted with, or fit again.",
                GmrfWarning,
                stacklevel=4,
            )
    if record.noise and options.noise is NO_NOISE and not data.blank:
        warnings.warn(
            f"The model was fitted with a noise of {record.noise:.3g}, but the observations are "
            'taken as exact. Pass noise="fit" (--noise fit) to use it, or noise=0 if they are.',
            GmrfWarning,
            stacklevel=4,
        )
