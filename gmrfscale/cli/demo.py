"""``gmrfscale demo``."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import solution_lines
from gmrfscale.errors import InputError

_TILE = 128
_TERRAIN_FILES = ("cloudy.tif", "truth.tif", "filled.tif")
_OTHER_FILES = ("filled.local_scale.tif", "cube.nc", "stations.csv", "elevation.png", "demo.png")


def _prepare(given: Path | None, files: Sequence[str], overwrite: bool) -> Path:
    names = (Path("gmrfscale-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    folder = given or next(name for name in names if overwrite or not name.exists())
    if not overwrite and (taken := [name for name in files if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another folder, or add --overwrite.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
    return folder


@click.command("demo", epilog="\b\nExample:\n  gmrfscale demo first-try")
@click.argument("folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path))
@click.option("--plot", metavar="FILE.png", help="Where to draw. Default: DIR/demo.png.")
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier demo.")
def command(folder: Path | None, plot: str | None, overwrite: bool) -> None:
    """Fill a synthetic cloudy stack and a real elevation model, and score the results."""
    from gmrfscale.demo import farmland
    from gmrfscale.io.destination import check_destination, resolve

    if plot and not plot.lower().endswith(".png"):
        raise InputError(f"--plot writes a PNG file here, so its name must end in .png: {plot}.")
    folder = _prepare(folder, (*_TERRAIN_FILES, *farmland.FILES, *_OTHER_FILES), overwrite)
    picture = plot or str(folder / "demo.png")
    check_destination(resolve(picture), (), overwrite)
    click.echo("The first run also compiles the kernels.")
    _fill_stack(folder, picture)
    _fill_terrain(folder)
    click.echo(f"\nWrote the inputs and the results to {folder}, and the picture to {picture}.")


def _fill_stack(folder: Path, picture: str) -> None:
    from gmrfscale.demo import farmland
    from gmrfscale.plot import plot

    land = farmland.farmland()
    farmland.write(land, folder)
    click.echo(
        "\nFilling {} dates of synthetic NDVI ({} x {}), {:.0%} of it under cloud.".format(
            *land.ndvi.shape, float(land.cloud.mean())
        )
    )
    scenes = folder / "scenes"
    cube = gs.fill(gs.open_raster(scenes, variable="NDVI", mask="SCL", mask_preset="sentinel2-scl"))
    gs.save(cube, folder / "cube.nc", overwrite=True)
    plot(cube).savefig(picture)
    _score(cube, land.ndvi.values, "")


def _fill_terrain(folder: Path) -> None:
    from gmrfscale.demo.stations import station_table
    from gmrfscale.demo.terrain import clouded, jacksboro
    from gmrfscale.plot.fill import draw

    truth = jacksboro()
    click.echo(
        "\nFilling holes cut in the Jacksboro elevation model ({} x {}), in tiles of {}.".format(
            *truth.shape, _TILE
        )
    )
    result = gs.fill(cloudy := clouded(truth), tile=_TILE)
    for name, raster in zip(_TERRAIN_FILES, (cloudy, truth, result), strict=True):
        gs.save(raster, folder / name, overwrite=True)
    station_table(truth).to_csv(folder / "stations.csv", index=False)
    draw(result, truth).savefig(folder / "elevation.png")
    _score(result, truth.values, " m")


def _score(result: Any, truth: Any, unit: str) -> None:
    hidden = ~result.observed.values
    error = (result.posterior_mean.values - truth)[hidden]
    inside = abs(error) <= 1.96 * result.posterior_variance.values[hidden] ** 0.5
    lines = [
        *solution_lines(result.attrs),
        f"Error against the truth: RMSE {(error**2).mean() ** 0.5:.3g}{unit} (the values' sd is "
        f"{truth.std():.3g}{unit})",
        f"Coverage of the 95% intervals: {inside.mean():.1%}",
    ]
    click.echo("\n".join(lines))
