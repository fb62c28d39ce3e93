"""The ``gmrfscale`` command. Each verb is the `command` of the module that bears its name."""

import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import click

from gmrfscale._version import __version__
from gmrfscale.cli.exits import Stopped, exit_code, explained, stop_on_signals
from gmrfscale.errors import GmrfError

VERBS = (
    *("fill", "fit", "validate", "sample", "exceedance", "zonal", "grid"),
    *("segment", "regularize", "regions", "simulate", "demo"),
)


class _Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [verb for verb in VERBS if find_spec(f"gmrfscale.cli.{verb}")]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return super().get_command(ctx, cmd_name)
        return import_module(f"gmrfscale.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"Warning: {message}")
            try:
                with stop_on_signals(), explained():
                    return super().invoke(ctx)
            except (GmrfError, Stopped) as error:
                _say(f"Error: {error}" if isinstance(error, GmrfError) else str(error))
                for note in getattr(error, "__notes__", ()):
                    _say(note)
                ctx.exit(exit_code(error))


def _say(message: str) -> None:
    from gmrfscale.errors import redact

    click.echo(redact(message), err=True)


def _print_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from gmrfscale.solvers.backend import backend_name

        click.echo(f"gmrfscale {__version__}, sparse backend {backend_name()}")
        ctx.exit()


@click.group("gmrfscale", cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the sparse backend, and exit.",
)
def main() -> None:
    """Markov random field inference on rasters of any size."""
