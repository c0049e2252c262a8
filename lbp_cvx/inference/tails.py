"""Tails of test statistics; and of a weighted sum of residuals, which is not normal under few rows or skewed noise."""

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from lbp_solvers.arrays import Array

_N_STRATA = 4  # sets of rows of like scale, among which residuals are exchanged
_FEWEST_IN_STRATUM = 100
_RESIDUAL_STEP = 0.2  # of their spread: closer residuals are merged
_LOADING_STEP = 1 / 16  # of the largest: closer loadings are merged
_MOST_STEPS = 40


def chi_square_tail(squares: Array | float, df: Array | int, inverse_df: Array | float) -> Array:
    """The tail of a chi-square; or of an F, if its variance was estimated on ``1 / inverse_df`` degrees of freedom."""
    estimated = fdtrc(df, 1 / np.maximum(inverse_df, 1e-9), squares / df)
    return np.where(inverse_df > 1e-9, estimated, chdtrc(df, squares))


def hotelling_tail(squares: Array | float, df: Array | int, group_df: float) -> Array:
    """The tail of Hotelling's T squared, whose covariance was estimated on ``group_df`` degrees of freedom."""
    spare = np.maximum(group_df - df + 1, 1)
    return np.where(df <= group_df, fdtrc(df, spare, squares * spare / (df * group_df)), 1.0)


def normal_equivalent(t: float, df: float) -> float:
    """The normal deviate with the tail of Student's ``t``. Far out, where that underflows, Wallace's (1959) bound."""
    tail = stdtr(df, -t)
    return float(-ndtri(tail) if tail > 1e-300 else np.sqrt((df - 0.5) * np.log1p(t * t / df)))


class ResidualSum:
    """The law of ``sum loadings * residuals``, if each row drew its residual from the rows of about its scale.

    A row stands for ``counts`` observations. Unlike the family's own law, this one has the data's skew, heavy tails
    and excess of zeros (Bi and others 2020).
    """

    def __init__(self, loadings: Array, residuals: Array, scales: Array, counts: Array) -> None:
        strata = _strata(scales, counts)
        masses = counts * scales**2
        standard = residuals / scales
        standard -= (np.bincount(strata, masses * standard) / np.bincount(strata, masses))[strata]
        step = _RESIDUAL_STEP * np.sqrt(masses @ standard**2 / masses.sum())
        values, shares = _merged(standard, step, strata, masses)
        shares /= shares.sum(axis=1, keepdims=True)
        sizes = loadings * scales
        sizes, totals = _merged(sizes, _LOADING_STEP * np.abs(sizes).max(), strata, counts)
        stratum = np.nonzero(totals)[0]
        self._counts = totals[totals > 0]
        self._shares = shares[stratum]
        terms = sizes[totals > 0][:, None] * values[stratum]
        self.variance = float(self._counts @ (self._shares * terms**2).sum(axis=1))
        self._terms = terms / (np.sqrt(self.variance) or 1.0)

    def _cumulants(self, tilt: float) -> tuple[float, float, float]:
        """The cumulant generating function of the standardised sum, and its first two derivatives."""
        exponents = np.where(self._shares > 0, tilt * self._terms, -np.inf)
        top = exponents.max(axis=1)
        tilted = self._shares * np.exp(exponents - top[:, None])
        total = tilted.sum(axis=1)
        mean = (tilted * self._terms).sum(axis=1) / total
        variance = (tilted * (self._terms - mean[:, None]) ** 2).sum(axis=1) / total
        return self._counts @ (top + np.log(total)), self._counts @ mean, self._counts @ variance

    def normal_equivalent(self, z: float) -> float:
        """The normal deviate with this sum's tail beyond ``z`` standard deviations (Barndorff-Nielsen 1986)."""
        if z <= 1 or not self.variance:
            return max(z, 0.0)
        low = 0.0
        high = np.inf
        tilt = z
        for _ in range(_MOST_STEPS):
            value, slope, curvature = self._cumulants(tilt)
            signed_root = np.sqrt(max(2 * (tilt * z - value), 1e-300))
            wald = tilt * np.sqrt(curvature)
            if abs(slope - z) < 1e-4 * np.sqrt(curvature):
                break
            low, high = (tilt, high) if slope < z else (low, tilt)
            newton = tilt + (z - slope) / (curvature + 1e-300)
            tilt = newton if low < newton < min(high, 2 * tilt) else min((low + high) / 2, 2 * tilt)
        # At the largest sum that there can be, the curvature vanishes. Chernoff's bound on the tail still holds.
        wald = np.clip(wald, 1 / np.sqrt(2 * np.pi), None)
        return float(signed_root if signed_root < 1 else max(signed_root + np.log(wald / signed_root) / signed_root, 0))


def _strata(scales: Array, counts: Array) -> Array:
    """Numbers the quantiles of the scales. Scales within a tenth of each other count as one."""
    steps, position = np.unique(np.round(10 * np.log(scales / scales.max())), return_inverse=True)
    sizes = np.bincount(position, counts, steps.size)
    n_strata = np.clip(counts.sum() // _FEWEST_IN_STRATUM, 1, _N_STRATA)
    quantile = (np.cumsum(sizes) - sizes / 2) / sizes.sum() * n_strata // 1
    return np.asarray(np.unique(quantile, return_inverse=True)[1][position])


def _merged(values: Array, step: float, strata: Array, weights: Array) -> tuple[Array, Array]:
    """With a row for each stratum: the means of the values that round alike, and their total weights."""
    levels, level = np.unique(np.round(values / (step or 1.0)), return_inverse=True)
    shape = (int(strata.max()) + 1, levels.size)
    cells = strata * levels.size + level
    totals, sums = (
        np.bincount(cells, each, shape[0] * shape[1]).reshape(shape) for each in (weights, weights * values)
    )
    return sums / np.where(totals > 0, totals, 1.0), totals
