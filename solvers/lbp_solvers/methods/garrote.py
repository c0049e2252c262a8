"""Algorithms 1 and 2 of the COSSO paper: a smoothing spline and a nonnegative garrote in each Newton step."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from lbp_solvers.arrays import Array, cholesky, cholesky_solve, inverse_root
from lbp_solvers.losses.base import Loss
from lbp_solvers.subproblems.active_set import solve_l1_quadratic

_LONGEST_STEP = 4.0  # of a row's predictor, over which a quadratic model of a logit or a log says little
_SHORTEST_STEP = 0.05  # of the full step: a shorter one would not arrive within the iterations
_NOISE_CAP = 100  # times the median row's noise, so that a badly fitted row does not loosen the tolerance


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
        self.plain = self.combine(np.ones(len(at_rows)))  # with every theta at 1

    def combine(self, theta: Array) -> tuple[Array, Array]:
        """``R*_theta`` and ``R**_theta``."""
        at_rows = np.zeros(self.at_rows.shape[1:])
        at_basis = np.zeros(self.at_basis.shape[1:])
        if not at_rows.size:  # BLAS takes no empty array
            return at_rows, at_basis
        for term in np.flatnonzero(theta):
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
    previous_change = np.inf
    for _ in range(200 if tol < 1e-3 else 25):
        point = loss.at(predictor)
        weights = point.diagonal
        weighted_z = weights * predictor - point.gradient  # z is the working response
        intercept, coef, fitted = _spline(*kernels.plain, weights, weighted_z, lambda0)
        if budget is not None:
            effects = kernels.at_rows @ coef
            linear = lambda0 * (kernels.at_basis @ coef) @ coef / 2 - effects @ (weighted_z - weights * intercept)
            theta = _garrote((effects * weights) @ effects.T, linear, budget)
            intercept, coef, fitted = _spline(*kernels.combine(theta), weights, weighted_z, lambda0)
        step = fitted - predictor
        change = float(weights @ step**2)
        if change <= tol**2 * max(_noise(point.gradient, weights), 1e-12 * weights @ fitted**2):
            return GarroteFit(intercept, coef, theta, fitted, True)
        # The iteration has no objective to descend, so a step that does not shrink is damped instead.
        damping = damping / 2 if change > 0.9 * previous_change else min(1.0, 1.2 * damping)
        is_quadratic = np.array_equal(weights, loss.at(fitted).diagonal)
        longest = np.inf if is_quadratic else _LONGEST_STEP / np.abs(step[weights > 0]).max()
        predictor = predictor + step * min(max(damping, _SHORTEST_STEP), longest)
        previous_change = change
    return GarroteFit(intercept, coef, theta, fitted, False)


def _noise(gradient: Array, weights: Array) -> float:
    """The weighted sum of squared working residuals, with each row's capped. Steps are judged against it."""
    squares = np.divide(gradient**2, weights, out=np.zeros(weights.size), where=weights > 0)
    return float(np.minimum(squares, _NOISE_CAP * np.median(squares[weights > 0])).sum())


def _spline(
    at_rows: Array, at_basis: Array, weights: Array, weighted_z: Array, lambda0: float
) -> tuple[float, Array, Array]:
    """The smoothing-spline step (3.8): the intercept, the coefficients and the predictor."""
    means = weights @ at_rows / weights.sum()
    mean_z = weighted_z.sum() / weights.sum()
    scaled = (at_rows - means) * np.sqrt(weights)[:, None]
    matrix = scaled.T @ scaled + lambda0 * at_basis
    matrix.ravel()[:: len(matrix) + 1] += 1e-10 * lambda0
    coef = cholesky_solve(cholesky(matrix), weighted_z @ at_rows - weighted_z.sum() * means)
    intercept = float(mean_z - means @ coef)
    return intercept, coef, intercept + at_rows @ coef


def _garrote(gram: Array, linear: Array, budget: float) -> Array:
    """The garrote step (3.9): minimise ``theta' gram theta / 2 + linear' theta``, ``theta >= 0``, ``sum <= budget``."""
    zeros = np.zeros(linear.size)
    size = gram.diagonal().max()
    if size <= 0 or budget == 0:
        return zeros
    gram = gram + 1e-12 * size * np.eye(linear.size)
    theta = solve_l1_quadratic(gram, linear, zeros, zeros, zeros + np.inf)
    if theta.sum() <= budget:
        return theta
    # The budget binds, and is met by the method of multipliers.
    stiffness = 100 * size
    multiplier = 0.0
    for _ in range(5):
        gradient = linear + gram @ theta + multiplier + stiffness * (theta.sum() - budget)
        theta = solve_l1_quadratic(gram + stiffness, gradient, theta, zeros, zeros + np.inf)
        multiplier += stiffness * (theta.sum() - budget)
    return theta * min(1.0, budget / max(theta.sum(), 1e-300))
