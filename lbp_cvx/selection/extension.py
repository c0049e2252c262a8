"""A step after the LPS paper's two: look one factor beyond the patterns that step 1 found.

A rare pattern has a smaller gradient than its own parts, so the lasso often stops at the parts. Given
those, the whole is easy to see.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy.special import chdtri

from lbp_cvx.selection.elimination import Elimination, eliminate, plain_refitter
from lbp_cvx.selection.parametric import Parametric
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Factors, Pattern
from lbp_solvers.methods.glm import fit_glm

_LEVEL = 0.01  # of the Bonferroni test over all extensions
_REFITTED, _ROUNDS = 5, 10
_DIGITS = 7  # of a statistic; beyond them patterns tie, and their order decides


Entry: TypeAlias = tuple[Pattern, int]
"""A pattern in one linear predictor: a column of the model."""


def extend(
    factors: Factors, survivors: list[Entry], result: Elimination, n_free: int, max_order: int, model: Parametric
) -> tuple[list[Entry], Array]:
    """Add the best extension while it is significant, eliminating again each time.

    Returns the final entries, and the coefficients of the unpenalised columns and of those.
    """
    chosen, columns, coef = [survivors[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef
    flags, tried, width = factors.unpack(factors.bits[:-1]), set(chosen), model.response.width
    n_places, df = model.response.n_predictors // width, model.response.freedom
    for _ in range(_ROUNDS):
        parts = {
            (),
            *(part for pattern, _ in {*survivors, *chosen} for part in _parts(pattern) if len(part) < max_order),
        }
        ranked = sorted(_score_tests(flags, sorted(parts), columns, coef, model), reverse=True)
        firsts = ((next(factors.identical(own, len(own)), ()), k) for _, own, k in ranked[: 3 * _REFITTED])
        candidates = [entry for entry in dict.fromkeys(firsts) if entry[0] and entry not in tried][:_REFITTED]
        added = (model.stacked(np.prod(flags[list(own)], axis=0)[:, None])[:, k : k + width] for own, k in candidates)
        wider, start = [np.hstack([columns, more]) for more in added], np.pad(coef, (0, width))
        fits = [fit_glm(matrix, model.loss, start) for matrix in wider]
        if not fits:
            break
        best = int(np.argmin(np.round([fit.objective - fits[0].objective for fit in fits], _DIGITS)))
        gain = 2 * (model.loss.at(columns @ coef).value - fits[best].objective)
        if gain <= model.dispersion(columns, coef) * chdtri(df, _LEVEL / (len(parts) * len(flags) * n_places)):
            break
        tried.add(candidates[best])
        chosen += [(candidates[best][0], candidates[best][1] + k) for k in range(width)]
        result = eliminate(wider[best], start, n_free, model, plain_refitter(wider[best], model))
        chosen, columns, coef = ([chosen[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef)
    return chosen, coef


def _parts(pattern: Pattern) -> list[Pattern]:
    return [pattern, *combinations(pattern, len(pattern) - 1)]


def _score_tests(
    flags: Array, parts: list[Pattern], columns: Array, coef: Array, model: Parametric
) -> Iterator[tuple[float, Pattern, int]]:
    """Rao's statistic for the best few one-factor extensions of each part, and the first predictor that it is for."""
    (point, root), response = model.expansion(columns, coef), model.response
    curvature, known = point.diagonal, point.apply(columns @ root)
    if not response.family.constant:  # the loss takes off a mean by itself, which the diagonal does not show
        known = np.column_stack([known, curvature / np.sqrt(curvature.sum())])
    sums = np.column_stack([point.gradient, curvature, known]).reshape(response.weights.size, -1)
    for part in parts:
        rows = np.flatnonzero(flags[list(part)].all(axis=0))
        totals = np.vstack([flags[top : top + 1000, rows] @ sums[rows] for top in range(0, len(flags), 1000)])
        totals = totals.reshape(len(flags) * response.n_predictors, -1)
        variance = totals[:, 1] - (totals[:, 2:] ** 2).sum(axis=1)
        # The added row keeps patterns of a few rows, whose statistic is far from chi-squared, off the top.
        statistics = totals[:, 0] ** 2 / (variance.clip(0) + curvature.max())
        statistics = statistics.reshape(-1, response.width).sum(axis=1).round(_DIGITS)
        for place in np.argsort(-statistics, kind="stable")[:_REFITTED].tolist():
            j, k = divmod(place * response.width, response.n_predictors)
            yield float(statistics[place]), tuple(sorted({*part, j})), k
