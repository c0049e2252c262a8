"""Tests, contrasts, bands, dispersion, weights and groups. Data are simulated, apart from the tumours."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, stdtrit
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import GroupKFold, KFold
from statsmodels.stats.multitest import multipletests
from support import ESTIMATORS, fitted, linear_predictor, messy_table, simulate

import lbp_cvx as lc

REGRESSORS = [name for name in ESTIMATORS if name.endswith("Regressor")]
PEERS = {
    "bernoulli": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def categorical_study(family, clustered=False):
    X, _, rng = messy_table(600)
    X = X[["region", "smoker"]]
    groups = np.arange(600) // 5
    f = (0.7 * X.smoker - 0.5 * (X.region == "south")).to_numpy() + clustered * rng.normal(size=120)[groups]
    draws = {"bernoulli": rng.random(600) < expit(f), "gaussian": rng.normal(f), "poisson": rng.poisson(np.exp(f))}
    columns = np.column_stack([np.ones(600), X.region == "north", X.region == "south", X.smoker]).astype(float)
    return X, draws.get(family, rng.gamma(2.0, np.exp(f))).astype(float), columns, groups


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("family", PEERS)
@pytest.mark.parametrize("name", REGRESSORS)
def test_adjusted_levels_match_a_glm(name, family, clustered):
    X, y, columns, groups = categorical_study(family, clustered)
    model = getattr(lc, name)(family=family, adjust=list(X)).fit(X, y, groups=groups if clustered else None)
    peer = sm.GLM(y, columns, PEERS[family]).fit(tol=1e-12)
    if clustered:  # the jackknife, by one step of Fisher's scoring without each group
        rows = columns * np.sqrt(peer.family.weights(peer.mu))[:, None]
        left = [(rows[groups != k], peer.resid_pearson[groups != k]) for k in np.unique(groups)]
        half = stdtrit(119, 0.975) * np.linalg.norm([np.linalg.lstsq(*kept, rcond=None)[0] for kept in left], axis=0)
        expected = np.column_stack([peer.params, peer.params - half, peer.params + half])
    else:
        expected = np.column_stack([peer.params, peer.conf_int()])
        bounds = peer.get_prediction(columns).summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
        np.testing.assert_allclose(model.predict_interval(X), bounds, atol=2e-4)
    regions = model.contrast({"region": ["north", "south"]}, {"region": "east"})
    table = pd.concat([regions, model.contrast({"smoker": True}, {"smoker": False})])
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], expected[1:], atol=1e-4)
    assert model.deviance_explained_ == pytest.approx(1 - peer.deviance / peer.null_deviance, abs=1e-6)
    assert model.edf_.sum() == pytest.approx(3, abs=1e-6)
    if family != "gaussian":
        np.testing.assert_allclose(table.iloc[:, 4:], np.exp(expected[1:]), rtol=1e-4)
    if family in ("gaussian", "gamma"):
        assert model.dispersion_ == pytest.approx(peer.scale, rel=1e-4)


@pytest.mark.parametrize("name", REGRESSORS)
def test_sampling_weights_give_the_sandwich_at_any_scale(name):
    X, y, columns, _ = categorical_study("bernoulli")
    weights = np.random.default_rng(1).lognormal(size=600)
    peer = sm.GLM(y, columns, PEERS["bernoulli"], var_weights=weights).fit(cov_type="HC0")
    for scale in (1e-3, 1e4):
        model = getattr(lc, name)(family="bernoulli", adjust=list(X), sampling_weights=True).fit(X, y, scale * weights)
        row = model.contrast({"smoker": True}, {"smoker": False}).iloc[0]
        assert row["estimate"] == pytest.approx(peer.params[3], abs=1e-5)
        assert row["upper"] - row["lower"] == pytest.approx(np.ptp(peer.conf_int()[3]), rel=0.01)


@pytest.mark.parametrize("name", REGRESSORS)
def test_an_exposure_is_the_same_as_a_weight_and_as_an_offset(name):
    X, f, rng = messy_table()
    exposure = rng.uniform(1, 500, 300)
    counts = rng.poisson(exposure * np.exp(f / 3 - 3))
    rates = getattr(lc, name)(family="poisson").fit(X, counts / exposure, exposure)
    offset = getattr(lc, name)(family="poisson").fit(X, counts, offset=np.log(exposure))
    assert rates.selected_ == offset.selected_
    pd.testing.assert_frame_equal(rates.predict_interval(X), offset.predict_interval(X, offset=np.zeros(300)))


@pytest.mark.parametrize(("family", "shape"), [("gamma", 0.3), ("gamma", 30.0), ("negative_binomial", 2.0)])
@pytest.mark.parametrize("name", REGRESSORS)
def test_the_shape_is_estimated_unless_it_is_given(name, family, shape):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (2000, 3))
    y = rng.gamma(shape, np.exp(1 + X[:, 0]) / shape)
    y = y if family == "gamma" else rng.poisson(y)
    model = getattr(lc, name)(family=family).fit(X, y)
    assert model.shape_ == pytest.approx(shape, rel=0.15) and f"shape {model.shape_:.3g}" in str(model.summary())
    assert getattr(lc, name)(family=family, shape=1.0).fit(X, y).shape_ == 1.0


@pytest.mark.parametrize("name", REGRESSORS)
def test_overdispersion_widens_intervals(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(1000) < 0.5})
    y = rng.poisson(rng.gamma(1.0, 8.0, 1000))
    model = getattr(lc, name)(family="poisson", adjust=["a"]).fit(X, y)
    peer = sm.GLM(y, sm.add_constant(X * 1.0), PEERS["poisson"]).fit(scale="X2")
    row = model.contrast({"a": True}, {"a": False}).iloc[0]
    assert model.dispersion_ == pytest.approx(peer.scale, rel=0.01)
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * peer.bse["a"], rel=0.01)


def hard_noise(case, rng):
    X = rng.normal(size=(240, 4))
    groups = np.arange(240) % 40
    if case == "counts":
        return X, rng.poisson(rng.gamma(0.5, 10.0, 240)), {"family": "poisson"}, {}
    if case == "variance":
        return X, rng.normal(0, np.exp(X[:, 0])), {}, {}
    if case == "survey":
        return X, rng.normal(size=240), {"sampling_weights": True}, {"sample_weight": 50 * rng.lognormal(size=240)}
    return X[groups], rng.normal(2 * rng.normal(size=40)[groups]), {}, {"groups": groups}


@pytest.mark.parametrize("case", ["counts", "variance", "survey", "groups"])
def test_noise_is_significant_no_more_often_than_the_level(case):
    tables = (hard_noise(case, np.random.default_rng(seed)) for seed in range(100))
    p_values = pd.DataFrame(
        lc.COSSORegressor(**options).fit(X, y, **extra).p_values_ for X, y, options, extra in tables
    )
    least = p_values.min(axis=1)
    for level in (0.01, 0.05, 0.2):
        assert (least <= level).mean() <= level
    assert least.min() < 0.2


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor"])
def test_p_values_of_flags_are_holms_of_least_squares(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((1000, 4)) < 0.5, columns=list("abcd"))
    y = rng.normal(X @ [0.3, 0.22, 0.15, 0.0])
    peer = sm.OLS(y, sm.add_constant(X * 1.0)).fit()
    expected = multipletests(peer.pvalues[list(X)], method="holm")[1]
    p_values = getattr(lc, name)().fit(X, y).p_values_[list(X)]
    np.testing.assert_allclose(np.log(p_values), np.log(expected), rtol=0.05, atol=0.05)


def test_a_p_value_of_two_levels_is_that_of_the_likelihood_ratio():
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"exposed": np.arange(1500) < 30})
    y = rng.random(1500) < expit(np.log(6) * X.exposed - 2)
    peer = sm.Logit(y * 1.0, sm.add_constant(X * 1.0)).fit(disp=0)
    model = lc.LBPClassifier().fit(X, y)
    assert model.selected_ == ["exposed"]
    assert np.log(model.p_values_["exposed"]) == pytest.approx(np.log(peer.llr_pvalue), rel=0.2)


@pytest.mark.parametrize("name", ["LBPClassifier", "COSSOClassifier"])
@pytest.mark.parametrize("columns", [["mean area"], ["mean area", "mean texture", "mean concavity", "mean symmetry"]])
def test_large_tumours_are_not_said_to_be_safer(name, columns):
    X, benign = load_breast_cancer(return_X_y=True, as_frame=True)
    model = getattr(lc, name)().fit(X[columns], 1 - benign)
    assert (model.contrast({"mean area": [1500, 2000, 2500]}, {"mean area": 1200})["upper"] > 0).all()
    band = model.effects(terms="mean area")["mean area"]
    assert (band["upper"].loc[1210:] > 0).all() and np.ptp(band.iloc[-1]) > 3 * np.ptp(band.loc[:650].iloc[-1])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_term_that_is_zero_has_an_interval(name):
    model, X, y = fitted(name)
    row = model.contrast({"smoker": True}, {"smoker": False}).iloc[0]
    columns = np.column_stack([np.ones(300), X.age, X.region == "south", X.smoker]).astype(float)
    peer = sm.GLM(y == "yes", columns, PEERS["bernoulli"]) if name.endswith("Classifier") else sm.GLM(y, columns)
    assert row["upper"] - row["lower"] == pytest.approx(np.ptp(peer.fit().conf_int()[3]), rel=0.35)


@pytest.mark.parametrize("name", REGRESSORS)
def test_columns_that_are_not_named_are_averaged_over(name):
    X, f, rng = messy_table(600)
    X["noise"] += 2 * X.smoker
    options = {} if name.startswith("LPS") else {"interactions": [("age", "smoker"), ("age", "smoker", "noise")]}
    y = rng.normal(f + 3 * (X.age > 50) * X.smoker + (X.age - 50) * X.smoker * X.noise / 20)
    model = getattr(lc, name)(**options).fit(X, y)
    assert any(":" in term for term in model.selected_)
    for a, b in (({"age": 70}, {"age": 30}), ({"smoker": True, "age": 60}, {}), ({"noise": 1.0}, {"smoker": False})):
        expected = model.predict(X.assign(**a)).mean() - model.predict(X.assign(**b)).mean()
        assert model.contrast(a, b, debiased=False)["estimate"][0] == pytest.approx(expected, abs=1e-9)
    pairs = model.contrast(X[:5], X[5:10], debiased=False)
    np.testing.assert_allclose(pairs["estimate"], model.predict(X[:5]) - model.predict(X[5:10]), atol=1e-9)


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor"])
def test_an_interaction_has_a_band(name):
    X, f, rng = messy_table(600)
    y = rng.normal(f + (X.age - 50) * (X.smoker - 0.4) / 10)
    model = getattr(lc, name)(interactions=True).fit(X, y)
    tables = model.effects(terms=["age:smoker", "region:noise"])
    table, age, smoker = tables["age:smoker"], *map(tables["age:smoker"].index.get_level_values, ("age", "smoker"))
    at = X.iloc[[0] * len(table)].assign(age=age, smoker=smoker.astype(bool))
    np.testing.assert_allclose(table["effect"], model.components(at)["age:smoker"], atol=1e-12)
    assert (table["lower"] > 0).any() and (table["upper"] < 0).any()
    assert tables["region:noise"].eval("lower < 0 < upper").mean() > 0.7


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor"])
def test_an_adjusted_column_stays_and_may_bend(name):
    X, _, rng = messy_table(500)
    X["noise"] += (X.age - 50) ** 2 / 300
    model = getattr(lc, name)(adjust=["age", "smoker"]).fit(X, rng.normal((X.age - 50) ** 2 / 300))
    assert {"age", "smoker"} <= set(model.selected_) and model.importances_["smoker"] > 0
    assert model.p_values_[["age", "smoker"]].notna().all() and model.p_values_["noise"] > 0.05
    assert np.std(linear_predictor(model, X) - (X.age - 50) ** 2 / 300) < 0.2


def test_a_pattern_of_whole_groups_must_hold_among_groups():
    rng = np.random.default_rng(0)
    groups = np.arange(1500) % 50
    X = rng.integers(0, 2, (50, 6))[groups]
    y = rng.normal(rng.normal(size=50)[groups] + 3 * X[:, 0])
    assert len(lc.LPSRegressor().fit(X, y).selected_) > 5
    assert 1 <= len(lc.LPSRegressor().fit(X, y, groups=groups).selected_) <= 3


@pytest.mark.parametrize("cv", [GroupKFold(3), 3, KFold(3)])
def test_folds_keep_groups_whole(cv):
    X, y, _ = simulate("gaussian", n=90)
    groups = np.arange(90) % 30 if not isinstance(cv, KFold) else np.arange(90) // 3
    # A row's copies in other folds would make the least lambda look best.
    model = lc.LBPRegressor(cv=cv, grid=[1e-2, 1e-7], n_bootstrap=0).fit(X[groups], y[groups], groups=groups)
    assert model.lambdas_["s"] == 1e-2 and "90 rows in 30 groups" in str(model.summary())


def test_a_p_value_at_its_floor_prints_as_a_bound():
    assert "< 0.02" in str(fitted("LBPRegressor", statistic="largest", n_bootstrap=50)[0].summary())
    assert "&lt; 0.0001" in fitted("COSSORegressor")[0].summary()._repr_html_()


def test_the_score_test_has_no_null_norms():
    model = lc.LBPClassifier().fit(*simulate("bernoulli", n=70)[:2])
    assert model.null_norms_.empty and model.p_values_.notna().all()


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"sampling_weights": True}, {}, "fit got none"),
        ({"sampling_weights": np.ones(300)}, {}, "True or False"),
        ({}, {"groups": np.ones(300)}, "every row in one group"),
        ({}, {"groups": np.arange(10)}, "groups has shape"),
        ({}, {"groups": [None, *range(299)]}, "groups is missing in 1 rows"),
        ({"cv": GroupKFold(3), "criterion": "cv"}, {}, "Pass groups="),
        ({"adjust": ["agee"]}, {}, "adjust: Unknown column"),
        ({"adjust": ["age", "months"]}, {}, "'months' is constant or a combination"),
    ],
)
@pytest.mark.parametrize("name", REGRESSORS)
def test_senseless_designs_are_refused(name, options, arguments, message):
    X, f, _ = messy_table()
    with pytest.raises(ValueError, match=message):
        getattr(lc, name)(**options).fit(X.assign(months=12 * X.age), f, **arguments)


def test_what_cannot_hold_is_said():
    model, X, y = fitted("LBPRegressor")
    with pytest.warns(UserWarning, match="only 3 groups"):
        lc.COSSORegressor().fit(X, y, groups=X.region)
    with pytest.warns(UserWarning, match="sampling_weights=True"):
        lc.COSSORegressor(sampling_weights=False).fit(X, y, X.age)
    with pytest.raises(ValueError, match="neither groups nor"):
        lc.LBPRegressor(statistic="same").fit(X, y, groups=np.arange(300) // 2)
    for a, message in (({"agee": 1}, "a: Unknown column"), ({"region": "west"}, "not seen"), (3, "must be a dict")):
        with pytest.raises(ValueError, match=message):
            model.contrast(a, {"age": 50})
    few = np.random.default_rng(0).random((30, 4))  # too few rows for a line in each column
    within_a_step = lc.LPSRegressor().fit(few[:, :3], few[:, 3]).contrast({"x0": 0.9}, {"x0": 0.8})
    assert within_a_step[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_deviance_explained_allows_for_an_offset(family):
    X, f, rng = messy_table()
    offset = rng.uniform(1, 4, len(X))
    y = rng.poisson(np.exp(f / 3 + offset)) + 1
    model = lc.COSSORegressor(family=family, adjust=["region"]).fit(X[["region"]], y, offset=offset)
    peer = sm.GLM(y, pd.get_dummies(X["region"], dtype=float), PEERS[family], offset=offset).fit()
    null = sm.GLM(y, np.ones(len(X)), PEERS[family], offset=offset).fit()
    assert model.deviance_explained_ == pytest.approx(1 - peer.deviance / null.deviance, abs=1e-6)


@pytest.mark.parametrize("shift", [-3.0, 3.0])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_constant_offset_changes_no_p_value(family, shift):
    X, f, rng = messy_table()
    y = rng.poisson(np.exp(f / 6)) if family == "poisson" else 1.0 * (rng.random(len(X)) < expit(f / 3))
    plain, shifted = (
        lc.COSSORegressor(family=family).fit(X, y, offset=np.full(len(X), offset)).p_values_ for offset in (0.0, shift)
    )
    assert 1e-12 < plain.min() < 0.05
    np.testing.assert_allclose(np.log(shifted[plain.index]), np.log(plain), atol=0.05)


def test_among_near_copies_lbp_selects_those_that_it_fits():
    model = lc.LBPClassifier().fit(*load_breast_cancer(return_X_y=True, as_frame=True))
    assert len(model.selected_) >= 3 and (model.importances_[model.selected_] > 0).all()
