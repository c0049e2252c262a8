"""The size of each term's component on the sample."""

import numpy as np

from lbp_cvx.tuning.slices import Fit
from lbp_solvers.arrays import Array

NORMS = ("l1", "l2")


def centred_norms(components: Array, weights: Array, norm: str) -> tuple[Array, Array]:
    """The mean of each row of ``components``, and its L1 or L2 norm about that mean.

    The kernels integrate to zero on [0, 1], but not over a skewed covariate; an uncentred norm would count
    what belongs to the intercept.
    """
    shares = weights / weights.sum()
    means = components @ shares
    spread = np.abs(components - means[:, None])
    return means, spread @ shares if norm == "l1" else np.sqrt(spread**2 @ shares)


def term_of_support(fit: Fit) -> Array:
    """For each column of the support, the position of its term; -1 for the unpenalised columns."""
    sampled = fit.problem._sampled
    labelled = fit.index >= sampled.n_free
    terms = np.full(fit.index.size, -1)
    terms[labelled] = sampled.term_positions(fit.index[labelled] - sampled.n_free)
    return terms


def term_norms(fit: Fit, norm: str) -> Array:
    """The norm of every term of the dictionary."""
    terms, norms = term_of_support(fit), np.zeros(len(fit.problem._sampled.terms))
    for term in np.unique(terms[terms >= 0]):
        component = fit.block.times(np.where(terms == term, fit.coef, 0.0))
        norms[term] = centred_norms(component[None], fit.problem._response.weights, norm)[1][0]
    return norms
