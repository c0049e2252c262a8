"""The sequential Monte Carlo bootstrap test, Section 4.2 of the LBP paper."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.problems.base import redeclare
from lbp_cvx.problems.families import Known
from lbp_cvx.selection.importance import term_norms, term_of_support
from lbp_cvx.tuning.parallel import is_serial, progress, spread
from lbp_cvx.tuning.scores import gacv_of
from lbp_cvx.tuning.slices import Fit, Slices
from lbp_solvers.arrays import Array
from lbp_solvers.designs import ListedDesign
from lbp_solvers.glm import fit_glm

STATISTICS = ("largest", "same")


@dataclass(frozen=True)
class BootstrapTest:
    """``order`` ranks the terms; the first ``n_selected`` are selected. ``null_norms`` has a row for each step."""

    order: Array
    n_selected: int
    p_values: Array
    null_norms: Array


def residuals_of(fit: Fit) -> Array:
    """The residuals, enlarged for the degrees of freedom that the fit has used."""
    response = fit.problem._response
    n = response.weights.sum()
    df = gacv_of(fit, exact=False).df if fit.solution and isinstance(response.family, Known) else fit.index.size
    return np.asarray((fit.y - response.family.mean(fit.f)) * np.sqrt(n / max(n - df, 1.0)))


class Resampler:
    """Refits a tuned problem, at its lambdas, to responses drawn from a given linear predictor."""

    def __init__(self, slices: Slices, fit: Fit, n_jobs: int | None) -> None:
        self._slices = slices if is_serial(n_jobs) else None
        self._state, self._solver = slices.problem._state(), (slices.solver, slices.options)
        self.residuals, self._n_jobs = residuals_of(fit), n_jobs

    def run(self, f: Array, start: Any, seeds: Sequence[Any], measure: Callable[[Fit], Any], bar: Any) -> list[Any]:
        """``measure`` of each refit. A refit that did not converge is left out, with a warning."""
        results = spread(partial(self._batch, f, start, measure), seeds, self._n_jobs, bar)
        kept = [result for result in results if result is not None]
        if not kept:
            raise ValueError("No bootstrap refit converged. Raise the lambdas, or skip the test with n_bootstrap=0.")
        if len(kept) < len(results):
            message = f"{len(results) - len(kept)} of {len(results)} bootstrap refits did not converge and were left out."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return kept

    def _batch(self, f: Array, start: Any, measure: Callable[[Fit], Any], seeds: Sequence[Any]) -> Iterator[Any]:
        slices = self._slices or Slices(redeclare(*self._state), *self._solver)
        response = slices.problem._response
        with slices.borrowed():
            for seed in seeds:
                slices.program.start = start
                y = response.family.sample(np.random.default_rng(seed), f, response.weights, self.residuals)
                fit = slices.solve(y=y)
                yield measure(fit) if fit.usable else None


def null_model(fit: Fit, accepted: Array) -> tuple[Array, tuple[Array, Array]]:
    """The linear predictor of the accepted components with the intercept fitted again, and it as a warm start."""
    response = fit.problem._response
    kept = np.isin(term_of_support(fit), accepted)
    f = fit.block.times(np.where(kept, fit.coef, 0.0)) + response.offset
    level = float(np.average(fit.f - f, weights=response.weights))
    if isinstance(response.family, Known):
        loss = response.family.loss(fit.y, response.weights, f)
        level = float(fit_glm(np.ones((f.size, 1)), loss, np.array([level])).coef[0])
    return f + level, (np.append(0, fit.index[kept]), np.append(level, fit.coef[kept]))


def score_test(slices: Slices, fit: Fit, f: Array, residuals: Array, n_samples: int, seed: int) -> float:
    """The p-value of the largest standardised gradient at the null model ``f``, which involves no lambda.

    The lambdas were chosen on the observed response but not on the bootstrap ones, which favours the observed
    norm. Requiring this test as well keeps the chance of selecting anything from noise at the level.
    """
    response, design, rng = fit.problem._response, slices.program.design(), np.random.default_rng(seed)
    design = cast(ListedDesign, design)
    scores = np.empty((n_samples + 1, design.shape[1] - 1))
    for k, row in enumerate(scores):
        y = response.family.sample(rng, f, response.weights, residuals) if k else fit.y
        point = response.family.point(y, f, response.weights)
        centred = point.gradient - point.diagonal * point.gradient.sum() / max(point.diagonal.sum(), 1e-300)
        row[:] = design.correlate(centred / max(np.linalg.norm(centred), 1e-300))[1:]
    largest = (np.abs(scores) / (np.sqrt((scores**2).mean(axis=0)) + 1e-9 * design.norms[1:] + 1e-300)).max(axis=1)
    return float(np.mean(largest >= largest[0]))


def bootstrap_test(
    slices: Slices,
    fit: Fit,
    norms: Array,
    *,
    n_samples: int,
    alpha: float,
    statistic: str,
    norm: str,
    seed: int,
    n_jobs: int | None,
    verbose: Any,
) -> BootstrapTest:
    """Test the terms in the order of their norms, each against a null model of those accepted before it.

    With ``statistic="largest"`` a norm is compared with the largest remaining norm of each bootstrap fit,
    which allows for its having been picked as the largest. ``"same"`` compares it with its own term's norm,
    as the paper does. The terms after the first that fails are compared with that step's samples.
    """
    order, p_values = np.argsort(-norms, kind="stable"), np.ones(norms.size)
    resampler, steps, n_selected = Resampler(slices, fit, n_jobs), [], 0
    with progress("bootstrap test", verbose) as bar:
        while n_selected < norms.size and norms[order[n_selected]] > 0:
            rest, seeds = order[n_selected:], [(seed, n_selected, k) for k in range(n_samples)]
            f, start = null_model(fit, order[:n_selected])
            null = np.array(resampler.run(f, start, seeds, partial(term_norms, norm=norm), bar))
            null = null[:, rest].max(axis=1, keepdims=True) if statistic == "largest" else null[:, rest]
            p_values[rest] = np.maximum.accumulate((1 + (null >= norms[rest]).sum(axis=0)) / (len(null) + 1))
            if statistic == "largest" and not n_selected:
                floor = score_test(slices, fit, f, resampler.residuals, 2 * n_samples, seed)
                p_values = np.maximum(p_values, floor)
            steps.append(np.pad(null[:, 0], (0, n_samples - len(null)), constant_values=np.nan))
            if p_values[rest[0]] > alpha:
                break
            n_selected += 1
    return BootstrapTest(order, n_selected, p_values, np.array(steps).reshape(-1, n_samples))
