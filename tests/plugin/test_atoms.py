"""Penalties of the structured solver, against Clarabel and finite differences. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import lbp_cvx as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")

N = 60
P = 12
FALLING = np.linspace(2, 0.5, P)
TALL = np.random.default_rng(1).normal(size=(30, P)) / 5
CYCLE = sparse.csr_array(np.eye(P) - np.roll(np.eye(P), 1, axis=1))


def table(x, shape=(4, 3)):
    return cp.reshape(x, shape, order="C")


PENALTIES = {
    "fused": lambda x: cp.tv(x) + cp.norm1(x) / 2,
    "graph": lambda x: cp.norm1(CYCLE @ x) + cp.sum(cp.abs(x[[0, 1, 2]] - x[[6, 7, 8]])),
    "trend": lambda x: cp.norm1(cp.diff(x, 2)),
    "shifted l1": lambda x: FALLING @ cp.abs(x - 0.1),
    "nearly isotonic": lambda x: cp.sum(cp.pos(-cp.diff(x))),
    "image": lambda x: cp.tv(table(x)),
    "fused rows": lambda x: cp.sum(cp.norm(cp.diff(table(x)), 2, axis=1)),
    "overlap": lambda x: cp.norm2(x[:5]) + cp.norm2(x[3:9]) + 2 * cp.norm2(x[7:]),
    "fitted norms": lambda x: sum(2 * cp.norm2(TALL[:, k : k + 4] @ x[k : k + 4]) for k in (0, 4, 8)),
    "stacked": lambda x: cp.norm2(cp.hstack([TALL[:, 6:] @ x[6:], 2 * x[6:]])) + cp.norm2(TALL[:, :6] @ x[:6] - 0.1),
    "long stack": lambda x: cp.norm2(cp.hstack([x[k] - x[k + 1] for k in range(P - 1)])),
    "rough": lambda x: cp.sum_squares(cp.diff(x, 2)) + cp.norm1(x),
    "largest": lambda x: 4 * cp.norm_inf(x),
    "largest of groups": lambda x: 2 * (cp.norm(x[:4], "inf") + cp.max(cp.abs(x[4:8])) + cp.norm_inf(x[7:])),
    "largest of rows": lambda x: 2 * cp.sum(cp.max(cp.abs(table(x)), axis=1)),
    "largest of columns": lambda x: FALLING[:3] @ cp.norm(table(x), "inf", axis=0),
    "largest step": lambda x: 3 * cp.norm_inf(cp.diff(x)),
    "squared l1": lambda x: cp.square(cp.norm1(x[:6])) + cp.sum(cp.abs(x[6:])) ** 2,
    "squared l1 of rows": lambda x: cp.sum_squares(cp.norm(table(x), 1, axis=1)) / 2,
    "squared l1 of columns": lambda x: cp.sum(cp.square(cp.sum(cp.abs(table(cp.multiply(FALLING, x))), axis=0))),
    "slope": lambda x: cp.dotsort(cp.abs(x), FALLING),
    "short slope": lambda x: cp.dotsort(cp.abs(table(x)), [1, 3, 2]),
    "slope of steps": lambda x: cp.dotsort(cp.abs(cp.diff(x)), FALLING[1:]),
    "largest few": lambda x: 2 * cp.sum_largest(cp.abs(x), 3) + cp.norm1(x) / 4,
    "nuclear": lambda x: 3 * cp.normNuc(table(x)),
    "wide nuclear": lambda x: 2 * cp.norm(table(x, (2, 6)) - 0.1, "nuc") + cp.norm1(x) / 4,
}
NEAR_MISSES = {
    "signed largest": lambda x: cp.max(x),
    "signed sort": lambda x: cp.dotsort(x, FALLING),
    "signed largest few": lambda x: cp.sum_largest(x, 3),
    "largest positive": lambda x: cp.max(cp.pos(x)),
    "largest length": lambda x: cp.max(cp.norm(table(x), 2, axis=1)),
    "cubed l1": lambda x: cp.power(cp.norm1(x), 3),
    "shifted squared l1": lambda x: cp.square(cp.norm1(x) + 1),
    "squared largest": lambda x: cp.square(cp.norm_inf(x)),
    "spectral": lambda x: cp.sigma_max(table(x)),
    "three norm": lambda x: cp.pnorm(cp.diff(x), 3),
    "larger of two": lambda x: cp.sum(cp.maximum(x[1:], x[:-1])) + cp.norm1(x),
}
CONSTRAINTS = {
    "none": lambda x: [],
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "rising": lambda x: [cp.diff(x[:6]) >= 0],
    "slow": lambda x: [cp.abs(cp.diff(x)) <= 0.2, x <= np.where(FALLING > 1, np.inf, 0.1)],
}
LOSSES = {
    "squares": lambda f, y: cp.sum_squares(f - y) / 2,
    "logistic": lambda f, y: cp.sum(cp.logistic(f)) - 1.0 * (y > 0) @ f,
    "poisson": lambda f, y: cp.sum(cp.exp(f)) - np.floor(np.abs(y)) @ f,
    "huber": lambda f, y: cp.sum(cp.huber(f - y, 0.5)),
    "squared hinge": lambda f, y: cp.sum_squares(cp.pos(1 - cp.multiply(np.sign(y), f))),
    "hinge": lambda f, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(y), f))),
    "quantile": lambda f, y: cp.sum(cp.maximum(0.7 * (y - f), 0.3 * (f - y))),
    "square root": lambda f, y: 5 * cp.norm2(y - f),
    "cox": lambda f, y: lc.losses.cox(f, np.exp(-y), np.arange(y.size) % 4 > 0),
}


def draw(seed, n=N):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, P))
    return X, X @ np.repeat([0.6, 0, -0.3, 0], 3) + rng.normal(size=n)


def agrees_with_clarabel(problem):
    """Returns the route."""
    reference = cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL)
    value = problem.solve(method="lbp")
    assert problem.status == "optimal" and value == pytest.approx(problem.objective.value, rel=1e-9)
    assert -1e-5 <= (value - reference) / (1 + abs(reference)) <= 1e-7
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in problem.constraints)
    return problem.solver_stats.extra_stats["route"]


def check_path(penalty, constraint, loss, seed):
    """The routes of a cold solve and of two warm ones."""
    (X, y) = draw(seed)
    x = cp.Variable(P)
    lam = cp.Parameter(nonneg=True)
    cost = LOSSES[loss](X @ x + cp.Variable(), y) + lam * (PENALTIES | NEAR_MISSES)[penalty](x)
    problem = cp.Problem(cp.Minimize(cost), CONSTRAINTS[constraint](x))
    return {agrees_with_clarabel(problem) for lam.value in (5.0, 3.0, [0.0, 0.1, 100.0][seed % 3])}


@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_spelling_is_native(penalty):
    assert check_path(penalty, "none", "squares", 0) == {"native"}


@pytest.mark.parametrize("penalty", NEAR_MISSES)
def test_near_misses_are_left_to_cvxpy(penalty):
    assert check_path(penalty, "none", "squares", 1) == {"hybrid"}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", ["fused", "overlap", "slope", "nuclear"])
def test_each_loss_is_native(penalty, loss):
    assert check_path(penalty, "none", loss, 1) == {"native"}


@settings(max_examples=60)
@given(*map(st.sampled_from, ([*PENALTIES], [*CONSTRAINTS], [*LOSSES])), st.integers(0, 99))
def test_any_mixture_agrees_with_clarabel(penalty, constraint, loss, seed):
    check_path(penalty, constraint, loss, seed)


@pytest.mark.parametrize(("loss", "constraint"), [("squares", "none"), ("logistic", "none"), ("squares", "simplex")])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_sensitivity_matches_finite_differences(penalty, loss, constraint):
    (X, response) = draw(2)
    x = cp.Variable(P)
    y = cp.Parameter(N)
    f = X @ x + cp.Variable()
    direction = np.random.default_rng(0).normal(size=N)
    y.value = response = response if loss == "squares" else 1.0 * (response > 0)
    cost = cp.sum_squares(f - y) / 8 if loss == "squares" else cp.sum(cp.logistic(f) - cp.multiply(y, f))
    problem = cp.Problem(cp.Minimize(cost + PENALTIES[penalty](x)), CONSTRAINTS[constraint](x))
    analytic = lc.sensitivity(problem) @ direction
    fits = []
    for step in (1e-6, -1e-6):
        y.value = response + step * direction
        problem.solve(method="lbp", tol=1e-10)
        fits.append(f.value)
    np.testing.assert_allclose(analytic, (fits[0] - fits[1]) / 2e-6, atol=1e-4 * np.abs(analytic).max())


def solved(penalty, lam, seed):
    """Our coefficients, Clarabel's, and the degrees of freedom."""
    (X, y) = draw(seed)
    x = cp.Variable(P)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) / 2 + lam * PENALTIES[penalty](x)))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    theirs = x.value.copy()
    problem.solve(method="lbp")
    return x.value, theirs, lc.sensitivity(problem).trace()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("penalty", [name for name in PENALTIES if "nuclear" not in name])
def test_zeros_and_ties_are_exact(penalty, seed):
    ours, theirs, _ = solved(penalty, 8.0, seed)
    np.testing.assert_array_equal(ours == 0, np.abs(theirs) < 1e-7)
    if penalty in ("fused", "graph", "nearly isotonic", "fused rows", "slope", "largest", "largest few"):
        tied = np.abs(np.subtract.outer(np.abs(theirs), np.abs(theirs))) < 1e-6
        np.testing.assert_array_equal(np.equal.outer(np.abs(ours), np.abs(ours)), tied)


@pytest.mark.parametrize("seed", range(4))
def test_degrees_of_freedom_have_their_closed_forms(seed):
    """Fused groups (Tibshirani and Taylor 2012), and SLOPE's clusters; zeros count in neither."""
    ours, _, df = solved("fused", 8.0, seed)
    assert df == pytest.approx(np.count_nonzero(ours[np.append(True, np.diff(ours) != 0)]))
    ours, _, df = solved("slope", 8.0, seed)
    assert df == pytest.approx(np.unique(np.abs(ours[ours != 0])).size)


@pytest.mark.parametrize("shape", [(7, 4), (4, 7), (5, 5)])
def test_a_shrunken_matrix_has_its_exact_rank_and_degrees_of_freedom(shape):
    """Soft thresholding of the singular values, and its divergence."""
    Y = np.random.default_rng(0).normal(size=shape)
    B = cp.Variable(shape)
    s = np.linalg.svd(Y, compute_uv=False)
    lam = (s[1] + s[2]) / 2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B - Y) / 2 + lam * cp.normNuc(B)))
    problem.solve(method="lbp")
    kept = np.maximum(s - lam, 0)
    apart = np.subtract.outer(s**2, s**2) + np.diag(np.inf + s)
    np.testing.assert_allclose(np.linalg.svd(B.value, compute_uv=False), kept, atol=1e-14, rtol=1e-7)
    df = 2 + abs(shape[0] - shape[1]) * (kept / s).sum() + 2 * ((s * kept)[:, None] / apart).sum()
    assert lc.sensitivity(problem).trace() == pytest.approx(df)


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("seed", range(3))
def test_kernels_with_singular_gram_matrices_agree_with_their_features(loss, seed):
    """On each kernel's eigenfunctions, the same problem is a plain group lasso."""
    rng = np.random.default_rng(seed)
    X = rng.random((300, 3))
    y = rng.normal(np.sin(6 * X[:, 0]), 0.6)
    lam = cp.Parameter(nonneg=True)
    kernels = [np.exp(-(np.subtract.outer(x, x[:20]) ** 2) / width) for x in X.T for width in (0.05, 0.3)]
    spectra = [np.linalg.eigh(K[:20]) for K in kernels]
    roots = [(vectors * np.sqrt(values.clip(0))).T for values, vectors in spectra]
    features = [K @ V[:, s > 1e-12] / np.sqrt(s[s > 1e-12]) for K, (s, V) in zip(kernels, spectra, strict=True)]

    def declare(designs, roots):
        parts = [cp.Variable(design.shape[1]) for design in designs]
        f = cp.Variable() + sum(design @ c for design, c in zip(designs, parts, strict=True))
        penalty = sum(cp.norm2(c if root is None else root @ c) for root, c in zip(roots, parts, strict=True))
        return cp.Problem(cp.Minimize(LOSSES[loss](f, y) + lam * penalty)), parts

    (ours, parts) = declare(kernels, roots)
    (plain, groups) = declare(features, [None] * 6)
    for lam.value in (12.0, 9.0):
        assert ours.solve(method="lbp") == pytest.approx(plain.solve(method="lbp"), rel=1e-6)
        assert ours.status == "optimal" and ours.solver_stats.extra_stats["route"] == "native"
        assert [c.value.any() for c in parts] == [c.value.any() for c in groups]
        assert lc.sensitivity(ours).trace() == pytest.approx(lc.sensitivity(plain).trace(), rel=1e-4)


def test_a_logistic_loss_of_stacked_variables_is_native_and_is_tuned():
    (X, y) = draw(0)
    parts = [cp.Variable(4) for _ in range(3)]
    lam = cp.Parameter(nonneg=True, value=4.0)
    penalty = sum(cp.norm2(TALL[:, :4] @ part) for part in parts)
    problem = cp.Problem(cp.Minimize(LOSSES["logistic"](X @ cp.hstack(parts), y) + lam * penalty))
    assert agrees_with_clarabel(problem) == "native"
    assert np.isfinite(lc.tune(problem, grid=[4.0, 2.0]).score).all()
