"""The linear system of a slice's posterior, and its low-rank regression and constraint terms."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.fitting.mean import Mean
from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Region
from gmrfscale.observations.linear import Constraints
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.solvers.system import (
    Readings,
    WindowSystem,
    assemble,
    prior_perturbation,
    prior_precision,
)
from gmrfscale.windows import Window

# An exact sum of pixels has no finite precision. This leaves it an sd of a thousandth of the
# field's finest detail, and the factorisation ten digits.
_MOST_PRECISION = 1e6
# This text is hashed into the random numbers, so changing it would change seeded draws.
_OBSERVATION_STREAM = "sensor"


@dataclass(frozen=True)
class Correction:
    """The low-rank update of a posterior for regression terms and constraints.

    With B the leftover regressors, then the constraints' solutions, stacked at a pixel:
    the mean gains ``weights @ B`` and the variance ``B @ covariance @ B``.

    `root` is a Cholesky factor of C, `sums` holds each constraint's sum of each R, and `gain`
    turns the amounts by which the constraints are missed into weights.
    """

    weights: np.ndarray
    covariance: np.ndarray
    root: np.ndarray
    sums: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, misfit: np.ndarray, terms: int, constraints: Constraints | None) -> "Correction":
        """`misfit` is the quadratic form between the right-hand sides; see `Problem`."""
        values, noise = (constraints.values, constraints.noise) if constraints else ((), ())
        size = terms + len(values)
        misfit = np.broadcast_to(misfit, (1 + size, 1 + size))
        regress, constrain = slice(1, 1 + terms), slice(1 + terms, None)
        spread = _inverse(
            misfit[regress, regress],
            "The observations cannot tell the trend and the covariates apart: there are too few, "
            "or one covariate is a combination of the others. Drop the trend or that covariate.",
        )
        weights, covariance = np.zeros(size), np.zeros((size, size))
        weights[:terms], covariance[:terms, :terms] = spread @ misfit[regress, 0], spread
        sums = misfit[constrain, regress]
        link = np.hstack([sums @ spread, np.eye(len(values))])
        gain = link.T @ _inverse(
            sums @ spread @ sums.T - misfit[constrain, constrain] + np.diag(np.square(noise)),
            "An exact constraint is already settled by the data or by the other constraints. "
            "Leave it out, or give it some noise.",
        )
        weights += gain @ (np.array(values) + misfit[constrain, 0] - sums @ weights[:terms])
        return cls(weights, covariance - gain @ link, np.linalg.cholesky(spread), sums, gain)

    def deviations(self, key: tuple[int, int], draws: range) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the coefficients about their mean, and white noise for constraints."""
        numbers, terms = np.arange(self.weights.size), len(self.root)
        white = normal_field(stream(*key, "coefficients"), np.array(draws), numbers)
        return white[:, :terms] @ self.root.T, white[:, terms:]


def _inverse(matrix: np.ndarray, complaint: str) -> np.ndarray:
    if not np.all(matrix.diagonal() > 0):
        raise InputError(complaint)
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    correlation = (matrix + matrix.T) / (2 * scale)
    if np.linalg.eigvalsh(correlation).min(initial=1) < 1e-10:
        raise InputError(complaint)
    return np.linalg.inv(correlation) / scale


def system_reach(data: ObservedSlice, model: GaussianModel) -> int:
    return max([model.reach, *(operator.reach for operator in data.operators)])


@dataclass(frozen=True)
class Problem:
    """The linear system of one slice's posterior, built a leaf at a time.

    The right-hand sides are the data less their centre, each regressor, and each constraint.

    In the misfit's row for a constraint a, the entries are -a'x for the data's posterior mean x,
    a'R for a regressor, and -a'A^-1 b for another constraint b.
    """

    data: ObservedSlice
    model: GaussianModel
    mean: Mean

    @property
    def constraints(self) -> int:
        return len(self.data.constraints.values) if self.data.constraints else 0

    @property
    def plain(self) -> "Problem":
        return self

    @property
    def contrast(self) -> float:
        """The span of the data in sds of a pixel given all the others, or infinity if unknown."""
        data, waves = self.data, np.linspace(0, np.pi, 9)
        if data.operators or data.constraints or not isinstance(noise := data.typical_noise, float):
            return np.inf
        precision = self.model.spectrum(waves[:, None], waves).mean() + (noise and noise**-2)
        found = data.statistics
        return float(np.ptp([found.low[0], found.high[0], self.mean.centre]) * np.sqrt(precision))

    def around(self, leaf: Window) -> Window:
        """Return the window that decides the rows of the leaf's pixels and of its interface."""
        reach = system_reach(self.data, self.model)
        return leaf.grow(reach + max(reach, self.model.margin), self.data.shape, self.data.wrap)

    def unknowns(self, window: Window) -> int:
        pixels = self.data.read(window)
        return int(np.count_nonzero(pixels.domain & ~np.isinf(pixels.precision)))

    def region(self, window: Window, domain: np.ndarray) -> Region:
        return Region(self.data.geometry, window, domain)

    def system(self, leaf: Window) -> tuple[WindowSystem, Window] | None:
        window = self.around(leaf)
        pixels = self.data.read(window)
        unknown = pixels.domain & ~np.isinf(pixels.precision)
        if not (unknown.any() or self.mean.terms or self.constraints):
            return None
        readings = self.readings(window, pixels.domain)
        return self._assemble(window, pixels, readings, leaf.mask(window)), window

    def readings(self, window: Window, domain: np.ndarray) -> tuple[Readings, ...]:
        """Return each operator's observations in a window, with a finite precision."""
        return tuple(self._finite(each.readings(window, domain)) for each in self.data.operators)

    def _finite(self, readings: Readings) -> Readings:
        wave = np.array([np.pi / 2])
        finest = self.model.spectrum(wave, wave)
        most = _MOST_PRECISION * finest / readings.operator.power(2).sum(axis=1)
        return replace(readings, precision=np.minimum(readings.precision, most))

    def _assemble(
        self, window: Window, pixels: Pixels, readings: tuple[Readings, ...], own: np.ndarray
    ) -> WindowSystem:
        regress = slice(1, 1 + len(self.mean.terms))
        fields = np.zeros((regress.stop + self.constraints, *window.shape))
        np.subtract(pixels.values, self.mean.centre, out=fields[0], where=pixels.precision > 0)
        fields[regress] = self.mean.regressors(self.data, window)
        flat, observations = fields.reshape(len(fields), -1), []
        for reading in readings:
            values = flat @ reading.operator.T
            values[0] = reading.values[0] - self.mean.centre * reading.operator.sum(axis=1)
            observations.append(replace(reading, values=values))
        prior = prior_precision(self.model, self.region(window, pixels.domain))
        system = assemble(
            prior,
            pixels.domain,
            fields,
            pixels.precision,
            tuple(observations),
            own=own,
            complete=regress,
        )
        if self.constraints:
            weights = self._constrain(system, window, pixels.domain, own)
            start = np.where(np.isinf(pixels.precision), fields[0], 0).ravel()
            start[system.pixels] = system.start[0]
            system.misfit[regress.stop :, 0] -= weights @ (self.mean.centre + start)
        return system

    def _constrain(
        self, system: WindowSystem, window: Window, domain: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Make the constraints the last right-hand sides; return their weights on own pixels."""
        assert self.data.constraints is not None
        weights = np.nan_to_num(self.data.constraints.weights.read(window)) * domain
        system.rhs[-self.constraints :] = weights.reshape(self.constraints, -1)[:, system.pixels]
        return (weights * own).reshape(self.constraints, -1)

    def correction(self, misfit: np.ndarray) -> Correction:
        return Correction.of(misfit, len(self.mean.terms), self.data.constraints)

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        correction = self.correction(misfit)
        sizes = np.abs(correction.weights) + np.sqrt(np.abs(correction.covariance.diagonal()))
        return float(np.sum(bounds * np.concatenate([[1.0], sizes])))


@dataclass(frozen=True)
class Perturbed(Problem):
    """The same matrix, with right-hand sides whose solutions are posterior deviations.

    The right-hand side W'z + A'P^(1/2)z' has the posterior precision as its covariance. Its noise
    is keyed on the pixel, so a draw does not depend on the tiling. The constraints come last; in
    the misfit their rows hold -a'x for each draw x.
    """

    key: tuple[int, int]
    draws: range

    @property
    def plain(self) -> Problem:
        return Problem(self.data, self.model, self.mean)

    def _white(self, window: Window, draw: int, purpose: int | str, pad: int = 0) -> np.ndarray:
        rows = np.arange(window.top - pad, window.bottom + pad)
        cols = np.arange(window.left - pad, window.right + pad)
        cols = cols % self.data.shape[1] if self.data.wrap else cols
        return normal_field(stream(*self.key, draw, purpose), rows, cols)

    def _assemble(
        self, window: Window, pixels: Pixels, readings: tuple[Readings, ...], own: np.ndarray
    ) -> WindowSystem:
        count = len(self.draws)
        fields = np.zeros((count + self.constraints, *window.shape))
        noisy = np.isfinite(pixels.precision) & (pixels.precision > 0)
        if noisy.any():
            white = [self._white(window, draw, "noise")[noisy] for draw in self.draws]
            fields[:count, noisy] = white / np.sqrt(pixels.precision[noisy])
        observations = []
        for number, reading in enumerate(readings):
            values = np.zeros((len(fields), reading.numbers.size))
            key = stream(*self.key, _OBSERVATION_STREAM, number)
            values[:count] = normal_field(key, np.array(self.draws), reading.numbers)
            observations.append(replace(reading, values=values / np.sqrt(reading.precision)))
        prior = prior_precision(self.model, self.region(window, pixels.domain))
        system = assemble(
            prior, pixels.domain, fields, pixels.precision, tuple(observations), own=own
        )
        perturb = prior_perturbation(self.model, self.region(window, pixels.domain))
        for number, draw in enumerate(self.draws):
            system.rhs[number] += perturb(partial(self._white, window, draw)).ravel()[system.pixels]
        if self.constraints:
            weights = self._constrain(system, window, pixels.domain, own)
            system.misfit[count:, :count] -= weights[:, system.pixels] @ system.start[:count].T
        return system

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        return float(bounds[: len(self.draws)].max())
