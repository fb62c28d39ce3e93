"""The moments of a result's Gaussian field at scattered places, and at any dates."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.spatial import KDTree

from gmrfscale.errors import InputError
from gmrfscale.io.cf import pick_variable
from gmrfscale.io.dates import resolve_times
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.tables import PointTable, locate_points
from gmrfscale.models.base import load_model
from gmrfscale.models.marginals import Marginal
from gmrfscale.models.slice_covariance import SAME_DATE
from gmrfscale.models.stations import StationModel
from gmrfscale.observations.points import corners, nearest, onto_lattice

# In pixels: a place this near a station is that station.
_SAME_PLACE = 1e-5
_NEAREST_DATES, _PAIRS = 200, 1 << 20


def covariate_columns(result: xr.Dataset) -> list[str]:
    """Return the columns that the places need, as the stations had them."""
    return [str(name) for name in result["covariate"].values] if "slope" in result else []


@dataclass(frozen=True, eq=False)
class Prediction:
    """`noise` is the sd of a measurement's error, or None for the result's own for stations."""

    result: xr.Dataset
    points: PointTable
    marginal: Marginal
    noise: float | None

    @cached_property
    def _rasters(self) -> list[Raster]:
        names = (f"{self.marginal.field}_{moment}" for moment in ("mean", "variance"))
        return [as_raster(pick_variable(self.result, name, "The result")) for name in names]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return locate_points(self.points, self._rasters[0].grid)

    def moments(self) -> np.ndarray:
        """Return the mean and the variance of a measurement at each point, before any link."""
        raster, inside = self._rasters[0], np.flatnonzero(self._places[2])
        found, count = np.full((2, len(self.points.x)), np.nan), len(raster.values)
        if self.points.times is None:
            if count > 1:
                remedy = (
                    "Name the places' dates with time=, or select" if raster.dates else "Select"
                )
                raise InputError(
                    f"The result has {count} slices. {remedy} one, with .isel or .sel."
                )
            found[:, inside] = self._at(inside, 0 * inside)
            return found
        if raster.dates is None or len(raster.dates.days) != count:
            raise InputError(
                "time needs a result with dates, and with one band. Select a band, or if this came "
                "from a GeoTIFF save it as .nc or .zarr."
            )
        times, which = np.unique(self.points.times[inside], return_inverse=True)
        own, days = raster.dates.days, resolve_times(raster.dates, times).days
        closest = KDTree(own[:, None]).query(days[:, None])[1]
        found[:, inside] = self._at(inside, closest[which])
        for number in np.flatnonzero(np.abs(own[closest] - days) >= SAME_DATE):
            slices, weights, left = self._bridge(own, days[number], times[number])
            chosen = inside[which == number]
            for part in np.array_split(chosen, 1 + chosen.size * slices.size // _PAIRS):
                means = self._at(np.repeat(part, slices.size), np.tile(slices, part.size))[0]
                found[:, part] = means.reshape(part.size, -1) @ weights, found[1, part] + left
        return found

    def _bridge(
        self, days: np.ndarray, day: float, date: np.datetime64
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Krige in time: return some slices, their weights for a new day, and the variance left."""
        form = json.loads(self.result.attrs.get("model", "null"))
        if not (isinstance(form, dict) and isinstance(model := load_model(form), StationModel)):
            raise InputError(f"The result has no slice for {date}. Make one with times=.")
        slices = np.argsort(np.abs(days - day))[:_NEAREST_DATES]
        basis = model.basis(dates := np.append(days[slices], day))
        fading = model.sigma**2 + model.level**2 + model.noise**2 * (self.noise is None)
        lasting = np.take([f.sigma**2 + own**2 for f, own in model.components], model.owners)
        # A place's own level is free.
        lasting[0] += 1e4 * fading
        covariance = fading * model.memory.matrix(dates) + basis * lasting @ basis.T
        weights = linalg.cho_solve(linalg.cho_factor(covariance[:-1, :-1]), covariance[:-1, -1])
        return slices, weights, max(covariance[-1, -1] - weights @ covariance[:-1, -1], 0.0)

    def _series(self, name: str, *others: str) -> np.ndarray:
        """Return a small variable with a row for each slice, also after one date was selected."""
        array = self.result[name].transpose(..., *others)
        return array.values.reshape(-1, *array.shape[array.ndim - len(others) :])

    @cached_property
    def _stations(self) -> np.ndarray:
        """The station at each point, or -1."""
        grid, (rows, cols, inside) = self._rasters[0].grid, self._places
        x, y = self.result["station_x"].values, self.result["station_y"].values
        known = np.nan_to_num(np.transpose(grid.locate(x, y, grid.place(0, 0)[2])), nan=-1e9)
        apart, found = KDTree(known).query(np.nan_to_num([rows, cols]).T)
        return np.where(inside & (apart < _SAME_PLACE), found, -1)

    def _at(self, points: np.ndarray, slices: np.ndarray) -> np.ndarray:
        mean, variance = self._field(points, slices)
        if columns := covariate_columns(self.result):
            given = np.array([self.points.columns.get(n, self.points.x + np.nan) for n in columns])
            mean += np.sum(self._series("slope", "covariate")[slices] * given.T[points], axis=1)
        if self.noise is not None:
            return np.array([mean, variance + self.noise**2 + 0 * mean])
        variance += self._series("noise_variance")[slices] + 0 * mean
        station = self._stations[points]
        at = slices[station >= 0], station[station >= 0]
        own = (self._series(f"station_{moment}", "station")[at] for moment in ("mean", "variance"))
        mean[station >= 0], variance[station >= 0] = self.marginal.latent(*own)
        return np.array([mean, variance])

    def _field(self, points: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """Interpolate the field's mean and variance bilinearly."""
        grid, marginal, (rows, cols, _) = self._rasters[0].grid, self.marginal, self._places
        rows, cols = onto_lattice(rows[points], cols[points], grid.shape, grid.wraps)
        down, across, weights = corners(rows, cols)
        index = np.repeat(slices, 4), down.ravel(), across.ravel() % grid.shape[1]
        mean, variance = (
            np.array((r.values.vindex if r.lazy else r.values)[index], float).reshape(-1, 4)
            for r in self._rasters
        )
        mean, variance = marginal.latent(mean, variance)
        own = (down == nearest(rows)[:, None]) & (across == nearest(cols)[:, None])
        if marginal.period:
            centre = mean[np.arange(len(mean)), own.argmax(axis=1), None]
            mean = centre + marginal.difference(mean, centre)
        weights = np.where(np.isnan(mean), 0, weights)
        total = np.where((own & np.isnan(mean)).any(axis=1), np.nan, weights.sum(axis=1))
        return np.nansum(weights * [mean, variance], axis=2) / total
