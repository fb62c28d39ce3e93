"""A synthetic season of NDVI over farmland, with clouds, as a STAC catalogue and polygons."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from scipy.ndimage import gaussian_filter

from gmrfscale.io.grid import Grid, axes, parse_crs
from gmrfscale.io.save import save

FILES = ("scenes", "catalog.json", "fields.geojson", "training.geojson", "reference.geojson")

_SHAPE, _CRS, _PLACE = (96, 128), "EPSG:32633", Affine(10, 0, 500_000, 0, -10, 5_200_000)
_DAYS = np.array([92, 107, 117, 132, 147, 157, 172, 187, 202, 222, 242, 262])
_CLOUD_COVER = (0.1, 0.45, 0.25, 0.6, 0.05, 0.4, 1.0, 0.3, 0.5, 0.15, 0.4, 0.2)
# Each class's NDVI out of season, and the height, the day and the width in days of its peak.
_CLASSES = {
    "forest": (0.55, 0.3, 190, 70),
    "maize": (0.15, 0.68, 215, 35),
    "meadow": (0.5, 0.22, 160, 70),
    "wheat": (0.2, 0.62, 140, 35),
}
_FIELDS, _TRAINING_FIELDS, _REFERENCE_POINTS = 70, 20, 400
# The codes of Sentinel-2's scene classification.
_VEGETATION, _CLOUD = 4, 9
_EXTENSIONS = ("projection/v1.1.0", "raster/v1.1.0")


class Farmland(NamedTuple):
    """The NDVI with no clouds, the clouds, and the fields with their `class`."""

    ndvi: xr.DataArray
    cloud: xr.DataArray
    fields: gpd.GeoDataFrame


def _on_map(cols: Any, rows: Any) -> tuple[Any, Any]:
    return _PLACE.c + _PLACE.a * cols, _PLACE.f + _PLACE.e * rows


def _smooth(random: np.random.Generator, count: int, *widths: float) -> np.ndarray:
    white = random.normal(size=(count, *_SHAPE))
    fields = np.sum([width * gaussian_filter(white, (0, width, width)) for width in widths], axis=0)
    return fields / fields.std()


def farmland() -> Farmland:
    random, crs = np.random.default_rng(0), parse_crs(_CRS)
    rows, cols = np.indices(_SHAPE) + 0.5
    x, y = _on_map(cols, rows)
    seeds = np.column_stack(_on_map(*random.uniform(0, _SHAPE[::-1], (_FIELDS, 2)).T))
    field = np.hypot(x[..., None] - seeds[:, 0], y[..., None] - seeds[:, 1]).argmin(axis=2)
    kinds = np.arange(_FIELDS) % len(_CLASSES)
    usual = np.array(list(_CLASSES.values()))[kinds]
    low, rise, peak, width = (usual + random.normal(0, (0.03, 0.04, 7, 3), usual.shape)).T
    curves = low + rise * np.exp(-0.5 * ((_DAYS[:, None] - peak) / width) ** 2)
    ndvi = gaussian_filter(curves[:, field], (0, 0.6, 0.6)) * (1 + 0.05 * _smooth(random, 1, 1, 3))
    ndvi += 0.015 * _smooth(random, len(_DAYS), 3, 12) + random.normal(0, 0.01, ndvi.shape)
    density = _smooth(random, len(_DAYS), 2, 5, 12)
    cloud = [each <= np.quantile(each, n) for each, n in zip(density, _CLOUD_COVER, strict=True)]

    grid = Grid(_SHAPE, _PLACE, crs, coords=axes(_SHAPE, _PLACE, crs))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(_DAYS, "D")
    stacks = (
        xr.concat([grid.wrap(each, name=name) for each in values], pd.Index(dates, name="time"))
        for name, values in (("NDVI", ndvi.astype(np.float32)), ("cloud", cloud))
    )
    outline = shapely.box(*_on_map(0, _SHAPE[0]), *_on_map(_SHAPE[1], 0))
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=outline).geoms
    outlines = [next(c for c in cells if c.intersects(shapely.Point(s))) & outline for s in seeds]
    table = {"field": np.arange(1, _FIELDS + 1), "class": np.array(list(_CLASSES))[kinds]}
    return Farmland(
        next(stacks), next(stacks), gpd.GeoDataFrame(table, geometry=outlines, crs=_CRS)
    )


def write(land: Farmland, folder: Path) -> None:
    """Write a GeoTIFF for each date's NDVI and cloud mask, their catalogue, and the polygons."""
    (folder / "scenes").mkdir(exist_ok=True)
    bands = {
        "NDVI": land.ndvi.where(~land.cloud, 0.05),
        "SCL": land.cloud.copy(data=np.where(land.cloud, _CLOUD, _VEGETATION).astype(np.uint8)),
    }
    outline, links = shapely.box(*land.fields.to_crs(4326).total_bounds), []
    for number, date in enumerate(land.ndvi.time.dt.strftime("%Y-%m-%d").values):
        for name, stack in bands.items():
            scene = stack.isel(time=number, drop=True).rename(name)
            save(scene, folder / f"scenes/{date}_{name}.tif", overwrite=True, cog=False)
        item = _item(date, outline, {name: str(stack.dtype) for name, stack in bands.items()})
        (folder / f"scenes/{date}.json").write_text(json.dumps(item))
        links.append({"rel": "item", "href": f"./scenes/{date}.json"})
    catalog = {"type": "Catalog", "stac_version": "1.0.0", "id": "farmland", "links": links}
    (folder / "catalog.json").write_text(json.dumps(catalog | {"description": "Synthetic NDVI"}))

    inner = land.fields[:_TRAINING_FIELDS].assign(geometry=lambda rows: rows.buffer(-15))
    places = np.random.default_rng(1).uniform(0, _SHAPE[::-1], (_REFERENCE_POINTS, 2))
    points = gpd.GeoDataFrame(geometry=shapely.points(*_on_map(*places.T)), crs=_CRS)
    tables = land.fields, inner[~inner.is_empty], points.sjoin(land.fields)[["class", "geometry"]]
    for name, table in zip(FILES[2:], tables, strict=True):
        (folder / name).write_text(table.to_json(to_wgs84=True))


def _item(date: str, outline: shapely.Polygon, types: dict[str, str]) -> dict[str, Any]:
    place = {"proj:epsg": int(_CRS[5:]), "proj:shape": _SHAPE, "proj:transform": _PLACE[:6]}
    assets = {
        name: {
            "href": f"./{date}_{name}.tif",
            "type": "image/tiff; application=geotiff",
            "roles": ["data"],
            "raster:bands": [{"data_type": kind}],
        }
        for name, kind in types.items()
    }
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{e}/schema.json" for e in _EXTENSIONS
        ],
        "id": date,
        "geometry": shapely.geometry.mapping(outline),
        "bbox": outline.bounds,
        "properties": {"datetime": f"{date}T10:00:00Z", **place},
        "links": [],
        "assets": assets,
    }
