"""The map against reference labels."""

import warnings
from collections import Counter
from functools import partial

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source, StoredArray
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.inference.labels.truth import Truth, check_class_count, read_codes
from gmrfscale.kernels.ballots import NODATA
from gmrfscale.models.classifier import Legend
from gmrfscale.solvers.stratified import adjust_areas
from gmrfscale.windows import Index


def _count(
    labels: StoredArray, reference: Source, training: Source | None, what: str, index: Index
) -> np.ndarray:
    """Return rows of (reference code, class, whether it was trained on, pixels)."""
    window = labels.tiling.window(index)
    codes, mapped = read_codes(reference, window, what), labels.read(window)
    both = (codes >= 0) & (mapped != NODATA)
    keys = codes[both].astype(np.int64) << 9 | mapped[both].astype(np.int64) << 1
    if training is not None:
        keys |= training.read(window)[both] >= 0
    keys, counts = np.unique(keys, return_counts=True)
    check_class_count(len(np.unique(keys >> 9)), what)
    return np.column_stack([keys >> 9, keys >> 1 & 255, keys & 1, counts])


def count_pairs(
    job: Job, labels: StoredArray, truth: Truth, codes: Source, training: Source | None
) -> Counter[tuple[int, int]]:
    """Count the pixels by reference code and class, leaving out those that were trained on."""
    tested, trained = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
    task = partial(_count, labels, codes, training, truth.what)
    for rows in job.stream("accuracy", task, labels.tiling.indices()):
        for code, label, seen, count in rows.tolist():
            (trained if seen else tested)[code, label] += count
        check_class_count(len({code for code, _ in tested + trained}), truth.what)
    if not tested and not trained:
        raise InputError(
            f"{truth.what} labels no pixel of the map. Check that they are of the same place, and "
            "that both have the right CRS."
        )
    if not tested:
        warnings.warn(
            "Every reference pixel is a training pixel, so the accuracies are too hopeful. "
            "Give a reference that holds other pixels.",
            GmrfWarning,
            stacklevel=4,
        )
    return tested or trained


def match_classes(truth: Truth, known: Legend, legend: Legend) -> dict[int, int]:
    """Return the map's class for each of the `known` classes that has one, both as indices."""
    by_name = not truth.coded or (truth.names and set(known.names) <= set(legend.names))
    ours, theirs = (legend.names, known.names) if by_name else (legend.codes, known.codes)
    partners = {row: ours.index(key) for row, key in enumerate(theirs) if key in ours}
    if not partners:
        raise InputError(
            f"{truth.what} has the classes {list(theirs)} and the map {list(ours)}, with none in "
            "common. Use the same names or codes in both."
        )
    return partners


def score(
    pairs: Counter[tuple[int, int]],
    truth: Truth,
    legend: Legend,
    areas: xr.DataArray,
    *,
    named: bool,
) -> xr.Dataset:
    """Return the confusion matrix, the accuracies, and the mapped `areas` corrected by them.

    Clusters, which are not `named`, are matched one to one with the reference's classes.
    """
    known = truth.legend(sorted({code for code, _ in pairs}))
    matrix = np.array([[pairs[code, k] for k in range(len(legend))] for code in known.codes])
    if named:
        partners = match_classes(truth, known, legend)
    else:
        partners = dict(zip(*linear_sum_assignment(matrix, maximize=True), strict=True))
    hits, names = np.zeros(matrix.shape), list(known.names)
    for row, column in partners.items():
        hits[row, column] = 1
        names[row] = legend.names[column] if named else names[row]
    right, rows, columns = hits * matrix, matrix.sum(axis=1), matrix.sum(axis=0)
    accuracy, chance = right.sum() / rows.sum(), rows @ hits @ columns / float(rows.sum()) ** 2
    users = np.where(columns > 0, right.sum(axis=0) / np.maximum(columns, 1), np.nan)
    dim, adjusted = areas.dims[0], adjust_areas(matrix, hits, areas.values)
    described = {
        "adjusted_area": (adjusted.areas, "area corrected by the reference sample"),
        "adjusted_area_sd": (adjusted.sd, "standard error of the corrected area"),
        "adjusted_area_lower": (adjusted.lower, "lower end of the 95% confidence interval"),
        "adjusted_area_upper": (adjusted.upper, "upper end of the 95% confidence interval"),
    }
    return xr.Dataset(
        {
            **{
                name: (dim, values, areas.attrs | {"long_name": text})
                for name, (values, text) in described.items()
            },
            "confusion": (("reference", dim), matrix, {"long_name": "pixels"}),
            "producers_accuracy": ("reference", right.sum(axis=1) / rows),
            "users_accuracy": (dim, users),
        },
        {"reference": list(known.codes), "reference_name": ("reference", np.array(names, object))},
        {
            "overall_accuracy": float(accuracy),
            "kappa": float((accuracy - chance) / (1 - chance)) if chance < 1 else 1.0,
            "reference_pixels": int(rows.sum()),
            "adjusted_accuracy": adjusted.accuracy,
            "adjusted_accuracy_sd": adjusted.accuracy_sd,
        },
    )
