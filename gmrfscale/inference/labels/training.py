"""Counting and sampling the training pixels, in memory that does not grow with their number."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.patches import blocks, lowest
from gmrfscale.inference.labels.truth import check_class_count, read_codes
from gmrfscale.windows import Index

_SAMPLE_VALUES = 1 << 23
_MOST_A_CLASS = 20_000
_MOST_IN_ALL, _FEWEST_A_CLASS = 8000, 100


@dataclass(frozen=True)
class TrainingCounts:
    """By code: the count of labelled pixels with data, and a sample of (lot, row, column)."""

    counts: dict[int, int]
    samples: dict[int, np.ndarray]

    @property
    def codes(self) -> list[int]:
        return sorted(self.counts)

    def sample(self, image: Image, *, proportional: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 2) places of some training pixels, and their classes as indices.

        A `proportional` sample is smaller, and keeps the shares of all but the rarest classes.
        """
        counts = np.array([self.counts[code] for code in self.codes])
        most = np.full(len(counts), max(_SAMPLE_VALUES // (image.slices * len(counts)), 2))
        if proportional:
            most = np.maximum(counts * _MOST_IN_ALL // counts.sum(), _FEWEST_A_CLASS)
        parts = [self.samples[code][:n, 1:] for code, n in zip(self.codes, most, strict=True)]
        labels = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        places, tiling = np.vstack(parts).astype(int), blocks(image)
        homes = np.ravel_multi_index((*(places // tiling.size).T,), tiling.counts)
        order = np.lexsort((places[:, 1], places[:, 0], homes))
        return places[order], labels[order]


def _count_block(image: Image, codes: Source, what: str, index: Index) -> list[Any]:
    window = blocks(image).window(index)
    known = read_codes(codes, window, what)
    if not (labelled := int(np.count_nonzero(known >= 0))):
        return [0, []]
    places = np.argwhere((known >= 0) & ~np.isnan(image.read(window)[0]).all(axis=0))
    classes, lots = known[*places.T], np.random.default_rng(index).random(len(places))
    rows = np.column_stack([lots, places + np.array([window.top, window.left])])
    found, counts = np.unique(classes, return_counts=True)
    check_class_count(len(found), what)
    samples = [lowest(rows[classes == code], _MOST_A_CLASS) for code in found]
    return [labelled, list(zip(found, counts, samples, strict=True))]


def count_training(job: Job, image: Image, codes: Source, what: str) -> TrainingCounts:
    """Count and sample the training pixels, refusing too few classes."""
    counted, labelled = TrainingCounts({}, {}), 0
    task = partial(_count_block, image, codes, what)
    for marked, classes in job.stream("training", task, blocks(image).indices()):
        labelled += marked
        for code, count, sample in classes:
            counted.counts[code] = counted.counts.get(code, 0) + count
            joined = np.vstack([counted.samples.get(code, sample[:0]), sample])
            counted.samples[code] = lowest(joined, _MOST_A_CLASS)
        check_class_count(len(counted.counts), what)
    if not labelled:
        raise InputError(
            f"{what} labels no pixel of the raster. Check that they are of the same place, that "
            "both have the right CRS, and that each polygon holds the centre of a pixel."
        )
    if len(counted.counts) < 2:
        raise InputError(
            f"{what} has {len(counted.counts)} class{'es' * (not counted.counts)} where the raster "
            "has data, and at least 2 are needed. Check the mask, the domain and the nodata values."
        )
    return counted
