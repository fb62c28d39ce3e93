"""Grids on the globe, and covariances on the sphere that share no code with the package."""

import numpy as np
import xarray as xr
from scipy.special import eval_legendre

RADIUS = 6371.0088


def graticule(lat, lon, values=np.nan):
    values = np.broadcast_to(values, (len(lat), len(lon))).astype(float)
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"))


def globe(step, *, poles=True):
    lat = np.arange(90, -91, -step) if poles else np.arange(90 - step / 2, -90, -step)
    return graticule(lat.astype(float), np.arange(0.0, 360, step))


def curvilinear(lon, lat):
    coords = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    return xr.DataArray(np.full(lon.shape, np.nan), coords, ("j", "i"))


def vectors(lon, lat):
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def tilted(lon, lat, degrees):
    """Return the longitudes and latitudes of places on a globe whose axis is tilted."""
    x, y, z = np.moveaxis(vectors(lon, lat), -1, 0)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    x, z = cos * x - sin * z, sin * x + cos * z
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def places(raster):
    lat, lon = (each.transpose(*raster.dims) for each in xr.broadcast(raster.lat, raster.lon))
    return vectors(lon.values, lat.values)


def harmonic_series(cosines, range_km):
    """Return the Matérn SPDE's covariance on the sphere, for a variance of 1 on the plane."""
    kappa2, degrees = 8 * (RADIUS / range_km) ** 2, np.arange(600)[:, None]
    angles = np.pi * np.linspace(0, 1, 400) ** 2
    weights = kappa2 * (2 * degrees + 1) / (kappa2 + degrees * (degrees + 1)) ** 2
    table = (weights * eval_legendre(degrees, np.cos(angles))).sum(axis=0)
    return np.interp(np.arccos(np.clip(cosines, -1, 1)), angles, table)


def prior_moments(fill, raster, model, pixel, **options):
    """Return the prior's variance, and its covariance with a pixel, from one vague observation."""
    seen, noise = raster.copy(), 1e3
    seen[pixel] = noise**2
    result = fill(seen, model, noise=noise, **options)
    return result.posterior_variance.values, result.posterior_mean.values
