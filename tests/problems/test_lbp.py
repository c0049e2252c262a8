import copy
import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FAMILIES, assert_matches_clarabel, l1_kkt_residual, lbp_problem, predictor, simulate, with_lambdas

import lbp_cvx as lc
from lbp_cvx.plugin.fast import fast_solver


@pytest.mark.parametrize("interactions", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_fast_solver_matches_clarabel_and_meets_kkt(family, interactions):
    X, y, options = simulate(family)
    offset = np.linspace(-0.3, 0.3, y.size)
    problem = with_lambdas(lc.LBPProblem(X, y, n_basis=10, interactions=interactions, offset=offset, **options))
    assert isinstance(problem, cp.Problem) and problem.is_dpp()
    assert_matches_clarabel(problem, "native")
    assert l1_kkt_residual(problem, family, options.get("weights"), offset) <= 1e-6
    assert 0 < np.count_nonzero(problem.coef.value) < problem.coef.size / 2
    assert problem.solver_stats.extra_stats["duality_gap"] < 1e-7


@settings(max_examples=40)
@given(st.sampled_from(FAMILIES), st.integers(15, 150), st.floats(-12, -3), st.floats(-19, -8), st.integers(0, 999))
def test_kkt_holds_at_any_lambdas(family, n, log_pi, log_s, seed):
    X, y, options = simulate(family, n=n, seed=seed)
    problem = with_lambdas(lc.LBPProblem(X, y, n_basis=25, **options), pi=2**log_pi, s=2**log_s)
    problem.solve()
    assert problem.status == "optimal"
    assert l1_kkt_residual(problem, family, options.get("weights")) <= 1e-6


@settings(max_examples=10)
@given(st.sampled_from(["bernoulli", "poisson", "gaussian"]), st.integers(0, 999))
def test_kkt_holds_along_a_walk_over_lambdas_and_responses(family, seed):
    rng = np.random.default_rng(seed)
    problem = lbp_problem(family, n=600, d=5, seed=seed, n_basis=40)  # large enough to be screened in 16 bits
    for step in range(15):
        for parameter in problem.lambdas.values():
            parameter.value *= rng.choice([0.25, 0.8, 1.0, 3.0])
        if step % 4 == 3:
            problem.y.value = np.concatenate([rng.permutation(problem.y.value[:200]), problem.y.value[200:]])
        problem.solve()
        assert problem.status == "optimal" and l1_kkt_residual(problem, family) <= 1e-6


def test_a_dropped_problem_frees_its_design_without_the_collector():
    gc.disable()
    try:
        problem = lbp_problem()
        problem.solve()
        design = weakref.ref(fast_solver(problem).design())
        assert design() is not None
        del problem
        assert design() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("value", [-1.0, np.nan, [1.0, 2.0]])
def test_a_lambda_is_one_nonnegative_number(value):
    problem = lbp_problem()
    with pytest.raises(ValueError, match=r"nonnegative|real|NaN|dimensions"):
        problem.lambdas["s"].value = value
        problem.solve()


def test_value_is_the_papers_objective():
    problem = lbp_problem()
    problem.solve()
    f = predictor(problem)
    y = problem.y.value
    coef = np.abs(problem.coef.value)
    penalty = 4e-3 * coef[problem.column_kinds == "pi"].sum() + 3e-5 * coef[problem.column_kinds == "s"].sum()
    assert problem.value == pytest.approx(np.mean(np.logaddexp(0, f) - y * f) + penalty, abs=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("solver", "tol"), [("CLARABEL", 1e-7), ("ECOS", 1e-6), ("SCS", 1e-3)])
def test_conic_solvers_solve_a_second_slice_without_compiling(family, solver, tol):
    problem = lbp_problem(family)
    problem.solve(solver=solver)
    compiled = problem._cache.param_prog
    problem.lambdas["s"].value, problem.y.value = 1e-4, problem.y.value[::-1]
    value = problem.solve(solver=solver)
    assert compiled is not None and problem._cache.param_prog is compiled
    assert value == pytest.approx(problem.solve(), abs=tol)


def test_a_new_slice_equals_a_new_problem_and_starts_warm():
    X, y, _ = simulate("bernoulli")
    problem = with_lambdas(lc.LBPProblem(X, y))
    problem.solve()
    problem.y.value[:10] = 1 - y[:10]  # in place, as CVXPY allows
    fresh = with_lambdas(lc.LBPProblem(X, np.r_[1 - y[:10], y[10:]]))
    assert problem.solve() == pytest.approx(fresh.solve(), abs=1e-12)
    problem.solve()
    assert problem.solver_stats.num_iters == 0 < fresh.solver_stats.num_iters


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "gamma"])
def test_weights_equal_repeated_rows(family):
    X, y, options = simulate(family)
    counts = np.random.default_rng(1).integers(0, 4, y.size)
    weighted = with_lambdas(lc.LBPProblem(X, y, weights=counts, **options))
    repeated = with_lambdas(lc.LBPProblem(X.repeat(counts, axis=0), y.repeat(counts), **options))
    assert weighted.solve() == pytest.approx(repeated.solve(), abs=1e-10)
    for score in (lc.acv, lc.gacv, lc.bgacv):
        assert score(weighted) == pytest.approx(score(repeated), abs=1e-7)


def test_constant_and_duplicated_columns_change_nothing():
    X, y, _ = simulate("bernoulli")
    plain = with_lambdas(lc.LBPProblem(X, y, basis=np.arange(20)))
    padded = with_lambdas(lc.LBPProblem(np.c_[X, X[:, 0], np.full(y.size, 7.0)], y, basis=np.arange(20)))
    assert padded.solve() == pytest.approx(plain.solve(), abs=1e-10)
    assert lc.gacv(padded) == pytest.approx(lc.gacv(plain), abs=1e-7)


def test_separable_classes_have_a_finite_optimum():
    X = np.random.default_rng(0).random((100, 2))
    problem = with_lambdas(lc.LBPProblem(X, X[:, 0] > 0.5, n_basis=10), pi=1e-6, s=1e-6)
    problem.solve()
    assert l1_kkt_residual(problem, "bernoulli") <= 1e-6
    assert ((predictor(problem) > 0) == (X[:, 0] > 0.5)).all()


def test_a_solve_that_stops_early_says_so():
    problem = lbp_problem()
    with pytest.warns(lc.ConvergenceWarning, match="KKT residual"):
        problem.solve(max_iter=2)
    assert problem.status == "user_limit"
    assert problem.solver_stats.extra_stats["kkt_residual"] > 1e-3 and l1_kkt_residual(problem, "bernoulli") > 1e-3


def test_an_unbounded_slice_is_reported_and_the_next_one_works():
    problem = lbp_problem(lambdas={"pi": 1e-9, "s": 1e-9}, n=40)
    y = problem.y.value
    problem.y.value = 3 * y - 1
    with pytest.warns(lc.ConvergenceWarning, match="unbounded"):
        assert problem.solve() == -np.inf
    assert problem.status == "unbounded" and problem.coef.value is None
    problem.y.value = y
    assert_matches_clarabel(with_lambdas(problem), "native")


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_copy_is_the_same_problem_with_its_own_parameters(duplicate):
    problem = lbp_problem()
    value = problem.solve()
    twin = duplicate(problem)
    assert twin.solve() == pytest.approx(value, abs=1e-12)
    twin.lambdas["s"].value = 1.0
    assert twin.solve() > problem.solve() == pytest.approx(value, abs=1e-12)


X, Y, _ = simulate("bernoulli", n=30)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": pd.DataFrame(X).assign(age=np.nan)}, r"Missing values.*'age' \(30\)"),
        ({"X": np.where(X > 0.9, np.inf, X)}, "'x0' contains infinity"),
        ({"X": X[:, 0]}, "two dimensions"),
        ({"y": np.ones(30)}, "one class"),
        ({"y": Y + 1}, "0 or 1"),
        ({"y": Y * 3, "family": "binomial"}, "trials"),
        ({"y": Y - 1, "family": "poisson"}, "zero or more"),
        ({"family": "gamma"}, "positive"),
        ({"y": Y[1:]}, "X has 30 rows"),
        ({"y": np.where(Y, np.nan, 0)}, "y contains NaN"),
        ({"weights": Y - 1}, "weights is negative"),
        ({"offset": Y[1:]}, "offset has shape"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"shape": 2.0}, "shape applies only"),
        ({"interactions": [("x0", "x9")]}, "Unknown column 'x9'"),
        ({"interactions": [("x0", "x0")]}, "tuples of different columns"),
        ({"n_basis": 0}, "n_basis"),
        ({"basis": [99]}, "row positions"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        lc.LBPProblem(**{"X": X, "y": Y} | change)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_unset_and_negative_lambdas_are_named(solver):
    problem = lc.LBPProblem(X, Y)
    problem.lambdas["pi"].value = 0.1
    with pytest.raises(cp.error.ParameterError, match=r"lambda\[s\]"):
        problem.solve(solver=solver)
    with pytest.raises(ValueError, match="nonnegative"):
        problem.lambdas["s"].value = -1.0
    with pytest.raises(KeyError, match="Unknown lambda 'ss'"):
        problem.lambdas["ss"]
