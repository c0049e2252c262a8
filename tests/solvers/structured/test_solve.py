"""The structured solver on long signals, images and wide designs. The data are simulated."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import isotonic_regression
from support import assert_matches_clarabel

import lbp_cvx as lc
from lbp_solvers.structured.bands import Band


def signal(n, seed=0):
    """A tent, and noisy values of it."""
    truth = 5 * np.abs(np.linspace(0, 1, n) - 0.4)
    return truth, truth + 0.5 * np.random.default_rng(seed).normal(size=n)


def trend_filter(y, order, lam, design=None):
    b = cp.Variable(y.size)
    fitted = b if design is None else design @ b
    return b, cp.Problem(cp.Minimize(cp.sum_squares(fitted - y) / 2 + lam * cp.norm1(cp.diff(b, order))))


@pytest.mark.parametrize("design", [None, np.eye, sparse.eye_array])
@pytest.mark.parametrize("n", [60, 200, 900])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_trend_filter_is_optimal_and_has_a_degree_of_freedom_for_each_knot(order, n, design):
    """The dual is a repeated sum of the residuals. The degrees of freedom are the knots and the order."""
    y = signal(n)[1]
    lam = 0.5 * (n / 15) ** (order - 1)
    b, problem = trend_filter(y, order, lam, design and design(n))
    problem.solve(method="lbp")
    assert problem.solver_stats.solver_name == "lbp (native)"
    dual = y - b.value
    steps = np.diff(b.value, order)
    for _ in range(order):
        dual = -np.cumsum(dual)[:-1]
    knots = np.abs(steps) > 1e-12
    assert np.abs(dual).max() <= lam * (1 + 1e-5)
    np.testing.assert_allclose(dual[knots], lam * np.sign(steps[knots]), rtol=1e-5)
    assert lc.sensitivity(problem).trace() == pytest.approx(knots.sum() + order, abs=1e-3)


def test_a_long_signal_takes_memory_in_proportion():
    peaks = []
    for n in (1000, 5000, 20_000):
        problem = trend_filter(signal(n)[1], 2, 100.0)[1]
        tracemalloc.start()
        problem.solve(method="lbp")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert problem.solver_stats.solver_name == "lbp (native)"
    assert peaks[2] < 5 * peaks[1]


@pytest.mark.parametrize(
    ("n", "penalty"),
    [
        (1000, lambda b: cp.norm1(cp.diff(b, 2))),
        (3000, lambda b: cp.norm1(cp.diff(b, 3)) / 1000),
        (1000, lambda b: 1e6 * cp.tv(b)),
        (300, lambda b: cp.sum_squares(cp.diff(b, 2))),
    ],
)
def test_a_signal_without_a_design_is_tuned(n, penalty):
    (truth, y) = signal(n)
    b = cp.Variable(n)
    lam = cp.Parameter(nonneg=True, name="lam")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(b - y) / 2 + lam * penalty(b)))
    trials = lc.tune(problem)
    error = np.mean((b.value - truth) ** 2)
    errors = []
    for lam.value in trials.lam[trials.score.idxmin()] * np.geomspace(100, 0.01, 9):
        problem.solve(method="lbp")
        errors.append(np.mean((b.value - truth) ** 2))
    assert error < 3 * min(errors) and np.argmin(errors) not in (0, 8)


def test_isotonic_regression_has_a_degree_of_freedom_for_each_level():
    y = signal(800)[1]
    b = cp.Variable(800)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(b - y)), [cp.diff(b) >= 0])
    problem.solve(method="lbp")
    levels = isotonic_regression(y).x
    np.testing.assert_allclose(b.value, levels, atol=1e-8)
    assert np.unique(b.value).size == np.unique(levels).size == round(lc.sensitivity(problem).trace())


SIGNALS = {
    "counts": lambda b, y: (cp.sum(cp.exp(b)) - np.floor(np.abs(y)) @ b + 20 * cp.norm1(cp.diff(b, 2)), []),
    "median": lambda b, y: (cp.norm1(b - y) + 20 * cp.norm1(cp.diff(b, 2)), []),
    "sparse steps": lambda b, y: (cp.sum_squares(b - y + 1) + cp.norm1(b) + 5 * cp.tv(b), []),
    "shuffled": lambda b, y: (cp.sum_squares(b - y) + cp.tv(b[np.random.default_rng(0).permutation(600)]), []),
    "fixed total": lambda b, y: (cp.sum_squares(b - y) + 5 * cp.tv(b) + 10 * cp.norm2(b[:200]), [cp.sum(b) == 300]),
    "gaps": lambda b, y: (cp.sum_squares(b[::3] - y[::3]) + 20 * cp.norm1(cp.diff(b, 2)), []),
    "image": lambda b, y: (cp.sum_squares(b - y) + cp.tv(cp.reshape(b, (24, 25), order="C")), []),
    "grid": lambda b, y: (cp.sum_squares(b - y) + cp.tv(b) + cp.norm1(b[25:] - b[:-25]), []),
    "sorted": lambda b, y: (cp.sum_squares(b - y) + 3 * cp.sum_largest(cp.abs(b), 50), []),
    "sorted steps": lambda b, y: (cp.sum_squares(b - y) + 5 * cp.tv(b) + cp.sum_largest(cp.abs(b), 20), []),
}


@pytest.mark.parametrize("case", SIGNALS)
def test_sparse_problems_agree_with_clarabel(case):
    cost, constraints = SIGNALS[case](cp.Variable(600), signal(600)[1])
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints), "native")


WIDE = {
    "slope": lambda b: (15 * cp.norm1(b) + cp.dotsort(cp.abs(b), [15, 10, 10, 5]), []),
    "fused": lambda b: (15 * cp.norm1(b) + 10 * cp.tv(b), []),
    "overlap": lambda b: (20 * sum(cp.norm2(b[k : k + 10]) for k in range(0, b.size - 5, 5)), []),
    "largest": lambda b: (100 * cp.sum(cp.max(cp.abs(cp.reshape(b, (-1, 10), order="C")), axis=1)), []),
    "exclusive": lambda b: (30 * cp.sum_squares(cp.norm(cp.reshape(b, (10, -1), order="C"), 1, axis=1)), []),
    "simplex": lambda b: (0, [b >= 0, cp.sum(b) == 1]),
    "zero sum": lambda b: (20 * cp.norm1(b), [cp.sum(b) == 0, b <= 0.5]),
}


@pytest.mark.parametrize("case", WIDE)
def test_a_working_set_gives_the_optimum_over_all_columns(case):
    rng = np.random.default_rng(0)
    b = cp.Variable(600)
    X = rng.normal(size=(50, 600))
    penalty, constraints = WIDE[case](b)
    loss = cp.sum_squares(X @ b + cp.Variable() - X[:, 400:406].sum(axis=1) - rng.normal(size=50)) / 2
    assert_matches_clarabel(cp.Problem(cp.Minimize(loss + penalty), constraints), "native")
    assert 0 < np.count_nonzero(b.value) < 400


def test_a_solve_that_is_cut_short_says_so():
    problem = trend_filter(signal(500)[1], 2, 100.0)[1]
    with pytest.warns(lc.ConvergenceWarning):
        problem.solve(method="lbp", max_iter=3)
    assert problem.status == "user_limit"


@pytest.mark.parametrize("offsets", [[0, 1], [0, 1, 2]])
def test_a_band_is_solved_as_a_dense_matrix_is(offsets):
    rng = np.random.default_rng(0)
    matrix = sparse.diags_array(
        list(rng.normal(size=(len(offsets), 38))), offsets=offsets, shape=(38, 40), format="csr"
    )
    matrix = matrix[:, rng.permutation(40)]
    hessian = sparse.diags_array(rng.random(40), format="csr")
    diagonal = np.append(np.zeros(40), -1e-9 * rng.random(38))
    right = rng.normal(size=78)
    whole = sparse.block_array([[hessian, matrix.T], [matrix, None]]).toarray() + np.diag(diagonal)
    np.testing.assert_allclose(Band.of(hessian, matrix).factor(diagonal)(right), np.linalg.solve(whole, right))
