"""Spatial cross-validation folds, as far from the training pixels as the map itself is.

Folds nearer than that flatter a classifier, and folds further away make it too timid.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

FOLDS = 5
_BLOCKS_A_SIDE = 6
_SMALLEST_BLOCK = 8
_NEAR_ENOUGH = 0.75


def _widest_block(places: np.ndarray) -> float:
    return max(np.sqrt(np.prod(np.ptp(places, axis=0) + 1.0)) / _BLOCKS_A_SIDE, _SMALLEST_BLOCK)


def spatial_groups(places: np.ndarray, labels: np.ndarray, side: float | None = None) -> np.ndarray:
    """Number (n, 2) pixels by square block. A small connected patch of one class is not cut."""
    widest = _widest_block(places)
    links = KDTree(np.column_stack([places, 2 * labels])).query_pairs(1.5, output_type="ndarray")
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(labels),) * 2)
    patch = connected_components(graph, directed=False)[1]
    sizes = np.bincount(patch)
    centres = np.column_stack([np.bincount(patch, axis) / sizes for axis in places.T])[patch]
    wide = np.bincount(patch, np.abs(places - centres).max(axis=1) > widest) > 0
    origin = places.min(axis=0)
    cut = ((places - origin) // widest + 0.5) * widest
    homes = np.where(wide[patch, None], cut, centres - origin) // (side or widest)
    return np.unique(homes, axis=0, return_inverse=True)[1].ravel()


def assign_folds(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give whole groups to folds, the largest first, each to where its classes are scarcest."""
    shares = np.zeros((groups.max() + 1, labels.max() + 1))
    np.add.at(shares, (groups, labels), 1 / np.bincount(labels)[labels])
    held, folds = np.zeros((FOLDS, shares.shape[1])), np.empty(len(shares), int)
    for group in np.argsort(-shares.sum(axis=1), kind="stable"):
        folds[group] = np.argmin(held @ (shares[group] + 1e-6))
        held[folds[group]] += shares[group]
    return folds[groups]


def matched_folds(
    places: np.ndarray, labels: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each training pixel's group and fold, for predicting at the pixels `targets`.

    Blocks double until a held-out pixel is typically about as far from the rest as a target is from
    them all. A class that lies in one fold cannot be held out, and gets the fold -1.
    """
    wanted, side = _NEAR_ENOUGH * np.median(KDTree(places).query(targets)[0]), 2
    while True:
        groups = spatial_groups(places, labels, side)
        folds, distances = assign_folds(groups, labels), np.empty(len(labels))
        for held in (folds == fold for fold in np.unique(folds)):
            distances[held] = KDTree(places[~held]).query(places[held])[0]
        side *= 2
        if np.median(distances) >= wanted or side > _widest_block(places):
            break
    spread = np.bincount(np.unique(np.column_stack([labels, folds]), axis=0)[:, 0])
    return groups, np.where(spread[labels] > 1, folds, -1)
