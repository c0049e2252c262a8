"""The test of a few columns of a regression, calibrated for the rows that decide it.

A search takes the best of very many tests, so it needs their far tails. There the likelihood ratio is no chi-square if
a column's rows are noisier than the rest, or few and skewed. Each doubt has a test, and the weakest test counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.signs import sign_squares
from lbp_cvx.inference.tails import ResidualSum, normal_equivalent
from lbp_cvx.slices.curvature import Curvature
from lbp_solvers.arrays import Array

_CLEARLY = 3.0  # standard errors


@dataclass(frozen=True)
class NestedFits:
    """The maxima of the likelihood on all ``columns``, and on those that are not marked as ``tested``.

    ``subgroups`` are masks of rows whose noise may be another than that of the rest, such as a pattern's factors.
    """

    model: Regression
    columns: Array
    tested: Array
    coef: Array
    null_coef: Array
    subgroups: Sequence[Array] = ()

    @cached_property
    def chi_square(self) -> float:
        """The least of the tests' statistics, each as the chi-square that has its tail."""
        response = self.model.response
        others = self.columns[:, ~self.tested]
        squares = [self.likelihood_ratio, self._by_skew() ** 2]
        if not response.has_known_variance:
            squares.append(self._by_spread() ** 2)
        if response.family.is_tied:
            tested = self.columns[:, self.tested]
            ridge = np.zeros(others.shape[1])
            squares.append(sign_squares(response, tested, others, ridge, [tested.shape[1]])[0])
        return float(min(squares))

    @cached_property
    def _full(self) -> Curvature:
        return self.model.curvature(self.columns, self.coef, self.coef.size)

    @cached_property
    def _null(self) -> Curvature:
        """Along all columns, at the fit without the tested ones."""
        coef = np.zeros(self.coef.size)
        coef[~self.tested] = self.null_coef
        return self.model.curvature(self.columns, coef, self.null_coef.size)

    @cached_property
    def likelihood_ratio(self) -> float:
        gain = self._null.point.value - self._full.point.value
        return max(2 * gain / self._full.dispersion, 0.0)

    @cached_property
    def _direction(self) -> Array:
        """Newton's step from the null fit. Unlike the estimate, it is finite where the rows separate."""
        null = self._null
        return -null.solve(null.block.correlate(null.point.gradient)) / null.dispersion

    @cached_property
    def _effect(self) -> Array:
        """The predictor's change in that direction, as a column, without what no response could show."""
        return self.model.response.identified(self.columns @ self._direction)[:, None]

    def _by_spread(self) -> float:
        """Welch's test: against the variance that the deciding rows or groups show, with their degrees of freedom."""
        response = self.model.response
        full = self._full
        inflation = full.inflation(self._direction[:, None], self.coef)[0]
        if response.groups is not None or response.fixes_variance:  # a few outcomes can all be alike
            inflation = max(inflation, 1.0)
        along = response.centred(full.point, self._effect)[:, 0]
        point = self._null.point if response.family.separates else full.point
        information = (along**2 * point.diagonal).reshape(len(response.y), -1).sum(axis=1, keepdims=True)
        effective_count = information.sum() ** 2 / (np.sum(response.independent(information) ** 2) + 1e-300)
        t = np.sqrt(self.likelihood_ratio / max(inflation, 1e-100))
        return normal_equivalent(t, max(effective_count - 1, 1.0))

    def _by_skew(self) -> float:
        """Rao's test, with the tail that the null model's own residuals give it."""
        response = self.model.response
        point = self._null.point
        dispersion = self._null.dispersion
        effect = self._effect
        information = dispersion * np.vdot(effect, point.apply(effect))
        loadings = response.centred(point, effect).reshape(len(response.y), -1)
        # With several predictors, the one mixture of them in which the effect lies.
        mixture = np.linalg.eigh(loadings.T * response.weights @ loadings)[1][:, -1]
        rows = np.flatnonzero(response.weights)
        counts = response.repeats[rows]
        loadings = loadings[rows] @ mixture
        residuals = -point.gradient.reshape(len(response.y), -1)[rows] @ mixture / counts
        variances = point.diagonal.reshape(len(response.y), -1)[rows] @ mixture**2 / counts
        scales = self._scales(variances, rows)
        for subgroup in () if response.fixes_variance else self.subgroups:
            sizes = np.abs(self._full.point.gradient.reshape(len(response.y), -1)[rows] @ mixture) / (counts * scales)
            scales = scales * np.where(subgroup[rows], _excess_spread(sizes, subgroup[rows], counts), 1.0)
        law = ResidualSum(loadings, residuals, scales, counts)
        if not response.has_known_variance:
            information *= max(law.variance / (dispersion * counts @ (loadings**2 * variances) + 1e-300), 1.0)
        return law.normal_equivalent(float(-point.gradient @ effect[:, 0] / np.sqrt(information + 1e-300)))

    def _scales(self, variances: Array, rows: Array) -> Array:
        """Of the rows' residuals. Under Cox's model a row's curvature is part of its outcome, so only weights count."""
        response = self.model.response
        weights = response.weights[rows] / response.repeats[rows]
        if not response.family.has_intercept:
            return np.asarray(weights)
        return np.asarray(np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-300) * weights**response.sampled))


def _excess_spread(sizes: Array, inside: Array, counts: Array) -> float:
    """The mean size of the residuals inside over that outside, if Levene's test has it clearly above 1; or else 1."""
    totals = np.bincount(inside, counts, 2)
    if not totals.all():
        return 1.0
    means = np.bincount(inside, counts * sizes, 2) / totals
    variance = counts @ (sizes - means[1 * inside]) ** 2 / counts.sum()
    is_clear = means[1] - means[0] > _CLEARLY * np.sqrt(variance * np.sum(1 / totals))
    return float(means[1] / means[0]) if is_clear and means[0] > 1e-6 * means[1] else 1.0
