"""What a command line asks for: the settings and files that decide its result."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gmrfscale._version import __version__
from gmrfscale.cli.run import Run
from gmrfscale.engine.checkpoint import fingerprint
from gmrfscale.errors import InputError, redact
from gmrfscale.io.gdal_names import as_url, split_subdataset
from gmrfscale.io.stacks.listing import list_files, relative_paths


@dataclass(frozen=True)
class Invocation:
    """A command line. `options` are the command's own; `side_files` are outputs among them.

    `writes` is the kind of OUTPUT, and `defaults` are the flags that have their default value.
    """

    run: Run
    options: dict[str, Any]
    flags: dict[str, str]
    side_files: list[str]
    writes: str
    defaults: list[str]

    @cached_property
    def _given(self) -> dict[str, Any]:
        run = self.run
        own = {self.flags[k]: v for k, v in self.options.items() if k not in self.side_files}
        reading = {"--variable": run.variable, "--nodata": run.nodata, "--mask": run.mask}
        reading |= {"--scale": run.scale}
        given = {"INPUT": run.source or None, **reading, "--mask-preset": run.mask_preset, **own}
        return {name: value for name, value in given.items() if value not in (None, ())}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The values that decide the result, by flag, without credentials."""
        return {name: _public(value) for name, value in self._given.items()}

    @cached_property
    def inputs(self) -> dict[str, dict[str, str]]:
        """For each flag that names files, their fingerprints by path."""
        found = {
            name: _marks(value, stack=name in ("INPUT", "--mask"))
            for name, value in self._given.items()
        }
        return {name: marks for name, marks in found.items() if marks}

    @property
    def side_outputs(self) -> list[str]:
        values = [self.options[name] for name in self.side_files]
        return [path for path in (*values, self.run.plot) if path]

    def identity(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the settings and the fingerprints that a checkpoint is tied to.

        A file counts by its fingerprint alone, however its path is spelled. Defaults are left out,
        so that a checkpoint still matches once a later release has added an option.
        """
        chosen = {k: v for k, v in self.settings.items() if k not in self.defaults}
        settings = {"the command": self.run.verb}
        settings |= {k: "a file" if k in self.inputs else v for k, v in chosen.items()}
        # Asking for a side file can change what an operation computes and keeps.
        settings |= {self.flags[name]: "given" for name in self.side_files if self.options[name]}
        return settings, {name: " ".join(marks.values()) for name, marks in self.inputs.items()}

    def provenance(self) -> dict[str, Any]:
        settings = {k.lstrip("-").replace("-", "_").lower(): v for k, v in self.settings.items()}
        return {"version": __version__, "command": self.run.verb, "settings": settings}


def _public(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_public(item) for item in value]
    if isinstance(value, bool | int | float):
        return value if abs(value) < float("inf") else json.dumps(value)
    return redact(str(value))


def _marks(value: Any, *, stack: bool) -> dict[str, str]:
    """Return the fingerprints of the files that an option's value names, by path."""
    files = None
    with suppress(InputError):  # Whoever opens the files reports it.
        files = list_files(value) if stack else None
    if files is None:
        return {path: mark for path in _files(value) if (mark := fingerprint(path))}
    # The names in a stack give the dates and bands, so they count too.
    return {
        path: f"{name}:{mark}"
        for name, file in zip(relative_paths(files), files, strict=True)
        for path in (_files(file.url) if file.local else [_holder(file.url)])
        if (mark := fingerprint(path))
    }


def _holder(path: str) -> str:
    """Return the file that a subdataset, a ``/vsi`` path or a member of an archive lies in."""
    with suppress(InputError):
        path = as_url(split_subdataset(path).file)
    return path.rpartition("::")[2] if path.startswith(("zip://", "tar://")) else path


def _files(value: Any) -> Iterator[str]:
    """Yield the paths that an option's value may be, and those of the files that go with each."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _files(item)
    elif isinstance(value, str | os.PathLike) and (path := os.fspath(value)):
        yield (path := _holder(path))
        if os.path.isfile(holder := os.path.dirname(path)):
            yield holder  # FILE/NAME is one variable of a file.
        stem, suffix = os.path.splitext(path)
        if "?" in path or not suffix:
            return
        yield from (f"{path}.msk", f"{stem}.prj", f"{stem}.hdr")
        if suffix.lower() == ".shp":
            yield f"{stem}.dbf"
        if suffix.lower() == ".vrt" and os.path.isfile(path):
            import rasterio

            with suppress(rasterio.RasterioIOError), rasterio.open(path) as mosaic:
                yield from mosaic.files[1:]
