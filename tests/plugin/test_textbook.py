"""Each problem of `benchmarks/textbook`, made small, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from textbook import CLASSICS, OTHERS

import lbp_cvx  # noqa: F401  (registers method="lbp")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("textbook", [*CLASSICS, *OTHERS], ids=lambda textbook: textbook.__name__)
def test_a_textbook_problem_has_clarabels_optimum(textbook):
    problem = textbook(np.random.default_rng(1), 0.2)
    best = textbook(np.random.default_rng(1), 0.2).solve(solver=cp.CLARABEL)
    problem.solve(method="lbp")
    assert problem.status == "optimal" and problem.objective.value == pytest.approx(best, rel=1e-5)
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints)
    assert textbook not in CLASSICS or problem.solver_stats.extra_stats["route"] == "native"
