"""The picture of a filled raster."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gmrfscale.io.raster import as_raster
from gmrfscale.plot.panels import Map, colour_limits, literal, show_maps, thin

_SLICES_SEARCHED = 20


def draw(result: xr.Dataset, truth: xr.DataArray | None = None) -> Figure:
    """Draw the observed pixels, the mean, the sd, and the error if the `truth` is known."""
    count = len(as_raster(result.posterior_mean).values)
    for number in range(min(count, _SLICES_SEARCHED)):
        mean, extent = thin(result.posterior_mean, number)
        if np.isfinite(mean).any():
            break
    beyond = "edges" in result or "latent_mean" in result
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
    limits = colour_limits(mean)
    maps = [("Observed pixels", np.where(seen, mean, np.nan), limits)] if seen.any() else []
    maps.append(("Posterior mean", mean, limits))
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance, number)[0])
        maps.append(("Posterior sd", sd, {"cmap": "magma", **colour_limits(sd), "vmin": 0}))
    if truth is not None:
        error = mean - thin(truth, number)[0]
        widest = colour_limits(np.abs(error[~seen])).get("vmax", 1)
        maps.append(
            ("Mean minus truth", error, {"cmap": "RdBu_r", "vmin": -widest, "vmax": widest})
        )
    return maps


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
