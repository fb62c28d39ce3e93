"""Scores of predictive distributions, summed by distance from the observations."""

from dataclasses import dataclass
from operator import add
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.errors import InputError
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.models.links import log_moments
from gmrfscale.observations.counts import Counts
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.scores import HALF_WIDTH, crps, interval_score, standardised
from gmrfscale.windows import Window, block_windows, split

# The upper ends of the classes of distance, in pixels. 0 is a noisy observation's own pixel.
DISTANCES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128, np.inf])
LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
SUMS = ("pixels", "mae", "rmse", "crps", "interval_score", "coverage", "predicted_rmse")
_HALO = 128
_ENSEMBLE, _COUNTS_AT_ONCE = 200, 2048


class Scored(NamedTuple):
    """Each observation's `terms` of `SUMS`, its standardised error and its predicted mean."""

    terms: np.ndarray
    z: np.ndarray
    mean: np.ndarray

    def by_distance(self, distances: np.ndarray) -> np.ndarray:
        """Return the sums of the terms, then the numbers inside each of `LEVELS`, by distance."""
        classes = np.searchsorted(DISTANCES, distances)
        rows = *self.terms, *(np.abs(self.z) <= ndtri((1 + LEVELS[:, None]) / 2))
        return np.array([np.bincount(classes, row, DISTANCES.size) for row in rows])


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


def measurement_scores(
    truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, *, log: bool
) -> Scored:
    """Score measurements, given the field's moments in their units and their errors' variance."""
    if log:
        # A factor of exp(e) raises the mean, and multiplies the second moment by exp(2 var e).
        variance = (variance + mean**2) * np.exp(2 * noise) - mean**2 * np.exp(noise)
        mean = mean * np.exp(noise / 2)
    else:
        variance = variance + noise
    return Scored(*pixel_scores(truth, mean, variance.clip(0), log=log), mean)


def count_scores(
    likelihood: CountLikelihood,
    counts: np.ndarray,
    sizes: np.ndarray,
    latent: tuple[np.ndarray, np.ndarray],
    key: tuple[int, ...],
) -> Scored:
    """Score counts, given the mean and variance of their latent values.

    The CRPS and the intervals come from an ensemble of counts, stratified in the latent value and
    seeded by `key`. A count's rank in it, with ties broken at random, is uniform if the prediction
    is calibrated. For binomial counts, a last term is the Brier score of one trial.
    """
    rate, spread = likelihood.link.moments(*latent)
    mean, variance = sizes * rate, sizes * likelihood.dispersion(rate, spread) + sizes**2 * spread
    ranked, low, high, rank = np.empty((4, counts.size))
    numbers = np.arange(_ENSEMBLE)
    for run in split(range(counts.size), _COUNTS_AT_ONCE):
        rng, part = np.random.default_rng([*key, run.start]), np.s_[run.start : run.stop, None]
        strata = ndtri((numbers + rng.uniform(1e-9, 1, (len(run), 1))) / _ENSEMBLE)
        values = latent[0][part] + np.sqrt(latent[1][part]) * strata
        errors = np.sort(likelihood.draw(rng, sizes[part], values), axis=1) - counts[part]
        apart = errors @ (2 * numbers + 1 - _ENSEMBLE) / (_ENSEMBLE * (_ENSEMBLE - 1))
        ranked[part[0]] = np.abs(errors).mean(axis=1) - apart
        low[part[0]], high[part[0]] = errors[:, [_ENSEMBLE // 40, -1 - _ENSEMBLE // 40]].T
        ties = rng.uniform(1e-9, 1, len(run)) * (1 + (errors == 0).sum(axis=1))
        rank[part[0]] = ((errors < 0).sum(axis=1) + ties) / (_ENSEMBLE + 1)
    z, error, interval = ndtri(rank), counts - mean, interval_score(0 * low, low, high)
    terms = [
        np.ones(z.size),
        abs(error),
        error**2,
        ranked,
        interval,
        abs(z) <= HALF_WIDTH,
        variance,
    ]
    if likelihood.size_name == "trials":
        terms.append(counts / sizes * (1 - 2 * rate) + rate**2)
    return Scored(np.array(terms), z, mean)


def averages(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Turn sums of `pixel_scores`, along the first axis, into the scores."""
    with np.errstate(invalid="ignore"):
        means = dict(zip((*SUMS, "brier"), sums / sums[0], strict=False))
    roots = {name: np.sqrt(means[name]) for name in ("rmse", "predicted_rmse")}
    return means | roots | {"pixels": sums[0].astype(int)}


@dataclass(frozen=True)
class Comparison:
    """A prediction from `data`, and the `truth` of its gaps.

    With `noisy`, the truth has the slice's noise. With `everywhere`, noisy pixels count too.
    For counts, `mean` and `variance` are those of the latent field.
    """

    data: ObservedSlice
    mean: Reader
    variance: Reader
    truth: Source
    noisy: bool
    everywhere: bool
    seed: int


def tally(task: tuple[Comparison, Window]) -> np.ndarray:
    """Return a window's `Scored.by_distance`."""
    comparison, window = task
    data, truth = comparison.data, comparison.truth.read(window).astype(float)
    _, precision, domain = data.read(window)
    scored = domain & np.isfinite(truth)
    if isinstance(data.values, Counts):
        likelihood, sizes = data.values.likelihood, data.values.given(window)[1]
        scored &= ((precision == 0) | comparison.everywhere) & (sizes > 0)
        given = truth[scored], sizes[scored]
        likelihood.refuse(likelihood.faults(*given), "pixels")
        latent = comparison.mean(window)[scored], comparison.variance(window)[scored]
        key = comparison.seed, data.number, window.top, window.left
        found = count_scores(likelihood, *given, latent, key)
    else:
        scored &= np.isfinite(precision) if comparison.everywhere else precision == 0
        noise = np.square(data.noise.read(window), dtype=float) * comparison.noisy
        scored &= np.isfinite(noise) | (not comparison.noisy)
        if not scored.any():
            return np.zeros((len(SUMS) + LEVELS.size, DISTANCES.size))
        moments = comparison.mean(window)[scored], comparison.variance(window)[scored]
        noise = np.nan_to_num(noise[scored])
        found = measurement_scores(truth[scored], *moments, noise, log=data.log)
    return found.by_distance(data.distances(window, _HALO)[scored])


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
    return as_scores(totals)


def as_scores(totals: np.ndarray) -> xr.Dataset:
    """Turn sums of `Scored.by_distance` into the scores."""
    sums, inside = np.split(totals, [-LEVELS.size])
    held = sums[0] > 0
    variables: dict[str, Any] = averages(sums.sum(axis=1))
    for name, values in averages(sums[:, held]).items():
        variables[f"{name}_by_distance"] = "distance", values
    variables["calibration"] = "level", inside.sum(axis=1) / sums[0].sum()
    about = {"long_name": "upper end of the class of distance from data", "units": "pixels"}
    coords = {"distance": ("distance", DISTANCES[held], about), "level": LEVELS}
    return xr.Dataset(variables, coords)
