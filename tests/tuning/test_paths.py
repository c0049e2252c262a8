"""Paths, criteria and lambdas of the user's own. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path
from support import simulate

import lbp_cvx as lc

RNG = np.random.default_rng(0)
A = RNG.normal(size=(120, 15))
Y = A[:, :3] @ [2, -1, 1] + RNG.normal(size=120)


def lasso(loss=cp.sum_squares, rows=slice(None)):
    b = cp.Variable(15, name="b")
    lam = cp.Parameter(nonneg=True, name="lam")
    return cp.Problem(cp.Minimize(loss(A[rows] @ b - Y[rows]) / 240 + lam * cp.norm1(b))), b, lam


def test_the_path_of_a_lasso_is_scikit_learns_and_leaves_the_problem_alone():
    (problem, b, lam) = lasso()
    (alphas, coefs, _) = lasso_path(A, Y, tol=1e-12)
    path = lc.path(problem, grid={lam: alphas})
    np.testing.assert_allclose(path[b], coefs.T, atol=1e-6)
    np.testing.assert_allclose(path[lam * cp.norm1(b)], alphas * np.abs(coefs).sum(axis=0), atol=1e-6)
    np.testing.assert_allclose(path.trials["df"][1:], np.count_nonzero(coefs, axis=0)[1:], atol=1e-6)
    assert (problem.status, b.value, lam.value) == (None, None, None)
    assert path.trials["score"].min() == pytest.approx(lc.tune(problem, grid=alphas)["score"].min())


def test_a_default_path_starts_empty_and_is_drawn():
    X, y, _ = simulate("bernoulli")
    problem = lc.COSSOProblem(X, y, n_basis=8)
    path = lc.path(problem)
    assert not path[problem.coef][0].any() and path[problem.coef][1].any()
    assert len(lc.plot.path(path).lines) == 4
    problem, b, _ = lasso()
    path = lc.path(problem)
    np.testing.assert_array_equal(lc.plot.path(path).lines[0].get_xydata().T, [path.trials["lam"], path[b[0]]])


def test_a_problem_on_the_conic_route_has_a_path_and_takes_a_function():
    problem, b, lam = lasso(lambda r: 40 * cp.pnorm(r, 3))
    path = lc.path(problem, grid=[0.3, 0.03])
    lam.value = 0.03
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(path[b][1], b.value, atol=1e-5)
    lc.tune(problem, lambda solved: abs(np.abs(b.value).sum() - 2))
    assert path.trials["score"].isna().all() and np.abs(b.value).sum() == pytest.approx(2, abs=0.2)


def test_a_function_is_given_each_solved_slice():
    problem, b, lam = lasso(rows=slice(80))
    alphas = np.geomspace(1, 0.01, 12)
    errors = ((A[80:] @ lasso_path(A[:80], Y[:80], alphas=1.5 * alphas, tol=1e-12)[1] - Y[80:, None]) ** 2).mean(axis=0)
    scores = lc.tune(problem, lambda solved: np.mean((A[80:] @ b.value - Y[80:]) ** 2), grid=alphas)
    np.testing.assert_allclose(scores["score"], errors, rtol=1e-5)
    assert lam.value == alphas[errors.argmin()]
    with pytest.raises(TypeError, match="must return one number"):
        lc.tune(problem, lambda solved: b.value)


def test_an_estimator_takes_a_function():
    X, y, _ = simulate("gaussian", 200)
    model = lc.COSSORegressor(criterion=lambda problem: np.mean((problem.predict(X[100:]) - y[100:]) ** 2))
    assert model.fit(X[:100], y[:100]).scores_["score"].min() == pytest.approx(
        np.mean((model.predict(X[100:]) - y[100:]) ** 2)
    )


def declared(**options):
    return lc.LBPProblem(A, Y, family="gaussian", terms=range(15), **options)


def test_own_parameters_are_tuned_as_lambdas_are():
    lam = cp.Parameter(nonneg=True, name="own", value=1.0)
    weights = cp.Parameter(15, nonneg=True, value=np.ones(15))
    expected = lc.tune(declared())["score"].min()
    for penalty in (lambda p: lam * cp.norm1(p.coef), lambda p: p.lam("a") * (weights @ cp.abs(p.coef))):
        assert lc.tune(declared(penalty=penalty))["score"].min() == pytest.approx(expected)


def test_a_parameter_with_a_value_beside_a_lambda_stays_unless_it_is_named():
    ridge = cp.Parameter(nonneg=True, name="ridge", value=0.25)
    problem = declared(penalty=lambda p: lc.penalties.l1(p) + ridge * cp.sum_squares(p.coef))
    assert "ridge" not in lc.tune(problem) and ridge.value == 0.25
    lc.tune(problem, grid={ridge: [0.25, 0.0]})
    assert ridge.value == 0


def test_a_budget_in_a_constraint_is_tuned_and_may_be_infeasible():
    problem = declared(
        penalty=lambda p: 0, constraints=lambda p: [cp.norm1(p.coef) <= p.lam("budget"), p.coef[0] >= 0.6]
    )
    scores = lc.tune(problem)
    assert 3 < problem.lambdas["budget"].value < 6 and "infeasible" in set(scores["status"])
    X, y, _ = simulate("gaussian", 200)
    model = lc.COSSORegressor(constraints=lambda p: cp.norm2(p.terms["x1"]) <= p.lam("budget")).fit(X, y)
    assert list(model.lambdas_) == ["tau2", "budget"] and model.score(X, y) > 0.7
    assert model.problem(X, y).lambdas["budget"].value == model.lambdas_["budget"]


@pytest.mark.parametrize("seed", range(3))
def test_the_search_over_two_lambdas_finds_what_a_fine_grid_finds(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 40))
    y = X[:, :4].sum(axis=1) + rng.normal(size=150) + 12 * (np.arange(150) < 4)
    b = cp.Variable(40)
    shift = cp.Variable(150)
    (a, o) = (cp.Parameter(nonneg=True, name=name) for name in "ao")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b + shift - y) / 300 + a * cp.norm1(b) + o * cp.norm1(shift)))
    grid = lc.tune(problem, grid={a: np.geomspace(1, 0.02, 20), o: np.geomspace(0.1, 0.005, 20)})
    assert lc.tune(problem)["score"].min() < 1.02 * grid["score"][grid["df"] <= 75].min()


def test_a_path_keeps_the_data_that_it_was_solved_with():
    b = cp.Variable(15)
    y = cp.Parameter(120, value=Y.copy())
    loss = cp.sum_squares(A @ b - y)
    path = lc.path(cp.Problem(cp.Minimize(loss + cp.Parameter(nonneg=True) * cp.norm1(b))), grid=[30, 10])
    y.value[:] = 0.0
    np.testing.assert_allclose(path[loss], ((path[b] @ A.T - Y) ** 2).sum(axis=1))
