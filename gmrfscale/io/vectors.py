"""Polygons and other geometries: reading them, and burning them into a grid."""

import os
import sys
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyproj
import rasterio.features
import shapely
from affine import Affine

from gmrfscale.engine.sources import lazy_array
from gmrfscale.errors import GmrfWarning, InputError, redact
from gmrfscale.io.gdal_names import split_subdataset
from gmrfscale.io.grid import DEGREES, Grid
from gmrfscale.io.mesh import Mesh
from gmrfscale.io.paths import Location, is_path
from gmrfscale.windows import Tiling, Window

_SUFFIXES = {".shp", ".gpkg", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".gml", ".zip"}
_SUFFIXES |= {".gdb", ".gpx", ".sqlite", ".tab", ".parquet", ".geoparquet"}
# The longest edge, in degrees, that is taken as straight on a grid whose rows are not parallels.
_STRAIGHT = 0.1
_TURNS = (-360, 0, 360)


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


def read_vectors(obj: Any, grid: Grid) -> Any:
    """Return a GeoDataFrame in the grid's CRS, or for a mesh in longitude and latitude.

    Geometries with no CRS are taken to be in the grid's coordinates.
    """
    frame = load_vectors(obj)
    frame = frame[~(frame.geometry.isna() | frame.geometry.is_empty)]
    if len(frame) == 0:
        raise InputError(f"{obj if is_path(obj) else 'The vector data'} holds no geometries.")
    if grid.mesh and not grid.by_mesh(frame.crs):
        fine = shapely.segmentize(frame.geometry.to_numpy(), min(grid.pixel_size))
        return frame.set_geometry(list(shapely.transform(fine, partial(_in_degrees, grid))))
    if frame.crs is not None and grid.unplaced:
        warnings.warn(
            "The raster has no coordinates, so those of the geometries are taken as its columns "
            "and rows. If they are places on a map, give the raster a CRS and a transform.",
            GmrfWarning,
            stacklevel=2,
        )
    if frame.crs is None or not (grid.crs or grid.mesh):
        return frame
    target = pyproj.CRS(grid.crs.to_wkt() if grid.crs else DEGREES)
    if target.is_geographic and target.is_derived and frame.crs != target:
        frame = _near_rotated(frame.to_crs(DEGREES), grid, target)
    frame = frame.to_crs(target)
    if not np.isfinite(shapely.get_coordinates(frame.geometry.to_numpy())).all():
        raise InputError(
            "The geometries cannot be put in the raster's CRS. Check their own CRS: "
            "GeoJSON that names none is read as longitude and latitude."
        )
    return frame


def _in_degrees(grid: Grid, points: np.ndarray) -> np.ndarray:
    return np.column_stack(grid.place(*grid.to_pixels(*points.T))[:2])


def _near_rotated(frame: Any, grid: Grid, crs: pyproj.CRS) -> Any:
    """Cut geometries to the surroundings of a rotated-pole grid, and let their edges bend."""
    x, y = grid.to_map(*(np.array([-2, length + 1]) for length in grid.shape))
    west, south, east, north = pyproj.Transformer.from_crs(
        crs, DEGREES, always_xy=True
    ).transform_bounds(x.min(), y.min(), x.max(), y.max(), densify_pts=200)
    east += 360 * (east < west)
    around = shapely.union_all([shapely.box(west + t, south, east + t, north) for t in _TURNS])
    shapes = shapely.intersection(shapely.make_valid(frame.geometry.to_numpy()), around)
    return frame.set_geometry(list(shapely.segmentize(shapes, _STRAIGHT)), crs=DEGREES)


@dataclass(frozen=True)
class _MeshBurner:
    """Polygons in degrees, which are asked about each pixel's centre, under points and lines."""

    mesh: Mesh
    polygons: np.ndarray
    codes: np.ndarray
    others: "_Burner"

    def __call__(self, window: Window) -> np.ndarray:
        lon, lat = self.mesh.degrees[(..., *window.slices)].reshape(2, -1)
        owner, tree = np.full(lon.size, -1), shapely.STRtree(self.polygons)
        for turn in _TURNS:
            shift = lon + turn
            near = np.flatnonzero(np.abs(shift) <= 360)
            pixel, shape = tree.query(shapely.points(shift[near], lat[near]))
            pixel = near[pixel]
            shapely.prepare(self.polygons)
            held = shapely.intersects_xy(self.polygons[shape], shift[pixel], lat[pixel])
            np.maximum.at(owner, pixel[held], shape[held])
        burnt, over = np.append(self.codes, -1)[owner].reshape(window.shape), self.others(window)
        return np.where(over < 0, burnt, over).astype(np.int32)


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

    On a geographic grid a geometry may appear twice, a turn of longitude apart. On a mesh,
    those that run off it or across its seam are left out.
    """
    given = np.array(list(geometries), object)
    if grid.mesh:
        return _on_mesh(given, grid.mesh, grid.shape[1])
    turns = _TURNS if grid.geographic else (0,)

    def to_pixels(turn: float, points: np.ndarray) -> np.ndarray:
        # A polygon that reaches a pole holds the pixels that are centred on it.
        y = points[:, 1] * (1 + 1e-6 * (grid.geographic & (np.abs(points[:, 1]) == 90)))
        rows, columns = grid.to_pixels(points[:, 0] + turn, y, turn=False)
        return np.column_stack([columns, rows]) + 0.5

    shapes = np.column_stack(
        [shapely.transform(given, partial(to_pixels, t)) for t in turns]
    ).ravel()
    near = _meets(shapely.bounds(shapes), Window(0, grid.shape[0], 0, grid.shape[1]))
    return shapes[near], np.flatnonzero(near) // len(turns)


def _on_mesh(given: np.ndarray, mesh: Mesh, width: int) -> tuple[np.ndarray, np.ndarray]:
    fine = shapely.segmentize(given, _STRAIGHT)
    points, owners = shapely.get_coordinates(fine, return_index=True)
    rows, columns = mesh.to_pixels(*points.T)
    leaps = np.append(False, (np.abs(np.diff(columns)) > width / 2) & (np.diff(owners) == 0))
    kept = np.setdiff1d(owners, owners[np.isnan(rows) | leaps])
    placed = np.column_stack([columns, rows])[np.isin(owners, kept)] + 0.5
    return shapely.set_coordinates(fine[kept], placed), kept


def _reach_mesh(polygons: np.ndarray, mesh: Mesh) -> bool:
    (west, south), (east, north) = (f(mesh.degrees, axis=(1, 2)) for f in (np.nanmin, np.nanmax))
    boxes = [shapely.box(west + turn, south, east + turn, north) for turn in _TURNS]
    return bool(shapely.STRtree(polygons).query(boxes).size)


def burn(geometries: Any, codes: Any, grid: Grid) -> Any:
    """Return a lazy (rows, columns) of each geometry's code, and -1 where there is none.

    A polygon takes the pixels whose centres it holds. Later geometries cover earlier ones.
    """
    given, codes = np.array(list(geometries), object), np.asarray(codes)
    areal = (shapely.area(given) > 0) & bool(grid.mesh)
    shapes, owners = in_pixels(given[~areal], grid)
    if not (len(shapes) or (grid.mesh and _reach_mesh(given[areal], grid.mesh))):
        raise InputError(
            "None of the geometries overlaps the raster. Check that they are of the same place, "
            "and that both have the right CRS."
        )
    burner: Any = _Burner(shapes, shapely.bounds(shapes), codes[~areal][owners])
    if grid.mesh:
        burner = _MeshBurner(grid.mesh, given[areal], codes[areal], burner)
    return lazy_array(burner, Tiling(grid.shape, 1024), np.int32)
