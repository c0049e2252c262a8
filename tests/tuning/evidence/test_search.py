"""COSSO's default: weights from the evidence. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import multivariate_normal
from support import FAMILIES, fitted, linear_predictor, messy_table, simulate

import lbp_cvx as lc
from lbp_solvers.methods.evidence import best_theta, reweigh


def log_evidence(columns, y, variances):
    return multivariate_normal(cov=np.eye(y.size) + columns * variances @ columns.T).logpdf(y)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.0, 2.0))
def test_the_best_theta_beats_a_fine_grid_of_the_marginal_likelihood(seed, size):
    rng = np.random.default_rng(seed)
    columns = np.linalg.qr(rng.normal(size=(12, 4)))[0] * rng.uniform(0.3, 5, 4)
    y = columns @ rng.normal(0, size, 4) + rng.normal(size=12)
    theta, gain = best_theta((columns**2).sum(axis=0), (y @ columns) ** 2)
    gains = [log_evidence(columns, y, t) - log_evidence(columns, y, 0.0) for t in [theta, *np.geomspace(1e-3, 1e3, 60)]]
    assert gain == pytest.approx(gains[0], abs=1e-9) and gain >= max(gains) - 0.01


def test_reweighing_reaches_a_maximum_of_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(60, 12)) + 0.5 * rng.normal(size=(60, 1))
    y = columns[:, :8] @ rng.normal(size=8) + rng.normal(size=60)
    groups = list(np.arange(12).reshape(3, 4))
    thetas = np.zeros(3)
    for _ in range(3):
        weighing = reweigh(
            columns.T @ columns, y @ columns, groups, thetas, lambda *_: 2.0, lambda *_: np.ones(3), np.ones(3)
        )
        thetas = weighing.thetas
    variances = np.repeat(thetas, 4)
    assert thetas[:2].all() and not thetas[2]
    for change in np.array([[2, 1, 1], [0.5, 1, 1], [1, 2, 1], [1, 0.5, 1]]):
        assert log_evidence(columns, y, variances) > log_evidence(columns, y, variances * np.repeat(change, 4))
    mean = variances * (columns.T @ np.linalg.solve(np.eye(60) + columns * variances @ columns.T, y))
    np.testing.assert_allclose(weighing.mean, mean, atol=1e-4)


def test_a_line_is_a_line_and_a_step_is_a_step():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"line": rng.lognormal(size=800), "step": rng.random(800), "wave": rng.random(800)})
    X["noise"] = rng.random(800)
    model = lc.COSSORegressor().fit(X, rng.normal(X.line + 2 * (X.step > 0.3) + np.sin(6 * X.wave), 0.3))
    assert dict(model.summary()["form"]) == {"line": "linear", "step": "step", "wave": "smooth", "noise": "zero"}
    line, step = (model.effects()[term]["effect"] for term in ("line", "step"))
    np.testing.assert_allclose(np.diff(line) / np.diff(line.index), (line.iloc[-1] - line.iloc[0]) / np.ptp(line.index))
    assert np.ptp(step[:0.295]) < 1e-12 and np.ptp(step[0.305:]) < 1e-12 and np.ptp(step) == pytest.approx(2, abs=0.1)
    assert not model.components(X)["noise"].any()


@pytest.mark.parametrize("constraints", [None, lc.penalties.monotone("x0")], ids=["free", "monotone"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_the_optimum_that_clarabel_finds(family, constraints):
    X, y, options = simulate(family, n=150)
    weights = options.pop("weights", None)
    ours, theirs = (
        lc.COSSORegressor(constraints=constraints, solver=solver, **options).fit(X, y, weights)
        for solver in (None, "CLARABEL")
    )
    assert {"x1"} <= set(ours.selected_) and ours.scores_["status"].tolist() == ["optimal"]
    np.testing.assert_allclose(linear_predictor(ours, X), linear_predictor(theirs, X), atol=1e-3)


@pytest.mark.parametrize("shape", ["monotone", "convex"])
def test_a_shape_holds_between_any_two_values(shape):
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.lognormal(size=500), rng.random(500)])
    y = rng.normal(X[:, 0] + 3 * (X[:, 0] > 1) + np.sin(5 * X[:, 0]), 0.3)
    constraints = [getattr(lc.penalties, shape)(term) for term in ("x0", "x1")]
    model = lc.COSSORegressor(constraints=constraints).fit(X, y)
    grid = np.linspace(X[:, 0].min(), X[:, 0].max(), 20_000)
    curve = model.predict(np.column_stack([grid, 0 * grid]))
    assert np.diff(curve, 1 + (shape == "convex")).min() > -1e-7 and model.score(X, y) > 0.7


def pairs_table(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, d))).add_prefix("x")
    return X.assign(a=rng.choice(list("pqr"), n), b=rng.random(n) < 0.5), rng


@pytest.mark.parametrize(
    ("term", "truth", "interactions"),
    [
        ("x3:x17", lambda X: 2 * X.x3 * X.x17, True),
        ("x3:x17", lambda X: np.cos(np.pi * X.x3) * np.sin(np.pi * X.x17), True),
        ("x5:a", lambda X: 2 * X.x5 * ((X.a == "q") - 1 / 3), True),
        ("a:b", lambda X: 2 * (X.b - 0.5) * ((X.a == "q") - 1 / 3), True),
        ("x1:x2:x4", lambda X: 4 * X.x1 * X.x2 * X.x4, 3),
        ("x1:x2:x4:b", lambda X: 8 * X.x1 * X.x2 * X.x4 * (X.b - 0.5), [("x1", "x2", "x4", "b"), ("x0", "a")]),
    ],
)
def test_an_interaction_without_main_effects_is_found(term, truth, interactions):
    X, rng = pairs_table(1200, 20)
    model = lc.COSSORegressor(interactions=interactions).fit(X, rng.normal(truth(X)))
    assert model.selected_[0] == term and model.p_values_[term] < 1e-4 and (model.p_values_ < 0.01).sum() == 1
    assert np.std(model.predict(X) - truth(X)) < 0.25


def test_a_long_table_gives_what_its_counts_give():
    X, rng = pairs_table(600, 2)
    y = rng.random((40, 600)) < expit(np.sin(3 * X.x0) + 2 * X.x0 * X.x1 + X.b).to_numpy()
    long = lc.COSSOClassifier(interactions=True).fit(pd.concat([X] * 40), y.ravel())
    short = lc.COSSORegressor(family="binomial", interactions=True).fit(X, y.mean(axis=0), np.full(600, 40))
    assert set(long.selected_[:3]) == set(short.selected_[:3]) == {"x0", "x0:x1", "b"}
    assert np.abs(long.predict_proba(X)[:, 1] - short.predict(X)).max() < 0.02
    a, b = (model.contrast({"b": True}, {"b": False}).eval("upper - lower")[0] for model in (long, short))
    assert a == pytest.approx(b, rel=0.1)


def test_a_wide_table():
    rng = np.random.default_rng(0)
    X = rng.random((200, 400))
    model = lc.COSSORegressor().fit(X, rng.normal(3 * X[:, 0] + np.sin(6 * X[:, 1]) + 2 * (X[:, 2] > 0.5)))
    assert set(model.selected_[:3]) == {"x0", "x1", "x2"} and len(model.selected_) <= 6
    absent = model.contrast({"x399": 0.9}, {"x399": 0.1}, debiased=False).iloc[0]
    assert absent["lower"] < absent["estimate"] == 0 < absent["upper"]


@pytest.mark.parametrize("n", [30, 300])
def test_separation_keeps_its_term(n):
    X = np.random.default_rng(0).normal(size=(n, 3))
    model = lc.COSSOClassifier().fit(X, X[:, 0] > 0)
    assert model.selected_[0] == "x0" and model.score(X, X[:, 0] > 0) == 1 and model.p_values_["x0"] < 1e-3


@pytest.mark.parametrize("options", [{"grid": [0.01]}, {"criterion": "gacv"}, {"penalty": lc.penalties.group}])
def test_a_search_is_left_to_the_adaptive_algorithm(options):
    auto, X, _ = fitted("COSSORegressor", **options)
    adaptive = fitted("COSSORegressor", algorithm="adaptive", **options)[0]
    np.testing.assert_array_equal(auto.predict(X), adaptive.predict(X))
    if "penalty" not in options:
        with pytest.raises(ValueError, match=f"takes no {next(iter(options))}"):
            fitted("COSSORegressor", algorithm="evidence", **options)


def test_units_and_order_change_nothing():
    X, f, rng = messy_table()
    y = rng.normal(f + np.sin(2 * X.noise))
    model = lc.COSSORegressor(interactions=True).fit(X, y)
    other = X.assign(age=1e6 * X.age + 3e7).iloc[::-1, ::-1]
    again = lc.COSSORegressor(interactions=True).fit(other, 1e-5 * y[::-1])
    np.testing.assert_allclose(1e5 * again.predict(other)[::-1], model.predict(X), atol=1e-4)


def test_repeated_rows_are_not_taken_for_a_response_without_noise():
    rng = np.random.default_rng(0)
    X = rng.random((150, 6))
    new = rng.random((500, 6))
    y = rng.normal(4 * X[:, 0])
    rows = np.repeat(np.arange(150), rng.choice([1, 1, 5], 150))
    assert np.std(lc.COSSORegressor().fit(X[rows], y[rows]).predict(new) - 4 * new[:, 0]) < 1
