"""Random effects, against statsmodels, dense algebra and Clarabel. The data are simulated."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from combinations import draw, response
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import expit, ndtri

import lbp_cvx as lc
from lbp_solvers.elimination import eliminate


def study(n_levels=30, size=8, slopes=0.0, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(n_levels * size) % n_levels
    X = pd.DataFrame({"x": rng.normal(2, 1, g.size), "z": rng.normal(size=n_levels)[g], "g": g})
    f = (0.5 + slopes * rng.normal(size=n_levels)[g]) * X.x + 0.4 * X.z + rng.normal(size=n_levels)[g] - 1
    return X, f.to_numpy(), rng


def lines(key, estimator=lc.COSSORegressor, **options):
    return estimator(forms={"x": "linear", "z": "linear", key: "random"}, adjust=["x", "z"], **options)


def errors(table):
    return (table["upper"] - table["lower"]).droplevel([1, 2]) / 2 / ndtri(0.975)


@pytest.mark.parametrize("estimator", [lc.COSSORegressor, lc.LBPRegressor])
@pytest.mark.parametrize(
    ("key", "formula", "n_levels"), [("g", "1", 200), (("x", "g"), "x", 30), (("x", "g"), "x", 90)]
)
def test_estimates_variances_and_predicted_effects_are_those_of_reml(estimator, key, formula, n_levels):
    X, f, rng = study(n_levels, slopes=0.5 * (formula == "x"))
    y = rng.normal(f)
    model, peer = (
        lines(key, estimator).fit(X, y),
        smf.mixedlm("y ~ x + z", X.assign(y=y), groups="g", re_formula=formula),
    )
    peer, table = peer.fit(method="powell", ftol=1e-12), model.report()
    np.testing.assert_allclose(model.random_effects_["sd"], np.sqrt(np.diag(peer.cov_re)), rtol=5e-3)
    np.testing.assert_allclose(table["estimate"].droplevel([1, 2])[["x", "z"]], peer.fe_params[1:], atol=2e-3)
    np.testing.assert_allclose(errors(table)[["x", "z"]], peer.bse_fe[1:], rtol=0.06)  # Student's t widens ours
    assert model.dispersion_ == pytest.approx(peer.scale, rel=2e-3)
    ours = [band["effect"] for band in model.effects(terms=list(model.random_effects_.index)).values()]
    np.testing.assert_allclose(np.column_stack(ours), pd.DataFrame(peer.random_effects).T, atol=1e-2)


def test_crossed_and_nested_effects_and_their_intervals_solve_hendersons_equations():
    X, f, rng = study(20, 9)
    X = X.assign(item=rng.integers(0, 7, len(X)), part=rng.choice(list("abc"), len(X)))
    cells = X.groupby(["part", "g"]).ngroup()
    y = rng.normal(f + rng.normal(size=7)[X.item] + rng.normal(size=60)[cells], 0.5)
    forms = {"x": "linear", "z": "linear", "item": "random", ("part", "g"): "random"}
    model = lc.COSSORegressor(forms=forms, adjust=["x", "z", "part"]).fit(X, y)
    parts = {"g": X.g, "item": X.item, "part:g": cells}
    fixed = np.column_stack([pd.get_dummies(X.part), X.x, X.z])
    design = np.hstack([fixed, *map(pd.get_dummies, parts.values())]).astype(float)
    ridges = [np.full(labels.nunique(), model.random_effects_["sd"][name] ** -2) for name, labels in parts.items()]
    covariance = np.linalg.inv(design.T @ design / model.dispersion_ + np.diag(np.concatenate([np.zeros(5), *ridges])))
    np.testing.assert_allclose(model.predict(X), design @ covariance @ design.T @ y / model.dispersion_, atol=2e-3)
    band, exact = model.predict_interval(X), np.sqrt(np.sum(design @ covariance * design, axis=1))
    np.testing.assert_allclose((band["upper"] - band["lower"]) / 3.92, exact, rtol=0.05)


def test_a_yes_no_variance_maximises_laplaces_approximation():
    X, f, rng = study(40, 6)
    y = 1.0 * (rng.random(f.size) < expit(f))
    design = np.column_stack([np.ones(y.size), X.x, X.z, np.eye(40)[X.g]])

    def deviance(spread):
        ridge, coef = np.append(np.zeros(3), np.full(40, spread**-2)), np.zeros(43)
        for _ in range(20):
            mean = expit(design @ coef)
            hessian = design.T * (mean * (1 - mean)) @ design + np.diag(ridge)
            coef -= np.linalg.solve(hessian, design.T @ (mean - y) + ridge * coef)
        loss = np.sum(np.logaddexp(0, design @ coef) - y * (design @ coef))
        return 2 * loss + ridge @ coef**2 + np.linalg.slogdet(hessian)[1] + 80 * np.log(spread)

    best = minimize_scalar(deviance, bounds=(0.1, 3), method="bounded").x
    assert lines("g", lc.COSSOClassifier).fit(X, y).random_effects_["sd"]["g"] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("outcome", ["gaussian", "poisson", "quantile", "multinomial", "cox"])
def test_clarabel_finds_the_same_fit_and_an_unseen_level_gets_the_average(outcome, tmp_path):
    X, f, rng = study(12, 8)
    y = response(outcome, f, rng, None)
    special = {"multinomial": lc.COSSOClassifier, "cox": lc.COSSOSurvival}
    model = special[outcome]() if outcome in special else lc.COSSORegressor(family=outcome)
    problem = model.set_params(forms={"g": "random"}).fit(X, y).problem(X, y)
    fast = problem.predict(X)
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(problem.predict(X), fast, atol=3e-3)
    if outcome not in special:
        np.testing.assert_allclose(model.predict(X), fast, atol=1e-4)
    assert model.components(X)["g"].to_numpy().any() and not model.components(X.assign(g=99))["g"].to_numpy().any()
    model.save(tmp_path / "model.json")
    pd.testing.assert_frame_equal(lc.load(tmp_path / "model.json").effects()["g"], model.effects()["g"])


def test_columns_that_are_constant_within_levels_are_tested_against_the_levels():
    found = []
    for seed in range(8):
        X, f, rng = study(25, 20, seed=seed)
        y = rng.normal(f - 0.4 * X.z)
        models = lc.COSSORegressor(forms={"g": "random"}).fit(X, y), lc.COSSORegressor().fit(X[["x", "z"]], y)
        found.append([model.p_values_["z"] < 0.05 for model in models])
    assert np.sum(found, axis=0)[0] <= 1 and np.sum(found, axis=0)[1] >= 6


@pytest.mark.parametrize("nested", [False, True])
def test_elimination_is_a_cholesky_factor(nested):
    rng = np.random.default_rng(0)
    first = rng.integers(0, 300, 900)
    second = first // 2 if nested else rng.integers(0, 150, 900)
    Z = np.hstack([np.kron(np.eye(300)[first], np.ones(2)) * rng.normal(size=(900, 600)), np.eye(150)[second]])
    whole = np.eye(750) + Z.T @ Z
    factor, inverse = eliminate(sparse.csr_array(whole), [(600, 2), (150, 1)]), np.linalg.inv(whole)
    np.testing.assert_allclose(factor.colour(factor.whiten(np.eye(750))), inverse, atol=1e-12)
    np.testing.assert_allclose(factor.squares(sparse.csr_array(Z)), np.sum(Z @ inverse * Z, axis=1))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forms": "random"}, "columns that label the groups"),
        ({"forms": {"x": "random"}}, "'x' has 240 random effects"),
        ({"forms": {"g": "random"}, "adjust": ["g"]}, "'g' has random effects"),
        ({"forms": {"g": "random"}, "interactions": [("x", "g")]}, "slope"),
        ({"forms": {("x", "z", "g"): "random"}}, "a pair"),
        ({"forms": {"g": "random"}, "algorithm": "garrote"}, "no random effects"),
        ({"forms": {"g": "random"}, "family": lambda y, f: cp.abs(y - f)}, "smooth loss"),
        ({"forms": {"g": "mixed"}}, "Unknown form"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    X, f, _ = study()
    with pytest.raises(ValueError, match=message):
        lc.COSSORegressor(**options).fit(X, f)


def test_repeats_of_an_event_time_are_copies_also_beside_random_effects():
    """Taken for observations of their own, they made the fit interpolate, with a standard deviation of 25."""
    model = draw(388).fit()  # Cox with whole weights; the true effect of a is 0.8 on average, and no site has any
    assert model.random_effects_["sd"].max() < 0.5
    assert model.importances_["a"] == pytest.approx(0.8, abs=0.2) and model.p_values_["a"] < 1e-6
