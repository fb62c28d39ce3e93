"""The regions of one slice: measured, and numbered in the reading order of their first pixels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.inference.regions import measures
from gmrfscale.inference.regions.measures import CONFIDENCE, FIRST, RATED, SIZE
from gmrfscale.inference.regions.pieces import Pieces, grouping
from gmrfscale.inference.regions.sieve import classes_of, sieve
from gmrfscale.tiled.components import Grouping, Joined, join
from gmrfscale.windows import Index, Window

PART_ROWS = 100_000


@dataclass(frozen=True)
class Census:
    """The regions of one slice, in the scratch store.

    A region is listed by the tile that holds its first pixel.

    `before` counts the regions that begin above each row of tiles, and then all of them.
    """

    pieces: Pieces
    merged: Joined | None
    measured: Joined
    labelled_pixels: int
    changed_pixels: int = 0
    before: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return self.before[-1]

    def parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the classes and the measures of the regions in order, some at a time."""
        store, (strips, across) = self.pieces.store, self.pieces.tiling.counts
        for strip in range(strips):
            firsts = store.load(self._key("order", strip))
            lists = [store.load(self._key("list", strip, column)) for column in range(across)]
            for limits in pairwise([*firsts[::PART_ROWS], np.inf]):
                cuts = [each[:, slice(*np.searchsorted(each[FIRST], limits))] for each in lists]
                part = np.concatenate(cuts, axis=1)
                part = part[:, np.argsort(part[FIRST])]
                yield part[-1], part[:-1]

    def classes(self, window: Window) -> np.ndarray:
        """Return a tile's classes, NaN where missing."""
        (index,) = self.pieces.tiling.covering(window)
        return self.pieces.paint(index, classes_of(self.pieces, self.merged, index), np.nan)

    def numbers(self, window: Window) -> np.ndarray:
        """Return the number of the region of each pixel of a tile, 0 where missing."""
        tiling = self.pieces.tiling
        (index,) = tiling.covering(window)
        values, groups = self.measured.read_groups(index)
        strips = (values[FIRST] // tiling.shape[1] // tiling.size).astype(int)
        numbers = np.empty(len(strips), np.int64)
        for strip in np.unique(strips):
            firsts, here = self.pieces.store.load(self._key("order", strip)), strips == strip
            numbers[here] = 1 + self.before[strip] + np.searchsorted(firsts, values[FIRST, here])
        return self.pieces.paint(index, numbers[groups], 0)

    def list_tile(self, index: Index) -> int:
        """Store the regions that begin in a tile. Return how many of its pixels changed class."""
        window, width = self.pieces.tiling.window(index), self.pieces.tiling.shape[1]
        values, groups = self.measured.read_groups(index)
        classes, group_classes = (
            classes_of(self.pieces, self.merged, index),
            np.empty(len(values.T)),
        )
        group_classes[groups] = classes
        firsts, members = np.unique(values[FIRST], return_index=True)
        rows, columns = np.divmod(firsts, width)
        own = members[(rows >= window.top) & (rows < window.bottom) & _within(columns, window)]
        listed = np.vstack([values[:, own], group_classes[own]])
        self.pieces.store.save(self._key("list", *index), listed)
        self.pieces.store.save(self._key("firsts", *index), listed[FIRST].copy())
        changed = classes != classes_of(self.pieces, None, index)
        return int(self.pieces.load("measures", index)[SIZE, changed].sum()) if changed.any() else 0

    def order_strip(self, strip: int) -> int:
        """Store the first pixels of the regions that begin in a row of tiles, and count them."""
        store, across = self.pieces.store, range(self.pieces.tiling.counts[1])
        firsts = np.concatenate([store.load(self._key("firsts", strip, n)) for n in across])
        store.save(self._key("order", strip), np.sort(firsts))
        return len(firsts)

    def _key(self, kind: str, *index: int) -> str:
        return f"{self.pieces.folder}/{kind}/{'.'.join(map(str, index))}"


def _within(columns: np.ndarray, window: Window) -> np.ndarray:
    return (columns >= window.left) & (columns < window.right)


def _measures(pieces: Pieces, merged: Joined | None, index: Index) -> Grouping:
    graph, values = pieces.load("graph", index), pieces.load("measures", index).copy()
    classes = classes_of(pieces, merged, index)
    # A pixel's confidence is in the class that it was given, not in one that it was merged into.
    values[np.ix_([CONFIDENCE, RATED], classes != classes_of(pieces, None, index))] = 0
    one, other = classes[graph["touching"]]
    return grouping(graph, one == other, values)


def take_census(
    job: Job, pieces: Pieces, labels: Source, confidence: Source | None, min_pixels: int
) -> Census:
    """Run every pass over one slice."""
    tiling = pieces.tiling
    labelled = sum(job.stream("pieces", partial(pieces.cut, labels, confidence), tiling.indices()))
    merged = sieve(job, pieces, min_pixels) if min_pixels > 1 else None
    measured, _ = join(
        job, "measures", tiling, partial(_measures, pieces, merged), measures.combine
    )
    census = Census(pieces, merged, measured, labelled)
    changed = sum(job.stream("list", census.list_tile, tiling.indices(), batch=4))
    counts = job.map("order", census.order_strip, range(tiling.counts[0]))
    return replace(census, changed_pixels=changed, before=tuple(np.cumsum([0, *counts]).tolist()))
