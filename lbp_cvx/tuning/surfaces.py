"""What a fitted surface does where there are no rows."""

import numpy as np

from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.pieces import is_surface
from lbp_solvers.arrays import Array

_N_PROBES = 256
_WIDEST = 2.0  # of the fit's range; the product of two variables that are copies reaches this when they are parted


def extrapolates_too_far(fit: Fit) -> bool:
    """Whether some surface, at shuffled pairings of its variables, spans far more than the fit does on the rows."""
    function = fit.function()
    values = fit.model.columns.values
    probes = _shuffled_quantiles(values)
    span = np.ptp((fit.f - fit.response.offset).reshape(len(values), -1), axis=0).max()
    terms = {piece.term for piece in function.dictionary.pieces if is_surface(piece)}
    return any(np.ptp(function.component(term, probes), axis=0).max() > _WIDEST * span for term in terms)


def _shuffled_quantiles(values: Array) -> Array:
    """Each column's quantiles, from the least to the greatest, each column in a shuffled order of its own."""
    ranks = np.linspace(0, len(values) - 1, _N_PROBES).round().astype(int)
    return np.random.default_rng(0).permuted(np.sort(values, axis=0)[ranks], axis=0)
