"""Time a default fill of 100 x 200 pixels against another checkout, warm and on first use.

\b
    python workflows/benchmarks/small.py --against ../older-checkout

The pixels are a corner of the near-infrared band of a real Sentinel-2 scene in
$GMRFSCALE_TEST_DATA, under 30% of synthetic cloud. Warm, `da.gmrf.fill()` fits and fills them under
several different clouds, in one process for each checkout. The first use is
`gmrfscale fill small.tif out.tif` in a fresh process with no compiled kernels.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np
import rasterio
from accuracy import holes
from scale import HERE, PIXEL, watch

ROWS, COLS = 100, 200
# It fills each file that it is named, and prints the wall and processor seconds.
SERVER = """
import sys, time
import gmrfscale as gs
for line in sys.stdin:
    da = gs.open_raster(line.strip()).load()
    wall, processor = time.perf_counter(), time.process_time()
    da.gmrf.fill()
    print(time.perf_counter() - wall, time.process_time() - processor, flush=True)
"""


def write_input(seed: int, path: Path) -> Path:
    if not (data := os.environ.get("GMRFSCALE_TEST_DATA")):
        raise click.UsageError("Set GMRFSCALE_TEST_DATA: docs/data.md says what it holds.")
    with rasterio.open(Path(data, "rstoolbox_sentinel2/scene.tif")) as scene:
        band = np.rint(1e4 * scene.read(1 + scene.descriptions.index("B8"))[:ROWS, :COLS])
    profile = {"count": 1, "dtype": "uint16", "nodata": 0, "crs": "EPSG:32721"}
    profile["transform"] = rasterio.Affine(PIXEL, 0, 5e5, 0, -PIXEL, 9.9e6)
    with rasterio.open(path, "w", "GTiff", COLS, ROWS, **profile) as file:
        file.write(np.where(holes("clouds", band.shape, seed), 0, band).astype(np.uint16), 1)
    return path


def warm(checkouts: list[Path], inputs: list[Path]) -> np.ndarray:
    """Return each checkout's mean wall and processor seconds, leaving out the first input.

    They take turns, so that a machine whose speed drifts treats them alike.
    """
    with ExitStack() as stack:
        command, times = [sys.executable, "-c", SERVER], []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            stack.enter_context(subprocess.Popen(command, cwd=each, env=_using(each), **pipes))
            for each in checkouts
        ]
        for path in inputs:
            for server in servers:
                print(path, file=server.stdin, flush=True)
                times.append([float(word) for word in server.stdout.readline().split()])
    return np.reshape(times, (len(inputs), len(checkouts), 2))[1:].mean(axis=0)


def first_use(checkout: Path, path: Path) -> tuple[float, float]:
    """Return the wall and processor seconds of the command, with an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gmrfscale", "fill", path, "out.tif"]
        environment = _using(checkout) | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        started = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=sys.stderr) as process:
            used = watch(process)
        return time.perf_counter() - started, used


def _using(checkout: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(checkout)}


def show(title: str, times: np.ndarray) -> None:
    click.echo(title)
    for name, (ours, *theirs) in zip(("wall", "processor"), np.transpose(times), strict=True):
        others = "".join(f", against {t:.2f} s: {t / ours:.2f} times faster" for t in theirs)
        click.echo(f"  {name:<11}{ours:.2f} s{others}")


@click.command(help=__doc__)
@click.option(
    "--against",
    type=click.Path(file_okay=False, exists=True, resolve_path=True, path_type=Path),
    help="Another checkout, to time on the same inputs.",
)
@click.option("--clouds", type=click.IntRange(1), default=8, show_default=True)
@click.option("--first-use/--no-first-use", "cold", default=True, help="Also time the first use.")
def main(against: Path | None, clouds: int, cold: bool) -> None:
    checkouts = [HERE, against] if against else [HERE]
    with tempfile.TemporaryDirectory() as folder:
        inputs = [write_input(seed, Path(folder, f"{seed}.tif")) for seed in range(clouds + 1)]
        show(f"A default fit and fill, warm: the mean of {clouds}", warm(checkouts, inputs))
        if cold:
            times = np.array([first_use(checkout, inputs[0]) for checkout in checkouts])
            show("The first fill after installing, compilation included", times)


if __name__ == "__main__":
    main()
