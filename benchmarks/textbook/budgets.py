"""A penalty under a bound, a loss under a bound, and exact fits."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from .simulated import least, regression


def basis_pursuit(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 1500, true=20, noise=0)
    return least(cp.norm1(b), X @ b == y)


def basis_pursuit_with_noise(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 1500, true=20, noise=0.3)
    return least(cp.norm1(b), cp.norm2(X @ b - y) <= 0.3 * np.sqrt(y.size))


def dantzig_selector(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 150, 400, true=10, noise=1)
    return least(cp.norm1(b), cp.norm_inf(X.T @ (X @ b - y)) <= 40 * size)


def lasso_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 300, 1000, true=15, noise=1)
    return least(cp.sum_squares(X @ b - y), cp.norm1(b) <= 20 * size)


def logistic_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 600, 300, true=8, noise=2)
    return least(cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ b))), cp.norm1(b) <= 5 * size)


def groups_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 400, 600, true=6, noise=1)
    return least(
        cp.sum_squares(X @ b - y), sum(cp.norm2(b[first : first + 8]) for first in range(0, b.size, 8)) <= 8 * size
    )


def basis_pursuit_as_a_linear_program(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 150, 800, true=15, noise=0)
    u = cp.Variable(b.size)
    return least(cp.sum(u), X @ b == y, -u <= b, b <= u)


def basis_pursuit_in_standard_form(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 150, 500, true=15, noise=0)
    parts = cp.Variable(2 * b.size)
    return least(cp.sum(parts), np.hstack([X, -X]) @ parts == y, parts >= 0)


def basis_pursuit_without_recovery(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 150, 600, true=15, noise=1)
    return least(cp.norm1(b), X @ b == y)


def joint_sparse_recovery(rng: Generator, size: float = 1.0) -> cp.Problem:
    X = rng.standard_normal((round(60 * size), round(200 * size)))
    Y = X[:, : X.shape[0] // 6] @ rng.standard_normal((X.shape[0] // 6, 4))
    B = cp.Variable((X.shape[1], 4))
    return least(cp.sum(cp.norm(B, 2, axis=1)), X @ B == Y)


def least_norm(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 600, true=15, noise=1)
    return least(cp.sum_squares(b), X @ b == y)


def hard_margin(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, w = regression(rng, size, 1000, 100, true=10, noise=0)
    return least(cp.sum_squares(w) / 2, cp.multiply(np.sign(y), X @ w + cp.Variable()) >= 1)


def bounded_errors(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 600, true=10, noise=0)
    return least(cp.norm1(b), cp.abs(X @ b - y.round()) <= 0.5)


def ridge_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 800, 200, true=50, noise=1)
    return least(cp.sum_squares(y - X @ b - cp.Variable()), cp.norm(b) <= 5 * size)


def elastic_net_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 600, true=15, noise=1)
    return least(cp.sum_squares(y - X @ b), 0.7 * cp.norm1(b) + 0.3 * cp.sum_squares(b) <= 20 * size)


def poisson_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 500, 200, true=8, noise=0)
    f = X @ b + cp.Variable()
    return cp.Problem(cp.Maximize(rng.poisson(np.exp(y / 5)) @ f - cp.sum(cp.exp(f))), [cp.norm1(b) <= 2 * size])


def median_with_a_budget(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 400, 300, true=10, noise=1)
    return least(cp.norm1(y - X @ b), cp.norm1(b) <= 12 * size)


def huber_with_a_tolerance(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, b = regression(rng, size, 200, 600, true=10, noise=1)
    return least(cp.norm1(b), cp.sum(cp.huber(y - X @ b)) <= y.size)


def nonnegative_garrote(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, y, c = regression(rng, size, 800, 300, true=15, noise=2)
    pilot = np.linalg.lstsq(X, y)[0]
    return least(cp.sum_squares(y - (X * pilot) @ c), c >= 0, cp.sum(c) <= 15 * size)


def fused_lasso_with_two_budgets(rng: Generator, size: float = 1.0) -> cp.Problem:
    X, _, b = regression(rng, size, 150, 400, true=2, noise=1)
    y = rng.normal(X[:, : b.size // 10].sum(axis=1))
    return least(cp.sum_squares(y - X @ b), cp.norm1(b) <= b.size / 11, cp.tv(b) <= 1.5)


def signal_within_its_noise(rng: Generator, size: float = 1.0) -> cp.Problem:
    y = rng.normal(np.repeat(rng.standard_normal(10), round(1000 * size)))
    x = cp.Variable(y.size)
    return least(cp.tv(x), cp.norm2(x - y) <= np.sqrt(y.size))


CLASSICS = [
    basis_pursuit,
    basis_pursuit_with_noise,
    dantzig_selector,
    lasso_with_a_budget,
    logistic_with_a_budget,
    groups_with_a_budget,
]
OTHERS = [
    basis_pursuit_as_a_linear_program,
    basis_pursuit_in_standard_form,
    basis_pursuit_without_recovery,
    joint_sparse_recovery,
    least_norm,
    hard_margin,
    bounded_errors,
    ridge_with_a_budget,
    elastic_net_with_a_budget,
    poisson_with_a_budget,
    median_with_a_budget,
    huber_with_a_tolerance,
    nonnegative_garrote,
    fused_lasso_with_two_budgets,
    signal_within_its_noise,
]
