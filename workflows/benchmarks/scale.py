"""Time a command on a large scene, and compare its peak memory with the prediction.

\b
    python workflows/benchmarks/scale.py band 10980 --against ../older-checkout
    python workflows/benchmarks/scale.py fill 2048 10980
    python workflows/benchmarks/scale.py stack 512x36 2048x36 512x360
    python workflows/benchmarks/scale.py segment 10980 -- --tile 1024
    python workflows/benchmarks/scale.py simulate 20000
    python workflows/benchmarks/scale.py grid 4096
    python workflows/benchmarks/scale.py counts 768 2048 --workers 1

`band` is `gmrfscale fill band.tif out.tif`: the near-infrared band of a real Sentinel-2 scene in
$GMRFSCALE_TEST_DATA, mirrored out to the size, as uint16 under 30% of synthetic cloud. The others
are synthetic, and Zarr in and out. `fill` gets a field with the same clouds, the widest some 2000
pixels across, and its model; `sample` draws it 100 times. `stack` fills that many dates of such a
field, each with its own clouds, and fits the model.
`segment` gets 4 bands and 6 classes. `simulate` draws one Matérn field.
`grid` gets a million points for every 4096 x 4096 pixels. `counts` fits and fills Poisson counts of
about 2 under the same clouds, and `integrate` the field of `fill`, over its parameters. `edges`
gets constant patches with noise, and a Geman-McClure model. Each size is compared with the first.
Options after -- go to the command.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import rasterio
import xarray as xr

HERE = Path(__file__).resolve().parents[2]
CHUNK = 1024
CLOUD_COVER = 0.3
CLASSES, BANDS = 6, 4
POINTS_A_PIXEL = 1e6 / 4096**2
PIXEL = 10.0
MODEL = '{"model": "Matern", "range": 100, "sigma": 1}'
WARM_UP = 1100
DRAWS = 100
_LOOK_SECONDS, _SAMPLE_SECONDS = 4, 0.5


class Case(NamedTuple):
    """A command's first argument and its options."""

    input: Path
    options: list[Any]
    unknowns: int
    output: str = "out.zarr"


class Measured(NamedTuple):
    seconds: float
    unknowns: int
    report: dict[str, Any]
    scratch_bytes: int
    processor_seconds: float


def waves(seed: int, shortest: float, longest: float, rows: np.ndarray, cols: np.ndarray):
    """Return a unit-variance sum of plane waves, which any chunk can evaluate alone."""
    count, random = 128, np.random.default_rng(seed)
    frequency = 2 * np.pi / np.geomspace(shortest, longest, count)
    angle, phase = random.uniform(0, 2 * np.pi, (2, count))
    amplitude = frequency**-0.5 * np.sqrt(2 / np.sum(1 / frequency))
    down = amplitude * np.exp(1j * (np.outer(rows, frequency * np.sin(angle)) + phase))
    return (down @ np.exp(1j * np.outer(frequency * np.cos(angle), cols))).real


def cloudy(threshold: float, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    clouds = waves(1, 60, 5000, rows, cols) > threshold
    return np.where(clouds, np.nan, waves(0, 8, 600, rows, cols)).astype(np.float32)


def cloudy_dates(thresholds: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return a persistent field, weather that fades in three dates, and a little noise."""
    result = np.empty((len(thresholds), len(rows), len(cols)), np.float32)
    ground, weather = waves(0, 4, 600, rows, cols), waves(1, 8, 600, rows, cols)
    for date, threshold in enumerate(thresholds):
        weather = 0.7 * weather + 0.71 * waves(2 * date + 2, 8, 600, rows, cols)
        noise = np.random.default_rng([date, rows[0], cols[0]]).normal(0, 0.05, ground.shape)
        result[date] = ground + 0.5 * weather + noise
        result[date, date_clouds(date, rows, cols) > threshold] = np.nan
    return result


def date_clouds(date: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return waves(2 * date + 3, 20, 500, rows, cols)


def land_cover(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    labels = np.argmax([waves(k, 20, 300, rows, cols) for k in range(CLASSES)], axis=0)
    means = np.random.default_rng(0).normal(0, 1.5, (BANDS, CLASSES))
    noise = np.random.default_rng([rows[0], cols[0]]).normal(size=(BANDS, *labels.shape))
    return (means[:, labels] + noise).astype(np.float32)


def cloudy_counts(threshold: float, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    field = cloudy(threshold, rows, cols)
    counts = np.random.default_rng([rows[0], cols[0]]).poisson(np.exp(np.nan_to_num(field)))
    return np.where(np.isnan(field), np.nan, counts).astype(np.float32)


def noisy_patches(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    labels = np.argmax([waves(k, 20, 300, rows, cols) for k in range(CLASSES)], axis=0)
    noise = np.random.default_rng([rows[0], cols[0]]).normal(0, 0.25, labels.shape)
    return (np.random.default_rng(0).normal(size=CLASSES)[labels] + noise).astype(np.float32)


def write_scene(
    make: Any, size: int, path: Path, bands: int = 0, dim: str = "band"
) -> xr.DataArray:
    """Write ``make(rows, cols)`` chunk by chunk, and return it as stored."""
    axis, dims = da.arange(size, chunks=CHUNK), (dim, "y", "x")[not bands :]
    meta, added = np.empty((0,) * len(dims), np.float32), {dim: bands} if bands else None
    values = da.blockwise(make, dims, axis, "y", axis, "x", new_axes=added, meta=meta)
    coords = {"y": -PIXEL * np.arange(size), "x": PIXEL * np.arange(size)}
    if dim == "time":
        values = values.rechunk({0: 1})
        coords["time"] = pd.date_range("2020-01-01", periods=bands, freq="5D")
    xr.Dataset({"scene": (dims, values)}, coords).to_zarr(path, mode="w", zarr_format=2)
    return xr.open_zarr(path).scene


def cloud_threshold(size: int) -> float:
    sample = np.linspace(0, size - 1, min(size, 1000))
    return np.quantile(waves(1, 60, 5000, sample, sample), 1 - CLOUD_COVER)


def band_case(size: int, folder: Path) -> Case:
    if not (data := os.environ.get("GMRFSCALE_TEST_DATA")):
        raise click.UsageError("Set GMRFSCALE_TEST_DATA: docs/data.md says what it holds.")
    with rasterio.open(Path(data, "rstoolbox_sentinel2/scene.tif")) as scene:
        band = np.rint(1e4 * scene.read(1 + scene.descriptions.index("B8"))).astype(np.uint16)
    band = np.pad(band, [(0, max(size - n, 0)) for n in band.shape], "symmetric")[:size, :size]
    threshold, lines = cloud_threshold(size), np.arange(size)
    for top in range(0, size, CHUNK):
        band[top : top + CHUNK][waves(1, 60, 5000, lines[top : top + CHUNK], lines) > threshold] = 0
    profile = {"count": 1, "dtype": "uint16", "nodata": 0, "tiled": True, "compress": "deflate"}
    place = {"crs": "EPSG:32721", "transform": rasterio.Affine(PIXEL, 0, 5e5, 0, -PIXEL, 9.9e6)}
    with rasterio.open(folder / "band.tif", "w", "GTiff", size, size, **profile, **place) as file:
        file.write(band, 1)
    return Case(folder / "band.tif", [], int((band == 0).sum()), "out.tif")


def fill_case(size: int, folder: Path) -> Case:
    scene = write_scene(partial(cloudy, cloud_threshold(size)), size, folder / "in.zarr")
    return Case(folder / "in.zarr", ["--model", folder / "model.json"], int(scene.isnull().sum()))


def sample_case(size: int, folder: Path) -> Case:
    case = fill_case(size, folder)
    return case._replace(options=[*case.options, "--size", DRAWS], unknowns=DRAWS * case.unknowns)


def counts_case(size: int, folder: Path) -> Case:
    write_scene(partial(cloudy_counts, cloud_threshold(size)), size, folder / "in.zarr")
    return Case(folder / "in.zarr", ["--likelihood", "poisson"], size**2)


def integrate_case(size: int, folder: Path) -> Case:
    case = fill_case(size, folder)
    return case._replace(options=[*case.options, "--integrate"])


def edges_case(size: int, folder: Path) -> Case:
    write_scene(noisy_patches, size, folder / "in.zarr")
    (folder / "edges.json").write_text('{"model": "GemanMcClure"}')
    return Case(folder / "in.zarr", ["--model", folder / "edges.json", "--noise", "fit"], size**2)


def stack_case(size: int, dates: int, folder: Path) -> Case:
    sample = np.linspace(0, size - 1, min(size, 300))
    thresholds = np.array(
        [np.quantile(date_clouds(date, sample, sample), 1 - CLOUD_COVER) for date in range(dates)]
    )
    scene = write_scene(partial(cloudy_dates, thresholds), size, folder / "in.zarr", dates, "time")
    return Case(folder / "in.zarr", [], int(scene.isnull().sum()))


def segment_case(size: int, folder: Path) -> Case:
    write_scene(land_cover, size, folder / "in.zarr", BANDS)
    return Case(folder / "in.zarr", ["--classes", CLASSES], size**2)


def simulate_case(size: int, folder: Path) -> Case:
    return Case(folder / "model.json", ["--shape", size, size], size**2)


def grid_case(size: int, folder: Path) -> Case:
    random, count = np.random.default_rng(0), round(POINTS_A_PIXEL * size**2)
    rows, cols = random.uniform(0, size - 1, (2, count))
    values = np.sin(rows / 40) * np.cos(cols / 55) + random.normal(0, 0.1, count)
    points = pd.DataFrame({"x": PIXEL * cols, "y": -PIXEL * rows, "value": values})
    points.to_parquet(folder / "points.parquet")
    write_scene(lambda r, c: np.zeros((len(r), len(c)), np.float32), size, folder / "like.zarr")
    options = ["--value", "value", "--like", folder / "like.zarr", "--noise", 0.1]
    return Case(folder / "points.parquet", [*options, "--model", folder / "model.json"], size**2)


CASES = {
    "band": band_case,
    "fill": fill_case,
    "sample": sample_case,
    "counts": counts_case,
    "integrate": integrate_case,
    "edges": edges_case,
    "stack": stack_case,
    "segment": segment_case,
    "simulate": simulate_case,
    "grid": grid_case,
}


def _bytes_under(folder: Path) -> int:
    """Return the size of the files in a folder that is in use, counting hard links once."""
    sizes = {}
    for top, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                status = os.stat(os.path.join(top, name))
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())


def watch(process: subprocess.Popen, look: Callable[[], None] = lambda: None) -> float:
    """Wait for a command, with a `look` now and then. Return its and its workers' processor time.

    No parent waits for the workers, so their times are sampled, and lack their last moment.
    """
    used, parent, turns = {}, psutil.Process(process.pid), itertools.count()
    while process.poll() is None:
        with suppress(psutil.Error):
            for each in [parent, *parent.children(recursive=True)]:
                used[each.pid] = sum(each.cpu_times()[:2])
        if next(turns) % round(_LOOK_SECONDS / _SAMPLE_SECONDS) == 0:
            look()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SAMPLE_SECONDS)
    if process.returncode:
        sys.exit(process.returncode)
    return sum(used.values())


def prepare(kind: str, size: int | str, folder: Path) -> Case:
    (folder / "model.json").write_text(MODEL)
    return CASES[kind](*map(int, str(size).split("x")), folder)


def run(kind: str, case: Case, options: list[str], checkout: Path = HERE) -> Measured:
    """Time a checkout's whole command, start-up included. Its output is left beside the input."""
    folder, verb = (
        case.input.parent,
        kind if kind in ("sample", "segment", "simulate", "grid") else "fill",
    )
    output, report, scratch = folder / case.output, folder / "report.json", [0]
    arguments = [verb, case.input, output, *case.options, "--report", report, "--overwrite"]
    command = [sys.executable, "-m", "gmrfscale", *map(str, arguments), *options]
    environment, started = os.environ | {"PYTHONPATH": str(checkout)}, time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=sys.stderr) as process:
        used = watch(process, lambda: scratch.append(_bytes_under(Path(f"{output}.checkpoint"))))
    seconds = time.perf_counter() - started
    return Measured(seconds, case.unknowns, json.loads(report.read_text()), max(scratch), used)


def measure(kind: str, size: int | str, options: list[str], folder: Path) -> Measured:
    return run(kind, prepare(kind, size, folder), options)


def describe(now: Measured, first: Measured) -> str:
    """Return the figures of one size, with their ratios to those of the first."""

    def ratio(of: Any) -> str:
        return "" if now is first else f" ({of(now) / of(first):.2f} x the first size)"

    def per_unknown(run: Measured) -> float:
        return run.seconds / run.unknowns

    def worker_peak(run: Measured) -> int:
        return max(run.report["worker_peak_bytes"])

    facts, predicted = now.report, now.report["predicted_peak_bytes"]
    margin = predicted / worker_peak(now)
    peaks = ", ".join(f"{peak / 1e6:.0f} MB" for peak in facts["worker_peak_bytes"])
    client = f"{facts['client_peak_bytes'] / 1e6:.0f} MB"
    rows = {
        "unknowns": f"{now.unknowns:,}, in tiles of {facts['plan']['tile']}",
        "time": f"{now.seconds:.1f} s, {facts['workers_lost']} workers lost",
        "processor time": f"{now.processor_seconds:.1f} s",
        "per unknown": f"{1e6 * per_unknown(now):.3f} us{ratio(per_unknown)}",
        "peak scratch": f"{now.scratch_bytes / 1e9:.2f} GB",
        "worker peaks": peaks + ratio(worker_peak),
        "predicted peak": f"{predicted / 1e6:.0f} MB ({margin:.2f} x the measured)",
        "client peak": client + ratio(lambda run: run.report["client_peak_bytes"]),
    }
    return "\n".join(f"  {name:<16}{value}" for name, value in rows.items())


@click.command(help=__doc__)
@click.argument("verb", type=click.Choice(list(CASES)))
@click.argument("arguments", metavar="SIZE... [-- OPTIONS]", nargs=-1, required=True)
@click.option("--workers", default=2, show_default=True)
@click.option("--memory-limit", default="2GB", show_default=True)
@click.option("--warm-up/--no-warm-up", default=True, help="Compile the kernels on a small scene.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, exists=True),
    help="Work in this folder, and leave the last input and output there.",
)
@click.option(
    "--against",
    type=click.Path(file_okay=False, exists=True, resolve_path=True, path_type=Path),
    help="Another checkout, to time on the same inputs.",
)
def main(verb, arguments, workers, memory_limit, warm_up, keep, against):
    count = next((n for n, word in enumerate(arguments) if not word[0].isdigit()), len(arguments))
    if count == 0:
        raise click.UsageError("Give at least one SIZE, in pixels a side.")
    if any(("x" in size) != (verb == "stack") for size in arguments[:count]):
        raise click.UsageError("The SIZE of a stack, and of nothing else, is SIDExDATES.")
    options = ["--workers", str(workers), "--memory-limit", memory_limit, *arguments[count:]]
    with nullcontext(keep) if keep else tempfile.TemporaryDirectory() as folder:
        folder, runs = Path(folder).resolve(), []
        for checkout in filter(None, (against, HERE)) if warm_up else ():
            small = prepare(verb, "300x6" if verb == "stack" else WARM_UP, folder)
            run(verb, small, options, checkout)
        for size in arguments[:count]:
            case = prepare(verb, size, folder)
            other = against and run(verb, case, options, against)
            runs.append(run(verb, case, options))
            click.echo(f"{verb} {size}\n{describe(runs[-1], runs[0])}")
            if other:
                click.echo(
                    f"  {against}: {other.seconds:.1f} s ({other.seconds / runs[-1].seconds:.2f} x "
                    f"as long), peak scratch {other.scratch_bytes / 1e9:.2f} GB"
                )


if __name__ == "__main__":
    main()
