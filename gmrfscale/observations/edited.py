"""Slices whose observations are changed as they are read: dropped, transformed or cut out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource, Constant, Reader, Source
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice, summarise
from gmrfscale.windows import Window

Edit = Callable[[np.ndarray], np.ndarray]


class Computed(NamedTuple):
    """The `Source` of a function of the window."""

    function: Reader

    def read(self, window: Window) -> np.ndarray:
        return self.function(window)


@dataclass(frozen=True)
class EditedPoints(PointOperator):
    """Points whose records pass through each of `edits`, which keeps their order."""

    edits: tuple[Edit, ...] = ()

    def _edited(self, points: np.ndarray) -> np.ndarray:
        for edit in self.edits:
            points = edit(points)
        return points

    def groups(self) -> list[np.ndarray]:
        return [group for group in map(self._edited, super().groups()) if group.size]

    def inside(self, window: Window) -> np.ndarray:
        return self._edited(super().inside(window))


def with_points(data: ObservedSlice, edit: Edit, only: int | None = None) -> ObservedSlice:
    """Return the slice with an edit of all its tables of points, or of `only` one operator."""
    operators: list[Any] = list(data.operators)
    for number, each in enumerate(operators):
        if isinstance(each, PointOperator) and only in (None, number):
            edits = (*getattr(each, "edits", ()), edit)
            operators[number] = EditedPoints(**vars(each) | {"edits": edits})
    return replace(data, operators=tuple(operators))


def excerpt(data: ObservedSlice, window: Window) -> ObservedSlice:
    """Return a window of a slice as a raster of its own. Values that no model takes are refused."""

    def cut(source: Source) -> Source:
        return source if isinstance(source, Constant) else ArraySource(source.read(window))

    values, noise, domain = map(cut, (data.values, data.noise, data.domain))
    part = replace(
        data,
        geometry=data.geometry.cut(window),
        values=values,
        noise=noise,
        domain=domain,
        covariates=data.covariates and cut(data.covariates),
        operators=(),
        constraints=None,
    )
    return replace(part, statistics=summarise(Job(), part))
