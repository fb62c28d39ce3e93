"""Summaries of posterior draws, a batch at a time: a sample, or exceedance."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Reader, Source, StoredArray
from gmrfscale.inference.gaussian.exact import Batch, Drawer
from gmrfscale.inference.request import Method
from gmrfscale.inference.slices import Estimate, Estimator, ResultArray
from gmrfscale.inference.stack.posterior import StackPosterior
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import BLOCK, Index, Shape, Tiling


class DrawStream(NamedTuple):
    """The draws of one slice or of a stack. Each item of `batches` holds a batch for each slice."""

    job: Job
    shape: Shape
    batches: Iterator[list[Batch]]


# It makes an estimate for each slice.
Summary = Callable[[DrawStream], list[Estimate]]


def summarising(
    choose: Callable[..., Any], drawer: Drawer, method: Method, summary: Summary
) -> Estimator:
    """Return the estimator that applies `summary` to the draws of `drawer`, or of a stack."""
    return Estimator(
        choose, partial(_of_slice, drawer, summary), partial(_of_stack, method, summary), summary
    )


def _of_slice(
    drawer: Drawer, summary: Summary, job: Job, data: ObservedSlice, model: Any
) -> Estimate:
    report: dict[str, Any] = {}
    batches = ([batch] for batch in drawer(job, data, model, report))
    [estimate] = summary(DrawStream(job, data.shape, batches))
    return Estimate(estimate.fields, report | estimate.report)


def _of_stack(
    method: Method, summary: Summary, job: Job, posterior: StackPosterior
) -> list[Estimate]:
    batches = posterior.batches(method.size or 0, method.seed)
    return summary(DrawStream(job, posterior.shape, batches))


def keep_draws(draws: DrawStream) -> list[Estimate]:
    return [
        Estimate({str(n): ResultArray(each.read, (each.count,)) for n, each in enumerate(own)}, {})
        for own in zip(*draws.batches, strict=True)
    ]


def exceeding(levels: tuple[float, ...], size: int, draws: DrawStream) -> list[Estimate]:
    """Return the share of the `size` draws that are above each of `levels`."""
    tiling, shares = Tiling(draws.shape, BLOCK), list[StoredArray]()
    for number, batches in enumerate(draws.batches):
        array = draws.job.array(f"share-{number}", tiling, float, (len(levels),))
        before: Sequence[Source] = shares or [Constant(0.0)] * len(batches)
        shares = list(map(array.slice, range(len(batches))))
        slices = zip((batch.read for batch in batches), before, shares, strict=True)
        draws.job.map(
            f"share-{number}",
            partial(_add_exceedances, levels, size),
            list(product(slices, tiling.indices())),
            batch=min(len(batches), BLOCK**2 // math.prod(tiling.window((0, 0)).shape)),
        )
        batches[0].discard()
        draws.job.discard(f"share-{number - 1}")
    return [Estimate({"exceedance": ResultArray(each.read, each.leading)}, {}) for each in shares]


def _add_exceedances(
    levels: tuple[float, ...],
    size: int,
    item: tuple[tuple[Reader, Source, StoredArray], Index],
) -> None:
    (read, before, target), index = item
    draws = read(window := target.tiling.window(index))
    share = np.array([(draws > level).sum(axis=0) / size for level in levels])
    share[:, np.isnan(draws[0])] = np.nan
    target.write(index, (share + before.read(window)).clip(0, 1))
