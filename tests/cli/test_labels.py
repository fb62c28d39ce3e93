import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.executors import Inline
from gmrfscale.engine.job import Job, use_job
from gmrfscale.engine.store import FileStore
from tests.batch_support import invoke
from tests.label_support import patches, placed, scene, sparse_labels

TRUTH = patches((60, 64), 3)
NAMES = ["water", "=forêt $1$", "town centre"]


def run(line):
    return invoke(*line.split())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster = scene(TRUTH)[0]
    raster[:, :4] = np.nan
    gs.save(raster, "scene.tif")
    legend = {"_FillValue": 9, "flag_values": [0, 1, 2], "class_names": json.dumps(NAMES)}
    for name, labels in (("training", sparse_labels(TRUTH)), ("truth", TRUTH)):
        codes = np.nan_to_num(labels, nan=9).astype("uint8")
        gs.save(placed(codes).assign_attrs(legend), f"{name}.tif")


@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc"])
def test_class_0_names_and_nodata_survive_every_format(suffix):
    options = "--training training.tif --reference truth.tif --beta 0.5 --sweeps 32"
    assert run(f"segment scene.tif map.{suffix} {options}").exit_code == 0
    expected = gs.segment("scene.tif", training="training.tif", beta=0.5, sweeps=32).compute()
    labels = gs.open_raster(f"map.{suffix}", variable="label")
    np.testing.assert_array_equal(labels, expected.label.where(expected.label != 255))
    assert (labels == 0).any() and labels[:4].isnull().all() and labels.rio.crs == "EPSG:32633"
    assert json.loads(labels.attrs["class_names"]) == NAMES
    source = "map.probability.tif" if suffix == "tif" else f"map.{suffix}"
    assert run(f"regularize {source} again.tif --beta 0").exit_code == 0
    with rasterio.open("again.tif") as file:
        np.testing.assert_array_equal(file.read(1), expected.label)
        assert json.loads(file.tags(1)["class_names"]) == NAMES and file.nodata == 255
        assert len({file.colormap(1)[code] for code in range(3)}) == 3


def test_side_files_and_a_saved_classifier():
    sides = "--save-model model.json --areas areas.csv --confusion matrix.csv --plot map.png"
    first = run(f"segment scene.tif map.tif --training training.tif --reference truth.tif {sides}")
    assert first.exit_code == 0 and "Overall accuracy: 9" in first.stdout
    areas, labels = pd.read_csv("areas.csv"), gs.open_raster("map.tif").values
    assert areas.area_m2.tolist() == [100 * (labels == code).sum() for code in range(3)]
    assert not areas.name[1].startswith("=")
    assert pd.read_csv("matrix.csv", index_col=0).shape == (3, 3)
    assert run("segment scene.tif next.zarr --model model.json --no-probability").exit_code == 0
    assert "probability" not in xr.open_zarr("next.zarr")
    np.testing.assert_array_equal(gs.open_raster("next.zarr", variable="label"), labels)


def test_a_forest_and_adjusted_areas():
    options = "--classifier forest --reference truth.tif --areas areas.csv"
    outcome = run(f"segment scene.tif map.tif --training training.tif {options}")
    assert "% forest on bands" in outcome.stdout and "calibrated on held-out" in outcome.stdout
    areas = pd.read_csv("areas.csv")
    true = 100 * np.bincount(TRUTH[4:].ravel())
    assert (areas.adjusted_area_lower_m2 < true).all() and (
        true < areas.adjusted_area_upper_m2
    ).all()


def test_a_label_map_keeps_its_names_and_says_that_it_is_not_calibrated():
    assert run("segment scene.tif rough.tif --training training.tif --beta 0").exit_code == 0
    outcome = run("regularize rough.tif map.tif --variable label")
    assert "error rate" in outcome.stdout and "not calibrated" in outcome.stdout
    rough, smooth = (gs.open_raster(f"{name}.tif") for name in ("rough", "map"))
    assert json.loads(smooth.attrs["class_names"]) == NAMES and smooth[:4].isnull().all()
    assert np.mean(smooth.values == TRUTH) > np.mean(rough.values == TRUTH) + 0.05
    assert "held-out" in run("regularize rough.tif more.tif --training training.tif").stdout


def test_a_loss_file(tmp_path):
    (tmp_path / "loss.csv").write_text("0,1,1\n0,0,1\n0,1,0\n")
    assert run("segment scene.tif map.tif --classes 3 --loss loss.csv --sweeps 16").exit_code == 0
    assert gs.open_raster("map.tif").max() == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("segment scene.tif out.tif", "exactly one"),
        ("segment scene.tif out.tif --classes 3 --confusion c.csv", "--reference"),
        ("segment scene.tif out.tif --classes 3 --areas a.txt", "a.txt"),
        ("segment scene.tif out.tif --model scene.tif", "not a JSON classifier"),
        ("segment scene.tif out.tif --training training.tif --priors most", "--priors"),
        ("regularize scene.tif out.tif --beta 1", "negative"),
    ],
)
def test_a_refusal_leaves_nothing_behind(tmp_path, line, message):
    before, outcome = set(tmp_path.iterdir()), run(line)
    assert outcome.exit_code == 2 and message in outcome.stderr
    assert set(tmp_path.iterdir()) == before


class Failing(Inline):
    def __init__(self, budget):
        self.budget, self.count = budget, 0

    def run(self, label, tasks):
        for task in tasks:
            if self.count == self.budget:
                raise KeyboardInterrupt
            self.count += 1
            yield task()


@pytest.mark.parametrize("source", [{"classes": 3}, {"training": "training.tif", "beta": 1}])
def test_a_job_that_is_stopped_again_and_again_repeats_no_task(source):
    def attempt(folder, executor):
        with use_job(Job(FileStore(folder), executor, resumable=True)):
            return gs.segment("scene.tif", sweeps=100, tile=32, **source).compute()

    expected, result, tasks = attempt("once", whole := Failing(None)), None, 0
    while result is None:
        try:
            result = attempt("stopped", executor := Failing(3))
        except KeyboardInterrupt:
            assert tasks < whole.count
        tasks += executor.count
    assert tasks == whole.count > 16
    xr.testing.assert_identical(result, expected)
