"""What LPS reports holds: no pattern from noise, estimates after the search, and cut columns. All is simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lbp_cvx as lc

NOISES = {
    "skewed": lambda rng, x: rng.lognormal(size=x.size),
    "unequal": lambda rng, x: rng.normal(0, 1 + 3 * x),
    "zeros": lambda rng, x: rng.lognormal(size=x.size) * (rng.random(x.size) < 0.1),
}


def factors(seed, n=400, p=12, share=0.25):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(1 * (rng.random((n, p)) < share)).add_prefix("x"), rng


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("options", [{}, {"constraints": lambda p: p.coef >= 0}])
def test_noise_gives_no_pattern_and_hides_none(noise, options):
    model, false = lc.LPSRegressor(**options), 0
    for X, rng in map(factors, range(8)):
        y = NOISES[noise](rng, X.x0.to_numpy())
        false += bool(model.fit(X, y).selected_)
    assert false <= 1 and model.fit(X, y + 3 * y.std() * X.x1 * X.x2).selected_ == ["x1:x2"]


def test_a_pattern_that_marks_a_few_groups_is_not_found():
    false = 0
    for X, rng in (factors(seed, 30) for seed in range(8)):
        groups = np.arange(30).repeat(10)
        y = rng.normal(rng.normal(size=30)[groups])
        false += bool(lc.LPSRegressor().fit(X.iloc[groups].to_numpy(), y, groups=groups).selected_)
    assert false == 0


def just_found():
    """A response whose pair has a t of 4.5, a little past its hurdle."""
    X, rng = factors(0, share=0.5)
    columns = sm.add_constant((X.x0 * X.x1).to_numpy(float))
    noise = sm.OLS(rng.normal(size=400), columns).fit()
    y = noise.resid + 4.5 * noise.bse[1] * columns[:, 1]
    return X, y, sm.OLS(y, columns).fit()


def test_every_result_allows_for_the_search_also_when_saved(tmp_path):
    X, y, plain = just_found()
    lc.LPSRegressor().fit(X, y).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    row, contrast = model.patterns_.loc["x0:x1"], model.contrast({"x0": 1, "x1": 1}, {"x0": 0, "x1": 0}).iloc[0]
    assert 0 < row["lower"] < plain.conf_int()[1, 0] / 2 and plain.pvalues[1] < row["p_value"] < 0.05
    assert plain.params[1] / 2 <= row["coef"] < 0.95 * plain.params[1]
    np.testing.assert_allclose(contrast[:3], row[["coef", "lower", "upper"]].astype(float), atol=2e-3)
    assert np.ptp(model.predict(X)) == pytest.approx(row["coef"]) and model.predict(X).mean() == pytest.approx(y.mean())


def test_the_papers_procedure_keeps_the_regressions_coefficients():
    X, y, plain = just_found()
    model = lc.LPSRegressor(extend=False).fit(X[["x0", "x1"]], y)
    np.testing.assert_allclose(model.patterns_["coef"], plain.params, atol=1e-9)
    assert model.patterns_["lower"].iloc[1] < plain.conf_int()[1, 0] and "regression's own" in str(model.summary())


def test_a_product_of_cuts_that_stands_for_curves_is_flagged():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(rng.normal(size=(3000, 1)), size=(3000, 2)), columns=["a", "b"])
    X = X.assign(c=rng.normal(size=3000), d=rng.normal(size=3000))
    y = rng.normal(np.logaddexp(0, 2 * X.a) + np.logaddexp(0, 2 * X.b) + 2.0 * (X.c > 0) * (X.d > 0))
    model = lc.LPSRegressor(cuts=dict.fromkeys(X, 0), max_order=2).fit(X, y)
    assert model.patterns_["smooth"][["a>0:b>0", "c>0:d>0"]].tolist() == [True, False]
    assert "with no interaction: a>0:b>0" in str(model.summary())


def test_a_clear_change_of_a_tied_quantile_is_not_shrunk():
    X, _ = factors(0, share=0.35)
    y = 1 + 4.0 * X.x0 * X.x1
    np.testing.assert_allclose(lc.LPSRegressor(family="quantile").fit(X, y).predict(X), y, atol=0.01)


def test_false_alarms_among_triples_do_not_hide_the_known_pair_of_loci(real):
    plants = real("arabidopsis.csv.gz").dropna(subset="X3.Butenyl")
    model = lc.LPSRegressor(coding="genotype").fit(plants.filter(regex=r"^c\d"), plants["X3.Butenyl"])
    assert {factor.split("_")[0] for factor in model.selected_[0].split(":")} == {"c4", "c5"}
