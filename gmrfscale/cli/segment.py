"""``gmrfscale segment``."""

import json
from typing import Any

import click

import gmrfscale as gs
from gmrfscale.cli.label_options import label_keywords, label_options, label_outcome
from gmrfscale.cli.options import OutputFile, job_command
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.errors import InputError

# A forest, or a classifier of many bands, would swamp the output's metadata.
_LONGEST_ATTRIBUTE = 1 << 15


def _priors(text: str | None) -> Any:
    if text in (None, "training", "equal"):
        return text
    try:
        return [float(number) for number in str(text).split(",")]
    except ValueError:
        raise InputError(
            f"--priors is training, equal or numbers like 3,1,1, not {text}."
        ) from None


@job_command(
    "segment",
    example="gmrfscale segment scene.tif clusters.tif --classes 6\n"
    "gmrfscale segment scene.tif map.tif --training fields.gpkg --save-model crops.json\n"
    "gmrfscale segment next.tif next-map.tif --model crops.json --areas areas.csv",
)
@click.option("--classes", type=int, metavar="K", help="Find this many classes, without training.")
@click.option("--training", metavar="FILE", help="A label raster, polygons or points.")
@click.option("--model", metavar="FILE.json", help="A classifier that --save-model wrote.")
@click.option("--save-model", type=OutputFile(), help="Write the classifier as JSON.")
@click.option(
    "--classifier",
    type=click.Choice(["lda", "qda", "forest"]),
    help="Default: a cross-validated blend, or lda with --beta.",
)
@click.option("--discriminant", type=click.Choice(["lda", "qda"]), help="As --classifier.")
@click.option(
    "--priors", metavar="TEXT", help="training, equal, or such as 3,1,1. Default: estimated."
)
@click.option(
    "--band-smoothing", type=float, metavar="SD", help="Average the bands over SD pixels."
)
@click.option("--edges/--no-edges", default=None, help="Weaken bonds across the scene's edges.")
@label_options
def command(run: Run, save_model: str | None, priors: str | None, **options: Any) -> Outcome:
    """Classify a scene, with or without training data, and give class probabilities."""

    keywords = label_keywords(options)
    result = gs.segment(run.open(), priors=_priors(priors), tile=run.tile, **keywords)
    model = result.attrs["model"]
    if len(model) > _LONGEST_ATTRIBUTE:
        del result.attrs["model"]
    return label_outcome(result, options, {save_model: json.loads(model)} if save_model else {})
