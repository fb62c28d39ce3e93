"""Which slice of a raster is which date and band, and which of them the result holds."""

from dataclasses import dataclass, replace

import numpy as np

from gmrfscale.engine.sources import Constant
from gmrfscale.io.dates import Dates
from gmrfscale.io.raster import Raster
from gmrfscale.models.slice_covariance import SAME_DATE
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack

MAX_JOINT_SLICES, MAX_JOINT_BANDS = 6000, 400


@dataclass(frozen=True, eq=False)
class StackAxes:
    """The dates and bands of a joint model, which has the raster's dates and any new ones.

    `given[date, band]` is the number of the raster's slice, or -1 on a new date. `wanted` holds the
    flat position in `given` of each slice of `layout`, the result. Unless the model is `required`,
    slices that turn out to have nothing in common are estimated one by one.
    """

    days: np.ndarray
    year: float | None
    given: np.ndarray
    wanted: np.ndarray
    layout: Raster
    required: bool

    @classmethod
    def of(cls, raster: Raster, times: Dates | None, *, required: bool) -> "StackAxes":
        """Every dimension but that of the dates counts as bands."""
        dates, layout = raster.dates, raster if times is None else raster.at_dates(times)
        own = _distinct(dates.days) if dates else np.zeros(1)
        asked = own if times is None else _snapped(times.days, own)
        days, numbers = np.union1d(own, asked), _by_date(raster, dates)
        given = np.full((days.size, numbers.shape[1]), -1)
        given[np.searchsorted(days, own)] = numbers
        places = np.arange(given.size).reshape(given.shape)[np.searchsorted(days, asked)]
        wanted = places.ravel()[np.argsort(_by_date(layout, dates), axis=None)]
        return cls(days, dates.year if dates else None, given, wanted, layout, required)

    @property
    def excess(self) -> str | None:
        """Say how the stack is over the limits of a joint model, if it is."""
        if self.given.size <= MAX_JOINT_SLICES and self.given.shape[1] <= MAX_JOINT_BANDS:
            return None
        return (
            f"A joint model takes at most {MAX_JOINT_SLICES:,} slices and {MAX_JOINT_BANDS} bands, "
            "and the stack has {:,} dates of {:,}.".format(*self.given.shape)
        )

    def arrange(self, slices: list[ObservedSlice]) -> tuple[ObservedStack, np.ndarray]:
        """Return the stack of the bands with data, and each wanted slice's place in it, or -1."""
        held = np.array([not data.statistics.empty for data in slices] + [False])[self.given].any(
            axis=0
        )
        first = next(data for data in slices if not data.statistics.empty)
        nothing = first.statistics._replace(observed=0, readings=0)
        blank = replace(first, values=Constant(np.nan), statistics=nothing)
        chosen = tuple(blank if n < 0 else slices[n] for n in self.given[:, held].flat)
        places = np.full(self.given.shape, -1)
        places[:, held] = np.arange(len(chosen)).reshape(len(self.days), -1)
        return ObservedStack(chosen, self.days, self.year), places.ravel()[self.wanted]


def _by_date(raster: Raster, dates: Dates | None) -> np.ndarray:
    """Return the slices' numbers as (dates, bands)."""
    numbers = np.arange(len(raster.values)).reshape(raster.slice_shape)
    numbers = (
        np.moveaxis(numbers, raster.slice_dims.index(dates.dim), 0) if dates else numbers[None]
    )
    return numbers.reshape(len(numbers), -1)


def _distinct(days: np.ndarray) -> np.ndarray:
    """Move repeated dates a moment apart: two passes at one time still differ by the nugget."""
    order = np.argsort(days, kind="stable")
    steps = 2 * SAME_DATE * np.arange(days.size)
    ranked = np.maximum.accumulate(days[order] - steps) + steps
    moved = np.where(ranked - days[order] > SAME_DATE / 100, ranked, days[order])
    return moved[np.argsort(order)]


def _snapped(asked: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Give each date that the raster has the very same number."""
    ranked = np.sort(own)
    nearest = ranked[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, asked)]
    return np.where(np.abs(nearest - asked) < SAME_DATE, nearest, asked)
