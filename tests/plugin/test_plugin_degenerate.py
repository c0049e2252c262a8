"""method="lbp" on small problems with something degenerate about them. The data are simulated.

``python tests/plugin/test_plugin_degenerate.py FIRST LAST`` checks the draws with those seeds, and lists the failures.
"""

import sys
import warnings
from contextlib import suppress
from copy import deepcopy
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import lbp_cvx as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")

K = 3


def cox(f, rank):
    """Times are tied in pairs, and every third row is censored."""
    return lc.losses.cox(f, 1 + (rank + 1) // 2, rank % 3 < 2)


# Each takes the predictor and the draw: `y` is a real response, `s` its sign, and `v` holds the rows' weights.
LOSSES = {
    "squares": lambda f, d: cp.sum_squares(f - d.y),
    "weighted squares": lambda f, d: d.v @ cp.square(d.y - f),
    "logistic": lambda f, d: d.v @ cp.logistic(f) - (d.v * (d.s > 0)) @ f,
    "margin": lambda f, d: cp.mean(cp.logistic(-cp.multiply(d.s, f))),
    "poisson": lambda f, d: cp.sum(cp.exp(f)) - np.floor(np.abs(d.y)) @ f,
    "exponential": lambda f, d: d.v @ cp.exp(-cp.multiply(d.s, f)),
    "cox": lambda f, d: cox(f, rank=np.argsort(np.argsort(-d.y))),
    "huber": lambda f, d: d.v @ cp.huber(f - d.y, 0.5),
    "squared hinge": lambda f, d: cp.sum_squares(cp.pos(1 - cp.multiply(d.s, f))),
    "hinge": lambda f, d: d.v @ cp.pos(1 - cp.multiply(d.s, f)),
    "quantile": lambda f, d: d.v @ cp.maximum(0.7 * (d.y - f), 0.3 * (f - d.y)),
    "absolute": lambda f, d: cp.norm1(d.y - f),
    "square root": lambda f, d: cp.norm2(d.y - f),
}
MATRIX_LOSSES = {
    "multinomial": lambda Z, d: d.v @ cp.log_sum_exp(Z, axis=1) - cp.sum(cp.multiply(d.v[:, None] * d.labels, Z)),
    "tasks": lambda Z, d: cp.sum_squares(Z - d.labels),
}
# Each takes the coefficients and the draw: `w` holds their weights, and `c` is a direction.
PENALTIES = {
    "l1": lambda x, d: cp.norm1(x),
    "weighted l1": lambda x, d: d.w @ cp.abs(x),
    "length": lambda x, d: cp.norm2(x),
    "weighted group": lambda x, d: cp.norm2(cp.multiply(d.w, x)),
    "two groups": lambda x, d: d.w[0] * cp.norm2(x[:2]) + cp.norm2(x[2:]),
    "ridge": lambda x, d: cp.sum_squares(cp.multiply(d.w, x - 0.2)),
    "linear": lambda x, d: d.c @ x,
    "diagonal form": lambda x, d: cp.quad_form(x, np.diag(d.w)),
    "form": lambda x, d: cp.quad_form(x, cp.psd_wrap(d.root.T @ d.root)),
    "fused": lambda x, d: cp.norm1(cp.diff(x)),
    "largest": lambda x, d: cp.norm_inf(x),
    "overlap": lambda x, d: cp.norm2(x[:2]) + cp.norm2(x[1:]),
}
CONSTRAINTS = {
    "signs": lambda x, d: [x >= 0],
    "weighted signs": lambda x, d: [cp.multiply(d.w * np.sign(d.c), x) <= 0],
    "floor": lambda x, d: [x[:2] >= 0.5],
    "ceiling": lambda x, d: [x <= d.w],
    "sizes": lambda x, d: [cp.abs(x) <= d.w],
    "box": lambda x, d: [cp.norm_inf(x) <= 0.3],
    "sum": lambda x, d: [cp.sum(x) == -1],
    "ordered": lambda x, d: [x[1:] <= x[:-1]],
    "ball": lambda x, d: [cp.norm2(x) <= 1],
}
ROWS, COLUMNS, LAMBDAS = [2, 3, 5, 12, 30], [3, 4, 9], [0, 0.01, 0.3, 1, 5]
ATTRIBUTES = [{}] * 7 + [{"nonneg": True}, {"nonpos": True}, {"bounds": [-1, 2]}]


def draw_data(rng, n, p, size):
    X = rng.normal(size=(n, p))
    X = X.round() if rng.random() < 0.2 else X
    for factor in (1, -2, 0):  # a duplicate, a multiple and a zero column
        if rng.random() < 0.3:
            X[:, rng.integers(p)] = factor * X[:, rng.integers(p)]
    y = X @ rng.normal(size=p) + rng.choice([0, 1]) * rng.normal(size=n)  # without noise, the signs are separable
    v, w = (rng.uniform(0.5, 2, k) * (rng.random(k) >= rng.choice([0, 0.3])) for k in (n, size))
    labels, root = np.eye(K)[np.digitize(y, [-1, 1])], rng.normal(size=(rng.choice([2, size]), size))
    return SimpleNamespace(
        X=X, y=y, s=np.where(y > 0, 1, -1), v=v, w=w, c=rng.normal(size=size), labels=labels, root=root
    )


def draw_problem(seed, **fixed):
    """A problem, and the choices that made it. Those in ``fixed`` are taken in place of the seed's."""
    rng = np.random.default_rng(seed)
    drawn = {
        "loss": str(rng.choice([*LOSSES, *MATRIX_LOSSES])),
        "n": int(rng.choice(ROWS)),
        "p": int(rng.choice(COLUMNS)),
        "penalties": {str(name): float(rng.choice(LAMBDAS)) for name in rng.choice([*PENALTIES], rng.integers(4))},
        "limits": rng.choice([*CONSTRAINTS], rng.choice([0, 0, 1, 1, 2])).tolist(),
        "attributes": rng.choice(ATTRIBUTES),
        "named": rng.random() < 0.1,
    }
    return write(rng, **drawn | fixed), drawn | fixed


def write(rng, loss, n, p, penalties, limits, attributes, named):
    shape = (p, K) if loss in MATRIX_LOSSES else (p,)
    data, coef = draw_data(rng, n, p, np.prod(shape)), cp.Variable(shape, **deepcopy(attributes))
    f, x = (sparse.csr_array(data.X) if rng.random() < 0.2 else data.X) @ coef, cp.vec(coef, order="C")
    f = f + cp.Variable((1, K) if loss in MATRIX_LOSSES else ()) if rng.random() < 0.5 else f
    z = cp.Variable(f.shape) if named else f
    cost = (LOSSES | MATRIX_LOSSES)[loss](z, data) + sum(lam * PENALTIES[k](x, data) for k, lam in penalties.items())
    return cp.Problem(cp.Minimize(cost), [z == f] * named + [c for name in limits for c in CONSTRAINTS[name](x, data)])


def clarabels_answer(problem):
    problem = cp.Problem(problem.objective, problem.constraints)  # so that no later solve inherits Clarabel's state
    try:
        value = problem.solve(solver=cp.CLARABEL)
    except cp.error.SolverError:
        return "solver_error", np.nan
    if problem.status == "optimal" and max(np.abs(variable.value).max() for variable in problem.variables()) > 1e5:
        return "far out", value  # where it may stop on an unbounded problem
    return problem.status, value


def check(problem):
    """Where Clarabel reaches a verdict, ours is the same, at a feasible point that is no worse."""
    status, reference = clarabels_answer(problem)
    if status not in ("optimal", "infeasible", "unbounded"):
        return False
    value = problem.solve(method="lbp")
    found = f"{problem.solver_stats.solver_name} {problem.status} {value}, against {status} {reference}"
    assert problem.status == status, found
    if status == "optimal":
        assert value - reference <= 1e-6 * (1 + abs(reference)), found
        if problem.solver_stats.extra_stats["route"] != "conic":
            assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints), found
    return True


def check_slices(seed, **fixed):
    """As `check`, for a slice that starts from one whose lambdas are zero, and which may have had no minimum."""
    values = draw_problem(seed, **fixed)[1]["penalties"]
    lambdas = {name: cp.Parameter(nonneg=True, value=0.0) for name in values}
    problem = draw_problem(seed, **fixed | {"penalties": lambdas})[0]
    with warnings.catch_warnings(), suppress(cp.error.SolverError):
        warnings.simplefilter("ignore", lc.ConvergenceWarning)
        problem.solve(method="lbp")
    for name, value in values.items():
        lambdas[name].value = value
    return check(problem)


def test_a_slice_after_one_without_a_minimum_has_clarabels_verdict():
    fixed = {"loss": "exponential", "n": 3, "p": 9, "penalties": {"length": 5, "form": 0.3}, "limits": []}
    assert sum(check_slices(seed, **fixed) for seed in range(25)) > 20


def test_a_group_whose_squares_underflow_counts_as_zero():
    b, lam = cp.Variable(9), cp.Parameter(nonneg=True)
    X, D = np.random.default_rng(0).normal(size=(3, 9)), np.diff(np.eye(9))
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.exp(cp.Variable() - X @ b)) + lam * cp.norm2(b) + 0.2 * cp.quad_form(b, D @ D.T))
    )
    for lam.value in (0, 5):
        assert problem.solve(method="lbp") < 1e-6 and problem.status == "optimal"


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    loss=st.sampled_from([*LOSSES, *MATRIX_LOSSES]),
    n=st.sampled_from(ROWS),
    penalties=st.dictionaries(st.sampled_from([*PENALTIES]), st.sampled_from(LAMBDAS), max_size=3),
    limits=st.lists(st.sampled_from([*CONSTRAINTS]), max_size=2),
)
def test_degenerate_problems_agree_with_clarabel(seed, loss, n, penalties, limits):
    check(draw_problem(seed, loss=loss, n=n, penalties=penalties, limits=limits)[0])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1480, id="an empty column runs far ahead of the predictor"),
        pytest.param(4670, id="the hybrid route falls toward overflow"),
        pytest.param(8990, id="the native route falls toward overflow"),
        pytest.param(1003808, id="an absolute loss falls toward overflow"),
        pytest.param(1016128, id="a hinge loss falls toward overflow"),
        pytest.param(4678, id="an optimum with risks far apart"),
        pytest.param(13975, id="an unbounded partial likelihood"),
        pytest.param(19805, id="a group that starts without curvature"),
        pytest.param(19887, id="an exact fit with tiny coefficients"),
    ],
)
def test_rare_draws_agree_with_clarabel(seed):
    assert check(draw_problem(seed)[0])


@pytest.mark.parametrize(
    "fixed",
    [
        {"loss": "exponential", "n": 3, "p": 9, "penalties": {"length": 0.3, "form": 1}, "limits": []},
        {"loss": "logistic", "n": 5, "penalties": {}, "limits": ["signs"]},
        {"loss": "squares", "penalties": {"weighted group": 1}, "limits": []},
    ],
    ids=["few rows", "separable", "empty columns in a group"],
)
def test_hard_kinds_agree_with_clarabel(fixed):
    assert sum(check(draw_problem(seed, **fixed)[0]) for seed in range(25)) > 20


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    seeds, judged = range(*map(int, sys.argv[1:])), 0
    for seed in seeds:
        problem, words = draw_problem(seed)
        try:
            judged += check(problem) and check_slices(seed)
        except Exception as error:
            print(seed, words, repr(error), flush=True)
    print(f"Of {len(seeds)} draws, {judged} agree. Clarabel has no verdict on those that are not listed.")
