"""A step after the LPS paper's two: look one factor beyond the patterns that step 1 found.

A rare pattern has a smaller gradient than its own parts, so the lasso often stops at the parts. Given
those, the whole is easy to see.
"""

from collections.abc import Iterator
from itertools import combinations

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


def extend(
    factors: Factors, survivors: list[Pattern], result: Elimination, n_free: int, max_order: int, model: Parametric
) -> tuple[list[Pattern], Array, Array]:
    """Add the best extension while it is significant, eliminating again each time.

    Returns the final patterns, the model's columns and its coefficients.
    """
    chosen, columns, coef = [survivors[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef
    flags, tried = factors.unpack(factors.bits[:-1]), set(chosen)
    for _ in range(_ROUNDS):
        parts = {(), *(part for pattern in {*survivors, *chosen} for part in _parts(pattern) if len(part) < max_order)}
        ranked = sorted(_score_tests(flags, sorted(parts), columns, coef, model), reverse=True)
        firsts = (next(factors.identical(pattern, len(pattern)), None) for _, pattern in ranked[: 3 * _REFITTED])
        candidates = [pattern for pattern in dict.fromkeys(firsts) if pattern and pattern not in tried][:_REFITTED]
        wider = [np.column_stack([columns, flags[list(pattern)].all(axis=0)]) for pattern in candidates]
        fits = [fit_glm(matrix, model.loss, np.append(coef, 0.0)) for matrix in wider]
        if not fits:
            break
        best = int(np.argmin(np.round([fit.objective - fits[0].objective for fit in fits], _DIGITS)))
        gain = 2 * (model.loss.at(columns @ coef).value - fits[best].objective)
        if gain <= model.dispersion(columns, coef) * chdtri(1, _LEVEL / (len(parts) * len(flags))):
            break
        tried.add(candidates[best])
        chosen.append(candidates[best])
        result = eliminate(wider[best], np.append(coef, 0.0), n_free, model, plain_refitter(wider[best], model))
        chosen, columns, coef = ([chosen[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef)
    return chosen, columns, coef


def _parts(pattern: Pattern) -> list[Pattern]:
    return [pattern, *combinations(pattern, len(pattern) - 1)]


def _score_tests(
    flags: Array, parts: list[Pattern], columns: Array, coef: Array, model: Parametric
) -> Iterator[tuple[float, Pattern]]:
    """Rao's statistic for the best few one-factor extensions of each part."""
    point, root = model.expansion(columns, coef)
    curvature, sums = point.diagonal, np.column_stack([point.gradient, point.diagonal, point.apply(columns @ root)])
    for part in parts:
        rows = np.flatnonzero(flags[list(part)].all(axis=0))
        totals = np.vstack([flags[top : top + 1000, rows] @ sums[rows] for top in range(0, len(flags), 1000)])
        variance = totals[:, 1] - (totals[:, 2:] ** 2).sum(axis=1)
        # The added row keeps patterns of a few rows, whose statistic is far from chi-squared, off the top.
        statistics = totals[:, 0] ** 2 / (variance.clip(0) + curvature.max())
        statistics = statistics.round(_DIGITS)
        for j in np.argsort(-statistics, kind="stable")[:_REFITTED].tolist():
            yield float(statistics[j]), tuple(sorted({*part, j}))
