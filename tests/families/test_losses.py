"""The Cox, softmax, quantile and Huber losses, against their definitions, Clarabel and finite differences."""

import copy
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import example, given, settings
from hypothesis import strategies as st
from outcome_support import OUTCOMES, simulate_outcome, survival
from scipy.optimize import approx_fprime
from scipy.special import logsumexp
from support import assert_matches_clarabel, with_lambdas

import lbp_cvx as lc
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Residuals
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.combined import stacked

MESSY = {"ties": True, "entry": True, "strata": 2}


def efron(y, f):
    """The negative log partial likelihood, one risk set at a time."""
    y = y.assign(**{name: y.get(name, -1) for name in ("entry", "strata")})
    total = 0.0
    for (stratum, time), tie in y[y.event].groupby(["strata", "time"]):
        at_risk = np.exp(f[(y.strata == stratum) & (y.entry < time) & (y.time >= time)]).sum()
        total += (
            np.log(at_risk - np.arange(len(tie)) / len(tie) * np.exp(f[tie.index]).sum()).sum() - f[tie.index].sum()
        )
    return total


def response_of(family, n=40, weights=None, **options):
    y = simulate_outcome(family, n, **options)[1]
    return family_of(family).read(y, np.ones(n) if weights is None else weights, None)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(15, 60), st.booleans(), st.booleans(), st.integers(0, 3))
def test_the_partial_likelihood_is_efrons_on_repeated_rows(seed, n, ties, entry, strata):
    rng = np.random.default_rng(seed)
    y = survival(rng, np.zeros(n), ties=ties, entry=entry, strata=strata)
    f = rng.normal(size=n)
    weights = rng.integers(0, 4, n)
    rows = np.repeat(np.arange(n), weights)
    loss = lc.losses.cox(f, y.time, y.event, entry=y.get("entry"), strata=y.get("strata"), weights=weights)
    assert loss.value == pytest.approx(efron(y.iloc[rows].reset_index(), f[rows]), rel=1e-12)


def test_a_risk_set_keeps_its_digits_before_a_far_riskier_row_enters():
    y = pd.DataFrame({"entry": [0, 0, 0, 4, 4.0], "time": [1, 2, 3, 5, 6.0], "event": True})
    f = np.array([0.0, 1.0, 2.0, 80.0, 81.0])
    assert lc.losses.cox(f, y.time, y.event, entry=y.entry).value == pytest.approx(efron(y, f), rel=1e-12)


def test_the_partial_likelihood_is_exact_where_risks_are_too_far_apart_for_one_scale():
    f = np.array([3000.0, 1999.0, 2000.0, 1.0, 0.0, -900.0])
    expected = sum(logsumexp(f[i:]) - f[i] for i in range(f.size))
    assert lc.losses.cox(f, np.arange(1.0, 7), np.ones(6, bool)).value == pytest.approx(expected, rel=1e-10)


def test_a_weight_of_a_million_costs_few_steps_and_is_still_repeats():
    y = pd.DataFrame({"time": [1.0, 2.0, 3.0], "event": [True, True, False]})
    f = np.array([0.3, -0.2, 0.1])
    weights = np.array([10**6, 10**6, 10**6])
    loss = lc.losses.cox(f, y.time, y.event, weights=weights)
    assert loss.value == pytest.approx(efron(y.loc[y.index.repeat(weights)].reset_index(), f.repeat(weights)), rel=1e-7)


@pytest.mark.parametrize(
    ("family", "options"), [("cox", {}), ("cox", MESSY), ("multinomial", {}), ("multivariate_bernoulli", {})]
)
def test_derivatives_are_finite_differences(family, options):
    rng = np.random.default_rng(1)
    response = response_of(family, weights=rng.uniform(0.5, 2, 40), **options)
    f = rng.normal(size=response.y.size)
    count = response.n_predictors
    point = response.at(f)
    hessian = approx_fprime(f, lambda g: response.at(g).gradient, 1e-7)
    np.testing.assert_allclose(point.gradient, approx_fprime(f, lambda g: response.at(g).value, 1e-7), atol=1e-5)
    design = stacked(DenseDesign(rng.normal(size=(40, 6))), count)
    for index in (np.arange(6 * count), np.arange(0, 6 * count, 4)):  # full and sparse blocks take different paths
        columns = (block := design.columns(index)).toarray()
        for stored in (block, DenseBlock(columns.T)):
            np.testing.assert_allclose(point.curvature(stored), columns.T @ hessian @ columns, atol=1e-4)
            np.testing.assert_allclose(point.influence(stored).sum(axis=0), point.gradient @ columns, atol=1e-10)
        np.testing.assert_allclose(point.apply(columns), hessian @ columns, atol=1e-5)
        np.testing.assert_allclose(block.squares(f), f @ columns**2)
        np.testing.assert_allclose(
            block.leverages(root := rng.normal(size=(index.size, 3))), ((columns @ root) ** 2).sum(1)
        )


def test_a_rows_influence_on_cox_is_the_change_with_its_weight():
    rng = np.random.default_rng(2)
    weights = rng.uniform(0.5, 2, 40)
    f = rng.normal(size=40)
    column = rng.normal(size=(1, 40))
    slopes = approx_fprime(
        weights, lambda w: column[0] @ response_of("cox", weights=w, entry=True).at(f).gradient, 1e-7
    )
    influence = response_of("cox", weights=weights, entry=True).at(f).influence(DenseBlock(column))
    np.testing.assert_allclose(influence[:, 0], weights * slopes, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "options"), [("cox", {"ties": True}), ("cox", MESSY), ("multivariate_bernoulli", {})]
)
def test_drawn_responses_give_the_gradient_no_mean_and_the_hessians_variance(family, options):
    rng = np.random.default_rng(3)
    response = response_of(family, **options)
    f = rng.normal(size=response.y.shape)
    columns = rng.normal(size=(response.y.size, 3))
    residuals = Residuals(response.y, response.weights / 40, response)
    point = response.at(f.ravel())
    draws = np.array([response.family.sample(rng, f, response.weights, residuals).ravel() for _ in range(1500)])
    whitened = (point.gradient + response.y.ravel() - draws) @ columns
    whitened = whitened @ np.linalg.inv(np.linalg.cholesky(columns.T @ point.apply(columns))).T
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.1)  # four standard errors
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(3), atol=0.15)


def outcome_problem(family, kind="LBPProblem", n=60, data=(), **options):
    X, y = simulate_outcome(family, n, **dict(data))
    basis = {} if kind == "LPSProblem" else {"n_basis": 6}
    return with_lambdas(getattr(lc, kind)(X, y, family=family, **basis | options))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize(
    ("kind", "options", "route"),
    [
        ("LBPProblem", {"weights": np.arange(60) % 4}, "native"),
        ("COSSOProblem", {"interactions": [(0, 1)]}, "native"),
        ("LPSProblem", {}, "native"),
        ("LBPProblem", {"constraints": lambda p: cp.norm2(p.coef) <= 1.5}, "native"),
        ("LBPProblem", {"constraints": lambda p: [cp.norm2(p.coef) <= 1.5, cp.norm1(p.coef) <= 9]}, "hybrid"),
    ],
)
def test_each_declared_problem_agrees_with_clarabel(family, kind, options, route):
    problem = outcome_problem(family, kind, data=MESSY if family == "cox" and options else {}, **options)
    assert problem.is_dpp()
    assert_matches_clarabel(problem, route)


@pytest.mark.parametrize("family", OUTCOMES)
def test_an_implicit_pattern_design_and_a_copy_give_the_listed_optimum(family):
    listed, lazy = (outcome_problem(family, "LPSProblem", lazy=lazy) for lazy in (False, True))
    assert copy.deepcopy(lazy).solve() == pytest.approx(listed.solve(), rel=1e-8)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=11)
@example(seed=0, quantile=0.5, unit=1e-4, tied=False)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.5, 0.9]), st.sampled_from([1e-4, 1e5]), st.booleans())
def test_the_quantile_optimum_is_exact_in_any_units_and_with_ties(seed, quantile, unit, tied):
    X, y = simulate_outcome("quantile", 50, seed=seed)
    y = np.maximum(y.round(), 0) if tied else y
    plain, scaled = (
        with_lambdas(lc.LBPProblem(X, response, family="quantile", quantile=quantile, n_basis=6))
        for response in (y, unit * (y + 1000))
    )
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}  # by default it can stop 1e-6 short
    assert scaled.solve() / unit == pytest.approx(plain.solve(solver="CLARABEL", **tight), abs=1e-7)
    assert scaled.status == "optimal"


@pytest.mark.parametrize("threshold", [1e-3, 0.5, 50.0])
def test_huber_is_cvxpys_at_any_threshold(threshold):
    problem = outcome_problem("huber", shape=threshold, offset=np.linspace(0, 1, 60))
    X, y = simulate_outcome("huber", 60)
    by_hand = with_lambdas(
        lc.LBPProblem(X, y - np.linspace(0, 1, 60), family=lambda y, f: cp.huber(y - f, threshold) / 2, n_basis=6)
    )
    assert problem.solve() == pytest.approx(by_hand.solve(solver="CLARABEL"), abs=1e-7)


@pytest.mark.parametrize(("family", "kind"), list(product(OUTCOMES, ["LBPProblem", "COSSOProblem"])))
def test_the_sensitivity_is_the_derivative_of_the_fit(family, kind):
    problem = outcome_problem(family, kind, weights=1 + np.arange(60) % 2)
    y = problem.y.value.copy()
    step = np.random.default_rng(4).normal(size=problem.y.shape)
    centred = (lambda a: a - a.mean(axis=1, keepdims=True)) if family == "multinomial" else np.asarray
    step = centred(step)
    H = lc.sensitivity(problem)
    fits = []
    for sign in (1, -1):
        problem.y.value = y + sign * 1e-4 * step
        problem.solve(tol=1e-8 if family != "quantile" else None)
        fits.append(centred(problem.intercept.value + problem.design @ problem.coef.value).ravel())
    np.testing.assert_allclose(H @ step.ravel(), (fits[0] - fits[1]) / 2e-4, atol=5e-3)
    assert H.trace() == pytest.approx(np.trace(H.toarray()))


def unpenalised(X, y, **options):
    problem = lc.LBPProblem(X, y, terms=list(X), **options)
    problem.lambdas["pi"].value = 0.0
    problem.solve()
    return np.concatenate([[problem.intercept.value], problem.coef.value])


def test_unpenalised_fits_are_statsmodels():
    X, y = simulate_outcome("cox", 200, ties=True, strata=2)
    entry = np.where(np.arange(200) % 2, 0.0, y.time / 2 - 0.01)
    offset = X.x0.to_numpy() ** 2
    cox = sm.PHReg(y.time, X, y.event, entry=entry, strata=y.strata.to_numpy(str), offset=offset, ties="efron").fit()
    np.testing.assert_allclose(
        unpenalised(X, y.assign(entry=entry), family="cox", offset=offset)[1:], cox.params, atol=1e-6
    )

    X, y = simulate_outcome("multinomial", 200)
    coef = unpenalised(X, y, family="multinomial")
    peer = sm.MNLogit(np.unique(y, return_inverse=True)[1], sm.add_constant(X))
    np.testing.assert_allclose(coef[:, 1:] - coef[:, :1], peer.fit(disp=0).params, atol=1e-6)

    X, y = simulate_outcome("multivariate_bernoulli", 200)
    left, right, both = unpenalised(X, y, family="multivariate_bernoulli").T
    peer = sm.MNLogit(2 * y.left + y.right, sm.add_constant(X)).fit(disp=0)
    np.testing.assert_allclose(np.column_stack([right, left, left + right + both]), peer.params, atol=1e-6)

    X, y = simulate_outcome("quantile", 201)
    peer = sm.QuantReg(y, sm.add_constant(X)).fit(0.8, p_tol=1e-10, max_iter=10_000)
    np.testing.assert_allclose(unpenalised(X, y, family="quantile", quantile=0.8), peer.params, atol=1e-5)


def test_three_endpoints_have_the_loss_of_their_definition():
    rng = np.random.default_rng(5)
    y = rng.integers(0, 2, (80, 3))
    f = rng.normal(size=(80, 7))

    def score(a, b, c):
        return (
            f[:, 0] * a
            + f[:, 1] * b
            + f[:, 2] * c
            + f[:, 3] * a * b
            + f[:, 4] * a * c
            + f[:, 5] * b * c
            + f[:, 6] * a * b * c
        )

    expected = logsumexp([score(*cell) for cell in product((0, 1), repeat=3)], axis=0) - score(*y.T)
    assert family_of("multivariate_bernoulli").read(y, np.ones(80), None).at(f.ravel()).value == pytest.approx(
        expected.sum()
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("more", "route"),
    [
        (lambda b, X: cp.norm1(b), "native"),
        (lambda b, X: cp.tv(b), "native"),
        (lambda b, X: cp.sum(cp.logistic(X @ b)) / 10, "hybrid"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_cox_problem_written_by_hand_keeps_all_of_its_terms(more, route, named):
    X, y = simulate_outcome("cox", 50, ties=True)
    beta = cp.Variable(3)
    f = cp.Variable(50)
    weight = cp.Parameter(nonneg=True, value=0.5)
    predictor = X.to_numpy() @ beta + np.linspace(0, 1, 50)
    loss = weight * lc.losses.cox(f if named else predictor, y.time, y.event)
    problem = cp.Problem(cp.Minimize(loss + more(beta, X.to_numpy())), [f == predictor] * named)
    assert_matches_clarabel(problem, route)


def test_a_cox_loss_in_a_constraint_or_of_a_scaled_predictor_is_not_misread():
    X, y = simulate_outcome("cox", 40)
    beta = cp.Variable(3)
    f = cp.Variable(40)
    loss = lc.losses.cox(X.to_numpy() @ beta, y.time, y.event)
    least = cp.Problem(cp.Minimize(loss)).solve(method="lbp")
    best = beta.value
    cp.Problem(cp.Minimize(cp.norm1(beta)), [loss <= least + 1]).solve(method="lbp")
    assert loss.value == pytest.approx(least + 1, abs=1e-5)
    cp.Problem(cp.Minimize(lc.losses.cox(2 * f, y.time, y.event)), [f == X.to_numpy() @ beta]).solve(method="lbp")
    np.testing.assert_allclose(2 * beta.value, best, atol=1e-3)


@pytest.mark.parametrize(("family", "options"), [("cox", {"entry": True}), ("multinomial", {})])
def test_a_long_table_gives_the_optimum_of_a_held_one(family, options, monkeypatch):
    X, y = simulate_outcome(family, 3000, d=2, **options)
    held = with_lambdas(lc.LBPProblem(X, y, family=family, n_basis=8))
    monkeypatch.setattr("lbp_cvx.terms.columns._MOST_HELD", 0)
    monkeypatch.setattr("lbp_cvx.terms.columns._FEWEST_LAZY_ROWS", 0)
    monkeypatch.setattr("lbp_solvers.designs.long._SAMPLE_ROWS", 1000)
    long = with_lambdas(lc.LBPProblem(X, y, family=family, n_basis=8))
    assert not isinstance(long.design, np.ndarray)
    assert long.solve() == pytest.approx(held.solve(), rel=1e-9)
    assert lc.tune(long).score.min() == pytest.approx(lc.tune(held).score.min(), abs=1e-3)
