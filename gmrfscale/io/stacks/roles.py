"""What the name of a file or a variable says it is: a band, a cloud mask or a quality band."""

import re

_BAND = re.compile(
    r"((sr|st|toa)_)?(b|band_?)\d{1,2}a?|coastal|blue|green|red|rededge\d?|nir\d*|swir\d*|thermal"
    r"|ndvi|evi2?|ndwi|ndmi|nbr|vv|vh|hh|hv",
    re.IGNORECASE,
)
# Masks whose meaning is certain, and the preset that reads each.
_CLOUD_MASKS = {
    "scl": "sentinel2-scl",
    "qa_pixel": "landsat-qa-pixel",
    "cmask": "cbers-cmask",
    "cloud_?mask|clm": None,
}
_QUALITY = (
    r"\w*mask|msk|b?qa\d*|qc|quality|flags?|reliability|clouds?|cldprb|snwprb|aot|wvp|tci|pvi"
    r"|visual|thumb(nail)?|browse|preview|[sv][az]a|zenith|azimuth|angle?|view_time|day_of_the_year"
    r"|clearob|totalob|provenance|udm2?|st_(atran|cdist|drad|emis|emsd|trad|urad)|atmos_opacity"
)
_STATISTICS = r"err(or)?|uncertainty|std(ev|dev)?|sd|variance|count|nobs|weights?"
_TM_BANDS = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 6: "thermal", 7: "swir2"}
_OLI_BANDS = {1: "coastal", 2: "blue", 3: "green", 4: "red", 5: "nir", 6: "swir1", 7: "swir2"}
_OLI_BANDS |= {10: "thermal"}


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name)


def _find(pattern: str, name: str) -> str | None:
    match = re.search(rf"(?<![^_])({pattern})(?![^_])", "_".join(words(name)), re.IGNORECASE)
    return match and match[1]


def holds(name: str, part: str) -> bool:
    """Return whether the words of `part` stand together in `name`, in any case."""
    return bool(words(part)) and _find("_".join(words(part)), name) is not None


def is_band(name: str) -> bool:
    """Return whether this is a usual name of a spectral band or an index."""
    return _BAND.fullmatch(name) is not None


def cloud_mask(name: str) -> tuple[str, str | None] | None:
    """Return the part of a name that marks a product's cloud mask, and the preset that reads it."""
    masks = _CLOUD_MASKS | ({"fmask": "hls-fmask"} if holds(name, "hls") else {})
    return next(((part, masks[key]) for key in masks if (part := _find(key, name))), None)


def quality_band(name: str, *, statistics: bool = False) -> str | None:
    """Return the part of a name that marks a mask, a quality band or a preview, if there is one."""
    pattern = _QUALITY.replace(r"\w*", r"[^\W_]*") + f"|{_STATISTICS}" * statistics
    return known[0] if (known := cloud_mask(name)) else _find(pattern, name)


def common_landsat_names(names: list[str]) -> list[str]:
    """Name the bands by colour if Landsat 4 to 7 are mixed with 8 and 9, whose numbers differ."""
    sensors = [re.search(r"(?<![A-Z])L[COTE]0?([4-9])", name) for name in names]
    if not all(sensors) or len({sensor[1] < "8" for sensor in sensors if sensor}) == 1:
        return names

    def renamed(name: str, colours: dict[int, str]) -> str:
        return re.sub(r"(?:S[RT]_)?B(\d\d?)$", lambda m: colours.get(int(m[1]), m[0]), name)

    return [
        renamed(name, _TM_BANDS if sensor and sensor[1] < "8" else _OLI_BANDS)
        for name, sensor in zip(names, sensors, strict=True)
    ]
