"""Terms of several variables. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize_scalar
from sklearn.metrics.pairwise import rbf_kernel

import lbp_cvx as lc

ESTIMATORS = [lc.COSSORegressor, lc.LBPRegressor]


def hill(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["a", "b", "c"])
    f = 3 * np.exp(-((X.a - X.b) ** 2) - X.b**2) + X.a
    return X, f, rng.normal(f, 0.3)


def test_a_thin_plate_at_every_row_is_scipys_smoothing_spline():
    (X, _, y), new = hill(36), hill(50, 1)[0] / 2
    model = lc.COSSORegressor(kernel={("a", "b"): "thin_plate"}, adjust=[("a", "b")], basis="random").fit(
        X[["a", "b"]], y
    )
    ours = model.predict(new[["a", "b"]])

    def distance(log_smoothing):
        return np.abs(RBFInterpolator(X[["a", "b"]], y, smoothing=np.exp(log_smoothing))(new[["a", "b"]]) - ours).max()

    assert model.edf_["a:b"] > 6 and minimize_scalar(distance, bounds=(-8, 4), method="bounded").fun < 1e-3


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kernel", ["thin_plate", rbf_kernel])
def test_a_surface_is_found_and_a_rotation_changes_nothing(estimator, kernel):
    X, f, y = hill(300)
    model = estimator(kernel={("a", "b"): kernel}).fit(X, y)
    assert model.p_values_["a:b"] < 1e-6 < 0.01 < model.p_values_["c"] and np.std(model.predict(X) - f) < 0.15
    X = X.drop(columns="c")  # whose basis points in LBP depend on the other columns
    model.fit(X, y)
    turned = X.assign(a=0.6 * X.a - 0.8 * X.b + 5, b=0.8 * X.a + 0.6 * X.b)
    np.testing.assert_allclose(
        estimator(kernel={("a", "b"): kernel}).fit(turned, y).predict(turned), model.predict(X), atol=1e-3
    )


def test_noise_is_no_surface_and_its_band_covers_zero():
    X, _, _ = hill(300)
    model = lc.COSSORegressor(kernel={("a", "b"): "thin_plate"}).fit(X, np.random.default_rng(1).normal(X.c))
    band = model.effects(terms="a:b", simultaneous=True, debiased=True)["a:b"]
    assert model.selected_ == ["c"] and (band["lower"] < 0).all() and (band["upper"] > 0).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_sphere_joins_at_the_date_line_and_the_poles_and_is_saved(estimator, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, 300))), "lon": rng.uniform(-180, 180, 300)})
    f = 2 * np.cos(np.radians(X.lat)) ** 2 * np.sin(np.radians(2 * X.lon + 40))
    estimator(kernel={("lat", "lon"): "sphere"}).fit(X, rng.normal(f, 0.3)).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    ends = model.predict(pd.DataFrame({"lat": [10, 10, 90, 90], "lon": [-180, 180, 0, 120]}))
    np.testing.assert_allclose(ends[::2], ends[1::2], atol=1e-8)
    assert np.std(model.predict(X) - f) < 0.15
    with pytest.raises(ValueError, match="all of its columns"):
        model.contrast({"lat": 1}, {"lat": 0})
    with pytest.raises(ValueError, match="Check their order"):
        estimator(kernel={("lon", "lat"): "sphere"}).fit(X, f)


@pytest.mark.parametrize("has_rows", [False, True])
def test_the_map_is_blank_far_from_the_data(has_rows):
    X, _, y = hill(600)
    ring = np.hypot(X.a, X.b) > 1.2
    model = lc.COSSORegressor(kernel={("a", "b"): "thin_plate"}).fit(X[ring], y[ring])
    blank = lc.plot.interaction(model, "a:b", X=X[ring] if has_rows else None).collections[0].get_array().mask
    assert blank[30:50, 30:50].all() and blank[:12].mean() < 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "sphere"}, "several columns at once"),
        ({"kernel": {("a", "b"): "gaussian"}}, "kernel of several variables"),
        ({"kernel": {("a", "b"): "thin_plate", "a": "spline"}}, "'a' twice"),
        ({"kernel": {("a", "b"): np.minimum}}, r"shapes \(n, 2\) and \(N, 2\)|positive semidefinite"),
        ({"kernel": {("a", "b"): "thin_plate"}, "interactions": [("a", "c")]}, "'a' is part of a key"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    X, _, y = hill(60)
    with pytest.raises(ValueError, match=message):
        lc.COSSORegressor(**options).fit(X, y)


@pytest.mark.parametrize("kernel", ["thin_plate", "sphere"])
def test_a_rough_field_is_predicted_better_far_from_the_data_than_by_the_smooth_part_alone(kernel):
    losses = np.zeros(2)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.random((500, 2))
        distances = np.linalg.norm(X - X[:, None], axis=2)
        f = np.linalg.cholesky(np.exp(-distances / 0.1)) @ rng.standard_normal(500)
        y, seen = rng.normal(f, 0.1), np.abs(X - 0.5).max(axis=1) < 0.35
        for k, forms in enumerate([None, {(0, 1): "smooth"}]):
            model = lc.COSSORegressor(kernel={(0, 1): kernel}, forms=forms).fit(X[seen], y[seen])
            losses[k] += np.mean((model.predict(X[~seen]) - f[~seen]) ** 2)
    assert losses[0] < 0.8 * losses[1]
