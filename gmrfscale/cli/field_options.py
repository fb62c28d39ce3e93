"""The options that describe a Gaussian field and its data, shared by `fill` and its kin."""

import json
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import click

from gmrfscale.errors import InputError

_MODEL = click.option("--model", metavar="FILE.json", help="The model. Default: fit one.")
_MEAN_OPTIONS = (
    click.option(
        "--domain",
        metavar="FILE",
        help="A raster or polygons that hold the field, or 'footprint' to leave out the collar.",
    ),
    click.option("--trend", type=click.Choice(["constant", "linear"]), help="Estimate the mean."),
    click.option(
        "--covariates",
        multiple=True,
        metavar="FILE",
        help="A raster on which the mean depends. Can be repeated.",
    ),
    click.option("--log", is_flag=True, default=None, help="Model the values' logarithm."),
)
_OPTIONS = (
    _MODEL,
    click.option(
        "--noise",
        metavar="SD",
        help="The observations' standard deviation: a number, a raster, or 'fit'. Default: 0.",
    ),
    *_MEAN_OPTIONS,
    click.option("--shared-model", is_flag=True, help="Fit one model to all bands and dates."),
)

_POINT_OPTIONS = (
    click.option("--value", metavar="COLUMN", help="The points' column of measurements."),
    click.option(
        "--x", metavar="COLUMN", help="Their x or longitude. Default: by the usual names."
    ),
    click.option("--y", metavar="COLUMN", help="Their y or latitude."),
    click.option("--crs", metavar="CRS", help="The CRS of their coordinates, such as EPSG:4326."),
    click.option(
        "--interpolation",
        type=click.Choice(["bilinear", "nearest"]),
        help="How a point reads the pixels around it. Default: bilinear.",
    ),
)
_CONSTRAINT = click.option(
    "--constraint",
    multiple=True,
    type=(click.Choice(["total", "mean"]), str, float, float),
    metavar="total|mean REGION VALUE SD",
    help="A known sum or mean over polygons, a raster of weights or 'all'. Can be repeated.",
)
_OBSERVATION_OPTIONS = (
    click.option("--points", metavar="FILE", help="Stations that measure the same field."),
    *_POINT_OPTIONS,
    click.option(
        "--points-noise", metavar="SD", help="A number, a column, or 'fit'. Default: fit."
    ),
    click.option("--averages", metavar="FILE", help="A coarser raster of the field's means."),
    click.option(
        "--averages-noise", metavar="SD", help="A number, a raster, or 'fit'. Default: 0."
    ),
    _CONSTRAINT,
    click.option(
        "--psf", metavar="SD|FILE", help="Undo a blur: a Gaussian's sd in pixels, or its kernel."
    ),
)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


# `keywords` turns the values of these into the functions' keywords.
field_options = together(*_OPTIONS)
data_options = together(*_OPTIONS[1:-1])
observation_options = together(*_OBSERVATION_OPTIONS)
grid_options = together(*_POINT_OPTIONS, _MODEL, *_MEAN_OPTIONS, _CONSTRAINT)


def draw_options(size: int) -> Decorator:
    """Add ``--size``, with this default, and ``--seed``."""
    count = click.option("--size", default=size, help=f"The number of draws. Default: {size}.")
    seed = click.option("--seed", default=0, help="Fixes the draws. Default: 0.")
    return lambda command: count(seed(command))


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def named_files(paths: tuple[str, ...]) -> dict[str, str] | list[str]:
    """Name covariates after their files, unless two files have one name."""
    named = {PurePath(path).stem: path for path in paths}
    return named if len(named) == len(paths) else list(paths)


def constraints(given: tuple[tuple[str, str, float, float], ...]) -> list[Any]:
    from gmrfscale.observations.given import Constraint

    return [
        Constraint(**{kind: figure}, weights=None if region == "all" else region, noise=sd)
        for kind, region, figure, sd in given
    ]


def _settings(options: dict[str, Any], owner: str, names: tuple[str, ...]) -> dict[str, Any]:
    """Take the options that describe the file of another, and refuse them without it."""
    given = {name: value for name in names if (value := options.pop(name)) is not None}
    if given and options[owner] is None:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs --{owner} FILE.")
    if f"{owner}_noise" in given:
        given["noise"] = number_or_name(given.pop(f"{owner}_noise"))
    return given


def _observation_keywords(options: dict[str, Any]) -> dict[str, Any]:
    from gmrfscale.observations.given import Averages, Points

    options = dict(options)
    observations: list[Any] = []
    about = _settings(
        options, "points", ("value", "x", "y", "crs", "interpolation", "points_noise")
    )
    if (points := options.pop("points")) is not None:
        if "value" not in about:
            raise InputError("--points needs --value COLUMN, the column of measurements.")
        observations.append(Points(points, **about))
    about = _settings(options, "averages", ("averages_noise",))
    if (averages := options.pop("averages")) is not None:
        observations.append(Averages(averages, **about))
    observations += constraints(options.pop("constraint"))
    return options | {"observations": observations or None}


def keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Return a command's options as the keywords of its function."""
    options = _observation_keywords(options) if "points" in options else dict(options)
    if "constraint" in options:
        options["observations"] = constraints(options.pop("constraint"))
    for name in options.keys() & {"noise", "exposure", "trials", "psf"}:
        if (text := options.pop(name)) is not None:
            options[name] = number_or_name(text)
    return options | {
        "covariates": named_files(options["covariates"]),
        "log": options["log"] or None,
    }


def point_lines(attrs: dict[str, Any]) -> list[str]:
    """Say what became of the rows of points, if there were any."""
    line = (
        "Points: {points_used:,} used, {points_outside:,} outside, {points_without_value:,} "
        "without a value or a place"
    )
    return [line.format_map(attrs)] if "points_used" in attrs else []


def solution_lines(attrs: dict[str, Any]) -> list[str]:
    """Describe a result's model and convergence."""
    from gmrfscale.models.base import load_model

    models = json.loads(attrs["model"])
    if isinstance(models, list):
        lines = [
            f"Model: one for each of {sum(map(bool, models))} slices, in the attribute 'model'"
        ]
    else:
        lines = [f"Model: {load_model(models)!r}"]
    if "rounds" in attrs:
        lines.append(
            f"Levels: {attrs['levels']}; rounds: {attrs['rounds']}; remaining error: "
            f"{attrs['remaining_error']:.1g} posterior sd"
        )
    return lines


count_options = together(
    click.option(
        "--likelihood",
        type=click.Choice(["gaussian", "poisson", "binomial"]),
        help="For counts or presence. Default: the model's, or gaussian.",
    ),
    click.option("--exposure", metavar="SIZE", help="Of Poisson counts: a number or a raster."),
    click.option("--trials", metavar="COUNT", help="Of binomial counts: a number or a raster."),
)
method_options = together(
    click.option(
        "--method",
        type=click.Choice(["gibbs", "block-gibbs"]),
        help="Run Markov chains, in place of the direct solver.",
    ),
    click.option("--sweeps", type=int, help="The length of each Markov chain."),
)


def summary_lines(attrs: dict[str, Any]) -> list[str]:
    """Describe a result's model, its convergence, and whatever its method has to report."""
    lines = point_lines(attrs) + solution_lines(attrs)
    if "likelihood" in attrs:
        lines.append(f"Likelihood: {attrs['likelihood']}; Newton steps: {attrs['iterations']}")
    elif "iterations" in attrs:
        lines.append(f"Rounds of reweighting: {attrs['iterations']}")
    if "variance_given" in attrs:
        lines.append(f"The variance is conditional on {attrs['variance_given']}.")
    if "max_rhat" in attrs:
        lines.append(
            f"Chains: {attrs['chains']} of {attrs['sweeps']:,} sweeps; worst R-hat: "
            f"{attrs['max_rhat']:.3f}; smallest effective sample size: {attrs['min_ess']:.0f}"
        )
    if "acceptance_rate" in attrs:
        rate = attrs["acceptance_rate"]
        lines.append(f"Sweeps: {attrs['sweeps']:,}; acceptance rate: {rate:.0%}")
    if isinstance(parameters := json.loads(attrs.get("parameters", "null")), dict):
        lines += [
            "{}: {median:.4g} (95% interval {low:.4g} to {high:.4g})".format(name, **found)
            for name, found in parameters.items()
        ]
    return lines


def posterior_options(size: int) -> Decorator:
    """Add the options of a command on posterior draws, with this default for ``--size``."""
    return together(
        draw_options(size), field_options, observation_options, count_options, method_options
    )
