"""Real users' tables, for all six estimators."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import ESTIMATORS, fitted, linear_predictor, messy_table

import lbp_cvx as lc

every_estimator = pytest.mark.parametrize("name", ESTIMATORS)
every_regressor = pytest.mark.parametrize("name", ESTIMATORS[1::2])
every_classifier = pytest.mark.parametrize("name", ESTIMATORS[::2])


def refit(model, X, y, **arguments):
    return type(model)(**model.get_params()).fit(X, y, **arguments)


def variables(model):
    return list(model.get_feature_names_out())


@every_estimator
def test_containers_and_dtypes_give_the_same_fit(name):
    model, X, y = fitted(name)
    expected, before = linear_predictor(model, X), X.copy()
    assert {"age", "region"} <= set(variables(model)) and "region (3)" in str(model.summary())
    shuffled = X.set_axis(np.random.default_rng(0).permutation(len(X)))
    for table in (
        X.astype({"region": object, "smoker": object, "age": object}),
        X.astype({"region": "category", "smoker": "boolean", "age": "Float64"}),
        X.astype({"region": "string"}),
        shuffled,
        X.set_axis([3, (1, 2), 0.5, None], axis=1),
        pl.DataFrame(X.to_dict("list")),
        pl.DataFrame(X.to_dict("list")).with_columns(pl.col("region").cast(pl.Categorical)),
        X.to_numpy(),
        X.to_numpy().tolist(),
    ):
        np.testing.assert_allclose(linear_predictor(refit(model, table, y), table), expected, atol=1e-8)
    assert model.components(shuffled).index.equals(shuffled.index)
    pd.testing.assert_frame_equal(X, before)
    rounded = X.assign(age=X.age.round()).astype({"noise": np.float32})
    reference = linear_predictor(refit(model, rounded.astype({"noise": float}), y), rounded)
    for dtype in ("Int64", np.uint8, np.float32):
        np.testing.assert_allclose(
            linear_predictor(refit(model, rounded.astype({"age": dtype}), y), rounded), reference, atol=1e-8
        )


@every_classifier
@pytest.mark.parametrize("labels", [(False, True), (-1, 1), (1, 2), (0.0, 1.0), ("a", "b")])
def test_any_two_labels(name, labels):
    model, X, y = fitted(name)
    containers = (list, pd.Series, pl.Series, pd.Categorical, lambda values: pd.Series(values).convert_dtypes())
    for container in containers if name.startswith("COSSO") else [list]:
        other = refit(model, X, container([labels[int(v == "yes")] for v in y]))
        assert other.classes_.tolist() == list(labels)
        np.testing.assert_allclose(other.predict_proba(X), model.predict_proba(X))
        assert other.predict(X).tolist() == [labels[int(v == "yes")] for v in model.predict(X)]


def test_the_categorical_rule_can_be_overridden_both_ways():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"code": rng.choice([1, 5, 9], 200), "dose": pd.Categorical(rng.choice([1, 2, 4, 8], 200))})
    y = (X.code == 5) + X.dose.astype(int) / 4 + 0.1 * rng.normal(size=200)
    assert "categorical (levels): dose (4)\n" in str(lc.COSSORegressor().fit(X, y).summary())
    model = lc.COSSORegressor(categorical={"code": True, "dose": False}).fit(X, y)
    assert "categorical (levels): code (3)\n" in str(model.summary())
    assert model.predict(pd.DataFrame({"code": [5], "dose": [3]}))[0] == pytest.approx(1.75, abs=0.1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{k % 9}.5" for k in range(60)], "numbers stored as text"),
        (["?", *map(str, range(59))], "numbers stored as text"),
        ([f"1,{k:03}" for k in range(60)], "numbers stored as text"),
        (["n/a", *range(59)], "numbers stored as text"),
        (pd.date_range("2020", periods=60), "dates"),
        (pd.date_range("2020", periods=60).date, "dates"),
        (["2020-01-05", "2021-03-04"] * 30, "dates"),
        ([f"patient {k}" for k in range(60)], "identifier"),
        (pd.Categorical(range(60)), "identifier"),
    ],
)
def test_doubtful_columns_are_named(values, message):
    X, f, _ = messy_table(60)
    with pytest.raises(ValueError, match=f"Column 'odd'.*{message}"):
        lc.COSSORegressor().fit(X.assign(odd=values), f)


def test_a_numeric_identifier_and_a_misaligned_response_get_warnings():
    X, f, _ = messy_table(60)
    with pytest.warns(UserWarning, match="'patient_id' looks like an identifier"):
        lc.COSSORegressor().fit(X.assign(patient_id=np.arange(60) * 7), f)
    with pytest.warns(UserWarning, match="matched by position"):
        lc.COSSORegressor().fit(X, pd.Series(f)[::-1])


@every_estimator
def test_missing_values(name):
    model, X, y = fitted(name)
    holed, gappy = X.astype({"smoker": "boolean"}), pd.Series(y)
    holed.loc[:2, "age"], holed.loc[2:3, "region"], holed.loc[4, "smoker"], gappy[5] = (np.nan, None, pd.NA, None)
    with pytest.raises(ValueError, match=r"'age' \(3\), 'region' \(2\), 'smoker' \(1\), 'y' \(1\).*missing='drop'"):
        refit(model, holed, gappy)
    with pytest.warns(UserWarning, match="Dropped 6 of 300"):
        dropped = refit(model.set_params(missing="drop"), holed, gappy)
    assert dropped.n_dropped_ == 6 and "6 dropped" in str(dropped.summary())
    np.testing.assert_allclose(linear_predictor(dropped, X), linear_predictor(refit(model, X[6:], y[6:]), X))
    with pytest.raises(ValueError, match=r"'age' \(3\)"):
        dropped.predict(holed)


@every_estimator
def test_prediction_rules(name):
    model, X, _ = fitted(name)
    alone = [linear_predictor(model, X[k : k + 1])[0] for k in range(5)]
    np.testing.assert_allclose(alone, linear_predictor(model, X)[:5], atol=1e-12)
    for step, edge in ((10, X.age.max()), (-10, X.age.min())):
        beyond = [linear_predictor(model, X.assign(age=edge + k * step)) for k in range(3)]
        np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-10)
    with pytest.raises(ValueError, match=r"'region' has levels not seen in fit: 'west'.*unseen='average'"):
        model.predict(X.assign(region="west"))
    mix = sum(
        share * linear_predictor(model, X.assign(region=level))
        for level, share in X.region.value_counts(normalize=True).items()
    )
    np.testing.assert_allclose(
        linear_predictor(model.set_params(unseen="average"), X.assign(region="west")), mix, atol=1e-10
    )
    for table, message in ((X.drop(columns="age"), "missing: 'age'"), (X.to_numpy()[:, :3], "3 features")):
        with pytest.raises(ValueError, match=message):
            model.predict(table)


@pytest.mark.parametrize("cls", [lc.LBPRegressor, lc.COSSORegressor])
@pytest.mark.parametrize("shape", ["outlier", "lognormal", "cauchy"])
def test_an_outlier_or_a_heavy_tail_does_not_flatten_the_curve(cls, shape):
    rng = np.random.default_rng(0)
    u = rng.random(400)
    x = {"outlier": np.r_[1e9, u[1:]], "lognormal": np.exp(12 * u), "cauchy": np.tan(np.pi * (u - 0.5))}[shape][:, None]
    truth = np.sin(2 * np.pi * u)
    fit = cls().fit(x, truth + 0.3 * rng.normal(size=400)).predict(x)
    assert np.sqrt(np.mean((fit - truth)[1:] ** 2)) < 0.1


@every_regressor
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
def test_the_response_may_be_in_any_unit(name, unit, origin):
    model, X, y = fitted(name)
    other = refit(model, X, unit * y + origin)
    assert other.selected_ == model.selected_
    np.testing.assert_allclose((other.predict(X) - origin) / unit, model.predict(X), atol=1e-4)


@every_estimator
def test_zero_weights_equal_absent_rows(name):
    model, X, y = fitted(name)
    spoiled = X.copy()
    spoiled.loc[:9, ["age", "region"]] = 1e6, "nowhere"
    weighted = refit(model, spoiled, y, sample_weight=np.arange(300) >= 10)
    np.testing.assert_allclose(linear_predictor(weighted, X), linear_predictor(refit(model, X[10:], y[10:]), X))


@every_estimator
@pytest.mark.parametrize("case", ["ties", "wide", "single", "rare", "separable"])
def test_hard_data(name, case):
    rng = np.random.default_rng(0)
    X = rng.random({"wide": (60, 100), "single": (200, 1), "rare": (1500, 3)}.get(case, (300, 3)))
    if case == "ties":
        X = np.where(rng.random(X.shape) < 0.6, 0, np.ceil(4 * X) / 4)
    f = 12 * (X[:, 0] - (0.3 if case == "ties" else 0.5)) - 8 * (case == "rare")
    if name.endswith("Classifier"):
        y = f > 0 if case == "separable" else rng.random(f.size) < expit(f)
    else:
        y = f + (case != "separable") * rng.normal(size=f.size)
    model = getattr(lc, name)(**{"max_order": 2} if name.startswith("LPS") else {}).fit(X, y)
    assert model.selected_[0].split(">")[0] == "x0"
    fit = linear_predictor(model, X)
    assert np.isfinite(fit).all() and fit[f >= np.quantile(f, 0.9)].mean() > fit[f <= np.median(f)].mean() + 2


@every_estimator
def test_no_signal_gives_nearly_the_mean(name):
    rng = np.random.default_rng(1)
    X, y = np.c_[rng.random((500, 3)), np.ones(500)], rng.integers(0, 2, 500)
    model = getattr(lc, name)().fit(X, y)
    assert linear_predictor(model, X).std() < 0.2 and not model.get_support()[3]
    flat = getattr(lc, name)().fit(np.ones((500, 2)), y)
    assert flat.selected_ == [] and flat.transform(np.ones((3, 2))).shape == (3, 0)


@every_regressor
def test_a_constant_response_is_predicted(name):
    X, _, _ = messy_table(50)
    model = getattr(lc, name)().fit(X, np.full(50, 0.7))
    assert model.selected_ == [] and model.predict(X) == pytest.approx(0.7)


@settings(max_examples=24)
@given(st.sampled_from(ESTIMATORS), st.permutations(range(4)), st.integers(-9, 9), st.floats(-5, 5), st.integers(0, 99))
def test_row_order_column_order_and_units_do_not_change_the_fit(name, order, exponent, origin, seed):
    smooth = not name.startswith("LPS")
    model, X, y = fitted(name, n=150, seed=seed, **{"basis": np.arange(12)} if smooth else {})
    rows = np.random.default_rng(seed).permutation(150)
    changed = X.assign(age=(X.age + origin) * 10.0**exponent, noise=X.noise / 10.0**exponent).iloc[rows, order]
    other = refit(model.set_params(**{"basis": np.argsort(rows)[:12]} if smooth else {}), changed, y[rows])
    np.testing.assert_allclose(linear_predictor(other, changed), linear_predictor(model, X)[rows], atol=1e-4)


def test_the_bootstrap_test_does_not_depend_on_the_order_of_rows():
    model, X, y = fitted("LBPClassifier")
    pd.testing.assert_frame_equal(refit(model, X[::-1], y[::-1]).null_norms_, model.null_norms_, atol=1e-6)


def test_bootstrap_responses_are_unrelated_to_data_simulated_from_the_same_seed():
    model, _, _ = fitted("LBPClassifier", seed=0, random_state=0, statistic="largest")
    assert model.null_norms_.iloc[:, 0].max() < 1


@every_estimator
def test_names_stay_text_in_summaries(name):
    model, X, y = fitted(name)
    summary = refit(model, X.set_axis(["<b>", "$x_1", "größe", "a&b"], axis=1), y).summary()
    assert "<b>" in str(summary) and "$x_1" in str(summary) and "größe" in str(summary)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;" in summary._repr_html_()


@every_regressor
def test_offsets_follow_the_rules_for_rows(name):
    model, X, y = fitted(name)
    offset, weights = np.linspace(-1, 1, 300), np.arange(300) > 0
    expected = refit(model, X[2:], y[2:], offset=offset[2:]).predict(X[2:], offset[2:])
    offset[:2] = -np.inf, np.nan
    with pytest.raises(ValueError, match=r"'offset' \(1\).*missing='drop'"):
        refit(model, X, y, offset=offset, sample_weight=weights)
    with pytest.warns(UserWarning, match="Dropped 1 of 300"):
        model = refit(model.set_params(missing="drop"), X, y, offset=offset, sample_weight=weights)
    np.testing.assert_allclose(model.predict(X[2:], offset[2:]), expected)
    explained = 1 - np.mean((y[2:] - expected) ** 2) / np.var(y[2:])
    assert model.score(X[2:], y[2:], offset=offset[2:]) == pytest.approx(explained)
    with pytest.raises(ValueError, match=r"offset reaches 2000.*log of an exposure"):
        refit(model.set_params(family="poisson"), X, np.abs(y), offset=np.linspace(100, 2000, 300))


@every_classifier
def test_a_classifier_is_scored_with_its_offset(name):
    model, X, y = fitted(name)
    assert model.score(X, y, offset=np.full(300, 1e3)) == np.mean(y == "yes")


@every_classifier
def test_survey_weights_are_not_taken_for_repeats_in_silence(name):
    model, X, y = fitted(name)
    model.set_params(sampling_weights=False)
    with pytest.warns(UserWarning, match="survey or class weights"):
        refit(model, X, y, sample_weight=np.linspace(0.5, 1.5, 300))
    with warnings.catch_warnings(action="error"):
        for repeats in (np.arange(300) % 3, np.full(300, 0.3)):
            refit(model, X, y, sample_weight=repeats)


@pytest.mark.parametrize("stray", ["North", "north ", "no rth", "north.", "ｎｏｒｔｈ", "north\u200b"])  # noqa: RUF001
def test_a_stray_spelling_of_a_level_is_named(stray):
    X, f, _ = messy_table(60)
    X.loc[3, "region"] = stray
    with pytest.warns(UserWarning, match="'region' has levels that differ only.*'north'"):
        lc.LPSRegressor().fit(X, f)


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("empty", [np.nan, None, pd.NA])
def test_an_empty_column_is_named(missing, empty):
    X, f, _ = messy_table(60)
    with pytest.raises(ValueError, match=r"Every value is missing.*'blank'"):
        lc.COSSORegressor(missing=missing).fit(X.assign(blank=empty), f)


def test_a_declared_order_of_the_outcome_that_is_not_the_sorted_one_is_pointed_out():
    X, f, _ = messy_table(60)
    labels = np.where(f > 0, "ill", "well")
    for y in (pd.Categorical(labels, ["well", "ill"], ordered=True), pl.Series(labels, dtype=pl.Enum(["well", "ill"]))):
        with pytest.warns(UserWarning, match="event is the later in sorted order, 'well'.*y == 'ill'"):
            lc.LPSClassifier().fit(X, y)
    with warnings.catch_warnings(action="error"):
        lc.LPSClassifier().fit(X, pd.Categorical(labels, ["ill", "well"], ordered=True))


def test_folds_refer_to_the_rows_as_given_when_some_are_left_out():
    from sklearn.model_selection import PredefinedSplit

    X, f, rng = messy_table(60)
    y, folds, options = rng.normal(f), np.arange(60) % 3, {"criterion": "cv", "n_basis": 5, "n_bootstrap": 0}
    expected = lc.LBPRegressor(cv=folds[2:], **options).fit(X[2:], y[2:]).scores_
    for cv in (
        folds,
        PredefinedSplit(folds),
        PredefinedSplit(np.r_[-1, -1, folds[2:]]),
        list(PredefinedSplit(folds).split()),
    ):
        model = lc.LBPRegressor(cv=cv, **options).fit(X, y, sample_weight=np.arange(60) > 1)
        pd.testing.assert_frame_equal(model.scores_, expected)


@pytest.mark.parametrize("cls", [lc.LBPRegressor, lc.COSSORegressor, lc.LPSRegressor])
def test_a_column_may_not_have_the_name_of_the_constant(cls):
    X, y = pd.DataFrame({"(intercept)": [0.0, 1.0, 1.0]}), [1.0, 2.0, 4.0]
    with pytest.raises(ValueError, match=r"column named '\(intercept\)'.*Rename"):
        cls().fit(X, y)
    with pytest.raises(ValueError, match=r"label named '\(intercept\)'"):
        lc.LBPRegressor(terms=list(X)).fit(X.to_numpy(), y)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_too_many_levels_for_the_memory_limit_are_refused_by_name():
    code = """
import resource, numpy as np, pandas as pd, pytest, lbp_cvx as lc
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
for n_levels, more in ((20_000, [lc.LPSRegressor()]), (7_000, [])):
    X, y = pd.DataFrame({"zip": np.arange(60_000) % n_levels}), np.random.default_rng(0).normal(size=60_000)
    for model in (lc.LBPRegressor(), lc.COSSORegressor(), lc.LPSRegressor(adjust=["zip"]), *more):
        with pytest.raises(ValueError, match=f"'zip', with {n_levels:,} levels.*Merge"):
            model.set_params(categorical=["zip"]).fit(X, y)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
