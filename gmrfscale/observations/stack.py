"""The slices of a stack side by side, for tasks that need every date and band of a pixel."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gmrfscale.models.geometry import Geometry
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.windows import Window


@dataclass(frozen=True, eq=False)
class ObservedStack:
    """Slices by date and then band. `days` rise, and `year` is None without a calendar."""

    slices: tuple[ObservedSlice, ...]
    days: np.ndarray
    year: float | None

    @property
    def bands(self) -> int:
        return len(self.slices) // len(self.days)

    @property
    def geometry(self) -> Geometry:
        return self.slices[0].geometry

    @property
    def empty(self) -> np.ndarray:
        """Mark the slices that have no observation."""
        return np.array([data.statistics.empty for data in self.slices])

    @property
    def unknowns(self) -> int:
        """The number of values to solve for, or more if the noise is a raster with zeros."""
        exact = sum(data.statistics.observed for data in self.slices if data.typical_noise == 0)
        return len(self.slices) * self.slices[0].statistics.pixels - exact

    def read(self, window: Window, step: int = 1) -> Pixels:
        """Return every `step`-th pixel, with `values` and `precision` as (rows, cols, slices)."""
        domain = self.slices[0].domain.read(window)[::step, ::step]
        values, precision = np.empty((2, len(self.slices), *domain.shape))
        for number, data in enumerate(self.slices):
            pixels = data.read(window)
            values[number], precision[number] = (part[::step, ::step] for part in pixels[:2])
        return Pixels(np.moveaxis(values, 0, -1), np.moveaxis(precision, 0, -1), domain)

    def observed_dates(self) -> "ObservedStack":
        """Return the stack without the dates on which nothing is observed."""
        seen = ~self.empty.reshape(-1, self.bands).all(axis=1)
        kept = compress(self.slices, np.repeat(seen, self.bands))
        return replace(self, slices=tuple(kept), days=self.days[seen])
