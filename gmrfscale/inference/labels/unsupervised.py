"""A classifier without training: principal components, a mixture, then a hidden Potts model."""

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.patches import Budget, reproducibly, sample_patches
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.models.classifier import Classifier, Legend
from gmrfscale.models.features import Features
from gmrfscale.models.predictors import Gaussians
from gmrfscale.solvers.mixture import fit_mixture

# With up to this many bands nothing is projected, and missing bands are integrated out exactly.
MOST_FEATURES = 16
_COMPONENTS = 10
_PATCH_PIXELS = 1 << 17
_MARGIN = 2
_LEAST_EIGENVALUE = 1e-4


def principal_features(counts: np.ndarray, means: np.ndarray, products: np.ndarray) -> Features:
    """Standardise the bands that vary, and reduce many of them to their leading components."""
    covariance = products / np.maximum(counts, 1)
    used = np.flatnonzero(np.diag(covariance) > 0)
    if not used.size:
        raise InputError("Every band of the raster is constant, so there are no classes to find.")
    centre, scale = np.diag(means)[used], np.sqrt(np.diag(covariance)[used])
    if len(used) <= MOST_FEATURES:
        return Features(len(counts), used, centre, scale)
    values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(scale, scale))
    # Pairs of bands that are seen at different pixels need not give a definite matrix. The most
    # negative eigenvalue shows how large the errors are.
    correlation = vectors * np.maximum(values, max(_LEAST_EIGENVALUE, -values[0])) @ vectors.T
    components = np.ascontiguousarray(vectors[:, ::-1][:, :_COMPONENTS].T)
    return Features(len(counts), used, centre, scale, 0.0, components, correlation)


def _darkest_first(gaussians: Gaussians, features: Features) -> Gaussians:
    brightness = (features.to_bands(gaussians.means)[:, features.used] / features.scale).sum(axis=1)
    order = np.argsort(brightness, kind="stable")
    return Gaussians(*(part[order] for part in vars(gaussians).values()))


def discover(job: Job, image: Image, classes: int, settings: Settings) -> Classifier:
    """Find one set of classes for the whole raster, numbered from the darkest."""
    budget = Budget.of(_PATCH_PIXELS, _MARGIN, max(image.slices, classes))
    patches, moments = sample_patches(job, image, budget, moments=True)
    beta = None if settings.method == "kernel" else settings.beta
    with reproducibly():
        features, lattice = principal_features(*moments), patches.lattice(settings.neighbours)
        found = fit_mixture(features(patches.values), patches.core, classes, lattice, beta)
    gaussians, beta, settled = found
    spatial = beta, settings.smoothing or 0.0, settings.neighbours, image.guide is image.values
    legend, gaussians = Legend(range(classes)), _darkest_first(gaussians, features)
    return Classifier("mixture", legend, features, gaussians, *spatial, {"settled": settled})
