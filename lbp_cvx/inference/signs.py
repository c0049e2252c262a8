"""A test of a quantile that holds among ties.

The smooth loss answers to any change in the response's distribution near the quantile, also when the quantile stays
on the same tied value. The signs of the residuals do not, if the rows on the fit may count on either side.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.optimize import linprog

from lbp_cvx.families.base import Response
from lbp_solvers.arrays import Array
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import RIDGE, Penalty

_ON_THE_FIT = 0.02  # of the residuals' scale: a penalised curve only comes close to a tied value


def sign_squares(response: Response, tested: Array, others: Array, ridge: Array, counts: Sequence[int]) -> Array:
    """For each of ``counts``, a lower bound on the chi-square of that many leading ``tested`` columns.

    The null fit is the exact one of the ``others``, under a ``ridge`` penalty.
    """
    loss = cast(Pinball, response.family.exact_loss(response))
    weights = response.weights
    penalty = Penalty.none(ridge.size)
    penalty.table[RIDGE] = ridge
    null = fit_glm(others, loss, penalty=penalty)
    residuals = loss.target - null.predictor
    on_fit = np.abs(residuals) <= _ON_THE_FIT * loss.scale
    signs = loss.level - np.where(on_fit, 0.5, residuals < 0)
    unbalanced = ridge * null.coef - weights * signs @ others
    tested = tested - others @ _regression(others, weights, weights[:, None] * tested)
    squares = {}
    for count in set(counts):
        # The test is along the combination of the columns that follows the signs best.
        along = weights * (tested[:, :count] @ _regression(tested[:, :count], weights, weights * signs))
        variance = loss.level * (1 - loss.level) * along**2 @ (1 / response.repeats)
        if response.groups is not None:
            variance = max(variance, np.sum(response.independent((along * signs)[:, None]) ** 2))
        score = along @ signs + _least_score_on_fit(along[on_fit], (weights[:, None] * others)[on_fit], unbalanced)
        squares[count] = max(score, 0.0) ** 2 / max(variance, 1e-300)
    return np.array([squares[count] for count in counts])


def _least_score_on_fit(along: Array, others: Array, unbalanced: Array) -> float:
    """The least ``along @ u`` with ``|u| <= 1/2`` that keeps the null fit optimal: ``u @ others = unbalanced``."""
    if not along.any():
        return 0.0
    rows, copies = np.unique(np.column_stack([along, others]), axis=0, return_counts=True)
    units = np.abs(rows).max(axis=0) + 1e-300
    rows = rows / units
    bounds = copies[:, None] * [-0.5, 0.5]
    result = linprog(rows[:, 0], A_eq=rows[:, 1:].T, b_eq=unbalanced / units[1:], bounds=bounds)
    return float(result.fun * units[0] if result.success else -np.abs(along).sum() / 2)


def _regression(columns: Array, weights: Array, weighted: Array) -> Array:
    """The coefficients of weighted least squares, for a target that is already ``weighted``."""
    return np.asarray(np.linalg.lstsq(columns.T * weights @ columns, columns.T @ weighted, rcond=1e-12)[0])
