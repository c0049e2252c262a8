"""The evidence as a tuner, against the marginal likelihood of a normal vector. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from support import fitted, simulate

import lbp_cvx as lc


def best_marginal_likelihood(y, blocks):
    """The noise variance and the thetas that maximise it, and the fit there. The intercept has a flat prior."""
    contrasts = np.linalg.svd(np.ones((y.size, 1)))[0][:, 1:]
    kernels = [np.eye(y.size - 1), *(contrasts.T @ block @ block.T @ contrasts for block in blocks)]

    def cost(logs):
        return -multivariate_normal.logpdf(contrasts.T @ y, cov=np.tensordot(np.exp(logs), kernels, 1))

    return np.exp(minimize(cost, np.zeros(len(kernels)), method="L-BFGS-B").x)


def test_the_weights_of_a_group_lasso_maximise_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(150, 13))
    groups = [slice(0, 4), slice(4, 8), slice(8, 9), slice(9, 13)]
    y = 3 + A[:, :9] @ (rng.normal(size=9) * np.repeat([1.0, 0.4, 2.0], [4, 4, 1])) + rng.normal(size=150)
    b0 = cp.Variable()
    b = cp.Variable(13)
    lambdas = [cp.Parameter(nonneg=True) for _ in groups]
    penalty = sum(lam * cp.norm2(b[span]) for lam, span in zip(lambdas, groups, strict=True))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(b0 + A @ b - y) / 2 + penalty))
    lc.tune(problem, "evidence")
    noise, *thetas = best_marginal_likelihood(y, [A[:, span] for span in groups[:3]])
    implied = [
        noise * np.linalg.norm(b.value[span]) / lam.value for lam, span in zip(lambdas[:3], groups, strict=False)
    ]
    np.testing.assert_allclose(implied, thetas, rtol=0.15)
    assert not b.value[9:].any() and problem.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-7)


def test_the_default_cossos_weights_maximise_the_marginal_likelihood():
    X, y, _ = simulate("gaussian", 200)
    problem = lc.COSSORegressor().fit(X, y).problem(X, y)
    design = np.asarray(problem.design)
    coef = problem.coef.value
    start = 0
    blocks = []
    weights = []
    for name, lam in list(problem.lambdas.items())[1:]:
        span = slice(start, start + problem.blocks[name].size)
        start = span.stop
        if coef[span].any():
            blocks.append(design[:, span])
            weights.append(200 * (problem.lambdas["tau2"].value + lam.value) / np.linalg.norm(coef[span]))
    noise, *thetas = best_marginal_likelihood(y, blocks)
    assert len(blocks) >= 3
    np.testing.assert_allclose(weights, noise / np.array(thetas), rtol=0.15)


@pytest.mark.parametrize("name", ["COSSORegressor", "COSSOClassifier"])
def test_tuning_the_problem_of_a_default_fit_finds_that_fit_again(name):
    model, X, y = fitted(name)
    problem = model.problem(X, y)
    before = problem.predict(X)
    for parameter in problem.lambdas.values():
        parameter.value = 10.0
    assert len(lc.tune(problem)) == 1
    np.testing.assert_allclose(problem.predict(X), before, atol=0.02 * before.std())


@pytest.mark.parametrize("name", ["LBPClassifier", "COSSORegressor"])
def test_any_dictionary_takes_it(name):
    model, _, _ = fitted(name, penalty=lc.penalties.block_norms)
    assert set(model.selected_) == {"age", "region"} and len(model.scores_) == 1


@pytest.mark.parametrize(
    ("penalty", "reason"),
    [
        (lc.penalties.group, "several norms have only 'group'"),
        (lc.penalties.elastic_net, "'ridge' weights something else"),
        (lc.penalties.sparse_group, "overlap"),
    ],
)
def test_any_other_penalty_is_refused_with_a_spelling_that_works(penalty, reason):
    X, y, options = simulate("gaussian")
    with pytest.raises(ValueError, match=f"block_norms.*{reason}"):
        lc.tune(lc.COSSOProblem(X, y, penalty=penalty, n_basis=8, **options), "evidence")


def test_a_penalty_changes_nothing_else():
    problems = []
    for penalty in (lc.penalties.group, lc.penalties.l1):
        model, X, y = fitted("COSSORegressor", algorithm="evidence", penalty=penalty, criterion="gacv")
        problems.append(model.problem(X, y))
        assert lc.gacv(problems[-1]) == pytest.approx(model.scores_["score"].min())
    np.testing.assert_array_equal(problems[0].design, problems[1].design)
    np.testing.assert_array_equal(problems[0].design, lc.COSSORegressor().fit(X, y).problem(X, y).design)
