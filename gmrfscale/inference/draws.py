"""What is made of posterior draws, a batch at a time: a sample, exceedance, or zone totals."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Reader, Source
from gmrfscale.inference.gaussian.drawing import Batch, Drawer
from gmrfscale.inference.slices import Estimate, Estimator, ResultArray
from gmrfscale.inference.zones import zone_sums
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Shape, Window, block_windows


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


def zone_totals(zones: Source, size: int, draws: DrawStream) -> dict[str, ResultArray]:
    """Put in the report a table of the zones' codes, pixels, and their totals' means and sds."""
    first, moments = None, np.zeros((2, 1))
    for number, batch in enumerate(draws.batches):
        task = partial(zone_sums, zones, batch.read)
        found = draws.job.fold(f"zones-{number}", task, block_windows(draws.shape), _join_sums)
        batch.discard()
        pixels, totals = found["sums"][:, 0], found["sums"][:, 1:]
        # Deviations from one draw keep the sum of squares clear of cancellation.
        first = totals[:, :1] if first is None else first
        moments = moments + [((totals - first) ** power).sum(axis=1) for power in (1, 2)]
    assert first is not None
    spread = np.sqrt((moments[1] - moments[0] ** 2 / size).clip(0) / (size - 1))
    draws.report["table"] = np.array(
        [found["codes"], pixels, first[:, 0] + moments[0] / size, spread]
    )
    return {}


def _join_sums(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    codes = np.union1d(one["codes"], other["codes"])
    sums = np.zeros((codes.size, one["sums"].shape[1]))
    for part in (one, other):
        sums[np.searchsorted(codes, part["codes"])] += part["sums"]
    return {"codes": codes, "sums": sums}
