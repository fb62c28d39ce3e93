"""``gmrfscale fit``."""

from functools import partial
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import (
    count_options,
    data_options,
    keywords,
    open_data,
    station_options,
    time_options,
)
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError

_METHODS = ["cross-validation", "likelihood", "pseudo-likelihood"]
_FAMILIES = ["matern", "two-scale", "matern3", "intrinsic1", "intrinsic2"]


@job_command(
    "fit",
    example="gmrfscale fit scene.tif model.json --plot fit.png\n"
    "gmrfscale fill scene.tif filled.tif --model model.json\n"
    "gmrfscale fit stations.csv model.json --value rain --resolution 1000",
    writes="file",
)
@click.option(
    "--method",
    type=click.Choice(_METHODS),
    help="Default: cross-validation, or the likelihood where that cannot serve.",
)
@click.option("--family", type=click.Choice(_FAMILIES), help="Default: compare the first three.")
@click.option("--anisotropy/--no-anisotropy", default=True, help="Fit a ratio and an angle.")
@click.option(
    "--units",
    type=click.Choice(["pixels", "m", "km", "degrees"]),
    help="Of the model's lengths. Default: km if the cells differ in size, or else pixels.",
)
@data_options
@count_options
@station_options
@time_options
def command(run: Run, **options: Any) -> Outcome:
    """Fit a model to a raster or to points, and write it as JSON."""
    raster, options = open_data(run, options), keywords(options)
    if run.plot and (isinstance(raster, str) or options["likelihood"] not in (None, "gaussian")):
        raise InputError(
            "A fit to counts or to points has no picture. Give --plot to gmrfscale validate."
        )
    model = gs.fit(raster, tile=run.tile, **options)
    # The warnings have been printed already.
    lines = [line for line in str(model).splitlines() if not line.startswith("  warning ")]
    return Outcome(model.to_dict(), lines, picture=partial(_draw, raster, model, run.tile, options))


def _draw(raster: Any, model: Any, tile: int | None, options: dict[str, Any]) -> Any:
    from gmrfscale.operations.validate import compare_moments
    from gmrfscale.plot.validate import draw_moments

    field = {name: options[name] for name in ("noise", "domain", "covariates") if name in options}
    return draw_moments(compare_moments(raster, model, tile, **field), repr(model))
