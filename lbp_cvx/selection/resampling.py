"""Responses drawn from a fitted model, and refits to them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.layout import row_identities
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.problems.base import Response, redeclare
from lbp_cvx.problems.families import Known, Noise
from lbp_cvx.tuning.parallel import is_serial, spread
from lbp_cvx.tuning.scores import gacv_of
from lbp_cvx.tuning.slices import Fit, Slices
from lbp_solvers.arrays import Array

_TOLERANCE = 1e-3  # of a refit's KKT residual; far below the Monte Carlo error


class Sampler:
    """Draws responses like those of a fit with the linear predictor ``f`` and ``df`` degrees of freedom.

    A known loss sees only the mean response of identical rows, so that mean is drawn once for all of them.
    The draws then depend neither on the order of the rows nor on whether repeats are given as weights.
    """

    def __init__(self, response: Response, identities: Array, f: Array, df: float) -> None:
        self._family, n = response.family, response.weights.sum()
        residuals = (response.y - self._family.mean(f)) * np.sqrt(n / max(n - df, 1.0))
        self._noise = Noise(residuals, response.weights / n)
        order = np.lexsort((response.offset, identities))
        new = np.append(True, (np.diff(identities[order]) != 0) | (np.diff(response.offset[order]) != 0))
        new |= not isinstance(self._family, Known)
        self._firsts, self._group = order[new], np.empty(order.size, dtype=np.int64)
        self._group[order] = np.cumsum(new) - 1
        weights = np.bincount(self._group, response.weights)
        self._weights = np.where(weights > 0, weights, 1.0)  # the fit ignores what is drawn for a row without weight

    def draw(self, rng: np.random.Generator, f: Array) -> Array:
        return np.asarray(self._family.sample(rng, f[self._firsts], self._weights, self._noise)[self._group])


class Resampler:
    """Refits a tuned problem, at its lambdas, to responses drawn from a given linear predictor."""

    def __init__(self, slices: Slices, fit: Fit, n_jobs: int | None) -> None:
        self._slices, self._n_jobs = slices if is_serial(n_jobs) else None, n_jobs
        self._state, self._solver = slices.problem._state(), (slices.solver, slices.options)
        sampled, response = fit.problem._sampled, self._state[1].response
        df = gacv_of(fit, exact=False).df if fit.solution and isinstance(response.family, Known) else fit.index.size
        self.sampler = Sampler(response, row_identities(sampled.values, sampled.take(fit.index[:0]).axes), fit.f, df)

    def run(
        self, f: Array, start: Any, streams: Sequence[np.random.Generator], measure: Callable[[Fit], Any], bar: Any
    ) -> list[Any]:
        """``measure`` of each refit. A refit that did not converge is left out, with a warning."""
        results = spread(partial(self._batch, f, start, measure), streams, self._n_jobs, bar)
        kept = [result for result in results if result is not None]
        if not kept:
            raise ValueError("No bootstrap refit converged. Raise the lambdas, or skip the test with n_bootstrap=0.")
        if len(kept) < len(results):
            message = (
                f"{len(results) - len(kept)} of {len(results)} bootstrap refits did not converge and were left out."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return kept

    def _batch(self, f: Array, start: Any, measure: Callable[[Fit], Any], streams: Sequence[Any]) -> Iterator[Any]:
        slices = self._slices or Slices(redeclare(*self._state), *self._solver)
        with slices.borrowed():
            for rng in streams:
                slices.program.start = start
                fit = slices.solve(y=self.sampler.draw(rng, f), tol=_TOLERANCE)
                yield measure(fit) if fit.usable else None
