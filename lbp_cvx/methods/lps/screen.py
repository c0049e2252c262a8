"""The univariate screen, Section 6 of the LPS paper."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.methods.responses import with_noise_given
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.methods.glm import fit_glm


def screened(coding: Coding, model: Regression, level: float) -> Coding:
    """Keep a variable if, fitted alone, any of its factors has a Wald p-value below ``level``."""
    model = with_noise_given(model, model.constant)
    flags = coding.flags()
    kept = []
    for _, members in groupby(range(len(flags)), lambda k: coding.factors[k].variable):
        numbers = list(members)
        dummies = flags[numbers[1:] if (flags[numbers].sum(axis=0) == 1).all() else numbers]
        columns = np.hstack([model.constant, model.stacked(dummies.T)])
        first = model.null_coef.size
        start = np.append(model.null_coef, np.zeros(columns.shape[1] - first))
        estimates = model.estimate(columns, fit_glm(columns, model.loss, start).coef)
        if (estimates.table()["p_value"][first:] < level).any():
            kept += [coding.factors[k] for k in numbers]
    return replace(coding, factors=tuple(kept))
