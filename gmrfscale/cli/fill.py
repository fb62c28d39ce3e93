"""``gmrfscale fill``."""

from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import (
    count_options,
    field_options,
    keywords,
    observation_options,
    quantiles_option,
    summary_lines,
    times_option,
)
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError


@job_command(
    "fill",
    example="gmrfscale fill scene.tif filled.tif\n"
    "gmrfscale fill 'scenes/*.tif' cube.zarr --times 10D\n"
    "gmrfscale fill B04.jp2 red.zarr --mask SCL.jp2 --mask-preset sentinel2-scl\n"
    "gmrfscale fill cases.tif rate.tif --likelihood poisson --exposure people.tif",
)
@field_options
@times_option
@observation_options
@count_options
@quantiles_option
@click.option("--integrate", is_flag=True, help="Average over the uncertain parameters.")
@click.option(
    "--method",
    type=click.Choice(["gibbs", "block-gibbs", "halo"]),
    help="Markov chains, or overlapping tiles, in place of the exact solver.",
)
@click.option(
    "--halo", type=int, metavar="PIXELS", help="For --method halo. Default: by the model."
)
@click.option("--sweeps", type=int, help="The length of each Markov chain.")
@click.option("--chains", type=int, help="The number of Markov chains. Default: 4.")
@click.option("--size", type=int, help="Draws behind a stack's variances. Default: by its size.")
@click.option("--seed", default=0, help="Fixes the chains or the draws. Default: 0.")
@click.option("--variance/--no-variance", default=True, help="Also write each pixel's variance.")
@click.option("--max-distance", type=float, metavar="PIXELS", help="Fill only this far from data.")
@click.option(
    "--dtype",
    type=click.Choice(["keep", "float32", "float64"]),
    help="The output's type. 'keep' is the input's type and packing.",
)
def command(run: Run, dtype: str | None, **options: Any) -> Outcome:
    """Fill gaps and remove noise, with a variance for every pixel."""
    from gmrfscale.io.save import check_dtype

    raster = run.open()
    check_dtype(raster, str(run.output), dtype)
    if dtype == "keep":
        _refuse_counts(options)
    result = gs.fill(raster, tile=run.tile, **keywords(options))
    gaps, observed = result.attrs["gap_pixels"], result.attrs["observed_pixels"]
    counts = f"Pixels: {observed:,} observed, {gaps:,} in gaps ({gaps / (gaps + observed):.1%})"
    return Outcome(result, [counts, *summary_lines(result.attrs)], dtype=dtype)


def _refuse_counts(options: dict[str, Any]) -> None:
    from gmrfscale.models.base import load_model

    fit = options["model"] and getattr(load_model(options["model"]), "fit", None)
    if (options["likelihood"] or (fit and fit.counts)) in ("poisson", "binomial"):
        raise InputError(
            "--dtype keep would round a rate or a probability to the type of the counts. "
            "Leave it out."
        )
