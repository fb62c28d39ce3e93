"""Checks on the statistics of the data, for mistakes that would give a plausible wrong map."""

import math
import warnings
from functools import reduce

from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.request import Request
from gmrfscale.io.codes import check_codes, join_tallies, warn_of_codes
from gmrfscale.models.gaussian import Matern, TwoScale
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice

# The least share of a map that must lie within one range of a point.
_LEAST_REACHED = 0.005


def check_for_codes(slices: list[ObservedSlice]) -> None:
    """Refuse or report untagged codes for missing, judged against the values of all the slices."""
    first = slices[0]
    series = zip(*(data.statistics.tallies for data in slices), strict=True)
    pixels, *others = (reduce(join_tallies, each) for each in series)
    if first.packing is None:
        return
    check_codes(pixels, first.packing)
    for number, operator in enumerate(first.operators):
        if isinstance(operator, PointOperator):
            continue  # A table is checked as it is read.
        if first.indirect and number == 0:
            check_codes(others[number], first.packing)
        else:
            warn_of_codes(others[number], "A raster of averages")
    for number, counted in enumerate(others[len(first.operators) :], 1):
        warn_of_codes(counted, f"Covariate {number}")


def warn_of_short_range(request: Request, slices: list[ObservedSlice]) -> None:
    """Warn if a given model's range is so short that the gaps get little but the mean."""
    model, grid = request.prior.model, request.data.raster.grid
    if not isinstance(model, Matern | TwoScale) or model.fit is not None:
        return
    if getattr(model, "units", "pixels") != "pixels":
        return
    length = model.range if isinstance(model, Matern) else model.long_range
    counts = max((data.statistics for data in slices), key=lambda each: each.readings)
    reached = counts.readings * math.pi * length**2 / counts.pixels
    scattered = request.data.blank and isinstance(slices[0].operators[0], PointOperator)
    if length >= 1 and not (scattered and reached < _LEAST_REACHED):
        return
    size, remedy = math.sqrt(grid.pixel_area), "Give it in pixels, or leave the model out."
    if grid.transform is not None and size < 1:
        unit = "degrees" if grid.geographic else "map units"
        remedy = f"If you meant {unit}, that is {length / size:.3g} pixels."
    warnings.warn(
        f"The model's range is {length:g} pixels, which is so short that nearly all that is filled "
        f"gets the mean. {remedy}",
        GmrfWarning,
        stacklevel=4,
    )
