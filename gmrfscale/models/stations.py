"""The model of stations over time."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gmrfscale.errors import InputError, check_number
from gmrfscale.models.base import load_model
from gmrfscale.models.gaussian import Matern, TwoScale
from gmrfscale.models.slice_covariance import SliceCovariance, Whitener, inverse_root
from gmrfscale.models.spectral import continuous_shape

MOST_HARMONICS = 2
# Up to here the anomalies' precision in time is dense, and beyond it is the stack's banded one.
_DENSE_DATES = 1000
# On average, a bilinear mean of pixels has the continuous field's covariance at this distance.
_BLUNTING = 0.5
_JITTER = 1e-9


def seasonal_basis(days: np.ndarray, year: float, harmonics: int) -> np.ndarray:
    """Return (dates, 1 + 2 harmonics): a constant, then each harmonic's cosine and sine."""
    angles = 2 * math.pi * days / year
    waves = [turn(n * angles) for n in range(1, harmonics + 1) for turn in (np.cos, np.sin)]
    return np.column_stack([np.ones(days.size), *waves])


class Component(NamedTuple):
    """A continuous isotropic `field`, of which each station has a version of its `own` sd."""

    field: TwoScale
    own: float

    def _shape(self, distance: np.ndarray) -> np.ndarray:
        return continuous_shape(self.field.shifts, distance + 1e-7 * self.field.short_range)

    def correlation(self, distances: np.ndarray) -> np.ndarray:
        return self._shape(distances) / self._shape(np.zeros(1))

    def covariance(self, distances: np.ndarray) -> np.ndarray:
        """Return the covariance of stations, from square tables of their distances."""
        lower, sigma = np.tri(distances.shape[-1], k=-1, dtype=bool), self.field.sigma
        result = np.zeros(distances.shape)
        result[..., lower] = self.correlation(distances[..., lower])
        result = sigma**2 * (result + result.swapaxes(-1, -2))
        return result + ((1 + _JITTER) * sigma**2 + self.own**2) * np.eye(len(lower))

    def on_lattice(self, model: TwoScale) -> tuple[float, float]:
        """Return the sigma that gives `model`, the field in pixels, the same long waves.

        With it comes the sd of a station about the pixels, which miss the finest detail.
        """
        whole, seen = Component(model, 0.0)._shape(np.array([0.0, _BLUNTING]))
        variance = whole / (2 * math.pi * model.scale * model.sigma**2)
        missed = self.field.sigma**2 * max(1 - seen / whole, _JITTER)
        return self.field.sigma / math.sqrt(variance), math.sqrt(self.own**2 + missed)


@dataclass(frozen=True)
class StationModel(TwoScale):
    """Stations over time: a persistent field and a season, plus anomalies that fade in time.

    Station i reads, on date t,

        sum over j of f_j(t) (g_j(s_i) + b_ij) + a(s_i, t) + c(t) + e_i(t).

    The f_j are a constant and the harmonics of the year. Each g_j is a `TwoScale` field about a
    regression on the covariates, and b_ij is the station's own offset from it. The anomalies are a
    separable `SpaceTime` field a, a level c that all stations share, and each one's own part e.
    `gmrfscale.fit` finds the model when it is given `time`.

    Parameters
    ----------
    short_range, long_range, sigma, units
        As for `TwoScale`, of the anomalies.
    memory
        The `SliceCovariance` in time of a, c and e.
    noise, level
        The standard deviations of e and of c.
    lasting, offsets
        The persistent field, then that of each harmonic; and the sd of the offsets from each.
    empirical
        The weight, from 0 to 1, that the covariance which the stations' anomalies show has against
        the model's, when their missing dates are predicted.
    inflation
        A factor on the variances of those predictions, which a fit sets on hidden readings.
    """

    _: KW_ONLY
    memory: SliceCovariance = field(repr=False)
    lasting: Sequence[TwoScale] = field(repr=False)
    offsets: Sequence[float] = field(repr=False)
    noise: float = 0.0
    level: float = 0.0
    empirical: float = 0.0
    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        lasting = tuple(
            load_model(each) if isinstance(each, dict) else each for each in self.lasting
        )
        fields: list[Any] = [self.anomalies, *lasting]
        if not all(type(f) is TwoScale and f.ratio == 1 and f.units == self.units for f in fields):
            raise InputError("A StationModel's fields are isotropic TwoScale models in one unit.")
        if not 0 < len(lasting) == len(self.offsets) <= 1 + MOST_HARMONICS:
            raise InputError(
                "A StationModel needs one to three lasting fields, each with an offset."
            )
        if not isinstance(self.memory, SliceCovariance) or self.memory.band_count != 1:
            raise InputError("memory must be a SliceCovariance of one band.")
        if np.any(np.ravel(self.memory.bands)[3:]) or self.memory.gains:
            raise InputError("memory must fade. What persists or returns belongs in lasting.")
        sds = {
            n: check_number(n, getattr(self, n), least=0) for n in ("noise", "level", "empirical")
        }
        if sds["empirical"] >= 1:
            raise InputError(f"empirical is a weight below 1, not {self.empirical:g}.")
        offsets = tuple(check_number("An offset", each, least=0) for each in self.offsets)
        inflation = check_number("inflation", self.inflation, above=0)
        self._set(lasting=lasting, offsets=offsets, inflation=inflation, **sds)

    @property
    def anomalies(self) -> TwoScale:
        """The field a on a typical date."""
        lengths = self.short_range, self.long_range
        return TwoScale(*lengths, self.sigma, ratio=self.ratio, units=self.units)

    @property
    def fading(self) -> Component:
        return Component(self.anomalies, self.noise)

    @property
    def components(self) -> list[Component]:
        """The persistent field, and then each harmonic's."""
        return list(map(Component, self.lasting, self.offsets))

    @property
    def owners(self) -> np.ndarray:
        """Which of `components` each column of `basis` belongs to."""
        return np.arange(1, 2 * len(self.lasting)) // 2

    def basis(self, days: np.ndarray) -> np.ndarray:
        return seasonal_basis(days, self.memory.year, len(self.lasting) - 1)

    def _mapped(self, matrix: np.ndarray, units: str) -> Self:
        plain, lasting = self.anomalies._mapped(matrix, units), self.lasting
        changes: dict[str, Any] = {
            n: getattr(plain, n) for n in ("short_range", "long_range", "ratio")
        }
        return replace(
            self, units=units, lasting=[f._mapped(matrix, units) for f in lasting], **changes
        )

    def summary_rows(self) -> list[tuple[str, str]]:
        """Return what `print` shows besides the anomalies' field."""
        shares = np.ravel(self.memory.bands)
        fading = zip(shares[1:3] / shares.sum(), self.memory.decay, strict=True)
        rows = [("in time", ", ".join(f"{s:.0%} fading in {days:.3g} days" for s, days in fading))]
        for name, (each, own) in zip(
            ("persistent", "yearly", "half-yearly"), self.components, strict=False
        ):
            ranges = f"{each.short_range:,.0f} to {each.long_range:,.0f} {self.units}"
            rows.append((name, f"sigma {each.sigma:.3g}, ranges {ranges}, offsets {own:.3g}"))
        return [*rows, ("empirical", f"{self.empirical:.0%} of the stations' covariance")]


def time_whitener(memory: SliceCovariance, days: np.ndarray) -> Whitener:
    """Return a triangular root of the anomalies' precision on rising days."""
    if days.size > _DENSE_DATES:
        return memory.whitener(days)
    return Whitener(inverse_root(memory.matrix(days)), np.zeros((days.size, 0)), np.zeros(0))


def anomaly_model(model: object) -> TwoScale | None:
    """Return a model that is given for stations over time, of which the rest is then fitted."""
    if isinstance(model, Matern) and model.order == 2 and model.ratio == 1:
        return TwoScale(model.range, model.range, model.sigma, trend=model.trend, units=model.units)
    if (
        model is None
        or isinstance(model, StationModel)
        or (type(model) is TwoScale and model.ratio == 1)
    ):
        return model
    raise InputError(
        "With time, model is a StationModel from gmrfscale.fit, or for the anomalies alone an "
        f"isotropic Matern of order 2 or TwoScale, not {model!r:.60}."
    )
