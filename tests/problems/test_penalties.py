"""Penalties, constraints, losses and solvers of the user's own."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import assert_matches_clarabel, lbp_problem, simulate, with_lambdas

import lbp_cvx as lc

LAMBDAS = {"ridge": 1e-6, "group": 1e-4, "l1": 2e-5, "own": 1e-4}


def fused(p):
    return lc.penalties.l1(p) + p.lam("own") * cp.norm1(cp.diff(p.terms["x0"]))


def infinity_groups(p):
    return 5 * p.lam("own") * sum(cp.norm_inf(coef) for coef in p.terms.values())


def overlapping(p):
    return p.lam("own") * (cp.norm2(p.coef[:15]) + cp.norm2(p.coef[10:]) + cp.norm2(p.coef[22:]))


def heredity(p):
    return [cp.norm1(p.terms["x0:x1"]) <= cp.sum(p.effect("x1", [1.0]) - p.effect("x1", [0.0]))]


CASES = {
    "elastic net": ("native", {"penalty": lc.penalties.elastic_net}),
    "group": ("native", {"penalty": lc.penalties.group}),
    "sparse group": ("native", {"penalty": lc.penalties.sparse_group}),
    "adaptive": ("native", {"penalty": lc.penalties.adaptive_l1({"x0": 2.0, "x1": 1.0, "x2": 0.0})}),
    "nonnegative": ("native", {"constraints": lambda p: p.kinds["s"] >= 0}),
    "shifted ridge": ("native", {"penalty": lambda p: lc.penalties.l1(p) + 1e-5 * cp.sum_squares(p.coef - 1) + 2}),
    "fused": ("native", {"penalty": fused}),
    "infinity groups": ("native", {"penalty": infinity_groups}),
    "overlapping": ("native", {"penalty": overlapping}),
    "heredity": ("native", {"constraints": heredity, "interactions": [("x0", "x1")]}),
    "monotone": ("native", {"constraints": lc.penalties.monotone("x0", increasing=False)}),
    "convex": ("native", {"constraints": [lc.penalties.convex("x0"), lc.penalties.monotone("x2")]}),
    "monotone group": ("native", {"penalty": lc.penalties.group, "constraints": lc.penalties.monotone("x0")}),
    "pinned": ("native", {"constraints": lambda p: p.effect("x2", [0.5]) == 1}),
    "softplus": ("hybrid", {"penalty": lambda p: lc.penalties.l1(p) + 0.01 * cp.sum(cp.logistic(p.kinds["pi"]))}),
}


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
@pytest.mark.parametrize("case", CASES)
def test_custom_problems_match_clarabel(case, family):
    route, options = CASES[case]
    problem = lbp_problem(family, LAMBDAS, **options)
    assert problem.is_dpp()
    assert_matches_clarabel(problem, route)
    for parameter in problem.lambdas.values():
        parameter.value *= 5
    assert_matches_clarabel(problem, route)


@pytest.mark.parametrize("case", CASES)
def test_sensitivity_matches_finite_differences(case):
    problem = lbp_problem("bernoulli", LAMBDAS, **CASES[case][1])
    y = problem.y.value
    direction = np.random.default_rng(0).normal(size=120)
    analytic = lc.sensitivity(problem) @ direction
    fits = []
    for step in (1e-4, -1e-4):
        problem.y.value = y + step * direction
        problem.solve()
        fits.append(problem.intercept.value + problem.design @ problem.coef.value)
    np.testing.assert_allclose(analytic, (fits[0] - fits[1]) / 2e-4, atol=5e-3 * np.abs(analytic).max())


@pytest.mark.parametrize("case", CASES)
def test_every_custom_problem_is_tuned_to_the_signal(case):
    X, y, _ = simulate("gaussian", n=150)
    model = lc.LBPRegressor(n_basis=10, n_bootstrap=0, **CASES[case][1]).fit(X, y)
    assert "x1" in model.selected_[:3] and model.score(X, y) > 0.15


def test_column_kinds_label_the_coefficients():
    by_mask = lbp_problem(penalty=lambda p: sum(p.lam(k) * cp.norm1(p.coef[p.column_kinds == k]) for k in p.kinds))
    assert by_mask.solve() == pytest.approx(lbp_problem().solve(), abs=1e-9)


def test_a_structured_penalty_gives_exact_zeros():
    problem = lbp_problem("gaussian", {"own": 1e-2}, penalty=infinity_groups)
    problem.solve()
    assert not problem.terms["x2"].value.any() and problem.terms["x0"].value.any()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_shape_constraints_hold_in_the_users_units(unit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.uniform(5, 25, 200), "other": rng.random(200)})
    y = unit * (np.sqrt(X.dose) + 0.5 * np.sin(X.dose) + 0.2 * rng.normal(size=200))
    grid = np.linspace(6, 24, 30)
    shapes = [lc.penalties.monotone("dose", grid=grid), lc.penalties.convex("dose", concave=True, grid=grid)]
    model = lc.LBPRegressor(constraints=shapes, n_basis=15, n_bootstrap=19).fit(X, y)
    curve = model.predict(pd.DataFrame({"dose": grid, "other": 0.5})) / unit
    assert np.diff(curve).min() > -1e-6 and np.diff(curve, 2).max() < 1e-6
    assert np.abs(curve - np.sqrt(grid)).max() < 0.4 and model.selected_[0] == "dose"


def test_effect_is_the_centred_component():
    X, y, _ = simulate("gaussian")
    model = lc.LBPRegressor(constraints=lambda p: p.effect("x2", [0.25]) == 0.7, n_basis=8, n_bootstrap=0).fit(X, y)
    assert model.components([[0, 0, 0.25]])["x2"][0] == pytest.approx(0.7, abs=1e-6)


def test_a_quantile_loss_is_tuned_by_cross_validation():
    X, y, _ = simulate("gaussian", n=200)
    model = lc.LBPRegressor(
        family=lambda y, f: cp.maximum(0.8 * (y - f), 0.2 * (f - y)), n_basis=8, n_bootstrap=0, cv=3
    )
    model.fit(X, y)
    assert np.mean(y <= model.predict(X) + 1e-6) == pytest.approx(0.8, abs=0.05)
    assert set(model.selected_[:2]) == {"x0", "x1"}


def test_an_own_loss_goes_conic_with_exact_zeros_and_no_gacv():
    X, y, _ = simulate("gaussian")
    problem = lc.LBPProblem(
        X, y, family=lambda y, f: cp.maximum(cp.huber(y - f, 100) / 2, cp.rel_entr(1, f + 100)), n_basis=10
    )
    known = with_lambdas(lc.LBPProblem(X, y, family="gaussian", n_basis=10))
    known.solve()
    # Two basis points nearly coincide, and only a small gap tells which of them the optimum takes.
    lc.tune(problem, grid={"pi": 4e-3, "s": 3e-5}, solver_options={"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11})
    assert problem.solver_stats.extra_stats["route"] == "conic"
    np.testing.assert_array_equal(problem.coef.value != 0, known.coef.value != 0)
    with pytest.raises(ValueError, match="criterion='cv'"):
        lc.gacv(problem)


@pytest.mark.parametrize(("solver", "options"), [("CLARABEL", None), ("ECOS", None), ("SCS", {"eps": 1e-5})])
def test_another_solver_gives_the_same_support_scores_and_test(solver, options):
    X, y, _ = simulate("bernoulli")
    shared = {"n_basis": 8, "n_bootstrap": 19, "grid": {"pi": [1e-2, 2e-3], "s": [1e-3, 1e-4, 2e-5]}}
    ours = lc.LBPClassifier(**shared).fit(X, y)
    theirs = lc.LBPClassifier(solver=solver, solver_options=options, **shared).fit(X, y)
    pd.testing.assert_frame_equal(theirs.scores_, ours.scores_, atol=1e-6)
    pd.testing.assert_series_equal(theirs.p_values_, ours.p_values_)


def test_gacv_after_a_conic_solve_counts_the_true_support():
    ours = lbp_problem()
    theirs = lbp_problem()
    ours.solve()
    theirs.solve(solver=cp.CLARABEL)
    assert np.count_nonzero(theirs.coef.value) > 2 * np.count_nonzero(ours.coef.value)
    assert lc.gacv(theirs) == pytest.approx(lc.gacv(ours), abs=1e-8)


def test_solver_options_reach_the_solver():
    with pytest.warns(lc.ConvergenceWarning, match="CLARABEL ended a slice"):
        lc.tune(lbp_problem(), grid=[1e-3], solver="CLARABEL", solver_options={"max_iter": 1})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"penalty": lambda p: -cp.norm1(p.coef)}, cp.error.DCPError, "penalty is not convex"),
        ({"penalty": lambda p: p.lam("a") * p.lam("b") * cp.norm1(p.coef)}, cp.error.DPPError, "not DPP"),
        ({"penalty": lambda p: cp.abs(p.coef)}, ValueError, "scalar"),
        ({"penalty": lambda p: cp.norm1(p.terms["x00"])}, KeyError, "Did you mean 'x0'"),
        ({"constraints": lc.penalties.monotone("age")}, ValueError, "Unknown term 'age'"),
        ({"constraints": lambda p: cp.norm1(p.coef) >= 1}, cp.error.DCPError, "constraint is not convex"),
        ({"constraints": lambda p: [p.coef >= 1, p.coef <= -1]}, ValueError, "infeasible"),
        ({"penalty": lambda p: cp.sum(cp.Variable(2))}, ValueError, "unbounded"),
        ({"family": lambda y, f: cp.sum_squares(y - f)}, ValueError, "one entry a row"),
        ({"solver": "GUROBY"}, cp.error.SolverError, "'GUROBY' is not installed"),
        ({"solver": "SCIPY"}, cp.error.SolverError, "SCIPY"),
    ],
)
def test_faults_are_named(options, error, message):
    X, y, _ = simulate("gaussian", n=40)
    with pytest.raises(error, match=message):
        lc.LBPRegressor(n_basis=5, **options).fit(X, y)


def test_fitted_is_the_centred_component_and_its_norm_selects_terms():
    X, y, _ = simulate("gaussian", n=200)
    seen = {}

    def spam(p):
        seen.update({term: p.fitted(term) for term in p.terms})
        return p.lam("spam") * sum(map(cp.norm2, seen.values()))

    model = lc.LBPRegressor(penalty=spam, n_basis=5, n_bootstrap=0, grid={"spam": [0.012]}).fit(X, y)
    assert set(model.selected_) == {"x0", "x1"}
    problem = model.problem(X, y)
    assert_matches_clarabel(problem, "native")
    for term, values in seen.items():
        np.testing.assert_allclose(values.value, model.components(X).get(term, 0.0), atol=1e-5)


@pytest.mark.parametrize("Problem", [lc.LBPProblem, lc.COSSOProblem])
def test_under_hierarchy_an_interaction_enters_only_with_its_main_effects(Problem):
    rng = np.random.default_rng(0)
    X = rng.random((200, 4))
    y = 12 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5) + 0.3 * rng.normal(size=200)
    pairs = [("x0", "x1"), ("x1", "x2"), ("x2", "x3")]
    entered = set()
    problem = Problem(X, y, family="gaussian", n_basis=6, interactions=pairs, penalty=lc.penalties.hierarchy)
    for problem.lambdas["hierarchy"].value in np.geomspace(0.1, 1e-4, 10):
        assert_matches_clarabel(problem, "native")
        selected = frozenset(term for term, coef in problem.terms.items() if coef.value.any())
        assert all(selected >= set(term.split(":")) for term in selected)
        entered.add(selected)
    assert frozenset() in entered and any("x0:x1" in terms and "x2:x3" not in terms for terms in entered)
