"""Writing NetCDF-4, block by block."""

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from gmrfscale.engine.job import Job
from gmrfscale.io.blocks import Blocks
from gmrfscale.io.product import OutputVariable, Product


def _create(
    file: netCDF4.Dataset, product: Product, field: OutputVariable, chunk: tuple[int, ...]
) -> netCDF4.Variable:
    for dim, length in zip(field.dims, field.values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    variable = file.createVariable(
        field.name,
        np.int8 if field.values.dtype == bool else field.values.dtype.newbyteorder("="),
        field.dims,
        compression="zlib",
        complevel=1,
        chunksizes=(1,) * (field.values.ndim - 2) + chunk,
        fill_value=False if field.fill is None else field.fill,
        chunk_cache=1 << 20,
    )
    variable.setncatts(product.cf_attrs(field))
    variable.set_auto_maskandscale(False)
    return variable


def write_netcdf(product: Product, path: str, job: Job) -> list[str]:
    """Write the product as a local file, and return a list of that one path."""
    product.frame.to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        if "coordinates" in file.ncattrs():
            file.delncattr("coordinates")  # The rasters name them instead.
        for field in product.fields:
            blocks = Blocks(field.values, job, field.name)
            variable = _create(file, product, field, blocks.chunk)
            for block in blocks.reporting(job, field.name):
                values = block.compute()
                with NETCDF4_PYTHON_LOCK:
                    variable[block.region] = values
    return [path]
