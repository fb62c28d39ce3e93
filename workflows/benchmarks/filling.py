"""`fill` beside one-piece CHOLMOD and GDAL's fillnodata, each in a fresh process."""

import multiprocessing
import time
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.memory import peak_memory

MODEL = {"model": "Matern", "range": 100}
_WARM_UP = 1030
_WORKER_BYTES = 2 * 10**9


class Measured(NamedTuple):
    seconds: float
    peak_bytes: list[int]
    mean: np.ndarray
    variance: np.ndarray | None


def cloudy_field(size):
    """Return a draw of the model, 30% of it under patches a few hundred pixels wide."""
    from scipy.fft import idctn

    rng, waves = np.random.default_rng(0), np.pi * np.arange(size) / size
    spectrum = gs.load_model(MODEL).spectrum(waves[:, None], waves)
    field = idctn(rng.normal(size=spectrum.shape) / np.sqrt(spectrum), norm="ortho")
    blur = np.exp(-0.5 * (60 * waves) ** 2)
    clouds = idctn(rng.normal(size=spectrum.shape) * np.outer(blur, blur))
    return np.where(clouds > np.quantile(clouds, 0.7), np.nan, field)


def _ours(values, variance):
    result = xr.DataArray(values, dims=("y", "x")).gmrf.fill(MODEL, variance=variance)
    gaps = np.isnan(values)
    spread = result.posterior_variance.values[gaps] if variance else None
    return result.posterior_mean.values[gaps], spread


def _cholmod(values, variance):
    import one_piece

    model = gs.load_model(MODEL)
    if variance:
        return one_piece.mean_and_variance(values, model)
    return one_piece.mean(values, model), None


def _gdal(values, variance):
    from rasterio.fill import fillnodata

    gaps = np.isnan(values)
    return fillnodata(values.astype(np.float32), ~gaps, max_search_distance=len(values))[gaps], None


METHODS = {"gmrfscale": _ours, "CHOLMOD": _cholmod, "GDAL": _gdal}


def _serve(link, method, workers, path, variance):
    """Time one run for each request, then send the peaks and the last answer."""
    values, others = np.load(path), []
    with ExitStack() as stack:
        if workers:
            from gmrfscale.engine.cluster import local_client

            client = stack.enter_context(local_client(workers, _WORKER_BYTES))
        # Each worker loads the compiled kernels here, outside the timing.
        warm = values[:_WARM_UP, :_WARM_UP].copy()
        warm[100:580, 100:580] = np.nan
        for _ in range(1 + workers):
            answer = METHODS[method](warm, variance)
        link.send(None)
        while link.recv():
            answer = None  # The last answer would count towards the next run's memory.
            started = time.perf_counter()
            answer = METHODS[method](values, variance)
            link.send(time.perf_counter() - started)
        if workers:
            others = list(client.run(peak_memory).values())
        link.send(([peak_memory(), *others], *answer))


def measure(entrants, path, *, variance, repeats):
    """Time each (method, workers) on a saved array; with workers, on the commands' cluster.

    They take turns, so that a machine whose speed drifts treats them alike.
    """
    context, links = multiprocessing.get_context("spawn"), []
    with ExitStack() as stack:
        for entrant in entrants:
            link, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, *entrant, path, variance))
            process.start()
            theirs.close()
            stack.callback(process.join)
            links.append(stack.enter_context(link))
            link.recv()
        rounds = [[_ask(link, True) for link in links] for _ in range(repeats)]
        medians = np.median(rounds, axis=0)
        return [Measured(t, *_ask(link, False)) for t, link in zip(medians, links, strict=True)]


def _ask(link, run):
    link.send(run)
    return link.recv()


def disagreement(ours, reference):
    """Return the worst errors of the mean and of the sd, in the reference's posterior sds."""
    sd = np.sqrt(reference.variance)
    spread = 0.0 if ours.variance is None else np.abs(np.sqrt(ours.variance) / sd - 1).max()
    return (np.abs(ours.mean - reference.mean) / sd).max(), spread
