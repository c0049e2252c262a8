"""Ordered classes, and the other links for two classes, against statsmodels. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import assert_matches_clarabel, with_lambdas

import lbp_cvx as lc

GRADES = ["low", "mid", "high", "top"]


def graded(n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.integers(0, 2, n), "b": rng.integers(0, 2, n), "z": rng.random(n)})
    codes = np.searchsorted([-0.5, 0.6, 1.8], rng.logistic(1.2 * X.a - 0.9 * X.b))
    return X, pd.Series(pd.Categorical.from_codes(codes, GRADES, ordered=True))


def assert_same_effects(model, peer):
    for name in "ab":
        row = model.contrast({name: 1}, {name: 0}).iloc[0]
        assert row.estimate == pytest.approx(peer.params[name], rel=1e-4)
        assert (row.upper - row.lower) / 2 == pytest.approx(1.959964 * peer.bse[name], rel=1e-3)


@pytest.mark.parametrize("method", ["LBP", "COSSO", "LPS"])
def test_unpenalised_proportional_odds_are_statsmodels(method, tmp_path):
    X, y = graded()
    X, peer = X[["a", "b"]], OrderedModel(y, X[["a", "b"]] * 1.0, distr="logit").fit(method="newton", disp=False)
    getattr(lc, method + "Classifier")(family="ordinal", adjust=["a", "b"]).fit(X, y).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    assert_same_effects(model, peer)
    chances = pd.DataFrame(model.predict_proba(X), columns=model.classes_)[GRADES]
    np.testing.assert_allclose(chances, peer.predict(), atol=1e-5)
    assert list(model.thresholds_.index) == GRADES[:3] and "'low' < 'mid' < 'high'" in str(model.summary())
    assert (model.predict(X) == chances.idxmax(axis=1)).all()


@pytest.mark.parametrize("method", ["LBP", "COSSO", "LPS"])
@pytest.mark.parametrize(
    ("family", "link"), [("probit", sm.families.links.Probit), ("cloglog", sm.families.links.CLogLog)]
)
def test_unpenalised_links_are_statsmodels(method, family, link):
    X, y = graded()
    X = X[["a", "b"]]
    y = y > "low"
    peer = sm.GLM(1.0 * y, sm.add_constant(X * 1.0), sm.families.Binomial(link())).fit(tol=1e-12)
    model = getattr(lc, method + "Classifier")(family=family, adjust=["a", "b"]).fit(X, y)
    assert_same_effects(model, peer)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], peer.predict(), atol=1e-5)
    assert (model.predict(X) == (peer.predict() > 0.5)).all()


def test_the_ordinal_problem_agrees_with_clarabel_also_for_another_response():
    X, y = graded(120)
    problem = with_lambdas(lc.LBPProblem(X, y, family="ordinal", n_basis=6, weights=1 + np.arange(120) % 2))
    assert_matches_clarabel(problem, "native", tol=1e-6)
    problem.y.value = problem.y.value[::-1].copy()
    assert_matches_clarabel(problem, "native", tol=1e-6)


@pytest.mark.parametrize("family", ["probit", "cloglog", "ordinal"])
@pytest.mark.parametrize(
    "model",
    [lc.LBPClassifier(n_basis=8, criterion="cv"), lc.LBPClassifier(n_basis=8, statistic="largest", n_bootstrap=19)],
)
def test_folds_and_the_bootstrap_find_the_terms(family, model):
    X, y = graded()
    assert set(model.set_params(family=family).fit(X, y if family == "ordinal" else y > "low").selected_) == {"a", "b"}


def test_classes_without_an_order_or_too_many_are_refused():
    X, y = graded()
    with pytest.raises(ValueError, match="needs the order of the classes"):
        lc.COSSOClassifier(family="ordinal").fit(X, y.astype(str))
    with pytest.raises(ValueError, match="for two classes, but y has 4"):
        lc.COSSOClassifier(family="probit").fit(X, y)
