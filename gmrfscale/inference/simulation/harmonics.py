"""The spectral method: a Matérn field of any smoothness as a sum of random plane waves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.simulation.sampler import Sampler
from gmrfscale.models.gaussian import Matern
from gmrfscale.windows import Tiling, Window

HARMONICS = 1024
_GOLDEN = (math.sqrt(5) - 1) / 2
# Waves far shorter than a pixel are white noise on the grid, however much shorter they are.
_LARGEST_EXPONENT = 50.0


@dataclass(frozen=True)
class Harmonics(Sampler):
    """The `Sampler` that sums random plane waves, each tile on its own."""

    model: Matern
    smoothness: float

    def plan(self, tile: int, count: int) -> Plan:
        rows, cols = (min(tile, length) for length in self.canvas.shape)
        tiles = len(Tiling(self.canvas.shape, tile))
        task_bytes = 8 * (count + 2) * rows * cols + 48 * HARMONICS * (rows + cols)
        return Plan(tile, tiles, 1, 1, tiles, task_bytes, 0)

    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        record |= {"smoothness": self.smoothness, "harmonics": HARMONICS}
        for draws in groups:
            yield Batch(partial(self._read, draws), len(draws), lambda: None)

    def _waves(self, key: np.uint64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one draw's frequencies down and across, and its phases.

        A frequency's length exceeds r with probability (1 + r^2 / k^2)^-smoothness. Each wave takes
        one stratum of that law, and their directions are spread evenly, so that a single draw
        follows the covariance closely.
        """
        bits = np.random.PCG64(int(key)).random_raw(2 * HARMONICS + 1)
        random, number = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52, np.arange(HARMONICS)
        exponent = -np.log((number + random[:HARMONICS]) / HARMONICS) / self.smoothness
        radius = np.sqrt(8 * self.smoothness * np.expm1(exponent.clip(0, _LARGEST_EXPONENT)))
        plane = radius / self.model.range * np.exp(2j * math.pi * (number * _GOLDEN + random[-1]))
        metric = self.model.metric
        down = plane.imag * math.sqrt(metric.across)
        across = (plane.real - metric.cross * plane.imag) / math.sqrt(metric.across)
        if self.canvas.wrap:
            step = 2 * math.pi / self.canvas.shape[1]
            across = step * (np.rint(across / step) % self.canvas.shape[1])
        return down % (2 * math.pi), across % (2 * math.pi), 2 * math.pi * random[HARMONICS:-1]

    def _read(self, draws: range, window: Window) -> np.ndarray:
        result = np.empty((len(draws), *window.shape))
        for field, key in zip(result, self.canvas.keys("harmonics", draws), strict=True):
            down, across, phase = self._waves(key)
            # cos(a + b) = cos a cos(-b) + sin a sin(-b), so the sum is one matrix product.
            left = _turns(down, phase, window.top, window.shape[0])
            np.matmul(left, _turns(-across, 0, window.left, window.shape[1]).T, out=field)
        result *= self.model.sigma * math.sqrt(2 / HARMONICS)
        result += self.model.mean
        return result


def _turns(waves: np.ndarray, phase: Any, start: int, count: int) -> np.ndarray:
    """Return the cosine and sine of ``waves * position + phase``, interleaved, a position a row."""
    turns = np.empty((count, waves.size), complex)
    turns[0], step, done = np.exp(1j * (waves * start + phase)), np.exp(1j * waves), 1
    # Doubling costs one product for each entry, a small part of a sine and a cosine.
    while done < count:
        np.multiply(turns[: min(done, count - done)], step, out=turns[done : 2 * done])
        step, done = step * step, 2 * done
    return turns.view(float)
