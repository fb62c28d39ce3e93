"""``gmrfscale zonal``."""

from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import keywords, open_data, posterior_options, summary_lines
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run


@job_command(
    "zonal",
    example="gmrfscale zonal heat.tif districts.csv --zones districts.gpkg --zone-column name",
    writes="table",
)
@click.option("--zones", metavar="FILE", required=True, help="A label raster, or polygons.")
@click.option("--zone-column", metavar="NAME", help="The column that names the polygons.")
@click.option("--fractional", is_flag=True, help="Weight pixels by the fraction that is covered.")
@posterior_options(size=200)
def command(run: Run, **options: Any) -> Outcome:
    """Tabulate zones' means and totals, with their sd, as CSV or Parquet."""

    table = gs.zonal(open_data(run, options), tile=run.tile, **keywords(options))
    counts = f"Zones: {table['zone'].nunique():,}; draws: {options['size']}"
    return Outcome(table, [counts, *summary_lines(table.attrs)])
