"""Hiding observed pixels under copies of a slice's own gaps, to score predictions on them."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from gmrfscale.engine.job import Job
from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.observations.counts import Counts
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, block_windows

_COPIES = 8
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.3
_FEWEST_OBSERVED, _FEWEST_HIDDEN = 8, 100
_BLOB_SHARE = 0.15
_WIDEST_BLOB = 6.0


@dataclass(frozen=True)
class Hidden:
    """A slice's values, NaN under copies of its gaps, each turned half round and shifted.

    Only the share `keep` of the blocks `block` pixels wide is hidden. With no shifts, the gaps are
    random blobs.
    """

    data: ObservedSlice
    seed: int
    shifts: tuple[tuple[int, int], ...] = ()
    keep: float = 1.0
    block: int = 1

    def read(self, window: Window) -> np.ndarray:
        return np.where(self._mask(window), np.nan, self.data.values.read(window))

    def applied(self) -> ObservedSlice:
        """Return the slice without the hidden pixels."""
        values = self.data.values
        counts = isinstance(values, Counts)
        return replace(self.data, values=replace(values, counts=self) if counts else self)  # type: ignore[type-var]

    def _mask(self, window: Window) -> np.ndarray:
        if not self.shifts:
            return self._blobs(window)
        mask = np.logical_or.reduce([_copy(self.data, window, shift) for shift in self.shifts])
        if self.keep < 1:
            rows, cols = (axis // self.block for axis in window.pixels(self.data.shape[1]))
            mask &= ndtr(normal_field(stream(self.seed, "blocks"), rows, cols)) < self.keep
        return mask

    def _blobs(self, window: Window) -> np.ndarray:
        width = min(max(self.data.shape) / 40, _WIDEST_BLOB)
        halo, (rows, cols) = int(3 * width), window.shape
        impulse = np.zeros((2 * halo + 1,) * 2)
        impulse[halo, halo] = 1
        sd = np.linalg.norm(gaussian_filter(impulse, width, radius=halo, mode="constant"))
        down = np.arange(window.top - halo, window.bottom + halo)
        across = np.arange(window.left - halo, window.right + halo) % self.data.shape[1]
        white = normal_field(stream(self.seed, "blobs"), down, across)
        smooth = gaussian_filter(white, width, radius=halo)[halo : halo + rows, halo : halo + cols]
        return ndtr(smooth / sd) < _BLOB_SHARE


def _copy(data: ObservedSlice, window: Window, shift: tuple[int, int]) -> np.ndarray:
    """Return the gaps at `shift` less each pixel, going round both edges."""
    (rows, cols), (height, width) = data.shape, window.shape
    top, left = (shift[0] - window.bottom) % rows, (shift[1] - window.right) % cols
    spans = [(top, min(top + height, rows)), (0, top + height - rows)]
    parts = [data.read(Window(*span, left, left + width)) for span in spans if span[1] > span[0]]
    return np.concatenate([part.domain & (part.precision == 0) for part in parts])[::-1, ::-1]


def _count(data: ObservedSlice, shifts: np.ndarray, window: Window) -> np.ndarray:
    """Count the field's pixels, the observed, their runs, and those that each copy would hide."""
    _, precision, domain = data.read(window)
    seen = precision > 0
    starts = seen & ~np.pad(seen, ((0, 0), (1, 0)))[:, :-1]
    marks = [domain, seen, starts, *(seen & _copy(data, window, shift) for shift in shifts)]
    return np.array([np.count_nonzero(mark) for mark in marks])


def hide(job: Job, data: ObservedSlice, seed: int) -> ObservedSlice:
    """Return the slice with about as large a share hidden as is missing, from 10% to 30%."""
    shifts = np.random.default_rng(seed).integers(data.shape, size=(_COPIES, 2))
    blocks = block_windows(data.shape)
    pixels, seen, runs, *hidden = job.fold("copies", partial(_count, data, shifts), blocks, add)
    if seen < _FEWEST_OBSERVED:
        return data
    wanted = seen * np.clip(1 - seen / max(pixels, 1), _LEAST_SHARE, _MOST_SHARE)
    totals = np.cumsum(hidden)
    if totals[-1] <= min(_FEWEST_HIDDEN, wanted / 2):
        return Hidden(data, seed).applied()
    used = min(int(np.searchsorted(totals, 0.7 * wanted)), _COPIES - 1)
    keep = 1.0 if totals[used] < 1.4 * wanted else float(wanted / totals[used])
    block = int(np.clip(2 * seen / runs - 1, 1, max(max(data.shape) // 8, 1)))
    chosen = tuple((int(down), int(across)) for down, across in shifts[: used + 1])
    return Hidden(data, seed, chosen, keep, block).applied()
