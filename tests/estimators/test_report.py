"""Debiased estimates, the report, and bands, against statsmodels and simulation. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import lbp_cvx as lc


@pytest.mark.parametrize("estimator", [lc.COSSORegressor, lc.LBPRegressor])
@pytest.mark.parametrize("n_confounders", [20, 70])
def test_weak_confounders_do_not_bias_a_debiased_effect(estimator, n_confounders):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, n_confounders))).add_prefix("x")
    total = X.sum(axis=1)
    X["t"] = 1.0 * (rng.random(400) < expit(1.5 * total / total.std()))
    y = rng.normal(0.5 * X.t + total / 20)
    model = estimator(adjust=["t"], n_basis=8).fit(X, y)
    peer = sm.OLS(y, sm.add_constant(X)).fit()
    plain, loose = (model.contrast({"t": 1}, {"t": 0}, debiased=debiased).iloc[0] for debiased in (False, True))
    assert abs(loose["estimate"] - peer.params["t"]) < 0.35 * peer.bse["t"] < abs(plain["estimate"] - peer.params["t"])
    assert loose["upper"] - loose["lower"] == pytest.approx(3.92 * peer.bse["t"], rel=0.2)
    assert model.contrast({"t": 1}, {"t": 0}, 1 - loose["p_value"], debiased=True)["lower"].item() == pytest.approx(
        0, abs=1e-6
    )


def test_the_report_of_adjusted_lines_and_levels_is_a_logistic_regression():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(50, 10, 500), "city": rng.choice(["A", "B", "C"], 500)})
    y = rng.random(500) < expit(X.age / 20 - 3 + (X.city == "C"))
    table = lc.COSSOClassifier(forms="linear", adjust=["age", "city"]).fit(X, y).report().sort_index()
    peer = sm.Logit(y, sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))).fit(disp=0)
    assert table.index.tolist() == [("age", "per unit", ""), ("city", "B", "A"), ("city", "C", "A")]
    np.testing.assert_allclose(table[["odds_ratio_lower", "odds_ratio_upper"]], np.exp(peer.conf_int()[1:]), rtol=1e-4)
    np.testing.assert_allclose(table["p_value"], peer.pvalues[1:], rtol=1e-2)


def test_a_simultaneous_band_of_independent_levels_has_sidaks_width():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"c": np.arange(2000) % 40}, dtype="category")
    model = lc.COSSORegressor(adjust=["c"]).fit(X, rng.normal(size=2000))
    whole = model.effects(simultaneous=True)["c"]
    each = model.effects(level=0.9 ** (1 / 40))["c"]
    np.testing.assert_allclose(whole["upper"] - whole["lower"], each["upper"] - each["lower"], rtol=0.02)


@pytest.mark.parametrize("estimator", [lc.COSSOSurvival, lc.LBPSurvival])
def test_survival_bands_are_those_of_tsiatis(estimator, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400)})
    strata = np.arange(400) % 2
    time = rng.exponential(np.exp(-X.x))
    event = rng.random(400) < 0.7
    model = estimator(forms="linear", adjust=["x"]).fit(X, {"time": time, "event": event, "strata": strata})
    model.save(tmp_path / "model.json")
    band = lc.load(tmp_path / "model.json").predict_survival_interval(pd.DataFrame({"x": [1.5]}), [0, 0.5], strata=1)
    peer = sm.PHReg(time, X, event, strata=strata).fit()
    at_risk = (time >= time[event & (strata == 1) & (time <= 0.5), None]) & (strata == 1)
    sums, weighted = (at_risk @ (np.exp(peer.params * (X.x - 1.5)) * factor) for factor in (1, X.x - 1.5))
    hazard = np.sum(1 / sums)
    error = np.sqrt(np.sum(sums**-2) + (np.sum(weighted / sums**2) * peer.bse[0]) ** 2) / hazard
    np.testing.assert_allclose(
        band, [[1, 1, 1], np.exp(-hazard * np.exp(error * np.array([0, 1.96, -1.96])))], rtol=5e-3
    )


def test_groups_do_not_flatten_an_effect_that_is_constant_within_them():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        groups = np.arange(240) % 30
        X = rng.lognormal(0, 0.8, (30, 3))[groups]
        y = rng.normal(1.4 * np.log(X[:, 0]) + rng.normal(0, 0.5, 30)[groups], 0.5)
        model = lc.COSSORegressor().fit(X, y, groups=groups)
        ratios.append(model.contrast({"x0": 2}, {"x0": 0.5})["estimate"].item() / (1.4 * np.log(4)))
    assert min(ratios) > 0.6 and 0.9 < np.mean(ratios) < 1.3


def test_an_effect_is_found_among_counts_that_a_few_rows_dominate():
    found = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 3))
        y = rng.poisson(rng.gamma(1.0, np.exp(1 + 1.6 * X[:, 0] + 0.35 * X[:, 1])))
        found.append(lc.COSSORegressor(family="poisson").fit(X, y).p_values_[["x1", "x2"]] < 0.05)
    assert np.sum(found, axis=0).tolist() == [6, 0]
