"""The solvers' compiled shortcuts, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from lbp_solvers.designs.base import Rounded
from lbp_solvers.designs.blocks import weighted_gram
from lbp_solvers.losses.rowwise import RowLoss

seeds = st.integers(0, 999)


@given(st.integers(1, 14), st.integers(1, 40), seeds)
def test_the_gram_matrix_is_right_at_every_width(k, n, seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(k, n))
    weights = rng.random(n)
    np.testing.assert_allclose(weighted_gram(columns, weights), (columns * weights) @ columns.T, atol=1e-12)


@given(st.integers(1, 900), st.sampled_from(["standard_normal", "standard_cauchy", "random"]), seeds)
def test_a_rounded_product_stays_within_its_bound(n, law, seed):
    rng = np.random.default_rng(seed)
    columns = getattr(rng, law)((6, n)) * np.array([0, 1e-30, 1e-3, 1, 1e5, 1e30])[:, None]
    norms = np.linalg.norm(columns, axis=1)
    rounded = Rounded(columns, norms)
    # The rounding errors of one column are the residual that hurts it most.
    worst = np.array([rounded.correlate(unit)[3] for unit in np.eye(n)]) - columns[3]
    for residual in (rng.normal(size=n) * 1e-20, np.ones(n), worst):
        error = np.abs(rounded.correlate(residual) - columns @ residual)
        assert (error <= rounded.error * norms * np.linalg.norm(residual)).all()
    assert rounded.error < 1e-3


@given(st.integers(1, 1500), st.sampled_from([1, 3, 1000]), st.sampled_from([0.01, 3.0, 800.0]), seeds)
def test_the_logistic_loss_is_right_for_any_runs_of_weights(n, n_weights, spread, seed):
    rng = np.random.default_rng(seed)
    weight = np.sort(rng.choice(rng.random(n_weights), n))
    f = rng.normal(0, spread, n)
    point = RowLoss("logistic", weight, np.ones(n), np.zeros(n), np.zeros(n)).at(f)
    assert point.value == pytest.approx(weight @ np.logaddexp(0, f), rel=1e-12, abs=1e-300)
    np.testing.assert_allclose(point.gradient, weight * expit(f), rtol=1e-12, atol=1e-300)
