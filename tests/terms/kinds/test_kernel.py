"""Tests and bands under a user's own kernel. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import lbp_cvx as lc


def quick_wave(s, t):
    return np.cos(16 * np.pi * (s - t))


@pytest.mark.parametrize("model", [lc.LBPRegressor(n_basis=10), lc.COSSORegressor(algorithm="convex")])
def test_the_test_and_the_band_are_those_of_the_kernel(model):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": np.linspace(0, 1, 300), "z": rng.random(300)})
    y = 0.5 * np.sin(16 * np.pi * X.t) + rng.normal(size=300)
    table = model.set_params(kernel={"t": quick_wave}).fit(X, y).effects(terms="t", level=0.99)["t"]
    truth = 0.5 * np.sin(16 * np.pi * table.index)
    assert model.p_values_["t"] < 1e-4 and ((table.lower < truth) & (truth < table.upper)).mean() > 0.9
    assert (table.upper - table.lower).mean() < 0.7  # three columns have 0.5
