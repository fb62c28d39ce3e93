"""Summaries of posterior draws, a batch at a time: a sample, or exceedance."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Reader, Source
from gmrfscale.inference.gaussian.exact import Batch, Drawer
from gmrfscale.inference.slices import Estimate, Estimator, ResultArray
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Shape, Window


class DrawStream(NamedTuple):
    """The batches of one slice's draws, and its report."""

    job: Job
    shape: Shape
    batches: Iterator[Batch]
    report: dict[str, Any]


Summary = Callable[[DrawStream], dict[str, ResultArray]]


def summarising(choose: Callable[..., Any], drawer: Drawer, summary: Summary) -> Estimator:
    """Return the estimator that applies `summary` to the draws of `drawer`."""
    return Estimator(choose, partial(_summarise, drawer, summary))


def _summarise(
    drawer: Drawer, summary: Summary, job: Job, data: ObservedSlice, model: Any
) -> Estimate:
    batches = drawer(job, data, model, report := dict[str, Any]())
    return Estimate(summary(DrawStream(job, data.shape, batches, report)), report)


def keep_draws(draws: DrawStream) -> dict[str, ResultArray]:
    return {
        str(n): ResultArray(batch.read, (batch.count,)) for n, batch in enumerate(draws.batches)
    }


def exceeding(levels: tuple[float, ...], size: int, draws: DrawStream) -> dict[str, ResultArray]:
    """Return the share of the `size` draws that are above each of `levels`."""
    share: Source = Constant(0.0)
    for number, batch in enumerate(draws.batches):
        count = partial(_add_exceedances, batch.read, levels, size, share)
        share = draws.job.compute(f"share-{number}", count, draws.shape, (len(levels),))
        batch.discard()
        draws.job.discard(f"share-{number - 1}")
    return {"exceedance": ResultArray(share.read, (len(levels),))}


def _add_exceedances(
    read: Reader, levels: tuple[float, ...], size: int, before: Source, window: Window
) -> np.ndarray:
    draws = read(window)
    share = np.array([(draws > level).sum(axis=0) / size for level in levels])
    share[:, np.isnan(draws[0])] = np.nan
    return (share + before.read(window)).clip(0, 1)
