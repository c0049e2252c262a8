"""Interactions that are never built, against the built design and Clarabel. All data are simulated."""

import pickle
import tracemalloc
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from outcome_support import OUTCOMES, simulate_outcome
from support import l1_kkt_residual, linear_predictor, messy_table, with_lambdas

import lbp_cvx as lc
from lbp_cvx.data.table import read_table
from lbp_cvx.families import family_of
from lbp_cvx.methods.cosso import shortlist
from lbp_cvx.problems.cosso import cosso_model
from lbp_cvx.problems.lbp import lbp_model
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.terms import columns
from lbp_cvx.terms.layout import LayoutOptions, lay_out
from lbp_cvx.tuning.ladder import Ladder
from lbp_cvx.tuning.search import Search, Trial
from lbp_solvers import arrays
from lbp_solvers.designs import blocks, interactions, long
from lbp_solvers.designs.interactions import InteractionDesign
from lbp_solvers.designs.sketch import sketch_of

PROBLEMS = [lc.LBPProblem, lc.COSSOProblem]
LISTED = [("age", "region"), ("region", "smoker"), ("age", "noise", "skewed"), ("age", "region", "smoker", "noise")]


def unbuilt(monkeypatch, rows="held"):
    monkeypatch.setattr(columns, "_MOST_HELD", 0)
    if rows == "recomputed":
        monkeypatch.setattr("lbp_cvx.terms.interaction_design._MOST_HELD", 0)
    if rows in ("long", "chunked"):
        monkeypatch.setattr(columns, "_FEWEST_LAZY_ROWS", 0)
        monkeypatch.setattr(long, "_SAMPLE_ROWS", 150)
        monkeypatch.setattr(blocks, "_CHUNK_CELLS", 30_000)
    if rows == "chunked":
        monkeypatch.setattr(interactions, "_MOST_HELD", 0)


def table(n=300):
    X, f, rng = messy_table(n)
    X = X.assign(constant=1.0, flag=rng.integers(0, 2, n), skewed=rng.lognormal(0, 2, n))
    joint = np.sin(X.age / 8) * X.noise + (X.region == "east") * X.noise + X.smoker * X.flag * (X.age - 50) / 10
    return X, rng.normal(f + joint)


def at_share_of_top(problem, share=0.2):
    """Each lambda at a share of the value at which its first column enters, from the built columns."""
    design, y = np.asarray(problem.design), problem.y.value
    gradient = design.T @ (y - y.mean()) / y.size
    for kind, parameter in problem.lambdas.items():
        of_kind = gradient[problem.column_kinds == kind]
        parameter.value = share * (np.abs(of_kind).max(initial=0.0) or 1.0)
    return problem


def is_unbuilt(problem):
    return isinstance(problem.declaration.model.design, InteractionDesign)


def planted(n, d, seed=0):
    """A pair whose variables show nothing alone."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    return X, 2 * X[:, 0] + 1.5 * np.cos(2 * np.pi * (X[:, 3] - X[:, d - 2])) + 0.5 * rng.normal(size=n)


@pytest.mark.parametrize("cls", PROBLEMS)
@pytest.mark.parametrize("rows", ["held", "recomputed", "long", "chunked"])
@pytest.mark.parametrize(
    "options",
    [
        {"interactions": True},
        {"interactions": 3},
        {"interactions": LISTED, "kernel": {"noise": "gaussian", "age": "periodic"}},
    ],
    ids=["pairs", "triples", "listed"],
)
def test_unbuilt_equals_built(monkeypatch, cls, rows, options):
    X, y = table()
    share = 0.4 if cls is lc.LBPProblem else 0.1
    built = at_share_of_top(cls(X, y, family="gaussian", n_basis=6, **options), share)
    unbuilt(monkeypatch, rows)
    lazy = at_share_of_top(cls(X, y, family="gaussian", n_basis=6, **options), share)
    assert is_unbuilt(lazy) and not is_unbuilt(built)
    design, matrix = lazy.declaration.model.design, np.column_stack([np.ones(len(X)), built.design])
    some = np.arange(0, matrix.shape[1], 3)
    np.testing.assert_allclose(design.columns(some).toarray(), matrix[:, some], atol=1e-9)
    np.testing.assert_allclose(design.correlate(y), matrix.T @ y, atol=1e-7)
    assert lazy.solve() == pytest.approx(built.solve(), abs=1e-8) and lazy.status == "optimal"
    assert any(":" in term and coef.value.any() for term, coef in lazy.terms.items())
    np.testing.assert_allclose(built.design @ lazy.coef.value, built.design @ built.coef.value, atol=1e-4)


@pytest.mark.parametrize("cls", PROBLEMS)
@pytest.mark.parametrize(
    "options",
    [
        {"interactions": True},
        {"interactions": 3},
        {"interactions": True, "constraints": lc.penalties.monotone("noise")},
        {"interactions": True, "constraints": lambda p: p.orders[2] >= 0},
        {"interactions": True, "penalty": lc.penalties.sparse_group},
    ],
    ids=["pairs", "triples", "monotone", "signs", "sparse group"],
)
def test_unbuilt_equals_clarabel(monkeypatch, cls, options):
    X, y = table(120)

    def declared():
        problem = cls(X[["age", "region", "smoker", "noise"]], y > 0, n_basis=4, **options)
        return with_lambdas(problem, l1=1e-3, group=2e-3) if "penalty" in options else at_share_of_top(problem)

    reference = declared().solve(solver=cp.CLARABEL)
    unbuilt(monkeypatch)
    lazy = declared()
    assert is_unbuilt(lazy) and lazy.solve() == pytest.approx(reference, abs=1e-6) and lazy.status == "optimal"


@pytest.mark.parametrize("cls", PROBLEMS)
@pytest.mark.parametrize("rows", ["held", "long"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_other_outcomes_reach_the_built_optimum(monkeypatch, cls, rows, family):
    X, y = simulate_outcome(family, n=200, d=4)
    values = {"pipi": 3e-4, "pis": 3e-6, "ss": 1e-7, "tau2": 1e-3}
    built = with_lambdas(cls(X, y, family=family, n_basis=6, interactions=True), **values)
    unbuilt(monkeypatch, rows)
    lazy = with_lambdas(cls(X, y, family=family, n_basis=6, interactions=True), **values)
    assert lazy.solve() == pytest.approx(built.solve(), rel=1e-6) and lazy.status == "optimal"
    assert isinstance(lazy.declaration.model.columns.matrix, InteractionDesign)
    assert any(":" in term and coef.value.any() for term, coef in lazy.terms.items())


def test_a_named_solver_and_a_copy_reach_the_same_optimum(monkeypatch):
    unbuilt(monkeypatch)
    X, y = planted(100, 6)
    problem = at_share_of_top(lc.LBPProblem(X, y, family="gaussian", n_basis=5, interactions=True), 0.5)
    copy = pickle.loads(pickle.dumps(problem))
    assert is_unbuilt(copy) and copy.solve(solver="CLARABEL") == pytest.approx(problem.solve(), abs=1e-9)


@pytest.mark.parametrize("rows", ["held", "long"])
def test_the_sketch_stays_within_its_bound(monkeypatch, rows):
    unbuilt(monkeypatch, rows)
    X, y = table(400)
    problem = lc.LBPProblem(X, y, family="gaussian", n_basis=20, interactions=True)
    design = problem.declaration.model.design
    matrix, variables = np.asarray(problem.design)[:, design.n_plain - 1 :], design.variables
    sketch = sketch_of(design.base.whole, variables, design.monomials, len(X))
    # What the sketch loses of a column is the residual that hurts that column most.
    lost = np.array([sketch.correlate(unit) for unit in np.eye(len(X))]) - matrix
    assert (np.linalg.norm(lost, axis=0) <= sketch.errors + 1e-14).all()
    assert np.linalg.norm(lost, axis=0).max() > 1e-5
    for residual in (y * 1e-30, np.abs(y) * 1e30):
        error = np.abs(sketch.correlate(residual) - matrix.T @ residual)
        assert (error <= (sketch.errors + 1e-14) * np.linalg.norm(residual)).all()


def test_a_coarse_sketch_still_certifies_all_pairs_of_a_wide_table(monkeypatch):
    unbuilt(monkeypatch)
    monkeypatch.setattr("lbp_solvers.designs.sketch._LEFT_OUT", 3.0)
    X, y = planted(30, 40)
    problem = at_share_of_top(lc.LBPProblem(X, y, family="gaussian", n_basis=8, interactions=True), 0.3)
    problem.solve()
    assert is_unbuilt(problem) and problem.status == "optimal" and l1_kkt_residual(problem, "gaussian") < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        lc.LBPRegressor(n_basis=15, n_bootstrap=19, statistic="largest"),
        lc.COSSORegressor(n_basis=20, algorithm="convex"),
    ],
    ids=["LBP", "convex"],
)
def test_estimators_agree_with_the_built_design(monkeypatch, model):
    X, y = planted(200, 6)
    built = linear_predictor(model.set_params(interactions=True).fit(X, y), X), model.selected_, model.lambdas_
    unbuilt(monkeypatch)
    np.testing.assert_allclose(linear_predictor(model.fit(X, y), X), built[0], atol=1e-3)
    assert model.selected_ == built[1] and model.lambdas_ == pytest.approx(built[2]) and "x3:x4" in model.selected_


def test_adaptive_cosso_finds_a_pair_without_a_ridge_over_all(monkeypatch):
    unbuilt(monkeypatch)
    monkeypatch.setattr(shortlist, "_MOST_COLUMNS", 40)
    model = lc.COSSORegressor(n_basis=30, algorithm="adaptive", interactions=True).fit(*planted(300, 8))
    assert set(model.selected_[:2]) == {"x0", "x3:x6"}


def peak_bytes(work):
    tracemalloc.start()
    result, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def test_a_pair_without_main_effects_is_found_and_the_others_are_never_built():
    X, y = planted(1000, 30)
    model, peak = peak_bytes(lambda: lc.LBPRegressor(interactions=True, n_basis=20).fit(X, y))
    assert set(model.selected_[:2]) == {"x0", "x3:x28"}
    assert peak < 0.4 * 8 * 1000 * 435 * 61


def test_a_long_table_does_not_hold_its_pairs():
    X, y = planted(60_000, 8)
    problem, declaring = peak_bytes(lambda: lc.LBPProblem(X, y, family="gaussian", interactions=True))
    _, solving = peak_bytes(with_lambdas(problem, pi=1e-2, s=1e-4, pipi=1e-2, pis=1e-4, ss=5e-7).solve)
    assert {term for term, coef in problem.terms.items() if coef.value.any()} == {"x0", "x3:x6"}
    assert max(declaring, solving) < 0.1 * 8 * 60_000 * 28 * 151


@pytest.mark.parametrize(
    ("cls", "size"), [(lc.LBPProblem, "3,015,100 columns for 20,100 terms"), (lc.COSSOProblem, "20,100 terms")]
)
def test_oversize_work_is_refused_with_its_size(monkeypatch, cls, size):
    monkeypatch.setattr(arrays, "available_bytes", lambda: 10**9)
    with pytest.raises(ValueError, match=f"{size}.* GB.*fewer interactions"):
        cls(*planted(60, 200), family="gaussian", interactions=True)


def test_a_working_set_that_would_not_fit_is_refused_with_its_size(monkeypatch):
    unbuilt(monkeypatch)
    problem = with_lambdas(lc.LBPProblem(*planted(60, 10), family="gaussian", interactions=True), ss=0.0)
    monkeypatch.setattr(arrays, "available_bytes", lambda: 10**8)
    with pytest.raises(ValueError, match=r"2,251 of the 7,306 columns enter.*Raise the lambdas"):
        problem.solve()


@pytest.mark.parametrize(("df", "size", "last"), [(10, 10, 5), (500, 500, 3), (10, 3000, 3)])
def test_the_search_stops_once_noise_floods_in(df, size, last):
    def scorer(batch):
        for rung in (round(-np.log2(lambdas["a"])) for lambdas in batch):
            past = max(rung - 2, 0)
            fit = SimpleNamespace(index=np.arange(1 + size * past))
            yield Trial(1.0 + abs(rung - 2), 1.0 + df * past, "optimal", 0.01, False, fit)

    search = Search([Ladder(("a",), 2.0 ** -np.arange(10))], scorer, SimpleNamespace(update=lambda: None), 1)
    search.descend()
    assert search.best == (2,) and max(search.trials) == (last,)


def declare(build, X, y, *, missing=(), constraints=None, **options):
    read = read_table(X, None)
    read = replace(read, columns=tuple(replace(c, missing=c.name in missing) for c in read.columns))
    defaults = {"interactions": False, "n_basis": 12, "basis": "random", "kernel": "spline", "scaling": "robust"}
    response = family_of("gaussian").read(y, np.ones(len(X)), None)
    layout = lay_out(read, response, LayoutOptions(random_state=0, **defaults | options))
    return ModelProblem.of(build(layout, response, penalty=None, constraints=constraints))


def fitted_values(problem):
    return problem.declaration.definition.args[0].value


@pytest.mark.parametrize("build", [lbp_model, partial(cosso_model, rank=None)])
@pytest.mark.parametrize("rows", ["held", "long"])
def test_a_missing_value_has_an_effect_of_its_own_alone_and_in_pairs(monkeypatch, build, rows):
    X, _ = table()
    gone, X = np.arange(len(X)) % 3 == 0, X[["age", "noise", "flag", "skewed"]]
    y = gone * (3 + 2 * X.noise.to_numpy())
    X = X.assign(age=X.age.mask(gone), flag=X.flag.mask(X.skewed > 5), skewed=X.skewed.mask(X.age > 70))
    options = {"missing": ("age", "flag", "skewed"), "interactions": True, "n_basis": 20}
    built = at_share_of_top(declare(build, X, y, **options), 0.01)
    unbuilt(monkeypatch, rows)
    lazy = at_share_of_top(declare(build, X, y, **options), 0.01)
    assert is_unbuilt(lazy) and lazy.solve() == pytest.approx(built.solve(), abs=1e-8)
    assert np.std(fitted_values(lazy) - y) < 0.1 * np.std(y)


@pytest.mark.parametrize("build", [lbp_model, partial(cosso_model, rank=None)])
def test_with_every_column_adjusted_and_categorical_the_fit_is_unpenalised(build):
    X, y = table()
    problem = declare(build, X[["region", "smoker", "flag"]], y, adjust=["region", "smoker", "flag"])
    lc.tune(problem)
    design = np.column_stack([np.ones(len(X)), X.region == "north", X.region == "south", X.smoker, X.flag])
    np.testing.assert_allclose(fitted_values(problem), design @ np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize("build", [lbp_model, partial(cosso_model, rank=None)])
@pytest.mark.parametrize("rows", ["held", "long"])
def test_a_constraint_holds_an_adjusted_column_with_its_line(monkeypatch, build, rows):
    X, y = table()
    X, options = X[["age", "skewed"]], {"adjust": ["age", "skewed"], "interactions": True}
    unbuilt(monkeypatch, rows)
    fits = []
    for constraints in (None, lc.penalties.monotone("age", increasing=False)):
        problem = declare(build, X, y, constraints=constraints, **options)
        for parameter in problem.lambdas.values():
            parameter.value = 100.0
        problem.solve()
        fits.append(np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), fitted_values(problem), rcond=None)[0][0])
    assert fits[0] > 0.05 and abs(fits[1]) < 1e-6
