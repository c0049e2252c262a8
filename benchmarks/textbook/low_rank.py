"""Nuclear norms, as the papers state them. All data are simulated."""

import cvxpy as cp
import numpy as np
from scipy.special import expit


def _side(size: float, full: int = 30) -> int:
    return max(round(full * size), 4)


def _of_rank(rng: np.random.Generator, rows: int, columns: int, rank: int = 3) -> np.ndarray:
    """A product of two standard normal factors. A tiny matrix gets a lower rank."""
    rank = min(rank, min(rows, columns) // 3)
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))


def _with_outliers(rng: np.random.Generator, matrix: np.ndarray) -> np.ndarray:
    return np.where(rng.random(matrix.shape) < 0.05, matrix + 8, matrix)


def nuclear_denoising(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _side(size)
    Y = _of_rank(rng, n, n) + 0.3 * rng.standard_normal((n, n))
    B = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(B - Y) + 7 * np.sqrt(n / 30) * cp.normNuc(B)))


def matrix_completion(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _side(size)
    Y = _of_rank(rng, n, n) + 0.3 * rng.standard_normal((n, n))
    mask = rng.random((n, n)) < 0.5
    B = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(mask, B - Y)) + 4 * np.sqrt(n / 30) * cp.normNuc(B)))


def robust_pca(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Principal component pursuit, with the sparse part written as a residual."""
    n = _side(size)
    M = _with_outliers(rng, _of_rank(rng, n, n))
    L = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.normNuc(L) + cp.sum(cp.abs(M - L)) / np.sqrt(n)))


def completion_by_indexing(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Ratings: a list of users, items and marks."""
    shape = _side(size, 40), _side(size, 20)
    users, items = np.nonzero(rng.random(shape) < 0.4)
    marks = 3 + _of_rank(rng, *shape, 2)[users, items] + 0.5 * rng.standard_normal(users.size)
    B = cp.Variable(shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(B[users, items] - marks) / 2 + np.sqrt(size) * cp.norm(B, "nuc")))


def exact_completion(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _side(size)
    M = _of_rank(rng, n, n, 2)
    mask = rng.random((n, n)) < 0.6
    B = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.normNuc(B)), [B[mask] == M[mask]])


def one_bit_completion(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _side(size, 26)
    signs = np.where(rng.random((n, n)) < expit(2 * _of_rank(rng, n, n, 2)), 1.0, -1.0)
    mask = rng.random((n, n)) < 0.7
    B = cp.Variable((n, n))
    loss = cp.sum(cp.multiply(mask, cp.logistic(-cp.multiply(signs, B))))
    return cp.Problem(cp.Minimize(loss + 0.4 * np.sqrt(n) * cp.normNuc(B)))


def reduced_rank_regression(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Neighbouring predictors are correlated, and each response has an intercept."""
    n = _side(size, 150)
    p = _side(size)
    tasks = _side(size, 20)
    X = rng.standard_normal((n, p + 1))
    X = X[:, 1:] + 0.8 * X[:, :-1]
    Y = 1 + X @ _of_rank(rng, p, tasks) / 4 + rng.standard_normal((n, tasks))
    B = cp.Variable((p, tasks))
    residuals = X @ B + cp.Variable((1, tasks)) - Y
    return cp.Problem(cp.Minimize(cp.sum_squares(residuals) / 2 + np.sqrt(n * (p + tasks)) * cp.normNuc(B)))


def stable_pca(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A low rank, a few outliers, and noise in every entry."""
    n = _side(size)
    M = _with_outliers(rng, _of_rank(rng, n, n)) + 0.1 * rng.standard_normal((n, n))
    L = cp.Variable((n, n))
    S = cp.Variable((n, n))
    penalty = cp.normNuc(L) + cp.sum(cp.abs(S)) / np.sqrt(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(L + S - M) / 2 + 0.1 * np.sqrt(2 * n) * penalty))


CLASSICS = [nuclear_denoising, matrix_completion, robust_pca]
OTHERS = [completion_by_indexing, exact_completion, one_bit_completion, reduced_rank_regression, stable_pca]
