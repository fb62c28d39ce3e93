"""The arguments and options that commands share, and the decorator that makes a command."""

import dataclasses
import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal

import click

from gmrfscale.cli.run import Outcome, Run

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".nc", ".nc4", ".img", ".asc", ".zarr")


class OutputFile(click.ParamType):
    """The type of an option that names a side file. It is checked before any work starts."""

    name = "file"


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        from dask.utils import parse_bytes

        try:
            if (size := parse_bytes(value)) >= 1e6:
                return size
        except (ValueError, OverflowError):
            pass
        self.fail(f"{value!r} is not a size such as 2GB or 1500MiB.", param, ctx)


def _seconds(ctx: click.Context, param: click.Parameter, value: float) -> float:
    if not 0 < value < math.inf:
        raise click.BadParameter("it must be a positive number of seconds.")
    return value


def _numbers(ctx: click.Context, param: click.Parameter, value: str | None) -> Any:
    try:
        codes = () if value is None else tuple(map(float, value.split(",")))
    except ValueError:
        raise click.BadParameter(f"{value!r} is not a number, or numbers with commas.") from None
    return codes if len(codes) > 1 else next(iter(codes), None)


def _option(*names: str, **settings: Any) -> click.Option:
    return click.Option(names, **settings)


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        params = self.get_params(ctx)
        sections: dict[str, list[Any]] = {
            "Options": [p for p in params if p not in _RUNNING],
            "Running": [p for p in params if p in _RUNNING],
        }
        for title, members in sections.items():
            with formatter.section(title):
                options = (p for p in members if isinstance(p, click.Option))
                formatter.write_dl([row for p in options if (row := p.get_help_record(ctx))])


_READING = (
    _option("--variable", metavar="NAME", help="The variable or band, or several as A,B."),
    _option(
        "--nodata",
        callback=_numbers,
        metavar="VALUE",
        help="The value that means missing, whatever the file says, or several as A,B.",
    ),
    _option(
        "--scale",
        callback=lambda ctx, param, value: (
            value if value == "metadata" else _numbers(ctx, param, value)
        ),
        metavar="S[,OFFSET]",
        help="In place of the file's own; 'metadata' reads a Sentinel-2 or Landsat product's.",
    ),
    _option(
        "--mask",
        metavar="FILE",
        help="What marks clouds and other bad pixels: a file, a quoted glob, a band, or none.",
    ),
    _option(
        "--mask-preset",
        metavar="NAME",
        help="sentinel2-scl, landsat-qa-pixel, hls-fmask or cbers-cmask.",
    ),
)
_COG = _option(
    "--cog/--no-cog", default=None, help="A GeoTIFF is cloud-optimised, with overviews, or plain."
)
_ZARR_FORMAT = _option(
    "--zarr-format", type=click.IntRange(2, 3), default=2, help="2, which GDAL reads, or 3."
)
_PLOT = _option("--plot", type=OutputFile(), help="Draw the result to this PNG, PDF or SVG file.")
_TILE = _option("--tile", type=int, metavar="PIXELS", help="Tile size. Default: fitted to memory.")
_OVERWRITE = _option("--overwrite", is_flag=True, help="Replace outputs once the new are whole.")
_RUNNING = (
    _option("--dry-run", is_flag=True, help="Print the plan and stop, before reading any pixel."),
    _option("--verbose", is_flag=True, help="Also log every pass of the algorithm."),
    _option("--report", type=OutputFile(), help="Write a JSON record of the run to this file."),
    _option(
        "--workers",
        type=click.IntRange(1, 100_000),
        metavar="N",
        help="Worker processes to start (default: one a core), or to wait for on a cluster.",
    ),
    _option("--memory-limit", type=_Size(), help="Memory for each worker, such as 2GB."),
    _option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler. Default: DASK_SCHEDULER_ADDRESS."
    ),
    _option("--scheduler-file", metavar="FILE", help="A file that a Dask scheduler writes."),
    _option("--slurm", is_flag=True, help="Make a cluster of the tasks that srun started."),
    _option("--interface", metavar="NAME", help="The network for --slurm, such as ib0."),
    _option(
        "--timeout",
        default=120.0,
        callback=_seconds,
        metavar="SECONDS",
        help="How long to wait for a scheduler or workers. Default: 120.",
    ),
    _option(
        "--scratch",
        metavar="FOLDER",
        help="A folder or bucket for the checkpoint, or workers:// for none. Default: beside "
        "OUTPUT, or on the workers if they cannot see that.",
    ),
    _option("--restart", is_flag=True, help="Discard the checkpoint of an unfinished run."),
)


def _select(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {f.name: values[f.name] for f in dataclasses.fields(kind) if f.name in values}


def _is_default(option: click.Parameter, values: dict[str, Any]) -> bool:
    context = click.get_current_context()
    source = context.get_parameter_source(str(option.name))
    default = option.get_default(context)
    if hasattr(option, "means_default") and option.means_default(values):
        return True
    return source is click.core.ParameterSource.DEFAULT or values[str(option.name)] == default


def job_command(
    name: str,
    *,
    example: str,
    source: str | None = "INPUT",
    reads_raster: bool = True,
    writes: Literal["raster", "table", "file", "optional file"] = "raster",
    tiled: bool = True,
) -> Callable[[Callable[..., Outcome]], click.Command]:
    """Make a command from ``body(run, **own_options)``, which returns an `Outcome`.

    Parameters
    ----------
    name, example
        The verb, and the command lines (one a line) that close its help.
    source
        How the help names the first argument, `Run.input`; None for a command without one.
    reads_raster
        Whether to offer the options that `Run.open` reads a raster with, and several inputs.
    writes
        What OUTPUT is: a raster, a table, or another file such as a JSON document.
    tiled
        Whether to offer ``--tile``.
    """

    def decorate(body: Callable[..., Outcome]) -> click.Command:
        lines = "\n".join(f"  {line}" for line in example.splitlines())
        command = click.command(name, cls=_Command, epilog=f"\b\nExample:\n{lines}")(body)
        command.allow_extra_args = reads_raster and source is not None
        own = list(command.params)
        command.params = [
            *([click.Argument(["input"], metavar=source)] if source else []),
            click.Argument(["output"], required=writes != "optional file"),
            *own,
            *(_READING if reads_raster else ()),
            *([_ZARR_FORMAT, _COG] if writes == "raster" else []),
            _PLOT,
            *([_TILE] if tiled else []),
            _OVERWRITE,
            *_RUNNING,
        ]

        command.callback = lambda **values: _launch(name, body, own, writes, values)
        return command

    return decorate


def _paths(values: dict[str, Any], extra: list[str], writes: str) -> dict[str, Any]:
    """Sort the arguments into the files of a stack, as a shell's glob gives them, and OUTPUT."""
    *more, output = [values["output"], *extra]
    if writes == "optional file" and output and os.path.splitext(output)[1].lower() in _RASTERS:
        return {"more_inputs": (*more, output), "output": None}
    return {"more_inputs": tuple(more), "output": output}


def _launch(
    name: str,
    body: Callable[..., Outcome],
    own: list[click.Parameter],
    writes: str,
    values: dict[str, Any],
) -> None:
    from gmrfscale.engine.forking import fork_server

    values |= _paths(values, click.get_current_context().args, writes)
    values["modules"] = ("gmrfscale.io.open", "gmrfscale.io.save", f"gmrfscale.operations.{name}")
    with fork_server(values["modules"]) if _asks_for_local_workers(values) else nullcontext():
        from gmrfscale.cli.invocation import Invocation
        from gmrfscale.cli.runner import execute
        from gmrfscale.engine.placement import Resources

        options = {str(option.name): values.pop(str(option.name)) for option in own}
        invocation = Invocation(
            Run(name, **_select(Run, values)),
            options,
            flags={str(option.name): max(option.opts, key=len) for option in own},
            side_files=[str(o.name) for o in own if isinstance(o.type, OutputFile)],
            writes=writes,
            defaults=[max(o.opts, key=len) for o in own if _is_default(o, options)],
        )
        execute(invocation, Resources(**_select(Resources, values)), body)


def _asks_for_local_workers(values: dict[str, Any]) -> bool:
    elsewhere = [values[name] for name in ("scheduler", "scheduler_file", "slurm", "dry_run")]
    if any(elsewhere) or os.environ.get("DASK_SCHEDULER_ADDRESS"):
        return False
    return bool(values["workers"] or values["memory_limit"])
