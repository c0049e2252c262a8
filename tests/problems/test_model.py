"""Problems that are copied, pickled, or declared again in another process."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import lbp_problem

import lbp_cvx as lc


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
@pytest.mark.parametrize("constraints", [None, lc.penalties.monotone("x0", grid=[0.2, 0.5, 0.8])])
def test_a_copy_keeps_the_solution_and_then_goes_its_own_way(duplicate, constraints):
    problem = lbp_problem(constraints=constraints)
    assert duplicate(problem).status is None
    value = problem.solve()
    other = duplicate(problem)
    assert (other.status, other.value, other.solver_stats) == ("optimal", value, problem.solver_stats)
    np.testing.assert_array_equal(other.coef.value, problem.coef.value)
    np.testing.assert_array_equal(other.constraints[0].dual_value, problem.constraints[0].dual_value)
    other.lambdas["s"].value = 1.0
    assert other.solve() > value == pytest.approx(problem.objective.value)


@pytest.mark.parametrize("solver", ["lbp", cp.CLARABEL])
def test_a_parameter_from_another_process_is_never_taken_for_one_of_ours(solver):
    ridge = cp.Parameter(nonneg=True, value=1e-3)

    def penalty(p):
        return lc.penalties.l1(p) + ridge * cp.sum_squares(p.coef)

    expected = lbp_problem(n=30, n_basis=3, penalty=penalty).solve()
    for ahead in range(1, 60):  # the ids that the next problem is about to give out
        ridge = cp.Parameter(nonneg=True, value=1e-3, id=cp.Variable().id + ahead)
        assert lbp_problem(n=30, n_basis=3, penalty=penalty).solve(solver=solver) == pytest.approx(expected)
