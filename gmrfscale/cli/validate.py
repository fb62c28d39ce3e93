"""``gmrfscale validate``."""

import json
import math
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import field_options, keywords, solution_lines
from gmrfscale.cli.options import job_command
from gmrfscale.cli.run import Outcome, Run

FORMAT, FORMAT_VERSION = "gmrfscale-validation", 1
_COLUMNS = {
    "pixels": ("pixels", ","),
    "mae": ("MAE", ".4g"),
    "rmse": ("RMSE", ".4g"),
    "crps": ("CRPS", ".4g"),
    "interval_score": ("interval", ".4g"),
    "coverage": ("coverage", ".3f"),
}


@job_command(
    "validate",
    example="gmrfscale validate scene.tif --plot validation.png\n"
    "gmrfscale validate scene.tif scores.json --model model.json --reference clear.tif",
    writes="optional file",
)
@click.option("--reference", metavar="FILE", help="The truth. Default: hide some observed pixels.")
@field_options
@click.option("--seed", default=0, help="Fixes which pixels are hidden. Default: 0.")
def command(run: Run, **options: Any) -> Outcome:
    """Score a fill's means and variances; OUTPUT, if given, is JSON."""

    scores = gs.validate(run.open(), tile=run.tile, **keywords(options))
    document = {"format": FORMAT, "format_version": FORMAT_VERSION}
    document |= {"scored_on": scores.attrs["scored_on"], "model": json.loads(scores.attrs["model"])}
    document |= {str(name): array.values.tolist() for name, array in scores.variables.items()}
    return Outcome(document, [*solution_lines(scores.attrs), *_table(scores)], picture=scores)


def _table(scores: Any) -> list[str]:
    rows = [["distance", *(title for title, _ in _COLUMNS.values())]]
    for number, end in enumerate(scores.distance.values):
        cells = (
            format(scores[f"{name}_by_distance"][number].item(), style)
            for name, (_, style) in _COLUMNS.items()
        )
        rows.append([f"up to {end:g}" if math.isfinite(end) else "further", *cells])
    rows.append(["all", *(format(scores[k].item(), style) for k, (_, style) in _COLUMNS.items())])
    lines = [f"{name:<10}" + "".join(f"{cell:>12}" for cell in cells) for name, *cells in rows]
    return [f"Scored on: {scores.attrs['scored_on']}", *lines]
