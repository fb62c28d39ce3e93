"""Checking a command's outputs before its work, and writing them after it."""

import dataclasses
import io
import json
from contextlib import suppress
from typing import Any

import pandas as pd

from gmrfscale.cli.invocation import Invocation
from gmrfscale.cli.run import Outcome, Run
from gmrfscale.engine.checkpoint import Checkpoint
from gmrfscale.engine.store import write_whole
from gmrfscale.errors import InputError
from gmrfscale.io.destination import check_destination, resolve
from gmrfscale.io.paths import Location
from gmrfscale.io.read import is_result
from gmrfscale.io.save import check_cog, check_output, save
from gmrfscale.io.write_table import TableParts, check_table_output, write_table

REPORT_FORMAT = "gmrfscale-report"
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_outputs(invocation: Invocation, checkpoint: Checkpoint | None) -> None:
    """Refuse any output that could not be written, or that would replace something."""
    run = invocation.run
    if run.plot and Location.of(run.plot).suffix not in _PICTURES:
        raise InputError(f"--plot writes {', '.join(_PICTURES)} files, not {run.plot}.")
    inputs = [path for marks in invocation.inputs.values() for path in marks]
    taken: set[str] = set()
    for path in filter(None, (run.output, *invocation.side_outputs, run.report)):
        if (url := resolve(path).url) in taken:
            raise InputError(f"Two outputs are named {path}. Choose another name for one.")
        taken.add(url)
        ours = checkpoint is not None and checkpoint.has_written(path)
        replace = run.overwrite or ours or (path == run.report and _is_report(path))
        if path == run.output and invocation.writes == "raster":
            if run.more_inputs and not ours:
                _check_not_a_scene(path)
            check_output(path, inputs, replace)
            check_cog(path, run.cog)
        elif path == run.output and invocation.writes == "table":
            check_table_output(path, inputs, replace)
        else:
            store = Location.of(path).suffix == ".zarr"
            check_destination(resolve(path), inputs, replace, store=store)


def _check_not_a_scene(path: str) -> None:
    """Refuse to replace the last file of a shell's glob, when OUTPUT was forgotten."""
    place = Location.of(path)
    if place.exists() and not is_result(place):
        raise InputError(
            f"The last path, {place}, is taken as OUTPUT, but it is no result of gmrfscale and may "
            "be one of the inputs. Add an output after them, or delete that file first."
        )


def _is_report(path: str) -> bool:
    place = Location.of(path)
    with suppress(OSError):
        return REPORT_FORMAT.encode() in place.head(64)
    return False


def write_outcome(
    invocation: Invocation,
    outcome: Outcome,
    provenance: dict[str, Any],
    checkpoint: Checkpoint | None,
) -> list[str]:
    """Write the result, then the side files and the picture. Return their paths."""
    run = invocation.run
    contents = {run.output: outcome.result, **outcome.files}
    if run.plot:
        contents[run.plot] = lambda: _draw(outcome)
    written = []
    for path, content in contents.items():
        if path is None:
            continue
        # What an earlier run wrote is written again: the flags that shape it may have changed.
        replace = run.overwrite or (checkpoint is not None and checkpoint.has_written(path))
        if checkpoint is not None and not Location.of(path).exists():
            # A kill may leave some of an output's files in place without the main one.
            checkpoint.note_written(path)
        dtype = outcome.dtype if path == run.output else None
        content = content() if callable(content) else content
        _write(content, path, dataclasses.replace(run, overwrite=replace), provenance, dtype)
        if checkpoint is not None:
            checkpoint.note_written(path)
        written.append(path)
    return written


def _draw(outcome: Outcome) -> Any:
    from gmrfscale.plot import plot

    picture = outcome.result if outcome.picture is None else outcome.picture
    return picture() if callable(picture) else plot(picture)


def _write(
    content: Any, path: str, run: Run, provenance: dict[str, Any], dtype: str | None
) -> None:
    attrs = {
        f"gmrfscale_{name}": value if isinstance(value, str | int) else json.dumps(value)
        for name, value in provenance.items()
    }
    if not hasattr(content, "attrs"):
        check_destination(resolve(path), (), run.overwrite)
    if isinstance(content, dict):
        write_json(path, content | {"provenance": provenance})
    elif isinstance(content, str):
        write_whole(resolve(path).url, content.encode())
    elif hasattr(content, "savefig"):
        content.savefig(buffer := io.BytesIO(), format=Location.of(path).suffix[1:])
        write_whole(resolve(path).url, buffer.getvalue())
    elif isinstance(content, pd.DataFrame | TableParts):
        content.attrs.update(attrs)
        write_table(content, path, overwrite=run.overwrite)
    else:
        content = content.assign_attrs(attrs)
        cog = run.cog if path == run.output else None
        save(
            content,
            path,
            overwrite=run.overwrite,
            zarr_format=run.zarr_format,
            dtype=dtype,
            cog=cog,
        )


def write_json(path: str, content: dict[str, Any]) -> None:
    """Write strict JSON, with null for what is not a finite number."""
    text = json.dumps(content, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    strict = json.loads(text, parse_constant=lambda _: None)
    write_whole(resolve(path).url, (json.dumps(strict, indent=2) + "\n").encode())
