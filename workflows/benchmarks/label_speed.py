"""Time `gmrfscale segment --training` against another checkout, in the same run.

\b
    python workflows/benchmarks/label_speed.py 10980 --against ../older-checkout

The synthetic scene is that of scale.py, with 4 bands and 6 classes, Zarr in and out. It gets 50
random training pixels a class. With --appearances 2 each class has two means, so that the forests
stay in the blend. Options after -- go to both commands.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr
from scale import BANDS, CLASSES, waves, write_scene

HERE = Path(__file__).resolve().parents[2]
WARM_UP = 200
PIXELS_A_CLASS = 50


def true_labels(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return np.argmax([waves(k, 20, 300, rows, cols) for k in range(CLASSES)], axis=0)


def bands(appearances: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    means = np.random.default_rng(0).normal(0, 1.5, (BANDS, CLASSES, appearances))
    look = (waves(CLASSES, 20, 300, rows, cols) > 0) * (appearances - 1)
    noise = np.random.default_rng([rows[0], cols[0]]).normal(size=(BANDS, len(rows), len(cols)))
    return (means[:, true_labels(rows, cols), look] + noise).astype(np.float32)


def training(points: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    codes = np.full((len(rows), len(cols)), np.nan, np.float32)
    row, col, label = points[np.isin(points[:, 0], rows) & np.isin(points[:, 1], cols)].T
    codes[row - rows[0], col - cols[0]] = label
    return codes


def write_inputs(size: int, appearances: int, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Write the scene and its training raster. Return a sample of lines, and the truth on it."""
    random = np.random.default_rng(0)
    lines = np.sort(random.choice(size, min(size, 500), replace=False))
    truth = true_labels(lines, lines)
    picks = [random.permutation(np.argwhere(truth == k))[:PIXELS_A_CLASS] for k in range(CLASSES)]
    places = np.vstack(picks)
    points = np.column_stack([lines[places], truth[*places.T]])
    write_scene(partial(bands, appearances), size, folder / "in.zarr", BANDS)
    write_scene(partial(training, points), size, folder / "training.zarr")
    return lines, truth


def run(checkout: Path, folder: Path, options: tuple[str, ...]) -> float:
    """Return the seconds that a checkout's command takes, start-up included."""
    arguments = ["segment", "in.zarr", "out.zarr", "--training", "training.zarr", "--overwrite"]
    command, started = (
        [sys.executable, "-m", "gmrfscale", *arguments, *options],
        time.perf_counter(),
    )
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    if code := subprocess.call(command, cwd=folder, env=environment, stdout=sys.stderr):
        sys.exit(code)
    return time.perf_counter() - started


@click.command(help=__doc__)
@click.argument("size", type=click.IntRange(WARM_UP))
@click.argument("options", nargs=-1)
@click.option("--against", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--appearances", type=click.IntRange(1, 2), default=2, show_default=True)
@click.option("--warm-up/--no-warm-up", default=True, help="Compile the kernels first.")
def main(
    size: int, options: tuple[str, ...], against: Path, appearances: int, warm_up: bool
) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), []
        if warm_up:
            write_inputs(WARM_UP, appearances, folder)
            for checkout in (against, HERE):
                run(checkout, folder, options)
        lines, truth = write_inputs(size, appearances, folder)
        for checkout in (against, HERE):
            seconds.append(run(checkout, folder, options))
            labels = xr.open_zarr(folder / "out.zarr").label[lines, lines].values
            click.echo(f"{checkout}: {seconds[-1]:.1f} s, {np.mean(labels == truth):.1%} correct")
    click.echo(f"{size} x {size}: {seconds[1] / seconds[0]:.2f} times as long")


if __name__ == "__main__":
    main()
