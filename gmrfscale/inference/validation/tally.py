"""Scores of predictive distributions, summed by distance from the data and by roughness."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.errors import InputError
from gmrfscale.fitting.roughness import true_roughness
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.models.links import log_moments
from gmrfscale.models.marginals import Marginal
from gmrfscale.observations.counts import Counts
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.scores import HALF_WIDTH, crps, interval_score, standardised
from gmrfscale.windows import Window, block_windows, split

# The upper ends of the classes of distance, in pixels. 0 is a noisy observation's own pixel.
DISTANCES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128, np.inf])
LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
SUMS = ("pixels", "mae", "rmse", "crps", "interval_score", "coverage", "predicted_rmse")
FIFTHS = np.arange(1, 6)
_HALO, _ROUGHNESS_HALO, _CLASSES_AN_OCTAVE = 128, 33, 32
_CRPS_LEVELS = (np.arange(48) + 0.5) / 48
_ENSEMBLE, _COUNTS_AT_ONCE = 200, 2048


class Scored(NamedTuple):
    """Each observation's `terms` of `SUMS`, its standardised error and its predicted mean."""

    terms: np.ndarray
    z: np.ndarray
    mean: np.ndarray

    def by_distance(self, distances: np.ndarray) -> np.ndarray:
        """Return the sums of the terms, then the numbers inside each of `LEVELS`, by distance."""
        return self._sums(np.searchsorted(DISTANCES, distances), DISTANCES.size)

    def totals(self, distances: np.ndarray, roughness: np.ndarray) -> dict[str, np.ndarray]:
        """Return those sums, and the same in narrow `classes` of the logarithm of the roughness."""
        steps = np.floor(_CLASSES_AN_OCTAVE * np.log2(np.nan_to_num(roughness).clip(1e-300)))
        classes, own = np.unique(steps, return_inverse=True)
        by_roughness = self._sums(own, classes.size)
        return {"distance": self.by_distance(distances), "classes": classes, "rough": by_roughness}

    def _sums(self, classes: np.ndarray, count: int) -> np.ndarray:
        rows = *self.terms, *(np.abs(self.z) <= ndtri((1 + LEVELS[:, None]) / 2))
        return np.array([np.bincount(classes, row, count) for row in rows], float)


def _joined(one: dict[str, Any] | None, other: dict[str, Any] | None) -> dict[str, Any] | None:
    if one is None or other is None:
        return one or other
    classes = np.union1d(one["classes"], other["classes"])
    rough = np.zeros((len(one["rough"]), classes.size))
    for part in (one, other):
        rough[:, np.searchsorted(classes, part["classes"])] += part["rough"]
    return {"distance": one["distance"] + other["distance"], "classes": classes, "rough": rough}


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


def marginal_scores(
    marginal: Marginal, truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> Scored:
    """Score measurements, given the moments of the marginal's `field` and their errors' variance.

    Angles and censored values are scored by their quantiles. A value on a limit is inside every
    interval that reaches the limit, so such intervals cover more than their level.
    """
    if not (marginal.limits or marginal.period):
        return measurement_scores(truth, mean, variance, noise, log=marginal.log)
    latent = mean, variance + noise
    mean, variance = marginal.link.moments(*latent) if marginal.link else latent
    # A value that was stored in single precision may lie just off its limit.
    for end in filter(np.isfinite, marginal.limits or ()):
        truth = np.where(np.isclose(truth, end, rtol=1e-6, atol=0), end, truth)
    error = marginal.difference(truth, mean)

    def quantile(level: float) -> np.ndarray:
        if marginal.period:
            return marginal.offset(variance, level)
        return marginal.quantile(*latent, level) - mean

    ranked = sum((error - (q := quantile(p))) * (p - (error < q)) for p in _CRPS_LEVELS)
    z = np.full(error.size, np.inf)
    for level in LEVELS[::-1]:
        low, high = quantile((1 - level) / 2), quantile((1 + level) / 2)
        z[(low <= error) & (error <= high)] = ndtri((1 + level) / 2) - 1e-9
    interval = interval_score(error, quantile(0.025), quantile(0.975))
    terms = np.ones(z.size), abs(error), error**2, 2 * ranked / _CRPS_LEVELS.size, interval
    return Scored(np.array([*terms, z <= HALF_WIDTH, variance]), z, marginal.wrapped(mean))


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
    return means | roots | {"pixels": np.rint(sums[0]).astype(int)}


@dataclass(frozen=True)
class Comparison:
    """A prediction from `data`, and the `truth` of its gaps.

    With `noisy`, the truth has the slice's noise. With `everywhere`, noisy pixels count too.
    `mean` and `variance` are those of the `marginal`'s field.
    """

    data: ObservedSlice
    mean: Reader
    variance: Reader
    truth: Source
    noisy: bool
    everywhere: bool
    seed: int
    marginal: Marginal


def _roughness(comparison: Comparison, window: Window) -> np.ndarray:
    """Return the roughness of the truth, or of the observations where there is no truth."""
    data, period = comparison.data, comparison.marginal.period
    around = window.grow(_ROUGHNESS_HALO, data.shape, data.wrap)
    truth = comparison.truth.read(around).astype(float)
    truth = np.where(np.isnan(truth), data.values.read(around), truth)
    truth = np.where(data.domain.read(around), truth, np.nan)
    parts = [f(2 * np.pi / period * truth) for f in (np.sin, np.cos)] if period else [truth]
    return np.sum([true_roughness(part) for part in parts], axis=0)[window.within(around)]


def tally(task: tuple[Comparison, Window]) -> dict[str, np.ndarray] | None:
    """Return a window's `Scored.totals`, if it has anything to score."""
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
            return None
        moments = comparison.mean(window)[scored], comparison.variance(window)[scored]
        noise = np.nan_to_num(noise[scored])
        found = marginal_scores(comparison.marginal, truth[scored], *moments, noise)
    return found.totals(
        data.distances(window, _HALO)[scored], _roughness(comparison, window)[scored]
    )


def total_scores(job: Job, comparisons: list[Comparison]) -> xr.Dataset:
    tasks = [(each, window) for each in comparisons for window in block_windows(each.data.shape)]
    totals = job.fold("scores", tally, tasks, _joined)
    if not (totals and totals["classes"].size):
        raise InputError(
            "There are too few observed pixels to hide any. Give a reference raster."
            if comparisons[0].noisy
            else "There is nothing to score: the reference has no value in any gap of the raster. "
            "Check that it covers the gaps, or leave it out to score on hidden pixels."
        )
    return as_scores(totals)


def _by_fifth(classes: np.ndarray) -> np.ndarray:
    """Merge sums by narrow class into fifths. A class on a boundary is shared out."""
    running = np.pad(classes.cumsum(axis=1), ((0, 0), (1, 0)))
    ends = np.linspace(0, running[0, -1], FIFTHS.size + 1).round()
    return np.diff([np.interp(ends, running[0], row) for row in running], axis=1)


def as_scores(totals: dict[str, np.ndarray]) -> xr.Dataset:
    """Turn the sum of `Scored.totals` into the scores."""
    sums, inside = np.split(totals["distance"], [-LEVELS.size])
    held = sums[0] > 0
    variables: dict[str, Any] = averages(sums.sum(axis=1))
    for name, values in averages(sums[:, held]).items():
        variables[f"{name}_by_distance"] = "distance", values
    for name, values in averages(_by_fifth(totals["rough"][: len(sums)])).items():
        variables[f"{name}_by_roughness"] = "roughness", values
    variables["calibration"] = "level", inside.sum(axis=1) / sums[0].sum()
    about = {"long_name": "upper end of the class of distance from data", "units": "pixels"}
    coords = {"distance": ("distance", DISTANCES[held], about), "level": LEVELS}
    about = {"long_name": "fifth of what is scored, from the calmest to the roughest"}
    return xr.Dataset(variables, coords | {"roughness": ("roughness", FIFTHS, about)})
