"""Skewed, tied and spiky columns; shapes over the whole range; and tuning on hard responses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ESTIMATORS

import lbp_cvx as lc
from lbp_cvx.data.table import Column
from lbp_cvx.terms.axes import fit_axis

SMOOTH = [lc.LBPRegressor, lc.COSSORegressor]
COLUMNS = {
    "lognormal": lambda rng, n: rng.lognormal(0, 1.5, n),
    "pareto": lambda rng, n: rng.pareto(1.2, n),
    "left tail": lambda rng, n: 100 - rng.lognormal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "spike": lambda rng, n: np.r_[rng.exponential(5, 8), np.zeros(n - 8)],
    "inner spike": lambda rng, n: np.r_[rng.normal(0, 5, 12), np.zeros(n - 12)],
    "two strays": lambda rng, n: np.r_[1.0, 2.0, np.zeros(n - 2)],
    "few values": lambda rng, n: np.r_[0, 1, 50, rng.choice([0, 1, 50], n - 3, p=[0.9, 0.08, 0.02])],
    "ties": lambda rng, n: rng.negative_binomial(0.4, 0.1, n),
    "two clumps": lambda rng, n: rng.random(n) + 1000 * (rng.random(n) < 0.1),
    "huge tail": lambda rng, n: np.exp(rng.standard_cauchy(n).clip(-30, 30)),
}


def quick(cls, **options):
    return cls(**{"n_bootstrap": 0} | options if cls is lc.LBPRegressor else options)


@settings(max_examples=200)
@given(st.sampled_from(list(COLUMNS)), st.sampled_from(["robust", "rank"]), st.integers(13, 500), st.integers(0, 999))
def test_the_map_rises_from_0_to_1_and_has_an_inverse(kind, scaling, n, seed):
    x = np.sort(COLUMNS[kind](np.random.default_rng(seed), n)).astype(float)
    axis = fit_axis(Column("x"), x, np.ones(n), scaling)
    unit = axis.unit(x)
    if axis.kind != "constant":
        assert (unit[0], unit[-1]) == (0, 1) and (np.diff(unit) >= 0).all()
        np.testing.assert_allclose(axis.unit(axis.at(unit)), unit, atol=1e-6)


@settings(max_examples=60)
@given(st.sampled_from(SMOOTH), st.sampled_from(list(COLUMNS)), st.sampled_from(["robust", "rank"]), st.integers(0, 99))
def test_a_straight_line_fits_as_well_as_least_squares_nearly(cls, kind, scaling, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[COLUMNS[kind](rng, 400), rng.random(400)]
    truth = 3 * X[:, 0] / X[:, 0].std()
    fit = quick(cls, scaling=scaling).fit(X, truth + 0.5 * rng.normal(size=400)).predict(X)
    assert np.sqrt(np.mean((fit - truth) ** 2)) < 0.2
    assert np.abs(fit - truth).max() < 0.1 * np.ptp(truth) + 0.5


@pytest.mark.parametrize("cls", SMOOTH)
@pytest.mark.parametrize("effect", [np.log, lambda x: x], ids=["log", "line"])
@pytest.mark.parametrize("typo", [False, True])
def test_a_skewed_column_with_a_mistyped_value(cls, effect, typo):
    rng = np.random.default_rng(3)
    x = rng.lognormal(size=1200)
    y = effect(x) + 0.7 * rng.normal(size=1200)
    model = quick(cls).fit(np.r_[9999 if typo else x[0], x[1:]][:, None], y)
    at = np.array([0.2, 0.5, 1, 3, 8])
    np.testing.assert_allclose(model.predict(at[:, None]), effect(at), atol=0.2, rtol=0.05)


def test_the_garrote_has_the_line_too():
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=(800, 1))
    model = lc.COSSORegressor(algorithm="garrote").fit(x, x[:, 0] + rng.normal(size=800))
    np.testing.assert_allclose(model.predict([[6], [15]]), [6, 15], rtol=0.1)


@pytest.mark.parametrize("cls", SMOOTH)
def test_a_bent_map_is_saved(cls, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(300, 2))
    model = quick(cls, interactions=True).fit(X, X[:, 0] + np.log(X[:, 1]) + 0.3 * rng.normal(size=300))
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(lc.load(tmp_path / "model.json").predict(2 * X), model.predict(2 * X))


@pytest.mark.parametrize("cls", SMOOTH)
@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("shape", ["monotone", "convex"])
def test_a_shape_holds_over_the_whole_range(cls, skewed, shape):
    rng = np.random.default_rng(5)
    u = rng.random(300)
    x = np.exp(5 * u) if skewed else u
    y = 4 * u**2 + np.sin(5 * np.pi * u) + 0.3 * rng.normal(size=300)
    model = quick(cls, constraints=getattr(lc.penalties, shape)("x0")).fit(x[:, None], y)
    at = np.linspace(x.min(), x.max(), 7001)
    curve = model.predict(at[:, None])
    rising, tolerance = (curve, 1e-6) if shape == "monotone" else (np.diff(curve), 1e-3)
    assert np.ptp(curve) > 2
    assert (np.maximum.accumulate(rising) - rising).max() <= tolerance * np.abs(rising).max()


@pytest.mark.parametrize("cls", SMOOTH)
def test_a_sharp_peak_in_counts_keeps_its_height(cls):
    x = np.linspace(0, 30, 250)
    mean = 0.05 + 250 * np.exp(-(((x - 11) / 0.6) ** 2) / 2)
    model = cls(family="poisson").fit(x[:, None], np.random.default_rng(4).poisson(mean))
    assert np.abs(model.predict(x[:, None]) - mean).max() < 40


def test_the_search_crosses_the_plateau_between_a_strong_term_and_a_weak_one():
    rng = np.random.default_rng(0)
    X = rng.random((600, 3))
    y = 40 * X[:, 0] + 0.4 * np.sin(2 * np.pi * X[:, 1]) + 0.5 * rng.normal(size=600)
    assert lc.COSSORegressor(algorithm="adaptive").fit(X, y).selected_[:2] == ["x0", "x1"]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_fits_digits_and_shows_in_a_notebook(name):
    from sklearn.datasets import load_digits

    X, digit = load_digits(return_X_y=True)
    X, y = pd.DataFrame(X[:500, :32]).add_prefix("pixel"), digit[:500] == 0
    model = getattr(lc, name)()
    assert name in model._repr_html_()
    assert model.fit(X, y).score(X, y) > (0.95 if name.endswith("Classifier") else 0.4)
    assert name in model._repr_mimebundle_()["text/html"]
