"""Synthetic monthly temperatures at stations on the real terrain of the demo."""

import numpy as np
import pandas as pd
import xarray as xr

_STATIONS, _MISSING, _LAPSE_RATE = 60, 0.2, 0.0065


def station_table(terrain: xr.DataArray) -> pd.DataFrame:
    """Return a row for each station and month of a year, but for a fifth that are missing."""
    random, months = np.random.default_rng(0), pd.date_range("2024-01", periods=12, freq="MS")
    rows, cols = random.integers(0, terrain.shape, (_STATIONS, 2)).T
    lat, lon = (terrain[dim].values[at] for dim, at in zip(terrain.dims, (rows, cols), strict=True))
    apart = np.hypot(np.subtract.outer(rows, rows), np.subtract.outer(cols, cols)) / 120
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-9 * np.eye(_STATIONS))
    weather = random.normal(0, 0.5, (months.size, _STATIONS)) @ root.T
    for n in range(1, months.size):
        weather[n] += 0.6 * weather[n - 1]
    season = 17 - 11 * np.cos(2 * np.pi * np.arange(months.size) / 12)
    values = season[:, None] - _LAPSE_RATE * terrain.values[rows, cols] + weather
    values += random.normal(0, 0.15, _STATIONS) + random.normal(0, 0.1, values.shape)
    month, station = np.nonzero(random.random(values.shape) > _MISSING)
    places = {"lon": lon[station].round(5), "lat": lat[station].round(5)}
    return pd.DataFrame(places | {"date": months[month], "t": values[month, station].round(2)})
