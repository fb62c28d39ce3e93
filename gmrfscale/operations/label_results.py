"""A labelling as the Dataset that `segment` and `regularize` return."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import StoredArray
from gmrfscale.inference.labels.areas import class_areas
from gmrfscale.inference.labels.labelling import Labelling
from gmrfscale.inference.labels.probabilities import LEGEND_ATTR
from gmrfscale.io.raster import Raster
from gmrfscale.models.classifier import Legend
from gmrfscale.windows import Window


def code_table(legend: Legend) -> np.ndarray:
    """Return the code of each stored index, in the smallest type that has room for nodata."""
    for dtype in (np.uint8, np.uint16, np.int16, np.int32):
        limits = np.iinfo(dtype)
        nodata = limits.min or limits.max
        if limits.min <= min(legend.codes) and max(legend.codes) <= limits.max:
            table = np.full(256, nodata, dtype)
            table[: len(legend)] = legend.codes
            if nodata not in legend.codes:
                break
    return table


@dataclass(frozen=True)
class _Coded:
    indices: StoredArray
    table: np.ndarray

    def read(self, window: Window) -> np.ndarray:
        return self.table[self.indices.read(window)]


def _label_attrs(legend: Legend, table: np.ndarray) -> dict[str, Any]:
    return {
        "long_name": "class",
        "_FillValue": table[-1],
        "flag_values": table[: len(legend)].copy(),
        "flag_meanings": " ".join(re.sub(r"[^\w.+@-]", "_", name) or "_" for name in legend.names),
        "class_names": json.dumps(legend.names),
        "class_colors": json.dumps(legend.colors),
    }


def as_dataset(
    job: Job, raster: Raster, labelling: Labelling, legend: Legend, own: str | None
) -> xr.Dataset:
    """Put the results on the raster's grid. Classes run along its `own` dimension, or a new one."""
    grid, arrays, table = raster.grid, labelling.arrays, code_table(legend)
    tiling, order = arrays["label"].tiling, [d for d in raster.dims if d in grid.dims]
    dim = own or "class"
    coords: dict[str, Any] = {dim: list(legend.codes)}
    if own in raster.slice_coords and raster.slice_coords[dim].dtype.kind not in "iu":
        coords[dim] = raster.slice_coords[dim].values

    def variable(name: str, read: Any, dtype: Any, attrs: dict[str, Any]) -> xr.DataArray:
        leading = arrays[name].leading
        values = job.result(read, tiling, dtype, leading, lazy=raster.lazy)
        array = grid.wrap(values, name=name, attrs=attrs, leading=coords if leading else None)
        layout = [d for d in raster.dims if d in array.dims] if own else order
        return array.transpose(..., *layout)

    described = {
        "confidence": {"long_name": "probability of the label", "units": "1"},
        "probability": {"long_name": "class probability", "units": "1"},
    }
    # The Dataset has it too, because only a file's own tags come back with a multi-band GeoTIFF.
    legend_attrs = {LEGEND_ATTR: json.dumps(vars(legend))}
    described["probability"] |= legend_attrs
    coded = _Coded(arrays["label"], table)
    rasters = {"label": variable("label", coded.read, table.dtype, _label_attrs(legend, table))}
    for name, attrs in described.items():
        if name in arrays:
            rasters[name] = variable(name, arrays[name].read, np.float32, attrs)
    tables = {
        "class_pixels": (dim, labelling.pixels),
        "class_area": (dim, *class_areas(grid, labelling.weighted)),
    }
    scalars = {key: coord for key, coord in raster.slice_coords.items() if not coord.dims}
    names = {"class_name": (dim, np.array(legend.names, object))}
    return xr.Dataset(rasters | tables, scalars | coords | names, legend_attrs)
