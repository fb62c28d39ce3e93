"""Quick clusters, and a small raster to run on them."""

import logging
from contextlib import contextmanager

import distributed
import numpy as np
import xarray as xr


@contextmanager
def thread_cluster(workers, **options):
    """Yield a client of workers that are threads of this process, and talk over loopback."""
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **{"memory_limit": 0} | options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def gappy(shape=(50, 70)):
    random = np.random.default_rng(0)
    values = np.where(random.random(shape) < 0.3, np.nan, random.normal(size=shape))
    return xr.DataArray(values, dims=("y", "x"), name="value")
