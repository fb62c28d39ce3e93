"""Stationary fields whose precision is a product of terms (k^2 + L)."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrfscale.errors import InputError, check_choice, check_number
from gmrfscale.models import lattice
from gmrfscale.models.base import PerPixel
from gmrfscale.models.field import GaussianModel, symmetric
from gmrfscale.models.geometry import Geometry, Held, Region
from gmrfscale.windows import Window

MAX_RATIO = 20.0
_RANGES = ("range", "short_range", "long_range")


@dataclass(frozen=True, kw_only=True)
class ProductModel(GaussianModel):
    """Q = scale * product of (shift + L), scaled so that the sd far from any edge is `sigma`."""

    ratio: float = 1.0
    angle: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        ratio = check_number("ratio", self.ratio, least=1)
        if ratio > MAX_RATIO:
            raise InputError(f"ratio must be at most {MAX_RATIO:g}, not {ratio:g}.")
        self._set(ratio=ratio, angle=check_number("angle", self.angle))

    @property
    @abstractmethod
    def shifts(self) -> tuple[float, ...]:
        """The k^2 of each of the two or three terms. Three are equal."""

    @property
    def sd(self) -> float:
        """The standard deviation far from any edge."""
        return self.sigma  # type: ignore[attr-defined]

    @property
    def reach(self) -> int:
        return len(self.shifts)

    @property
    def metric(self) -> lattice.Metric:
        return lattice.Metric.of(self.ratio, self.angle)

    def _mapped(self, matrix: np.ndarray, units: str) -> Self:
        if "range" in self.rasters:
            raise InputError("A range that is a raster keeps its units. Convert the raster.")
        (across, down, cross), area = self.metric, abs(np.linalg.det(matrix))
        (across, cross), (_, down) = matrix @ [[across, cross], [cross, down]] @ matrix.T / area
        # Rounding must not tilt a model that lies along the axes, which has a smaller stencil.
        cos, sin = np.round([(across - down) / 2, -cross], 9) + 0.0
        ratio = math.hypot(cos, sin) + math.hypot(cos, sin, 1)
        if ratio > 1.001 * MAX_RATIO:
            raise InputError(
                f"In {units} the model is {ratio:.3g} times longer than it is wide, and the limit "
                f"is {MAX_RATIO:g}. Resample the raster to squarer cells, or lower the ratio."
            )
        changes: dict[str, Any] = {
            name: getattr(self, name) * math.sqrt(area) for name in _RANGES if hasattr(self, name)
        }
        angle = math.degrees(math.atan2(sin, cos) / 2) % 180
        return replace(self, ratio=min(ratio, MAX_RATIO), angle=angle, units=units, **changes)

    def _raw_variance(self, geometry: Geometry) -> float:
        return self.scale * self.sd**2

    @cached_property
    def scale(self) -> float:
        """The factor that gives the lattice field, not its continuous limit, the stated sd."""
        self._check_in_pixels()
        return _unscaled_variance(self.metric, self.shifts) / self.sd**2

    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        return self.scale * shifted_product(self.metric.symbol(down, across), self.shifts)

    def precision(
        self, shape: tuple[int, int], domain: ArrayLike | None = None, *, wrap: bool = False
    ) -> sp.csr_array:
        """Return the precision matrix; see `GaussianModel.precision`. Rasters must be arrays."""
        arrays = {name: np.asarray(raster) for name, raster in self.rasters.items()}
        if not arrays or wrap or any(a.shape != tuple(shape) for a in arrays.values()):
            return super().precision(shape, domain, wrap=wrap)
        inside = np.ones(shape, bool) if domain is None else np.asarray(domain, bool)
        typical: dict[str, Any] = {n: np.exp(np.log(a[inside]).mean()) for n, a in arrays.items()}
        factors: dict[str, Any] = {
            f"{name}_factor": Held(np.where(inside, array / typical[name], 1.0))
            for name, array in arrays.items()
        }
        region = Region(Geometry(shape, **factors), Window(0, shape[0], 0, shape[1]), inside)
        matrix = symmetric(replace(self, **typical).window_precision(region))
        return matrix[inside.ravel()][:, inside.ravel()]

    def window_precision(self, region: Region) -> sp.csr_array:
        return region.weighted(region.product(self.metric, self.shifts, self.scale))

    def roots(self, domain: np.ndarray) -> list[sp.csr_array]:
        return self.window_roots(Region.plain(domain))

    def window_roots(self, region: Region) -> list[sp.csr_array]:
        first, second = (math.sqrt(shift) for shift in self.shifts[:2])
        term = region.laplacian(self.metric, first * second)
        if len(self.shifts) == 3:
            roots = [first * term, *(part @ term for part in region.gradients(self.metric))]
        elif first == second:
            roots = [term]
        else:
            # (a^2 + L)(b^2 + L) = (ab + L)^2 + (a - b)^2 L
            roots = [term, *(abs(first - second) * part for part in region.gradients(self.metric))]
        return [region.weighted_root(math.sqrt(self.scale) * root) for root in roots]


def shifted_product(symbol: np.ndarray, shifts: tuple[float, ...]) -> np.ndarray:
    """Return the eigenvalues of the product of (shift + L), given those of L."""
    result = shifts[0] + symbol
    for shift in shifts[1:]:
        result *= shift + symbol
    return result


@lru_cache(maxsize=64)
def _unscaled_variance(metric: lattice.Metric, shifts: tuple[float, ...]) -> float:
    """Return the variance on the endless lattice whose precision is the product of (shift + L)."""
    waves, weights = lattice.frequencies(128, min(math.sqrt(min(shifts)), 1.0))
    symbols = (metric.symbol(waves[:, None], sign * waves) for sign in (1, -1))
    total = sum(weights @ (1 / shifted_product(each, shifts)) @ weights for each in symbols)
    return float(total) / (2 * math.pi**2)


def _check_length(name: str, value: float) -> float:
    length = check_number(name, value, above=0)
    if not 1e-6 <= length <= 1e9:
        raise InputError(f"{name} must be from 1e-6 to 1e9, not {length:g}.")
    return length


@dataclass(frozen=True)
class Matern(ProductModel):
    """The Matérn field on a lattice: Q is proportional to (k^2 + L)^order.

    L is the Laplacian with free edges, and k = sqrt(8 (order - 1)) / range.

    Parameters
    ----------
    range
        Distance at which the correlation has fallen to about 0.14.
    sigma
        Standard deviation far from any edge, in the data's units. This and the range may each be
        a raster or its path, for a field that differs from place to place.
    order
        2 (smoothness 1) or 3 (smoothness 2).
    ratio, angle
        Anisotropy. The range is ``range * sqrt(ratio)`` along `angle` and ``range / sqrt(ratio)``
        across it. The angle is in degrees, anticlockwise from a row, with row 0 at the top. On
        the ground it is from the x axis, or from a row if the coordinates are 2-D.
    units
        Those of the range: "pixels", or on the ground "m", "km" or "degrees" of arc. A model on
        the ground serves any resolution, and on a longitude-latitude grid lives on the sphere.
    mean, trend
        The known mean, and optionally an estimated "constant" or "linear" trend.

    Examples
    --------
    >>> Matern(range=10, sigma=2).precision((3, 4)).shape
    (12, 12)
    """

    range: float
    sigma: float = 1.0
    _: KW_ONLY
    order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("order", self.order, (2, 3))
        self._set(
            range=PerPixel.of(self.range) or _check_length("range", self.range),
            sigma=PerPixel.of(self.sigma) or check_number("sigma", self.sigma, above=0),
            order=int(self.order),
        )

    @property
    def shifts(self) -> tuple[float, ...]:
        return (8 * (self.order - 1) / self.range**2,) * self.order


@dataclass(frozen=True)
class TwoScale(ProductModel):
    """A field that is smooth up close and has a long memory: Q ~ (k1^2 + L)(k2^2 + L).

    Each k is sqrt(8) over its range. Equal ranges give `Matern`; a `short_range` well under a
    pixel gives the rough first-order field.

    Parameters
    ----------
    short_range, long_range
        Between them the variogram grows like the logarithm of the distance.
    sigma, ratio, angle, units, mean, trend
        As for `Matern`.
    """

    short_range: float
    long_range: float
    sigma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        short, long = sorted(
            _check_length(name, getattr(self, name)) for name in ("short_range", "long_range")
        )
        sigma = PerPixel.of(self.sigma) or check_number("sigma", self.sigma, above=0)
        self._set(short_range=short, long_range=long, sigma=sigma)

    @property
    def shifts(self) -> tuple[float, ...]:
        return 8 / self.short_range**2, 8 / self.long_range**2
