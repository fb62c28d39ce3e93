"""Predictions at scattered places, from a gridded or filled result."""

import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.aliases import CrsLike, TableLike
from gmrfscale.errors import GmrfWarning, InputError, check_number
from gmrfscale.inference.prediction import Prediction, covariate_columns
from gmrfscale.io.result import as_result
from gmrfscale.io.tables import PointTable, read_points
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.marginals import Marginal


def predict(
    result: xr.Dataset | xr.DataArray,
    points: TableLike,
    *,
    level: float = 0.95,
    noise: float | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike | None = None,
    time: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return what a measurement would give at each of some places, with its interval.

    The mean and the variance of the field are interpolated bilinearly, and the noise is added. That
    variance is exact at the centre of a pixel and errs on the high side between centres.

    Parameters
    ----------
    result
        What `grid` or `fill` returned, for one band, or that saved and reopened. For
        counts, the figures are those of the rate or the probability, and there is no noise.
    points, x, y, crs
        The places, as for `Points`. They need no values.
    time
        Their column of dates, for a result with several. After `grid` with `time` any date will
        do, and the place of a station gets that station's own offset and anomalies, unless `noise`
        is given.
    level
        The probability that a measurement falls between `lower` and `upper`.
    noise
        Standard deviation of the measurements' errors. The default is the result's; 0 gives an
        interval for the field itself.

    Returns
    -------
    pandas.DataFrame
        `x`, `y`, any `time`, `mean`, `sd`, `lower` and `upper`, NaN off the grid or the domain. The
        index is that of `points`, or for a text file the line.

    Examples
    --------
    >>> import numpy as np, pandas as pd, gmrfscale as gs
    >>> result = gs.fill(np.array([[1.0, np.nan, 3.0]]), gs.Intrinsic())
    >>> gs.predict(result, pd.DataFrame({"x": [1.5], "y": [0.5]})).round(2)
         x    y  mean    sd  lower  upper
    0  1.5  0.5   2.0  0.71   0.61   3.39
    """
    if check_number("level", level, above=0) >= 1:
        raise InputError(f"level is a probability, such as 0.95, not {level:g}.")
    result = as_result(result)
    if not isinstance(result, xr.Dataset) or "posterior_variance" not in result:
        raise InputError("predict needs the result of grid or fill, with its variance.")
    likelihood = LIKELIHOODS.get(result.attrs.get("likelihood", ""))
    if likelihood and noise:
        raise InputError(f"A {likelihood.quantity} has no noise to add. Leave noise out.")
    noise = 0 if likelihood else noise
    own = noise is None and "noise_variance" in result
    if noise is None and not isinstance(noise := result.attrs.get("noise"), Real):
        raise InputError("The result has no single noise level. Give the noise at these places.")
    noise = check_number("noise", noise, least=0)
    needed, marginal = covariate_columns(result), Marginal.of(result.attrs)
    if not isinstance(points, PointTable):
        read = partial(read_points, points, value=None, x=x, y=y, crs=crs, time=time)
        try:
            points = read(columns=needed)
        except InputError:
            points = read()  # The result's own stations need no covariates.
    if points.skipped:
        lack = "a place or a date" if time else "a place"
        message = f"Left out of the predictions: {points.skipped:,} rows without {lack}."
        warnings.warn(message, GmrfWarning, stacklevel=2)
    mean, variance = Prediction(result, points, marginal, None if own else noise).moments()
    if needed and np.isnan(mean).any():
        message = f"{np.isnan(mean).sum():,} predictions are NaN. A place that is no station needs "
        warnings.warn(f"{message}{', '.join(needed)}, and to be on the grid.", GmrfWarning, 2)
    lower, upper = (marginal.quantile(mean, variance, (1 + sign * level) / 2) for sign in (-1, 1))
    if marginal.link:
        mean, variance = marginal.link.moments(mean, variance)
    mean = marginal.wrapped(mean)
    columns = {"x": points.x, "y": points.y} | (
        {} if points.times is None else {"time": points.times}
    )
    columns |= {"mean": mean, "sd": np.sqrt(variance)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, points.labels)
