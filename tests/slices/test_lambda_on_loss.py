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
        lambda r: cp.norm1(r) / 2 + 0.3 * cp.sum(r),
        lambda r: cp.Parameter(nonneg=True, value=0.8) * cp.sum(cp.pos(r)) + 0.2 * cp.sum(cp.neg(r)),
        lambda r: sum(cp.sum(0.8 * cp.pos(half) + 0.2 * cp.neg(half)) for half in (r[:25], r[25:])),
    ],
)
def test_a_quantile_in_pieces_is_cross_validated_as_one_is(pieces):
    expected = scores(lambda b, lam: LOSSES["quantile"](X @ b) + lam * cp.sum_squares(b))
    np.testing.assert_allclose(scores(lambda b, lam: pieces(Y - X @ b) + lam * cp.sum_squares(b)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "zone",
    [
        lambda r: cp.maximum(r - 0.5, -r - 0.5, 0),
        lambda r: cp.pos(cp.maximum(-0.5 - r, r - 0.5)),
        lambda r: cp.maximum(r, 0.5, -r) - 0.5,
        lambda r: cp.maximum(0, r - (width := cp.Parameter(nonneg=True, value=0.5)), -r - width),
    ],
)
def test_a_dead_zone_may_be_one_maximum(zone):
    expected = scores(lambda b, lam: cp.sum(cp.pos(cp.abs(Y - X @ b) - 0.5)) + lam * cp.sum_squares(b))
    found = scores(lambda b, lam: cp.sum(zone(Y - X @ b)) + lam * cp.sum_squares(b))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "sides", [lambda r: (r + 0.5, -r), lambda r: (r - 0.5, -2 * r), lambda r: (r + cp.Parameter(value=0.5), -r)]
)
def test_a_maximum_whose_sides_overlap_is_no_dead_zone(sides):
    b = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.maximum(*sides(Y - X @ b), 0)) + cp.sum_squares(b)))
    assert problem.solve(method="lbp") == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_gamma_may_be_divided_by_lambda():
    def write(b, lam, gamma):
        return LOSSES["squares"](X @ b) + lc.penalties.reweighted(cp.abs(b), lam, "mcp", gamma=gamma)

    expected = scores(lambda b, lam: write(b, lam, 0.25), grid=GRID[:1])
    np.testing.assert_allclose(scores(lambda b, lam: write(b, lam, 2 / lam), grid=GRID[:1]), expected, rtol=1e-6)
    assert 0 < scores(lambda b, lam: write(b, lam, 2 / lam), grid=None) < np.abs(2 * Y @ X).max()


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


@pytest.mark.parametrize("penalty", [cp.sum_squares, cp.norm1])
def test_the_c_of_a_machine_with_unequal_classes_is_as_good_as_a_grids(penalty):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(80, 4))
    labels = np.sign(rng.normal(3 * columns[:, 0] + 1.5))
    w, C = cp.Variable(4), cp.Parameter(nonneg=True, name="C")
    hinges = cp.pos(1 - cp.multiply(labels, columns @ w + cp.Variable()))
    problem = cp.Problem(cp.Minimize(penalty(w) + C * cp.sum(hinges)))
    on_grid = lc.tune(problem, grid=np.geomspace(0.01, 10, 7))["score"].min()
    assert lc.tune(problem)["score"].min() < 1.03 * on_grid and 0.01 < C.value < 100
