"""method="lbp" on robust, kinked and matrix-valued losses, boxes and quadratic forms. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from test_plugin import (
    NATIVE_MISSES,
    NEAR_MISSES,
    PENALTIES,
    PREDICTORS,
    ROW_WEIGHTS,
    WEIGHTS,
    M,
    N,
    assert_same_answer,
    write_predictor,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")

K = 3
rng = np.random.default_rng(0)
A = rng.normal(size=(N, M))
B = A @ [1, -1, 0.5, 0, 0, 0] + rng.normal(size=N)
FORM = np.diff(np.eye(M), axis=0).T @ np.diff(np.eye(M), axis=0)
CELLS, BY_CLASS = rng.uniform(0.5, 2, (M, K)), np.array([0.5, 1.0, 2.0])

SMOOTH = {
    "huber": lambda z, y: cp.sum(cp.huber(z - y)),
    "narrow huber": lambda z, y: ROW_WEIGHTS @ cp.huber(y - z, 0.05),
    "two hubers": lambda z, y: cp.sum(cp.huber((z - y)[:15], 2)) + cp.mean(cp.huber((z - y)[15:], 0.5)),
    "squared hinge": lambda z, y: cp.sum_squares(cp.pos(1 - cp.multiply(np.sign(B), z))),
    "squared neg": lambda z, y: ROW_WEIGHTS @ cp.square(cp.neg(cp.multiply(np.sign(B), z) - 1)),
    "expectile": lambda z, y: 0.8 * cp.sum_squares(cp.pos(y - z)) + 0.2 * cp.sum(cp.pos(z - y) ** 2),
    "length of hinges": lambda z, y: cp.norm2(cp.pos(1 - cp.multiply(np.sign(B), z))) ** 2 / N,
    "logistic": lambda z, y: cp.sum(cp.logistic(z)) - (B > 0) @ z,
    "squares": lambda z, y: cp.sum_squares(z - y),
}
KINKED = {
    "absolute": lambda z, y: cp.norm1(y - z),
    "tilted": lambda z, y: cp.sum(0.5 * cp.abs(y - z) + 0.3 * (y - z)),
    "maximum": lambda z, y: ROW_WEIGHTS @ cp.maximum(0.7 * (y - z), 0.3 * (z - y)),
    "minimum": lambda z, y: -cp.sum(cp.minimum(0.7 * (y - z), 0.3 * (z - y))),
    "two sides": lambda z, y: cp.sum(0.9 * cp.pos(y - z) + 0.1 * cp.neg(y - z)),
    "hinge": lambda z, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(B), z))) / N,
    "floor": lambda z, y: cp.sum(cp.maximum(0.3, 1 - cp.multiply(np.sign(B), z))),
    "square root": lambda z, y: 2 * cp.norm2(z - y),
}
OTHER = {
    "three pieces": lambda z, y: cp.sum(cp.maximum(z - y, y - z, 0.5)),
    "insensitive": lambda z, y: cp.sum(cp.pos(cp.abs(z - y) - 0.3)),
    "squared floor": lambda z, y: cp.sum_squares(cp.maximum(y - z, 0.3)),
    "cubed hinge": lambda z, y: cp.sum(cp.power(cp.pos(1 - cp.multiply(np.sign(B), z)), 3)),
    "three-norm": lambda z, y: cp.pnorm(z - y, 3),
    "two lengths": lambda z, y: cp.norm2((z - y)[:15]) + cp.norm2((z - y)[15:]),
    "soft maximum": lambda z, y: cp.log_sum_exp(cp.hstack([z - y, y - z])),
}
BOXES = {
    "range": lambda x, z: (0, [x >= -0.2, 2 * x <= WEIGHTS]),
    "away from zero": lambda x, z: (0, [x[:3] >= 0.1, x[3:] <= -0.05, x <= 0.3]),
    "one value": lambda x, z: (0, [x[0] >= 0.1, x[0] <= 0.1, x[1] >= 0, x[1] <= 0.2]),
    "sizes": lambda x, z: (0, [cp.abs(cp.multiply(WEIGHTS - 1.2, x)) <= WEIGHTS / 10]),
    "largest": lambda x, z: (0, [cp.norm_inf(x) <= 0.2]),
    "form": lambda x, z: (2 * cp.quad_form(x - 0.1, FORM), []),
    "concave form": lambda x, z: (-cp.quad_form(x, -FORM - np.eye(M)), []),
    "diagonal form": lambda x, z: (cp.quad_form(x, np.diag(WEIGHTS)), []),
}
MISSES = {
    **NEAR_MISSES,
    **BOXES,
    "shifted sizes": lambda x, z: (0, [cp.abs(x - 0.2) <= 0.1]),
    "ordered": lambda x, z: (0, [x[1:] <= x[:-1] + 0.1]),
    "stacked norms": lambda x, z: (WEIGHTS[:3] @ cp.hstack([cp.norm2(x[:2]), 1.0, cp.norm_inf(x[2:])]), []),
}


def check_twice(problem, changes):
    assert_same_answer(problem)
    route = problem.solver_stats.extra_stats["route"]
    for parameter, value in changes.items():
        parameter.value = value
    assert_same_answer(problem)
    return route


@settings(max_examples=90)
@given(*map(st.sampled_from, ([*SMOOTH, *KINKED, *OTHER], list(PENALTIES), [*MISSES, *NATIVE_MISSES], PREDICTORS)))
def test_vector_spellings_agree_with_clarabel(loss, penalty, miss, style):
    y, lam = cp.Parameter(N, value=B), cp.Parameter(nonneg=True, value=0.3)
    z, x, constraints, later = write_predictor(style, A)
    extra, more = MISSES[miss](x, z)
    cost = (SMOOTH | KINKED | OTHER)[loss](z, y) + PENALTIES[penalty](x, lam) + extra
    problem = cp.Problem(cp.Minimize(cost), constraints + more)
    if style == "nonneg" and miss == "away from zero":
        assert problem.solve(method="lbp") == np.inf
        return
    route = check_twice(problem, {lam: 0.05, y: B[::-1], **later})
    boxed = miss in BOXES and loss in SMOOTH and "group" not in penalty
    if style != "named" and loss not in OTHER and (miss in NATIVE_MISSES or boxed):
        assert route == "native"


LABELS = np.argmax(A[:, :K] + rng.gumbel(size=(N, K)), axis=1)
Y = np.eye(K)[LABELS]
MATRIX_LOSSES = {
    "one hot": lambda Z: cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(Y, Z)),
    "picked": lambda Z: ROW_WEIGHTS @ (cp.log_sum_exp(Z, axis=1) - Z[np.arange(N), LABELS]),
    "by columns": lambda Z: cp.mean(cp.log_sum_exp(Z.T, axis=0) - cp.sum(cp.multiply(Y.T, Z.T), axis=0)),
    "kept axis": lambda Z: -cp.sum(cp.multiply(Y, Z - cp.log_sum_exp(Z, axis=1, keepdims=True))),
    "other axis": lambda Z: Y.sum(axis=0) @ cp.log_sum_exp(Z, axis=0) - cp.sum(cp.multiply(Y, Z)),
    "other rows": lambda Z: cp.sum(cp.log_sum_exp(cp.reshape(Z, (-1, 2), order="C"), axis=1)) - cp.sum(Z) / 2,
    "tasks": lambda Z: cp.sum_squares(Z - Y),
    "frobenius": lambda Z: cp.norm(Y - Z, "fro") ** 2,
    "weighted tasks": lambda Z: cp.sum(cp.square(Z - Y), axis=0) @ BY_CLASS,
    "scaled rows": lambda Z: cp.sum_squares(cp.multiply(ROW_WEIGHTS[:, None], Z - Y)),
    "mixed tasks": lambda Z: cp.sum_squares((Z - Y) @ CELLS[:K]),
    "reshaped": lambda Z: cp.sum_squares(cp.reshape(Z, (K, N), order="F") - Y.reshape(K, N)),
    "huber": lambda Z: cp.sum(cp.huber(Z - Y, 0.4)),
    "labels": lambda Z: cp.sum(cp.logistic(Z) - cp.multiply(Y, Z)),
    "length": lambda Z: cp.norm(Z - Y, "fro"),
}
MATRIX_PENALTIES = {
    "entries": lambda W: (cp.sum(cp.multiply(CELLS, cp.abs(W))), []),
    "flat": lambda W: (cp.norm1(cp.vec(W, order="F")[:7]) + cp.sum_squares(W), []),
    "rows": lambda W: (WEIGHTS @ cp.norm(W, 2, axis=1), []),
    "columns": lambda W: (BY_CLASS @ cp.norm(cp.multiply(CELLS, W), 2, axis=0), []),
    "mixed norm": lambda W: (cp.mixed_norm(W, 2, 1) + cp.norm1(W, axis=0) @ BY_CLASS / 4, []),
    "listed": lambda W: (cp.sum(cp.hstack([cp.norm2(W[j]) for j in range(M)])), []),
    "signs": lambda W: (cp.sum(cp.abs(W)), [W[:, 1] >= 0, W.T[2, :2] <= 0]),
}
MATRIX_MISSES = {
    "box": lambda W: (cp.sum(cp.abs(W)), [W <= CELLS / 10, -BY_CLASS[None] / 10 <= W]),
    "operator norm": lambda W: (cp.norm(W, 1) + cp.sum_squares(W), []),
    "both axes": lambda W: (cp.sum(cp.norm(W, 2, axis=0)) + cp.sum(cp.norm(W, 2, axis=1)), []),
    "largest row": lambda W: (cp.max(cp.norm(W, 2, axis=1)), []),
    "largest entries": lambda W: (WEIGHTS @ cp.max(cp.abs(W), axis=1), []),
    "nuclear": lambda W: (cp.normNuc(W), []),
    "sums": lambda W: (cp.sum(cp.abs(W)), [cp.sum(W, axis=1) <= WEIGHTS - 1, A[:2] @ W <= 0.1, W[0, 1] == 0.3]),
}
MATRIX_PREDICTORS = {
    "plain": lambda: (A @ (W := cp.Variable((M, K))), W),
    "sparse": lambda: (sparse.csr_array(A * (A > -0.3)) @ (W := cp.Variable((M, K))) + 0.1 * Y[::-1], W),
    "intercepts": lambda: (A @ (W := cp.Variable((M, K))) + cp.Variable((1, K)), W),
    "ones": lambda: (np.ones((N, 1)) @ cp.Variable((1, K)) + A @ (W := cp.Variable((M, K))) / 2, W),
    "one intercept": lambda: (A @ (W := cp.Variable((M, K))) + cp.Variable(), W),
    "slice": lambda: (np.c_[np.ones(N), A] @ (W := cp.Variable((M + 1, K))), W[1:]),
    "transposed": lambda: (A @ (W := cp.Variable((K, M))).T, W.T),
    "right": lambda: (((W := cp.Variable((K, M))) @ A.T).T, W.T),
    "scaled": lambda: (A @ (cp.multiply(CELLS, W := cp.Variable((M, K))) + 0.1), W),
}


@settings(max_examples=70)
@given(*map(st.sampled_from, (list(MATRIX_LOSSES), [*MATRIX_PENALTIES, *MATRIX_MISSES], list(MATRIX_PREDICTORS))))
def test_matrix_spellings_agree_with_clarabel(loss, penalty, style):
    (Z, W), lam = MATRIX_PREDICTORS[style](), cp.Parameter(nonneg=True, value=0.5)
    cost, constraints = (MATRIX_PENALTIES | MATRIX_MISSES)[penalty](W)
    route = check_twice(cp.Problem(cp.Minimize(MATRIX_LOSSES[loss](Z) + lam * cost), constraints), {lam: 0.05})
    assert route == "native" or penalty in MATRIX_MISSES


@pytest.mark.parametrize("box", ["range", "away from zero", "sizes", "largest"])
def test_the_duals_of_a_box_are_those_of_cvxpy(box):
    x = cp.Variable(M)
    constraints = BOXES[box](x, None)[1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x) + cp.sum_squares(x)), constraints)
    problem.solve(method="lbp")
    ours = [np.array(constraint.dual_value) for constraint in constraints]
    assert problem.solver_stats.extra_stats["route"] == "native" and max(map(np.max, ours)) > 1
    problem.solve(solver=cp.CLARABEL)
    for dual, constraint in zip(ours, constraints, strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, rtol=1e-4, atol=1e-4)


def test_thresholds_and_bounds_may_be_parameters():
    x, bend, top = cp.Variable(M), cp.Parameter(nonneg=True, value=1.0), cp.Parameter(value=0.3)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - B, bend)) + cp.norm1(x)), [x <= top, x >= -0.5])
    assert check_twice(problem, {bend: 0.3, top: -0.1}) == "native"
    top.value = -0.6
    assert problem.solve(method="lbp") == np.inf and problem.status == "infeasible"


def test_an_exact_fit_under_the_square_root_loss_is_still_right():
    x = cp.Variable(M)
    assert_same_answer(cp.Problem(cp.Minimize(cp.norm2(A[:4] @ x - B[:4]) + 0.01 * cp.norm1(x))))


def test_a_symmetric_variable_stays_symmetric():
    W = cp.Variable((K, K), symmetric=True)
    assert_same_answer(cp.Problem(cp.Minimize(cp.sum_squares(A[:, :K] @ W - Y))))
    np.testing.assert_allclose(W.value, W.value.T)


def test_smoothing_a_signal_is_left_to_a_sparse_solver():
    x, steps = cp.Variable(400), sparse.csr_array(np.diff(np.eye(400), axis=0))
    problem = cp.Problem(cp.Minimize(cp.norm1(steps @ x - np.sin(np.arange(399))) + cp.sum_squares(x)))
    assert_same_answer(problem)
    assert "Gram matrix" in problem.solver_stats.extra_stats["reason"]


def test_textbook_classifiers_and_regressions_are_native():
    beta, column, level, lam = cp.Variable(M), cp.Variable((M, 1)), cp.Variable(), cp.Parameter(nonneg=True, value=0.1)
    tau, residuals = cp.Parameter(value=0.8), B - A @ beta
    margins = cp.multiply(np.sign(B)[:, None], A @ column - level)
    for cost in (
        cp.sum(cp.pos(1 - margins)) / N + lam * cp.norm(column, 1),
        cp.sum(cp.huber(A @ beta - B, 1)),
        cp.norm(A @ beta - B),
        cp.sum(0.5 * cp.abs(residuals) + (tau - 0.5) * residuals),
        sum(0.5 * cp.abs(B[i] - A[i] @ beta) + (tau - 0.5) * (B[i] - A[i] @ beta) for i in range(N)),
    ):
        assert check_twice(cp.Problem(cp.Minimize(cost)), {tau: 0.2, lam: 0.01}) == "native"


def test_a_stacked_term_passes_its_weight_to_every_entry():
    x = cp.Variable(M)
    terms = cp.hstack([cp.sum(cp.abs(x) + cp.abs(x[0])), cp.square(x[1:3] - 1), cp.sum_squares(A @ x - B)])
    assert check_twice(cp.Problem(cp.Minimize(WEIGHTS[:4] @ terms)), {}) == "native"
