"""A column's distinct values and their shares of the rows."""

import numpy as np

from lbp_solvers.arrays import Array


def distribution(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values that are not missing, and each one's share of their weight."""
    if (missing := np.isnan(values)).any():
        values = values[~missing]
        weights = weights[~missing]
    if (weights == weights[0]).all():  # needs only a sort, which is several times faster than its order
        points, counts = np.unique(values, return_counts=True)
        return points, counts / values.size
    points, inverse = np.unique(values, return_inverse=True)
    return points, np.bincount(inverse, weights) / weights.sum()


def quantile_index(shares: Array, levels: Array | float) -> Array:
    """The position of each quantile among sorted values with these shares."""
    return np.asarray(np.minimum(np.searchsorted(np.cumsum(shares), np.asarray(levels) - 1e-9), shares.size - 1))
