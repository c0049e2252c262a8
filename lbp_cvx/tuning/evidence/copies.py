"""Copies of rows, as in a bootstrap sample. They would pass for proof of any curve that goes through them."""

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response, is_whole
from lbp_solvers.arrays import Array

_FEWEST_SITES = 30  # distinct rows of X; on fewer, a curve may need its repeats
_MOSTLY = 0.9  # of the repeats' squared residuals: so much cannot agree by chance
_FEWEST_AGREEING = 3.0  # of residuals on either side of the fit: where only one side agrees, that is an effect
_MOST_COPIES = 8  # times the median: a larger set of equal rows, such as all the unexposed, is many people


def without_copies(response: Response, gradient: Array, sites: Array) -> Array | None:
    """Weights under which each set of copies counts once; None if repeated rows are observations of their own.

    ``sites`` numbers the distinct rows of X. Repeats are copies if their responses, high or low, hardly ever differ.
    """
    family = response.family
    are_counts = is_whole(response.weights) and (family.estimates_scale or is_whole(response.y))
    by_level = isinstance(family, Mixed) and not family.estimates_scale  # its effects explain a state that stays
    if sites.max() + 1 < _FEWEST_SITES or (response.repeated and not are_counts) or by_level:
        return None
    rows = np.flatnonzero(response.weights)
    keys = sites if response.groups is None else sites * (response.groups.max() + 1) + response.groups
    _, first, site = np.unique(keys[rows], return_index=True, return_inverse=True)
    repeats = response.repeats[rows]
    residuals = gradient.reshape(len(sites), -1)[rows] / repeats[:, None]
    sizes = np.bincount(site, repeats)
    gaps = np.abs(residuals - residuals[first][site]).max(axis=1)
    is_alike = np.bincount(site, gaps) <= 1e-9 * np.abs(residuals).max()
    are_few = sizes <= _MOST_COPIES * np.median(sizes)
    squares = np.bincount(site, repeats * np.sum(residuals**2, axis=1)) * (sizes > 1) * are_few
    if squares @ is_alike <= _MOSTLY * squares.sum() or not _on_both_sides(
        response, residuals[first[squares * is_alike > 0]]
    ):
        return None
    weights = response.weights.copy()
    weights[rows[~are_few[site]]] /= sizes[are_few].mean()
    weights[rows[(is_alike & are_few)[site]]] = 0.0
    weights[rows[first[is_alike & are_few]]] = (response.weights[rows] / repeats)[first[is_alike & are_few]]
    return weights


def _on_both_sides(response: Response, residuals: Array) -> bool:
    """Whether rows with these residuals have shown their agreement above the fit and below it.

    A class or a count that the fit expects agrees by chance, so it counts only as much as its residual.
    """
    sizes = np.sign(residuals) if response.family.estimates_scale else residuals.clip(-1, 1)
    return bool(np.minimum(sizes.clip(0).sum(axis=0), -sizes.clip(None, 0).sum(axis=0)).max() >= _FEWEST_AGREEING)
