"""The observations of one slice of a raster, which any task can read by window."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gmrfscale.engine.sources import Constant, Source
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.links import Link
from gmrfscale.observations.linear import Constraints
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Window


class ObservationOperator(Protocol):
    """Observations that each combine a few neighbouring pixels."""

    @property
    def reach(self) -> int:
        """How many rows or columns apart the pixels of one observation can be."""

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        """Return the observations that lie wholly inside a window, as one column."""


class Pixels(NamedTuple):
    """A window of a slice. `precision` is 0 where `values` is NaN, and infinite where exact."""

    values: np.ndarray
    precision: np.ndarray
    domain: np.ndarray


class SliceStatistics(NamedTuple):
    """Summary statistics of a slice's observations.

    `low` and `high` hold the extremes of the values, then of each covariate. `spans` gives the
    affine dimension of the observed pixels, then of the domain: -1 for none, up to 2.
    """

    pixels: int = 0
    observed: int = 0
    readings: int = 0
    mean: float = 0.0
    low: Sequence[float] = (0.0,)
    high: Sequence[float] = (0.0,)
    spans: Sequence[int] = (-1, -1)
    by_operator: Sequence[int] = ()

    @property
    def empty(self) -> bool:
        return self.observed + self.readings == 0


@dataclass(frozen=True)
class ObservedSlice:
    """One band and date with its observations. `number` is its position in the stack.

    `noise` is a standard deviation. With `log`, the field is the logarithm of `values`.
    `link` maps the field to the units of the result.
    If `indirect`, the slice's own data are the readings of its first operator, and `values` is
    empty.
    """

    geometry: Geometry
    values: Source
    noise: Source = Constant(0.0)  # noqa: RUF009
    domain: Source = Constant(True)  # noqa: RUF009
    covariates: Source | None = None
    log: bool = False
    link: Link | None = None
    operators: tuple[ObservationOperator, ...] = ()
    constraints: Constraints | None = None
    indirect: bool = False
    number: int = 0
    statistics: SliceStatistics = SliceStatistics()  # noqa: RUF009

    @property
    def shape(self) -> Shape:
        return self.geometry.shape

    @property
    def wrap(self) -> bool:
        return self.geometry.wrap

    @property
    def typical_noise(self) -> float | str:
        """The noise of the slice's own data as one number, or else "raster"."""
        owner: Any = self.operators[0] if self.indirect else self
        return getattr(owner.noise, "value", "raster")

    def read(self, window: Window) -> Pixels:
        values, domain = self.values.read(window), self.domain.read(window)
        noise = self.noise.value if isinstance(self.noise, Constant) else self.noise.read(window)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = np.log(values, dtype=float) if self.log else values.astype(float, copy=False)
            precision = 1 / np.square(noise, dtype=float)
        seen = np.isfinite(values) & domain & (precision > 0)
        return Pixels(np.where(seen, values, np.nan), np.where(seen, precision, 0.0), domain)

    def anchored(
        self, operator: ObservationOperator, window: Window
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
        """Yield parts of a window, with the flat pixels and the values of the readings in each."""
        # In parts, as the operator of a wide kernel takes a kilobyte for each pixel.
        for part in window.parts(max(64, 1024 // (operator.reach + 1))):
            around = part.grow(operator.reach, self.shape, self.wrap)
            number = np.full(around.shape, -1)
            number[part.within(around)] = np.arange(math.prod(part.shape)).reshape(part.shape)
            found = operator.readings(around, self.domain.read(around))
            pixels = number.ravel()[found.anchors]
            yield part, pixels[pixels >= 0], found.values[0, pixels >= 0]

    def observed(self, window: Window, *, others: bool = False) -> np.ndarray:
        """Mark the pixels that hold the slice's own data, or with `others` any observation."""
        marks = self.read(window).precision > 0
        for operator in self.operators if others else self.operators[: self.indirect]:
            for part, pixels, _ in self.anchored(operator, window):
                marks[part.within(window)].flat[pixels] = True
        return marks
