"""The options and the outputs that `segment` and `regularize` share."""

from typing import Any

import click

from gmrfscale.cli.field_options import together
from gmrfscale.cli.options import OutputFile
from gmrfscale.cli.run import Outcome
from gmrfscale.errors import InputError

_USERS, _PRODUCERS = "user's accuracy", "producer's accuracy"
_ADJUSTED = tuple(f"adjusted_area{end}" for end in ("", "_sd", "_lower", "_upper"))
_OPTIONS = (
    click.option("--beta", type=float, help="The pull between neighbours. Default: estimated."),
    click.option(
        "--smoothing", type=float, metavar="SD", help="Average the probabilities over SD pixels."
    ),
    click.option(
        "--method",
        type=click.Choice(["gibbs", "icm", "kernel"]),
        default="gibbs",
        help="Marginal probabilities (the default), a local mode, or kernel smoothing.",
    ),
    click.option(
        "--neighbours",
        type=int,
        metavar="4|8",
        help="Default: 4, or 8 when smoothing is cross-validated.",
    ),
    click.option("--loss", metavar="FILE.csv", help="Costs: a row a true class, a column a label."),
    click.option("--sweeps", type=int, metavar="N", help="The length of the chain."),
    click.option("--domain", metavar="FILE", help="A raster, polygons or 'footprint' to label."),
    click.option("--reference", metavar="FILE", help="Labels to score the map and correct areas."),
    click.option("--class-column", metavar="NAME", help="The classes of polygons or points."),
    click.option(
        "--probability/--no-probability", default=True, help="Also write each class's probability."
    ),
    click.option("--seed", type=int, default=0, help="The chain's seed. Default: 0."),
    click.option("--areas", type=OutputFile(), help="Write the class areas as CSV or Parquet."),
    click.option("--confusion", type=OutputFile(), help="Write the confusion matrix likewise."),
)


label_options = together(*_OPTIONS)


def label_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Check the tables' paths, and return the keywords that were given for the function."""
    from gmrfscale.io.write_table import check_table_output

    if options["confusion"] and not options["reference"]:
        raise InputError("--confusion compares the map with labels. Name them with --reference.")
    for path in filter(None, (options["areas"], options["confusion"])):
        check_table_output(path, overwrite=True)
    return {k: v for k, v in options.items() if v is not None and k not in ("areas", "confusion")}


def _areas(result: Any) -> Any:
    import pandas as pd

    pixels = result.class_pixels.values
    column = "area_m2" if result.class_area.attrs.get("units") == "m2" else "area"
    unit = column.removeprefix("area")
    return pd.DataFrame(
        {
            "class": result.label.attrs["flag_values"],
            "name": result.class_name.values,
            "pixels": pixels,
            column: result.class_area.values,
            "share": result.class_area.values / result.class_area.values.sum(),
            **{f"{name}{unit}": result[name].values for name in _ADJUSTED if name in result},
        }
    )


def _confusion(result: Any) -> Any:
    import pandas as pd

    table = pd.DataFrame(result.confusion.values, columns=result.class_name.values)
    table.insert(0, "reference", result.reference_name.values, allow_duplicates=True)
    return table


def _table_lines(table: Any) -> list[str]:
    formatters = dict.fromkeys(("pixels", "area", "area_m2"), "{:,.0f}".format)
    formatters |= dict.fromkeys(("share", _USERS, _PRODUCERS), "{:.1%}".format)
    return table.to_string(index=False, formatters=formatters, na_rep="-").splitlines()


def _method_line(attrs: dict[str, Any]) -> str:
    kernels = [
        f"{n.replace('_', ' ')} {attrs[n]:g}" for n in attrs if "smoothing" in n and attrs[n]
    ]
    if attrs.get("pooling_radius"):
        kernels.append(f"pooled over {attrs['pooling_radius']:g} pixels")
    parts = [f"beta {attrs['beta']:.3g}", *kernels, f"{attrs['neighbours']} neighbours"]
    if attrs["sweeps"]:
        parts.append(f"{attrs['sweeps']} sweeps, {attrs['unsettled']:.2%} of pixels unsettled")
    return f"Method: {attrs['method']}, {', '.join(parts)}"


def label_outcome(result: Any, options: dict[str, Any], files: dict[Any, Any]) -> Outcome:
    """Return the map with its summary, its tables and any other `files`."""
    attrs, areas = result.attrs, _areas(result)
    files, lines = files | {options["areas"]: areas}, [_method_line(attrs)]
    if "classifier" in attrs:
        lines.insert(0, f"Classifier: {attrs['classifier']}")
    if "error_rate" in attrs:
        lines.append(f"Estimated error rate of the given labels: {attrs['error_rate']:.1%}")
    source = attrs["calibration"]
    lines.append(
        f"Confidence: {'not calibrated' if source == 'none' else f'calibrated on {source}'}"
    )
    if "cross_validated_accuracy" in attrs:
        lines.append(f"Cross-validated accuracy: {attrs['cross_validated_accuracy']:.1%}")
    if "confusion" not in result:
        return Outcome(result, lines + _table_lines(areas), files)
    files[options["confusion"]] = matrix = _confusion(result)
    shown = matrix.set_axis(["reference", *map(str, areas["class"])], axis=1)
    estimates = (result[f"adjusted_area{end}"].values for end in ("", "_lower", "_upper"))
    intervals = [
        "{:,.0f} ({:,.0f} to {:,.0f})".format(*row) for row in zip(*estimates, strict=True)
    ]
    extra = {_USERS: result.users_accuracy.values, "adjusted area (95% interval)": intervals}
    lines += _table_lines(areas.loc[:, :"share"].assign(**extra))
    lines += ["", *_table_lines(shown.assign(**{_PRODUCERS: result.producers_accuracy.values}))]
    lines.append(
        f"Overall accuracy: {attrs['overall_accuracy']:.2%} of {attrs['reference_pixels']:,} "
        f"pixels, kappa {attrs['kappa']:.3f}"
    )
    lines.append(
        f"Weighted by area: {attrs['adjusted_accuracy']:.2%}, with a standard error of "
        f"{attrs['adjusted_accuracy_sd']:.2%} if the reference is a random sample"
    )
    return Outcome(result, lines, files)
