"""What a command's body is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Run:
    """The shared arguments and options of one command line."""

    verb: str
    input: str = ""
    more_inputs: tuple[str, ...] = ()
    output: str | None = None
    variable: str | None = None
    nodata: float | tuple[float, ...] | None = None
    scale: Any = None
    mask: str | None = None
    mask_preset: str | None = None
    tile: int | None = None
    overwrite: bool = False
    zarr_format: int = 2
    cog: bool | None = None
    plot: str | None = None
    report: str | None = None
    scratch: str | None = None
    restart: bool = False

    @property
    def source(self) -> str | tuple[str, ...]:
        """The INPUT: one path, or the several of a stack."""
        return (self.input, *self.more_inputs) if self.more_inputs else self.input

    def open(self, path: str | None = None) -> Any:
        """Open the input, or another raster in its place, lazily and with the reading options."""
        from gmrfscale.io.open import open_raster

        return open_raster(
            path or self.source,
            variable=self.variable,
            nodata=self.nodata,
            scale=self.scale,
            mask=False if self.mask == "none" else self.mask,
            mask_preset=self.mask_preset,
        )


@dataclass(frozen=True)
class Outcome:
    """What a command hands back to be written.

    `result` goes to OUTPUT, and each value of `files` to its key, unless that is None. Each is an
    xarray object, a DataFrame, a dict (for JSON), text or a Figure. ``--plot`` draws `picture` (a
    result, or a function that returns a Figure), or else `result`. `dtype` goes to `save`.
    """

    result: Any
    summary: Sequence[str] = ()
    files: Mapping[str | None, Any] = field(default_factory=dict)
    picture: Any = None
    dtype: str | None = None
