"""Passes that compute something at scattered pixels, from the windows around them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.patches import blocks
from gmrfscale.windows import Window

CLUSTER = 32
_BLOCK = 256
_POINTS_A_TASK = 32

PointFunction = Callable[[np.ndarray], np.ndarray]


def bounding_box(points: np.ndarray) -> Window:
    """Return the window of points whose first two columns are their row and column."""
    (top, left), (bottom, right) = points[:, :2].min(axis=0), points[:, :2].max(axis=0) + 1
    return Window(int(top), int(bottom), int(left), int(right))


def local(points: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' rows and columns within a window."""
    return points[:, 0] - window.top, points[:, 1] - window.left


def _by_square(points: np.ndarray, members: np.ndarray, side: int) -> list[np.ndarray]:
    homes = (points[members, :2] // side) @ (1 << 32, 1)
    order = np.argsort(homes, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(homes[order])) + 1)


def _clusters(image: Image, points: np.ndarray, reach: int) -> list[np.ndarray]:
    """Group the points by block, or by small square where that reads fewer pixels."""

    def pixels(members: np.ndarray) -> int:
        return math.prod(image.around(bounding_box(points[members]), reach).shape)

    clusters = []
    for block in _by_square(points, np.arange(len(points)), min(_BLOCK, blocks(image).size)):
        squares = _by_square(points, block, CLUSTER)
        clusters += squares if sum(map(pixels, squares)) < pixels(block) else [block]
    return clusters


def _evaluate(function: PointFunction, clusters: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([function(points) for points in clusters], axis=-1)


def at_points(
    job: Job, name: str, image: Image, function: PointFunction, points: np.ndarray, reach: int
) -> np.ndarray:
    """Run `function` on clusters of the points, and join its results along their last axis."""
    clusters, tasks, count = _clusters(image, points, reach), [], _POINTS_A_TASK
    for members in clusters:
        if count >= _POINTS_A_TASK:
            tasks.append(task := list[np.ndarray]())
            count = 0
        task.append(points[members])
        count += len(members)
    found = np.concatenate(job.map(name, partial(_evaluate, function), tasks), axis=-1)
    return found[..., np.argsort(np.concatenate(clusters))]
