"""Step 2 of LASSO-Patternsearch: backward elimination by BGACV."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.inference.calibration import NestedFits
from lbp_cvx.inference.regression import Regression
from lbp_cvx.plugin import internals
from lbp_cvx.plugin.chain import USABLE
from lbp_cvx.problems.parts import Parts, as_functions
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import DOWN, UP, Penalty

_MOST_TRIED_IN_FULL = 30  # with more patterns than this, only the two weakest by Wald's test are refitted
_DIGITS = 6  # of a Wald statistic; beyond them patterns tie
_RUNAWAY = 10.0  # a refit whose predictor has moved this far is separating, and is no start for the next

Refit = Callable[[Array, Array], tuple[Array, str]]
"""From positions in step 1's support and a start, to the unpenalised coefficients there and a status."""


@dataclass(frozen=True)
class Elimination:
    """The best model's positions in step 1's support, and each step's dropped position and score."""

    kept: Array
    columns: Array
    coef: Array
    steps: list[tuple[int | None, float]]


def eliminate(
    columns: Array, first: Array, n_free: int, model: Regression, refit: Refit, *, in_full: bool, verbose: Any
) -> Elimination:
    """Drop the pattern whose loss scores best, down to none; the best score of all wins.

    ``first`` are finite coefficients to start from, and the first ``n_free`` columns always stay. Where a pattern is
    selected for all predictors at once, its columns go together. Unless ``in_full``, only the weakest is tried.
    """
    width = model.response.width

    def trial(kept: Array, start: Array) -> tuple[float, Array, Array, str]:
        coef, status = refit(kept, start)
        failed = status in ("infeasible", "unbounded", "solver_error")
        return np.inf if failed else model.score(columns[:, kept], coef), kept, coef, status

    best = current = trial(np.arange(first.size), first)
    steps: list[tuple[int | None, float]] = [(None, best[0])]
    with progress("backward elimination", verbose, (first.size - n_free) // width, " patterns") as bar:
        while current[1].size > n_free:
            kept, coef = current[1:3]
            start = coef if np.abs(columns[:, kept] @ (coef - first[kept])).max() < _RUNAWAY else first[kept]
            # From the last pattern to the first, so that a tie drops the one of highest order.
            candidates = np.arange(n_free, kept.size).reshape(-1, width)[::-1]
            if candidates.size > _MOST_TRIED_IN_FULL * in_full:
                wald = model.response.identified(coef) ** 2 / (model.variances(columns[:, kept], coef) + 1e-300)
                candidates = candidates[
                    np.argsort(wald[candidates].sum(axis=1).round(_DIGITS), kind="stable")[: 1 + in_full]
                ]
            trials = [trial(np.delete(kept, k), np.delete(start, k)) for k in candidates]
            lowest = min(score for score, *_ in trials)
            current = next(t for t in trials if t[0] <= lowest + model.margin(lowest))
            steps.append((int(np.setdiff1d(kept, current[1])[0]), current[0]))
            if current[0] <= best[0] + model.margin(best[0]) and current[3] != "infeasible":
                best = current
            bar.update()
    if best[3] not in ("optimal", "optimal_inaccurate"):
        warnings.warn(f"The final refit ended with status {best[3]!r}.", ConvergenceWarning, stacklevel=4)
    return Elimination(best[1], columns[:, best[1]], best[2], steps)


def confirmed(
    best: Elimination, n_free: int, model: Regression, refit: Refit, costs: Array
) -> tuple[Elimination, Array]:
    """The model without the patterns whose calibrated chi-squares are below their costs; and those of the others.

    There is a cost for each position in step 1's support.
    """
    while True:
        spans = np.arange(n_free, best.kept.size).reshape(-1, model.response.width)
        squares = np.array([_chi_square(best, span, model) for span in spans])
        excess = squares - costs[best.kept[spans[:, 0]]]
        if excess.min(initial=0.0) >= 0:
            return best, squares
        others = np.delete(np.arange(best.kept.size), spans[excess.argmin()])
        coef, status = refit(best.kept[others], best.coef[others])
        if status not in USABLE:  # a constraint needs the pattern
            return best, squares
        best = replace(best, kept=best.kept[others], columns=best.columns[:, others], coef=coef)


def _chi_square(best: Elimination, span: Array, model: Regression) -> float:
    """Without any constraints, as the standard errors are."""
    tested = np.isin(np.arange(best.kept.size), span)
    coef, null_coef = (fit_glm(columns, model.loss).coef for columns in (best.columns, best.columns[:, ~tested]))
    return NestedFits(model, best.columns, tested, coef, null_coef).chi_square


def plain_refitter(columns: Array, model: Regression, bounds: Penalty | None = None) -> Refit:
    def refit(kept: Array, start: Array) -> tuple[Array, str]:
        loss = model.loss if bounds is None else model.exact_loss  # without bounds, the last fit is made exact later
        solution = fit_glm(columns[:, kept], loss, start, bounds and bounds.take(kept))
        return np.bincount(solution.index, solution.coef, kept.size) + 0.0, solution.status  # a bound may hold one out

    return refit


def refitter(slices: Slices, fit: Fit, columns: Array, model: Regression) -> Refit:
    """Step 2 drops the penalty, but keeps the user's constraints."""
    if fit.model.constraints is None:
        return plain_refitter(columns, model)
    if fit.solution is None or not fit.solution.is_separable:
        return _constrained_refitter(slices, fit)
    slopes = fit.solution.whole_penalty.take(fit.index).table[[UP, DOWN]]
    bounds = Penalty.none(fit.index.size)
    bounds.table[[UP, DOWN]] = np.where(slopes == np.inf, np.inf, 0.0)
    return plain_refitter(columns, model, bounds)


def _constrained_refitter(slices: Slices, fit: Fit) -> Refit:
    model = fit.model
    penalised = np.arange(model.n_free, model.design.shape[1])
    excluded = cp.Parameter(penalised.size)

    def only_kept(p: Parts) -> cp.Constraint:
        return cp.multiply(excluded, p.coef) == 0

    constraints = [*as_functions(model.constraints), only_kept]
    unpenalised = Slices(slices.problem.of(replace(model, penalty=lambda p: 0, constraints=constraints)))

    def refit(kept: Array, start: Array) -> tuple[Array, str]:
        internals.set_value(excluded, 1.0 - np.isin(penalised, fit.index[kept]))
        again = unpenalised.attempt({name: fit.lambdas[name] for name in unpenalised.lambdas if name in fit.lambdas})
        return np.bincount(again.index, again.coef, model.design.shape[1])[fit.index[kept]], again.status

    return refit
