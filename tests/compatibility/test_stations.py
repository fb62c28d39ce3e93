"""A stored model and cube of stations over time still predict alike. Neither is written again."""

from pathlib import Path

import numpy as np
import xarray as xr

import gmrfscale as gs
from tests.series_support import DATA, record

SAMPLE = Path(__file__).with_name("stations-1")


def test_the_model_and_the_cube_predict_as_they_did():
    table, seen = record()
    options = DATA | {"resolution": 8000}
    again = gs.grid(table[seen], SAMPLE / "station-model.json", **options)
    for result in (again, xr.load_dataset(SAMPLE / "cube.nc")):
        found = gs.predict(result, table[~seen], time="date")["mean"]
        np.testing.assert_allclose(found, np.loadtxt(SAMPLE / "predicted.txt"), atol=0.02)
