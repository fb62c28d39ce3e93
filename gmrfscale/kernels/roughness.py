"""Squared differences of neighbouring pixels, and their local averages."""

import numpy as np

from gmrfscale.kernels.jit import kernel

_LARGEST = 1e12


@kernel
def add_steps(values: np.ndarray, unit: float, sums: np.ndarray) -> None:
    """Add to each pixel a quarter of its squared difference from each neighbour, over `unit`.

    The second plane of `sums` gains a quarter for each. NaN is no neighbour.
    """
    rows, cols = values.shape
    for down, across in ((0, 1), (1, 0)):
        for row in range(rows - down):
            for col in range(cols - across):
                square = (values[row, col] - values[row + down, col + across]) ** 2 / (4 * unit)
                if square >= 0:
                    square = min(square, _LARGEST)
                    sums[0, row, col] += square
                    sums[1, row, col] += 0.25
                    sums[0, row + down, col + across] += square
                    sums[1, row + down, col + across] += 0.25


@kernel
def add_cells(steps: np.ndarray, level: np.ndarray, side: int, cells: np.ndarray) -> None:
    """Add up square cells: each plane of `steps`, then `level`, its square, and its count."""
    planes, rows, cols = steps.shape
    for row in range(rows):
        down = row // side
        for across in range(cells.shape[2]):
            for col in range(across * side, min(across * side + side, cols)):
                for plane in range(planes):
                    cells[plane, down, across] += steps[plane, row, col]
                value = level[row, col]
                if not np.isnan(value):
                    cells[planes, down, across] += value
                    cells[planes + 1, down, across] += value * value
                    cells[planes + 2, down, across] += 1


@kernel
def blur(image: np.ndarray, weights: np.ndarray, result: np.ndarray) -> None:
    """Add to `result` the image filtered along both axes, with zeros beyond its edges."""
    (rows, cols), radius = image.shape, weights.size // 2
    line = np.zeros(cols + 2 * radius, image.dtype)
    middle = line[radius : radius + cols]
    for row in range(rows):
        middle[:] = 0
        for other in range(max(row - radius, 0), min(row + radius + 1, rows)):
            weight, source = weights[other - row + radius], image[other]
            for col in range(cols):
                middle[col] += weight * source[col]
        target = result[row]
        for shift in range(weights.size):
            weight, source = weights[shift], line[shift : shift + cols]
            for col in range(cols):
                target[col] += weight * source[col]
