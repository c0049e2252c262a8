import base64
import json
import os
import tracemalloc
import zlib
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from support import ESTIMATORS, fitted, linear_predictor, messy_table, signed, simulate

import lbp_cvx as lc

SAVED = Path(__file__).parents[1] / "saved"


def assert_same_results(loaded, model):
    for name, value in vars(model).items():
        other = getattr(loaded, name)
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(
                other, value, check_dtype=False, check_index_type=False, check_column_type=False
            )
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(other, value, check_index_type=False)
        elif name != "_model":
            np.testing.assert_equal(other, value)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in ESTIMATORS]
    + [
        ("LBPRegressor", {"interactions": [("age", "region")], "kernel": {"age": lc.kernels.Gaussian(0.3)}}),
        ("LBPClassifier", {"n_bootstrap": 0, "grid": {"pi": [10.0], "s": np.array([10.0])}}),
        ("COSSOClassifier", {"algorithm": "garrote", "interactions": True, "scaling": "rank"}),
        ("LPSRegressor", {"adjust": ["noise"], "cuts": {"age": [40, 60]}, "screen": 0.05}),
    ],
)
def test_a_loaded_model_is_the_saved_one(tmp_path, name, options):
    model, X, _ = fitted(name, **options)
    model.set_params(unseen="average").save(tmp_path / "model.json")
    loaded, new = lc.load(tmp_path / "model.json"), pd.concat([X, X.assign(region="west", age=99.0)])
    assert type(loaded) is type(model) and str(loaded.summary()) == str(model.summary())
    np.testing.assert_array_equal(loaded.predict(new), model.predict(new))
    pd.testing.assert_frame_equal(loaded.components(new), model.components(new), check_exact=True)
    assert_same_results(loaded, model)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_files_of_format_1_keep_opening(name):
    expected = pd.read_csv(SAVED / "v1" / "expected.csv")
    model = lc.load(SAVED / "v1" / f"{name}.json")
    np.testing.assert_allclose(linear_predictor(model, expected.iloc[:, :4]), expected[name], atol=1e-12)
    assert type(model).__name__ == name and model.selected_[0] in str(model.summary())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_format_1_says_what_it_cannot_give_and_saves_again(name, tmp_path):
    lc.load(SAVED / "v1" / f"{name}.json").save(tmp_path / "model.json")
    model, X = lc.load(tmp_path / "model.json"), pd.read_csv(SAVED / "v1" / "expected.csv").iloc[:, :4]
    for use in (partial(model.predict_interval, X), partial(model.contrast, {"age": 60}, {"age": 50})):
        with pytest.raises(ValueError, match=r"format 1 .* fit it again"):
            use()
    assert all(list(table) == ["effect"] for table in model.effects().values())


@pytest.mark.parametrize(("name", "expected"), json.loads((SAVED / "v4" / "expected.json").read_text()).items())
def test_files_of_format_4_keep_opening(name, expected):
    model, X = lc.load(SAVED / "v4" / f"{name}.json"), pd.read_csv(SAVED / "v4" / "rows.csv")
    times = {"times": 1} if "incidence" in expected else {}
    results = {
        "intervals": lambda: model.predict_interval(X),
        "report": model.report,
        "marginal": lambda: model.marginal_effect(X, {"sex": "m"}, {"sex": "f"}, **times),
        "p_values": lambda: model.p_values_,
        "incidence": lambda: model.predict_incidence_interval(X, [1]),
        "response": lambda: model.predict_interval(X, kind="response"),
        "band": lambda: model.effects(simultaneous=True)["dose"][::20],
    }
    for key, values in expected.items():
        np.testing.assert_allclose(results[key]().fillna(-1), values, atol=1e-8, err_msg=key)


@pytest.mark.parametrize(("name", "expected"), json.loads((SAVED / "v3" / "expected.json").read_text()).items())
def test_files_of_format_3_keep_opening(name, expected):
    model, X = lc.load(SAVED / "v3" / f"{name}.json"), pd.read_csv(SAVED / "v3" / "rows.csv")
    np.testing.assert_allclose(model.predict(X), expected["predictions"], atol=1e-10)
    np.testing.assert_allclose(model.predict(X.assign(month=X.month + 12)), expected["predictions"], atol=1e-10)
    np.testing.assert_allclose(
        model.contrast({"month": 3}, {"month": 9}, debiased=False).iloc[:, :3], expected["contrast"], atol=1e-10
    )
    assert model.contrast({"height": 1}, {"height": 2})["lower"].isna().all()  # the sites stand for it


@pytest.mark.parametrize(("name", "expected"), json.loads((SAVED / "v2" / "expected.json").read_text()).items())
def test_files_of_format_2_keep_opening(name, expected):
    model, X = lc.load(SAVED / "v2" / f"{name}.json"), pd.read_csv(SAVED / "v2" / "rows.csv")
    contrast = model.contrast({"smoker": True}, {"smoker": False}, debiased=False)
    np.testing.assert_allclose(model.predict_interval(X), expected["intervals"], atol=1e-10)
    np.testing.assert_allclose(contrast.iloc[:, :3], expected["contrast"], atol=1e-10)
    if "survival" in expected:
        np.testing.assert_allclose(model.predict_survival(X, [0.5, 1]), expected["survival"], atol=1e-10)
    assert type(model).__name__ == name and model.selected_[0] in str(model.summary())


def test_a_file_holds_only_what_prediction_and_intervals_need(tmp_path):
    X, f, rng = messy_table(2000)
    lc.COSSORegressor().fit(X, rng.normal(f)).save(tmp_path / "model.json")
    text = (tmp_path / "model.json").read_text()
    model = json.loads(text)["content"]["model"]
    ramps = max(len(f["anchors"]) for piece in model.pop("uncertainty")["joint"]["pieces"] for f in piece["factors"])
    columns, prediction = {column["name"]: column for column in model["columns"]}, json.dumps(model)
    assert len(columns["noise"]["knots"]) == 2 and len(prediction) < 15_000
    assert sum(repr(age) in prediction for age in X.age) == 7  # the ends of its range, and five percentiles
    assert ramps <= 64 and len(text) < 40_000  # mostly the covariance
    assert sum(repr(age) in text for age in X.age) <= ramps + 4  # the quantiles between which the ramps rise


def test_names_stay_text(tmp_path):
    model, X, y = fitted("COSSOClassifier")
    names = ["<b>", "$x_1", "größe", '"\n']
    model.fit(X.set_axis(names, axis=1), y).save(tmp_path / "model.json")
    assert "größe" in (tmp_path / "model.json").read_text(encoding="utf-8")
    assert list(lc.load(tmp_path / "model.json").feature_names_in_) == names


def test_code_is_never_saved_and_never_silently_dropped(tmp_path):
    X, y, _ = simulate("gaussian")
    model = lc.COSSORegressor(penalty=lambda p: lc.penalties.group(p)).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = lc.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    with pytest.raises(ValueError, match="penalty held <lambda>"):
        loaded.fit(X, y)
    with pytest.raises(ValueError, match="kernel of 'x0' is your own"):
        lc.COSSORegressor(algorithm="convex", kernel=np.minimum).fit(X, y).save(tmp_path / "model.json")
    with pytest.raises(NotFittedError):
        lc.COSSORegressor().save(tmp_path / "model.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = lc.load(SAVED / "v1" / "LBPClassifier.json"), tmp_path / "model.json"
    path.write_text("old")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a model"),
        (lambda text: text.replace('"n_rows": 300', '"n_rows": 301'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, message):
    (tmp_path / "model.json").write_text(damage((SAVED / "v1" / "LBPClassifier.json").read_text()))
    with pytest.raises(ValueError, match=message):
        lc.load(tmp_path / "model.json")


def test_a_built_in_penalty_is_saved(tmp_path):
    model, X, y = fitted("LBPRegressor", penalty=lc.penalties.group, n_bootstrap=0)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(lc.load(tmp_path / "model.json").fit(X, y).predict(X), model.predict(X))


@pytest.mark.parametrize(
    "options",
    [
        {"cv": KFold(3)},
        {"constraints": [lc.penalties.monotone("age")]},
        {"family": lambda y, f: (y - f) ** 2, "grid": [0.01], "cv": 2},
    ],
)
def test_a_parameter_that_was_not_saved_is_named_when_it_is_needed(tmp_path, options):
    model, X, y = fitted("LBPRegressor", n_bootstrap=0, n_basis=5, **options)
    model.save(tmp_path / "model.json")
    loaded = lc.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    for use in (loaded.fit, partial(loaded.effects, n_samples=20)):
        with pytest.raises(ValueError, match=f"{next(iter(options))} held .*set_params"):
            use(X, y)
    np.testing.assert_allclose(loaded.set_params(**options).fit(X, y).predict(X), model.predict(X))


def edited(tmp_path, name, where, value):
    """A saved model with one entry changed, and a checksum that matches."""
    document = json.loads((SAVED / "v2" / f"{name}.json").read_text())
    *steps, last = (int(step) if step.isdigit() else step for step in where.split("."))
    part = document["content"]
    for step in steps:
        part = part[step]
    part[last] = value(part[last]) if callable(value) else value
    (tmp_path / "model.json").write_text(signed(document))
    return tmp_path / "model.json"


def array(dtype, values):
    return {"array": {"dtype": dtype, "shape": [len(values)], "values": values}}


@pytest.mark.parametrize(
    ("where", "value", "opens"),
    [
        ("results.x_", array("<U90000000", ["a"]), True),
        ("results.x_", array("<U9000", ["a" * 9000] + [""] * 9000), True),
        ("results.x_", array("(90000000,)f8", [0]), False),
        ("results.x_", array("S90000000", ["a"]), False),
        (
            "results.x_",
            {"frame": {"index": {"name": None, "labels": [0] * 9000}, "columns": [[k, 0] for k in range(3000)]}},
            False,
        ),
        ("model.uncertainty.joint.centres", base64.b64encode(zlib.compress(bytes(10**8))).decode(), False),
    ],
    ids=["wide text", "padded text", "nested type", "wide bytes", "repeated cells", "packed zeros"],
)
def test_loading_takes_memory_in_proportion_to_the_file(tmp_path, where, value, opens):
    path, load = edited(tmp_path, "COSSORegressor", where, value), lc.load
    tracemalloc.start()
    try:
        with nullcontext() if opens else pytest.raises(ValueError, match="damaged"):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 100 * path.stat().st_size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["LBPClassifier", "COSSORegressor", "LPSSurvival"])
@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("facts.family", "cauchy"),
        ("facts.family", lambda family: "gaussian" if family == "cox" else "cox"),
        ("facts.predictors", list("abcdefg")),
        ("model.intercept", lambda values: values * 2),
        ("model.intercept", lambda values: [value + 1 for value in values]),
        ("model.intercept", "AAAA"),
        ("model.centres", lambda values: [None] * len(values)),
        ("model.columns", lambda columns: columns[:-1]),
        ("model.columns.0.knots", [3.0, 2.0, 1.0]),
        ("model.columns.0.kind", "circular"),
        ("model.terms.0.1", [-1]),
        ("model.terms", []),
        ("model.pieces.0.factors.0.column", -1),
        ("model.pieces.0.factors.0.column", 40),
        ("model.pieces.0.factors.0.shape", "spiral"),
        ("model.pieces.0.factors.0.anchors", lambda anchors: anchors * 2),
        ("model.pieces.0.coef", [1.0] * 600),
        ("model.uncertainty.joint.intercept", []),
        ("model.uncertainty.joint.centres", lambda packed: packed[:8]),
        ("results.selected_", ["nothing"]),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, name, where, value):
    with pytest.raises(ValueError, match=r"damaged.*save the model again"):
        lc.load(edited(tmp_path, name, where, value))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="makes a pipe")
def test_save_replaces_only_a_plain_file_that_may_be_written(tmp_path):
    model, (pipe, locked, link) = lc.load(SAVED / "v1" / "LPSClassifier.json"), (tmp_path / name for name in "abc")
    os.mkfifo(pipe)
    locked.write_text("old")
    locked.chmod(0o444)
    link.symlink_to(locked)
    for path, message in [(pipe, "plain file"), (tmp_path, "plain file"), (locked, "read-only"), (link, "read-only")]:
        with pytest.raises(OSError, match=message):
            model.save(path)
    assert pipe.is_fifo() and locked.read_text() == "old" and len(list(tmp_path.iterdir())) == 3
    locked.chmod(0o600)
    model.save(link)
    assert link.is_symlink() and lc.load(locked).selected_ == model.selected_


def test_a_loaded_model_of_a_given_dictionary_has_its_report(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 4))
    model = lc.LBPRegressor(terms=list("aabb")).fit(X, rng.normal(X[:, 0]))
    model.save(tmp_path / "model.json")
    assert len(model.report()) == 2
    pd.testing.assert_frame_equal(lc.load(tmp_path / "model.json").report(), model.report())
