"""Overlapping tiles, and the blend that joins their results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmrfscale.models.geometry import Geometry
from gmrfscale.windows import Index, Tiling, Window

SEAM_ERROR = "seam_error"
# A tile's results by name, each (slices, rows, cols) on its support.
Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class Overlap:
    """Tiles of `size` pixels, each solved on a window that is `halo` pixels wider all round.

    A tile's result reaches half a halo into the tiles below and to its right, and fades out there.
    So a tile of the blend needs four solves, where fading on all sides would need nine.
    """

    geometry: Geometry
    size: int
    halo: int

    @classmethod
    def of(cls, geometry: Geometry, size: int, halo: int) -> "Overlap":
        """If every window would hold the whole raster, there is one tile."""
        side = max(geometry.shape)
        return cls(geometry, side if halo >= side else size, min(halo, side))

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.geometry.shape, self.size)

    @property
    def largest_window(self) -> int:
        """The most pixels that one solve covers."""
        (rows, cols), margin = self.geometry.shape, 2 * self.halo
        widest = cols + margin * self.geometry.wrap
        return min(rows, self.size + margin) * min(widest, self.size + margin)

    def grown(self, window: Window, margin: int) -> Window:
        return window.grow(margin, self.geometry.shape, self.geometry.wrap)

    def window(self, index: Index) -> Window:
        return self.grown(self.tiling.window(index), self.halo)

    def support(self, index: Index) -> Window:
        """Return the pixels that a tile's result bears on."""
        core = self.tiling.window(index)
        return self.grown(core, self._fade)._replace(top=core.top, left=core.left)

    def sources(self, index: Index) -> list[Index]:
        """Return the tiles whose results bear on this one, itself first."""
        return [(row, col % self.tiling.counts[1]) for row, col in self._near(index)]

    def blend(self, index: Index, name: str, results: Sequence[Fields]) -> np.ndarray:
        """Return a field on one tile, from the results of its `sources`."""
        core, own = self.tiling.window(index), results[0]
        inside = (..., *core.within(self.support(index)))
        result = own[name][inside].astype(float)
        if len(results) == 1:
            return result
        rises = [self._rise(*pair) for pair in zip(core.shape, self._before(index), strict=True)]
        weights = np.outer(*rises) * np.isfinite(result)
        change = np.zeros_like(result)
        # Differences from the tile's own values, so that what the tiles agree on stays unrounded.
        base = np.where(np.isfinite(result), result, 0.0)
        for (row, col), fields in zip(self._near(index)[1:], results[1:], strict=True):
            above, left = row < index[0], col < index[1]
            rows, cols = (
                min(self._fade, n) if cut else n
                for n, cut in zip(core.shape, (above, left), strict=True)
            )
            source = self.tiling.window((row, col % self.tiling.counts[1])).shape
            top, start = source[0] * above, source[1] * left
            values = fields[name][..., top : top + rows, start : start + cols]
            down, across = (
                1 - r if cut else r for r, cut in zip(rises, (above, left), strict=True)
            )
            share = np.outer(down[:rows], across[:cols]) * np.isfinite(values)
            weights[..., :rows, :cols] += share
            change[..., :rows, :cols] += share * np.where(
                share > 0, values - base[..., :rows, :cols], 0
            )
        with np.errstate(invalid="ignore"):
            blended = base + change / weights
        return np.where((own[SEAM_ERROR][inside] == 0) | (weights == 0), result, blended)

    @property
    def _fade(self) -> int:
        return self.halo // 2

    def _before(self, index: Index) -> tuple[bool, bool]:
        """Return whether a tile fades into this one from above, and from the left."""
        fades = self._fade > 0
        return fades and index[0] > 0, fades and (index[1] > 0 or self.geometry.wrap)

    def _near(self, index: Index) -> list[Index]:
        above, left = self._before(index)
        return [(index[0] - i, index[1] - j) for i in range(above + 1) for j in range(left + 1)]

    def _rise(self, length: int, fades: bool) -> np.ndarray:
        """Return a tile's own weight along one axis: a smoothstep from 0 to 1."""
        if not fades:
            return np.ones(length)
        steps = ((np.arange(length) + 0.5) / min(self._fade, length)).clip(0, 1)
        return steps**2 * (3 - 2 * steps)
