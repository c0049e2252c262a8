"""Intervals for the columns that a pattern search left out."""

from dataclasses import replace

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.uncertainty import random_function
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Dictionary
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array

MOST_FACTORS = 100
_PRIOR_SD = 10.0  # in units of the noise: it only keeps factors apart that the rows cannot


def joined(model: Regression, columns: Array, coef: Array) -> tuple[Array, Array]:
    """The mean, after one Newton step, and a root of the covariance of the ``columns`` beyond ``coef``."""
    curvature = model.curvature(columns, np.pad(coef, (0, columns.shape[1] - coef.size)), coef.size)
    precision = (np.arange(columns.shape[1]) >= coef.size) / (_PRIOR_SD**2 * curvature.dispersion)
    mean, root = curvature.with_prior(precision).posterior(coef.size)
    return mean[coef.size :], root[coef.size :]


def unselected_columns(coding: Coding, model: Regression, final: Dictionary, coef: Array) -> dict[str, Function]:
    """What each column in no pattern would do if all of those joined the ``final`` model as main effects."""
    used = {j for variables in final.variables.values() for j in variables}
    unused = [k for k, factor in enumerate(coding.factors) if factor.variable not in used]
    if not 0 < len(unused) <= MOST_FACTORS:
        return {}
    pieces = [coding.piece([k]) for k in unused]
    count = model.response.n_predictors
    names = [coding.axes[p.factors[0].variable].column.name for p in pieces]
    columns = model.stacked(replace(final, pieces=(*final.pieces, *pieces)).matrix(coding.values))
    mean, root = joined(model, columns, coef)
    functions = {}
    for name in dict.fromkeys(names):
        of_column = [replace(piece, term=name) for piece, owner in zip(pieces, names, strict=True) if owner == name]
        rows = np.repeat([owner == name for owner in names], count)
        function = random_function(
            final, of_column, count, mean[rows], np.asarray(np.linalg.qr(root[rows].T, mode="r")).T
        )
        functions[name] = function.with_margins(coding.values, model.response.weights, centred=False)
    return functions
