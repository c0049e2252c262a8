"""Where a default search must stop, and where it must not. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import lbp_cvx as lc


@pytest.mark.parametrize("criterion", [None, "cv"])
def test_a_surface_stays_bounded_where_there_are_no_rows(criterion):
    rng = np.random.default_rng(2)
    places = rng.random((12, 2))
    town = rng.integers(0, 12, 900)
    X = pd.DataFrame(places[town] + rng.normal(0, 0.02, (900, 2)), columns=["east", "north"])
    y = rng.normal(size=12)[town] + np.sin(90 * X.east) * np.sin(70 * X.north) + rng.normal(0, 0.1, 900)
    model = lc.LBPRegressor(interactions=True, criterion=criterion).fit(X, y)
    grid = pd.DataFrame({name: rng.permutation(X[name]) for name in X})
    assert np.ptp(model.predict(grid)) < 4 * np.ptp(y)


@pytest.mark.parametrize("model", [lc.LBPRegressor(), lc.COSSORegressor(algorithm="convex", n_basis=50)])
def test_a_quick_wave_is_found_beyond_a_stretch_of_worse_scores(model):
    for rng in map(np.random.default_rng, range(4)):
        X = rng.random((400, 3))
        y = np.sin(36 * X[:, 0]) + 0.2 * rng.normal(size=400)
        assert model.fit(X, y).score(X, y) > 0.8
