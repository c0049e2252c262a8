"""Copies of rows count once while smoothness is chosen. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lbp_cvx as lc


def study(family, n, rng):
    X = rng.random((n, 4))
    f = np.sin(6 * X[:, 0]) + 1.5 * X[:, 1] - 0.75
    time = rng.exponential(np.exp(-f))
    end = rng.exponential(3, n)
    responses = {
        "cox": pd.DataFrame({"time": np.minimum(time, end), "event": time < end}),
        "bernoulli": pd.Series(1.0 * (rng.random(n) < expit(f))),
        "gaussian": pd.Series(rng.normal(f)),
    }
    return X, responses[family], f


def estimator(method, family):
    return getattr(lc, method + "Survival")() if family == "cox" else getattr(lc, method + "Regressor")(family=family)


@pytest.mark.parametrize("family", ["cox", "bernoulli", "gaussian"])
@pytest.mark.parametrize("method", ["COSSO", "LBP"])
def test_a_bootstrap_sample_is_fitted_about_as_well_as_its_distinct_rows(method, family):
    rng = np.random.default_rng(0)
    X, y, f = study(family, 300, rng)
    drawn = rng.integers(300, size=300)
    fits = [estimator(method, family).fit(X[rows], y.iloc[rows]) for rows in (np.unique(drawn), drawn)]
    distinct, resampled = (np.std(model.components(X).sum(axis=1) - f) for model in fits)
    assert resampled < 1.5 * distinct and fits[1].edf_.sum() < fits[0].edf_.sum() + 4


def test_tripling_every_row_leaves_the_curves_and_narrows_the_intervals():
    X, y, _ = study("gaussian", 200, np.random.default_rng(1))
    once, thrice = (
        lc.COSSORegressor(adjust=[1], forms={1: "linear"}).fit(X, y, np.full(200, weight)) for weight in (1, 3)
    )
    np.testing.assert_allclose(thrice.predict(X), once.predict(X), atol=0.02)
    wide, narrow = (np.ptp(model.contrast({1: 0.9}, {1: 0.1})[["lower", "upper"]].values) for model in (once, thrice))
    assert narrow / wide == pytest.approx(3**-0.5, rel=0.1)


@pytest.mark.parametrize("declared", [False, True])
def test_replicates_that_differ_count_in_full(declared):
    """Counts of events and of others at 40 ages show a wave that 80 single rows could not."""
    age = np.linspace(0, 1, 40)
    chance = expit(0.3 * np.sin(9 * age))
    events = np.random.default_rng(0).binomial(2000, chance)
    X = np.tile(age, 2)[:, None]
    y = np.repeat([1, 0], 40)
    counts = np.append(events, 2000 - events)
    model = lc.COSSORegressor(family="bernoulli").fit(X, y, counts)
    if declared:
        model = model.problem(X, y, counts)
        lc.tune(model)
    assert np.abs(model.predict(age[:, None]) - chance).max() < 0.025


def test_copies_are_found_whatever_their_sampling_weights():
    rng = np.random.default_rng(0)
    X, y, f = study("gaussian", 300, rng)
    drawn = rng.integers(300, size=300)
    plain = lc.COSSORegressor().fit(X[drawn], y.iloc[drawn])
    weighted = lc.COSSORegressor().fit(X[drawn], y.iloc[drawn], rng.uniform(0.5, 2, 300))
    assert weighted.edf_.sum() < plain.edf_.sum() + 4
    assert np.std(weighted.predict(X) - f) < 1.5 * np.std(plain.predict(X) - f)
