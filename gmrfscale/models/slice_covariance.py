"""The covariance between the slices of a stack, and a square root of its inverse.

Slices are ordered by date and then by band.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from gmrfscale.errors import InputError, check_number
from gmrfscale.models.base import Model

PARTS = ("nugget", "fast", "slow", "persistent", "season")
# Up to here a precision is dense. Beyond, it links each date to `_MEMORY` earlier ones.
DENSE_SLICES = 160
_MEMORY = 6
# Dates this close, in days, are the same date.
SAME_DATE = 1e-6
_HARMONICS = 2 / 3, 1 / 3


def time_kernels(
    first: np.ndarray, second: np.ndarray, decay: Sequence[float], year: float
) -> np.ndarray:
    """Return the correlation of each of `PARTS` between two sets of days."""
    lags = np.abs(first[:, None] - second)
    season = sum(w * np.cos(2 * math.pi * n * lags / year) for n, w in enumerate(_HARMONICS, 1))
    fading = [np.exp(-lags / length) for length in decay]
    return np.array([lags < SAME_DATE, *fading, np.ones_like(lags), season])


def kronecker_sum(kernels: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the sum of ``kron(kernels[c], bands[c])``."""
    return (
        np.tensordot(kernels, bands, (0, 0))
        .swapaxes(1, 2)
        .reshape(kernels.shape[1] * bands.shape[1], -1)
    )


class Whitener(NamedTuple):
    """The matrix W = (I - basis diag(shrink) basis') triangle, where W'W is a precision.

    `triangle` is lower, dense or sparse and banded. `basis` is orthonormal.
    """

    triangle: Any
    basis: np.ndarray
    shrink: np.ndarray

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Return ``rows @ W.T``."""
        return self._shrunk(rows @ self.triangle.T.astype(rows.dtype))

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Return ``rows @ W``, which gives white rows the precision as their covariance."""
        return self._shrunk(rows) @ self.triangle.astype(rows.dtype)

    def _shrunk(self, rows: np.ndarray) -> np.ndarray:
        basis, shrink = self.basis.astype(rows.dtype), self.shrink.astype(rows.dtype)
        return rows - (rows @ basis * shrink) @ basis.T if shrink.size else rows

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows times the precision."""
        return self.colour(self.whiten(rows))

    def parts(self) -> tuple[sp.coo_array, np.ndarray]:
        """Return a banded matrix and factors F; the precision is the first less F F'."""
        factors = self.triangle.T @ self.basis * np.sqrt(self.shrink * (2 - self.shrink))
        return sp.coo_array(self.triangle.T @ self.triangle), factors

    def diagonal(self) -> np.ndarray:
        banded, factors = self.parts()
        return banded.diagonal() - (factors**2).sum(axis=1)


def _table(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Any:
    """Return finite numbers of this shape as nested tuples, which can be hashed."""
    try:
        array = np.array(values, float).reshape(shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold {' x '.join(map(str, shape))} numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers.")
    return _tuples(array.tolist())


def _tuples(values: Any) -> Any:
    return tuple(map(_tuples, values)) if isinstance(values, list) else values


@dataclass(frozen=True)
class SliceCovariance(Model):
    """A covariance between dates and bands, which extends to any dates.

    It is D S D + F diag(gains) F'. S sums, over a nugget, a fast and a slow exponential decay, a
    persistent part and a season, a correlation in time times a covariance between bands. The
    scales D and the factors F belong to the dates that it was fitted on. Any other date has the
    typical scale, and factors that are kriged from theirs.

    Parameters
    ----------
    bands
        (5, bands, bands): the covariance of each part, in the order above.
    decay
        The two e-folding times, in days.
    year
        The period of the season, in days.
    days, scales, factors, gains
        The dates of the fit, each of their slices' scale and factors, and each factor's gain.
    """

    bands: ArrayLike
    decay: Sequence[float] = (1.0, 10.0)
    _: KW_ONLY
    year: float = 365.2425
    days: Sequence[float] = ()
    scales: Sequence[float] = ()
    factors: ArrayLike = ()
    gains: Sequence[float] = ()

    def __post_init__(self) -> None:
        count = math.isqrt(np.size(_table("bands", self.bands, (-1,))) // len(PARTS))
        self._set(
            bands=_table("bands", self.bands, (len(PARTS), count, count)),
            decay=_table("decay", self.decay, (2,)),
            year=check_number("year", self.year, above=0),
            days=_table("days", self.days, (-1,)),
            gains=_table("gains", self.gains, (-1,)),
        )
        slices = len(self.days) * count
        self._set(
            scales=_table("scales", self.scales, (slices,)),
            factors=_table("factors", self.factors, (slices, len(self.gains))),
        )
        parts, positive = np.array(self.bands), (*self.decay, *self.scales, *np.diff(self.days))
        values = np.linalg.eigvalsh(parts)
        definite = count and values[0].min() > 0 and values.min() >= -1e-9 * values.max()
        if not (definite and np.allclose(parts, parts.swapaxes(1, 2))):
            raise InputError("bands must hold covariance matrices, the first positive definite.")
        if min(positive) <= 0 or min(self.gains, default=0) <= -1:
            raise InputError("decay and scales must be positive, days rising, and gains over -1.")

    def __repr__(self) -> str:
        return f"SliceCovariance({self.band_count} bands, fitted on {len(self.days)} dates)"

    @property
    def band_count(self) -> int:
        return len(cast(Any, self.bands)[0])

    def _matches(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slices of these days that are on fitted dates, and which those are."""
        pairs = np.nonzero(np.abs(days[:, None] - self.days) < SAME_DATE)
        ours, theirs = (
            np.add.outer(each * self.band_count, range(self.band_count)) for each in pairs
        )
        return ours.ravel(), theirs.ravel()

    def scales_on(self, days: np.ndarray) -> np.ndarray:
        """Return the scale of each slice on these days."""
        fitted = np.reshape(self.scales or (1.0,) * self.band_count, (-1, self.band_count))
        scales, (ours, theirs) = (
            np.tile(np.sqrt((fitted**2).mean(axis=0)), len(days)),
            self._matches(days),
        )
        scales[ours] = fitted.ravel()[theirs]
        return scales

    def _structure(
        self, first: np.ndarray, second: np.ndarray, parts: slice = slice(None)
    ) -> np.ndarray:
        return kronecker_sum(
            time_kernels(first, second, self.decay, self.year)[parts], np.array(self.bands)[parts]
        )

    def _factors(self, days: np.ndarray) -> np.ndarray:
        """Return the factors on any days, without their scales."""
        result, (ours, theirs) = (
            np.zeros((len(days) * self.band_count, len(self.gains))),
            self._matches(days),
        )
        if self.gains:
            fitted, own = np.array(self.days), np.array(self.factors) / np.c_[list(self.scales)]
            if ours.size < len(result):
                plain = SliceCovariance(self.bands, self.decay, year=self.year).whitener(fitted)
                weights = plain.times(own.T).T
                result = np.vstack(
                    [
                        self._structure(part, fitted) @ weights
                        for part in np.array_split(days, 1 + len(days) // 64)
                    ]
                )
            result[ours] = own[theirs]
        return result

    def matrix(self, days: np.ndarray) -> np.ndarray:
        """Return the dense covariance of the slices on these days."""
        factors, scales = self._factors(days), self.scales_on(days)
        return (self._structure(days, days) + factors * self.gains @ factors.T) * np.outer(
            scales, scales
        )

    def whitener(self, days: np.ndarray) -> Whitener:
        """Return a root of the precision on rising days, whose cost is linear in many of them."""
        size = len(days) * self.band_count
        if size <= DENSE_SLICES or len(days) <= _MEMORY:
            return Whitener(inverse_root(self.matrix(days)), np.zeros((size, 0)), np.zeros(0))
        triangle = self._banded_root(days)
        lasting = np.column_stack(
            [self._lasting(days), self._factors(days) * np.sqrt(np.clip(self.gains, 0, None))]
        )
        basis, lengths, _ = np.linalg.svd(triangle @ lasting, full_matrices=False)
        kept = lengths > 1e-3
        triangle = sp.csr_array(triangle @ sp.diags_array(1 / self.scales_on(days)))
        return Whitener(triangle, basis[:, kept], 1 - 1 / np.hypot(1, lengths[kept]))

    def _lasting(self, days: np.ndarray) -> np.ndarray:
        """Return the persistent part and the season as factors."""
        values, vectors = np.linalg.eigh(np.array(self.bands)[3:])
        persistent, season = vectors * np.sqrt(values.clip(0))[:, None]
        angles = 2 * math.pi * days / self.year
        waves = [
            math.sqrt(w) * turn(n * angles)
            for n, w in enumerate(_HARMONICS, 1)
            for turn in (np.cos, np.sin)
        ]
        return np.hstack(
            [np.kron(np.ones((len(days), 1)), persistent), np.kron(np.transpose(waves), season)]
        )

    def _banded_root(self, days: np.ndarray) -> sp.csr_array:
        """Return the root for the parts that fade, with each date given a few earlier ones."""
        count, rows = self.band_count, []
        for date in range(len(days)):
            first = max(date - _MEMORY, 0)
            near = days[first : date + 1]
            rows.append(inverse_root(self._structure(near, near, slice(3)))[-count:])
        lengths = np.repeat([row.shape[1] for row in rows], count)
        ends = (np.arange(lengths.size) // count + 1) * count
        columns = np.concatenate(
            [np.arange(end - n, end) for end, n in zip(ends, lengths, strict=True)]
        )
        values = np.concatenate([row.ravel() for row in rows])
        return sp.csr_array((values, columns, np.append(0, np.cumsum(lengths))))


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance between the slices is not positive definite. Fit again."
        ) from None
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
