"""The picture of a filled stack: a few dates, and one pixel's series with its band."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gmrfscale.io.dates import Dates
from gmrfscale.io.raster import as_raster
from gmrfscale.plot.panels import Picture, colour_limits, literal, show, thin
from gmrfscale.solvers.scores import HALF_WIDTH

_DATES_SHOWN, _DATES_SEARCHED, _SIDE_SEARCHED = 4, 64, 64


def draw_stack(result: xr.Dataset, dates: Dates) -> Figure:
    """Draw the first band. The dates are cloudy ones, and the pixel is one that is often hidden."""
    grid = as_raster(result.posterior_mean).grid
    others = {dim: 0 for dim in result.posterior_mean.dims if dim not in (dates.dim, *grid.dims)}
    order = np.argsort(dates.days)
    band, labels = result.isel(others).isel({dates.dim: order}), np.take(dates.labels(), order)
    seen, step = (
        as_raster(band.observed.astype("uint8")).values,
        -(-max(grid.shape) // _SIDE_SEARCHED),
    )
    every = -(-len(order) // _DATES_SEARCHED)
    marks = np.asarray(seen[::every, ::step, ::step]) > 0
    shown = [
        every
        * part[
            np.abs(
                marks[part].mean(axis=(1, 2)) / max(marks.any(axis=0).mean(), 1e-9) - 0.5
            ).argmin()
        ]
        for part in np.array_split(np.arange(len(marks)), min(_DATES_SHOWN, len(marks)))
    ]
    # Of the pixels that are seen about half of the time, the nearest to the middle.
    away = np.hypot(*np.ix_(*(np.linspace(-1, 1, length) for length in marks.shape[1:])))
    misfit = np.abs(marks.mean(axis=0) - 0.5) + 0.01 * away
    pixel = step * np.array(np.unravel_index(misfit.argmin(), misfit.shape))
    rows = 2 + ("posterior_variance" in band)
    height = 3.2 * min(max(grid.shape[0] / grid.shape[1], 0.5), 1.3)
    figure = Picture(
        figsize=(max(3.3 * len(shown), 8), rows * height + 2.6), dpi=100, layout="constrained"
    )
    parts = figure.add_gridspec(2, height_ratios=[rows * height, 2.6])
    maps, series = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    axes = maps.subplots(rows, len(shown), squeeze=False, sharex=True, sharey=True)
    _draw_maps(axes, band, shown, labels)
    _draw_series(series.subplots(), band, pixel, dates.days[order], labels)
    left, _, _, top = thin(band.posterior_mean, shown[0])[1]
    x, y = (pixel[1] + 0.5, pixel[0] + 0.5) if (left, top) == (0, 0) else grid.to_map(*pixel)
    for each in axes[1]:
        each.plot(x, y, "o", markerfacecolor="none", markeredgecolor="red")
    return figure


def _draw_maps(axes: np.ndarray, band: xr.Dataset, shown: list[int], labels: np.ndarray) -> None:
    means, extents = zip(*(thin(band.posterior_mean, number) for number in shown), strict=True)
    seen = [thin(band.observed.astype("uint8"), number)[0] > 0 for number in shown]
    limits = colour_limits(np.array(means))
    rows = [("observed", np.where(seen, means, np.nan), limits), ("mean", np.array(means), limits)]
    if "posterior_variance" in band:
        sds = np.sqrt([thin(band.posterior_variance, number)[0] for number in shown])
        rows.append(("sd", sds, {"cmap": "magma", **colour_limits(sds), "vmin": 0}))
    units = str(band.posterior_mean.attrs.get("units", ""))
    for row, (name, images, style) in zip(axes, rows, strict=True):
        for each, image, number in zip(row, images, shown, strict=True):
            bar = units if each is row[-1] else None
            show(each, image, extents[0], f"{labels[number]}, {name}", bar=bar, **style)


def _draw_series(
    axes: Any, band: xr.Dataset, pixel: np.ndarray, days: np.ndarray, labels: np.ndarray
) -> None:
    def series(array: xr.DataArray) -> np.ndarray:
        return np.asarray(as_raster(array).values[:, pixel[0], pixel[1]], float)

    mean, seen = series(band.posterior_mean), series(band.observed.astype("uint8")) > 0
    if "posterior_variance" in band:
        half = HALF_WIDTH * np.sqrt(series(band.posterior_variance))
        axes.fill_between(days, mean - half, mean + half, alpha=0.3, linewidth=0, label="95% band")
    size = 4 if len(days) < 200 else 1.5
    axes.plot(days, mean, linewidth=1, label="posterior mean")
    axes.plot(days[seen], mean[seen], "ko", markersize=size, label="observed")
    ticks = np.unique(
        np.searchsorted(days, np.linspace(days[0], days[-1], 6)).clip(0, len(days) - 1)
    )
    axes.set_xticks(days[ticks], [literal(label) for label in labels[ticks]], fontsize=8)
    axes.set_title("The circled pixel", fontsize=11)
    axes.set_ylabel(literal(band.posterior_mean.attrs.get("units", "")))
    axes.legend(fontsize=8, ncols=3, frameon=False)
