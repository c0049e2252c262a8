"""Supports that are too large for a Gram matrix. The data are simulated."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from test_plugin import assert_same_answer

from lbp_solvers.steps import newton
from lbp_solvers.subproblems.active_set import solve_positive_definite


def simulate(n, p, stored):
    rng = np.random.default_rng(0)
    X = sparse.csc_array(
        (rng.normal(size=stored), (rng.integers(n, size=stored), rng.integers(p, size=stored))), (n, p)
    )
    return X, X @ (rng.normal(size=p) * (rng.random(p) < 0.2)) + rng.normal(size=n)


@pytest.fixture
def descents(monkeypatch):
    """Whether each step by coordinate descent converged."""
    seen = []
    descend = newton.descend

    def spy(*args):
        seen.append((found := descend(*args)).converged)
        return found

    monkeypatch.setattr(newton, "descend", spy)
    return seen


@pytest.mark.parametrize("logistic", [False, True])
def test_thousands_of_nonzeros_are_optimal_and_stay_sparse(logistic):
    X, y = simulate(6000, 12000, 100_000)
    beta = cp.Variable(12000)
    level = cp.Variable()
    lam = cp.Parameter(nonneg=True, value=4.0 if logistic else 20.0)
    f = X @ beta + level
    loss = cp.sum(cp.logistic(f)) - (y > 0) @ f if logistic else cp.sum_squares(f - y) / 2
    problem = cp.Problem(cp.Minimize(loss + lam * cp.norm1(beta)))
    problem.solve(method="lbp")
    lam.value = 1.0 if logistic else 3.0
    tracemalloc.start()
    problem.solve(method="lbp")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    residuals = expit(f.value) - (y > 0) if logistic else f.value - y
    nonzero = beta.value != 0
    slopes = X.T @ residuals / lam.value
    assert problem.status == "optimal" and nonzero.sum() > 2000
    np.testing.assert_allclose(slopes[nonzero], -np.sign(beta.value[nonzero]), atol=1e-6)
    assert np.abs(slopes).max() <= 1 + 1e-6 and abs(residuals.sum()) < 1e-6 * lam.value
    assert peak < 8 * nonzero.sum() ** 2  # the bytes of one Gram matrix


@pytest.mark.parametrize("dense", [False, True])
def test_descent_keeps_ridges_signs_and_boxes(descents, dense):
    X, y = simulate(400, 350, 2500)
    beta = cp.Variable(350)
    weights = np.linspace(0, 0.3, 350)
    cost = cp.sum(cp.huber((X.toarray() if dense else X) @ beta - y, 2)) + weights @ cp.abs(beta) + cp.sum_squares(beta)
    assert_same_answer(cp.Problem(cp.Minimize(cost), [beta[:50] >= 0, beta <= 0.5, beta[300:] <= -0.1]))
    assert any(descents)


def test_collinear_columns_go_back_to_the_gram_matrix(descents):
    X, y = simulate(400, 150, 1500)
    twins = sparse.hstack([X, X + 1e-3 * sparse.csc_array(X[::-1])])
    beta = cp.Variable(300)
    assert_same_answer(cp.Problem(cp.Minimize(cp.sum_squares(twins @ beta - y) + 1e-5 * cp.sum_squares(beta))))
    assert not all(descents)


def test_the_small_solve_of_the_extrapolation_agrees_with_lapack():
    moves = np.random.default_rng(0).normal(size=(5, 9))
    gram = moves @ moves.T
    np.testing.assert_allclose(solve_positive_definite(gram, np.ones(5)), np.linalg.solve(gram, np.ones(5)))
