"""Dated tables, and rows that are no stations."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gmrfscale import GmrfWarning, InputError
from gmrfscale.io.tables import read_points

RNG = np.random.default_rng(0)
DATES = pd.to_datetime(["2005-01-02", "2005-03-25", "2005-12-01"]).repeat(10)
TABLE = pd.DataFrame(
    {
        "station": [f"S{n}" for n in range(10)] * 3,
        "x": np.tile(RNG.uniform(5, 9, 10).round(3), 3),
        "y": np.tile(RNG.uniform(45, 49, 10).round(3), 3),
        "when": DATES,
        "v": RNG.normal(15, 3, 30).round(1),
    }
)
ONCE = TABLE[:10].drop(columns="when")


def read(tmp_path, table, **options):
    table.to_csv(path := tmp_path / "a.csv", index=False)
    return read_points(path, value="v", **options)


@pytest.mark.parametrize(
    ("form", "hours"),
    [
        ("%Y-%m-%d", 0),
        ("%Y/%m/%d", 0),
        ("%Y%m%d", 0),
        ("%d/%m/%Y", 0),
        ("%m/%d/%Y", 0),
        ("%m/%d/%y", 0),
        ("%d.%m.%Y 06:30", 6.5),
        ("%d-%b-%y", 0),
        ("%A, %B %d, %Y", 0),
        ("%m/%d/%Y 12:30:00 AM", 0.5),
        ("%m/%d/%Y 1:00 PM", 13),
        ("%Y-%m-%dT10:00:00Z", 10),
        ("%Y-%m-%d 01:00:00+02:00", -1),
        ("%Y%m%d06", 6),
    ],
)
def test_dates_as_people_spell_them(tmp_path, form, hours):
    points = read(tmp_path, TABLE.assign(when=DATES.strftime(form)), time="when")
    assert_array_equal(points.times, DATES + pd.Timedelta(hours=hours))
    assert_array_equal(points.values, TABLE["v"])


def test_dates_in_other_forms(tmp_path):
    with pytest.warns(GmrfWarning, match="spreadsheet"):
        serial = read(
            tmp_path, TABLE.assign(when=np.repeat([38354, 38436, 38687], 10)), time="when"
        )
    parted = TABLE.assign(Y=DATES.year, M=DATES.month, D=DATES.day)
    for points in (
        serial,
        read_points(parted, value="v", x="x", y="y", time=["Y", "M", "D"]),
        read_points(TABLE, value="v", time="when"),
    ):
        assert_array_equal(points.times, DATES)
    gappy = read(tmp_path, TABLE.assign(when=TABLE["when"].mask(TABLE.index == 3)), time="when")
    assert gappy.skipped == 1
    assert_array_equal(gappy.times, DATES.delete(3))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (
            ["01/02/2005", "01/03/2005", "02/03/2005"],
            r"'01/02/2005' \(column when, row 2\) is ambig",
        ),
        (["13/02/2005", "02/14/2005", "02/03/2005"], "is not a date"),
        (["2005-02-03", "2005-02-30", "2005-02-04"], r"'2005-02-30' \(column when, row 12\)"),
        (["1", "2", "3"], "is not a date"),
    ],
)
def test_ambiguous_and_impossible_dates_are_refused(tmp_path, dates, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TABLE.assign(when=np.repeat(dates, 10)), time="when")


def test_pooled_dates_draw_a_warning_until_time_is_given(tmp_path):
    for source in (lambda: read(tmp_path, TABLE), lambda: read_points(TABLE, value="v")):
        with pytest.warns(GmrfWarning, match="30 rows at 10 places.*'when'"):
            source()
    with warnings.catch_warnings(action="error"):
        read(tmp_path, TABLE, time="when")
        read(tmp_path, TABLE.drop(columns="when"))
        read(tmp_path, TABLE[:10].assign(when=DATES[::3]))


@pytest.mark.parametrize("code", [-32768, 32767, -9999, 1e20, 2147483647, 9999.9, -99.9, 9999])
@pytest.mark.parametrize("column", ["v", "x"])
def test_codes_are_left_out(tmp_path, code, column):
    table = ONCE.assign(**{column: ONCE[column].mask(ONCE.index.isin([2, 5]), code)})
    with pytest.warns(GmrfWarning, match=r"in 2 rows \(rows 4, 7\)"):
        points = read(tmp_path, table)
    assert_array_equal(points.values, ONCE["v"].drop([2, 5]))


def test_real_extremes_are_kept(tmp_path):
    with warnings.catch_warnings(action="error"):
        for values in (np.linspace(-9999, -7000, 10), np.linspace(-99.9, 30, 10)):
            assert read(tmp_path, ONCE.assign(v=values)).skipped == 0


@pytest.mark.parametrize(("label", "how"), [("Total", "sum"), ("", "sum"), ("Average", "mean")])
def test_a_row_of_totals_is_no_station(tmp_path, label, how):
    last = {"station": label, **ONCE[["x", "y", "v"]].agg(how).round(2)}
    table = pd.concat([ONCE, pd.DataFrame([last])], ignore_index=True)
    for source in (lambda: read(tmp_path, table), lambda: read_points(table, value="v", crs=4326)):
        with pytest.warns(GmrfWarning, match="totals"):
            assert_array_equal(source().values, ONCE["v"])
