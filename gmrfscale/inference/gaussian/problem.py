"""A slice and a model as one linear system that any leaf can build."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmrfscale.fitting.mean import Mean
from gmrfscale.inference.gaussian.correction import Correction
from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Region
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.solvers.system import Readings, WindowSystem, assemble, prior_precision
from gmrfscale.windows import Window

# An exact sum of pixels has no finite precision. This leaves it an sd of a thousandth of the
# field's finest detail, and the factorisation ten digits.
_MOST_PRECISION = 1e6


def system_reach(data: ObservedSlice, model: GaussianModel) -> int:
    return max([model.reach, *(operator.reach for operator in data.operators)])


@dataclass(frozen=True)
class Problem:
    """The right-hand sides are the data less their centre, each regressor, and each constraint.

    In the misfit's row for a constraint a, the entries are -a'x for the data's posterior mean x,
    a'R for a regressor, and -a'A^-1 b for another constraint b.
    """

    data: ObservedSlice
    model: GaussianModel
    mean: Mean

    @property
    def constraints(self) -> int:
        return len(self.data.constraints.values) if self.data.constraints else 0

    def around(self, leaf: Window) -> Window:
        """Return the window that decides the rows of the leaf's pixels and of its interface."""
        reach = system_reach(self.data, self.model)
        return leaf.grow(reach + max(reach, self.model.margin), self.data.shape, self.data.wrap)

    def region(self, window: Window, domain: np.ndarray) -> Region:
        return Region(self.data.geometry, window, domain)

    def system(self, leaf: Window) -> tuple[WindowSystem, Window] | None:
        window = self.around(leaf)
        pixels = self.data.read(window)
        unknown = pixels.domain & ~np.isinf(pixels.precision)
        if not (unknown.any() or self.mean.terms or self.constraints):
            return None
        own = np.zeros(window.shape, bool)
        own[leaf.within(window)] = True
        readings = tuple(
            self._finite(s.readings(window, pixels.domain)) for s in self.data.operators
        )
        return self._assemble(window, pixels, readings, own), window

    def _finite(self, readings: Readings) -> Readings:
        wave = np.array([np.pi / 2])
        most = (
            _MOST_PRECISION
            * self.model.spectrum(wave, wave)
            / readings.operator.power(2).sum(axis=1)
        )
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
            key = stream(*self.key, "sensor", number)
            values[:count] = normal_field(key, np.array(self.draws), reading.numbers)
            observations.append(replace(reading, values=values / np.sqrt(reading.precision)))
        prior = prior_precision(self.model, self.region(window, pixels.domain))
        system = assemble(
            prior, pixels.domain, fields, pixels.precision, tuple(observations), own=own
        )
        perturb = self.model.perturbation(self.region(window, pixels.domain))
        for number, draw in enumerate(self.draws):
            system.rhs[number] += perturb(partial(self._white, window, draw)).ravel()[system.pixels]
        if self.constraints:
            weights = self._constrain(system, window, pixels.domain, own)
            system.misfit[count:, :count] -= weights[:, system.pixels] @ system.start[:count].T
        return system

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        return float(bounds[: len(self.draws)].max())
