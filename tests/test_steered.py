"""Fits that a constraint, or the lack of rows, must hold back. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import lbp_cvx as lc


def rising(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
    return X, 2 * X.a + 2 * X.b + rng.normal(0, 0.5, n)


@pytest.mark.parametrize("name", ["LBPRegressor", "COSSORegressor"])
def test_a_term_that_a_constraint_removes_is_not_significant(name):
    X, y = rising()
    model = getattr(lc, name)(constraints=lc.penalties.monotone("a", increasing=False)).fit(X, y)
    assert model.p_values_["a"] > 0.5 and model.p_values_["b"] < 1e-6 and model.selected_ == ["b"]


def test_a_coefficient_that_a_constraint_holds_has_no_test():
    X, y = rising()
    model = lc.LPSRegressor(max_order=1, constraints=lambda p: [p.coef <= 0.3]).fit(X.round(), y)
    assert model.patterns_.loc[model.selected_, "p_value"].isna().all() and len(model.selected_) == 2


@pytest.mark.parametrize("criterion", [None, "cv"])
def test_a_surface_stays_bounded_where_there_are_no_rows(criterion):
    rng = np.random.default_rng(2)
    places = rng.random((12, 2))
    town = rng.integers(0, 12, 900)
    X = pd.DataFrame(places[town] + rng.normal(0, 0.02, (900, 2)), columns=["east", "north"])
    y = rng.normal(size=12)[town] + np.sin(90 * X.east) * np.sin(70 * X.north) + rng.normal(0, 0.1, 900)
    model = lc.LBPRegressor(interactions=True, criterion=criterion).fit(X, y)
    grid = pd.DataFrame({name: rng.permutation(X[name]) for name in X})
    assert np.ptp(model.predict(grid)) < 4 * np.ptp(y)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_response_does_not_choose_among_tied_patterns(unit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((40, 6)) < 0.7, columns=list("abcdef"))
    y = 5 + 2.0 * (X.a & X.b) + X.c + rng.normal(0, 0.5, 40)
    one, other = (lc.LPSRegressor().fit(X, k * y) for k in (1.0, unit))
    pd.testing.assert_series_equal(other.step1_ / unit, one.step1_, rtol=1e-3)
    assert other.selected_ == one.selected_
