"""Regressions that are native after a substitution."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import toeplitz

from .simulated import least, regression


def lasso_by_its_gram_matrix(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 1000, 600, true=15, noise=1)
    return least(cp.quad_form(b, cp.psd_wrap(X.T @ X)) / 2 - y @ X @ b + 100 * size * cp.norm1(b))


def correlated_errors(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 300, 400, true=10, noise=1)
    precision = np.linalg.inv(toeplitz(0.6 ** np.arange(y.size)))
    return least(cp.quad_form(X @ b - y, cp.psd_wrap(precision)) + 150 * size * cp.norm1(b))


def deconvolution(rng: Generator, size: float = 1.0) -> cp.Problem:
    pulse = np.exp(-np.square(np.arange(-30, 31) / 10))
    x = cp.Variable(round(2000 * size))
    spikes = rng.binomial(1, 0.01, x.size) * rng.exponential(size=x.size)
    return least(
        cp.sum_squares(cp.convolve(pulse, x) - rng.normal(np.convolve(pulse, spikes), 0.05)) + cp.norm1(x), x >= 0
    )


def jumps_by_cumsum(rng: Generator, size: float = 1.0) -> cp.Problem:
    y = rng.normal(np.repeat(rng.standard_normal(10), round(200 * size)))
    jumps = cp.Variable(y.size)
    return least(cp.sum_squares(cp.cumsum(jumps) - y) + 40 * size * cp.norm1(jumps))


def dead_zone(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 1000, 200, true=10, noise=1)
    return least(cp.sum(cp.pos(cp.abs(X @ b - y) - 0.5)) + 40 * size * cp.norm1(b))


def residuals_as_variables(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 600, 400, true=10, noise=1)
    residuals = cp.Variable(y.size)
    return least(cp.sum(cp.huber(residuals)) + 60 * size * cp.norm1(b), residuals == y - X @ b)


def svm_with_slack_variables(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 1000, 200, true=10, noise=2)
    slack = cp.Variable(y.size, nonneg=True)
    margins = cp.multiply(np.sign(y), X @ b + cp.Variable())
    return least(cp.norm1(b) + 0.05 / size * cp.sum(slack), margins >= 1 - slack)


def quantile_as_a_linear_program(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 2000, 50, true=10, noise=1)
    above = cp.Variable(y.size, nonneg=True)
    below = cp.Variable(y.size, nonneg=True)
    return least(0.9 * cp.sum(above) + 0.1 * cp.sum(below), X @ b + above - below == y)


def least_deviations_as_a_linear_program(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 1000, 50, true=10, noise=1)
    t = cp.Variable(y.size)
    return least(np.ones(y.size) @ t, X @ b - y <= t, X @ b - y >= -t)


def support_vector_regression_with_slack(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, w = regression(rng, size, 800, 60, true=10, noise=1)
    over = cp.Variable(y.size)
    under = cp.Variable(y.size)
    f = X @ w + cp.Variable()
    return least(
        cp.sum_squares(w) / 2 + cp.sum(over + under), f - y <= 0.5 + over, y - f <= 0.5 + under, over >= 0, under >= 0
    )


def svm_with_squared_slack(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, w = regression(rng, size, 1500, 80, true=10, noise=2)
    slack = cp.Variable(y.size)
    return least(cp.sum_squares(w) + cp.sum_squares(slack), cp.multiply(np.sign(y), X @ w + cp.Variable()) + slack >= 1)


def group_lasso_as_a_cone_program(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 300, 400, true=6, noise=1)
    firsts = range(0, b.size, 10)
    t = cp.Variable(len(firsts))
    cones = [cp.norm(b[first : first + 10]) <= t[k] for k, first in enumerate(firsts)]
    return least(cp.sum_squares(X @ b - y) + 200 * size * cp.sum(t), *cones)


def fused_lasso_by_splitting(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, _, b = regression(rng, size, 600, 200, true=2, noise=1)
    z = cp.Variable(b.size - 1)
    return least(
        cp.sum_squares(X @ b - rng.normal(X[:, : b.size // 4].sum(axis=1))) + 100 * size * cp.norm1(z), cp.diff(b) == z
    )


def svm_row_by_row(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, w = regression(rng, size, 400, 50, true=5, noise=2)
    intercept = cp.Variable()
    slack = cp.Variable(y.size, nonneg=True)
    margins = [np.sign(y[i]) * (X[i] @ w + intercept) >= 1 - slack[i] for i in range(y.size)]
    return least(cp.sum_squares(w) / 2 + cp.sum(slack), *margins)


def logistic_row_by_row(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 400, 50, true=5, noise=2)
    intercept = cp.Variable()
    loss = sum(cp.logistic(-np.sign(label) * (row @ b + intercept)) for row, label in zip(X, y, strict=True))
    return least(loss + 5 * size * cp.norm1(b))


def lasso_column_by_column(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 500, 200, true=10, noise=1)
    fitted = sum(b[j] * X[:, j] for j in range(b.size))
    return least(cp.sum_squares(y - fitted) + 60 * size * sum(cp.abs(b[j]) for j in range(b.size)))


def smoothing_point_by_point(rng: Generator, size: float = 1.0) -> cp.Problem:
    y = rng.normal(np.repeat(rng.standard_normal(5), round(60 * size)))
    x = cp.Variable(y.size)
    cost = sum(cp.square(x[i] - y[i]) for i in range(y.size))
    return least(cost + 5 * sum(cp.abs(x[i + 1] - x[i]) for i in range(y.size - 1)))


def nonnegative_least_squares_by_its_gram_matrix(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 800, 500, true=100, noise=1)
    return least(cp.quad_form(b, cp.psd_wrap(X.T @ X)) - 2 * (y @ X) @ b, b >= 0)


CLASSICS = [
    lasso_by_its_gram_matrix,
    correlated_errors,
    deconvolution,
    jumps_by_cumsum,
    dead_zone,
    residuals_as_variables,
    svm_with_slack_variables,
]
OTHERS = [
    quantile_as_a_linear_program,
    least_deviations_as_a_linear_program,
    support_vector_regression_with_slack,
    svm_with_squared_slack,
    group_lasso_as_a_cone_program,
    fused_lasso_by_splitting,
    svm_row_by_row,
    logistic_row_by_row,
    lasso_column_by_column,
    smoothing_point_by_point,
    nonnegative_least_squares_by_its_gram_matrix,
]
