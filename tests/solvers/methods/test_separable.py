"""Separable penalties that the structure step takes over, against Clarabel. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from support import assert_matches_clarabel

import lbp_cvx as lc
from lbp_cvx.plugin import routes

N = 600
BLUR = sparse.diags_array(np.hanning(11)[1:-1] / 5, offsets=range(-4, 5), shape=(N, N))
Y = np.random.default_rng(0).normal(np.sin(np.arange(N) / 20), 0.3)
WIDE = np.random.default_rng(1).normal(size=(20, N))

CASES = {
    "dense lasso": lambda x: (cp.sum_squares(BLUR @ x - Y) + 0.01 * cp.norm1(x), [], True),
    "box": lambda x: (cp.sum_squares(BLUR @ x - Y), [x >= -30, x <= 20], True),
    "median": lambda x: (cp.norm1(BLUR @ x - Y) + 0.1 * cp.norm1(x), [x >= 0], True),
    "wide ridge": lambda x: (cp.sum_squares(WIDE @ x - Y[:20]) + cp.sum_squares(x), [], True),
    "sparse lasso": lambda x: (cp.sum_squares(WIDE @ x - Y[:20]) + 5 * cp.norm1(x), [], False),
    "groups": lambda x: (cp.sum_squares(WIDE @ x - Y[:20]) + cp.norm2(x[:300]) + cp.norm2(x[300:]), [], False),
}


@pytest.mark.parametrize("case", CASES)
def test_only_a_large_working_set_is_handed_over_and_the_duals_are_kept(case, monkeypatch):
    handed = []
    as_atoms = routes.as_atoms
    monkeypatch.setattr(routes, "as_atoms", lambda penalty: handed.append(penalty) or as_atoms(penalty))
    cost, constraints, is_handed = CASES[case](cp.Variable(N))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert_matches_clarabel(problem, "native")
    assert bool(handed) == is_handed
    if case == "box":
        ours = [constraint.dual_value for constraint in constraints]
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        np.testing.assert_allclose(ours, [constraint.dual_value for constraint in constraints], atol=1e-6)


def test_a_lasso_that_was_handed_over_has_a_degree_of_freedom_for_each_nonzero():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(CASES["dense lasso"](x)[0]))
    problem.solve(method="lbp")
    assert lc.sensitivity(problem).trace() == pytest.approx(np.count_nonzero(x.value)) and not x.value.all()
