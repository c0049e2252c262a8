"""The subproblem with group norms."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import lbp_cvx as lc
from lbp_solvers.subproblems import groups


@pytest.mark.filterwarnings("ignore::lbp_cvx.ConvergenceWarning")
def test_lambdas_at_the_edge_of_rounding_do_not_make_it_wander(monkeypatch):
    def sparse_group(p):
        return p.lam("l1") * cp.norm1(p.coef) + p.lam("group") * sum(cp.norm2(c) for c in p.terms.values())

    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    problem = lc.LBPProblem(X, y, family="gaussian", penalty=sparse_group)
    solves = []
    factor = groups.solve_and_factor
    monkeypatch.setattr(groups, "solve_and_factor", lambda *arguments: solves.append(1) or factor(*arguments))
    for exponent in (-17, -21, -23, -25):
        solves.clear()
        problem.lambdas["l1"].value, problem.lambdas["group"].value = np.exp2([exponent, exponent - 3])
        problem.solve()
    assert problem.solver_stats.extra_stats["kkt_residual"] < 1e-5 and len(solves) < 300
