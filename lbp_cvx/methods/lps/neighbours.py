"""Score tests of the patterns that are one factor away from given ones."""

from itertools import combinations

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.designs.patterns.sums import factor_sums
from lbp_solvers.losses.correlated import CorrelatedPoint

DIGITS = 7
"""Of a statistic; beyond them patterns tie, and their order decides."""

_MOST_ROUGH = 8  # sums for each factor
_FEW_FACTORS = 250  # up to which every factor gets exact sums
_N_EXACT = 24  # among more, so many of the best by rough sums do


def parts_of(pattern: Pattern, max_order: int) -> list[Pattern]:
    """The pattern if it may grow, and what is left of it without each factor."""
    parts = (pattern, *combinations(pattern, len(pattern) - 1))
    return [part for part in parts if len(part) < max_order and min(part, default=0) >= 0]


class Neighbours:
    """Rao's statistics, given the model with these columns and coefficients. They are not divided by a dispersion.

    They come from sums over a pattern's rows: of the curvature, of the gradient, of its square, and of what the model
    can fit. Rows that are noisier than the rest count with their own variance, or outliers would fill the ranks.
    """

    def __init__(self, coding: Coding, model: Regression, columns: Array, coef: Array) -> None:
        fitted = model.curvature(columns, coef)
        response = model.response
        point = fitted.point
        count = response.n_predictors
        curvature = point.diagonal
        gradient = point.gradient
        known = point.apply(columns @ fitted.identified_root)
        mean = curvature / np.sqrt(curvature.sum())
        if not response.family.has_intercept:  # the loss takes off a mean by itself, which the diagonal does not show
            known = np.column_stack([known, mean])
        repeats = np.repeat(response.repeats, count)
        squares = gradient**2 / repeats
        self._dispersion = squares.sum() / curvature.sum() + 1e-300
        plain = [curvature, gradient] if response.has_known_variance else [curvature, gradient, squares]
        self._coding = coding
        self._width = response.width
        self._n_plain = len(plain)
        self._correlated = point if isinstance(point, CorrelatedPoint) else None
        self._sums = self._varied(np.column_stack([*plain, known]), count)
        self._rough = self._varied(np.column_stack([*plain, mean]), count) if self._correlated else self._sums
        self._known: dict[Pattern, Array] = {}
        self._one_row = float((curvature / repeats).max())
        self._typical_row = curvature.sum() / repeats.sum()

    def _varied(self, sums: Array, count: int) -> Array:
        """By row, multiplier, predictor and sum."""
        multipliers = self._coding.multipliers.T[:, :, None]
        sums = sums.reshape(len(multipliers), 1, count, -1) * multipliers[..., None]
        sums[..., self._squared] *= multipliers[..., None]
        return np.asarray(sums)

    @property
    def _squared(self) -> slice:
        """The sums that take the square of a column."""
        return slice(0, self._n_plain, 2)

    def _rough_totals(self, rows: Array) -> Array:
        """Over these rows, for each factor. Of what a large model can fit, only the part itself counts."""
        sums = self._rough[rows]
        if sums.shape[-1] > _MOST_ROUGH and sums.shape[1:3] == (1, 1) and rows.size < len(self._rough):
            plain, known = np.split(sums, [self._n_plain], axis=-1)
            direction = known.sum(axis=(0, 1, 2))
            sums = np.concatenate([plain, known @ direction[:, None] / (norm(direction) + 1e-300)], axis=-1)
        unit = np.abs(sums).max(axis=0, initial=1e-300)
        singles = np.zeros((np.prod(sums.shape[1:]), len(self._rough)), np.float32)
        singles[:, rows] = (sums / unit).reshape(rows.size, len(singles)).T
        totals = factor_sums(self._coding.bitsets.tiles, rows, singles)[:, : len(self._coding.factors)]
        return np.asarray(totals.T.reshape(-1, *unit.shape) * unit)

    def of(self, part: Pattern) -> Array:
        """`among` all factors."""
        if part not in self._known:
            self._known[part] = self.among(None, part)
        return self._known[part]

    def among(self, among: Array | None, part: Pattern = ()) -> Array:
        """For the part with each factor, times each multiplier, in each set of predictors that is selected together.

        Without a part, the SNPs' numbers of copies follow the factors, and the opposites of factors get nothing.
        Nor does any that is outside the mask ``among``.
        """
        factors = self._coding.bitsets
        genotypes = self._coding.genotypes
        holds = self._coding.holds((*part, factors.n_factors))
        halves = genotypes.halves[: 0 if part else None]
        statistics = np.zeros((factors.n_factors + len(halves), *self._sums.shape[1:3]))[..., :: self._width]
        best = np.arange(len(statistics))
        spare = np.zeros(len(statistics), dtype=bool) if among is None else ~among
        spare[genotypes.later_numbers[: 0 if part else None]] = True
        if self._correlated or best.size > _FEW_FACTORS:
            totals = self._rough_totals(np.flatnonzero(holds))
            doses = totals[halves].sum(axis=1)
            doses[..., self._squared] += 2 * totals[halves[:, 1], ..., self._squared]
            totals = np.concatenate([totals, doses])
            statistics = self._statistics(totals, totals[..., 0])
            statistics[spare] = 0.0
            best = np.argpartition(-statistics.max(axis=(1, 2)), min(_N_EXACT, best.size - 1))[:_N_EXACT]
        binary = best[best < factors.n_factors]
        additive = best[best >= factors.n_factors]
        flags = (
            factors.unpack(factors.bits[binary]),
            factors.unpack(factors.bits[halves[additive - factors.n_factors]]).sum(axis=1),
        )
        statistics[np.append(binary, additive)] = self._exact(np.vstack(flags) * holds)
        statistics[spare] = 0.0
        return statistics

    def _exact(self, columns: Array) -> Array:
        rows = np.flatnonzero(columns.any(axis=0))
        held = columns[:, rows].astype(float)
        sums = self._sums[rows]
        totals = np.tensordot(held, sums, 1)
        if self._coding.genotypes.doses:
            totals[..., self._squared] = np.tensordot(held**2, sums[..., self._squared], 1)
        if not self._correlated:
            return self._statistics(totals, totals[..., 0])
        varied = (columns[:, None] * self._coding.multipliers).reshape(-1, columns.shape[1]).T
        information = np.sum(varied * self._correlated.apply(varied), axis=0)
        return self._statistics(totals, information.reshape(len(held), -1, 1))

    def _statistics(self, totals: Array, information: Array) -> Array:
        variance = information - (totals[..., self._n_plain :] ** 2).sum(axis=-1)
        if self._n_plain > 2:
            curvature = totals[..., 0] + self._one_row
            about_mean = totals[..., 2] - totals[..., 1] ** 2 * self._typical_row / curvature
            variance *= np.maximum(about_mean / (self._dispersion * curvature), 1.0)
        # The added row keeps patterns of a few rows, whose statistic is far from chi-squared, off the top.
        statistics = totals[..., 1] ** 2 / (variance.clip(0) + self._one_row + 1e-300)
        return np.asarray(statistics.reshape(*statistics.shape[:2], -1, self._width).sum(axis=-1))

    def pattern(self, part: Pattern, row: int) -> Pattern:
        """The one that stands for this row of `of`."""
        n_factors = len(self._coding.factors)
        number = row if row < n_factors else row - n_factors - len(self._coding.genotypes.doses)
        return self._coding.first(tuple(sorted({*part, number})))
