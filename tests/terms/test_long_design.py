"""The design that is never held, against the dense one."""

import tracemalloc

import numpy as np
import pytest
from support import linear_predictor, messy_table, with_lambdas

import lbp_cvx as lc
from lbp_cvx.terms import columns
from lbp_solvers.designs import blocks, long


def always_lazy(monkeypatch):
    monkeypatch.setattr(columns, "_MOST_HELD", 0)
    monkeypatch.setattr(columns, "_FEWEST_LAZY_ROWS", 0)
    monkeypatch.setattr(long, "_SAMPLE_ROWS", 500)
    monkeypatch.setattr(blocks, "_CHUNK_CELLS", 10_000)


def table(n=2000):
    X, f, rng = messy_table(n)
    X.loc[0, "region"] = "island"
    X = X.assign(constant=1.0, flag=rng.integers(0, 2, n), skewed=rng.lognormal(0, 2, n))
    return X, (rng.random(n) < 1 / (1 + np.exp(-f - np.sin(2 * X.noise)))).astype(int)


@pytest.mark.parametrize("cls", [lc.LBPProblem, lc.COSSOProblem])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interactions": [("age", "region")], "kernel": {"noise": "gaussian", "age": "periodic"}},
        {"constraints": lc.penalties.monotone("noise")},
    ],
)
def test_lazy_equals_dense(monkeypatch, cls, options):
    X, y = table()
    dense = with_lambdas(cls(X, y, n_basis=12, **options))
    always_lazy(monkeypatch)
    lazy = with_lambdas(cls(X, y, n_basis=12, **options))
    assert not isinstance(lazy.design, np.ndarray)
    np.testing.assert_allclose(np.asarray(lazy.design), dense.design, atol=1e-12)
    assert lazy.solve() == pytest.approx(dense.solve(), abs=1e-8) and lazy.status == "optimal"
    assert lc.gacv(lazy) == pytest.approx(lc.gacv(dense), abs=1e-6)
    np.testing.assert_allclose(lc.sensitivity(lazy) @ X.noise, lc.sensitivity(dense) @ X.noise, atol=1e-2)


@pytest.mark.parametrize("cls", [lc.LBPProblem, lc.COSSOProblem])
def test_another_solver_works_through_a_working_set(monkeypatch, cls):
    X, y = table(300)
    always_lazy(monkeypatch)
    value = with_lambdas(cls(X, y, n_basis=6)).solve(solver="CLARABEL")
    assert value == pytest.approx(with_lambdas(cls(X, y, n_basis=6)).solve(), abs=1e-9)


@pytest.mark.parametrize("model", [lc.LBPClassifier(n_basis=12, n_bootstrap=19), lc.COSSOClassifier()])
def test_estimators_agree(monkeypatch, model):
    X, y = table()
    dense = linear_predictor(model.fit(X, y), X)
    always_lazy(monkeypatch)
    assert np.std(linear_predictor(model.fit(X, y), X) - dense) < 0.1
    assert set(model.selected_[:3]) == {"age", "region", "noise"}


def test_a_long_table_does_not_hold_its_design():
    data = lc.datasets.lbp_simulation(1, n=100_000, random_state=0)
    tracemalloc.start()
    problem = with_lambdas(lc.LBPProblem(data.X, data.y))
    problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {term for term, coef in problem.terms.items() if coef.value.any()} == set(data.terms)
    assert peak < 0.4 * 8 * 100_000 * 510
