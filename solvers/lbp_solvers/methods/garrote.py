"""Algorithms 1 and 2 of the COSSO paper: a smoothing spline and a nonnegative garrote in each Newton step."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from lbp_solvers.arrays import Array, cholesky, cholesky_solve, inverse_root
from lbp_solvers.losses.base import Loss
from lbp_solvers.subproblems.active_set import solve_l1_quadratic

_LONGEST_STEP = 4.0  # of a row's predictor, over which a quadratic model of a logit or a log says little
_MOST_DAMPED = 0.05  # a shorter step would not arrive within the iterations
_WILD = 100  # times the median: a row's noise is capped, so that a badly fitted row does not loosen the tolerance


@dataclass(frozen=True)
class GarroteFit:
    """``f = intercept + sum_alpha theta_alpha R_alpha coef``, equation (3.6), in the kernels' coordinates."""

    intercept: float
    coef: Array
    theta: Array
    predictor: Array
    converged: bool


class Kernels:
    """``R*`` (terms, rows, N) and ``R**`` (terms, N, N), in coordinates where ``R**`` sums to the identity."""

    def __init__(self, at_rows: Array, at_basis: Array) -> None:
        self.root = inverse_root(at_basis.sum(axis=0))
        self.at_rows = at_rows @ self.root
        self.at_basis = self.root.T @ at_basis @ self.root
        self.plain = self.combine(np.ones(len(at_rows)))

    def combine(self, theta: Array) -> tuple[Array, Array]:
        """``R*_theta`` and ``R**_theta``."""
        at_rows = np.zeros(self.at_rows.shape[1:])
        at_basis = np.zeros(self.at_basis.shape[1:])
        for term in np.flatnonzero(theta) if at_rows.size else ():
            daxpy(self.at_rows[term].ravel(), at_rows.ravel(), a=theta[term])
            daxpy(self.at_basis[term].ravel(), at_basis.ravel(), a=theta[term])
        return at_rows, at_basis


def fit_garrote(
    kernels: Kernels, loss: Loss, start: Array, lambda0: float, budget: float | None, *, tol: float = 1e-6
) -> GarroteFit:
    """Run the algorithm from the predictor ``start``, with ``M = budget``; without one, theta stays 1.

    ``loss`` is the mean over rows, so the paper's ``n lambda0`` is ``lambda0`` here.
    """
    predictor = start
    theta = np.ones(len(kernels.at_rows))
    damping = 1.0
    previous = np.inf
    for _ in range(200 if tol < 1e-3 else 25):
        point = loss.at(predictor)
        weights, pull = point.diagonal, point.diagonal * predictor - point.gradient  # W and W z
        intercept, coef, fitted = _spline(*kernels.plain, weights, pull, lambda0)
        if budget is not None:
            effects = kernels.at_rows @ coef
            linear = lambda0 * (kernels.at_basis @ coef) @ coef / 2 - effects @ (pull - weights * intercept)
            theta = _garrote((effects * weights) @ effects.T, linear, budget)
            intercept, coef, fitted = _spline(*kernels.combine(theta), weights, pull, lambda0)
        step = fitted - predictor
        change = float(weights @ step**2)
        noise = np.divide(point.gradient**2, weights, out=np.zeros(weights.size), where=weights > 0)
        if change <= tol**2 * max(
            np.minimum(noise, _WILD * np.median(noise[weights > 0])).sum(), 1e-12 * weights @ fitted**2
        ):
            return GarroteFit(intercept, coef, theta, fitted, True)
        # The iteration has no objective to descend, so a step that does not shrink is damped instead.
        damping = damping / 2 if change > 0.9 * previous else min(1.0, 1.2 * damping)
        quadratic = np.array_equal(weights, loss.at(fitted).diagonal)
        longest = np.inf if quadratic else _LONGEST_STEP / np.abs(step[weights > 0]).max()
        predictor = predictor + step * min(max(damping, _MOST_DAMPED), longest)
        previous = change
    return GarroteFit(intercept, coef, theta, fitted, False)


def _spline(at_rows: Array, at_basis: Array, weights: Array, pull: Array, lambda0: float) -> tuple[float, Array, Array]:
    """The smoothing-spline step (3.8): the intercept, the coefficients and the predictor."""
    means = weights @ at_rows / weights.sum()
    level = pull.sum() / weights.sum()
    scaled = (at_rows - means) * np.sqrt(weights)[:, None]
    matrix = scaled.T @ scaled + lambda0 * at_basis
    matrix.ravel()[:: len(matrix) + 1] += 1e-10 * lambda0
    coef = cholesky_solve(cholesky(matrix), pull @ at_rows - pull.sum() * means)
    intercept = float(level - means @ coef)
    return intercept, coef, intercept + at_rows @ coef


def _garrote(gram: Array, linear: Array, budget: float) -> Array:
    """The garrote step (3.9): minimise ``theta' gram theta / 2 + linear' theta``, ``theta >= 0``, ``sum <= budget``."""
    zeros = np.zeros(linear.size)
    size = gram.diagonal().max()
    if size <= 0 or budget == 0:
        return zeros
    gram = gram + 1e-12 * size * np.eye(linear.size)
    theta = solve_l1_quadratic(gram, linear, zeros, zeros, zeros + np.inf)
    # If the budget binds, it is met by the method of multipliers.
    stiffness = 100 * size
    multiplier = 0.0
    for _ in range(5 if theta.sum() > budget else 0):
        slope = linear + gram @ theta + multiplier + stiffness * (theta.sum() - budget)
        theta = solve_l1_quadratic(gram + stiffness, slope, theta, zeros, zeros + np.inf)
        multiplier += stiffness * (theta.sum() - budget)
    return theta * min(1.0, budget / max(theta.sum(), 1e-300))
