"""Intervals for a new response, against the distributions that simulated the data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lbp_cvx as lc

SAVED = Path(__file__).parents[1] / "saved"
N_ROWS = 4000
RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.uniform(-1, 1, N_ROWS), "site": RNG.choice(["quiet", "noisy"], N_ROWS)})
SPREAD = np.where(X.site == "noisy", 3.0, 1.0)
SKEWED = stats.lognorm(0.8, loc=2 * X.dose, scale=SPREAD)
Y = SKEWED.rvs(random_state=RNG)


def interval(model, rows=X, level=0.95, **options):
    return model.predict_interval(rows, level, kind="response", **options)


def assert_tails_hold(table, truth):
    for tail in (truth.cdf(table["lower"]), truth.sf(table["upper"])):
        np.testing.assert_allclose(pd.Series(tail).groupby(X.site).mean(), 0.025, atol=0.0125)


@pytest.mark.parametrize("family", ["gaussian", "quantile"])
def test_each_tail_holds_under_skewed_noise_whose_spread_varies(family):
    assert_tails_hold(interval(lc.COSSORegressor(family=family).fit(X, Y)), SKEWED)


def test_several_responses_have_their_own_units_and_are_saved(tmp_path):
    normal = stats.norm(1000 * X.dose, 500)
    model = lc.LPSRegressor(adjust=list(X)).fit(X, pd.DataFrame({"u": Y, "v": normal.rvs(random_state=1)}))
    table = interval(model)
    assert_tails_hold(table.xs("u", level="predictor"), SKEWED)
    assert_tails_hold(table.xs("v", level="predictor"), normal)
    model.save(tmp_path / "model.json")
    pd.testing.assert_frame_equal(interval(lc.load(tmp_path / "model.json")), table)


def test_rates_need_exposures_and_hold_the_level_in_whole_counts():
    exposure = np.random.default_rng(1).uniform(0.5, 20, N_ROWS)
    truth = stats.poisson(exposure * np.exp(X.dose))
    model = lc.LBPRegressor(family="poisson").fit(X, truth.rvs(random_state=1) / exposure, exposure)
    lower, upper = (exposure * interval(model, sample_weight=exposure)[name] for name in ("lower", "upper"))
    np.testing.assert_allclose(upper, upper.round(), atol=1e-9)
    assert 0.95 < np.mean(truth.cdf(upper + 0.5) - truth.cdf(lower - 0.5)) < 0.975
    with pytest.raises(ValueError, match="fitted with exposures"):
        interval(model)


def test_the_tail_that_zeros_leave_unused_goes_to_the_upper_bound():
    rng = np.random.default_rng(1)
    y = (rng.random(N_ROWS) < 0.5) * rng.exponential(size=N_ROWS)
    table = interval(lc.COSSORegressor(family="tweedie").fit(X, y), level=0.8)
    assert not table["lower"].any()
    np.testing.assert_allclose(table["upper"], np.log(0.5 / 0.2), rtol=0.1)


def test_a_new_random_level_adds_its_variance_and_none_of_the_skew():
    rng = np.random.default_rng(1)
    rows = X.assign(person=np.arange(N_ROWS) // 8)
    y = 5 * rng.normal(size=500)[rows.person] + rng.exponential(size=N_ROWS)
    model = lc.COSSORegressor(forms={"person": "random"}).fit(rows, y)
    seen, new = interval(model, rows[:2].assign(person=[0, -1])).to_numpy()
    assert seen[2] - seen[1] < 5
    np.testing.assert_allclose(new[1:], np.quantile(y, [0.025, 0.975]), rtol=0.12)


@pytest.mark.parametrize(
    ("estimator", "y", "options", "message"),
    [
        (lc.COSSOClassifier, Y > 2, {}, "class has no interval"),
        (lc.LPSSurvival, {"time": Y + 3, "event": np.arange(N_ROWS) % 3}, {}, "predict_incidence"),
        (lc.COSSORegressor, Y, {"debiased": True}, "Leave out debiased"),
        (lc.COSSORegressor, Y, {"sample_weight": 2}, "this model has neither"),
    ],
)
def test_what_has_no_interval_says_why(estimator, y, options, message):
    model = estimator().fit(X[:100], pd.DataFrame(y)[:100].squeeze())
    with pytest.raises(ValueError, match=message):
        interval(model, **options)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_an_earlier_format_asks_to_be_fitted_again(version):
    model = lc.load(SAVED / version / "COSSORegressor.json")
    with pytest.raises(ValueError, match="formats 1 to 3"):
        interval(model, pd.read_csv(SAVED / version / "rows.csv"))
    with pytest.warns(UserWarning, match="no counts"):
        assert "rows" not in model.report()
    assert ("no joint tests" in str(model.summary())) == (model.adjust is not None)


@pytest.mark.parametrize("multiplies", [True, False])
def test_a_positive_response_has_positive_bounds_that_hold_in_each_subgroup(multiplies, tmp_path):
    scale = np.exp(0.6 * X.dose) * SPREAD
    truth = stats.lognorm(0.9, scale=scale) if multiplies else stats.uniform(scale, 5)
    lc.COSSORegressor().fit(X, truth.rvs(random_state=1)).save(tmp_path / "model.json")
    table = interval(lc.load(tmp_path / "model.json"))
    assert (table["lower"] > 0).all()
    holds = pd.Series(truth.cdf(table["upper"]) - truth.cdf(table["lower"]))
    np.testing.assert_allclose(holds.groupby([X.site, X.dose > 0]).mean(), 0.95, atol=0.03)


def test_doubt_about_a_noisy_positive_mean_does_not_raise_the_lower_bound():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (600, 6))
    truth = stats.lognorm(1.4, scale=np.exp(np.sin(2.5 * rows[:, 0])))
    table = interval(lc.COSSORegressor().fit(rows, truth.rvs(random_state=rng)), rows)
    assert truth.cdf(table["lower"]).mean() == pytest.approx(0.025, abs=0.02)
