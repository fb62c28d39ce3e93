"""``gmrfscale validate``."""

import json
import math
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.field_options import (
    count_options,
    field_options,
    keywords,
    open_data,
    point_lines,
    solution_lines,
    station_options,
)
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
    "brier": ("Brier", ".4f"),
}


@job_command(
    "validate",
    example="gmrfscale validate scene.tif --plot validation.png\n"
    "gmrfscale validate scene.tif scores.json --model model.json --reference clear.tif\n"
    "gmrfscale validate stations.csv --value rain --folds 5",
    writes="optional file",
)
@click.option("--reference", metavar="FILE", help="The truth. Default: hide some observed pixels.")
@click.option(
    "--folds", metavar="N", help="For points: the number of spatial folds. Default: leave-one-out."
)
@field_options
@count_options
@station_options
@click.option("--seed", default=0, help="Fixes what is held out. Default: 0.")
def command(run: Run, **options: Any) -> Outcome:
    """Score the predictions for a raster or points; OUTPUT, if given, is JSON."""
    if (options["folds"] or "").isdecimal():
        options["folds"] = int(options["folds"])
    scores = gs.validate(open_data(run, options), tile=run.tile, **keywords(options))
    document = {"format": FORMAT, "format_version": FORMAT_VERSION}
    document |= {"scored_on": scores.attrs["scored_on"], "model": json.loads(scores.attrs["model"])}
    document |= {str(name): array.values.tolist() for name, array in scores.variables.items()}
    parts = "folds" if "point" in scores.dims else "slices"
    lines = point_lines(scores.attrs) + solution_lines(scores.attrs, parts) + _table(scores)
    return Outcome(document, lines, picture=scores)


def _table(scores: Any) -> list[str]:
    columns = {name: form for name, form in _COLUMNS.items() if name in scores}
    columns |= {"pixels": ("points", ",")} if "point" in scores.dims else {}
    rows = [["distance", *(title for title, _ in columns.values())]]
    for number, end in enumerate(scores.distance.values):
        cells = (
            format(scores[f"{name}_by_distance"][number].item(), style)
            for name, (_, style) in columns.items()
        )
        rows.append([f"up to {end:g}" if math.isfinite(end) else "further", *cells])
    for number, name in enumerate(("calmest", "calm", "middling", "rough", "roughest")):
        found = scores.isel(roughness=number)
        rows.append(
            [name, *(format(found[f"{k}_by_roughness"].item(), v[1]) for k, v in columns.items())]
        )
    rows.append(["all", *(format(scores[k].item(), style) for k, (_, style) in columns.items())])
    lines = [f"{name:<10}" + "".join(f"{cell:>12}" for cell in cells) for name, *cells in rows]
    return [f"Scored on: {scores.attrs['scored_on']}", *lines]
