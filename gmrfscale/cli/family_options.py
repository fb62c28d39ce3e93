"""The options that choose a likelihood or a method, and the lines that report on them."""

import json
from typing import Any

import click

from gmrfscale.cli.field_options import (
    Decorator,
    draw_options,
    field_keywords,
    field_options,
    number_or_name,
    observation_options,
    point_lines,
    solution_lines,
    together,
)

_COUNTS = (
    click.option(
        "--likelihood",
        type=click.Choice(["gaussian", "poisson", "binomial"]),
        help="For counts or presence. Default: the model's, or gaussian.",
    ),
    click.option("--exposure", metavar="SIZE", help="Of Poisson counts: a number or a raster."),
    click.option("--trials", metavar="COUNT", help="Of binomial counts: a number or a raster."),
)
_METHODS = (
    click.option(
        "--method",
        type=click.Choice(["gibbs", "block-gibbs"]),
        help="Run Markov chains, in place of the direct solver.",
    ),
    click.option("--sweeps", type=int, help="The length of each Markov chain."),
)


count_options, method_options = together(*_COUNTS), together(*_METHODS)


def count_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Read the exposure and the trials as numbers where they are."""
    given = (name for name in ("exposure", "trials") if options[name] is not None)
    return options | {name: number_or_name(options[name]) for name in given}


def keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the values of `field_options` and `count_options` into the functions' keywords."""
    return count_keywords(field_keywords(options))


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
