"""Polygons and other geometries: reading them, and burning them into a grid."""

import os
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import rasterio.features
import shapely
from affine import Affine
from rasterio.crs import CRS

from gmrfscale.engine.sources import lazy_array
from gmrfscale.errors import InputError, redact
from gmrfscale.io.gdal_names import split_subdataset
from gmrfscale.io.grid import Grid
from gmrfscale.io.paths import Location, is_path
from gmrfscale.windows import Tiling, Window

_SUFFIXES = {".shp", ".gpkg", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".gml", ".zip"}
_SUFFIXES |= {".gdb", ".gpx", ".sqlite", ".tab", ".parquet", ".geoparquet"}


def is_vector(obj: Any) -> bool:
    """Return whether this is a vector file, a GeoDataFrame, geometries or a GeoJSON mapping."""
    if is_path(obj):
        name = Location.of(split_subdataset(os.fspath(obj)).file).name.lower()
        raster = name.endswith((".zarr.zip", ".nc.zip", ".tif.zip")) or os.fspath(obj).startswith(
            "GPKG:"
        )
        return os.path.splitext(name)[1] in _SUFFIXES and not raster
    if isinstance(obj, list | tuple):
        return len(obj) > 0 and all(isinstance(item, shapely.Geometry) for item in obj)
    geopandas = sys.modules.get("geopandas")
    frames = (geopandas.GeoDataFrame, geopandas.GeoSeries) if geopandas else ()
    return isinstance(obj, (shapely.Geometry, *frames)) or (isinstance(obj, dict) and "type" in obj)


def load_vectors(obj: Any) -> Any:
    """Return anything that `is_vector` accepts as a GeoDataFrame in its own CRS."""
    import geopandas

    if is_path(obj):
        return _read_file(Location.of(obj).require())
    if isinstance(obj, dict):
        if obj["type"] in ("Feature", "FeatureCollection"):
            return geopandas.GeoDataFrame.from_features(obj.get("features", [obj]))
        obj = shapely.geometry.shape(obj)
    if isinstance(obj, geopandas.GeoDataFrame):
        return obj
    return geopandas.GeoDataFrame(geometry=[obj] if isinstance(obj, shapely.Geometry) else obj)


def _read_file(location: Location) -> Any:
    import geopandas

    try:
        if location.suffix.endswith("parquet"):
            return geopandas.read_parquet(location.path, filesystem=location.fs)
        with tempfile.TemporaryDirectory() as folder:
            path = location.path if location.local else _download(location, folder)
            layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
            frame = geopandas.read_file(path, layer=layers[0]) if len(layers) == 1 else None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {location} as vectors: {redact(str(error))}") from None
    if frame is None:
        raise InputError(
            f"{location} has {len(layers)} layers of geometries ({', '.join(layers)}). "
            "Save the one that you mean as a file of its own."
        )
    return frame


def _download(location: Location, folder: str) -> str:
    """Copy a remote file, with the files that accompany a shapefile, into `folder`."""
    stem = location.name[: -len(location.suffix)]
    extras = (".shx", ".dbf", ".prj", ".cpg") if location.suffix == ".shp" else ()
    location.fs.get_file(location.path, f"{folder}/{location.name}")
    for part in (location.parent / (stem + suffix) for suffix in extras):
        if part.exists():
            part.fs.get_file(part.path, f"{folder}/{part.name}")
    return f"{folder}/{location.name}"


def read_vectors(obj: Any, crs: CRS | None) -> Any:
    """Return a GeoDataFrame in `crs`. Geometries with no CRS are taken to be in it already."""
    frame = load_vectors(obj)
    frame = frame[~(frame.geometry.isna() | frame.geometry.is_empty)]
    if len(frame) == 0:
        raise InputError(f"{obj if is_path(obj) else 'The vector data'} holds no geometries.")
    if crs is None or frame.crs is None:
        return frame
    frame = frame.to_crs(crs.to_wkt())
    if not np.isfinite(frame.total_bounds).all():
        raise InputError(
            "The geometries cannot be put in the raster's CRS. Check their own CRS: "
            "GeoJSON that names none is read as longitude and latitude."
        )
    return frame


@dataclass(frozen=True)
class _Burner:
    """Geometries in pixel coordinates, so that every tile rounds them alike."""

    shapes: np.ndarray
    bounds: np.ndarray
    codes: np.ndarray

    def __call__(self, window: Window) -> np.ndarray:
        result = np.full(window.shape, -1, np.int32)
        near = _meets(self.bounds, window)
        if near.any():
            rasterio.features.rasterize(
                zip(self.shapes[near], self.codes[near].tolist(), strict=True),
                out=result,
                transform=Affine.translation(window.left, window.top),
            )
        return result


def _meets(bounds: np.ndarray, window: Window) -> np.ndarray:
    left, top, right, bottom = bounds.T
    across = (left <= window.right) & (right >= window.left)
    return across & (top <= window.bottom) & (bottom >= window.top)


def in_pixels(geometries: Any, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the geometries near a grid in its pixel coordinates, and which one each of them is.

    On a geographic grid a geometry may appear twice, a turn of longitude apart.
    """
    turns = (-360, 0, 360) if grid.geographic else (0,)

    def to_pixels(turn: float, points: np.ndarray) -> np.ndarray:
        rows, columns = grid.to_pixels(points[:, 0] + turn, points[:, 1], turn=False)
        return np.column_stack([columns, rows]) + 0.5

    given = np.array(list(geometries), object)
    shapes = np.column_stack(
        [shapely.transform(given, partial(to_pixels, t)) for t in turns]
    ).ravel()
    near = _meets(shapely.bounds(shapes), Window(0, grid.shape[0], 0, grid.shape[1]))
    return shapes[near], np.flatnonzero(near) // len(turns)


def burn(geometries: Any, codes: Any, grid: Grid) -> Any:
    """Return a lazy (rows, columns) of each geometry's code, and -1 where there is none.

    A polygon takes the pixels whose centres it holds. Later geometries cover earlier ones.
    """
    shapes, owners = in_pixels(geometries, grid)
    if not len(shapes):
        raise InputError(
            "None of the geometries overlaps the raster. Check that they are of the same place, "
            "and that both have the right CRS."
        )
    burner = _Burner(shapes, shapely.bounds(shapes), np.asarray(codes)[owners])
    return lazy_array(burner, Tiling(grid.shape, 1024), np.int32)
