"""missing="model", on simulated data."""

import numpy as np
import pandas as pd
import pytest
from support import messy_table

import lbp_cvx as lc

MODELS = [
    lc.LBPRegressor(missing="model"),
    lc.COSSORegressor(missing="model"),
    lc.COSSORegressor(missing="model", algorithm="adaptive"),
    lc.COSSORegressor(missing="model", algorithm="garrote"),
    lc.LPSRegressor(missing="model", cuts={"age": 50}),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def holed(n=500):
    X, f, rng = messy_table(n)
    no_age, no_region = rng.random((2, n)) < 0.2
    X = X.assign(age=X.age.mask(no_age), region=X.region.mask(no_region), dose=rng.integers(0, 3, n) * 1.0)
    X.loc[:20, "dose"] = np.nan
    f = np.where(no_age, 4, (X.age > 50) * 2.0) + np.where(no_region, -3, X.region == "south")
    return X, f, rng


@every_model
def test_a_missing_value_has_its_own_effect(model, tmp_path):
    X, f, rng = holed()
    before, y = X.copy(), rng.normal(f, 0.3)
    model.fit(X, y).save(tmp_path / "model.json")
    assert model.n_dropped_ == 0 and np.std(model.predict(X) - f) < 0.3
    assert model.deviance_explained_ == pytest.approx(model.score(X, y))
    for a, b, truth in (({"age": np.nan}, {"age": 30}, 4), ({"region": None}, {"region": "east"}, -3)):
        row = lc.load(tmp_path / "model.json").contrast(a, b).iloc[0]
        assert row["estimate"] == pytest.approx(truth, abs=0.25) and 0 < row["upper"] - row["lower"] < 0.6
    pd.testing.assert_frame_equal(X, before)


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor", "LPSRegressor"])
def test_missing_values_take_part_in_interactions(name):
    X, _, rng = holed()
    f = 3.0 * X.age.isna() * X.smoker
    options = {} if name.startswith("LPS") else {"interactions": True}
    model = getattr(lc, name)(missing="model", **options).fit(X, rng.normal(f, 0.3))
    assert {"age:smoker", "age=(missing):smoker"} & set(model.selected_) and np.std(model.predict(X) - f) < 0.15


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor", "LPSRegressor"])
def test_an_adjusted_column_may_be_missing(name):
    X, f, rng = holed()
    model = getattr(lc, name)(missing="model", adjust=["age", "region"]).fit(X, rng.normal(f, 0.3))
    assert model.contrast({"age": np.nan}, {"age": 35})["estimate"][0] == pytest.approx(4, abs=0.4)


@every_model
def test_a_value_that_is_missing_only_in_prediction_takes_the_typical_one(model):
    X, f, rng = messy_table(201)
    model.fit(X, rng.normal(f))
    with pytest.warns(UserWarning, match="never was in fit.*taken as its"):
        predicted = model.predict(X.assign(age=np.nan, region=None))
    np.testing.assert_allclose(predicted, model.predict(X.assign(age=X.age.median(), region=X.region.mode()[0])))


def test_a_curve_ends_with_the_missing_value():
    X, f, rng = holed()
    tables = lc.COSSORegressor(missing="model").fit(X, rng.normal(f, 0.3)).effects()
    assert np.isnan(tables["age"].index[-1]) and tables["region"].index[-1] == "(missing)"
    assert tables["age"]["lower"].iloc[-1] > tables["age"]["upper"].iloc[:-1].max()


def test_errors_name_the_option_and_a_missing_response_is_dropped():
    X, f, _ = holed()
    with pytest.raises(ValueError, match=r"'age' .* missing='model'"):
        lc.COSSORegressor().fit(X, f)
    with pytest.warns(UserWarning, match="Dropped 2 of 500"):
        assert lc.COSSORegressor(missing="model").fit(X, np.append([np.nan] * 2, f[2:])).n_dropped_ == 2
