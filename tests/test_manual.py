"""The README, the tutorial, the journeys and the notebook run as they are printed."""

import os
import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from nbclient import NotebookClient

from gmrfscale.demo.farmland import farmland
from tests.batch_support import ROOT, invoke


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's folder, and what it printed."""
    result = invoke("demo", folder := tmp_path_factory.mktemp("demo"))
    assert result.exit_code == 0, result.output
    return folder, result.output


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_page(page, demo):
    """Run a page's Python and its gmrfscale commands in order; return its variables."""
    names, text = {}, (ROOT / page).read_text("utf-8")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program == "cd":
                os.chdir(*arguments)
            elif arguments == ["demo"]:
                shutil.copytree(demo[0], "gmrfscale-demo")
            elif program == "gmrfscale":
                result = invoke(*arguments)
                assert result.exit_code == 0, result.output
    return names


def test_demo(demo):
    folder, printed = demo
    stack, terrain = re.findall(r"RMSE ([\d.]+).*sd is ([\d.]+)", printed)
    assert all(float(error) < float(spread) / 3 for error, spread in (stack, terrain))
    assert [88 < float(n) < 99 for n in re.findall(r"intervals: ([\d.]+)%", printed)] == [True] * 2
    assert (folder / "demo.png").exists()
    with (
        rasterio.open(folder / "filled.tif") as filled,
        rasterio.open(folder / "truth.tif") as truth,
    ):
        assert filled.crs == truth.crs and filled.transform.almost_equals(truth.transform)


def test_readme(demo):
    run_page("README.md", demo)
    found, expected = xr.open_zarr("cube.zarr"), xr.load_dataset(demo[0] / "cube.nc")
    assert abs(found.posterior_mean - expected.posterior_mean).max() < 1e-4


def test_tutorial(demo):
    run_page("docs/index.md", demo)
    assert {"terrain.tif", "terrain.zarr", "scores.png", "result.png"} <= set(os.listdir())


def test_from_stac(demo):
    names, land = run_page("docs/from-stac.md", demo), farmland()
    assert names["cube"].sizes["time"] == 18 and names["cube"].posterior_mean.notnull().all()
    with rasterio.open("ndvi_2024-04-02.tif") as file:
        assert file.bounds == pytest.approx(land.fields.total_bounds, abs=0.01)
    series = names["table"].query("zone == 2")
    truth = land.ndvi.rio.clip(land.fields.geometry[1:2]).mean(["y", "x"]).values
    assert (abs(series["mean"] - truth) < 4 * series["mean_sd"] + 0.005).all()


def test_from_polygons(demo):
    run_page("docs/from-polygons.md", demo)
    areas, truth = (
        pd.read_csv("areas.csv", index_col="name"),
        farmland().fields.dissolve("class").area,
    )
    assert (abs(areas["adjusted_area_m2"] - truth) < 3 * areas["adjusted_area_sd_m2"]).all()
    assert Path("tidy.tif").exists()


def test_from_stations(demo):
    names = run_page("docs/from-stations.md", demo)
    low, high = names["table"].groupby("zone")["mean"].mean()
    below, above = (float(names["height"].where(names["belts"] == n).mean()) for n in (0, 1))
    assert (low - high) / (above - below) == pytest.approx(0.0065, rel=0.3)
    assert names["months"].sizes["time"] == 12


@pytest.mark.slow
def test_notebook():
    notebook = nbformat.read(ROOT / "workflows/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert Path("cover.tif").exists()
