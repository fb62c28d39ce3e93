"""The workflow from stations to monthly maps, on a synthetic globe."""

import runpy

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.batch_support import ROOT


@pytest.mark.slow
def test_the_global_mean_is_within_its_band(tmp_path):
    random = np.random.default_rng(0)
    sine, heights = random.uniform(-1, 1, 40), random.uniform(0, 2000, 40)
    places = {"lon": random.uniform(-180, 180, 40), "lat": np.degrees(np.arcsin(sine))}
    months = pd.DataFrame(
        {"date": pd.date_range("2000-01", periods=4, freq="MS"), "warmth": range(4)}
    )
    table = pd.DataFrame(places | {"elevation": heights, "sea": 30 - 45 * sine**2}).merge(
        months, "cross"
    )
    errors = random.normal(0, 0.3, len(table))
    table["temperature"] = table.sea + table.warmth - 0.0065 * table.elevation + errors
    table.to_csv(tmp_path / "in.csv", index=False)
    main = runpy.run_path(str(ROOT / "workflows/monthly_maps.py"))["main"]
    arguments = [str(tmp_path / "in.csv"), str(tmp_path / "out"), "--step", "10", "--draws", "16"]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    means = pd.read_csv(tmp_path / "out/means.csv").query("zone == 'globe'")
    assert (abs(means["mean"] - 15 - np.arange(4)) < 0.1 + 3 * means.mean_sd).all()
    assert means.mean_sd.max() < 0.3 and (tmp_path / "out/months.png").stat().st_size > 10_000
