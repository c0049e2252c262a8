"""Score tests of the patterns that are one factor away from given ones."""

from itertools import combinations

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.designs.patterns.kernel import factor_sums
from lbp_solvers.losses.correlated import CorrelatedPoint

DIGITS = 7
"""Of a statistic; beyond them patterns tie, and their order decides."""

_MOST_ROUGH = 8  # sums for each factor
_N_EXACT, _FEW_FACTORS = 24, 250  # among more than a few, only the best by rough sums get exact ones


def parts_of(pattern: Pattern, max_order: int) -> list[Pattern]:
    """The pattern if it may grow, and what is left of it without each factor."""
    parts = (pattern, *combinations(pattern, len(pattern) - 1))
    return [part for part in parts if len(part) < max_order and min(part, default=0) >= 0]


class Neighbours:
    """Rao's statistics, given the model with these columns and coefficients. They are not divided by a dispersion."""

    def __init__(self, coding: Coding, model: Regression, columns: Array, coef: Array) -> None:
        fitted, response = model.curvature(columns, coef), model.response
        point, root, count = fitted.point, fitted.identified_root, response.n_predictors
        curvature, known = point.diagonal, point.apply(columns @ root)
        mean, self._correlated = (
            curvature / np.sqrt(curvature.sum()),
            point if isinstance(point, CorrelatedPoint) else None,
        )
        if not response.family.has_intercept:  # the loss takes off a mean by itself, which the diagonal does not show
            known = np.column_stack([known, mean])
        self._coding, self._width = coding, response.width
        self._sums = self._varied(np.column_stack([curvature, point.gradient, known]), count)
        rough = (
            self._varied(np.column_stack([curvature, point.gradient, mean]), count) if self._correlated else self._sums
        )
        self._rough = rough
        self._one_row = float((curvature / np.repeat(response.repeats, count)).max())

    def _varied(self, sums: Array, count: int) -> Array:
        """By row, multiplier, predictor and sum."""
        multipliers = self._coding.multipliers.T[:, :, None]
        sums = sums.reshape(len(multipliers), 1, count, -1) * multipliers[..., None]
        sums[..., 0] *= multipliers
        return np.asarray(sums)

    def _rough_totals(self, rows: Array) -> Array:
        """Over these rows, for each factor. Of what a large model can fit, only the part itself counts."""
        sums = self._rough[rows]
        if sums.shape[-1] > _MOST_ROUGH and sums.shape[1:3] == (1, 1) and rows.size < len(self._rough):
            direction = sums[..., 2:].sum(axis=(0, 1, 2))
            sums = np.concatenate(
                [sums[..., :2], sums[..., 2:] @ direction[:, None] / (norm(direction) + 1e-300)], axis=-1
            )
        unit, singles = (
            np.abs(sums).max(axis=0, initial=1e-300),
            np.zeros((np.prod(sums.shape[1:]), len(self._rough)), np.float32),
        )
        singles[:, rows] = (sums / unit).reshape(rows.size, len(singles)).T
        totals = factor_sums(self._coding.bitsets.tiles, rows, singles)[:, : len(self._coding.factors)]
        return np.asarray(totals.T.reshape(-1, *unit.shape) * unit)

    def of(self, part: Pattern) -> Array:
        """For the part with each factor, times each multiplier, in each set of predictors that is selected together.

        Without a part, the SNPs' numbers of copies follow the factors, and the opposites of factors get nothing.
        """
        factors, genotypes = self._coding.bitsets, self._coding.genotypes
        holds, halves = self._coding.holds((*part, factors.n_factors)), genotypes.halves[: 0 if part else None]
        statistics = np.zeros((factors.n_factors + len(halves), *self._sums.shape[1:3]))[..., :: self._width]
        best, spare = np.arange(len(statistics)), [] if part else list(genotypes.opposites)
        if self._correlated or best.size > _FEW_FACTORS:
            totals = self._rough_totals(np.flatnonzero(holds))
            doses = totals[halves].sum(axis=1)
            doses[..., 0] += 2 * totals[halves[:, 1], ..., 0]
            statistics = self._statistics(np.concatenate([totals, doses]))
            statistics[spare] = 0.0
            best = np.argpartition(-statistics.max(axis=(1, 2)), min(_N_EXACT, best.size - 1))[:_N_EXACT]
        binary, additive = best[best < factors.n_factors], best[best >= factors.n_factors]
        flags = (
            factors.unpack(factors.bits[binary]),
            factors.unpack(factors.bits[halves[additive - factors.n_factors]]).sum(axis=1),
        )
        statistics[np.append(binary, additive)] = self._exact(np.vstack(flags) * holds)
        statistics[spare] = 0.0
        return statistics

    def _exact(self, columns: Array) -> Array:
        rows = np.flatnonzero(columns.any(axis=0))
        own, sums = columns[:, rows].astype(float), self._sums[rows]
        totals = np.tensordot(own, sums, 1)
        if self._correlated:
            varied = (columns[:, None] * self._coding.multipliers).reshape(-1, columns.shape[1]).T
            totals[..., 0, 0] = np.sum(varied * self._correlated.apply(varied), axis=0).reshape(len(own), -1)
        elif self._coding.genotypes.doses:
            totals[..., 0] = np.tensordot(own**2, sums[..., 0], 1)
        return self._statistics(totals)

    def _statistics(self, totals: Array) -> Array:
        variance = totals[..., 0] - (totals[..., 2:] ** 2).sum(axis=-1)
        # The added row keeps patterns of a few rows, whose statistic is far from chi-squared, off the top.
        statistics = totals[..., 1] ** 2 / (variance.clip(0) + self._one_row + 1e-300)
        return np.asarray(statistics.reshape(*statistics.shape[:2], -1, self._width).sum(axis=-1))

    def pattern(self, part: Pattern, row: int) -> Pattern:
        """The one that stands for this row of `of`."""
        n_factors = len(self._coding.factors)
        number = row if row < n_factors else row - n_factors - len(self._coding.genotypes.doses)
        return self._coding.first(tuple(sorted({*part, number})))
