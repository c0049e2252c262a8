import io
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from outcome_support import simulate_outcome
from scipy.sparse import csr_array
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import ESTIMATORS, FAMILIES, fitted, linear_predictor, simulate

import lbp_cvx as lc


@pytest.mark.filterwarnings("ignore:Column .* looks like an identifier")
@parametrize_with_checks([getattr(lc, name)(**{"n_bootstrap": 19} if "LBP" in name else {}) for name in ESTIMATORS])
def test_sklearn_checks(estimator, check):
    check(estimator)


def works(action):
    try:
        action()
    except (ValueError, TypeError):
        return False
    return True


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("missing", ["error", "drop", "model"])
@pytest.mark.parametrize("name", [*ESTIMATORS, "LBPSurvival", "COSSOSurvival", "LPSSurvival", "terms"])
def test_input_tags_say_what_is_taken(name, missing):
    X, y = simulate_outcome("cox" if "Survival" in name else "multinomial" if "Classifier" in name else "huber", 60)
    model = lc.LBPRegressor(terms=list("abc"), n_bootstrap=0) if name == "terms" else getattr(lc, name)()
    tags = get_tags(model.set_params(missing=missing)).input_tags
    tables = {"allow_nan": X.mask(X < 0.1), "sparse": csr_array(X)}
    for tag, table in tables.items():
        assert getattr(tags, tag) == works(lambda table=table: model.fit(table, y).predict(table)), tag


@pytest.mark.parametrize("family", [*FAMILIES, "huber", "quantile"])
def test_the_target_tag_says_whether_y_may_be_negative(family):
    X, y, _ = simulate("gaussian")
    model = lc.COSSORegressor(family=family)
    assert get_tags(model).target_tags.positive_only != works(lambda: model.fit(X, y))


@pytest.mark.filterwarnings("ignore:Column .* looks like an identifier")
@parametrize_with_checks([lc.COSSORegressor(family="poisson", missing="model")])
def test_sklearn_checks_under_other_tags(estimator, check):
    check(estimator)


@pytest.mark.parametrize("outcome", ["bernoulli", "multinomial", "multivariate_bernoulli"])
def test_log_probabilities(outcome):
    X, y = simulate(outcome)[:2] if outcome == "bernoulli" else simulate_outcome(outcome)
    model = lc.LPSClassifier(adjust=[1]).fit(X, y)
    np.testing.assert_allclose(model.predict_log_proba(X), np.log(model.predict_proba(X)))
    assert np.isfinite(model.predict_log_proba(-1e4 * X)).all() and model.predict_proba(-1e4 * X).min() < 1e-299


def test_feature_importances_share_a_term_among_its_columns():
    rng = np.random.default_rng(0)
    X = rng.random((2000, 4)) < 0.5
    y = 3 * X[:, 3] + 4 * X[:, 0] * X[:, 1] + 0.1 * rng.normal(size=2000)  # each term is 1.5 from its mean on average
    np.testing.assert_allclose(lc.LPSRegressor().fit(X, y).feature_importances_, [0.25, 0.25, 0, 0.5], atol=0.02)
    assert SelectFromModel(lc.COSSORegressor(), threshold=0.1).fit(X, y).get_support(indices=True).tolist() == [0, 1, 3]
    assert not hasattr(lc.LPSRegressor(), "feature_importances_")


def test_selection_in_a_pipeline_under_grid_search():
    X, y, _ = simulate("bernoulli", n=400, d=5)
    X = pd.DataFrame(X, columns=list("abcde"))
    pipeline = make_pipeline(lc.LBPClassifier(), LogisticRegression())
    selector = GridSearchCV(pipeline, {"lbpclassifier__n_basis": [5, 15]}, cv=2).fit(X, y).best_estimator_[0]
    assert selector.get_support().tolist() == [True, True, False, False, False]
    pd.testing.assert_frame_equal(selector.transform(X), X[["a", "b"]])
    np.testing.assert_array_equal(selector.transform(X.to_numpy()), X[["a", "b"]])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_predicts_the_same_and_holds_no_design(name):
    model, X, _ = fitted(name, n=3000)
    data = pickle.dumps(model)
    np.testing.assert_array_equal(linear_predictor(pickle.loads(data), X), linear_predictor(model, X))
    assert len(data) < 3000 * 4 * 8  # less than the table; most of it is the covariance


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LBPClassifier", {}),
        ("LBPRegressor", {"criterion": "cv", "constraints": lambda p: p.effect("age", [30]) <= -1, "n_basis": 5}),
        ("COSSOClassifier", {"algorithm": "garrote"}),
        ("LPSRegressor", {"criterion": "cv"}),
    ],
)
def test_results_do_not_depend_on_n_jobs(name, options):
    (one, X, _), (two, _, _) = (fitted(name, n_jobs=n_jobs, random_state=7, **options) for n_jobs in (1, 2))
    np.testing.assert_allclose(linear_predictor(one, X), linear_predictor(two, X), atol=1e-10)
    pd.testing.assert_frame_equal(pd.DataFrame(one.summary()), pd.DataFrame(two.summary()))
    if "LBP" in name:
        pd.testing.assert_frame_equal(one.null_norms_, two.null_norms_)


def test_an_interrupted_fit_leaves_the_estimator_as_it_was(monkeypatch):
    model, X, y = fitted("LBPClassifier")
    before = model.predict_proba(X)
    fresh = lc.LBPClassifier()

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr("lbp_cvx.methods.smooth.infer", interrupt)
    for estimator in (model, fresh):
        with pytest.raises(KeyboardInterrupt):
            estimator.fit(X[["noise"]], y)
    np.testing.assert_array_equal(model.predict_proba(X), before)
    with pytest.raises(NotFittedError):
        fresh.predict(X)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_ends_a_long_pattern_search():
    code = (
        "import lbp_cvx as lc, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "d = lc.datasets.snp_study(n_snps=1000, random_state=0); lc.LPSClassifier().fit(d.X.iloc[:, :20], d.y)\n"
        "print(flush=True); lc.LPSClassifier().fit(d.X, d.y)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate()[1]


@pytest.mark.parametrize(
    ("terminal", "verbose", "shown"), [(True, True, True), (False, True, False), (True, False, False)]
)
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal, verbose, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("lbp_cvx.progress._DELAY", 0)
    fitted("LBPClassifier", statistic="largest", verbose=verbose)
    assert ("bootstrap test" in stream.getvalue()) == shown and bool(stream.getvalue()) == shown
