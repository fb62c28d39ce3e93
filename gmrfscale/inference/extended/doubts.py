"""The warning of a mean that leaves the range which the data or their metadata imply."""

import warnings
from functools import partial

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.extended.choice import extremes, near_limits
from gmrfscale.inference.extended.solvers import fold_slices
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import ResultArray
from gmrfscale.models.marginals import Limits
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

# Zeros are taken for a limit if they are this share of the observations.
_MANY = 0.05


def _count(data: ObservedSlice, mean: ResultArray, limits: Limits, window: Window) -> list[int]:
    found = [data.read(window).values]
    found += [each[2] for operator in data.operators for each in data.anchored(operator, window)]
    values = mean.read(window)
    outside = np.count_nonzero((values < limits[0]) | (values > limits[1]))
    return [int(outside), sum(int(np.count_nonzero(each == 0)) for each in found)]


def warn_if_impossible(
    job: Job, request: Request, slices: list[ObservedSlice], means: list[ResultArray | None]
) -> None:
    """Warn of a result without limits that is negative, or outside the file's valid range."""
    if all(data.statistics.empty for data in slices):
        return  # The result holds only new dates.
    stated, (low, high) = near_limits(request, slices), extremes(slices)
    floored = low == 0 < high and not request.data.log and not request.extensions.unlimited
    if not (stated or floored):
        return
    limits = stated or (-1e-6 * high, np.inf)
    works = [
        partial(_count, d, mean, limits) for d, mean in zip(slices, means, strict=True) if mean
    ]
    outside, zeros = np.sum(fold_slices(job, "range", works, slices[0].shape), axis=(0, 1))
    share = zeros / sum(data.statistics.observed + data.statistics.readings for data in slices)
    if outside and stated:
        message = (
            f"{outside:,} pixels of the result are outside the file's valid range. The default "
            "method, on pixels or points, keeps to such limits."
        )
    elif outside and share >= _MANY:
        message = (
            f"{outside:,} pixels of the result are negative, while no observation is and "
            f"{share:.0%} are 0. If 0 is a limit, pass limits=(0, None) (--limits 0 none)."
        )
    else:
        return
    warnings.warn(message, GmrfWarning, stacklevel=4)
