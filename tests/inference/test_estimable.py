"""Columns that groups, strata or adjusted columns stand for. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from outcome_support import survival
from scipy.special import expit

import lbp_cvx as lc

METHODS = ["LBP", "COSSO", "LPS"]
ONE = {"x": 1}
ZERO = {"x": 0}


def half_width(contrast):
    return (contrast.upper - contrast.lower).item() / 2


@pytest.mark.parametrize("method", METHODS)
def test_a_centre_that_is_adjusted_for_and_grouped_by_leaves_the_clustered_error(method):
    rng = np.random.default_rng(3)
    centre = np.repeat(np.arange(40), 15)
    x = rng.integers(0, 2, 600)
    y = rng.normal(size=40)[centre] + 0.5 * x + rng.normal(size=600)
    X = pd.DataFrame({"x": x, "centre": pd.Categorical(centre)})
    model = getattr(lc, method + "Regressor")(adjust=["centre"]).fit(X, y, groups=centre)
    within, y_within = (v - (np.bincount(centre, v) / 15)[centre] for v in (x, y))
    slope = within @ y_within / (within @ within)
    error = np.linalg.norm(np.bincount(centre, within * (y_within - slope * within))) / (within @ within)
    assert "x" in " ".join(model.selected_)
    assert half_width(model.contrast(ONE, ZERO)) == pytest.approx(1.96 * error, rel=0.15)


def matched_pairs():
    rng = np.random.default_rng(5)
    pair = np.repeat(np.arange(150), 2)
    x = rng.integers(0, 2, 300)
    first = rng.random(150) < expit(1.3 * (x[::2] - x[1::2]))
    y = pd.DataFrame({"time": 1.0, "event": np.column_stack([first, ~first]).ravel(), "strata": pair})
    return pd.DataFrame({"x": x, "age": rng.uniform(20, 60, 150)[pair]}), y


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("adjust", [["x"], ["x", "age"]])
def test_a_matching_variable_has_no_effect_to_give_and_spoils_no_other(method, adjust, tmp_path):
    X, y = matched_pairs()
    difference = X.x[y.event].to_numpy() - X.x[~y.event].to_numpy()
    up, down = (difference == 1).sum(), (difference == -1).sum()  # the discordant pairs tell all
    with pytest.warns(UserWarning, match="'age' cannot be estimated"):
        model = getattr(lc, method + "Survival")(adjust=adjust).fit(X, y)
    model.save(tmp_path / "model.json")
    for estimator in (model, lc.load(tmp_path / "model.json")):
        assert estimator.contrast(ONE, ZERO).estimate.item() == pytest.approx(np.log(up / down), rel=1e-3)
        assert half_width(estimator.contrast(ONE, ZERO)) == pytest.approx(1.96 * np.sqrt(1 / up + 1 / down), rel=0.05)
        assert estimator.contrast({"age": 50}, {"age": 30})[["estimate", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["Classifier", "Survival"])
def test_an_adjusted_level_without_events_is_named(method, kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(0, 2, 200), "ward": rng.choice(list("abc"), 200)})
    y = survival(rng, X.x.to_numpy())
    y["event"] &= X.ward != "c"
    with pytest.warns(UserWarning, match="'ward' has a level"):
        getattr(lc, method + kind)(adjust=["ward"]).fit(X, y if kind == "Survival" else y.event)


@pytest.mark.parametrize("method", METHODS)
def test_confounders_that_are_missing_together_share_one_mark(method):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(0, 2, 300), "u": rng.normal(size=300), "v": rng.normal(size=300)})
    y = X.x + X.u - X.v + rng.normal(size=300)
    gone = rng.random(300) < 0.2
    X.loc[gone, ["u", "v"]] = np.nan
    model = getattr(lc, method + "Regressor")(adjust=["x", "u", "v"], missing="model").fit(X, y)
    expected = np.linalg.lstsq(np.column_stack([X.fillna(0), gone, np.ones(300)]), y)[0][0]
    assert model.contrast(ONE, ZERO).estimate.item() == pytest.approx(expected, abs=0.02)


def test_an_empty_combination_of_endpoints_is_named_in_the_table_and_in_a_part():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.integers(0, 2, 200)})
    left = rng.random(200) < 0.5
    y = pd.DataFrame({"left": left, "right": left | (rng.random(200) < 0.5)})
    with pytest.warns(UserWarning, match=r"No row of y has the combination \(1, 0\) of the endpoints 'left', 'right'"):
        lc.COSSOClassifier().fit(X, y)
    y.loc[np.flatnonzero(left)[0], "right"] = False
    for seed in range(3):
        with pytest.warns(UserWarning, match="In one part of the rows.*'left', 'right'"):
            model = lc.LPSClassifier(holdout=0.4, random_state=seed).fit(X, y)
        assert model.patterns_["std_error"].max() < 2  # that of half a row is the root of 2


def test_a_strong_gene_is_found_among_hundreds_with_a_small_class():
    found = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = np.arange(64) < 9
        X = rng.normal(size=(64, 600))
        X[:, 0] += 3.5 * y
        found += lc.COSSOClassifier().fit(X, y).p_values_.iloc[0] < 0.05
    assert found >= 5
