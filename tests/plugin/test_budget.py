"""Budgets, tolerances and exact fits, against Clarabel and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optimality import assert_optimal, by_clarabel

import lbp_cvx as lc
from lbp_cvx.plugin.fast import fast_solver

LOSSES = {
    "squares": lambda f, y: cp.sum_squares(f - y),
    "length": lambda f, y: cp.norm(y - f),
    "huber": lambda f, y: cp.sum(cp.huber(f - y, 0.5)),
    "logistic": lambda f, y: cp.sum(cp.logistic(f)) - (y > 0) @ f,
    "poisson": lambda f, y: cp.sum(cp.exp(f)) - np.abs(y).round() @ f,
    "absolute": lambda f, y: cp.norm1(f - y),
    "hinge": lambda f, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(y), f))),
}
PENALTIES = {
    "l1": cp.norm1,
    "length": cp.norm2,
    "elastic": lambda b: cp.norm1(b) + cp.sum_squares(b),
    "groups": lambda b: sum(cp.norm(b[k : k + 2]) for k in range(0, b.size, 2)),
    "fused": lambda b: cp.tv(b) + cp.abs(b[0]),
    "largest": lambda b: cp.sum_largest(cp.abs(b), 2),
}


def data(seed, n=30, m=8):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, m))
    return X, rng.normal(2 * X[:, 0] - X[:, 1], 1.5), cp.Variable(m)


def bounded(loss, penalty, on_loss, seed, wide=False, slack=1.0, signs=False, intercept=False):
    """The bound is ``slack`` times what a penalised fit spends."""
    X, y, b = data(seed, *((12, 20) if wide else ()))
    sides = [LOSSES[loss](X @ b + (cp.Variable() if intercept else 0), y), PENALTIES[penalty](b)]
    others = [b[:3] >= 0] if signs else []
    by_clarabel(cp.Minimize(sides[0] + sides[1]), others)
    cost, held = sides[::-1] if on_loss else sides
    return cp.Problem(cp.Minimize(cost), [held <= held.value + (slack - 1) * abs(held.value) + 1e-2, *others])


@pytest.mark.parametrize("on_loss", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_bound_on_either_side_is_native_under_every_loss(loss, on_loss):
    assert assert_optimal(bounded(loss, "l1", on_loss, 0))["route"] == "native"


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([*LOSSES]),
    st.sampled_from([*PENALTIES]),
    st.booleans(),
    st.integers(0, 999),
    st.booleans(),
    st.sampled_from([1.0, 1.0, 0.7, 30.0]),
    st.booleans(),
    st.booleans(),
)
def test_any_bound_agrees_with_clarabel(loss, penalty, on_loss, seed, wide, slack, signs, intercept):
    wide = wide and loss not in ("logistic", "poisson")  # whose least value may not be attained
    assert_optimal(bounded(loss, penalty, on_loss, seed, wide, slack, signs, intercept))


def test_the_dual_is_the_lambda_and_a_warm_start_is_shorter():
    X, y, b = data(1, 40, 100)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ b - y) + 17 * cp.norm1(b))).solve(method="lbp")
    lasso, budget = b.value, cp.Parameter(value=np.abs(b.value).sum())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ b - y)), [cp.norm1(b) <= budget])
    problem.solve(method="lbp")
    cold = problem.solver_stats.num_iters
    assert problem.constraints[0].dual_value == pytest.approx(17, rel=1e-5)
    assert np.array_equal(b.value != 0, lasso != 0)
    budget.value *= 1.01
    problem.solve(method="lbp")
    assert problem.solver_stats.num_iters < cold and np.abs(b.value).sum() == pytest.approx(budget.value, rel=1e-9)


@pytest.mark.parametrize(
    ("on_loss", "bound", "route"),
    [(0, 0, "native"), (0, 99, "native"), (0, -1, "conic"), (1, 999, "native"), (1, 1, "conic")],
)
def test_a_bound_may_be_zero_slack_or_impossible(on_loss, bound, route):
    X, y, b = data(2)
    sides = cp.sum_squares(X @ b - y), cp.norm1(b)
    assert assert_optimal(cp.Problem(cp.Minimize(sides[on_loss]), [sides[1 - on_loss] <= bound]))["route"] == route


@pytest.mark.parametrize("on_loss", [False, True])
@pytest.mark.parametrize("penalty", ["l1", "groups", "fused", "largest"])
def test_h_keeps_the_bound_spent(penalty, on_loss):
    X, response, b = data(3)
    y = cp.Parameter(30, value=response)
    loss, size = cp.sum_squares(X @ b - y), PENALTIES[penalty](b)
    problem = cp.Problem(cp.Minimize(size), [loss <= 90]) if on_loss else cp.Problem(cp.Minimize(loss), [size <= 2])
    H, y.delta = lc.sensitivity(problem), np.cos(np.arange(30))
    lc.derivative(problem)
    sides = []
    for step in (-1e-3, 1e-3):
        y.value = response + step * y.delta
        problem.solve(method="lbp", tol=1e-9)
        sides.append(X @ b.value)
    np.testing.assert_allclose(
        [H @ y.delta, H.toarray() @ y.delta, X @ b.delta], [np.diff(sides, axis=0)[0] / 2e-3] * 3, atol=1e-4
    )
    assert H.trace() == pytest.approx(np.trace(H.toarray()))


@pytest.mark.parametrize("criterion", [None, "cv"])
@pytest.mark.parametrize("on_loss", [False, True])
def test_a_bound_is_tuned_about_as_a_lambda_is(on_loss, criterion):
    X, y, b = data(4, 80, 30)
    loss, t = cp.sum_squares(X @ b - y), cp.Parameter(nonneg=True, name="t")
    best = lc.tune(cp.Problem(cp.Minimize(loss + t * cp.norm1(b))), criterion)["score"].min()
    t.value = None
    cost, held = (cp.norm1(b), loss) if on_loss else (loss, cp.norm1(b))
    problem = cp.Problem(cp.Minimize(cost), [held <= t])
    assert lc.tune(problem, criterion)["score"].min() == pytest.approx(best, rel=0.06)
    assert held.value == pytest.approx(t.value) and b.value[:2].all() and not b.value.all()


@pytest.mark.parametrize("kind", ["LBPProblem", "COSSOProblem"])
def test_a_declared_problem_takes_a_budget(kind):
    sample = lc.datasets.lbp_simulation(1, n=150, random_state=0)

    def size(p):
        return cp.norm1(p.coef) if kind == "LBPProblem" else sum(cp.norm2(coef) for coef in p.terms.values())

    problem = getattr(lc, kind)(sample.X, sample.y, n_basis=5, constraints=lambda p: [size(p) <= 3])
    for lam in problem.lambdas.values():
        lam.value = 1e-5
    assert assert_optimal(problem)["route"] == "native" and problem.constraints[0].dual_value > 0
    assert fast_solver(problem).anatomy.atoms is None


LIMITS = {
    "exact": lambda X, y, b: [X @ b == y],
    "exact, with signs": lambda X, y, b: [y == X @ b, b[:2] >= 0],
    "dantzig": lambda X, y, b: [cp.norm_inf(X.T @ (y - X @ b)) <= 6],
    "bounded errors": lambda X, y, b: [cp.abs(X @ b - y) <= np.linspace(0.1, 1, y.size)],
    "two sides": lambda X, y, b: [X @ b <= y + 0.5, X @ b >= y - 0.2],
    "margin": lambda X, y, b: [cp.multiply(np.sign(y), X @ b + cp.Variable()) >= 1],
    "mixed": lambda X, y, b: [X[:4] @ b == y[:4], X[4:] @ b >= y[4:], cp.sum(b) == 1],
    "impossible": lambda X, y, b: [X @ b == y, X[0] @ b >= y[0] + 1],
}


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from([*LIMITS]), st.sampled_from([*PENALTIES]), st.integers(0, 999))
def test_any_penalty_within_linear_limits_agrees_with_clarabel(limits, penalty, seed):
    X, y, b = data(seed, 10, 20)
    route = assert_optimal(cp.Problem(cp.Minimize(PENALTIES[penalty](b)), LIMITS[limits](X, y, b)))["route"]
    assert route == "native" or limits == "impossible" or penalty != "l1"


def test_basis_pursuit_recovers_a_sparse_signal_exactly_and_has_no_scores():
    X, _, b = data(5, 40, 150)
    truth = np.bincount([3, 70, 111], [1.5, -2, 0.01], 150)
    problem = cp.Problem(cp.Minimize(cp.norm1(b)), [X @ b == X @ truth])
    problem.solve(method="lbp")
    np.testing.assert_allclose(b.value, truth, rtol=1e-7, atol=0)
    with pytest.raises(ValueError, match="constraints in place of a loss"):
        lc.gacv(problem)


def test_the_dantzig_selector_has_a_path():
    X, y, b = data(6, 20, 40)
    bound = cp.Parameter(nonneg=True, name="bound")
    problem = cp.Problem(cp.Minimize(cp.norm1(b)), [cp.norm_inf(X.T @ (y - X @ b)) <= bound])
    sizes = np.count_nonzero(lc.path(problem)[b], axis=1)
    assert sizes.min() <= 1 and sizes.max() >= 10
