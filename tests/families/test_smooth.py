"""A loss of the user's own. All data are simulated."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, ndtr
from support import assert_matches_clarabel, simulate, with_lambdas

import lbp_cvx as lc


def value(y, f):
    return np.logaddexp(0, f) - y * f


def gradient(y, f):
    return expit(f) - y


def curvature(y, f):
    return expit(f) * expit(-f)


def expectile(y, f):
    return 0.8 * cp.square(cp.pos(y - f)) + 0.2 * cp.square(cp.neg(y - f))


LOGISTIC = lc.losses.smooth(value, gradient, curvature)
SMOOTH = {
    "expectile": expectile,
    "huber": lambda y, f: cp.huber(y - f, 0.5),
    "pseudo-huber": lambda y, f: cp.norm2(cp.vstack([y - f, np.ones(f.size)]), axis=0),
    "log-cosh": lambda y, f: cp.log_sum_exp(cp.vstack([y - f, f - y]), axis=0),
    "linex": lambda y, f: cp.exp((y - f) / 2) - (y - f) / 2,
    "power": lambda y, f: cp.power(cp.abs(y - f), 3),
    "dead zone": lambda y, f: cp.pos(cp.abs(y - f) - 0.3) ** 2,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_cvxpy_loss_is_native_and_has_the_right_sensitivity(name):
    X, y, _ = simulate("gaussian", 80)
    problem = with_lambdas(lc.LBPProblem(X, y, family=SMOOTH[name], n_basis=6), s=3e-4)
    assert_matches_clarabel(problem, "native", tol=1e-6)
    H = lc.sensitivity(problem)
    step = np.random.default_rng(0).normal(size=80)
    fits = []
    for sign in (-1, 1):
        problem.y.value = y + sign * 1e-5 * step
        problem.solve(tol=1e-10)
        fits.append(problem.predict(X))
    np.testing.assert_allclose(H @ step, (fits[1] - fits[0]) / 2e-5, atol=2e-3)


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, f: cp.maximum(0.7 * (y - f), 0.3 * (f - y)),
        lambda y, f: cp.square(y - f) + 0.05 * cp.abs(y - f),
        lambda y, f: cp.square(y - f - cp.sum(f) / 100),
        lambda y, f: cp.square(y - f) - cp.log(f + 1),
    ],
    ids=["pinball", "a small kink", "rows together", "a bound"],
)
def test_near_misses_are_left_to_cvxpy(loss):
    X, y, _ = simulate("gaussian", 60)
    problem = with_lambdas(lc.LBPProblem(X, y, family=loss, n_basis=4))
    assert problem.solve() == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
    problem.solve()
    assert problem.solver_stats.extra_stats["route"] != "native"


def test_a_numpy_loss_is_an_atom_that_is_solved_scored_and_tuned_as_cvxpys_own():
    A, y, _ = simulate("bernoulli", 150, 6)
    weights = 1 + np.arange(150) % 2
    b = cp.Variable(6)
    lam = cp.Parameter(nonneg=True, value=0.5)
    results = []
    for rows in (LOGISTIC(y, A @ b - 0.2), cp.logistic(A @ b - 0.2) - cp.multiply(y, A @ b - 0.2)):
        problem = cp.Problem(cp.Minimize(weights @ rows + lam * cp.norm1(b)))
        lam.value = 0.5
        results.append([problem.solve(method="lbp"), *b.value, *lc.sensitivity(problem).diagonal()])
        results[-1] += lc.tune(problem, "cv", grid=[4.0, 1.0], cv=np.arange(150) % 3)["score"].tolist()
        assert problem.solver_stats.extra_stats["route"] == "native"
    np.testing.assert_allclose(*results, rtol=1e-5, atol=1e-7)


def test_another_solver_says_what_it_cannot_run():
    X, y, _ = simulate("bernoulli")
    b = cp.Variable(3)
    with pytest.raises(cp.error.SolverError, match="only the fast solver"):
        cp.Problem(cp.Minimize(cp.sum(LOGISTIC(y, X @ b)))).solve(solver=cp.CLARABEL)
    with pytest.raises(cp.error.SolverError, match="only the fast solver"):
        lc.COSSOClassifier(family=LOGISTIC, solver="CLARABEL").fit(X, y)


@pytest.mark.parametrize(
    ("functions", "fault"),
    [
        ((value, lambda y, f: y - expit(f), curvature), "gradient is not the derivative of value"),
        ((value, gradient, lambda y, f: 2 * curvature(y, f)), "curvature is not the derivative of gradient"),
        ((lambda y, f: value(y, f).sum(), gradient, curvature), "value must return one number a row"),
        ((lambda y, f: np.cos(f), lambda y, f: -np.sin(f), lambda y, f: -np.cos(f)), "not convex"),
        ((lambda y, f: abs(f - y), lambda y, f: np.sign(f - y), lambda y, f: 0), "kink"),
        ((lambda y, f: -np.log(f), lambda y, f: -1 / f, lambda y, f: f**-2), "finite for every f"),
    ],
)
def test_the_function_that_is_wrong_is_named(functions, fault):
    X, y, _ = simulate("bernoulli")
    with pytest.raises(ValueError, match=fault):
        lc.COSSORegressor(family=lc.losses.smooth(*functions)).fit(X, y)


@pytest.mark.parametrize("method", ["LBP", "COSSO", "LPS"])
def test_a_classifier_takes_it_and_finds_the_chances_that_it_implies(method, tmp_path):
    X, y, _ = simulate("bernoulli", 400, coarse=True)
    X = X.round()
    options = {"adjust": [0, 1, 2]} if method != "LPS" else {"extend": False}  # so that nothing is shrunk
    ours, built_in = (getattr(lc, method + "Classifier")(family=loss, **options).fit(X, y) for loss in (LOGISTIC, None))
    np.testing.assert_allclose(ours.predict_proba(X), built_in.predict_proba(X), atol=1e-5)
    np.testing.assert_allclose(ours.predict_interval(X[:5]), built_in.predict_interval(X[:5]), atol=0.01)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(X), ours.predict(X))
    with pytest.raises(ValueError, match="holds no code"):
        ours.save(tmp_path / "model.json")


def test_an_expectile_has_the_estimate_and_the_sandwich_of_newey_and_powell(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 500)
    y = x + rng.normal(0, 1 + x)
    design = np.column_stack([np.ones(500), x])
    coef = minimize(lambda b: np.abs(0.8 - (y < design @ b)) @ (y - design @ b) ** 2, np.zeros(2), tol=1e-12).x
    weights = np.abs(0.8 - (y < design @ coef))
    residuals = y - design @ coef
    bread = np.linalg.inv(design.T * weights @ design)
    error = np.sqrt(bread @ (design.T * (weights * residuals) ** 2 @ design) @ bread)[1, 1]
    lc.COSSORegressor(family=expectile, adjust=[0]).fit(x[:, None], y).save(tmp_path / "model.json")
    contrast = lc.load(tmp_path / "model.json").contrast({0: 1}, {0: 0}).iloc[0]
    assert contrast.estimate == pytest.approx(coef[1], rel=1e-4)
    assert (contrast.upper - contrast.lower) / 2 == pytest.approx(1.96 * error, rel=0.01)


def test_a_mean_gives_the_predictions():
    X, y, _ = simulate("poisson", 200)
    loss = lc.losses.smooth(
        lambda y, f: np.exp(f) - y * f, lambda y, f: np.exp(f) - y, lambda y, f: np.exp(f), mean=np.exp
    )
    assert lc.COSSORegressor(family=loss).fit(X, y).predict(X).mean() == pytest.approx(y.mean())


@pytest.mark.parametrize(
    ("family", "loss"),
    [
        ("bernoulli", lambda y, f: -cp.log_normcdf(cp.multiply(2 * y - 1, f))),
        ("bernoulli", lambda y, f: cp.pos(1 - cp.multiply(2 * y - 1, f))),
        ("poisson", lambda y, f: cp.exp(f) - cp.multiply(y, f)),
        ("gamma", lambda y, f: cp.multiply(y, cp.exp(-f)) + f),
    ],
)
def test_the_bootstrap_draws_responses_of_the_kind_that_was_seen(family, loss):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(150, 3))
    f = 0.7 * (A[:, 0] + A[:, 1])
    y = {
        "bernoulli": rng.random(150) < ndtr(1.5 * f),
        "poisson": rng.poisson(np.exp(f)),
        "gamma": rng.gamma(4, np.exp(f)),
    }
    model = lc.LBPRegressor(family=loss, terms=list("abc"), grid=[0.02], statistic="largest", n_bootstrap=19)
    assert set(model.fit(A, 1.0 * y[family]).selected_) == {"a", "b"}


@pytest.mark.parametrize("family", ["probit", "cloglog"])
def test_other_links_take_the_garrote_and_refuse_a_response_perturbed_beyond_its_range(family):
    rng = np.random.default_rng(0)
    chance = ndtr(2 * np.sin(6 * (X := rng.random((400, 3)))[:, 0]))
    y = rng.random(400) < chance
    model = lc.COSSOClassifier(family=family, algorithm="garrote").fit(X, y)
    assert np.abs(model.predict_proba(X)[:, 1] - chance).mean() < 0.08
    with pytest.raises(ValueError, match="not convex once y leaves"):
        lc.LBPClassifier(family=family, criterion="ran_gacv").fit(X, y)


def test_a_numpy_loss_is_certified_over_patterns_that_are_never_built():
    rng = np.random.default_rng(0)
    X = rng.random((400, 12)) < 0.5
    y = rng.random(400) < expit(3 * X[:, 0] * X[:, 1] - 1)
    custom = lc.LPSProblem(X, 1.0 * y, family=LOGISTIC, lazy=True)
    built = lc.LPSProblem(X, y, lazy=False)
    for parameter in (*custom.lambdas.values(), *built.lambdas.values()):
        parameter.value = 0.01
    assert custom.solve() == pytest.approx(built.solve(), rel=1e-7)


@pytest.mark.parametrize("unit", [1, 30, 1e6])
@pytest.mark.parametrize("Model", [lc.COSSORegressor, lc.LBPRegressor])
def test_a_robust_loss_of_ones_own_is_fitted_as_the_built_in_one_in_any_units(Model, unit):
    rng = np.random.default_rng(1)
    X = rng.random((200, 3))
    y = unit * rng.normal(np.sin(6 * X[:, 0]) + X[:, 1], 0.5)
    custom = Model(family=lambda y, f: cp.huber(y - f, 1))
    built_in = Model(family="huber", shape=1)
    np.testing.assert_allclose(custom.fit(X, y).predict(X), built_in.fit(X, y).predict(X), atol=1e-3 * unit)


@pytest.mark.parametrize("exponent", [1.5, 3, 6])
def test_a_power_keeps_its_domain(exponent):
    rng = np.random.default_rng(0)
    X = rng.random((40, 2))
    y = rng.normal(size=40)

    def loss(y, f):
        return cp.power(y - f, exponent)

    problem = lc.LBPProblem(X, y, family=loss, n_basis=5)
    for parameter in problem.lambdas.values():
        parameter.value = 0.01
    problem.solve()
    assert problem.status == "optimal" and (y - problem.predict(X)).min() == pytest.approx(0, abs=1e-5)
    with pytest.raises(ValueError, match=rf"one side of every y.*cp.power\(cp.abs\(y - f\), {exponent}\)"):
        lc.COSSORegressor(family=loss).fit(X, y)
