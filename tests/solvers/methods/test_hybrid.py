"""The status is true on badly scaled data, zeros are exact, and many linear constraints are met."""

import warnings
from contextlib import nullcontext
from itertools import count

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_matches_clarabel, predictor, simulate, with_lambdas

import lbp_cvx as lc

M = 6
DATA = ("noisy", "exact", "duplicates", "wide", "labels", "separable", "counts")
# Written for ``u``, the coefficients in units in which the data are well scaled, or for ``x`` in the user's own.
PENALTIES = {
    "l1": lambda x, u: cp.norm1(u),
    "groups": lambda x, u: cp.norm2(u[:3]) + cp.norm2(u[3:]),
    "elastic": lambda x, u: cp.norm1(u) + cp.sum_squares(u),
    "fused": lambda x, u: cp.norm1(u) + cp.norm1(cp.diff(u)),
    "raw l1": lambda x, u: cp.norm1(x),
    "raw groups": lambda x, u: cp.norm2(x[:3]) + cp.norm2(x[3:]),
}
CONSTRAINTS = {
    "none": lambda x, u: [],
    "sign": lambda x, u: [u >= 0],
    "floor": lambda x, u: [u >= 1e-8],
    "raw floor": lambda x, u: [x >= 0.01],
    "loose box": lambda x, u: [cp.abs(u) <= 1e3],
    "box": lambda x, u: [cp.abs(u) <= 0.3],
    "simplex": lambda x, u: [cp.sum(u) == 1, u >= 0],
    "raw sum": lambda x, u: [cp.sum(x) == 1],
    "order": lambda x, u: [cp.diff(u) >= 0],
    "ball": lambda x, u: [cp.norm2(u) <= 0.5],
    "pin": lambda x, u: [cp.abs(u[4] - 2e-8) <= 1e-8],
}


def draw(data, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4 if data == "wide" else 40, M))
    if data == "duplicates":
        A[:, 3], A[:, 5] = A[:, 0], 0.0
    f, noise = A @ [1, -1, 0.5, 0, 0, 0], rng.logistic(size=len(A))
    others = {"exact": f, "labels": f > noise, "separable": f > 0, "counts": rng.poisson(np.exp(f / 2))}
    return A, 1.0 * others.get(data, f + noise), rng.uniform(-1, 1, M)


def loss_of(data, z, y):
    if data in ("labels", "separable"):
        return cp.sum(cp.logistic(cp.multiply(1 - 2 * y, z))) / y.size
    return cp.sum(cp.exp(z) - cp.multiply(y, z)) / y.size if data == "counts" else cp.sum_squares(z - y) / y.size


def check_badly_scaled(data, penalty, constraint, lam, spread, size, seed):
    """Clarabel is given the same problem in good units. Returns the route."""
    A, y, powers = draw(data, seed)
    unit = 1.0 if data in ("labels", "separable", "counts") else 10.0**size
    columns = 10.0 ** (spread * powers)
    lam = max(lam, 1e-7) if data == "separable" else lam
    v, x = cp.Variable(M), cp.Variable(M)
    raw, scaled = cp.multiply(unit / columns, v), cp.multiply(columns / unit, x)
    good = cp.Minimize(loss_of(data, A @ v, y) + lam * PENALTIES[penalty](raw / unit, v))
    bad = cp.Minimize(loss_of(data, (A * columns) @ x, unit * y) + lam * unit**2 * PENALTIES[penalty](x / unit, scaled))
    reference, problem = (
        cp.Problem(good, CONSTRAINTS[constraint](raw, v)),
        cp.Problem(bad, CONSTRAINTS[constraint](x, scaled)),
    )
    if constraint == "raw floor" and (0.01 * columns).max() > 10 and data in ("counts", "separable"):
        return None  # exponentials overflow, or underflow to a loss of zero
    value = problem.solve(method="lbp") / unit**2
    assert problem.status == "optimal"
    for held in problem.constraints:
        terms = np.abs(x.value).sum() if constraint == "raw sum" else 0.0
        allowed = {"floor": 1e-14, "pin": 1e-14, "sign": 0.0}.get(constraint, 1e-8 + 1e-12 * terms)
        assert np.max(held.violation()) <= allowed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            reference.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.error.SolverError:
            v.value = None
    if v.value is not None and all(np.max(held.violation()) < 1e-10 for held in reference.constraints):
        assert value <= good.value + 1e-6 * abs(good.value) + 1e-12
    return problem.solver_stats.extra_stats["route"]


LAMBDAS, SPREADS, SIZES = (0.0, 1e-7, 1e-4, 0.03, 3.0), (0, 2, 5), (-6, -3, 0, 3, 6)


@settings(max_examples=150)
@given(*map(st.sampled_from, (DATA, list(PENALTIES), list(CONSTRAINTS), LAMBDAS, SPREADS, SIZES)), st.integers(0, 99))
def test_badly_scaled_problems_agree_with_clarabel(data, penalty, constraint, lam, spread, size, seed):
    check_badly_scaled(data, penalty, constraint, lam, spread, size, seed)


def shaped(Problem, family, shape, size=2000, seed=0, **options):
    X, y, _ = simulate(family, n=200, d=4, seed=seed)
    grid = np.linspace(X[:, 0].min(), X[:, 0].max(), size)
    constraints = shape("x0", grid=grid, **options)
    return with_lambdas(Problem(X, y, family=family, n_basis=15, constraints=constraints))


@pytest.mark.parametrize("Problem", [lc.LBPProblem, lc.COSSOProblem])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.parametrize("shape", [lc.penalties.monotone, lc.penalties.convex])
def test_many_rows_give_clarabels_optimum_and_the_true_sensitivity(Problem, family, shape):
    options = {"increasing": False} if shape is lc.penalties.monotone else {}
    problem = shaped(Problem, family, shape, **options)
    problem.solve()
    route = problem.solver_stats.extra_stats["route"]
    assert route == "native" or shape is lc.penalties.convex  # second differences on this grid are rounded by 1e-8
    assert_matches_clarabel(
        shaped(Problem, family, shape, **options), route, tol=1e-6 if shape is lc.penalties.convex else 1e-7
    )
    y, direction = problem.y.value, np.random.default_rng(0).normal(size=200)
    analytic, fits = lc.sensitivity(problem) @ direction, []
    for step in (1e-4, -1e-4):
        problem.y.value = y + step * direction
        problem.solve()
        fits.append(predictor(problem))
    np.testing.assert_allclose(analytic, (fits[0] - fits[1]) / 2e-4, atol=1e-2 * np.abs(analytic).max())


@pytest.mark.parametrize("Model", [lc.LBPRegressor, lc.COSSORegressor])
@pytest.mark.parametrize("order", [1, 2])
def test_shapes_hold_between_the_points_of_a_fine_grid(Model, order):
    rng = np.random.default_rng(3)
    x = rng.random(300)
    y = 3 * x**2 + np.sin(11 * x) + 0.3 * rng.normal(size=300)
    shape = (lc.penalties.monotone, lc.penalties.convex)[order - 1]("x0", grid=np.linspace(x.min(), x.max(), 2000))
    model = Model(constraints=shape, **({"n_bootstrap": 0} if Model is lc.LBPRegressor else {})).fit(x[:, None], y)
    rising = np.diff(model.predict(np.linspace(x.min(), x.max(), 5000)[:, None]), order - 1)
    assert (np.maximum.accumulate(rising) - rising).max() <= (1e-6, 1e-4)[order - 1] * np.ptp(rising)


def test_many_rows_in_any_order_have_clarabels_duals():
    rng = np.random.default_rng(0)
    A, y, _ = draw("noisy", 0)
    x, bound = cp.Variable(M), cp.Parameter(value=1.0)
    rows = rng.normal(size=(1500, M)) @ x <= bound
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) + cp.norm1(x)), [rows])
    for bound.value in (1.0, 0.3, 2.0):
        assert_matches_clarabel(problem, "native")
        ours = rows.dual_value
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        np.testing.assert_allclose(ours, rows.dual_value, atol=1e-4)
    bound.value = -1.0
    assert problem.solve(method="lbp") == np.inf


@pytest.mark.parametrize("Problem", [lc.LBPProblem, lc.COSSOProblem])
@pytest.mark.parametrize("size", [40, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_flat_and_idle_terms_are_exactly_zero(Problem, size, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((200, 4))
    y = -3 * X[:, 0] + np.sin(5 * X[:, 1]) + 0.2 * rng.normal(size=200)
    rising = lc.penalties.monotone("x0", grid=np.linspace(X[:, 0].min(), X[:, 0].max(), size))
    problem = Problem(X, y, family="gaussian", n_basis=15, constraints=rising)
    for factor in (10, 3, 1, 0.1):
        for parameter in with_lambdas(problem).lambdas.values():
            parameter.value *= factor
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        sizes = {term: np.abs(coef.value).max() for term, coef in problem.terms.items()}
        problem.solve()
        assert problem.solver_stats.extra_stats["route"] == "native" and sizes["x0"] < 1e-5
        assert {term: coef.value.any() for term, coef in problem.terms.items()} == {
            t: s > 1e-5 for t, s in sizes.items()
        }


def test_a_column_without_data_has_a_small_residual_at_the_optimum():
    rng, B = np.random.default_rng(0), cp.Variable((4, 4))
    seen, table = rng.random((4, 4)) < 0.6, rng.normal(size=(4, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen, B - table)) + cp.normNuc(B) + cp.sigma_max(B)))
    assert problem.solve(method="lbp") and problem.solver_stats.extra_stats["route"] == "hybrid"
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["kkt_residual"] < 1e-4


@pytest.mark.parametrize("n_panics", [1, 10**6])
def test_a_panic_of_clarabels_is_a_failed_solve(monkeypatch, n_panics):
    solver, calls = clarabel.DefaultSolver, count()

    def panicking(*arguments):
        if next(calls) < n_panics:
            raise type("PanicException", (BaseException,), {})("Eigval error")
        return solver(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", panicking)
    (A, y, _), x = draw("noisy", 0), cp.Variable(M)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) + cp.pnorm(x, 3)))
    with nullcontext() if n_panics == 1 else pytest.raises(cp.error.SolverError, match="Eigval error"):
        problem.solve(method="lbp")
    assert problem.status == ("optimal" if n_panics == 1 else None)
