"""The pieces of a tile: the connected parts of one class, within the tile and a pixel around it.

Pixels are read once. Everything later works on the pieces and on which of them touch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.engine.sources import Source
from gmrfscale.engine.store import Store
from gmrfscale.errors import InputError
from gmrfscale.inference.regions import measures
from gmrfscale.io.grid import Grid
from gmrfscale.tiled.components import Grouping, components, on_interface
from gmrfscale.windows import Index, Tiling, Window

_LARGEST_CODE = 2**53


@dataclass(frozen=True)
class Pieces:
    """The stored connected components of each tile. `grid` has no coordinates, to be small."""

    store: Store
    folder: str
    tiling: Tiling
    grid: Grid
    neighbours: int

    def around(self, index: Index) -> Window:
        return self.tiling.window(index).grow(1, self.grid.shape, self.grid.wraps)

    def load(self, kind: str, index: Index) -> Any:
        """Return a tile's "graph", "measures" or "runs"."""
        return self.store.load(self._key(kind, index))

    def paint(self, index: Index, values: np.ndarray, missing: float) -> np.ndarray:
        """Return a tile's pixels, given a value for each piece."""
        runs, around = self.load("runs", index), self.around(index)
        image = np.repeat(np.append(values, missing)[runs["pieces"]], runs["lengths"])
        return image.reshape(around.shape)[self.tiling.window(index).within(around)]

    def cut(self, labels: Source, confidence: Source | None, index: Index) -> int:
        """Find and store a tile's pieces. Return the number of its pixels that have a class."""
        core, around, width = self.tiling.window(index), self.around(index), self.grid.shape[1]
        codes = labels.read(around)
        starts, lengths = _runs(codes, around, core, self.grid)
        classes = _checked(codes.ravel()[starts].astype(float))
        image = np.repeat(np.arange(len(starts), dtype=np.int32), lengths).reshape(around.shape)
        one, other = _touching(image, self.neighbours)
        pieces, touching = _connect(classes, one, other)
        rows, columns = np.divmod(starts, around.shape[1])
        rows, columns, seen = rows + around.top, columns + around.left, pieces >= 0
        own = (rows >= core.top) & (rows < core.bottom)
        own &= (columns >= core.left) & (columns < core.right)
        sure = _confidence(confidence, around, starts) * own
        runs = measures.Runs(rows, columns % width, lengths, own)
        found = measures.of_pieces(runs.select(seen), sure[:, seen], pieces[seen], self.grid)
        piece_classes = np.empty(found.shape[1])
        piece_classes[pieces[seen]] = classes[seen]
        pixels, members = _shared(image, pieces, around, core, width)
        graph = {"touching": touching, "pixels": pixels, "members": members}
        graph["regions"] = np.array([found[measures.SIZE], found[measures.FIRST], piece_classes])
        self.store.save(self._key("graph", index), graph)
        self.store.save(self._key("measures", index), found)
        self.store.save(self._key("runs", index), {"pieces": pieces, "lengths": lengths})
        return int(found[measures.SIZE].sum())

    def _key(self, kind: str, index: Index) -> str:
        return f"{self.folder}/{kind}/{index[0]}.{index[1]}"


def grouping(graph: dict[str, np.ndarray], linked: np.ndarray, values: np.ndarray) -> Grouping:
    """Group a tile's pieces along the contacts that are `linked`."""
    groups = components(graph["regions"].shape[1], *graph["touching"][:, linked])
    return Grouping(groups, values, graph["pixels"], graph["members"])


def _runs(codes: np.ndarray, around: Window, core: Window, grid: Grid) -> tuple[Any, Any]:
    """Cut the rows into runs of one class, none of which crosses a side of the core."""
    missing = np.isnan(codes)
    fresh = np.ones(codes.shape, bool)
    fresh[:, 1:] = (codes[:, 1:] != codes[:, :-1]) & ~(missing[:, 1:] & missing[:, :-1])
    cuts = [core.left, core.right, *([measures.far_side(grid)] if grid.wraps else [])]
    fresh[:, np.isin(np.arange(around.left, around.right), cuts)] = True
    starts = np.flatnonzero(fresh)
    return starts, np.diff(starts, append=codes.size).astype(np.int32)


def _checked(classes: np.ndarray) -> np.ndarray:
    wrong = classes[(classes != np.rint(classes)) | (np.abs(classes) >= _LARGEST_CODE)]
    if (wrong := wrong[~np.isnan(wrong)]).size:
        raise InputError(
            f"Labels must be whole numbers below 2^53, and one is {wrong[0]:g}. Classify the "
            "raster first, with segment or a threshold; if that value means missing, pass --nodata."
        )
    return classes


def _touching(image: np.ndarray, neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of runs that are neighbours, given each pixel's run."""
    count = image[-1, -1] + 1
    following = np.setdiff1d(np.arange(count, dtype=np.int32), image[:, 0], assume_unique=True)
    pairs = [(following - 1, following)]
    views = [(image[:-1], image[1:])]
    if neighbours == 8:
        views += [(image[:-1, :-1], image[1:, 1:]), (image[:-1, 1:], image[1:, :-1])]
    for above, below in views:
        fresh = np.ones(above.shape, bool)
        fresh[:, 1:] = (above[:, 1:] != above[:, :-1]) | (below[:, 1:] != below[:, :-1])
        pairs.append((above[fresh], below[fresh]))
    return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])


def _connect(classes: np.ndarray, one: np.ndarray, other: np.ndarray) -> tuple[Any, Any]:
    """Return each run's piece (-1 if it is missing), and the (2, n) pairs of pieces that touch."""
    alike, seen = classes[one] == classes[other], ~np.isnan(classes)
    parts = components(len(classes), one[alike], other[alike])
    real = np.zeros(len(classes), bool)
    real[parts[seen]] = True
    pieces = np.where(seen, np.cumsum(real, dtype=np.int32)[parts] - 1, np.int32(-1))
    unlike = ~alike & seen[one] & seen[other]
    one, other = pieces[one[unlike]], pieces[other[unlike]]
    pairs = np.sort(np.minimum(one, other).astype(np.int64) << 32 | np.maximum(one, other))
    pairs = pairs[np.diff(pairs, prepend=-1) != 0]
    return pieces, np.array([pairs >> 32, pairs & 0xFFFFFFFF], np.int32)


def _confidence(source: Source | None, around: Window, starts: np.ndarray) -> np.ndarray:
    """Return the sum and the count of each run's confidences."""
    if source is None:
        return np.zeros((2, len(starts)))
    values = source.read(around).ravel()
    known = ~np.isnan(values)
    parts = np.where(known, values, 0), known
    return np.array([np.add.reduceat(part, starts, dtype=float) for part in parts])


def _shared(
    image: np.ndarray, pieces: np.ndarray, around: Window, core: Window, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the pixels that other tiles see too, and their pieces."""
    rows, columns = around.pixels(width)
    down, across = np.nonzero(on_interface(core, rows[:, None], columns, width))
    members = pieces[image[down, across]]
    return (rows[down] * width + columns[across])[members >= 0], members[members >= 0]
