"""Survival, several classes, several endpoints, quantiles and Huber's loss, through the estimators."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from outcome_support import OUTCOMES, draw_cells, outcome, simulate_outcome, survival
from scipy.stats import binom
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lbp_cvx as lc

METHODS = ["LBP", "COSSO", "LPS"]


def estimator(method, family, **options):
    options |= {"n_basis": 10} if method == "LBP" else {}
    if family in ("quantile", "huber"):
        return getattr(lc, f"{method}Regressor")(family=family, **options)
    return getattr(lc, method + ("Survival" if family == "cox" else "Classifier"))(**options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", OUTCOMES)
def test_planted_terms_are_found_and_a_saved_model_answers_alike(method, family, tmp_path):
    X, y = simulate_outcome(family, 500, d=4, signal=1.3)
    if method == "LPS":
        X = X > 0.5
        y = outcome(family, np.random.default_rng(1), 2.0 * X.x0.to_numpy() - 1, 2.5 * (X.x1 & X.x2).to_numpy())
    model = estimator(method, family).fit(X, y)
    found = model.selected_ if method != "COSSO" else model.p_values_.index[model.p_values_ <= 0.05]
    assert set(found) == ({"x0", "x1:x2"} if method == "LPS" else {"x0", "x1"})
    model.save(tmp_path / "model.json")
    loaded = lc.load(tmp_path / "model.json")
    assert repr(loaded.summary()) == repr(model.summary()) and loaded.score(X, y) == model.score(X, y)
    bounds = loaded.predict_interval(X)
    pd.testing.assert_frame_equal(bounds, model.predict_interval(X))
    pd.testing.assert_frame_equal(loaded.components(X), model.components(X))
    assert (bounds.lower <= bounds["mean"]).all() and (bounds["mean"] <= bounds.upper).all()
    axes = lc.plot.patterns(loaded) if method == "LPS" else lc.plot.effects(loaded, X)[0]
    assert len(axes.lines) > 1
    plt.close("all")


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_tests_hold_their_level_on_noise(family):
    runs = [estimator("COSSO", family).fit(*simulate_outcome(family, 150, seed=s, signal=0)) for s in range(30)]
    smallest = np.array([model.p_values_.min() for model in runs])
    assert (smallest <= 0.05).sum() <= binom.ppf(0.99, 30, 0.05) and (smallest <= 0.2).sum() <= binom.ppf(0.99, 30, 0.2)


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_bootstrap_and_cross_validation_take_each_family(family):
    X, y = simulate_outcome(family, 200, signal=1.5)
    model = estimator("LBP", family, statistic="largest", n_bootstrap=59, criterion="cv", cv=3, tie=["pi", "s"])
    assert set(model.fit(X, y).selected_) == {"x0", "x1"}


@pytest.mark.parametrize(
    ("method", "family"), [("COSSO", "cox"), ("LPS", "cox"), ("COSSO", "quantile"), ("LBP", "huber")]
)
def test_weights_are_repeats(method, family):
    X, y = simulate_outcome(family, 150, **({"ties": True} if family == "cox" else {}))
    weights = np.arange(150) % 3
    rows = np.repeat(np.arange(150), weights)
    weighted = estimator(method, family).fit(X, y, weights)
    repeated = estimator(method, family).fit(X.iloc[rows], y.take(rows))
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-4)


# Survival


def factors(n=300, seed=0, **options):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"treated": rng.random(n) < 0.5, "site": rng.choice(["a", "b", "c"], n)})
    return X, survival(rng, 0.8 * X.treated.to_numpy() - 0.5 * (X.site == "c").to_numpy(), **options)


@pytest.mark.parametrize("method", METHODS)
def test_adjusted_hazard_ratios_are_statsmodels(method):
    X, y = factors(ties=True, strata=2)
    dummies = pd.get_dummies(X, drop_first=True).astype(float)
    peer = sm.PHReg(y.time, dummies, y.event, strata=y.strata.to_numpy(str), ties="efron").fit()
    model = estimator(method, "cox", adjust=list(X)).fit(X, y)
    ratio = model.contrast({"treated": True}, {"treated": False}).filter(like="hazard_ratio").iloc[0]
    np.testing.assert_allclose(ratio, np.exp([peer.params[0], *peer.conf_int()[0]]), rtol=1e-5)


def test_survival_curves_are_breslows_in_each_stratum():
    X, y = factors(entry=True, strata=2)
    offset = np.linspace(-1, 1, 300)
    times = np.array([0.0, 0.3, y.time[y.event].iloc[0], 50.0])
    model = lc.COSSOSurvival().fit(X, y, offset=offset)
    risk = np.exp(model.predict(X, offset))
    jumps = [
        row.event / risk[(y.strata == row.strata) & (y.entry < row.time) & (y.time >= row.time)].sum()
        for row in y.itertuples()
    ]
    counted = (y.strata.to_numpy()[:, None, None] == y.strata.to_numpy()) & (y.time.to_numpy() <= times[:, None])
    curves = model.predict_survival(X, times, strata=y.strata, offset=offset)
    np.testing.assert_allclose(curves, np.exp(-risk[:, None] * (counted @ jumps)), rtol=1e-9)
    assert model.intercept_ == 0 and model.predict(X, 0 * offset).mean() == pytest.approx(0, abs=1e-12)
    (line,) = lc.plot.survival(model, X[:1], strata=y.strata[0], offset=offset[:1]).lines
    assert line.get_ydata()[-1] == pytest.approx(curves[0, -1])
    plt.close("all")
    for strata, message in [(None, "Pass strata="), ("z", "Unknown stratum 'z'"), (["a"], "one label a row")]:
        with pytest.raises(ValueError, match=message):
            model.predict_survival(X, times, strata=strata, offset=offset)


def test_an_adjusted_column_far_from_zero_does_not_overflow_the_curves():
    X, y = simulate_outcome("cox", 200)
    near, far = (
        lc.LPSSurvival(adjust="x1").fit(X + shift, y).predict_survival(X + shift, [0.5]) for shift in (0, [0, 2000, 0])
    )
    np.testing.assert_allclose(near, far, atol=1e-6)


def test_concordance_counts_the_pairs_at_risk():
    X, y = factors(ties=True, entry=True, strata=2)
    model = lc.COSSOSurvival().fit(X, y)
    weights = 1 + np.arange(300) % 3
    f = model.predict(X)
    (strata, time, event, entry) = (y[name].to_numpy() for name in y)
    outlives = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weights * event, weights) * (outlives & (entry < time[:, None]) & (strata == strata[:, None]))
    assert model.score(X, y, weights) == pytest.approx((pairs * (1 + np.sign(f[:, None] - f)) / 2).sum() / pairs.sum())


def test_the_check_of_proportional_hazards_is_the_score_test_of_a_term_that_grows_with_time():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"crossing": rng.random(300) < 0.5, "steady": rng.random(300) < 0.5})
    time = rng.exponential(np.exp(-1.0 * X.steady))
    time = np.where(X.crossing, 2 * np.sqrt(time), time)  # a hazard ratio that rises with time
    model = lc.LPSSurvival(adjust=list(X)).fit(X, pd.DataFrame({"time": time, "event": True}))
    x = model.components(X).to_numpy()
    risk = np.exp(model.predict(X))
    score = 0
    information = 0
    for rank, row in enumerate(np.argsort(time)):
        shares = risk * (time >= time[row])
        wide = np.hstack([x, rank * x])
        score += wide[row] - np.average(wide, 0, shares)
        information += np.cov(wide.T, aweights=shares, bias=True)
    variance = np.linalg.inv(np.linalg.inv(information)[2:, 2:])
    np.testing.assert_allclose(
        model.proportional_hazards_.trend[list(X)], score[2:] / np.sqrt(variance.diagonal()), atol=1e-5
    )
    assert "changes with time for crossing\n" in repr(model.summary())


def test_survival_in_a_pipeline_under_search_and_with_scikit_survivals_metrics():
    X, y = simulate_outcome("cox", 240)
    y = np.array(list(zip(y.event, y.time, strict=True)), dtype=[("died", bool), ("days", float)])
    search = GridSearchCV(make_pipeline(StandardScaler(), lc.COSSOSurvival()), {"cossosurvival__n_basis": [3, 6]}, cv=2)
    assert search.fit(X, y).best_score_ > 0.7
    metrics = pytest.importorskip("sksurv.metrics")
    model = lc.COSSOSurvival().fit(X, y)
    assert model.score(X, y) == pytest.approx(
        metrics.concordance_index_censored(y["died"], y["days"], model.predict(X))[0]
    )
    times = np.linspace(0.1, 1, 5)
    curves = model.predict_survival(X, times)
    flat = np.tile(curves.mean(axis=0), (240, 1))
    assert metrics.integrated_brier_score(y, y, curves, times) < 0.8 * metrics.integrated_brier_score(y, y, flat, times)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(time=y.time - 1), "time is negative"),
        (lambda y: y.assign(event=False), "no events"),
        (lambda y: y.assign(entry=y.time + 1), "entry is at or after the exit time in 40 rows"),
        (lambda y: y.rename(columns={"time": "event", "event": "time"}), "look swapped"),
        (lambda y: y.set_axis(["days", "died"], axis=1).to_records(index=False), "look swapped"),
        (lambda y: y.assign(event=y.event + 1), "that is status - 1"),
        (lambda y: y.assign(start=0), "but it has 'time', 'event', 'start'"),
        (lambda y: y.to_numpy(float), "must be a frame with the columns 'time' and 'event'"),
        (lambda y: y.assign(strata=range(40)), "nothing to compare"),
        (lambda y: y.assign(time=pd.to_timedelta(y.time, "D")), "Convert it to a number"),
        (lambda y: y.assign(strata=["a", None] * 20), "missing='drop'"),
        (lambda y: y[:5], "y has 5 rows"),
    ],
)
def test_times_that_make_no_sense_are_refused(change, message):
    X, y = simulate_outcome("cox", 40)
    with pytest.raises(ValueError, match=message):
        lc.COSSOSurvival().fit(X, change(y))


# Classes and endpoints


@pytest.mark.parametrize(
    ("method", "options"), [("LBP", {}), ("COSSO", {}), ("LPS", {}), ("LBP", {"criterion": "cv", "cv": 2})]
)
def test_renaming_classes_changes_nothing(method, options):
    X, _ = simulate_outcome("huber", 250)
    rng = np.random.default_rng(1)
    codes = draw_cells(rng, 3 * (X.to_numpy()[:, :2] - 0.5) @ rng.normal(size=(2, 4)))  # an even count ties l1 optima
    order = np.array([2, 0, 3, 1])
    one, other = (
        estimator(method, "multinomial", **options).fit(X, y) for y in (codes, np.array(list("abcd"))[order[codes]])
    )
    np.testing.assert_allclose(one.predict_proba(X), other.predict_proba(X)[:, order], atol=1e-5)
    pd.testing.assert_series_equal(one.importances_, other.importances_, atol=1e-5)
    assert one.selected_ == other.selected_ != []
    np.testing.assert_allclose(
        one.predict_interval(X).lower.unstack(), other.predict_interval(X).lower.unstack().iloc[:, order], atol=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_adjusted_odds_ratios_between_classes_are_statsmodels(method):
    X, _ = factors()
    y = draw_cells(np.random.default_rng(1), np.outer(X.treated, [0, 1, -0.5]))
    peer = sm.MNLogit(y, sm.add_constant(pd.get_dummies(X, drop_first=True).astype(float))).fit(disp=0)
    table = (
        estimator(method, "multinomial", adjust=list(X))
        .fit(X, y)
        .contrast({"treated": True}, {"treated": False}, reference=0)
    )
    np.testing.assert_allclose(table.estimate, peer.params.loc["treated"], atol=1e-5)
    np.testing.assert_allclose(table[["lower", "upper"]], peer.conf_int().xs("treated", level=1), atol=1e-5)


def test_a_class_of_two_rows_does_not_break_folds_and_separable_classes_converge():
    X, y = simulate_outcome("multinomial", 150)
    y[:2] = "r"
    for cv in (5, np.arange(150) // 50):  # the second has both rows in one fold
        model = estimator("LBP", "multinomial", criterion="cv", cv=cv, tie=["pi", "s"]).fit(X, y)
        assert np.isfinite(model.scores_.score).all() and "x1" in model.selected_
    assert cross_val_score(lc.LPSClassifier(), *load_iris(return_X_y=True), cv=3).mean() > 0.66


def test_lps_keeps_sign_bounds_with_several_classes():
    X, y = simulate_outcome("multinomial", 240, signal=1.3)
    assert "x1" in lc.LPSClassifier(constraints=lambda p: p.coef >= 0).fit(X, y).get_feature_names_out()


@pytest.mark.parametrize("method", METHODS)
def test_the_summary_says_what_changes_the_association(method):
    X, y = simulate_outcome("multivariate_bernoulli", 700, signal=1.3)
    model = estimator(method, "multivariate_bernoulli").fit(X, y.replace({"left": {0: "no", 1: "yes"}}))
    (note,) = [note for note in model.summary().notes if "association left:right" in note]
    assert "x1" in note and "x0" not in note
    joint = model.predict_joint(X)
    effects = model.components(X).T.groupby(level="predictor").sum().T
    np.testing.assert_allclose(model.predict_proba(X), joint @ [[0, 0], [0, 1], [1, 0], [1, 1]])
    np.testing.assert_allclose(np.log(joint) @ [1, -1, -1, 1], effects["left:right"] + model.intercept_[2])
    np.testing.assert_array_equal(model.predict(X) == np.array(["yes", 1], dtype=object), model.predict_proba(X) > 0.5)


def test_a_combination_that_never_occurs_gets_half_a_row():
    X, y = simulate_outcome("multivariate_bernoulli", 200, signal=0)
    with pytest.warns(UserWarning, match=r"No row of y has the combination \(0, 1\)"):
        model = lc.COSSOClassifier().fit(X, y.assign(right=y.left & y.right))
    assert model.predict_joint(X)[:, 1].mean() == pytest.approx(0.5 / 200.5)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (lc.LBPClassifier(), ["a", "b"] * 29 + ["a", "c"], "only one row, or none with weight, of class 'c'"),
        (lc.LBPClassifier(), np.linspace(0, 1, 60), "continuous"),
        (lc.LBPClassifier(), np.arange(60), "60 classes"),
        (lc.LBPClassifier(), np.eye(60)[:, :5], "2 to 4 columns"),
        (lc.LBPClassifier(), np.arange(120).reshape(60, 2) % 3, "'y0' has 3 classes"),
        (lc.LBPClassifier(), np.eye(60)[:, :2] * [1, 0], "endpoint 'y1' has only one class"),
        (lc.LBPClassifier(constraints=lc.penalties.monotone("x0")), np.arange(60) % 3, "say which of them"),
        (lc.LBPRegressor(family="cox"), np.arange(60), "Use LBPSurvival"),
        (lc.LBPRegressor(family="quantile", quantile=90), np.arange(60), "strictly between 0 and 1"),
        (lc.LBPRegressor(family="quantile", quantile=0), np.arange(60), "strictly between 0 and 1"),
        (lc.LBPRegressor(quantile=0.9), np.arange(60), "applies only to family='quantile'"),
        (lc.LBPRegressor(family="huber", criterion="ran_gacv"), np.arange(60), "not defined"),
        (lc.COSSORegressor(family="quantile", algorithm="garrote"), np.arange(60), "does not take family='quantile'"),
    ],
)
def test_responses_and_options_that_make_no_sense_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(simulate_outcome("huber", 60)[0], y)


# Quantiles and Huber's loss


@pytest.mark.parametrize("method", METHODS)
def test_a_quantile_fit_is_exact_and_finds_what_changes_only_the_spread(method):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((601, 3)), columns=["spread", "u", "v"])
    y = (0.5 + 2 * X.spread.to_numpy()) * rng.normal(size=601)
    model = estimator(method, "quantile", quantile=0.9).fit(X, y)
    residuals = y - model.predict(X)
    assert (residuals < -1e-6).mean() <= 0.9 <= (residuals < 1e-6).mean()  # what the optimal intercept must do
    assert model.selected_[0].startswith("spread")


@pytest.mark.parametrize("method", METHODS)
def test_huber_ignores_how_far_out_the_outliers_are_and_keeps_to_the_responses_units(method):
    X, y = simulate_outcome("huber", 300)
    wild = np.arange(300) % 20 == 0
    near, far = (estimator(method, "huber").fit(X, response) for response in (y + 50 * wild, 1000 * (y + 5000 * wild)))
    np.testing.assert_allclose(far.predict(X) / 1000, near.predict(X), atol=1e-3)
    assert far.shape_ == pytest.approx(1000 * near.shape_, rel=1e-3)
