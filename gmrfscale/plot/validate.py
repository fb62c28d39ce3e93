"""The pictures of a validation and of a fit."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

from gmrfscale.models.marginals import Marginal
from gmrfscale.plot.panels import literal, panels

_MOST_POINTS = 5000


def draw(result: xr.Dataset) -> Figure:
    """Draw the calibration, the scores by class, and then the second moments or the points."""
    points = "point" in result.dims
    rough = "roughness" in result.dims
    figure, axes = panels(1 + rough + (points or "spectrum" in result), 3)
    _calibration(axes[0], result)
    _by_distance(axes[1], result)
    _coverage(axes[2], result)
    if rough:
        _by_roughness(axes[3:6], result)
    if rest := axes[3 + 3 * rough :]:
        (_points if points else _moments)(rest, result)
    scored = "points" if points else "pixels"
    figure.suptitle(
        f"RMSE {float(result.rmse):.4g}, CRPS {float(result.crps):.4g}, 95% coverage "
        f"{float(result.coverage):.3f}, on {int(result.pixels):,} {scored}"
    )
    return figure


def draw_moments(result: xr.Dataset, title: str) -> Figure:
    """Draw the covariance, the semivariance and the spectrum alone."""
    figure, axes = panels(1, 3)
    _moments(axes, result)
    figure.suptitle(literal(title), fontsize=9)
    return figure


def _calibration(axes: Axes, result: xr.Dataset) -> None:
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=1, label="calibrated")
    axes.plot(result.level, result.calibration, "o-", label="found")
    axes.set(title="Calibration", xlabel="level of the interval", ylabel="share inside")
    axes.legend()


def _distances(axes: Axes, result: xr.Dataset) -> list[str]:
    axes.set_xlabel("pixels from the nearest observation, up to")
    return [f"{end:g}" if np.isfinite(end) else "more" for end in result.distance.values]


def _coverage(axes: Axes, result: xr.Dataset) -> None:
    axes.axhline(0.95, color="0.6", linewidth=1)
    axes.plot(_distances(axes, result), result.coverage_by_distance, "o-")
    lowest = min(0.8, float(result.coverage_by_distance.min()) - 0.02)
    axes.set(title="Coverage of 95% intervals by distance", ylim=(lowest, 1.005))


def _by_distance(axes: Axes, result: xr.Dataset) -> None:
    names = _distances(axes, result)
    axes.plot(names, result.rmse_by_distance, "o-", label="found")
    axes.plot(names, result.predicted_rmse_by_distance, "s--", label="predicted by the variances")
    units = literal(result.attrs.get("units", ""))
    axes.set_title("Error by distance")
    axes.set_ylabel(f"RMSE ({units})" if units else "RMSE")
    axes.set_ylim(bottom=0)
    axes.legend()


def _by_roughness(axes: list[Axes], result: xr.Dataset) -> None:
    fifths, coverage = result.roughness, result.coverage_by_roughness
    axes[0].plot(fifths, result.interval_score_by_roughness, "o-")
    axes[0].set(title="Interval score by roughness", ylim=(0, None))
    axes[1].plot(fifths, result.rmse_by_roughness, "o-", label="found")
    axes[1].plot(fifths, result.predicted_rmse_by_roughness, "s--", label="predicted")
    axes[1].set(title="Error by roughness", ylabel="RMSE", ylim=(0, None))
    axes[1].legend()
    axes[2].axhline(0.95, color="0.6", linewidth=1)
    axes[2].plot(fifths, coverage, "o-")
    lowest = min(0.8, float(coverage.min()) - 0.02)
    axes[2].set(title="Coverage of 95% intervals by roughness", ylim=(lowest, 1.005))
    for each in axes:
        each.set(xlabel="fifth, from the calmest to the roughest", xticks=fifths.values)


def _points(axes: list[Axes], result: xr.Dataset) -> None:
    error = Marginal.of(result.attrs).difference(result.observed.values, result.predicted.values)
    z = error / result.sd.values.clip(1e-300)
    shown = slice(None, None, -(-z.size // _MOST_POINTS))
    axes[0].axline((float(result.observed.mean()),) * 2, slope=1, color="0.6", linewidth=1)
    axes[0].plot(result.predicted[shown], result.observed[shown], "o", ms=3, alpha=0.6)
    axes[0].set(title="Held-out points", xlabel="predicted", ylabel="observed")
    axes[1].hist(z.clip(-5, 5), np.linspace(-5, 5, 21).tolist(), density=True)
    normal = np.linspace(-5, 5, 101)
    axes[1].plot(normal, np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi), color="0.3")
    axes[1].set(title="Standardised errors", xlabel="(observed - predicted) / sd")
    style: dict[str, Any] = {
        "cmap": "RdBu_r",
        "vmin": -3,
        "vmax": 3,
        "edgecolors": "0.4",
        "lw": 0.3,
    }
    drawn = axes[2].scatter(result.x[shown], result.y[shown], s=18, c=z[shown], **style)
    axes[2].set(title="Standardised errors by place", aspect="equal", adjustable="datalim")
    axes[2].tick_params(labelsize=7)
    axes[2].figure.colorbar(drawn, cax=axes[2].inset_axes((1.03, 0, 0.04, 1)))


def _moments(axes: list[Axes], result: xr.Dataset) -> None:
    kinds = (
        ("covariance", "lag", "Covariance"),
        ("semivariance", "lag", "Semivariance"),
        ("spectrum", "wavelength", "Power spectrum"),
    )
    for each, (name, axis, title) in zip(axes, kinds, strict=True):
        for number, direction in enumerate(result.direction.values):
            data, model = result[name][number], result[f"model_{name}"][number]
            each.plot(result[axis], data, "o", color=f"C{number}", ms=4, label=f"data {direction}")
            each.plot(result[axis], model, color=f"C{number}", label=f"model {direction}")
        each.set(title=title, xlabel=f"{axis} (pixels)")
        each.set_xscale("log", base=2)
        each.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        if name != "covariance":
            each.set_yscale("log")
            each.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    axes[-1].legend(fontsize=8)
