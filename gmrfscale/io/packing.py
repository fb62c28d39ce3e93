"""How physical values are stored: the type, the scale and offset, and the codes for missing."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError

# The key in `encoding` under which a decoded array remembers its source's packing. Under xarray's
# own keys, a plain `to_netcdf` of a result would pack it, without clipping.
SOURCE_PACKING = "gmrfscale_packing"
_CODE_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
_SCALE_ATTRS = ("scale_factor", "add_offset", "scales", "offsets")
PACKING_ATTRS = (*_CODE_ATTRS, *_RANGE_ATTRS, *_SCALE_ATTRS, "_Unsigned")
_MODIS_DIVISOR = 10_000
# How many values at each end of an integer type may be kept as codes.
_CODES = 2


@dataclass(frozen=True)
class Reading:
    """What the user puts in place of a file's own codes for missing, and its scale and offset."""

    nodata: float | Sequence[float] | None = None
    scale: tuple[float, float] | Literal["metadata"] | None = None


AS_TAGGED = Reading()


@dataclass(frozen=True)
class Packing:
    """physical = stored * scale + offset, with one scale and offset, or one for each band.

    Stored values among `codes` or outside `valid` are missing. `single` says that the scale is a
    32-bit number, so that the physical values are too. `stated` is a physical range that describes
    the values and masks none. A `trusted` raster is not searched for untagged codes.
    """

    dtype: np.dtype
    codes: tuple[float, ...] = ()
    scale: tuple[float, ...] = (1.0,)
    offset: tuple[float, ...] = (0.0,)
    valid: tuple[float, float] = (-np.inf, np.inf)
    single: bool = False
    stated: tuple[float, float] | None = None
    trusted: bool = False

    @property
    def scaled(self) -> bool:
        return set(self.scale) != {1} or set(self.offset) != {0}

    @property
    def per_band(self) -> bool:
        return len(set(self.scale)) > 1 or len(set(self.offset)) > 1

    @property
    def physical_dtype(self) -> np.dtype:
        wide = self.dtype.itemsize > (4 if self.dtype.kind == "f" else 2)
        return np.dtype(np.float64 if wide or (self.scaled and not self.single) else np.float32)

    @property
    def physical_range(self) -> tuple[float, float]:
        """`valid` in physical units, wide enough for every band."""
        if self.stated is not None:
            return self.stated
        ends = np.multiply.outer(self.valid, self.scale) + np.asarray(self.offset)
        return float(ends.min()), float(ends.max())

    @property
    def limits(self) -> tuple[float, float]:
        """`physical_range` without the ends that are only those of the type, or nearly so."""
        if self.stated is not None or self.dtype.kind == "b":
            return self.physical_range
        (low, high), least, most = self.valid, -1e30, 1e30
        if self.dtype.kind != "f":
            least, most = np.iinfo(self.dtype).min + _CODES, np.iinfo(self.dtype).max - _CODES
        # An unsigned type begins where many quantities do, so its upper end decides.
        typed = low <= least and (self.dtype.kind != "u" or most <= high < np.inf)
        valid = -np.inf if typed else low, np.inf if high >= most else high
        # Bands that are scaled differently have no range in common.
        return (-np.inf, np.inf) if self.per_band else replace(self, valid=valid).physical_range

    def decode(self, stored: np.ndarray, scale: Any, offset: Any) -> np.ndarray:
        """Return physical values, NaN where missing. Clean floats come back as they are."""
        missing = np.isinf(stored) if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
        if isinstance(stored, np.ma.MaskedArray):
            missing, stored = np.ma.filled(missing, True) | np.ma.getmaskarray(stored), stored.data
        if stored.dtype.kind == "i" and self.dtype.kind == "u":
            stored = stored.astype(self.dtype)
        for code in self.codes:
            missing |= _matches(stored, code)
        if self.valid != (-np.inf, np.inf):
            missing |= (stored < self.valid[0]) | (stored > self.valid[1])
        gaps = missing.any()
        values = stored.astype(self.physical_dtype, copy=bool(gaps or self.scaled))
        if gaps:
            np.copyto(values, np.nan, where=missing)
        if self.scaled:
            values *= np.asarray(scale, values.dtype)
            values += np.asarray(offset, values.dtype)
        return values

    def encode(self, values: np.ndarray, scale: Any, offset: Any) -> np.ndarray:
        """Return stored values, clipped to the type. Only NaN becomes the first code."""
        exact = (values.astype(np.float64) - offset) / scale
        missing = np.isnan(exact)
        whole = self.dtype.kind != "f"
        limits: Any = np.iinfo(self.dtype) if whole else np.finfo(self.dtype)
        low, high = max(float(limits.min), self.valid[0]), min(float(limits.max), self.valid[1])
        if whole and high > 2**53:
            high = np.nextafter(high, 0)  # The largest 64-bit integers round up as floats.
        clipped = np.clip(np.where(missing, low, exact), low, high)
        stored = (np.rint(clipped) if whole else clipped).astype(self.dtype)
        for code in self.codes[:1]:
            hit = stored == code
            upward = (code <= low) | ((exact[hit] >= code) & (code < high))
            if whole:
                stored[hit] = np.where(upward, int(code) + 1, int(code) - 1)
            else:
                ends = np.where(upward, limits.max, limits.min).astype(self.dtype)
                stored[hit] = np.nextafter(stored[hit], ends)
        if self.codes or not whole:
            stored[missing] = self.codes[0] if self.codes else np.nan
        return stored


def _matches(stored: np.ndarray, code: float) -> np.ndarray:
    if stored.dtype.kind != "f":
        return stored == code
    if 1e19 <= abs(code) <= 3.39e38 and stored.dtype.itemsize > 2:
        # Such a code was often rounded to single precision on its way into the file.
        return np.abs(stored / stored.dtype.type(code) - 1) < 1e-6
    if 3.39e38 < abs(code) < 3.41e38:
        # The end of the 32-bit range is written with any number of digits.
        return stored <= -3.39e38 if code < 0 else stored >= 3.39e38
    with np.errstate(over="ignore"):
        return stored == stored.dtype.type(code)


def _numbers(attrs: Mapping[Any, Any], *keys: str) -> list[Any]:
    found: list[Any] = []
    for value in (value for key in keys for value in np.ravel(attrs.get(key, [])).tolist()):
        with suppress(TypeError, ValueError):
            found.append(value if isinstance(value, int) else float(value))
    return found


def read_packing(attrs: Mapping[Any, Any], dtype: Any) -> Packing:
    """Return the packing that CF or rioxarray attributes describe."""
    dtype = np.dtype(dtype).newbyteorder("=")
    codes = _numbers(attrs, *_CODE_ATTRS)
    valid = _numbers(attrs, "valid_range")
    if len(valid) != 2:
        valid = [*_numbers(attrs, "valid_min"), -np.inf][:1]
        valid += [*_numbers(attrs, "valid_max"), np.inf][:1]
    if dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        dtype, span = np.dtype(f"u{dtype.itemsize}"), 256**dtype.itemsize
        codes, valid = ([n + span if n < 0 else n for n in ns] for ns in (codes, valid))
    scale = _numbers(attrs, "scales") or _numbers(attrs, "scale_factor") or [1.0]
    offset = _numbers(attrs, "offsets") or _numbers(attrs, "add_offset") or [0.0]
    if 0 in scale or not np.isfinite(scale + offset).all():
        raise InputError(f"The scale {scale} and offset {offset} are unusable. Correct the tags.")
    single = getattr(attrs.get("scale_factor", attrs.get("add_offset")), "dtype", "") == "float32"
    ranges = [np.asarray(attrs[key]).dtype.kind for key in _RANGE_ATTRS if key in attrs]
    packing = Packing(dtype, (), tuple(scale), tuple(offset), single=single)
    # CF puts the range in stored units. On packed integers a fractional one, or one such as -1 to
    # 1, is physical instead, and is a description rather than a mask.
    if valid[0] < valid[1]:
        physical = packing.scaled and dtype.kind != "f" and ("f" in ranges or np.ptp(valid) <= 2)
        ends = (valid[0], valid[1])
        packing = replace(packing, stated=ends) if physical else replace(packing, valid=ends)
    return replace(packing, codes=tuple(dict.fromkeys(c for c in codes if holds(dtype, c))))


def holds(dtype: np.dtype, code: float) -> bool:
    """Return whether a missing-value code can occur in an array of this type."""
    if dtype.kind == "f" or not np.isfinite(code):
        return dtype.kind == "f"
    return (
        dtype.kind != "b"
        and code == int(code)
        and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max
    )


def _divides(packing: Packing) -> bool:
    tagged = set(packing.scale) == {_MODIS_DIVISOR} and set(packing.offset) == {0}
    return tagged and packing.dtype.kind in "iu" and packing.dtype.itemsize == 2


def override(packing: Packing, reading: Reading) -> Packing:
    """Return a file's packing as it is to be applied: with the user's codes and scale, if any."""
    if isinstance(reading.scale, tuple):
        packing = replace(packing, scale=reading.scale[:1], offset=reading.scale[1:], single=False)
    elif _divides(packing):
        warnings.warn(
            "The scale of 10000 is taken as a divisor, as it is in MODIS products. To multiply by "
            "it, pass --scale 10000 (in Python, open_raster(path, scale=10000)).",
            GmrfWarning,
            stacklevel=2,
        )
        packing = replace(packing, scale=(1 / _MODIS_DIVISOR,))
    if reading.nodata is None:
        return packing
    codes = np.ravel(reading.nodata).tolist()
    for code in codes:
        if not np.isnan(code) and not holds(packing.dtype, code):
            raise InputError(
                f"nodata is {code:g}, which a raster of type {packing.dtype} cannot hold. "
                "Give the value as it is stored, before any scale and offset."
            )
    held = tuple(code for code in codes if holds(packing.dtype, code))
    return replace(packing, codes=held, trusted=bool(np.isnan(codes).any()))


def band_factors(packing: Packing, array: xr.DataArray, dim: Any) -> tuple[Any, Any]:
    """Return the scale and the offset, shaped to broadcast against the array."""
    if not packing.per_band:
        return packing.scale[0], packing.offset[0]
    scale, offset = np.broadcast_arrays(packing.scale, packing.offset)
    numbers = np.arange(1, array.sizes.get(dim, 0) + 1)
    if "band" in array.coords and array["band"].dtype.kind in "iu":
        numbers = array["band"].values  # Bands keep their numbers when some are selected.
    elif len(numbers) != len(scale):
        numbers = np.zeros(1, int)
    if numbers.min() < 1 or numbers.max() > len(scale):
        raise InputError(
            f"The raster has {len(scale)} scales and offsets, and nothing says which belongs to "
            "which band. Keep the band coordinate, or open the file with gmrfscale.open_raster."
        )
    shape = [-1 if other == dim else 1 for other in array.dims]
    return scale[numbers - 1].reshape(shape), offset[numbers - 1].reshape(shape)


def blockwise(function: Any, values: Any, factors: tuple[Any, Any], dtype: np.dtype) -> Any:
    """Apply `Packing.decode` or `Packing.encode` to a NumPy or Dask array."""
    if isinstance(values, np.ndarray):
        return function(values, *factors)
    import dask.array

    def chunked(factor: Any) -> Any:
        if np.ndim(factor) == 0:
            return factor
        chunks = [1 if n == 1 else c for n, c in zip(factor.shape, values.chunks, strict=True)]
        return dask.array.from_array(factor, chunks=tuple(chunks))

    meta = np.empty((0,) * values.ndim, dtype)
    return dask.array.map_blocks(function, values, *map(chunked, factors), dtype=dtype, meta=meta)


def decode(array: xr.DataArray, reading: Reading = AS_TAGGED) -> xr.DataArray:
    """Return the array in physical units with NaN where missing, however it was opened.

    By the convention of xarray and rioxarray, packing in `attrs` is still to be applied, and
    packing in `encoding` has been.
    """
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"A raster must hold real numbers, not {array.dtype}. "
            "Convert it first; for complex data, take the amplitude."
        )
    applied = {key: array.encoding[key] for key in PACKING_ATTRS if key in array.encoding}
    stored_dtype = array.encoding.get("rasterio_dtype", array.encoding.get("dtype", array.dtype))
    source = read_packing({**array.attrs, **applied}, stored_dtype)
    pending = read_packing(array.attrs, array.dtype)
    if {"scale_factor", "add_offset"} & set(applied):
        pending = _after_scaling(pending, source)
        if _divides(source):
            warnings.warn(
                "The array has been multiplied by its scale of 10000, which in MODIS products is a "
                "divisor. If it is one here, open the file with gmrfscale.open_raster.",
                GmrfWarning,
                stacklevel=2,
            )
    if pending.scaled and array.dtype.kind == "f" and not array.encoding and not reading.scale:
        # Arithmetic drops the encoding and keeps the attributes, so this may be a second scaling.
        warnings.warn(
            "The array holds floats but still has scale and offset attributes, which are applied "
            "now. If it is in physical units already, delete them from its attrs.",
            GmrfWarning,
            stacklevel=2,
        )
    pending = override(pending, reading)
    if reading.scale or not applied.keys() & {"scale_factor", "add_offset"}:
        source = replace(source, scale=pending.scale, offset=pending.offset)
    source = array.encoding.get(SOURCE_PACKING, source)
    if reading.nodata is not None:
        codes = tuple(code for code in pending.codes if holds(source.dtype, code))
        source = replace(source, codes=codes or source.codes, trusted=pending.trusted)
    factors = band_factors(pending, array, "band" if "band" in array.dims else array.dims[0])
    result = array.copy(
        deep=False, data=blockwise(pending.decode, array.data, factors, pending.physical_dtype)
    )
    result.attrs = {key: value for key, value in array.attrs.items() if key not in PACKING_ATTRS}
    kept = {key: array.encoding[key] for key in ("grid_mapping", "source") if key in array.encoding}
    result.encoding = {**kept, SOURCE_PACKING: source}
    return result


def _after_scaling(pending: Packing, source: Packing) -> Packing:
    """Return what remains to be done to values that another reader has scaled."""
    margin = 0.5 if source.dtype.kind != "f" else 0
    ends = np.array([source.valid[0] - margin, source.valid[1] + margin])
    low, high = sorted(ends * source.scale[0] + source.offset[0])
    return replace(pending, scale=(1.0,), offset=(0.0,), valid=(low, high))
