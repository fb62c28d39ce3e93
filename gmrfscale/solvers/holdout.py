"""Predicting cells of a patch that are observed but hidden."""

from collections.abc import Iterator, Sequence

import numpy as np

from gmrfscale.models.geometry import Region
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.solvers.likelihood import inverse
from gmrfscale.solvers.patch import Candidate, Patch, PatchSolver, coarsen


class Holdout:
    """A patch given all but its `hidden` cells, of which those in `scored` are predicted."""

    def __init__(self, patch: Patch, hidden: np.ndarray, scored: np.ndarray) -> None:
        self.patch, self.hidden, self.scored = patch, hidden, scored
        self._tools: tuple[Region, PatchSolver] | None = None

    def __reduce__(self) -> tuple:
        # The matrices are quicker to build again than to send.
        return Holdout, (self.patch, self.hidden, self.scored)

    def predict(self, candidates: Sequence[Candidate]) -> Iterator[np.ndarray]:
        """Yield the errors at the scored cells' probes, and the variances that each candidate
        gives them, leaving out any known noise. They are NaN if the system is singular."""
        patch = self.patch
        assert patch.probes is not None
        if self._tools is None:
            self._tools = patch.region(), PatchSolver(patch, patch.observed & ~self.hidden)
        region, solver = self._tools
        for candidate in candidates:
            model, detail = coarsen(candidate.model, patch.step)
            try:
                found = solver.condition(candidate, model.window_precision(region))
            except SingularError:
                yield np.full((2, np.count_nonzero(self.scored)), np.nan)
                continue
            assert found.factor is not None
            at = np.searchsorted(found.system.pixels, np.flatnonzero(self.scored))
            left = patch.probes[:, self.scored] - found.solution[:, at]
            error, variance = left[0], found.factor.variance()[at] + detail + candidate.noise**2
            if len(left) > 1:
                covariance = inverse(found.misfit[1:, 1:])
                error = error - covariance @ found.misfit[1:, 0] @ left[1:]
                variance += (left[1:] * (covariance @ left[1:])).sum(axis=0)
            yield np.array([error, variance])
