"""LPS's intervals where a continuous column acts smoothly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import lbp_cvx as lc


def cohort(n=2000):
    """Age makes exposure more likely."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(60, 10, n), "other": rng.normal(size=n)})
    z = (X["age"] - 60) / 10
    return X.assign(exposed=rng.binomial(1, expit(z))), z, rng


def test_an_exposure_is_adjusted_for_the_slope_that_a_cut_leaves(tmp_path):
    X, z, rng = cohort()
    y = rng.normal(z)
    lc.LPSRegressor(adjust=["exposed"], max_order=1).fit(X, y).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    (pattern,) = model.selected_
    expected = sm.OLS(y, sm.add_constant(X.assign(cut=1.0 * X.eval(pattern)))).fit()
    found = model.contrast({"exposed": 1}, {"exposed": 0}).iloc[0]
    assert model.patterns_.loc["exposed", "lower"] > 0 > found["lower"]
    assert found["estimate"] == pytest.approx(expected.params["exposed"], abs=0.1 * expected.bse["exposed"])
    assert found["upper"] - found["lower"] == pytest.approx(3.92 * expected.bse["exposed"], rel=0.02)
    assert model.report()["estimate"].xs(pattern).item() == pytest.approx(model.patterns_.loc[pattern, "coef"])
    assert "slopes and bends" in str(model.summary())


def test_a_bend_is_not_taken_for_effect_modification():
    X, z, rng = cohort()
    model = lc.LPSRegressor(adjust=[("age", "exposed")]).fit(X, rng.normal(z + z**2 / 2))
    assert model.patterns_.loc["age:exposed", "p_value"] < 1e-9 and model.p_values_["age:exposed"] > 0.05
    coef = model.patterns_["coef"]
    mean_slope = coef["age"] + coef["age:exposed"] * X["exposed"].mean()
    assert model.report()["estimate"].xs("age").item() == pytest.approx(mean_slope, rel=0.01)


def test_the_band_of_a_risk_holds_the_truth_within_a_step():
    X, z, rng = cohort()
    model = lc.LPSClassifier().fit(X, rng.random(len(X)) < expit(z))
    rows = pd.DataFrame({"age": [40, 55, 65, 80], "other": 0.0, "exposed": 0})
    band = model.predict_interval(rows, level=0.99, debiased=True)
    truth = expit((rows["age"] - 60) / 10)
    assert (band["lower"] < truth).all() and (truth < band["upper"]).all() and (band["upper"] < truth + 0.2).all()
