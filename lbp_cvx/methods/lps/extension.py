"""A step after the LPS paper's two: look one factor beyond the patterns that step 1 found.

A rare pattern has a smaller gradient than its own parts, so the lasso often stops at the parts. Given
those, the whole is easy to see.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy.special import chdtri

from lbp_cvx.inference.regression import Regression
from lbp_cvx.methods.lps.elimination import Elimination, eliminate, plain_refitter
from lbp_cvx.methods.lps.neighbours import DIGITS, Neighbours, parts_of
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.methods.glm import fit_glm

_LEVEL = 0.01  # of the Bonferroni test over all extensions
_REFITTED, _ROUNDS = 5, 10


Entry: TypeAlias = tuple[Pattern, int]
"""A pattern in one linear predictor: a column of the model."""


def extend(
    coding: Coding, survivors: list[Entry], result: Elimination, n_free: int, max_order: int, model: Regression
) -> tuple[list[Entry], Array]:
    """Add the best extension while it is significant, eliminating again each time.

    Returns the final entries, and the coefficients of the unpenalised columns and of those.
    """
    chosen, columns, coef = [survivors[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef
    factors = coding.bitsets
    flags, tried, width = factors.unpack(factors.bits[:-1]), set(chosen), model.response.width
    n_places, df = model.response.n_predictors // width, model.response.freedom
    for _ in range(_ROUNDS):
        parts = {(), *(part for pattern, _ in {*survivors, *chosen} for part in parts_of(pattern, max_order))}
        ranked = sorted(_best(Neighbours(coding, model, columns, coef), parts, width, len(flags)), reverse=True)
        firsts = ((factors.first(own), k) for _, own, k in ranked[: 3 * _REFITTED])
        candidates = [entry for entry in dict.fromkeys(firsts) if entry[0] and entry not in tried][:_REFITTED]
        added = (model.stacked(np.prod(flags[list(own)], axis=0)[:, None])[:, k : k + width] for own, k in candidates)
        wider, start = [np.hstack([columns, more]) for more in added], np.pad(coef, (0, width))
        fits = [fit_glm(matrix, model.loss, start) for matrix in wider]
        if not fits:
            break
        best = int(np.argmin(np.round([fit.objective - fits[0].objective for fit in fits], DIGITS)))
        gain = 2 * (model.loss.at(columns @ coef).value - fits[best].objective)
        if gain <= model.dispersion(columns, coef) * chdtri(df, _LEVEL / (len(parts) * len(flags) * n_places)):
            break
        tried.add(candidates[best])
        chosen += [(candidates[best][0], candidates[best][1] + k) for k in range(width)]
        result = eliminate(wider[best], start, n_free, model, plain_refitter(wider[best], model))
        chosen, columns, coef = ([chosen[k - n_free] for k in result.kept[n_free:]], result.columns, result.coef)
    return chosen, coef


def _best(
    neighbours: Neighbours, parts: set[Pattern], width: int, n_factors: int
) -> Iterator[tuple[float, Pattern, int]]:
    """The best few one-factor extensions of each part, and the first predictor that each is for."""
    for part in parts:
        statistics = neighbours.of(part)[:n_factors, 0].round(DIGITS)
        for position in np.argsort(-statistics.ravel(), kind="stable")[:_REFITTED].tolist():
            j, place = divmod(position, statistics.shape[1])
            yield float(statistics[j, place]), tuple(sorted({*part, j})), place * width
