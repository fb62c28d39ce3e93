"""Synthetic stations over time, and their posterior by dense algebra."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import k0

import gmrfscale as gs
from gmrfscale.models.slice_covariance import SliceCovariance

DATES = pd.date_range("2001-01-01", periods=10, freq="2MS")
MODEL = gs.StationModel(
    10,
    20,
    1.5,
    units="km",
    memory=SliceCovariance([0.3, 0.7, 0, 0, 0], (90, 200)),
    lasting=[gs.TwoScale(15, 25, 3, units="km"), gs.TwoScale(20, 21, 1, units="km")],
    offsets=[1.0, 0.3],
    noise=0.7,
    level=0.8,
)
GRID = {"resolution": 2000, "bounds": (-2e4, -2e4, 6e4, 6e4), "crs": 32632}
DATA = {"value": "t", "time": "date", **GRID}
_FLAT = 1e4


def _field(model, distance):
    fast, slow = 8**0.5 / model.short_range, 8**0.5 / model.long_range
    distance = distance / 1e3 + 1e-9
    return model.sigma**2 * (k0(slow * distance) - k0(fast * distance)) / np.log(fast / slow)


def covariance(one, other, *, own=True, flat=_FLAT):
    """Return that of `MODEL` between rows of x, y and date. `own` adds the stations' own parts."""
    distance = cdist(one[["x", "y"]], other[["x", "y"]])
    lag = np.subtract.outer(one.date.values, other.date.values) / np.timedelta64(1, "D")
    same = own * (distance == 0)
    persistent, season = (
        _field(field, distance) + offset**2 * same + flat
        for field, offset in zip(MODEL.lasting, MODEL.offsets, strict=True)
    )
    anomalies = _field(MODEL, distance) + MODEL.level**2 + MODEL.noise**2 * same
    memory = 0.3 * (lag == 0) + 0.7 * np.exp(-np.abs(lag) / 90)
    return persistent + season * np.cos(2 * np.pi * lag / 365.2425) + anomalies * memory


def rows(x, y, dates=DATES):
    return pd.DataFrame({"x": x, "y": y}).merge(pd.DataFrame({"date": dates}), how="cross")


def record(stations=14, dates=DATES, seed=0):
    """Return a complete table drawn from `MODEL`, and which of its rows are observed."""
    random = np.random.default_rng(seed)
    table = rows(*random.uniform(0, 4e4, (2, stations)).round(), dates)
    root = np.linalg.cholesky(covariance(table, table, flat=1))
    table["t"] = 20 + root @ random.normal(size=len(table))
    table["name"] = [f"S{number}" for number in table.index // len(dates)]
    # One station closes early, and on one date none reports.
    closed = (table.name == "S0") & (table.date > dates[2])
    return table, (random.random(len(table)) < 0.8) & ~closed & (table.date != dates[4])


def dense_posterior(seen, wanted, *, own):
    """Return the mean and the covariance at the `wanted` rows."""
    cross = covariance(seen, wanted, own=own)
    weights = np.linalg.solve(covariance(seen, seen), cross)
    return 20 + (seen.t.values - 20) @ weights, covariance(
        wanted, wanted, own=own
    ) - cross.T @ weights
