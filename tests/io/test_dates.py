"""The time axis, against day counts worked out by hand."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gmrfscale import InputError, open_raster
from gmrfscale.io.dates import resolve_times
from gmrfscale.io.name_dates import dates_in_names
from gmrfscale.io.raster import as_raster
from tests.io.support import whole_numbers, write


def stack(time=None, dim="time", **attrs):
    coords = {} if time is None else {dim: (dim, time, attrs)}
    return as_raster(xr.DataArray(np.zeros((2, 3, 4, 5)), coords, ("band", dim, "y", "x")))


def in_calendar(calendar):
    return [cftime.datetime(1971, month, 1, calendar=calendar) for month in (1, 2, 3)]


STAMPS = pd.to_datetime(["1971-01-01", "1971-02-01", "1971-03-01"])
AXES = {
    "datetime64": (stack(STAMPS), [365, 396, 424], 365.2425),
    "other name": (stack(STAMPS, "acquired"), [365, 396, 424], 365.2425),
    "text": (stack(list(STAMPS.strftime("%Y-%m-%d"))), [365, 396, 424], 365.2425),
    "360_day": (stack(in_calendar("360_day")), [360, 390, 420], 360),
    "all_leap": (stack(in_calendar("all_leap")), [366, 397, 426], 366),
    "undecoded": (
        stack([0, 744, 1416], units="hours since 1971-01-01", calendar="365_day"),
        [365, 396, 424],
        365,
    ),
    "months": (
        stack([12, 13, 14], units="months since 1970-01-01", calendar="360_day"),
        [360, 390, 420],
        360,
    ),
}


@pytest.mark.parametrize("kind", AXES)
def test_days_and_requested_times_are_in_the_calendar(kind):
    raster, days, year = AXES[kind]
    assert_allclose(raster.dates.days, days)
    assert raster.dates.year == year
    asked = resolve_times(raster.dates, ["1971-02-01T12", datetime.date(1971, 1, 3)])
    assert_allclose(asked.days, [days[1] + 0.5, days[0] + 2])
    assert_allclose(resolve_times(raster.dates, "25D").days, days[0] + np.array([0, 25, 50]))
    assert_allclose(resolve_times(raster.dates, "MS").days, days)
    assert_allclose(resolve_times(raster.dates, raster.dates.coordinate).days, days)
    later = raster.at_dates(asked)
    result = later.wrap(later.values)
    assert result.shape == (2, 2, 4, 5)
    assert_allclose(as_raster(result).dates.days, asked.days)


def test_plain_numbers_and_positions():
    assert_array_equal(stack([3, 5, 9]).dates.days, [3, 5, 9])
    assert_array_equal(stack().dates.days, [0, 1, 2])
    assert stack().dates.year is None
    assert_array_equal(resolve_times(stack().dates, "0.5,4").days, [0.5, 4])
    assert stack([3, 5, 9], "depth").dates is None


@pytest.mark.parametrize(
    ("raster", "times", "message"),
    [
        (stack(STAMPS), ["1971-02-30"], "not a date"),
        (stack(STAMPS), ["01/02/1971"], "not a date"),
        (stack(STAMPS), [5], "not a date"),
        (stack(STAMPS), [], "0 dates"),
        (stack(STAMPS), ["1971-01-05", "1971-01-05T00:00"], "twice"),
        (stack(STAMPS), "fortnightly", "frequency"),
        (stack(STAMPS), "0D", "frequency"),
        (stack(STAMPS), "1ms", "longer step"),
        (stack(), "10D", "must be numbers"),
        (stack(dim="depth"), "10D", "no time dimension"),
    ],
)
def test_times_that_cannot_be_used(raster, times, message):
    with pytest.raises(InputError, match=message):
        resolve_times(raster.dates, times)


def test_band_descriptions_that_are_dates(tmp_path):
    names = ["1971-01-01T12:00:00", "1971-02-01T00:00:00", "1971-03-01T00:00:00"]
    values = whole_numbers((3, 24, 36))
    path = write(tmp_path / "a.tif", values, edit=lambda f: setattr(f, "descriptions", names))
    ours = open_raster(path)
    assert ours.dims == ("band", "y", "x") and list(ours["band"]) == [1, 2, 3]
    for array in (ours, rioxarray.open_rasterio(path), ours.rename(band="time")):
        assert_allclose(as_raster(array[1::-1]).dates.days, [396, 365.5])
    waves = write(path, values, edit=lambda f: setattr(f, "descriptions", ["1900", "2000", "2100"]))
    assert as_raster(waves).dates is None


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("LC08_L2SP_190028_20200611_20200824_02_T1_SR_B4", "2020-06-11"),
        ("LC08_L2SP_201012_20200611_20200824_02_T1_SR_B4", "2020-06-11"),
        ("LT52240631988227CUB02_B1", "1988-08-14"),
        ("T33TVM_20200611T100031_B04_10m", "2020-06-11T10:00:31"),
        ("S2A_33TVM_20200611_0_L2A", "2020-06-11"),
        ("HLS.S30.T33TVM.2020163T100031.v2.0.B04", "2020-06-11T10:00:31"),
        ("MOD13Q1.A2020161.h18v04.061.2020340123456_NDVI", "2020-06-09"),
        ("MOD11A1.061_LST_Day_1km_doy2020161000000_aid0001", "2020-06-09"),
        ("20200611090000-JPL-L4_GHRSST", "2020-06-11T09"),
        ("chirps-v2.0.2020.06.11", "2020-06-11"),
        ("ndvi 2020_6_1", "2020-06-01"),
        ("ndvi_11Jun2020", "2020-06-11"),
        ("ndvi_25-06-2020", "2020-06-25"),
        ("rain_202006", "2020-06-01"),
        ("cover_2020", "2020-01-01"),
        ("ndvi_05-06-2020", None),
        ("scene_12", None),
    ],
)
def test_dates_in_names(name, date):
    (found,) = dates_in_names([name])
    assert (found and found[0]) == (date and np.datetime64(date))
