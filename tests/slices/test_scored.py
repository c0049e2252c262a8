"""Which rows of a hand-written loss are scored, and under which weights. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5))
Y = RNG.normal(X[:, 0] - X[:, 1])
X2 = RNG.normal(size=(80, 5))
Y2 = RNG.normal(X2[:, 1] + X2[:, 2])
IS_CASE = Y > 0.5
MARGINS = {"hinge": lambda m: cp.sum(cp.pos(1 - m)), "logistic": lambda m: cp.sum(cp.logistic(-m))}
LOSSES = {
    "squares": lambda f, y: cp.sum_squares(y - f),
    "quantile": lambda f, y: cp.sum(cp.maximum(0.7 * (y - f), 0.3 * (f - y))),
    "logistic": lambda f, y: cp.sum(cp.logistic(f)) - (y > 0) @ f,
    "hinge": lambda f, y: MARGINS["hinge"](cp.multiply(np.sign(y), f)),
}


def weight(name, value=None):
    return cp.Parameter(nonneg=True, name=name, value=value)


def minimised(cost):
    return cp.Problem(cp.Minimize(cost))


def two_sets(loss, w, lam, rows=slice(None)):
    b = cp.Variable(5)
    return minimised(loss(X[rows] @ b, Y[rows]) + w * loss(X2 @ b, Y2) + lam * cp.sum_squares(b)), b


@pytest.mark.parametrize("name", LOSSES)
def test_a_weighted_data_set_is_never_held_out(name):
    loss = LOSSES[name]
    folds = np.arange(60) % 2
    expected = 0.0
    for held in (folds == 0, folds == 1):
        problem, b = two_sets(lambda f, y: loss(f, y) * (2 if len(y) == 30 else 1), 0.5, 3, ~held)
        problem.solve(solver=cp.CLARABEL)
        expected += loss(cp.Constant(X[held] @ b.value), Y[held]).value / (120 if name == "squares" else 60)
    for value, grid in ((0.5, {"lam": [3]}), (None, {"lam": [3], "w": [0.5]})):
        problem, _ = two_sets(loss, weight("w", value), weight("lam"))
        assert lc.tune(problem, "cv", grid=grid, cv=folds)["score"].item() == pytest.approx(expected, rel=1e-4)


def test_scores_do_not_depend_on_earlier_tuning():
    tuned, _ = two_sets(LOSSES["squares"], weight("w"), weight("lam"))
    lc.tune(tuned, grid={"w": [0.5], "lam": [3]})
    fresh, _ = two_sets(LOSSES["squares"], weight("w", 0.5), weight("lam", 3))
    expected = X @ np.linalg.solve(X.T @ X + 0.5 * X2.T @ X2 + 3 * np.eye(5), X.T)
    assert lc.gacv(tuned) == pytest.approx(lc.gacv(fresh))
    for problem in (tuned, fresh):
        np.testing.assert_allclose(lc.sensitivity(problem).toarray(), expected, atol=1e-8)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_lambda_does_not_sink_with_the_weight_of_a_useless_data_set(seed):
    rng = np.random.default_rng(seed)
    first = rng.normal(size=(200, 20))
    y = rng.normal(first[:, :3] @ [1, -1, 0.5])
    second = rng.normal(size=(300, 20))
    b = cp.Variable(20)
    other = cp.sum_squares(second @ b - rng.normal(second[:, :3] @ [-1, 1, 2]))
    problem = minimised(
        cp.sum_squares(first @ b + cp.Variable() - y) + weight("w") * other + weight("lam") * cp.norm1(b)
    )
    assert lc.tune(problem)["score"].min() < 1.01 * lc.tune(problem, grid={"w": [1e-3]})["score"].min()


def by_class(name, on_cases, on_others, rows=True):
    b = cp.Variable(5)
    f = X @ b + cp.Variable()
    cost = on_cases * MARGINS[name](f[IS_CASE & rows]) + on_others * MARGINS[name](-f[~IS_CASE & rows])
    return minimised(cost + cp.sum_squares(b) / 2), f


@pytest.mark.parametrize("name", MARGINS)
def test_weights_by_class_are_scored_by_the_unweighted_loss_of_both_classes(name):
    folds = np.r_[np.arange(IS_CASE.sum()), np.arange((~IS_CASE).sum())] % 2
    in_rows = folds[np.argsort(~IS_CASE, kind="stable").argsort()]
    expected = 0.0
    for held in (in_rows == 0, in_rows == 1):
        problem, f = by_class(name, 3 * 60 / (~held).sum(), 60 / (~held).sum(), ~held)
        problem.solve(solver=cp.CLARABEL)
        expected += MARGINS[name](np.where(IS_CASE, f.value, -f.value)[held]).value / 60
    for on_others in (1.0, weight("Cn", 1.0)):
        scores = lc.tune(by_class(name, weight("Cp"), on_others)[0], grid={"Cp": [3]}, cv=folds)["score"]
        assert scores.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", MARGINS)
def test_a_c_for_each_class_is_as_good_as_a_grids(name):
    problem, _ = by_class(name, weight("Cp"), weight("Cn"))
    on_grid = lc.tune(problem, grid=np.geomspace(0.1, 3, 4), cv=3)["score"].min()
    assert lc.tune(problem, cv=3)["score"].min() < 1.02 * on_grid
    with pytest.raises(ValueError, match="cannot choose 'Cp'"):
        lc.tune(problem, "gacv")


def test_one_fit_is_scored_under_the_present_weights_of_its_classes():
    constant, _ = by_class("logistic", 3.0, 0.5)
    given, _ = by_class("logistic", weight("Cp", 3.0), weight("Cn", 0.5))
    tuned, _ = by_class("logistic", weight("Cp"), weight("Cn"))
    lc.tune(tuned, grid={"Cp": [3], "Cn": [0.5]})
    for problem in (given, tuned):
        for score in (lc.gacv, lc.ran_gacv, lambda each: lc.sensitivity(each).toarray()):
            np.testing.assert_allclose(score(problem), score(constant), rtol=1e-4, atol=1e-7)


def test_a_prior_is_not_scored_beside_a_weighted_loss():
    def scores(C, lam):
        b = cp.Variable(5)
        cost = C * cp.sum_squares(X @ b - Y) + lam * cp.sum_squares(X2[:4] @ b - 0.1)
        return lc.tune(minimised(cost), grid={"lam": [8, 2]})["score"]

    np.testing.assert_allclose(scores(weight("C", 2.0), weight("lam")), scores(2.0, weight("lam")))
