"""Signals under total variation or an order, as the papers state them. All data are simulated."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import expit


def _length(size: float, full: int = 20_000) -> int:
    """A multiple of 20."""
    return 20 * max(round(full * size / 20), 1)


def _levels(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.standard_normal(20).repeat(n // 20)


def isotonic(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _length(size)
    y = 4 * np.linspace(0, 1, n) ** 2 + rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0])


def piecewise_constant(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _length(size)
    y = _levels(rng, n) + rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 60 * np.sqrt(size) * cp.tv(x)))


def falling_shares(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Weighted isotonic regression on a covariate that is not sorted, between 0 and 1."""
    n = _length(size, 10_000)
    dose = rng.standard_normal(n)
    trials = rng.integers(1, 20, n)
    shares = rng.binomial(trials, expit(-2 * dose)) / trials
    order = np.argsort(dose)
    p = cp.Variable(n)
    return cp.Problem(cp.Minimize(trials @ cp.square(p - shares)), [p[order[1:]] <= p[order[:-1]], p >= 0, p <= 1])


def fused_signal(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """The fused lasso signal approximator, as for copy numbers along a chromosome."""
    n = _length(size, 10_000)
    levels = _levels(rng, n)
    y = levels * (np.abs(levels) > 1) + 0.5 * rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(y - x) / 2 + 0.1 * cp.norm1(x) + 5 * cp.norm1(x[1:] - x[:-1])))


def steps_with_gaps(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A third of the points are missing, and a sparse matrix weights each difference by its own spacing."""
    n = _length(size, 10_000)
    seen = np.flatnonzero(rng.random(n) < 2 / 3)
    y = (_levels(rng, n) + rng.standard_normal(n))[seen]
    weights = 1 / rng.uniform(0.5, 2, n - 1)
    D = sparse.diags_array([-weights, weights], offsets=[0, 1], shape=(n - 1, n), format="csr")
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x[seen] - y) + 30 * cp.norm1(D @ x)))


def poisson_steps(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Change points in the rate of counts."""
    n = _length(size, 4000)
    counts = rng.poisson(np.exp(1 + _levels(rng, n) / 2))
    f = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(f)) - counts @ f + 20 * cp.norm1(cp.diff(f))))


def nearly_isotonic(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = _length(size, 10_000)
    t = np.linspace(0, 1, n)
    y = 3 * t + np.sin(15 * t) / 2 + rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 20 * cp.sum(cp.pos(x[:-1] - x[1:]))))


CLASSICS = [isotonic, piecewise_constant]
OTHERS = [falling_shares, fused_signal, steps_with_gaps, poisson_steps, nearly_isotonic]
