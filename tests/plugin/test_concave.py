"""Reweighted penalties, against closed forms, a loop of Clarabel's solves, and finite differences."""

import copy
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optimality import by_clarabel

import lbp_cvx as lc
from lbp_cvx.problems.penalties import reweighted

Z = np.array([-5, -2.6, -1.4, -0.3, 0.6, 1.2, 1.8, 2.2, 3.4, 3.9])
SLOPES = {
    "mcp": lambda size, lam: np.maximum(lam - size / 3, 0),
    "scad": lambda size, lam: np.minimum(lam, np.maximum(3.7 * lam - size, 0) / 2.7),
    "log": lambda size, lam: lam / (1 + size),
}


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def data(seed, n=60, m=8):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, m))
    return X, rng.normal(X[:, :4] @ [1.5, 1.5, -0.5, -0.5]), cp.Variable(m)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("rule", ["mcp", "scad"])
def test_an_identity_design_gives_the_thresholding_rules_and_their_slopes(rule, own):
    b, size = cp.Variable(10), np.abs(Z)
    problem = least(cp.sum_squares(b - Z) / 2 + reweighted(cp.abs(b), 1, SLOPES[rule] if own else rule))
    value = problem.solve(method="lbp")
    if rule == "mcp":
        parts = [size <= 1, size <= 3, size > 3]
        expected, slopes = np.select(parts, [0, (size - 1) * 1.5, size]), np.select(parts, [0, 1.5, 1])
        penalty = np.where(expected < 3, expected - expected**2 / 6, 1.5)
    else:
        parts = [size <= 1, size <= 2, size <= 3.7, size > 3.7]
        expected = np.select(parts, [0, size - 1, (2.7 * size - 3.7) / 1.7, size])
        slopes = np.select(parts, [0, 1, 2.7 / 1.7, 1])
        penalty = np.select(
            [expected <= 1, expected <= 3.7], [expected, (7.4 * expected - expected**2 - 1) / 5.4], 2.35
        )
    np.testing.assert_allclose(b.value, np.sign(Z) * expected, rtol=1e-6)
    np.testing.assert_allclose(lc.sensitivity(problem).toarray(), np.diag(slopes), atol=1e-5)
    assert value == pytest.approx(np.sum((size - expected) ** 2) / 2 + penalty.sum())
    assert problem.is_dpp() and problem.solver_stats.extra_stats["kkt_residual"] < 1e-6


LOSSES = {
    "squares": lambda f, y: (cp.sum_squares(f - y) / (2 * y.size), []),
    "logistic": lambda f, y: (4 * cp.mean(cp.logistic(f) - cp.multiply(0.1 + 0.8 * (y > 0), f)), []),
    "absolute": lambda f, y: (cp.norm1(f - y) / y.size, []),
    "unknown": lambda f, y: (cp.mean(cp.power(cp.abs(f - y), 1.5)), []),
    "residuals": lambda f, y: (cp.sum_squares(r := cp.Variable(y.size)) / y.size, [r == y - f]),
    "bounded": lambda f, y: (cp.sum_squares(f - y) / y.size, [cp.norm(f.variables()[0]) <= 1.8]),
    "hybrid": lambda f, y: (cp.sum_squares(f - y) / y.size + 0.01 * cp.sum(cp.exp(f.variables()[0])), []),
}
SIZES = {
    "coefficients": cp.abs,
    "scaled": lambda b: cp.abs(cp.multiply(np.linspace(-1, 2, b.size - 1), b[1:])),
    "groups": lambda b: cp.hstack([cp.norm(b[k : k + 2]) for k in range(0, b.size, 2)]),
    "rows": lambda b: cp.norm(cp.reshape(b, (4, 2), order="C"), axis=1),
    "differences": lambda b: cp.abs(cp.diff(b)),
    "largest": lambda b: cp.hstack([cp.norm_inf(b[k : k + 2]) for k in range(0, b.size, 2)]),
}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([*LOSSES]), st.sampled_from([*SIZES]), st.sampled_from([*SLOPES]), st.integers(0, 99))
def test_the_answer_is_optimal_for_its_own_tangent_and_no_worse_than_the_convex_one(loss, sizes, rule, seed):
    X, y, b = data(seed)
    cost, constraints = LOSSES[loss](X @ b, y)
    size = SIZES[sizes](b)
    problem = least(cost + reweighted(size, 0.25, rule), *constraints)
    from_convex = by_clarabel(problem.objective, constraints).value
    value = problem.solve(method="lbp")
    tangent = cost + SLOPES[rule](size.value, 0.25) @ size
    ours = tangent.value
    assert problem.status == "optimal" and value <= from_convex + 1e-6
    assert by_clarabel(cp.Minimize(tangent), constraints).value == pytest.approx(ours, rel=1e-6)


def test_earlier_solves_do_not_change_the_answer_and_another_solver_gets_the_present_step():
    X, y, b = data(0, 40, 60)
    lam = cp.Parameter(nonneg=True, value=0.1)
    loss = cp.sum_squares(X @ b - y) / 80
    problem = least(loss + reweighted(cp.abs(b), lam, "mcp", gamma=1.5))
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(by_clarabel(cp.Minimize(loss + 0.1 * cp.norm1(b))).value)
    first, expected = problem.solve(method="lbp"), b.value
    for lam.value in (0.02, 0.1, 0.9, 0.1):
        problem.solve(method="lbp")
    np.testing.assert_allclose(b.value, expected, atol=1e-6)
    lc.path(problem, grid=[0.5, 0.05])
    assert problem.objective.value == pytest.approx(first) == problem.solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("rule", ["mcp", "log"])
@pytest.mark.parametrize("sizes", ["coefficients", "groups", "differences", "largest"])
def test_h_and_the_derivatives_have_the_negative_curvature(sizes, rule):
    X, response, b = data(1)
    y, lam = cp.Parameter(60, value=response), cp.Parameter(nonneg=True, value=0.3)
    problem = least(cp.sum_squares(X @ b - y) / 60 + 2 * reweighted(SIZES[sizes](b), lam, rule))
    direction = np.cos(np.arange(60))

    def slope(of_y, of_lam):
        sides = []
        for step in (-1e-4, 1e-4):
            y.value, lam.value = response + step * of_y, 0.3 + step * of_lam
            problem.solve(method="lbp", tol=1e-9)
            sides.append(b.value)
        y.value, lam.value = response, 0.3
        return (sides[1] - sides[0]) / 2e-4

    in_y, in_lam = slope(direction, 0), slope(0, 1)
    np.testing.assert_allclose(lc.sensitivity(problem) @ direction, X @ in_y, atol=1e-4)
    y.delta, lam.delta = direction, 1.0
    lc.derivative(problem)
    lc.backward(problem)
    np.testing.assert_allclose(b.delta, in_y + in_lam, atol=1e-4)
    np.testing.assert_allclose([y.gradient @ direction, lam.gradient], [in_y.sum(), in_lam.sum()], atol=1e-4)


def test_each_fold_is_reweighted_on_its_own_rows():
    X, y, b = data(2, 40, 12)
    folds, lam = np.arange(40) % 4, cp.Parameter(nonneg=True, name="lam")

    def on(rows, value):
        return least(cp.mean(cp.square(X[rows] @ b - y[rows])) / 2 + reweighted(cp.abs(b), value, "mcp"))

    def held_out(value, fold):
        on(folds != fold, value).solve(method="lbp")
        return np.sum((X @ b.value - y)[folds == fold] ** 2) / 80

    scores = lc.tune(on(folds >= 0, lam), "cv", grid=[0.4, 0.1], cv=folds)["score"]
    expected = [sum(held_out(value, fold) for fold in range(4)) for value in (0.4, 0.1)]
    np.testing.assert_allclose(np.diff(scores), np.diff(expected), atol=1e-6)


def test_tuning_finds_the_true_coefficients_unshrunk_and_leaves_a_given_gamma():
    X, y, b = data(3, 300, 40)
    lam, gamma = cp.Parameter(nonneg=True, name="lam"), cp.Parameter(nonneg=True, name="gamma", value=3.0)
    problem = least(cp.sum_squares(X @ b - y) / 600 + reweighted(cp.abs(b), lam, "mcp", gamma=gamma))
    assert "gamma" not in lc.tune(problem, "bgacv")
    np.testing.assert_allclose(b.value, np.pad(np.linalg.lstsq(X[:, :4], y)[0], (0, 36)), atol=0.03)
    assert set(lc.tune(problem, grid={gamma: [2, 5]})["gamma"]) == {2, 5}


def test_unbuilt_patterns_give_what_built_ones_do():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((300, 7)) < 0.4)
    y = rng.normal(X[:, 0] + X[:, 1] * X[:, 2], 0.5)
    problem = lc.LPSProblem(
        X, y, family="gaussian", lazy=True, penalty=lambda p: reweighted(cp.abs(p.coef), p.lam("a"), "mcp", gamma=60)
    )
    problem.lambdas["a"].value = 0.01
    patterns = np.column_stack([X[:, [*s]].prod(axis=1) for k in (1, 2, 3) for s in combinations(range(7), k)])
    b = cp.Variable(63)
    loss = cp.sum_squares(patterns @ b + cp.Variable() - y) / 600
    built = least(loss + reweighted(cp.abs(b), 0.01, "mcp", gamma=60))
    built.solve(method="lbp")
    value = problem.solve()
    np.testing.assert_allclose(np.sort(problem.coef.value), np.sort(b.value), atol=1e-6)
    assert value == pytest.approx(problem.objective.value) == copy.copy(problem).objective.value
    assert lc.sensitivity(problem).trace() == pytest.approx(lc.sensitivity(built).trace())
    grouped = {"penalty": lambda p: reweighted(cp.norm(p.coef), p.lam("a"), "mcp")}
    with pytest.raises(ValueError, match="only their absolute values"):
        lc.LPSProblem(X, y, family="gaussian", lazy=True, **grouped)


def by_terms(p):
    return reweighted([cp.norm2(coef) for coef in p.terms.values()], p.lam("tau2"), "log", gamma=5)


def by_coefficients(p):
    return reweighted(cp.abs(p.coef), p.lam("l1"), "mcp", gamma=50)


@pytest.mark.parametrize(
    ("estimator", "penalty"), [("COSSO", by_terms), ("LBP", by_coefficients), ("LPS", by_coefficients)]
)
def test_an_estimator_is_tuned_tested_and_saved(estimator, penalty, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((200, 4)).round(0 if estimator == "LPS" else 9)
    y = rng.normal(2 * X[:, 0] ** 2, 0.3)
    model = getattr(lc, f"{estimator}Regressor")(penalty=penalty, verbose=False).fit(X, y)
    p_values = model.patterns_["p_value"] if estimator == "LPS" else model.p_values_
    assert "x0" in model.selected_ and p_values["x0"] < 1e-6 and model.problem(X, y).status == "optimal"
    assert np.std(model.predict(X) - 2 * X[:, 0] ** 2) < 0.08
    model.save(tmp_path / "model.json")
    np.testing.assert_allclose(lc.load(tmp_path / "model.json").predict(X), model.predict(X))


@pytest.mark.parametrize("loss", ["squares", "unknown"])
def test_steps_that_do_not_settle_say_so(loss, monkeypatch):
    X, y, b = data(4)
    monkeypatch.setattr("lbp_cvx.plugin.concave.steps._MOST_STEPS", 2)
    problem = least(LOSSES[loss](X @ b, y)[0] + reweighted(cp.abs(b), 0.3, "log"))
    with pytest.warns(lc.ConvergenceWarning, match="did not settle"):
        problem.solve(method="lbp")
    assert problem.status == "user_limit"


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda b: least(reweighted(b, 1, "mcp")), "convex and nonnegative"),
        (lambda b: least(reweighted(cp.abs(b), -1, "mcp")), "lam must be finite and not negative"),
        (lambda b: least(reweighted(cp.abs(b), [1, 2], "mcp")), "one for each of the 10"),
        (lambda b: least(reweighted(cp.abs(b), 1, "MCP+")), "rule"),
        (lambda b: least(reweighted(cp.abs(b), 1, "scad", gamma=1)), "gamma must be above 1"),
        (lambda b: least(reweighted(cp.abs(b), 1, SLOPES["log"], gamma=1)), "your own function"),
        (lambda b: least(cp.sum_squares(b - Z) + reweighted(cp.abs(b), 1, lambda s, lam: lam / s)), "finite at"),
        (lambda b: least(cp.sum_squares(b - Z), reweighted(cp.abs(b), 1, "mcp") <= 1), "cannot stand in a"),
        (lambda b: least(cp.sum_squares(b - Z) + cp.exp(reweighted(cp.abs(b), 1, "mcp"))), "inside another"),
    ],
)
def test_bad_input_is_named(write, message):
    with pytest.raises(ValueError, match=message):
        write(cp.Variable(10)).solve(method="lbp")


@pytest.mark.parametrize("bound", ["loss", "penalty"])
def test_h_under_a_bound_is_that_of_finite_differences(bound):
    X, response, b = data(5)
    y = cp.Parameter(response.size, value=response)
    loss, penalty = cp.sum_squares(X @ b - y), reweighted(cp.abs(b), 3.0, "log", gamma=0.1)
    least = np.linalg.lstsq(X, response)[1][0]
    forms = {"loss": (penalty, loss <= 1.3 * least), "penalty": (loss + 5 * penalty, cp.norm2(b) <= 1)}
    problem = cp.Problem(cp.Minimize(forms[bound][0]), [forms[bound][1]])
    problem.solve(method="lbp")
    H, direction = lc.sensitivity(problem), np.cos(np.arange(response.size))
    assert problem.constraints[0].dual_value > 0 and np.isfinite(lc.gacv(problem))
    fits = []
    for y.value in (response - 1e-3 * direction, response + 1e-3 * direction):
        problem.solve(method="lbp", tol=1e-9)
        fits.append(X @ b.value)
    np.testing.assert_allclose(H @ direction, (fits[1] - fits[0]) / 2e-3, atol=1e-4)


def test_a_tolerance_that_zero_meets_is_native():
    X, y, b = data(5)
    problem = cp.Problem(cp.Minimize(reweighted(cp.abs(b), 1.0, "log")), [cp.norm2(X @ b - y) <= 2 * np.linalg.norm(y)])
    assert problem.solve(method="lbp") == 0 and problem.solver_stats.extra_stats["route"] == "native"


def test_the_gradient_on_the_hybrid_route_has_the_negative_curvature():
    X, y, b = data(6)
    lam = cp.Parameter(nonneg=True, value=0.4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - y) / 120 + reweighted(cp.abs(b)[::-1], lam, "log")))
    problem.solve(method="lbp")
    b.gradient = np.sign(b.value)
    lc.backward(problem)
    sums = []
    for lam.value in (0.399, 0.401):
        problem.solve(method="lbp", tol=1e-9)
        sums.append(b.gradient @ b.value)
    assert problem.solver_stats.extra_stats["route"] == "hybrid"
    assert lam.gradient == pytest.approx((sums[1] - sums[0]) / 0.002, rel=1e-3)


def test_default_tuning_among_many_sizes_does_not_fit_the_noise():
    y = np.random.default_rng(0).normal(np.repeat([0.0, 4.0], 30))
    x = cp.Variable(60)
    lc.tune(
        cp.Problem(
            cp.Minimize(
                cp.sum_squares(x - y) + reweighted(cp.abs(cp.diff(x)), cp.Parameter(nonneg=True), "log", gamma=0.01)
            )
        )
    )
    assert np.flatnonzero(np.diff(x.value)).tolist() == [29]
