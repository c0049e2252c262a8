"""The chain's rewrites, against Clarabel on the problem as it was written."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optimality import assert_optimal, by_clarabel
from sklearn.svm import SVC

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 8))
PRECISION = np.linalg.inv(0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30))))


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_form_of_the_residuals_is_least_squares_with_the_users_variables_and_duals(sign):
    b, y, bound = cp.Variable(8), cp.Parameter(30), cp.Parameter(value=0.2)
    cost = cp.quad_form(X @ b - y, PRECISION) + 3 * cp.norm1(b)
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [b <= bound])
    for y.value in RNG.normal(X[:, 0], size=(2, 30)):
        expected = problem.solve(solver=cp.CLARABEL), b.value, problem.constraints[0].dual_value
        b.value = None
        assert problem.solve(method="lbp") == pytest.approx(expected[0]) and problem.status == "optimal"
        np.testing.assert_allclose([b.value, problem.constraints[0].dual_value], expected[1:], atol=1e-3)
        assert problem.solver_stats.solver_name == "lbp (native)"
        assert problem.solver_stats.extra_stats["rewrites"] == ["WeightedSquares"]


def test_a_rewritten_problem_can_be_infeasible():
    b = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.quad_form(X @ b - 1, PRECISION)), [b >= 1, b <= 0])
    assert problem.solve(method="lbp") == np.inf and problem.status == "infeasible" and b.value is None


def test_a_rewritten_problem_refuses_what_a_native_one_would():
    problem = cp.Problem(cp.Minimize(cp.quad_form(X @ cp.Variable(8) - 1, PRECISION)))
    with pytest.raises(TypeError, match="no option 'max_iters'"):
        problem.solve(method="lbp", max_iters=1)


def test_a_form_beside_a_loss_is_left_alone():
    b = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X.T @ b - 1) + cp.quad_form(b, PRECISION)))
    assert problem.solve(method="lbp") == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL))
    assert problem.solver_stats.extra_stats["rewrites"] == []


ROWS = range(24)


def data(seed, n=24, m=6):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, m))
    return A, rng.normal(A[:, 0] - A[:, 1]), cp.Variable(m)


def gram(A, kind):
    return A[:, :3] @ A[:, :3].T if kind == "singular" else np.exp(-np.abs(A[:, None] - A).sum(axis=2) / 6)


def var(like, **attributes):
    return cp.Variable(like.shape, **attributes)


# Each gives a cost and constraints, from the residuals e, the margins m and the coefficients b.
FORMS = {
    "residual": lambda e, m, b: (cp.sum(cp.huber(r := var(e))), [r == e]),
    "residual, moved": lambda e, m, b: (cp.norm1(r := var(e)), [e + r == 0]),
    "residual, its length": lambda e, m, b: (cp.norm2(r := var(e)), [e == r]),
    "residual, tilted": lambda e, m, b: (cp.sum(cp.maximum(0.7 * (r := var(e)), -0.3 * r)), [r - e == 0]),
    "residual, bounded": lambda e, m, b: (cp.sum_squares(r := var(e)), [r == e, r[:2] <= 0.1]),
    "residual, in a tolerance": lambda e, m, b: (0, [(r := var(e)) == e, cp.norm(r) <= 7.5]),
    "two parts": lambda e, m, b: (cp.sum((u := var(e, nonneg=True)) + 2 * (v := var(e, nonneg=True))), [u - v == e]),
    "split": lambda e, m, b: (cp.sum_squares(e) + cp.norm1(z := var(b[1:])), [z == cp.diff(b)]),
    "consensus": lambda e, m, b: (cp.sum_squares(e) + 9 * cp.norm1(z := var(b)), [z == b]),
    "slack": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [m >= 1 - s]),
    "slack, constrained": lambda e, m, b: (np.linspace(1, 2, e.size) @ (s := var(e)), [s >= 0, m + s >= 1]),
    "slack, squared": lambda e, m, b: (cp.sum_squares(s := var(e)), [1 - m <= s]),
    "slack, in a norm": lambda e, m, b: (cp.norm1(s := var(e)), [1 - m <= s]),
    "envelope": lambda e, m, b: (cp.sum(t := var(e)), [-t <= e, e <= t]),
    "envelope of b": lambda e, m, b: (cp.sum_squares(e) + 9 * cp.sum(t := var(b)), [b <= t, -b <= t]),
    "epigraph": lambda e, m, b: (2 * (t := cp.Variable()), [cp.sum_squares(e) <= t]),
    "slack in a loop": lambda e, m, b: (cp.sum(s := var(e)), [c for i in ROWS for c in (m[i] >= 1 - s[i], s[i] >= 0)]),
    "residuals in a loop": lambda e, m, b: (
        cp.norm1(r := var(e)),
        [e[i] == r[i] if i % 2 else r[i] == e[i] for i in ROWS],
    ),
    "cones in a loop": lambda e, m, b: (
        cp.sum_squares(e) + 9 * cp.sum(t := var(b[:3])),
        [cp.norm(b[2 * k : 2 * k + 2]) <= t[k] for k in (2, 0, 1)],
    ),
    "dead zone": lambda e, m, b: (cp.sum(cp.pos(cp.abs(e) - 0.4)), []),
    "dead zone, raised": lambda e, m, b: (cp.sum(cp.maximum(0.4, cp.abs(e))), []),
    "dead zone, squared": lambda e, m, b: (cp.sum_squares(cp.maximum(-0.4 + cp.abs(e), 0)), []),
    "dead zone by slack": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [cp.abs(e) <= 0.4 + s]),
    "dead zone of a residual": lambda e, m, b: (cp.sum(cp.pos(cp.abs(r := var(e)) - 0.4)), [r == e]),
    "convolution": lambda e, m, b: (cp.sum_squares(cp.convolve(np.array([1.0, 2, -1]), e)), []),
    "columns": lambda e, m, b: (cp.sum_squares(sum(b[j] * X[:, j] for j in range(b.size)) - X[:, 7]), []),
    "cumsum": lambda e, m, b: (cp.sum_squares(cp.cumsum(b) - np.arange(b.size) // 3), []),
}
NEAR_MISSES = {
    "twice": lambda e, m, b: (cp.sum_squares(r := var(e)), [r + r[::-1] / 2 == e]),
    "broadcast": lambda e, m, b: (cp.sum_squares(e) + cp.square(r := cp.Variable()), [r == b[:2]]),
    "boxed residual": lambda e, m, b: (cp.sum(cp.huber(r := var(e, bounds=[-3, 3]))), [r == e]),
    "residual at a kink": lambda e, m, b: (cp.sum_squares(e), [(r := var(b)) == b, cp.norm1(r) <= 0.5]),
    "grouped consensus": lambda e, m, b: (cp.sum_squares(e) + 99 * cp.norm2(z := var(b)), [z == b]),
    "capped slack": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [m >= 1 - s, s <= 1.2]),
    "rewarded slack": lambda e, m, b: (cp.sum_squares((s := var(e, nonneg=True)) - 1), [m >= 1 - s]),
    "partly rewarded slack": lambda e, m, b: (cp.sum_squares(s := var(e, nonneg=True)) - cp.sum(s), [m >= 1 - s]),
    "shared slack": lambda e, m, b: (5 * (s := cp.Variable(nonneg=True)), [m >= 1 - s]),
    "free slack": lambda e, m, b: (cp.sum_squares(s := var(e)) + cp.sum(s), [m >= 1 - s]),
    "squared floor": lambda e, m, b: (cp.sum_squares(s := var(e)), [m - 1 <= s, s >= -3]),
    "three floors": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [e - 0.3 <= s, -2 * e <= s]),
    "lopsided envelope": lambda e, m, b: (cp.sum(t := var(e)), [-t <= e + 0.1, e <= t]),
    "a loop that skips": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [m[i] >= 1 - s[i] for i in ROWS[1:]]),
    "a loop that repeats": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [m[i] >= 1 - s[i // 2] for i in ROWS]),
    "a loop of neighbours": lambda e, m, b: (cp.sum(s := var(e, nonneg=True)), [e[i] <= s[i] + s[i - 1] for i in ROWS]),
    "negative width": lambda e, m, b: (cp.sum(cp.pos(cp.abs(e) + 0.4)), []),
    "raised and squared": lambda e, m, b: (cp.sum_squares(cp.maximum(cp.abs(e), 0.4)), []),
    "cubed zone": lambda e, m, b: (cp.sum(cp.power(cp.pos(cp.abs(e) - 0.4), 3)), []),
    "cumsum of a product": lambda e, m, b: (cp.sum_squares(cp.cumsum(e)), []),
}
PENALTIES = {
    "l1": lambda b: (2 * cp.norm1(b), []),
    "ridge": lambda b: (cp.sum_squares(b), []),
    "signs": lambda b: (cp.norm1(b), [b >= 0]),
    "fused": lambda b: (cp.tv(b) + cp.norm1(b), []),
    "budget": lambda b: (0.1 * cp.sum_squares(b), [cp.norm1(b) <= 0.8]),
}


def written(form, penalty, seed, maximise=False):
    A, y, b = data(seed)
    cost, constraints = (FORMS | NEAR_MISSES)[form](y - A @ b, cp.multiply(np.sign(y), A @ b), b)
    more, limits = PENALTIES[penalty](b)
    return cp.Problem(cp.Maximize(-cost - more) if maximise else cp.Minimize(cost + more), constraints + limits)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_native(form):
    assert assert_optimal(written(form, "l1", 0))["route"] == "native"


@pytest.mark.parametrize("form", NEAR_MISSES)
def test_a_near_miss_keeps_its_own_optimum(form):
    assert_optimal(written(form, "ridge", 0))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([*FORMS, *NEAR_MISSES]), st.sampled_from([*PENALTIES]), st.integers(0, 999), st.booleans())
def test_any_form_with_any_penalty_agrees_with_clarabel(form, penalty, seed, maximise):
    assert_optimal(written(form, penalty, seed, maximise))


@pytest.mark.parametrize("kind", ["regular", "singular"])
@pytest.mark.parametrize("form", ["residual", "residual, tilted", "slack", "slack, squared", "dead zone"])
def test_a_kernel_machine_is_a_ridge_on_a_factor(form, kind):
    A, y, _ = data(1)
    K, a = gram(A, kind), var(y)
    f = K @ a + cp.Variable()
    cost, constraints = FORMS[form](y - f, cp.multiply(np.sign(y), f), a)
    stats = assert_optimal(cp.Problem(cp.Minimize(cost + cp.quad_form(a, cp.psd_wrap(K))), constraints))
    assert stats["route"] == "native" and "Kernel" in stats["rewrites"]


def test_a_kernel_that_is_used_in_another_way_is_left_alone():
    A, y, _ = data(1)
    K, a = gram(A, "singular"), var(y)
    for other in (cp.norm1(a), cp.sum_squares(gram(A, "regular") @ a - 1)):
        cost = cp.sum_squares(K @ a - y) + cp.quad_form(a, cp.psd_wrap(K)) + other
        assert assert_optimal(cp.Problem(cp.Minimize(cost)))["rewrites"] == []


def test_kernel_ridge_has_its_closed_form_and_leave_one_out_under_a_gaussian_kernel():
    x = np.random.default_rng(0).random(150)
    K, y = np.exp(-20 * np.subtract.outer(x, x) ** 2), np.random.default_rng(1).normal(np.sin(6 * x), 0.3)
    a, lam = var(y), cp.Parameter(nonneg=True, name="lam")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(K @ a - y) + lam * cp.quad_form(a, cp.psd_wrap(K))))
    lc.tune(problem)

    def left_out(value):
        inverse = np.linalg.inv(K + value * np.eye(150))
        return np.mean((inverse @ y / inverse.diagonal()) ** 2)

    inverse = np.linalg.inv(K + lam.value * np.eye(150))
    np.testing.assert_allclose(a.value, inverse @ y, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(lc.sensitivity(problem).toarray(), K @ inverse, atol=1e-6)
    assert left_out(lam.value) < 1.01 * min(map(left_out, np.geomspace(1e-4, 100, 30)))


def test_a_kernel_svm_has_the_support_vectors_of_libsvm():
    A, y, _ = data(2, n=80)
    K, a = gram(A, "regular"), var(y)
    hinge = cp.sum(cp.pos(1 - cp.multiply(np.sign(y), K @ a + cp.Variable())))
    cp.Problem(cp.Minimize(5 * hinge + cp.quad_form(a, K) / 2)).solve(method="lbp")
    peer = SVC(C=5, kernel="precomputed", tol=1e-9).fit(K, np.sign(y))
    assert set(np.flatnonzero(a.value)) == set(peer.support_) and peer.support_.size < 80
    np.testing.assert_allclose(a.value[peer.support_], peer.dual_coef_[0], atol=1e-3)


@pytest.mark.parametrize(
    ("form", "plain"),
    [
        ("residual", lambda e, m: cp.sum(cp.huber(e))),
        ("slack", lambda e, m: cp.sum(cp.pos(1 - m))),
        ("two parts", lambda e, m: cp.sum(cp.maximum(e, -2 * e))),
    ],
)
def test_a_rewritten_problem_is_tuned_as_its_plain_spelling_is(form, plain):
    A, y, b = data(3, n=60)
    e, m, lam = y - A @ b, cp.multiply(np.sign(y), A @ b), cp.Parameter(nonneg=True, name="lam")
    cost, constraints = FORMS[form](e, m, b)
    expected = lc.tune(cp.Problem(cp.Minimize(plain(e, m) + lam * cp.norm1(b))), grid=[1, 3, 9])
    problem = cp.Problem(cp.Minimize(cost + lam * cp.norm1(b)), constraints)
    scores = lc.tune(problem, grid=[1, 3, 9])["score"]
    np.testing.assert_allclose(scores / scores[0], expected["score"] / expected["score"][0], rtol=1e-4)
    assert np.max(constraints[0].violation()) < 1e-9 and constraints[0].dual_value is not None
    assert lc.path(problem, grid=[1, 3])[cost].shape == (2,)


def test_folds_keep_both_sides_of_a_dead_zone_together():
    A, y, b = data(4, n=40)
    folds, lam = np.arange(40) % 4, cp.Parameter(nonneg=True, name="lam")

    def loss(rows):
        return cp.sum(cp.pos(cp.abs(A[rows] @ b - y[rows]) - 0.4))

    def held_out(value, fold):
        by_clarabel(cp.Minimize(loss(folds != fold) * 4 / 3 + value * cp.sum_squares(b)))
        return loss(folds == fold).value / 40

    scores = lc.tune(cp.Problem(cp.Minimize(loss(folds >= 0) + lam * cp.sum_squares(b))), grid=[9, 1], cv=folds)
    np.testing.assert_allclose(scores["score"], [sum(held_out(v, k) for k in range(4)) for v in (9, 1)], rtol=1e-4)


@pytest.mark.parametrize("form", ["residual", "slack, squared", "cumsum", "kernel", "singular kernel"])
def test_derivatives_reach_the_variables_that_a_rewrite_removes(form):
    A, y, b = data(5)
    shift = cp.Parameter(value=0.3)
    if "kernel" in form:
        K, a = gram(A, form.split()[0]), var(y)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(K @ a - y * shift) + cp.quad_form(a, cp.psd_wrap(K))))
    else:
        cost, constraints = FORMS[form](y - A @ b - shift, cp.multiply(np.sign(y), A @ b) - shift, b)
        problem = cp.Problem(cp.Minimize(cost + cp.norm1(b) + shift * cp.sum(b)), constraints)
    shift.delta = 1.0
    lc.derivative(problem)
    lc.backward(problem)
    sides = []
    for shift.value in (0.3 - 1e-4, 0.3 + 1e-4):
        problem.solve(method="lbp", tol=1e-9)
        sides.append(np.concatenate([variable.value for variable in problem.variables()]))
    slopes = (sides[1] - sides[0]) / 2e-4
    np.testing.assert_allclose(np.concatenate([variable.delta for variable in problem.variables()]), slopes, atol=1e-4)
    assert shift.gradient == pytest.approx(slopes.sum(), abs=1e-3)
