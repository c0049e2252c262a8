import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, assert_matches_clarabel, kl_distance, messy_table, predictor, simulate, with_lambdas

import lbp_cvx as lc
from lbp_solvers.losses.rowwise import RowLoss
from lbp_solvers.methods.garrote import Kernels, fit_garrote


def sobolev(s, t):
    return (s - 0.5) * (t - 0.5) + lc.kernels.Spline()(s, t)


@pytest.mark.parametrize("family", FAMILIES)
def test_native_optimum_equals_clarabels_with_exact_zeros(family):
    X, y, options = simulate(family, n=200)
    weights = {"x0": 0.3, "x2": 30.0, "x0:x1": 0.1}
    problem = with_lambdas(lc.COSSOProblem(X, y, n_basis=12, interactions=True, term_weights=weights, **options))
    assert problem.is_dpp()
    assert_matches_clarabel(problem, "native")
    assert not problem.terms["x2"].value.any() and problem.terms["x0"].value.all()


@pytest.mark.parametrize("solver", ["ECOS", "SCS"])
def test_other_solvers(solver):
    problem = with_lambdas(lc.COSSOProblem(*simulate("bernoulli")[:2], n_basis=12))
    assert problem.solve(solver=solver) == pytest.approx(problem.solve(), abs=1e-4)


def test_the_full_basis_reproduces_the_kernels():
    x = np.linspace(0, 1, 24)[:, None]
    z = np.arange(24)[:, None] % 3
    X = pd.DataFrame({"x": x[:, 0], "z": pd.Categorical(z[:, 0]), "b": np.arange(24) < 9})
    problem = lc.COSSOProblem(X.astype({"b": int}), np.arange(24) % 2, n_basis=24, interactions=[("x", "z")])
    b = X.b.to_numpy()[:, None]
    kernels = [sobolev(x, x.T), 3 * (z == z.T) - 1, 2 * (b == b.T) - 1, sobolev(x, x.T) * (3 * (z == z.T) - 1)]
    edges = np.cumsum([coef.size for coef in problem.terms.values()])
    for block, kernel in zip(np.split(problem.design, edges[:-1], axis=1), kernels, strict=True):
        np.testing.assert_allclose(block @ block.T, kernel, atol=1e-9)


def test_lemma_2_1():
    X, y, _ = simulate("bernoulli")
    tau2 = 2e-3
    lambda0 = 1e-4
    problem = with_lambdas(lc.COSSOProblem(X, y, n_basis=8), tau2=tau2)
    value = problem.solve()
    lam = tau2**2 / (4 * lambda0)
    theta = cp.Variable(3, nonneg=True)

    def form_2_6(p):
        return lambda0 * sum(cp.quad_over_lin(c, theta[k]) for k, c in enumerate(p.terms.values())) + lam * cp.sum(
            theta
        )

    assert lc.COSSOProblem(X, y, n_basis=8, penalty=form_2_6).solve(solver=cp.CLARABEL) == pytest.approx(
        value, abs=1e-7
    )
    norms = np.array([np.linalg.norm(coef.value) for coef in problem.terms.values()])
    np.testing.assert_allclose(theta.value, np.sqrt(lambda0 / lam) * norms, atol=2e-3)


def test_linear_components_give_the_lasso():
    from sklearn.linear_model import Lasso

    X, y, _ = simulate("gaussian", d=5)
    X = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    problem = with_lambdas(lc.COSSOProblem(X, y, family="gaussian", kernel=lambda s, t: 0 * s * t), tau2=0.02)
    problem.solve()
    lasso = Lasso(alpha=0.02, tol=1e-12).fit(X, y)
    assert 0 < np.count_nonzero(lasso.coef_) < 5
    np.testing.assert_allclose(predictor(problem), lasso.predict(X), atol=1e-7)


def test_sensitivity_includes_the_bend_of_the_norms():
    problem = with_lambdas(lc.COSSOProblem(*simulate("bernoulli")[:2], n_basis=12))
    y = problem.y.value
    direction = np.cos(np.arange(120))
    fits = []
    analytic = lc.sensitivity(problem) @ direction
    for step in (1e-5, -1e-5):
        problem.y.value = y + step * direction
        problem.solve(tol=1e-10)
        fits.append(predictor(problem))
    np.testing.assert_allclose(analytic, (fits[0] - fits[1]) / 2e-5, atol=1e-4)


def test_the_garrote_iteration_ends_at_a_fixed_point_of_the_papers_steps():
    X, y, _ = simulate("bernoulli", n=80)
    n = 80
    lambda0 = 1e-4
    budget = 1.5
    ones = np.ones(80)
    rows = np.array([sobolev(X[:, [j]], X[:12, j]) for j in range(3)])
    fit = fit_garrote(
        Kernels(rows, rows[:, :12]), RowLoss("logistic", ones / n, ones, 0 * y, -y / n), 0 * y, lambda0, budget
    )
    mu = 1 / (1 + np.exp(-fit.predictor))
    w = mu * (1 - mu)
    z = fit.predictor + (y - mu) / w

    def spline(theta):
        R = np.tensordot(theta, rows, 1)
        b = cp.Variable()
        c = cp.Variable(12)
        cp.Problem(
            cp.Minimize(w @ cp.square(z - b - R @ c) + n * lambda0 * cp.quad_form(c, cp.psd_wrap(R[:12])))
        ).solve(cp.CLARABEL)
        return b.value, c.value, b.value + R @ c.value

    b, c, _ = spline(np.ones(3))
    theta = cp.Variable(3, nonneg=True)
    h = n * lambda0 * (rows[:, :12] @ c) @ c
    cp.Problem(cp.Minimize(w @ cp.square(z - b - (rows @ c).T @ theta) + h @ theta), [cp.sum(theta) <= budget]).solve(
        cp.CLARABEL
    )
    assert fit.converged and fit.theta.sum() == pytest.approx(budget)
    np.testing.assert_allclose(fit.theta, theta.value, atol=1e-3)
    np.testing.assert_allclose(fit.predictor, spline(fit.theta)[2], atol=1e-3)


@pytest.mark.parametrize("algorithm", ["adaptive", "convex", "garrote"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_algorithm_and_family_finds_the_signal(family, algorithm):
    X, y, options = simulate(family, n=300)
    weights = options.pop("weights", None)
    model = lc.COSSORegressor(algorithm=algorithm, n_basis=20, **options).fit(X, y, sample_weight=weights)
    assert set(model.selected_[:2]) == {"x0", "x1"}
    assert np.average(model.predict(X), weights=weights) == pytest.approx(np.average(y, weights=weights), rel=0.05)
    if algorithm == "garrote":
        assert set(model.theta_.index[model.theta_ > 0]) == set(model.selected_)
        assert model.theta_.sum() <= model.lambdas_["M"] + 1e-9


@pytest.mark.parametrize(
    ("number", "options", "bayes"),
    [(1, {}, 0.216), (2, {}, 0.134), (2, {"rho": 0.5}, 0.149), (2, {"t": 1}, 0.142), (3, {}, 0.107), (4, {}, 0.155)],
)
def test_the_examples_have_the_papers_bayes_errors(number, options, bayes):
    p = lc.datasets.cosso_example(number, n=100_000, random_state=0, **options).probability
    assert np.minimum(p, 1 - p).mean() == pytest.approx(bayes, abs=0.003)


def test_example_4_finds_the_interaction():
    for seed in range(3):
        data = lc.datasets.cosso_example(4, n=300, random_state=seed)
        assert "x1:x2" in lc.COSSOClassifier(interactions=True).fit(data.X, data.y).selected_


def test_simulation_1_of_lbp_is_fitted_closely():
    draws = [lc.datasets.lbp_simulation(1, random_state=seed) for seed in range(10)]
    assert np.mean([kl_distance(d, lc.COSSOClassifier().fit(d.X, d.y).decision_function(d.X)) for d in draws]) <= 0.008


@pytest.mark.parametrize(
    ("name", "target", "limit"), [("bupa", "selector", 0.301), ("pima", "type", 0.248), ("wbc", "class", 0.047)]
)
def test_ten_fold_error_is_within_two_standard_errors_of_table_15(real, name, target, limit):
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    table = real(f"{name}.csv").dropna()
    folds = PredefinedSplit(np.random.default_rng(0).permutation(len(table)) % 10)
    predicted = cross_val_predict(lc.COSSOClassifier(), table.drop(columns=target), table[target], cv=folds)
    assert np.mean(predicted != table[target]) <= limit


def test_ozone(real):
    table = real("ozone.csv")
    model = lc.COSSORegressor().fit(table.drop(columns="ozone")[::2], table.ozone[::2])
    assert model.score(table.drop(columns="ozone")[1::2], table.ozone[1::2]) > 0.68


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"algorithm": "garrote"}])
def test_a_rare_level_and_a_rare_class_do_not_break_the_folds(options):
    X, f, _ = messy_table(100)
    X.loc[0, "region"] = "island"
    for events in (1, 3):
        y = f >= np.sort(f)[-events]
        probability = lc.COSSOClassifier(n_basis=10, **options).fit(X, y).predict_proba(X)[:, 1]
        assert probability.mean() == pytest.approx(events / 100, rel=0.01)


@pytest.mark.parametrize("algorithm", ["adaptive", "garrote"])
def test_a_full_basis_that_is_too_large_is_refused(algorithm):
    X, y, _ = simulate("bernoulli", n=200_000)
    with pytest.raises(ValueError, match=r"GB.*Lower n_basis"):
        lc.COSSOClassifier(n_basis=200_000, algorithm=algorithm).fit(X, y)


def test_custom_penalties_and_constraints():
    X, y, _ = simulate("gaussian")
    shape = lc.penalties.monotone("x0", increasing=False)
    assert_matches_clarabel(
        with_lambdas(lc.COSSOProblem(X, y, family="gaussian", n_basis=10, constraints=shape)), "native"
    )
    curve = lc.COSSORegressor(constraints=shape).fit(X, y).effects()["x0"].effect
    assert curve.diff().max() < 1e-3 and curve.iloc[0] > curve.iloc[-1] + 1
    with pytest.raises(ValueError, match="takes no constraints"):
        lc.COSSORegressor(algorithm="garrote", constraints=shape).fit(X, y)


def test_the_garrote_tries_every_budget_so_that_a_ragged_score_cannot_stop_it():
    data = lc.datasets.cosso_example(2, n=100, random_state=0)
    model = lc.COSSOClassifier(algorithm="garrote", n_basis=20).fit(data.X, data.y)
    scores = model.scores_.dropna(subset="M").set_index("M")["score"]
    assert scores.index.tolist() == list(range(11))
    assert model.lambdas_["M"] == scores.idxmin()


@pytest.mark.parametrize("options", [{"penalty": "cv"}, {"tie": "lbp"}, {"solver": "cv"}, {"criterion": "lbp"}])
def test_the_garrote_refuses_what_it_would_not_use(options):
    with pytest.raises(ValueError, match=f"takes no {next(iter(options))}"):
        lc.COSSORegressor(algorithm="garrote", **options).fit(*simulate("gaussian")[:2])
