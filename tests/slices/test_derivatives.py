"""Derivatives in the Parameters, against central differences of solutions. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import lbp_cvx as lc

N = 40
D = 8
LOGISTIC = lc.losses.smooth(
    lambda y, f: np.logaddexp(0, f) - y * f, lambda y, f: expit(f) - y, lambda y, f: expit(f) * expit(-f)
)
LOSSES = {
    "squares": lambda f, y, w: cp.sum_squares(cp.multiply(w, f - y)) / N,
    "logistic": lambda f, y, w: cp.sum(cp.multiply(w, cp.logistic(f)) - cp.multiply(y, f)) / N,
    "huber": lambda f, y, w: w @ cp.huber(f - y, 0.3) / N,
    "numpy": lambda f, y, w: w @ LOGISTIC(y, f) / N,
}
PENALTIES = {
    "lasso": lambda b, lam, v: (lam * cp.norm1(b), []),
    "weighted": lambda b, lam, v: (v @ cp.abs(b) + lam * cp.sum_squares(b), []),
    "inside": lambda b, lam, v: (cp.norm1(cp.multiply(v, b)), [b >= 0]),
    "groups": lambda b, lam, v: (lam * (cp.norm2(b[:4]) + 30 * cp.norm2(b[4:])), []),
    "fused": lambda b, lam, v: (lam * cp.norm1(cp.diff(b)), []),
    "box": lambda b, lam, v: (0, [cp.abs(b) <= 8 * lam]),
}


def written(loss, penalty):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(N, D))
    X = cp.Parameter((N, D), value=A)
    y = cp.Parameter(N, value=expit(A[:, :3].sum(axis=1) + rng.normal(size=N)))
    w, v = (cp.Parameter(size, nonneg=True, value=unit * rng.uniform(1, 2, size)) for size, unit in ((N, 1), (D, 0.02)))
    b = cp.Variable(D)
    b0 = cp.Variable()
    cost, constraints = PENALTIES[penalty](b, cp.Parameter(nonneg=True, value=0.02), v)
    return cp.Problem(cp.Minimize(LOSSES[loss](X @ b + b0, y, w) + cost), constraints)


def assert_derivatives(problem, tol=1e-6):
    rng = np.random.default_rng(2)
    parameters = problem.parameters()
    variables = problem.variables()
    for variable in variables:
        variable.gradient = rng.normal(size=variable.shape)
    lc.backward(problem)
    for parameter in parameters:
        start = parameter.value
        ends = []
        for other in parameters:
            other.delta = np.abs(start).mean() * rng.uniform(size=other.shape) if other is parameter else None
        lc.derivative(problem)
        for sign in (-1, 1):
            parameter.value = start + sign * 1e-5 * parameter.delta
            problem.solve(method="lbp", tol=1e-10)
            ends.append(np.concatenate([np.ravel(variable.value) for variable in variables]))
        parameter.value = start
        expected = (ends[1] - ends[0]) / 2e-5
        deltas, gradients = (
            np.concatenate([np.ravel(getattr(v, name)) for v in variables]) for name in ("delta", "gradient")
        )
        np.testing.assert_allclose(deltas, expected, atol=tol)
        assert np.sum(parameter.gradient * parameter.delta) == pytest.approx(gradients @ expected, abs=10 * tol)
        assert np.shape(parameter.gradient) == parameter.shape and np.abs(expected).max() > 100 * tol


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_problem_written_by_hand(loss, penalty):
    assert_derivatives(written(loss, penalty))


@pytest.mark.parametrize(
    "family", ["gaussian", "gamma", "huber", lambda y, f: cp.pos(y - f) ** 2 + 0.3 * cp.neg(y - f) ** 2]
)
def test_a_declared_problem(family):
    rng = np.random.default_rng(0)
    X = rng.random((60, 3))
    problem = lc.COSSOProblem(X, rng.gamma(5, np.exp(2 * X[:, 0]) / 5), family=family, n_basis=5, offset=X[:, 1])
    problem.lambdas["tau2"].value = 0.01
    assert_derivatives(problem, tol=1e-5)


def test_the_conventions_are_cvxpys():
    """By soft thresholding, the entries that are not zero fall with lambda at the rate of a half."""
    y = cp.Parameter(3, value=[2.0, 0.1, 3.0])
    lam = cp.Parameter(nonneg=True, value=1.0)
    b = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(np.eye(3) @ b - y) - lam * cp.norm1(b)))
    lc.backward(problem)
    lc.derivative(problem)
    np.testing.assert_allclose([lam.gradient, *y.gradient, *b.delta], [-1, 1, 0, 1, 0, 0, 0], atol=1e-8)
    b.gradient = np.ones(2)
    with pytest.raises(ValueError, match=r"gradient must hold finite numbers of shape \(3,\)"):
        lc.backward(problem)
