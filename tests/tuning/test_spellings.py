"""Equal spellings and scales of a drawn problem have the same fit, degrees of freedom and tuned result.

The data are simulated.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

import lbp_cvx as lc

HALVES = (slice(0, 17), slice(17, None))


def by_strata(loss):
    return lambda X, b, c, y: sum(loss(X[rows] @ b + c, y[rows]) for rows in HALVES)


def whole(loss):
    return lambda X, b, c, y: loss(X @ b + c, y)


def logistic(f, y):
    return cp.sum(cp.logistic(f) - cp.multiply(y, f))


def poisson(f, y):
    return cp.sum(cp.exp(f)) - y @ f


def huber(f, y):
    return cp.sum(cp.huber(y - f, 1.5))


def squares(f, y):
    return cp.sum_squares(y - f)


LOSSES = {
    "squares": [
        whole(squares),
        whole(lambda f, y: cp.norm2(f - y) ** 2),
        whole(lambda f, y: cp.sum(cp.square(2 * (f - y))) / 4),
        lambda X, b, c, y: cp.sum_squares(sparse.csr_array(X) @ b + c - y),
        by_strata(squares),
    ],
    "logistic": [
        whole(logistic),
        whole(lambda f, y: cp.sum(cp.logistic(-cp.multiply(2 * y - 1, f)))),
        whole(lambda f, y: cp.sum(cp.logistic(-f)) + (1 - y) @ f),
        by_strata(logistic),
    ],
    "poisson": [whole(poisson), whole(lambda f, y: -cp.sum(cp.multiply(y, f) - cp.exp(f))), by_strata(poisson)],
    "huber": [whole(huber), whole(lambda f, y: y.size * cp.mean(cp.huber(f - y, 1.5))), by_strata(huber)],
}
PENALTIES = {
    "l1": [
        lambda b, m: cp.norm1(b),
        lambda b, m: cp.sum(cp.abs(b)),
        lambda b, m: cp.norm1(m.eye @ b),
        lambda b, m: cp.sum(cp.pos(b) + cp.neg(b)),
    ],
    "ridge": [
        lambda b, m: cp.sum_squares(b),
        lambda b, m: cp.quad_form(b, m.eye),
        lambda b, m: cp.sum_squares(m.rotation @ b),
        lambda b, m: cp.norm2(b) ** 2,
    ],
    "roughness": [
        lambda b, m: cp.sum_squares(cp.diff(b, 2)),
        lambda b, m: cp.sum_squares(m.second @ b),
        lambda b, m: cp.quad_form(b, cp.psd_wrap(m.second.T @ m.second)),
        lambda b, m: cp.sum(cp.square(sparse.csr_array(m.second) @ b)),
    ],
    "kernel": [lambda b, m: cp.quad_form(b, m.kernel), lambda b, m: cp.sum_squares(np.linalg.cholesky(m.kernel).T @ b)],
    "fused": [
        lambda b, m: cp.tv(b),
        lambda b, m: cp.norm1(np.diff(m.eye, axis=0) @ b),
        lambda b, m: cp.sum(cp.abs(b[1:] - b[:-1])),
    ],
    "groups": [
        lambda b, m: sum(cp.norm2(b[k : k + 2]) for k in range(0, b.size, 2)),
        lambda b, m: cp.sum(cp.norm(cp.reshape(b, (2, b.size // 2), order="F"), 2, axis=0)),
        lambda b, m: sum(cp.norm2(m.eye[k : k + 2] @ b) for k in range(0, b.size, 2)),
    ],
    "overlapping": [
        lambda b, m: cp.norm2(b[:4]) + cp.norm2(b[2:]),
        lambda b, m: cp.norm(m.eye[:4] @ b) + cp.pnorm(b[2:], 2),
    ],
    "largest": [lambda b, m: cp.norm_inf(b), lambda b, m: cp.max(cp.abs(b))],
}
CONSTRAINTS = {
    "none": [lambda b: []],
    "total": [lambda b: [cp.sum(b) == 2], lambda b: [np.full(b.size, 500.0) @ b == 1000]],
    "signs": [lambda b: [b >= 0], lambda b: [-np.eye(b.size) @ b <= 0]],
}


def draw_data(rng, loss):
    size = int(rng.choice([6, 12, 24]))
    X = rng.normal(size=(int(rng.choice([40, 90])), size))
    eye = np.eye(size)
    places = np.arange(size)
    f = X @ (np.sin(places * 6 / size) * (places < 5)) * rng.choice([0.3, 0.7])
    y = {"logistic": 1.0 * (rng.random(f.size) < expit(2 * f)), "poisson": 1.0 * rng.poisson(np.exp(f / 2 + 1))}
    return SimpleNamespace(
        X=X,
        y=y.get(loss, f + rng.normal(size=f.size)),
        eye=eye,
        second=np.diff(eye, 2, axis=0),
        rotation=np.linalg.qr(rng.normal(size=eye.shape))[0],
        kernel=np.exp(-np.abs(places - places[:, None]) / 3),
    )


def write(rng, data, loss, penalty, constraint):
    """One spelling, in which the loss and the penalty have scales of their own. ``lam / unit`` is the same in all."""
    b = cp.Variable(data.X.shape[1])
    c = cp.Variable()
    lam = cp.Parameter(nonneg=True, name="lam")
    loss, penalty, constraint = (
        rng.choice(ways) for ways in (LOSSES[loss], PENALTIES[penalty], CONSTRAINTS[constraint])
    )
    on_loss, on_penalty = 10.0 ** rng.choice([-6, -2, 0, 0, 3, 6], 2)
    cost = on_loss * loss(data.X, b, c, data.y) + lam * (on_penalty * penalty(b, data))
    problem = cp.Problem(cp.Maximize(-cost) if rng.random() < 0.2 else cp.Minimize(cost), constraint(b))
    return SimpleNamespace(problem=problem, lam=lam, unit=on_loss / on_penalty, f=data.X @ b + c)


def check_spellings(loss, penalty, constraint, seed):
    rng = np.random.default_rng(seed)
    data = draw_data(rng, loss)
    first, second = spellings = [write(rng, data, loss, penalty, constraint) for _ in range(2)]
    paths = [lc.path(each.problem, grid=each.unit * np.array([30, 3.0])) for each in spellings]
    np.testing.assert_allclose(paths[0][first.f], paths[1][second.f], atol=1e-4)
    np.testing.assert_allclose(paths[0].trials[["df", "score"]], paths[1].trials[["df", "score"]], atol=1e-3)
    scores = [lc.tune(each.problem)["score"].min() for each in spellings]
    assert scores[0] == pytest.approx(scores[1], abs=2e-3)
    assert np.std(first.f.value - second.f.value) < 0.02


@settings(max_examples=30)
@given(*map(st.sampled_from, map(list, (LOSSES, PENALTIES, CONSTRAINTS))), st.integers(0, 10**6))
def test_equal_spellings_have_equal_results(loss, penalty, constraint, seed):
    check_spellings(loss, penalty, constraint, seed)
