"""The Gaussian unit-simplex field: labels from a few Gaussian fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import softmax

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Reader, StoredArray
from gmrfscale.errors import InputError
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.simulation.sampler import Sampler
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.labels import GUM
from gmrfscale.windows import Index, Tiling, split

# Rounding in a field could move a label, so the fields never see the user's tile size.
_BLOCK = 256


@dataclass(frozen=True)
class Simplex(Sampler):
    """The `Sampler` of a `GUM`, whose Gaussian fields come from `fields`."""

    model: GUM
    fields: Sampler

    @property
    def batch(self) -> int:
        return max(1, self.fields.batch // (self.model.classes - 1))

    def plan(self, tile: int, count: int) -> Plan:
        classes, shape = self.model.classes, self.canvas.shape
        parts = split(range(count * (classes - 1)), self.fields.batch)
        each = self.fields.plan(_BLOCK, len(parts[0]))
        kept = count * (4 * classes if self.model.softness else 1)
        block, chunk = (math.prod(min(side, n) for n in shape) for side in (_BLOCK, tile))
        return replace(
            each,
            tile=tile,
            tiles=len(Tiling(shape, tile)),
            passes=len(parts) * each.passes + 1,
            tasks=len(parts) * each.tasks + each.tiles,
            task_bytes=max(each.task_bytes, 32 * count * classes * block, 2 * kept * chunk),
            scratch_bytes=len(parts) * each.scratch_bytes + kept * self.canvas.pixels,
        )

    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        classes, tiling = self.model.classes, Tiling(self.canvas.shape, _BLOCK)
        numbers = [range(g.start * (classes - 1), g.stop * (classes - 1)) for g in groups]
        parts = [split(each, self.fields.batch) for each in numbers]
        flat = [part for each in parts for part in each]
        sd = self._field_sd() if self.model.softness else None
        fields = self.fields.batches(job.scope("fields"), _BLOCK, flat, record)
        for draws, needed in zip(groups, parts, strict=True):
            name, own = f"draws-{draws.start}", list(islice(fields, len(needed)))
            form = (np.float32, (len(draws), classes)) if sd else (np.uint8, (len(draws),))
            array = job.array(name, tiling, *form)
            task = partial(self._classify, [batch.read for batch in own], sd, array)
            job.map("labels", task, tiling.indices(), batch=4)
            for batch in own:
                batch.discard()
            yield Batch(array.read, len(draws), partial(job.discard, name))
        next(fields, None)  # Lets it finish its record.

    def _field_sd(self) -> float:
        field = self.model.field
        if isinstance(field, ProductModel):
            return field.sd
        waves = 2 * math.pi * np.fft.fftfreq(1024)
        spectrum = field.spectrum(waves[:, None], waves)
        if spectrum.min() <= 1e-12 * spectrum.max():
            raise InputError("The field's stencil has no finite variance. Raise its centre.")
        return math.sqrt(np.mean(1 / spectrum))

    def _classify(
        self, readers: list[Reader], sd: float | None, array: StoredArray, index: Index
    ) -> None:
        window, model = array.tiling.window(index), self.model
        points = np.concatenate([read(window) for read in readers])
        points -= model.field.mean
        # |z - v|^2 = |z|^2 + 1 - 2 z.v, and only the last term tells the vertices apart.
        scores = model.vertices @ points.reshape(array.leading[0], model.classes - 1, -1)
        if sd and model.softness:
            result = softmax(scores * (2 / sd / model.softness**2), axis=1)
        else:
            result = _first_largest(scores)
        array.write(index, result.reshape(*array.leading, *window.shape))


def _first_largest(scores: np.ndarray) -> np.ndarray:
    """``argmax(axis=1)``, which NumPy is slow at on any axis but the last."""
    best, labels = scores[:, 0], np.zeros(scores[:, 0].shape, np.uint8)
    for label in range(1, scores.shape[1]):
        np.maximum(labels, (scores[:, label] > best) * np.uint8(label), out=labels)
        best = np.maximum(best, scores[:, label])
    return labels
