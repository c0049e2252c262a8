from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import simulate, with_lambdas

import lbp_cvx as lc


def fourier_kernel(s, t):
    """The periodic cubic spline's kernel, from its Fourier series."""
    k = np.arange(1, 3000)
    return (2 * np.cos(2 * np.pi * k * (s - t)[..., None]) / (2 * np.pi * k) ** 4).sum(axis=-1)


def smooth(s, t):
    return (s**2 - s + 1 / 6) * (t**2 - t + 1 / 6) / 4 + fourier_kernel(s, t)


def test_columns_are_those_of_the_paper():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": np.r_[0, 1, rng.random(28)], "b": np.r_[1, 0, rng.random(28)], "z": list("uvw") * 10})
    problem = lc.LBPProblem(X, np.arange(30) % 2, interactions=[("b", "a"), ("a", "z")], basis=[2, 3, 4, 5])
    a, b = X.a.to_numpy()[:, None], X.b.to_numpy()[:, None]
    ka, kb, contrasts = (smooth(a, a[2:6].T), smooth(b, b[2:6].T), (X.z.to_numpy()[:, None] == ["v", "w"]) - 0.5)
    expected = [
        *(a - 0.5, ka, b - 0.5, kb, contrasts),
        *((a - 0.5) * (b - 0.5), ka * (b - 0.5) * (b[2:6].T - 0.5), kb * (a - 0.5) * (a[2:6].T - 0.5), ka * kb),
        *((a - 0.5) * contrasts, (ka[:, :, None] * contrasts[:, None, :]).reshape(30, -1)),
    ]
    np.testing.assert_allclose(problem.design, np.hstack(expected).astype(float), atol=1e-12)
    assert list(problem.terms) == ["a", "b", "z", "a:b", "a:z"]
    assert Counter(problem.column_kinds) == {"pi": 4, "s": 8, "pipi": 3, "pis": 16, "ss": 4}


def test_simulation_1_has_the_stated_sizes():
    data = lc.datasets.lbp_simulation(1, n=100, random_state=0)
    assert lc.LBPProblem(data.X, data.y).design.shape == (100, 510)
    assert lc.LBPProblem(data.X, data.y, interactions=True).design.shape == (100, 7305)


def test_cluster_sampling_reaches_a_small_cluster():
    x = np.r_[np.random.default_rng(0).uniform(0, 0.1, 297), 0.98, 0.99, 1.0][:, None]
    reached = {}
    for basis in ("random", "cluster"):
        options = {"kernel": lc.kernels.Gaussian(0.05), "scaling": "range", "n_basis": 5, "basis": basis}
        problems = (lc.LBPProblem(x, np.arange(300) % 2, random_state=seed, **options) for seed in range(10))
        reached[basis] = sum(problem.design[-2, 1:].max() > 0.9 for problem in problems)
    assert reached["cluster"] == 10 and reached["random"] <= 3  # by chance, 5% of the time


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("gaussian", lambda s, t: np.exp(-((s - t) ** 2) / 0.08)),
        (lc.kernels.Polynomial(2), lambda s, t: (1 + s * t) ** 2),
        ("periodic", fourier_kernel),
        (np.minimum, np.minimum),
    ],
)
def test_other_kernels(kernel, formula):
    x = np.linspace(0, 1, 21)[:, None]
    problem = lc.LBPProblem(10 + 5 * x, np.arange(21) % 2, kernel={"x0": kernel}, basis=[3, 8])
    np.testing.assert_allclose(problem.design[:, problem.column_kinds == "s"], formula(x, x[[3, 8]].T), atol=1e-12)


def test_a_periodic_effect_meets_itself():
    rng = np.random.default_rng(0)
    hour = np.r_[0, 24, rng.uniform(0, 24, 200)][:, None]
    for cls in (lc.LBPRegressor, lc.COSSORegressor):
        model = cls(kernel="periodic").fit(hour, np.sin(hour[:, 0] * np.pi / 12) + 0.2 * rng.normal(size=202))
        start, six, end = model.predict([[0], [6], [24]])
        assert start == pytest.approx(end, abs=1e-9) and six == pytest.approx(1, abs=0.15)


def test_bad_kernels_are_named():
    X, y, _ = simulate("bernoulli")
    with pytest.raises(ValueError, match="kernel for 'x0'"):
        lc.LBPProblem(X, y, kernel=lambda s, t: s)
    with pytest.raises(ValueError, match="positive semidefinite"):
        lc.COSSOProblem(X, y, kernel=lambda s, t: np.abs(s - t))


def test_a_labelled_matrix_is_the_dictionary():
    rng = np.random.default_rng(0)
    W = np.linalg.qr(np.c_[np.ones(64), rng.normal(size=(64, 6))])[0][:, 1:] * 8
    y = 3 * W[:, 0] - 2 * W[:, 2] + rng.normal(size=64)
    labels = ["low", "high", "low", "high", "other", "other"]
    problem = with_lambdas(lc.LBPProblem(W, y, family="gaussian", terms=labels), pi=0.5)
    problem.solve()
    z = W.T @ y / 64  # orthogonal columns: the lasso is soft thresholding
    np.testing.assert_allclose(problem.terms["low"].value, (z - z.clip(-0.5, 0.5))[[0, 2]], atol=1e-8)
    assert lc.LBPRegressor(terms=labels).fit(W, y).selected_ == ["low"]
