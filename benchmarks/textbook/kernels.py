"""Kernel machines, by their Gram matrices."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from .simulated import least


class Machine(NamedTuple):
    """A Gram matrix, a response, the coefficients, and the function's squared norm."""

    K: np.ndarray
    y: np.ndarray
    a: cp.Variable
    squared_norm: cp.Expression


def machine(rng: Generator, rows: float, kernel: str = "matern") -> Machine:
    """A noisy surface on the unit square. The polynomial kernel's matrix has rank 15."""
    points = rng.random((round(rows), 2))
    r = 6 * cdist(points, points)
    K = (1 + r) / np.exp(r) if kernel == "matern" else (1 + points @ points.T) ** 4
    a = cp.Variable(len(K))
    return Machine(K, rng.normal(points[:, 1] * np.sin(7 * points[:, 0]), 0.2), a, cp.quad_form(a, cp.psd_wrap(K)))


def kernel_ridge(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 600 * size)
    return least(cp.sum_squares(K @ a - y) + 0.2 * squared_norm)


def kernel_svm(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 500 * size)
    margins = cp.multiply(np.sign(y), K @ a + cp.Variable())
    return least(cp.sum(cp.pos(1 - margins)) + 0.3 * squared_norm)


def kernel_quantile(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 500 * size)
    errors = y - K @ a - cp.Variable()
    return least(cp.sum(cp.maximum(0.8 * errors, -0.2 * errors)) + 0.1 * squared_norm)


def support_vector_regression(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 500 * size)
    errors = K @ a + cp.Variable() - y
    return least(cp.sum(cp.pos(cp.abs(errors) - 0.1)) + 0.3 * squared_norm)


def kernel_logistic(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 400 * size)
    f = K @ a + cp.Variable()
    return least(cp.sum(cp.logistic(f)) - (y > 0) @ f + 0.1 * squared_norm)


def polynomial_svm_with_slack(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 300 * size, "polynomial")
    slack = cp.Variable(y.size)
    return least(squared_norm / 2 + cp.sum(slack), cp.multiply(np.sign(y), K @ a) >= 1 - slack, slack >= 0)


def kernel_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, a, squared_norm = machine(rng, 300 * size)
    return least(cp.sum_squares(K @ a - y), squared_norm <= 3 * size)


def dual_svm(rng: Generator, size: float = 1.0) -> cp.Problem:
    K, y, alpha, _ = machine(rng, 500 * size)
    labels = np.sign(y)
    gain = cp.sum(alpha) - cp.quad_form(cp.multiply(labels, alpha), cp.psd_wrap(K)) / 2
    return cp.Problem(cp.Maximize(gain), [alpha >= 0, alpha <= 2, labels @ alpha == 0])


CLASSICS = [kernel_ridge, kernel_svm, kernel_quantile, support_vector_regression]
OTHERS = [kernel_logistic, polynomial_svm_with_slack, kernel_with_a_budget, dual_svm]
