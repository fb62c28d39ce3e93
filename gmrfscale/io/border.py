"""Spotting a border of missing data that no tag declares."""

import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from gmrfscale.engine.sharing import compute_in_reach
from gmrfscale.errors import GmrfWarning
from gmrfscale.io.packing import Packing

_SUSPECTS = (0, -9999, -999, -32768, -32767, 65535, float(np.finfo(np.float32).min))
_WINDOW = 256
_LEAST_SHARE = 0.03
_LEAST_PIXELS = 50


def _sample(values: Any) -> np.ndarray:
    """Return a mosaic of the corners, the middles of the edges and the centre of a few slices."""

    def spans(length: int) -> list[slice]:
        if length <= 3 * _WINDOW:
            return [slice(None)]
        starts = (0, (length - _WINDOW) // 2, length - _WINDOW)
        return [slice(start, start + _WINDOW) for start in starts]

    rows, columns = map(spans, values.shape[1:])
    parts = iter(compute_in_reach(*(values[:3, r, c] for r in rows for c in columns)))
    return np.block([[next(parts) for _ in columns] for _ in rows])


def warn_of_border(values: Any, packing: Packing) -> None:
    """Warn if a usual nodata code covers much of (slices, rows, columns), from its edge inwards."""
    sample = _sample(values)
    scale, offset = (
        np.resize(f, len(sample))[:, None, None] for f in (packing.scale, packing.offset)
    )
    for code in _SUSPECTS:
        if code == 0 and packing.codes:
            continue  # Whoever chose a nodata value meant zero as a measurement.
        equal = np.isclose(sample, code * scale + offset, rtol=1e-6, atol=0).all(axis=0)
        if equal.sum() < _LEAST_PIXELS:
            continue
        rest = sample[:, ~equal]
        if code == 0 and len(np.unique(rest[np.isfinite(rest)])) < 8:
            continue  # A mask, a class map or a constant.
        # Opening drops the scattered zeros of counts and rainfall, and keeps solid areas.
        solid = ndimage.minimum_filter(equal, size=3, mode="nearest")
        parts = ndimage.label(np.pad(solid, 1, constant_values=True))[0]
        border = ndimage.maximum_filter((parts == 1)[1:-1, 1:-1], size=3)
        if border.sum() >= max(_LEAST_PIXELS, _LEAST_SHARE * border.size):
            warnings.warn(
                f"The raster has a large border of the value {code:g}, which is not tagged as "
                f"missing. If it is missing, pass --nodata {code:g} "
                f"(in Python, open_raster(path, nodata={code:g})).",
                GmrfWarning,
                stacklevel=4,
            )
            return
