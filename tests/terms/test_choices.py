"""Forms, bounds and adjusted interactions. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lbp_cvx as lc

MODELS = [lc.COSSORegressor, lc.LBPRegressor, lambda **options: lc.COSSORegressor(algorithm="adaptive", **options)]


def jagged():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.lognormal(size=500), "b": rng.random(500), "c": rng.choice(list("pqr"), 500)})
    return X, rng.normal(np.sin(3 * np.log(X.a)) + X.a / 4 + 2 * (X.b > 0.5) + (X.c == "q") * X.b, 0.3)


@pytest.mark.parametrize("make", MODELS)
def test_a_linear_term_is_straight_beyond_the_data_too(make):
    X, y = jagged()
    model = make(forms="linear", interactions=[("a", "b")]).fit(X, y)
    steps = np.diff(model.predict(pd.DataFrame({"a": 1.0, "b": [-2, 0, 2, 4], "c": "p"})))
    assert steps[0] > 1 and np.ptp(steps) < 1e-9 and model.summary()["form"]["b"] == "linear"


def test_a_smooth_term_has_no_step():
    X, y = jagged()
    forms = [lc.COSSORegressor(forms=asked).fit(X, y).summary()["form"]["b"] for asked in (None, {"b": "smooth"})]
    assert "step" in forms[0] and forms[1] == "smooth"


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("bound", [1, 2, 3, 6])
def test_a_size_by_column_bounds_the_degrees_of_freedom(make, bound):
    model = make(n_basis={"a": bound}).fit(*jagged())
    assert bound / 2 < model.edf_["a"] <= bound + 1e-6 and model.edf_["b"] > 1


@pytest.mark.parametrize("make", MODELS)
def test_an_adjusted_interaction_is_that_of_least_squares(make):
    X, y = jagged()
    model, peer = (
        make(forms="linear", adjust=["a", ("b", "c")]).fit(X, y),
        smf.ols("y ~ a + b * c", X.assign(y=y)).fit(),
    )
    np.testing.assert_allclose(model.predict(X), peer.fittedvalues, atol=1e-6)
    assert model.p_values_.notna().all() and set(model.selected_) == {"a", "b", "c", "b:c"}
    np.testing.assert_allclose(model.report().loc["b:c", "estimate"], peer.params.filter(like="b:c"), atol=1e-6)


def test_an_empty_cell_of_an_adjusted_interaction_has_no_estimate():
    X, y = jagged()
    X = X.assign(d=(X.b > 0.5) & (X.c != "r"))
    with pytest.warns(UserWarning, match="'c:d' cannot be estimated"):
        model = lc.COSSORegressor(adjust=[("c", "d")]).fit(X, y)
    table = model.contrast({"c": ["p", "r"], "d": True}, {"c": ["p", "r"], "d": False})
    assert table["estimate"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "options", [{"forms": {"c": "linear"}}, {"n_basis": {"c": 2}}, {"forms": {("a", "b"): "smooth"}}]
)
def test_only_continuous_terms_have_a_form_or_a_size(options):
    with pytest.raises(ValueError, match="neither a continuous column"):
        lc.COSSORegressor(**options).fit(*jagged())
