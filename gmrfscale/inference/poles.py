"""One value for each pole.

The solver couples near neighbours only, so it holds a row on a pole as wedges that are tightly
bonded. The pole is their mean.
"""

from functools import partial

import numpy as np

from gmrfscale.engine.sources import Reader
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window


def with_poles(data: ObservedSlice, read: Reader) -> Reader:
    """Return a reader of a mean, a variance or draws that has one value on each pole."""
    return partial(_read, data, read) if data.geometry.poles else read


def _read(data: ObservedSlice, read: Reader, window: Window) -> np.ndarray:
    values = read(window)
    for row in (row for row in data.geometry.poles if window.top <= row < window.bottom):
        line = Window(row, row + 1, 0, data.shape[1])
        _, (precision,), (domain,) = data.read(line)
        if domain.any():
            exact, own = np.isinf(precision), values[..., row - window.top, :]
            pole = read(line)[..., 0, exact if exact.any() else domain].mean(axis=-1, keepdims=True)
            np.copyto(own, pole, where=(domain & ~exact)[window.pixels(data.shape[1])[1]])
    return values
