"""Fitting a model whose lengths are on the ground.

The search is for a model in units of the grid's typical pixel, and sees each cell's own shape.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
from affine import Affine

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import InputError
from gmrfscale.fitting.selection import FitSettings, map_units
from gmrfscale.io.grid import Grid
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.surface import RelativeCells
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, block_windows

M = TypeVar("M", bound=GaussianModel)

# Across narrower cells than this, relative to the typical one, real data differ by rounding alone.
_NARROWEST = 0.3
_SOURCES = ("values", "noise", "domain", "covariates")


class _Turned(NamedTuple):
    """The `Source` of a globe that begins at another column."""

    source: Source
    turn: int

    def read(self, window: Window) -> np.ndarray:
        left, right = window.left + self.turn, window.right + self.turn
        return self.source.read(window._replace(left=left, right=right))


class _Shapely(NamedTuple):
    """The `Source` of a domain without its slivers."""

    domain: Source
    cells: RelativeCells
    narrowest: float

    def read(self, window: Window) -> np.ndarray:
        _, width, height, *_ = self.cells.read(window)
        aspect = np.minimum(width / height, height / width)
        return self.domain.read(window) & (aspect >= self.narrowest)


@dataclass(frozen=True)
class Ground:
    """How a fit sees a grid. `cells` is None if the model is fitted to unit squares."""

    grid: Grid
    units: str
    cells: RelativeCells | None

    @classmethod
    def of(cls, grid: Grid, settings: FitSettings) -> "Ground":
        units = settings.units or ("km" if grid.curved else "pixels")
        if units == "pixels":
            return cls(grid, units, None)
        if grid.surface is None:
            raise InputError(
                f"units={units!r} needs a CRS, or coordinates that give the size of the cells."
            )
        kind = Intrinsic() if str(settings.family).startswith("intrinsic") else Matern(1)
        return cls(grid, units, RelativeCells(grid.surface, kind.reference_pixel(grid.surface)))

    @property
    def flat(self) -> Grid:
        """A grid of equal pixels with the shape of the typical one."""
        if self.cells is None:
            return self.grid
        (a, b), (d, e) = self.cells.pixel
        return Grid(self.grid.shape, Affine(a, b, 0, -d, -e, 0))

    def placed(self, slices: list[ObservedSlice]) -> list[ObservedSlice]:
        """Return the slices with the shapes of their cells."""
        if self.cells is None or self.cells.uniform:
            return slices
        return [replace(d, geometry=replace(d.geometry, cells=self.cells)) for d in slices]

    def sampled(
        self, job: Job, slices: list[ObservedSlice], narrowest: float = _NARROWEST
    ) -> list[ObservedSlice]:
        """Return the slices whose pixels a fit samples: placed, and without cells of extreme shape.

        A fit takes the seam for an edge, so a globe is turned to begin where it is least observed,
        whichever longitude it began at.
        """
        if self.cells is None or self.cells.uniform:
            return slices
        richest = max(slices, key=lambda data: data.statistics.observed)
        domain = _Shapely(richest.domain, self.cells, narrowest)
        task, blocks = partial(_by_column, richest, domain), block_windows(richest.shape)
        counts, kept, sums = job.fold("columns", task, blocks, add, batch=4)
        if 2 * kept.sum() > counts.sum():
            slices = [replace(data, domain=domain) for data in slices]
        if not richest.wrap:
            return self.placed(slices)
        near = range(-(counts.size // 32), 1 + counts.size // 32)
        turn = int(np.lexsort([sums, counts, sum(np.roll(counts, n) for n in near)])[0])
        turned = [_turned(data, turn) for data in slices]
        return replace(self, cells=replace(self.cells, turn=turn)).placed(turned)

    def stated(self, model: M) -> M:
        """Return a fitted model in its units, with the size of the pixels in its record."""
        sizes: dict[str, Any] = {"pixel": None, "map_units": None} | map_units(self.grid)
        if surface := self.grid.surface:
            sizes["pixel_metres"] = (self.cells.pixel if self.cells else surface.typical).tolist()
        return replace(model, fit=replace(model.record, **sizes)).to_units(self.units)


def _turned(data: ObservedSlice, turn: int) -> ObservedSlice:
    sources = {name: getattr(data, name) for name in _SOURCES}
    moved: dict[str, Any] = {
        name: _Turned(source, turn)
        for name, source in sources.items()
        if not isinstance(source, Constant | None)
    }
    return replace(data, **moved)


def _by_column(data: ObservedSlice, kept: Source, window: Window) -> np.ndarray:
    """Return each column's number of observations, of those that are `kept`, and their sum."""
    values, precision, _ = data.read(window)
    planes, sums = precision > 0, np.zeros((3, data.shape[1]))
    sums[:, window.slices[1]] = np.sum(
        [planes, planes & kept.read(window), np.nan_to_num(values)], axis=1
    )
    return sums
