"""Score tests of the patterns that are one factor away from given ones."""

from itertools import combinations

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Pattern

DIGITS = 7
"""Of a statistic; beyond them patterns tie, and their order decides."""

_CHUNK_CELLS = 200_000


def parts_of(pattern: Pattern, max_order: int) -> list[Pattern]:
    """The pattern if it may grow, and what is left of it without each factor."""
    return [part for part in (pattern, *combinations(pattern, len(pattern) - 1)) if len(part) < max_order]


class Neighbours:
    """Rao's statistics, given the model with these columns and coefficients. They are not divided by a dispersion."""

    def __init__(self, coding: Coding, model: Regression, columns: Array, coef: Array) -> None:
        fitted, response = model.curvature(columns, coef), model.response
        point, root = fitted.point, fitted.identified_root
        curvature, known = point.diagonal, point.apply(columns @ root)
        if not response.family.has_intercept:  # the loss takes off a mean by itself, which the diagonal does not show
            known = np.column_stack([known, curvature / np.sqrt(curvature.sum())])
        sums = np.column_stack([curvature, point.gradient, known]).reshape(
            response.weights.size, 1, response.n_predictors, -1
        )
        multipliers = coding.multipliers.T[:, :, None]
        sums = sums * multipliers[..., None]
        sums[..., 0] *= multipliers
        self._factors, self._width, self._shape = coding.bitsets, response.width, sums.shape[1:]
        self._sums, self._one_row = (
            sums.reshape(len(sums), -1),
            float((curvature / np.repeat(response.repeats, response.n_predictors)).max()),
        )

    def of(self, part: Pattern) -> Array:
        """For the part with each factor, times each multiplier, in each set of predictors that is selected together."""
        factors = self._factors
        rows = np.flatnonzero(factors.unpack(factors.rows(np.array([[*part, factors.n_factors]])))[0])
        totals, step = np.zeros((factors.n_factors, self._sums.shape[1])), max(_CHUNK_CELLS // factors.n_factors, 64)
        for top in range(0, rows.size, step):
            totals += factors.by_row[rows[top : top + step]].astype(float).T @ self._sums[rows[top : top + step]]
        totals = totals.reshape(-1, *self._shape)
        variance = totals[..., 0] - (totals[..., 2:] ** 2).sum(axis=-1)
        # The added row keeps patterns of a few rows, whose statistic is far from chi-squared, off the top.
        statistics = totals[..., 1] ** 2 / (variance.clip(0) + self._one_row + 1e-300)
        return np.asarray(statistics.reshape(*statistics.shape[:2], -1, self._width).sum(axis=-1))
