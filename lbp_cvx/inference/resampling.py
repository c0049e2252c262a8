"""Responses drawn from a fitted model, and refits to them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.parallel import is_serial, spread
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices
from lbp_cvx.terms.axes import row_identities
from lbp_cvx.tuning.scores import gacv_of
from lbp_solvers.arrays import Array

_TOLERANCE = 1e-3  # of a refit's KKT residual; far below the Monte Carlo error


class Sampler:
    """Draws responses like those of a fit with the linear predictor ``f`` and ``df`` degrees of freedom.

    A known loss sees only the mean response of identical rows, so that mean is drawn once for all of them.
    The draws then depend neither on the order of the rows nor on whether repeats are given as weights.
    """

    def __init__(self, response: Response, identities: Array, f: Array, df: float) -> None:
        self._family = response.family
        self._shape = response.y.shape
        n = response.total
        residuals = (response.y - self._family.mean(f.reshape(self._shape))) * np.sqrt(
            n / max(n - df / response.n_responses, 1.0)
        )
        self._residuals = Residuals(residuals, response.weights / n, response, f)
        offset = response.offset[:: response.n_predictors]
        order = np.lexsort((offset, identities)) if self._family.merges_rows else np.arange(offset.size)
        starts_group = np.ones(order.size, dtype=bool)
        if self._family.has_curvature and self._family.merges_rows:
            starts_group[1:] = (np.diff(identities[order]) != 0) | (np.diff(offset[order]) != 0)
        self._firsts = order[starts_group]
        self._group = np.empty(order.size, dtype=np.int64)
        self._group[order] = np.cumsum(starts_group) - 1
        weights = np.bincount(self._group, response.weights)
        self._weights = np.where(weights > 0, weights, 1.0)  # the fit ignores what is drawn for a row without weight

    def draw(self, rng: np.random.Generator, f: Array) -> Array:
        distinct = f.reshape(self._shape)[self._firsts]
        return np.asarray(self._family.sample(rng, distinct, self._weights, self._residuals)[self._group])


class Resampler:
    """Refits a tuned problem, at its lambdas, to responses drawn from a given linear predictor."""

    def __init__(self, slices: Slices, fit: Fit, n_jobs: int | None) -> None:
        self._slices = slices
        self._lambdas = fit.lambdas
        self._n_jobs = n_jobs
        columns = fit.model.columns
        df = gacv_of(fit, exact=False).df if fit.has_curvature else fit.index.size
        self._serial = is_serial(n_jobs)
        self.sampler = Sampler(fit.response, row_identities(columns.values, columns.free.axes), fit.f, df)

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
        slices = self._slices if self._serial else self._slices.of(self._slices.model)  # threads must not share one
        for rng in streams:
            fit = slices.solve(self._lambdas, self.sampler.draw(rng, f), start, _TOLERANCE)
            yield measure(fit) if fit.usable else None
