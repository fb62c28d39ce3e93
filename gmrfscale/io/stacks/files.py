"""Opening many files as one stack, with its cloud masks."""

import warnings
from collections.abc import Callable, Sequence

import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.masks import apply_mask, warn_of_mask
from gmrfscale.io.paths import Location
from gmrfscale.io.read import read_file
from gmrfscale.io.stacks.assemble import assemble
from gmrfscale.io.stacks.roles import cloud_mask, holds, quality_band, words
from gmrfscale.io.stacks.scenes import Scene, date_scenes, name_bands, short_names

Reader = Callable[[Location, Sequence[str]], xr.DataArray]


def _read(file: Location, variables: Sequence[str]) -> xr.DataArray:
    return read_file(file, variables[0] if variables else None)


class FileStack:
    """The files of a stack, sorted into bands and quality bands by their names."""

    def __init__(self, files: Sequence[Location]) -> None:
        self._files = short_names(files)
        # A word in every name, as in "low_cloud_B04", describes the stack and not a file.
        shared = set.intersection(*(set(words(name)) for name in self._files))
        self._quality = {}
        for name in self._files:
            own = "_".join(word for word in words(name) if word not in shared)
            if part := quality_band(own):
                self._quality[name] = known[0] if (known := cloud_mask(name)) else part
        if len(self._quality) == len(self._files):
            self._quality = {}

    def has(self, band: str) -> bool:
        """Return whether some of the files, but not all, are named as this band."""
        return 0 < len(self._named([band])) < len(self._files)

    def preset(self, band: str | None = None) -> str | None:
        """Return the preset that reads a band's files, or all the files, as a mask."""
        known = {cloud_mask(name) for name in (self._named([band]) if band else self._files)}
        return each[1] if len(known) == 1 and (each := known.pop()) else None

    def open(
        self, variables: Sequence[str] = (), read: Reader = _read, without: str | None = None
    ) -> xr.DataArray:
        """Return the stack of `variables`, or of all bands but the quality bands and `without`."""
        if variables and all(self._named([variable]) for variable in variables):
            names, inside = self._named(variables), []
            names = [name for name in names if name not in self._quality] or names
        else:
            left = {*self._quality, *self._named([without] if without else [])}
            names, inside = [name for name in self._files if name not in left], list(variables)
        with warnings.catch_warnings(record=True, action="always", category=GmrfWarning) as caught:
            scenes = [Scene(self._files[n], n, read(self._files[n], inside)) for n in names]
        for each in {str(each.message): each for each in caught}.values():  # Once, not once a file.
            warnings.warn(each.message, stacklevel=2)
        return assemble(name_bands(date_scenes(scenes)), variables)

    def open_masked(self, variables: Sequence[str] = (), read: Reader = _read) -> xr.DataArray:
        """Return `open`'s stack under the product's own cloud mask, if its files are there."""
        stack = self.open(variables, read)
        if not self._quality or (variables and all(map(quality_band, variables))):
            return stack
        masks = sorted({known[0] for name in self._quality if (known := cloud_mask(name))})
        if len(masks) == 1:
            warn_of_mask(masks[0])
            try:
                return apply_mask(stack, self.open(masks), self.preset(masks[0]), dated=True)
            except InputError as error:
                raise InputError(f"The {masks[0]} files cannot mask the stack. {error}") from None
        if not variables:
            name, part = next(iter(self._quality.items()))
            warnings.warn(
                f"{len(self._quality)} files, such as {self._files[name]}, hold masks or quality "
                f"bands and are left out. To drop the pixels that they mark, pass --mask {part}.",
                GmrfWarning,
                stacklevel=2,
            )
        return stack

    def _named(self, bands: Sequence[str]) -> list[str]:
        return [name for name in self._files if any(holds(name, band) for band in bands)]
