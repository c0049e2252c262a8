"""The size of each term's component on the sample."""

import numpy as np

from lbp_cvx.problems.model import FREE
from lbp_cvx.slices.fit import Fit
from lbp_solvers.arrays import Array


def centred_norm(component: Array, weights: Array, norm: str) -> tuple[Array, float]:
    """The mean of a component, which has a column for each predictor, and its L1 or L2 norm about that mean.

    The kernels integrate to zero on [0, 1], but not over a skewed covariate; an uncentred norm would count
    what belongs to the intercept.
    """
    shares = weights / weights.sum()
    mean = shares @ component
    spread = np.abs(component - mean)[:, 0] if mean.size == 1 else np.linalg.norm(component - mean, axis=1)
    return mean, float(spread @ shares if norm == "l1" else np.sqrt(spread**2 @ shares))


def term_norms(fit: Fit, norm: str) -> Array:
    """The norm of every penalised term."""
    terms = fit.model.terms_at(fit.index)
    norms = np.zeros(len(fit.model.columns.terms))
    weights = fit.response.weights
    for term in np.unique(terms[terms != FREE]):
        component = fit.block.times(np.where(terms == term, fit.coef, 0.0))
        norms[term] = centred_norm(fit.response.family.identified(component.reshape(weights.size, -1)), weights, norm)[
            1
        ]
    return norms
