"""How the size of a fit's residuals varies: a log-linear gamma regression, whose terms score tests choose."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from lbp_cvx.families import family_of
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import RIDGE, Penalty

_KNOTS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])  # quantiles of a variable
_LEVEL = 0.1  # the chance that an even spread gets a term, which costs little
_ROWS_PER_COLUMN = 20
_MOST_LEVELS = 30  # of a column, the commonest, that get a spread of their own
_MOST_TERMS = 8
_SMALLEST = 1e-3  # of the mean size; it keeps the regression finite where a level's residuals are all zero


class Profile(NamedTuple):
    """A broken line in one variable. ``heights`` has a row for each knot, and a last one for a missing value."""

    variable: int
    knots: Array
    heights: Array

    def at(self, x: Array) -> Array:
        """A column for each column of ``heights``. The line stays level beyond its knots."""
        lines = [np.where(np.isnan(x), line[-1], np.interp(x, self.knots, line[:-1])) for line in self.heights.T]
        return np.column_stack(lines)


def _offered(variable: int, x: Array, n_levels: int) -> Iterator[Profile]:
    """A factor's levels; or a line in the user's units, one in normal scores, a free broken line, and being missing."""
    known = x[~np.isnan(x)]
    if not known.size or not np.ptp(known):
        return
    if n_levels:
        common = np.argsort(-np.bincount(known.astype(int), minlength=n_levels), kind="stable")[:_MOST_LEVELS]
        yield Profile(variable, np.arange(-1.0, n_levels), 1.0 * (np.arange(-1, n_levels + 1)[:, None] == common))
        return
    knots, first = np.unique(np.quantile(known, _KNOTS), return_index=True)
    if knots.size > 1:
        yield Profile(variable, knots, np.append((knots - knots.mean()) / knots.std(), 0.0)[:, None])
    if knots.size > 2:
        yield Profile(variable, knots, np.append(ndtri(_KNOTS[first]), 0.0)[:, None])
        yield Profile(variable, knots, np.eye(knots.size + 1, knots.size))
    if known.size < x.size:
        yield Profile(variable, knots[:1], np.array([[0.0], [1.0]]))


def _margin(columns: Array, basis: Array, residuals: Array, level: float) -> float:
    """By how much the columns' score statistic, given the orthonormal ``basis``, exceeds its critical value."""
    left = columns - basis @ (basis.T @ columns)
    sizes, axes = np.linalg.eigh(left.T @ left)
    kept = sizes > 1e-8 * np.sum(columns**2)
    if not kept.any():
        return -np.inf
    return float(np.sum((residuals @ left @ axes[:, kept]) ** 2 / sizes[kept]) - chdtri(kept.sum(), level))


def fit_spread(variables: Mapping[int, tuple[Array, int]], sizes: Array, weights: Array) -> list[Profile]:
    """Profiles whose sum is, but for a constant, the logarithm of the expected size.

    ``variables`` has each one's values, and its number of levels or else zero.
    """
    if not sizes.any():
        return []
    sizes = np.maximum(sizes / np.average(sizes, weights=weights), _SMALLEST)
    loss = family_of("gamma").read(sizes, weights, None).loss
    root = np.sqrt(weights)[:, None]
    offered = [profile for j, (x, n_levels) in variables.items() for profile in _offered(j, x, n_levels)]
    columns = [profile.at(variables[profile.variable][0]) for profile in offered]
    chosen = list[Profile]()
    design = np.ones((sizes.size, 1))
    coef = np.zeros(1)
    while offered and len(chosen) < _MOST_TERMS and _ROWS_PER_COLUMN * design.shape[1] < weights.sum():
        residuals = sizes * np.exp(-design @ coef) - 1
        variance = np.average(residuals**2, weights=weights) + _SMALLEST
        basis = np.linalg.qr(root * design)[0]
        standard = root[:, 0] * residuals / np.sqrt(variance)
        margins = [_margin(root * block, basis, standard, _LEVEL / len(variables)) for block in columns]
        best = int(np.argmax(margins))
        if margins[best] <= 0:
            break
        chosen.append(offered.pop(best))
        design = np.hstack([design, columns.pop(best)])
        penalty = Penalty.none(design.shape[1])
        penalty.table[RIDGE, 1:] = variance  # a standard normal prior on each logarithm
        coef = fit_glm(design, loss, penalty=penalty).coef
    return _combined(chosen, coef[1:])


def _combined(profiles: Sequence[Profile], coef: Array) -> list[Profile]:
    parts = np.split(coef, np.cumsum([profile.heights.shape[1] for profile in profiles], dtype=int))
    return [p._replace(heights=p.heights @ part[:, None]) for p, part in zip(profiles, parts, strict=False)]
