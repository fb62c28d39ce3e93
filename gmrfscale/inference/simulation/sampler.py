"""The interface of the simulation methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.kernels.random import stream
from gmrfscale.models.geometry import Geometry
from gmrfscale.windows import Shape

_BATCH_VALUES = 1 << 22


@dataclass(frozen=True)
class Canvas:
    """The grid to draw on, and the seed."""

    geometry: Geometry
    seed: int

    @property
    def shape(self) -> Shape:
        return self.geometry.shape

    @property
    def wrap(self) -> bool:
        return self.geometry.wrap

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def keys(self, purpose: str, draws: range) -> np.ndarray:
        return np.array([stream(self.seed, purpose, draw) for draw in draws], np.uint64)


def batch_size(values: int) -> int:
    """Return how many draws of this many values are made together."""
    return max(1, _BATCH_VALUES // values)


@dataclass(frozen=True)
class Sampler(ABC):
    """Draws of one model on one canvas. A draw depends on its number, not on its batch."""

    model: Any
    canvas: Canvas

    @property
    def batch(self) -> int:
        """The most draws that a batch may hold."""
        return batch_size(self.canvas.pixels)

    @abstractmethod
    def plan(self, tile: int, count: int) -> Plan:
        """Return the cost of one batch of `count` draws."""

    @abstractmethod
    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield a batch for each group of draw numbers, and put what is to be reported in `record`.

        Its `unconverged` is a list of warnings.
        """
