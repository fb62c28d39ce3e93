"""Adding up the scores of a prediction, block by block."""

from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.errors import InputError
from gmrfscale.models.links import log_moments
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.scores import HALF_WIDTH, crps, interval_score, standardised
from gmrfscale.windows import Window, block_windows

# The upper ends of the classes of distance, in pixels. 0 is a noisy observation's own pixel.
DISTANCES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128, np.inf])
LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
SUMS = ("pixels", "mae", "rmse", "crps", "interval_score", "coverage", "predicted_rmse")
_HALO = 128


def pixel_scores(
    truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, *, log: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's term of `SUMS`, and its standardised error.

    The prediction has this mean and variance, and is normal, or with `log` lognormal.
    """
    error = truth - mean
    if log:
        centre, spread = log_moments(mean, variance)
        sd = np.sqrt(spread)
        with np.errstate(divide="ignore"):
            z = standardised(np.log(truth.clip(0)) - centre, sd)
        ranked = truth * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - sd) + ndtr(sd / 2**0.5) - 1)
        low, high = np.exp(centre - HALF_WIDTH * sd), np.exp(centre + HALF_WIDTH * sd)
    else:
        sd = np.sqrt(variance)
        z, ranked = standardised(error, sd), crps(error, sd)
        low, high = mean - HALF_WIDTH * sd, mean + HALF_WIDTH * sd
    interval, covered = interval_score(truth, low, high), np.abs(z) <= HALF_WIDTH
    return np.array([np.ones(z.size), abs(error), error**2, ranked, interval, covered, variance]), z


def averages(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Turn sums of `pixel_scores`, along the first axis, into the scores."""
    with np.errstate(invalid="ignore"):
        means = dict(zip(SUMS, sums / sums[0], strict=True))
    roots = {name: np.sqrt(means[name]) for name in ("rmse", "predicted_rmse")}
    return means | roots | {"pixels": sums[0].astype(int)}


@dataclass(frozen=True)
class Comparison:
    """A prediction from `data`, and the `truth` of its gaps.

    With `noisy`, the truth has the slice's noise. With `everywhere`, noisy pixels count too.
    """

    data: ObservedSlice
    mean: Reader
    variance: Reader
    truth: Source
    noisy: bool
    everywhere: bool


def tally(task: tuple[Comparison, Window]) -> np.ndarray:
    """Return `SUMS`, then the pixels inside the interval of each of `LEVELS`, by distance."""
    comparison, window = task
    data, truth = comparison.data, comparison.truth.read(window).astype(float)
    _, precision, domain = data.read(window)
    scored = np.isfinite(precision) if comparison.everywhere else precision == 0
    scored &= domain & np.isfinite(truth)
    noise = np.square(data.noise.read(window), dtype=float) * comparison.noisy
    scored &= np.isfinite(noise) | (not comparison.noisy)
    if not scored.any():
        return np.zeros((len(SUMS) + LEVELS.size, DISTANCES.size))
    mean, variance = comparison.mean(window)[scored], comparison.variance(window)[scored]
    noise = np.nan_to_num(noise[scored])
    if data.log:
        # A factor of exp(e) raises the mean, and multiplies the second moment by exp(2 var e).
        variance = (variance + mean**2) * np.exp(2 * noise) - mean**2 * np.exp(noise)
        mean = mean * np.exp(noise / 2)
    else:
        variance = variance + noise
    terms, z = pixel_scores(truth[scored], mean, variance.clip(0), log=data.log)
    classes = np.searchsorted(DISTANCES, data.distances(window, _HALO)[scored])
    inside = np.abs(z) <= ndtri((1 + LEVELS[:, None]) / 2)
    return np.array([np.bincount(classes, row, DISTANCES.size) for row in (*terms, *inside)])


def total_scores(job: Job, comparisons: list[Comparison]) -> xr.Dataset:
    tasks = [(each, window) for each in comparisons for window in block_windows(each.data.shape)]
    totals = job.fold("scores", tally, tasks, add)
    if not totals[0].any():
        raise InputError(
            "There are too few observed pixels to hide any. Give a reference raster."
            if comparisons[0].noisy
            else "There is nothing to score: the reference has no value in any gap of the raster. "
            "Check that it covers the gaps, or leave it out to score on hidden pixels."
        )
    sums, inside = np.split(totals, [len(SUMS)])
    held = sums[0] > 0
    variables: dict[str, Any] = averages(sums.sum(axis=1))
    for name, values in averages(sums[:, held]).items():
        variables[f"{name}_by_distance"] = "distance", values
    variables["calibration"] = "level", inside.sum(axis=1) / sums[0].sum()
    about = {"long_name": "upper end of the class of distance from data", "units": "pixels"}
    coords = {"distance": ("distance", DISTANCES[held], about), "level": LEVELS}
    return xr.Dataset(variables, coords)
