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


def ridge(p):
    return p.lam("ridge") * cp.sum_squares(p.coef) / 2


def with_levels(n=240):
    """The commonest level is not the first by name."""
    X, y = rising(n)
    X["level"] = np.resize(list("abcccdd"), n)
    X["noise"] = np.random.default_rng(1).random(n)
    return X, y + (X["level"] == "a")


def l1_by_other_names(p):
    return sum(p.lam(f"my {kind}") * cp.sum(cp.abs(coef)) for kind, coef in p.kinds.items())


def norms_by_hand(p):
    return sum((p.lam("tau2") + p.lam(name)) * cp.norm(coef) for name, coef in p.blocks.items())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"constraints": none}) for name in ("LBP", "COSSO", "LPS") for none in ([], (), lambda p: [])),
        *((name, {"constraints": lambda p: [p.coef <= 1e8]}) for name in ("LBP", "COSSO")),
        *((name, {"penalty": penalty}) for name in ("LBP", "LPS") for penalty in (lc.penalties.l1, l1_by_other_names)),
        *(("COSSO", {"penalty": penalty}) for penalty in (lc.penalties.block_norms, norms_by_hand)),
    ],
)
def test_an_option_that_changes_nothing_changes_no_result(name, options):
    X, y = with_levels()
    plain, spelled = (getattr(lc, f"{name}Regressor")(**given).fit(X, y) for given in ({}, options))
    np.testing.assert_allclose(spelled.predict(X), plain.predict(X), atol=1e-3)
    assert spelled.selected_ == plain.selected_
    if name != "LPS":
        np.testing.assert_allclose(spelled.p_values_.sort_index(), plain.p_values_.sort_index(), rtol=1e-3, atol=1e-9)


def test_the_tests_do_not_depend_on_the_penalty_or_on_its_lambdas():
    X, y = with_levels()
    options = [{}, {"penalty": lc.penalties.group}, {"penalty": ridge}, {"grid": [1e-3]}]
    first, *others = (lc.COSSORegressor(**given).fit(X, y).p_values_.sort_index() for given in options)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-6)


def test_a_constraint_by_position_keeps_the_order_of_the_names():
    X, y = with_levels()
    model = lc.LBPRegressor(constraints=lambda p: [p.terms["level"] == np.array([0.1, 0.2, 0.3])]).fit(X, y)
    effects = model.predict(pd.DataFrame({"a": 0.5, "b": 0.5, "level": list("abcd"), "noise": 0.5}))
    assert np.all(np.diff(effects) > 0)
