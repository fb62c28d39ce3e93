"""Finding classes without training: a Gaussian mixture, then a hidden Potts model."""

import warnings

import numpy as np
from scipy.special import logsumexp

from gmrfscale.errors import InputError
from gmrfscale.kernels.classes import smooth
from gmrfscale.models.predictors import Gaussians
from gmrfscale.solvers.discriminant import RIDGE, complete
from gmrfscale.solvers.potts import MAX_ROUNDS, HiddenPotts, Lattice

_MIXTURE_PIXELS = 8192
_TRIAL_ROUNDS = 6
_LOCAL_SD = 1.5
# In within-class standard deviations, over `_SPAN` rounds.
_TOLERANCE = 0.02
_SPAN = 4


def _refit(features: np.ndarray, labels: np.ndarray, before: Gaussians) -> Gaussians:
    """Return the moments of each class's pixels. A class that has none stays as it was."""
    flat, labels = features.reshape(len(features), -1), labels.ravel()
    seen = ~np.isnan(flat).all(axis=0)
    means, covariances = before.means.copy(), before.covariances.copy()
    for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        residuals = flat.take(np.flatnonzero(seen & (labels == k)), axis=1) - mean[:, None]
        if size := residuals.shape[1]:
            doubt, shift = complete(residuals, covariance), residuals.mean(axis=1)
            scatter = residuals @ residuals.T + size * (doubt - np.outer(shift, shift))
            # One pixel's worth of the average class keeps a small class from collapsing.
            covariance[:] = (scatter + before.covariances.mean(axis=0)) / (size + 1)
            covariance += RIDGE * np.eye(len(flat))
            mean += shift
    return Gaussians(means, covariances, before.priors)


def _starts(features: np.ndarray, classes: int) -> list[Gaussians]:
    """Cluster the pixels, and their local means, which tell apart classes that overlap."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    present, equal = ~np.isnan(features), np.full(classes, 1 / classes)
    seen = np.flatnonzero(present.any(axis=0))
    some = np.random.default_rng(0).permutation(seen)[: max(_MIXTURE_PIXELS, 100 * classes)]
    filled = np.nan_to_num(features)
    local = smooth(filled, _LOCAL_SD) / np.maximum(smooth(present.astype("f4"), _LOCAL_SD), 1e-6)
    given, own, around = (a.reshape(len(a), -1)[:, some] for a in (features, filled, local))
    own = np.where(np.isnan(given), around, own)
    if (distinct := np.unique(own, axis=1).shape[1]) < classes:
        raise InputError(
            f"The raster shows only {distinct} different values, too few for {classes} classes. "
            "Ask for fewer classes."
        )
    # These are only starts: the hidden Potts model has its own test of convergence.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture = GaussianMixture(classes, reg_covar=RIDGE, n_init=3, max_iter=40, random_state=0)
        mixture.fit(own.T.astype(float))
        clusters = KMeans(classes, n_init=4, random_state=0).fit(around.T.astype(float))
    spread = np.tile(np.diag(own.var(axis=1) + RIDGE) / classes, (classes, 1, 1))
    return [
        Gaussians(mixture.means_, mixture.covariances_, equal),
        _refit(given, clusters.labels_, Gaussians(clusters.cluster_centers_, spread, equal)),
    ]


class _Trial:
    """Stochastic EM from one start."""

    def __init__(
        self,
        features: np.ndarray,
        core: np.ndarray,
        lattice: Lattice,
        beta: float | None,
        start: Gaussians,
    ) -> None:
        self._features, self._inside = features, ~np.isnan(features).all(axis=0)
        self.history = [start]
        self.prior = HiddenPotts(start.weights(features) * self._inside, core, lattice, beta)

    def advance(self) -> None:
        last = self.history[-1]
        self.prior.advance(last.weights(self._features) * self._inside)
        fitted, weights = (
            _refit(self._features, self.prior.labels, last),
            np.exp(self.prior.offsets),
        )
        self.history.append(Gaussians(fitted.means, fitted.covariances, weights / weights.sum()))

    def merit(self) -> float:
        """Return the log-likelihood of the pixels, each given its neighbours' labels."""
        last, flat = self.history[-1], self._features.reshape(len(self._features), -1)
        level = Gaussians(last.means, last.covariances, np.ones(len(last.means)))
        scores = level.scores(flat.take(self.prior.sites, axis=1), relative=False)
        return float(logsumexp(scores, b=self.prior.conditionals()[1], axis=0).sum())

    def _average(self, rounds: slice) -> Gaussians:
        kept = [vars(gaussians).values() for gaussians in self.history[rounds]]
        return Gaussians(*(np.mean(part, axis=0) for part in zip(*kept, strict=True)))

    @property
    def estimate(self) -> Gaussians:
        return self._average(slice(-_SPAN, None))

    @property
    def settled(self) -> bool:
        if not self.prior.settled:
            return False
        last, before = self.estimate, self._average(slice(-2 * _SPAN, -_SPAN))
        sd = np.sqrt(np.diagonal(last.covariances, axis1=1, axis2=2))
        sizes = np.bincount(self.prior.labels.ravel(), minlength=256)[: len(sd), None]
        noise = 1 / np.sqrt(sizes + 1)
        return bool((np.abs(last.means - before.means) <= (_TOLERANCE + noise) * sd).all())


def fit_mixture(
    features: np.ndarray, core: np.ndarray, classes: int, lattice: Lattice, beta: float | None
) -> tuple[Gaussians, float, bool]:
    """Fit classes to a (features, rows, columns) image. Also return beta, and if they settled."""
    trials = [_Trial(features, core, lattice, beta, start) for start in _starts(features, classes)]
    for trial in trials:
        for _ in range(_TRIAL_ROUNDS):
            trial.advance()
    best = max(trials, key=_Trial.merit)
    while not best.settled and len(best.history) <= MAX_ROUNDS:
        best.advance()
    return best.estimate, best.prior.estimate, best.settled
