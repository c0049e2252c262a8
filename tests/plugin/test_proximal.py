"""The routes of proximal maps, against Clarabel, closed forms and finite differences. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import isotonic_regression

import lbp_cvx as lc
from lbp_cvx.errors import ConvergenceWarning
from lbp_solvers.steps.structure import StructureStep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")

SHAPE = (8, 5)
N = 40
FIXED = np.random.default_rng(1)
SEEN = FIXED.random(SHAPE) < 0.7
TALL = FIXED.normal(size=(15, SHAPE[0])) / 3
WEIGHTS = FIXED.uniform(0.2, 3, N)
SHUFFLED = FIXED.permutation(N)
STEPS = sparse.csr_array(np.diff(np.eye(N), axis=0))

LOSSES = {
    "squares": lambda f, y: cp.sum_squares(f - y),
    "weighted": lambda f, y: cp.sum(cp.multiply(np.resize(WEIGHTS, y.shape), cp.square(y - f))),
    "huber": lambda f, y: cp.sum(cp.huber(f - y, 0.5)),
    "logistic": lambda f, y: cp.sum(cp.logistic(f) - cp.multiply(1 / (1 + np.exp(-y)), f)) * 4,
    "poisson": lambda f, y: cp.sum(cp.exp(f) - cp.multiply(np.ceil(np.abs(y)), f)),
    "absolute": lambda f, y: cp.sum(cp.abs(y - f)),
    "hinge": lambda f, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(y), f))),
}
MATRIX_ROWS = {
    "all": lambda B, Y: (B, Y),
    "masked": lambda B, Y: (cp.multiply(SEEN, B), SEEN * Y),
    "indexed": lambda B, Y: (B[SEEN], Y[SEEN]),
    "regression": lambda B, Y: (TALL @ B + cp.Variable((1, SHAPE[1])), TALL @ Y + 0.3 * np.sin(9 * TALL[:, :5])),
}
MATRIX_PENALTIES = {
    "nuclear": lambda B: (cp.normNuc(B), []),
    "transposed": lambda B: (cp.norm(2 * B.T, "nuc") / 2 + cp.sum_squares(B) / 50, []),
    "weighted": lambda B: (cp.normNuc(cp.multiply(1.0 + SEEN, B)) / 2, []),
    "shifted": lambda B: (cp.normNuc(B - SEEN), []),
    "sparse too": lambda B: (cp.normNuc(B) + cp.sum(cp.abs(B)) / 20, []),
    "bounded": lambda B: (cp.normNuc(B), [B >= -0.5, B <= 1]),
    "centred": lambda B: (cp.normNuc(B), [cp.sum(B, axis=0) == 0]),
    "of a product": lambda B: (cp.normNuc(TALL[:10] @ B) + cp.sum_squares(B) / 50, []),
}
CHAINS = {
    "tv": lambda x: (cp.tv(x), []),
    "slices": lambda x: (WEIGHTS[1:] @ cp.abs(x[1:] - x[:-1]) + WEIGHTS @ cp.abs(x) / 9, []),
    "matrix": lambda x: (cp.norm1(STEPS @ x), [x >= 0]),
    "one-sided": lambda x: (cp.sum(cp.neg(cp.diff(x))) + cp.sum_squares(x) / 9, []),
    "rising": lambda x: (cp.norm1(x) / 9, [cp.diff(x) >= 0, x[0] >= -0.2]),
    "falling": lambda x: (cp.tv(x[SHUFFLED]), [x[SHUFFLED[1:]] <= x[SHUFFLED[:-1]], x <= WEIGHTS]),
}
NEAR_MISSES = {
    "ring": lambda x: (cp.tv(x) + cp.abs(x[0] - x[-1]), []),
    "sums": lambda x: (cp.norm1(x[1:] + x[:-1]), []),
    "decay": lambda x: (cp.norm1(x[1:] - 0.9 * x[:-1]), []),
    "drift": lambda x: (cp.norm1(cp.diff(x) - 0.05), []),
    "prior": lambda x: (cp.tv(x) + cp.norm1(x - 0.3) / 4, []),
    "budget": lambda x: (cp.tv(x), [cp.sum(x) == 1]),
    "two sorted norms": lambda x: (cp.dotsort(cp.abs(x), WEIGHTS) / 9 + cp.sum_largest(cp.abs(x), 3), []),
    "shifted sorted norm": lambda x: (cp.sum_largest(cp.abs(x - 0.3), 5), []),
}


@pytest.fixture
def without_newton(monkeypatch):
    """The structure step would hide a failure of the proximal ones."""
    monkeypatch.setattr(StructureStep, "propose", lambda self: pytest.fail("The structure step was needed."))


def low_rank(seed, shape=SHAPE, noise=0.3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) / 2 + noise * rng.normal(size=shape)


def signal(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(np.repeat(rng.normal(size=4), N // 4), 0.5)


def check(problem):
    """Clarabel's value, on the native route; and duals at which the Lagrangian's least value is that too."""
    reference = cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL)
    value = problem.solve(method="lbp")
    assert (problem.status, problem.solver_stats.extra_stats["route"]) == ("optimal", "native")
    assert value == pytest.approx(reference, rel=1e-6, abs=1e-6)
    assert all(np.max(row.violation()) < 1e-6 for row in problem.constraints)
    if problem.constraints:
        priced = sum(cp.sum(cp.multiply(row.dual_value, row.expr)) for row in problem.constraints)
        nearby = sum(cp.sum_squares(v - v.value) for v in problem.variables()) / 100  # or else it may be flat
        bound = cp.Problem(cp.Minimize(problem.objective.expr + priced + nearby)).solve(solver=cp.CLARABEL)
        assert bound == pytest.approx(value, rel=1e-5, abs=1e-5)


def check_path(loss, penalty, constraints, seed):
    """A cold solve, and a warm one at a lambda that is nearby, small, or large."""
    lam = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(loss + lam * penalty), constraints)
    for lam.value in (2.0, [1.7, 0.3, 100.0][seed % 3]):
        check(problem)


def matrix_path(loss, rows, penalty, seed):
    B = cp.Variable(SHAPE)
    check_path(LOSSES[loss](*MATRIX_ROWS[rows](B, low_rank(seed))), *MATRIX_PENALTIES[penalty](B), seed)


def signal_path(loss, penalty, seed):
    x = cp.Variable(N)
    rows = SHUFFLED[:30] if seed % 2 else slice(None)
    check_path(LOSSES[loss](x[rows], signal(seed)[rows]), *CHAINS[penalty](x), seed)


@settings(max_examples=16)
@given(*map(st.sampled_from, ([*LOSSES], [*MATRIX_ROWS], [*MATRIX_PENALTIES])), st.integers(0, 99))
def test_any_low_rank_problem_agrees_with_clarabel(loss, rows, penalty, seed):
    matrix_path(loss, rows, penalty, seed)


@settings(max_examples=16)
@given(*map(st.sampled_from, ([*LOSSES], [*CHAINS])), st.integers(0, 99))
def test_any_signal_agrees_with_clarabel(loss, penalty, seed):
    signal_path(loss, penalty, seed)


@pytest.mark.parametrize("penalty", NEAR_MISSES)
def test_near_misses_agree_with_clarabel(penalty):
    x = cp.Variable(N)
    cost, constraints = NEAR_MISSES[penalty](x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal(0)) + 2 * cost), constraints)
    assert problem.solve(method="lbp") == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("penalty", CHAINS)
def test_a_chain_under_weighted_squares_is_one_map(penalty):
    x = cp.Variable(N)
    cost, constraints = CHAINS[penalty](x)
    problem = cp.Problem(cp.Minimize(LOSSES["weighted"](x, signal(0)) + cost), constraints)
    check(problem)
    assert problem.solver_stats.num_iters == 1


@pytest.mark.parametrize("loss", ["huber", "logistic", "poisson"])
def test_a_chain_under_a_smooth_loss_needs_no_newton_equations(loss, without_newton):
    signal_path(loss, "slices", 1)


def test_isotonic_regression_has_exact_ties_and_a_degree_of_freedom_for_each():
    y = signal(0) + np.linspace(0, 4, N)
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(WEIGHTS @ cp.square(x - y)), [cp.diff(x) >= 0])
    problem.solve(method="lbp")
    levels = np.unique(isotonic_regression(y, weights=WEIGHTS).x)
    np.testing.assert_allclose(np.unique(x.value), levels, rtol=1e-12)
    assert lc.sensitivity(problem).trace() == pytest.approx(levels.size)


def test_bounds_against_the_order_are_infeasible():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal(0))), [cp.diff(x) >= 0, x[3] >= 1, x[9] <= 0])
    assert problem.solve(method="lbp") == np.inf


@pytest.mark.parametrize("lam", [3.0, 1e-4])
def test_denoising_is_one_map(lam):
    """The second lambda is too small for the eigenvalues of the Gram matrix."""
    Y = low_rank(0, (70, 80), noise=lam / 20)
    B = cp.Variable(Y.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B - Y) / 2 + lam * cp.normNuc(B)))
    problem.solve(method="lbp")
    left, values, right = np.linalg.svd(Y, full_matrices=False)
    np.testing.assert_allclose(B.value, left * np.maximum(values - lam, 0) @ right, atol=1e-12)
    assert (problem.solver_stats.num_iters, np.linalg.matrix_rank(B.value)) == (1, 2)


@pytest.mark.parametrize("outlier", [5.0, 1e7])
def test_robust_pca_recovers_the_matrix_with_its_exact_rank(outlier):
    truth = low_rank(0, (50, 50), noise=0)
    M = truth + outlier * (np.random.default_rng(0).random(truth.shape) < 0.03)
    L = cp.Variable(M.shape)
    cp.Problem(cp.Minimize(cp.normNuc(L) + cp.sum(cp.abs(M - L)) / 50**0.5)).solve(method="lbp")
    np.testing.assert_allclose(L.value, truth, atol=1e-6)
    assert np.linalg.matrix_rank(L.value) == 2


def test_completion_by_equalities_has_its_duals():
    B = cp.Variable(SHAPE)
    check(cp.Problem(cp.Minimize(cp.normNuc(B)), [B[SEEN] == low_rank(0)[SEEN]]))


def test_the_square_root_loss_takes_a_nuclear_norm():
    B = cp.Variable(SHAPE)
    check_path(5 * cp.norm(B - low_rank(0), "fro"), cp.normNuc(B), [], 1)  # the second fit is exact


def completion(shape):
    B = cp.Variable(shape)
    seen = np.random.default_rng(0).random(shape) < 0.7
    y = cp.Parameter(int(seen.sum()), value=low_rank(0, shape)[seen])
    lam = cp.Parameter(nonneg=True, value=0.7 * sum(shape) ** 0.5)
    return cp.Problem(cp.Minimize(cp.sum_squares(B[seen] - y) + lam * cp.normNuc(B))), B, seen, y, lam


@pytest.mark.parametrize("shape", [SHAPE, (300, 13)])
def test_derivatives_of_a_completion_match_finite_differences(shape):
    """The small matrix has a curvature, and the large one is solved again."""
    problem, B, seen, y, _ = completion(shape)
    y.delta = np.random.default_rng(0).normal(size=y.size)
    lc.derivative(problem)
    if shape == SHAPE:
        np.testing.assert_allclose(lc.sensitivity(problem) @ y.delta, B.delta[seen], atol=1e-6)
    fits = []
    sides = y.value + 1e-4 * y.delta, y.value - 1e-4 * y.delta
    for y.value in sides:
        problem.solve(method="lbp", tol=1e-9, warm_start=False)
        fits.append(B.value)
    np.testing.assert_allclose(B.delta, (fits[0] - fits[1]) / 2e-4, atol=2e-3)


def test_a_large_matrix_is_refused_a_sensitivity_and_is_tuned_by_folds():
    problem, _, _, _, lam = completion((900, 13))
    lam.value = 5.0
    with pytest.raises(ValueError, match=r"900 by 13 matrix of rank \d+ .* criterion='cv'"):
        lc.sensitivity(problem).trace()
    lc.tune(problem, grid=[500.0, 10.0], cv=2)
    assert lam.value == 10.0


def test_the_path_of_a_large_matrix_stops_short_of_interpolation():
    Y = low_rank(0, (300, 7))
    B = cp.Variable(Y.shape)
    lam = cp.Parameter(nonneg=True, name="lam")
    trials = lc.path(cp.Problem(cp.Minimize(cp.sum_squares(B - Y) / 2 + lam * cp.normNuc(B)))).trials
    assert trials["lam"].iloc[[0, -1]].to_numpy() == pytest.approx(np.linalg.norm(Y, 2) * np.array([1, 1e-3]), rel=0.05)


def test_a_warm_start_saves_maps_and_a_short_solve_says_so():
    problem, *_ = completion(SHAPE)
    with pytest.warns(ConvergenceWarning):
        problem.solve(method="lbp", max_iter=3)
    assert problem.status == "user_limit" and problem.solver_stats.extra_stats["kkt_residual"] > 1e-3
    problem.solve(method="lbp")
    cold = problem.solver_stats.num_iters
    problem.solve(method="lbp")
    assert problem.solver_stats.num_iters < cold / 4


def test_a_cone_that_would_not_fit_in_memory_is_refused():
    B = cp.Variable((2000, 2000))
    with pytest.raises(ValueError, match=r"nuclear norm of a matrix of shape \(2000, 2000\) needs about .* SCS"):
        cp.Problem(cp.Minimize(cp.normNuc(B) + cp.inv_pos(B[0, 0]))).solve(method="lbp")


def slope(seed, correlation):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 300)) * np.sqrt(1 - correlation) + rng.normal(size=(60, 1)) * np.sqrt(correlation)
    b = cp.Variable(300)
    weights = np.linspace(60, 10, 300)
    cost = cp.sum_squares(X @ b + cp.Variable() - rng.normal(X[:, 250:256].sum(axis=1) + 2))
    return cp.Problem(cp.Minimize(cost + cp.dotsort(cp.abs(b), weights))), X, b, weights


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.99])
def test_a_wide_slope_meets_its_optimality_conditions(correlation, without_newton):
    """The gradient lies in the dual norm's ball, and is aligned with the coefficients."""
    problem, X, b, weights = slope(0, correlation)
    problem.solve(method="lbp")
    gradient = 2 * X.T @ problem.objective.expr.args[0].args[0].value
    assert (np.cumsum(np.sort(np.abs(gradient))[::-1]) <= np.cumsum(weights) * (1 + 1e-6)).all()
    assert -gradient @ b.value == pytest.approx(weights @ np.sort(np.abs(b.value))[::-1], rel=1e-6)
    assert lc.sensitivity(problem).trace() == pytest.approx(1 + np.unique(np.abs(b.value[b.value != 0])).size)


def test_slope_of_scaled_coefficients_has_a_degree_of_freedom_for_each_cluster(without_newton):
    x = cp.Variable(N)
    penalty = cp.dotsort(cp.abs(cp.multiply(WEIGHTS, x)), np.linspace(0, 0.5, N))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal(0)) + penalty))
    check(problem)
    sizes = np.unique(np.abs(WEIGHTS * x.value)[x.value != 0].round(12))
    assert sizes.size < np.count_nonzero(x.value)
    assert lc.sensitivity(problem).trace() == pytest.approx(sizes.size)
