"""Real files, against rasterio's and netCDF4's own reading of them."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

import gmrfscale as gs
from gmrfscale.io.raster import as_raster

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:.*control points"
)

NETCDF = {
    "formats/basin_mask.nc": "basin",
    "formats/tmmx_20190121.nc": "air_temperature",
    "gaps/modis_array.nc": "__xarray_dataarray_variable__",
    "netcdf/bcsd_obs_1999.nc": "tas",
    "netcdf/oisst_reduced.nc": "sst",
}
REFUSED = {
    "all-nodata.tif": "no observations",
    "inverted_lat.tif": "no observations",
    "lc.tif": "class",
    "basin_mask.nc": "class",
}


def files(data):
    found = [path for name in ("formats", "gaps", "netcdf") for path in (data / name).iterdir()]
    assert len(found) >= 30
    return sorted(path for path in found if path.suffix != ".msk")


def variable_of(path):
    return NETCDF.get(f"{path.parent.name}/{path.name}")


def reference(path):
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            return file[variable_of(path)][:].astype(float).filled(np.nan)
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        values = values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))
        values = values[[kind.name != "alpha" for kind in file.colorinterp]]
        return values[0] if len(values) == 1 else values


def test_every_file_opens_as_its_own_library_reads_it(data):
    for path in files(data):
        array = gs.open_raster(path, variable=variable_of(path))
        assert_allclose(array, reference(path), rtol=1e-7, err_msg=path.name)
        if path.suffix != ".nc":
            with rasterio.open(path) as file:
                assert (array.rio.crs, as_raster(array).grid.user_transform) == (
                    file.crs,
                    file.transform,
                )


def other_readings(path):
    if path.suffix == ".nc":
        for decoded in (True, False):
            yield xr.open_dataset(path, mask_and_scale=decoded)[variable_of(path)]
    else:
        for options in ({}, {"masked": True}, {"mask_and_scale": True}):
            yield rioxarray.open_rasterio(path, **options)


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
def test_every_file_is_the_same_through_xarray_and_rioxarray(data):
    for path in files(data):
        ours = gs.open_raster(path, variable=variable_of(path))
        part = (..., *(slice(n // 4, n // 4 + 200) for n in ours.shape[-2:]))
        expected = as_raster(ours[part]).values.compute()
        for array in other_readings(path):
            assert_allclose(as_raster(array[part]).values, expected, rtol=1e-6, err_msg=path.name)


def around_a_gap(values):
    """Return slices of at most two slices and 32 x 32 pixels, across the edge of a gap if any."""
    gaps = np.isnan(values[(0,) * (values.ndim - 2)])
    edges = np.argwhere(gaps[:, 1:] != gaps[:, :-1])
    corner = np.maximum(edges[len(edges) // 2] - 16, 0) if len(edges) else (0, 0)
    return (slice(2),) * (values.ndim - 2) + tuple(slice(start, start + 32) for start in corner)


@pytest.mark.filterwarnings("ignore:.*large border")
def test_every_file_is_filled_or_refused_with_the_reason(data):
    model = gs.Intrinsic(order=1)
    for path in files(data):
        values = reference(path)
        crop = around_a_gap(values)
        array, values = gs.open_raster(path, variable=variable_of(path))[crop], values[crop]
        if path.name in REFUSED:
            with pytest.raises(gs.InputError, match=REFUSED[path.name]):
                gs.fill(array, model)
            continue
        mean = gs.fill(array, model, variance=False)["posterior_mean"].values
        seen = np.isfinite(values)
        assert_allclose(mean[seen], values[seen], rtol=1e-7, err_msg=path.name)
        # A first-order fill is harmonic, so a nodata code taken for data would show as an extreme.
        margin = 1e-5 * np.abs(values[seen]).max()
        assert values[seen].min() - margin <= mean.min(), path.name
        assert mean.max() <= values[seen].max() + margin, path.name


def test_only_the_untagged_swath_edge_draws_the_border_warning(data, recwarn):
    warned = []
    for path in files(data):
        raster = as_raster(gs.open_raster(path, variable=variable_of(path)))
        recwarn.clear()
        raster.warn_of_border()
        warned += [path.name for warning in recwarn if "--nodata 0" in str(warning.message)]
    assert warned == ["sentinel2_B01.jp2"]


def test_a_flipped_file_is_the_same_raster(data):
    north, south = (as_raster(data / "formats" / n) for n in ("cog.tif", "south_up_derived.tif"))
    assert_allclose(south.values, north.values, rtol=0)
    assert south.grid.transform.almost_equals(north.grid.transform)
