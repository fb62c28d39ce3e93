"""``gmrfscale simulate``."""

from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import draw_options, solution_lines
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError


@job_command(
    "simulate",
    example="gmrfscale simulate model.json field.zarr --shape 20000 20000\n"
    "gmrfscale simulate potts.json maps.tif --like scene.tif --size 4 --sweeps 500",
    source="MODEL",
    reads_raster=False,
)
@click.option("--shape", nargs=2, type=int, metavar="ROWS COLUMNS", help="The size of the grid.")
@click.option("--like", metavar="FILE", help="A raster whose grid to take, in place of --shape.")
@draw_options(size=1)
@click.option(
    "--method",
    metavar="NAME",
    help="cholesky, dct, fft or spectral. Default: suited to the model and the shape.",
)
@click.option("--smoothness", type=float, help="Any Matérn smoothness, by the spectral method.")
@click.option("--sweeps", type=int, help="Chain length for Potts and AutoPoisson. Default: 200.")
@click.option(
    "--dtype", type=click.Choice(["float32", "float64"]), help="How to store a Gaussian field."
)
def command(
    run: Run, shape: tuple[int, int] | None, like: str | None, dtype: str | None, **options: Any
) -> Outcome:
    """Draw random fields from the model in a JSON file."""
    if (shape is None) == (like is None):
        raise InputError("Give the grid in one way: --shape ROWS COLUMNS, or --like FILE.")

    result = gs.simulate(run.input, shape or str(like), tile=run.tile, **options)
    attrs, (rows, cols) = result.attrs, result.shape[-2:]
    lines = [f"Draws: {attrs['size']} of {rows} x {cols}, by {attrs['method']}"]
    lines += solution_lines(attrs)
    if "sweeps" in attrs:
        lines.append(
            f"Sweeps: {attrs['sweeps']}; equal neighbours: {attrs['equal_neighbours']:.3f}"
        )
    if "acceptance_rate" in attrs:
        lines.append(f"Acceptance rate: {attrs['acceptance_rate']:.3f}")
    return Outcome(result, lines, dtype=dtype)
