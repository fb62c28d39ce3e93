"""Opening Zarr: local, on a server with no listings, in an archive, or as a bare array."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from gmrfscale.errors import InputError
from gmrfscale.io.paths import Location

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_GROUPS = {2: {".zgroup": {"zarr_format": 2}}}
_GROUPS[3] = {"zarr.json": {"zarr_format": 3, "node_type": "group"}}  # type: ignore[dict-item]


def is_zarr(location: Location) -> bool:
    return any((location / marker).exists() for marker in ZARR_MARKERS)


class _Group(Store):
    """A read-only group of these `members`, or of all in the folder. `documents` hide its own."""

    supports_writes = supports_deletes = supports_partial_writes = False  # type: ignore[assignment]
    supports_listing = True

    def __init__(
        self,
        root: Location,
        members: Mapping[str, Location] | None = None,
        documents: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(read_only=True)
        self.root, self.members, self.documents = root, members, dict(documents or {})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Group) and vars(other) == vars(self)

    def _read(self, key: str, span: ByteRequest | None) -> bytes | None:
        if key in self.documents:
            return json.dumps(self.documents[key]).encode()
        name, _, rest = key.partition("/")
        if self.members is not None and name not in self.members:
            return None
        place = self.root / key if self.members is None else self.members[name] / rest
        try:
            if span is None:
                return place.read()
            if isinstance(span, RangeByteRequest):
                return place.read(span.start, span.end)
            size = place.size()
            start = span.offset if isinstance(span, OffsetByteRequest) else size - span.suffix
            return place.read(max(start, 0), size)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key, None) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        listed = [] if self.members else await asyncio.to_thread((self.root / prefix).names)
        for name in self.members or listed:
            yield name

    def _refuse(self, *args: Any, **options: Any) -> Any:
        raise NotImplementedError("The store is only for reading arrays by name.")

    set = delete = set_partial_values = list = list_prefix = _refuse


def _document(place: Location) -> dict[str, Any] | None:
    return json.loads(place.read()) if place.exists() else None


def _array_documents(place: Location) -> tuple[dict[str, Any], list[str], dict[str, Any]] | None:
    """Return an array's metadata files, dimensions and attributes, or None if it is no array."""
    if (array := _document(place / "zarr.json")) and array["node_type"] == "array":
        files, attrs = {"zarr.json": array}, array.get("attributes", {})
        holder, key = array, "dimension_names"
    elif array := _document(place / ".zarray"):
        holder = attrs = _document(place / ".zattrs") or {}
        files, key = {".zarray": array, ".zattrs": attrs}, "_ARRAY_DIMENSIONS"
    else:
        return None
    count = len(array["shape"])
    if not holder.get(key) or None in holder[key]:
        leading = ["band"] if count == 3 else [f"dim_{n}" for n in range(count - 2)]
        holder[key] = [*leading, "y", "x"][-count:] if count else []
    return files, holder[key], attrs


def _one_array(place: Location, name: str, group: Location | None) -> xr.Dataset:
    """Open an array, with the coordinates that it names in its `group`, listing nothing."""
    documents: dict[str, Any] = {}
    members, waiting, seen = {}, [name], set()
    while waiting:
        seen.add(member := waiting.pop())
        home = place if member == name else group and group / member
        if home is None or (described := _array_documents(home)) is None:
            continue
        files, dims, attrs = described
        members[member] = home
        documents |= {f"{member}/{file}": content for file, content in files.items()}
        named = " ".join(str(attrs.get(k, "")) for k in ("coordinates", "grid_mapping", "bounds"))
        wanted = {*dims, *re.findall(r"[^\s:/]+", named), "spatial_ref", "crs"}
        waiting += sorted(wanted - seen - set(waiting))
    version = 3 if f"{name}/zarr.json" in documents else 2
    own = {} if group is None else {k: _document(group / k) for k in (".zattrs", "zarr.json")}
    documents |= _GROUPS[version] | {key: content for key, content in own.items() if content}
    documents.get("zarr.json", {}).pop("consolidated_metadata", None)
    return _open(_Group(place, members, documents), False, version)


def _open(store: Any, consolidated: bool, version: int | None = None) -> xr.Dataset:
    options = {"consolidated": consolidated, "zarr_format": version}
    return xr.open_dataset(store, engine="zarr", decode_cf=False, cache=False, **options)  # type: ignore[arg-type]


def open_zarr(location: Location, variable: str | None) -> xr.Dataset:
    """Return a group or an array as a Dataset, lazy and undecoded, with at least `variable`."""
    if _array_documents(location) is not None:
        grouped = location.path != location.parent.path and is_zarr(location.parent)
        name = location.name if grouped else location.name.partition(".")[0] or "value"
        return _one_array(location, name, location.parent if grouped else None)
    root = _document(location / "zarr.json") or {}
    consolidated = (location / ".zmetadata").exists()
    if location.local:
        return _open(location.path, consolidated)
    if consolidated or root.get("consolidated_metadata"):
        return _open(_Group(location), True, 3 if root else 2)
    if variable and _array_documents(location / variable) is not None:
        return _one_array(location / variable, variable, location)
    if not location.names():
        raise InputError(
            f"{location} has no consolidated metadata, and its server lists no files. "
            "Name the array with --variable."
        )
    return _open(_Group(location), False, 3 if root else 2)


def fill_value(location: Location, variable: str) -> Any:
    """Return what a Zarr 3 array's unwritten chunks read as, which older xarrays do not pass on."""
    for place in (location / variable, location):
        if "fill_value" in (described := _document(place / "zarr.json") or {}):
            return described["fill_value"]
    return None
