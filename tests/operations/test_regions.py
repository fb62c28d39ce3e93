"""Regions against scikit-image on the whole array, and merging against GDAL and a naive loop."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import rasterio.features
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import measure

import gmrfscale as gs
from gmrfscale.engine.job import Job, use_job
from gmrfscale.engine.store import FileStore
from gmrfscale.inference.regions import census
from gmrfscale.operations.regions import find_regions
from gmrfscale.plot import plot
from gmrfscale.tiled import components as join
from tests.batch_support import invoke
from tests.io.support import TRANSFORM, coded, globe, placed, write

HU = [f"hu_{n}" for n in range(1, 8)]


def patches(shape, seed=0, grain=1.0, gaps=0.03):
    rng = np.random.default_rng(seed)
    labels = ndimage.gaussian_filter(rng.random((4, *shape)), (0, grain, grain)).argmax(0)
    return np.where(rng.random(shape) < gaps, np.nan, labels)


def winding(shape=(45, 52)):
    """Return patches cut by one path that runs along every fourth row."""
    labels = patches(shape)
    labels[::4] = 7
    for turn, row in enumerate(range(0, shape[0] - 4, 4)):
        labels[row : row + 4, -(turn % 2)] = 7
    return labels


def whole(labels, neighbours=4):
    return measure.label(coded(labels, -99, int), background=-99, connectivity=neighbours // 4)


def expected_table(labels, confidence, neighbours):
    rows = []
    for region in measure.regionprops(whole(labels, neighbours), confidence):
        (top, left, bottom, right), moments = region.bbox, region.moments_central / region.area
        west, north = TRANSFORM.c, TRANSFORM.f
        rows.append(
            [
                *(region.label, labels[tuple(region.coords[0])], region.area, 100 * region.area),
                *(west + 10 * region.centroid[1] + 5, north - 10 * region.centroid[0] - 5),
                *(west + 10 * left, north - 10 * bottom, west + 10 * right, north - 10 * top),
                *(100 * moments[0, 2], -100 * moments[1, 1], 100 * moments[2, 0]),
                *region.moments_hu,
                region.intensity_mean,
            ]
        )
    return np.array(rows)


@pytest.mark.parametrize("neighbours", [4, 8])
def test_the_table_equals_scikit_images_for_any_tiling(neighbours, monkeypatch):
    monkeypatch.setattr(join, "FAN", 2)
    monkeypatch.setattr(census, "PART_ROWS", 50)
    labels = winding()
    confidence = np.random.default_rng(1).random(labels.shape, np.float32)
    expected, tables = expected_table(labels, confidence.astype(float), neighbours), []
    for tile in (5, 16, 23, 64):
        table, rasters = gs.regions(
            placed(labels), confidence=confidence, neighbours=neighbours, tile=tile, return_map=True
        )
        assert_allclose(table, expected, rtol=1e-11, atol=1e-11)
        assert_array_equal(rasters["region"], whole(labels, neighbours))
        assert_array_equal(rasters["label"], labels)
        assert table[table["class"] == 7]["pixels"].tolist() == [(labels == 7).sum()]
        tables.append(table)
    assert all(table.equals(tables[0]) for table in tables)


@pytest.mark.parametrize("shape", [(1, 1), (1, 19), (19, 1), (7, 9)])
def test_thin_rasters_and_tiles_of_one_pixel(shape):
    labels = np.random.default_rng(0).integers(-1, 2, shape)
    for neighbours in (4, 8):
        _, rasters = gs.regions(labels, neighbours=neighbours, tile=1, return_map=True)
        assert_array_equal(rasters["region"], whole(labels, neighbours))


def test_moments_are_exact_far_from_the_origin():
    shape = np.array([[1, 1, 1, 0], [1, 0, 0, 0], [1, 1, 0, 0]])
    far = np.pad(shape, ((0, 0), (50_000, 0)))
    near, far = (gs.regions(a, tile=50_001).query("`class` == 1")[HU] for a in (shape, far))
    assert_array_equal(far, near)


def naive_sieve(labels, unit, neighbours):
    labels, reach = labels.copy(), ndimage.generate_binary_structure(2, neighbours // 4)
    while True:
        numbers = whole(labels, neighbours)
        sizes = np.bincount(numbers.ravel())
        unions = {number: {number} for number in range(1, len(sizes))}

        def largest(members, sizes=sizes):
            return max(members, key=lambda n: (sizes[n], -n))

        for number in np.flatnonzero(sizes[1:] < unit) + 1:
            if near := set(numbers[ndimage.binary_dilation(numbers == number, reach)]) - {
                0,
                number,
            }:
                union = unions[number] | unions[largest(near)]
                unions.update(dict.fromkeys(union, union))
        if all(len(union) == 1 for union in unions.values()):
            return labels
        classes = [np.nan, *(labels[numbers == largest(union)][0] for union in unions.values())]
        labels = np.array(classes)[numbers]


@pytest.mark.parametrize("neighbours", [4, 8])
@pytest.mark.parametrize(
    ("labels", "unit"),
    [
        (patches((30, 37), 2, grain=0.5, gaps=0.2), 12),
        (patches((30, 37), 3, grain=0.7), 150),
        (np.indices((12, 13)).sum(axis=0) % 2.0, 2),
    ],
    ids=["islands", "larger than a tile", "chequers"],
)
def test_merging_equals_a_naive_loop_for_any_tiling(labels, unit, neighbours, monkeypatch):
    monkeypatch.setattr(join, "FAN", 3)
    expected = naive_sieve(labels, unit, neighbours)
    for tile in (7, 64):
        options = {"neighbours": neighbours, "min_pixels": unit, "tile": tile}
        table, rasters = gs.regions(labels, return_map=True, **options)
        assert_array_equal(rasters["label"], expected)
        assert table.equals(gs.regions(expected, neighbours=neighbours))
        assert table.attrs["changed_pixels"] == (np.abs(expected - labels) > 0).sum()


def test_merging_agrees_with_gdal_on_a_smooth_map():
    labels = patches((90, 110), 4, grain=3, gaps=0).astype("u1")
    merged = gs.regions(labels, min_pixels=15, tile=32, return_map=True)[1]["label"]
    assert merged.dtype == labels.dtype and (merged != labels).sum() > 100
    assert_array_equal(merged, rasterio.features.sieve(labels, 15))


def test_merged_pixels_do_not_count_in_the_confidence():
    table = gs.regions([[1, 1, 2, 1]], confidence=[[0.5, 1, 0.1, np.nan]], min_pixels=2)
    assert table[["pixels", "mean_confidence"]].values.tolist() == [[4, 0.75]]


@pytest.mark.parametrize("tile", [7, 64])
def test_regions_of_a_globe_cross_its_seam(tile):
    labels = np.zeros((18, 36))
    labels[3:8, 5:12], labels[4, 3:6], labels[10, 7:9] = 1, 1, 2

    def table(shift, **options):
        array = globe(np.roll(labels, shift, axis=1), np.arange(5, 360, 10))
        return gs.regions(array.assign_coords(lat=np.arange(85, -90, -10)), tile=tile, **options)

    plain, rolled = table(0), table(-8)
    assert_allclose(rolled[["pixels", "area_m2"]], plain[["pixels", "area_m2"]])
    assert_allclose(rolled[HU][1:], plain[HU][1:])
    assert_allclose(rolled["centroid_x"][1:], (plain["centroid_x"][1:] - 80) + 360)
    assert plain["area_m2"].sum() == pytest.approx(510_065_621.724e6)  # The area of WGS 84.
    assert len(table(-8, min_pixels=2)) == 3 and len(table(-8, min_pixels=3)) == 2


def test_moments_of_a_rotated_grid_are_in_map_coordinates(tmp_path):
    labels, transform = patches((12, 15), gaps=0).astype("u1"), Affine(8, 3, 100, 2, -9, 500)
    table = gs.regions(write(tmp_path / "a.tif", labels, transform=transform))
    rows, columns = np.nonzero(whole(labels) == table["pixels"].idxmax() + 1)
    points = np.array(rasterio.transform.xy(transform, rows, columns))
    row = table.loc[table["pixels"].idxmax()]
    assert_allclose(row[["centroid_x", "centroid_y"]], points.mean(axis=1))
    moments = row[["moment_xx", "moment_xy", "moment_xy", "moment_yy"]]
    assert_allclose(moments, np.cov(points, bias=True).ravel())


def test_slices_are_numbered_on_and_an_empty_one_is_reported():
    stack = np.stack([patches((9, 11)), np.full((9, 11), np.nan), patches((9, 11), 1)])
    array = xr.DataArray(stack, {"year": [2020, 2021, 2022]}, ("year", "y", "x"))
    with pytest.warns(gs.GmrfWarning, match="1 of the 3 slices"):
        table, rasters = gs.regions(array.chunk(4), tile=6, min_pixels=2, return_map=True)
    assert rasters["region"].chunks and set(table["year"]) == {2020, 2022}
    assert_array_equal(np.bincount(rasters["region"].values.ravel())[1:], table["pixels"])


@pytest.mark.parametrize("discards", [1, 4])
def test_an_interrupted_merge_resumes(tmp_path, monkeypatch, discards):
    labels, discard, done = patches((30, 37), 3, grain=0.7), join.Joined.discard, []

    def interrupt(records):
        discard(records)
        done.append(records)
        if len(done) == discards:
            raise KeyboardInterrupt

    def run():
        with use_job(Job(FileStore(str(tmp_path)), resumable=True)):
            return gs.regions(labels, min_pixels=150, tile=16)

    monkeypatch.setattr(join.Joined, "discard", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert run().equals(gs.regions(labels, min_pixels=150))


def test_the_plan_bounds_memory_and_scratch_when_every_pixel_is_a_region(tmp_path):
    labels, plans = np.arange(256**2).reshape(256, 256), []
    with use_job(Job(FileStore(str(tmp_path)), on_plan=plans.append)):
        tracemalloc.start()
        find_regions(labels, None, 8, 1, 256)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    stored = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert 0.5 < peak / plans[0].task_bytes < 1 and 0.5 < stored / plans[0].scratch_bytes < 1


def segmented():
    labels = winding()
    attrs = {"_FillValue": 255, "flag_values": [0, 1, 2, 3, 7]}
    attrs["class_names"] = json.dumps(["water", "=1+1", "forêt", "$a^$", "road"])
    confidence = placed(np.random.default_rng(0).random(labels.shape, np.float32))
    label = placed(coded(labels, 255, "u1")).assign_attrs(attrs)
    return xr.Dataset({"label": label, "confidence": confidence})


@pytest.mark.parametrize(("kind", "suffix"), [("tif", "csv"), ("zarr", "parquet"), ("nc", "csv")])
def test_the_command_reads_what_segment_writes(tmp_path, monkeypatch, kind, suffix):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(census, "PART_ROWS", 20)
    gs.save(segmented(), f"in.{kind}")
    expected, rasters = segmented().gmrf.regions(min_pixels=3, return_map=True)
    options = ["--min-pixels", 3, "--map", f"map.{kind}", "--workers", 1]
    options += ["--tile", 32] if kind == "zarr" else []
    outcome = invoke("regions", f"in.{kind}", f"out.{suffix}", *options)
    assert outcome.exit_code == 0, outcome.output
    table = getattr(pd, f"read_{suffix}")(f"out.{suffix}")
    assert set(table.pop("class_name")) >= {"forêt", "'=1+1" if suffix == "csv" else "=1+1"}
    assert_allclose(table, expected.drop(columns="class_name"), rtol=1e-12)
    assert suffix == "csv" or table.attrs["min_pixels"] == 3
    assert_array_equal(gs.open_raster(f"map.{kind}", variable="region").fillna(0), rasters.region)
    assert gs.regions(f"map.{kind}")["pixels"].equals(expected["pixels"])


def test_the_table_and_the_map_have_pictures():
    for result in gs.regions(segmented(), return_map=True):
        figure = plot(result)
        figure.draw_without_rendering()
        assert "regions" in figure.axes[1].get_title()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([[0.5, 1]], {}, "whole numbers.*segment"),
        ([[np.nan]], {}, "missing"),
        ([[1]], {"neighbours": 6}, "neighbours"),
        ([[1]], {"min_pixels": 2.5}, "min_pixels"),
        (np.ones((2, 2)), {"confidence": np.ones((3, 2, 2))}, "one for each"),
    ],
)
def test_refusals(labels, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.regions(labels, **options)
