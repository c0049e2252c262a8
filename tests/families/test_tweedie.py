"""The Tweedie family, on simulated amounts."""

import numpy as np
import pytest
import statsmodels.api as sm
from support import assert_matches_clarabel, predictor, with_lambdas

import lbp_cvx as lc
from lbp_cvx.families.base import Residuals
from lbp_cvx.families.tweedie import Tweedie

POWERS = [1.1, 1.5, 1.9]
REGRESSORS = [lc.LBPRegressor, lc.COSSORegressor, lc.LPSRegressor]


def amounts(power=1.5, n=200, dispersion=1.0):
    """X, a Poisson number of gamma jumps with variance ``dispersion * mean^power``, and the log of that mean."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 4))
    f = np.sin(2 * np.pi * X[:, 0]) + 2 * X[:, 1] - 1
    jumps = rng.poisson(np.exp((2 - power) * f) / (dispersion * (2 - power)))
    return X, rng.gamma(jumps * (2 - power) / (power - 1), dispersion * (power - 1) * np.exp((power - 1) * f)), f


@pytest.mark.parametrize("cls", [lc.LBPProblem, lc.COSSOProblem, lc.LPSProblem])
@pytest.mark.parametrize("power", POWERS)
def test_the_fast_solver_agrees_with_clarabel(cls, power):
    X, y, _ = amounts(power)
    rows = {"weights": 1 + np.arange(200) % 3, "offset": X[:, 3] / 2}
    size = {"max_order": 2} if cls is lc.LPSProblem else {"n_basis": 8}
    assert_matches_clarabel(with_lambdas(cls(X, y, family="tweedie", power=power, **rows, **size)), "native")


@pytest.mark.parametrize("power", [None, *POWERS])
def test_the_unpenalised_fit_is_that_of_statsmodels(power):
    X, y, _ = amounts(power or 1.5)
    weights = 1 + np.arange(200) % 3
    offset = X[:, 3] ** 2
    problem = lc.LBPProblem(X, y, family="tweedie", power=power, weights=weights, offset=offset, terms=list("abcd"))
    with_lambdas(problem, pi=0.0).solve()
    family = sm.families.Tweedie(var_power=power or 1.5)
    reference = sm.GLM(y, sm.add_constant(X), family, offset=offset, freq_weights=weights).fit(tol=1e-12)
    np.testing.assert_allclose([problem.intercept.value, *problem.coef.value], reference.params, atol=1e-6)


@pytest.mark.parametrize("criterion", [None, "gacv", "ran_gacv", "cv"])
def test_tuning_comes_close_to_the_truth(criterion):
    X, y, f = amounts(n=600)
    problem = lc.LBPProblem(X, y, family="tweedie", n_basis=12)
    lc.tune(problem, criterion)
    assert (y == 0).any() and np.mean((predictor(problem) - f) ** 2) < 0.1 * f.var()


@pytest.mark.parametrize("cls", REGRESSORS)
def test_estimators_select_the_true_terms_and_are_saved(cls, tmp_path):
    X, y, f = amounts(1.3, n=600)
    model = cls(family="tweedie", power=1.3).fit(X, y)
    assert model.get_support()[:2].all() and np.corrcoef(np.log(model.predict(X)), f)[0, 1] > 0.8
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)
    model.save(tmp_path / "model.json")
    loaded = lc.load(tmp_path / "model.json")
    assert (loaded.family, loaded.power) == ("tweedie", 1.3)
    np.testing.assert_allclose(loaded.predict(X), model.predict(X), rtol=1e-12)


@pytest.mark.parametrize("power", POWERS)
def test_draws_have_the_mean_and_the_dispersion_of_the_data(power):
    _, y, f = amounts(power, n=40_000, dispersion=2.0)
    mean = np.exp(f)
    ones = np.ones(y.size)
    family = Tweedie(power)
    residuals = Residuals(y - mean, ones / y.size, family.read(y, ones, None))
    draws = family.sample(np.random.default_rng(1), f, ones, residuals)
    assert np.mean(draws / mean) == pytest.approx(1.0, rel=0.05)
    assert np.mean((draws - mean) ** 2 / mean**power) == pytest.approx(2.0, rel=0.15)


@pytest.mark.parametrize("power", [0, 1, 2, 2.5, -1.5, np.nan, True, "1.5", [1.5]])
def test_a_bad_power_is_refused(power):
    X, y, _ = amounts()
    with pytest.raises(ValueError, match=r"power must lie between 1 and 2.*family='poisson' or 'gamma'"):
        lc.LBPRegressor(family="tweedie", power=power).fit(X, y)


def test_options_of_other_families_are_refused():
    X, y, _ = amounts()
    with pytest.raises(ValueError, match=r"power applies only to family=.*tweedie"):
        lc.LBPProblem(X, y, family="poisson", power=1.5)
    with pytest.raises(ValueError, match="shape applies only to"):
        lc.COSSORegressor(family="tweedie", shape=2.0).fit(X, y)


@pytest.mark.parametrize("cls", REGRESSORS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y - 0.1, "family='tweedie' needs y to be zero or more.*family='gaussian'"),
        (lambda y: 0 * y, "y is zero in every row"),
        (lambda y: np.append(y[1:], np.inf), "y .*infinit"),
    ],
)
def test_a_bad_response_is_refused(cls, spoil, message):
    X, y, _ = amounts()
    with pytest.raises(ValueError, match=message):
        cls(family="tweedie").fit(X, spoil(y))
