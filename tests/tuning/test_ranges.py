"""Default ranges of lambdas, against exact leave-one-out and against fine grids. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import lbp_cvx as lc

PLACES = np.linspace(0, 1, 80)
SPLINES = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, 28), 1, 1, 1], np.eye(30), 3)(PLACES)
SECOND = np.diff(np.eye(30), 2, axis=0)
KERNEL = np.exp(-np.abs(PLACES - PLACES[:, None]))


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def linear(seed, n=60, p=15, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = X[:, :3] @ [2, -2, 1.8] + noise * rng.normal(size=n)
    return X, y, cp.Variable(p), cp.Parameter(nonneg=True, name="lam")


def left_out_error(y, basis, penalty, lam):
    hat = basis @ np.linalg.solve(basis.T @ basis + lam * penalty, basis.T)
    return np.mean(((y - hat @ y) / (1 - hat.diagonal())) ** 2)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("basis", "form"), [(SPLINES, SECOND.T @ SECOND), (KERNEL, KERNEL)], ids=["p-spline", "kernel ridge"]
)
@pytest.mark.parametrize("noise", [0.02, 0.4])
def test_a_linear_smoother_is_tuned_near_exact_leave_one_out(basis, form, noise, scale):
    y = np.random.default_rng(1).normal(np.sin(6 * PLACES), noise)
    coef = cp.Variable(basis.shape[1])
    lam = cp.Parameter(nonneg=True)
    lc.tune(minimise(cp.sum_squares(basis @ coef - y) + lam * cp.quad_form(coef, cp.psd_wrap(scale * form))))
    least = min(left_out_error(y, basis, form, value) for value in np.geomspace(1e-5, 1e5, 60))
    assert left_out_error(y, basis, form, scale * lam.value) < 1.03 * least


def test_the_best_fit_may_have_more_degrees_of_freedom_than_half_the_rows():
    X, _, b, lam = linear(0, 60, 40)
    y = X.sum(axis=1) + np.random.default_rng(1).normal(size=60)
    lc.tune(minimise(cp.sum_squares(X @ b - y) + lam * cp.sum_squares(b)))
    least = min(left_out_error(y, X, np.eye(40), value) for value in np.geomspace(1e-3, 1e3, 40))
    assert left_out_error(y, X, np.eye(40), lam.value) < 1.1 * least


@pytest.mark.parametrize("criterion", ["alo", "gacv", "cv"])
def test_a_wave_is_found_beyond_a_plateau_of_the_score(criterion):
    truth = np.cos(10 * np.pi * PLACES)
    coef = cp.Variable(30)
    lam = cp.Parameter(nonneg=True)
    loss = cp.sum_squares(SPLINES @ coef - np.random.default_rng(0).normal(truth, 0.3))
    lc.tune(minimise(loss + lam * cp.sum_squares(SECOND @ coef)), criterion)
    assert np.std(SPLINES @ coef.value - truth) < 0.25


def test_a_default_path_spans_the_degrees_of_freedom():
    coef = cp.Variable(30)
    lam = cp.Parameter(nonneg=True)
    loss = cp.sum_squares(SPLINES @ coef - np.random.default_rng(0).normal(np.sin(6 * PLACES), 0.3))
    for problem in (
        minimise(loss + lam * cp.sum_squares(SECOND @ coef)),
        minimise(loss, cp.norm(SECOND @ coef) <= lam),
    ):
        df = lc.path(problem).trials["df"]
        assert df.iloc[0] < 3 and df.iloc[-1] > 29 and df.diff().max() < 4


@pytest.mark.parametrize("penalty", [lambda b: cp.norm2(b[:8]) + cp.norm2(b[4:]), cp.norm1, cp.sum_squares])
def test_a_constraint_may_keep_the_penalty_above_zero(penalty):
    X, y, b, lam = linear(0)
    problem = minimise(cp.sum_squares(X @ b - y) + lam * penalty(b), cp.sum(b) == 2)
    assert lc.tune(problem)["score"].min() < 1.03 * lc.tune(problem, grid=np.geomspace(300, 0.03, 30))["score"].min()


@pytest.mark.parametrize(
    ("noise", "bound", "grid"),
    [
        (1.0, lambda b, t: cp.norm1(b) <= t, np.linspace(4, 8, 25)),
        (0.01, lambda b, t: cp.norm1(b) <= t, np.linspace(5.78, 5.84, 25)),
        (1.0, lambda b, t: t * cp.norm1(b) <= 1, 1 / np.linspace(4, 8, 25)),
        (4.0, lambda b, t: cp.abs(b) <= t, np.linspace(0.3, 3, 25)),
    ],
    ids=["l1", "little noise", "inverse", "box"],
)
def test_a_budget_finds_what_a_fine_grid_finds_each_time(noise, bound, grid):
    X, y, b, budget = linear(2, noise=noise)
    problem = minimise(cp.sum_squares(X @ b - y), bound(b, budget))
    first, again, fine = (lc.tune(problem, grid=values)["score"].min() for values in (None, None, grid))
    assert first == pytest.approx(again, rel=1e-3) and first < 1.02 * fine


def test_a_budget_beside_a_lambda_is_tuned_again_until_it_is_given_a_value():
    X, y, b, lam = linear(0, p=4)
    budget = cp.Parameter(nonneg=True, name="budget")
    problem = minimise(cp.sum_squares(X @ b - y) + lam * cp.norm1(b), cp.abs(b) <= budget)
    assert "budget" in lc.tune(problem) and "budget" in lc.tune(problem)
    budget.value = 1.0
    assert "budget" not in lc.tune(problem) and budget.value == 1


def test_a_declared_problem_has_the_range_of_the_same_one_written_by_hand():
    y = np.random.default_rng(0).normal(np.sin(6 * PLACES), 0.3)
    lam = cp.Parameter(nonneg=True)
    coef = cp.Variable(29)
    problem = lc.LBPProblem(
        SPLINES[:, 1:],
        y,
        family="gaussian",
        terms=["curve"] * 29,
        penalty=lambda p: p.lam("rough") * 1e9 * cp.sum_squares(cp.diff(p.coef, 3)),
    )
    lc.tune(problem)
    loss = cp.sum_squares(SPLINES[:, 1:] @ coef + cp.Variable() - y) / 160
    lc.tune(minimise(loss + lam * cp.sum_squares(cp.diff(coef, 3))))
    assert 1e9 * problem.lambdas["rough"].value == pytest.approx(lam.value, rel=0.01)


def test_a_path_on_the_conic_route_begins_where_the_model_does():
    X, y, b, lam = linear(0, 30, 5)
    sizes = np.abs(lc.path(minimise(cp.pnorm(X @ b - y, 3) + 1e7 * lam * cp.norm1(b)))[b]).sum(axis=1)
    assert sizes[0] < 0.1 and sizes[5] > 1 and sizes[-1] > 5


def test_a_callback_follows_its_lambda():
    X, y, b, lam = linear(0)
    ridge = cp.CallbackParam(lambda: 0.1 * lam.value, nonneg=True, name="ridge")
    loss = cp.sum_squares(X @ b - y) + lam * cp.norm1(b)
    problems = [minimise(loss + weight * cp.sum_squares(b)) for weight in (ridge, 0.1 * lam)]
    np.testing.assert_allclose(*(lc.tune(problem)[["lam", "score"]] for problem in problems))
    path = lc.path(problems[0], grid=[3, 1])
    np.testing.assert_allclose(path[ridge], [0.3, 0.1])


def test_a_ridge_beside_a_cox_loss_spans_the_degrees_of_freedom():
    X, y, beta, lam = linear(0, n=300, p=10)
    times = np.random.default_rng(0).exponential(np.exp(-y / 2))
    trials = lc.path(minimise(lc.losses.cox(X @ beta, times, np.ones(300)) + lam * cp.sum_squares(beta))).trials
    assert trials["df"].min() < 1 and trials["df"].max() > 9


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_does_not_hide_the_budget_beside_it(seed):
    X, y, beta, lam = linear(seed, n=120, noise=1.5)
    loss = cp.sum_squares(y - X @ beta)
    budget = cp.norm1(beta) <= cp.Parameter(nonneg=True)
    both, alone = (lc.tune(minimise(cost, budget))["score"].min() for cost in (loss + lam * cp.sum_squares(beta), loss))
    assert both < 1.01 * alone


def test_a_wide_kernel_is_tuned_on_its_root_and_says_so_where_rounding_ends_the_search():
    kernel = np.exp(-((PLACES - PLACES[:, None]) ** 2) / 8)
    lam = cp.Parameter(nonneg=True)
    y = np.random.default_rng(0).normal(np.sin(7 * PLACES), 0.1)
    coef = cp.Variable(80)
    loss = cp.sum_squares(y - kernel @ coef)
    with pytest.warns(lc.ConvergenceWarning, match="still falling"):
        lc.tune(minimise(loss + lam * cp.quad_form(coef[::-1], cp.psd_wrap(kernel[::-1, ::-1]))))
    lc.tune(minimise(loss + lam * cp.quad_form(coef, cp.psd_wrap(kernel))))
    values, vectors = np.linalg.eigh(kernel)
    root = vectors[:, -8:] * np.sqrt(np.abs(values[-8:]))
    least = min(left_out_error(y, root, np.eye(8), value) for value in np.geomspace(1e-14, 1, 60))
    assert left_out_error(y, root, np.eye(8), lam.value) < 1.05 * least


def test_a_lambda_that_divides_is_refused_by_its_cause():
    X, y, beta, lam = linear(0)
    with pytest.raises(ValueError, match="lambda divides"):
        lc.tune(minimise(cp.sum_squares(y - X @ beta) + cp.sum_squares(beta) / lam))


def test_a_callback_outside_the_problem_follows_the_path():
    X, y, beta, lam = linear(0)
    path = lc.path(minimise(cp.sum_squares(y - X @ beta) + lam * cp.norm1(beta)), grid=[30, 10])
    assert path[cp.CallbackParam(lambda: 2 * lam.value)].tolist() == [60, 20]


def test_a_constant_in_a_loss_does_not_drown_a_response_in_small_units():
    log_cosh = lc.losses.smooth(
        lambda y, f: np.logaddexp(f - y, y - f), lambda y, f: np.tanh(f - y), lambda y, f: 1 - np.tanh(f - y) ** 2
    )
    y = np.random.default_rng(0).normal(np.sin(6 * PLACES), 0.2)
    model = lc.LBPRegressor(family=log_cosh, n_basis=15)
    for unit in (1e-4, 1e-9):
        assert (
            np.mean((model.fit(PLACES[:, None], unit * y).predict(PLACES[:, None]) / unit - np.sin(6 * PLACES)) ** 2)
            < 0.02
        )
