"""The options that the commands on continuous fields share, and the lines that they print."""

import json
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import click

from gmrfscale.cli.run import Run
from gmrfscale.errors import InputError


class _Noise(click.Option):
    def means_default(self, values: dict[str, Any]) -> bool:
        """A checkpoint takes 0 for the default, except for points, whose default is "fit"."""
        return values["noise"] == "0" and not _names_points(values)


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
        help="A raster, or with --time a column, on which the mean depends. Can be repeated.",
    ),
    click.option("--log", is_flag=True, default=None, help="Model the values' logarithm."),
    click.option(
        "--local/--no-local", default=None, help="Let the variance vary. Default: where it pays."
    ),
    click.option(
        "--limits",
        nargs=2,
        metavar="LOW HIGH",
        help="The physical range, with 'none' for an open end. Default: the file's valid range.",
    ),
    click.option("--period", type=float, help="The values are angles: 360 for degrees."),
    click.option("--robust", is_flag=True, help="Down-weight and flag outliers."),
)
_OPTIONS = (
    _MODEL,
    click.option(
        "--noise",
        cls=_Noise,
        metavar="SD",
        help="The observations' standard deviation: a number, a raster, a column or 'fit'. "
        "Default: 0, and for points fit.",
    ),
    *_MEAN_OPTIONS,
    click.option(
        "--joint/--no-joint", default=None, help="One model over dates and bands. Default: yes."
    ),
    click.option("--shared-model", is_flag=True, help="Fit one model, and fill each slice alone."),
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
_TEMPLATE_OPTIONS = (
    click.option("--like", metavar="FILE", help="For points: a raster whose grid to take."),
    click.option("--resolution", type=float, help="Or: the pixel size, in the points' units."),
    click.option(
        "--bounds", type=float, nargs=4, metavar="W S E N", help="Default: their extent and 5%."
    ),
)
_TIME_OPTIONS = (
    click.option("--time", metavar="COLUMN", help="The points' dates, for a map of each."),
    click.option(
        "--stations", metavar="FILE", help="Their names and places, if the record has only names."
    ),
)
_ABOUT_POINTS = ("value", "x", "y", "crs", "interpolation", "time", "stations")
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
    *_TIME_OPTIONS,
    click.option(
        "--points-noise", metavar="SD", help="A number, a column, or 'fit'. Default: fit."
    ),
    click.option(
        "--points-exposure", metavar="SIZE", help="Of their counts: a number or a column."
    ),
    click.option("--points-trials", metavar="COUNT", help="Of their counts: a number or a column."),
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
station_options = together(*_POINT_OPTIONS, *_TEMPLATE_OPTIONS)
time_options = together(*_TIME_OPTIONS)
grid_options = together(station_options, time_options, _MODEL, *_MEAN_OPTIONS, _CONSTRAINT)


times_option = click.option(
    "--times", metavar="DATES", help="The result's dates: a list with commas, or such as 10D."
)


quantiles_option = click.option(
    "--quantiles", metavar="LEVELS", help="Also write these quantiles, such as 0.025,0.975."
)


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
    given = {name: value for name in names if (value := options.pop(name, None)) is not None}
    if given and options[owner] is None:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs --{owner} FILE.")
    for name in [name for name in given if name.startswith(f"{owner}_")]:
        given[name.removeprefix(f"{owner}_")] = number_or_name(given.pop(name))
    return given


def _names_points(options: dict[str, Any]) -> bool:
    """Whether ``--value`` is a column of INPUT, and not of ``--points``."""
    named = "like" in options and (options["value"] is not None or options.get("stations"))
    return bool(named) and not options.get("points")


def open_data(run: Run, options: dict[str, Any]) -> Any:
    """Return INPUT: the path of a table of points, or else the open raster."""
    from gmrfscale.observations.gridding import is_table

    if not (_names_points(options) or is_table(run.input)):
        return run.open()
    if any(each is not None for each in (run.variable, run.nodata, run.mask, run.mask_preset)):
        raise InputError("--variable, --nodata and --mask are for a raster, and INPUT is a table.")
    if options.get("points"):
        raise InputError("--points goes with a raster. Put all the points in the one table.")
    return run.input


def _observation_keywords(options: dict[str, Any]) -> dict[str, Any]:
    from gmrfscale.observations.given import Averages, Points

    options = dict(options)
    observations: list[Any] = []
    shared = () if _names_points(options) else _ABOUT_POINTS
    about = _settings(
        options, "points", (*shared, "points_noise", "points_exposure", "points_trials")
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
    if ends := options.pop("limits"):
        options["limits"] = [None if end.lower() == "none" else number_or_name(end) for end in ends]
    if (levels := options.pop("quantiles", None)) is not None:
        options["quantiles"] = list(map(number_or_name, levels.split(",")))
    if options["period"] is None:
        del options["period"]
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


def solution_lines(attrs: dict[str, Any], parts: str = "slices") -> list[str]:
    """Describe a result's model and convergence."""
    from gmrfscale.models.base import load_model

    models = json.loads(attrs["model"])
    if isinstance(models, list):
        lines = [
            f"Model: one for each of {sum(map(bool, models))} {parts}, in the attribute 'model'"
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
    click.option(
        "--exposure", metavar="SIZE", help="Of Poisson counts: a number, raster or column."
    ),
    click.option("--trials", metavar="COUNT", help="Of binomial counts: likewise."),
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
    if "joint" in attrs and "size" in attrs and attrs["gmrfscale_operation"] == "fill":
        lines.append(
            f"Variances: exact given the other slices, plus a part from {attrs['size']} draws"
        )
    if "stations" in attrs:
        lines.append(f"Stations: {attrs['stations']:,}")
    if "likelihood" in attrs:
        lines.append(f"Likelihood: {attrs['likelihood']}; Newton steps: {attrs['iterations']}")
    elif "limits" in attrs:
        rounds = f", in {attrs['iterations']} rounds" if "iterations" in attrs else ""
        lines.append(
            f"Limits: {attrs['limits']}; {attrs['censored']:,} censored observations{rounds}"
        )
    elif "iterations" in attrs:
        lines.append(f"Rounds of reweighting: {attrs['iterations']}")
    if "period" in attrs:
        lines.append(f"Angles with a period of {attrs['period']:g}")
    if "outliers" in attrs:
        lines.append(f"Outliers: {attrs['outliers']:,}")
    if '"local": {' in attrs["model"]:
        lines.append("The variance has a local scale.")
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
        draw_options(size),
        field_options,
        times_option,
        observation_options,
        *_TEMPLATE_OPTIONS,
        count_options,
        method_options,
    )
