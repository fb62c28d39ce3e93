"""The halo method as passes of a batch job, which can resume and can count its seams."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.store import Store
from gmrfscale.inference.halo.method import TileSolver
from gmrfscale.inference.halo.tiles import SEAM_ERROR
from gmrfscale.inference.slices import Estimate, ResultArray
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Index, Window

# A seam error above this many posterior sds is large.
LARGE = 0.3
LARGE_SEAMS = "large_seam_pixels"


@dataclass(frozen=True)
class StoredTiles:
    """The results of a solver's tiles, with a record for each slice of each."""

    solver: TileSolver
    store: Store
    folder: str

    def _key(self, position: int, index: Index) -> str:
        return f"{self.folder}/{position}/{index[0]}.{index[1]}"

    def solve(self, slices: list[ObservedSlice], index: Index) -> np.ndarray:
        """Store a tile, and return each slice's number of pixels with a large seam error."""
        found, overlap = self.solver.solve(index, slices), self.solver.overlap
        for position in range(len(self.solver.sources)):
            self.store.save(self._key(position, index), {k: v[position] for k, v in found.items()})
        core = overlap.tiling.window(index).within(overlap.support(index))
        return (found[SEAM_ERROR][(..., *core)] > LARGE).sum(axis=(1, 2))

    def read(self, field: str, position: int, window: Window) -> np.ndarray:
        overlap, result = self.solver.overlap, np.empty(window.shape)
        for index in overlap.tiling.covering(window):
            tiles = [self.store.load(self._key(position, at)) for at in overlap.sources(index)]
            core, blended = overlap.tiling.window(index), overlap.blend(index, field, tiles)
            shared = core.overlap(window)
            result[shared.within(window)] = blended[shared.within(core)]
        return result


def estimates(solver: TileSolver, job: Job, slices: list[ObservedSlice]) -> list[Estimate]:
    """Solve all of a solver's tiles, and return an estimate for each slice of its result."""
    tiles = StoredTiles(solver, job.store, job.key("tiles"))
    counts = job.fold("tiles", partial(tiles.solve, slices), solver.overlap.tiling.indices(), add)
    return [
        Estimate(
            {name: ResultArray(partial(tiles.read, name, n)) for name in solver.fields},
            solver.report(slices[0]) | {LARGE_SEAMS: int(large)},
        )
        for n, large in enumerate(counts)
    ]


def estimate(solver: TileSolver, job: Job, data: ObservedSlice, model: GaussianModel) -> Estimate:
    """Solve the tiles of one slice under its model."""
    solver = replace(solver.for_models([model]), model=model, numbers=(data.number,))
    return estimates(solver, job, [data])[0]
