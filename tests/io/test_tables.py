import gzip

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

from gmrfscale import GmrfWarning, InputError
from gmrfscale.io.grid import Grid
from gmrfscale.io.tables import locate_points, read_points

EXPECTED = [[181072, 181025], [333611.5, 333558], [1022.25, -3]]
PLAIN = "x,y,Zn µg,site\n181072,333611.5,1022.25,Ré\n181025,333558,-3,b\n"
SPELLINGS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "thousands points": "X;Y;Zn µg\n181.072;333.611,5;1.022,25\n181.025;333.558;-3\n",
    "thousands commas": 'x,y,Zn µg\n"181,072","333,611.5","1,022.25"\n"181,025","333,558",-3\n',
    "thousands spaces": "x;y;Zn µg\n181\xa0072;333 611,5;1'022,25\n181 025;333558;\u22123\n",
    "title and notes": f"Soil survey, 1993\n\n{PLAIN},,,\n# checked\nSource: field book\n",
    "units and totals": PLAIN.replace("site\n", "site\nm,m,ppm,\n") + "Total,,1019.25,\n",
    "other names": PLAIN.replace("x,y,Zn µg", " Easting (m) ,NORTHING,zn µg "),
    "aligned": "  x       y    'a'  \"Zn µg\"\n 181072  333611.5 1 1022.25\n 181025  333558 2 -3\n",
    "from NumPy": '# x y "Zn µg"\n1.81072e+05 333611.5 1022.25\n181025 333558 -3\n',
    "numbered sites": "id,x,y,Zn µg\n#1,181072,333611.5,1022.25\n#2,181025,333558,-3\n",
    "from R": '"x" "y" "Zn µg"\n"1" 181072 333611.5 1022.25\n"2" 181025 333558 -3\n',
}


def read(tmp_path, content, value="v", **options):
    path = tmp_path / "stations.CSV"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points(path, value=value, **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_csv_as_people_save_it(tmp_path, spelling):
    points = read(tmp_path, SPELLINGS[spelling], "Zn µg")
    assert_allclose([points.x, points.y, points.values], EXPECTED)
    assert points.crs is None


def test_other_sources(tmp_path):
    frame = pd.DataFrame(dict(zip("xyv", EXPECTED, strict=True)))
    shapes = geopandas.points_from_xy(frame.x, frame.y)
    located = geopandas.GeoDataFrame(frame[["v"]], geometry=shapes, crs=28992)
    frame.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    located.to_parquet(tmp_path / "b.parquet")
    located.to_file(tmp_path / "b.gpkg")
    unplaced = [frame, frame.astype(str), tmp_path / "a.parquet", tmp_path / "a.csv.gz"]
    placed = [located, tmp_path / "b.parquet", tmp_path / "b.gpkg"]
    for sources, crs in ((unplaced, None), (placed, "EPSG:28992")):
        for points in (read_points(source, value="v") for source in sources):
            assert_allclose([points.x, points.y, points.values], EXPECTED)
            assert points.crs == crs
    with pytest.raises(InputError, match="only points"):
        read_points(located.set_geometry(located.buffer(1)), value="v")


def test_rows_with_no_value_or_place_are_counted(tmp_path):
    content = "lon,lat,v,sd\n1,2,3,0.5\n1,2,NA,1\n1,2\n,2,3,1\n\n4,5,6,\n1,2,inf,1\n"
    points = read(tmp_path, content, columns=["sd"])
    assert (points.values.tolist(), points.skipped, points.crs) == ([3, 6], 4, "EPSG:4326")
    assert_allclose(points.columns["sd"], [0.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y,v\n", "No row"),
        ("Title\nx,y,zinc\n1,2,3\n", "no column 'v'.*'zinc'"),
        ("a,b,v\n1,2,3\n", "--x and --y"),
        ("x,y,v,v\n1,2,3,4\n", "2 columns named"),
        ("x,y,v\n1,2,3\n1,2,<0.2\n", r"'<0.2' \(column v, row 3\)"),
        ("x y v w\n1 2 3 4\n1 2   4\n", "line 3 has 3 cells"),
        ("x,y,v\n1,2,3,5\n", "line 2 has 4 cells"),
        ('x,y,v,note\n1,2,3,"open\n4,5,6,b\n', "quotation mark"),
        ('x,y,v\n1,2,"1,234"\n', "decimal comma or a thousands separator"),
        ("x;y;v\n1;2;1,5\n1;2;2,5\n1;2;3.5\n", "'3.5'"),
        ("lon,lat,v\n40,-100,1\n", "swapped"),
        ("lon,lat,v\n181072,333611,1\n", "cannot be degrees"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [("x,y,v\n1,2,-9999\n3,4,5\n", "code for missing"), ("x;y;v\n1;2;1,234", "decimal")],
)
def test_doubtful_values_draw_a_warning(tmp_path, content, message):
    with pytest.warns(GmrfWarning, match=message):
        read(tmp_path, content)


def test_points_find_their_pixels_or_say_why_not():
    grid = Grid.from_bounds((500_000, 4_999_000, 502_000, 5_000_000), 100, 32632)
    x, y = np.array([500_050, 501_975, 400_000]), np.array([4_999_950, 4_999_100, 4_999_100])
    lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)

    def locate(grid=grid, **columns):
        return locate_points(read_points(pd.DataFrame(columns).assign(v=1), value="v"), grid)

    for rows, columns, inside in (locate(x=x, y=y), locate(lon=lon, lat=lat)):
        assert_allclose([rows[:2], columns[:2]], [[0, 8.5], [0, 19.25]], atol=1e-6)
        assert inside.tolist() == [True, True, False]
    with pytest.raises(InputError, match=r"look like degrees.*--crs EPSG:4326"):
        locate(x=lon, y=lat)
    with pytest.raises(InputError, match="swapped"):
        locate(lon=lat, lat=lon)
    world = Grid.from_bounds((0, -90, 360, 90), 10, 4326)
    with pytest.raises(InputError, match="grid is in degrees"):
        locate(world, x=x, y=y)
    assert_allclose(locate(world, lon=[-5], lat=[85])[:2], [[0], [35]])
