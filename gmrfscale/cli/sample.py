"""``gmrfscale sample``."""

from typing import Any

import gmrfscale as gs
from gmrfscale.cli.field_options import keywords, open_data, posterior_options, summary_lines
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run


@job_command("sample", example="gmrfscale sample scene.tif draws.zarr --size 20 --seed 1")
@posterior_options(size=1)
def command(run: Run, **options: Any) -> Outcome:
    """Draw whole rasters from the posterior."""
    result = gs.sample(open_data(run, options), tile=run.tile, **keywords(options))
    return Outcome(result, [f"Draws: {options['size']}", *summary_lines(result.attrs)])
