"""The scale and offset that Sentinel-2 and Landsat keep in a metadata file beside the bands."""

import os
import re
import warnings
from dataclasses import replace

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.packing import Reading
from gmrfscale.io.paths import Location

_LANDSAT = re.compile(r"(L[COTEM]0\d_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w)_(S[RT]_)?B(\d\d?)")
_SENTINEL = re.compile(r"(?:.*_)?(B\d[\dA])(?:_\d+m)?")
_SENTINEL_BANDS = [*(f"B0{n}" for n in range(1, 9)), "B8A", "B09", "B10", "B11", "B12"]
_LANDSAT_KEYS = {
    "SR_": [("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", "REFLECTANCE_{}_BAND_")],
    "ST_": [("LEVEL2_SURFACE_TEMPERATURE_PARAMETERS", "TEMPERATURE_{}_BAND_ST_B")],
    None: [
        ("LEVEL1_RADIOMETRIC_RESCALING", f"{q}_{{}}_BAND_") for q in ("REFLECTANCE", "RADIANCE")
    ],
}
_NUMBER = r"([+-]?\d+\.?\d*(?:[eE][+-]?\d+)?)"
_MOST_BYTES = 1 << 22

Factors = tuple[float, float]


def _metadata_file(file: Location) -> Location | None:
    stem, places = os.path.splitext(file.name)[0], []
    if match := _LANDSAT.fullmatch(stem):
        places = [file.parent / f"{match[1]}_MTL.{kind}" for kind in ("txt", "xml", "json")]
    elif _SENTINEL.fullmatch(stem):
        root = replace(file, path=file.parent.path.partition("/GRANULE/")[0])
        places = [root / f"MTD_MSIL{level}.xml" for level in ("2A", "1C")]
    return next((place for place in places if place.exists()), None)


def _landsat_factors(text: str, kind: str | None, band: str) -> Factors | None:
    """Read the text, XML or JSON form. Level 2 files repeat the keys for Level 1, in a group."""
    for group, key in _LANDSAT_KEYS[kind]:
        inside = re.split("LEVEL[12]_", text.partition(group)[2])[0]
        scale, offset = (
            re.search(rf"{key.format(term)}{band}[\s\"=:>]+{_NUMBER}", inside)
            for term in ("MULT", "ADD")
        )
        if scale and offset:
            return float(scale[1]), float(offset[1])
    return None


def _sentinel_factors(text: str, band: str) -> Factors | None:
    """Products from before processing baseline 4 have no offset."""
    divisor = re.search(rf"<(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE[^>]*>\s*{_NUMBER}", text)
    if not divisor or not float(divisor[1]) or band not in _SENTINEL_BANDS:
        return None
    number = _SENTINEL_BANDS.index(band)
    offset = re.search(rf"_ADD_OFFSET\s+band_id=[\"']{number}[\"']\s*>\s*{_NUMBER}", text)
    return 1 / float(divisor[1]), float(offset[1] if offset else 0) / float(divisor[1])


def _factors(file: Location) -> Factors | None:
    if (metadata := _metadata_file(file)) is None:
        return None
    text, stem = metadata.head(_MOST_BYTES).decode(errors="replace"), os.path.splitext(file.name)[0]
    if match := _LANDSAT.fullmatch(stem):
        return _landsat_factors(text, match[2], match[3])
    return _sentinel_factors(text, _SENTINEL.sub(r"\1", stem))


def calibrated(file: Location, reading: Reading) -> Reading:
    """Return the reading with the factors from the product's metadata, if it asks for them."""
    if reading.scale != "metadata":
        return reading
    if (factors := _factors(file)) is None:
        raise InputError(
            f"No scale and offset for {file} are in a Landsat _MTL file or a Sentinel-2 "
            "MTD_MSIL2A.xml beside it. Restore the product's files, or pass --scale SCALE,OFFSET."
        )
    # Both products fill with zero, which the offset would turn into a plausible value.
    return Reading(0 if reading.nodata is None else reading.nodata, factors)


def warn_if_unused(file: Location) -> None:
    if _factors(file) is not None:
        warnings.warn(
            "The product's metadata give a scale and offset that are not applied, so the values "
            "are digital numbers. For physical units pass --scale metadata (in Python, "
            'open_raster(path, scale="metadata")), and to keep the numbers, --scale 1.',
            GmrfWarning,
            stacklevel=3,
        )
