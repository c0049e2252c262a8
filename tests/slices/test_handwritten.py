"""Scores, sensitivity and tuning of plain CVXPY problems. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import lbp_cvx as lc

N = 80
M = 12
rng = np.random.default_rng(0)
X = rng.normal(size=(N, M))
SIGNAL = X[:, 0] - X[:, 1] + 0.5 * X[:, 2]
NUMBERS = SIGNAL + rng.normal(size=N)
EVENTS = 1.0 * (rng.random(N) < expit(1.5 * SIGNAL))
COUNTS = 1.0 * rng.poisson(np.exp(SIGNAL / 2))
W = rng.uniform(0.5, 2, N)
FOLDS = np.arange(N) % 3

LOSSES = {
    "squares": ("gaussian", NUMBERS, lambda f, y: cp.sum_squares(y - f) / 2),
    "scaled squares": ("gaussian", NUMBERS, lambda f, y: cp.norm2((f - y) / 2) ** 2 * 2),
    "logistic": ("bernoulli", EVENTS, lambda f, y: -cp.sum(cp.multiply(y, f) - cp.logistic(f))),
    "mirrored": ("bernoulli", EVENTS, lambda f, y: cp.sum(cp.logistic(-f)) + (1 - y) @ f),
    "margin": ("bernoulli", EVENTS, lambda f, y: cp.sum(cp.logistic(-cp.multiply(2 * y - 1, f)))),
    "poisson": ("poisson", COUNTS, lambda f, y: cp.sum(cp.exp(f)) - y @ f),
}


def write(loss, y, rows=slice(None), value=None, penalty=cp.norm1):
    beta = cp.Variable(M)
    level = cp.Variable()
    lam = cp.Parameter(nonneg=True, name="lam", value=value)
    cost = loss(X[rows] @ beta + level, y[rows]) / y[rows].size + lam * penalty(beta)
    return cp.Problem(cp.Minimize(cost)), X @ beta + level, lam


@pytest.mark.parametrize("name", LOSSES)
def test_scores_are_those_of_the_same_lbp_problem(name):
    family, y, loss = LOSSES[name]
    problem = write(loss, y, value=0.03)[0]
    declared = lc.LBPProblem(X, y, family=family, terms=range(M))
    declared.lambdas["pi"].value = 0.03
    for score in (lc.gacv, lc.bgacv, lc.acv, lc.ran_gacv):
        assert score(problem) == pytest.approx(score(declared), rel=1e-5)
    np.testing.assert_allclose(lc.sensitivity(problem).toarray(), lc.sensitivity(declared).toarray(), atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        (lambda f, y: cp.sum_squares(cp.multiply(W, y - f)), lambda b: cp.sum_squares(np.diff(np.eye(M), axis=0) @ b)),
        (lambda f, y: W @ cp.huber(f - y, 0.7), lambda b: cp.norm1(b) + cp.quad_form(b, np.eye(M) + 0.5)),
        (lambda f, y: cp.sum_squares(f - y), lambda b: cp.norm1(cp.diff(b))),
        (lambda f, y: W @ cp.exp(f) - (W * (y + 6)) @ f, lambda b: cp.norm2(b[:6]) + cp.norm2(b[6:])),
    ],
)
def test_sensitivity_is_the_derivative_of_the_fit(loss, penalty):
    def fitted(y):
        problem, f, _ = write(loss, y, value=0.1, penalty=penalty)
        problem.solve(method="lbp", tol=1e-9)
        return f.value

    H = lc.sensitivity(write(loss, NUMBERS, value=0.1, penalty=penalty)[0])
    np.testing.assert_allclose(H @ W, (fitted(NUMBERS + 1e-4 * W) - fitted(NUMBERS - 1e-4 * W)) / 2e-4, atol=1e-3)


def test_a_coefficient_on_its_bound_has_no_freedom():
    beta = cp.Variable(M)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ beta - NUMBERS)), [cp.abs(beta) <= 0.3])
    problem.solve(method="lbp")
    assert M > lc.sensitivity(problem).trace() == pytest.approx((np.abs(beta.value) < 0.3).sum())


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (LOSSES["logistic"][2], EVENTS),
        (LOSSES["margin"][2], EVENTS),
        (lambda f, y: cp.sum(cp.maximum(0.71 * (y - f), 0.29 * (f - y))), NUMBERS),
        (lambda f, y: cp.sum(0.5 * cp.abs(y - f) + 0.21 * (y - f)), NUMBERS),
        (lambda f, y: cp.sum_squares(cp.pos(1 - cp.multiply(2 * y - 1, f))), EVENTS),
    ],
)
def test_cross_validation_is_that_of_refits(loss, y):
    def held_out(value, fold):
        problem, f, _ = write(loss, y, fold != FOLDS, value)
        problem.solve(solver=cp.CLARABEL)
        return loss(cp.Constant(f.value[fold == FOLDS]), y[fold == FOLDS]).value / N

    problem, _, lam = write(loss, y)
    scores = lc.tune(problem, "cv", grid={lam: [0.05, 0.01]}, cv=FOLDS)["score"]
    by_hand = [sum(held_out(value, fold) for fold in range(3)) for value in (0.05, 0.01)]
    assert scores[0] / scores[1] == pytest.approx(by_hand[0] / by_hand[1], rel=1e-3)


def written_problems():
    B = cp.Variable((M, 3))
    lam = cp.Parameter(nonneg=True)
    second = cp.Parameter(nonneg=True)
    beta = B[:, 0]
    Y = np.eye(3)[np.digitize(NUMBERS, [-0.7, 0.7])]
    f = X @ beta
    Z = X @ B + cp.Variable((1, 3))
    l1 = lam * cp.sum(cp.abs(B))
    yield cp.sum_squares(f - NUMBERS) + l1 + second * cp.sum_squares(B), B
    yield cp.norm2(f - NUMBERS) + l1, B
    yield cp.sum(cp.pos(1 - cp.multiply(2 * EVENTS - 1, f))) + l1, B
    yield cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(Y, Z)) + lam * cp.sum(cp.norm(B, 2, axis=1)), B
    yield lc.losses.cox(f, np.exp(-NUMBERS), FOLDS > 0) + l1, B


@pytest.mark.parametrize("number", range(5))
def test_tuning_finds_the_signal_and_leaves_the_problem_solved(number):
    cost, B = list(written_problems())[number]
    problem = cp.Problem(cp.Minimize(cost))
    scores = lc.tune(problem)
    best = scores.loc[scores["score"].idxmin()]
    sizes = np.abs(B.value).sum(axis=1)
    assert best["score"] < scores["score"][0] and set(sizes.argsort()[-2:]) == {0, 1}
    chosen = np.all([scores[parameter.name()] == parameter.value for parameter in problem.parameters()], axis=0)
    assert scores["score"][chosen].item() == pytest.approx(best["score"], rel=1e-7)  # closer scores tie
    assert problem.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_a_hidden_response_must_be_named():
    expected = lc.gacv(write(LOSSES["logistic"][2], EVENTS, value=0.03)[0])
    beta = cp.Variable(M + 1)
    ones = np.c_[np.ones(N), X]
    linear = cp.sum(cp.logistic(ones @ beta)) - (EVENTS @ ones) @ beta
    for loss in (linear, cp.sum(cp.logistic(((1 - 2 * EVENTS)[:, None] * ones) @ beta))):
        problem = cp.Problem(cp.Minimize(loss / N + 0.03 * cp.norm1(beta[1:])))
        with pytest.raises(ValueError, match="response="):
            lc.gacv(problem)
        assert lc.gacv(problem, response=EVENTS) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="does not give"):
        lc.gacv(cp.Problem(cp.Minimize(linear + cp.norm1(beta))), response=EVENTS[::-1])


def test_what_cannot_be_tuned_says_why():
    beta = cp.Variable(M)
    C = cp.Parameter(nonneg=True, name="C", value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ beta - C * NUMBERS) + cp.norm1(beta)))
    with pytest.raises(ValueError, match="nonneg=True"):
        lc.tune(problem)
    with pytest.raises(ValueError, match="cannot be a lambda"):
        lc.tune(problem, grid={C: [1, 2]})
    with pytest.raises(ValueError, match="not a known loss"):
        lc.gacv(cp.Problem(cp.Minimize(cp.norm_inf(X @ beta - NUMBERS))))
    with pytest.raises(ValueError, match="criterion='cv'"):
        lc.gacv(cp.Problem(cp.Minimize(cp.norm1(X @ beta - NUMBERS))))


def test_a_budget_is_tuned_over_its_grid():
    beta = cp.Variable(M)
    budget = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ beta - NUMBERS)), [cp.norm1(beta) <= budget])
    lc.tune(problem, grid={budget: [0.1, 2.5, 0.5]})
    assert budget.value == 2.5 and np.abs(beta.value).sum() == pytest.approx(2.5)


STRATA = (slice(0, 25), slice(25, 50), slice(50, N))
LOG_COSH = lc.losses.smooth(
    lambda y, f: np.logaddexp(f - y, y - f), lambda y, f: np.tanh(f - y), lambda y, f: 1 - np.tanh(f - y) ** 2
)


def scores_of(loss, criterion=None):
    beta = cp.Variable(M)
    lam = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(loss(beta) + lam * cp.norm1(beta)))
    return lc.tune(problem, criterion, grid=[8, 2], cv=FOLDS)["score"]


@pytest.mark.parametrize("criterion", [None, "cv"])
@pytest.mark.parametrize(
    ("y", "loss"),
    [
        *((y, loss) for _, y, loss in LOSSES.values()),
        (NUMBERS, lambda f, y: cp.sum(LOG_COSH(y, f))),
        (NUMBERS, lambda f, y: cp.sum(cp.maximum(0.7 * (y - f), 0.3 * (f - y)))),
    ],
)
def test_a_loss_summed_over_strata_is_the_loss_of_all_rows(y, loss, criterion):
    summed = scores_of(lambda beta: sum(loss(X[rows] @ beta, y[rows]) for rows in STRATA), criterion)
    np.testing.assert_allclose(summed, scores_of(lambda beta: loss(X @ beta, y), criterion), rtol=1e-5)


def test_a_loss_summed_row_by_row_is_the_loss_of_all_rows():
    summed = scores_of(lambda b: sum(cp.logistic(x @ b) - y * (x @ b) for x, y in zip(X, EVENTS, strict=True)))
    np.testing.assert_allclose(summed, scores_of(lambda b: LOSSES["logistic"][2](X @ b, EVENTS)), rtol=1e-5)


@pytest.mark.parametrize("late", [False, True])
def test_a_sum_of_partial_likelihoods_is_the_stratified_one(late):
    time = np.exp(-NUMBERS)
    strata = np.repeat(range(3), [25, 25, N - 50])
    entry = late * (strata == 1) * time / 2

    def stratum(beta, rows):
        return lc.losses.cox(
            X[rows] @ beta, time[rows], FOLDS[rows] > 0, entry=entry[rows] if entry[rows].any() else None
        )

    whole = scores_of(lambda beta: lc.losses.cox(X @ beta, time, FOLDS > 0, strata=strata, entry=entry))
    np.testing.assert_allclose(scores_of(lambda beta: sum(stratum(beta, rows) for rows in STRATA)), whole, rtol=1e-6)


def test_a_stratum_is_never_taken_for_a_penalty():
    with pytest.raises(ValueError, match="do not add up to one loss"):
        scores_of(lambda beta: sum(cp.norm2(X[rows] @ beta - NUMBERS[rows]) for rows in STRATA))


@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares, lambda r: cp.sum(cp.huber(r))])
@pytest.mark.parametrize("centre", [0.0, 0.1])
def test_a_squared_penalty_is_not_the_loss(loss, centre):
    beta = cp.Variable(M)
    lam = cp.Parameter(nonneg=True)
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(N, M)))[0]
    penalties = cp.sum_squares(rotation @ (beta - centre)), cp.sum_squares(beta - centre)
    problems = (cp.Problem(cp.Minimize(loss(X @ beta - NUMBERS) + lam * penalty)) for penalty in penalties)
    np.testing.assert_allclose(*(lc.tune(problem, grid=[30, 3])["score"] for problem in problems), rtol=1e-5)
