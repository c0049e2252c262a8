"""A lambda on the loss, and kinked losses in several terms, against the plain spellings of the same problems."""

import cvxpy as cp
import numpy as np
import pytest

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 6))
Y = RNG.normal(X[:, :2].sum(axis=1))
D = np.diff(np.eye(6), axis=0)
GRID = np.array([8.0, 2.0])
LOSSES = {
    "squares": lambda f: cp.sum_squares(Y - f),
    "huber": lambda f: cp.sum(cp.huber(Y - f)),
    "logistic": lambda f: cp.sum(cp.logistic(f)) - (Y > 0) @ f,
    "cox": lambda f: lc.losses.cox(f, np.exp(-Y), np.ones(50)),
    "quantile": lambda f: cp.sum(cp.maximum(0.8 * (Y - f), -0.2 * (Y - f))),
}


def scores(write, criterion=None, grid=GRID):
    lam = cp.Parameter(nonneg=True, name="lam")
    trials = lc.tune(cp.Problem(cp.Minimize(write(cp.Variable(6), lam))), criterion, grid=grid)
    return trials.set_index("lam")["score"][grid].to_numpy() if grid is not None else lam.value


@pytest.mark.parametrize(
    ("loss", "criterion"), [*((loss, None) for loss in LOSSES), ("squares", "cv"), ("logistic", "cv")]
)
def test_a_weight_on_the_loss_scores_as_its_inverse_on_the_penalty_does(loss, criterion):
    def penalty(b):
        return cp.norm1(b) + cp.sum_squares(b)

    expected = scores(lambda b, lam: LOSSES[loss](X @ b) + lam * penalty(b), criterion)
    found = scores(lambda b, C: C * LOSSES[loss](X @ b) + penalty(b), criterion, 1 / GRID)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_its_range_comes_from_the_data_whichever_way_it_enters():
    best = scores(lambda b, lam: LOSSES["squares"](X @ b) + lam * cp.norm1(b), grid=None)
    assert scores(lambda b, C: C * LOSSES["squares"](X @ b) + cp.norm1(b), grid=None) == pytest.approx(1 / best, 0.02)
    assert scores(lambda b, v: LOSSES["squares"](X @ b) / v + cp.norm1(b), grid=None) == pytest.approx(best, 0.02)


@pytest.mark.parametrize(
    "pieces",
    [
        lambda r: cp.sum(0.8 * cp.pos(r) + 0.2 * cp.neg(r)),
        lambda r: cp.sum(0.2 * cp.abs(r) + 0.6 * cp.pos(r)),
        lambda r: sum(cp.sum(0.8 * cp.pos(half) + 0.2 * cp.neg(half)) for half in (r[:25], r[25:])),
    ],
)
def test_a_quantile_in_pieces_is_cross_validated_as_one_is(pieces):
    expected = scores(lambda b, lam: LOSSES["quantile"](X @ b) + lam * cp.sum_squares(b))
    np.testing.assert_allclose(scores(lambda b, lam: pieces(Y - X @ b) + lam * cp.sum_squares(b)), expected, rtol=1e-5)


def test_a_squared_prior_is_not_taken_for_the_loss():
    def prior(b):
        return cp.sum_squares(D @ b - 0.1)

    expected = scores(lambda b, lam: cp.norm1(Y - X @ b) + lam * prior(b))
    np.testing.assert_allclose(scores(lambda b, C: C * cp.norm1(Y - X @ b) + prior(b), grid=1 / GRID), expected, 1e-5)
    fixed = scores(lambda b, lam: cp.norm1(Y - X @ b) + 2 * prior(b) + 1e-9 * lam * cp.norm1(b))
    np.testing.assert_allclose(fixed, expected[1], rtol=1e-5)


def test_two_data_sets_of_different_kinds_are_not_guessed_between():
    with pytest.raises(ValueError, match="not clear which to score"):
        scores(lambda b, w: cp.sum_squares(Y[:20] - X[:20] @ b) + w * LOSSES["logistic"](X @ b))
