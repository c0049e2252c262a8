"""Images, kinked losses and wide designs, just large enough for the sparse equations. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import assert_matches_clarabel

import lbp_cvx as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")

SIDE = 21
N = SIDE**2
TRUTH = np.kron(np.random.default_rng(0).random((3, 3)), np.ones((7, 7))).ravel()
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def image(x):
    return cp.reshape(x, (SIDE, SIDE), order="C")


def noisy(seed=0):
    return np.random.default_rng(seed).normal(TRUTH, 0.2)


DESIGNS = {
    "none": lambda x: x,
    "gaps": lambda x: x[np.arange(N) % 5 > 1],
    "blur": lambda x: sparse.diags_array(np.full(7, 1 / 7), offsets=range(-3, 4), shape=(N, N)) @ x,
    "wide": lambda x: np.random.default_rng(1).normal(size=(25, N)) / 5 @ x,
}
LOSSES = {
    "squares": cp.sum_squares,
    "median": cp.norm1,
    "quantile": lambda r: cp.sum(cp.maximum(0.8 * r, -0.2 * r)),
    "weighted": lambda r: np.arange(r.size) % 3 @ cp.abs(r),
    "huber": lambda r: 5 * np.arange(r.size) % 3 @ cp.huber(r, 0.1),
}
PENALTIES = {
    "isotropic": lambda x: cp.tv(image(x)),
    "anisotropic": lambda x: cp.norm1(cp.diff(image(x), axis=0)) + cp.norm1(cp.diff(image(x), axis=1)),
    "trend": lambda x: 5 * cp.norm1(cp.diff(x, 2)),
    "rough": lambda x: cp.sum_squares(cp.diff(x)),
    "overlap": lambda x: sum(cp.norm2(x[k : k + 60]) for k in range(0, N - 30, 30)) / 2,
}
CONSTRAINTS = {"none": lambda x: [], "box": lambda x: [x >= 0.2, x <= 0.7], "total": lambda x: [cp.sum(x) == 200]}


@settings(max_examples=20)
@given(*map(st.sampled_from, ([*DESIGNS], [*LOSSES], [*PENALTIES], [*CONSTRAINTS])), st.integers(0, 99))
@example("none", "quantile", "trend", "total", 0)
@example("none", "huber", "isotropic", "box", 0)
@example("wide", "median", "trend", "none", 0)
@example("wide", "squares", "overlap", "total", 0)
def test_any_mixture_is_native_from_a_cold_and_a_warm_start(design, loss, penalty, constraint, seed):
    x = cp.Variable(N)
    lam = cp.Parameter(nonneg=True, value=0.8)
    signal = DESIGNS[design](TRUTH)
    residuals = np.random.default_rng(seed).normal(signal, 0.2) - DESIGNS[design](x)
    problem = cp.Problem(cp.Minimize(LOSSES[loss](residuals) + lam * PENALTIES[penalty](x)), CONSTRAINTS[constraint](x))
    assert problem.solve(method="lbp") < np.inf and problem.solver_stats.solver_name == "lbp (native)"
    lam.value = 0.6
    assert_matches_clarabel(problem, "native")


NEAR_MISSES = {
    "other entries": lambda x, y: (cp.sum(cp.maximum(x - y, y - x[::-1])) + cp.tv(x), []),
    "dead zone": lambda x, y: (cp.sum(cp.maximum(x - y, y - x, 0.1)) + cp.tv(x), []),
    "curved penalty": lambda x, y: (cp.norm1(x - y) + cp.pnorm(cp.diff(x), 3), []),
    "known sums": lambda x, y: (cp.tv(x), [x[:10] + x[10:20] == y[:10]]),
    "known bounds": lambda x, y: (cp.tv(x) + cp.norm1(x), [x[::3] >= y[::3]]),
    "known zeros": lambda x, y: (cp.tv(x), [x[::3] == 0, x[1] >= 1]),
}


@pytest.mark.parametrize("case", NEAR_MISSES)
def test_near_misses_agree_with_clarabel(case):
    cost, constraints = NEAR_MISSES[case](cp.Variable(40), noisy()[:40])
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert problem.solve(method="lbp") == pytest.approx(cp.Problem(problem.objective, constraints).solve(**TIGHT))
    assert "WithoutLoss" not in problem.solver_stats.extra_stats["rewrites"]


def test_an_image_has_exact_ties_and_is_not_solved_twice():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy()) + 0.5 * cp.tv(image(x))))
    best = problem.solve(**TIGHT)
    theirs = np.abs(np.diff(x.value))
    value = problem.solve(method="lbp")
    is_tied = np.diff(x.value) == 0
    assert is_tied[theirs < 1e-10].all() and not is_tied[theirs > 1e-6].any() and (theirs < 1e-10).any()
    assert value - best <= problem.solver_stats.extra_stats["duality_gap"] <= 1e-7 * value
    assert problem.solve(method="lbp") == pytest.approx(value) and problem.solver_stats.num_iters <= 1


@pytest.mark.parametrize(
    ("design", "loss", "penalty"),
    [
        ("none", "squares", "isotropic"),
        ("none", "huber", "rough"),
        ("blur", "squares", "anisotropic"),
        ("wide", "squares", "overlap"),
        ("wide", "squares", "trend"),
    ],
)
def test_sensitivity_matches_finite_differences(design, loss, penalty):
    x = cp.Variable(N)
    f = DESIGNS[design](x)
    response = DESIGNS[design](noisy())
    direction = np.random.default_rng(0).normal(size=response.size)
    y = cp.Parameter(response.size, value=response)
    problem = cp.Problem(cp.Minimize(LOSSES[loss](f - y) + 0.5 * PENALTIES[penalty](x)))
    analytic = lc.sensitivity(problem) @ direction
    fits = []
    for step in (1e-7, -1e-7):
        y.value = response + step * direction
        problem.solve(method="lbp", tol=1e-11)
        fits.append(f.value)
    np.testing.assert_allclose(analytic, (fits[0] - fits[1]) / 2e-7, atol=1e-4 * np.abs(analytic).max())


@pytest.mark.parametrize(("loss", "penalty"), [("squares", "isotropic"), ("huber", "rough"), ("median", "rough")])
def test_a_derivative_in_lambda_matches_clarabels_differences(loss, penalty):
    x = cp.Variable(N)
    lam = cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(LOSSES[loss](noisy() - x) + lam * PENALTIES[penalty](x)))
    lam.delta = 1.0
    lc.derivative(problem)
    fits = []
    for lam.value in (1 + 1e-4, 1 - 1e-4):
        problem.solve(**TIGHT)
        fits.append(x.value)
    expected = (fits[0] - fits[1]) / 2e-4
    assert np.linalg.norm(x.delta - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize("loss", ["median", "quantile", "huber"])
def test_a_kinked_loss_has_the_duals_of_its_constraints_and_says_if_it_is_cut_short(loss):
    x = cp.Variable(N)
    total = cp.sum(x) == 300
    problem = cp.Problem(cp.Minimize(LOSSES[loss](noisy() - x) + 3 * cp.norm1(cp.diff(x, 2))), [total])
    with pytest.warns(lc.ConvergenceWarning):
        problem.solve(method="lbp", max_iter=3)
    assert problem.status == "user_limit"
    problem.solve(**TIGHT)
    expected = total.dual_value
    problem.solve(method="lbp")
    assert total.dual_value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("bend", [1e-4, 1e7])
def test_hubers_loss_may_have_any_threshold(bend):
    x = cp.Variable(N)
    y = noisy()
    cost = cp.sum(cp.huber(x - y, bend)) / min(bend, 1.0) + cp.tv(image(x))
    limit = cp.sum_squares(x - y) if bend > 1 else 2 * cp.norm1(x - y)
    problem = cp.Problem(cp.Minimize(cost))
    expected = cp.Problem(cp.Minimize(limit + cp.tv(image(x)))).solve(**TIGHT)
    assert problem.solve(method="lbp") == pytest.approx(expected, abs=1e-5 + N * bend * (bend < 1))
    assert problem.solver_stats.extra_stats["route"] == "native"


def test_a_median_filter_passes_exactly_through_its_data():
    y = noisy()
    y[::50] = 1e6
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(cp.norm1(x - y) + 1.7 * cp.tv(x))).solve(method="lbp")
    assert np.isin(x.value, y).mean() > 0.5 and x.value.max() < 2 and np.unique(x.value).size < N / 3


@pytest.mark.parametrize("loss", ["median", "huber"])
def test_a_robust_filter_is_tuned(loss):
    truth = np.repeat([0.0, 1.0, -1.0], 40)
    y = truth + 0.3 * np.random.default_rng(0).standard_t(2, 120)
    x = cp.Variable(120)
    lam = cp.Parameter(nonneg=True)
    cost = cp.norm1(x - y) if loss == "median" else cp.sum(cp.huber(x - y, 0.5))
    lc.tune(cp.Problem(cp.Minimize(cost + lam * cp.tv(x))), grid=[0.1, 3.3, 100.0])
    assert lam.value == 3.3 and np.abs(x.value - truth).mean() < 0.15


def test_isotonic_medians_agree_with_clarabel():
    x = cp.Variable(1500)
    y = np.random.default_rng(0).normal(np.sin(np.linspace(0, 8, 1500)), 0.3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - y)), [cp.diff(x) >= 0])
    assert problem.solve(method="lbp") == pytest.approx(
        cp.Problem(problem.objective, problem.constraints).solve(**TIGHT)
    )
    assert problem.solver_stats.extra_stats["route"] == "native"


@pytest.mark.parametrize("spelling", ["mask", "index"])
def test_inpainting_keeps_the_known_pixels_and_their_duals(spelling):
    x = cp.Variable(N)
    known = np.random.default_rng(0).random(N) < 0.4
    y = cp.Parameter(N, value=noisy())
    equality = (
        cp.multiply(known, x) == cp.multiply(known, y) if spelling == "mask" else x[known] == 255 * noisy()[known]
    )
    problem = cp.Problem(cp.Minimize(cp.tv(image(x))), [equality])
    assert_matches_clarabel(problem, "native")
    assert problem.solver_stats.extra_stats["rewrites"] == ["WithoutLoss"] and not np.any(equality.violation())
    # The optimal value is homogeneous in the known pixels, so Euler's theorem ties it to their duals.
    assert -equality.dual_value @ equality.args[1].value == pytest.approx(problem.value)


def test_an_infeasible_image_is_reported():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - noisy()) + cp.tv(image(x))), [x >= 0, cp.sum(x) == -1])
    assert problem.solve(method="lbp") == np.inf and problem.status == "infeasible"
