"""The direct solver's results for a slice: its posterior moments, or independent draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.posterior import Conditioning, Posterior, condition, pose
from gmrfscale.inference.poles import with_poles
from gmrfscale.inference.report import report
from gmrfscale.inference.slices import Estimate, ResultArray
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.links import Link
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, split

MAX_DRAWS = 1_000_000
# Each batch factorises the leaves twice, but takes scratch space for all its draws.
_FEWEST_IN_A_BATCH, _DOUBLED_UP_TO = 16, (1 << 25, 1 << 23)
_BATCH_VALUES = 1 << 22


def _restored(data: ObservedSlice, window: Window, values: np.ndarray) -> np.ndarray:
    """Put back exact observations, which exp(log(y)) would round."""
    if not data.log:
        return values
    return np.where(np.isinf(data.read(window).precision), data.values.read(window), values)


def _moment(
    data: ObservedSlice, link: Link, mean: Reader, variance: Reader, second: bool, window: Window
) -> np.ndarray:
    moment = link.moments(mean(window), variance(window))[second]
    return moment if second else _restored(data, window, moment)


def _inverse(data: ObservedSlice, link: Link, read: Reader, window: Window) -> np.ndarray:
    return _restored(data, window, link.inverse(read(window)))


def in_data_units(data: ObservedSlice, read: Reader) -> Reader:
    """Return a reader of draws of the field in the units of the result."""
    read = with_poles(data, read)
    return partial(_inverse, data, data.link, read) if data.link else read


def moments(data: ObservedSlice, mean: Reader, variance: Reader) -> dict[str, ResultArray]:
    """Name a field's mean and variance as results, in the data's own units."""
    mean, variance = with_poles(data, mean), with_poles(data, variance)
    fields = {"posterior_mean": mean, "posterior_variance": variance}
    if data.link:
        fields = {
            n: partial(_moment, data, data.link, mean, variance, n.endswith("variance"))
            for n in fields
        }
        fields |= {} if data.log else {"latent_mean": mean, "latent_variance": variance}
    return {name: ResultArray(read) for name, read in fields.items()}


def particulars(posterior: Posterior, prior: Prior) -> dict[str, Any]:
    """Return what a report says of the noise and of the mean's coefficients."""
    data, mean = posterior.problem.data, posterior.problem.mean
    result: dict[str, Any] = {"noise": data.typical_noise, "log": int(data.log)}
    if mean.terms:
        result["coefficients"] = mean.coefficients(
            posterior.correction.weights, posterior.correction.covariance, prior.covariate_names
        )
    return result


@dataclass(frozen=True)
class Exact:
    """The `Estimator` of a Gaussian posterior's mean and variance, by direct solution."""

    prior: Prior
    tile: int
    variance: bool

    def solve(self, job: Job, data: ObservedSlice, model: GaussianModel) -> Estimate:
        data, working = self.prior.apply(data, model)
        variance = self.variance or data.link is not None
        posterior = condition(job, data, working, self.tile, variance=variance)
        more = particulars(posterior, self.prior)
        fields = moments(data, posterior.mean, posterior.variance)
        if not variance:
            del fields["posterior_variance"]
        return Estimate(fields, report(model, [posterior.solution], **more))


class Batch(NamedTuple):
    """Some draws that were solved for together.

    `read` gives (count, rows, cols) in the data's units; `discard` frees the scratch space. The
    slices of a stack share one `discard`. `mean` is that of the Gaussian field, if it is known.
    """

    read: Reader
    count: int  # type: ignore[assignment]
    discard: Callable[[], None]
    mean: Reader | None = None


# A source of posterior draws. Given a model, it yields batches and fills in the slice's report.
Drawer = Callable[[Job, ObservedSlice, Any, dict[str, Any]], Iterator[Batch]]


@dataclass(frozen=True)
class Drawing:
    """The `Drawer` of exact draws. All batches share the factorisation above the leaves."""

    prior: Prior
    tile: int
    size: int
    seed: int

    @property
    def batch(self) -> int:
        """How many draws are solved for together."""
        pixels = np.prod([length + 8 for length in self.prior.grid.shape])
        fewest = _FEWEST_IN_A_BATCH << sum(int(pixels <= most) for most in _DOUBLED_UP_TO)
        return min(self.size, max(fewest, int(_BATCH_VALUES // pixels)))

    def batches(
        self, job: Job, data: ObservedSlice, model: GaussianModel, record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield the draws, and then put the slice's report in `record`."""
        data, working = self.prior.apply(data, model)
        problem = pose(data, working)
        conditioning = Conditioning(job, problem, self.tile, variance=False)
        solutions = [conditioning.posterior.solution]
        for numbers in split(range(self.size), self.batch):
            draws = conditioning.draw((self.seed, data.number), numbers)
            solutions.append(draws.solution)
            read, mean = in_data_units(data, draws.read), with_poles(data, draws.posterior.mean)
            yield Batch(read, len(numbers), draws.solution.discard, mean)
        conditioning.release()
        more = particulars(conditioning.posterior, self.prior)
        record |= report(model, solutions, size=self.size, seed=self.seed, **more)
