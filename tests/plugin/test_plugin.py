"""method="lbp" on problems written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import lbp_cvx  # noqa: F401  (registers the method)

N, M = 40, 6
WEIGHTS, ROW_WEIGHTS = np.linspace(0.5, 2, M), np.linspace(0.5, 1.5, N)

LOSSES = {
    "logistic": lambda z, y: cp.sum(cp.logistic(z) - cp.multiply(y, z)),
    "negated": lambda z, y: -cp.sum(cp.multiply(y, z) - cp.logistic(z)) / N,
    "margin": lambda z, y: cp.sum(cp.logistic(-cp.multiply(2 * y - 1, z))),
    "inner product": lambda z, y: ROW_WEIGHTS @ cp.logistic(z) - cp.multiply(ROW_WEIGHTS, y) @ z,
    "two halves": lambda z, y: cp.sum(cp.logistic(-z[: N // 2])) + 2 * cp.sum(cp.logistic(z[N // 2 :])),
    "mean": lambda z, y: cp.mean(cp.exp(z) - cp.multiply(y, z)),
    "poisson": lambda z, y: cp.sum(cp.exp(z + 0.3)) - y @ z,
    "sum_squares": lambda z, y: cp.sum_squares(z - y) / (2 * N),
    "norm squared": lambda z, y: 0.5 * cp.norm2(y - z) ** 2,
    "squares": lambda z, y: cp.sum(cp.multiply(ROW_WEIGHTS, cp.square(y - z))),
    "quad_over_lin": lambda z, y: cp.quad_over_lin(cp.multiply(ROW_WEIGHTS, z - y), 3),
}
PENALTIES = {
    "norm1": lambda x, lam: lam * cp.norm1(x),
    "norm": lambda x, lam: cp.norm(x, 1) * lam / 2,
    "abs": lambda x, lam: lam * cp.sum(cp.abs(x)),
    "weights outside": lambda x, lam: lam * (WEIGHTS @ cp.abs(x)),
    "negative weights inside": lambda x, lam: lam * cp.norm1(cp.multiply(WEIGHTS - 1.2, x)),
    "lambda inside": lambda x, lam: cp.norm1(lam * x),
    "slices": lambda x, lam: lam * cp.norm1(x[::-2]) + 2 * lam * cp.norm1(x[[0, 0, 2]]) + lam * cp.abs(x[-2]),
    "elastic": lambda x, lam: lam * (cp.norm1(x) + cp.sum_squares(x[1:] - 0.2)),
    "groups": lambda x, lam: lam * (cp.norm2(x[:3]) + cp.norm(cp.multiply(WEIGHTS[3:] - 2, x[3:]))),
    "sparse group": lambda x, lam: lam * cp.norm2(x[:4]) + 0.3 * lam * cp.norm1(x),
}
# Each changes the optimum, and most must not be taken for a native form.
NEAR_MISSES = {
    "none": lambda x, z: (0, []),
    "linear term": lambda x, z: (0.02 * cp.sum(x) - 0.01 * x[1] + 5, []),
    "sign": lambda x, z: (0, [x >= 0]),
    "mixed signs": lambda x, z: (0, [cp.multiply(WEIGHTS - 1.2, x) <= 0, x[2:4] <= 0]),
    "shifted bound": lambda x, z: (0, [x >= 0.05]),
    "box": lambda x, z: (0, [cp.abs(x) <= 0.1]),
    "equality": lambda x, z: (0, [cp.sum(x) == 1]),
    "shifted l1": lambda x, z: (0.1 * cp.norm1(x - 0.3), []),
    "shifted group": lambda x, z: (0.1 * cp.norm2(x - 0.3), []),
    "fused": lambda x, z: (0.1 * cp.norm1(cp.diff(x)), []),
    "overlap": lambda x, z: (0.1 * (cp.norm2(x[:4]) + cp.norm2(x[2:])), []),
    "repeated member": lambda x, z: (0.1 * cp.norm2(x[[4, 4, 5]]), []),
    "infinity norm": lambda x, z: (0.2 * cp.norm_inf(x), []),
    "cube": lambda x, z: (0.1 * cp.sum(cp.power(cp.abs(x), 3)), []),
    "fourth power": lambda x, z: (0.1 * cp.sum(cp.power(x, 4)), []),
    "squared l1": lambda x, z: (0.1 * cp.square(cp.norm1(x)), []),
    "positive part": lambda x, z: (0.1 * cp.sum(cp.pos(x)), []),
    "exp of coefficients": lambda x, z: (0.1 * cp.sum(cp.exp(x)), []),
    "second loss": lambda x, z: (0.01 * cp.sum(cp.huber(z)), []),
    "ridge on the fit": lambda x, z: (0.01 * cp.sum_squares(z), []),
    "bound on the fit": lambda x, z: (0, [z <= 0.4]),
    "latent variable": lambda x, z: (0.1 * cp.norm1(t := cp.Variable(M)), [cp.abs(x) <= t + 0.05]),
}
NATIVE_MISSES = ("none", "linear term", "sign", "mixed signs")
PREDICTORS = [
    "dense",
    "sparse",
    "intercept",
    "two variables",
    "slice",
    "right",
    "parameter",
    "scaled",
    "named",
    "nonneg",
]


def write_predictor(style, A):
    """The linear predictor, the penalised coefficients, constraints, and Parameters with their later values."""
    x = cp.Variable(M, nonneg=style == "nonneg")
    if style == "sparse":
        return sparse.csr_array(A * (np.abs(A) > 0.4)) @ x + cp.Variable(), x, [], {}
    if style == "intercept":
        return cp.Variable() + A @ x, x, [], {}
    if style == "two variables":
        other = cp.Variable(2)
        return A @ x - (A[:, :2] ** 2 - 1) @ other / 2, x, [], {}
    if style == "slice":
        whole = cp.Variable(M + 1)
        return A @ whole[1:] + whole[0], whole[1:], [], {}
    if style == "parameter":
        design = cp.Parameter((N, M), value=A)
        return design @ x, x, [], {design: A[::-1] * 0.8}
    if style == "scaled":
        scale, shift = cp.Parameter(M, value=WEIGHTS), cp.Parameter(value=0.1)
        return A @ cp.multiply(scale, x) + shift, x, [], {scale: -WEIGHTS, shift: -0.2}
    if style == "named":
        z = cp.Variable(N)
        return z, x, [A @ x + 0.1 == z], {}
    return (x @ A.T if style == "right" else A @ x), x, [], {}


def assert_same_answer(problem):
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    reference = problem.solve(solver=cp.CLARABEL)
    for variable in problem.variables():
        variable.value = None
    value = problem.solve(method="lbp")
    assert problem.status == "optimal"
    assert value == pytest.approx(problem.objective.value, rel=1e-9)
    assert -1e-5 <= sign * (value - reference) / (1 + abs(reference)) <= 1e-7
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem", "ignore:Solution may be inaccurate")
@settings(max_examples=400)
@given(
    *map(st.sampled_from, (list(LOSSES), list(PENALTIES), list(NEAR_MISSES), PREDICTORS)),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_spelling_agrees_with_clarabel(loss, penalty, miss, style, maximise, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N, M))
    y = cp.Parameter(N, value=(rng.random(N) < 1 / (1 + np.exp(A[:, 1] - A[:, 0]))).astype(float))
    lam = cp.Parameter(nonneg=True, value=0.05)
    z, x, constraints, later = write_predictor(style, A)
    extra, more = NEAR_MISSES[miss](x, z)
    cost = LOSSES[loss](z, y) + PENALTIES[penalty](x, lam) + extra
    problem = cp.Problem(cp.Maximize(-cost) if maximise else cp.Minimize(cost), constraints + more)
    assert_same_answer(problem)
    stats = problem.solver_stats.extra_stats
    if miss in NATIVE_MISSES and not (style == "named" and loss == "two halves"):
        assert stats["route"] == "native"
    assert (stats["reason"] is None) == (stats["route"] == "native")
    for parameter, value in {lam: rng.choice([0.0, 0.01, 2.0]), y: y.value[::-1], **later}.items():
        parameter.value = value
    assert_same_answer(problem)


rng = np.random.default_rng(0)
A = rng.normal(size=(N, M))
B = A @ [1, -1, 0.5, 0, 0, 0] + rng.normal(size=N)


def test_the_forms_in_cvxpys_documentation_are_native():
    beta, column = cp.Variable(M), cp.Variable((M, 1))
    lam, labels = cp.Parameter(nonneg=True, value=0.1), 1.0 * (B > 0)
    likelihood = cp.sum(cp.multiply(labels, A @ beta) - cp.logistic(A @ beta))
    for objective in (
        cp.Maximize(likelihood / N - lam * cp.norm(beta, 1)),
        cp.Minimize(cp.norm2(A @ beta - B) ** 2 + lam * cp.norm1(beta)),
        cp.Minimize(cp.pnorm(A @ beta - B, p=2) ** 2 + lam * cp.pnorm(beta, p=2) ** 2),
        cp.Minimize(cp.sum_squares(A @ column - B[:, None]) + lam * cp.norm(column, 1)),
    ):
        problem = cp.Problem(objective)
        assert_same_answer(problem)
        assert problem.solver_stats.solver_name == "lbp (native)"


@pytest.mark.parametrize("sense", [cp.Minimize, lambda cost: cp.Maximize(-cost)])
@pytest.mark.parametrize("route", ["separable", "structured", "hybrid"])
def test_duals_are_those_of_cvxpy(sense, route):
    x, z = cp.Variable(M), cp.Variable(N)
    constraints = [z == A @ x, 2 * x[:3] >= 0, x[4] <= 0] + ([cp.sum(x) == 0.5, x[0] <= 0.4] * (route != "separable"))
    constraints += {"structured": [cp.abs(cp.diff(x)) <= 0.3, cp.norm_inf(x[1:] + 0.1) <= 0.3]}.get(route, [])
    constraints += [cp.norm2(x) <= 5, cp.norm1(x) <= 9] * (route == "hybrid")
    problem = cp.Problem(sense(cp.sum_squares(z - B) + cp.sum_squares(x)), constraints)
    problem.solve(method="lbp")
    ours = [np.array(constraint.dual_value) for constraint in constraints]
    assert problem.solver_stats.extra_stats["route"] == ("hybrid" if route == "hybrid" else "native")
    problem.solve(solver=cp.CLARABEL)
    assert ours[1].max() > 1
    for dual, constraint in zip(ours, constraints, strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-4)


def test_what_is_not_recognised_goes_conic_and_says_why():
    x = cp.Variable(M)
    for cost, word in (
        (cp.sum(cp.power(A @ x - B, 4)) + cp.norm1(x), "power"),
        (cp.norm_inf(A @ x - B) + cp.norm1(x), "norm_inf"),
        (cp.norm1(A @ x - B) + cp.pnorm(x, 3), "kinks"),
    ):
        problem = cp.Problem(cp.Minimize(cost))
        assert_same_answer(problem)
        assert problem.solver_stats.extra_stats["route"] == "conic"
        assert word in problem.solver_stats.extra_stats["reason"].lower()


def test_an_integer_variable_stays_integer():
    x = cp.Variable(M, integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 2.5 * B) + cp.norm1(x)))
    value = problem.solve(method="lbp", solver=cp.ECOS_BB)
    np.testing.assert_allclose(x.value, x.value.round(), atol=1e-5)
    assert "integer" in problem.solver_stats.extra_stats["reason"]
    assert value == pytest.approx(problem.solve(solver=cp.ECOS_BB))


def test_variable_bounds_are_kept():
    x = cp.Variable(M, bounds=[-0.2, 0.3])
    assert_same_answer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x))))
    assert x.value.max() == pytest.approx(0.3, abs=1e-7)


@pytest.mark.parametrize("penalty", [lambda x: -cp.norm1(x), lambda x: (WEIGHTS - 1) @ cp.abs(x)])
def test_a_negative_weight_is_refused(penalty):
    x = cp.Variable(M)
    with pytest.raises(cp.error.DCPError, match="not convex"):
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + penalty(x))).solve(method="lbp")


def test_infeasible_and_unbounded_problems_get_cvxpys_status():
    x = cp.Variable(M)
    infeasible = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x)), [x >= 1, cp.sum(x) <= 0])
    assert infeasible.solve(method="lbp") == np.inf and infeasible.status == "infeasible"
    assert "constraints" in infeasible.solver_stats.extra_stats["message"]
    unbounded = cp.Problem(cp.Maximize(cp.sum(x) - cp.sum_squares(A[:3] @ x - B[:3]) - 0.01 * cp.norm1(x)))
    assert unbounded.solve(method="lbp") == np.inf and unbounded.status == "unbounded" and x.value is None


def test_nan_data_and_unknown_options_are_refused():
    x = cp.Variable(M)
    with pytest.raises(ValueError, match="NaN"):
        cp.Problem(cp.Minimize(cp.sum_squares(np.where(A > 2, np.nan, A) @ x - B))).solve(method="lbp")
    with pytest.raises(TypeError, match="'eps'"):
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B))).solve(method="lbp", eps=1e-3)


@pytest.mark.parametrize("options", [{"solver": "lbp"}, {"solver": "SCS"}, {"solver_path": ["MISSING", "SCS"]}])
def test_a_named_solver_stands_by_for_the_conic_route(options):
    x = cp.Variable(M)
    lasso = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x)))
    assert lasso.solve(method="lbp", **options) == pytest.approx(lasso.solve(solver=cp.CLARABEL))
    other = cp.Problem(cp.Minimize(cp.norm_inf(x - 2)), [x <= 1])
    assert other.solve(method="lbp", **options) == pytest.approx(1, abs=1e-3)
    assert other.solver_stats.extra_stats["solver"] == ("CLARABEL" if options == {"solver": "lbp"} else "SCS")


@pytest.mark.parametrize(("bound", "status", "value"), [(4, "optimal", 1), (2, "infeasible", np.inf)])
def test_a_problem_without_variables_is_evaluated(bound, status, value):
    problem = cp.Problem(cp.Minimize(1), [cp.Constant(3) <= bound])
    assert (problem.solve(method="lbp"), problem.status) == (value, status)
