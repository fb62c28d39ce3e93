"""Labels and probabilities over tiles: several sweeps to a pass, in a halo deep enough for them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.planning import choose_plan
from gmrfscale.engine.sources import StoredArray
from gmrfscale.inference.labels.areas import weighted_counts
from gmrfscale.inference.labels.field import PottsPosterior
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster
from gmrfscale.kernels.ballots import NODATA
from gmrfscale.kernels.classes import kernel_reach, likeliest, normalise
from gmrfscale.kernels.potts import PottsChain, halo
from gmrfscale.kernels.random import stream
from gmrfscale.models.features import CONTEXT_REACH, context_size
from gmrfscale.models.pooling import WIDEST_REACH
from gmrfscale.solvers.forest import COMPONENTS
from gmrfscale.solvers.potts import per_pixel
from gmrfscale.tiled.chains import Arrays, Chain, Schedule
from gmrfscale.windows import Index, Tiling, Window

# For a plan that is made before the classes have been counted.
ASSUMED_CLASSES = 8
_DEFAULT_TILE = 1024
_DEFAULT_TASK_BYTES = 512 << 20
_ASSUMED_SMOOTHING = 8


def _schedule(grid: Grid, tile: int) -> Schedule:
    period = grid.shape[1] if grid.wraps else None
    return Schedule.of(
        grid.shape, grid.wraps, min(tile, max(grid.shape)), halo(2, period) - halo(1, period), 1
    )


def plan_tiles(
    job: Job,
    raster: Raster,
    classes: int,
    settings: Settings,
    tile: int | None,
    *,
    edges: bool,
    pooled: bool = False,
    ensemble: bool = False,
) -> int:
    """Return the tile size, refusing one that does not fit in memory.

    `pooled` and `ensemble` say whether the likelihood may turn out to have those parts.
    """
    grid, bands, by_class = raster.grid, len(raster.values), 4 * classes
    sweeps, pixels = settings.count_sweeps(grid.shape, pooled=False), math.prod(grid.shape)
    pixel_bytes, stored = bands * raster.values.dtype.itemsize, pooled or ensemble
    context = 8 * context_size(min(bands, COMPONENTS)) + 12 * bands if ensemble else 0
    pooling = 3 * by_class + 2 * pixel_bytes * edges if pooled else 0

    def plan_for(size: int) -> Plan:
        schedule = _schedule(grid, size)
        tiling, passes = schedule.tiling, max(1, -(-sweeps // schedule.sweeps))

        def window_pixels(reach: int) -> int:
            rows, cols = (min(tiling.size, length) + 2 * reach for length in grid.shape)
            return min(rows, grid.shape[0]) * (cols if grid.wraps else min(cols, grid.shape[1]))

        chain = halo(min(sweeps, schedule.sweeps), grid.shape[1] if grid.wraps else None)
        blur = kernel_reach(settings.smoothing or _ASSUMED_SMOOTHING)
        window = window_pixels(chain + blur)
        scored = window_pixels(blur + WIDEST_REACH + CONTEXT_REACH) if stored else window
        core = math.prod(min(tiling.size, length) for length in grid.shape)
        scoring = scored * (pixel_bytes + 6 * bands + 3 * by_class + 16 + max(context, pooling))
        sweeping = window * (2 * by_class + 6 * settings.neighbours * edges + 16)
        # Sums that are carried between passes are held in the chain's layout as well.
        sums = by_class * (2 * core if passes == 1 else 3 * core + 2 * window)
        task = max(scoring, sweeping + sums)
        kept = pixel_bytes + 5 + by_class * (settings.probability + stored)
        kept += (passes > 1) * 4 * (by_class + 1)
        passes += 4 + 4 * stored
        return Plan(size, len(tiling), 1, passes, passes * len(tiling), task, kept * pixels)

    default = _DEFAULT_TILE
    while default > 128 and plan_for(default).task_bytes > _DEFAULT_TASK_BYTES:
        default //= 2
    if (
        max(grid.shape) > 512
        and default > 256
        and len(Tiling(grid.shape, default)) < job.executor.slots
    ):
        default //= 2
    return choose_plan(job, plan_for, tile, default).tile


@dataclass(frozen=True)
class Labelling:
    """The stored results: classes as indices, their pixels and weighted pixels, and the share of
    pixels that are `unsettled`."""

    arrays: Arrays
    pixels: np.ndarray
    weighted: np.ndarray
    unsettled: float
    sweeps: int


@dataclass(frozen=True)
class _LabelSweeper:
    """The `Sweeper` of `total` sweeps. Its last pass decides the labels, and counts them."""

    field: PottsPosterior
    settings: Settings
    grid: Grid
    total: int

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        by_class = dict.fromkeys(
            ("early", "late", "probability"), (np.float32, (self.field.classes,))
        )
        return {"label": (np.uint8, ()), "confidence": (np.float32, ()), **by_class}

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], Any]:
        if self.total:
            state = self._sweep(before, core, sweeps)
            if sweeps.stop < self.total:
                return state, 0
            state, unsettled = self._conclude(state["early"], state["late"])
        else:
            state, unsettled = self._decide(normalise(self.field.weights(core))), 0
        if not self.settings.probability:
            del state["probability"]
        return state, np.r_[unsettled, self._tally(state["label"], core)]

    @property
    def _halves(self) -> dict[str, range]:
        """The sweeps that are averaged, in two parts that can be compared. ICM keeps one each."""
        total = self.total
        start = total - 2 if self.settings.method == "icm" else total // 4
        middle = (start + total) // 2
        return {"early": range(start, middle), "late": range(middle, total)}

    def _chain(self, before: Arrays, core: Window, sweeps: range) -> PottsChain:
        field, image = self.field, self.field.image
        window = image.around(core, halo(len(sweeps), image.shape[1] if image.wrap else None))
        weights = field.weights(window)
        labels = before["label"].read(window) if before else per_pixel(weights)
        lattice = field.neighbourhood.lattice(window)
        bonds = lattice.bonds(self.settings.beta or 0.0)
        place = window.pixels(image.shape[1]), core.within(window)
        return PottsChain(labels, weights, bonds, lattice.neighbours, *place, sweeps.stop)

    def _sweep(self, before: Arrays, core: Window, sweeps: range) -> dict[str, np.ndarray]:
        chain, first, last = self._chain(before, core, sweeps), sweeps.start, sweeps.stop
        key = None if self.settings.method == "icm" else stream(self.settings.seed, "labels")
        chain.sweep(key, range(first, min(last, self._halves["early"].start)))
        state = {}
        for name, half in self._halves.items():
            sums = before[name].read(core) if first > half.start else None
            part = range(max(first, half.start), min(last, half.stop))
            state[name] = chain.accumulate(key, part, sums)
        return state | {"label": chain.labels}

    def _conclude(self, early: np.ndarray, late: np.ndarray) -> tuple[dict[str, np.ndarray], int]:
        if self.settings.method == "icm":
            changed = np.count_nonzero(likeliest(early)[0] != likeliest(late)[0])
            return self._decide(normalise(late)), int(changed)
        moved = np.zeros(early.shape[1:], bool)
        lengths = [len(half) for half in self._halves.values()]
        for first, second in zip(early, late, strict=True):
            moved |= np.abs(first / lengths[0] - second / lengths[1]) > 0.5
            second += first
        return self._decide(normalise(late)), int(np.count_nonzero(moved))

    def _decide(self, probability: np.ndarray) -> dict[str, np.ndarray]:
        if (pooling := self.field.pooling) is not None and pooling.exponent != 1:
            normalise(np.power(probability, np.float32(pooling.exponent), out=probability))
        labels, confidence = likeliest(probability)
        outside = confidence == 0
        if (loss := self.settings.loss) is not None:
            gain = np.zeros_like(probability)
            scaled = (loss / (np.abs(loss).max() or 1)).astype(np.float32)
            for truth, decision in np.argwhere(loss):
                gain[decision] -= scaled[truth, decision] * probability[truth]
            labels = likeliest(gain)[0]
            confidence = np.take_along_axis(probability, labels[None], axis=0)[0]
        if outside.any():
            labels[outside], confidence[outside], probability[:, outside] = NODATA, np.nan, np.nan
        return {"label": labels, "confidence": confidence, "probability": probability}

    def _tally(self, labels: np.ndarray, core: Window) -> np.ndarray:
        return weighted_counts(self.grid, core, labels, self.field.classes)


def _store_weights(field: PottsPosterior, target: StoredArray, index: Index) -> None:
    target.write(index, field.weights(target.tiling.window(index)))


def infer(job: Job, grid: Grid, field: PottsPosterior, settings: Settings, tile: int) -> Labelling:
    """Run the passes, and leave `label`, `confidence` and `probability` in the scratch store."""
    total = settings.count_sweeps(grid.shape, pooled=field.pooling is not None)
    schedule = _schedule(grid, tile)
    costly = field.pooling or getattr(field.likelihood, "ensemble", None)
    if total and costly:
        # Otherwise every pass would compute them again, over the sweeps' halo too.
        stored = job.array("weights", schedule.tiling, np.float32, (field.classes,))
        job.map("weights", partial(_store_weights, field, stored), schedule.tiling.indices())
        field = replace(field, stored=stored)
    # Tasks need the areas of pixels, but not their coordinates.
    sweeper = _LabelSweeper(field, settings, replace(grid, coords={}), total)
    chain = Chain(job, sweeper, schedule)
    chain.run_to(max(total, 1))
    job.discard("weights")
    names = ("label", "confidence", "probability")[: 2 + bool(settings.probability)]
    pixels, weighted = chain.count[1:].reshape(2, -1)
    unsettled = chain.count[0] / max(pixels.sum(), 1)
    return Labelling(
        {name: chain.arrays[name] for name in names}, pixels, weighted, unsettled, total
    )
