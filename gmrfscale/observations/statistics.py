"""The pass that takes a slice's summary statistics and checks its values."""

from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.observations.slices import ObservedSlice, SliceStatistics
from gmrfscale.windows import Window, block_windows


def summarise(job: Job, data: ObservedSlice) -> SliceStatistics:
    """Read the slice once, and refuse values that no model can take."""
    found = job.fold("statistics", partial(_block, data), block_windows(data.shape), _join, batch=4)
    pixels, observed, readings, total, *faults = found["sums"]
    messages = (
        "The noise is negative or missing at {:,} observed pixels. It is a standard deviation: "
        "give every observed pixel one that is zero or more.",
        "The log transform needs positive values, and {:,} are zero or negative. Mask them, or "
        "leave the transform out.",
        "A covariate is missing at {:,} pixels of the domain. Fill it first, or leave those pixels "
        "out of the domain.",
    )
    for count, message in zip(faults, messages, strict=True):
        if count:
            raise InputError(message.format(int(count)))
    mean = total / max(observed + readings, 1)
    spans = len(found["observed"]) - 1, len(found["domain"]) - 1
    counts, by_operator = (int(pixels), int(observed), int(readings)), found["by_operator"].tolist()
    return SliceStatistics(
        *counts, mean, found["low"].tolist(), found["high"].tolist(), spans, by_operator
    )


def _block(data: ObservedSlice, window: Window) -> dict[str, Any]:
    values, precision, domain = data.read(window)
    observed, raw = precision > 0, data.values.read(window)
    given = np.isfinite(raw) & domain
    samples = [values[observed]]
    for operator in data.operators:
        samples.append(np.concatenate([found for *_, found in data.anchored(operator, window)]))
    layers = [np.concatenate(samples)]
    if data.covariates is not None:
        layers += list(data.covariates.read(window)[:, domain])
    sums = [
        np.count_nonzero(domain),
        samples[0].size,
        layers[0].size - samples[0].size,
        layers[0].sum(),
        np.count_nonzero(given & ~(data.noise.read(window) >= 0)),
        np.count_nonzero(given & (raw <= 0)) if data.log else 0,
        np.count_nonzero(np.isnan(layers[1:]).any(axis=0)),
    ]
    corner = np.array([window.top, window.left])
    return {
        "sums": np.array(sums, float),
        "by_operator": np.array([sample.size for sample in samples[1:]], int),
        "low": np.array([layer.min(initial=np.inf) for layer in layers], float),
        "high": np.array([layer.max(initial=-np.inf) for layer in layers], float),
        "observed": _frame(_row_ends(observed) + corner),
        "domain": _frame(_row_ends(domain) + corner),
    }


def _join(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    frames = {k: _frame(np.concatenate([one[k], other[k]])) for k in ("observed", "domain")}
    return frames | {
        "sums": one["sums"] + other["sums"],
        "by_operator": one["by_operator"] + other["by_operator"],
        "low": np.minimum(one["low"], other["low"]),
        "high": np.maximum(one["high"], other["high"]),
    }


def _row_ends(mask: np.ndarray) -> np.ndarray:
    """Return the first and last marked pixel of each row; they span all that the mask does."""
    rows = np.flatnonzero(mask.any(axis=1))
    first, last = mask.argmax(axis=1), mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)
    return np.column_stack([np.tile(rows, 2), np.concatenate([first[rows], last[rows]])])


def _frame(points: np.ndarray) -> np.ndarray:
    """Return at most three of the points that span the same point, line or plane as all do."""
    steps = points - points[:1]
    apart = np.flatnonzero(steps.any(axis=1))[:1]
    if not apart.size:
        return points[:1]
    off_line = np.flatnonzero(steps[:, 0] * steps[apart, 1] != steps[:, 1] * steps[apart, 0])[:1]
    return points[[0, *apart, *off_line]]
