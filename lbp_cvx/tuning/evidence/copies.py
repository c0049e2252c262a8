"""Copies of rows, as in a bootstrap sample. They would pass for proof of any curve that goes through them."""

import numpy as np

from lbp_cvx.families.base import Response, is_whole
from lbp_solvers.arrays import Array

_FEWEST_SITES = 30  # distinct rows of X; on fewer, a curve may need its repeats
_MOSTLY = 0.9  # of the repeats' squared residuals: so much cannot agree by chance


def without_copies(response: Response, gradient: Array, sites: Array) -> Array | None:
    """Weights under which each set of copies counts once; None if repeated rows are observations of their own.

    ``sites`` numbers the distinct rows of X. Repeats are taken for copies if their responses hardly ever differ.
    """
    are_counts = is_whole(response.weights) and (response.family.estimates_scale or is_whole(response.y))
    if sites.max() + 1 < _FEWEST_SITES or (response.repeated and not are_counts):
        return None
    rows = np.flatnonzero(response.weights)
    keys = sites if response.groups is None else sites * (response.groups.max() + 1) + response.groups
    _, first, site = np.unique(keys[rows], return_index=True, return_inverse=True)
    repeats = response.repeats[rows]
    residuals = gradient.reshape(len(sites), -1)[rows] / repeats[:, None]
    gaps = np.abs(residuals - residuals[first][site]).max(axis=1)
    is_alike = np.bincount(site, gaps) <= 1e-9 * np.abs(residuals).max()
    squares = np.bincount(site, repeats * np.sum(residuals**2, axis=1)) * (np.bincount(site, repeats) > 1)
    if squares @ is_alike <= _MOSTLY * squares.sum():
        return None
    weights = response.weights.copy()
    weights[rows[is_alike[site]]] = 0.0
    weights[rows[first[is_alike]]] = (response.weights[rows] / repeats)[first[is_alike]]
    return weights
