"""``gmrfscale regularize``."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.label_options import label_keywords, label_options, label_outcome
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError


@job_command(
    "regularize",
    example="gmrfscale regularize probabilities.tif map.tif\n"
    "gmrfscale regularize labels.tif map.tif --training points.gpkg\n"
    "gmrfscale regularize forest.zarr map.zarr --beta 1.5 --neighbours 8 --edges scene.tif",
)
@click.option("--training", metavar="FILE", help="Labels to choose and calibrate the smoothing on.")
@click.option("--edges", metavar="FILE", help="An image; bonds are weaker across its edges.")
@label_options
def command(run: Run, **options: Any) -> Outcome:
    """Turn any classifier's probabilities, one band a class, or its labels into a smooth map."""

    keywords = label_keywords(options)
    return label_outcome(gs.regularize(_open(run), tile=run.tile, **keywords), options, {})


def _open(run: Run) -> Any:
    """Open the input, or the probabilities or else the labels of a result."""
    for variable in ("probability", "label") if run.variable is None else ():
        with suppress(InputError):
            return replace(run, variable=variable).open()
    return run.open()
