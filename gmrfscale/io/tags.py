"""Packing and flags that GDAL's metadata hold as text, in the spellings that producers use."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from gmrfscale.errors import GmrfWarning

_SPELLINGS = {
    "valid_range": ("validrange", "validvaluerange", "validdatarange"),
    "valid_min": ("validmin", "validminimum", "validrangemin"),
    "valid_max": ("validmax", "validmaximum", "validrangemax"),
    "scale_factor": ("scalefactor", "scalingfactor", "scale"),
    "add_offset": ("addoffset", "offset"),
    "_FillValue": ("fillvalue",),
    "missing_value": ("missingvalue",),
}
_BARE = ("scale", "offset")
_CF_NAMES = {spelling: name for name, each in _SPELLINGS.items() for spelling in each}
# A hyphen straight after a digit parts two numbers, as in "0-100".
_NUMBER = re.compile(r"(?:(?<![\d.])[+-])?(?:\d+(?:\.(?!\.)\d*)?|(?<!\.)\.\d+)(?:[eE][+-]?\d+)?")
_FILLERS = re.compile(r"to|[fdsbul]|[\s,;:.\[\](){}-]", re.IGNORECASE)


def cf_name(tag: Any) -> str | None:
    """Return the CF attribute of packing that a tag spells, or None."""
    return _CF_NAMES.get(re.sub(r"[\W_]", "", str(tag).lower()))


def _numbers(value: Any) -> np.ndarray:
    if not isinstance(value, str):
        return np.ravel(value)
    text = value.replace("\N{MINUS SIGN}", "-")
    if _FILLERS.sub("", _NUMBER.sub("", text)):
        return np.array([])
    numbers = np.array(_NUMBER.findall(text), float)
    whole = (numbers == np.rint(numbers)).all() and (np.abs(numbers) < 2**53).all()
    return numbers.astype(int) if whole else numbers


def packing_tags(tags: Mapping[Any, Any], variable: str | None = None) -> dict[str, np.ndarray]:
    """Return the tags that describe packing, as numbers under their CF names.

    A copy of a NetCDF `variable` has its attributes as ``variable#name``.
    """
    own = {str(key).removeprefix(f"{variable}#"): value for key, value in tags.items()}
    bare = {key.lower(): _numbers(own.pop(key)) for key in list(own) if key.lower() in _BARE}
    # Alone, "scale" may be that of a map.
    if bare.get("scale", np.array([])).size == 1 and 0 < bare["scale"][0] < 1:
        own = bare | own
    found = {name: _numbers(value) for key, value in own.items() if (name := cf_name(key))}
    return {name: numbers for name, numbers in found.items() if numbers.size}


def band_attrs(dataset: Any, band: int, shared: Mapping[str, str]) -> dict[str, Any]:
    """Return the CF packing of a band of a rasterio dataset, whose own tags are `shared`."""
    tags = dataset.tags(band)
    own, common = packing_tags(tags), packing_tags(shared, tags.get("NETCDF_VARNAME"))
    factors = {"scale_factor": dataset.scales[band - 1], "add_offset": dataset.offsets[band - 1]}
    for name in factors.keys() & common.keys():
        common[name] = common[name][[band - 1 if common[name].size == dataset.count else 0]]
    if list(factors.values()) != [1, 0]:
        own |= {name: np.array([factor]) for name, factor in factors.items()}
    elif "float" in dataset.dtypes[band - 1] and "scale_factor" not in own:
        scale, offset = common.pop("scale_factor", [1])[0], common.pop("add_offset", [0])[0]
        if (scale, offset) != (1, 0):
            # Tools that unpack a file copy its tags, so these may have been applied already.
            common = {}
            warnings.warn(
                f"The file holds floats, so its tag of a scale of {scale:g} is taken as applied "
                f"already. If it is not, pass --scale {scale:g},{offset:g}.",
                GmrfWarning,
                stacklevel=2,
            )
    code = dataset.nodatavals[band - 1]
    return common | own | ({} if code is None else {"_FillValue": code})


def parsed_flags(attrs: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """Return the lists of CF flags that are held as text."""
    texts = {k: attrs[k] for k in ("flag_values", "flag_masks") if isinstance(attrs.get(k), str)}
    flags = {key: _numbers(text) for key, text in texts.items()}
    return {key: codes for key, codes in flags.items() if codes.size and codes.dtype.kind == "i"}
