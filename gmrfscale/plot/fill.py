"""Maps of a posterior mean and sd, from a raster or from stations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gmrfscale.io.raster import as_raster
from gmrfscale.models.marginals import Marginal
from gmrfscale.plot.panels import Map, colour_limits, literal, show_maps, thin
from gmrfscale.plot.stack import draw_stack

_SLICES_SEARCHED = 20
_MOST_STATIONS = 5000


def draw(result: xr.Dataset, truth: xr.DataArray | None = None) -> Figure:
    """Draw the observed pixels, the mean, the sd, and the error if the `truth` is known."""
    raster = as_raster(result.posterior_mean)
    count, dates = len(raster.values), raster.dates
    if (
        truth is None
        and dates
        and len(dates.days) > 1
        and "joint" in result.attrs
        and "observed" in result
    ):
        return draw_stack(result, dates)
    for number in range(min(count, _SLICES_SEARCHED)):
        mean, extent = thin(result.posterior_mean, number)
        if np.isfinite(mean).any():
            break
    beyond = "edges" in result or ("latent_mean" in result and "limits" not in result.attrs)
    maps = _latent_maps(result, number, mean) if beyond else _maps(result, number, mean, truth)
    figure = show_maps(maps, extent, bar=str(result.posterior_mean.attrs.get("units", "")))[0]
    if count > 1:
        figure.suptitle(literal(f"Slice {number} of {count}, counting from 0"))
    return figure


def _maps(
    result: xr.Dataset, number: int, mean: np.ndarray, truth: xr.DataArray | None
) -> list[Map]:
    seen = np.zeros(mean.shape, bool)
    if "observed" in result:
        seen = thin(result.observed.astype("uint8"), number)[0] > 0
    limits = _cyclic(result) or colour_limits(mean)
    maps = [("Observed pixels", np.where(seen, mean, np.nan), limits)] if seen.any() else []
    maps.append(("Posterior mean", mean, limits))
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance, number)[0])
        maps.append(("Posterior sd", sd, {"cmap": "magma", **colour_limits(sd), "vmin": 0}))
    maps += _extras(result, number)
    if truth is not None:
        error = Marginal.of(result.attrs).difference(mean, thin(truth, number)[0])
        widest = colour_limits(np.abs(error[~seen])).get("vmax", 1)
        maps.append(
            ("Mean minus truth", error, {"cmap": "RdBu_r", "vmin": -widest, "vmax": widest})
        )
    return maps


def _cyclic(result: xr.Dataset) -> dict[str, Any]:
    """Return the colours of angles, or nothing for other values."""
    if not (marginal := Marginal.of(result.attrs)).period:
        return {}
    return {"cmap": "twilight", "vmin": marginal.origin, "vmax": marginal.origin + marginal.period}


def _extras(result: xr.Dataset, number: int) -> list[Map]:
    """Return the map of the outliers, or else of the local scale, if there is one."""
    if "outlier" in result:
        style = {"cmap": "Reds", "vmin": 0, "vmax": 1, "bar": ""}
        return [("Chance of an outlier", thin(result.outlier, number)[0], style)]
    if "local_scale" not in result:
        return []
    style = {"cmap": "PuOr_r", "vmin": -2, "vmax": 2, "bar": "doublings"}
    return [("Local scale of the sd", np.log2(thin(result.local_scale, number)[0]), style)]


def _latent_maps(result: xr.Dataset, number: int, mean: np.ndarray) -> list[Map]:
    """Return the maps of a rate or a probability with its latent field, or of a mode with edges."""
    likelihood = result.attrs.get("likelihood")
    limits = {"vmin": 0.0, "vmax": 1.0} if likelihood == "binomial" else colour_limits(mean)
    if likelihood == "binomial" and np.ptp(mean[np.isfinite(mean)]) < 0.5:
        limits = colour_limits(mean)
    title = {"poisson": "Rate", "binomial": "Probability"}.get(str(likelihood), "Posterior mode")
    seen = np.where(np.isnan(mean), np.nan, thin(result.observed.astype("uint8"), number)[0])
    maps: list[Map] = [
        ("Observed pixels (black)", seen, {"cmap": "Greys", "vmin": 0, "vmax": 1, "bar": None}),
        (title, mean, limits),
    ]
    maps = maps if (seen == 0).any() else maps[1:]
    if "edges" in result:
        edges = thin(result.edges, number)[0]
        maps.append(("Edges", edges, {"cmap": "Greys", "vmin": 0, "vmax": 1, "bar": ""}))
    else:
        latent, link = thin(result.latent_mean, number)[0], likelihood == "poisson"
        style = {"cmap": "cividis", **colour_limits(latent)}
        maps.append((f"Latent field ({'log rate' if link else 'log odds'})", latent, style))
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance, number)[0])
        name = "Sd, given these edges" if "edges" in result else f"Sd of the {title.lower()}"
        maps.append((name, sd, {"cmap": "magma", **colour_limits(sd), "vmin": 0}))
    return maps


def _stations(result: xr.Dataset, extent: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the pixels that hold a point, in the picture's coordinates."""
    raster = as_raster(result.observed.astype("uint8"))
    rows, cols = (np.asarray(axis) for axis in np.nonzero(raster.values[0] > 0))
    if extent == (0, raster.grid.shape[1], raster.grid.shape[0], 0):
        return cols + 0.5, rows + 0.5
    return raster.grid.to_map(rows, cols)


def _scale(image: np.ndarray, log: bool, **limits: float) -> dict[str, Any]:
    if not (log and np.any(image > 0)):
        return colour_limits(image) | limits
    # Far from the stations a lognormal mean and sd grow by orders of magnitude.
    return {"norm": LogNorm(*np.percentile(image[image > 0], [0.5, 90]))}


def draw_grid(result: xr.Dataset) -> Figure:
    """Draw the mean and the sd, with the stations unless they would hide the map."""
    dates = as_raster(result.posterior_mean).dates
    if "stations" in result.attrs and dates and len(dates.days) > 1:
        return draw_stack(result, dates)
    mean, extent = thin(result.posterior_mean)
    attrs, log = result.posterior_mean.attrs, bool(result.attrs.get("log"))
    title = str(attrs.get("long_name", "posterior mean"))
    maps = [(title[:1].upper() + title[1:], mean, _cyclic(result) or _scale(mean, log))]
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance)[0])
        maps.append(("Posterior sd", sd, {"cmap": "magma", **_scale(sd, log, vmin=0)}))
    figure, axes = show_maps(maps, extent, bar=str(attrs.get("units", "")))
    if 0 < (count := int(result.attrs.get("points_used", 0))) <= _MOST_STATIONS:
        stations, size = _stations(result, extent), float(np.clip(1500 / count, 1, 12))
        for each in axes:
            each.scatter(*stations, s=size, c="white", edgecolors="black", linewidths=size / 25)
    return figure
