"""How each variable maps to [0, 1], or to its levels."""

from dataclasses import dataclass

import numpy as np

from lbp_cvx.checks import one_of
from lbp_cvx.dictionaries.table import UNSEEN, Column, Table
from lbp_solvers.arrays import Array

SCALINGS = ("robust", "range", "rank")
_RANK_KNOTS = np.linspace(0, 1, 33)


@dataclass(frozen=True)
class Axis:
    """A variable, and what training showed of it.

    A number maps to [0, 1] by linear interpolation between ``knots`` and ``heights``, and is held at the
    ends. For a categorical variable ``heights`` are the levels' shares of the rows.
    """

    column: Column
    kind: str  # "continuous", "binary", "categorical" or "constant"
    knots: Array
    heights: Array

    def unit(self, values: Array) -> Array:
        return values if self.column.levels is not None else np.asarray(np.interp(values, self.knots, self.heights))

    def indicators(self, codes: Array, levels: Array) -> Array:
        """Whether each row is at each level. An unseen level counts as the training mix of levels."""
        return np.where(codes[:, None] == UNSEEN, self.heights[levels.astype(int)], codes[:, None] == levels)


def fit_axes(table: Table, weights: Array, scaling: str) -> tuple[Axis, ...]:
    one_of("scaling", scaling, SCALINGS)
    rows = slice(None) if weights.all() else weights > 0
    return tuple(fit_axis(c, table.values[rows, j], weights[rows], scaling) for j, c in enumerate(table.columns))


def fit_axis(column: Column, values: Array, weights: Array, scaling: str) -> Axis:
    if column.levels is not None:
        shares = np.bincount(values.astype(int), weights, len(column.levels)) / weights.sum()
        return Axis(column, "categorical" if shares.size > 1 else "constant", np.zeros(0), shares)
    points, shares = distribution(values, weights)
    if points.size == 1:
        return Axis(column, "constant", points, np.array([0.5]))
    if points.size == 2 or scaling == "range":
        return Axis(column, "binary" if points.size == 2 else "continuous", points[[0, -1]], np.array([0.0, 1.0]))
    knots, heights = _rank_map(points, shares) if scaling == "rank" else _robust_map(points, shares)
    return Axis(column, "continuous", knots, (heights - heights[0]) / (heights[-1] - heights[0]))


def distribution(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values, and each one's share of the weight."""
    points, inverse = np.unique(values, return_inverse=True)
    return points, np.bincount(inverse, weights) / weights.sum()


def quantile_index(shares: Array, levels: Array | float) -> Array:
    return np.asarray(np.minimum(np.searchsorted(np.cumsum(shares), np.asarray(levels) - 1e-9), shares.size - 1))


def _rank_map(points: Array, shares: Array) -> tuple[Array, Array]:
    index = np.unique([0, *quantile_index(shares, _RANK_KNOTS), points.size - 1])
    return points[index], (np.cumsum(shares) - shares / 2)[index]


def _robust_map(points: Array, shares: Array) -> tuple[Array, Array]:
    """Linear, unless a tail or a skew would squeeze most rows into a small part of [0, 1].

    Values beyond the far fences are placed by rank. The rest is blended with ranks if its middle half covers
    less than a fifth of its range, or if over 1% of the rows lie beyond the fences; at 4% it is all ranks.
    """
    untied = np.minimum(shares, 0.1) / np.minimum(shares, 0.1).sum()  # a spike, as of zeros, is not a skew
    low, first, third, high = points[quantile_index(untied, np.array([0.1, 0.25, 0.75, 0.9]))]
    inside = (points >= 2 * low - high) & (points <= 2 * high - low)
    bottom, top = points[inside][[0, -1]]
    cover = (third - first) / (top - bottom)
    if inside.all() and cover >= 0.2:
        return points[[0, -1]], points[[0, -1]]
    blend = min(max((0.2 - cover) / 0.15, (shares[~inside].sum() - 0.01) / 0.03, 0.0), 1.0)
    rank_knots, ranks = _rank_map(points, shares)
    knots = np.unique([bottom, top, *rank_knots[(rank_knots < bottom) | (rank_knots > top) | (blend > 0)]])
    ranks = np.interp(knots, points, np.cumsum(shares) - shares / 2)
    tails = ranks - ranks.clip(*ranks[knots.searchsorted([bottom, top])])
    return knots, (1 - blend) * ((knots.clip(bottom, top) - bottom) / (top - bottom) + tails) + blend * ranks
