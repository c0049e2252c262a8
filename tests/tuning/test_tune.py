import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import FAMILIES, l1_kkt_residual, lbp_problem, predictor, simulate, with_lambdas

import lbp_cvx as lc


@pytest.mark.parametrize("family", FAMILIES)
def test_sensitivity_matches_finite_differences(family):
    problem = lbp_problem(family)
    H = lc.sensitivity(problem)
    y = problem.y.value
    dense = H.toarray()
    problem.solve(tol=1e-10)
    before = predictor(problem)
    for row in (0, 17, 63):
        problem.y.value = y + 1e-5 * (np.arange(y.size) == row)
        problem.solve(tol=1e-10)
        np.testing.assert_allclose(dense[:, row], (predictor(problem) - before) / 1e-5, atol=1e-4)
    np.testing.assert_allclose(H @ np.c_[y, -y], dense @ np.c_[y, -y], atol=1e-9)
    np.testing.assert_allclose(H.diagonal(), np.diag(dense), atol=1e-12)
    assert H.trace() == pytest.approx(np.trace(dense))


def test_scores_are_the_papers_formulas():
    problem = lbp_problem()
    problem.solve()
    y = problem.y.value
    f = predictor(problem)
    n = 120
    mu = expit(f)
    B = np.c_[np.ones(n), problem.design[:, problem.coef.value != 0]]
    w = mu * (1 - mu)
    h = np.diag(B @ np.linalg.solve(B.T @ (w[:, None] * B), B.T))
    observed = np.mean(np.logaddexp(0, f) - y * f)
    optimism = h.sum() / n * (y @ (y - mu)) / (n - B.shape[1])
    assert lc.acv(problem) == pytest.approx(observed + np.mean(h * y * (y - mu) / (1 - w * h)))
    assert lc.gacv(problem) == pytest.approx(observed + optimism)
    assert lc.bgacv(problem) == pytest.approx(observed + np.log(n) / 2 * optimism)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
@pytest.mark.parametrize("s", [1e-3, 1e-4])
def test_acv_tracks_leave_one_out(family, s):
    X, y, options = simulate(family, n=150)
    problem = with_lambdas(lc.LBPProblem(X, y, n_basis=10, **options), s=s)
    problem.solve()
    f = predictor(problem)
    left_out = np.empty(150)
    for row in range(150):
        keep = np.arange(150) != row
        fold = lc.LBPProblem(
            problem.design, y, terms=range(33), weights=keep, penalty=_kinded(problem, 150 / 149), **options
        )
        fold.solve()
        left_out[row] = predictor(fold)[row]
    loss = {"bernoulli": lambda g: np.logaddexp(0, f) - y * g, "gaussian": lambda g: (y - g) ** 2 / 2}.get(
        family, lambda g: np.exp(g) - y * g
    )
    observed = loss(f).mean()
    brute = loss(left_out).mean()
    assert lc.acv(problem) - observed == pytest.approx(brute - observed, rel=0.25)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "gamma"])
def test_alo_tracks_the_loss_of_rows_left_out(family):
    X, y, options = simulate(family, n=100)
    f = np.empty(100)
    for row in range(100):
        fold = lc.COSSOProblem(X, y, basis=np.arange(8), weights=np.arange(100) != row, **options)
        with_lambdas(fold, tau2=2e-3 * 100 / 99).solve()
        f[row] = predictor(fold)[row]
    problem = lc.COSSOProblem(X, y, basis=np.arange(8), **options)
    score = lc.tune(problem, "alo", grid=[2e-3]).score[0]
    shares = np.full(100, 0.01)
    family = problem.declaration.model.response.family

    def loss(*arguments):
        return family.point(*arguments).value

    observed = loss(y, predictor(problem), shares)
    assert (score - observed) / 1.4 == pytest.approx(loss(y, f, shares) - observed, rel=0.15)


def _kinded(problem, factor):
    weights = factor * np.array([problem.lambdas[kind].value for kind in problem.column_kinds])
    return lambda p: weights @ cp.abs(p.coef)


@pytest.mark.parametrize("family", FAMILIES)
def test_ran_gacv_approaches_gacv(family):
    problem = lbp_problem(family, n=300, lambdas={"s": 1e-4})
    y = problem.y.value.copy()
    exact = lc.gacv(problem)
    errors = {
        k: np.mean([abs(lc.ran_gacv(problem, n_probes=k, size=0.02, random_state=s) - exact) for s in range(6)])
        for k in (1, 64)
    }
    assert errors[64] < errors[1] / 2.5
    np.testing.assert_array_equal(problem.y.value, y)


def test_a_grid_is_searched_whole_and_the_problem_is_left_at_its_best():
    problem = lbp_problem()
    grid = {"pi": [1e-1, 1e-2, 1e-3], "s": np.geomspace(1e-2, 1e-6, 5)}
    scores = lc.tune(problem, grid=grid)
    best = scores.loc[scores.score.idxmin()]
    assert len(scores) == 15 and problem.status == "optimal"
    assert (problem.lambdas["pi"].value, problem.lambdas["s"].value) == (best.pi, best.s)
    assert l1_kkt_residual(problem, "bernoulli") < 1e-6
    for row in scores.itertuples():
        assert row.score == pytest.approx(lc.gacv(lbp_problem(lambdas={"pi": row.pi, "s": row.s})), abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_search_is_nearly_as_good_as_a_full_grid(seed):
    data = lc.datasets.lbp_simulation(1, n=500, random_state=seed)
    problem = lc.LBPProblem(data.X, data.y, n_basis=20)
    walked = lc.tune(problem)
    whole = lc.tune(problem, grid=2.0 ** np.arange(-20, 0))
    assert len(walked) < 100 and walked.score.min() < whole.score.min() + 0.004


def test_five_lambdas_need_no_grid_and_can_be_tied():
    problem = lbp_problem(interactions=True)
    assert len(lc.tune(problem)) < 400
    scores = lc.tune(problem, tie=["pipi", "pis", "ss"], grid={"pi": 0.003})
    assert (scores.pipi == scores.ss).all() and scores.ss.nunique() > 3 and (scores.pi == 0.003).all()


def test_ckl_scores_against_the_truth():
    data = lc.datasets.lbp_simulation(1, n=300, random_state=0)
    problem = lc.LBPProblem(data.X, data.y, n_basis=10)
    scores = lc.tune(problem, "ckl", truth=data.probability)
    f = predictor(problem)
    assert scores.score.min() == pytest.approx(np.mean(np.logaddexp(0, f) - data.probability * f))
    with pytest.raises(ValueError, match="not the true logit"):
        lc.tune(problem, "ckl", truth=data.logit)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_cross_validation_equals_fits_on_the_other_folds(n_jobs):
    problem = lbp_problem()
    folds = np.arange(120) % 3
    y = problem.y.value
    design = problem.design
    losses = []
    for fold in range(3):
        part = lc.LBPProblem(design[folds != fold], y[folds != fold], terms=range(33), penalty=_kinded(problem, 1))
        part.solve()
        f = part.intercept.value + design[folds == fold] @ part.coef.value
        losses += list(np.logaddexp(0, f) - y[folds == fold] * f)
    scores = lc.tune(problem, "cv", cv=folds, grid={"pi": 4e-3, "s": 3e-5}, n_jobs=n_jobs)
    assert scores.score[0] == pytest.approx(np.mean(losses), abs=1e-7)


def test_an_unbounded_probe_loses_without_stopping_the_search():
    problem = lbp_problem(n=40, n_basis=40)
    scores = lc.tune(problem, "ran_gacv", grid={"pi": 1e-2, "s": [1e-3, 1e-4, 1e-9]}).set_index("s")
    assert scores.score[1e-9] == np.inf and problem.lambdas["s"].value > 1e-9


def test_tuning_does_not_depend_on_the_responses_unit():
    X, y, _ = simulate("gaussian")
    tables = [lc.tune(lc.LBPProblem(X, unit * (y + 1000), family="gaussian")) for unit in (1.0, 1e-9, 1e9)]
    for table in tables[1:]:
        pd.testing.assert_series_equal(table.df, tables[0].df, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "aic"}, "Unknown criterion"),
        ({"criterion": "ckl"}, "truth"),
        ({"grid": {"t": [1]}}, "Unknown lambda 't'"),
        ({"grid": {"s": [-1]}}, "not negative"),
        ({"tie": ["pi", "s"], "grid": {"pi": [1], "s": [2]}}, "different grids"),
        ({"criterion": "cv", "cv": 1}, "cv must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lc.tune(lbp_problem(), **options)


@pytest.mark.parametrize("seed", [4, 10])
def test_the_search_stops_before_the_classes_are_separated(seed):
    data = lc.datasets.cosso_example(3, n=100, random_state=seed)
    model = lc.COSSOClassifier(algorithm="adaptive", random_state=seed).fit(data.X, data.y)
    assert np.abs(model.decision_function(data.X)).max() < 30


def trend_filter(y, name):
    level = cp.Variable(y.size)
    lam = cp.Parameter(nonneg=True, name=name)
    return cp.Problem(cp.Minimize(cp.sum_squares(level - y) + lam * cp.norm1(cp.diff(level, 3)))), level


@pytest.mark.parametrize("name", ["size", "price", "fit"])
def test_a_quick_wave_is_found_beyond_a_rise_in_score_under_any_name(name):
    truth = np.sin(np.arange(120) * 2 * np.pi / 15)
    problem, level = trend_filter(np.random.default_rng(0).normal(truth, 0.2), name)
    assert list(lc.tune(problem)) == [name, "score", "df", "status"]
    assert np.std(level.value - truth) < 0.2


def test_a_lambda_cannot_hide_a_column_of_the_trials():
    with pytest.raises(ValueError, match="a name of its own"):
        lc.tune(trend_filter(np.arange(20.0) ** 3, "df")[0])
