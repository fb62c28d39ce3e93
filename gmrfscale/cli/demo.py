"""``gmrfscale demo``."""

from itertools import count
from pathlib import Path

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import solution_lines
from gmrfscale.errors import InputError

_TILE = 128
_FILES = ("cloudy.tif", "truth.tif", "filled.tif", "demo.png")


def _prepare(given: Path | None, overwrite: bool) -> Path:
    names = (Path("gmrfscale-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    folder = given or next(name for name in names if overwrite or not name.exists())
    if not overwrite and (taken := [name for name in _FILES if (folder / name).exists()]):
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
    """Cut holes in a real elevation model, fill them, and score the result."""
    import numpy as np

    from gmrfscale.io.destination import check_destination, resolve
    from gmrfscale.io.save import save
    from gmrfscale.operations.demo import clouded, jacksboro
    from gmrfscale.plot.fill import draw

    if plot and not plot.lower().endswith(".png"):
        raise InputError(f"--plot writes a PNG file here, so its name must end in .png: {plot}.")
    folder = _prepare(folder, overwrite)
    picture = plot or str(folder / _FILES[-1])
    check_destination(resolve(picture), (), overwrite)
    truth = jacksboro()
    cloudy = clouded(truth)
    hidden = np.isnan(cloudy.values)
    click.echo(
        "Filling {:,} hidden pixels of the Jacksboro elevation model ({} x {}) in tiles of {}.\n"
        "The first run also compiles the kernels.".format(hidden.sum(), *truth.shape, _TILE)
    )
    result = gs.fill(cloudy, tile=_TILE)
    error = (result.posterior_mean - truth).values[hidden]
    inside = np.abs(error) <= 1.96 * np.sqrt(result.posterior_variance.values[hidden])
    for name, raster in zip(_FILES, (cloudy, truth, result), strict=False):
        save(raster, folder / name, overwrite=overwrite)
    draw(result, truth).savefig(picture)
    lines = [
        *solution_lines(result.attrs),
        f"Error against the truth: RMSE {np.sqrt(np.mean(error**2)):.1f} m, MAE "
        f"{np.abs(error).mean():.1f} m (the terrain's sd is {float(truth.std()):.0f} m)",
        f"Coverage of the 95% intervals: {inside.mean():.1%}",
        f"Wrote {', '.join(_FILES[:-1])} to {folder}, and the picture to {picture}.",
    ]
    click.echo("\n".join(lines))
