"""GDAL's ways of naming a raster, translated: ``/vsi`` paths and subdatasets."""

import os
import re
from typing import NamedTuple

from gmrfscale.errors import InputError

_STORES = {"s3": "s3://", "gs": "gs://", "az": "az://", "adls": "abfs://", "curl": ""}
_ARCHIVE = r"\{(.*)\}/?(.*)|(.*?\.(?:zip|tar|tgz|tar\.gz))(?:/(.*)|$)"
_FILE = r"(?:[A-Za-z]:(?=[\\/])|[^:]*://(?:[^/:]*:\d+)?)?[^:]*?\.\w+"
_DRIVERS = "NETCDF|HDF5|ZARR|GPKG|GTIFF_DIR|HDF4_EOS|HDF4_SDS|NITF_IM|SENTINEL2_L1C|SENTINEL2_L2A"


class Subdataset(NamedTuple):
    """A file, and either a CF `variable` in it or GDAL's name with ``{}`` for the file."""

    file: str
    variable: str | None = None
    template: str | None = None


def as_url(path: str) -> str:
    """Return the fsspec URL for a ``/vsi`` path or rasterio's ``zip://archive!file``."""
    if match := re.fullmatch(r"(zip|tar)(?:\+(\w+))?://(.*)!/?(.*)", path):
        kind, scheme, archive, member = match.groups()
        return f"{kind}://{member}::{scheme + '://' if scheme else ''}{archive}"
    if not (match := re.match(r"/vsi([a-z3]+?)(?:_streaming)?/(.*)", path)) or os.path.exists(path):
        return path
    kind, rest = match.groups()
    if kind in _STORES:
        return _STORES[kind] + rest
    rest = f"/{rest}" if rest.startswith("vsi") else rest
    if kind in ("zip", "tar") and (parts := re.fullmatch(_ARCHIVE, rest, re.IGNORECASE)):
        return f"{kind}://{parts[2] or parts[4] or ''}::{as_url(parts[1] or parts[3])}"
    raise InputError(f"Paths in /vsi{kind}/ cannot be used here. Give a file's path or its URL.")


def split_subdataset(name: str) -> Subdataset:
    """Split a name such as ``NETCDF:"sst.nc":sst``. A plain path comes back as the file."""
    if name.startswith("/vsigzip/"):
        return Subdataset(name.removeprefix("/vsigzip/"), template="/vsigzip/{}")
    if not re.match(f"({_DRIVERS}):(?!//)", name, re.IGNORECASE) or os.path.exists(name):
        return Subdataset(name)
    match = re.search(r'"(.*?)"', name) or re.search(f"(?<=:)({_FILE})(?=:|$)", name)
    if match is None:
        return Subdataset(name)
    if name.partition(":")[0].upper() in ("NETCDF", "HDF5", "ZARR"):
        return Subdataset(match[1], name[match.end() :].strip(':/"') or None)
    return Subdataset(match[1], template=f"{name[: match.start(1)]}{{}}{name[match.end(1) :]}")
