import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, linear_predictor, loss_gradient, simulate

import lbp_cvx as lc


@pytest.mark.parametrize("seed", range(5))
def test_wesdr(real, seed):
    table = real("wesdr.csv")
    model = lc.LBPClassifier(random_state=seed).fit(table[["dur", "gly", "bmi"]], table.ret)
    assert model.selected_[0] == "gly" and set(model.selected_) == {"gly", "dur", "bmi"}
    curve = model.effects()["dur"].effect.loc[:30]
    assert 10 <= curve.idxmax() <= 17 and curve.iloc[0] < curve.max() - 0.5 > curve.iloc[-1] - 0.3


def test_simulation_1_ranks_the_true_variables_on_top():
    hits = 0
    for seed in range(20):
        data = lc.datasets.lbp_simulation(1, random_state=seed)
        hits += set(lc.LBPClassifier(n_bootstrap=0).fit(data.X, data.y).importances_.index[:4]) == set(data.terms)
    assert hits >= 19


@pytest.mark.parametrize(("number", "interactions"), [(2, True), (3, False), ("report", True)])
def test_the_other_simulations_find_their_terms(number, interactions):
    data = lc.datasets.lbp_simulation(number, random_state=0)
    assert set(lc.LBPClassifier(interactions=interactions).fit(data.X, data.y).selected_[: len(data.terms)]) == set(
        data.terms
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_selects_the_signal_and_matches_the_mean(family):
    X, y, options = simulate(family, n=400)
    weights = options.pop("weights", None)
    model = lc.LBPRegressor(n_basis=15, **options).fit(X, y, sample_weight=weights)
    assert set(model.selected_) == {"x0", "x1"}
    # The unpenalised intercept makes the residuals sum to zero, on the family's span scale.
    f = linear_predictor(model, X)
    assert np.average(loss_gradient(family, y, f), weights=weights) == pytest.approx(0, abs=1e-6)
    if family != "tweedie":  # whose scale gives large means the least weight
        assert np.average(model.predict(X), weights=weights) == pytest.approx(np.average(y, weights=weights), rel=0.03)


@pytest.mark.parametrize(("norm", "size"), [("l1", lambda c: c.abs().mean()), ("l2", lambda c: c.std(ddof=0))])
def test_importances_are_norms_of_centred_components(norm, size):
    X, y, _ = simulate("bernoulli", n=300)
    X[:, 1] **= 4
    model = lc.LBPClassifier(norm=norm, interactions=[(0, 1)], n_basis=10).fit(X, y)
    components = model.components(X)
    assert components.mean().abs().max() < 1e-10 and model.importances_.is_monotonic_decreasing
    pd.testing.assert_series_equal(model.importances_, size(components)[model.importances_.index], check_names=False)
    np.testing.assert_allclose(linear_predictor(model, X), model.decision_function(X), atol=1e-12)


def test_the_estimator_is_the_tuned_problem():
    X, y, _ = simulate("bernoulli", n=200)
    model = lc.LBPClassifier(n_bootstrap=0).fit(X, y)
    problem = lc.LBPProblem(X, y)
    lc.tune(problem)
    assert model.lambdas_ == {name: parameter.value for name, parameter in problem.lambdas.items()}
    np.testing.assert_allclose(
        model.decision_function(X), problem.intercept.value + problem.design @ problem.coef.value, atol=1e-8
    )
    assert set(model.selected_) == {term for term, coef in problem.terms.items() if coef.value.any()}
    assert model.p_values_.isna().all()


def test_p_values_count_the_bootstrap_norms():
    data = lc.datasets.lbp_simulation(1, n=500, random_state=1)
    model = lc.LBPClassifier(n_basis=15, statistic="same").fit(data.X, data.y)
    counted = (1 + (model.null_norms_ >= model.importances_[model.null_norms_.columns]).sum()) / 51
    np.testing.assert_allclose(model.p_values_[counted.index], counted)
    assert model.selected_ == list(counted.index[:-1]) and counted.iloc[-1] > 0.05
    assert model.threshold_ == model.importances_[model.selected_[-1]]


def test_the_default_test_rarely_selects_noise_and_the_papers_often_does():
    found = {"largest": 0, "same": 0}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.random((150, 8))
        y = rng.random(150) < 0.5
        for statistic in found:
            found[statistic] += bool(
                lc.LBPClassifier(n_basis=8, n_bootstrap=19, statistic=statistic).fit(X, y).selected_
            )
    assert found["largest"] <= 4 < found["same"]


def test_too_few_bootstrap_samples_are_refused():
    with pytest.raises(ValueError, match="at least 19"):
        lc.LBPClassifier(n_bootstrap=10, statistic="largest").fit(*simulate("bernoulli")[:2])


def test_an_offset_gives_rates():
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    exposure = rng.uniform(1, 1000, 400)
    y = rng.poisson(exposure * np.exp(X[:, 0] - 2))
    model = lc.LBPRegressor(family="poisson", n_basis=10).fit(X, y, offset=np.log(exposure))
    np.testing.assert_allclose(model.predict(X, offset=np.zeros(400)), np.exp(X[:, 0] - 2), rtol=0.05)
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.predict(X)


@pytest.mark.parametrize(
    "model", [lc.LBPRegressor(n_bootstrap=0), lc.COSSORegressor(), lc.COSSORegressor(algorithm="garrote")]
)
def test_bands_have_the_width_of_a_linear_models(model):
    rng = np.random.default_rng(0)
    X = rng.random((400, 1))
    y = 3 * X[:, 0] + rng.normal(size=400)
    table = model.fit(X, y).effects(X, y, n_samples=200)["x0"]
    least_squares = 2 * 1.645 * 0.5 * np.sqrt(12 / 400)  # of a straight line, at the end of the range
    assert 0.7 * least_squares < (table.upper - table.lower).iloc[-1] < 3 * least_squares
    with pytest.raises(ValueError, match="data, weights, offset and parameters of the fit"):
        model.effects(X, y[::-1], n_samples=200)
