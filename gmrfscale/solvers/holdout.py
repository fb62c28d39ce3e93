"""Predicting the hidden cells of a patch, under one candidate after another."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.neighbourhoods import Neighbourhoods
from gmrfscale.solvers.cholesky import Dissection, Factor, SingularError
from gmrfscale.solvers.likelihood import inverse
from gmrfscale.solvers.patch import Candidate, Patch, PatchSolver, coarsen


class _Unknowns:
    """The system of a patch's unknown `pixels`, laid out once for all models with one pattern.

    The matrix and the right-hand side are both linear in the few different entries of Q.
    """

    def __init__(self, rows: Neighbourhoods, pixels: np.ndarray, data: np.ndarray) -> None:
        self.pixels, self._rows, self._own = pixels, rows, data.take(pixels)
        number, size = np.full(data.size, -1, np.int32), pixels.size
        number[pixels] = own = np.arange(size, dtype=np.int32)
        columns = number.take(rows.indices)
        inner, outer = np.flatnonzero(columns >= 0), np.flatnonzero(columns < 0)
        starts, columns = np.searchsorted(inner, rows.indptr).astype(np.int32), columns.take(inner)
        self._matrix = sp.csr_array((np.empty(inner.size), columns, starts), (size, size))
        self._place = rows.place.take(inner)
        self._diagonal = np.flatnonzero(columns == own.repeat(np.diff(starts)))
        known = data.take(rows.indices.take(outer)), rows.place.take(outer), rows.indptr - starts
        self._known = sp.csr_array(known, (size, rows.samples.reached.size))
        self._order = Dissection(self._matrix, *np.divmod(pixels, data.shape[1]))

    def factorise(self, model: ProductModel, precision: np.ndarray) -> Factor:
        """`precision` is that of each unknown's own observation."""
        values = self._rows.values(model.metric, model.shifts, model.scale)
        self._matrix.data = values.take(self._place)
        self._matrix.data[self._diagonal] += precision
        rhs = precision * self._own - self._known @ values
        return self._order.factorise(self._matrix, rhs[None])

    def residuals(
        self, solution: np.ndarray, models: Sequence[ProductModel], precisions: np.ndarray
    ) -> np.ndarray:
        """Return b - A x for one solution x, under each of some models."""
        values = np.transpose([self._rows.values(m.metric, m.shifts, m.scale) for m in models])
        by_entry = solution.take(self._matrix.indices), self._place, self._matrix.indptr
        push = sp.csr_array(by_entry, self._known.shape) @ values + self._known @ values
        return precisions * (self._own - solution) - push.T


class Holdout:
    """A patch given all but its `hidden` cells, of which those in `scored` are predicted."""

    def __init__(self, patch: Patch, hidden: np.ndarray, scored: np.ndarray) -> None:
        assert patch.probes is not None
        self.patch, self.hidden, self.scored = patch, hidden, scored
        self._region, self._solver = patch.region(), PatchSolver(patch, patch.observed & ~hidden)
        self._places, self._probes = np.flatnonzero(scored), patch.probes[:, scored]
        self._systems: dict[tuple[int, int, bool], _Unknowns | None] = {}

    def __reduce__(self) -> tuple:
        # The matrices are quicker to build again than to send.
        return Holdout, (self.patch, self.hidden, self.scored)

    def predict(self, candidates: Sequence[Candidate]) -> Iterator[np.ndarray]:
        """Yield the errors at the scored cells' probes, and the variances that each candidate
        gives them, leaving out any known noise. They are NaN if the system is singular."""
        for candidate in candidates:
            try:
                error, variance = self._predict(candidate)
            except SingularError:
                error = variance = np.full(self._places.size, np.nan)
            detail = coarsen(candidate.model, self.patch.step)[1]
            yield np.array([error, variance + detail + candidate.noise**2])

    def changes(self, candidate: Candidate, nearby: Sequence[Candidate]) -> np.ndarray:
        """Return how the errors change from a candidate to each of some very near it.

        To first order that is one step of iterative refinement, with the candidate's factor.
        """
        system = self._system(candidate)
        if system is None or any(self._key(each) != self._key(candidate) for each in nearby):
            errors = np.array([found[0] for found in self.predict([candidate, *nearby])])
            return errors[1:] - errors[0]
        models, precisions = zip(*(self._terms(system, each) for each in nearby), strict=True)
        try:
            factor = system.factorise(*self._terms(system, candidate))
        except SingularError:
            return np.full((len(nearby), self._places.size), np.nan)
        residuals = system.residuals(factor.solution()[0], models, np.array(precisions))
        at = np.searchsorted(system.pixels, self._places)
        return -factor.with_rhs(residuals).solution()[:, at]

    @staticmethod
    def _key(candidate: Candidate) -> tuple[int, int, bool] | None:
        """Return what decides the unknowns and their matrix's pattern, for a `ProductModel`."""
        if isinstance(model := candidate.model, ProductModel):
            return model.reach, model.metric.turn, candidate.noise > 0
        return None

    def _system(self, candidate: Candidate) -> _Unknowns | None:
        """Return the short cut for unit squares with no regressors, which need no other rows."""
        patch, key = self.patch, self._key(candidate)
        if key is None or len(patch.data) > 1 or patch.cells is not None:
            return None
        if key not in self._systems:
            pixels = np.flatnonzero(patch.domain & np.isfinite(self._solver.precision(candidate)))
            rows = Neighbourhoods.of(patch.domain, *key[:2], pixels)
            self._systems[key] = _Unknowns(rows, pixels, patch.data[0]) if rows else None
        return self._systems[key]

    def _terms(self, system: _Unknowns, candidate: Candidate) -> tuple[ProductModel, np.ndarray]:
        model = coarsen(candidate.model, self.patch.step)[0]
        assert isinstance(model, ProductModel)
        return model, self._solver.precision(candidate).take(system.pixels)

    def _predict(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        if system := self._system(candidate):
            factor = system.factorise(*self._terms(system, candidate))
            at = np.searchsorted(system.pixels, self._places)
            return self._probes[0] - factor.solution()[0, at], factor.variance()[at]
        prior = coarsen(candidate.model, self.patch.step)[0].window_precision(self._region)
        found = self._solver.condition(candidate, prior)
        assert found.factor is not None
        at = np.searchsorted(found.system.pixels, self._places)
        left = self._probes - found.solution[:, at]
        error, variance = left[0], found.factor.variance()[at]
        if len(left) > 1:
            covariance = inverse(found.misfit[1:, 1:])
            error = error - covariance @ found.misfit[1:, 0] @ left[1:]
            variance += (left[1:] * (covariance @ left[1:])).sum(axis=0)
        return error, variance
