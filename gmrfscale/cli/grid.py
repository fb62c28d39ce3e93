"""``gmrfscale grid``."""

from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import (
    count_options,
    grid_options,
    keywords,
    quantiles_option,
    summary_lines,
    times_option,
)
from gmrfscale.cli.options import OutputFile, job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError

_RASTERS = (".tif", ".tiff", ".vrt", ".jp2", ".nc", ".nc4", ".zarr", ".img", ".asc")


@job_command(
    "grid",
    source="POINTS",
    reads_raster=False,
    example="gmrfscale grid stations.csv rain.tif --value rain --resolution 1000\n"
    "gmrfscale grid stations.csv t.nc --value t --like dem.tif --covariates dem.tif\n"
    "gmrfscale grid records.csv months.nc --value t --time date --resolution 1\n"
    "gmrfscale grid coarse.tif fine.tif --resolution 30",
)
@click.option("--noise", metavar="SD", help="A number, a column, or 'fit'. Default: fit.")
@grid_options
@times_option
@count_options
@quantiles_option
@click.option("--integrate", is_flag=True, help="Average over the uncertain parameters.")
@click.option("--variance/--no-variance", default=True, help="Also write each pixel's variance.")
@click.option("--max-distance", type=float, metavar="PIXELS", help="Grid only this far from data.")
@click.option("--at", metavar="FILE", help="Places to predict at, in the form of POINTS.")
@click.option(
    "--predictions", type=OutputFile(), help="The table of their means and 95% intervals."
)
def command(run: Run, at: str | None, predictions: str | None, **options: Any) -> Outcome:
    """Krige points onto a grid, or downscale a coarser raster given in their place."""
    from gmrfscale.io.paths import Location
    from gmrfscale.observations.given import Averages

    sites = _sites(at, predictions, options)
    options = keywords(options)
    source: Any = run.input
    if Location.of(source).suffix in _RASTERS:
        source = Averages(run.open(), noise=options.pop("noise", 0))
    result = gs.grid(source, tile=run.tile, **options)
    files: Any = (
        {predictions: gs.predict(result, at, **sites).rename_axis("row")}
        if at and predictions
        else {}
    )
    return Outcome(result, _summary(result), files)


def _sites(at: str | None, predictions: str | None, options: dict[str, Any]) -> Any:
    """Check the places before any work, and return the keywords that read them."""
    from gmrfscale.io.tables import read_points
    from gmrfscale.io.write_table import check_table_output

    if at is None and predictions is None:
        return None
    if at is None or predictions is None or not options["variance"]:
        raise InputError("--at FILE and --predictions FILE go together, and need the variance.")
    check_table_output(predictions, overwrite=True)
    about = {name: options[name] for name in ("x", "y", "crs", "time")}
    read_points(at, value=None, **about)
    return about


def _summary(result: Any) -> list[str]:
    attrs = result.attrs
    lines = ["Grid: {} x {} pixels".format(*result.posterior_mean.shape[-2:])]
    if isinstance(attrs.get("noise"), float):
        lines.append(f"Noise: {attrs['noise']:.3g}")
    return lines + summary_lines(attrs)
