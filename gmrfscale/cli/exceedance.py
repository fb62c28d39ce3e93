"""``gmrfscale exceedance``."""

from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import keywords, open_data, posterior_options, summary_lines
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run


@job_command("exceedance", example="gmrfscale exceedance heat.tif chance.tif --threshold 45")
@click.option("--threshold", type=float, multiple=True, required=True, help="Can be repeated.")
@posterior_options(size=200)
def command(run: Run, **options: Any) -> Outcome:
    """Map the probability that a threshold is passed."""
    result = gs.exceedance(open_data(run, options), tile=run.tile, **keywords(options))
    return Outcome(result, [f"Draws: {options['size']}", *summary_lines(result.attrs)])
