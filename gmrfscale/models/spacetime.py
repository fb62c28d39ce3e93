"""One Gaussian Markov model over space, dates and bands."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrfscale.errors import InputError, check_number
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel, symmetric
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.geometry import Region
from gmrfscale.models.lattice import identity
from gmrfscale.models.slice_covariance import SliceCovariance, Whitener
from gmrfscale.windows import Shape

_CACHED_PIXELS = 300 * 300


@dataclass(frozen=True)
class SpaceTime(TwoScale):
    """A stack whose slices are `TwoScale` fields, correlated in time and between bands.

    With a I + b L + c L^2 the precision of that field, and the slices of a pixel side by side,

        Q = a I (x) inv(R0) + b L (x) inv(R1) + c L^2 (x) inv(R2).

    R0, R1 and R2 are the covariances between slices of the broad, middling and finest detail.
    `gmrfscale.fit` finds them, and `separable` makes a model with one for all three. On a single
    slice, or with ``joint=False``, the model acts as its `spatial` part.

    Parameters
    ----------
    short_range, long_range, sigma, ratio, angle, units
        As for `TwoScale`, of a typical slice.
    covariances
        R0, R1 and R2, each a `SliceCovariance`.
    mean, trend
        With a trend, which is "constant" by default, each slice's mean is estimated from its data.
        With None, every slice has the known `mean`.

    Examples
    --------
    >>> model = SpaceTime.separable(TwoScale(2, 30), decay=10, persistent=0.6)
    >>> model.precision((3, 4), days=[0, 5, 16]).shape
    (36, 36)
    """

    _: KW_ONLY
    covariances: Sequence[SliceCovariance] = field(default=(), repr=False)
    trend: str | None = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.covariances if isinstance(self.covariances, Sequence) else ()
        parts = tuple(load_model(each) if isinstance(each, dict) else each for each in given)
        if len(parts) != 3 or not all(isinstance(each, SliceCovariance) for each in parts):
            raise InputError(
                "A SpaceTime model needs three covariances between slices. Get one from "
                "gmrfscale.fit on a stack, or from SpaceTime.separable."
            )
        self._set(covariances=parts)
        if any(each.band_count != self.bands for each in self.covariances):
            raise InputError("The three covariances must have the same number of bands.")

    @classmethod
    def separable(
        cls,
        spatial: TwoScale,
        *,
        decay: float,
        persistent: float = 0.0,
        season: float = 0.0,
        nugget: float = 0.01,
        bands: ArrayLike = 1.0,
    ) -> "SpaceTime":
        """Return the model whose covariance is a product of space, time and bands.

        Parameters
        ----------
        spatial
            The model of each slice. Its `mean` and `trend` are kept.
        decay
            The e-folding time of the correlation, in days.
        persistent, season, nugget
            The shares of the variance that never change, that return each year, and that belong to
            one date alone. The rest decays.
        bands
            The covariance between bands, as a multiple of sigma squared.
        """
        if not isinstance(spatial, TwoScale):
            raise InputError(f"spatial must be a TwoScale, not {type(spatial).__name__}.")
        shares = [
            check_number("nugget", nugget, above=0),
            0.0,
            0.0,
            check_number("persistent", persistent, least=0),
            check_number("season", season, least=0),
        ]
        if sum(shares) > 1:
            raise InputError(f"persistent, season and nugget sum to {sum(shares):g}, over 1.")
        shares[1], decay = 1 - sum(shares), check_number("decay", decay, above=0)
        between = SliceCovariance(np.multiply.outer(shares, np.atleast_2d(bands)), (decay, decay))
        return cls.of(spatial, (between,) * 3)

    @classmethod
    def of(cls, spatial: TwoScale, covariances: Sequence[SliceCovariance]) -> "SpaceTime":
        return cls(**_spatial_fields(spatial), covariances=covariances)

    @property
    def spatial(self) -> TwoScale:
        """The model of a typical slice on its own."""
        return TwoScale(**_spatial_fields(self))

    @property
    def bands(self) -> int:
        return self.covariances[0].band_count

    def summary_rows(self) -> list[tuple[str, str]]:
        """Return what `print` shows of the covariance of middling detail between slices."""
        between = self.covariances[1]
        shares = np.trace(np.array(between.bands), axis1=1, axis2=2)
        fading = (f"fading in {days:.3g} days" for days in between.decay)
        names = ("one date's own", *fading, "persistent", "seasonal")
        parts = zip(shares / shares.sum(), names, strict=True)
        rows = [
            (
                "slices",
                f"{len(between.days) or 'any'} dates of {self.bands} band{'s' * (self.bands > 1)}",
            )
        ]
        rows += [("in time", ", ".join(f"{s:.0%} {name}" for s, name in parts if s >= 0.005))]
        return rows[: 1 + (len(between.days) != 1)]

    def whiteners(self, days: np.ndarray) -> list[Whitener]:
        """Return a root of each inverse covariance, on rising days."""
        return [each.whitener(days) for each in self.covariances]

    def precision(
        self,
        shape: tuple[int, int],
        domain: ArrayLike | None = None,
        *,
        wrap: bool = False,
        days: ArrayLike | None = None,
    ) -> sp.csr_array:
        """Return the joint precision, with rows in the order of date, band, row and column.

        `days` are the dates as rising numbers of days since 1970; by default those of the fit.
        The other parameters are as for any model.
        """
        dates = np.array((self.covariances[0].days or [0.0]) if days is None else days, float)
        if dates.ndim != 1 or not dates.size or not np.all(np.diff(dates) > 0):
            raise InputError("days must be a list of rising numbers.")
        identity = np.eye(len(dates) * self.bands)
        first, *rest = (
            sp.kron(
                root.times(identity),
                Terms(self.spatial, tuple(weights)).precision(shape, domain, wrap=wrap),
            )
            for root, weights in zip(self.whiteners(dates), np.eye(3), strict=True)
        )
        return symmetric(sum(rest, first))


def _spatial_fields(model: TwoScale) -> dict[str, Any]:
    return {each.name: getattr(model, each.name) for each in fields(TwoScale)}


def spatial_terms(model: TwoScale, region: Region) -> list[sp.csr_array]:
    """Return a I, b L and c L^2, which sum to the model's precision."""
    laplacian = region.laplacian(model.metric)
    parts = identity(region.domain), laplacian, laplacian @ laplacian
    pairs = zip(_coefficients(model), parts, strict=True)
    return [region.weighted(float(c) * part) for c, part in pairs]


@lru_cache(maxsize=12)
def _rectangle_terms(model: TwoScale, shape: Shape) -> list[sp.csr_array]:
    return spatial_terms(model, Region.plain(np.ones(shape, bool)))


def spatial_roots(model: TwoScale, region: Region) -> list[list[sp.csr_array]]:
    """Return, for each of `spatial_terms`, local operators W whose W'W sum to it."""
    parts = [
        [identity(region.domain)],
        region.gradients(model.metric),
        [region.laplacian(model.metric)],
    ]
    return [
        [region.weighted_root(math.sqrt(c) * root) for root in roots]
        for c, roots in zip(_coefficients(model), parts, strict=True)
    ]


def _coefficients(model: TwoScale) -> np.ndarray:
    first, second = model.shifts
    return model.scale * np.array([first * second, first + second, 1.0])


@dataclass(frozen=True)
class Terms(GaussianModel):
    """The three terms of `spatial`, each with a weight: one slice of a stack given the others."""

    spatial: TwoScale
    weights: tuple[float, ...]

    @property
    def reach(self) -> int:
        return 2

    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        coefficients = _coefficients(self.spatial) * self.weights
        return np.polynomial.polynomial.polyval(
            self.spatial.metric.symbol(down, across), coefficients
        )

    def window_precision(self, region: Region) -> sp.csr_array:
        # Every slice of a stack asks for the same rectangles.
        shared = region.uniform and region.domain.size <= _CACHED_PIXELS and region.domain.all()
        terms = (
            _rectangle_terms(self.spatial, region.window.shape)
            if shared
            else spatial_terms(self.spatial, region)
        )
        first, *rest = (weight * term for weight, term in zip(self.weights, terms, strict=True))
        return sum(rest, first)

    def roots(self, domain: np.ndarray) -> list[sp.csr_array]:
        return self.window_roots(Region.plain(domain))

    def window_roots(self, region: Region) -> list[sp.csr_array]:
        pairs = zip(self.weights, spatial_roots(self.spatial, region), strict=True)
        return [math.sqrt(weight) * root for weight, roots in pairs for root in roots]
