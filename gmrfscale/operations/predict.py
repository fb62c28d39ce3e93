"""Predictions at scattered places, from a gridded or filled result."""

import warnings
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.aliases import CrsLike, TableLike
from gmrfscale.errors import GmrfWarning, InputError, check_number
from gmrfscale.io.cf import pick_variable
from gmrfscale.io.raster import as_raster
from gmrfscale.io.result import as_result
from gmrfscale.io.tables import PointTable, locate_points, read_points
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.marginals import Marginal
from gmrfscale.observations.points import corners, nearest, onto_lattice


def predict(
    result: xr.Dataset | xr.DataArray,
    points: TableLike,
    *,
    level: float = 0.95,
    noise: float | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike | None = None,
) -> pd.DataFrame:
    """Return what a measurement would give at each of some places, with its interval.

    The mean and the variance of the field are interpolated bilinearly, and the noise is added. That
    variance is exact at the centre of a pixel and errs on the high side between centres.

    Parameters
    ----------
    result
        What `grid` or `fill` returned, for one band and date, or that saved and reopened. For
        counts, the figures are those of the rate or the probability, and there is no noise.
    points, x, y, crs
        The places, as for `Points`. They need no values.
    level
        The probability that a measurement falls between `lower` and `upper`.
    noise
        Standard deviation of the measurements' errors. The default is the result's; 0 gives an
        interval for the field itself.

    Returns
    -------
    pandas.DataFrame
        `x`, `y`, `mean`, `sd`, `lower` and `upper`, NaN off the grid or the domain. The index is
        that of `points`, or for a text file the line.

    Examples
    --------
    >>> import numpy as np, pandas as pd, gmrfscale as gs
    >>> result = gs.fill(np.array([[1.0, np.nan, 3.0]]), gs.Intrinsic())
    >>> gs.predict(result, pd.DataFrame({"x": [1.5], "y": [0.5]})).round(2)
         x    y  mean    sd  lower  upper
    0  1.5  0.5   2.0  0.71   0.61   3.39
    """
    if check_number("level", level, above=0) >= 1:
        raise InputError(f"level is a probability, such as 0.95, not {level:g}.")
    result = as_result(result)
    if not isinstance(result, xr.Dataset) or "posterior_variance" not in result:
        raise InputError("predict needs the result of grid or fill, with its variance.")
    likelihood = LIKELIHOODS.get(result.attrs.get("likelihood", ""))
    if likelihood and noise:
        raise InputError(f"A {likelihood.quantity} has no noise to add. Leave noise out.")
    noise = 0 if likelihood else noise
    if noise is None and not isinstance(noise := result.attrs.get("noise"), Real):
        raise InputError("The result has no single noise level. Give the noise at these places.")
    noise = check_number("noise", noise, least=0)
    if not isinstance(points, PointTable):
        points = read_points(points, value=None, x=x, y=y, crs=crs)
    if points.skipped:
        message = f"Left out of the predictions: {points.skipped:,} rows without a place."
        warnings.warn(message, GmrfWarning, stacklevel=2)
    marginal = Marginal.of(result.attrs)
    mean, variance = _interpolate(result, points, marginal)
    variance += noise**2
    lower, upper = (marginal.quantile(mean, variance, (1 + sign * level) / 2) for sign in (-1, 1))
    if marginal.link:
        mean, variance = marginal.link.moments(mean, variance)
    mean = marginal.wrapped(mean)
    columns = {"x": points.x, "y": points.y, "mean": mean, "sd": np.sqrt(variance)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, points.labels)


def _interpolate(result: xr.Dataset, points: PointTable, marginal: Marginal) -> np.ndarray:
    """Return the Gaussian field's mean and variance at the points."""
    rasters = [
        as_raster(pick_variable(result, f"{marginal.field}_{moment}", "The result"))
        for moment in ("mean", "variance")
    ]
    grid = rasters[0].grid
    if (count := len(rasters[0].values)) > 1:
        raise InputError(f"The result has {count} slices. Select one, with .isel or .sel.")
    rows, cols, inside = locate_points(points, grid)
    rows, cols = onto_lattice(rows[inside], cols[inside], grid.shape, grid.wraps)
    down, across, weights = corners(rows, cols)
    index = down.ravel(), across.ravel() % grid.shape[1]
    mean, variance = (
        np.array((r.values[0].vindex if r.lazy else r.values[0])[index], float).reshape(-1, 4)
        for r in rasters
    )
    mean, variance = marginal.latent(mean, variance)
    own = (down == nearest(rows)[:, None]) & (across == nearest(cols)[:, None])
    if marginal.period:
        centre = mean[np.arange(len(mean)), own.argmax(axis=1), None]
        mean = centre + marginal.difference(mean, centre)
    weights = np.where(np.isnan(mean), 0, weights)
    total = np.where((own & np.isnan(mean)).any(axis=1), np.nan, weights.sum(axis=1))
    moments = np.full((2, inside.size), np.nan)
    moments[:, inside] = np.nansum(weights * [mean, variance], axis=2) / total
    return moments
