"""Small synthetic stacks, and their posterior by dense algebra."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import gmrfscale as gs

START = pd.Timestamp("2020-03-01")
EPOCH_DAYS = (START - pd.Timestamp("1970-01-01")).days
SPATIAL = gs.TwoScale(2, 15, 1.5, mean=3)


def dated(values, days):
    """Return (time, y, x) or (time, band, y, x) values on these days after `START`."""
    dims = ("time", "band", "y", "x") if values.ndim == 4 else ("time", "y", "x")
    return xr.DataArray(values, {"time": START + pd.to_timedelta(days, "D")}, dims)


def smooth(random, shape, width):
    field = gaussian_filter(random.normal(size=shape), (0,) * (len(shape) - 2) + (width,) * 2)
    return field / field.std()


def landscape(dates=8, shape=(24, 28), seed=0, persistent=1.0):
    """Return a complete stack of a lasting pattern and drifting anomalies, and the days."""
    random = np.random.default_rng(seed)
    anomalies = smooth(random, (dates, *shape), 3)
    for date in range(1, dates):
        anomalies[date] = 0.7 * persistent * anomalies[date - 1] + 0.7 * anomalies[date]
    pattern = persistent * (smooth(random, shape, 0.7) + smooth(random, shape, 2))
    values = 10 + pattern + 0.5 * anomalies + 0.1 * random.normal(size=anomalies.shape)
    return values, np.cumsum(random.integers(1, 9, dates))


def clouded(values, seed=1, share=0.3):
    """Hide the same patches in every band of a date."""
    cloud = smooth(np.random.default_rng(seed), (len(values), *values.shape[-2:]), 2.5)
    hidden = cloud < np.quantile(cloud, share)
    return np.where(hidden if values.ndim == 3 else hidden[:, None], np.nan, values)


def time_covariance(days, decay, persistent=0.0, season=0.0, nugget=0.01):
    lags = np.abs(np.subtract.outer(days, days))
    angle = 2 * np.pi * lags / 365.2425
    fading = (1 - persistent - season - nugget) * np.exp(-lags / decay)
    return (
        nugget * (lags == 0)
        + fading
        + persistent
        + season * (2 * np.cos(angle) + np.cos(2 * angle)) / 3
    )


def dense_posterior(values, precision, mean, noise=0.0):
    """Return the mean and the covariance, for values in the order of the precision's rows."""
    values, size = values.ravel(), values.size
    seen, result = np.isfinite(values), np.zeros((size, size))
    unknown = np.ones(size, bool) if np.any(noise) else ~seen
    weight = seen / np.broadcast_to(noise, size) ** 2 if np.any(noise) else np.zeros(size)
    given = np.nan_to_num(values - np.ravel(mean))
    covariance = np.linalg.inv((precision + np.diag(weight))[np.ix_(unknown, unknown)])
    rhs = weight * given - precision @ (given * ~unknown)
    given[unknown], result[np.ix_(unknown, unknown)] = covariance @ rhs[unknown], covariance
    return given + np.ravel(mean), result
