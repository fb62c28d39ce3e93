"""Estimating the covariance between slices from vectors with missing entries.

Expectation-maximisation gives the sample covariance. At each round it is shrunk towards the
structured form of `SliceCovariance`, which holds up the dates that are seldom seen. A long stack is
cut into groups of dates that share the structure, so that the cost is linear in their number.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from gmrfscale.kernels.incomplete import complete
from gmrfscale.models.slice_covariance import PARTS, SliceCovariance, kronecker_sum, time_kernels

_ONE_GROUP, _GROUP = 100, 48
_RUN = 4
_ROUNDS, _STEPS = 7, 10
# The structure counts for this many vectors, and a slice's scale is held this hard to its band's.
_PRIOR_ROWS, _SCALE_PRIOR, _DECAY_PRIOR = 250, 0.05, 0.02
_RIDGE, _BAND_RIDGE = 1e-4, 0.01
_MOST_FACTORS, _LONG_FACTORS = 40, 6
# Known noise may take no more than this share of the variance in any direction.
_MOST_NOISE = 0.9


def date_groups(dates: int, bands: int) -> list[np.ndarray]:
    """Deal runs of consecutive dates out to groups, so that each sees short lags and long."""
    if dates * bands <= _ONE_GROUP or dates < 4:
        return [np.arange(dates)]
    size = max(_GROUP // bands, 3)
    count, run = max(1, dates // size), min(_RUN, size - 1)
    return [np.flatnonzero(np.arange(dates) // run % count == n) for n in range(count)]


class CovarianceFit:
    """The state of the iteration for one kind of vector, such as differences of neighbours.

    `x` holds the logarithms of the two decay times and of the slices' scales, then a root of each
    part's covariance between bands. `run` may be called again with more of the entries.
    """

    def __init__(self, days: np.ndarray, bands: int, year: float, seasonal: bool) -> None:
        self._days, self._bands, self._year = days, bands, year
        self._used = np.array([1, 1, 1, 1, seasonal]) * (
            np.arange(len(PARTS)) < (5 if len(days) > 1 else 1)
        )
        self._dates = date_groups(len(days), bands)
        self._groups = [np.add.outer(dates * bands, range(bands)).ravel() for dates in self._dates]
        gap = float(np.median(np.diff(days))) if len(days) > 1 else 1.0
        roots = np.multiply.outer(self._used / math.sqrt(self._used.sum()), np.eye(bands))
        self._size, self._rows = len(days) * bands, 0
        self._start = np.r_[
            math.log(2 * gap), math.log(8 * gap), np.zeros(self._size), roots.ravel()
        ]
        self._x, self._estimates, self._sd = self._start, list[np.ndarray](), np.empty(0)

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the decay times, the scales, and the parts' roots and covariances."""
        roots = x[2 + self._size :].reshape(len(PARTS), self._bands, self._bands)
        parts = roots @ roots.swapaxes(1, 2)
        parts[0] += _RIDGE * np.eye(self._bands)
        return np.exp(x[:2]), np.exp(x[2 : 2 + self._size]), roots, parts

    def _structures(self) -> list[np.ndarray]:
        decay, scales, _, parts = self._unpack(self._x)
        kernels = (
            time_kernels(self._days[d], self._days[d], decay.tolist(), self._year)
            for d in self._dates
        )
        return [
            kronecker_sum(k, parts) * np.outer(scales[g], scales[g])
            for k, g in zip(kernels, self._groups, strict=True)
        ]

    def _deviance(self, x: np.ndarray, samples: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the penalised deviance of the structure for a vector, and its gradient."""
        decay, scales, roots, parts = self._unpack(x)
        weights = np.r_[
            _DECAY_PRIOR, _DECAY_PRIOR, np.full(self._size, _SCALE_PRIOR), 0 * roots.ravel()
        ]
        total, gradient = weights @ (x - self._start) ** 2, 2 * weights * (x - self._start)
        for dates, group, sample in zip(self._dates, self._groups, samples, strict=True):
            days = self._days[dates]
            kernels = time_kernels(days, days, decay.tolist(), self._year)
            covariance = kronecker_sum(kernels, parts)
            precision = np.linalg.inv(covariance)
            ratio = precision @ (sample / np.outer(scales[group], scales[group]))
            total += np.linalg.slogdet(covariance)[1] + 2 * x[2 + group].sum() + ratio.trace()
            slope = (precision - ratio @ precision).reshape((len(days), self._bands) * 2)
            by_kernel = np.tensordot(parts[1:3], slope, ((1, 2), (1, 3))) * kernels[1:3]
            gradient[:2] += (by_kernel * np.abs(days[:, None] - days)).sum(axis=(1, 2)) / decay
            gradient[2 + group] += 2 - 2 * ratio.diagonal()
            gradient[2 + self._size :] += (
                2 * np.tensordot(kernels, slope, ((1, 2), (0, 2))) @ roots
            ).ravel()
        return float(total), gradient

    def _maximise(self, samples: list[np.ndarray]) -> None:
        if len(self._days) == 1:
            (sample,) = samples
            ridge = _BAND_RIDGE + min(self._bands / max(self._rows, 1), 1) ** 2 / 2
            root = np.linalg.cholesky(
                (1 - ridge) * sample + ridge * np.diag(sample.diagonal() + _RIDGE)
            )
            self._x = self._start.copy()
            self._x[2 + self._size :][: root.size] = root.ravel()
            return
        bounds = np.c_[self._start - 8, self._start + 8]
        self._x = minimize(
            self._deviance,
            self._x,
            (samples,),
            "L-BFGS-B",
            True,
            bounds=bounds,
            options={"maxiter": _STEPS},
        ).x

    def run(self, rows: np.ndarray, noise: np.ndarray, rounds: int = _ROUNDS) -> SliceCovariance:
        """Return the covariance of the rows, less the variances `noise` of the slices' errors."""
        if not self._estimates:
            by_band = rows.reshape(-1, self._bands)
            squares = np.nansum(by_band**2, axis=0) / np.isfinite(by_band).sum(axis=0).clip(1)
            floor = 1e-12 * (squares.max() or 1.0)
            self._sd = np.tile(np.sqrt(squares.clip(floor)), len(self._days))
            self._estimates = self._structures()
        rows, prior = rows / self._sd, _PRIOR_ROWS + (self._size if len(self._groups) == 1 else 0)
        trust, self._rows = len(rows) / (len(rows) + prior), len(rows)
        for _ in range(rounds):
            samples = []
            filled = np.empty_like(rows)
            for group, estimate in zip(self._groups, self._estimates, strict=True):
                part, spread = complete(rows.take(group, axis=1), np.linalg.inv(estimate))
                filled[:, group] = part
                samples.append((part.T @ part + spread) / max(len(rows), 1))
            self._maximise(samples)
            pairs = zip(samples, self._structures(), strict=True)
            self._estimates = [trust * sample + (1 - trust) * form for sample, form in pairs]
        if not noise.any():
            return self._result(samples[0], filled, trust)
        noisy, noise = self._x, noise / self._sd**2
        samples = [_without(s, noise[g]) for s, g in zip(samples, self._groups, strict=True)]
        for _ in range(3):
            self._maximise(samples)
        result, self._x = self._result(samples[0], filled, trust), noisy
        return result

    def _result(self, sample: np.ndarray, filled: np.ndarray, trust: float) -> SliceCovariance:
        """Return the structure, with factors for the main ways in which the sample departs."""
        decay, scales, _, parts = self._unpack(self._x)
        form = SliceCovariance(
            parts, decay.tolist(), year=self._year, days=self._days.tolist(), scales=scales.tolist()
        )
        if len(self._days) == 1:
            factors, gains = np.zeros((self._size, 0)), np.zeros(0)
        elif len(self._groups) == 1:
            structure = form.matrix(self._days)
            values, vectors = linalg.eigh(sample, structure)
            gains = trust * (values - 1)
            kept = np.argsort(-np.abs(np.log1p(gains)))[:_MOST_FACTORS]
            factors, gains = structure @ vectors[:, kept], gains[kept]
        else:
            from sklearn.utils.extmath import randomized_svd

            white = form.whitener(self._days).whiten(filled)
            vectors, lengths, _ = randomized_svd(white, _LONG_FACTORS, random_state=0)
            values = lengths**2 / len(white)
            # Below this edge of the Marchenko-Pastur law, a direction is chance.
            kept = values > (1 + math.sqrt(self._size / len(white))) ** 2
            factors, gains = filled.T @ vectors[:, kept] / lengths[kept], trust * (values[kept] - 1)
        return replace(
            form,
            scales=(scales * self._sd).tolist(),
            factors=factors * self._sd[:, None],
            gains=gains.tolist(),
        )


def _without(sample: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Take white noise out of a covariance, leaving it positive definite."""
    sample = sample + _RIDGE * np.eye(len(sample))
    shares, vectors = linalg.eigh(np.diag(noise), sample)
    basis = sample @ vectors
    return basis * (1 - shares.clip(0, _MOST_NOISE)) @ basis.T
