"""No score rewards a fit for interpolating or separating its rows. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import lbp_cvx as lc

LOSSES = {
    "squares": lambda rng, f, truth: cp.sum_squares(f - rng.normal(truth)),
    "huber": lambda rng, f, truth: cp.sum(cp.huber(f - rng.normal(truth))),
    "logistic": lambda rng, f, truth: cp.sum(cp.logistic(f)) - (rng.random(f.size) < expit(truth)) @ f,
}


@pytest.mark.parametrize("criterion", ["alo", "gacv", "bgacv", "acv"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_wide_grid_does_not_end_in_interpolation(loss, criterion):
    for rng in map(np.random.default_rng, range(3)):
        X = rng.normal(size=(50, 120))
        b = cp.Variable(120)
        lam = cp.Parameter(nonneg=True)
        problem = cp.Problem(cp.Minimize(LOSSES[loss](rng, X @ b, X[:, :3] @ [2, -2, 1.8]) + lam * cp.norm1(b)))
        lc.tune(problem, criterion, grid=np.logspace(-3, 3, 25))
        assert np.count_nonzero(b.value) < 35 and lam.value > 0.5


@pytest.mark.parametrize("criterion", ["alo", "gacv", "acv", "ran_gacv"])
@pytest.mark.parametrize("penalty", [cp.sum_squares, cp.norm1])
def test_a_smoother_on_a_wide_grid_smooths(penalty, criterion):
    truth = np.sin(np.linspace(0, 6, 100))
    level = cp.Variable(100)
    lam = cp.Parameter(nonneg=True)
    loss = cp.sum_squares(level - np.random.default_rng(1).normal(truth, 0.4))
    lc.tune(cp.Problem(cp.Minimize(loss + lam * penalty(cp.diff(level, 2)))), criterion, grid=np.logspace(-6, 5, 23))
    assert np.std(level.value - truth) < 0.2


def test_rows_that_alone_have_a_column_do_not_pay_for_interpolating_them():
    rng = np.random.default_rng(0)
    X = np.eye(100)[:, :30]
    b = cp.Variable(30)
    lam = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - rng.normal(size=100)) + lam * cp.norm1(b)))
    lc.tune(problem, grid=np.logspace(-4, 1, 16))
    assert np.count_nonzero(b.value) < 10


def test_the_score_of_a_linear_smoother_is_exact_leave_one_out():
    rng = np.random.default_rng(0)
    X = rng.standard_cauchy((30, 4))
    y = rng.normal(size=30)
    b = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - y) + cp.Parameter(nonneg=True) * cp.sum_squares(b)))
    score = lc.tune(problem, grid=[2.0])["score"].item()
    rows = ~np.eye(30, dtype=bool)
    fits = [X[~kept] @ np.linalg.solve(X[kept].T @ X[kept] + 2 * np.eye(4), y[kept] @ X[kept]) for kept in rows]
    observed, left_out = (np.mean((y - np.ravel(f)) ** 2) / 2 for f in (X @ b.value, fits))
    assert score == pytest.approx(observed + 1.2 * (left_out - observed))


def test_a_narrow_bend_written_by_hand_does_not_overfit():
    errors = []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.normal(size=(150, 40))
        b = cp.Variable(40)
        lam = cp.Parameter(nonneg=True)
        truth = 500 * X[:, :3].sum(axis=1)
        lc.tune(cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ b - rng.normal(truth, 500), 1)) + lam * cp.norm1(b))))
        errors.append(np.std(X @ b.value - truth))
    assert max(errors) < 280  # all 40 columns would leave 320
