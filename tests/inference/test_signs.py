"""Quantiles of a tied response. All data are simulated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lbp_cvx as lc
from lbp_cvx.families.quantile import Quantile
from lbp_cvx.inference.signs import sign_squares

KINDS = ["zeros", "same median", "zeros in one group", "counts", "counts a step apart"]


def two_groups(kind, seed, n=600):
    """X, y and the difference of the medians."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"g": rng.integers(0, 2, n), "z": rng.random(n)})
    if kind == "zeros":
        return X, (rng.random(n) < 0.1 + 0.25 * X.g) * rng.exponential(100, n), 0.0
    if kind == "zeros in one group":
        return X, (rng.random(n) < 0.3 + 0.5 * X.g) * rng.exponential(100, n), stats.expon(0, 100).ppf(0.3 / 0.8)
    means = np.array({"same median": [1.9, 2.45], "counts": [2.0, 4.0], "counts a step apart": [2.1, 3.2]}[kind])
    return X, 1.0 * rng.poisson(means[X.g]), np.diff(stats.poisson(means).median()).item()


@pytest.mark.parametrize(
    ("method", "kind"), [("LBP", "zeros"), *product(["COSSO"], KINDS), *product(["LPS"], KINDS[1:4])]
)
def test_medians_that_differ_are_told_from_those_that_do_not(method, kind):
    right = 0
    covered = 0
    for seed in range(25):
        X, y, truth = two_groups(kind, seed)
        model = getattr(lc, method + "Regressor")(family="quantile", **{"n_basis": 8} if method == "LBP" else {})
        contrast = model.fit(X, y).contrast({"g": 1}, {"g": 0}).iloc[0]
        found = "g" in " ".join(model.selected_) if method == "LPS" else model.p_values_["g"] < 0.05
        right += found == (truth != 0)
        covered += contrast.lower - 1e-6 <= truth <= contrast.upper + 1e-6
        assert 0 < contrast.upper - contrast.lower < 2 * y.std()
    assert min(right, covered) >= 20  # a rate of 95% falls short of this once in a thousand


def test_without_ties_the_sign_statistic_is_that_of_moods_median_test():
    rng = np.random.default_rng(0)
    g = np.arange(400) % 2
    y = rng.normal(0.4 * g)
    response = Quantile().with_scale(1e-3, 400).read(y, np.ones(400), None)
    (square,) = sign_squares(response, 1.0 * g[:, None], np.ones((400, 1)), np.zeros(1), [1])
    assert square == pytest.approx(stats.median_test(y[g == 0], y[g == 1], correction=False).statistic, rel=0.02)
