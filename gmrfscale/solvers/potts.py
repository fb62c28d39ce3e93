"""A Potts field in memory: its bonds, its pseudo-likelihood, and the kernel estimator's range."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, softmax

from gmrfscale.kernels.ballots import NODATA
from gmrfscale.kernels.classes import likeliest, normalise, smooth
from gmrfscale.kernels.potts import DIRECTIONS, MAX_BETA, PottsChain
from gmrfscale.kernels.random import stream

# The pseudo-likelihood of a map without stray pixels has no maximum. Fitted values of beta stop
# where all of a pixel's neighbours together weigh this much.
STRONGEST_PULL = 10.0
RANGES = (0.0, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0, 5.0, 6.5, 8.0)
MAX_ROUNDS = 120
# Pooled evidence is smooth already, so its chain starts near equilibrium.
SHORT_CHAIN = 32
_SWEEPS_A_ROUND = 3
_PSEUDO_LIKELIHOOD_TERMS = 1 << 18
_SPAN = 6


def pairs(shape: tuple[int, ...], neighbours: int) -> list[tuple[tuple[slice, slice], ...]]:
    """Return, for each of `DIRECTIONS`, the slices of pixels and of their neighbours that way."""
    rows, cols = shape[-2:]
    return [
        (
            (slice(0, rows - down), slice(max(-right, 0), cols - max(right, 0))),
            (slice(down, rows), slice(max(right, 0), cols - max(-right, 0))),
        )
        for down, right in DIRECTIONS[: neighbours // 2]
    ]


def typical_steps(image: np.ndarray) -> np.ndarray:
    """Return each band's root mean square difference between neighbours; inf if there is none."""
    steps = []
    for band in image:
        parts = [(band[a].astype(float) - band[b]).ravel() for a, b in pairs(image.shape, 4)]
        squares = np.concatenate(parts) ** 2
        steps.append(np.sqrt(np.nansum(squares) / max(np.count_nonzero(squares >= 0), 1)))
    return np.where(np.array(steps) > 0, steps, np.inf)


def edge_strengths(image: np.ndarray, steps: np.ndarray, neighbours: int) -> np.ndarray:
    """Return exp(-d^2 / 2) for each pair, d^2 being the bands' mean of (difference / step)^2."""
    strengths = np.ones((neighbours // 2, *image.shape[1:]), np.float32)
    for out, (here, there) in zip(strengths, pairs(image.shape, neighbours), strict=True):
        total, count = np.zeros((2, *out[here].shape))
        for band in np.flatnonzero(np.isfinite(steps)):
            square = ((image[band][here] - image[band][there]) / steps[band]) ** 2
            total += np.fmax(square, 0)
            count += square >= 0
        out[here] = np.exp(-0.5 * np.minimum(total / np.maximum(count, 1), 100).astype(np.float32))
    return strengths


def per_pixel(weights: np.ndarray) -> np.ndarray:
    """Return each pixel's likeliest class, and `NODATA` where it has no weight."""
    labels, best = likeliest(weights)
    labels[best == 0] = NODATA
    return labels


def smoothed(weights: np.ndarray, sd: float) -> np.ndarray:
    """Return the probabilities averaged by a Gaussian kernel over the pixels of the field."""
    if not sd:
        return weights
    result = smooth(normalise(weights.copy()), sd)
    result *= weights.any(axis=0)
    return normalise(result)


@dataclass(frozen=True)
class Lattice:
    """Who neighbours whom, and the share of beta that each pair gets, if not all of it."""

    neighbours: int
    strengths: np.ndarray | None = None

    def bonds(self, beta: float) -> float | np.ndarray:
        """Return the bonds as `PottsChain` takes them."""
        return beta if self.strengths is None else np.exp(np.float32(beta) * self.strengths)

    def part(self, slices: tuple[slice, slice]) -> "Lattice":
        """Return the lattice of these rows and columns."""
        if self.strengths is None:
            return self
        return Lattice(self.neighbours, self.strengths[:, *slices])

    def votes(self, labels: np.ndarray, classes: int, sites: np.ndarray) -> np.ndarray:
        """Return the (classes, sites) strength of each class among the sites' neighbours."""
        width = labels.shape[1] + 2
        places = (sites // (width - 2) + 1) * width + sites % (width - 2) + 1
        padded = np.minimum(np.pad(labels, 1, constant_values=NODATA).ravel(), classes)
        votes, columns = np.zeros((classes + 1, len(sites))), np.arange(len(sites))
        for number, (down, right) in enumerate(DIRECTIONS[: self.neighbours // 2]):
            step = down * width + right
            ahead = behind = np.ones(1)
            if self.strengths is not None:
                plane = np.pad(self.strengths[number], 1).ravel()
                ahead, behind = plane[places], plane[places - step]
            votes[padded[places + step], columns] += ahead
            votes[padded[places - step], columns] += behind
        return votes[:-1]

    def boundary(self, labels: np.ndarray, core: np.ndarray) -> float:
        """Return the strength of the pairs that disagree, from the pixels of `core`."""
        total = 0.0
        for number, (here, there) in enumerate(pairs(labels.shape, self.neighbours)):
            cut = (labels[here] != labels[there]) & core[here] & (labels[there] != NODATA)
            total += (
                cut.sum() if self.strengths is None else self.strengths[number][here][cut].sum()
            )
        return float(total)


class HiddenPotts:
    """Stochastic EM for the prior of labels that are seen through likelihoods.

    A round draws labels from the posterior, then takes a Newton step on their pseudo-likelihood in
    beta (unless that is given) and in `offsets`, the logarithms of the classes' weights.
    """

    def __init__(
        self, weights: np.ndarray, core: np.ndarray, lattice: Lattice, beta: float | None = None
    ) -> None:
        self.lattice, self.labels, self._free = lattice, per_pixel(weights), beta is None
        self.beta = 2 / lattice.neighbours if beta is None else beta
        self.offsets = np.zeros(len(weights))
        self.history: list[float] = []
        sites = np.flatnonzero(core & (self.labels != NODATA))
        chosen = np.random.default_rng(0).permutation(len(sites))
        self.sites = sites[np.sort(chosen[: _PSEUDO_LIKELIHOOD_TERMS // len(weights)])]
        share = 1 if lattice.strengths is None else lattice.strengths[:, core].mean(dtype=float)
        self._strongest = min(STRONGEST_PULL / (lattice.neighbours * share), MAX_BETA)

    def advance(self, weights: np.ndarray) -> None:
        """Run one round."""
        bonds, first = self.lattice.bonds(self.beta), _SWEEPS_A_ROUND * len(self.history)
        chain = PottsChain(self.labels, weights, bonds, self.lattice.neighbours)
        chain.sweep(stream(0, "fit"), range(first, first + _SWEEPS_A_ROUND))
        self.labels = chain.labels
        self._newton_step()
        self.history.append(self.beta)

    def conditionals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the votes at the sites, and the prior of each class given the neighbours."""
        votes = self.lattice.votes(self.labels, len(self.offsets), self.sites)
        return votes, softmax(self.beta * votes + self.offsets[:, None], axis=0)

    def _newton_step(self) -> None:
        votes, chances = self.conditionals()
        own, classes = self.labels.ravel()[self.sites], len(votes)
        votes -= (chances * votes).sum(axis=0)
        votes *= self._free
        shares, cross = chances.sum(axis=1), (chances * votes).sum(axis=1)
        gradient = np.r_[
            votes[own, np.arange(len(own))].sum(), np.bincount(own, minlength=classes) - shares
        ]
        curvature = np.empty((classes + 1, classes + 1))
        curvature[0, 0], curvature[0, 1:], curvature[1:, 0] = (
            np.sum(chances * votes**2),
            cross,
            cross,
        )
        curvature[1:, 1:] = np.diag(shares) - chances @ chances.T
        # The unit ridge fixes the offsets' level, and holds those of classes that are absent.
        gradient[1:] -= self.offsets
        step = np.linalg.solve(curvature + np.eye(classes + 1), gradient)
        step /= max(1, np.abs(step[1:]).max(), abs(step[0]) * self.lattice.neighbours / 2)
        self.offsets += step[1:]
        if self._free:
            self.beta = float(np.clip(self.beta + step[0], 0, self._strongest))

    @property
    def settled(self) -> bool:
        """Whether beta has stopped drifting, but for the noise of the draws."""
        if len(self.history) < 2 * _SPAN:
            return False
        before, last = self.history[-2 * _SPAN : -_SPAN], self.history[-_SPAN:]
        noise = np.std(np.diff(last)) / 2
        return bool(abs(np.mean(last) - np.mean(before)) <= 0.005 * self.beta + noise)

    @property
    def estimate(self) -> float:
        return round(float(np.mean(self.history[-_SPAN:])), 4) if self._free else self.beta


def fit_beta(weights: np.ndarray, core: np.ndarray, lattice: Lattice) -> tuple[float, bool]:
    """Return beta for fixed likelihoods, and whether it settled."""
    fit = HiddenPotts(weights, core, lattice)
    while not fit.settled and len(fit.history) < MAX_ROUNDS:
        fit.advance(weights)
    return fit.estimate, fit.settled


def marginals(weights: np.ndarray, lattice: Lattice, beta: float, method: str) -> np.ndarray:
    """Return the probabilities that a method gives after `SHORT_CHAIN` sweeps."""
    if not beta or method == "kernel":
        return normalise(weights.copy())
    chain = PottsChain(per_pixel(weights), weights, lattice.bonds(beta), lattice.neighbours)
    key = None if method == "icm" else stream(0, "tune")
    start = SHORT_CHAIN - 1 if method == "icm" else SHORT_CHAIN // 4
    chain.sweep(key, range(start))
    return normalise(chain.accumulate(key, range(start, SHORT_CHAIN)))


def choose_range(
    weights: np.ndarray, core: np.ndarray, lattice: Lattice, beta: float | None
) -> tuple[float, float]:
    """Return the kernel's sd that minimises misfit + beta * boundary length, and beta.

    The misfit is minus the log-probability of the labels. Unless it is given, beta is set so that
    the misfit is nearest to that of the true labels, whose expectation is the pixels' entropy.
    """
    core = core & weights.any(axis=0)
    chances = normalise(weights.copy())[:, core].astype(float)
    misfits, lengths = np.empty((2, len(RANGES)))
    for number, sd in enumerate(RANGES):
        labels = per_pixel(smoothed(weights, sd))
        own = chances[labels[core], np.arange(chances.shape[1])]
        misfits[number] = -np.log(np.maximum(own, 1e-6)).sum()
        lengths[number] = lattice.boundary(labels, core)
    betas = np.geomspace(0.01, 10, 200) if beta is None else np.array([beta])
    best = np.argmin(misfits + betas[:, None] * lengths, axis=1)
    winner = best[np.argmin(np.abs(misfits[best] - entr(chances).sum()))]
    return RANGES[winner], round(float(np.median(betas[best == winner])), 4)
