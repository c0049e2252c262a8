"""Several numeric responses, in the problems and in the regressors."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.multivariate.manova import MANOVA

import lbp_cvx as lc

UNITS = np.array([1e3, 1.0, 1e-2])
REGRESSORS = {"COSSO": lc.COSSORegressor(), "LBP": lc.LBPRegressor(n_basis=8), "LPS": lc.LPSRegressor(max_order=2)}


def simulate(n=150, correlation=0.9, seed=0):
    """Column a acts on u, and b on v and w."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 4)), columns=list("abcd"))
    noise = rng.multivariate_normal(np.zeros(3), correlation + (1 - correlation) * np.eye(3), n, method="cholesky")
    return X, pd.DataFrame((np.column_stack([2 * X.a, 2 * X.b, -X.b]) + noise) * UNITS, columns=list("uvw"))


@pytest.fixture(scope="module", params=REGRESSORS)
def model(request):
    return REGRESSORS[request.param].fit(*simulate())


def test_units_and_order_of_the_responses_change_nothing(model):
    X, y = simulate()
    other = type(model)(**model.get_params()).fit(X, (y / UNITS + 5).to_numpy()[:, ::-1])
    assert other.selected_ == model.selected_ and {"a", "b"} <= set(model.get_feature_names_out())
    np.testing.assert_allclose(other.importances_, model.importances_, atol=1e-5)
    np.testing.assert_allclose(other.predict(X)[:, ::-1] - 5, model.predict(X) / UNITS, atol=1e-5)
    ours, theirs = (each.predict_interval(X)["upper"].to_numpy().reshape(-1, 3) for each in (model, other))
    np.testing.assert_allclose(theirs[:, ::-1] - 5, ours / UNITS, atol=1e-5)


def test_results_are_in_the_responses_units_and_are_saved(model, tmp_path):
    X, y = simulate()
    errors = np.mean((y - model.predict(X)) ** 2, axis=0)
    np.testing.assert_allclose(model.dispersion_, errors, rtol=0.15)
    assert model.score(X, y[["w", "u", "v"]]) == pytest.approx(np.mean(1 - errors / y.var(ddof=0)))
    summed = model.components(X).T.groupby(level="predictor").sum().T + model.intercept_
    np.testing.assert_allclose(summed, model.predict(X))
    model.save(tmp_path / "model.json")
    loaded = lc.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.predict_interval(2 * X), model.predict_interval(2 * X))
    assert "responses 'u', 'v', 'w'" in repr(loaded.summary())


def test_adjusted_lines_are_those_of_least_squares():
    X, y = simulate()
    report = lc.COSSORegressor(adjust=list(X), forms="linear").fit(X, y).report()
    for name in y:
        ols = sm.OLS(y[name], sm.add_constant(X)).fit()
        rows = report.xs(name, level="predictor").droplevel(["level", "reference"]).loc[list(X)]
        np.testing.assert_allclose(rows["estimate"], ols.params[1:], rtol=1e-5)
        np.testing.assert_allclose((rows["upper"] - rows["lower"]) / (2 * 1.96), ols.bse[1:], rtol=1e-3)


def test_a_selected_line_is_reported_with_about_the_interval_of_least_squares():
    X, y = simulate()
    report = lc.COSSORegressor().fit(X, y).report().xs("per unit", level="level").loc["b"]
    errors = [sm.OLS(y[name], sm.add_constant(X[["a", "b"]])).fit().bse["b"] for name in y]
    np.testing.assert_allclose((report["upper"] - report["lower"]) / (2 * 1.96), errors, rtol=0.05)


def test_the_report_has_the_same_rows_in_any_units():
    X, y = simulate()
    y["w"] += 20 * UNITS[2] * (X.a - 0.5) ** 2
    first, second = (lc.COSSORegressor().fit(X, each).report() for each in (y, y * [1e-9, 1, 1e9]))
    assert first.index.equals(second.index) and len(first.loc["a"]) > 3


def test_the_risk_table_has_the_mean_predictions():
    X, y = simulate()
    model = lc.LPSRegressor(max_order=1).fit(X, y)
    table = model.risk_table(X, y[["w", "u", "v"]])
    np.testing.assert_allclose(table["total"].groupby(level="predictor").sum(), y.sum())
    fitted = (table["fitted"] * table["rows"]).groupby(level="predictor").sum()
    np.testing.assert_allclose(fitted, model.predict(X).sum(axis=0))


def test_flips_are_suggested_in_any_units():
    """The flip of a cancels a pattern of the first response, but gives the second one more."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (300, 2)), columns=list("ab"))
    y = rng.normal(3 * np.column_stack([(1 - X.a) * X.b, X.a * X.b]))
    assert not any(lc.LPSRegressor().fit(X, y * units).suggest_flips() for units in ([1, 1], [1e3, 1]))
    assert lc.LPSRegressor().fit(X, rng.normal(3 * np.outer((1 - X.a) * X.b, [1, 2]))).suggest_flips() == ["a"]


def test_a_ready_shape_holds_for_each_response():
    X, y = simulate()
    model = lc.COSSORegressor(constraints=lc.penalties.monotone("b")).fit(X, y)
    steps = np.diff(model.predict(X.assign(a=0.5, b=np.linspace(0, 1, len(X)), c=0.5, d=0.5)), axis=0) / UNITS
    assert steps.min() > -1e-7 and steps[:, 1].sum() > 1


def test_held_patterns_and_markers_agree_with_statsmodels():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.integers(0, 3, (150, 4)), columns=list("abcd"))
    y = simulate()[1] + np.outer(X.a, UNITS * [2, 0, 0])
    model = lc.LPSRegressor(coding="genotype", max_order=1, extend=False).fit(X, y)
    present = model.components(X).xs("u", axis=1, level="predictor") != 0
    for name in y:
        ols = sm.OLS(y[name], sm.add_constant(1.0 * present[model.selected_])).fit()
        np.testing.assert_allclose(model.patterns_["coef"].xs(name, level="predictor"), ols.params, rtol=1e-5)
    for snp in X:
        tests = MANOVA(y / UNITS, sm.add_constant(X[[snp]])).mv_test().results["x1"]["stat"]
        assert model.markers_.loc[snp, "p_value"] == pytest.approx(tests.loc["Pillai's trace", "Pr > F"], rel=1e-3)


def test_correlated_errors_do_not_make_noise_significant():
    """Tests that took these errors for independent would count the same evidence three times."""
    tables = [simulate(100, 0.99, seed) for seed in range(12)]
    models = [lc.COSSORegressor(forms="linear").fit(X, y) for X, y in tables]
    assert all(model.p_values_[["a", "b"]].max() < 0.01 for model in models)
    assert sum(model.p_values_[["c", "d"]].min() < 0.05 for model in models) <= 2


def test_a_curve_that_follows_noisy_rows_is_not_significant():
    rng = np.random.default_rng(0)
    false = 0
    for x in rng.standard_normal((8, 300, 1)):
        y = rng.standard_normal((300, 3)) * np.exp(0.7 * x)
        false += lc.COSSORegressor().fit(x, y).p_values_["x0"] < 0.05
    assert false <= 1


def test_a_problem_is_generalised_least_squares_with_constraints_in_the_responses_units():
    X, y = simulate(60)
    weights = np.arange(60) % 3
    bounded = {"constraints": lambda p: p.coef >= 0, "penalty": lambda p: 0}
    problem = lc.LBPProblem(X, y, family="gaussian", weights=weights, terms=list(X), **bounded)
    problem.solve()
    whitening = problem.declaration.model.response.family.whitening * UNITS[:, None]
    coef, intercept = cp.Variable((4, 3), nonneg=True), cp.Variable((1, 3))
    residuals = (y.to_numpy() / UNITS - np.asarray(problem.design) @ coef - np.ones((60, 1)) @ intercept) @ whitening
    by_hand = cp.Problem(cp.Minimize(cp.sum(weights @ cp.square(residuals)) / (2 * weights.sum())))
    assert problem.value == pytest.approx(by_hand.solve(solver="CLARABEL"), rel=1e-6)
    np.testing.assert_allclose(problem.coef.value / UNITS, coef.value, atol=1e-4)
    np.testing.assert_allclose(problem.design @ problem.coef.value + problem.intercept.value, problem.predict(X))


@pytest.mark.parametrize("cls", [lc.LBPProblem, lc.COSSOProblem, lc.LPSProblem])
def test_sensitivity_is_the_derivative_of_the_predictions(cls):
    X, y = simulate(80)
    problem = cls(X, y, family="gaussian", **({"max_order": 2} if cls is lc.LPSProblem else {"n_basis": 6}))
    lc.tune(problem)
    H, before = lc.sensitivity(problem), problem.predict(X)
    step = 1e-5 * UNITS * np.random.default_rng(0).standard_normal(y.shape)
    problem.y.value = y.to_numpy() + step
    problem.solve()
    expected = H @ step
    np.testing.assert_array_equal(H @ step.ravel(), expected.ravel())
    np.testing.assert_allclose((problem.predict(X) - before) / UNITS, expected / UNITS, atol=1e-7)
    np.testing.assert_allclose(H.toarray() @ step.ravel(), expected.ravel())
    np.testing.assert_allclose(H.toarray().diagonal(), H.diagonal())


def test_bootstrap_bands_are_in_the_responses_units():
    X, y = simulate()
    model = lc.COSSORegressor().fit(X, y)
    drawn, stored = (model.effects(*data, terms="a", n_samples=30)["a"] for data in [(X, y), ()])
    widths = [(band["upper"] - band["lower"]).groupby(level="predictor").mean() for band in (drawn, stored)]
    assert (widths[0] / widths[1]).between(0.3, 3).all()
    for other in (y[["w", "u", "v"]], y / UNITS):
        with pytest.raises(ValueError, match="these give another fit"):
            model.effects(X, other, terms="a", n_samples=2)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"family": "huber"}, {}, "family='huber' takes one"),
        ({"algorithm": "garrote"}, {}, "garrote"),
        ({"criterion": "ran_gacv"}, {}, "ranGACV"),
        ({"forms": {"site": "random"}}, {}, "no random effects"),
        ({}, {"total": lambda y: y.u + y.v}, "'total' is a linear function"),
        ({}, {"one": 1.0}, "'one' is the same in every row"),
        ({}, {"name": "text"}, r"y\['name'\] must hold numbers"),
        ({}, {"v": lambda y: y.v.mask(y.index < 4)}, r"'y\[v\]' \(4\)"),
        ({}, {"v": np.nan}, r"Every value is missing \(NaN\) in 'y\[v\]'"),
        ({}, {"time": 1.0, "event": 1}, "LBPSurvival"),
    ],
)
def test_refusals(options, change, message):
    X, y = simulate(60)
    with pytest.raises(ValueError, match=message):
        lc.COSSORegressor(**options).fit(X.assign(site=np.arange(60) % 6), y.assign(**change))


def test_other_refusals(model):
    X, y = simulate(60)
    with pytest.raises(ValueError, match="no offset"):
        type(model)().fit(X, y, offset=X.a)
    with pytest.raises(ValueError, match="reference is for"):
        model.contrast({"a": 1}, {"a": 0}, reference="u")
    with pytest.raises(ValueError, match="a column for each response"):
        model.score(X, y.u)


def test_one_column_is_one_response():
    X, y = simulate(60)
    with pytest.warns(UserWarning, match="column-vector"):
        model = lc.COSSORegressor().fit(X, y[["v"]])
    np.testing.assert_array_equal(model.predict(X), lc.COSSORegressor().fit(X, y.v).predict(X), strict=True)
