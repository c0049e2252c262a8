"""The chain's rewrites, against Clarabel on the problem as it was written."""

import cvxpy as cp
import numpy as np
import pytest

import lbp_cvx  # noqa: F401

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 8))
PRECISION = np.linalg.inv(0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30))))


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_form_of_the_residuals_is_least_squares_with_the_users_variables_and_duals(sign):
    b, y, bound = cp.Variable(8), cp.Parameter(30), cp.Parameter(value=0.2)
    cost = cp.quad_form(X @ b - y, PRECISION) + 3 * cp.norm1(b)
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [b <= bound])
    for y.value in RNG.normal(X[:, 0], size=(2, 30)):
        expected = problem.solve(solver=cp.CLARABEL), b.value, problem.constraints[0].dual_value
        b.value = None
        assert problem.solve(method="lbp") == pytest.approx(expected[0]) and problem.status == "optimal"
        np.testing.assert_allclose([b.value, problem.constraints[0].dual_value], expected[1:], atol=1e-3)
        assert problem.solver_stats.solver_name == "lbp (native)"
        assert problem.solver_stats.extra_stats["rewrites"] == ["WeightedSquares"]


def test_a_rewritten_problem_can_be_infeasible():
    b = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.quad_form(X @ b - 1, PRECISION)), [b >= 1, b <= 0])
    assert problem.solve(method="lbp") == np.inf and problem.status == "infeasible" and b.value is None


def test_a_rewritten_problem_refuses_what_a_native_one_would():
    problem = cp.Problem(cp.Minimize(cp.quad_form(X @ cp.Variable(8) - 1, PRECISION)))
    with pytest.raises(TypeError, match="no option 'max_iters'"):
        problem.solve(method="lbp", max_iters=1)


def test_a_form_of_the_coefficients_is_left_alone():
    b = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.norm_inf(b - 1) + cp.quad_form(b, PRECISION)))
    assert problem.solve(method="lbp") == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL))
    assert problem.solver_stats.extra_stats["rewrites"] == []
