"""Gaussian fields from fast transforms, out of core.

White noise is scaled by the spectrum and transformed down the columns, a strip of columns to a
task, and then along the rows, a strip of rows to a task. The strips depend on the shape alone.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import fft

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import StoredArray
from gmrfscale.engine.store import Store
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.simulation.sampler import Canvas, Sampler, batch_size
from gmrfscale.kernels.ziggurat import white_lines
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.stencil import Stencil
from gmrfscale.windows import Tiling, Window, split

_STRIP_BYTES = 64 << 20
_WIDEST_STRIP = 512
_VALUES_IN_CACHE = 1 << 16
# The largest correlation that may reach from one edge to the other, round the periodic grid.
_LEAK = 1e-3
_WIDEST_MARGIN = 4096


@dataclass(frozen=True)
class Axis:
    """An orthonormal basis of waves on `period` points, of which the first `length` are kept.

    Cosines have free ends, sines ends held at zero, and the others are periodic. "half" holds the
    frequencies up to pi, and turns complex coefficients into real values.
    """

    basis: Literal["cosine", "sine", "hartley", "complex", "half"]
    length: int
    period: int

    @property
    def count(self) -> int:
        return self.period // 2 + 1 if self.basis == "half" else self.period

    def waves(self, numbers: range) -> np.ndarray:
        """Return angular frequencies per pixel."""
        k = np.arange(numbers.start, numbers.stop)
        if self.basis == "sine":
            return math.pi * (k + 1) / (self.period + 1)
        return (1 if self.basis == "cosine" else 2) * math.pi * k / self.period

    def synthesise(self, terms: np.ndarray) -> np.ndarray:
        """Sum the waves along the last axis. This overwrites `terms`."""
        options = {"norm": "ortho", "overwrite_x": True}
        if self.basis == "cosine":
            return fft.idct(terms, **options)
        if self.basis == "sine":
            return fft.dst(terms, type=1, **options)
        if self.basis == "half":
            # These terms each stand for a conjugate pair.
            terms[..., 1 : (self.period + 1) // 2] *= math.sqrt(0.5)
            return fft.irfft(terms, self.period, **options)[..., : self.length]
        values = fft.ifft(terms, **options)
        return values.real + values.imag if self.basis == "hartley" else values[..., : self.length]


def mirror_axes(model: GaussianModel, canvas: Canvas) -> tuple[Axis, Axis] | None:
    """Return the sines or cosines of a model that is its own mirror image, if it is one."""
    basis: Literal["cosine", "sine"] = "cosine"
    if isinstance(model, Stencil):
        if model.reach > 1 or model != model.flipped():
            return None
        basis = "sine"
    elif type(model) is not Intrinsic and not _cosines_diagonalise(model):
        return None
    rows, cols = canvas.shape
    return Axis(basis, rows, rows), Axis("hartley" if canvas.wrap else basis, cols, cols)


def _cosines_diagonalise(model: GaussianModel) -> bool:
    """Test on a small grid whether the cosine transform turns Q into the model's spectrum."""
    side = 2 * model.margin + 3
    cosines, waves = fft.dct(np.eye(side), norm="ortho", axis=0), math.pi * np.arange(side) / side
    basis, spectrum = np.kron(cosines, cosines), model.spectrum(waves[:, None], waves).ravel()
    error = basis @ model.precision((side, side)) @ basis.T - np.diag(spectrum)
    return bool(np.abs(error).max() <= 1e-10 * spectrum.max())


def periodic_axes(model: GaussianModel, canvas: Canvas) -> tuple[Axis, Axis] | None:
    """Return a periodic grid that holds the canvas, if a margin of fair size can part its edges."""
    rows, cols = canvas.shape
    below, beside = _margin(model, 0, rows), 0 if canvas.wrap else _margin(model, 1, cols)
    if below is None or beside is None:
        return None
    width = cols if canvas.wrap else fft.next_fast_len(cols + beside, real=True)
    return Axis("complex", rows, fft.next_fast_len(rows + below)), Axis("half", cols, width)


def _margin(model: GaussianModel, axis: int, length: int) -> int | None:
    """Return the lag along an axis beyond which every correlation is under `_LEAK`."""
    # The spectrum is point-symmetric, so half of the other axis's frequencies will do.
    other, period = np.linspace(0, math.pi, 33)[:, None], 256
    while period <= 4 * max(_WIDEST_MARGIN, min(length, 8 * _WIDEST_MARGIN)):
        along = 2 * math.pi * np.fft.fftfreq(period)
        spectrum = model.spectrum(other, along) if axis else model.spectrum(along, other)
        if spectrum.min() <= 0:
            return None
        bound = np.abs(fft.rfft(1 / spectrum)).sum(axis=0)
        if (lag := int(np.flatnonzero(bound > _LEAK * bound[0])[-1]) + 1) <= period // 4:
            return lag
        period *= 2
    return None


@dataclass(frozen=True)
class _Strips:
    """Lines in the scratch store, `width` to a record.

    A record has the lines as its columns, so that a stretch of all of them is one range of bytes.
    """

    store: Store
    name: str
    lines: int
    length: int
    width: int
    dtype: np.dtype
    draws: int

    @property
    def spans(self) -> list[range]:
        return split(range(self.lines), self.width)

    def strip(self, first: int) -> StoredArray:
        shape = self.length, min(self.width, self.lines - first)
        tiling = Tiling(shape, max(shape))
        return StoredArray(self.store, f"{self.name}/{first}", tiling, self.dtype, (self.draws,))

    def across(self, lines: range, stretch: range) -> np.ndarray:
        """Return (draws, stretch, lines)."""
        result = np.empty((self.draws, len(stretch), len(lines)), self.dtype)
        for first in range(lines.start - lines.start % self.width, lines.stop, self.width):
            start, stop = max(first, lines.start), min(first + self.width, lines.stop)
            part = Window(stretch.start, stretch.stop, start - first, stop - first)
            result[..., start - lines.start : stop - lines.start] = self.strip(first).read(part)
        return result

    def read(self, window: Window) -> np.ndarray:
        """Return a window of the raster whose rows are the lines."""
        block = self.across(range(window.top, window.bottom), range(window.left, window.right))
        return np.ascontiguousarray(block.swapaxes(1, 2))


@dataclass(frozen=True)
class Transform(Sampler):
    """The `Sampler` for a precision that a cosine, sine or Fourier transform diagonalises."""

    model: GaussianModel
    down: Axis
    along: Axis

    @property
    def batch(self) -> int:
        return batch_size(self.down.period * self.along.period)

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(complex if self.down.basis == "complex" else float)

    def _width(self, length: int) -> int:
        return max(1, min(_WIDEST_STRIP, _STRIP_BYTES // (length * self._dtype.itemsize)))

    def plan(self, tile: int, count: int) -> Plan:
        rows, terms = self.down.length, self.along.count
        first, second = min(self._width(rows), terms), min(self._width(terms), rows)
        strip = max(first * rows, second * terms, 2 * self.down.period) * self._dtype.itemsize
        chunk = 8 * math.prod(min(tile, length) for length in self.canvas.shape)
        tiles = len(Tiling(self.canvas.shape, tile))
        tasks = -(-terms // first) + -(-rows // second) + tiles
        scratch = count * (rows * terms * self._dtype.itemsize + 8 * self.canvas.pixels)
        return Plan(tile, tiles, 1, 3, tasks, 4 * count * max(strip, chunk), scratch)

    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        (rows, cols), terms = self.canvas.shape, self.along.count
        for draws in groups:
            part = job.scope(f"draws-{draws.start}")
            strips = partial(_Strips, job.store, draws=len(draws))
            half = strips(part.key("half"), terms, rows, self._width(rows), self._dtype)
            whole = strips(part.key("field"), rows, cols, self._width(terms), np.dtype(float))
            part.map("columns", partial(self._columns, draws, half), half.spans)
            part.map("rows", partial(self._rows, half, whole), whole.spans)
            part.discard("half")
            yield Batch(whole.read, len(draws), partial(part.discard, "field"))

    def _columns(self, draws: range, half: _Strips, span: range) -> None:
        down, keys = self.down, self.canvas.keys("transform", draws)
        waves, reals = down.waves(range(down.count)), down.count * half.dtype.itemsize // 8
        block = np.empty((len(draws), down.length, len(span)), half.dtype)
        for lines in _cache_sized(span, len(draws) * reals):
            spectrum = self.model.spectrum(waves, self.along.waves(lines)[:, None])
            # An intrinsic field has no variance for its constant, which is left out.
            spectrum[spectrum <= 0] = np.inf
            terms = white_lines(keys, lines.start, len(lines), reals).view(half.dtype)
            terms *= 1 / np.sqrt(spectrum)
            place = slice(lines.start - span.start, lines.stop - span.start)
            block[..., place] = down.synthesise(terms).swapaxes(1, 2)
        half.strip(span.start).write((0, 0), block)

    def _rows(self, half: _Strips, whole: _Strips, span: range) -> None:
        terms = half.across(range(half.lines), span)
        block = np.empty((half.draws, whole.length, len(span)))
        for lines in _cache_sized(range(len(span)), terms[:, 0].size):
            place = slice(lines.start, lines.stop)
            values = self.along.synthesise(terms[:, place]) + self.model.mean
            block[..., place] = values.swapaxes(1, 2)
        whole.strip(span.start).write((0, 0), block)


def _cache_sized(lines: range, values_a_line: int) -> list[range]:
    # Eight lines fill a cache line of the transposed block, if they are not too long to hold.
    least = 8 if values_a_line <= 4 * _VALUES_IN_CACHE else 1
    return split(lines, max(least, _VALUES_IN_CACHE // values_a_line))
