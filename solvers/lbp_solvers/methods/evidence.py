"""Prior variances of groups of coefficients, by the marginal likelihood of a quadratic model of the loss.

A group's prior is ``N(0, theta I)``. With the other groups integrated out, let its score be ``q`` and its
information ``s``, in axes that make ``s`` diagonal. The log evidence that the group adds is then
``sum(theta q^2 / (1 + theta s) - log(1 + theta s)) / 2`` (Faul and Tipping 2002), a function of one number.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotri, dsyevd

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.linear import cholesky, cholesky_solve

_IDLE = 1e-6  # theta times the information, for a group that is out: too small to be felt, large enough to be read
_VAGUE = 1e-9  # precision of an unpenalised column over its information; it keeps dependent columns apart
_SWEEPS = 3
_SMALL_CHANGE = 0.1  # of log theta; the evidence is far too flat to feel it


@compiled()
def best_theta(information: Array, squares: Array) -> tuple[float, float]:
    """The theta with the most evidence, and that evidence. ``squares`` are those of the scores."""
    largest, top = information.max(), 0.0
    for i in range(information.size):
        if information[i] > 1e-9 * largest:
            top = max(top, (squares[i] - information[i]) / (information[i] * information[i]))
    theta, best, gain = top, 0.0, 0.0
    while theta * largest > 0.05:  # there may be several maxima
        value = _evidence(information, squares, theta)
        if value > gain:
            best, gain = theta, value
        theta /= 3
    low, high = best / 3, best * 3
    if best == 0.0:
        return 0.0, 0.0
    for _ in range(32):
        best, slope = np.sqrt(low * high), 0.0
        for i in range(information.size):
            shrink = 1 / (1 + best * information[i])
            slope += (squares[i] * shrink - information[i]) * shrink
        if slope > 0:
            low = best
        else:
            high = best
    return best, _evidence(information, squares, best)


@compiled()
def _evidence(information: Array, squares: Array, theta: float) -> float:
    total = 0.0
    for i in range(information.size):
        total += theta * squares[i] / (1 + theta * information[i]) - math.log1p(theta * information[i])
    return total / 2


class Weighing(NamedTuple):
    """Each group's theta and the evidence for it; the posterior mean, and each column's degrees of freedom."""

    thetas: Array
    gains: Array
    mean: Array
    df: Array


def covariance_of(gram: Array, precision: Array) -> Array:
    """The inverse of ``gram + diag(precision)``."""
    matrix = gram.copy()
    matrix.ravel()[:: len(matrix) + 1] += np.maximum(precision, _VAGUE * gram.diagonal() * (precision == 0) + 1e-300)
    lower = dpotri(cholesky(matrix), lower=True, overwrite_c=True)[0] if matrix.size else matrix
    return np.ascontiguousarray(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def _removals(groups: Sequence[Array], thetas: Array, mean: Array, covariance: Array) -> Array:
    """For each group, a column: what all the coefficients would lose if it were taken out."""
    changes = np.zeros((mean.size, len(groups)))
    for g in np.flatnonzero(thetas).tolist():
        rows = covariance[groups[g]]
        changes[:, g] = cholesky_solve(cholesky(rows[:, groups[g]]), mean[groups[g]]) @ rows
    return changes


def reweigh(
    gram: Array,
    pull: Array,
    groups: Sequence[Array],
    thetas: Array,
    hurdle: Callable[[int, Array, int], float],
    inflation: Callable[[Array, Array, Array], Array],
    least: Array,
) -> Weighing:
    """Raise the evidence for the loss ``c' gram c / 2 - pull' c``, one group at a time.

    A theta of zero leaves its group out, and columns in no group are unpenalised. A group is in only while its
    evidence passes ``hurdle(group, thetas, sweep)``. The groups that are out are tried in their order.
    ``inflation(directions, mean, covariance)`` says how much noisier than ``gram`` the score is along what
    each group adds to the fit. From the second sweep on, that discounts the group's score. It is discounted
    by ``least`` in any case: a fit that absorbs the noise no longer shows it.
    """
    thetas, gains, precision = thetas.copy(), np.zeros(thetas.size), np.zeros(pull.size)
    idle = np.array([max(gram.diagonal()[own].max(), 1e-200) / _IDLE for own in groups])
    order, discounts = np.argsort(thetas > 0, kind="stable"), least
    for sweep in range(_SWEEPS):
        for own, theta, out in zip(groups, thetas, idle, strict=True):
            precision[own] = 1 / theta if theta else out
        covariance, before = covariance_of(gram, precision), thetas > 0
        mean = covariance @ pull
        if sweep == 1 and order.size:
            discounts = np.maximum(inflation(_removals(groups, thetas, mean, covariance), mean, covariance), least)
        for g in order:
            own, old = groups[g], precision[groups[g][0]]
            rows = covariance[own]
            variances, axes, _ = dsyevd(rows[:, own])
            variances = np.maximum(variances, 1e-15 * variances[-1] + 1e-300)
            information, turned = np.maximum(1 / variances - old, 0.0), mean[own] @ axes
            theta, gains[g] = best_theta(information, (turned / variances) ** 2 / discounts[g])
            theta = theta if gains[g] > hurdle(g, thetas, sweep) else 0.0
            new = 1 / theta if theta else idle[g]
            if bool(theta) != bool(thetas[g]) or abs(np.log(new / old)) > _SMALL_CHANGE:
                rows, factors = axes.T @ rows, (new - old) / (variances * (information + new))
                mean -= (factors * turned) @ rows
                dgemm(-1.0, rows.T * factors, rows.T, 1.0, covariance.T, trans_b=True, overwrite_c=True)
                thetas[g], precision[own] = theta, new
        if sweep and np.array_equal(before, thetas > 0):
            break
        order = np.argsort(gains.round(6), kind="stable")
        order = order[thetas[order] > 0]
    return Weighing(thetas, gains, mean, 1 - precision * covariance.diagonal())
