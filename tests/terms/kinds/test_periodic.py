"""A periodic column: its period, its wrapping, and what is saved and drawn of it."""

import json

import numpy as np
import pandas as pd
import pytest
from support import signed

import lbp_cvx as lc

WEEKLY = {"day": lc.kernels.Periodic(period=7)}
METHODS = [
    (lc.LBPRegressor, {}),
    *((lc.COSSORegressor, {"algorithm": name}) for name in ("evidence", "adaptive", "garrote")),
]


def weeks(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": rng.uniform(3, 60, n), "z": rng.random(n)})
    return X, np.sin(2 * np.pi * X["day"] / 7) + X["z"] + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize(("cls", "options"), METHODS)
def test_the_last_month_is_not_the_first(cls, options):
    month = np.arange(480) % 12 + 1
    y = np.sin(2 * np.pi * month / 12) + 0.2 * np.random.default_rng(0).normal(size=480)
    model = cls(kernel="periodic", **options).fit(month[:, None], y)
    means = pd.Series(y).groupby(month).mean()
    np.testing.assert_allclose(model.predict(np.arange(1, 13)[:, None]), means, atol=0.08)
    np.testing.assert_allclose(model.predict([[13], [0]]), model.predict([[1], [12]]), atol=1e-12)


@pytest.mark.parametrize(("cls", "options"), [*METHODS[:3], (lc.COSSORegressor, {"adjust": ["day"]})])
@pytest.mark.parametrize("interactions", [False, True])
def test_many_periods_fit_as_one(cls, options, interactions, tmp_path):
    X, y = weeks()
    one = X.assign(day=X["day"].min() + (X["day"] - X["day"].min()) % 7)
    model, folded = (cls(kernel=WEEKLY, interactions=interactions, **options).fit(table, y) for table in (X, one))
    model.save(tmp_path / "model.json")
    later = lc.load(tmp_path / "model.json").predict_interval(X.assign(day=X["day"] + 700))
    np.testing.assert_allclose(later, folded.predict_interval(one), atol=1e-5)
    assert np.std(later["mean"] - np.sin(2 * np.pi * X["day"] / 7) - X["z"]) < 0.1
    curve = model.effects(terms="day")["day"]
    assert np.ptp(curve.index) == pytest.approx(7)
    np.testing.assert_allclose(curve.iloc[0], curve.iloc[-1], atol=1e-9)


@pytest.mark.parametrize(("cls", "options"), [(lc.LBPRegressor, {}), (lc.COSSORegressor, {"algorithm": "convex"})])
def test_adjusting_for_a_periodic_column_frees_a_sine_and_a_cosine(cls, options):
    X, y = weeks()
    model = cls(kernel=WEEKLY, adjust=["day", "z"], grid=[1e3], **options).fit(X, y)
    angle = 2 * np.pi * X["day"] / 7
    design = np.column_stack([np.ones(len(X)), np.sin(angle), np.cos(angle), X["z"]])
    np.testing.assert_allclose(model.predict(X), design @ np.linalg.lstsq(design, y)[0], atol=1e-5)


@pytest.mark.parametrize("cls", [lc.LBPRegressor, lc.COSSORegressor])
def test_two_places_in_a_period_are_two_levels(cls):
    half_days = np.arange(200)[:, None] * 0.05
    y = np.arange(200) % 2 + 0.1 * np.random.default_rng(0).normal(size=200)
    model = cls(kernel=lc.kernels.Periodic(period=0.1), adjust=[0]).fit(half_days, y)
    np.testing.assert_allclose(model.predict(half_days), np.tile([y[::2].mean(), y[1::2].mean()], 100), atol=1e-6)


def test_a_column_saved_without_a_period_is_held_at_its_ends(tmp_path):
    X, y = weeks()
    lc.COSSORegressor(kernel=WEEKLY).fit(X, y).save(tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text()) | {"version": 2}
    for column in document["content"]["model"]["columns"]:
        del column["period"]
    (tmp_path / "model.json").write_text(signed(document))
    assert np.ptp(lc.load(tmp_path / "model.json").predict(X.assign(day=X["day"] + 20, z=0.5))) == 0


def test_a_plot_shows_one_period():
    X, y = weeks()
    low, high = lc.plot.effect(lc.COSSORegressor(kernel=WEEKLY).fit(X, y), "day", X).dataLim.intervalx
    assert high - low == pytest.approx(7)


@pytest.mark.parametrize("period", [0, -1, np.inf, "week"])
def test_a_period_is_a_positive_number(period):
    with pytest.raises(ValueError, match="period"):
        lc.kernels.Periodic(period=period)
