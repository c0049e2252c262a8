"""Tests and intervals under a user's penalty or constraints. All data are simulated."""

import cvxpy as cp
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


def test_a_ridge_has_the_bayesian_interval_of_its_own_prior():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, 30))
    y, lam = A @ rng.normal(0, 0.2, 30) + rng.normal(size=80), 0.3
    model = lc.LBPRegressor(terms=["all"] * 30, penalty=ridge, grid=[lam]).fit(A, y)
    centred = A - A.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + 80 * lam * np.eye(30))
    residuals = y - y.mean() - centred @ inverse @ centred.T @ y
    variance = residuals @ residuals / (79 - np.trace(inverse @ centred.T @ centred))
    contrast = model.contrast({0: 1}, {0: 0}).iloc[0]
    assert contrast.estimate == pytest.approx((inverse @ centred.T @ y)[0], rel=1e-5)
    assert (contrast.upper - contrast.lower) / 2 == pytest.approx(1.96 * np.sqrt(variance * inverse[0, 0]), rel=0.08)


def ridge(p):
    return p.lam("ridge") * cp.sum_squares(p.coef) / 2


def test_two_penalties_give_two_sets_of_tests():
    X, y = rising()
    X["c"] = X.a + np.random.default_rng(1).normal(0, 0.1, len(X))
    one, other = (lc.LBPRegressor(penalty=own, n_basis=10).fit(X, y).p_values_ for own in (lc.penalties.group, ridge))
    assert max(one["b"], other["b"]) < 1e-6 and not np.isclose(np.log(one["a"]), np.log(other["a"]), rtol=0.05)


def test_a_penalty_that_leaves_too_much_freedom_has_no_tests_and_says_so():
    X, y = rising(30)
    with pytest.warns(UserWarning, match="no tests or intervals: its penalty leaves"):
        model = lc.LBPRegressor(penalty=ridge, grid=[1e-14], n_basis=15).fit(X, y)
    assert model.p_values_.isna().all() and set(model.selected_) == {"a", "b"}
    with pytest.raises(ValueError, match="no stored covariance"):
        model.contrast({"a": 1}, {"a": 0})
