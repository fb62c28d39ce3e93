"""Ranges, scales and codes that are declared in tags, in side files or by the store."""

import json
import warnings

import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from gmrfscale import GmrfWarning, InputError, open_raster
from gmrfscale.io.raster import as_raster
from tests.io.support import coded, pixels, placed, whole_numbers, write

CLEAN = whole_numbers()


def tagged(path, values, band=0, **tags):
    return write(path, values, edit=lambda file: file.update_tags(band, **tags))


@pytest.mark.parametrize("band", [0, 1])
@pytest.mark.parametrize(
    "tags",
    [
        {"valid_range": "0, 240"},
        {"valid_range": "{0,240}"},
        {"VALID_RANGE": "[0.0 240.0]"},
        {"Valid Range": "0-240"},
        {"ValidRange": "-5 to 240"},
        {"valid_min": "0", "valid_max": "240"},
        {"_FillValue": "250"},
    ],
)
def test_flags_beyond_a_tagged_range_are_gaps(tmp_path, band, tags):
    path = tagged(tmp_path / "a.tif", coded(CLEAN, 250, "u1"), band, **tags)
    assert_array_equal(open_raster(path), CLEAN)
    if "_FillValue" not in tags:
        assert_array_equal(pixels(rioxarray.open_rasterio(path))[0], CLEAN)
        assert as_raster(path).valid_range[1] == 240


@pytest.mark.parametrize("band", [0, 1])
@pytest.mark.parametrize(
    "tags",
    [
        {"scale_factor": "0.5", "add_offset": "3"},
        {"SCALE_FACTOR": "5e-1", "ADD_OFFSET": "3.0"},
        {"Scale": "0.5", "Offset": "3"},
    ],
)
def test_a_tagged_scale_is_applied_once(tmp_path, band, tags):
    stored = coded(CLEAN, 250, "i2")
    array = open_raster(tagged(tmp_path / "a.tif", stored, band, valid_range="0,240", **tags))
    assert_allclose(array, CLEAN / 2 + 3)
    assert as_raster(array).valid_range == (3, 123)
    gs.save(array, tmp_path / "b.tif")
    assert_allclose(open_raster(tmp_path / "b.tif"), CLEAN / 2 + 3)


def test_tags_that_outlived_unpacking_are_not_applied(tmp_path):
    path = tagged(tmp_path / "a.tif", CLEAN, scale_factor="0.02", valid_range="7500, 65535")
    with pytest.warns(GmrfWarning, match="--scale 0.02"):
        assert_array_equal(open_raster(path), CLEAN)


def test_a_physical_range_is_kept_and_masks_nothing():
    attrs = {"scale_factor": 1e-4, "valid_range": np.array([-1.0, 1.0])}
    raster = as_raster(xr.DataArray(np.full((2, 2), 5000, "i2"), attrs=attrs))
    assert raster.valid_range == (-1, 1) and (raster.values == 0.5).all()


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_list_of_codes(tmp_path, suffix):
    stored = coded(CLEAN, -1, "i2")
    stored[5, 7:15] = -2
    gs.save(placed(stored), path := tmp_path / f"a.{suffix}")
    assert_array_equal(open_raster(path, nodata=[-1, -2]), CLEAN)
    assert_array_equal(open_raster(placed(stored), nodata=[-1, -2]), CLEAN)


@pytest.mark.parametrize("band", [0, 1])
def test_the_modis_scale_of_10000_divides(tmp_path, band):
    path = tagged(tmp_path / "a.tif", np.full((3, 3), 5000, "i2"), band, scale_factor="10000")
    with pytest.warns(GmrfWarning, match="divisor"):
        assert_allclose(open_raster(path), 0.5)
    with warnings.catch_warnings(action="error", category=GmrfWarning):
        assert_allclose(open_raster(path, scale=10000), 5e7)


LANDSAT = "LC08_L2SP_190028_20200611_20200824_02_T1"
GROUPS = {
    "LEVEL1_RADIOMETRIC_RESCALING": {
        "REFLECTANCE_MULT_BAND_4": 2e-5,
        "REFLECTANCE_ADD_BAND_4": -0.1,
    },
    "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
        "REFLECTANCE_MULT_BAND_4": 2.75e-5,
        "REFLECTANCE_ADD_BAND_4": -0.2,
    },
    "LEVEL2_SURFACE_TEMPERATURE_PARAMETERS": {
        "TEMPERATURE_MULT_BAND_ST_B10": 0.00341802,
        "TEMPERATURE_ADD_BAND_ST_B10": 149.0,
    },
}
MTL = "".join(
    f"GROUP = {name}\n{''.join(f'{k} = {v}{chr(10)}' for k, v in keys.items())}END_GROUP = {name}\n"
    for name, keys in GROUPS.items()
)
MTD = (
    '<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
    '<AOT_QUANTIFICATION_VALUE unit="none">1000.0</AOT_QUANTIFICATION_VALUE>'
)
OFFSETS = "".join(f'<BOA_ADD_OFFSET band_id="{n}">{-1000 - n}</BOA_ADD_OFFSET>' for n in range(13))
GRANULE = "GRANULE/L2A_T33TVM/IMG_DATA/R20m/T33TVM_20220611T100031_B8A_20m.tif"


@pytest.mark.parametrize(
    ("name", "beside", "text", "scale", "offset"),
    [
        (f"{LANDSAT}_SR_B4.TIF", f"{LANDSAT}_MTL.txt", MTL, 2.75e-5, -0.2),
        (f"{LANDSAT}_ST_B10.TIF", f"{LANDSAT}_MTL.json", json.dumps(GROUPS), 0.00341802, 149),
        (GRANULE, "MTD_MSIL2A.xml", MTD + OFFSETS, 1e-4, -0.1008),
        (GRANULE, "MTD_MSIL2A.xml", MTD, 1e-4, 0),
    ],
    ids=["reflectance", "temperature", "baseline 4", "baseline 3"],
)
def test_factors_from_a_products_metadata(tmp_path, name, beside, text, scale, offset):
    (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    write(path, stored := coded(CLEAN, 0, "u2"))
    with pytest.raises(InputError, match="No scale and offset"):
        open_raster(path, scale="metadata")
    (tmp_path / beside).write_text(text)
    assert_allclose(open_raster(path, scale="metadata"), CLEAN * scale + offset)
    with pytest.warns(GmrfWarning, match="--scale metadata"):
        assert_array_equal(open_raster(path), stored)


@pytest.mark.parametrize(("dtype", "fill"), [("i2", -9999), ("f4", 1e20)])
def test_unwritten_zarr_3_chunks(tmp_path, dtype, fill):
    group = zarr.open_group(path := tmp_path / "a.zarr", zarr_format=3)
    options = {"chunks": (2, 2), "fill_value": fill, "dimension_names": ("y", "x")}
    group.create_array("v", shape=(2, 4), dtype=dtype, **options)[:, :2] = 7
    opened = xr.open_zarr(path, consolidated=False)
    for source in (path, opened) if "fill_value" in opened["v"].encoding else (path,):
        with pytest.warns(GmrfWarning, match="unwritten"):
            assert_array_equal(pixels(source)[0], [[7, 7, np.nan, np.nan]] * 2)


def test_a_lost_chunk_of_saved_labels_is_no_class(tmp_path):
    labels = placed(np.ones((4, 4), "u1")).assign_attrs(_FillValue=255, flag_values=[0, 1])
    gs.save(labels.rename("label"), path := tmp_path / "a.zarr", zarr_format=3)
    (path / "label/c/0/0").unlink()
    assert open_raster(path).isnull().all() and xr.open_zarr(path)["label"].isnull().all()
