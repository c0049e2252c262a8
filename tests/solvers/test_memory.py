import cvxpy as cp
import numpy as np
import pytest

import lbp_cvx as lc
from lbp_solvers import arrays


@pytest.mark.parametrize("penalty", [cp.sum_squares, lambda b: cp.pnorm(b, 3)])
def test_a_hessian_that_cannot_fit_is_refused_with_its_size(monkeypatch, penalty):
    monkeypatch.setattr(arrays, "available_bytes", lambda: 10**8)
    X = np.random.default_rng(0).normal(size=(20, 3000))
    b = cp.Variable(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - X[:, 0]) + cp.Parameter(nonneg=True) * penalty(b)))
    with pytest.raises(ValueError, match=r"Hessian of 3,000 by 3,000 coefficients needs about 0\.3 GB"):
        lc.tune(problem, grid=[1.0])


def test_a_wide_structured_problem_needs_no_such_hessian(monkeypatch):
    monkeypatch.setattr(arrays, "available_bytes", lambda: 10**8)
    X = np.random.default_rng(0).normal(size=(20, 3000))
    b = cp.Variable(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - X[:, 0]) + cp.Parameter(nonneg=True) * cp.tv(b)))
    assert list(lc.tune(problem, grid=[1.0]).status) == ["optimal"]
