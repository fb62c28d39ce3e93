"""Writing Zarr: the workers encode and store the chunks, and the metadata follows."""

import warnings
from dataclasses import dataclass, replace
from itertools import product as combinations
from typing import Any

import dask.array
import numcodecs
import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from gmrfscale.engine.executors import LocalScheduler
from gmrfscale.engine.job import Job
from gmrfscale.engine.sharing import unshared
from gmrfscale.io.blocks import Block, Blocks
from gmrfscale.io.paths import Location, writing
from gmrfscale.io.product import OutputVariable, Product
from gmrfscale.io.publish import PendingOutput

_COMPRESSION: dict[str, Any] = {"cname": "lz4", "clevel": 5}


def _key(name: str, index: tuple[int, ...], zarr_format: int) -> str:
    parts = list(map(str, index))
    return f"{name}/{'.'.join(parts)}" if zarr_format == 2 else "/".join([name, "c", *parts])


@dataclass(frozen=True)
class _ChunkWriter:
    """Stores a block's chunks directly: opening the array in every task would cost more."""

    store: Location
    name: str
    chunk: tuple[int, ...]
    zarr_format: int

    def __call__(self, block: Block) -> None:
        values = block.compute()
        codec = numcodecs.Blosc(**_COMPRESSION, shuffle=numcodecs.Blosc.SHUFFLE)
        steps = (range(0, n, size) for n, size in zip(values.shape, self.chunk, strict=True))
        for corner in combinations(*steps):
            places = list(zip(corner, self.chunk, block.region, strict=True))
            part = values[tuple(slice(start, start + size) for start, size, _ in places)]
            if part.shape != self.chunk:
                part = np.pad(
                    part, [(0, c - n) for c, n in zip(self.chunk, part.shape, strict=True)]
                )
            data = codec.encode(np.ascontiguousarray(part, _stored_dtype(part.dtype)))
            index = tuple((span.start + start) // size for start, size, span in places)
            with writing(self.store):
                (self.store / _key(self.name, index, self.zarr_format)).write(data)


def _stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int8) if dtype == np.bool_ else dtype.newbyteorder("<")


def _template(
    product: Product, field: OutputVariable, chunk: tuple[int, ...], zarr_format: int
) -> xr.Variable:
    attrs, dtype = product.cf_attrs(field), _stored_dtype(field.values.dtype)
    if product.grid.crs is not None and not field.auxiliary:
        attrs["_CRS"] = {"wkt": product.grid.crs.to_wkt()}  # Where GDAL looks.
    fill = None if field.fill is None else dtype.type(field.fill)
    encoding: dict[str, Any] = {"chunks": chunk, "_FillValue": fill}
    if zarr_format == 2:
        encoding["compressors"] = [numcodecs.Blosc(**_COMPRESSION, shuffle=numcodecs.Blosc.SHUFFLE)]
    else:
        encoding["compressors"] = [BloscCodec(**_COMPRESSION, shuffle="shuffle")]
        if fill is not None:
            encoding["fill_value"] = fill  # What a lost chunk reads as; by default zero.
    empty = dask.array.empty(field.values.shape, chunks=-1, dtype=dtype)
    return xr.Variable(field.dims, empty, attrs, encoding)


def _metadata(
    product: Product, chunks: dict[str, tuple[int, ...]], zarr_format: int
) -> dict[str, bytes]:
    """Return every object of the store but the rasters' chunks, as xarray would write them."""
    dataset = product.frame.assign(
        {f.name: _template(product, f, chunks[f.name], zarr_format) for f in product.fields}
    )
    for name, variable in product.frame.variables.items():
        if variable.dtype.kind in "UT" and zarr_format == 3:
            dataset[name] = variable.astype(object)  # Version 3 has no text of fixed length.
    objects: dict[str, Any] = {}
    with warnings.catch_warnings():
        # Readers that do not know consolidated metadata ignore it, and xarray warns without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", "The (codec `vlen-utf8`|dtype `String)")  # Zarr 3.0.
        store: Any = MemoryStore(objects)
        dataset.to_zarr(store, mode="w", compute=False, zarr_format=zarr_format, consolidated=True)
    return {key: buffer.to_bytes() for key, buffer in objects.items()}


def write_zarr(
    product: Product, staging: PendingOutput, job: Job, zarr_format: int
) -> tuple[list[str], dict[str, bytes]]:
    """Write the product's chunks into the staging folder. Return their keys, and the metadata."""
    blocks = {field.name: Blocks(field.values, job, field.name) for field in product.fields}
    chunks = {f.name: (1,) * (f.values.ndim - 2) + blocks[f.name].chunk for f in product.fields}
    metadata = _metadata(product, chunks, zarr_format)
    keys, here = [], unshared(job.executor, staging.folder.url) is not None
    for field in product.fields:
        writer = _ChunkWriter(staging.new, field.name, chunks[field.name], zarr_format)
        scope = job.scope(staging.attempt)
        # Where the workers cannot see the output, this process writes it.
        scope = replace(scope, executor=LocalScheduler()) if here else scope
        scope.map(field.name, writer, blocks[field.name], batch=4)
        counts = (-(-n // size) for n, size in zip(field.values.shape, writer.chunk, strict=True))
        keys += [_key(field.name, index, zarr_format) for index in np.ndindex(*counts)]
    with writing(staging.new):
        staging.verify(keys)
    return keys, metadata
