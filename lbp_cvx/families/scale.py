"""The size of a typical residual, known before any fit, for the losses that are not free of scale."""

from math import ceil

import numpy as np

from lbp_solvers.arrays import Array

HUBER = 1.345
"""The threshold, in standard deviations, at which Huber's estimate is 95% efficient for normal noise."""

_NORMAL_MAD = 0.6745
_N_RAMPS = 5  # of each column: enough to take out a bend, which is all that a scale needs
_MOST_ROWS = 5000  # a median of so many residuals is within 2%
_MOST_COLUMNS = 300
_ROUNDS = 12  # of Huber's iteration
LEAST_SCALE = 1e-4  # of the response's own: a response without noise still needs a width
_RIDGES = np.geomspace(1e-5, 10.0, 19)  # as shares of the largest eigenvalue


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return float(values[order[reached.searchsorted([0.5 - 1e-12, 0.5 + 1e-12])]].mean())


def spread(residuals: Array, weights: Array) -> float:
    """The median absolute deviation as a standard deviation; the mean one where half of the residuals are equal."""
    deviations = np.abs(residuals - weighted_median(residuals, weights))
    return weighted_median(deviations, weights) / _NORMAL_MAD or float(np.average(deviations, weights=weights))


def tied_rows(y: Array, weights: Array) -> Array:
    """A mask of the values that more than ``sqrt(n)`` rows share. Fewer ties move a quantile less than noise does."""
    codes = np.unique(y, return_inverse=True)[1]
    return np.asarray(((np.bincount(codes, weights) > np.sqrt(weights.sum())) & (np.bincount(codes) > 1))[codes])


def gap_of_ties(y: Array, weights: Array) -> float:
    """How far a typical row's value is from the next one; zero without `tied_rows`."""
    values, codes = np.unique(y[weights > 0], return_inverse=True)
    if values.size < 2 or not tied_rows(y, weights).any():
        return 0.0
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return weighted_median(np.minimum(gaps[:-1], gaps[1:]), np.bincount(codes, weights[weights > 0]))


def _ramps(x: Array, is_categorical: bool, weights: Array) -> Array:
    """Indicators of the levels, or ramps over equal shares of the rows. Missing values count as the highest."""
    codes = np.unique(x, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    if is_categorical:
        return np.asarray(codes[:, None] == np.flatnonzero(shares > 1 / _MOST_COLUMNS), dtype=float)
    ranks = (np.cumsum(shares) - shares / 2)[codes]
    return np.asarray((ranks[:, None] * _N_RAMPS - np.arange(_N_RAMPS)).clip(0, 1) / np.sqrt(_N_RAMPS))


def residual_scale(values: Array, categorical: list[bool], y: Array, weights: Array) -> float:
    """A robust standard deviation of the residuals of a rough additive ridge fit, which outliers do not move.

    Huber's (1981) iteration fits the response again with its residuals cut back to the threshold.
    """
    rows = _some_rows(y, weights)
    y = y[rows]
    weights = weights[rows]
    null_scale = spread(y, weights)
    if not null_scale:
        return abs(float(y[0])) or 1.0
    fitted = np.full(y.size, weighted_median(y, weights))
    ridge = _RoughRidge(values[rows], categorical, np.sign(y - fitted)[:, None], weights)
    scale = null_scale
    for _ in range(_ROUNDS):
        clipped = fitted + (y - fitted).clip(-2 * HUBER * scale, 2 * HUBER * scale)
        fitted, residual_share = ridge.fit(clipped)
        scale = max(spread(y - fitted, weights) / np.sqrt(residual_share), LEAST_SCALE * null_scale)
    return float(min(scale, null_scale))


def rough_covariance(values: Array, categorical: list[bool], y: Array, weights: Array) -> Array:
    """The covariance of the residuals of several responses, each from a rough additive ridge fit.

    Of a wide table's columns the best would fit noise, so there it is the covariance of the responses themselves.
    """
    rows = _some_rows(y[:, 0], weights)
    y = y[rows]
    weights = weights[rows] / min(weights[rows].mean(), 1.0)
    residuals = y - np.average(y, axis=0, weights=weights)
    if values.shape[1] <= _MOST_COLUMNS:
        ridge = _RoughRidge(values[rows], categorical, np.sign(residuals), weights)
        for k, column in enumerate(y.T):
            fitted, residual_share = ridge.fit(column)
            residuals[:, k] = (column - fitted) / np.sqrt(residual_share)
    return np.asarray(residuals.T * weights @ residuals / weights.sum())


def _some_rows(y: Array, weights: Array) -> Array:
    """Rows with weight, spread evenly over the ranks of ``y``."""
    rows = np.flatnonzero(weights)
    return np.asarray(rows[np.argsort(y[rows], kind="stable")][:: ceil(rows.size / _MOST_ROWS)])


class _RoughRidge:
    """Ridge regression on each column's ramps. Of too many, it keeps those that follow a column of ``signs`` most."""

    def __init__(self, values: Array, categorical: list[bool], signs: Array, weights: Array) -> None:
        total = weights.sum()
        self._weights = weights
        self._root = np.sqrt(weights)
        blocks = [_ramps(x, has_levels, weights) for x, has_levels in zip(values.T, categorical, strict=True)]
        self._basis, eigenvalues = _basis(blocks, signs.T * self._root, self._root)
        shrinkages = eigenvalues / (eigenvalues + _RIDGES[:, None] * eigenvalues.max(initial=0.0))
        shrinkages[shrinkages.sum(axis=1) > total / 3] = 0.0  # near interpolation no score is a fair guide
        self._shrinkages = shrinkages
        self._residual_shares = np.maximum(1 - (1 + shrinkages.sum(axis=1)) / total, 1e-9)

    def fit(self, y: Array) -> tuple[Array, float]:
        """The fit that generalised cross-validation chooses, and the share of the degrees of freedom that it leaves."""
        shrinkages = self._shrinkages
        level = self._weights @ y / self._weights.sum()
        centred = self._root * (y - level)
        coef = centred @ self._basis
        best = np.argmin((centred @ centred - shrinkages * (2 - shrinkages) @ coef**2) / self._residual_shares**2)
        return level + self._basis @ (shrinkages[best] * coef) / self._root, float(self._residual_shares[best])


def _basis(blocks: list[Array], signs: Array, root: Array) -> tuple[Array, Array]:
    """Orthonormal directions of the weighted, centred columns that follow the response most, and their eigenvalues."""
    columns = np.hstack(blocks)
    columns = (columns - root**2 @ columns / (root @ root)) * root[:, None]
    if columns.shape[1] > _MOST_COLUMNS:
        columns = columns[:, np.argsort(-np.abs(signs @ columns).max(axis=0), kind="stable")[:_MOST_COLUMNS]]
    eigenvalues, vectors = np.linalg.eigh(columns.T @ columns)
    kept = eigenvalues > 1e-9 * max(eigenvalues.max(initial=0.0), 1e-9)
    return columns @ vectors[:, kept] / np.sqrt(eigenvalues[kept]), eigenvalues[kept]
