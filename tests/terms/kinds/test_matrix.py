"""Tests and intervals with terms=. All data are simulated."""

import numpy as np
import pytest

import lbp_cvx as lc


def test_strong_terms_have_the_errors_of_least_squares(tmp_path):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 5)) * [1, 100, 1, 0.01, 1] + [0, 1e4, 0, 0, 0]
    y = A @ [1, 0.01, -1, 0, 0] + rng.normal(size=300)
    lc.LBPRegressor(terms=list("abacc")).fit(A, y).save(tmp_path / "model.json")
    model, design = lc.load(tmp_path / "model.json"), np.column_stack([A, np.ones(300)])
    coef, (squares,) = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(squares / 294 * np.linalg.inv(design.T @ design).diagonal())
    assert sorted(model.selected_) == ["a", "b"] and model.p_values_["c"] > 0.05
    for j in range(3):
        contrast = model.contrast({j: 1}, {j: 0}).iloc[0]
        assert (contrast.upper + contrast.lower) / 2 == pytest.approx(coef[j], abs=0.1 * errors[j])
        assert (contrast.upper - contrast.lower) / 2 == pytest.approx(1.96 * errors[j], rel=0.03)


def test_noise_is_seldom_significant():
    tables = ((rng.normal(size=(100, 12)), rng.random(100) < 0.4) for rng in map(np.random.default_rng, range(40)))
    assert sum(bool(lc.LBPClassifier(terms=np.arange(12) // 3).fit(A, y).selected_) for A, y in tables) <= 5
